//! The primitives. A party reaches them only through its [`Meter`], so none goes uncounted.

use anyhow::{Context, Result};
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use hkdf::Hkdf;
use rand::RngExt;
use rand::rngs::StdRng;
use sha2::{Digest, Sha256};

use crate::group::{Bytes, Group};

/// Operations, under the headings of Table 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// T_exp: exponentiations.
    pub exp: usize,
    /// T_H: hashes and MACs.
    pub hash: usize,
    /// T_sig: signatures made or verified.
    pub sig: usize,
    /// T_per: one-way permutations.
    pub per: usize,
    /// T_psf: pseudorandom functions.
    pub psf: usize,
}

/// One party's processor.
pub struct Meter {
    group: &'static dyn Group,
    rng: StdRng,
    counts: Counts,
}

impl Meter {
    /// A party whose random values come from `seed`.
    pub fn new(group: &'static dyn Group, seed: u64) -> Self {
        Self { group, rng: synthetic::rng(seed), counts: Counts::default() }
    }

    /// What it has done so far.
    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// A random exponent. Table 1 puts no cost on randomness.
    pub fn random(&mut self) -> Bytes {
        self.group.exponent(self.rng.random())
    }

    /// A long-term key, as made at manufacture.
    pub fn signing_key(&mut self) -> SigningKey {
        SigningKey::from_bytes(&self.rng.random())
    }

    /// g to the power `exponent`.
    pub fn base(&mut self, exponent: &[u8]) -> Bytes {
        self.counts.exp += 1;
        self.group.base(exponent)
    }

    /// `element` to the power `exponent`.
    pub fn power(&mut self, element: &[u8], exponent: &[u8]) -> Bytes {
        self.counts.exp += 1;
        self.group.power(element, exponent)
    }

    /// The hash function called `name`, of `parts` end to end.
    pub fn hash(&mut self, name: &str, parts: &[&[u8]]) -> Bytes {
        self.counts.hash += 1;
        self.digest(name, parts)
    }

    /// HMAC-SHA-256.
    pub fn mac(&mut self, key: &[u8], message: &[u8]) -> Bytes {
        self.counts.hash += 1;
        self.hmac(key, message)
    }

    /// π. SHA-256 stands in for a one-way permutation, as it does in fleetkey.
    pub fn permute(&mut self, value: &[u8]) -> Bytes {
        self.counts.per += 1;
        self.digest("pi", &[value])
    }

    /// The pseudorandom function.
    pub fn prf(&mut self, key: &[u8], input: &[u8]) -> Bytes {
        self.counts.psf += 1;
        self.hmac(key, input)
    }

    /// Ed25519 over either group, since the paper names no signature scheme.
    pub fn sign(&mut self, key: &SigningKey, message: &[u8]) -> Signature {
        self.counts.sig += 1;
        key.sign(message)
    }

    /// Checks what [`Self::sign`] made.
    pub fn verify(&mut self, key: &VerifyingKey, message: &[u8], sigma: &Signature) -> Result<()> {
        self.counts.sig += 1;
        key.verify_strict(message, sigma).ok().context("a signature is wrong")
    }

    fn digest(&self, name: &str, parts: &[&[u8]]) -> Bytes {
        let hash = parts.iter().fold(Sha256::new_with_prefix(name), Digest::chain_update);
        self.group.exponent(hash.finalize().into())
    }

    fn hmac(&self, key: &[u8], message: &[u8]) -> Bytes {
        // HKDF-Extract is HMAC, with the salt as its key.
        self.group.exponent(Hkdf::<Sha256>::extract(Some(key), message).0.into())
    }
}
