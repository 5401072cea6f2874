//! Which queries are owed an answer or a merge, and the checks before any work on one.

use alloc::boxed::Box;
use alloc::vec::Vec;

use fleetkey_core::api::{Mark, QueryNotice};
use fleetkey_core::exchange::Seen;
use fleetkey_core::keys::{GroupKey, KeyName, Kind};
use fleetkey_core::query::Query;
use fleetkey_core::{Error as Protocol, QueryId, limits};

use super::answers::Outbox;
use super::job::Job;
use super::{Errand, Shell};
use crate::custody::Item;
use crate::home::{Site as _, querier_key, retired, unfit};
use crate::{Fact, Result};

type Work<'a, E, H> = &'a mut dyn FnMut(&mut E, &Job<H>) -> Result<()>;

impl<H: Shell> Errand<'_, H> {
    /// Small answers leave first, then large ones, and merging comes last, so that no querier's
    /// query holds up the answer to another's.
    #[inline(never)]
    pub(super) fn queries(&mut self, notices: Vec<QueryNotice>) -> Result<()> {
        self.home.state.open.forget_all_but(&notices);
        if self.home.clock_fault().is_none() {
            self.home.state.custody.tidy(self.home.site.now(), &notices, &self.home.limits);
        }
        // These come first, since a new answer could take their place in custody.
        for notice in &notices {
            if self.home.state.custody.get(notice.id, Item::Result).is_some() {
                self.with_job(notice.id, &mut |errand, job| errand.send_result(job))?;
            }
        }
        let mut outbox = Outbox::default();
        let answered = self.answer_all(&notices, &mut outbox);
        // What cuts the visit short need not hold back the answers that were made before it.
        let answered = answered.and(self.send(&mut outbox));
        let open = notices.iter().filter(|notice| notice.collecting && !self.owes(notice.id));
        self.home.state.open.answered =
            open.map(|notice| Mark::of(&notice.id.0)).take(limits::HELD_MARKS).collect();
        answered?;

        let mut with_work = outbox.with_work;
        let custody = &self.home.state.custody;
        let has_work = |notice: &QueryNotice| {
            notice.has_work || !notice.collecting && custody.ticket(notice.id).is_some()
        };
        with_work.extend(notices.into_iter().filter(has_work).map(|notice| notice.id));
        if !with_work.is_empty() {
            self.make_room()?;
            with_work = with_work.clone();
        }
        for id in with_work {
            if !self.home.state.open.declined.contains(&Mark::of(&id.0)) {
                self.with_job(id, &mut |errand, job| errand.merge_batches(job))?;
            }
        }
        Ok(())
    }

    /// A batch, or a state with a noisy answer in it, needs most of a chip's memory in one piece. So
    /// what can be fetched again is dropped, and what stays is moved down.
    pub(super) fn make_room(&mut self) -> Result<()> {
        if !self.home.limits.is_chip() {
            return Ok(());
        }
        self.relay.forget_enclosures();
        self.home.compact()
    }

    fn answer_all(&mut self, notices: &[QueryNotice], outbox: &mut Outbox) -> Result<()> {
        let (mut seen, mut large) = (Vec::new(), Vec::new());
        for &QueryNotice { id, collecting, ticket, .. } in notices {
            if collecting && self.owes(id) && !seen.contains(&id) {
                seen.push(id);
                self.with_job(id, &mut |errand, job| {
                    let size = job.query.posting().bounds.answer_size as usize;
                    if Outbox::default().has_room_for(size, &errand.home.limits) {
                        return errand.answer(job, ticket, outbox);
                    }
                    // It is checked again in its turn, since any number of large jobs may wait.
                    large.push((id, ticket));
                    Ok(())
                })?;
            }
        }
        let mut large = large.into_iter();
        large.try_for_each(|(id, ticket)| {
            self.with_job(id, &mut |errand, job| errand.answer(job, ticket, outbox))
        })
    }

    fn owes(&self, id: QueryId) -> bool {
        self.shell.was_sent(self.home, id) != Some(true)
            || self.home.state.open.owes_again(id, H::identity(self.home))
    }

    /// Whether any more can be done for a query.
    pub(super) fn is_alive(&mut self, id: QueryId) -> Result<bool> {
        let job = self.job(id);
        Ok(self.findings.note(job)?.is_some())
    }

    /// Whatever is wrong with this one query is filed, and stops no other.
    fn with_job(&mut self, id: QueryId, work: Work<'_, Self, H>) -> Result<()> {
        let worked = self.job(id).and_then(|job| work(self, &job)).map_err(|error| match *error {
            Fact::NoSlot { .. } => Fact::NotAsked { query: id }.into(),
            _ => error,
        });
        self.findings.note(worked).map(drop)
    }

    #[inline(never)]
    fn job(&mut self, id: QueryId) -> Result<Box<Job<H>>> {
        let query = self.home.verify_from_querier(self.relay.posting(id)?, |home, posting| {
            let query = Query::verify(&home.trust, posting, home.as_of_now())?;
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
        Job::open(self.home, query, key, &device_key)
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
}
