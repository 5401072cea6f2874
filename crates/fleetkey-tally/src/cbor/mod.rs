//! The encodings that `partial.cddl` and `plan.cddl` describe.
//!
//! Equal contents give equal bytes: lengths are definite, integers take their shortest form,
//! every real takes 64 bits, and groups and sets are in order. No length that is read is trusted
//! for an allocation.

mod frame;
mod partial;
mod plan;
mod release;

use alloc::string::String;
use alloc::vec::Vec;
use core::convert::Infallible;

use minicbor::data::Type;
use minicbor::{Decoder, Encoder};

pub(crate) use self::frame::{decode_frame, encode_frame};
pub(crate) use self::partial::{decode_partial, encode_partial};
pub(crate) use self::plan::{decode_plan, encode_plan};
pub(crate) use self::release::{decode_screened, encode_screened};
pub use self::release::{encode_failure, outcome};
use crate::partial::Faults;
use crate::{Error, MAX_PARTIAL_BYTES, Value};

const VERSION: u64 = 1;

type Writer = Encoder<Vec<u8>>;
type Written = Result<(), minicbor::encode::Error<Infallible>>;

/// Writes an array of the version and `fields` more items.
pub fn encode(fields: u64, write: impl FnOnce(&mut Writer) -> Written) -> Vec<u8> {
    let mut writer = Encoder::new(Vec::with_capacity(64));
    // Writing to a vector cannot fail.
    let _ = writer.array(fields + 1).and_then(|w| w.u64(VERSION)).and_then(write);
    writer.into_writer()
}

/// Reads a versioned array. `read` is told how many items follow the version.
pub fn decode<T>(
    bytes: &[u8],
    read: impl FnOnce(&mut Reader<'_>, u64) -> Result<T, Error>,
) -> Result<T, Error> {
    require(bytes.len() <= MAX_PARTIAL_BYTES, "longer than 4 MiB")?;
    let mut reader = Reader(Decoder::new(bytes));
    let fields = reader.array()?.checked_sub(1).ok_or(Error::Malformed("no version"))?;
    match reader.u64()? {
        VERSION => {}
        other => return Err(Error::Version(other)),
    }
    let decoded = read(&mut reader, fields)?;
    require(reader.0.position() == bytes.len(), "bytes after the end")?;
    Ok(decoded)
}

pub fn write_faults(w: &mut Writer, faults: Faults) -> Written {
    let Faults { too_large, bytes_needed, missing_column, over_budget, sql_error } = faults;
    w.array(5)?.u64(too_large)?.u64(bytes_needed)?;
    w.u64(missing_column)?.u64(over_budget)?.u64(sql_error)?.ok()
}

pub fn write_value(w: &mut Writer, value: &Value) -> Written {
    match value {
        Value::Null => w.null()?.ok(),
        Value::Integer(integer) => w.i64(*integer)?.ok(),
        Value::Real(real) => write_real(w, *real),
        Value::Text(text) => w.str(text)?.ok(),
        Value::Blob(blob) => w.bytes(blob)?.ok(),
    }
}

fn write_real(w: &mut Writer, real: f64) -> Written {
    // Processors differ in the NaN that they make.
    const NAN: f64 = f64::from_bits(0x7ff8 << 48);
    w.f64(if real.is_nan() { NAN } else { real })?.ok()
}

/// A decoder whose errors quote nothing of the input.
pub struct Reader<'a>(Decoder<'a>);

impl Reader<'_> {
    pub fn faults(&mut self) -> Result<Faults, Error> {
        self.array_of(5)?;
        Ok(Faults {
            too_large: self.u64()?,
            bytes_needed: self.u64()?,
            missing_column: self.u64()?,
            over_budget: self.u64()?,
            sql_error: self.u64()?,
        })
    }

    pub fn value(&mut self) -> Result<Value, Error> {
        Ok(match self.0.datatype().map_err(malformed)? {
            Type::Null => self.0.null().map(|()| Value::Null).map_err(malformed)?,
            Type::String => Value::Text(self.text()?),
            Type::Bytes => Value::Blob(self.0.bytes().map_err(malformed)?.to_vec()),
            Type::F64 => {
                let real = self.real()?;
                require(!real.is_nan(), "a value is NaN")?;
                Value::Real(real)
            }
            _ => Value::Integer(self.0.i64().map_err(malformed)?),
        })
    }

    /// An array of at most `limit` items.
    pub fn list<T>(
        &mut self,
        limit: usize,
        mut item: impl FnMut(&mut Self) -> Result<T, Error>,
    ) -> Result<Vec<T>, Error> {
        let length = self.array()?;
        require(length <= limit as u64, "an array is too long")?;
        let mut items = Vec::new();
        for _ in 0..length {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn array_of(&mut self, length: usize) -> Result<(), Error> {
        require(self.array()? == length as u64, WRONG_LENGTH)
    }

    pub fn array(&mut self) -> Result<u64, Error> {
        self.0.array().map_err(malformed)?.ok_or(Error::Malformed("an array has no length"))
    }

    pub fn u64(&mut self) -> Result<u64, Error> {
        self.0.u64().map_err(malformed)
    }

    pub fn u32(&mut self) -> Result<u32, Error> {
        self.0.u32().map_err(malformed)
    }

    pub fn unless_null<T>(
        &mut self,
        item: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        match self.0.datatype().map_err(malformed)? {
            Type::Null => self.value().map(|_| None),
            _ => item(self).map(Some),
        }
    }

    pub fn real(&mut self) -> Result<f64, Error> {
        self.0.f64().map_err(malformed)
    }

    pub fn text(&mut self) -> Result<String, Error> {
        self.0.str().map(String::from).map_err(malformed)
    }
}

pub const WRONG_LENGTH: &str = "an array has the wrong length";

pub fn require(holds: bool, otherwise: &'static str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Malformed(otherwise)) }
}

fn malformed(error: minicbor::decode::Error) -> Error {
    Error::Malformed(if error.is_end_of_input() {
        "cut short"
    } else {
        "an item has the wrong type"
    })
}
