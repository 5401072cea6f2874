//! Making answers, and sending them together.

use alloc::vec::Vec;
use core::mem::take;

use fleetkey_core::api::{Answer, Filing, Receipt};
use fleetkey_core::{Error as Protocol, QueryId, limits};
use fleetkey_tally::internal::Faults;
use fleetkey_tally::{Partial, Room};

use super::job::Job;
use super::{Entry, Errand, Reply, Shell};
use crate::home::unfit;
use crate::relay::unless;
use crate::{Fact, Limits, Result};

/// Answers that wait to be recorded in one write, and to leave in one request.
#[derive(Default)]
pub(super) struct Outbox {
    answers: Vec<Answer>,
    entries: Vec<Entry>,
    /// The queries whose answers have left, and that may have batches to merge.
    pub with_work: Vec<QueryId>,
}

impl Outbox {
    pub fn has_room_for(&self, size: usize, limits: &Limits) -> bool {
        let sizes = self.answers.iter().map(|answer| answer.sealed.len());
        let sizes = sizes.chain([size]);
        self.answers.len() < limits::ANSWERS_TOGETHER
            && sizes.map(|size| size + Answer::OVERHEAD).sum::<usize>() <= limits.upload_bytes
    }
}

impl<H: Shell> Errand<'_, H> {
    #[inline(never)]
    pub(super) fn answer(&mut self, job: &Job<H>, outbox: &mut Outbox) -> Result<()> {
        let (id, querier, posting) = (job.query.id(), job.query.querier(), job.query.posting());
        let (size, limits) = (posting.bounds.answer_size as usize, self.home.limits);
        if let Some(limit) = limits.batch_bytes.filter(|limit| size > *limit) {
            return Err(Protocol::TooLarge { what: "answer size", size, limit }.into());
        }
        if limits.is_chip() {
            self.relay.forget_posting(id);
        }
        if !outbox.has_room_for(size, &limits) {
            self.send(outbox)?;
        }
        for name in [posting.querier_key, posting.device_key] {
            // An exchange leaves the board when its grace is over, and this device may not have heard.
            let is_proven =
                self.home.ring().known(&name.exchange).is_some_and(|known| known.proven);
            if name.epoch > 0 && !is_proven && !self.listed.contains(&name.exchange) {
                unless(404, self.home.find_ending(&self.relay, name.exchange, name.epoch))?;
            }
            let seen = self.seen(name)?;
            self.home.ring().check_answerable(seen).map_err(|why| unfit(seen, why))?;
        }
        let opted_out = self.shell.has_opted_out(self.home, &querier.name);
        let room = Room::new(job.courier.capacity(), limits.group_bytes);
        let partial = match opted_out {
            true => Partial::dummy(),
            false => self.shell.answer(self.home, &job.plan, querier, room)?,
        };
        // Any other fault may depend on the rows, and so say something of them.
        let read_nothing = partial.is_dummy() || partial.left_out == Faults::MISSING_COLUMN;
        let reply = match (opted_out, read_nothing) {
            (true, _) => Reply::OptedOut,
            (false, true) => Reply::Dummy,
            (false, false) => Reply::Data,
        };
        let content = partial.to_bytes();
        drop(partial);
        let (tag, sealed) =
            job.courier.seal_answer(&H::identity(self.home), &content, &mut self.home.rng()?)?;

        let (querier, sql, deadline) =
            (querier.name.clone(), H::sql(&job.plan), posting.bounds.deadline);
        outbox.entries.push(Entry { query: id, querier, sql, reply, deadline });
        outbox.answers.push(Answer::new(id, job.token.clone(), tag, sealed));
        Ok(())
    }

    #[inline(never)]
    pub(super) fn send(&mut self, outbox: &mut Outbox) -> Result<()> {
        let answers = take(&mut outbox.answers);
        if answers.is_empty() {
            return Ok(());
        }
        let is_retry =
            |answer: &Answer| self.shell.was_sent(self.home, answer.query) == Some(false);
        let retries: Vec<_> = answers.iter().map(is_retry).collect();
        // The owner's record is stored first, so nothing leaves that it does not show.
        self.shell.record(self.home, take(&mut outbox.entries))?;

        let receipts = self.relay.answers(&answers)?;
        let mut replied = Vec::new();
        let mut all = answers.into_iter().zip(receipts).zip(retries);
        let sent = all.try_for_each(|((answer, receipt), is_retry)| {
            let receipt = receipt.map_or_else(|| self.relay.answer(&answer), Ok);
            if let Some(Receipt { filing, has_work, .. }) = self.findings.note(receipt)? {
                self.note_filing(answer.query, filing, is_retry);
                replied.push(answer.query);
                outbox.with_work.extend(has_work.then_some(answer.query));
            }
            Ok(())
        });
        sent.and(self.shell.mark_sent(self.home, &replied))
    }

    fn note_filing(&mut self, id: QueryId, filing: Filing, is_retry: bool) {
        // On a retry, the answer that has the tag may well be this device's own.
        let clashed = filing == Filing::TagTaken && !is_retry;
        let own = H::identity(self.home);
        self.home.state.open.note_clash(id, own, clashed);
        if clashed {
            self.findings.add(Fact::Copied { query: id }.into());
        } else if filing != Filing::TooLate {
            self.visit.answers += 1;
        }
    }
}
