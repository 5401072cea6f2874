//! A device's part in queries: what is owed, merging and releasing.

use std::collections::HashSet;

use fleetkey_core::api::{Batch, Mark, QueryNotice};
use fleetkey_core::exchange::Seen;
use fleetkey_core::keys::{GroupKey, KeyName, Kind, QuerierKey};
use fleetkey_core::query::{Courier, Query, Range};
use fleetkey_core::{Error as Protocol, QueryId, Secret, limits};
use fleetkey_query::{MAX_PARTIAL_BYTES, Partial, Plan, Release};

use super::Errand;
use super::answers::Outbox;
use crate::home::{querier_key, retired, unfit};
use crate::{Error, Result};

/// A visit merges no more batches of one query than this, so a relay cannot keep it for ever.
const MAX_BATCHES: usize = 256;

/// Why a merge has no partial. It is passed up in place of one and swallows whatever it meets, so
/// the query ends with the reason, where a refusal to merge would leave it waiting.
#[derive(Clone, Copy)]
enum Spoilt {
    /// The groups no longer fit.
    Overflowed,
    /// A merge of several devices is not a partial of this query.
    Unreadable,
}

/// A verified query, with its keys.
pub(super) struct Job {
    pub query: Query,
    key: QuerierKey,
    pub token: Secret,
    pub courier: Courier,
    pub sql: String,
    /// A querier that bypasses its own checks gets the reason in place of a result.
    pub plan: Result<Plan, fleetkey_query::Error>,
}

impl Errand<'_> {
    /// Small answers leave first, then large ones, and merging comes last, so that no querier's
    /// query holds up the answer to another's.
    pub(super) fn queries(&mut self, notices: &[QueryNotice]) -> Result<()> {
        self.home.state.device.forget_clashes_except(notices);
        let mut outbox = Outbox::default();
        let answered = self.answer_all(notices, &mut outbox);
        // What cuts the visit short need not hold back the answers that were made before it.
        let answered = answered.and(self.send(&mut outbox));
        let open = notices.iter().filter(|notice| notice.collecting && !self.owes(notice.id));
        self.home.state.device.still_open =
            open.map(|notice| Mark::of(&notice.id.0)).take(limits::HELD_MARKS).collect();
        answered?;

        let has_work = notices.iter().filter(|notice| notice.has_work).map(|notice| notice.id);
        for id in outbox.with_work.into_iter().chain(has_work) {
            self.with_job(id, |errand, job| errand.merge_batches(&job))?;
        }
        Ok(())
    }

    fn answer_all(&mut self, notices: &[QueryNotice], outbox: &mut Outbox) -> Result<()> {
        let (mut seen, mut large) = (HashSet::new(), Vec::new());
        for &QueryNotice { id, collecting, .. } in notices {
            if collecting && self.owes(id) && seen.insert(id) {
                self.with_job(id, |errand, job| match Outbox::default().has_room_for(&job) {
                    true => errand.answer(&job, outbox),
                    false => {
                        large.push(id);
                        Ok(())
                    }
                })?;
            }
        }
        large
            .into_iter()
            .try_for_each(|id| self.with_job(id, |errand, job| errand.answer(&job, outbox)))
    }

    fn owes(&self, id: QueryId) -> bool {
        let has_sent = self.log.find(id).is_some_and(|answered| answered.sent);
        !has_sent || self.home.state.device.owes_again(id)
    }

    /// Whatever is wrong with this one query is filed, and stops no other.
    fn with_job(
        &mut self,
        id: QueryId,
        work: impl FnOnce(&mut Self, Job) -> Result<()>,
    ) -> Result<()> {
        let worked = self.job(id).and_then(|job| work(self, job)).map_err(|error| match error {
            Error::NoSlot { .. } => Error::NotAsked { query: id },
            other => other,
        });
        self.findings.note(worked).map(drop)
    }

    fn merge_batches(&mut self, job: &Job) -> Result<()> {
        for _ in 0..MAX_BATCHES {
            let Some(batch) = self.relay.lease_batch(job.query.id(), &job.token)? else { break };
            self.merge(job, &batch)?;
            if batch.last {
                break;
            }
        }
        Ok(())
    }

    fn job(&mut self, id: QueryId) -> Result<Job> {
        let query = self.home.verify_from_querier(self.relay.posting(id)?, |home, posting| {
            let query = Query::verify(&home.trust, posting, home.now())?;
            Ok((query.querier().clone(), query))
        })?;
        if query.id() != id {
            return Err(Protocol::Replayed { what: "query" }.into());
        }
        // Its keys are no newer than it is, so there is no point in fetching them.
        if self.home.trust.revocations().has_class_since(query.posting().revocation) {
            return Err(retired(Kind::Querier, query.posting().querier_key));
        }
        let key = querier_key(self.key_to_seal_under(query.posting().querier_key)?)?;
        let GroupKey::Device(device_key) = self.key_to_seal_under(query.posting().device_key)?
        else {
            return Err(Protocol::Invalid(
                "the query would have answers sealed under a querier key",
            )
            .into());
        };
        let sql = query.sql(&key)?;
        Ok(Job {
            token: query.token(&key)?,
            courier: Courier::new(&query, &device_key)?,
            plan: Plan::parse_unrehearsed(&sql),
            query,
            key,
            sql,
        })
    }

    fn key_to_seal_under(&mut self, name: KeyName) -> Result<GroupKey> {
        let key = self.home.key(&self.relay, name)?;
        let seen = self.seen(name)?;
        self.home.ring().check_fit(seen).map_err(|why| unfit(seen, why))?;
        Ok(key)
    }

    pub(super) fn seen(&self, name: KeyName) -> Result<&Seen> {
        self.home.state.memory.find(&name)?.ok_or_else(|| self.home.lacking(name))
    }

    fn merge(&mut self, job: &Job, batch: &Batch) -> Result<()> {
        let (id, rng) = (job.query.id(), &mut rand::rng());
        let parcels: Vec<&[u8]> = batch.parcels.iter().map(|parcel| &parcel[..]).collect();
        let (range, contents) = job.courier.open_parcels(&parcels)?;
        let merged = job.merge(&contents);
        if batch.last {
            let (home, release) = (&*self.home, job.release(merged));
            let sealed = job.query.seal_outcome(
                &job.key,
                &home.party,
                home.state.credential.clone(),
                release,
                rng,
            )?;
            self.relay.release(id, &job.token, &sealed)?;
            self.visit.releases += 1;
        } else {
            let content = match merged.map(|partial| partial.to_bytes()) {
                Ok(bytes) if bytes.len() <= MAX_PARTIAL_BYTES => bytes,
                Ok(_) => Spoilt::Overflowed.content().into(),
                Err(spoilt) => spoilt.content().into(),
            };
            let sealed = job.courier.seal_partial(range, &content, rng)?;
            self.relay.partial(id, &job.token, batch.lease, &sealed)?;
        }
        self.visit.merges += 1;
        Ok(())
    }
}

impl Job {
    /// One device's answer that cannot be merged is left out, and counted. A merge of several may
    /// stand for any number of devices, so it cannot be.
    fn merge(&self, contents: &[(Range, Vec<u8>)]) -> Result<Partial, Spoilt> {
        let mut merged = Partial::empty();
        for (range, content) in contents {
            let partial = match &self.plan {
                Ok(plan) if range.is_single() => Ok(plan.read_answer(content)),
                _ if content == Spoilt::Overflowed.content() => return Err(Spoilt::Overflowed),
                _ => Partial::from_bytes(content),
            };
            partial.and_then(|partial| merged.merge(partial)).or(Err(Spoilt::Unreadable))?;
        }
        Ok(merged)
    }

    /// The encoded result. Whatever goes wrong, the querier is told, and does not wait for ever.
    fn release(&self, merged: Result<Partial, Spoilt>) -> Vec<u8> {
        let min_group =
            self.query.querier().grants.as_ref().map_or(u32::MAX, |grants| grants.min_group);
        let release = match (&self.plan, merged) {
            (Ok(plan), Ok(partial)) => {
                plan.release(&partial, min_group).map_err(|error| error.to_string())
            }
            (Ok(_), Err(spoilt)) => Err(spoilt.reason().into()),
            (Err(error), _) => Err(error.to_string()),
        };
        let release = release.unwrap_or_else(|reason| Release::failed(&reason, 0));
        let bytes = release.to_bytes();
        if bytes.len() <= MAX_PARTIAL_BYTES {
            bytes
        } else {
            Release::failed(Spoilt::Overflowed.reason(), release.answers).to_bytes()
        }
    }
}

impl Spoilt {
    /// Nothing, and CBOR's `null`. Neither reads as a partial.
    fn content(self) -> &'static [u8] {
        match self {
            Self::Overflowed => &[],
            Self::Unreadable => &[0xf6],
        }
    }

    fn reason(self) -> &'static str {
        match self {
            Self::Overflowed => {
                "the groups and values of the whole fleet take more than 4 MiB; \
                ask for fewer groups, or round the values under MEDIAN and DISTINCT"
            }
            Self::Unreadable => {
                "a device made a partial that the others could not merge; \
                check that all devices run the same version of fleetkey, then submit the query again"
            }
        }
    }
}
