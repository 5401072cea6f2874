//! What earlier files have settled, so that a later one is read as they were.

use crate::{Column, DateOrder, Decimal};

/// How the files of one table are written.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Habits {
    /// The order of dates, where a file does not show it.
    pub date_order: Option<DateOrder>,
    /// The decimal mark, where a file does not show it.
    pub decimal: Option<Decimal>,
    /// The values that mean "missing".
    pub null: Vec<String>,
    /// The columns whose dates are written as numbers.
    pub serial_dates: Vec<String>,
    /// Whether a file has had decimal commas though commas parted its cells.
    pub is_comma_quoted: bool,
    /// The columns that had a unit or a currency beside their values, each with that.
    pub units: Vec<(String, String)>,
}

/// The table that a file is to be added to.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Earlier {
    /// Those of its last [`Sheet`](crate::Sheet).
    pub habits: Habits,
    /// Its key, which outranks a format's own.
    pub key: Vec<String>,
    /// Each of its columns that has had a value, with some recent ones if they are text.
    pub columns: Vec<(Column, Vec<String>)>,
}
