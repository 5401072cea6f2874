//! The choices that settle what a file leaves open.

use crate::Earlier;

#[cfg(feature = "clap")]
const HEADING: &str = "Reading the file (detected unless given)";

/// How to read a file. The default detects everything.
///
/// Messages name each field as a flag: `date_order` is `--date-order`.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "clap", derive(clap::Args), group(skip), command(about = None, long_about = None))]
#[non_exhaustive]
pub struct Options {
    /// Character encoding of a file with no byte-order mark, such as windows-1250, gbk or shift_jis
    #[cfg_attr(feature = "clap", arg(long, value_name = "NAME", help_heading = HEADING))]
    pub encoding: Option<String>,

    /// Character between cells, such as ';' or tab
    #[cfg_attr(feature = "clap", arg(long, value_name = "CHAR", value_parser = delimiter, help_heading = HEADING))]
    pub delimiter: Option<char>,

    /// Decimal mark: settles whether 1,234 is about one or about a thousand
    #[cfg_attr(feature = "clap", arg(long, value_name = "MARK", help_heading = HEADING))]
    pub decimal: Option<Decimal>,

    /// Order of day, month and year: settles whether 01/02/2024 is in January or February
    #[cfg_attr(feature = "clap", arg(long, value_name = "ORDER", help_heading = HEADING))]
    pub date_order: Option<DateOrder>,

    /// Line that holds the column names, counted from 1; the lines above it are skipped
    #[cfg_attr(feature = "clap", arg(long, value_name = "N", help_heading = HEADING))]
    pub header_line: Option<usize>,

    /// The file has no column names: call them column_1, column_2 and so on
    #[cfg_attr(feature = "clap", arg(long, conflicts_with = "header_line", help_heading = HEADING))]
    pub no_header: bool,

    /// Which table to read from a file that holds several, counted from 1
    #[cfg_attr(feature = "clap", arg(long, value_name = "N", help_heading = HEADING))]
    pub section: Option<usize>,

    /// Read every line below the header as a row, even what looks like units, totals or a footer
    #[cfg_attr(feature = "clap", arg(long, help_heading = HEADING))]
    pub all_rows: bool,

    /// Keep this column as written, though it looks like numbers or dates (repeatable)
    #[cfg_attr(feature = "clap", arg(long, value_name = "COLUMN", help_heading = HEADING))]
    pub text: Vec<String>,

    /// Read this value as missing in every column, such as -9999 or offline (repeatable)
    #[cfg_attr(feature = "clap", arg(long, value_name = "VALUE", allow_negative_numbers = true, help_heading = HEADING))]
    pub null: Vec<String>,

    /// This column has dates as numbers: 20240131, or a spreadsheet's 45322 for that day (repeatable)
    #[cfg_attr(feature = "clap", arg(long, value_name = "COLUMN", help_heading = HEADING))]
    pub serial_dates: Vec<String>,

    /// The table that the file is for. It settles what the file and the other fields leave open.
    #[cfg_attr(feature = "clap", arg(skip))]
    pub earlier: Earlier,
}

/// The mark between a number's whole part and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum Decimal {
    /// 1,234.5
    #[cfg_attr(feature = "clap", value(alias = "."))]
    Point,
    /// 1.234,5
    #[cfg_attr(feature = "clap", value(alias = ","))]
    Comma,
}

/// The order of the parts of a date written in digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum DateOrder {
    /// 31/01/2024
    Dmy,
    /// 01/31/2024
    Mdy,
    /// 24/01/31
    Ymd,
}

#[cfg(feature = "clap")]
fn delimiter(word: &str) -> Result<char, &'static str> {
    match word {
        "tab" | "\\t" => Ok('\t'),
        "comma" => Ok(','),
        "semicolon" => Ok(';'),
        "space" => Ok(' '),
        _ => word.parse().map_err(|_| "give one character, or tab, comma, semicolon or space"),
    }
}
