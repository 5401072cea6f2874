//! The signatures that issuers may make.

use p256::ecdsa::signature::hazmat::PrehashVerifier as _;
use rustls::pki_types::alg_id;
use sha2::{Digest as _, Sha256, Sha384, Sha512};
use x509_cert::der::Encode as _;
use x509_cert::spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoOwned};

pub(super) enum Unverified {
    Forged,
    Unsupported,
}

pub(super) fn verify(
    key: &SubjectPublicKeyInfoOwned,
    algorithm: &AlgorithmIdentifierOwned,
    message: &[u8],
    signature: &[u8],
) -> Result<(), Unverified> {
    let (kind, algorithm) = (content(&key.algorithm)?, content(algorithm)?);
    let key = key.subject_public_key.as_bytes().ok_or(Unverified::Unsupported)?;
    let is_sound = match ecdsa_digest(&algorithm, message) {
        Some(digest) => ecdsa(&kind, key, &digest, signature)?,
        None => (webpki::ALL_VERIFICATION_ALGS.iter())
            .find(|one| *one.signature_alg_id() == *algorithm && *one.public_key_alg_id() == *kind)
            .ok_or(Unverified::Unsupported)?
            .verify_signature(key, message, signature)
            .is_ok(),
    };
    is_sound.then_some(()).ok_or(Unverified::Forged)
}

fn ecdsa_digest(algorithm: &[u8], message: &[u8]) -> Option<Vec<u8>> {
    match algorithm {
        _ if *algorithm == *alg_id::ECDSA_SHA256 => Some(Sha256::digest(message).to_vec()),
        _ if *algorithm == *alg_id::ECDSA_SHA384 => Some(Sha384::digest(message).to_vec()),
        _ if *algorithm == *alg_id::ECDSA_SHA512 => Some(Sha512::digest(message).to_vec()),
        _ => None,
    }
}

/// Any curve with any digest, of which `webpki` has only some pairs.
fn ecdsa(curve: &[u8], key: &[u8], digest: &[u8], signature: &[u8]) -> Result<bool, Unverified> {
    macro_rules! on {
        ($curve:ident) => {
            $curve::ecdsa::VerifyingKey::from_sec1_bytes(key)
                .and_then(|key| {
                    key.verify_prehash(digest, &$curve::ecdsa::Signature::from_der(signature)?)
                })
                .is_ok()
        };
    }
    match curve {
        _ if *curve == *alg_id::ECDSA_P256 => Ok(on!(p256)),
        _ if *curve == *alg_id::ECDSA_P384 => Ok(on!(p384)),
        _ if *curve == *alg_id::ECDSA_P521 => Ok(on!(p521)),
        _ => Err(Unverified::Unsupported),
    }
}

/// An identifier without its outer SEQUENCE, as `alg_id` spells them.
fn content(identifier: &AlgorithmIdentifierOwned) -> Result<Vec<u8>, Unverified> {
    let parts = [identifier.oid.to_der(), identifier.parameters.to_der()];
    let parts: Result<Vec<_>, _> = parts.into_iter().collect();
    Ok(parts.or(Err(Unverified::Unsupported))?.concat())
}
