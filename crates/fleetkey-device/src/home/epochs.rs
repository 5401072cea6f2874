//! From a header at the relay to a key in the home.

use alloc::format;

use fleetkey_core::api::Round;
use fleetkey_core::exchange::{
    self, Accepted, Epoch, Exchange, Opened, ProvenSlot, Seen, Unconfirmed,
};
use fleetkey_core::keys::{GroupKey, KeyName, Kind};
use fleetkey_core::trust::Role;
use fleetkey_core::{AsOf, Error as Protocol, ExchangeId};

use super::board::unlisted;
use super::{Home, Site};
use crate::relay::{Client, unless};
use crate::{Error, Fact, Result};

/// A relay is believed about this many epochs beyond those seen, since their leaders' credentials
/// may be gone.
const UNPROVEN_EPOCHS: u32 = 16;

/// How far a party got with one epoch.
pub enum Reached {
    Key(GroupKey),
    /// It took its turn in a round of confirmed mode, so the board has moved on.
    Contributed,
    /// Others hold the confirmation up.
    Waiting,
    /// A device key, of which a querier sees only the header.
    Header,
}

impl<S: Site> Home<S> {
    /// The key `name`, fetched if it is not held. Its epoch may be long past.
    pub fn key(&mut self, relay: &Client<'_>, name: KeyName) -> Result<GroupKey> {
        if !self.holds(&name) && name.epoch > 0 && self.state.memory.find(&name).is_ok() {
            let fetched = self.exchange(relay, name.exchange, AsOf::Archive).and_then(|exchange| {
                self.follow(relay, exchange, name.epoch, Round::Complete, AsOf::Archive)
            });
            unless(404, fetched)?.ok_or_else(|| self.gone(name))?;
        }
        self.held(&name)?.ok_or_else(|| self.lacking(name))
    }

    /// Why the relay has no epoch `name`. It keeps a querier key's for as long as the exchange.
    fn gone(&self, KeyName { exchange, epoch, .. }: KeyName) -> Error {
        let is_live = |seen: &Seen| seen.querier.is_some() && self.site.now() < seen.expires;
        if self.state.memory.latest(&exchange).is_some_and(is_live) {
            return unlisted(exchange);
        }
        self.past_retention(format!("epoch {epoch} of exchange {exchange}"))
    }

    /// Verifies and remembers epoch `number`, opens it if this party can, and does what `round` asks.
    pub fn follow(
        &mut self,
        relay: &Client<'_>,
        exchange: Exchange,
        number: u32,
        round: Round,
        as_of: AsOf,
    ) -> Result<Reached> {
        let is_class = self.role() == Role::Class;
        let delivery = relay.delivery(exchange.id(), number, is_class.then(|| self.party.id()))?;
        let leader = delivery.leader.filter(|_| exchange.terms().kind == Kind::Device);
        let leader = leader.map(|id| relay.credential(id)).transpose()?;
        let id = exchange.id();
        let epoch =
            match Epoch::verify(&self.trust, exchange, &delivery.header, leader.as_ref(), as_of) {
                // Its leader's class may well be in good standing, under a later key.
                Err(Protocol::Revoked { .. }) => {
                    return Err(Fact::Retired { kind: Kind::Device, exchange: Some(id) }.into());
                }
                verified => verified?,
            };
        if epoch.header().epoch != number {
            return Err(Protocol::Replayed { what: "header" }.into());
        }

        // From here no older epoch is current, whether or not this one opens.
        self.make_room_for(&epoch.name(), epoch.exchange().key_owner())?;
        let epoch = self.state.memory.accept(epoch)?;
        self.state.awaited.retain(|&(id, awaited)| id != epoch.name().exchange || awaited > number);
        self.open_epoch(relay, &epoch, delivery.slot.as_ref(), round)
    }

    /// Out of line, so that its values are not on the stack while a signature is checked.
    #[inline(never)]
    fn open_epoch(
        &mut self,
        relay: &Client<'_>,
        epoch: &Accepted,
        slot: Option<&ProvenSlot>,
        round: Round,
    ) -> Result<Reached> {
        let is_class = self.role() == Role::Class;
        let opened = match slot {
            Some(slot) if is_class => exchange::open(&self.party, epoch, slot)?,
            None if is_class => return Err(self.lacking(epoch.name())),
            _ if epoch.exchange().key_owner() == Some(self.party.id()) => {
                exchange::reopen(&self.party, epoch)?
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
            self.keep(key)?;
        }
        Ok(reached)
    }

    fn confirm(
        &mut self,
        relay: &Client<'_>,
        name: KeyName,
        unconfirmed: &Unconfirmed,
        round: Round,
    ) -> Result<Reached> {
        if !self.holds(&name) && !self.state.unconfirmed.contains(&name) {
            self.state.unconfirmed.push(name);
        }
        // The header is stored before anything is signed for it, so no crash lets two be confirmed.
        if matches!(round, Round::Nonce | Round::Confirm) {
            self.commit()?;
        }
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

    /// The highest epoch seen of `id`; 0 before the first.
    pub fn seen_epoch(&self, id: ExchangeId) -> u32 {
        self.state.memory.latest(&id).map_or(0, |seen| seen.name.epoch)
    }

    /// The number that the next epoch of a device key must exceed, given the relay's `claim`.
    ///
    /// Numbers never go down, so one taken on trust could use them all up.
    pub fn last_epoch(&self, relay: &Client<'_>, exchange: &Exchange, claim: u32) -> Result<u32> {
        let seen = self.seen_epoch(exchange.id());
        if claim > seen.saturating_add(UNPROVEN_EPOCHS) {
            let delivery = relay.delivery(exchange.id(), claim, None)?;
            let leader = relay.credential(delivery.leader.ok_or(Protocol::NotLeader)?)?;
            if exchange.verify_epoch_number(&self.trust, &delivery.header, &leader)? != claim {
                return Err(Protocol::Replayed { what: "header" }.into());
            }
        }
        Ok(claim.max(seen))
    }
}
