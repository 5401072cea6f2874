//! A query for a noisy result. `fleetkey-tally` has the vector, its bounds and its noise.
//!
//! | Rule | Against | Where |
//! |---|---|---|
//! | Paid first | Asking until the noise averages away | `noisy_answer` |
//! | Released once | A relay that has the same answers merged again, or in other company | `offer_ticket`, `release_vector` |
//! | Fixed time | SQL that is slow only if some row is there | `noisy_answer`, `release_vector` |
//!
//! Rows are read in one call, `Shell::numbers`. Nothing that it returns changes a size, a request, a
//! write or a time.

use alloc::vec::Vec;
use core::time::Duration;

use fleetkey_core::budget::Month;
use fleetkey_core::query::{Courier, Noisy};
use fleetkey_core::{Error as Protocol, Ticket};
use fleetkey_tally::internal::{Counters, Frame, Vector};

use super::job::Job;
use super::{Errand, Reply, Shell, Task};
use crate::custody::Item;
use crate::home::{Lap, Site as _};
use crate::relay::Leased;
use crate::{Fact, Result};

/// A device that has been connected for this long is taken to stay.
const STAYS: Duration = Duration::from_secs(1);
/// How long any other waits before it offers a ticket.
const HEAD_START_MS: u32 = 500;

impl<H: Shell> Errand<'_, H> {
    /// The sealed answer. It is paid for, and in custody for the write that comes before any answer leaves.
    #[inline(never)]
    pub(super) fn noisy_answer(
        &mut self,
        job: &Job<H>,
        noisy: &Noisy,
        ticket: Option<Ticket>,
        withheld: Option<Reply>,
    ) -> Result<(Reply, Vec<u8>)> {
        let unread = withheld.unwrap_or(Reply::Dummy);
        if let Some(sealed) = self.kept_answer(job) {
            return Ok((unread, sealed));
        }
        self.make_room()?;
        let courier = job.courier.under(&ticket.map_or_else(|| self.offer_ticket(job), Ok)?);
        let (querier, mut counters) =
            (job.query.querier(), Counters { answers: 1, ..Counters::default() });
        let is_able =
            self.home.site.timer().is_some() && self.shell.can_run(&job.plan, noisy.charge.since);
        let frame = job.frame.as_ref().filter(|_| is_able);
        let grants =
            querier.grants.as_ref().filter(|grants| job.is_permitted && !grants.allow.is_empty());
        let (Some(frame), Some(grants)) = (frame, grants) else {
            counters.unable = frame.is_none().into();
            return Ok((unread, self.seal_vector(&courier, Vector::new(0, counters, &[]))?));
        };

        let (limits, accounts) =
            ([grants.allowance(), self.shell.cap(self.home)], self.home.limits.accounts);
        let (now, ledger) = (Month::of(self.home.site.now()), &mut self.home.state.custody.ledger);
        let charge = (noisy.charge, withheld.is_none());
        let paid = ledger.pay(&querier.name, charge, limits, accounts, now);
        counters.short = paid.is_short.into();
        // If the SQL brings the device down, that has been paid for, and this goes out in its place.
        let zeros = self.seal_vector(&courier, Vector::new(frame.numbers(), counters, &[]))?;
        self.home.entrust(&job.query, Item::Answer, zeros);
        self.home.commit()?;

        let (lap, mut numbers) = (self.lap(noisy.answer_ms), None);
        if paid.covers_any() {
            // The rest of the lap is for the work to stop in.
            let task = Task {
                querier,
                frame,
                paid,
                lap: Lap { length: lap.length - lap.length / 8, ..lap },
            };
            let made = self.shell.numbers(self.home, &job.plan, task);
            // As a problem it could make a caller visit again, which the relay would see.
            numbers = made.map_err(|error| self.findings.add_note(error)).ok().flatten();
        }
        self.home.site.wait(lap);

        let reply = if numbers.is_some() { Reply::Data } else { unread };
        let vector = Vector::new(frame.numbers(), counters, &numbers.unwrap_or_default());
        let sealed = self.seal_vector(&courier, vector)?;
        self.home.entrust(&job.query, Item::Answer, sealed);
        self.make_room()?;
        Ok((reply, self.kept_answer(job).unwrap_or_default()))
    }

    fn kept_answer(&self, job: &Job<H>) -> Option<Vec<u8>> {
        self.home.state.custody.get(job.query.id(), Item::Answer).map(Vec::from)
    }

    #[inline(never)]
    fn seal_vector(&self, courier: &Courier, vector: Vector) -> Result<Vec<u8>> {
        let (identity, rng) = (H::identity(self.home), &mut self.home.rng()?);
        Ok(courier.seal_answer(&identity, &vector.to_bytes(), rng)?.1)
    }

    /// Stores a ticket and offers it. Returns the one that stands.
    fn offer_ticket(&mut self, job: &Job<H>) -> Result<Ticket> {
        let (id, custody) = (job.query.id(), &self.home.state.custody);
        let has_room = custody.tickets() < self.home.limits.tickets;
        let own = match custody.ticket(id) {
            Some(stored) => stored,
            None if !has_room || job.frame.is_none() || self.home.site.timer().is_none() => {
                return Err(Fact::LeftToOthers.into());
            }
            None => {
                // The first offer stands, and those that stay connected have just been woken.
                self.home.site.wait(self.lap(if self.connected < STAYS {
                    HEAD_START_MS
                } else {
                    0
                }));
                let seed = self.home.site.seed()?;
                let own = Ticket(core::array::from_fn(|index| seed.expose_secret()[index]));
                self.home.entrust(&job.query, Item::Ticket, own.0.into());
                own
            }
        };
        self.home.commit()?;
        let standing = self.relay.offer_ticket(id, &job.token, own)?;
        if standing != own {
            self.home.state.custody.remove(id, Item::Ticket);
        }
        Ok(standing)
    }

    #[inline(never)]
    pub(super) fn merge_vectors(
        &mut self,
        job: &Job<H>,
        noisy: &Noisy,
        mut batch: Leased,
    ) -> Result<()> {
        let (id, lease, last) = (job.query.id(), batch.lease, batch.last);
        let ticket = batch.ticket.ok_or(Protocol::Malformed { what: "batch" })?;
        let courier = job.courier.under(&ticket);
        let (range, contents) = courier.open_parcels(batch.parcels())?;
        let mut sum = Vector::within(courier.capacity());
        contents.into_iter().for_each(|(_, content)| sum.add(content));
        drop(batch);

        let is_holder = self.home.state.custody.ticket(id) == Some(ticket);
        if let Some(frame) = job.frame.as_ref().filter(|_| last && is_holder) {
            return self.release_vector(job, noisy, frame, sum);
        }
        let sealed = courier.seal_partial(range, &sum.to_bytes(), &mut self.home.rng()?)?;
        self.relay.partial(id, &job.token, lease, &sealed)
    }

    /// Exchanges the ticket for the result, in one write.
    #[inline(never)]
    fn release_vector(
        &mut self,
        job: &Job<H>,
        noisy: &Noisy,
        frame: &Frame,
        sum: Vector,
    ) -> Result<()> {
        let lap = self.lap(noisy.answer_ms + frame.numbers().min(1000) as u32);
        let released =
            sum.release(frame, noisy.charge.epsilon.thousandths(), &mut self.home.rng()?);
        self.home.site.wait(lap);
        let sealed = self.seal_outcome(job, released.to_bytes())?;
        self.home.state.custody.remove(job.query.id(), Item::Ticket);
        self.home.entrust(&job.query, Item::Result, sealed);
        self.send_result(job)
    }

    /// Sends the result that is in custody, once that is stored.
    pub(super) fn send_result(&mut self, job: &Job<H>) -> Result<()> {
        self.home.commit()?;
        let id = job.query.id();
        if let Some(sealed) = self.home.state.custody.get(id, Item::Result) {
            self.relay.release(id, &job.token, sealed)?;
            self.home.state.custody.remove(id, Item::Result);
            self.visit.releases += 1;
        }
        Ok(())
    }

    fn lap(&self, length: u32) -> Lap {
        Lap { start: self.home.site.timer().unwrap_or(0), length }
    }
}
