//! Enrolment: a party proves that it holds a key, and shows the authority no secret.

use alloc::vec::Vec;

use rand_core::CryptoRng;

use super::{Credential, Fleet, Grants, Name, Role};
use crate::cbor::Cbor;
use crate::crypto::kdf::Label;
use crate::error::{Error, Result, require};
use crate::{Message, Party, PublicKey, Signed, Time, Verified};

/// A public request for a credential, signed with the key to be enrolled.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
pub struct Application {
    #[n(0)]
    key: PublicKey,
    #[n(1)]
    claim: Signed<Claim>,
}

#[derive(Clone, Debug, Cbor)]
struct Claim {
    #[n(0)]
    name: Name,
    #[cbor(n(1), with = "minicbor::bytes")]
    standing: Vec<u8>,
}

/// An application whose proof and keys are sound.
#[derive(Clone, Debug)]
pub struct Applicant {
    key: PublicKey,
    claim: Verified<Claim>,
}

impl Application {
    /// Asks for `party` to be enrolled as `name`.
    pub fn new(party: &Party, name: Name) -> Result<Self> {
        let claim = party.sign(&Claim { name, standing: party.standing_key()? })?;
        Ok(Self { key: party.public_key().clone(), claim })
    }

    /// Checks the proof of possession, and that both keys are usable in `fleet`.
    pub fn verify(&self, fleet: &Fleet, rng: &mut dyn CryptoRng) -> Result<Applicant> {
        require(self.key.has_prime_order(), Error::WeakKey)?;
        let claim = self.claim.verify(&fleet.id(), &self.key)?;
        fleet.suite().wrapping()?.seal(&claim.standing, &[], &[], rng)?;
        Ok(Applicant { key: self.key.clone(), claim })
    }
}

impl Applicant {
    /// The name that was asked for.
    pub fn name(&self) -> &Name {
        &self.claim.name
    }

    /// The key that the applicant holds.
    pub fn key(&self) -> &PublicKey {
        &self.key
    }

    /// The credential to sign: a querier's if there are `grants`, and otherwise a class's.
    pub fn credential(
        &self,
        serial: u64,
        not_before: Time,
        not_after: Time,
        grants: Option<Grants>,
    ) -> Credential {
        let (role, standing) = match grants {
            Some(_) => (Role::Querier, Vec::new()),
            None => (Role::Class, self.claim.standing.clone()),
        };
        let (name, key) = (self.name().clone(), self.key.clone());
        Credential {
            serial,
            role,
            name,
            key,
            not_before,
            not_after,
            standing,
            preshared: false,
            grants,
        }
    }

    pub(crate) fn standing(&self) -> &[u8] {
        &self.claim.standing
    }
}

impl Message for Claim {
    const LABEL: Label = Label::Application;
    const NAME: &'static str = "enrolment request";
}
