//! Finds the character between cells.

use super::grid;
use super::shape::{self, Shape};
use crate::Error;

/// In rising precedence. A comma comes last because it also turns up in numbers and prose.
const CANDIDATES: [u8; 4] = *b",|;\t";
const SAMPLE_BYTES: usize = 64 << 10;
const SAMPLE_ROWS: usize = 200;

/// Returns the delimiter, and the text less what Excel's `sep=;` line says.
pub(super) fn find(text: &str, chosen: Option<char>) -> Result<(u8, &str), Error> {
    let (declared, text) = match declared(text) {
        Some((delimiter, rest)) => (Some(delimiter), rest),
        None => (None, text),
    };
    let Some(delimiter) = chosen.or(declared) else { return Ok((detect(text), text)) };
    match u8::try_from(delimiter) {
        Ok(byte) if byte.is_ascii() && !b"\"\r\n".contains(&byte) => Ok((byte, text)),
        _ => Err(Error::new(format!(
            "{delimiter:?} cannot part cells; give --delimiter an ASCII character such as ';'"
        ))),
    }
}

pub(super) fn name(delimiter: u8) -> String {
    match delimiter {
        b',' => "comma".into(),
        b';' => "semicolon".into(),
        b'\t' => "tab".into(),
        other => format!("{:?}", char::from(other)),
    }
}

fn declared(text: &str) -> Option<(char, &str)> {
    let (line, rest) = text.split_at_checked(text.find('\n')?)?;
    let (key, value) = line.trim_matches('"').split_once('=')?;
    key.eq_ignore_ascii_case("sep").then_some((value.chars().next()?, rest))
}

fn detect(text: &str) -> u8 {
    let sample = text.as_bytes().get(..SAMPLE_BYTES).unwrap_or(text.as_bytes());
    let trials = CANDIDATES.map(|delimiter| (delimiter, Trial::run(sample, delimiter)));
    let most = trials.iter().map(|(_, trial)| trial.rows_split).max().unwrap_or(0);
    let serious = trials.into_iter().filter(|(_, trial)| trial.rows_split * 2 > most);
    serious.max_by_key(|&(_, trial)| trial).map_or(b',', |(delimiter, _)| delimiter)
}

/// How much like a table a delimiter makes the text look, weightiest evidence first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Trial {
    /// The wrong delimiter cuts through quoted cells.
    has_whole_quotes: bool,
    has_header: bool,
    typed_cells: usize,
    rows_split: usize,
}

impl Trial {
    fn run(sample: &[u8], delimiter: u8) -> Self {
        let mut reader = grid::reader(sample, delimiter);
        let records = reader.records().take(SAMPLE_ROWS).flatten();
        let is_typed = |cell: &&str| Shape::of(grid::trim(cell)).is_typed();
        let records: Vec<_> = records.filter(|record| record.len() > 1).collect();
        let is_cut =
            |cell: &str| cell.matches('"').count() % 2 == 1 && cell.contains([';', '\t', '|']);
        let rows: Vec<(usize, usize)> = (records.iter())
            .map(|record| (record.len(), record.iter().filter(is_typed).count()))
            .collect();
        // Data that is split at its decimal commas has no typed cell either, but is no header.
        let cuts_numbers = |record: &csv::StringRecord| {
            let is_digit = |c: char| c.is_ascii_digit();
            let mut pairs = record.iter().zip(record.iter().skip(1));
            delimiter == b','
                && pairs.all(|(a, b)| a.ends_with(is_digit) && b.starts_with(is_digit))
        };
        let usual = shape::mode(rows.iter().map(|&(len, _)| len));
        Self {
            has_whole_quotes: !records.iter().flatten().any(is_cut),
            has_header: (rows.iter().zip(&records)).any(|(&(len, typed), record)| {
                typed == 0 && len + 1 >= usual && !cuts_numbers(record)
            }),
            typed_cells: rows.iter().map(|&(_, typed)| typed).sum(),
            rows_split: rows.len(),
        }
    }
}
