//! Runs untrusted SQL on a private, read-only, bounded connection.
//!
//! The caller's connection is copied and never configured, so no hook, limit or function has to
//! be undone, and none of the caller's own functions is within a querier's reach.

use std::time::{Duration, Instant};

use rusqlite::backup::{Backup, StepResult};
use rusqlite::config::DbConfig;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rusqlite::limits::Limit;
use rusqlite::{Connection, ErrorCode, Statement, ffi};

use crate::functions::MAX_PATTERN_BYTES;
use crate::{Error, Table, Value, extensions, statistics, value};

/// What one statement may spend.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    /// Instructions of SQLite's virtual machine.
    steps: u64,
    /// A backstop for instructions that are slow.
    time: Duration,
    value_bytes: i32,
    pattern_bytes: u16,
    /// By how much the process may grow, for a statement in which SQLite can hold rows.
    memory_bytes: Option<usize>,
    /// When its result is no longer wanted.
    deadline: Option<Instant>,
}

pub(crate) const QUERIER: Budget = Budget {
    steps: 100_000_000,
    time: Duration::from_secs(10),
    value_bytes: 16 << 10,
    pattern_bytes: MAX_PATTERN_BYTES,
    memory_bytes: None,
    deadline: None,
};

/// For subqueries, joins and windows. SQLite's own limit on memory is one for the whole process and
/// can never be raised, so a library may not set it. The process's growth is watched instead.
pub(crate) const EXTENDED: Budget = Budget { memory_bytes: Some(256 << 20), ..QUERIER };

const OWNER: Budget = Budget {
    steps: 200_000_000,
    time: Duration::from_secs(60),
    value_bytes: 1 << 20,
    pattern_bytes: 1 << 10,
    memory_bytes: None,
    deadline: None,
};

/// The memory that a device's groups, or the rows to sort at release, may take.
pub(crate) const MAX_HELD_BYTES: usize = 64 << 20;
const MAX_OWNER_RESULT_BYTES: usize = 512 << 20;
const STEPS_PER_CHECK: u16 = 100;
/// No machine fills more than a few dozen MiB in this time.
const BETWEEN_GAUGINGS: Duration = Duration::from_millis(2);

/// Why a statement gave no result. SQLite's message is dropped, since it may quote stored values.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    Denied,
    MissingTable,
    MissingColumn,
    OverBudget,
    Overflow,
    Sql,
}

impl Budget {
    /// For a noisy answer. Nothing stops a statement within a row, and what is left of one after the
    /// `deadline` slows the device. Short values keep that brief.
    pub fn noisy(self, deadline: Option<Instant>) -> Self {
        let memory_bytes = self.memory_bytes.map(|bytes| bytes / 2);
        Self { deadline, value_bytes: 2 << 10, memory_bytes, ..self }
    }
}

/// Runs any one `SELECT` for the device's owner, on a private copy of the `main` schema of `db`.
/// Writes, `ATTACH` and `PRAGMA` are refused; steps, time and the result's size are bounded.
pub fn select(db: &Connection, sql: &str) -> Result<Table, Error> {
    let not_select = || Error::unsupported("anything but one SELECT", "the data is read-only here");
    let explain = |error: rusqlite::Error| match error.sqlite_error_code() {
        Some(ErrorCode::AuthorizationForStatementDenied) => not_select(),
        Some(ErrorCode::OperationInterrupted) => Error::Limit(format!(
            "the query ran for more than {} steps or {} seconds; narrow it",
            OWNER.steps,
            OWNER.time.as_secs()
        )),
        _ if matches!(error, rusqlite::Error::MultipleStatement) => not_select(),
        _ => Error::invalid(error),
    };
    let mut db = copy(db).map_err(explain)?;
    prepare_for_anything(&db).map_err(explain)?;
    confine(&mut db, OWNER, |_, _| true).map_err(explain)?;

    let mut statement = db.prepare(sql).map_err(explain)?;
    // VACUUM asks the authorizer nothing until it runs.
    if !statement.readonly() || statement.column_count() == 0 {
        return Err(not_select());
    }
    let columns = statement.column_names().map(str::to_owned).collect();
    match rows(&mut statement, MAX_OWNER_RESULT_BYTES).map_err(explain)? {
        Some(rows) => Ok(Table { columns, rows }),
        None => Err(Error::Limit(format!(
            "the result takes more than {} MiB; add a LIMIT",
            MAX_OWNER_RESULT_BYTES >> 20
        ))),
    }
}

pub(crate) fn open() -> rusqlite::Result<Connection> {
    adopt(Connection::open_in_memory()?)
}

/// From now on a name in double quotes is never a string.
pub(crate) fn adopt(db: Connection) -> rusqlite::Result<Connection> {
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_DQS_DML, false)?;
    Ok(db)
}

pub(crate) fn copy(source: &Connection) -> rusqlite::Result<Connection> {
    let mut db = open()?;
    let step = Backup::new(source, &mut db)?.step(-1)?;
    match step {
        StepResult::Done => Ok(db),
        _ => Err(rusqlite::Error::SqliteFailure(
            ffi::Error::new(ffi::SQLITE_BUSY),
            Some("the database has a write pending".into()),
        )),
    }
}

/// Adds the functions that SQLite lacks, and keeps rows that are being sorted off the disk.
pub(crate) fn prepare_for_anything(db: &Connection) -> rusqlite::Result<()> {
    extensions::add_scalars(db)?;
    statistics::add(db)?;
    db.execute_batch("PRAGMA temp_store = MEMORY")
}

/// From now on `db` only reads, only where `may_read(table, column)`, and within `budget`.
/// SQLite asks with an empty column name for a table whose rows are only counted.
pub(crate) fn confine(
    db: &mut Connection,
    budget: Budget,
    may_read: impl Fn(&str, &str) -> bool + Send + 'static,
) -> rusqlite::Result<()> {
    limit(db, budget)?;
    forbid_all_but(db, may_read)
}

/// The first half of [`confine`]. All later statements share the budget.
pub(crate) fn limit(db: &mut Connection, budget: Budget) -> rusqlite::Result<()> {
    db.set_limit(Limit::SQLITE_LIMIT_LENGTH, budget.value_bytes)?;
    db.set_limit(Limit::SQLITE_LIMIT_LIKE_PATTERN_LENGTH, budget.pattern_bytes.into())?;
    db.set_limit(Limit::SQLITE_LIMIT_ATTACHED, 0)?;

    let (start, mut steps) = (Instant::now(), 0);
    let (mut gauged, mut least) = (Duration::ZERO, usize::MAX);
    let is_spent = move || {
        steps += u64::from(STEPS_PER_CHECK);
        let elapsed = start.elapsed();
        if let Some(most) = budget.memory_bytes.filter(|_| elapsed - gauged >= BETWEEN_GAUGINGS) {
            // Where memory cannot be measured, only what is quick may run.
            let Some(held) = memory_stats::memory_stats() else { return true };
            (gauged, least) = (elapsed, least.min(held.physical_mem));
            if held.physical_mem - least > most {
                return true;
            }
        }
        steps > budget.steps
            || elapsed > budget.time
            || budget.deadline.is_some_and(|end| start + elapsed > end)
    };
    db.progress_handler(STEPS_PER_CHECK.into(), Some(is_spent))
}

/// The second half. It takes a common table for a view, and is not asked about the columns of `USING`
/// or `NATURAL`. So it cannot guard a database against a query that may have those.
pub(crate) fn forbid_all_but(
    db: &mut Connection,
    may_read: impl Fn(&str, &str) -> bool + Send + 'static,
) -> rusqlite::Result<()> {
    db.authorizer(Some(move |context: AuthContext<'_>| {
        let allowed = match context.action {
            AuthAction::Select | AuthAction::Recursive | AuthAction::Function { .. } => true,
            // An accessor is a view, reading on its own behalf.
            AuthAction::Read { table_name, column_name } => {
                context.accessor.is_some() || may_read(table_name, column_name)
            }
            _ => false,
        };
        if allowed { Authorization::Allow } else { Authorization::Deny }
    }))
}

/// The statement's rows, unless they would take more than `max_bytes` of memory.
pub(crate) fn rows(
    statement: &mut Statement<'_>,
    max_bytes: usize,
) -> rusqlite::Result<Option<Vec<Vec<Value>>>> {
    let width = statement.column_count();
    let (mut rows, mut held) = (Vec::new(), 0);
    let mut cursor = statement.query([])?;
    while let Some(row) = cursor.next()? {
        let row = (0..width)
            .map(|i| row.get_ref(i).map(value::tallied).map(value::sqlite))
            .collect::<Result<Vec<_>, _>>()?;
        held += size_of::<Vec<Value>>() + row.iter().map(value::weight).sum::<usize>();
        if held > max_bytes {
            return Ok(None);
        }
        rows.push(row);
    }
    Ok(Some(rows))
}

/// SQLite has no code for this, only words.
pub(crate) fn lacks_column(error: &rusqlite::Error) -> bool {
    let (rusqlite::Error::SqlInputError { msg, .. } | rusqlite::Error::SqliteFailure(_, Some(msg))) =
        error
    else {
        return false;
    };
    msg.starts_with("no such column") || msg.starts_with("cannot join using column")
}

impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Self {
        if lacks_column(&error) {
            return Self::MissingColumn;
        }
        let code = match error {
            rusqlite::Error::SqlInputError { error, .. } => Some(error.code),
            other => other.sqlite_error_code(),
        };
        match code {
            Some(ErrorCode::AuthorizationForStatementDenied) => Self::Denied,
            Some(ErrorCode::OperationInterrupted | ErrorCode::TooBig | ErrorCode::OutOfMemory) => {
                Self::OverBudget
            }
            _ => Self::Sql,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ENDLESS: &str =
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n";

    fn run(budget: Budget, sql: &str) -> Result<(), Fault> {
        let mut db = open()?;
        db.execute_batch("CREATE TABLE t (open, secret); CREATE VIEW v AS SELECT secret FROM t")?;
        confine(&mut db, budget, |table, column| table == "v" || column == "open")?;
        db.prepare(sql)?.exists([])?;
        Ok(())
    }

    #[test]
    fn steps_and_time_each_stop_a_statement() {
        let few_steps = Budget { steps: 1000, time: Duration::MAX, ..QUERIER };
        assert_eq!(run(few_steps, ENDLESS), Err(Fault::OverBudget));
        let no_time = Budget { steps: u64::MAX, time: Duration::ZERO, ..QUERIER };
        assert_eq!(run(no_time, ENDLESS), Err(Fault::OverBudget));
    }

    /// The parser lets none of these through. The authorizer must not depend on that.
    #[test]
    fn the_authorizer_stands_alone() {
        assert_eq!(run(QUERIER, "SELECT open FROM t"), Ok(()));
        assert_eq!(run(QUERIER, "SELECT secret FROM v"), Ok(()));
        for sql in [
            "SELECT secret FROM t",
            "SELECT rowid FROM t",
            "SELECT count(*) FROM t",
            "SELECT sql FROM sqlite_schema",
            "DELETE FROM t",
            "PRAGMA user_version",
            "ATTACH ':memory:' AS other",
        ] {
            assert_eq!(run(QUERIER, sql), Err(Fault::Denied), "{sql}");
        }
    }
}
