//! Finding out what became of a query.

use std::borrow::Cow;
use std::fmt;

use fleetkey_core::api::{Board, QueryStatus};
use fleetkey_core::query::{Bounds, Query};
use fleetkey_core::trust::{Name, Trust};
use fleetkey_core::{Error as Protocol, QueryId, Time};
use fleetkey_device::internal::{querier_key, retired, unfit};
use fleetkey_query::{NoisyPlan, Plan, Release};
use minicbor::bytes::ByteVec;

use super::coverage::Reach;
use super::{Coverage, Querier};
use crate::relay::unless;
use crate::roll::Roll;
use crate::words::{count, names};
use crate::{Error, Kind, Relay, Result};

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
        /// Whether it is noisy, and waits only for the one device that may release it.
        awaits_holder: bool,
    },
    /// It is over, with a table or the reason for none.
    Done(Release),
    /// It is to be submitted, or submitted again, once [`Querier::sync`] has keys for it.
    #[non_exhaustive]
    AwaitingKeys {
        /// The classes that lack them, if that is known.
        classes: Vec<Name>,
    },
}

/// What it waits for, in words.
impl fmt::Display for QueryState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Collecting { answers, size, deadline } => {
                let of = size.map(|size| format!(" of {size}")).unwrap_or_default();
                write!(f, "collecting answers, {answers}{of} so far, until {deadline}")
            }
            Self::Merging { answers, awaits_holder: true, .. } => {
                write!(
                    f,
                    "{} merged; the device that holds the query's ticket releases them when it syncs",
                    count(*answers, "answer")
                )
            }
            Self::Merging { answers, .. } => {
                write!(
                    f,
                    "{} collected; devices merge them as they sync",
                    count(*answers, "answer")
                )
            }
            Self::AwaitingKeys { classes } if !classes.is_empty() => {
                write!(f, "the keys need a visit from a device of {}", names(classes))
            }
            Self::AwaitingKeys { .. } => f.write_str(
                "it needs new keys; once a device has synced, `fleetkey querier sync` submits it",
            ),
            Self::Done(_) => f.write_str("it is over"),
        }
    }
}

/// What has become of one posting.
pub(super) enum Fate {
    Running(QueryStatus),
    Released(Release),
    /// It has no result through no fault of the question, which new keys could ask again.
    Interrupted(Error, u64),
    Failed(Release),
}

impl Querier {
    /// The result of a query, or how far it has got. One that was submitted again is followed.
    pub fn result(&mut self, relay: &Relay, id: QueryId) -> Result<QueryState> {
        if let Some(release) = self.stored_result(id)? {
            return Ok(QueryState::Done(release));
        }
        self.committing(|this| {
            let board = this.home.catch_up(relay, &mut this.findings)?;
            this.state_of(relay, &board, id)
        })
    }

    /// How much of the fleet the result of a query covers; `None` until the result has been fetched.
    pub fn coverage(&self, id: QueryId) -> Result<Option<Coverage>> {
        let asked = self.home.book().latest(id)?;
        let stored = |_| {
            asked
                .later
                .account
                .map_or(Ok(Coverage::default()), |record| self.home.read_record(record))
        };
        asked.result.map(stored).transpose()
    }

    pub(super) fn state_of(
        &mut self,
        relay: &Relay,
        board: &Board,
        id: QueryId,
    ) -> Result<QueryState> {
        if let Some(release) = self.stored_result(id)? {
            return Ok(QueryState::Done(release));
        }
        let state = self.home.book();
        let asked = state.latest(id)?;
        let query = self.query(asked.id)?;
        let is_noisy = query.noisy().is_some();
        let (is_tended, is_over) = (state.is_tended, is_noisy || asked.is_over(self.home.now()));
        let Bounds { count, deadline, .. } = query.posting().bounds;
        Ok(
            match self
                .fate(relay, &query, |trust| Roll::fetch(relay, trust, board).map(Cow::Owned))?
            {
                Fate::Running(QueryStatus { collecting: true, answers, .. }) => {
                    QueryState::Collecting { answers, size: count, deadline }
                }
                Fate::Running(QueryStatus { answers, parcels, .. }) => {
                    QueryState::Merging { answers, parcels, awaits_holder: is_noisy && parcels < 2 }
                }
                Fate::Released(release) | Fate::Failed(release) => QueryState::Done(release),
                Fate::Interrupted(..) if is_tended && !is_over => {
                    QueryState::AwaitingKeys { classes: Vec::new() }
                }
                Fate::Interrupted(lost @ Error::Rollback { .. }, _) if !is_over => {
                    return Err(lost);
                }
                Fate::Interrupted(cause, answers) => {
                    let next = if is_over {
                        "submit it again"
                    } else {
                        "`fleetkey querier sync` submits it again"
                    };
                    QueryState::Done(Release::failed(
                        &format!("{}; {next}", interruption(&cause)),
                        answers,
                    ))
                }
            },
        )
    }

    /// `roll` is asked for only if there is a result to account for.
    pub(super) fn fate<'a>(
        &mut self,
        relay: &Relay,
        query: &Query,
        roll: impl FnOnce(&Trust) -> Result<Cow<'a, Roll>>,
    ) -> Result<Fate> {
        let (id, expires, now) = (query.id(), query.posting().bounds.expires, self.home.now());
        let status = unless(404, relay.query_status(id))?;
        let answers = status.as_ref().map_or(0, |status| status.answers);
        let failed = |reason: String| Ok(Fate::Failed(Release::failed(&reason, answers)));
        if let Some(closure) = status.as_ref().and_then(|status| status.closure.as_ref()) {
            query.verify_closure(closure)?;
            self.home.book_mut().asked_mut(id)?.later.cancelled = true;
            return Ok(Fate::Failed(cancelled()));
        }
        let is_noisy = query.noisy().is_some();
        let is_sent = self.home.book().asked(id)?.sent;
        let is_swept = now >= expires.plus(self.home.inner.retention().unwrap_or_default());
        match (status, self.unfit_key(query)) {
            (Some(status), _) if status.done => {
                self.fetch_result(relay, &*roll(&self.home.inner.trust)?, query)
            }
            (None, _) if is_sent && is_swept => {
                failed(Error::from(self.home.inner.past_retention("it".into())).to_string())
            }
            (_, Some(retired @ Error::Retired { .. })) => Ok(Fate::Interrupted(retired, answers)),
            (None, _) if is_sent => Ok(Fate::Interrupted(lost(id), 0)),
            (Some(QueryStatus { collecting: false, answers: 0, .. }), _) if is_noisy => {
                failed("no device that can answer a noisy query visited in time; submit it again with a longer --deadline".into())
            }
            (Some(QueryStatus { parcels: 1, .. }), _) if is_noisy && now >= expires => failed(format!(
                "the device that holds its ticket did not return before it expired at {expires}, and no other may release it; submit it again, which costs its budget again"
            )),
            _ if now >= expires => failed(format!(
                "no device finished it before it expired at {expires}; submit it again"
            )),
            (_, Some(unfit)) => Ok(Fate::Interrupted(unfit, answers)),
            (Some(status), None) => Ok(Fate::Running(status)),
            (None, None) if now >= query.posting().bounds.deadline => {
                failed("it did not reach the relay before its deadline; submit it again".into())
            }
            (None, None) => {
                self.post(relay, id).and_then(|()| relay.query_status(id)).map(Fate::Running)
            }
        }
    }

    /// Why no device will do any more under the keys of `query`, if that is so.
    pub(super) fn unfit_key(&self, query: &Query) -> Option<Error> {
        let (posting, ring) = (query.posting(), self.home.inner.ring());
        // The header of a retired device key may be forgotten, so the posting has to show it too.
        if ring.trust.revocations().has_class_since(posting.revocation) {
            return Some(retired(Kind::Querier, posting.querier_key).into());
        }
        [posting.querier_key, posting.device_key].into_iter().find_map(|name| {
            let seen = ring.memory.find(&name).ok()??;
            ring.check_fit(seen).err().map(|why| unfit(seen, why).into())
        })
    }

    pub(super) fn stored_result(&self, id: QueryId) -> Result<Option<Release>> {
        let asked = self.home.book().latest(id)?;
        match asked.result {
            Some(record) => {
                Ok(Some(Release::from_bytes(&self.home.read_record::<ByteVec>(record)?)?))
            }
            None => Ok(asked.later.cancelled.then(cancelled)),
        }
    }

    fn fetch_result(&mut self, relay: &Relay, roll: &Roll, query: &Query) -> Result<Fate> {
        let key = querier_key(self.home.inner.key(&relay.client(), query.posting().querier_key)?)?;
        let (sealed, trust) = (relay.result(query.id())?, &self.home.inner.trust);
        let opened = match query.open_outcome(trust, &key, &sealed) {
            // After a rollover, the credential that the authority has signed anew stands in.
            Err(void @ (Protocol::RetiredAuthority { .. } | Protocol::BadSignature { .. }))
                if trust.generation() > 0 =>
            {
                match unless(404, relay.client().credential(query.outcome_signer(&key, &sealed)?))?
                {
                    Some(credential) => query.open_outcome_under(trust, &key, &sealed, &credential),
                    None => return Ok(Fate::Interrupted(void.into(), 0)),
                }
            }
            opened => opened,
        };
        let bytes = match opened {
            // The first result stands at the relay, so fetching again would not help.
            Err(revoked @ Protocol::Revoked { .. }) => {
                return Ok(Fate::Interrupted(revoked.into(), 0));
            }
            opened => opened?,
        };
        let (sql, annex) = query.text(&key)?;
        let plan = Plan::parse_unrehearsed(&sql)?;
        let release = match query.noisy() {
            Some(terms) => NoisyPlan::of(plan, &annex, terms.charge.epsilon.thousandths())?
                .read(&bytes, &mut rand::rng())?,
            None => plan.read_release(&bytes)?,
        };
        let bytes = release.to_bytes();
        let coverage = self.account_for(roll, query, release.answers)?;
        let (result, account) =
            (self.home.write_record(&ByteVec::from(bytes))?, self.home.write_record(&coverage)?);

        let asked = self.home.book_mut().asked_mut(query.id())?;
        (asked.result, asked.later.answers, asked.later.under) =
            (Some(result), Some(release.answers), None);
        let reach = asked.later.account.replace(account);
        self.home.commit()?;
        self.home.discard_records(reach);
        Ok(Fate::Released(release))
    }

    fn account_for(&self, roll: &Roll, query: &Query, answers: u64) -> Result<Coverage> {
        let (home, posting) = (&self.home, query.posting());
        let asked = home.book().asked(query.id())?;
        let reach: Option<Reach> =
            asked.later.account.map(|record| home.read_record(record)).transpose()?;
        let is_full = posting.bounds.count.is_some_and(|count| answers >= count);
        let collected_until = posting.bounds.deadline.min(home.now());
        let mut coverage =
            reach.unwrap_or_default().settle(roll, query, asked.at..collected_until, is_full);

        coverage.earlier_answers = home.book().answers_before(asked.id);
        coverage.has_fewer_answers = !is_full
            && coverage
                .earlier_answers
                .is_some_and(|earlier| u128::from(answers) * 10 < u128::from(earlier) * 9);
        let grace_ends = [posting.querier_key, posting.device_key]
            .map(|name| home.inner.ring().grace_ends(&name));
        coverage.cut_short =
            grace_ends.into_iter().flatten().min().filter(|end| !is_full && *end < collected_until);
        Ok(coverage)
    }
}

pub(super) fn lost(id: QueryId) -> Error {
    Error::Rollback {
        lacks: format!("it has lost query {id}"),
        cure: "`fleetkey querier sync` submits it again".into(),
    }
}

fn cancelled() -> Release {
    Release::failed("it was cancelled", 0)
}

fn interruption(cause: &Error) -> &'static str {
    match cause {
        Error::Rollback { .. } => "the relay has lost it",
        Error::Retired { .. } => "its key predates a revocation",
        Error::Protocol(Protocol::Expired { .. }) => "one of its keys has expired",
        _ => {
            "its result was signed by a class that has since been revoked, or that the authority disowns"
        }
    }
}
