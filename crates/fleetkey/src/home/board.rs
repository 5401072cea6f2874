//! Reading the relay's board, which is only a hint.

use std::collections::HashMap;
use std::time::Duration;

use fleetkey_core::api::{Board, ExchangeNotice, Holdings, Mark};
use fleetkey_core::policy::{self, Known};
use fleetkey_core::trust::Role;
use fleetkey_core::{AsOf, Error as Protocol, ExchangeId, Time, preshared};

use super::{Findings, Home};
use crate::relay::{check_notices, unless};
use crate::{Error, Relay, Result};

impl Home {
    /// `error`, unless it says that something is too early or too late while the relay's clock and
    /// this one are more than a day apart. Then it is [`Error::ClocksDisagree`].
    pub fn root_cause(&self, error: Error) -> Error {
        use Protocol::{CredentialExpired, Expired, TooEarly};
        match error {
            Error::Protocol(CredentialExpired { .. } | Expired { .. } | TooEarly { .. }) => {
                self.clock_fault().unwrap_or(error)
            }
            other => other,
        }
    }

    pub(crate) fn clock_fault(&self) -> Option<Error> {
        let (about, own) = self.relay_said?;
        let fault = Error::ClocksDisagree { own, relay: about.now, would_lead: false };
        policy::clocks_disagree(own, about.now).then_some(fault)
    }

    /// What a board need not bring.
    pub(crate) fn holdings(&self) -> Holdings {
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

    pub(crate) fn read_board(&mut self, relay: &Relay, findings: &mut Findings) -> Result<Board> {
        self.take_in(relay, relay.board(self.party.id())?, findings)
    }

    /// Takes in the authority's news from a fresh `board`, and checks this party's own standing.
    pub(crate) fn take_in(
        &mut self,
        relay: &Relay,
        board: Board,
        findings: &mut Findings,
    ) -> Result<Board> {
        if board.fleet != self.trust.fleet().id() {
            return Err(Protocol::WrongFleet { what: "relay" }.into());
        }
        self.relay_said = board.relay.map(|about| (about, self.clock.now()));
        let sized = check_notices(board.exchanges.len().max(board.preshared.len()));
        if sized.is_ok() {
            self.note_exchanges(&board);
        }
        // Nothing else that is wrong with a board may keep a revocation from being heard.
        self.follow_authority(relay, &board, findings)?;
        sized?;

        let own = self.trust.admit(&self.state.credential, self.role(), self.now())?;
        if let Some(fault) = self.clock_fault() {
            findings.add(fault);
        } else if policy::ends_soon(own.not_after, self.clock.now()) {
            findings.add(Error::ExpiresSoon { name: own.name.clone(), at: own.not_after });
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

    pub(crate) fn retention(&self) -> Option<Duration> {
        self.relay_said.map(|(about, _)| Duration::from_secs(about.retention))
    }

    pub(crate) fn past_retention(&self, what: String) -> Error {
        Error::PastRetention { what, retention: self.retention() }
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
        let (before, memory) = (std::mem::take(&mut self.state.exchanges), &self.state.memory);
        let mut heard: HashMap<_, _> = before.iter().map(|known| (known.id, known)).collect();
        let listed = board.exchanges.iter().map(|notice| {
            let mut known = heard.remove(&notice.id).cloned().unwrap_or_default();
            known.id = notice.id;
            if !known.proven {
                known.closed = notice.closed;
            }
            if hears_of_lapses {
                known.lapses = notice.lapses.map(|at| (notice.epoch, at));
            }
            known
        });
        let listed: Vec<_> = listed.collect();
        let matters =
            |known: &&Known| heard.contains_key(&known.id) && memory.latest(&known.id).is_some();
        self.state.exchanges = before.iter().filter(matters).cloned().chain(listed).collect();
    }

    /// Finds out why an exchange with a key in use is closed, or has left the board.
    fn look_into_endings(
        &mut self,
        relay: &Relay,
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

    pub(crate) fn find_ending(&mut self, relay: &Relay, id: ExchangeId, epoch: u32) -> Result<()> {
        let exchange = match self.exchange(relay, id, AsOf::Archive) {
            Err(Error::Protocol(Protocol::Revoked { .. } | Protocol::RetiredAuthority { .. })) => {
                self.state.known_mut(id).lapses = Some((epoch, self.clock.now()));
                return Ok(());
            }
            verified => verified?,
        };
        if let Some(closure) = relay.exchange_status(id)?.closure {
            self.note_closed(id, exchange.verify_closure(&closure)?.at);
        } else if self.clock.now() >= exchange.querier().not_after {
            self.state.known_mut(id).lapses = Some((epoch, exchange.querier().not_after));
        }
        Ok(())
    }

    /// Notes for good that its querier closed exchange `id`.
    pub(crate) fn note_closed(&mut self, id: ExchangeId, at: Time) {
        let known = self.state.known_mut(id);
        (known.closed, known.proven) = (Some(at), true);
    }
}

pub(crate) fn unlisted(exchange: ExchangeId) -> Error {
    Error::Rollback {
        lacks: format!("it has lost exchange {exchange}, or an epoch of it"),
        cure: format!("its querier should run `fleetkey exchange finish {exchange}`"),
    }
}
