//! Decides what a column holds.

use std::collections::{HashMap, HashSet};

use unicode_normalization::UnicodeNormalization;

use super::date::{Clock, Written};
use super::grid::Row;
use super::shape::{self, Shape};
use crate::error::quote;
use crate::{Cell, DateOrder, Error, Kind, Options, Sheet};

/// A column as the file has it.
pub(super) struct Source<'a> {
    pub(super) name: String,
    pub(super) index: usize,
    pub(super) rows: &'a [Row<'a>],
    options: &'a Options,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    Empty,
    Text,
    Numbers,
    Dates,
    Times,
    SerialDates,
}

impl<'a> Source<'a> {
    pub(super) fn new(name: String, index: usize, rows: &'a [Row], options: &'a Options) -> Self {
        Self { name, index, rows, options }
    }

    pub(super) fn classify(&self, sheet: &mut Sheet) -> Result<Class, Error> {
        if self.options.text.iter().any(|name| self.is_named(name)) {
            return Ok(Class::Text);
        }
        let is_serial = self.options.serial_dates.iter().any(|name| self.is_named(name))
            || sheet.habits.serial_dates.iter().any(|name| self.is_named(name))
                && self.values().all(|(_, value)| Shape::of(value) == Shape::Number);
        let class = match self.earlier() {
            _ if is_serial => Class::SerialDates,
            Some((kind @ (Kind::Integer | Kind::Real), _)) => self.as_numbers(kind, sheet)?,
            Some((_, stored)) if stored.iter().any(|text| is_as_written(text)) => {
                self.refuse_amounts_as_text(stored)?;
                self.warn_of_other_spelling(stored, sheet);
                Class::Text
            }
            _ => self.infer(sheet)?,
        };
        if class == Class::Empty {
            sheet.notes.push(format!("column {} has no values", quote(&self.name)));
        }
        if class != Class::Text {
            self.report_missing(sheet);
        }
        Ok(class)
    }

    /// The type of the table's column of this name, and some of its text.
    pub(super) fn earlier(&self) -> Option<(Kind, &'a [String])> {
        let (column, stored) =
            self.options.earlier.columns.iter().find(|(one, _)| self.is_named(&one.name))?;
        Some((column.kind, stored))
    }

    pub(super) fn is_named(&self, name: &str) -> bool {
        self.name.to_lowercase() == name.trim().to_lowercase()
    }

    /// Whether the name ends in one of the words, as `meter_id` and `MeterId` end in `id`.
    pub(super) fn name_ends_in(&self, words: &[&str]) -> bool {
        let name = self.name.trim_end_matches('.');
        let last = name.rsplit(|c: char| !c.is_alphabetic()).next().unwrap_or_default();
        let mut humps = last.match_indices(char::is_uppercase).filter_map(|(at, _)| {
            let (before, word) = last.split_at_checked(at)?;
            before.ends_with(char::is_lowercase).then_some(word)
        });
        shape::is_one_of(last, words) || humps.any(|word| shape::is_one_of(word, words))
    }

    /// The cells that are not missing, each with its row.
    pub(super) fn values(&self) -> impl Iterator<Item = (&'a Row<'a>, &'a str)> {
        self.rows.iter().filter_map(|row| Some((row, self.value(row)?)))
    }

    /// Converts the cells that are not missing.
    pub(super) fn convert(
        &self,
        mut convert: impl FnMut(&Row, &'a str) -> Result<Cell, Error>,
    ) -> Result<Vec<Cell>, Error> {
        let cell = |row| self.value(row).map_or(Ok(Cell::Null), |value| convert(row, value));
        self.rows.iter().map(cell).collect()
    }

    pub(super) fn as_text(&self, sheet: &mut Sheet) -> Vec<Cell> {
        self.warn_of_respellings(sheet);
        let cell = |row| self.written(row).map_or(Cell::Null, |text| Cell::Text(text.into()));
        self.rows.iter().map(cell).collect()
    }

    /// An error about this column's cell in `row`.
    pub(super) fn error(&self, row: &Row, fault: &str) -> Error {
        let (value, name) = (quote(row.cell(self.index)), quote(&self.name));
        Error::at(row.line, format!("{value} in column {name} {fault}"))
    }

    /// An error about a cell that is not `what` the others are.
    pub(super) fn stray(&self, row: &Row, what: &str) -> Error {
        let is_first = self.rows.first().is_some_and(|first| first.line == row.line);
        let header = if is_first { ", or --header-line if the names are on this line" } else { "" };
        let cure = "correct it, or give --null VALUE to read it as missing, or --text COLUMN to \
            keep the column as written";
        self.error(row, &format!("is not {what}; {cure}{header}"))
    }

    fn written(&self, row: &Row<'a>) -> Option<&'a str> {
        let cell = row.cell(self.index);
        (!cell.is_empty() && !self.options.null.iter().any(|null| null == cell)).then_some(cell)
    }

    fn value(&self, row: &Row<'a>) -> Option<&'a str> {
        self.written(row).filter(|cell| !shape::is_missing(cell))
    }

    fn infer(&self, sheet: &mut Sheet) -> Result<Class, Error> {
        let shapes: Vec<Shape> = self.values().map(|(_, value)| Shape::of(value)).collect();
        let count = |shape| shapes.iter().filter(|&&other| other == shape).count();
        let stray =
            |shape| self.values().zip(&shapes).find(|(_, s)| **s != shape).map(|(v, _)| v.0);
        let (all, numbers) = (shapes.len(), count(Shape::Number));
        if all == 0 {
            return Ok(Class::Empty);
        }
        if count(Shape::Time) == all {
            return Ok(Class::Times);
        }
        if count(Shape::Date) * 2 > all {
            return stray(Shape::Date)
                .map_or(Ok(Class::Dates), |row| Err(self.stray(row, "a date")));
        }
        if numbers == 0 || self.holds_ids() {
            return Ok(Class::Text);
        }
        let Some(row) = stray(Shape::Number) else { return Ok(Class::Numbers) };
        // SQLite sums "$5" as 0 and "1,5" as 1, so amounts must not end up as text unasked. Whole
        // numbers with a good share of words, such as house numbers, are text.
        let has_amounts = self.values().any(|(_, value)| is_amount(value));
        let mut words = self.values().zip(&shapes).filter(|(_, shape)| **shape != Shape::Number);
        let has_one_word = words.all(|((_, word), _)| word == row.cell(self.index));
        if has_amounts && (numbers * 2 >= all || has_one_word) || numbers * 10 >= all * 9 {
            return Err(self.stray(row, "a number"));
        }
        if has_amounts || numbers * 4 >= all {
            let fault = "is not a number, so the column mixes numbers and words, and is text; \
                --null VALUE reads a value as missing";
            sheet.warnings.push(self.error(row, fault).to_string());
        }
        Ok(Class::Text)
    }

    fn as_numbers(&self, kind: Kind, sheet: &mut Sheet) -> Result<Class, Error> {
        if kind == Kind::Integer
            && self.holds_ids()
            && let Some((row, _)) = self.values().find(|(_, value)| is_padded(value))
        {
            let fault = "loses its zeros, as the table's values are numbers; if it is an id, import \
                everything again with --replace and --text COLUMN";
            sheet.warnings.push(self.error(row, fault).to_string());
        }
        match self.values().find(|(_, value)| Shape::of(value) != Shape::Number) {
            Some((row, _)) => Err(self.error(
                row,
                "is not a number, as the table's values are; correct it, or give --null VALUE, or import everything again with --replace",
            )),
            None if self.values().next().is_none() => Ok(Class::Empty),
            None => Ok(Class::Numbers),
        }
    }

    /// A first file may have had only a padded register, or one word for no reading.
    fn refuse_amounts_as_text(&self, stored: &[String]) -> Result<(), Error> {
        let is_doubtful = matches!(stored, [word] if !is_amount(word))
            || stored.iter().all(|text| is_digits(text));
        let amount = self.values().find(|(_, value)| is_amount(value));
        match amount.zip(stored.first()).filter(|_| is_doubtful && !self.holds_ids()) {
            None => Ok(()),
            Some(((row, _), text)) => {
                let fault = format!(
                    "is an amount, and the table has text there, such as {}; import this file with \
                     --replace and then the earlier ones again, or give --text COLUMN to keep it as written",
                    quote(text)
                );
                Err(self.error(row, &fault))
            }
        }
    }

    /// A spreadsheet that saves `000123` again makes it `123`, which would be another meter.
    fn warn_of_other_spelling(&self, stored: &[String], sheet: &mut Sheet) {
        let ids = stored.iter().filter(|text| is_digits(text));
        let ids: HashMap<_, _> = ids.map(|id| (id.trim_start_matches('0'), id)).collect();
        let twin = |value: &str| ids.get(value.trim_start_matches('0')).filter(|id| **id != value);
        if let Some((row, id)) = self.values().find_map(|(row, value)| Some((row, twin(value)?))) {
            let fault = format!("is {} in the table, and queries will tell them apart", quote(id));
            sheet.warnings.push(self.error(row, &fault).to_string());
        }
        let undated =
            stored.iter().find(|text| Shape::of(text) == Shape::Date && is_as_written(text));
        if let Some(date) =
            undated.filter(|_| stored.iter().all(|text| Shape::of(text) == Shape::Date))
        {
            sheet.warnings.push(format!(
                "column {} is kept as written, as the table's {} is, so SQL's date functions cannot \
                 read it; to change that, import everything again with --replace and --date-order",
                quote(&self.name),
                quote(date)
            ));
        }
    }

    /// Whether reading the column as numbers would damage or refuse what are really ids.
    fn holds_ids(&self) -> bool {
        const ID_WORDS: [&str; 9] =
            ["id", "code", "zip", "postcode", "serial", "phone", "ean", "mpan", "version"];
        let is_id = |(row, value): (&Row, &str)| match value.strip_prefix('+') {
            Some(phone) => is_digits(phone) && phone.len() >= 10,
            None => {
                let fragile =
                    is_padded(value) || row.is_guarded(self.index) || value.parse::<i64>().is_err();
                is_digits(value) && fragile
            }
        };
        if self.name_ends_in(&ID_WORDS) && !self.values().all(|(_, value)| is_digits(value)) {
            return self.values().any(|(_, value)| value.parse::<i64>().is_err())
                || self.values().any(is_id);
        }
        // Next to 12.5, the 007 of a meter's register is a number.
        let is_fraction =
            |value: &str| value.contains(['.', ',']) && Shape::of(value) == Shape::Number;
        self.values().any(is_id) && !self.values().any(|(_, value)| is_fraction(value))
    }

    /// `Std`, `STD` and `Std.` make three groups. Only the user knows whether they should.
    fn warn_of_respellings(&self, sheet: &mut Sheet) {
        const MAX_LABELS: usize = 1000;
        let mut seen = HashSet::new();
        let mut labels = HashMap::new();
        for (row, value) in self.values().filter(|(_, value)| seen.insert(*value)).take(MAX_LABELS)
        {
            let folded: String =
                value.trim_end_matches('.').nfkc().flat_map(char::to_lowercase).collect();
            if let Some(other) = labels.insert(folded, value) {
                let fault = format!("is nearly {}; queries will tell them apart", quote(other));
                sheet.warnings.push(self.error(row, &fault).to_string());
                return;
            }
        }
    }

    fn report_missing(&self, sheet: &mut Sheet) {
        let written = self.rows.iter().filter_map(|row| Some((row, self.written(row)?)));
        let mut missing = written.filter(|(_, cell)| shape::is_missing(cell));
        if let Some((row, _)) = missing.clone().find(|(_, cell)| shape::is_formula_error(cell)) {
            let fault = "is a spreadsheet's error; such cells are NULL";
            sheet.warnings.push(self.error(row, fault).to_string());
        }
        if let Some((_, first)) = missing.next() {
            let (name, count, first) = (quote(&self.name), 1 + missing.count(), quote(first));
            sheet.notes.push(format!("column {name}: {count} cell(s) such as {first} are NULL"));
        }
    }
}

/// Whether a stored text is anything but a date or a time as this crate spells them.
fn is_as_written(text: &str) -> bool {
    let date = Written::parse(text).and_then(|date| date.iso(DateOrder::Ymd));
    date.or_else(|| Clock::parse(text).map(|clock| clock.iso())).is_none_or(|iso| iso != text)
}

/// A number that SQLite would misread or missort as text.
fn is_amount(text: &str) -> bool {
    !is_digits(text) && Shape::of(text) == Shape::Number
}

fn is_padded(text: &str) -> bool {
    text.len() > 1 && text.starts_with('0') && is_digits(text)
}

pub(super) fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}
