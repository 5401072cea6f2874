//! The two groups that each protocol runs over.

use std::sync::LazyLock;

use curve25519_dalek::MontgomeryPoint;
use hkdf::Hkdf;
use num_bigint::BigUint;
use sha2::Sha256;

/// An exponent, a group element or a hash, at its group's fixed width.
pub type Bytes = Vec<u8>;

/// A group in which the Diffie-Hellman problem is hard.
pub trait Group: Sync {
    /// What tables call it.
    fn name(&self) -> &'static str;

    /// Maps 32 uniform bytes to an exponent. The paper's hashes and random values all lie in Z_q*.
    fn exponent(&self, seed: [u8; 32]) -> Bytes;

    /// g to the power `exponent`.
    fn base(&self, exponent: &[u8]) -> Bytes;

    /// `element` to the power `exponent`.
    fn power(&self, element: &[u8], exponent: &[u8]) -> Bytes;
}

/// Both groups.
pub const GROUPS: [&dyn Group; 2] = [&Ffdhe2048, &X25519];

/// The subgroup of order q modulo RFC 7919's 2048-bit safe prime p = 2q + 1, with g = 2.
pub struct Ffdhe2048;

/// Curve25519 as fleetkey uses it. Exponents are clamped, not reduced.
pub struct X25519;

const WIDTH: usize = 256;
const PRIME: &[u8] = b"\
    FFFFFFFFFFFFFFFFADF85458A2BB4A9AAFDC5620273D3CF1D8B9C583CE2D3695\
    A9E13641146433FBCC939DCE249B3EF97D2FE363630C75D8F681B202AEC4617A\
    D3DF1ED5D5FD65612433F51F5F066ED0856365553DED1AF3B557135E7F57C935\
    984F0C70E0E68B77E2A689DAF3EFE8721DF158A136ADE73530ACCA4F483A797A\
    BC0AB182B324FB61D108A94BB2C8E3FBB96ADAB760D7F4681D4F42A3DE394DF4\
    AE56EDE76372BB190B07A7C8EE0A6D709E02FCE1CDF7E2ECC03404CD28342F61\
    9172FE9CE98583FF8E4F1232EEF28183C3FE3B1B4C6FAD733BB5FCBC2EC22005\
    C58EF1837D1683B2C6F34A26C1B2EFFA886B423861285C97FFFFFFFFFFFFFFFF";

impl Ffdhe2048 {
    /// p.
    pub fn prime() -> &'static BigUint {
        static P: LazyLock<BigUint> =
            LazyLock::new(|| BigUint::parse_bytes(PRIME, 16).unwrap_or_default());
        &P
    }
}

impl Group for Ffdhe2048 {
    fn name(&self) -> &'static str {
        "ffdhe2048"
    }

    fn exponent(&self, seed: [u8; 32]) -> Bytes {
        // The 128 spare bits make the bias of the reduction negligible.
        let mut wide = [0; WIDTH + 16];
        // HKDF refuses only outputs of more than 255 blocks.
        Hkdf::<Sha256>::new(None, &seed).expand(&[], &mut wide).unwrap_or_default();
        let q = Self::prime() >> 1_u8;
        padded(&(BigUint::from_bytes_le(&wide) % (q - 1_u8) + 1_u8))
    }

    fn base(&self, exponent: &[u8]) -> Bytes {
        self.power(&[2], exponent)
    }

    fn power(&self, element: &[u8], exponent: &[u8]) -> Bytes {
        let [element, exponent] = [element, exponent].map(BigUint::from_bytes_le);
        padded(&element.modpow(&exponent, Self::prime()))
    }
}

impl Group for X25519 {
    fn name(&self) -> &'static str {
        "X25519"
    }

    fn exponent(&self, seed: [u8; 32]) -> Bytes {
        seed.to_vec()
    }

    fn base(&self, exponent: &[u8]) -> Bytes {
        MontgomeryPoint::mul_base_clamped(array(exponent)).0.to_vec()
    }

    fn power(&self, element: &[u8], exponent: &[u8]) -> Bytes {
        MontgomeryPoint(array(element)).mul_clamped(array(exponent)).0.to_vec()
    }
}

/// a ⊕ b.
pub fn xor(a: &[u8], b: &[u8]) -> Bytes {
    a.iter().zip(b).map(|(a, b)| a ^ b).collect()
}

fn padded(number: &BigUint) -> Bytes {
    let mut bytes = number.to_bytes_le();
    bytes.resize(WIDTH, 0);
    bytes
}

fn array(bytes: &[u8]) -> [u8; 32] {
    std::array::from_fn(|i| bytes.get(i).copied().unwrap_or(0))
}
