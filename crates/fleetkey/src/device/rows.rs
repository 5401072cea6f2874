//! The owner's rows at rest, and the database that they are read into.
//!
//! SQLite sees the rows only in memory, and so can leave none in a journal or a temporary file.

use std::hash::{Hash, Hasher};
use std::time::Instant;

use fleetkey_query::rusqlite::{self, Connection};
use fleetkey_query::{Access, MAX_PLAIN_ROWS, Partial, Plan, Scanned, sqlite_value};
use fleetkey_tally::Value as Tallied;
use fleetkey_tally::internal::Frame;
use minicbor::data::Type;
use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};

use super::times::plainest;
use crate::error::printable;
use crate::home::Inner;
use crate::state::RecordId;
use crate::state::device::DeviceState;
use crate::state::tables::{Mark, Stored, View};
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

/// Tables and views, and the way to their rows.
#[derive(Clone, Copy)]
pub(super) struct Shelf<'a> {
    pub tables: &'a [Stored],
    pub views: &'a [View],
    pub read: &'a dyn Fn(RecordId) -> Result<Vec<Row>>,
    /// When loading is given up.
    pub deadline: Option<Instant>,
}

impl<'a> Shelf<'a> {
    /// All that the owner has.
    pub fn of(state: &'a DeviceState, read: &'a dyn Fn(RecordId) -> Result<Vec<Row>>) -> Self {
        Self { tables: &state.tables, views: &state.views, read, deadline: None }
    }

    /// Most queries have a portable plan, which spares loading the rows into SQLite.
    pub fn answer(&self, plan: &Plan, access: &Access, max_bytes: usize) -> Result<Partial> {
        let small = self.table(plan).filter(|table| table.rows <= MAX_PLAIN_ROWS as u64);
        let plain = small.and_then(|table| {
            plan.answer_rows(&table.declared(), || self.rows(table), access, max_bytes)
        });
        plain.map_or_else(|| Ok(plan.answer_on(self.database_for(plan)?, access, max_bytes)), Ok)
    }

    /// The same for a noisy answer. `None` for no grant, and for any fault of the query.
    pub fn scan(&self, plan: &Plan, frame: &Frame, access: &Access) -> Result<Option<Scanned>> {
        // Not by the table's count of rows, in which months that have not paid would have a say.
        let plain = self.table(plan).and_then(|table| {
            Scanned::from_rows(
                plan,
                frame,
                &table.declared(),
                || self.rows(table),
                access,
                self.deadline,
            )
        });
        Ok(match plain {
            None => {
                Scanned::from_database(plan, frame, self.database_for(plan)?, access, self.deadline)
            }
            plain => plain,
        })
    }

    /// Whether `plan` may read the rows of the table `name`.
    pub fn is_read_by(&self, plan: &Plan, name: &str) -> bool {
        let is_named = |name: &str| plan.tables().any(|table| table.eq_ignore_ascii_case(name));
        is_named(name) || self.views.iter().any(|view| is_named(&view.name))
    }

    /// A database of the tables and views, in which only the tables that are `wanted` have rows.
    pub fn database(&self, wanted: impl Fn(&str) -> bool) -> Result<Connection> {
        let database = Connection::open_in_memory().map_err(sqlite)?;
        database.execute_batch("PRAGMA temp_store = MEMORY; BEGIN").map_err(sqlite)?;
        for table in self.tables {
            create_table(&database, table)?;
            if wanted(&table.name) {
                self.load(table, &database)?;
            }
        }
        for view in self.views {
            create_view(&database, &view.name, &view.sql)?;
        }
        database.execute_batch("COMMIT").map_err(sqlite)?;
        Ok(database)
    }

    fn database_for(&self, plan: &Plan) -> Result<Connection> {
        self.database(|name| self.is_read_by(plan, name))
    }

    fn table(&self, plan: &Plan) -> Option<&Stored> {
        self.tables.iter().find(|table| table.name.eq_ignore_ascii_case(plan.table()))
    }

    fn is_overdue(&self) -> bool {
        self.deadline.is_some_and(|end| Instant::now() > end)
    }

    /// A record that cannot be read is read again for SQLite, which reports it.
    fn rows(&self, table: &Stored) -> Option<Vec<Vec<Tallied>>> {
        let mut rows = Vec::new();
        for record in &table.records {
            if rows.len() > MAX_PLAIN_ROWS || self.is_overdue() {
                return None;
            }
            let stored = self.whole(table, *record).ok()?.into_iter();
            rows.extend(stored.map(|row| row.into_iter().map(Tallied::from).collect()));
        }
        Some(rows)
    }

    /// The rows of `record`, with NULL in the columns that `table` has gained since.
    fn whole(&self, table: &Stored, record: RecordId) -> Result<Vec<Row>> {
        let mut rows = (self.read)(record)?;
        rows.iter_mut().for_each(|row| row.resize(table.columns.len(), Datum::Null));
        Ok(rows)
    }

    fn load(&self, table: &Stored, database: &Connection) -> Result<()> {
        let places = vec!["?"; table.columns.len()].join(", ");
        let insert = format!("INSERT INTO {} VALUES ({places})", quoted(&table.name));
        let mut insert = database.prepare(&insert).map_err(sqlite)?;
        for record in &table.records {
            for row in self.whole(table, *record)? {
                if self.is_overdue() {
                    return Err(Error::Overrun);
                }
                let values = rusqlite::params_from_iter(row.into_iter().map(sqlite_value));
                insert.execute(values).map_err(sqlite)?;
            }
        }
        Ok(())
    }
}

pub(super) fn answer(
    home: &Inner,
    plan: &Plan,
    access: &Access,
    max_bytes: usize,
) -> Result<Partial> {
    Shelf::of(&home.state.device, &|record| home.site.read_record(record))
        .answer(plan, access, max_bytes)
}

/// A database of all that the owner has.
pub(super) fn database(home: &Inner) -> Result<Connection> {
    Shelf::of(&home.state.device, &|record| home.site.read_record(record)).database(|_| true)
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

fn quoted(identifier: &str) -> String {
    format!("\"{}\"", identifier.replace('"', "\"\""))
}

pub(super) fn sqlite(error: rusqlite::Error) -> Error {
    Error::Invalid(format!("SQLite refused: {}", printable(&error.to_string())))
}

/// What makes two values the same reading. As in SQL, 5 and 5.0 are, and so are two spellings of a time.
#[derive(PartialEq, Hash)]
enum Essence<'a> {
    Null,
    Whole(i128),
    Bits(u64),
    Text([&'a str; 3]),
}

impl Datum {
    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        9 + if let Self::Text(text) = self { text.len() } else { 0 }
    }

    pub fn text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    /// Marks of numbers and of times sort as those do, except that huge or very close ones may tie.
    pub fn mark(&self) -> Mark {
        let number = |value: f64| {
            // Adding zero makes -0 into 0.
            let bits = (value + 0.0).to_bits();
            (if bits >> 63 == 1 { !bits } else { bits | 1 << 63 }).to_be_bytes()
        };
        let (kind, parts): (u8, [&[u8]; 3]) = match self {
            Self::Null => (0, [&[]; 3]),
            Self::Integer(value) => (1, [&number(*value as f64), &[], &[]]),
            Self::Real(value) => (1, [&number(*value), &[], &[]]),
            Self::Text(text) => match plainest(text) {
                // Without its zone, which would sort after the seconds of a later time.
                [day, clock, _] if !day.is_empty() => (2, [day.as_bytes(), clock.as_bytes(), &[]]),
                parts => (2, parts.map(str::as_bytes)),
            },
        };
        let mut mark = Mark::default();
        let bytes = [&kind].into_iter().chain(parts.into_iter().flatten());
        mark.iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
        mark
    }

    fn essence(&self) -> Essence<'_> {
        match self {
            Self::Null => Essence::Null,
            Self::Integer(value) => Essence::Whole((*value).into()),
            Self::Real(value) if *value as i64 as f64 == *value => Essence::Whole(*value as i128),
            Self::Real(value) => Essence::Bits(value.to_bits()),
            Self::Text(text) => Essence::Text(plainest(text)),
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
