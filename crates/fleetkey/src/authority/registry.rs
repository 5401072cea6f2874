//! The authority's record of what it has signed. None of it is secret.

use std::collections::{BTreeMap, HashMap, HashSet};

use fleetkey_core::trust::{Bulletin, Credential, Name, Role, Trust};
use fleetkey_core::units::Handover;
use fleetkey_core::{Digest, KeyId, Party, Signed, Time};
use minicbor::{Decode, Encode};

use crate::{Error, Result, storage};

#[derive(Clone, Debug, Default, Encode, Decode)]
pub(super) struct Registry {
    #[n(0)]
    pub bulletin: Bulletin,
    #[n(1)]
    pub entries: Vec<Entry>,
    #[n(2)]
    serial: u64,
    /// Present once a relay has been sent all of the above.
    #[n(3)]
    pub published: Option<bool>,
    /// The last generation of the authority's key that a relay has been told of. What an earlier
    /// key signed is never taken in again, since that key may have leaked since.
    #[n(4)]
    pub published_generation: Option<u32>,
    /// The text of each statement that has been approved. Credentials say which still are.
    #[cbor(n(5), default)]
    pub statements: BTreeMap<Digest, String>,
    /// The latest handover of each class with units.
    #[cbor(n(6), default)]
    pub handovers: BTreeMap<KeyId, Handover>,
}

/// A credential, with copies of the fields by which it is looked up.
#[derive(Clone, Debug, Encode, Decode)]
pub(super) struct Entry {
    #[n(0)]
    pub credential: Signed<Credential>,
    #[n(1)]
    pub id: KeyId,
    #[n(2)]
    pub name: Name,
    #[n(3)]
    pub role: Role,
    #[n(4)]
    pub expires: Time,
    /// Whether it is known to have reached its holder. One that may not have is not published and
    /// does not reserve its name, but is revoked with that name.
    #[n(5)]
    pub delivered: bool,
    #[n(6)]
    pub preshared: bool,
}

impl Registry {
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Ok(storage::decode_up_to(2, bytes, "authority's registry")?)
    }

    /// A build of version 1 would drop the handovers, and so forget which units are revoked.
    pub fn to_bytes(&self) -> Vec<u8> {
        storage::encode_at(if self.handovers.is_empty() { 1 } else { 2 }, self)
    }

    /// Those that are delivered, less the keys that a handover has replaced.
    pub fn current(&self) -> impl Iterator<Item = &Entry> {
        let replaced = self.replaced();
        self.delivered().filter(move |entry| !replaced.contains(&entry.id))
    }

    pub fn replaced(&self) -> HashSet<KeyId> {
        let lineages = self.handovers.values().map(Handover::claims);
        let earlier = lineages.flat_map(|lineage| lineage.generations().iter().rev().skip(1));
        earlier.map(|generation| generation.key).collect()
    }

    /// The handover of each class with units, by its latest key.
    pub fn handovers_by_key(&self) -> HashMap<KeyId, &Handover> {
        self.handovers.values().map(|one| (one.claims().latest().key, one)).collect()
    }

    pub fn delivered(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.delivered)
    }

    /// Every key that has had `name`; an error if none has.
    pub fn named<'a>(&'a self, name: &'a Name) -> Result<impl Iterator<Item = &'a Entry>> {
        let mut named = self.entries.iter().filter(move |entry| entry.name == *name).peekable();
        match named.peek() {
            Some(_) => Ok(named),
            None => Err(Error::Invalid(format!(
                "nobody is enrolled as {name}; `fleetkey authority list` shows who is"
            ))),
        }
    }

    /// Serials follow the clock, so that they still rise after a restore from a backup.
    pub fn next_serial(&mut self, now: Time) -> u64 {
        self.serial = self.serial.saturating_add(1).max(now.0);
        self.serial
    }

    /// Makes every later serial higher than `serial`.
    pub fn pass_serial(&mut self, serial: u64) {
        self.serial = self.serial.max(serial);
    }
}

impl Entry {
    pub fn issue(signer: &Party, id: KeyId, credential: &Credential) -> Result<Self> {
        Ok(Self {
            credential: signer.sign(credential)?,
            id,
            name: credential.name.clone(),
            role: credential.role,
            expires: credential.not_after,
            delivered: false,
            preshared: credential.preshared,
        })
    }

    /// Signs the credential again, changed. It is verified first, so an edited registry gets nothing signed.
    pub fn reissue(
        &mut self,
        trust: &Trust,
        signer: &Party,
        change: impl FnOnce(&mut Credential),
    ) -> Result<()> {
        let mut credential = Credential::clone(&*trust.credential(&self.credential)?);
        change(&mut credential);
        *self = Self { delivered: self.delivered, ..Self::issue(signer, self.id, &credential)? };
        Ok(())
    }
}
