//! Reads a column of numbers, once its decimal mark is settled.

use super::column::Source;
use super::dates;
use super::grid::Row;
use super::number::{self, Value};
use crate::error::quote;
use crate::{Cell, Decimal, Error, Kind, Sheet};

/// Past this, a real no longer holds every whole number.
const MAX_EXACT: u64 = 1 << 53;

pub(super) struct Reader {
    chosen: Option<Decimal>,
    /// The marks that some value in the file allows alone.
    in_file: Vec<Decimal>,
    delimiter: u8,
}

impl Reader {
    pub(super) fn new<'a>(
        columns: impl Iterator<Item = &'a Source<'a>>,
        chosen: Option<Decimal>,
        delimiter: u8,
    ) -> Self {
        let mut in_file: Vec<Decimal> = columns.filter_map(proven_mark).collect();
        in_file.dedup();
        Self { chosen, in_file, delimiter }
    }

    pub(super) fn read(
        &self,
        column: &Source,
        sheet: &mut Sheet,
    ) -> Result<(Kind, Vec<Cell>), Error> {
        let mark = self.mark(column, sheet)?;
        let name = match mark {
            Decimal::Point => "point",
            Decimal::Comma => "comma",
        };
        let before = sheet.habits.units.iter().find(|(name, _)| column.is_named(name));
        let before = before.map(|(_, unit)| unit.clone());
        let mut unit = None;
        let mut cells = column.convert(|row, text| {
            let Some(number) = number::parse(text, mark) else {
                let fault = format!(
                    "is not a number with a decimal {name}; write the column in one way, or give \
                     the right --decimal, or --text COLUMN to keep it as written"
                );
                return Err(column.error(row, &fault));
            };
            if let Some((first, this)) = unit.zip(number.unit).filter(|(first, this)| first != this)
            {
                let fault = format!(
                    "is in {this}, and values above it in {first}; convert them to one unit, or \
                     give --text COLUMN to keep them as written"
                );
                return Err(column.error(row, &fault));
            }
            if let Some((first, this)) =
                before.as_deref().zip(number.unit).filter(|(first, this)| first != this)
            {
                let fault = format!(
                    "is in {this}, and the table's values in {first}; convert them to one unit, or \
                     choose another --table"
                );
                return Err(column.error(row, &fault));
            }
            unit = unit.or(number.unit);
            match number.value {
                Value::Integer(integer) => Ok(Cell::Integer(integer)),
                Value::Real(real) => Ok(Cell::Real(real)),
                Value::Huge => Err(too_long(column, row)),
            }
        })?;

        let is_real = cells.iter().any(|cell| matches!(cell, Cell::Real(_)));
        for (cell, row) in cells.iter_mut().zip(column.rows).filter(|_| is_real) {
            if let Cell::Integer(integer) = *cell {
                if integer.unsigned_abs() > MAX_EXACT {
                    return Err(too_long(column, row));
                }
                *cell = Cell::Real(integer as f64);
            }
        }

        let note = format!("decimal mark: {name}");
        if column.values().any(|(_, text)| has_mark(text)) && !sheet.notes.contains(&note) {
            sheet.notes.push(note);
        }
        if let Some(unit) = unit {
            sheet.habits.units.extend(before.is_none().then(|| (column.name.clone(), unit.into())));
            sheet
                .notes
                .push(format!("column {}: dropped {unit:?} from values", quote(&column.name)));
        }
        warn_of_serial_dates(column, &cells, sheet);
        warn_of_total(column, &cells, sheet);
        Ok((if is_real { Kind::Real } else { Kind::Integer }, cells))
    }

    /// Goes by the option, then the column, then the other columns, then earlier files, then the delimiter.
    fn mark(&self, column: &Source, sheet: &mut Sheet) -> Result<Decimal, Error> {
        let in_file = if let [mark] = self.in_file[..] { Some(mark) } else { None };
        let (habits, shown) = (&mut sheet.habits, self.chosen.or(in_file));
        habits.decimal = shown.or(habits.decimal);
        habits.is_comma_quoted |= self.delimiter == b',' && shown == Some(Decimal::Comma);
        // A file with another delimiter is from another program, whose points are its own.
        let is_alike = self.delimiter != b',' || habits.is_comma_quoted;
        let usual = habits.decimal.filter(|mark| is_alike || *mark == Decimal::Point);
        if let Some(mark) = self.chosen.or_else(|| proven_mark(column)).or(in_file).or(usual) {
            return Ok(mark);
        }
        // Where commas part the cells, nobody groups thousands with a point.
        let is_open =
            |text: &str| if self.delimiter == b',' { text.contains(',') } else { has_mark(text) };
        let differs =
            |text| number::parse(text, Decimal::Point) != number::parse(text, Decimal::Comma);
        match column.values().find(|&(_, text)| is_open(text) && differs(text)) {
            Some((row, _)) => {
                let fault = "may have a decimal mark or a thousands separator, and nothing in the \
                    file tells which; give --decimal point or --decimal comma";
                Err(column.error(row, fault))
            }
            None => Ok(Decimal::Point),
        }
    }
}

/// The mark of the first value that only one mark explains, such as `0,495` or `12.5`.
fn proven_mark(column: &Source) -> Option<Decimal> {
    column.values().filter(|(_, text)| has_mark(text)).find_map(|(_, text)| {
        match (number::parse(text, Decimal::Point), number::parse(text, Decimal::Comma)) {
            (Some(_), None) => Some(Decimal::Point),
            (None, Some(_)) => Some(Decimal::Comma),
            _ => None,
        }
    })
}

fn has_mark(text: &str) -> bool {
    text.contains(['.', ',', '．', '，'])
}

fn too_long(column: &Source, row: &Row) -> Error {
    column.error(row, "would lose digits as a number; give --text COLUMN to keep it as written")
}

fn warn_of_serial_dates(column: &Source, cells: &[Cell], sheet: &mut Sheet) {
    // The days from 1982 to 2064.
    let is_serial = |cell: &Cell| match *cell {
        Cell::Integer(days) => (30_000..60_000).contains(&days),
        Cell::Real(days) => (30_000.0..60_000.0).contains(&days),
        _ => true,
    };
    let name = column.name.to_lowercase();
    let is_dated = ["date", "datum", "fecha", "timestamp"].iter().any(|word| name.contains(word))
        || column.name_ends_in(&["day", "time", "start", "end"]);
    let is_compact = column.values().all(|(_, text)| dates::compact(text).is_some());
    if is_dated && cells.iter().all(is_serial) || is_compact {
        sheet.warnings.push(format!(
            "column {} seems to hold dates written as numbers, and was read as \
             numbers; --serial-dates COLUMN turns them into dates",
            quote(&column.name)
        ));
    }
}

/// Whether `last` is the sum of several values `above`, and is not zero.
pub(super) fn is_sum<'a>(last: &Cell, above: impl ExactSizeIterator<Item = &'a Cell>) -> bool {
    let amount = |cell: &Cell| match *cell {
        Cell::Integer(integer) => integer as f64,
        Cell::Real(real) => real,
        _ => 0.0,
    };
    let (count, sum) = (above.len(), above.map(amount).sum::<f64>());
    count > 1 && (sum - amount(last)).abs() < sum.abs() * 1e-6
}

/// Catches a row of totals whose label is missing or in an unknown language.
fn warn_of_total(column: &Source, cells: &[Cell], sheet: &mut Sheet) {
    let ([.., previous, row], [above @ .., last]) = (column.rows, cells) else { return };
    if row.count() < previous.count() && is_sum(last, above.iter()) {
        let fault = "is the sum of the values above it; if the row is a total, remove it";
        sheet.warnings.push(column.error(row, fault).to_string());
    }
}
