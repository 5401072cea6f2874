//! Values between SQLite and the aggregates.

use std::cell::OnceCell;

use fleetkey_tally::Value as Tallied;
use fleetkey_tally::internal::{Measure, Number};
use rusqlite::Connection;
use rusqlite::types::{Value, ValueRef};

/// Copies a value out of SQLite, whose text need not be valid UTF-8.
pub(crate) fn tallied(value: ValueRef<'_>) -> Tallied {
    match value {
        ValueRef::Null => Tallied::Null,
        ValueRef::Integer(integer) => Tallied::Integer(integer),
        ValueRef::Real(real) => Tallied::Real(real),
        ValueRef::Text(text) => Tallied::Text(String::from_utf8_lossy(text).into_owned()),
        ValueRef::Blob(blob) => Tallied::Blob(blob.to_vec()),
    }
}

/// The same value, for SQLite.
pub fn sqlite(value: impl Into<Tallied>) -> Value {
    match value.into() {
        Tallied::Null => Value::Null,
        Tallied::Integer(integer) => Value::Integer(integer),
        Tallied::Real(real) => Value::Real(real),
        Tallied::Text(text) => Value::Text(text),
        Tallied::Blob(blob) => Value::Blob(blob),
    }
}

/// About how much memory a value takes.
pub(crate) fn weight(value: &Value) -> usize {
    size_of::<Value>()
        + match value {
            Value::Text(text) => text.len(),
            Value::Blob(blob) => blob.len(),
            Value::Null | Value::Integer(_) | Value::Real(_) => 0,
        }
}

/// A value as `measure` reads it. To `SUM`, text counts for its numeric prefix, or zero.
pub(crate) fn input(measure: Measure, value: ValueRef<'_>) -> rusqlite::Result<Tallied> {
    if value == ValueRef::Null || !measure.takes_numbers() {
        return Ok(tallied(value));
    }
    Ok(number(value, "SELECT sum(?1)")?.unwrap_or(Number::Real(0.0)).into())
}

/// A value as the mathematical functions read it: text must be a number and nothing else.
pub(crate) fn strict_number(value: ValueRef<'_>) -> rusqlite::Result<Option<Number>> {
    number(value, "SELECT sum(?1) WHERE ?1 = CAST(?1 AS NUMERIC)")
}

/// Leaves text and blobs to SQLite, whose reading of numbers has many corners.
fn number(value: ValueRef<'_>, conversion: &str) -> rusqlite::Result<Option<Number>> {
    thread_local!(static CONVERTER: OnceCell<Connection> = const { OnceCell::new() });
    let exact = |value: ValueRef<'_>| Number::of(&tallied(value));
    match value {
        ValueRef::Text(_) | ValueRef::Blob(_) => CONVERTER.with(|converter| {
            let db = match converter.get() {
                Some(db) => db,
                None => Connection::open_in_memory().map(|db| converter.get_or_init(|| db))?,
            };
            let mut statement = db.prepare_cached(conversion)?;
            statement.query_row([value], |row| row.get_ref(0).map(exact))
        }),
        _ => Ok(exact(value)),
    }
}
