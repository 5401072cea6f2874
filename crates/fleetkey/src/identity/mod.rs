//! The files that pass between an authority and those it enrols.

pub(crate) mod armor;
mod certificates;
mod keys;
mod pkcs8;
mod seed;
mod token;

use fleetkey_core::trust::{Application, Fleet, Name, Role, Trust};
use fleetkey_core::units::{Handover, Lineage, Proposal, UnitSet};
use fleetkey_core::{Algorithm, Time};
use fleetkey_device::internal::{self, ChipFile, Papers, UnitState};
use zeroize::Zeroizing;

pub use certificates::Certificates;
pub use keys::Keys;
pub use seed::Seed;
pub use token::Token;

use self::armor::Blocks;
use crate::{Error, Result, storage};

pub(crate) const FLEET: &str = "FLEETKEY FLEET";
const REQUEST: &str = "FLEETKEY REQUEST";
const ENROLMENT: &str = "FLEETKEY ENROLMENT";
const SEED: &str = "FLEETKEY CLASS SEED";
const UNIT: &str = "FLEETKEY UNIT";
const PROPOSAL: &str = "FLEETKEY PROPOSAL";
const HANDOVER: &str = "FLEETKEY HANDOVER";

/// Keys and their enrolment: the content of a class file or a unit file, and all that a new home
/// needs.
///
/// Whoever has a class's identity can act as any number of its devices.
#[derive(Clone, Debug)]
pub struct Identity {
    /// Those of a unit are the device's own, and only seal its home.
    pub(crate) keys: Keys,
    pub(crate) enrolment: Enrolment,
    pub(crate) unit: Option<Box<UnitState>>,
}

/// A public request for a credential or a handover, which proves that its maker holds the keys.
#[derive(Clone, Debug)]
pub struct Request {
    pub(crate) application: Application,
    /// For a class with units.
    pub(crate) proposal: Option<Proposal>,
    /// The handover that it follows, for an authority that has forgotten it.
    pub(crate) before: Option<Handover>,
}

/// The authority's public reply to a [`Request`].
#[derive(Clone, Debug)]
pub struct Enrolment {
    pub(crate) inner: internal::Enrolment,
    /// For a class with units: verified, and without its masks.
    pub(crate) handover: Option<Handover>,
}

/// Where a class with units stands.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Units {
    /// How many it has room for, numbered from 0.
    pub count: u64,
    /// How many handovers it has had.
    pub generation: u32,
    /// Those that get no more keys.
    pub revoked: UnitSet,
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
        enrolment
            .inner
            .check_keys(&keys.member(enrolment.inner.trust.fleet())?, &mut rand::rng())?;
        Ok(Self { keys, enrolment, unit: None })
    }

    /// Reads a class file or a unit file.
    pub fn from_pem(pem: &[u8]) -> Result<Self> {
        match Blocks::parse(pem)?.find(UNIT) {
            Some(unit) => Self::of_unit(
                Keys::generate(Algorithm::Ed25519)?,
                Enrolment::from_pem(pem)?,
                storage::decode(unit, "unit")?,
            ),
            None => Self::new(Keys::from_pem(pem)?, Enrolment::from_pem(pem)?),
        }
    }

    /// Whether `pem` is a unit file.
    pub fn is_unit_file(pem: &[u8]) -> bool {
        Blocks::parse(pem).is_ok_and(|blocks| blocks.find(UNIT).is_some())
    }

    /// The text of a class file or a unit file.
    pub fn to_pem(&self) -> Result<Zeroizing<String>> {
        let secrets = match &self.unit {
            Some(unit) => armor::block(UNIT, &Zeroizing::new(storage::encode(unit))).into(),
            None => self.keys.to_pem()?,
        };
        Ok([secrets.as_str(), &self.enrolment.to_pem()].concat().into())
    }

    /// The same for a chip, which reads no PEM. Keys that are not in a file are left out.
    pub fn to_chip_file(&self) -> Zeroizing<Vec<u8>> {
        ChipFile::write(&self.enrolment.inner.papers, self.keys.secrets(), self.unit.as_deref())
    }

    /// The same unit, for a home that is sealed under `keys`. They are the device's own, so they
    /// can be made [in its token](Keys::in_token), and nothing has to be loaded into that.
    pub fn sealed_under(self, keys: Keys) -> Result<Self> {
        self.unit.as_ref().ok_or_else(no_unit)?;
        keys.member(self.enrolment.inner.trust.fleet())?;
        Ok(Self { keys, ..self })
    }

    /// The same unit, with [`Device::keep_querier_keys`](crate::Device::keep_querier_keys) set.
    pub fn keeping_querier_keys(mut self, handovers: Option<u32>) -> Result<Self> {
        self.unit.as_mut().ok_or_else(no_unit)?.keeps = handovers;
        Ok(self)
    }

    fn of_unit(keys: Keys, enrolment: Enrolment, unit: UnitState) -> Result<Self> {
        let class = unit.unit.party(enrolment.inner.trust.fleet())?;
        if *class.public_key() != enrolment.inner.credential.key {
            return Err(Error::Invalid(format!(
                "this unit does not have the key that was certified for {0}; issue it again, if need be after `fleetkey authority advance {0}`",
                enrolment.name()
            )));
        }
        Ok(Self { keys, enrolment, unit: Some(unit.into()) })
    }
}

pub(crate) fn no_unit() -> Error {
    Error::Invalid("this is for a unit, and the class has none; see `fleetkey device move`".into())
}

impl Request {
    /// Asks for `keys` to be enrolled in `fleet` as `name`.
    pub fn new(fleet: &Fleet, keys: &Keys, name: Name) -> Result<Self> {
        let application = Application::new(&keys.member(fleet)?, name)?;
        Ok(Self { application, proposal: None, before: None })
    }

    /// Reads what [`Self::to_pem`] wrote.
    pub fn from_pem(pem: &[u8]) -> Result<Self> {
        let (blocks, what) = (Blocks::parse(pem)?, "enrolment request");
        Ok(Self {
            application: storage::decode(blocks.need(REQUEST, "an enrolment request")?, what)?,
            proposal: blocks.find(PROPOSAL).map(|one| storage::decode(one, what)).transpose()?,
            before: blocks.find(HANDOVER).map(|one| storage::decode(one, what)).transpose()?,
        })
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
        if *self.application.verify(fleet, &mut rand::rng())?.key() != certified {
            return Err(Error::Invalid(
                "the request is not signed by the key in the leaf certificate; make it with that key, through --signing-key or --token".into(),
            ));
        }
        Ok(())
    }

    /// The text to send to the authority.
    pub fn to_pem(&self) -> String {
        armor::block(REQUEST, &storage::encode(&self.application))
            + &optional(PROPOSAL, self.proposal.as_ref())
            + &optional(HANDOVER, self.before.as_ref())
    }
}

impl Enrolment {
    /// Reads what [`Self::to_pem`] wrote, alone or as part of a class file.
    pub fn from_pem(pem: &[u8]) -> Result<Self> {
        let (blocks, what) = (Blocks::parse(pem)?, "enrolment");
        let papers =
            storage::decode(blocks.need(ENROLMENT, "a class file or a credential")?, what)?;
        let inner = internal::Enrolment::from_papers(papers)?;
        let handover: Option<Handover> =
            blocks.find(HANDOVER).map(|one| storage::decode(one, what)).transpose()?;
        handover.as_ref().map(|handover| handover.verify(&inner.trust)).transpose()?;
        Ok(Self { inner, handover })
    }

    /// The enrolment in a class file, or `None` for a bare key file.
    pub fn find_in(pem: &[u8]) -> Result<Option<Self>> {
        Blocks::parse(pem)?.find(ENROLMENT).map(|_| Self::from_pem(pem)).transpose()
    }

    /// The text to send to the applicant.
    pub fn to_pem(&self) -> String {
        // The handover is first, so that a file which is cut short is not taken for a plain class's.
        optional(HANDOVER, self.handover.as_ref())
            + &armor::block(ENROLMENT, &storage::encode(&self.inner.papers))
    }

    /// A chip file with no secrets, for a chip whose secure element has them.
    pub fn to_chip_file(&self) -> Vec<u8> {
        ChipFile::write(&self.inner.papers, None, None).to_vec()
    }

    /// The name that was enrolled.
    pub fn name(&self) -> &Name {
        &self.inner.credential.name
    }

    /// Class or querier.
    pub fn role(&self) -> Role {
        self.inner.credential.role
    }

    /// When the credential expires, unless it is renewed.
    pub fn expires(&self) -> Time {
        self.inner.credential.not_after
    }

    /// Where the class stands, if it has units.
    pub fn units(&self) -> Option<Units> {
        self.handover.as_ref().map(|handover| Units::of(handover.claims()))
    }

    pub(crate) fn verify(
        papers: Papers,
        trust: Trust,
        handover: Option<&Handover>,
    ) -> Result<Self> {
        let inner = internal::Enrolment::verify(papers, trust)?;
        Ok(Self { inner, handover: handover.map(Handover::without_masks) })
    }
}

impl Units {
    pub(crate) fn of(lineage: &Lineage) -> Self {
        let (count, generation) = (lineage.units(), lineage.latest().number);
        Self { count, generation, revoked: lineage.revoked().clone() }
    }
}

fn optional(label: &str, value: Option<&impl minicbor::Encode<()>>) -> String {
    value.map(|value| armor::block(label, &storage::encode(value))).unwrap_or_default()
}
