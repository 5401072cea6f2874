//! SQLite and PostgreSQL behind one trait.
//!
//! Statements are written once, in the SQL that both accept, with `?N` for arguments. Every column
//! is a `BIGINT` or a `BLOB`, and none is null.

mod postgres;
mod schema;
mod sqlite;
mod value;

use std::sync::Arc;

use tokio::sync::Notify;

pub use schema::{SCHEMA, migrate};
pub(crate) use value::record;
pub use value::{Arg, FromRow, Param, Row, Value};

use crate::problem::{Problem, Result};
use crate::{Config, Error};

/// Where the data is.
pub enum Database {
    Sqlite(sqlite::File),
    Postgres(Box<postgres::Cluster>),
}

/// One connection. Its calls block.
pub trait Sql: Send {
    /// Starts a transaction. A writing one excludes every other writer, on any replica.
    fn begin(&mut self, access: Access) -> Result<()>;
    /// Tells the other replicas, on commit, that something changed.
    fn announce(&mut self) -> Result<()>;
    /// Runs statements that take no arguments.
    fn script(&mut self, sql: &str) -> Result<()>;
    fn query(&mut self, sql: &'static str, args: &[Arg<'_>]) -> Result<Vec<Row>>;
    /// Runs `sql` once for each list of arguments, and counts the rows that changed.
    fn execute(&mut self, sql: &'static str, runs: &[Vec<Arg<'_>>]) -> Result<u64>;
    fn tables(&mut self) -> Result<Vec<String>>;
    fn is_closed(&self) -> bool;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Sees one snapshot.
    Read,
    Write,
}

/// A connection that is made when needed, and made again after a fault.
pub struct Link {
    database: Arc<Database>,
    sql: Option<Box<dyn Sql>>,
    /// How many connections there have been.
    pub connections: u64,
}

impl Database {
    /// Must be called within the runtime that is to drive PostgreSQL's sockets.
    pub fn open(config: &Config) -> Result<Self, Error> {
        match config.store.split_once("://") {
            Some(("postgres" | "postgresql", _)) => {
                Ok(Self::Postgres(Box::new(postgres::Cluster::new(config)?)))
            }
            None if !config.store.contains("password=") => {
                Ok(Self::Sqlite(sqlite::File::claim(config)?))
            }
            _ => Err(Error::Config("the store must be a file's path or a postgres:// URL".into())),
        }
    }

    /// Whether other relays may be writing too.
    pub fn is_shared(&self) -> bool {
        matches!(self, Self::Postgres(_))
    }

    /// Signals `changed` whenever a replica announces a change, for as long as it is polled.
    pub async fn listen(&self, changed: &Notify) {
        if let Self::Postgres(cluster) = self {
            cluster.listen(changed).await;
        }
    }

    fn connect(&self) -> Result<Box<dyn Sql>> {
        Ok(match self {
            Self::Sqlite(file) => Box::new(file.connect()?),
            Self::Postgres(cluster) => Box::new(cluster.connect()?),
        })
    }
}

impl Link {
    pub fn new(database: &Arc<Database>) -> Self {
        Self { database: database.clone(), sql: None, connections: 0 }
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
