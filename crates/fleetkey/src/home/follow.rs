//! Keeping up with the relay: the authority's news first, then the newest epoch of each exchange.

use fleetkey_core::api::{Board, ExchangeNotice, Publication, Round};
use fleetkey_core::exchange::{self, Epoch, Exchange, Opened, Unconfirmed};
use fleetkey_core::keys::{GroupKey, KeyName, Kind};
use fleetkey_core::trust::{Credential, Member, Role};
use fleetkey_core::{AsOf, Certified, Error as Protocol, ExchangeId, Signed, preshared};

use super::Home;
use super::state::KnownQuerier;
use crate::clock::EXPIRY_WARNING;
use crate::{Error, Relay, Result};

/// A board may list no more exchanges, queries or preshared queriers than this.
const MAX_NOTICES: usize = 4096;

/// What went wrong in one part of a visit, without stopping the rest.
#[derive(Debug, Default)]
pub(crate) struct Findings {
    /// Signs of a faulty or hostile relay or peer.
    pub problems: Vec<Error>,
    /// Things that are normal, but that someone may want to act on.
    pub notes: Vec<Error>,
}

/// How far a party got with one epoch.
pub(crate) enum Reached {
    Key(GroupKey),
    /// It took its turn in a round of confirmed mode, so the board has moved on.
    Contributed,
    /// Others hold the confirmation up.
    Waiting,
    /// A device key, of which a querier sees only the header.
    Header,
}

impl Home {
    /// Fetches revocations, a renewed credential and the newest keys, and sends nothing of its own.
    ///
    /// Returns what there is to report. [`Device::sync`](crate::Device::sync) includes this.
    pub fn refresh(&mut self, relay: &Relay) -> Result<Vec<Error>> {
        let mut findings = Findings::default();
        self.committing(|home| home.catch_up(relay, &mut findings))?;
        Ok(findings.problems.into_iter().chain(findings.notes).collect())
    }

    pub(crate) fn catch_up(&mut self, relay: &Relay, findings: &mut Findings) -> Result<()> {
        for mut notice in self.read_board(relay, findings)?.exchanges {
            notice.round =
                if notice.round == Round::Complete { Round::Complete } else { Round::Idle };
            findings.note(self.check_progress(&notice))?;
            if self.has_news(&notice) {
                let exchange = self.exchange(relay, notice.id, self.now());
                findings.note(exchange.and_then(|exchange| {
                    self.follow(relay, exchange, notice.epoch, notice.round, self.now())
                }))?;
            }
        }
        self.state.behind = self.state.querier.has_unsent_epoch();
        Ok(())
    }

    /// Fetches the board, takes in the authority's news, and checks this party's own standing.
    ///
    /// It leaves the home `behind` if there is a newer key to get; the caller clears that.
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
        self.state.behind |= board.exchanges.iter().any(newer_epoch);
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
        let held = (self.trust.generation(), self.trust.revocations().number());
        if (board.generation, board.revocation) > held {
            let bulletin =
                relay.bulletin().inspect_err(|error| self.state.behind |= error.ends_visit())?;
            self.trust.update(&bulletin)?;
            self.state.memory.forget_overruled(&self.trust);
        } else if (board.generation, board.revocation) < held {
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
                findings
                    .notes
                    .push(rollback(exchange, format!("it does not list exchange {exchange}")));
            }
        }
    }

    /// Checks that the relay shows the header that was seen before, or a later one.
    pub(crate) fn check_progress(&self, notice: &ExchangeNotice) -> Result<()> {
        let seen = self.state.memory.latest(&notice.id).map_or(0, |seen| seen.name.epoch);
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

    /// The key `name`, fetched if it is not held. Its epoch may be long past.
    pub(crate) fn key(&mut self, relay: &Relay, name: KeyName) -> Result<GroupKey> {
        if !self.holds(&name) && name.epoch > 0 && self.state.memory.find(&name).is_ok() {
            let exchange = self.exchange(relay, name.exchange, AsOf::Archive)?;
            self.follow(relay, exchange, name.epoch, Round::Complete, AsOf::Archive)?;
        }
        self.held(&name)?.ok_or_else(|| self.lacking(name))
    }

    /// Verifies and remembers epoch `number`, opens it if this party can, and does what `round` asks.
    pub(crate) fn follow(
        &mut self,
        relay: &Relay,
        exchange: Exchange,
        number: u32,
        round: Round,
        as_of: AsOf,
    ) -> Result<Reached> {
        let is_class = self.role() == Role::Class;
        let delivery = relay.delivery(exchange.id(), number, is_class.then(|| self.party.id()))?;
        let leader = delivery.leader.filter(|_| exchange.terms().kind == Kind::Device);
        let leader = leader.map(|id| relay.credential(id)).transpose()?;
        let epoch = Epoch::verify(&self.trust, exchange, &delivery.header, leader.as_ref(), as_of)?;
        if epoch.header().epoch != number {
            return Err(Protocol::Replayed { what: "header" }.into());
        }

        // From here no older epoch is current, whether or not this one opens.
        let epoch = self.state.memory.accept(epoch)?;
        let opened = match &delivery.slot {
            Some(slot) if is_class => exchange::open(&self.party, &epoch, slot)?,
            None if is_class => return Err(self.lacking(epoch.name())),
            _ if epoch.exchange().key_owner() == Some(self.party.id()) => {
                exchange::reopen(&self.party, &epoch)?
            }
            _ => return Ok(Reached::Header),
        };
        let reached = match opened {
            Opened::Key(key) => Reached::Key(key),
            Opened::Unconfirmed(unconfirmed) => {
                self.confirm(relay, epoch.name(), &unconfirmed, round)?
            }
        };
        if let Reached::Key(key) = &reached {
            self.keep(key);
        }
        Ok(reached)
    }

    fn confirm(
        &mut self,
        relay: &Relay,
        name: KeyName,
        unconfirmed: &Unconfirmed,
        round: Round,
    ) -> Result<Reached> {
        if !self.holds(&name) && !self.state.unconfirmed.contains(&name) {
            self.state.unconfirmed.push(name);
        }
        // The header is stored before anything is signed for it, so no crash lets two be confirmed.
        self.commit()?;
        let KeyName { exchange, epoch, .. } = name;
        if round == Round::Nonce {
            relay.nonce(exchange, epoch, &self.attach(unconfirmed.nonce(&self.party)?))?;
            return Ok(Reached::Contributed);
        }
        let nonces = if round == Round::Idle { None } else { relay.nonces(exchange, epoch)? };
        let Some(nonces) = nonces else { return Ok(Reached::Waiting) };
        if round == Round::Confirm {
            relay.confirm(
                exchange,
                epoch,
                &self.attach(unconfirmed.confirm(&self.party, &nonces)?),
            )?;
            return Ok(Reached::Contributed);
        }
        let Some(confirmations) = relay.confirmations(exchange, epoch)? else {
            return Ok(Reached::Waiting);
        };
        Ok(Reached::Key(unconfirmed.accept(&self.trust, &self.party, &nonces, &confirmations)?))
    }

    pub(crate) fn now(&self) -> AsOf {
        AsOf::Now(self.clock.now())
    }
}

impl Findings {
    /// Files the error in `outcome` and goes on, unless nothing further could work.
    pub fn note<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Ok(value) => Ok(Some(value)),
            Err(error) if error.ends_visit() => Err(error),
            Err(error) => {
                self.add(error);
                Ok(None)
            }
        }
    }

    pub fn add(&mut self, error: Error) {
        let normal = matches!(
            error,
            Error::NoSlot { .. }
                | Error::Unconfirmed { .. }
                | Error::Retired { .. }
                | Error::ExpiresSoon { .. }
        );
        let list = if normal { &mut self.notes } else { &mut self.problems };
        if !list.iter().any(|known| known.to_string() == error.to_string()) {
            list.push(error);
        }
    }
}

fn named(notice: &ExchangeNotice) -> Option<KeyName> {
    Some(KeyName { exchange: notice.id, epoch: notice.epoch, header: notice.header? })
}

fn rollback(exchange: ExchangeId, lacks: String) -> Error {
    Error::Rollback {
        lacks,
        cure: format!("its querier should run `fleetkey exchange finish {exchange}`"),
    }
}
