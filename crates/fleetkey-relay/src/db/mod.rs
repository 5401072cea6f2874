//! SQLite and PostgreSQL behind one trait.
//!
//! Statements are written once, in the SQL that both accept, with `?N` for arguments. Every column
//! is a `BIGINT` or a `BLOB`, and none is null.

mod postgres;
mod schema;
mod sqlite;
mod value;

use std::path::Path;
use std::sync::Arc;

pub use schema::{SCHEMA, migrate};
pub(crate) use value::record;
pub use value::{Arg, FromRow, Param, Row, Value};

use crate::problem::{Problem, Result};
use crate::{Config, Error};

/// Connections for reading, and in all with the writer's and the follower's.
pub const READERS: usize = 4;
const CONNECTIONS: usize = READERS + 2;

/// Where the data is.
pub enum Database {
    Sqlite(sqlite::File),
    Postgres(Box<postgres::Cluster>),
}

/// One connection. Its calls block.
pub trait Sql: Send {
    /// Starts a transaction. A writing one excludes every other writer, on any replica.
    fn begin(&mut self, access: Access) -> Result<()>;
    /// Runs statements that take no arguments.
    fn script(&mut self, sql: &str) -> Result<()>;
    fn query(&mut self, sql: &'static str, args: &[Arg<'_>]) -> Result<Vec<Row>>;
    /// Runs `sql` once for each list of arguments, and counts the rows that changed.
    fn execute(&mut self, sql: &'static str, runs: &[Vec<Arg<'_>>]) -> Result<u64>;
    fn position(&mut self) -> Result<Position>;
    fn tables(&mut self) -> Result<Vec<String>>;
    fn is_closed(&self) -> bool;
}

record! {
    /// How far the data has come.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Position {
        pub schema: u64,
        pub era: u64,
        pub version: u64,
        /// Differs after a restart or a failover, which may have lost commits.
        pub server: u64,
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Sees one snapshot.
    Read,
    Write,
}

/// A connection that is made again after a fault.
pub struct Link {
    database: Arc<Database>,
    sql: Option<Box<dyn Sql>>,
    /// How many connections there have been.
    pub connections: u64,
}

impl Database {
    /// Must be called within the runtime that is to drive PostgreSQL's sockets.
    pub fn open(config: &Config) -> Result<Self, Error> {
        let store = &config.store;
        let is_file = postgres::is_keywords(store) && Path::new(store).is_file();
        if is_file {
            tracing::warn!(
                "a SQLite file has the store's name, so it is used; to connect, move it away"
            );
        }
        if postgres::is_url(store) || postgres::is_keywords(store) && !is_file {
            Ok(Self::Postgres(Box::new(postgres::Cluster::new(config)?)))
        } else if store.contains("://") || store.contains("password=") {
            let forms = "a file's path, a postgres:// URL, or 'host=HOST dbname=DATABASE'";
            Err(Error::Config(format!("the store must be {forms}")))
        } else {
            Ok(Self::Sqlite(sqlite::File::claim(config)?))
        }
    }

    /// Whether other relays may be writing too.
    pub fn is_shared(&self) -> bool {
        matches!(self, Self::Postgres(_))
    }

    fn connect(&self) -> Result<Box<dyn Sql>> {
        Ok(match self {
            Self::Sqlite(file) => Box::new(file.connect()?),
            Self::Postgres(cluster) => Box::new(cluster.connect()?),
        })
    }
}

impl Link {
    /// Connects at once, so that a relay for which there is no room says so as it starts.
    pub fn open(database: &Arc<Database>) -> Result<Self> {
        Ok(Self { database: database.clone(), sql: Some(database.connect()?), connections: 1 })
    }

    /// Commits what `work` did if it succeeds, and none of it otherwise.
    pub fn transact<T>(
        &mut self,
        access: Access,
        work: impl FnOnce(&mut dyn Sql) -> Result<T>,
    ) -> Result<T> {
        self.with(|sql| {
            sql.begin(access)?;
            let outcome = work(sql);
            match &outcome {
                Ok(_) => sql.script("COMMIT")?,
                Err(problem) if problem.fault.is_none() => sql.script("ROLLBACK")?,
                Err(_) => {}
            }
            outcome
        })
    }

    /// A fault closes the connection, which rolls back whatever it had begun.
    pub fn with<T>(&mut self, work: impl FnOnce(&mut dyn Sql) -> Result<T>) -> Result<T> {
        let mut sql = match self.sql.take().filter(|sql| !sql.is_closed()) {
            Some(sql) => sql,
            None => {
                self.connections += 1;
                self.database.connect()?
            }
        };
        let outcome = work(&mut *sql);
        if !matches!(outcome, Err(Problem { fault: Some(_), .. })) {
            self.sql = Some(sql);
        }
        outcome
    }
}

impl dyn Sql + '_ {
    pub fn all<T: FromRow>(&mut self, sql: &'static str, params: &[&dyn Param]) -> Result<Vec<T>> {
        let rows = self.query(sql, &args(params))?;
        rows.into_iter().map(|row| T::from_row(&mut row.into_iter()).ok_or_else(damaged)).collect()
    }

    pub fn first<T: FromRow>(
        &mut self,
        sql: &'static str,
        params: &[&dyn Param],
    ) -> Result<Option<T>> {
        Ok(self.all(sql, params)?.into_iter().next())
    }

    /// For a statement that always gives a row.
    pub fn one<T: FromRow>(&mut self, sql: &'static str, params: &[&dyn Param]) -> Result<T> {
        self.first(sql, params)?.ok_or_else(damaged)
    }
}

pub fn args<'a>(params: &[&'a dyn Param]) -> Vec<Arg<'a>> {
    params.iter().map(|param| param.arg()).collect()
}

pub fn damaged() -> Problem {
    Problem::fault("a row is missing or damaged; restore the database from a backup")
}

pub fn outdated() -> Problem {
    Problem::fault("a newer relay has migrated the store; upgrade this one")
}
