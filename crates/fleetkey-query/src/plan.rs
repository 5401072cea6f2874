//! A query that a fleet can answer.

use std::fmt;
use std::sync::{Arc, OnceLock};

use fleetkey_tally::Partial as Tally;
use fleetkey_tally::internal::{Faults, Screened, Shape};
use rusqlite::Connection;

use crate::split::{self, Split};
use crate::syntax::{self, Query, Source};
use crate::{
    Access, Dialect, Error, MIN_ANSWER_BYTES, Partial, Release, Steps, answer, finish, portable,
    rehearsal, rows, sandbox,
};

/// An aggregate query, checked and split into its steps. Clones share one copy.
#[derive(Clone)]
pub struct Plan(pub(crate) Arc<Checked>);

pub(crate) struct Checked {
    pub query: Query,
    pub split: Split,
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
        let rehearse = || {
            let headings = rehearsal::headings(&self.query, &self.split)?;
            finish::rehearse(&self.split.layout).map(|()| headings)
        };
        let headings = self.headings.get_or_init(|| rehearse().map_err(Error::invalid));
        headings.as_deref().map_err(Error::clone)
    }

    /// Names the first grant that is lacking, as far as that takes no rehearsal.
    pub fn check(&self, access: &Access) -> Result<(), Error> {
        let source = &self.query.source;
        if let Some(table) = source.tables().iter().find(|table| !access.may_count(&table.0)) {
            return Err(Error::NotGranted(table.0.clone()));
        }
        let Source::Table(table) = source else { return Ok(()) };
        match self.split.columns.iter().find(|column| !access.may_read(&table.0, &column.0)) {
            Some(column) => Err(Error::NotGranted(format!("{}.{}", table.0, column.0))),
            None => Ok(()),
        }
    }

    fn judge(&self, access: Option<&Access>) -> Result<(), Error> {
        match &self.query.source {
            Source::Local(local) => rehearsal::judge(&self.query.text, local, access),
            Source::Table(_) => Ok(()),
        }
    }
}

impl Plan {
    /// Checks a query, and refuses with the reason one that is invalid, is unsupported or would
    /// return devices' rows.
    pub fn parse(sql: &str) -> Result<Self, Error> {
        Self::parse_in(sql, Dialect::default())
    }

    /// The same, for a query that may have steps on each device, or ask for the time.
    pub fn parse_in(sql: &str, dialect: Dialect) -> Result<Self, Error> {
        let plan = Self::of(syntax::parse(sql, dialect)?)?;
        plan.0.judge(None)?;
        plan.0.headings()?;
        Ok(plan)
    }

    /// Reads the [text](Self::text) of a plan, for a device, which mostly only answers. What SQLite
    /// alone would refuse never gives a result.
    #[doc(hidden)]
    pub fn parse_unrehearsed(sql: &str) -> Result<Self, Error> {
        Self::of(syntax::parse(sql, Dialect { per_device: true, now: None })?)
    }

    fn of(query: Query) -> Result<Self, Error> {
        let mut split = split::split(&query, &[])?;
        // A name that is a column in one clause is a column in all.
        if split.aliases.iter().any(|alias| split.columns.contains(alias)) {
            split = split::split(&query, &split.columns)?;
        }
        Ok(Self(Arc::new(Checked { query, split, headings: OnceLock::new() })))
    }

    /// The query as devices get it, with the time in place of `'now'`.
    pub fn text(&self) -> &str {
        &self.0.query.text
    }

    /// The table or view that the query reads on each device, or the first of several.
    pub fn table(&self) -> &str {
        self.tables().next().unwrap_or_default()
    }

    /// All the tables and views that it reads there.
    pub fn tables(&self) -> impl Iterator<Item = &str> {
        self.0.query.source.tables().iter().map(|table| table.0.as_str())
    }

    /// Whether it uses anything that a device of version 1 lacks.
    pub fn is_extended(&self) -> bool {
        self.0.query.is_extended
    }

    /// What runs on each device, and what is merged.
    pub fn steps(&self) -> Steps {
        Steps::of(&self.0.split)
    }

    /// Names the first table or column that `access` does not grant. This is a courtesy to the
    /// querier: each device enforces the grants for itself.
    pub fn check(&self, access: &Access) -> Result<(), Error> {
        self.0.check(access).and_then(|()| self.0.judge(Some(access)))
    }

    /// One device's answer, computed on a private copy of the `main` schema of `db`, which must
    /// have no write pending.
    ///
    /// No such table, no matching row and no grant all give a [dummy](Partial::dummy). A fault
    /// gives a partial that only counts it in [`LeftOut`](crate::LeftOut), and so does an answer
    /// whose encoding would exceed `max_bytes`. These fit in
    /// [`MIN_ANSWER_BYTES`].
    pub fn answer(&self, db: &Connection, access: &Access, max_bytes: usize) -> Partial {
        self.answer_from(|| sandbox::copy(db), access, max_bytes).unwrap_or_else(Partial::dummy)
    }

    /// [`Self::answer`] with no copy, for a database in memory that has no functions added. A
    /// missing table is counted, with missing columns, since version 1 merges no other counter.
    #[doc(hidden)]
    pub fn answer_on(&self, db: Connection, access: &Access, max_bytes: usize) -> Partial {
        let answer = self.answer_from(|| sandbox::adopt(db), access, max_bytes);
        answer.unwrap_or(Partial(Tally::of_fault(Faults::MISSING_COLUMN)))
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
    ) -> Option<Partial> {
        // Checked first, so that a missing column is no news to a querier without a grant.
        if self.0.check(access).is_err() {
            return Some(Partial::dummy());
        }
        answer::answer(&self.0, db(), access, max_bytes).map(Partial)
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
        portable::compile(&self.0.query.source, &self.0.split)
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
        let release = self.release_in_full(partial.clone(), min_group)?;
        Ok(Release { withheld_rows: None, ..release })
    }

    /// The same with [`Release::withheld_rows`], which version 1 cannot read.
    #[doc(hidden)]
    pub fn release_in_full(&self, partial: Partial, min_group: u32) -> Result<Release, Error> {
        finish::release(&self.0, partial.0, min_group)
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
