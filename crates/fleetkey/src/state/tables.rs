//! What the state says of the owner's tables and views. Their rows are in records.

use fleetkey_core::budget::Month;
use fleetkey_import::{DateOrder, Decimal};
use minicbor::{Decode, Encode};

use super::RecordId;

#[derive(Clone, Default, Encode, Decode)]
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
    /// Absent from a table of one record, and from one of version 1.
    #[n(6)]
    pub index: Option<Index>,
    /// The places of the columns that tell which reading a row is.
    #[cbor(n(7), default)]
    pub key: Vec<usize>,
    /// How many of the last columns came with later files. A row from without them is shorter.
    #[cbor(n(8), default)]
    pub added: usize,
    #[cbor(n(9), default)]
    pub habits: Habits,
}

/// Lets an import pass over the records that cannot hold its rows.
#[derive(Clone, Encode, Decode)]
pub(crate) struct Index {
    #[n(0)]
    pub column: usize,
    /// One for each record.
    #[n(1)]
    pub spans: Vec<Span>,
}

/// The least and the greatest mark of a record's values in one column.
#[derive(Clone, Copy, Encode, Decode)]
pub(crate) struct Span {
    #[cbor(n(0), with = "minicbor::bytes")]
    pub least: Mark,
    #[cbor(n(1), with = "minicbor::bytes")]
    pub greatest: Mark,
}

/// The start of a value, long enough for a date and a time. Equal values have equal marks.
pub(crate) type Mark = [u8; 20];

/// How the table's files are written.
#[derive(Clone, Default, Encode, Decode)]
pub(crate) struct Habits {
    /// A place in [`Self::ORDERS`].
    #[n(0)]
    date_order: Option<usize>,
    /// A place in [`Self::MARKS`].
    #[n(1)]
    decimal: Option<usize>,
    #[n(2)]
    null: Vec<String>,
    #[n(3)]
    serial_dates: Vec<String>,
    #[cbor(n(4), default)]
    is_comma_quoted: bool,
    #[cbor(n(5), default)]
    units: Vec<(String, String)>,
}

impl Habits {
    const ORDERS: [DateOrder; 3] = [DateOrder::Dmy, DateOrder::Mdy, DateOrder::Ymd];
    const MARKS: [Decimal; 2] = [Decimal::Point, Decimal::Comma];

    pub fn of(read: &fleetkey_import::Habits) -> Self {
        Self {
            date_order: Self::ORDERS.iter().position(|order| Some(*order) == read.date_order),
            decimal: Self::MARKS.iter().position(|mark| Some(*mark) == read.decimal),
            null: read.null.clone(),
            serial_dates: read.serial_dates.clone(),
            is_comma_quoted: read.is_comma_quoted,
            units: read.units.clone(),
        }
    }

    pub fn for_reading(&self) -> fleetkey_import::Habits {
        let mut habits = fleetkey_import::Habits::default();
        habits.date_order = self.date_order.and_then(|place| Self::ORDERS.get(place).copied());
        habits.decimal = self.decimal.and_then(|place| Self::MARKS.get(place).copied());
        (habits.null, habits.serial_dates) = (self.null.clone(), self.serial_dates.clone());
        (habits.is_comma_quoted, habits.units) = (self.is_comma_quoted, self.units.clone());
        habits
    }
}

impl Stored {
    pub fn dated_records(&self) -> impl Iterator<Item = (RecordId, Month)> {
        let undated = self.records.len().saturating_sub(self.months.len());
        let months =
            std::iter::repeat_n(Month::UNDATED, undated).chain(self.months.iter().copied());
        self.records.iter().copied().zip(months)
    }

    /// The place of the column `name`.
    pub fn place(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column.name.eq_ignore_ascii_case(name))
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
