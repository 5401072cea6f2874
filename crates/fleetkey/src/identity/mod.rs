//! The files that pass between an authority and those it enrols.

pub(crate) mod armor;
mod certificates;
mod keys;
mod pkcs8;
mod token;

use fleetkey_core::Time;
use fleetkey_core::trust::{Application, Fleet, Name, Role, Trust};
use fleetkey_device::internal::{self, ChipFile, Papers};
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
pub struct Enrolment(pub(crate) internal::Enrolment);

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
        enrolment.0.check_keys(&keys.party(enrolment.0.trust.fleet()), &mut rand::rng())?;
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

    /// The same for a chip, which reads no PEM. Keys that are not in a file are left out.
    pub fn to_chip_file(&self) -> Zeroizing<Vec<u8>> {
        ChipFile::write(&self.enrolment.0.papers, self.keys.secrets())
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
        let papers =
            storage::decode(blocks.need(ENROLMENT, "a class file or a credential")?, "enrolment")?;
        Ok(Self(internal::Enrolment::from_papers(papers)?))
    }

    /// The enrolment in a class file, or `None` for a bare key file.
    pub fn find_in(pem: &[u8]) -> Result<Option<Self>> {
        Blocks::parse(pem)?.find(ENROLMENT).map(|_| Self::from_pem(pem)).transpose()
    }

    /// The text to send to the applicant.
    pub fn to_pem(&self) -> String {
        armor::block(ENROLMENT, &storage::encode(&self.0.papers))
    }

    /// A chip file with no secrets, for a chip whose secure element has them.
    pub fn to_chip_file(&self) -> Vec<u8> {
        ChipFile::write(&self.0.papers, None).to_vec()
    }

    /// The name that was enrolled.
    pub fn name(&self) -> &Name {
        &self.0.credential.name
    }

    /// Class or querier.
    pub fn role(&self) -> Role {
        self.0.credential.role
    }

    /// When the credential expires, unless it is renewed.
    pub fn expires(&self) -> Time {
        self.0.credential.not_after
    }

    pub(crate) fn verify(papers: Papers, trust: Trust) -> Result<Self> {
        Ok(Self(internal::Enrolment::verify(papers, trust)?))
    }
}
