//! ECDSA on P-256, or a refusal of it in builds without the `p256` feature.

pub(super) use imp::{compress, public, sign, verifies, with_low_s};

#[cfg(feature = "p256")]
mod imp {
    use p256::ecdsa::signature::{Signer as _, Verifier as _};
    use p256::ecdsa::{Signature, SigningKey, VerifyingKey};

    use crate::{Error, Result, Secret};

    pub fn compress(point: &[u8]) -> Result<[u8; 33]> {
        compressed(&VerifyingKey::from_sec1_bytes(point).or(Err(Error::WeakKey))?)
    }

    pub fn public(scalar: &Secret) -> Result<[u8; 33]> {
        compressed(signing_key(scalar)?.verifying_key())
    }

    pub fn sign(scalar: &Secret, message: &[u8]) -> Result<[u8; 64]> {
        let signature: Signature =
            signing_key(scalar)?.try_sign(message).or(Err(Error::WeakKey))?;
        Ok(signature.to_bytes().into())
    }

    /// Tokens return either `s`. Only the low one is accepted, so nobody can re-spell a message.
    pub fn with_low_s(signature: &[u8; 64]) -> Result<[u8; 64]> {
        let signature = Signature::from_slice(signature)
            .map_err(|_| Error::Holder("it returned no ECDSA signature".into()))?;
        Ok(signature.normalize_s().to_bytes().into())
    }

    #[inline(never)]
    pub fn verifies(point: &[u8; 33], message: &[u8], signature: &[u8; 64]) -> bool {
        VerifyingKey::from_sec1_bytes(point).is_ok_and(|key| is_signed_by(&key, message, signature))
    }

    /// Out of line, so that its tables are not on the stack while the point is decompressed.
    #[inline(never)]
    fn is_signed_by(key: &VerifyingKey, message: &[u8], signature: &[u8; 64]) -> bool {
        let signature = Signature::from_slice(signature);
        signature.is_ok_and(|sig| sig == sig.normalize_s() && key.verify(message, &sig).is_ok())
    }

    fn signing_key(scalar: &Secret) -> Result<SigningKey> {
        SigningKey::from_slice(scalar.expose_secret()).or(Err(Error::WeakKey))
    }

    fn compressed(key: &VerifyingKey) -> Result<[u8; 33]> {
        key.to_sec1_point(true).as_bytes().try_into().or(Err(Error::WeakKey))
    }
}

#[cfg(not(feature = "p256"))]
mod imp {
    use crate::{Error, Result, Secret};

    const ABSENT: Error = Error::Unsupported("P-256");

    pub fn compress(_: &[u8]) -> Result<[u8; 33]> {
        Err(ABSENT)
    }

    pub fn public(_: &Secret) -> Result<[u8; 33]> {
        Err(ABSENT)
    }

    pub fn sign(_: &Secret, _: &[u8]) -> Result<[u8; 64]> {
        Err(ABSENT)
    }

    pub fn with_low_s(_: &[u8; 64]) -> Result<[u8; 64]> {
        Err(ABSENT)
    }

    pub fn verifies(_: &[u8; 33], _: &[u8], _: &[u8; 64]) -> bool {
        false
    }
}
