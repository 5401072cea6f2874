//! A class's public history: its keys, and which units are revoked.

use alloc::vec::Vec;

use super::UnitSet;
use crate::cbor::Cbor;
use crate::crypto::kdf::{self, Label};
use crate::{Digest, FleetId, KeyId, Party, PublicKey, Result, Time};

/// Every generation that a class has had. Like the revocation list, it only grows.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
pub struct Lineage {
    #[n(0)]
    pub(super) class: KeyId,
    #[n(1)]
    pub(super) units: u64,
    #[n(2)]
    pub(super) revoked: UnitSet,
    /// Rising.
    #[n(3)]
    pub(super) generations: Vec<Generation>,
    /// The hash of the latest generation's masks.
    #[n(4)]
    pub(super) masks: Digest,
    #[n(5)]
    pub(super) endorsement: Endorsement,
}

/// The maker's own word for a generation and its key. Without it, a thief of the authority's key
/// and of any one unit could step every unit past the last generation, and lock the class out for good.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
pub(super) struct Endorsement {
    #[n(0)]
    pub maker: PublicKey,
    #[cbor(n(1), with = "minicbor::bytes")]
    signature: [u8; 64],
}

/// One key of a class with units.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Cbor)]
#[non_exhaustive]
pub struct Generation {
    /// From 0.
    #[n(0)]
    pub number: u32,
    /// How many units were not given it.
    #[n(1)]
    pub revoked: u64,
    /// The key.
    #[n(2)]
    pub key: KeyId,
    /// When it was certified. It is shown, and decides nothing.
    #[n(3)]
    pub since: Time,
}

impl Lineage {
    /// The name of the class, through all generations.
    pub fn class(&self) -> KeyId {
        self.class
    }

    /// How many units the class has.
    pub fn units(&self) -> u64 {
        self.units
    }

    /// The units that get no further key.
    pub fn revoked(&self) -> &UnitSet {
        &self.revoked
    }

    /// Oldest first.
    pub fn generations(&self) -> &[Generation] {
        &self.generations
    }

    /// The last of them.
    pub fn latest(&self) -> Generation {
        self.generations.last().copied().unwrap_or_default()
    }

    /// Whether `key` is or was the class's.
    pub fn has_key(&self, key: &KeyId) -> bool {
        self.generations.iter().any(|one| one.key == *key)
    }

    /// The keys that a revoked unit may hold, which belong on the revocation list.
    ///
    /// A routine handover adds none. The key that it replaces still signs for the queries that were
    /// running, and whoever has it could have the next one anyway.
    pub fn exposed_keys(&self) -> impl Iterator<Item = KeyId> {
        let revoked = self.revoked.len();
        self.generations.iter().filter(move |one| one.revoked < revoked).map(|one| one.key)
    }

    /// Whether it has all that `earlier` has.
    pub fn continues(&self, earlier: &Self) -> bool {
        self.joined(earlier).generations.len() == self.generations.len()
            && self.revoked.includes(&earlier.revoked)
    }

    /// All that either has. They differ in more than length only after a restore from a backup.
    #[must_use]
    pub fn joined(&self, other: &Self) -> Self {
        let mut generations = [&self.generations[..], &other.generations].concat();
        generations.sort_unstable();
        generations.dedup_by_key(|one| one.key);
        let later = if other.latest() > self.latest() { other } else { self };
        Self { revoked: self.revoked.union(&other.revoked), generations, ..later.clone() }
    }

    /// Whether the latest key will not do, since two histories were [joined](Self::joined): a revoked
    /// unit may hold it, or some units have another key of its number. One more handover mends both.
    pub fn is_forked(&self) -> bool {
        let latest = self.latest();
        latest.revoked < self.revoked.len()
            || self.generations.iter().filter(|one| one.number == latest.number).count() > 1
    }
}

impl Endorsement {
    pub fn new(maker: &Party, generation: u32, key: &KeyId) -> Result<Self> {
        let signature = maker.sign_frame(&Self::frame(&maker.fleet, generation, key))?;
        Ok(Self { maker: maker.public_key().clone(), signature })
    }

    /// Whether the maker of `class` made it, for this `generation` and `key`.
    pub fn is_for(&self, fleet: &FleetId, class: KeyId, generation: u32, key: &KeyId) -> bool {
        self.maker.id(fleet) == class
            && self.maker.verifies(&Self::frame(fleet, generation, key), &self.signature)
    }

    fn frame(fleet: &FleetId, generation: u32, key: &KeyId) -> Vec<u8> {
        kdf::frame(Label::Endorsement, fleet, &[&generation.to_be_bytes(), &key.0])
    }
}

pub(super) fn hash_masks(fleet: &FleetId, masks: &[u8]) -> Digest {
    kdf::hash(Label::Masks, fleet, &[masks])
}
