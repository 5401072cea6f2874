//! Changing the authority's key.

use fleetkey_core::trust::{Revocations, Rollover};
use zeroize::Zeroizing;

use super::{Authority, key_file};
use crate::{Error, Keys, Result};

impl Authority {
    /// Hands over to `keys`, and signs everything again with them. Parties follow through the
    /// relay, however long they sleep, and from then on refuse what the old key signed.
    ///
    /// No group key, query or revocation is lost. Returns the new key's generation.
    pub fn roll_over(&mut self, keys: &Keys) -> Result<u32> {
        self.hand_over(keys, self.trust.revocations().next(&[]))
    }

    /// Like [`Self::roll_over`], after the current key was stolen. It also voids whatever the thief
    /// revoked, and retires every group key, since the thief may have enrolled a class.
    pub fn overrule(&mut self, keys: &Keys) -> Result<u32> {
        self.hand_over(keys, self.trust.revocations().overruling(self.party.id(), &mut rand::rng()))
    }

    fn hand_over(&mut self, keys: &Keys, list: Revocations) -> Result<u32> {
        let generation = self.trust.generation() + 1;
        let key_name = key_file(generation);
        // A key left by an attempt that was cut short is taken up, since secrets are never overwritten.
        let keys = match self.files.read(&key_name)? {
            Some(pem) => Keys::from_pem(&Zeroizing::new(pem))?,
            None => keys.clone(),
        };
        let successor = keys.party(self.fleet());
        // An easy slip with tokens, where a label that is in use picks an existing key.
        if self.trust.is_or_was_authority(keys.public_key()) {
            return Err(Error::Invalid(
                "that is the authority's current key, or an earlier one; give a new one".into(),
            ));
        }
        if let Some(entry) = self.registry.entries.iter().find(|entry| entry.id == successor.id()) {
            return Err(Error::Invalid(format!(
                "that key was enrolled as {}; give a new one",
                entry.name
            )));
        }
        let mut next = self.registry.clone();
        next.bulletin
            .rollovers
            .push(self.party.sign(&Rollover::new(generation, keys.public_key().clone()))?);
        next.bulletin.revocations = Some(successor.sign(&list)?);
        // Serials stay, so that a later credential which this home has missed still shows as later.
        for entry in &mut next.entries {
            entry.reissue(&self.trust, &successor, |_| ())?;
        }
        self.certify_again(&mut next, &successor)?;
        if self.files.read(&key_name)?.is_none() {
            self.files.write(&key_name, keys.to_pem()?.as_bytes())?;
        }
        self.commit(next)?;
        self.party = successor;
        Ok(generation)
    }
}
