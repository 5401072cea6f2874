//! One's own identity within a fleet.

use alloc::{sync::Arc, vec::Vec};
use core::fmt;

use crate::crypto::kdf::{self, Label};
use crate::trust::Fleet;
use crate::{FleetId, KeyHolder, KeyId, Message, PublicKey, Result, Secret, Signed, Suite};

/// A class, a querier or the authority, with access to its own secrets.
#[derive(Clone)]
pub struct Party {
    pub(crate) fleet: FleetId,
    pub(crate) suite: Suite,
    key: PublicKey,
    id: KeyId,
    holder: Arc<dyn KeyHolder>,
}

impl Party {
    /// `holder` must hold the secret half of `key`.
    pub fn new(fleet: &Fleet, key: PublicKey, holder: Arc<dyn KeyHolder>) -> Self {
        Self { fleet: fleet.id(), suite: fleet.suite(), id: key.id(&fleet.id()), key, holder }
    }

    /// The name of this party's key.
    pub fn id(&self) -> KeyId {
        self.id
    }

    /// This party's public signing key.
    pub fn public_key(&self) -> &PublicKey {
        &self.key
    }

    /// Signs `message` under its own label and the fleet's id.
    pub fn sign<T: Message>(&self, message: &T) -> Result<Signed<T>> {
        Signed::new(message, &self.fleet, &self.key, &*self.holder)
    }

    /// Signs a bare frame. No COSE structure starts as a frame does, so neither can pass for the other.
    pub(crate) fn sign_frame(&self, frame: &[u8]) -> Result<[u8; 64]> {
        self.key.sign(&*self.holder, frame)
    }

    pub(crate) fn mac(&self, label: Label, parts: &[&[u8]]) -> Result<Secret> {
        self.holder.mac(&kdf::frame(label, &self.fleet, parts))
    }

    /// Seeds the HPKE key pair to which wrapped and preshared keys are sealed.
    pub(crate) fn standing_secret(&self) -> Result<Secret> {
        self.mac(Label::StandingSecret, &[])
    }

    pub(crate) fn standing_key(&self) -> Result<Vec<u8>> {
        Ok(self.suite.wrapping()?.public(&self.standing_secret()?))
    }
}

impl fmt::Debug for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Party").field("id", &self.id).finish_non_exhaustive()
    }
}
