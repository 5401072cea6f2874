//! Issuing a first credential.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use fleetkey_core::policy::{CLOCK_TOLERANCE, DAY};
use fleetkey_core::trust::{Applicant, Grants, Name, Role};
use fleetkey_core::units::{Handover, Proposal};
use fleetkey_core::{Algorithm, Error as Protocol, KeyId, Time, limits, preshared};

use super::Authority;
use super::registry::Entry;
use crate::{Enrolment, Error, Identity, Keys, Request, Result};

/// What a credential will say.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Terms {
    /// The name to enrol, which the request must also ask for.
    pub name: Name,
    /// A querier's rights; `None` for a class.
    pub grants: Option<Grants>,
    /// How long the credential lasts.
    pub valid_for: Duration,
    /// In a preshared fleet: install no keys, so that this party gets its keys by exchange.
    pub by_exchange: bool,
}

impl Terms {
    /// How long a credential lasts unless told otherwise: 730 days.
    pub const VALID_FOR: Duration = DAY.saturating_mul(730);

    /// A class.
    pub fn class(name: Name) -> Self {
        Self { name, grants: None, valid_for: Self::VALID_FOR, by_exchange: false }
    }

    /// A querier.
    pub fn querier(name: Name, grants: Grants) -> Self {
        Self { grants: Some(grants), ..Self::class(name) }
    }
}

impl Authority {
    /// Makes Ed25519 keys and enrols them. The caller must keep the result: it is the only copy.
    pub fn add(&mut self, terms: Terms) -> Result<Identity> {
        let keys = Keys::generate(Algorithm::Ed25519)?;
        let request = Request::new(self.fleet(), &keys, terms.name.clone())?;
        self.enrol(&request, &terms, |enrolment| Ok(Identity { keys, enrolment, unit: None }))
    }

    /// Enrols keys that were made elsewhere, and hands the reply to `deliver`, which stores it.
    ///
    /// If `deliver` fails or the process dies, the same name can be enrolled again.
    pub fn enrol<T>(
        &mut self,
        request: &Request,
        terms: &Terms,
        deliver: impl FnOnce(Enrolment) -> Result<T>,
    ) -> Result<T> {
        self.enrol_all(&[(request.clone(), terms.clone())], |mut replies| {
            deliver(replies.swap_remove(0))
        })
    }

    /// Like [`Self::enrol`] for many at once, all or none. Replies are in the order of requests.
    pub fn enrol_all<T>(
        &mut self,
        requests: &[(Request, Terms)],
        deliver: impl FnOnce(Vec<Enrolment>) -> Result<T>,
    ) -> Result<T> {
        let applicants = self.vet(requests)?;
        let now = self.clock.now();
        let mut next = self.registry.clone();
        let (serial, first) = (next.next_serial(now), next.entries.len());
        let mut replies = Vec::new();
        for (applicant, (request, terms)) in applicants.iter().zip(requests) {
            let first =
                request.proposal.as_ref().map(|proposal| self.found(proposal, applicant, terms));
            let first = first.transpose()?;
            let (entry, reply) = self.issue(applicant, terms, first.as_ref(), serial, now)?;
            next.handovers.extend(first.map(|first| (first.claims().class(), first)));
            next.entries.push(entry);
            replies.push(reply);
        }

        // Recorded before it leaves, so that every credential in existence can be revoked.
        self.commit(next.clone())?;
        let delivered = deliver(replies)?;
        next.entries.iter_mut().skip(first).for_each(|entry| entry.delivered = true);
        self.commit(next)?;
        Ok(delivered)
    }

    /// Checks each proof, and that no name or key is taken.
    fn vet(&self, requests: &[(Request, Terms)]) -> Result<Vec<Applicant>> {
        let live = || self.registry.delivered().filter(|entry| !self.is_revoked(entry));
        let mut names: HashSet<&Name> = live().map(|entry| &entry.name).collect();
        let mut keys: HashMap<KeyId, &Name> = live().map(|entry| (entry.id, &entry.name)).collect();
        let (size, limit) = (names.len() + requests.len(), limits::CLASSES);
        if size > limit {
            return Err(Protocol::TooLarge { what: "number of credentials", size, limit }.into());
        }

        let mut applicants = Vec::new();
        for (request, terms) in requests {
            let applicant = request.application.verify(self.fleet(), &mut rand::rng())?;
            let (name, id) = (&terms.name, applicant.key().id(&self.fleet().id()));
            let fault = if self.trust.revocations().contains(&id) {
                format!("the key offered for {name} is revoked, under any name; make a new one")
            } else if self.trust.is_or_was_authority(applicant.key()) {
                format!(
                    "the key offered for {name} is the authority's own, or was; give it another key or token label"
                )
            } else if applicant.name() != name {
                format!(
                    "the request asks for the name {}, not {name}; check that it is the right file",
                    applicant.name()
                )
            } else if !names.insert(name) {
                format!("{name} is already enrolled; choose another name, or revoke it first")
            } else if let Some(other) = keys.insert(id, name) {
                format!("this key is already enrolled as {other}; make a new one")
            } else {
                applicants.push(applicant);
                continue;
            };
            return Err(Error::Invalid(fault));
        }
        Ok(applicants)
    }

    /// Generation 0 of a class with units.
    fn found(&self, proposal: &Proposal, applicant: &Applicant, terms: &Terms) -> Result<Handover> {
        let proposed = self.check_proposal(proposal, applicant.key().id(&self.fleet().id()))?;
        let is_known =
            self.live_handovers().any(|(_, one)| one.claims().class() == proposed.class());
        if is_known || terms.grants.is_some() {
            return Err(Error::Invalid(
                "that is no new class; for a handover, give it to `fleetkey authority advance`"
                    .into(),
            ));
        }
        let (lineage, list) = (proposed.follow(None, self.clock.now())?, self.trust.revocations());
        Ok(Handover::sign(&self.party, list.number(), lineage, proposal.masks().into())?)
    }

    fn issue(
        &self,
        applicant: &Applicant,
        terms: &Terms,
        first: Option<&Handover>,
        serial: u64,
        now: Time,
    ) -> Result<(Entry, Enrolment)> {
        let from = Time(now.0.saturating_sub(CLOCK_TOLERANCE.as_secs()));
        let mut credential =
            applicant.credential(serial, from, now.plus(terms.valid_for), terms.grants.clone());
        let retired = self.trust.revocations().has_class_since(0);
        // No handover could take a preshared key away from a unit.
        credential.preshared =
            self.fleet().is_preshared() && !retired && !terms.by_exchange && first.is_none();
        let entry = Entry::issue(&self.party, applicant.key().id(&self.fleet().id()), &credential)?;

        let mut papers = self.papers(&entry);
        if credential.preshared {
            let seed = self.preshared_seed()?;
            papers.installation = Some(preshared::install(
                &self.party,
                &seed,
                applicant,
                credential.role,
                &mut rand::rng(),
            )?);
            let queriers = self.registry.delivered().filter(|other| {
                entry.role == Role::Class
                    && other.role == Role::Querier
                    && other.preshared
                    && !self.is_revoked(other)
            });
            papers.queriers = queriers.map(|querier| querier.credential.clone()).collect();
        }
        Ok((entry, Enrolment::verify(papers, self.trust.clone(), first)?))
    }
}
