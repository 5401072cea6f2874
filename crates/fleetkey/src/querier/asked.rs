//! What a querier keeps of its queries.

use fleetkey_core::policy;
use fleetkey_core::{ExchangeId, QueryId, Time};
use minicbor::{Decode, Encode};

use super::{Querier, QuerierState};
use crate::home::RecordId;
use crate::{Error, Result};

/// A home remembers this many queries, and forgets the oldest that are over.
const MAX_QUERIES: usize = 10_000;
/// It also keeps no more than this many bytes of their SQL.
const MAX_QUERIES_SQL: usize = 4 << 20;
/// A result's count of answers is compared with those of this many queries before it.
const COMPARED: usize = 8;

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

#[derive(Clone, Encode, Decode)]
pub(super) struct Asked {
    #[n(0)]
    pub id: QueryId,
    #[n(1)]
    pub sql: String,
    #[n(2)]
    pub at: Time,
    /// The signed posting.
    #[n(3)]
    pub posting: RecordId,
    /// Whether a relay has acknowledged it.
    #[n(4)]
    pub sent: bool,
    /// The encoded result, which outlives the relay's retention.
    #[n(5)]
    pub result: Option<RecordId>,
    /// When devices give it up.
    #[n(6)]
    pub expires: Time,
    #[cbor(n(7), default)]
    pub later: Later,
}

/// The fields that version 1 did not have.
#[derive(Clone, Default, Encode, Decode)]
pub(super) struct Later {
    /// Until there is a result, a `Reach`; from then on, a `Coverage`.
    #[n(0)]
    pub account: Option<RecordId>,
    #[n(1)]
    pub answers: Option<u64>,
    /// While it runs: the exchanges of its two keys, and its deadline.
    #[n(2)]
    pub under: Option<([ExchangeId; 2], Time)>,
    #[n(3)]
    pub sequel: Option<QueryId>,
    #[n(4)]
    pub cancelled: bool,
    /// Whether `sync` has seen that it must be asked again, or that nothing more can come of it.
    #[n(5)]
    pub is_owed: bool,
    #[n(6)]
    pub is_given_up: bool,
    /// Whether `ask` made it, and its caller has yet to take the outcome.
    #[n(7)]
    pub is_awaited: bool,
    /// Until this time it is asked again if keys come that cover more classes.
    #[n(8)]
    pub widen_until: Option<Time>,
    /// How many queries asked the same before it.
    #[n(9)]
    pub repeats: u32,
}

impl Querier {
    /// The queries submitted here, oldest first: the last 10,000 or the last 4 MiB of SQL, and
    /// any that are still running.
    pub fn queries(&self) -> Vec<Submitted> {
        let state = &self.home.state.querier;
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

    /// Stores a new query, in the same write as whatever else has changed.
    pub(super) fn enter_query(&mut self, asked: Asked) -> Result<()> {
        let (now, state) = (asked.at, &mut self.home.state.querier);
        state.queries.push(asked);
        let forgotten = state.surplus_queries(now);
        self.home.commit()?;
        let records =
            forgotten.into_iter().map(|old| [Some(old.posting), old.result, old.later.account]);
        self.home.discard_records(records.flatten().flatten());
        Ok(())
    }
}

impl Asked {
    /// Whether it has an outcome, or has handed its question on.
    pub fn is_settled(&self) -> bool {
        let Later { sequel, cancelled, is_given_up, .. } = self.later;
        self.result.is_some() || sequel.is_some() || cancelled || is_given_up
    }

    pub fn is_over(&self, now: Time) -> bool {
        self.is_settled() || now >= self.expires
    }
}

impl QuerierState {
    pub(super) fn asked(&self, id: QueryId) -> Result<&Asked> {
        self.queries.iter().rfind(|asked| asked.id == id).ok_or_else(|| unknown(id))
    }

    pub(super) fn asked_mut(&mut self, id: QueryId) -> Result<&mut Asked> {
        self.queries.iter_mut().rfind(|asked| asked.id == id).ok_or_else(|| unknown(id))
    }

    /// Query `id`, or the last of those that asked it again.
    pub(super) fn latest(&self, id: QueryId) -> Result<&Asked> {
        let mut asked = self.asked(id)?;
        // A sequel comes later in the list, so one pass finds them all.
        for next in self.queries.iter().skip_while(|earlier| earlier.id != id) {
            if asked.later.sequel == Some(next.id) {
                asked = next;
            }
        }
        Ok(asked)
    }

    /// The most answers among the queries just before `id`.
    pub(super) fn answers_before(&self, id: QueryId) -> Option<u64> {
        let earlier = self.queries.iter().rev().skip_while(|asked| asked.id != id).skip(1);
        earlier.filter_map(|asked| asked.later.answers).take(COMPARED).max()
    }

    /// The last deadline among the queries that run under the keys of `exchange`.
    pub(super) fn last_deadline_under(&self, exchange: ExchangeId) -> Time {
        let running = self.queries.iter().filter(|asked| !asked.is_settled());
        let under = running
            .filter_map(|asked| asked.later.under)
            .filter(|(ids, _)| ids.contains(&exchange));
        under.map(|(_, deadline)| deadline).max().unwrap_or_default()
    }

    /// How long keys must last for every query that is to be asked again.
    pub(super) fn keys_owed_until(&self, now: Time) -> Time {
        let owed = self.queries.iter().filter(|asked| asked.later.is_owed && !asked.is_over(now));
        let span = owed.filter_map(|asked| Some(asked.later.under?.1.since(asked.at))).max();
        span.map_or(Time(0), |span| policy::query_ends(now.plus(span), span).0)
    }

    /// Takes out the queries past the limits. Those still running stay: a relay's quota bounds them.
    fn surplus_queries(&mut self, now: Time) -> Vec<Asked> {
        let mut sql = 0;
        let newest = self.queries.iter().rev().take(MAX_QUERIES).take_while(|asked| {
            sql += asked.sql.len();
            sql <= MAX_QUERIES_SQL
        });
        let older = self.queries.len() - newest.count();
        self.queries.extract_if(..older, |asked| !asked.sent || asked.is_over(now)).collect()
    }
}

fn unknown(id: QueryId) -> Error {
    Error::Invalid(format!(
        "query {id} was not submitted here; `fleetkey query list` shows those that were"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_queries_that_are_over_are_forgotten() {
        let posting = RecordId::random();
        let asked = |at, bytes, sent, result, expires| {
            let (id, sql) = (QueryId::default(), "x".repeat(bytes));
            let (at, expires, later) = (Time(at), Time(expires), Later::default());
            Asked { id, sql, at, posting, sent, result, expires, later }
        };
        let queries = vec![
            asked(0, 1, true, Some(posting), 99),
            asked(1, 1, true, None, 99),
            asked(2, 1, true, None, 9),
            asked(3, 1, false, None, 99),
            asked(4, MAX_QUERIES_SQL, true, Some(posting), 9),
        ];
        let mut state = QuerierState { queries, ..QuerierState::default() };
        assert_eq!(state.surplus_queries(Time(10)).len(), 3);
        assert_eq!(state.queries.iter().map(|asked| asked.at.0).collect::<Vec<_>>(), [1, 4]);
    }
}
