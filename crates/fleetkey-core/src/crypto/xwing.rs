//! The X-Wing suite, or a refusal of it in builds without the `xwing` feature.

pub(super) use imp::{agreement, wrapping};

#[cfg(feature = "xwing")]
mod imp {
    use alloc::vec::Vec;
    use core::marker::PhantomData;

    use rand_core::CryptoRng;
    use x_wing::{Ciphertext, Decapsulate, DecapsulationKey, Decapsulator};
    use x_wing::{Encapsulate, EncapsulationKey, KeyExport};

    use crate::Secret;
    use crate::crypto::suite::{Agreement, Hpke, Wrapping};
    use crate::error::{Error, Result, require};

    pub fn agreement() -> Result<&'static dyn Agreement> {
        Ok(&XWing)
    }

    pub fn wrapping() -> Result<&'static dyn Wrapping> {
        Ok(&Hpke::<hpke::kem::XWing>(PhantomData))
    }

    /// r_i seeds a key pair, z_i is its public key, and each slot has its own encapsulation.
    struct XWing;

    impl Agreement for XWing {
        fn public(&self, secret: &Secret) -> Vec<u8> {
            DecapsulationKey::from(*secret.expose_secret()).encapsulation_key().to_bytes().to_vec()
        }

        fn common(&self, _: &Secret) -> Option<[u8; 32]> {
            None
        }

        fn send(
            &self,
            _: &Secret,
            z_i: &[u8],
            rng: &mut dyn CryptoRng,
        ) -> Result<(Secret, Vec<u8>)> {
            require(
                z_i.len() == x_wing::ENCAPSULATION_KEY_SIZE,
                Error::WrongSuite { what: "share" },
            )?;
            let key = EncapsulationKey::try_from(z_i).or(Err(Error::WeakKey))?;
            let (ciphertext, shared) = key.encapsulate_with_rng(rng);
            Ok((Secret::new(shared.into()), ciphertext.to_vec()))
        }

        fn receive(&self, r_i: &Secret, z_0: &[u8]) -> Result<(Secret, Vec<u8>)> {
            let ciphertext =
                <&Ciphertext>::try_from(z_0).or(Err(Error::WrongSuite { what: "slot" }))?;
            let key = DecapsulationKey::from(*r_i.expose_secret());
            let shared = Secret::new(key.decapsulate(ciphertext).into());
            Ok((shared, key.encapsulation_key().to_bytes().to_vec()))
        }
    }
}

#[cfg(not(feature = "xwing"))]
mod imp {
    use crate::crypto::suite::{Agreement, Wrapping};
    use crate::{Error, Result};

    pub fn agreement() -> Result<&'static dyn Agreement> {
        Err(Error::Unsupported("X-Wing"))
    }

    pub fn wrapping() -> Result<&'static dyn Wrapping> {
        Err(Error::Unsupported("X-Wing"))
    }
}
