//! The secret of a class with units, and what its holder makes with it.

use fleetkey_core::trust::{Application, Fleet, Name};
use fleetkey_core::units::{self, Handover, Lineage, UnitSet};
use fleetkey_core::{Algorithm, KeyId};
use fleetkey_device::internal::UnitState;
use zeroize::Zeroizing;

use super::armor::{self, Blocks};
use super::{Enrolment, Identity, Keys, Request, SEED};
use crate::{Error, Result, storage};

/// The secret of a class with units. Its holder issues units and makes handovers, and can open
/// every exchange that the class was ever in. No device has it.
#[derive(Clone, Debug)]
pub struct Seed(units::Seed);

impl Seed {
    /// A new class, with room for so many `units`: at most 2^32.
    pub fn generate(units: u64) -> Result<Self> {
        Ok(Self(units::Seed::random(units, &mut rand::rng())?))
    }

    /// Reads what [`Self::to_pem`] wrote, alone or as part of a class file.
    pub fn from_pem(pem: &[u8]) -> Result<Self> {
        let (blocks, expected) = (Blocks::parse(pem)?, "the file of a class made with --units");
        Ok(Self(storage::decode(blocks.need(SEED, expected)?, "class's seed")?))
    }

    /// The text of a key file. With that of its [`Enrolment`] after it, it is a class file.
    pub fn to_pem(&self) -> Zeroizing<String> {
        armor::block(SEED, &Zeroizing::new(storage::encode(&self.0))).into()
    }

    /// Asks for the class to be enrolled in `fleet` as `name`.
    pub fn request(&self, fleet: &Fleet, name: Name) -> Result<Request> {
        self.propose(fleet, name, 0, UnitSet::default())
    }

    /// Asks for the generation after that of `enrolment`, with `revoke` added to the units that get
    /// no more keys. [`Authority::accept_handover`](crate::Authority::accept_handover) replies.
    pub fn request_handover(&self, enrolment: &Enrolment, revoke: &UnitSet) -> Result<Request> {
        let (fleet, handover) = (enrolment.inner.trust.fleet(), self.own(enrolment)?);
        let request = self.propose_after(fleet, enrolment.name(), handover.claims(), revoke)?;
        Ok(Request { before: Some(handover.clone()), ..request })
    }

    /// Unit `number`, at the generation of `enrolment`. Give each number to one device only.
    pub fn unit(&self, enrolment: &Enrolment, number: u32) -> Result<Identity> {
        let lineage = self.own(enrolment)?.claims();
        if lineage.revoked().contains(number) {
            return Err(Error::Invalid(format!(
                "unit {number} is revoked for good; issue another"
            )));
        }
        let unit =
            UnitState::new(self.0.unit(enrolment.inner.trust.fleet(), lineage, number)?, None);
        let enrolment = Enrolment { inner: enrolment.inner.clone(), handover: None };
        Identity::of_unit(Keys::generate(Algorithm::Ed25519)?, enrolment, unit)
    }

    pub(crate) fn class(&self, fleet: &Fleet) -> Result<KeyId> {
        Ok(self.0.class(fleet)?)
    }

    pub(crate) fn propose_after(
        &self,
        fleet: &Fleet,
        name: &Name,
        before: &Lineage,
        revoke: &UnitSet,
    ) -> Result<Request> {
        let generation = before.latest().number.saturating_add(1);
        self.propose(fleet, name.clone(), generation, before.revoked().union(revoke))
    }

    fn propose(&self, fleet: &Fleet, name: Name, number: u32, revoked: UnitSet) -> Result<Request> {
        let (class, proposal) = self.0.propose(fleet, number, revoked)?;
        let application = Application::new(&class, name)?;
        Ok(Request { application, proposal: Some(proposal), before: None })
    }

    fn own<'a>(&self, enrolment: &'a Enrolment) -> Result<&'a Handover> {
        let class = self.class(enrolment.inner.trust.fleet())?;
        let own = enrolment.handover.as_ref().filter(|one| one.claims().class() == class);
        own.ok_or_else(|| {
            Error::Invalid(format!(
                "this seed is not the one that was enrolled as {}; use the key file that made its request",
                enrolment.name()
            ))
        })
    }
}
