//! Making answers, and sending them together.

use fleetkey_core::api::{Answer, Filing, Receipt};
use fleetkey_core::{QueryId, limits};
use fleetkey_query::Partial;

use super::queries::Job;
use super::{Answered, Errand, Reply, rows};
use crate::home::unfit;
use crate::querier::access;
use crate::relay::unless;
use crate::{Error, Result};

/// Answers that wait to be recorded in one write, and to leave in one request.
#[derive(Default)]
pub(super) struct Outbox {
    answers: Vec<Answer>,
    entries: Vec<Answered>,
    /// For each answer, its query and whether an earlier attempt may have arrived.
    jobs: Vec<(Job, bool)>,
}

impl Outbox {
    pub fn holds(&self, id: QueryId) -> bool {
        self.answers.iter().any(|answer| answer.query == id)
    }

    fn has_room_for(&self, bytes: usize) -> bool {
        let held: usize = self.answers.iter().map(|answer| answer.sealed.len()).sum();
        self.answers.len() < limits::ANSWERS_TOGETHER && held + bytes <= limits::ANSWERS_BYTES
    }
}

impl Errand<'_> {
    pub(super) fn answer(&mut self, job: Job, outbox: &mut Outbox) -> Result<()> {
        let (id, querier, posting) = (job.query.id(), job.query.querier(), job.query.posting());
        if !outbox.has_room_for(posting.bounds.answer_size as usize) {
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
                let database = rows::database(self.home, Some(plan.table()))?;
                plan.answer(&database, &access(querier), job.courier.capacity())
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
        let is_retry = self.log.find(id).is_some_and(|earlier| !earlier.sent);
        outbox.entries.push(answered);
        outbox.answers.push(Answer::new(id, job.token.clone(), tag, sealed));
        outbox.jobs.push((job, is_retry));
        Ok(())
    }

    /// Empties `outbox`, and then merges for each query that has its last answer.
    pub(super) fn send(&mut self, outbox: &mut Outbox) -> Result<()> {
        let Outbox { answers, entries, jobs } = std::mem::take(outbox);
        let deadlines = jobs.iter().map(|(job, _)| job.query.posting().bounds.deadline);
        let Some(deadline) = deadlines.max() else { return Ok(()) };
        // The owner's record is stored first, so nothing leaves that it does not show.
        self.log.record(self.home, entries, deadline)?;
        let receipts = self.relay.answers(&answers)?;
        let mut to_merge = Vec::new();
        for ((answer, receipt), (job, is_retry)) in answers.iter().zip(receipts).zip(jobs) {
            let receipt = receipt.map_or_else(|| self.relay.answer(answer), Ok);
            if let Some(Receipt { filing, has_work, .. }) = self.findings.note(receipt)? {
                self.note_filing(answer.query, filing, is_retry);
                to_merge.extend(has_work.then_some(job));
            }
        }
        self.log.turn_full_page(self.home)?;
        for job in to_merge {
            let merged = self.merge_batches(&job);
            self.findings.note(merged)?;
        }
        Ok(())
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
