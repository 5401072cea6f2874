//! A query that a fleet can answer.

use std::fmt;
use std::sync::{Arc, OnceLock};

use fleetkey_tally::Partial as Tally;
use fleetkey_tally::internal::{Screened, Shape};
use rusqlite::Connection;

use crate::expr::{Name, list};
use crate::split::{self, Split};
use crate::syntax::{self, Query};
use crate::{
    Access, Error, MIN_ANSWER_BYTES, Partial, Release, answer, extensions, finish, portable, rows,
    sandbox,
};

/// An aggregate query, checked and split into its steps. Clones share one copy.
#[derive(Clone)]
pub struct Plan(Arc<Checked>);

pub(crate) struct Checked {
    pub query: Query,
    pub split: Split,
    sql: String,
    headings: OnceLock<Result<Vec<String>, Error>>,
}

impl Checked {
    pub fn shape(&self) -> Shape {
        let layout = &self.split.layout;
        let keys = layout.keys.iter().map(|key| key.collation).collect();
        Shape { keys, measures: layout.measures.clone() }
    }

    /// The result's column names, unless SQLite refuses the query.
    pub fn headings(&self) -> Result<&[String], Error> {
        let rehearse =
            || rehearse(&self.sql, &self.query.table, &self.split).map_err(Error::invalid);
        self.headings.get_or_init(rehearse).as_deref().map_err(Error::clone)
    }
}

impl Plan {
    /// Checks a query, and refuses with the reason one that is invalid, is unsupported or would
    /// return devices' rows.
    pub fn parse(sql: &str) -> Result<Self, Error> {
        let plan = Self::parse_unrehearsed(sql)?;
        plan.0.headings()?;
        Ok(plan)
    }

    /// For a device, which mostly only answers. What SQLite alone would refuse is refused by
    /// [`Self::release`], so it never gives a result.
    #[doc(hidden)]
    pub fn parse_unrehearsed(sql: &str) -> Result<Self, Error> {
        // Editors leave a byte order mark, which SQLite skips.
        let sql = sql.trim_start_matches('\u{feff}');
        let query = syntax::parse(sql)?;
        let mut split = split::split(&query, &[])?;
        // A name that is a column in one clause is a column in all.
        if split.aliases.iter().any(|alias| split.columns.contains(alias)) {
            split = split::split(&query, &split.columns)?;
        }
        Ok(Self(Arc::new(Checked { query, split, sql: sql.into(), headings: OnceLock::new() })))
    }

    /// The table or view that the query reads on each device.
    pub fn table(&self) -> &str {
        &self.0.query.table.0
    }

    /// Names the first table or column that `access` does not grant. This is a courtesy to the
    /// querier: each device enforces the grants for itself.
    pub fn check(&self, access: &Access) -> Result<(), Error> {
        let table = self.table();
        if !access.may_count(table) {
            return Err(Error::NotGranted(table.to_owned()));
        }
        match self.0.split.columns.iter().find(|column| !access.may_read(table, &column.0)) {
            Some(column) => Err(Error::NotGranted(format!("{table}.{}", column.0))),
            None => Ok(()),
        }
    }

    /// One device's answer, computed on a private copy of the `main` schema of `db`, which must
    /// have no write pending.
    ///
    /// No such table, no matching row and no grant all give a [dummy](Partial::dummy). A fault
    /// gives a partial that only counts it in [`LeftOut`](crate::LeftOut), and so does an answer
    /// whose encoding would exceed `max_bytes`. These fit in
    /// [`MIN_ANSWER_BYTES`].
    pub fn answer(&self, db: &Connection, access: &Access, max_bytes: usize) -> Partial {
        self.answer_from(|| sandbox::copy(db), access, max_bytes)
    }

    /// [`Self::answer`] with no copy, for a database in memory that has no functions added.
    #[doc(hidden)]
    pub fn answer_on(&self, db: Connection, access: &Access, max_bytes: usize) -> Partial {
        self.answer_from(|| sandbox::adopt(db), access, max_bytes)
    }

    /// The same bytes as [`Self::answer`] gives for a table of these `columns`, each a name and a
    /// type, in a fraction of the time. `None` if it takes SQLite to find them; `rows` is not
    /// called where the query alone shows that.
    #[doc(hidden)]
    pub fn answer_rows(
        &self,
        columns: &[(&str, &str)],
        rows: impl FnOnce() -> Option<Vec<Vec<fleetkey_tally::Value>>>,
        access: &Access,
        max_bytes: usize,
    ) -> Option<Partial> {
        rows::answer(&self.0, columns, rows, access, max_bytes).map(Partial)
    }

    fn answer_from(
        &self,
        db: impl FnOnce() -> rusqlite::Result<Connection>,
        access: &Access,
        max_bytes: usize,
    ) -> Partial {
        // Checked first, so that a missing column is no news to a querier without a grant.
        if self.check(access).is_err() {
            return Partial::dummy();
        }
        Partial(answer::answer(&self.0, db(), access, max_bytes))
    }

    /// The keys and measures of every answer.
    #[doc(hidden)]
    pub fn shape(&self) -> Shape {
        self.0.shape()
    }

    /// The longest that an answer can be, whatever the rows. There is no such bound for a query
    /// with `GROUP BY`, `MIN`, `MAX`, `MEDIAN` or `DISTINCT`.
    pub fn longest_answer(&self) -> Option<usize> {
        let layout = &self.0.split.layout;
        let longest = Tally::longest_ungrouped(&layout.measures);
        longest.filter(|_| layout.keys.is_empty()).map(|bytes| bytes.max(MIN_ANSWER_BYTES))
    }

    /// The same scan for a device without SQLite, whose answers merge with those of
    /// [`Self::answer`]. The error names what is beyond a portable plan.
    pub fn portable(&self) -> Result<fleetkey_tally::Plan, Error> {
        portable::compile(&self.0.query.table, &self.0.split)
    }

    /// The encoding of [`Self::portable`], if a chip may run it. The error says why none may.
    pub fn for_chips(&self) -> Result<Vec<u8>, Error> {
        let bytes = self.portable()?.to_bytes();
        fleetkey_tally::Plan::for_chip(&bytes)?;
        Ok(bytes)
    }

    /// The result of the query over the devices in `partial`. Groups with fewer than `min_group`
    /// devices are dropped before any of the querier's expressions sees them.
    ///
    /// A query that fails, by an overflow say, is an [`Outcome`](crate::Outcome). The only error
    /// is [`Error::Mismatch`], for a partial that has another query's shape.
    pub fn release(&self, partial: &Partial, min_group: u32) -> Result<Release, Error> {
        finish::release(&self.0, partial.0.clone(), min_group)
    }

    /// Reads what the last device released. From a chip that is measures, and the final columns are
    /// computed here.
    pub fn read_release(&self, bytes: &[u8]) -> Result<Release, Error> {
        let Ok(screened) = Screened::from_bytes(bytes) else { return Release::from_bytes(bytes) };
        let answers = screened.answers;
        // The first release stands, so one that does not fit the query is that query's end.
        Ok(finish::complete(&self.0, screened)
            .unwrap_or_else(|error| Release::failed(&error.to_string(), answers)))
    }
}

/// Shows no query text, which the relay must not learn from a log.
impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Plan").finish_non_exhaustive()
    }
}

/// Has SQLite judge the query as written, and both halves of it, on empty tables.
/// Returns the names that SQLite gives the result's columns.
fn rehearse(sql: &str, table: &Name, split: &Split) -> rusqlite::Result<Vec<String>> {
    let mut db = sandbox::open()?;
    extensions::add_math(&db)?;
    extensions::add_statistics(&db)?;
    let columns = if split.columns.is_empty() { "rowid".to_owned() } else { list(&split.columns) };
    db.execute(&format!("CREATE TABLE {table} ({columns})"), [])?;
    sandbox::confine(&mut db, sandbox::QUERIER, |_, _| true)?;
    let headings = db.prepare(sql)?.column_names().map(str::to_owned).collect();
    db.prepare(&split.scan)?.exists([])?;
    finish::rehearse(&split.layout)?;
    Ok(headings)
}
