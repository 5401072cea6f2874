//! A device's state and steps. Nothing here depends on the board.
//!
//! The steps are kept out of line, so that the stack holds one step's values and not their sum.

use alloc::{boxed::Box, sync::Arc, vec::Vec};

use fleetkey_core::exchange::{self, Accepted, Announcement, Epoch, Exchange};
use fleetkey_core::exchange::{Memory, Mode, Opened, ProvenSlot, Share};
use fleetkey_core::keys::GroupKey;
use fleetkey_core::trust::{Bulletin, Fleet, Trust};
use fleetkey_core::{Algorithm, AsOf, Certified, Error, Fingerprint, KeyId, Party};
use fleetkey_core::{Secret, Signed, SoftKey, Time, policy};
use fleetkey_link::{Notice, at_most};

use crate::{LIMITS, SUITE};

/// A member of one class.
pub struct Device {
    trust: Trust,
    class: Party,
    memory: Memory,
    /// Only keys that `memory` calls the newest.
    keys: Vec<GroupKey>,
    /// The epoch whose slot comes next.
    accepted: Option<Accepted>,
}

/// Why a request was refused, in one word: the core's sentences would not fit in flash.
pub struct Refusal(pub &'static str);

const UNSUPPORTED: Refusal = Refusal("unsupported");

impl Device {
    /// A device of the class with these two secrets.
    #[inline(never)]
    pub fn new(fleet: &[u8], signing: &[u8], mac: &[u8]) -> Result<Box<Self>, Refusal> {
        let fleet = Fleet::from_bytes(fleet)?;
        if fleet.suite() != SUITE {
            return Err(UNSUPPORTED);
        }
        let secret = |bytes| Secret::from_slice(bytes).ok_or(Error::Malformed { what: "secret" });
        let holder = SoftKey::new(Algorithm::Ed25519, &secret(signing)?, secret(mac)?)?;
        Ok(Box::new(Self {
            class: Party::new(&fleet, holder.public_key().clone(), Arc::new(holder)),
            trust: Trust::new(fleet),
            memory: Memory::default(),
            keys: Vec::with_capacity(LIMITS.keys),
            accepted: None,
        }))
    }

    /// Follows the authority.
    #[inline(never)]
    pub fn update(&mut self, bulletin: &Bulletin) -> Result<(), Refusal> {
        self.accepted = None;
        let generation = self.trust.generation();
        self.trust.update(bulletin)?;
        if self.trust.generation() > generation {
            self.memory.forget_overruled(&self.trust);
        }
        Ok(())
    }

    /// Step 1.
    #[inline(never)]
    pub fn share(
        &self,
        now: Time,
        announcement: &Certified<Announcement>,
    ) -> Result<Signed<Share>, Refusal> {
        let exchange = Exchange::verify(&self.trust, announcement, AsOf::Now(now))?;
        // A class that sent a share and never confirmed would hold up the whole fleet.
        if exchange.terms().mode == Mode::Confirmed {
            return Err(UNSUPPORTED);
        }
        Ok(exchange::share(&self.class, &exchange)?)
    }

    /// Checks a header and remembers it. It displaces an older key even if no slot follows.
    #[inline(never)]
    pub fn accept(&mut self, now: Time, notice: &Notice) -> Result<(), Refusal> {
        self.accepted = None;
        let Notice { announcement, header, leader } = notice;
        let exchange = Exchange::verify(&self.trust, announcement, AsOf::Now(now))?;
        let epoch = Epoch::verify(&self.trust, exchange, header, leader.as_ref(), AsOf::Now(now))?;
        self.remember(epoch)
    }

    /// Step 3, for the header just accepted. An older epoch opens, but its key is not kept.
    #[inline(never)]
    pub fn open(&mut self, slot: &ProvenSlot) -> Result<Fingerprint, Refusal> {
        let epoch = self.accepted.take().ok_or(Refusal("no-header"))?;
        let Opened::Key(key) = exchange::open(&self.class, &epoch, slot)? else {
            return Err(UNSUPPORTED);
        };
        let fingerprint = key.fingerprint();
        if is_newest(&self.memory, &key) && self.keys.iter().all(|held| held.name() != key.name()) {
            at_most("list of keys", self.keys.len() + 1, LIMITS.keys)?;
            self.keys.push(key);
        }
        Ok(fingerprint)
    }

    /// The key under which something new may be sealed: `querier`'s, or the device key for `None`.
    pub fn current(&self, now: Time, querier: Option<KeyId>) -> Result<&GroupKey, Refusal> {
        const NO_KEY: Refusal = Refusal("no-key");
        let newest = self.memory.newest(querier).ok_or(NO_KEY)?;
        newest.check_fit(&self.trust, now)?;
        self.keys.iter().find(|key| key.name() == newest.name).ok_or(NO_KEY)
    }

    #[inline(never)]
    fn remember(&mut self, epoch: Epoch) -> Result<(), Refusal> {
        if self.memory.find(&epoch.name())?.is_none() {
            if self.memory.iter().count() >= LIMITS.headers {
                let spare = policy::spare_header(&self.memory, &self.trust);
                self.memory.retain(|seen| Some(seen.name) != spare);
            }
            at_most("replay memory", self.memory.iter().count() + 1, LIMITS.headers)?;
        }
        self.accepted = Some(self.memory.accept(epoch)?);
        self.keys.retain(|key| is_newest(&self.memory, key));
        Ok(())
    }
}

fn is_newest(memory: &Memory, key: &GroupKey) -> bool {
    memory.newest(key.querier()).is_some_and(|seen| seen.name == key.name())
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(error.code())
    }
}
