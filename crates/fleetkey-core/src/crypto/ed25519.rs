//! Strict Ed25519 verification.

use ed25519_dalek::{Verifier as _, VerifyingKey};
use hex_literal::hex;

/// The canonical encodings of the eight points of small order.
const SMALL_ORDER: [[u8; 32]; 8] = [
    hex!("0100000000000000000000000000000000000000000000000000000000000000"),
    hex!("c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a"),
    hex!("0000000000000000000000000000000000000000000000000000000000000080"),
    hex!("26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05"),
    hex!("ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f"),
    hex!("26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc85"),
    hex!("0000000000000000000000000000000000000000000000000000000000000000"),
    hex!("c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac03fa"),
];

/// Accepts exactly what dalek's `verify_strict` does, without its square root.
///
/// That function decompresses R only to see whether it has small order. But `verify` accepts R only
/// in its canonical encoding, so comparing bytes tells as much.
#[inline(never)]
pub(super) fn verifies(key: &VerifyingKey, message: &[u8], signature: &[u8; 64]) -> bool {
    !key.is_weak()
        && !SMALL_ORDER.iter().any(|point| signature.starts_with(point))
        && key.verify(message, &signature.into()).is_ok()
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::EIGHT_TORSION;
    use curve25519_dalek::{EdwardsPoint, Scalar};
    use sha2::{Digest, Sha512};

    use super::*;

    /// Signs with every mix of a zero or full scalar and a small component, in the key and in R.
    #[test]
    fn it_agrees_with_strict_verification_where_plain_verification_does_not() {
        assert_eq!(SMALL_ORDER, EIGHT_TORSION.map(|point| point.compress().0));
        let points = || {
            let scalars = [Scalar::ZERO, Scalar::from(77u8)].into_iter();
            scalars.flat_map(|x| {
                EIGHT_TORSION.map(|small| (x, (EdwardsPoint::mul_base(&x) + small).compress().0))
            })
        };
        let (mut accepted, mut only_plainly) = (0, 0);
        for ((a, key), (r, big_r)) in
            points().flat_map(|key| points().map(move |nonce| (key, nonce)))
        {
            for message in (0..4).map(|byte| [byte]) {
                let k = Sha512::new().chain_update(big_r).chain_update(key).chain_update(message);
                let s = r + Scalar::from_bytes_mod_order_wide(&k.finalize().into()) * a;
                let signature = ed25519_dalek::Signature::from_components(big_r, s.to_bytes());
                let key = VerifyingKey::from_bytes(&key).unwrap();
                let strict = key.verify_strict(&message, &signature).is_ok();
                assert_eq!(verifies(&key, &message, &signature.to_bytes()), strict);
                accepted += u32::from(strict);
                only_plainly += u32::from(!strict && key.verify(&message, &signature).is_ok());
            }
        }
        assert!(accepted > 10 && only_plainly > 30);
    }
}
