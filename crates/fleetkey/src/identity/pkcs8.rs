//! Signing keys in the forms that OpenSSL reads and writes.

use ed25519_dalek::pkcs8::{DecodePrivateKey as _, EncodePrivateKey as _, EncodePublicKey as _};
use ed25519_dalek::pkcs8::{DecodePublicKey as _, KeypairBytes, PublicKeyBytes};
use fleetkey_core::{Algorithm, Error as Protocol, PublicKey, Secret};
use zeroize::Zeroizing;

use super::armor::{self, Blocks};
use crate::{Error, Result};

const PRIVATE: &str = "PRIVATE KEY";
pub(super) const PUBLIC: &str = "PUBLIC KEY";

pub(super) fn read_private(blocks: &Blocks) -> Result<(Algorithm, Secret)> {
    let p256 = |key: p256::SecretKey| (Algorithm::P256, Secret::new(key.to_bytes().into()));
    let key = match blocks.find("EC PRIVATE KEY") {
        Some(der) => p256::SecretKey::from_sec1_der(der).ok().map(p256),
        None => {
            let der = blocks.need(PRIVATE, "an unencrypted secret key file")?;
            let ed25519 =
                KeypairBytes::from_pkcs8_der(der).map(|pair| Secret::new(pair.secret_key));
            let ed25519 = ed25519.ok().map(|seed| (Algorithm::Ed25519, seed));
            ed25519.or_else(|| p256::SecretKey::from_pkcs8_der(der).ok().map(p256))
        }
    };
    key.ok_or_else(|| {
        Error::Invalid("the signing key is damaged, or is neither Ed25519 nor P-256".into())
    })
}

pub(super) fn write_private(algorithm: Algorithm, secret: &Secret) -> Result<Zeroizing<String>> {
    let bytes = secret.expose_secret();
    let der = match algorithm {
        // With no public key this is PKCS#8 version 1, the only one that OpenSSL 3.0 reads.
        Algorithm::Ed25519 => {
            KeypairBytes { secret_key: *bytes, public_key: None }.to_pkcs8_der().ok()
        }
        _ => p256::SecretKey::from_slice(bytes).ok().and_then(|key| key.to_pkcs8_der().ok()),
    };
    Ok(armor::block(PRIVATE, der.ok_or(Protocol::WeakKey)?.as_bytes()).into())
}

/// Reads a SubjectPublicKeyInfo. A P-256 point may be compressed or not.
pub(super) fn read_public(der: &[u8]) -> Option<PublicKey> {
    match PublicKeyBytes::from_public_key_der(der) {
        Ok(ed25519) => PublicKey::from_bytes(&ed25519.0).ok(),
        Err(_) => {
            PublicKey::from_bytes(&p256::PublicKey::from_public_key_der(der).ok()?.to_sec1_bytes())
                .ok()
        }
    }
}

pub(super) fn write_public(key: &PublicKey) -> Result<String> {
    let der = match key.as_bytes().try_into() {
        Ok(ed25519) => PublicKeyBytes(ed25519).to_public_key_der().ok(),
        Err(_) => p256::PublicKey::from_sec1_bytes(key.as_bytes())
            .ok()
            .and_then(|key| key.to_public_key_der().ok()),
    };
    Ok(armor::block(PUBLIC, der.ok_or(Protocol::WeakKey)?.as_bytes()))
}
