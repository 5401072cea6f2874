//! Making answers, and sending them together.

use alloc::vec::Vec;
use core::mem::take;

use fleetkey_core::api::{Answer, Filing, Receipt};
use fleetkey_core::{Error as Protocol, QueryId, Ticket, limits};
use fleetkey_tally::internal::Faults;
use fleetkey_tally::{Partial, Room};

use super::job::Job;
use super::{Entry, Errand, Reply, Shell};
use crate::custody::Item;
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
    /// `ticket` is what the board shows for a noisy query.
    #[inline(never)]
    pub(super) fn answer(
        &mut self,
        job: &Job<H>,
        ticket: Option<Ticket>,
        outbox: &mut Outbox,
    ) -> Result<()> {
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
        let noisy = job.query.noisy();
        let withheld = match self.shell.refuses(self.home, &querier.name, noisy.is_some()) {
            true => Some(Reply::OptedOut),
            false => (!job.is_permitted).then_some(Reply::Dummy),
        };
        let (reply, sealed) = match noisy {
            Some(noisy) => self.noisy_answer(job, noisy, ticket, withheld)?,
            None => self.exact_answer(job, withheld)?,
        };

        // A relay could show a query as collecting until it expires, and have it paid for again.
        let deadline =
            if noisy.is_some() { posting.bounds.expires } else { posting.bounds.deadline };
        let (querier, sql) = (querier.name.clone(), H::sql(&job.plan));
        let epsilon = noisy.map(|noisy| noisy.charge.epsilon);
        outbox.entries.push(Entry { query: id, querier, sql, reply, epsilon, deadline });
        let tag = job.courier.tag(&H::identity(self.home));
        outbox.answers.push(Answer::new(id, job.token.clone(), tag, sealed));
        // Its fixed time is up.
        if noisy.is_some() { self.send(outbox) } else { Ok(()) }
    }

    #[inline(never)]
    fn exact_answer(&self, job: &Job<H>, withheld: Option<Reply>) -> Result<(Reply, Vec<u8>)> {
        let room = Room::new(job.courier.capacity(), self.home.limits.group_bytes);
        let partial = match withheld {
            Some(_) => Partial::dummy(),
            None => self.shell.answer(self.home, &job.plan, job.query.querier(), room)?,
        };
        // Any other fault may depend on the rows, and so say something of them.
        let read_nothing = partial.is_dummy() || partial.left_out == Faults::MISSING_COLUMN;
        let reply = withheld.unwrap_or(if read_nothing { Reply::Dummy } else { Reply::Data });
        let content = partial.to_bytes();
        drop(partial);
        let (_, sealed) =
            job.courier.seal_answer(&H::identity(self.home), &content, &mut self.home.rng()?)?;
        Ok((reply, sealed))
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
                let custody = &mut self.home.state.custody;
                custody.remove(answer.query, Item::Answer);
                let has_work = has_work || custody.ticket(answer.query).is_some();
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
