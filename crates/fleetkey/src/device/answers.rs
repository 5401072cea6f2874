//! Making answers, and sending them together.

use std::mem::take;

use fleetkey_core::api::{Answer, Filing, Receipt};
use fleetkey_core::{QueryId, Time, limits};
use fleetkey_query::Partial;

use super::queries::Job;
use super::{Answered, Errand, Reply, rows};
use crate::grants::access;
use crate::home::unfit;
use crate::relay::unless;
use crate::{Error, Result};

/// Answers that wait to be recorded in one write, and to leave in one request.
#[derive(Default)]
pub(super) struct Outbox {
    answers: Vec<Answer>,
    entries: Vec<Answered>,
    /// The last deadline among their queries.
    deadline: Time,
    /// The queries whose answers have left, and that may have batches to merge.
    pub with_work: Vec<QueryId>,
}

impl Outbox {
    pub fn has_room_for(&self, job: &Job) -> bool {
        let sizes = self.answers.iter().map(|answer| answer.sealed.len());
        let sizes = sizes.chain([job.query.posting().bounds.answer_size as usize]);
        self.answers.len() < limits::ANSWERS_TOGETHER
            && sizes.map(|size| size + Answer::OVERHEAD).sum::<usize>() <= limits::ANSWERS_BYTES
    }
}

impl Errand<'_> {
    pub(super) fn answer(&mut self, job: &Job, outbox: &mut Outbox) -> Result<()> {
        let (id, querier, posting) = (job.query.id(), job.query.querier(), job.query.posting());
        if !outbox.has_room_for(job) {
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
        let opted_out = self.home.state.device.opted_out.contains(&querier.name);
        let partial = match &job.plan {
            Ok(plan) if !opted_out => {
                rows::answer(self.home, plan, &access(querier), job.courier.capacity())?
            }
            _ => Partial::dummy(),
        };
        let reply = match (opted_out, partial.is_dummy()) {
            (true, _) => Reply::OptedOut,
            (false, true) => Reply::Dummy,
            (false, false) => Reply::Data,
        };
        let device = self.home.state.device.own_id.unwrap_or(self.home.device);
        let (tag, sealed) =
            job.courier.seal_answer(&device, &partial.to_bytes(), &mut rand::rng())?;

        let at = self.home.clock.now();
        let answered = Answered {
            id,
            querier: querier.name.clone(),
            sql: job.sql.clone(),
            at,
            reply,
            sent: false,
        };
        outbox.entries.push(answered);
        outbox.answers.push(Answer::new(id, job.token.clone(), tag, sealed));
        outbox.deadline = outbox.deadline.max(posting.bounds.deadline);
        Ok(())
    }

    pub(super) fn send(&mut self, outbox: &mut Outbox) -> Result<()> {
        let answers = take(&mut outbox.answers);
        if answers.is_empty() {
            return Ok(());
        }
        let is_retry = |answer: &Answer| self.log.find(answer.query).is_some_and(|old| !old.sent);
        let retries: Vec<_> = answers.iter().map(is_retry).collect();
        // The owner's record is stored first, so nothing leaves that it does not show.
        self.log.record(self.home, take(&mut outbox.entries), take(&mut outbox.deadline))?;

        let receipts = self.relay.answers(&answers)?;
        for ((answer, receipt), is_retry) in answers.iter().zip(receipts).zip(retries) {
            let receipt = receipt.map_or_else(|| self.relay.answer(answer), Ok);
            if let Some(Receipt { filing, has_work, .. }) = self.findings.note(receipt)? {
                self.note_filing(answer.query, filing, is_retry);
                outbox.with_work.extend(has_work.then_some(answer.query));
            }
        }
        self.log.turn_full_page(self.home)
    }

    fn note_filing(&mut self, id: QueryId, filing: Filing, is_retry: bool) {
        self.log.mark_sent(self.home, id);
        // On a retry, the answer that has the tag may well be this device's own.
        let clashed = filing == Filing::TagTaken && !is_retry;
        self.home.state.device.note_clash(id, clashed);
        if clashed {
            self.findings.add(Error::Copied { query: id });
        } else if filing != Filing::TooLate {
            self.visit.answers += 1;
        }
    }
}
