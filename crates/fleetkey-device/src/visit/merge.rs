//! Merging other devices' answers, and releasing the result.

use alloc::vec::Vec;

use fleetkey_core::api::Mark;
use fleetkey_core::query::Range;
use fleetkey_tally::internal::{Faults, Shape, encode_failure};
use fleetkey_tally::{Error as Tally, MAX_PARTIAL_BYTES, Partial};

use super::job::Job;
use super::{Errand, Shell};
use crate::relay::Leased;
use crate::{Fact, Result};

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

impl<H: Shell> Errand<'_, H> {
    /// A batch that is too much for this device is handed back, and it asks for no more of them.
    #[inline(never)]
    pub(super) fn merge_batches(&mut self, job: &Job<H>) -> Result<()> {
        let (id, size) = (job.query.id(), job.query.posting().bounds.answer_size as usize);
        // However small a batch is, its merge is padded to as much as two answers.
        if self.home.limits.batch_bytes.is_some_and(|room| size > room / 4) {
            return self.give_up(job);
        }
        for _ in 0..MAX_BATCHES {
            let batch =
                match self.relay.lease_batch(id, &job.token, self.home.state.custody.ticket(id)) {
                    Ok(Some(batch)) => batch,
                    Ok(None) => break,
                    // A relay of version 1 takes no notice of a chip's room.
                    Err(error) if error.is_too_large() && self.home.limits.is_chip() => {
                        return self.give_up(job);
                    }
                    Err(error) => return Err(error),
                };
            let (lease, last) = (batch.lease, batch.last);
            let merged = match job.query.noisy() {
                Some(noisy) => self.merge_vectors(job, noisy, batch),
                None => self.merge(job, batch),
            };
            match merged {
                Err(error) if matches!(*error, Fact::LeftToOthers) => {
                    self.relay.decline(id, &job.token, lease)?;
                    return self.give_up(job);
                }
                merged => merged?,
            }
            self.visit.merges += 1;
            if last {
                break;
            }
        }
        Ok(())
    }

    fn give_up(&mut self, job: &Job<H>) -> Result<()> {
        self.home.state.open.declined.push(Mark::of(&job.query.id().0));
        Err(Fact::LeftToOthers.into())
    }

    #[inline(never)]
    fn merge(&mut self, job: &Job<H>, mut batch: Leased) -> Result<()> {
        let (id, lease, last, limits) = (job.query.id(), batch.lease, batch.last, self.home.limits);
        let shape = H::shape(&job.plan);
        // Without a shape a chip can weigh no groups, so it merges counters alone.
        let is_blind = shape.is_none() && limits.is_chip();
        let memory = if is_blind { 0 } else { limits.group_bytes };
        let (range, contents) = job.courier.open_parcels(batch.parcels())?;
        // Most of a batch is usually padding. A chip then frees it first, to make room for the groups.
        let size: usize = contents.iter().map(|(_, content)| content.len()).sum();
        let merged = if limits.batch_bytes.is_some_and(|room| size < room / 3) {
            let copies: Vec<_> =
                contents.into_iter().map(|(range, one)| (range, one.to_vec())).collect();
            drop(batch);
            merge_all(
                copies.iter().map(|(range, one)| (*range, &one[..])).collect(),
                shape.as_ref(),
                memory,
            )
        } else {
            let merged = merge_all(contents, shape.as_ref(), memory);
            drop(batch);
            merged
        };
        let merged = merged.ok_or(Fact::LeftToOthers)?;

        if last {
            return self.release(job, merged);
        }
        let content = match merged.map(|partial| partial.to_bytes()) {
            Ok(bytes) if bytes.len() <= MAX_PARTIAL_BYTES => bytes,
            Ok(_) => Spoilt::Overflowed.content().into(),
            Err(spoilt) => spoilt.content().into(),
        };
        let sealed = job.courier.seal_partial(range, &content, &mut self.home.rng()?)?;
        self.relay.partial(id, &job.token, lease, &sealed)
    }

    /// Whatever went wrong, the querier is told, and does not wait for ever.
    #[inline(never)]
    fn release(&mut self, job: &Job<H>, merged: Result<Partial, Spoilt>) -> Result<()> {
        let grants = job.query.querier().grants.as_ref();
        let min_group = grants.map_or(u32::MAX, |grants| grants.min_group);
        let answers = merged.as_ref().map_or(0, |partial| partial.answers);
        let release = merged.map(|partial| H::release(&job.plan, partial, min_group));
        let release = match release {
            Ok(bytes) if bytes.len() <= MAX_PARTIAL_BYTES => bytes,
            _ => {
                let spoilt = release.err().unwrap_or(Spoilt::Overflowed);
                encode_failure(spoilt.reason(), answers, Faults::NONE)
            }
        };
        self.relay.release(job.query.id(), &job.token, &self.seal_outcome(job, release)?)?;
        self.visit.releases += 1;
        Ok(())
    }

    #[inline(never)]
    pub(super) fn seal_outcome(&self, job: &Job<H>, content: Vec<u8>) -> Result<Vec<u8>> {
        let (home, rng) = (&*self.home, &mut self.home.rng()?);
        let credential = home.state.credential.clone();
        Ok(job.query.seal_outcome(&job.key, &home.party, credential, content, rng)?)
    }
}

/// `None` if the groups need more than `memory`.
///
/// One device's answer that cannot be merged is left out, and counted. A merge of several may stand
/// for any number of devices, so it cannot be.
fn merge_all(
    contents: Vec<(Range, &[u8])>,
    shape: Option<&Shape>,
    memory: usize,
) -> Option<Result<Partial, Spoilt>> {
    let mut merged = Partial::empty();
    for (range, content) in contents {
        let partial = match Partial::read(content, shape, memory) {
            Err(Tally::Limit { .. }) => return None,
            Ok(partial) if partial.answers == 1 || !range.is_single() => partial,
            _ if range.is_single() => Partial::of_fault(Faults::SQL_ERROR),
            _ if content == Spoilt::Overflowed.content() => return Some(Err(Spoilt::Overflowed)),
            _ => return Some(Err(Spoilt::Unreadable)),
        };
        if merged.merge(partial).is_err() {
            return Some(Err(Spoilt::Unreadable));
        }
        if merged.outweighs(memory) {
            return None;
        }
    }
    Some(Ok(merged))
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
