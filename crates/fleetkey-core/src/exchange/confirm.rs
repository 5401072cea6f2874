//! Confirmed mode: two more rounds, after Bresson and Manulis's C-MACON compiler.
//!
//! A party is a class, or the querier if it leads. In the first round each publishes a nonce, which
//! is folded into the key. In the second each signs a proof that it holds the result. Both messages
//! depend only on the party's secret and the header, so any device of a class can send either.

use alloc::vec::Vec;

use super::{Epoch, Exchange, Slot};
use crate::cbor::Cbor;
use crate::crypto::kdf::{self, Label};
use crate::error::{Error, Result, require};
use crate::keys::GroupKey;
use crate::trust::{Credential, Member, Role, Trust};
use crate::{AsOf, Certified, Digest, KeyId, Message, Party, Secret, Signed, wire};

/// ρ_0: the key of an epoch that has not been confirmed. It seals nothing.
#[derive(Debug)]
pub struct Unconfirmed {
    epoch: Epoch,
    rho_0: Secret,
}

/// A party's message in the first round.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Nonce {
    /// The hash of the header.
    #[n(0)]
    pub header: Digest,
    /// MAC(the party's secret, the hash of the header).
    #[n(1)]
    pub value: Digest,
}

/// One line of the first round's transcript, which is sorted by party.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Cbor)]
pub struct Contribution {
    /// Who sent it.
    #[n(0)]
    pub party: KeyId,
    /// Its nonce.
    #[n(1)]
    pub nonce: Digest,
}

/// A party's message in the second round. Honest parties all sign the same one.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Confirmation {
    /// The hash of the header.
    #[n(0)]
    pub header: Digest,
    /// The hash of the parties and their nonces.
    #[n(1)]
    pub transcript: Digest,
    /// PRF(K, v1).
    #[n(2)]
    pub proof: Digest,
}

impl Unconfirmed {
    /// The first round.
    pub fn nonce(&self, party: &Party) -> Result<Signed<Nonce>> {
        party.sign(&Nonce { header: self.epoch.name().header, value: self.own_nonce(party)? })
    }

    /// The second round, once every party's nonce is in.
    ///
    /// The nonces' own signatures are not needed here. Each party vouches for its nonce by signing
    /// the whole list, so only the true list can gather every signature.
    pub fn confirm(&self, party: &Party, nonces: &[Contribution]) -> Result<Signed<Confirmation>> {
        party.sign(&self.fold(party, nonces)?.1)
    }

    /// The key, PRF(K, v2), if every party confirmed. `confirmations` are in the order of `nonces`.
    #[inline(never)]
    pub fn accept(
        &self,
        trust: &Trust,
        party: &Party,
        nonces: &[Contribution],
        confirmations: &[Certified<Confirmation>],
    ) -> Result<GroupKey> {
        let (k, expected) = self.fold(party, nonces)?;
        require(
            confirmations.len() == nonces.len(),
            Error::BadTranscript("a party has not confirmed"),
        )?;
        for (line, confirmation) in nonces.iter().zip(confirmations) {
            // A party that has lapsed or been revoked since did still confirm, then.
            let signer = trust.credential(&confirmation.credential)?;
            require(
                signer.key.id(&party.fleet) == line.party,
                Error::BadTranscript("a stranger confirmed"),
            )?;
            let signed = confirmation.message.verify(&party.fleet, &signer.key)?;
            require(
                *signed == expected,
                Error::BadTranscript("a party saw another header or key"),
            )?;
        }
        Ok(GroupKey::of_epoch(&self.epoch, kdf::derive(&k, Label::ChainV2, &party.fleet, &[])))
    }

    pub(super) fn new(epoch: Epoch, rho_0: Secret) -> Self {
        Self { epoch, rho_0 }
    }

    /// K, and the statement that proves it.
    fn fold(&self, party: &Party, nonces: &[Contribution]) -> Result<(Secret, Confirmation)> {
        let fleet = &party.fleet;
        let parties = hash_parties(self.epoch.exchange(), nonces.iter().map(|line| line.party));
        require(
            Some(parties) == self.epoch.header().parties,
            Error::BadTranscript("the parties are not the header's"),
        )?;
        let own = Contribution { party: party.id(), nonce: self.own_nonce(party)? };
        require(nonces.contains(&own), Error::BadTranscript("this party's nonce is missing"))?;

        // ρ_l = PRF(ρ_(l-1) ⊕ π(nonce_l), v0)
        let k = nonces.iter().fold(self.rho_0.clone(), |rho, line| {
            let pi = kdf::hash(Label::OneWay, fleet, &[&line.nonce.0]);
            kdf::derive(&rho.xor(&pi.0), Label::ChainV0, fleet, &[])
        });
        let confirmation = Confirmation {
            header: self.epoch.name().header,
            transcript: kdf::hash(Label::Transcript, fleet, &[&wire::encode(&nonces)]),
            proof: Digest(*kdf::derive(&k, Label::ChainV1, fleet, &[]).expose_secret()),
        };
        Ok((k, confirmation))
    }

    fn own_nonce(&self, party: &Party) -> Result<Digest> {
        Ok(Digest(*party.mac(Label::NonceSecret, &[&self.epoch.name().header.0])?.expose_secret()))
    }
}

/// What a relay checks. It knows no key, so it can tell only who signed and for which header.
impl Epoch {
    /// Checks a message of the first round, and returns its line of the transcript.
    pub fn check_nonce(
        &self,
        trust: &Trust,
        nonce: &Certified<Nonce>,
        as_of: AsOf,
    ) -> Result<Contribution> {
        let party = self.admit_party(trust, &nonce.credential, as_of)?;
        let nonce = party.verify(&nonce.message)?;
        require(nonce.header == self.name().header, Error::Replayed { what: Nonce::NAME })?;
        Ok(Contribution { party: party.id(), nonce: nonce.value })
    }

    /// Checks a message of the second round, and returns its signer.
    pub fn check_confirmation(
        &self,
        trust: &Trust,
        confirmation: &Certified<Confirmation>,
        as_of: AsOf,
    ) -> Result<KeyId> {
        let party = self.admit_party(trust, &confirmation.credential, as_of)?;
        let confirmation = party.verify(&confirmation.message)?;
        require(
            confirmation.header == self.name().header,
            Error::Replayed { what: Confirmation::NAME },
        )?;
        Ok(party.id())
    }

    fn admit_party(
        &self,
        trust: &Trust,
        credential: &Signed<Credential>,
        as_of: AsOf,
    ) -> Result<Member> {
        require(
            self.header().parties.is_some(),
            Error::Invalid("this exchange has no confirmation rounds"),
        )?;
        let credential = trust.credential(credential)?;
        let leads = Some(credential.key.id(&self.exchange().fleet)) == self.exchange().key_owner();
        trust.admit_verified(credential, if leads { Role::Querier } else { Role::Class }, as_of)
    }
}

pub(super) fn parties_of(exchange: &Exchange, slots: &[Slot]) -> Digest {
    let mut parties: Vec<_> =
        slots.iter().map(|slot| slot.class).chain(exchange.key_owner()).collect();
    super::bulk::sort_by_id(&mut parties, |id| *id);
    hash_parties(exchange, parties.into_iter())
}

fn hash_parties(exchange: &Exchange, parties: impl Iterator<Item = KeyId>) -> Digest {
    kdf::hash(Label::Parties, &exchange.fleet, &[&parties.flat_map(|id| id.0).collect::<Vec<u8>>()])
}

impl Message for Nonce {
    const LABEL: Label = Label::Nonce;
    const NAME: &'static str = "nonce";
}

impl Message for Confirmation {
    const LABEL: Label = Label::Confirmation;
    const NAME: &'static str = "confirmation";
}
