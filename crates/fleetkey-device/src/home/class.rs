//! Changing the class key of a home: by a handover, or by a move to another class.

use alloc::boxed::Box;
use alloc::vec::Vec;

use fleetkey_core::trust::{Credential, Role};
use fleetkey_core::units::Succession;
use fleetkey_core::vault::Vault;
use fleetkey_core::{AsOf, Error as Protocol, Party, Signed};

use super::{Home, Site};
use crate::enrolment::Enrolment;
use crate::relay::Client;
use crate::unit::UnitState;
use crate::{Fact, Result};

impl<S: Site> Home<S> {
    /// Makes it a unit, if `unit` is one. Its class key then comes from its state, and the key that
    /// it was made with only seals that.
    #[inline(never)]
    pub fn set_unit(&mut self, unit: Option<Box<UnitState>>) -> Result<()> {
        if let Some(state) = &unit {
            self.party = state.unit.party(self.trust.fleet())?;
        }
        self.state.unit = unit;
        Ok(())
    }

    /// Takes the class's latest key. One write stores that, and erases the old key, the old path
    /// and the device keys that they opened. No clock has a say.
    #[inline(never)]
    pub(crate) fn take_handover(
        &mut self,
        relay: &Client<'_>,
        succession: &Signed<Succession>,
    ) -> Result<()> {
        let (state, fleet) = (&mut self.state, self.trust.fleet());
        let Some(own) = &mut state.unit else { return Ok(()) };
        let step = own.unit.check(&self.trust, succession)?;
        let credential = relay.credential(step.succession().key)?;
        let successor = self.trust.admit(&credential, Role::Class, AsOf::Archive)?;
        if successor.id() != step.succession().key {
            return Err(Protocol::Replayed { what: "credential" }.into());
        }
        let next = step.take(fleet, &relay.handover_page(&step)?)?;
        let party = next.party(fleet)?;

        own.step(next, &mut state.keys);
        state.unconfirmed.clear();
        (state.own, state.credential) = (Credential::clone(&successor), credential);
        self.commit()?;
        self.party = party;
        Ok(())
    }

    /// Becomes a device of the class in `enrolment`, under `vault`. It keeps its identity, what its
    /// owner stored, what it has heard and its querier keys. After an error it must be dropped.
    pub fn move_to(
        &mut self,
        party: Party,
        vault: Vault,
        enrolment: &Enrolment,
        unit: Option<Box<UnitState>>,
    ) -> Result<()> {
        let theirs = &enrolment.trust;
        if theirs.fleet().id() != self.trust.fleet().id() {
            return Err(Protocol::WrongFleet { what: "new class" }.into());
        }
        if (theirs.generation(), theirs.revocations().number()) > self.authority_level() {
            self.take_bulletin(theirs.bulletin())?;
        }
        let rng = &mut self.rng()?;
        let kept = self.state.keys.iter().filter(|key| key.querier().is_some());
        let kept = kept.map(|key| Ok(vault.wrap(&self.vault.unwrap(key)?, rng)));
        self.state.keys = kept.collect::<Result<Vec<_>>>()?;
        self.state.unconfirmed.clear();

        (self.party, self.vault, self.committed) = (party, vault, Default::default());
        self.set_unit(unit)?;
        self.state.credential = enrolment.papers.credential.clone();
        self.state.own = Credential::clone(&enrolment.credential);
        if theirs.generation() < self.trust.generation() {
            self.state.own.serial = 0;
        }
        if self.is_revoked() && self.state.unit.is_none() {
            return Err(Fact::Protocol(Protocol::Revoked { name: self.name().clone() }).into());
        }
        self.state.installation = enrolment.installation.as_deref().cloned();
        self.install(None)
    }
}
