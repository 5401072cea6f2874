//! Keeping up with the relay: the authority's news first, then the newest epoch of each exchange.

use fleetkey_core::api::{Board, ExchangeNotice, Publication, Round};
use fleetkey_core::exchange::Exchange;
use fleetkey_core::keys::KeyName;
use fleetkey_core::trust::{Bulletin, Credential, Member, Role};
use fleetkey_core::{AsOf, Certified, Error as Protocol, ExchangeId, Signed, preshared};

use super::state::KnownQuerier;
use super::{Findings, Home};
use crate::clock::EXPIRY_WARNING;
use crate::{Error, Relay, Result};

/// A board may list no more exchanges, queries or preshared queriers than this.
const MAX_NOTICES: usize = 4096;

impl Home {
    /// Fetches revocations, a renewed credential and the newest keys, and sends nothing of its own.
    ///
    /// Returns what there is to report. [`Device::sync`](crate::Device::sync) includes this.
    pub fn refresh(&mut self, relay: &Relay) -> Result<Vec<Error>> {
        let mut findings = Findings::default();
        self.committing(|home| home.catch_up(relay, &mut findings))?;
        Ok(findings.problems.into_iter().chain(findings.notes).collect())
    }

    /// Takes every key that is ready, and joins in no round. Returns the board that it went by.
    pub(crate) fn catch_up(&mut self, relay: &Relay, findings: &mut Findings) -> Result<Board> {
        let mut board = self.read_board(relay, findings)?;
        for notice in &mut board.exchanges {
            if notice.round != Round::Complete {
                notice.round = Round::Idle;
            }
            findings.note(self.check_progress(notice))?;
            if self.has_news(notice) {
                let exchange = self.exchange(relay, notice.id, self.now());
                findings.note(exchange.and_then(|exchange| {
                    self.follow(relay, exchange, notice.epoch, notice.round, self.now())
                }))?;
            }
        }
        Ok(board)
    }

    /// Fetches the board, takes in the authority's news, and checks this party's own standing.
    pub(crate) fn read_board(&mut self, relay: &Relay, findings: &mut Findings) -> Result<Board> {
        let board = relay.board(self.party.id())?;
        if board.fleet != self.trust.fleet().id() {
            return Err(Protocol::WrongFleet { what: "relay" }.into());
        }
        let size = board.exchanges.len().max(board.queries.len()).max(board.preshared.len());
        if size > MAX_NOTICES {
            return Err(
                Protocol::TooLarge { what: "relay's board", size, limit: MAX_NOTICES }.into()
            );
        }
        let newer_epoch = |notice: &ExchangeNotice| {
            self.state.memory.latest(&notice.id).is_some_and(|seen| notice.epoch > seen.name.epoch)
        };
        let newer = board.exchanges.iter().filter(|notice| newer_epoch(notice));
        self.state.awaited = newer.map(|notice| (notice.id, notice.epoch)).collect();
        self.follow_authority(relay, &board, findings)?;

        let own = self.trust.admit(&self.state.credential, self.role(), self.now())?;
        if own.not_after.since(self.clock.now()) < EXPIRY_WARNING {
            findings.add(Error::ExpiresSoon { name: own.name.clone(), at: own.not_after });
        }
        if self.role() == Role::Class && self.state.installation.is_some() {
            for querier in &board.preshared {
                if !self.holds(&preshared::name(&board.fleet, Some(*querier))) {
                    findings.note(
                        relay
                            .credential(*querier)
                            .and_then(|credential| self.install_for(&credential)),
                    )?;
                }
            }
        }
        self.look_for_lost_exchanges(&board, findings);
        Ok(board)
    }

    fn follow_authority(
        &mut self,
        relay: &Relay,
        board: &Board,
        findings: &mut Findings,
    ) -> Result<()> {
        let (listed, held) = ((board.generation, board.revocation), self.authority_level());
        self.state.behind = listed > held;
        if listed > held {
            self.take_bulletin(&relay.bulletin()?)?;
            if listed > self.authority_level() {
                let held = self.trust.revocations().number();
                return Err(Protocol::MissingRevocations { needed: board.revocation, held }.into());
            }
            self.state.behind = false;
        } else if listed < held {
            findings.add(Error::Rollback {
                lacks: format!(
                    "it has revocation list {}, and list {} is here",
                    board.revocation, held.1
                ),
                cure: "run `fleetkey authority publish`".into(),
            });
            // The list bears the authority's signature, so anyone can put it back.
            let mut publication = Publication::default();
            publication.bulletin = self.trust.bulletin().clone();
            findings.note(relay.publish(&publication))?;
        }
        if board.serial > self.state.own.serial {
            findings.note(
                relay.credential(self.party.id()).and_then(|signed| self.take_renewal(signed)),
            )?;
        }
        Ok(())
    }

    fn authority_level(&self) -> (u32, u32) {
        (self.trust.generation(), self.trust.revocations().number())
    }

    fn take_bulletin(&mut self, bulletin: &Bulletin) -> Result<()> {
        let generation = self.trust.generation();
        self.trust.update(bulletin)?;
        if self.trust.generation() > generation {
            // A thief of the old key may have run any number up, so none of them counts any more.
            self.state.memory.forget_overruled(&self.trust);
            self.state.own.serial = 0;
            self.state.queriers.iter_mut().for_each(|known| known.serial = 0);
        }
        Ok(())
    }

    fn take_renewal(&mut self, signed: Signed<Credential>) -> Result<()> {
        let (renewed, own) = (self.trust.credential(&signed)?, &self.state.own);
        if renewed.key != own.key || renewed.role != own.role || renewed.serial <= own.serial {
            return Err(Protocol::Replayed { what: "renewed credential" }.into());
        }
        (self.state.own, self.state.credential) = (Credential::clone(&renewed), signed);
        Ok(())
    }

    /// An exchange also leaves the board when its querier lapses, so this is only a note.
    fn look_for_lost_exchanges(&self, board: &Board, findings: &mut Findings) {
        for querier in self.state.queriers.iter().map(|known| Some(known.id)).chain([None]) {
            if let Some(seen) = self.state.memory.newest(querier)
                && let KeyName { exchange, epoch: 1.., .. } = seen.name
                && self.clock.now() < seen.expires
                && !querier.is_some_and(|id| self.trust.revocations().contains(&id))
                && !board.exchanges.iter().any(|notice| notice.id == exchange)
            {
                findings.add_note(unlisted(exchange));
            }
        }
    }

    /// Checks that the relay shows the header that was seen before, or a later one.
    pub(crate) fn check_progress(&self, notice: &ExchangeNotice) -> Result<()> {
        let seen = self.seen_epoch(notice.id);
        if notice.epoch < seen {
            return Err(rollback(
                notice.id,
                format!("it has epoch {}, and epoch {seen} was seen here", notice.epoch),
            ));
        }
        Ok(named(notice).map(|name| self.state.memory.find(&name)).transpose().map(drop)?)
    }

    /// Whether following `notice` could yield anything.
    pub(crate) fn has_news(&self, notice: &ExchangeNotice) -> bool {
        let Some(name) = named(notice) else { return false };
        let latest = self.state.memory.latest(&notice.id);
        match (self.state.memory.find(&name), notice.round) {
            _ if latest.is_some_and(|seen| name.epoch < seen.name.epoch) => false,
            (Err(_), _) => false,
            (Ok(None), _) | (_, Round::Nonce | Round::Confirm) => true,
            _ if self.holds(&name) => false,
            (_, round) if self.state.unconfirmed.contains(&name) => round == Round::Complete,
            // The slot was missing. That may have been the relay's doing, so a device asks again.
            (Ok(Some(seen)), _) => {
                self.role() == Role::Class || seen.querier == Some(self.party.id())
            }
        }
    }

    pub(crate) fn exchange(
        &mut self,
        relay: &Relay,
        id: ExchangeId,
        as_of: AsOf,
    ) -> Result<Exchange> {
        let announcement = relay.announcement(id)?;
        let exchange = self.verify_from_querier(announcement, |home, signed| {
            let exchange = Exchange::verify(&home.trust, signed, as_of)?;
            Ok((exchange.querier().clone(), exchange))
        })?;
        if exchange.id() != id {
            return Err(Protocol::Replayed { what: "announcement" }.into());
        }
        Ok(exchange)
    }

    /// Verifies a querier's message under the newest credential of that querier seen so far.
    pub(crate) fn verify_from_querier<M, T>(
        &mut self,
        mut signed: Certified<M>,
        verify: impl Fn(&Self, &Certified<M>) -> Result<(Member, T)>,
    ) -> Result<T> {
        let (querier, verified) = verify(self, &signed)?;
        match self
            .state
            .queriers
            .iter()
            .find(|known| known.id == querier.id() && known.serial > querier.serial)
        {
            Some(newer) => {
                signed.credential = newer.credential.clone();
                verify(self, &signed).map(|(_, verified)| verified)
            }
            None => {
                self.note_querier(&querier, &signed.credential);
                Ok(verified)
            }
        }
    }

    pub(super) fn note_querier(&mut self, querier: &Member, credential: &Signed<Credential>) {
        let (id, serial) = (querier.id(), querier.serial);
        let queriers = &mut self.state.queriers;
        if !queriers.iter().any(|known| known.id == id && known.serial >= serial) {
            queriers.retain(|known| known.id != id);
            queriers.push(KnownQuerier {
                id,
                name: querier.name.clone(),
                serial,
                credential: credential.clone(),
            });
        }
    }

    pub(crate) fn now(&self) -> AsOf {
        AsOf::Now(self.clock.now())
    }
}

fn named(notice: &ExchangeNotice) -> Option<KeyName> {
    Some(KeyName { exchange: notice.id, epoch: notice.epoch, header: notice.header? })
}

pub(crate) fn unlisted(exchange: ExchangeId) -> Error {
    Error::Rollback {
        lacks: format!("it does not list exchange {exchange}"),
        cure: format!(
            "its querier should run `fleetkey exchange finish {exchange}`, or if that querier is gone, another should start a new one"
        ),
    }
}

fn rollback(exchange: ExchangeId, lacks: String) -> Error {
    Error::Rollback {
        lacks,
        cure: format!("its querier should run `fleetkey exchange finish {exchange}`"),
    }
}
