//! The prime is RFC 7919's, and both groups do Diffie-Hellman.

use num_bigint::BigUint;
use published::group::{Ffdhe2048, GROUPS, Group};

/// RFC 7919, appendix A.1: p = 2^2048 - 2^1984 + (⌊2^1918 e⌋ + 560316) 2^64 - 1.
#[test]
fn the_prime_is_the_one_that_the_rfc_defines() {
    let two_to = |power: u32| BigUint::from(1_u8) << power;
    // e is the sum of 1/k!. The 64 spare bits absorb the rounding of its terms.
    let (mut e, mut term) = (BigUint::ZERO, two_to(1918 + 64));
    for k in 1..400_u32 {
        e += &term;
        term /= k;
    }
    let p = two_to(2048) - two_to(1984) + (((e >> 64_u8) + 560_316_u32) << 64_u8) - 1_u8;
    assert_eq!(Ffdhe2048::prime(), &p);
}

#[test]
fn the_prime_is_safe_and_two_generates_the_subgroup() {
    let (p, one) = (Ffdhe2048::prime(), BigUint::from(1_u8));
    let q = p >> 1_u8;
    for n in [p, &q] {
        for witness in [2_u8, 3, 5, 7] {
            assert_eq!(BigUint::from(witness).modpow(&(n - 1_u8), n), one, "Fermat's test");
        }
    }
    assert_eq!(BigUint::from_bytes_le(&Ffdhe2048.base(&q.to_bytes_le())), one);
}

#[test]
fn exponents_span_the_whole_subgroup() {
    let q = Ffdhe2048::prime() >> 1_u8;
    for seed in 0..32 {
        let exponent = BigUint::from_bytes_le(&Ffdhe2048.exponent([seed; 32]));
        assert!(exponent < q && exponent.bits() > 2000);
    }
}

#[test]
fn two_parties_share_a_secret_that_a_third_does_not() {
    for group in GROUPS {
        let [a, b, c] = [1, 2, 3].map(|seed| group.exponent([seed; 32]));
        let secret = group.power(&group.base(&a), &b);
        assert_eq!(secret, group.power(&group.base(&b), &a));
        assert_ne!(secret, group.power(&group.base(&b), &c));
    }
}
