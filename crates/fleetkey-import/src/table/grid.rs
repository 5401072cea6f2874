//! Splits text into rows of clean cells.

use std::ops::Range;

use unicode_normalization::UnicodeNormalization;

use crate::Error;
use crate::error::quote;

/// SQLite's own limit.
const MAX_COLUMNS: usize = 2000;
const MAX_ROWS: usize = 16_000_000;
const MAX_CELLS: usize = 64_000_000;
const MAX_CELL_BYTES: usize = 1 << 20;

/// Every cell of a file, in one buffer.
#[derive(Default)]
pub(super) struct Grid {
    text: String,
    cells: Vec<Span>,
    records: Vec<Record>,
    width: usize,
}

/// A line that is not blank.
#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    text: &'a str,
    cells: &'a [Span],
    pub(super) line: usize,
    /// Whether a blank line parts it from the row above.
    pub(super) after_gap: bool,
}

#[derive(Clone, Copy)]
struct Span {
    start: u32,
    end: u32,
    /// Written `="007"`, which is how exports tell a spreadsheet to leave an id alone.
    guarded: bool,
}

struct Record {
    cells: Range<usize>,
    line: usize,
    after_gap: bool,
}

impl Grid {
    pub(super) fn parse(text: &str, delimiter: u8) -> Result<Self, Error> {
        let text = tidy_quotes(text, delimiter)?;
        let mut reader = reader(&text, delimiter);
        let mut record = csv::StringRecord::new();
        let mut grid = Self::default();
        let mut gap = false;
        loop {
            // The reader passes over empty lines without a word.
            let position = reader.position();
            let rest = text.get(position.byte() as usize..).unwrap_or_default();
            let empty_lines = rest.iter().take_while(|&&byte| byte == b'\n').count();
            let line = position.line() as usize + empty_lines;
            if !reader.read_record(&mut record).map_err(|e| Error::at(line, e.to_string()))? {
                return Ok(grid);
            }
            gap |= empty_lines > 0;
            if record.iter().all(|cell| trim(cell).is_empty()) {
                gap = true;
            } else {
                grid.push(&record, line, std::mem::take(&mut gap))?;
            }
        }
    }

    pub(super) fn rows(&self) -> Vec<Row<'_>> {
        let row = |record: &Record| Row {
            text: &self.text,
            cells: self.cells.get(record.cells.clone()).unwrap_or_default(),
            line: record.line,
            after_gap: record.after_gap,
        };
        self.records.iter().map(row).collect()
    }

    fn push(&mut self, record: &csv::StringRecord, line: usize, gap: bool) -> Result<(), Error> {
        if self.records.len() >= MAX_ROWS {
            return Err(Error::new(format!("the file has more than {MAX_ROWS} rows; split it")));
        }
        // Short rows count in full, since they are filled up with nulls.
        self.width = self.width.max(record.len());
        if self.width.saturating_mul(self.records.len() + 1) > MAX_CELLS {
            return Err(Error::new(format!("the file has more than {MAX_CELLS} cells; split it")));
        }
        let first = self.cells.len();
        for cell in record {
            if cell.len() > MAX_CELL_BYTES {
                let message = format!("the cell {} is longer than 1 MiB; shorten it", quote(cell));
                return Err(Error::at(line, message));
            }
            let cell = trim(cell);
            let inner = cell.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"'));
            let inner = inner.filter(|inner| !inner.contains('"'));
            let cell = inner.map_or(cell, trim);
            let start = self.offset()?;
            if cell.is_ascii() {
                self.text.push_str(cell);
            } else {
                // "é" typed on two systems has to fall into one group.
                self.text.extend(cell.nfc());
            }
            self.cells.push(Span { start, end: self.offset()?, guarded: inner.is_some() });
        }
        let after_gap = gap && !self.records.is_empty();
        self.records.push(Record { cells: first..self.cells.len(), line, after_gap });
        Ok(())
    }

    fn offset(&self) -> Result<u32, Error> {
        u32::try_from(self.text.len()).map_err(|_| Error::new("the file is too large; split it"))
    }
}

impl<'a> Row<'a> {
    /// The cell in a column, which is empty past the end of the row.
    pub(super) fn cell(&self, index: usize) -> &'a str {
        let span = self.cells.get(index);
        span.and_then(|s| self.text.get(s.start as usize..s.end as usize)).unwrap_or_default()
    }

    pub(super) fn cells(self) -> impl Iterator<Item = &'a str> + Clone {
        (0..self.len()).map(move |index| self.cell(index))
    }

    pub(super) fn is_guarded(&self, index: usize) -> bool {
        self.cells.get(index).is_some_and(|span| span.guarded)
    }

    /// The number of cells, empty or not.
    pub(super) fn len(&self) -> usize {
        self.cells.len()
    }

    /// The number of cells up to the last that is not empty. Spreadsheets pad every row alike, so
    /// this says more than `len`.
    pub(super) fn filled(&self) -> usize {
        self.cells.iter().rposition(|span| span.start < span.end).map_or(0, |last| last + 1)
    }

    /// The number of cells that are not empty.
    pub(super) fn count(&self) -> usize {
        self.cells.iter().filter(|span| span.start < span.end).count()
    }

    /// The first cell that is not empty.
    pub(super) fn first(&self) -> &'a str {
        self.cells().find(|cell| !cell.is_empty()).unwrap_or_default()
    }
}

pub(super) fn reader(text: &[u8], delimiter: u8) -> csv::Reader<&[u8]> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true).from_reader(text)
}

/// Strips white space and the invisible characters that exports leave around a value.
pub(super) fn trim(cell: &str) -> &str {
    cell.trim_matches(|c: char| {
        c.is_whitespace()
            || matches!(c, '\0' | '\x1a' | '\u{feff}' | '\u{200b}' | '\u{200e}' | '\u{200f}')
    })
}

/// Makes up for the CSV reader's leniency. It would take the quotes of `a, "b, c"` for text, let
/// a stray quote swallow the rows below it, and buffer a row of any width.
fn tidy_quotes(text: &str, delimiter: u8) -> Result<Vec<u8>, Error> {
    let is_padding = |c: char| c == ' ' && delimiter != b' ';
    let ends_cell = |c: char| c == char::from(delimiter) || c == '\n';
    let mut tidy = Vec::with_capacity(text.len());
    let (mut rest, mut columns) = (text, 0);
    while !rest.is_empty() {
        let fail = |message| Error::at_offset(text.as_bytes(), text.len() - rest.len(), message);
        let cell = rest.trim_start_matches(is_padding);
        let mut quoted_len = 0;
        if cell.starts_with('"') {
            let closed = split_quoted(cell).filter(|(quoted, after)| {
                let next = after.trim_start_matches(is_padding).chars().next();
                next.is_none_or(ends_cell) || !quoted.contains('\n')
            });
            let Some((quoted, _)) = closed else {
                let start = quote(cell.lines().next().unwrap_or_default());
                return Err(fail(format!(
                    "the quote in {start} is not closed; close or remove it"
                )));
            };
            quoted_len = quoted.len();
        }
        let end = cell.bytes().skip(quoted_len).position(|byte| ends_cell(byte.into()));
        let end = end.map_or(cell.len(), |end| quoted_len + end + 1);
        let (cell, after) = cell.split_at_checked(end).unwrap_or((cell, ""));
        columns = if cell.ends_with(char::from(delimiter)) { columns + 1 } else { 0 };
        if columns >= MAX_COLUMNS {
            return Err(fail(format!("more than {MAX_COLUMNS} columns; remove some")));
        }
        tidy.extend_from_slice(cell.as_bytes());
        rest = after;
    }
    Ok(tidy)
}

/// Splits after the quote that closes the one at the start of `text`.
fn split_quoted(text: &str) -> Option<(&str, &str)> {
    let mut rest = text;
    // A doubled quote closes one stretch and opens the next.
    while let Some(inside) = rest.strip_prefix('"') {
        (_, rest) = inside.split_once('"')?;
    }
    text.split_at_checked(text.len() - rest.len())
}
