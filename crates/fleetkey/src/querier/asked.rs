//! Entering a querier's queries in its home, and listing them.

use fleetkey_core::{QueryId, Time};
use fleetkey_query::Release;

use super::{Querier, QueryOptions, Report};
use crate::Result;
use crate::state::asked::Asked;

/// A query that this querier submitted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Submitted {
    /// Its id.
    pub id: QueryId,
    /// What was asked.
    pub sql: String,
    /// When.
    pub at: Time,
    /// Whether its result has been fetched, and is kept here.
    pub done: bool,
    /// Whether it was cancelled.
    pub cancelled: bool,
    /// The query that asks it again under new keys. Either id finds the result.
    pub resubmitted_as: Option<QueryId>,
}

impl Querier {
    /// The queries submitted here, oldest first: the last 10,000 or the last 4 MiB of SQL, and
    /// any that are still running.
    pub fn queries(&self) -> Vec<Submitted> {
        let state = self.home.book();
        let describe = |asked: &Asked| {
            let latest = asked.later.sequel.and_then(|id| state.latest(id).ok()).unwrap_or(asked);
            Submitted {
                id: asked.id,
                sql: asked.sql.clone(),
                at: asked.at,
                done: latest.result.is_some(),
                cancelled: latest.later.cancelled,
                resubmitted_as: asked.later.sequel,
            }
        };
        state.queries.iter().map(describe).collect()
    }

    /// The query that last asked what `id` did. A relay knows the question by that id alone.
    pub fn latest(&self, id: QueryId) -> Result<QueryId> {
        Ok(self.home.book().latest(id)?.id)
    }

    /// The report on `release`, which is how query `id` ended.
    pub fn report(&self, id: QueryId, release: Release) -> Result<Report> {
        let asked = self.home.book().asked(id)?;
        let options = QueryOptions { per_device: true, ..QueryOptions::default() };
        let mut report = Report::of(&options.plan(&asked.sql, asked.at)?, release);
        report.coverage = self.coverage(id)?;
        Ok(report)
    }

    /// Stores a new query, in the same write as whatever else has changed.
    pub(super) fn enter_query(&mut self, asked: Asked) -> Result<()> {
        let (now, state) = (asked.at, self.home.book_mut());
        state.queries.push(asked);
        let forgotten = state.surplus_queries(now);
        self.home.commit()?;
        let records =
            forgotten.into_iter().map(|old| [Some(old.posting), old.result, old.later.account]);
        self.home.discard_records(records.flatten().flatten());
        Ok(())
    }
}
