//! Using a token's secrets.

use cryptoki::mechanism::Mechanism;
use cryptoki::mechanism::eddsa::{EddsaParams, EddsaSignatureScheme};
use cryptoki::object::ObjectHandle;
use cryptoki::session::Session;
use ed25519_dalek::Verifier as _;
use fleetkey_core::{Algorithm, PublicKey, Secret};
use sha2::{Digest as _, Sha256};
use zeroize::Zeroizing;

use super::{Result, TokenFault};

/// No module is known to refuse a message of this length.
const SHORT_BYTES: usize = 256;

pub(super) fn sign(
    session: &Session,
    key: ObjectHandle,
    algorithm: Algorithm,
    message: &[u8],
) -> Result<[u8; 64]> {
    let signature = match algorithm {
        Algorithm::Ed25519 => {
            let pure = Mechanism::Eddsa(EddsaParams::new(EddsaSignatureScheme::Pure));
            // Modules have no common code for "too long", so a short message tells.
            session.sign(&pure, key, message).map_err(|error| {
                match message.len() > SHORT_BYTES && session.sign(&pure, key, &probe()).is_ok() {
                    true => TokenFault::TooLong { bytes: message.len() },
                    false => error.into(),
                }
            })?
        }
        // Hashed here, since small secure elements offer only the bare mechanism.
        _ => session.sign(&Mechanism::Ecdsa, key, &Sha256::digest(message))?,
    };
    signature.try_into().map_err(|_| TokenFault::Failed("a signature was not 64 bytes".into()))
}

pub(super) fn hmac(session: &Session, key: ObjectHandle, message: &[u8]) -> Result<Secret> {
    let tag = Zeroizing::new(session.sign(&Mechanism::Sha256Hmac, key, message)?);
    Secret::from_slice(&tag).ok_or_else(|| TokenFault::Failed("a MAC was not 32 bytes".into()))
}

/// Whether `key` signs a fresh challenge for `public`.
pub(super) fn proves(session: &Session, key: ObjectHandle, public: &PublicKey) -> Result<bool> {
    let probe = probe();
    Ok(verify(public, &probe, &sign(session, key, public.algorithm(), &probe)?).is_some())
}

/// Fresh, and unlike any message of the protocol.
pub(super) fn probe() -> Vec<u8> {
    [&b"token probe "[..], &rand::random::<[u8; 32]>()].concat()
}

fn verify(public: &PublicKey, message: &[u8], signature: &[u8; 64]) -> Option<()> {
    if let Ok(ed25519) = public.as_bytes().try_into() {
        let key = ed25519_dalek::VerifyingKey::from_bytes(ed25519).ok()?;
        return key.verify_strict(message, &signature.into()).ok();
    }
    let key = p256::ecdsa::VerifyingKey::from_sec1_bytes(public.as_bytes()).ok()?;
    key.verify(message, &p256::ecdsa::Signature::from_slice(signature).ok()?).ok()
}
