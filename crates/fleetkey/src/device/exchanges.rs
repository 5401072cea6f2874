//! A device's part in exchanges: its class's share, the lead when it is wanted, and the key.

use std::collections::HashSet;

use fleetkey_core::api::{Board, ExchangeNotice, Lead};
use fleetkey_core::exchange::{self, Bid, Broadcast, Candidate, Exchange, NextEpoch};
use fleetkey_core::keys::Kind;
use fleetkey_core::trust::Role;
use fleetkey_core::{Error as Protocol, ExchangeId, LeaseId};
use rayon::prelude::*;

use super::{Errand, GATHERING};
use crate::home::Reached;
use crate::relay::Bookmark;
use crate::{Error, Home, Result};

/// Enough for a lone device to share, lead, send a nonce, confirm and take the key.
const MAX_PASSES: usize = 6;

/// What this visit has done already, and will not do again whatever the board says.
#[derive(Default)]
struct Done {
    shared: HashSet<ExchangeId>,
    bid: HashSet<ExchangeId>,
    put_off_leading: bool,
}

impl Errand<'_> {
    /// Works through the board, and reads it again after each upload, since that may open the way
    /// to a next step. Returns the last board read.
    pub(super) fn exchanges(&mut self) -> Result<Board> {
        let mut done = Done::default();
        let mut board = self.board()?;
        for _ in 0..MAX_PASSES {
            let mut uploaded = false;
            for notice in &board.exchanges {
                let step = self.step(notice, &mut done);
                uploaded |= self.findings.note(step)?.unwrap_or(false);
            }
            if !uploaded {
                break;
            }
            board = self.board()?;
        }
        let come_back = done.put_off_leading.then_some(GATHERING);
        self.visit.bookmark =
            Bookmark { party: self.home.party.id(), cursor: board.cursor, come_back };
        Ok(board)
    }

    fn board(&mut self) -> Result<Board> {
        let mut held = self.home.holdings();
        held.add(self.home.state.device.still_open.iter().copied());
        let board = self.relay.visit(self.home.party.id(), &held)?;
        self.home.take_in(&self.relay, board, &mut self.findings)
    }

    /// Does the next thing for one exchange. Returns whether that changed the board.
    fn step(&mut self, notice: &ExchangeNotice, done: &mut Done) -> Result<bool> {
        let in_order = self.findings.note(self.home.check_progress(notice))?.is_some();
        let share = notice.wants_share && !done.shared.contains(&notice.id);
        let lead = !done.bid.contains(&notice.id)
            && notice.closed.is_none()
            && match notice.lead {
                // Only an epoch above all that anyone has seen mends a rollback or a fork.
                _ if !in_order => true,
                Lead::Due => true,
                // Having just sent a share, leave time for the other classes to send theirs.
                Lead::Possible if share || done.shared.contains(&notice.id) => {
                    done.put_off_leading = true;
                    false
                }
                Lead::Possible => true,
                _ => false,
            };
        if !share && !lead && !self.home.has_news(notice) {
            return Ok(false);
        }

        let exchange = self.home.exchange(&self.relay, notice.id, self.home.now())?;
        if share {
            done.shared.insert(notice.id);
            self.relay.share(
                notice.id,
                &self.home.attach(exchange::share(&self.home.party, &exchange)?),
            )?;
            self.visit.shares += 1;
            return Ok(true);
        }
        if lead && exchange.terms().kind == Kind::Device {
            done.bid.insert(notice.id);
            let led = self.lead(&exchange, notice.epoch);
            if self.findings.note(led)?.unwrap_or(false) {
                return Ok(true);
            }
        }
        if self.home.has_news(notice) { self.take_key(exchange, notice) } else { Ok(false) }
    }

    /// Bids for the lead, and with it makes the next epoch. Returns whether one was broadcast.
    ///
    /// Nothing is stored. If the device dies here the lease passes on, and if it loses a race it
    /// opens the winner's broadcast like everyone else.
    fn lead(&mut self, exchange: &Exchange, at_relay: u32) -> Result<bool> {
        let (home, relay, id) = (&*self.home, &self.relay, exchange.id());
        if let Some(Error::ClocksDisagree { own, relay, .. }) = home.clock_fault() {
            return Err(Error::ClocksDisagree { own, relay, would_lead: true });
        }
        // A relay of version 1 tells no time, so there the credentials have to show a slow clock.
        if home.relay_said.is_none() {
            check_none_too_early(home, &relay.candidates(id)?)?;
        }
        let status = relay.exchange_status(id)?;
        let request = status.rekey.map(|signed| exchange.verify_rekey(&signed)).transpose()?;
        // A leader picks the key, so a class that is to be left out of it must not lead.
        if request.as_ref().is_some_and(|request| request.without.contains(&home.party.id())) {
            return Ok(false);
        }
        let above = home.last_epoch(relay, exchange, at_relay)?;
        let above = above.max(request.as_ref().map_or(0, |request| request.after));
        let number = above
            .checked_add(1)
            .ok_or(Protocol::Invalid("the exchange has run out of epochs; start a new one"))?;
        let bid = Bid::new(id, number, LeaseId(rand::random()), self.connected.as_secs());
        if !relay.bid(id, &home.certify(&bid)?)? {
            return Ok(false);
        }

        let mut next = NextEpoch::new(number, home.clock.now());
        next.without = request.map(|request| request.without.clone()).unwrap_or_default();
        let candidates = relay.candidates(id)?;
        let finished = exchange::finish(
            &home.trust,
            &home.party,
            exchange,
            &next,
            &candidates,
            &mut rand::rng(),
        )?;
        let broadcast = Broadcast { header: home.attach(finished.header), slots: finished.slots };
        self.visit.led += u32::from(relay.broadcast(id, number, &broadcast)?);
        Ok(true)
    }

    fn take_key(&mut self, exchange: Exchange, notice: &ExchangeNotice) -> Result<bool> {
        let held = self.home.state.keys.len();
        match self.home.follow(
            &self.relay,
            exchange,
            notice.epoch,
            notice.round,
            self.home.now(),
        )? {
            Reached::Key(key) if self.home.state.keys.len() > held => self.gained.push(key),
            Reached::Contributed => {
                self.visit.confirmations += 1;
                return Ok(true);
            }
            _ => {}
        }
        Ok(false)
    }
}

/// An epoch led by this clock would drop a class that others take for valid.
fn check_none_too_early(home: &Home, candidates: &[Candidate]) -> Result<()> {
    let (trust, now) = (&home.trust, home.now());
    let too_early = candidates.par_iter().find_map_any(|class| {
        let admitted = trust.admit(&class.credential, Role::Class, now);
        admitted.err().filter(|reason| matches!(reason, Protocol::TooEarly { .. }))
    });
    too_early.map_or(Ok(()), |reason| Err(reason.into()))
}
