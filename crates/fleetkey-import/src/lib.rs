//! Reads CSV, Green Button XML, NEM12, FHIR Observations and GPX into typed rows.
//!
//! [`read`] takes a file as people really have it and says what it understood. Where the file can
//! be read in two ways, it names the line, the value and the field of [`Options`] that settles it.
//!
//! ```
//! use fleetkey_import::{Cell, Options, read};
//!
//! let sheet = read(b"meter;day;kWh\n007;31.01.2024;1,5\n", &Options::default())?;
//! let row = [Cell::Text("007".into()), Cell::Text("2024-01-31".into()), Cell::Real(1.5)];
//! assert_eq!(sheet.rows, [row]);
//! # Ok::<(), fleetkey_import::Error>(())
//! ```

mod decode;
mod error;
mod fhir;
mod format;
mod gpx;
mod green_button;
mod memory;
mod options;
mod table;
mod xml;

pub use error::Error;
pub use memory::{Earlier, Habits};
pub use options::{DateOrder, Decimal, Options};

use format::Format;

/// The size of the largest file that [`read`] accepts, once unpacked: 256 MiB.
pub const MAX_FILE_BYTES: u64 = 256 << 20;
/// Readings, points or values in a file that is not a plain table.
const MAX_ITEMS: usize = 2_000_000;

/// Reads any of those formats or other delimited text, with or without gzip, told apart by content.
///
/// # Errors
///
/// Fails if the file is damaged, ambiguous, past a limit or without rows. No part of such a file
/// is returned.
pub fn read(bytes: &[u8], options: &Options) -> Result<Sheet, Error> {
    let Earlier { habits, key, .. } = &options.earlier;
    let mut sheet = Sheet { key: key.clone(), habits: habits.clone(), ..Sheet::default() };
    let text = decode::text(&format::unpacked(bytes)?, options.encoding.as_deref(), &mut sheet)?;
    let text = decode::without_code_fence(text);
    // Someone who says how the lines are laid out wants them as they are.
    let is_laid_out = options.no_header || options.header_line.is_some();
    match format::of(&text)? {
        Format::Table => table::read(&text, options, &mut sheet),
        Format::Nem12 if is_laid_out => table::read(&text, options, &mut sheet),
        _ if options.section.is_some_and(|section| section != 1) => {
            Err(Error::new("this format has no sections; leave out --section"))
        }
        Format::Nem12 => table::nem12::read(&text, &mut sheet),
        Format::GreenButton => green_button::read(&text, &mut sheet),
        Format::Gpx => gpx::read(&text, &mut sheet),
        Format::Fhir => fhir::read(&text, &mut sheet),
    }
    .map(|()| sheet)
}

/// The table in a file, and an account of how it was read.
///
/// Notes and warnings are safe to print: what they quote from the file is escaped and shortened.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Sheet {
    /// The columns. Their names are not empty, and differ in more than letter case.
    pub columns: Vec<Column>,
    /// At least one row. Each has a cell for every column, either null or of the column's kind.
    pub rows: Vec<Vec<Cell>>,
    /// What was understood: the encoding, the delimiter, the lines skipped and so on.
    pub notes: Vec<String>,
    /// What the user should check.
    pub warnings: Vec<String>,
    /// The columns that tell which reading a row is, so that a corrected one replaces it. Empty if
    /// neither the format nor the [earlier table](Options::earlier) has any.
    pub key: Vec<String>,
    /// What a later file of the same table should be read by.
    pub habits: Habits,
    #[doc(hidden)]
    pub grain: Grain,
}

/// What a format says of its rows beyond their key. Each field names a column.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Grain {
    #[default]
    Plain,
    /// A row gives the `value` for so many `seconds` from its `start`.
    Periods { start: &'static str, seconds: &'static str, value: &'static str },
    /// A reading has a row for each `part`.
    Parts { part: &'static str },
    /// A row has the `seconds` since the one before it, which another download may lack.
    Steps { seconds: &'static str },
}

impl Grain {
    /// How far off each end of a period of `seconds` may be: exports of days and of bills are an
    /// hour out when the clocks change.
    pub const fn slack(seconds: i64) -> i64 {
        if seconds >= 23 * 3600 { 3600 } else { 0 }
    }
}

const INTERVALS: Grain = Grain::Periods { start: "start", seconds: "duration", value: "value" };

impl Sheet {
    /// For a format whose columns are fixed.
    fn fill(&mut self, columns: &[(&str, Kind)], key: &[&str], grain: Grain, rows: Vec<Vec<Cell>>) {
        self.columns = columns.iter().map(|&(name, kind)| Column::new(name, kind)).collect();
        if self.key.is_empty() {
            self.key = key.iter().map(|&name| name.into()).collect();
        }
        (self.grain, self.rows) = (grain, rows);
    }
}

/// A column's name and type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    /// The name in the file, trimmed. It may hold any character but NUL.
    pub name: String,
    /// The type of its cells.
    pub kind: Kind,
}

impl Column {
    /// Describes a column.
    pub fn new(name: impl Into<String>, kind: Kind) -> Self {
        Self { name: name.into(), kind }
    }
}

/// The type of a column's cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// Whole numbers.
    Integer,
    /// Numbers, some of them written with a fraction or an exponent.
    Real,
    /// Text, ids and ISO 8601 dates. Also a column with no value at all, since text loses nothing.
    Text,
}

/// One value.
#[derive(Clone, Debug, PartialEq)]
pub enum Cell {
    /// A missing value.
    Null,
    /// A whole number.
    Integer(i64),
    /// A finite number.
    Real(f64),
    /// Text, trimmed and in Unicode normal form C.
    Text(String),
}

impl Cell {
    fn text(value: Option<impl ToString>) -> Self {
        value.map_or(Self::Null, |value| Self::Text(value.to_string()))
    }
}
