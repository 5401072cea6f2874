//! Classes with units: certifying each next key, and revoking those that revoked units hold.

use std::collections::HashSet;

use fleetkey_core::trust::{Credential, Name, Role, Trust};
use fleetkey_core::units::{Handover, Lineage, Proposal, Proposed, UnitSet};
use fleetkey_core::{Error as Protocol, KeyId, Party};
use fleetkey_device::internal::Papers;

use super::Authority;
use super::registry::{Entry, Registry};
use crate::{Enrolment, Error, Request, Result, Seed};

impl Authority {
    /// Gives the class `name` a new key, which every unit gets but those in `revoke` and those
    /// revoked before. With none in `revoke`, it is a routine handover.
    ///
    /// `known` is the enrolment that is kept with `seed`. The reply should replace it, so that
    /// new units start at the new generation, and a restored authority is put right by it.
    pub fn advance(
        &mut self,
        name: &Name,
        seed: &Seed,
        known: Option<&Enrolment>,
        revoke: &UnitSet,
    ) -> Result<Enrolment> {
        let before = known.and_then(|known| known.handover.as_ref());
        let class = seed.class(self.fleet())?;
        let lineage = self.lineage(name, class, before)?;
        let is_repeat = !revoke.is_empty()
            && self.registry.handovers.get(&class).map(Handover::claims) == Some(&lineage)
            && lineage.revoked().includes(revoke)
            && !lineage.is_forked();
        if is_repeat {
            return self.enrolment(name);
        }
        let request = seed.propose_after(self.fleet(), name, &lineage, revoke)?;
        self.accept_handover(name, &Request { before: before.cloned(), ..request })
    }

    /// The same for a [request](Seed::request_handover) from a manufacturer that keeps its seed.
    /// Repeating it changes nothing.
    pub fn accept_handover(&mut self, name: &Name, request: &Request) -> Result<Enrolment> {
        let proposal = request.proposal.as_ref().ok_or_else(|| {
            Error::Invalid(
                "this is no request for a handover; make one with `fleetkey class handover`".into(),
            )
        })?;
        let applicant = request.application.verify(self.fleet(), &mut rand::rng())?;
        let key = applicant.key().id(&self.fleet().id());
        let proposed = self.check_proposal(proposal, key)?;
        let before = self.lineage(name, proposed.class(), request.before.as_ref())?;
        if before.latest().key == key {
            return self.enrolment(name);
        }
        let after = proposed.follow(Some(&before), self.clock.now())?;
        let is_taken = self.registry.entries.iter().any(|entry| entry.id == key)
            || self.trust.is_or_was_authority(applicant.key());
        if is_taken || applicant.name() != name {
            return Err(Error::Invalid(format!(
                "the request is not for a new key of {name}; check that it is the right file"
            )));
        }

        // It lasts as its predecessor would have, so that no clock can lock the units out.
        let last = self.trust.credential(&self.last_entry(&before)?.credential)?;
        let Credential { not_before, not_after, .. } = *last;
        let mut next = self.registry.clone();
        let serial = next.next_serial(self.clock.now());
        let credential = applicant.credential(serial, not_before, not_after, None);
        next.entries
            .push(Entry { delivered: true, ..Entry::issue(&self.party, key, &credential)? });
        self.certify(&mut next, &self.party, after, proposal.masks())?;
        self.commit(next)?;
        self.enrolment(name)
    }

    /// The present enrolment of `name`, a class with units, for whoever holds its seed.
    pub fn enrolment(&self, name: &Name) -> Result<Enrolment> {
        let handovers = self.registry.handovers_by_key();
        let named = self.registry.named(name)?.filter(|entry| entry.delivered);
        let (entry, handover) = named
            .filter_map(|entry| Some((entry, *handovers.get(&entry.id)?)))
            .max_by_key(|(_, handover)| self.is_live(handover))
            .ok_or_else(|| no_units(name))?;
        Enrolment::verify(self.papers(entry), self.trust.clone(), Some(handover))
    }

    pub(super) fn papers(&self, entry: &Entry) -> Papers {
        Papers {
            fleet: self.fleet().to_bytes().into(),
            bulletin: self.bulletin().clone(),
            credential: entry.credential.clone(),
            installation: None,
            queriers: Vec::new(),
        }
    }

    /// Checks that the maker of a class that is not revoked proposes `key`.
    pub(super) fn check_proposal(&self, proposal: &Proposal, key: KeyId) -> Result<Proposed> {
        let proposed = proposal.verify(&self.fleet().id())?;
        if proposed.key() != key {
            return Err(Protocol::Malformed { what: "request" }.into());
        }
        // A manufacturer could otherwise have another party's key revoked along with its own class.
        if self.registry.entries.iter().any(|entry| entry.id == proposed.class())
            || [proposed.class(), key].iter().any(|id| self.trust.revocations().contains(id))
        {
            return Err(Error::Invalid(
                "that class is revoked, or its key is another's; make a new class".into(),
            ));
        }
        Ok(proposed)
    }

    /// Puts `lineage` in `next`, and on its list each key that a revoked unit may hold.
    pub(super) fn certify(
        &self,
        next: &mut Registry,
        signer: &Party,
        lineage: Lineage,
        masks: &[u8],
    ) -> Result<()> {
        let mut list = self.trust_in(next)?.revocations().clone();
        let is_revoked = list.contains(&lineage.class());
        let due = all_ids(&lineage).filter(|_| is_revoked).chain(lineage.exposed_keys());
        let due: Vec<_> = due.filter(|id| !list.contains(id)).map(|id| (id, Role::Class)).collect();
        if !due.is_empty() {
            list = list.next(&due);
            next.bulletin.revocations = Some(signer.sign(&list)?);
        }
        let class = lineage.class();
        next.handovers.insert(class, Handover::sign(signer, list.number(), lineage, masks.into())?);
        Ok(())
    }

    /// Signs every handover in `next` again, for a new authority key.
    pub(super) fn certify_again(&self, next: &mut Registry, signer: &Party) -> Result<()> {
        let number = self.trust_in(next)?.revocations().number();
        for handover in next.handovers.values_mut() {
            let lineage = handover.verify(&self.trust)?.1.clone();
            *handover = Handover::sign(signer, number, lineage, handover.masks().into())?;
        }
        Ok(())
    }

    /// The classes with units, each under its name.
    pub(super) fn named_handovers(&self) -> impl Iterator<Item = (&Name, &Handover)> {
        let handovers = self.registry.handovers_by_key();
        let entries = self.registry.delivered();
        entries.filter_map(move |entry| Some((&entry.name, *handovers.get(&entry.id)?)))
    }

    pub(super) fn live_handovers(&self) -> impl Iterator<Item = (&Name, &Handover)> {
        self.named_handovers().filter(|(_, handover)| self.is_live(handover))
    }

    pub(super) fn is_live(&self, handover: &Handover) -> bool {
        !self.trust.revocations().contains(&handover.claims().class())
    }

    /// All that is known of `class`: here, and in `other`, which a class's file has kept.
    fn lineage(&self, name: &Name, class: KeyId, other: Option<&Handover>) -> Result<Lineage> {
        let mut named = self.live_handovers().filter(|(enrolled, _)| *enrolled == name).peekable();
        if named.peek().is_none() {
            self.enrolment(name)?;
            return Err(Protocol::Revoked { name: name.clone() }.into());
        }
        let (_, own) = named.find(|(_, one)| one.claims().class() == class).ok_or_else(|| {
            Error::Invalid(format!("that file is not of the class {name}; give that class's own"))
        })?;
        let own = own.verify(&self.trust)?.1;
        match other.filter(|other| other.claims().class() == class) {
            // Any key of the authority will do, since the seed's holder could revoke those units anyway.
            Some(other) if !own.continues(other.claims()) => match other.verify_past(&self.trust) {
                Ok((_, later)) => self.join(&self.registry, own, later),
                Err(_) => Err(Error::Invalid(format!(
                    "the file has a generation of {name} that no key known here has signed; if this home is an old backup, run `fleetkey authority recover`"
                ))),
            },
            _ => Ok(own.clone()),
        }
    }

    /// The keys of `other` will be revoked with the class's, so none may be known as another party's.
    pub(super) fn join(&self, known: &Registry, own: &Lineage, other: &Lineage) -> Result<Lineage> {
        let keys: HashSet<_> = other.generations().iter().map(|one| one.key).collect();
        let holders =
            known.entries.iter().filter(|one| keys.contains(&one.id) || own.has_key(&one.id));
        let names: HashSet<_> =
            holders.map(|entry| (&entry.name, entry.role == Role::Class)).collect();
        if names.len() > 1
            || keys.iter().any(|key| known.handovers.contains_key(key) || *key == self.party.id())
        {
            return Err(Error::Invalid(
                "the class's history names another party's key, so it was signed by a thief; run `fleetkey authority rollover --stolen`".into(),
            ));
        }
        Ok(own.joined(other))
    }

    fn last_entry(&self, lineage: &Lineage) -> Result<&Entry> {
        let keys = lineage.generations().iter().rev();
        let mut entries =
            keys.filter_map(|one| self.registry.delivered().find(|e| e.id == one.key));
        entries.next().ok_or_else(|| self.files.damaged(super::REGISTRY_FILE))
    }

    fn trust_in(&self, next: &Registry) -> Result<Trust> {
        let mut trust = self.trust.clone();
        trust.update(&next.bulletin)?;
        Ok(trust)
    }
}

/// What revoking a whole class lists: its keys, and its own id, which tells that from a handover.
pub(super) fn all_ids(lineage: &Lineage) -> impl Iterator<Item = KeyId> {
    lineage.generations().iter().map(|generation| generation.key).chain([lineage.class()])
}

fn no_units(name: &Name) -> Error {
    Error::Invalid(format!(
        "{name} has no units; enrol a class with --units, and bring its devices over with `fleetkey device move`"
    ))
}
