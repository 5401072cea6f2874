//! The parts of a time, as SQLite's `strftime` prints them.

use alloc::string::String;
use core::fmt::Write;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::machine::{Outcome, Unable};
use super::within;
use crate::Error;
use crate::value::Value;

/// No field prints more than twice its own length, so the result is a short text.
const MAX_FORMAT_BYTES: usize = 64;

/// A format that has only fields which are known here.
#[derive(Clone, PartialEq)]
pub struct TimeFormat {
    pub(crate) text: String,
    /// Whether times are seconds since 1970, as under the modifier `unixepoch`, or else ISO 8601.
    pub(crate) unix: bool,
}

impl TimeFormat {
    pub fn new(text: String, unix: bool) -> Result<Self, Error> {
        within(text.len(), MAX_FORMAT_BYTES, "bytes in a time's format")?;
        if text.contains('\0') || print(&text, DateTime::default()).is_none() {
            return Err(Error::Malformed("a time's format has an unknown field"));
        }
        Ok(Self { text, unix })
    }

    pub(super) fn apply(&self, value: &Value) -> Outcome {
        let time = match value {
            Value::Null => return Ok(Value::Null),
            Value::Integer(seconds @ 0..) if self.unix => {
                Timestamp::from_second(*seconds).ok().map(|at| Offset::UTC.to_datetime(at))
            }
            Value::Text(text) if !self.unix => parse(text),
            _ => None,
        };
        time.and_then(|time| print(&self.text, time)).map(Value::Text).ok_or(Unable)
    }
}

/// Reads a real date, alone or with a time to the minute or the second, in UTC. jiff's parser
/// takes forms that SQLite reads otherwise or not at all, so the shape is matched here.
fn parse(text: &str) -> Option<DateTime> {
    const SHAPE: &[u8] = b"0000-00-00 00:00:00";
    let text = text.strip_suffix('Z').filter(|time| time.len() > 10).unwrap_or(text);
    let fits = |(byte, wanted): (u8, &u8)| match wanted {
        b'0' => byte.is_ascii_digit(),
        b' ' => matches!(byte, b' ' | b'T'),
        _ => byte == *wanted,
    };
    if !matches!(text.len(), 10 | 16 | 19) || !text.bytes().zip(SHAPE).all(fits) {
        return None;
    }
    let field =
        |at: usize| text.get(at..at + 2).and_then(|digits| digits.parse().ok()).unwrap_or(0);
    let year = text.get(..4)?.parse().ok().filter(|year| *year >= 1000)?;
    DateTime::new(year, field(5), field(8), field(11), field(14), field(17), 0).ok()
}

/// `None` if the format is empty or has an unknown field.
fn print(format: &str, time: DateTime) -> Option<String> {
    let (mut printed, mut rest) = (String::new(), format.chars());
    while let Some(next) = rest.next() {
        if next != '%' {
            printed.push(next);
            continue;
        }
        let (number, width) = match rest.next()? {
            'Y' => (time.year(), 4),
            'm' => (time.month().into(), 2),
            'd' => (time.day().into(), 2),
            'j' => (time.day_of_year(), 3),
            'w' => (time.weekday().to_sunday_zero_offset().into(), 1),
            'u' => (time.weekday().to_monday_one_offset().into(), 1),
            'H' => (time.hour().into(), 2),
            'M' => (time.minute().into(), 2),
            'S' => (time.second().into(), 2),
            _ => return None,
        };
        write!(printed, "{number:0width$}").ok()?;
    }
    (!printed.is_empty()).then_some(printed)
}
