//! Signing keys, and the trait behind which hardware can hold them.

use alloc::sync::Arc;
use core::fmt;

use ed25519_dalek::Signer as _;
use hmac::{Hmac, KeyInit as _, Mac as _};
use sha2::Sha256;

use super::kdf::{self, Label};
use super::{ed25519, p256};
use crate::cbor::{Read, Reader, Write, Writer, for_minicbor};
use crate::error::{Error, Result};
use crate::{FleetId, KeyId, Secret, ids};

/// A party's two secrets, wherever they are kept. The protocol needs nothing else of them.
pub trait KeyHolder: Send + Sync {
    /// Signs `message`: pure Ed25519, or ECDSA over its SHA-256 hash as `r` then `s`.
    fn sign(&self, message: &[u8]) -> Result<[u8; 64]>;

    /// HMAC-SHA-256 of `message`, under a secret that is separate from the signing key.
    fn mac(&self, message: &[u8]) -> Result<Secret>;
}

/// A signature scheme.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// Ed25519, verified strictly.
    #[default]
    Ed25519,
    /// ECDSA on P-256 with SHA-256, with the low `s` only.
    P256,
}

/// A public signing key. It has one encoding, so it has one [`KeyId`].
#[derive(Clone, PartialEq, Eq)]
pub struct PublicKey(Point);

#[derive(Clone, PartialEq, Eq)]
enum Point {
    /// Shared, since it takes 192 bytes and a chip's stack would hold many copies.
    Ed25519(Arc<ed25519_dalek::VerifyingKey>),
    P256([u8; 33]),
}

/// A [`KeyHolder`] in memory.
pub struct SoftKey {
    signing: Signing,
    public: PublicKey,
    mac: Secret,
}

enum Signing {
    Ed25519(ed25519_dalek::SigningKey),
    P256(Secret),
}

impl PublicKey {
    /// Reads an Ed25519 key (32 bytes) or a P-256 point (SEC 1, compressed or not).
    #[inline(never)]
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let point = match bytes.try_into() {
            Ok(bytes) => Point::Ed25519(
                ed25519_dalek::VerifyingKey::from_bytes(bytes).or(Err(Error::WeakKey))?.into(),
            ),
            Err(_) => Point::P256(p256::compress(bytes)?),
        };
        Ok(Self(point))
    }

    /// The one encoding: 32 bytes for Ed25519, and 33 for P-256.
    pub fn as_bytes(&self) -> &[u8] {
        match &self.0 {
            Point::Ed25519(key) => key.as_bytes(),
            Point::P256(point) => point,
        }
    }

    /// The scheme that this key is for.
    pub fn algorithm(&self) -> Algorithm {
        match self.0 {
            Point::Ed25519(_) => Algorithm::Ed25519,
            Point::P256(_) => Algorithm::P256,
        }
    }

    /// This key's name within `fleet`.
    pub fn id(&self, fleet: &FleetId) -> KeyId {
        KeyId(ids::prefix(&kdf::hash(Label::KeyId, fleet, &[self.as_bytes()]).0))
    }

    pub(crate) fn verifies(&self, message: &[u8], signature: &[u8; 64]) -> bool {
        match &self.0 {
            Point::Ed25519(key) => ed25519::verifies(key, message, signature),
            Point::P256(point) => p256::verifies(point, message, signature),
        }
    }

    /// Signs through `holder`, which holds the secret half of this key.
    pub(crate) fn sign(&self, holder: &dyn KeyHolder, message: &[u8]) -> Result<[u8; 64]> {
        let signature = holder.sign(message)?;
        match self.0 {
            Point::Ed25519(_) => Ok(signature),
            Point::P256(_) => p256::with_low_s(&signature),
        }
    }

    /// Whether the key is in the prime-order group. One that is not is a second spelling of one
    /// that is, and would pass a revocation list.
    pub(crate) fn has_prime_order(&self) -> bool {
        match &self.0 {
            Point::Ed25519(key) => !key.is_weak() && key.to_edwards().is_torsion_free(),
            Point::P256(_) => true,
        }
    }
}

impl SoftKey {
    /// Takes an Ed25519 seed or a P-256 scalar, and the MAC secret.
    pub fn new(algorithm: Algorithm, signing: &Secret, mac: Secret) -> Result<Self> {
        let (signing, point) = match algorithm {
            Algorithm::Ed25519 => {
                let key = ed25519_dalek::SigningKey::from_bytes(signing.expose_secret());
                let point = Point::Ed25519(key.verifying_key().into());
                (Signing::Ed25519(key), point)
            }
            Algorithm::P256 => {
                (Signing::P256(signing.clone()), Point::P256(p256::public(signing)?))
            }
        };
        Ok(Self { signing, public: PublicKey(point), mac })
    }

    /// The public half of the signing key.
    pub fn public_key(&self) -> &PublicKey {
        &self.public
    }
}

impl KeyHolder for SoftKey {
    fn sign(&self, message: &[u8]) -> Result<[u8; 64]> {
        match &self.signing {
            Signing::Ed25519(key) => Ok(key.sign(message).to_bytes()),
            Signing::P256(scalar) => p256::sign(scalar, message),
        }
    }

    fn mac(&self, message: &[u8]) -> Result<Secret> {
        let hmac =
            Hmac::<Sha256>::new_from_slice(self.mac.expose_secret()).or(Err(Error::WeakKey))?;
        Ok(Secret::new(hmac.chain_update(message).finalize().into_bytes().into()))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.as_bytes()))
    }
}

impl fmt::Debug for SoftKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SoftKey").field("public", &self.public).finish_non_exhaustive()
    }
}

for_minicbor!(PublicKey);

impl Write for PublicKey {
    fn write(&self, w: &mut Writer) {
        w.bytes(self.as_bytes());
    }
}

impl Read for PublicKey {
    fn read(r: &mut Reader<'_>) -> Self {
        Self::from_bytes(r.bytes()).unwrap_or_else(|_| r.refuse(Self(Point::P256([0; 33]))))
    }
}
