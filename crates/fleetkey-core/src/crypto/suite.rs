//! The two suites behind one interface: a key agreement for shares, and HPKE for standing keys.

use alloc::vec::Vec;
use core::marker::PhantomData;

use hpke::{Deserializable as _, OpModeR, OpModeS, Serializable as _};
use hpke::{aead::ChaCha20Poly1305, kdf::HkdfSha256};
use rand_core::CryptoRng;
use zeroize::Zeroizing;

use crate::Secret;
use crate::cbor::Cbor;
use crate::error::{Error, Result, require};

/// The public-key encryption that a fleet uses. It is part of the fleet's id, so it never changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub enum Suite {
    /// X25519.
    #[default]
    #[n(1)]
    X25519,
    /// X-Wing: X25519 with ML-KEM-768. Signatures stay classical.
    #[n(2)]
    XWing,
}

impl Suite {
    pub(crate) fn agreement(self) -> Result<&'static dyn Agreement> {
        match self {
            Self::X25519 => Ok(&super::x25519::X25519),
            Self::XWing => super::xwing::agreement(),
        }
    }

    pub(crate) fn wrapping(self) -> Result<&'static dyn Wrapping> {
        match self {
            Self::X25519 => Ok(&Hpke::<hpke::kem::X25519HkdfSha256>(PhantomData)),
            Self::XWing => super::xwing::wrapping(),
        }
    }
}

/// How a leader and a class come to the secret x_i.
pub(crate) trait Agreement: Sync {
    /// z_i, from r_i. The leader's z_0 comes from r_0 by [`Self::common`].
    fn public(&self, secret: &Secret) -> Vec<u8>;

    /// z_0, in a suite where one value serves every slot.
    fn common(&self, r_0: &Secret) -> Option<[u8; 32]>;

    /// The leader's side: x_i, and the encapsulation that this slot needs, if any.
    fn send(&self, r_0: &Secret, z_i: &[u8], rng: &mut dyn CryptoRng) -> Result<(Secret, Vec<u8>)>;

    /// The class's side: x_i, and its own z_i. `z_0` is the common value or the encapsulation.
    fn receive(&self, r_i: &Secret, z_0: &[u8]) -> Result<(Secret, Vec<u8>)>;
}

/// HPKE (RFC 9180) in base mode, with HKDF-SHA-256 and ChaCha20-Poly1305.
pub(crate) trait Wrapping: Sync {
    /// The public key of `DeriveKeyPair(seed)`.
    fn public(&self, seed: &Secret) -> Vec<u8>;

    /// The encapsulated key and the ciphertext.
    fn seal(
        &self,
        to: &[u8],
        info: &[u8],
        plain: &[u8],
        rng: &mut dyn CryptoRng,
    ) -> Result<(Vec<u8>, Vec<u8>)>;

    fn open(
        &self,
        seed: &Secret,
        info: &[u8],
        enc: &[u8],
        sealed: &[u8],
    ) -> Option<Zeroizing<Vec<u8>>>;
}

pub(super) struct Hpke<K>(pub(super) PhantomData<fn() -> K>);

impl<K: hpke::Kem> Wrapping for Hpke<K> {
    fn public(&self, seed: &Secret) -> Vec<u8> {
        K::derive_keypair(seed.expose_secret()).1.to_bytes().to_vec()
    }

    fn seal(
        &self,
        to: &[u8],
        info: &[u8],
        plain: &[u8],
        mut rng: &mut dyn CryptoRng,
    ) -> Result<(Vec<u8>, Vec<u8>)> {
        require(to.len() == K::PublicKey::size(), Error::WrongSuite { what: "standing key" })?;
        let to = K::PublicKey::from_bytes(to).or(Err(Error::WeakKey))?;
        let (enc, sealed) = hpke::single_shot_seal_with_rng::<ChaCha20Poly1305, HkdfSha256, K>(
            &OpModeS::Base,
            &to,
            info,
            plain,
            &[],
            &mut rng,
        )
        .or(Err(Error::WeakKey))?;
        Ok((enc.to_bytes().to_vec(), sealed))
    }

    fn open(
        &self,
        seed: &Secret,
        info: &[u8],
        enc: &[u8],
        sealed: &[u8],
    ) -> Option<Zeroizing<Vec<u8>>> {
        let enc = K::EncappedKey::from_bytes(enc).ok()?;
        let (key, _) = K::derive_keypair(seed.expose_secret());
        let open = hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, K>;
        open(&OpModeR::Base, &key, &enc, info, sealed, &[]).ok().map(Zeroizing::new)
    }
}
