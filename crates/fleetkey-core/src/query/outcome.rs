//! The final result: signed by a class, then sealed for the querier.

use alloc::vec::Vec;

use rand_core::CryptoRng;

use super::Query;
use crate::cbor::{self, Cbor};
use crate::crypto::aead;
use crate::crypto::kdf::Label;
use crate::error::{Error, Result, at_most, require};
use crate::keys::QuerierKey;
use crate::trust::{Credential, Role, Trust};
use crate::{AsOf, Certified, KeyId, Message, Party, QueryId, Signed, Wire, limits};

/// Outcomes are padded to this many bytes, times a power of two.
const PADDING: usize = 4096;

#[derive(Cbor)]
struct Outcome {
    #[n(0)]
    query: QueryId,
    #[cbor(n(1), with = "minicbor::bytes")]
    content: Vec<u8>,
}

impl Query {
    /// Signs `content` as `class`, whose credential goes with it, and seals both.
    pub fn seal_outcome(
        &self,
        key: &QuerierKey,
        class: &Party,
        credential: Signed<Credential>,
        content: Vec<u8>,
        rng: &mut dyn CryptoRng,
    ) -> Result<Vec<u8>> {
        let message = class.sign(&Outcome { query: self.id(), content })?;
        let plain = cbor::to_vec(&Certified { credential, message });
        // The length of a noisy one is public, and its maker has to store it.
        let size = match self.noisy {
            Some(_) => plain.len() + aead::PADDED_OVERHEAD,
            None => aead::padded_size(plain.len(), PADDING).min(limits::PARCEL_BYTES),
        };
        aead::seal_padded(
            &self.derive(key, Label::OutcomeKey, &self.id().0)?,
            [&plain, &[]],
            &[],
            size,
            Outcome::NAME,
            rng,
        )
    }

    /// Opens an outcome, and checks that an unrevoked class signed it for this query.
    pub fn open_outcome(&self, trust: &Trust, key: &QuerierKey, sealed: &[u8]) -> Result<Vec<u8>> {
        let Certified { credential, message } = self.unseal(key, sealed)?;
        self.check_outcome(trust, &credential, &message)
    }

    /// The class that claims to have signed an outcome. After a rollover the credential in the
    /// outcome is void, and this says whose to fetch for [`Self::open_outcome_under`].
    pub fn outcome_signer(&self, key: &QuerierKey, sealed: &[u8]) -> Result<KeyId> {
        Ok(self.unseal(key, sealed)?.credential.claims()?.key.id(&self.fleet))
    }

    /// Like [`Self::open_outcome`], with `credential` in place of the one in the outcome.
    pub fn open_outcome_under(
        &self,
        trust: &Trust,
        key: &QuerierKey,
        sealed: &[u8],
        credential: &Signed<Credential>,
    ) -> Result<Vec<u8>> {
        self.check_outcome(trust, credential, &self.unseal(key, sealed)?.message)
    }

    fn unseal(&self, key: &QuerierKey, sealed: &[u8]) -> Result<Certified<Outcome>> {
        let what = Outcome::NAME;
        at_most(what, sealed.len(), limits::PARCEL_BYTES)?;
        let key = self.derive(key, Label::OutcomeKey, &self.id().0)?;
        Certified::from_cbor(aead::open_padded(&key, &mut sealed.to_vec(), what)?.0, what)
    }

    fn check_outcome(
        &self,
        trust: &Trust,
        credential: &Signed<Credential>,
        outcome: &Signed<Outcome>,
    ) -> Result<Vec<u8>> {
        let outcome = trust.admit(credential, Role::Class, AsOf::Archive)?.verify(outcome)?;
        require(outcome.query == self.id(), Error::Replayed { what: Outcome::NAME })?;
        Ok(outcome.content.clone())
    }
}

impl Message for Outcome {
    const LABEL: Label = Label::Outcome;
    const NAME: &'static str = "result";
    const MAX_BYTES: usize = limits::PARCEL_BYTES;
}
