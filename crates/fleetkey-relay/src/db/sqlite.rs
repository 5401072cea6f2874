//! The embedded store.

use std::fs::{self, TryLockError};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::types::{Assign, ValueRef};
use rusqlite::{Connection, ToSql, params_from_iter};

use super::{Access, Arg, Position, Row, Sql, Value, damaged};
use crate::problem::{Problem, Result};
use crate::{Config, Error};

/// A SQLite file that this relay has to itself, so that what it holds in memory is never stale.
pub struct File {
    path: PathBuf,
    max_bytes: Option<u64>,
    _lock: fs::File,
}

impl File {
    pub fn claim(config: &Config) -> Result<Self, Error> {
        let failed = |cause| Error::Store(format!("{}: {cause}", config.store));
        // An absolute path is never one of the names that SQLite gives a meaning of its own.
        let path = fs::canonicalize(&config.store)
            .or_else(|_| std::path::absolute(&config.store))
            .map_err(failed)?;
        let lock = open_lock(&path).map_err(failed)?;
        // A relay that was just killed may take a moment to let go.
        for _ in 0..20 {
            match lock.try_lock() {
                Ok(()) => {
                    return Ok(Self { path, max_bytes: config.limits.sqlite_bytes, _lock: lock });
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(50)),
                Err(TryLockError::Error(cause)) => return Err(failed(cause)),
            }
        }
        Err(Error::InUse)
    }

    pub fn connect(&self) -> Result<Connection> {
        let connection = Connection::open(&self.path)?;
        connection.busy_timeout(Duration::from_secs(5))?;
        connection.set_prepared_statement_cache_capacity(96);
        connection.execute_batch(
            "PRAGMA synchronous = FULL;
             PRAGMA fullfsync = ON;
             PRAGMA trusted_schema = OFF;
             PRAGMA cache_size = -8192;
             PRAGMA wal_autocheckpoint = 8192;
             PRAGMA journal_size_limit = 67108864;",
        )?;
        if let Some(bytes) = self.max_bytes {
            let page: u32 = connection.pragma_query_value(None, "page_size", |row| row.get(0))?;
            let pages = u32::try_from(bytes / u64::from(page)).unwrap_or(u32::MAX);
            connection.pragma_update(None, "max_page_count", pages.max(1))?;
        }
        Ok(connection)
    }
}

/// The lock is a file of its own: closing a second handle on a database drops SQLite's locks.
fn open_lock(database: &Path) -> std::io::Result<fs::File> {
    let mut path = database.as_os_str().to_owned();
    path.push("-lock");
    fs::OpenOptions::new().create(true).append(true).open(path)
}

impl Sql for Connection {
    fn begin(&mut self, access: Access) -> Result<()> {
        self.script(if access == Access::Write { "BEGIN IMMEDIATE" } else { "BEGIN" })
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        Ok(self.execute_batch(sql)?)
    }

    fn query(&mut self, sql: &'static str, args: &[Arg<'_>]) -> Result<Vec<Row>> {
        let mut statement = self.prepare_cached(sql)?;
        let width = statement.column_count();
        let rows = statement.query_and_then(params_from_iter(args), |row| {
            let column = |index| match row.get_ref(index)? {
                ValueRef::Integer(int) => Ok(Value::Int(int)),
                ValueRef::Blob(bytes) => Ok(Value::Bytes(bytes.to_vec())),
                _ => Err(damaged()),
            };
            (0..width).map(column).collect()
        })?;
        rows.collect()
    }

    fn execute(&mut self, sql: &'static str, runs: &[Vec<Arg<'_>>]) -> Result<u64> {
        let mut statement = self.prepare_cached(sql)?;
        runs.iter().map(|args| Ok(statement.execute(params_from_iter(args))? as u64)).sum()
    }

    fn position(&mut self) -> Result<Position> {
        (self as &mut dyn Sql).one("SELECT schema_version, era, version, 0 FROM relay", &[])
    }

    fn tables(&mut self) -> Result<Vec<String>> {
        let mut statement = self.prepare("SELECT name FROM sqlite_schema WHERE type = 'table'")?;
        Ok(statement.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?)
    }

    fn is_closed(&self) -> bool {
        false
    }
}

impl ToSql for Arg<'_> {
    fn to_sql(&self, parameter: Assign<'_>) -> rusqlite::Result<()> {
        match *self {
            Self::Int(int) => parameter.assign_int(int),
            Self::Bytes(bytes) => parameter.assign_transient_blob(bytes),
        }
    }
}

impl From<rusqlite::Error> for Problem {
    fn from(error: rusqlite::Error) -> Self {
        Self::fault(error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Killing a process cannot show this: only a loss of power drops what was never synced.
    #[test]
    fn every_commit_is_synced() {
        const FULL: u32 = 2;
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("relay.db");
        let file = File { _lock: open_lock(&path).unwrap(), path, max_bytes: None };
        let connection = file.connect().unwrap();
        let level = connection.pragma_query_value(None, "synchronous", |row| row.get::<_, u32>(0));
        assert_eq!(level.unwrap(), FULL);
    }
}
