//! A device's part in exchanges: its class's share, the lead when it is wanted, and the key.

use alloc::vec::Vec;
use core::time::Duration;

use fleetkey_core::api::{Board, ExchangeNotice, Lead};
use fleetkey_core::exchange::{self, Bid, Broadcast, Exchange, NextEpoch};
use fleetkey_core::keys::Kind;
use fleetkey_core::{Error as Protocol, ExchangeId, LeaseId};
use rand_core::Rng as _;

use super::{Errand, Shell};
use crate::home::{Reached, Site as _, named};
use crate::{Fact, Result};

/// How long a device that could lead gives other classes to send their shares.
const GATHERING: Duration = Duration::from_secs(2);
/// Enough for a lone device to share, lead, send a nonce, confirm and take the key.
const MAX_PASSES: usize = 6;

/// What this visit has done already, and will not do again whatever the board says.
#[derive(Default)]
struct Done {
    shared: Vec<ExchangeId>,
    bid: Vec<ExchangeId>,
    put_off_leading: bool,
}

impl<H: Shell> Errand<'_, H> {
    /// Works through the board, and reads it again after each upload, since that may open the way
    /// to a next step. Returns the last board read.
    #[inline(never)]
    pub(super) fn exchanges(&mut self, mut board: Board) -> Result<Board> {
        let mut done = Done::default();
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
        self.visit.come_back = done.put_off_leading.then_some(GATHERING);
        self.visit.cursor = board.cursor;
        Ok(board)
    }

    #[inline(never)]
    pub(super) fn board(&mut self) -> Result<Board> {
        let mut held = self.home.holdings();
        held.add(self.home.state.open.answered.iter().copied());
        match self.relay.visit(self.home.party.id(), &held) {
            Ok(board) => self.home.take_in(&self.relay, board, &mut self.findings),
            // Whoever floods the board must not keep a revocation from being heard.
            Err(error) if error.is_too_large() => {
                self.home.take_bulletin(&self.relay.bulletin()?).and(Err(error))
            }
            Err(error) => Err(error),
        }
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

        let exchange = self.home.exchange(&self.relay, notice.id, self.home.as_of_now())?;
        if share {
            done.shared.push(notice.id);
            self.relay.share(
                notice.id,
                &self.home.attach(exchange::share(&self.home.party, &exchange)?),
            )?;
            self.visit.shares += 1;
            return Ok(true);
        }
        if lead && exchange.terms().kind == Kind::Device {
            done.bid.push(notice.id);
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
    #[inline(never)]
    fn lead(&mut self, exchange: &Exchange, at_relay: u32) -> Result<bool> {
        let (home, relay, id) = (&*self.home, &self.relay, exchange.id());
        if let Some(&Fact::ClocksDisagree { own, relay, .. }) = home.clock_fault().as_deref() {
            return Err(Fact::ClocksDisagree { own, relay, would_lead: true }.into());
        }
        // A lease that could not be used would hold the others up, so a chip counts before it bids.
        if home.limits.led_classes.is_some() || home.relay_said.is_none() {
            let most = home.limits.led_classes.unwrap_or(usize::MAX);
            let candidates = match relay.candidates(id) {
                Err(error) if error.is_too_large() && most < usize::MAX => {
                    return Err(Fact::LeftToOthers.into());
                }
                Ok(candidates) if candidates.len() > most => return Err(Fact::LeftToOthers.into()),
                listed => listed?,
            };
            // A relay of version 1 tells no time, so there the credentials have to show a slow clock.
            if home.relay_said.is_none() {
                exchange::check_none_too_early(&home.trust, &candidates, home.site.now())?;
            }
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
        let (rng, mut lease) = (&mut home.rng()?, LeaseId::default());
        rng.fill_bytes(&mut lease.0);
        let bid = Bid::new(id, number, lease, self.connected.as_secs());
        if !relay.bid(id, &home.certify(&bid)?)? {
            return Ok(false);
        }

        let mut next = NextEpoch::new(number, home.site.now());
        next.without = request.map(|request| request.without.clone()).unwrap_or_default();
        let candidates = relay.candidates(id)?;
        let finished =
            exchange::finish(&home.trust, &home.party, exchange, &next, &candidates, rng)?;
        drop(candidates);
        let broadcast = Broadcast { header: home.attach(finished.header), slots: finished.slots };
        self.visit.led += u32::from(relay.broadcast(id, number, &broadcast)?);
        Ok(true)
    }

    fn take_key(&mut self, exchange: Exchange, notice: &ExchangeNotice) -> Result<bool> {
        let was_held = named(notice).is_some_and(|name| self.home.holds(&name));
        match self.home.follow(
            &self.relay,
            exchange,
            notice.epoch,
            notice.round,
            self.home.as_of_now(),
        )? {
            Reached::Key(key) if !was_held => self.visit.keys.push(key),
            Reached::Contributed => {
                self.visit.confirmations += 1;
                return Ok(true);
            }
            _ => {}
        }
        Ok(false)
    }
}
