//! The keys that a fleet shares, however it came by them.
//!
//! Neither kind shows its bytes. A querier key gives out secrets derived from it; a device key
//! gives out nothing, and is only ever used inside this crate.

use alloc::vec::Vec;

use rand_core::CryptoRng;
use zeroize::Zeroizing;

use crate::cbor::Cbor;
use crate::crypto::aead;
use crate::crypto::kdf::{self, Label};
use crate::exchange::Epoch;
use crate::{Digest, ExchangeId, Fingerprint, FleetId, KeyId, Result, Secret, ids};

/// Who holds a key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Cbor)]
pub enum Kind {
    /// One querier and the devices.
    #[default]
    #[n(1)]
    Querier,
    /// The devices alone.
    #[n(2)]
    Device,
}

/// Names one key. With the header's hash in it, two halves of a split fleet cannot mean the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Cbor)]
pub struct KeyName {
    /// The exchange that made it.
    #[n(0)]
    pub exchange: ExchangeId,
    /// Its epoch; 0 for a preshared key.
    #[n(1)]
    pub epoch: u32,
    /// The hash of that epoch's header.
    #[n(2)]
    pub header: Digest,
}

/// A key of either kind.
#[derive(Clone, Debug)]
pub enum GroupKey {
    /// See [`QuerierKey`].
    Querier(QuerierKey),
    /// See [`DeviceKey`].
    Device(DeviceKey),
}

/// A key that one querier shares with the devices.
#[derive(Clone, Debug)]
pub struct QuerierKey {
    pub(crate) material: Material,
    pub(crate) querier: KeyId,
}

/// A key that the devices share, and that no querier or relay has.
///
/// Nothing is exported from it:
///
/// ```compile_fail,E0599
/// fn leak(key: &fleetkey_core::keys::DeviceKey) { key.export("label"); }
/// ```
///
/// And its bytes are out of reach:
///
/// ```compile_fail,E0616
/// fn leak(key: &fleetkey_core::keys::DeviceKey) { let _ = &key.0; }
/// ```
#[derive(Clone, Debug)]
pub struct DeviceKey(pub(crate) Material);

#[derive(Clone, Debug)]
pub(crate) struct Material {
    pub fleet: FleetId,
    pub name: KeyName,
    pub secret: Secret,
}

impl GroupKey {
    /// Which key this is.
    pub fn name(&self) -> KeyName {
        self.material().name
    }

    /// The querier that holds it, or `None` for a device key.
    pub fn querier(&self) -> Option<KeyId> {
        match self {
            Self::Querier(key) => Some(key.querier),
            Self::Device(_) => None,
        }
    }

    /// A public value to compare with other holders.
    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint(ids::prefix(self.material().derive(Label::Fingerprint, &[]).expose_secret()))
    }

    pub(crate) fn new(material: Material, querier: Option<KeyId>) -> Self {
        match querier {
            Some(querier) => Self::Querier(QuerierKey { material, querier }),
            None => Self::Device(DeviceKey(material)),
        }
    }

    pub(crate) fn of_epoch(epoch: &Epoch, secret: Secret) -> Self {
        let exchange = epoch.exchange();
        Self::new(
            Material { fleet: exchange.fleet, name: epoch.name(), secret },
            exchange.key_owner(),
        )
    }

    pub(crate) fn material(&self) -> &Material {
        match self {
            Self::Querier(key) => &key.material,
            Self::Device(key) => &key.0,
        }
    }
}

impl QuerierKey {
    /// Which key this is.
    pub fn name(&self) -> KeyName {
        self.material.name
    }

    /// A secret for use outside fleetkey. It reveals nothing of this key or of other labels.
    pub fn export(&self, label: &str) -> Secret {
        self.material.derive(Label::Export, &[label.as_bytes()])
    }

    /// Seals the key of a file.
    pub fn wrap_file_key(&self, file_key: &[u8], rng: &mut dyn CryptoRng) -> Vec<u8> {
        aead::seal(&self.material.derive(Label::FileKey, &[]), file_key, rng)
    }

    /// Undoes [`Self::wrap_file_key`].
    pub fn unwrap_file_key(&self, wrapped: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
        aead::open(&self.material.derive(Label::FileKey, &[]), wrapped, "file's key")
    }
}

impl Material {
    pub fn derive(&self, label: Label, parts: &[&[u8]]) -> Secret {
        kdf::derive(&self.secret, label, &self.fleet, parts)
    }
}
