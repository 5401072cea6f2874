//! Deleting a table's old rows.

use fleetkey_core::Time;

use super::Device;
use super::records::{Change, Records, size};
use super::rows::{Datum, Row};
use super::times::{DATE, is_epoch, starts_as};
use crate::error::printable;
use crate::state::tables::Stored;
use crate::{Error, Result};

impl Device {
    /// Deletes the rows of `table` from before the day of `before`, and returns how many they were.
    ///
    /// A row's day is the one written in `column`, or that in UTC of its seconds since 1970. A row
    /// with none is kept. `None` stands for the one column of dates in the table's key, or else in
    /// the table.
    pub fn prune(&mut self, table: &str, column: Option<&str>, before: Time) -> Result<u64> {
        let mut stored = self.stored(table).cloned().ok_or_else(|| {
            let table = printable(table);
            Error::Invalid(format!(
                "there is no table {table}; `fleetkey device tables` lists them"
            ))
        })?;
        let column = column.map(|name| stored.named(name, "--column")).transpose()?;
        if stored.rows == 0 {
            return Ok(0);
        }
        let mut records = Records::read_all(&self.home, &stored)?;
        let column = column.map_or_else(|| only_times(&stored, &records), Ok)?;
        if !records.rows().any(|row| day(row, column).is_some()) {
            return Err(undated("that column holds no dates"));
        }
        let (first, mut pruned) = (day_of(before), 0);
        records.change(|row| {
            if day(row, column).is_none_or(|day| day >= first) {
                return Change::Keep;
            }
            pruned += 1;
            Change::Delete
        });
        (stored.rows, stored.bytes) = (records.rows().count() as u64, size(records.rows()) as u64);
        let stale = records.write(&mut self.home, &mut stored)?;
        self.put(stored, stale).map(|()| pruned)
    }
}

fn day(row: &Row, column: usize) -> Option<String> {
    match row.get(column)? {
        Datum::Text(text) if starts_as(text, DATE) => text.get(..DATE.len()).map(String::from),
        Datum::Integer(number) if is_epoch(*number) => {
            let seconds = if is_epoch(number / 1000) { number / 1000 } else { *number };
            Some(day_of(Time(seconds.unsigned_abs())))
        }
        _ => None,
    }
}

fn day_of(time: Time) -> String {
    time.to_string().chars().take(DATE.len()).collect()
}

/// Deleting cannot be undone, so any column that may be the readings' time is a rival, and a
/// choice is left to the owner.
fn only_times(table: &Stored, records: &Records) -> Result<usize> {
    let values = |column| {
        records.rows().filter_map(move |row| row.get(column)).filter(|value| **value != Datum::Null)
    };
    let may_be_time = |value: &Datum| match value {
        Datum::Text(text) => {
            let numbers = text.split(['-', '/', '.']).take(2);
            numbers.map(|part| part.len() <= 4 && part.parse::<u16>().is_ok()).eq([true, true])
        }
        Datum::Integer(number) => is_epoch(*number),
        _ => false,
    };
    // FHIR lets a time be a year alone, so one value does not decide.
    let is_mostly_times = |column| {
        values(column).filter(|value| may_be_time(value)).count() * 2 > values(column).count()
    };
    let mut columns: Vec<usize> =
        (0..table.columns.len()).filter(|at| is_mostly_times(*at)).collect();
    if columns.iter().any(|column| table.key.contains(column)) {
        columns.retain(|column| table.key.contains(column));
    }
    match columns[..] {
        [] => Err(undated("no column of the table holds dates")),
        // A number of that size may as well be an account's.
        [column] if values(column).any(|value| value.text().is_some()) => Ok(column),
        _ => {
            let names =
                columns.iter().filter_map(|column| Some(&table.columns.get(*column)?.name[..]));
            let names = printable(&names.collect::<Vec<_>>().join(", "));
            Err(Error::Invalid(format!(
                "the table may have dates in {names}; choose one with --column"
            )))
        }
    }
}

fn undated(fault: &str) -> Error {
    Error::Invalid(format!(
        "{fault} such as 2024-01-31; import everything again with --replace, and --date-order or --serial-dates"
    ))
}
