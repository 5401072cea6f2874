//! What the state says of the owner's tables and views. Their rows are in records.

use fleetkey_core::budget::Month;
use minicbor::{Decode, Encode};

use super::RecordId;

#[derive(Clone, Encode, Decode)]
pub(crate) struct Stored {
    #[n(0)]
    pub name: String,
    #[n(1)]
    pub columns: Vec<StoredColumn>,
    #[n(2)]
    pub records: Vec<RecordId>,
    #[n(3)]
    pub rows: u64,
    #[n(4)]
    pub bytes: u64,
    /// When the rows of the last records were first stored. Version 1 noted it for none.
    #[cbor(n(5), default)]
    pub months: Vec<Month>,
}

impl Stored {
    pub fn dated_records(&self) -> impl Iterator<Item = (RecordId, Month)> {
        let undated = self.records.len().saturating_sub(self.months.len());
        let months =
            std::iter::repeat_n(Month::UNDATED, undated).chain(self.months.iter().copied());
        self.records.iter().copied().zip(months)
    }

    /// Each column's name and type.
    pub fn declared(&self) -> Vec<(&str, &str)> {
        self.columns.iter().map(|column| (&column.name[..], column.affinity.sql())).collect()
    }
}

#[derive(Clone, Encode, Decode)]
pub(crate) struct StoredColumn {
    #[n(0)]
    pub name: String,
    #[n(1)]
    pub affinity: Affinity,
    /// Whether it holds an integer that a real number cannot.
    #[n(2)]
    pub has_huge: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub(crate) enum Affinity {
    /// The column has held only NULL so far.
    #[n(0)]
    Undecided,
    #[n(1)]
    Integer,
    #[n(2)]
    Real,
    #[n(3)]
    Text,
}

#[derive(Clone, Encode, Decode)]
pub(crate) struct View {
    #[n(0)]
    pub name: String,
    #[n(1)]
    pub sql: String,
}

impl Affinity {
    pub fn sql(self) -> &'static str {
        match self {
            Self::Undecided => "",
            Self::Integer => "INTEGER",
            Self::Real => "REAL",
            Self::Text => "TEXT",
        }
    }
}
