//! X25519 (RFC 7748), with the all-zero result refused.

use alloc::vec::Vec;

use curve25519_dalek::MontgomeryPoint;
use rand_core::CryptoRng;
use x25519_dalek::{PublicKey, StaticSecret};

use super::suite::Agreement;
use crate::Secret;
use crate::error::{Error, Result, require};

pub(super) struct X25519;

impl Agreement for X25519 {
    fn public(&self, secret: &Secret) -> Vec<u8> {
        base(secret).to_vec()
    }

    fn common(&self, r_0: &Secret) -> Option<[u8; 32]> {
        Some(base(r_0))
    }

    fn send(&self, r_0: &Secret, z_i: &[u8], _: &mut dyn CryptoRng) -> Result<(Secret, Vec<u8>)> {
        let z_i = z_i.try_into().or(Err(Error::WrongSuite { what: "share" }))?;
        Ok((agree(r_0, z_i)?, Vec::new()))
    }

    fn receive(&self, r_i: &Secret, z_0: &[u8]) -> Result<(Secret, Vec<u8>)> {
        let z_0 = z_0.try_into().or(Err(Error::WrongSuite { what: "header" }))?;
        Ok((agree(r_i, z_0)?, self.public(r_i)))
    }
}

fn base(secret: &Secret) -> [u8; 32] {
    PublicKey::from(&StaticSecret::from(*secret.expose_secret())).to_bytes()
}

fn agree(secret: &Secret, point: [u8; 32]) -> Result<Secret> {
    let vectorised = cfg!(all(feature = "host", target_arch = "x86_64"));
    let shared = vectorised.then(|| by_edwards(secret, point)).flatten();
    nonzero(shared.unwrap_or_else(|| by_ladder(secret, point)))
}

fn by_ladder(secret: &Secret, point: [u8; 32]) -> Secret {
    Secret::new(
        StaticSecret::from(*secret.expose_secret()).diffie_hellman(&point.into()).to_bytes(),
    )
}

/// The same function through the Edwards form, where dalek has vector code. `None` for a point on
/// the twist, which depends on the public point alone.
fn by_edwards(secret: &Secret, point: [u8; 32]) -> Option<Secret> {
    let point = MontgomeryPoint(point).to_edwards(0)?;
    Some(Secret::new(point.mul_clamped(*secret.expose_secret()).to_montgomery().to_bytes()))
}

/// Refuses the result of a point of small order, which anyone could compute.
fn nonzero(shared: Secret) -> Result<Secret> {
    require(shared != Secret::new([0; 32]), Error::WeakKey)?;
    Ok(shared)
}

#[cfg(test)]
mod tests {
    use chacha20::ChaCha20Rng;
    use curve25519_dalek::constants::X25519_LOW_ORDER_POINTS;
    use rand_core::SeedableRng;

    use super::*;
    use crate::ids::random;

    #[test]
    fn both_routes_give_one_result() {
        let rng = &mut ChaCha20Rng::seed_from_u64(1);
        // Half of all strings are on the curve, most with a small component and half with bit 255 set.
        let mut points: Vec<[u8; 32]> = (0..400).map(|_| random(rng)).collect();
        points.extend(X25519_LOW_ORDER_POINTS.map(|point| point.0));
        points.extend(
            (0xed..=0xff).map(|low| core::array::from_fn(|i| if i == 0 { low } else { 0xff })),
        );

        let mut compared = 0;
        for point in points {
            let secret = Secret::random(rng);
            if let Some(shared) = by_edwards(&secret, point) {
                assert_eq!(shared, by_ladder(&secret, point), "{point:?}");
                compared += 1;
            }
        }
        assert!(compared > 150);
    }
}
