//! Telling the relay, and after a restore from a backup, learning from it.

use std::collections::{BTreeSet, HashMap};

use fleetkey_core::api::Publication;
use fleetkey_core::trust::{Bulletin, Credential, Name, Role, Trust};
use fleetkey_core::units::{Handover, Succession};
use fleetkey_core::{KeyId, Party, limits};
use zeroize::Zeroizing;

use super::registry::{Entry, Registry};
use super::{Authority, key_file};
use crate::relay::unless;
use crate::roll::Roll;
use crate::{Error, Keys, Relay, Result};

/// What [`Authority::recover`] took in.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recovered {
    /// How many changes of the authority's key.
    pub rollovers: u32,
    /// How many revoked keys.
    pub revocations: usize,
    /// Whose credentials: those enrolled, renewed or given other grants since the backup.
    pub credentials: Vec<Name>,
    /// The classes that had a handover both before the restore and after it. Each needs one more,
    /// by [`Authority::advance`], before anything can be published.
    pub forked: Vec<Name>,
}

impl Authority {
    /// Uploads the rollovers, the revocation list, every credential and each handover.
    /// Repeating it is harmless. It refuses to undo what this authority signed and this home has forgotten.
    ///
    /// Returns how many credentials there are.
    pub fn publish(&mut self, relay: &Relay) -> Result<usize> {
        let theirs = self.trust_of(relay)?;
        self.check_nothing_forgotten(relay, &theirs)?;
        let handovers = self.unpublished_handovers(relay, &theirs)?;
        let credentials: Vec<_> =
            self.registry.delivered().map(|entry| entry.credential.clone()).collect();
        let mut pages = credentials.chunks(limits::PAGE_ENTRIES);
        let first = pages.next().unwrap_or_default();
        for page in [first].into_iter().chain(pages) {
            let mut publication = Publication::default();
            publication.bulletin = self.bulletin().clone();
            publication.credentials = page.to_vec();
            relay.client().publish(&publication)?;
        }
        handovers.into_iter().try_for_each(|handover| relay.publish_handover(handover))?;
        if !self.is_published() {
            let mut next = self.registry.clone();
            (next.published, next.published_generation) =
                (Some(true), Some(self.trust.generation()));
            self.store(next)?;
        }
        Ok(credentials.len())
    }

    /// Takes in what the relay holds under this authority's signature, and this home lacks. What
    /// was done here since the restore is kept. Publish afterwards.
    ///
    /// Do not use it if the key was stolen: it would adopt the thief's work. See [`Self::overrule`].
    pub fn recover(&mut self, relay: &Relay) -> Result<Recovered> {
        let theirs = self.trust_of(relay)?;
        if self.disowns(&theirs) {
            return Ok(Recovered::default());
        }
        let (own_list, their_list) = (self.trust.revocations(), theirs.revocations());
        let (mut next, mut signer) = (self.registry.clone(), self.party.clone());
        let rollovers = theirs.generation().saturating_sub(self.trust.generation());
        if rollovers > 0 {
            signer = self.later_key(&theirs)?.party(self.fleet());
            next.bulletin.rollovers.clone_from(&theirs.bulletin().rollovers);
            for entry in &mut next.entries {
                entry.reissue(&self.trust, &signer, |_| ())?;
            }
        }
        if !self.continues(&theirs, &next.bulletin) {
            next.bulletin.revocations = match self.trust.clone().update(theirs.bulletin()) {
                Ok(()) if own_list.beyond(their_list).next().is_none() => {
                    theirs.bulletin().revocations.clone()
                }
                _ => Some(signer.sign(&own_list.joined(their_list))?),
            };
        }

        let revocations = their_list.beyond(own_list).count();
        let mut recovered = Recovered { rollovers, revocations, ..Recovered::default() };
        let roll = everyone(relay, &theirs)?;
        let places: HashMap<_, _> =
            next.entries.iter().enumerate().map(|(place, old)| (old.id, place)).collect();
        for (id, credential) in self.forgotten_credentials(&roll)? {
            let entry = Entry { delivered: true, ..Entry::issue(&signer, id, &credential)? };
            match places.get(&id).and_then(|place| next.entries.get_mut(*place)) {
                Some(old) => *old = entry,
                None => next.entries.push(entry),
            }
            next.pass_serial(credential.serial);
            recovered.credentials.push(credential.name);
        }
        if rollovers > 0 {
            self.certify_again(&mut next, &signer)?;
        }
        self.recover_handovers(relay, &theirs, &roll, &mut next, &signer)?;
        if (&next.bulletin, &next.handovers) != (self.bulletin(), &self.registry.handovers)
            || !recovered.credentials.is_empty()
        {
            self.commit(next)?;
            self.party = signer;
        }
        recovered.credentials.sort();
        recovered.credentials.dedup();
        recovered.forked = self.forked().cloned().collect();
        Ok(recovered)
    }

    fn check_nothing_forgotten(&self, relay: &Relay, theirs: &Trust) -> Result<()> {
        let their_list = theirs.revocations();
        let what = if self.disowns(theirs) {
            return Ok(());
        } else if let Some(key) = their_list.beyond(self.trust.revocations()).next() {
            let credential = unless(404, relay.client().credential(key))?
                .and_then(|signed| theirs.credential(&signed).ok());
            let name = credential.map(|credential| format!(" ({})", credential.name));
            format!("the revocation of key {key}{}", name.unwrap_or_default())
        } else if theirs.generation() > self.trust.generation() {
            format!("authority key {}", theirs.generation())
        } else if !self.continues(theirs, self.bulletin()) {
            format!("revocation list {}", their_list.number())
        } else if theirs.generation() < self.trust.generation()
            // A rollover voids each credential that it does not sign again.
            && let Some((_, credential)) = self.forgotten_credentials(&everyone(relay, theirs)?)?.first()
        {
            format!("a credential for {}", credential.name)
        } else {
            return Ok(());
        };
        Err(Error::AuthorityBehind { what })
    }

    /// The handovers that the relay lacks. It is an error if the relay has one that this home lacks.
    fn unpublished_handovers(&self, relay: &Relay, theirs: &Trust) -> Result<Vec<&Handover>> {
        if let Some(name) = self.forked().next() {
            return Err(Error::Invalid(format!(
                "{name} had one handover before this home was restored and another after it, and needs a third that revokes the units of both; run `fleetkey authority advance {name}`"
            )));
        }
        let mut unpublished = Vec::new();
        for (name, handover) in self.named_handovers() {
            let held = relay.succession(handover.claims().class())?;
            if held.as_ref() == Some(handover.succession()) {
                continue;
            }
            if let Some(Ok((signer, later))) =
                held.map(|held| Succession::verify_past(theirs, &held))
                && !handover.claims().has_key(&later.key)
                && self.heeds(theirs, signer)
            {
                let what = format!("generation {} of {name}", later.generation);
                return Err(Error::AuthorityBehind { what });
            }
            unpublished.extend(self.is_live(handover).then_some(handover));
        }
        // Otherwise it would revoke a class's key, and not serve the next.
        if !unpublished.is_empty() && relay.client().board(KeyId::default())?.relay.is_none() {
            return Err(Error::OldRelay { cannot: "serve a class with units" });
        }
        Ok(unpublished)
    }

    /// Joins to each lineage in `next` the one that the relay has.
    fn recover_handovers(
        &self,
        relay: &Relay,
        theirs: &Trust,
        roll: &Roll,
        next: &mut Registry,
        signer: &Party,
    ) -> Result<()> {
        let descents = roll.members.values().filter_map(|member| member.descent);
        for class in descents.map(|descent| descent.class).collect::<BTreeSet<_>>() {
            let held = relay.handover(class)?;
            // A publication may have been cut short between a rollover and the handovers.
            let (signed_by, lineage) = held.verify_past(theirs)?;
            if !self.heeds(theirs, signed_by) {
                continue;
            }
            held.check_masks(&self.fleet().id())?;
            let own = self.registry.handovers.get(&lineage.class());
            own.map(|own| own.verify(&self.trust)).transpose()?;
            let own = own.unwrap_or(&held);
            let joined = self.join(next, own.claims(), lineage)?;
            let latest = if joined.latest().key == lineage.latest().key { &held } else { own };
            let is_settled = self.registry.handovers.get(&lineage.class()).is_some_and(|before| {
                *before.claims() == joined && next.bulletin == *self.bulletin()
            });
            if !is_settled {
                self.certify(next, signer, joined, latest.masks())?;
            }
        }
        Ok(())
    }

    fn forked(&self) -> impl Iterator<Item = &Name> {
        self.live_handovers().filter(|(_, one)| one.claims().is_forked()).map(|(name, _)| name)
    }

    /// What the relay believes, once it is known to follow the same chain of keys as this home.
    fn trust_of(&self, relay: &Relay) -> Result<Trust> {
        let mut theirs = Trust::new(self.fleet().clone());
        theirs.update(&relay.client().bulletin()?)?;
        let (earlier, later) = match theirs.generation() < self.trust.generation() {
            true => (&theirs, &self.trust),
            false => (&self.trust, &theirs),
        };
        if !later.is_or_was_authority(earlier.authority()) {
            return Err(Error::Invalid(
                "the fleet has moved to another authority key than this home did; use the home that made the relay's rollover, or a backup of it".into(),
            ));
        }
        Ok(theirs)
    }

    /// Whether the relay goes by a key whose word no longer counts: one that this home has
    /// declared stolen, or whose successor it has published.
    fn disowns(&self, theirs: &Trust) -> bool {
        !self.heeds(theirs, theirs.generation())
    }

    fn heeds(&self, theirs: &Trust, generation: u32) -> bool {
        !self.trust.overrules(generation)
            && !theirs.overrules(generation)
            && Some(generation) >= self.registry.published_generation
    }

    /// Whether `bulletin` can follow what the relay has. Its list must also retire every key made
    /// so far if it adds a class, which one numbered from an old backup might not.
    fn continues(&self, theirs: &Trust, bulletin: &Bulletin) -> bool {
        let (mut next, before) = (theirs.clone(), theirs.revocations());
        if next.update(bulletin).is_err() {
            return false;
        }
        let list = next.revocations();
        let is_added = |entry: &Entry| list.contains(&entry.id) && !before.contains(&entry.id);
        list.has_class_since(before.number())
            || !self
                .registry
                .entries
                .iter()
                .any(|entry| entry.role == Role::Class && is_added(entry))
    }

    /// The credentials at the relay that are later than this home's, or that it has none for.
    fn forgotten_credentials(&self, roll: &Roll) -> Result<Vec<(KeyId, Credential)>> {
        let entries: HashMap<_, _> =
            self.registry.delivered().map(|entry| (entry.id, entry)).collect();
        let mut forgotten = Vec::new();
        for (&id, member) in &roll.members {
            let own = entries
                .get(&id)
                .map(|entry| self.trust.credential(&entry.credential))
                .transpose()?;
            if own.is_none_or(|own| own.serial < member.credential.serial) {
                forgotten.push((id, Credential::clone(&member.credential)));
            }
        }
        Ok(forgotten)
    }

    /// The key of a rollover that came after the backup.
    fn later_key(&self, theirs: &Trust) -> Result<Keys> {
        let name = key_file(theirs.generation());
        let keys =
            self.files.read(&name)?.map(|pem| Keys::from_pem(&Zeroizing::new(pem))).transpose()?;
        keys.filter(|keys| keys.public_key() == theirs.authority()).ok_or_else(|| {
            Error::Invalid(format!(
                "the authority changed its key after this backup, and the relay holds no secret; put that key back as {}, or restore a later backup",
                self.files.describe(&name)
            ))
        })
    }
}

fn everyone(relay: &Relay, theirs: &Trust) -> Result<Roll> {
    Roll::fetch_all(relay, theirs, &relay.client().board(KeyId::default())?)
}
