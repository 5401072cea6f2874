//! Telling the relay, and after a restore from a backup, learning from it.

use std::collections::HashMap;

use fleetkey_core::api::Publication;
use fleetkey_core::trust::{Bulletin, Credential, Name, Role, Trust};
use fleetkey_core::{KeyId, limits};
use zeroize::Zeroizing;

use super::registry::Entry;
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
}

impl Authority {
    /// Uploads the rollovers, the revocation list and every credential. Repeating it is harmless.
    /// It refuses to undo what this authority signed and this home has forgotten.
    ///
    /// Returns how many credentials there are.
    pub fn publish(&mut self, relay: &Relay) -> Result<usize> {
        self.check_nothing_forgotten(relay)?;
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
        let mut recovered = Recovered { rollovers, revocations, credentials: Vec::new() };
        let places: HashMap<_, _> =
            next.entries.iter().enumerate().map(|(place, old)| (old.id, place)).collect();
        for (id, credential) in self.forgotten_credentials(relay, &theirs)? {
            let entry = Entry { delivered: true, ..Entry::issue(&signer, id, &credential)? };
            match places.get(&id).and_then(|place| next.entries.get_mut(*place)) {
                Some(old) => *old = entry,
                None => next.entries.push(entry),
            }
            next.pass_serial(credential.serial);
            recovered.credentials.push(credential.name);
        }
        if next.bulletin != self.registry.bulletin || !recovered.credentials.is_empty() {
            self.commit(next)?;
            self.party = signer;
        }
        Ok(recovered)
    }

    fn check_nothing_forgotten(&self, relay: &Relay) -> Result<()> {
        let theirs = self.trust_of(relay)?;
        let their_list = theirs.revocations();
        let what = if self.disowns(&theirs) {
            return Ok(());
        } else if let Some(key) = their_list.beyond(self.trust.revocations()).next() {
            let credential = unless(404, relay.client().credential(key))?
                .and_then(|signed| theirs.credential(&signed).ok());
            let name = credential.map(|credential| format!(" ({})", credential.name));
            format!("the revocation of key {key}{}", name.unwrap_or_default())
        } else if theirs.generation() > self.trust.generation() {
            format!("authority key {}", theirs.generation())
        } else if !self.continues(&theirs, self.bulletin()) {
            format!("revocation list {}", their_list.number())
        } else if theirs.generation() < self.trust.generation()
            // A rollover voids each credential that it does not sign again.
            && let Some((_, credential)) = self.forgotten_credentials(relay, &theirs)?.first()
        {
            format!("a credential for {}", credential.name)
        } else {
            return Ok(());
        };
        Err(Error::AuthorityBehind { what })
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
        self.trust.overrules(theirs.generation())
            || Some(theirs.generation()) < self.registry.published_generation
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
    fn forgotten_credentials(
        &self,
        relay: &Relay,
        theirs: &Trust,
    ) -> Result<Vec<(KeyId, Credential)>> {
        let roll = Roll::fetch_all(relay, theirs, &relay.client().board(KeyId::default())?)?;
        let entries: HashMap<_, _> =
            self.registry.delivered().map(|entry| (entry.id, entry)).collect();
        let mut forgotten = Vec::new();
        for (id, member) in roll.members {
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
