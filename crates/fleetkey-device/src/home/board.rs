//! Reading the relay's board, which is only a hint.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use fleetkey_core::api::{Board, ExchangeNotice, Holdings, Mark};
use fleetkey_core::policy::{self, Known};
use fleetkey_core::trust::{Member, Role};
use fleetkey_core::{AsOf, Error as Protocol, ExchangeId, Time, preshared};

use super::{Home, Site};
use crate::findings::Findings;
use crate::relay::{Client, check_notices, unless};
use crate::{Error, Fact, Result};

impl<S: Site> Home<S> {
    /// The disagreement of clocks, if that may be why `error` finds something too early or too late.
    pub fn root_cause(&self, error: &Protocol) -> Option<Error> {
        use Protocol::{CredentialExpired, Expired, TooEarly};
        let is_timing =
            matches!(error, CredentialExpired { .. } | Expired { .. } | TooEarly { .. });
        self.clock_fault().filter(|_| is_timing)
    }

    pub fn clock_fault(&self) -> Option<Error> {
        let (about, own) = self.relay_said?;
        let fault = Fact::ClocksDisagree { own, relay: about.now, would_lead: false };
        policy::clocks_disagree(own, about.now).then(|| fault.into())
    }

    /// What a board need not bring.
    pub fn holdings(&self) -> Holdings {
        let mut held = Holdings::default();
        (held.generation, held.revocation) = self.authority_level();
        held.serial = self.state.own.serial;
        let latest = self
            .state
            .exchanges
            .iter()
            .rev()
            .filter_map(|known| self.state.memory.latest(&known.id));
        held.add(latest.map(|seen| Mark::of(&seen.name.header.0)));
        held
    }

    pub fn read_board(&mut self, relay: &Client<'_>, findings: &mut Findings) -> Result<Board> {
        let board = self.take_in(relay, relay.board(self.party.id())?, findings)?;
        if board.succession.is_some() {
            self.standing().or(Err(Fact::HandoverDue))?;
            findings.add(Fact::HandoverDue.into());
        }
        Ok(board)
    }

    pub(crate) fn standing(&self) -> Result<Member> {
        Ok(self.trust.admit(&self.state.credential, self.role(), self.as_of_now())?)
    }

    /// Takes in the authority's news from a fresh `board`, and checks this party's own standing.
    /// That of a unit with a handover to take is left to the caller.
    pub fn take_in(
        &mut self,
        relay: &Client<'_>,
        mut board: Board,
        findings: &mut Findings,
    ) -> Result<Board> {
        if board.fleet != self.trust.fleet().id() {
            return Err(Protocol::WrongFleet { what: "relay" }.into());
        }
        self.relay_said = board.relay.map(|about| (about, self.site.now()));
        let longest = board.exchanges.len().max(board.preshared.len());
        let sized = check_notices(longest, self.limits.exchanges);
        if sized.is_ok() {
            self.note_exchanges(&board);
        }
        // Nothing else that is wrong with a board may keep a revocation from being heard.
        self.follow_authority(relay, &board, findings)?;
        sized?;

        board.succession.take_if(|_| self.state.unit.is_none());
        if board.succession.is_some() {
            return Ok(board);
        }
        let own = self.standing()?;
        if let Some(fault) = self.clock_fault() {
            findings.add(fault);
        } else if policy::ends_soon(own.not_after, self.site.now()) {
            findings.add(Fact::ExpiresSoon { name: own.name.clone(), at: own.not_after }.into());
        }
        if self.role() == Role::Class && self.state.installation.is_some() {
            for querier in &board.preshared {
                if !self.holds(&preshared::name(&board.fleet, Some(*querier))) {
                    let credential = relay.credential(*querier);
                    findings.note(credential.and_then(|signed| self.install_for(&signed)))?;
                }
            }
        }
        self.look_into_endings(relay, &board, findings)?;
        Ok(board)
    }

    pub fn retention(&self) -> Option<Duration> {
        self.relay_said.map(|(about, _)| Duration::from_secs(about.retention))
    }

    pub fn past_retention(&self, what: String) -> Error {
        Fact::PastRetention { what, retention: self.retention() }.into()
    }

    /// Replaces what the last board said of each exchange.
    fn note_exchanges(&mut self, board: &Board) {
        let newer_epoch = |notice: &&ExchangeNotice| {
            self.state.memory.latest(&notice.id).is_some_and(|seen| notice.epoch > seen.name.epoch)
        };
        let newer = board.exchanges.iter().filter(newer_epoch);
        self.state.awaited = newer.map(|notice| (notice.id, notice.epoch)).collect();

        // Where the relay is too old to know of lapses, a querier works them out for itself.
        let hears_of_lapses = board.relay.is_some() || self.role() == Role::Class;
        let (mut before, memory) = (core::mem::take(&mut self.state.exchanges), &self.state.memory);
        let listed = board.exchanges.iter().map(|notice| {
            let heard = before.iter().position(|known| known.id == notice.id);
            let mut known = heard.map(|place| before.remove(place)).unwrap_or_default();
            known.id = notice.id;
            if !known.proven {
                known.closed = notice.closed;
            }
            if hears_of_lapses {
                known.lapses = notice.lapses.map(|at| (notice.epoch, at));
            }
            known
        });
        let listed: Vec<Known> = listed.collect();
        before.retain(|known| memory.latest(&known.id).is_some());
        before.extend(listed);
        self.state.exchanges = before;
    }

    /// Finds out why an exchange with a key in use is closed, or has left the board.
    fn look_into_endings(
        &mut self,
        relay: &Client<'_>,
        board: &Board,
        findings: &mut Findings,
    ) -> Result<()> {
        let ring = self.ring();
        let in_use = self.state.memory.iter().filter(|seen| {
            seen.name.epoch > 0
                && ring.check_fit(seen).is_ok()
                && ring.memory.latest(&seen.name.exchange) == Some(seen)
        });
        let unexplained = in_use.filter(|seen| {
            let (id, known) = (seen.name.exchange, ring.known(&seen.name.exchange));
            match board.exchanges.iter().find(|notice| notice.id == id) {
                _ if known.is_some_and(|known| known.proven) => false,
                Some(notice) => notice.closed.is_some(),
                None => ring.check_current(seen).is_ok(),
            }
        });
        for name in unexplained.map(|seen| seen.name).collect::<Vec<_>>() {
            let found = unless(404, self.find_ending(relay, name.exchange, name.epoch));
            if findings.note(found)? == Some(None) {
                findings.add_note(unlisted(name.exchange));
            }
        }
        Ok(())
    }

    pub fn find_ending(&mut self, relay: &Client<'_>, id: ExchangeId, epoch: u32) -> Result<()> {
        let exchange = match self.exchange(relay, id, AsOf::Archive) {
            Err(error)
                if matches!(
                    *error,
                    Fact::Protocol(Protocol::Revoked { .. } | Protocol::RetiredAuthority { .. })
                ) =>
            {
                self.state.known_mut(id).lapses = Some((epoch, self.site.now()));
                return Ok(());
            }
            verified => verified?,
        };
        if let Some(closure) = relay.exchange_status(id)?.closure {
            self.note_closed(id, exchange.verify_closure(&closure)?.at);
        } else if self.site.now() >= exchange.querier().not_after {
            self.state.known_mut(id).lapses = Some((epoch, exchange.querier().not_after));
        }
        Ok(())
    }

    /// Notes for good that its querier closed exchange `id`.
    pub fn note_closed(&mut self, id: ExchangeId, at: Time) {
        let known = self.state.known_mut(id);
        (known.closed, known.proven) = (Some(at), true);
    }
}

pub fn unlisted(exchange: ExchangeId) -> Error {
    Fact::Rollback {
        lacks: format!("it has lost exchange {exchange}, or an epoch of it"),
        cure: format!("its querier should run `fleetkey exchange finish {exchange}`"),
    }
    .into()
}
