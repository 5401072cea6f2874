//! How a slot hides r from all but one class. Both directions stand side by side here.

use alloc::vec::Vec;

use rand_core::CryptoRng;

use super::share::share_secret;
use super::{Exchange, Slot};
use crate::crypto::kdf::{self, Label};
use crate::error::{Error, Result, require};
use crate::{Digest, KeyId, Party, Secret};

/// What every slot of one epoch is bound to.
pub(super) struct Lock<'a> {
    pub exchange: &'a Exchange,
    pub epoch: u32,
    /// z_0, where all slots have it in common.
    pub common: Option<[u8; 32]>,
}

impl Lock<'_> {
    /// y_i = r ⊕ KDF(x_i, id, epoch, class, z_0, z_i), with x_i = z_i^r_0.
    pub fn mask(
        &self,
        r: &Secret,
        r_0: &Secret,
        class: KeyId,
        z_i: Vec<u8>,
        rng: &mut dyn CryptoRng,
    ) -> Result<Slot> {
        let (x_i, encapsulation) = self.exchange.terms().suite.agreement()?.send(r_0, &z_i, rng)?;
        let mut slot = Slot { class, share: z_i, encapsulation, locked: Vec::new() };
        slot.locked = self.pad(&x_i, &slot).xor(r.expose_secret()).expose_secret().to_vec();
        Ok(slot)
    }

    /// r = y_i ⊕ KDF(x_i, id, epoch, class, z_0, z_i), with x_i = z_0^r_i.
    pub fn unmask(&self, class: &Party, slot: &Slot) -> Result<Secret> {
        let r_i = share_secret(class, &self.exchange.id())?;
        let (x_i, z_i) = class.suite.agreement()?.receive(&r_i, self.z_0(slot))?;
        require(slot.share == z_i, Error::WrongShare)?;
        let y_i = slot.locked[..].try_into().or(Err(Error::Malformed { what: "slot" }))?;
        Ok(self.pad(&x_i, slot).xor(y_i))
    }

    /// Seals r to a class's standing key.
    pub fn wrap(
        &self,
        r: &Secret,
        class: KeyId,
        standing: &[u8],
        rng: &mut dyn CryptoRng,
    ) -> Result<Slot> {
        let hpke = self.exchange.terms().suite.wrapping()?;
        let (encapsulation, locked) =
            hpke.seal(standing, &self.info(class), r.expose_secret(), rng)?;
        Ok(Slot { class, share: Vec::new(), encapsulation, locked })
    }

    pub fn unwrap(&self, class: &Party, slot: &Slot) -> Result<Secret> {
        let (hpke, seed) = (class.suite.wrapping()?, class.standing_secret()?);
        let r = hpke.open(&seed, &self.info(class.id()), &slot.encapsulation, &slot.locked);
        r.and_then(|r| Secret::from_slice(&r)).ok_or(Error::Undecryptable { what: "slot" })
    }

    /// Masks or unmasks a querier's own copy of r. The root is fresh, so no pad is used twice.
    pub fn for_querier(&self, querier: &Party, root: &Digest, value: &[u8; 32]) -> Result<Secret> {
        let parts: [&[u8]; 3] = [&self.exchange.id().0, &self.epoch.to_be_bytes(), &root.0];
        Ok(querier.mac(Label::LeaderMask, &parts)?.xor(value))
    }

    fn pad(&self, x_i: &Secret, slot: &Slot) -> Secret {
        let (id, epoch) = (self.exchange.id(), self.epoch.to_be_bytes());
        let parts: [&[u8]; 5] = [&id.0, &epoch, &slot.class.0, self.z_0(slot), &slot.share];
        kdf::derive(x_i, Label::SlotMask, &self.exchange.fleet, &parts)
    }

    fn z_0<'a>(&'a self, slot: &'a Slot) -> &'a [u8] {
        self.common.as_ref().map_or(&slot.encapsulation, |common| common)
    }

    fn info(&self, class: KeyId) -> Vec<u8> {
        let parts: [&[u8]; 3] = [&self.exchange.id().0, &self.epoch.to_be_bytes(), &class.0];
        kdf::frame(Label::WrappedSlot, &self.exchange.fleet, &parts)
    }
}
