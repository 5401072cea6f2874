//! Encryption for what a party keeps in storage that it does not trust.

use alloc::vec::Vec;

use rand_core::CryptoRng;
use zeroize::Zeroizing;

use crate::cbor::Cbor;
use crate::crypto::aead;
use crate::crypto::kdf::{self, Label};
use crate::keys::{GroupKey, KeyName, Material};
use crate::{DeviceId, Error, FleetId, KeyId, Party, Result, Secret, wire};

/// A storage key that only one key holder, as one device, can derive.
#[derive(Clone, Debug)]
pub struct Vault {
    fleet: FleetId,
    secret: Secret,
}

/// A group key at rest. Only [`Vault::unwrap`] opens it, and that gives a [`GroupKey`], not bytes.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
pub struct WrappedKey {
    #[n(0)]
    name: KeyName,
    #[cbor(n(1), with = "minicbor::bytes")]
    sealed: Vec<u8>,
    #[n(2)]
    querier: Option<KeyId>,
}

impl Vault {
    /// The vault of `party` on `device`.
    pub fn new(party: &Party, device: &DeviceId) -> Result<Self> {
        Ok(Self { fleet: party.fleet, secret: party.mac(Label::VaultSecret, &[&device.0])? })
    }

    /// Seals a record. It opens under the same `name` only, so records cannot be swapped.
    pub fn seal(&self, name: &str, plain: &[u8], rng: &mut dyn CryptoRng) -> Vec<u8> {
        aead::seal(&self.key(Label::VaultRecord, name.as_bytes()), plain, rng)
    }

    /// Undoes [`Self::seal`].
    pub fn open(&self, name: &str, sealed: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
        self.open_owned(name, sealed.to_vec())
    }

    /// [`Self::seal`] with no copy, if `plain` has 40 bytes to spare.
    #[doc(hidden)]
    pub fn seal_owned(
        &self,
        name: &str,
        plain: Zeroizing<Vec<u8>>,
        rng: &mut dyn CryptoRng,
    ) -> Vec<u8> {
        aead::seal_owned(&self.key(Label::VaultRecord, name.as_bytes()), plain, rng)
    }

    /// [`Self::open`] with no copy.
    #[doc(hidden)]
    pub fn open_owned(&self, name: &str, sealed: Vec<u8>) -> Result<Zeroizing<Vec<u8>>> {
        aead::open_owned(&self.key(Label::VaultRecord, name.as_bytes()), sealed, "stored record")
    }

    /// Seals a group key, together with its name and kind.
    pub fn wrap(&self, key: &GroupKey, rng: &mut dyn CryptoRng) -> WrappedKey {
        let (name, querier) = (key.name(), key.querier());
        let sealed = aead::seal(
            &self.wrapping_key(name, querier),
            key.material().secret.expose_secret(),
            rng,
        );
        WrappedKey { name, sealed, querier }
    }

    /// Undoes [`Self::wrap`].
    pub fn unwrap(&self, wrapped: &WrappedKey) -> Result<GroupKey> {
        let what = "stored key";
        let plain =
            aead::open(&self.wrapping_key(wrapped.name, wrapped.querier), &wrapped.sealed, what)?;
        let secret = Secret::from_slice(&plain).ok_or(Error::Malformed { what })?;
        Ok(GroupKey::new(
            Material { fleet: self.fleet, name: wrapped.name, secret },
            wrapped.querier,
        ))
    }

    /// Binding the querier keeps a device key from being relabelled as one that exports.
    fn wrapping_key(&self, name: KeyName, querier: Option<KeyId>) -> Secret {
        self.key(Label::VaultKey, &wire::encode(&(name, querier)))
    }

    fn key(&self, label: Label, context: &[u8]) -> Secret {
        kdf::derive(&self.secret, label, &self.fleet, &[context])
    }
}

impl WrappedKey {
    /// Which key this is.
    pub fn name(&self) -> KeyName {
        self.name
    }

    /// The querier that holds it, or `None` for a device key.
    pub fn querier(&self) -> Option<KeyId> {
        self.querier
    }
}
