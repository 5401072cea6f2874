//! Reads CSV and Green Button XML into typed rows.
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
mod green_button;
mod options;
mod table;

pub use error::Error;
pub use options::{DateOrder, Decimal, Options};

/// The size of the largest file that [`read`] accepts: 256 MiB.
pub const MAX_FILE_BYTES: u64 = 256 << 20;

/// Reads delimited text (CSV, TSV) or Green Button XML, told apart by content.
///
/// # Errors
///
/// Fails if the file is damaged, ambiguous, past a limit or without rows. No part of such a file
/// is returned.
pub fn read(bytes: &[u8], options: &Options) -> Result<Sheet, Error> {
    if bytes.len() as u64 > MAX_FILE_BYTES {
        let limit = MAX_FILE_BYTES >> 20;
        return Err(Error::new(format!("the file is larger than {limit} MiB; split it")));
    }
    let mut sheet = Sheet::default();
    let text = decode::text(bytes, options.encoding.as_deref(), &mut sheet)?;
    let text = decode::without_code_fence(text);
    if green_button::is_xml(&text) {
        green_button::read(&text, options, &mut sheet)?;
    } else {
        table::read(&text, options, &mut sheet)?;
    }
    Ok(sheet)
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
