//! Keeping up with the newest epoch of each exchange.

use alloc::format;

use fleetkey_core::api::{Board, ExchangeNotice, Round};
use fleetkey_core::exchange::Exchange;
use fleetkey_core::keys::{GroupKey, KeyName};
use fleetkey_core::trust::{Credential, Member, Role};
use fleetkey_core::{AsOf, Certified, Error as Protocol, ExchangeId, Signed};

use super::{Home, Site};
use crate::findings::Findings;
use crate::relay::Client;
use crate::state::KnownQuerier;
use crate::{Error, Fact, Result};

impl<S: Site> Home<S> {
    /// Takes every key that is ready, and joins in no round. Returns the board that it went by.
    pub fn catch_up(&mut self, relay: &Client<'_>, findings: &mut Findings) -> Result<Board> {
        let mut board = self.read_board(relay, findings)?;
        for notice in &mut board.exchanges {
            if notice.round != Round::Complete {
                notice.round = Round::Idle;
            }
            findings.note(self.check_progress(notice))?;
            if self.has_news(notice) {
                let exchange = self.exchange(relay, notice.id, self.as_of_now());
                findings.note(exchange.and_then(|exchange| {
                    self.follow(relay, exchange, notice.epoch, notice.round, self.as_of_now())
                }))?;
            }
        }
        self.warn_of_ending_keys(findings);
        self.tidy();
        Ok(board)
    }

    /// Fetches the key of a file, however old it is.
    pub fn fetch_old_key(&mut self, relay: &Client<'_>, name: KeyName) -> Result<GroupKey> {
        if name.epoch == 0 {
            return Err(self.lacking(name));
        }
        // The newest epochs come first, so that an old one is never taken for current.
        let is_due =
            self.catch_up(relay, &mut Findings::within(&self.limits))?.succession.is_some();
        self.key(relay, name).map_err(|error| match *error {
            Fact::NoSlot { .. } if is_due => Fact::HandoverDue.into(),
            _ => error,
        })
    }

    /// Checks that the relay shows the header that was seen before, or a later one.
    pub fn check_progress(&self, notice: &ExchangeNotice) -> Result<()> {
        let seen = self.seen_epoch(notice.id);
        if notice.epoch < seen {
            return Err(rollback(notice.id, notice.epoch, seen));
        }
        self.check_fork(notice)
    }

    /// Checks that no other header was seen for the epoch that the relay shows.
    pub fn check_fork(&self, notice: &ExchangeNotice) -> Result<()> {
        Ok(named(notice).map(|name| self.state.memory.find(&name)).transpose().map(drop)?)
    }

    /// Whether following `notice` could yield anything.
    pub fn has_news(&self, notice: &ExchangeNotice) -> bool {
        let Some(name) = named(notice) else { return false };
        let latest = self.state.memory.latest(&notice.id);
        match (self.state.memory.find(&name), notice.round) {
            _ if latest.is_some_and(|seen| name.epoch < seen.name.epoch) => false,
            (Err(_), _) => false,
            // Its keys are fetched only if a query or a file names one.
            _ if notice.closed.is_some() => false,
            (Ok(Some(seen)), _) if !self.ring().keeps_key(&name, seen.querier) => false,
            (Ok(None), _) | (_, Round::Nonce | Round::Confirm) => true,
            _ if self.holds(&name) => false,
            (_, round) if self.state.unconfirmed.contains(&name) => round == Round::Complete,
            // The slot was missing. That may have been the relay's doing, so a device asks again.
            (Ok(Some(seen)), _) => {
                self.role() == Role::Class || seen.querier == Some(self.party.id())
            }
        }
    }

    #[inline(never)]
    pub fn exchange(
        &mut self,
        relay: &Client<'_>,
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
        self.state.known_mut(id).announcer = Some(exchange.querier().id());
        Ok(exchange)
    }

    /// Verifies a querier's message under the newest credential of that querier seen so far.
    pub fn verify_from_querier<M, T>(
        &mut self,
        mut signed: Certified<M>,
        verify: impl Fn(&Self, &Certified<M>) -> Result<(Member, T)>,
    ) -> Result<T> {
        self.trust.remember(&signed.credential)?;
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

    pub fn as_of_now(&self) -> AsOf {
        AsOf::Now(self.site.now())
    }
}

pub(crate) fn named(notice: &ExchangeNotice) -> Option<KeyName> {
    Some(KeyName { exchange: notice.id, epoch: notice.epoch, header: notice.header? })
}

pub fn rollback(exchange: ExchangeId, listed: u32, seen: u32) -> Error {
    Fact::Rollback {
        lacks: format!("it has epoch {listed}, and epoch {seen} was seen here"),
        cure: format!("its querier should run `fleetkey exchange finish {exchange}`"),
    }
    .into()
}
