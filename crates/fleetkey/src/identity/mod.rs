//! The files that pass between an authority and those it enrols.

pub(crate) mod armor;
mod certificates;
mod keys;
mod pkcs8;
mod token;

use fleetkey_core::preshared::Installation;
use fleetkey_core::trust::{Application, Bulletin, Credential, Fleet, Name, Role, Trust};
use fleetkey_core::{Signed, Time, Verified};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};
use zeroize::Zeroizing;

pub use certificates::Certificates;
pub use keys::Keys;
pub use token::Token;

use self::armor::Blocks;
use crate::{Error, Result, storage};

pub(crate) const FLEET: &str = "FLEETKEY FLEET";
const REQUEST: &str = "FLEETKEY REQUEST";
const ENROLMENT: &str = "FLEETKEY ENROLMENT";

/// Keys and their enrolment: the content of a class file, and all that a new home needs.
///
/// Whoever has a class's identity can act as any number of its devices.
#[derive(Clone, Debug)]
pub struct Identity {
    pub(crate) keys: Keys,
    pub(crate) enrolment: Enrolment,
}

/// A public request for a credential, which proves that its maker holds the keys.
#[derive(Clone, Debug)]
pub struct Request(pub(crate) Application);

/// The authority's public reply to a [`Request`].
#[derive(Clone, Debug)]
pub struct Enrolment {
    pub(crate) papers: Papers,
    pub(crate) trust: Trust,
    pub(crate) credential: Verified<Credential>,
    pub(crate) installation: Option<Verified<Installation>>,
}

/// An enrolment as it is written down.
#[derive(Clone, Debug, Encode, Decode)]
pub(crate) struct Papers {
    #[n(0)]
    pub fleet: ByteVec,
    #[n(1)]
    pub bulletin: Bulletin,
    #[n(2)]
    pub credential: Signed<Credential>,
    #[n(3)]
    pub installation: Option<Signed<Installation>>,
    /// The queriers that had preshared keys when a class was enrolled.
    #[n(4)]
    pub queriers: Vec<Signed<Credential>>,
}

/// Reads the `fleet.pem` that an authority writes.
pub fn fleet_from_pem(pem: &[u8]) -> Result<Fleet> {
    Ok(Fleet::from_bytes(Blocks::parse(pem)?.need(FLEET, "a fleet.pem")?)?)
}

/// The founding statement, then the founding key for OpenSSL's benefit.
pub(crate) fn fleet_to_pem(fleet: &Fleet) -> Result<String> {
    let founder = pkcs8::write_public(Trust::new(fleet.clone()).authority())?;
    Ok(armor::block(FLEET, &fleet.to_bytes()) + &founder)
}

impl Identity {
    /// Checks that `keys` are the ones that were enrolled, by using them.
    pub fn new(keys: Keys, enrolment: Enrolment) -> Result<Self> {
        let (fleet, enrolled) = (enrolment.trust.fleet(), &enrolment.credential);
        let applicant =
            Request::new(fleet, &keys, enrolled.name.clone())?.0.verify(fleet, &mut rand::rng())?;
        let held = applicant.credential(0, Time(0), Time(0), enrolled.grants.clone());
        if (&held.key, &held.standing) != (&enrolled.key, &enrolled.standing) {
            let name = &enrolled.name;
            return Err(Error::Invalid(format!(
                "these are not the keys that were enrolled as {name}; use the key file or token that made its request"
            )));
        }
        Ok(Self { keys, enrolment })
    }

    /// Reads a class file.
    pub fn from_pem(pem: &[u8]) -> Result<Self> {
        Self::new(Keys::from_pem(pem)?, Enrolment::from_pem(pem)?)
    }

    /// The text of a class file.
    pub fn to_pem(&self) -> Result<Zeroizing<String>> {
        Ok([self.keys.to_pem()?.as_str(), &self.enrolment.to_pem()].concat().into())
    }
}

impl Request {
    /// Asks for `keys` to be enrolled in `fleet` as `name`.
    pub fn new(fleet: &Fleet, keys: &Keys, name: Name) -> Result<Self> {
        Ok(Self(Application::new(&keys.party(fleet), name)?))
    }

    /// Reads what [`Self::to_pem`] wrote.
    pub fn from_pem(pem: &[u8]) -> Result<Self> {
        let what = "enrolment request";
        Ok(Self(storage::decode(Blocks::parse(pem)?.need(REQUEST, "an enrolment request")?, what)?))
    }

    /// Checks that a manufacturer vouches for this request: `chain` leads to one of `roots` at
    /// `now`, and its leaf certifies the key that signed the request.
    ///
    /// Call it before [`Authority::enrol`](crate::Authority::enrol). No CRL or OCSP is consulted.
    pub fn check_chain(
        &self,
        fleet: &Fleet,
        chain: &Certificates,
        roots: &Certificates,
        now: Time,
    ) -> Result<()> {
        let certified = chain.certified_key(roots, now)?;
        if *self.0.verify(fleet, &mut rand::rng())?.key() != certified {
            return Err(Error::Invalid(
                "the request is not signed by the key in the leaf certificate; make it with that key, through --signing-key or --token".into(),
            ));
        }
        Ok(())
    }

    /// The text to send to the authority.
    pub fn to_pem(&self) -> String {
        armor::block(REQUEST, &storage::encode(&self.0))
    }
}

impl Enrolment {
    /// Reads what [`Self::to_pem`] wrote, alone or as part of a class file.
    pub fn from_pem(pem: &[u8]) -> Result<Self> {
        let blocks = Blocks::parse(pem)?;
        let papers: Papers =
            storage::decode(blocks.need(ENROLMENT, "a class file or a credential")?, "enrolment")?;
        let mut trust = Trust::new(Fleet::from_bytes(&papers.fleet)?);
        trust.update(&papers.bulletin)?;
        Self::verify(papers, trust)
    }

    /// The enrolment in a class file, or `None` for a bare key file.
    pub fn find_in(pem: &[u8]) -> Result<Option<Self>> {
        Blocks::parse(pem)?.find(ENROLMENT).map(|_| Self::from_pem(pem)).transpose()
    }

    /// The text to send to the applicant.
    pub fn to_pem(&self) -> String {
        armor::block(ENROLMENT, &storage::encode(&self.papers))
    }

    /// The name that was enrolled.
    pub fn name(&self) -> &Name {
        &self.credential.name
    }

    /// Class or querier.
    pub fn role(&self) -> Role {
        self.credential.role
    }

    /// When the credential expires, unless it is renewed.
    pub fn expires(&self) -> Time {
        self.credential.not_after
    }

    pub(crate) fn verify(papers: Papers, mut trust: Trust) -> Result<Self> {
        let credential = trust.remember(&papers.credential)?;
        let installation =
            papers.installation.as_ref().map(|signed| Installation::verify(&trust, signed));
        Ok(Self { credential, installation: installation.transpose()?, papers, trust })
    }
}
