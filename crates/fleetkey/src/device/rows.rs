//! The owner's rows at rest, and the database that they are read into.
//!
//! Each import is one encrypted record, so adding a day of readings rewrites none of the rest.
//! SQLite sees the rows only in memory, and so can leave none in a journal or a temporary file.

use std::hash::{Hash, Hasher};

use fleetkey_query::rusqlite::{self, Connection};
use fleetkey_query::{Access, MAX_PLAIN_ROWS, Partial, Plan, sqlite_value};
use fleetkey_tally::Value as Tallied;
use minicbor::data::Type;
use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};

use crate::error::printable;
use crate::home::Inner;
use crate::state::tables::Stored;
use crate::{Error, Result};

pub(super) type Row = Vec<Datum>;

/// One stored value.
#[derive(Clone)]
pub(super) enum Datum {
    Null,
    Integer(i64),
    Real(f64),
    Text(String),
}

/// Most queries have a portable plan, which spares loading the rows into SQLite.
pub(super) fn answer(
    home: &Inner,
    plan: &Plan,
    access: &Access,
    max_bytes: usize,
) -> Result<Partial> {
    let mut tables = home.state.device.tables.iter();
    let table = tables.find(|table| table.name.eq_ignore_ascii_case(plan.table()));
    if let Some(table) = table.filter(|table| table.rows <= MAX_PLAIN_ROWS as u64) {
        // A record that cannot be read is read again below, which reports it.
        let rows = || {
            let mut rows = Vec::new();
            for record in &table.records {
                let stored = home.site.read_record::<Vec<Row>>(*record).ok()?.into_iter();
                rows.extend(stored.map(|row| row.into_iter().map(Tallied::from).collect()));
            }
            Some(rows)
        };
        let columns = table.columns.iter().map(|column| (&column.name[..], column.affinity.sql()));
        if let Some(answer) =
            plan.answer_rows(&columns.collect::<Vec<_>>(), rows, access, max_bytes)
        {
            return Ok(answer);
        }
    }
    let is_named = |name: &str| plan.tables().any(|table| table.eq_ignore_ascii_case(name));
    let reads_view = home.state.device.views.iter().any(|view| is_named(&view.name));
    Ok(plan.answer_on(database(home, |name| reads_view || is_named(name))?, access, max_bytes))
}

/// A database of the owner's tables and views, in which only the tables that are `wanted` have rows.
pub(super) fn database(home: &Inner, wanted: impl Fn(&str) -> bool) -> Result<Connection> {
    let state = &home.state.device;
    let database = Connection::open_in_memory().map_err(sqlite)?;
    database.execute_batch("PRAGMA temp_store = MEMORY; BEGIN").map_err(sqlite)?;
    for table in &state.tables {
        create_table(&database, table)?;
        if wanted(&table.name) {
            load(home, table, &database)?;
        }
    }
    for view in &state.views {
        create_view(&database, &view.name, &view.sql)?;
    }
    database.execute_batch("COMMIT").map_err(sqlite)?;
    Ok(database)
}

/// rusqlite refuses a second statement, so `sql` can define the view and do nothing else.
pub(super) fn create_view(database: &Connection, name: &str, sql: &str) -> Result<()> {
    database
        .execute(&format!("CREATE VIEW {} AS {sql}", quoted(name)), [])
        .map(drop)
        .map_err(sqlite)
}

fn create_table(database: &Connection, table: &Stored) -> Result<()> {
    let columns = table
        .columns
        .iter()
        .map(|column| format!("{} {}", quoted(&column.name), column.affinity.sql()));
    let create = format!(
        "CREATE TABLE {} ({})",
        quoted(&table.name),
        columns.collect::<Vec<_>>().join(", ")
    );
    database.execute(&create, []).map(drop).map_err(sqlite)
}

fn load(home: &Inner, table: &Stored, database: &Connection) -> Result<()> {
    let places = vec!["?"; table.columns.len()].join(", ");
    let mut insert = database
        .prepare(&format!("INSERT INTO {} VALUES ({places})", quoted(&table.name)))
        .map_err(sqlite)?;
    for record in &table.records {
        for row in home.site.read_record::<Vec<Row>>(*record)? {
            insert
                .execute(rusqlite::params_from_iter(row.into_iter().map(sqlite_value)))
                .map_err(sqlite)?;
        }
    }
    Ok(())
}

fn quoted(identifier: &str) -> String {
    format!("\"{}\"", identifier.replace('"', "\"\""))
}

pub(super) fn sqlite(error: rusqlite::Error) -> Error {
    Error::Invalid(format!("SQLite refused: {}", printable(&error.to_string())))
}

/// What makes two values the same reading. As in SQL, 5 and 5.0 are.
#[derive(PartialEq, Hash)]
enum Essence<'a> {
    Null,
    Whole(i128),
    Bits(u64),
    Text(&'a str),
}

impl Datum {
    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        9 + if let Self::Text(text) = self { text.len() } else { 0 }
    }

    fn essence(&self) -> Essence<'_> {
        match self {
            Self::Null => Essence::Null,
            Self::Integer(value) => Essence::Whole((*value).into()),
            Self::Real(value) if *value as i64 as f64 == *value => Essence::Whole(*value as i128),
            Self::Real(value) => Essence::Bits(value.to_bits()),
            Self::Text(text) => Essence::Text(text),
        }
    }
}

impl PartialEq for Datum {
    fn eq(&self, other: &Self) -> bool {
        self.essence() == other.essence()
    }
}

impl Eq for Datum {}

impl Hash for Datum {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.essence().hash(state);
    }
}

impl From<Datum> for Tallied {
    fn from(datum: Datum) -> Self {
        match datum {
            Datum::Null => Self::Null,
            Datum::Integer(value) => Self::Integer(value),
            Datum::Real(value) => Self::Real(value),
            Datum::Text(text) => Self::Text(text),
        }
    }
}

impl<C> Encode<C> for Datum {
    fn encode<W: encode::Write>(
        &self,
        e: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        match self {
            Self::Null => e.null()?.ok(),
            Self::Integer(value) => e.i64(*value)?.ok(),
            Self::Real(value) => e.f64(*value)?.ok(),
            Self::Text(text) => e.str(text)?.ok(),
        }
    }
}

impl<'b, C> Decode<'b, C> for Datum {
    fn decode(d: &mut Decoder<'b>, _: &mut C) -> Result<Self, decode::Error> {
        match d.datatype()? {
            Type::Null => d.null().map(|()| Self::Null),
            Type::F64 => d.f64().map(Self::Real),
            Type::String => d.str().map(|text| Self::Text(text.into())),
            _ => d.i64().map(Self::Integer),
        }
    }
}
