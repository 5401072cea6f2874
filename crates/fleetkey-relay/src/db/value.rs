//! Rust values as arguments and columns.

use fleetkey_core::{Digest, ExchangeId, FleetId, KeyId, LeaseId, QueryId, Signed, Tag, Time};

#[derive(Clone, Copy)]
pub enum Arg<'a> {
    Int(i64),
    Bytes(&'a [u8]),
}

pub enum Value {
    Int(i64),
    Bytes(Vec<u8>),
}

pub type Row = Vec<Value>;

pub trait Param {
    fn arg(&self) -> Arg<'_>;
}

/// A value that is read from one column, or from several in order.
pub trait FromRow: Sized {
    fn from_row(row: &mut impl Iterator<Item = Value>) -> Option<Self>;
}

/// Anything above `i64::MAX` is stored as that: as a time or a count, it is never reached.
impl Param for u64 {
    fn arg(&self) -> Arg<'_> {
        Arg::Int(i64::try_from(*self).unwrap_or(i64::MAX))
    }
}

impl FromRow for u64 {
    fn from_row(row: &mut impl Iterator<Item = Value>) -> Option<Self> {
        match row.next()? {
            Value::Int(int) => int.try_into().ok(),
            Value::Bytes(_) => None,
        }
    }
}

impl Param for Vec<u8> {
    fn arg(&self) -> Arg<'_> {
        Arg::Bytes(self)
    }
}

impl FromRow for Vec<u8> {
    fn from_row(row: &mut impl Iterator<Item = Value>) -> Option<Self> {
        match row.next()? {
            Value::Bytes(bytes) => Some(bytes),
            Value::Int(_) => None,
        }
    }
}

impl Param for u32 {
    fn arg(&self) -> Arg<'_> {
        Arg::Int((*self).into())
    }
}

impl FromRow for u32 {
    fn from_row(row: &mut impl Iterator<Item = Value>) -> Option<Self> {
        u64::from_row(row)?.try_into().ok()
    }
}

impl Param for bool {
    fn arg(&self) -> Arg<'_> {
        Arg::Int((*self).into())
    }
}

impl FromRow for bool {
    fn from_row(row: &mut impl Iterator<Item = Value>) -> Option<Self> {
        Some(u64::from_row(row)? != 0)
    }
}

impl Param for Time {
    fn arg(&self) -> Arg<'_> {
        self.0.arg()
    }
}

impl FromRow for Time {
    fn from_row(row: &mut impl Iterator<Item = Value>) -> Option<Self> {
        u64::from_row(row).map(Self)
    }
}

impl<T> Param for Signed<T> {
    fn arg(&self) -> Arg<'_> {
        Arg::Bytes(self.as_bytes())
    }
}

impl<T> FromRow for Signed<T> {
    fn from_row(row: &mut impl Iterator<Item = Value>) -> Option<Self> {
        Vec::from_row(row).map(Self::from_bytes)
    }
}

macro_rules! identifiers {
    ($($id:ident)*) => {$(
        impl Param for $id {
            fn arg(&self) -> Arg<'_> {
                Arg::Bytes(&self.0)
            }
        }

        impl FromRow for $id {
            fn from_row(row: &mut impl Iterator<Item = Value>) -> Option<Self> {
                Vec::from_row(row)?.try_into().ok().map(Self)
            }
        }
    )*};
}

identifiers!(Digest ExchangeId FleetId KeyId LeaseId QueryId Tag);

macro_rules! tuples {
    ($(($($field:ident)*))*) => {$(
        impl<$($field: FromRow),*> FromRow for ($($field,)*) {
            fn from_row(row: &mut impl Iterator<Item = Value>) -> Option<Self> {
                Some(($($field::from_row(row)?,)*))
            }
        }
    )*};
}

tuples!((A B) (A B C) (A B C D) (A B C D E));

/// Declares a struct whose fields are the columns of a row, in order.
macro_rules! record {
    ($(#[$meta:meta])* pub struct $name:ident {
        $($(#[$doc:meta])* $vis:vis $field:ident: $type:ty,)*
    }) => {
        $(#[$meta])*
        pub struct $name { $($(#[$doc])* $vis $field: $type,)* }

        impl $crate::db::FromRow for $name {
            fn from_row(row: &mut impl Iterator<Item = $crate::db::Value>) -> Option<Self> {
                Some(Self { $($field: $crate::db::FromRow::from_row(row)?,)* })
            }
        }
    };
}

pub(crate) use record;
