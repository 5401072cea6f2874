//! Submitting a query, and reading its result.

use std::time::Duration;

use fleetkey_core::api::{Board, Round};
use fleetkey_core::keys::KeyName;
use fleetkey_core::query::{Bounds, Posting, Query};
use fleetkey_core::trust::Credential;
use fleetkey_core::{AsOf, Error as Protocol, QueryId, Signed, Time};
use fleetkey_query::{Access, Plan, Release};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::{Querier, QuerierState};
use crate::clock::DAY;
use crate::home::{RecordId, querier_key, unlisted};
use crate::relay::unless;
use crate::{Error, Relay, Result};

/// How long after its deadline devices go on merging a query.
const MERGE_TIME: Duration = DAY.saturating_mul(7);
/// A home remembers this many queries, and forgets the oldest that are over.
const MAX_QUERIES: usize = 10_000;
/// It also keeps no more than this many bytes of their SQL.
const MAX_QUERIES_SQL: usize = 4 << 20;

/// When collection ends, and how large an answer may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueryOptions {
    /// Collection ends once this many devices have answered.
    pub size: Option<u64>,
    /// Collection ends after this long in any case: 24 hours.
    pub deadline: Duration,
    /// The bytes in every answer: 4096. Devices that need more are left out, and reported.
    pub answer_size: u32,
}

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
}

/// Where a query stands.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum QueryState {
    /// The relay still takes answers.
    #[non_exhaustive]
    Collecting {
        /// How many it has.
        answers: u64,
        /// How many end collection.
        size: Option<u64>,
        /// When collection ends in any case.
        deadline: Time,
    },
    /// Devices are to merge the answers as they visit.
    #[non_exhaustive]
    Merging {
        /// How many answers there were.
        answers: u64,
        /// How many pieces remain.
        parcels: u64,
    },
    /// It is over, with a table or the reason for none.
    Done(Release),
}

#[derive(Clone, Encode, Decode)]
pub(super) struct Asked {
    #[n(0)]
    id: QueryId,
    #[n(1)]
    sql: String,
    #[n(2)]
    at: Time,
    /// The signed posting.
    #[n(3)]
    posting: RecordId,
    /// Whether a relay has acknowledged it.
    #[n(4)]
    sent: bool,
    /// The encoded result, which outlives the relay's retention.
    #[n(5)]
    result: Option<RecordId>,
    /// When devices give it up.
    #[n(6)]
    expires: Time,
}

impl Querier {
    /// Checks `sql` against what fleetkey supports and this querier's grants, and submits it.
    pub fn submit(&mut self, relay: &Relay, sql: &str, options: QueryOptions) -> Result<QueryId> {
        let plan = Plan::parse(sql)?;
        self.committing(|this| {
            let board = this.home.catch_up(relay, &mut this.findings)?;
            plan.check(&access(&this.home.state.own))?;
            let id = match this.unsent(sql, options)? {
                Some(id) => id,
                None => this.draft_query(relay, &board, sql, options)?,
            };
            this.post(relay, id)?;
            Ok(id)
        })
    }

    /// The result of a query, or how far it has got.
    pub fn result(&mut self, relay: &Relay, id: QueryId) -> Result<QueryState> {
        if let Some(record) = self.asked(id)?.result {
            return Ok(QueryState::Done(Release::from_bytes(
                &self.home.read_record::<ByteVec>(record)?,
            )?));
        }
        self.committing(|this| {
            this.home.catch_up(relay, &mut this.findings)?;
            let query = this.query(id)?;
            let status = unless(404, relay.query_status(id))?;
            if status.as_ref().is_some_and(|status| status.done) {
                return this.fetch_result(relay, &query).map(QueryState::Done);
            }
            if let Some(reason) = this.hopeless(&query) {
                return Ok(QueryState::Done(Release::failed(
                    &reason,
                    status.map_or(0, |status| status.answers),
                )));
            }
            let status = match status {
                Some(status) => status,
                None if this.asked(id)?.sent => {
                    return Err(Error::Rollback {
                        lacks: format!("it has lost query {id}"),
                        cure: "submit it again".into(),
                    });
                }
                None => this.post(relay, id).and_then(|()| relay.query_status(id))?,
            };
            let Bounds { count, deadline, .. } = query.posting().bounds;
            Ok(match status.collecting {
                true => QueryState::Collecting { answers: status.answers, size: count, deadline },
                false => QueryState::Merging { answers: status.answers, parcels: status.parcels },
            })
        })
    }

    /// The queries submitted here, oldest first: the last 10,000 or the last 4 MiB of SQL, and
    /// any that are still running.
    pub fn queries(&self) -> Vec<Submitted> {
        let describe = |asked: &Asked| Submitted {
            id: asked.id,
            sql: asked.sql.clone(),
            at: asked.at,
            done: asked.result.is_some(),
        };
        self.home.state.querier.queries.iter().map(describe).collect()
    }

    /// The same query, if a submission of it was cut short and it can still run.
    fn unsent(&self, sql: &str, options: QueryOptions) -> Result<Option<QueryId>> {
        for asked in
            self.home.state.querier.queries.iter().filter(|asked| !asked.sent && asked.sql == sql)
        {
            let query = self.query(asked.id)?;
            let bounds = query.posting().bounds;
            if bounds == options.bounds(asked.at)
                && self.home.clock.now() < bounds.deadline
                && self.hopeless(&query).is_none()
            {
                return Ok(Some(asked.id));
            }
        }
        Ok(None)
    }

    fn draft_query(
        &mut self,
        relay: &Relay,
        board: &Board,
        sql: &str,
        options: QueryOptions,
    ) -> Result<QueryId> {
        let key = self.home.current_key(None)?.key;
        let device_key = self.home.current(None)?;
        // Devices that wake late could not get a key that the relay has lost.
        for KeyName { exchange, epoch, .. } in [key.name(), device_key] {
            match board.exchanges.iter().find(|notice| notice.id == exchange) {
                Some(notice) => self.home.check_progress(notice)?,
                None if epoch > 0 => return Err(unlisted(exchange)),
                None => {}
            }
        }
        let (at, home) = (self.home.clock.now(), &mut self.home);
        require_confirmed(relay, device_key)?;
        let posting = home.certify(&Posting::new(
            &home.trust,
            sql,
            &key,
            device_key,
            options.bounds(at),
            &mut rand::rng(),
        )?)?;
        let id = Query::verify(&home.trust, &posting, AsOf::Archive)?.id();
        let posting = home.write_record(&posting.message)?;

        let (sql, expires) = (sql.into(), options.bounds(at).expires);
        let state = &mut home.state.querier;
        state.queries.push(Asked { id, sql, at, posting, sent: false, result: None, expires });
        let forgotten = state.surplus_queries(at);
        home.commit()?;
        home.discard_records(
            forgotten.into_iter().flat_map(|asked| [Some(asked.posting), asked.result]).flatten(),
        );
        Ok(id)
    }

    fn post(&mut self, relay: &Relay, id: QueryId) -> Result<()> {
        relay.post_query(id, &self.home.attach(self.home.read_record(self.asked(id)?.posting)?))?;
        self.update(id, |asked| asked.sent = true);
        Ok(())
    }

    fn fetch_result(&mut self, relay: &Relay, query: &Query) -> Result<Release> {
        let key = querier_key(self.home.key(relay, query.posting().querier_key)?)?;
        let bytes = match query.open_outcome(&self.home.trust, &key, &relay.result(query.id())?) {
            // The first result stands at the relay, so asking again would not help.
            Err(Protocol::Revoked { .. } | Protocol::RetiredAuthority { .. }) => {
                let reason = "its result was signed under a credential that has since been \
                    revoked or replaced; submit it again";
                return Ok(Release::failed(reason, 0));
            }
            opened => opened?,
        };
        let release = Release::from_bytes(&bytes)?;
        let record = self.home.write_record(&ByteVec::from(bytes))?;
        self.update(query.id(), |asked| asked.result = Some(record));
        Ok(release)
    }

    /// Why no device will do any more for `query`, if that is so.
    fn hopeless(&self, query: &Query) -> Option<String> {
        let posting = query.posting();
        if self.home.clock.now() >= posting.bounds.expires {
            return Some(format!(
                "no device finished it before it expired at {}; submit it again",
                posting.bounds.expires
            ));
        }
        let mut keys = [posting.querier_key, posting.device_key].into_iter();
        let unfit = keys.find_map(|name| {
            self.home.check_fit(self.home.state.memory.find(&name).ok()??).err()
        })?;
        Some(format!("{unfit}; then submit the query again"))
    }

    fn query(&self, id: QueryId) -> Result<Query> {
        let posting: Signed<Posting> = self.home.read_record(self.asked(id)?.posting)?;
        Ok(Query::verify(&self.home.trust, &self.home.attach(posting), AsOf::Archive)?)
    }

    fn asked(&self, id: QueryId) -> Result<&Asked> {
        let found = self.home.state.querier.queries.iter().find(|asked| asked.id == id);
        found.ok_or_else(|| {
            Error::Invalid(format!(
                "query {id} was not submitted here; `fleetkey query list` shows those that were"
            ))
        })
    }

    fn update(&mut self, id: QueryId, change: impl FnMut(&mut Asked)) {
        self.home.state.querier.queries.iter_mut().filter(|asked| asked.id == id).for_each(change);
    }
}

/// A querier cannot check the transcript of a device key, so this is the relay's word.
fn require_confirmed(relay: &Relay, KeyName { exchange, epoch, .. }: KeyName) -> Result<()> {
    if epoch > 0 && matches!(relay.exchange_status(exchange)?.round, Round::Nonce | Round::Confirm)
    {
        return Err(Error::Unconfirmed { exchange, epoch });
    }
    Ok(())
}

impl QuerierState {
    /// Takes out the queries past the limits. Those still running stay: a relay's quota bounds them.
    fn surplus_queries(&mut self, now: Time) -> Vec<Asked> {
        let mut sql = 0;
        let newest = self.queries.iter().rev().take(MAX_QUERIES).take_while(|asked| {
            sql += asked.sql.len();
            sql <= MAX_QUERIES_SQL
        });
        let older = self.queries.len() - newest.count();
        let is_over =
            |asked: &mut Asked| !asked.sent || asked.result.is_some() || now >= asked.expires;
        self.queries.extract_if(..older, is_over).collect()
    }
}

impl QueryOptions {
    fn bounds(&self, now: Time) -> Bounds {
        let deadline = now.plus(self.deadline);
        let mut bounds = Bounds::new(self.answer_size, deadline, deadline.plus(MERGE_TIME));
        bounds.count = self.size;
        bounds
    }
}

impl Default for QueryOptions {
    fn default() -> Self {
        Self { size: None, deadline: DAY, answer_size: 4096 }
    }
}

/// What the holder of `credential` may read.
pub(crate) fn access(credential: &Credential) -> Access {
    let mut access = Access::new();
    for grant in credential.grants.iter().flat_map(|grants| &grants.allow) {
        access.allow(&grant.table, grant.column.as_deref());
    }
    access
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_queries_that_are_over_are_forgotten() {
        let posting = RecordId::random();
        let asked = |at, bytes, sent, result, expires| {
            let (id, sql) = (QueryId::default(), "x".repeat(bytes));
            Asked { id, sql, at: Time(at), posting, sent, result, expires: Time(expires) }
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
