//! Signing keys in the forms that OpenSSL reads and writes.

use ed25519_dalek::pkcs8::{DecodePrivateKey as _, EncodePrivateKey as _, EncodePublicKey as _};
use ed25519_dalek::pkcs8::{DecodePublicKey as _, KeypairBytes, PublicKeyBytes};
use fleetkey_core::{Algorithm, Error as Protocol, PublicKey, Secret};
use p256::pkcs8::{AssociatedOid as _, PrivateKeyInfoRef};
use x509_cert::der::Decode as _;
use x509_cert::der::asn1::SequenceRef;
use zeroize::Zeroizing;

use super::armor::{self, Blocks};
use crate::{Error, Result};

const PRIVATE: &str = "PRIVATE KEY";
pub(super) const PUBLIC: &str = "PUBLIC KEY";

/// Reads a key that another program wrote, in PEM or in DER.
pub(super) fn read_private_file(file: &[u8]) -> Result<(Algorithm, Secret)> {
    match <&SequenceRef>::from_der(file) {
        Ok(_) => from_pkcs8(file).or_else(|| from_sec1(file)).ok_or_else(unreadable),
        Err(_) => read_private(&Blocks::parse(file)?),
    }
}

pub(super) fn read_private(blocks: &Blocks) -> Result<(Algorithm, Secret)> {
    let key = match blocks.find("EC PRIVATE KEY") {
        Some(der) => from_sec1(der),
        None => from_pkcs8(blocks.need(PRIVATE, "an unencrypted secret key file")?),
    };
    key.ok_or_else(unreadable)
}

fn from_pkcs8(der: &[u8]) -> Option<(Algorithm, Secret)> {
    if let Ok(pair) = KeypairBytes::from_pkcs8_der(der) {
        return Some((Algorithm::Ed25519, Secret::new(pair.secret_key)));
    }
    let info = PrivateKeyInfoRef::from_der(der).ok()?;
    info.algorithm.assert_oids(p256::elliptic_curve::ALGORITHM_OID, p256::NistP256::OID).ok()?;
    from_sec1(info.private_key.as_bytes())
}

fn from_sec1(der: &[u8]) -> Option<(Algorithm, Secret)> {
    let mut key = sec1::EcPrivateKey::from_der(der).ok()?;
    // GnuTLS writes the scalar as a signed number, so half of its keys start with an extra zero.
    if let ([0, scalar @ ..], 33) = (key.private_key, key.private_key.len()) {
        key.private_key = scalar;
    }
    Some((Algorithm::P256, Secret::new(p256::SecretKey::try_from(key).ok()?.to_bytes().into())))
}

fn unreadable() -> Error {
    Error::Invalid(
        "the signing key is damaged or encrypted, or is neither Ed25519 nor P-256".into(),
    )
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
