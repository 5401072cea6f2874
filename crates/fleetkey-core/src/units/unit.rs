//! What one device holds, and its step to a later generation.

use alloc::{sync::Arc, vec::Vec};

use super::tree::Node;
use super::{ENTRY_BYTES, Succession};
use crate::cbor::{Cbor, Read, Reader, Write, Writer};
use crate::crypto::kdf::{self, Label};
use crate::error::{Error, Result, require};
use crate::trust::{Fleet, Trust};
use crate::{Algorithm, FleetId, KeyId, Message as _, Party, Secret, Signed, SoftKey, Verified};

/// One unit at one generation g. Nothing in it leads back to an earlier one.
#[derive(Clone, Debug, Cbor)]
pub struct Unit {
    #[n(0)]
    pub(super) class: KeyId,
    #[n(1)]
    pub(super) number: u32,
    #[n(2)]
    pub(super) generation: u32,
    /// The class key.
    #[n(3)]
    pub(super) key: Held,
    /// s(v, g) for each node v from its leaf to the root.
    #[n(4)]
    pub(super) path: Vec<Held>,
}

/// A handover that is for a unit's class, and is later than the unit.
#[derive(Debug)]
pub struct Step<'a> {
    unit: &'a Unit,
    next: Verified<Succession>,
}

/// A [`Secret`] that is stored, and so has an encoding.
#[derive(Clone, Debug)]
pub(super) struct Held(pub Secret);

impl Unit {
    /// Its number in its class.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// The generation of its class key.
    pub fn generation(&self) -> u32 {
        self.generation
    }

    /// Its class, with the key of its generation.
    pub fn party(&self, fleet: &Fleet) -> Result<Party> {
        party(fleet, &self.key.0)
    }

    /// Checks that the authority has given this unit's class a later key.
    pub fn check(&self, trust: &Trust, next: &Signed<Succession>) -> Result<Step<'_>> {
        let next = Succession::verify(trust, next)?;
        let is_later = next.class == self.class && next.generation > self.generation;
        require(is_later, Error::Replayed { what: Succession::NAME })?;
        trust.require_revocations(next.revocation)?;
        Ok(Step { unit: self, next })
    }
}

impl Step<'_> {
    /// Where it leads.
    pub fn succession(&self) -> &Succession {
        &self.next
    }

    /// The number of the page to fetch. It is all that the request shows of the unit.
    pub fn page(&self) -> u32 {
        self.unit.number.checked_shr(self.next.page_height).unwrap_or(0)
    }

    /// The unit at the new generation, however many it has missed.
    ///
    /// The page is not signed. Whatever it holds, this gives the certified key or an error.
    pub fn take(&self, fleet: &Fleet, page: &[u8]) -> Result<Unit> {
        let (Self { unit, next }, id) = (self, &fleet.id());
        let (mut stepped, mut key) = (Unit::clone(unit), None);
        for (height, Held(s)) in (0..=32).zip(&mut stepped.path) {
            for _ in unit.generation + 1..next.generation {
                *s = step(s, id);
            }
            let v = Node::above(unit.number, height).to_bytes();
            let mut entries = page.as_chunks::<ENTRY_BYTES>().0.iter();
            if let Some(masked) = entries.find_map(|entry| entry.strip_prefix(&v)?.first_chunk()) {
                key = Some(pad(s, id, &next.key).xor(masked));
            }
            *s = step(s, id);
        }
        let key = key.ok_or(Error::UnitLeftOut { unit: unit.number })?;
        let is_certified = party(fleet, &key)?.id() == next.key;
        require(is_certified, Error::Undecryptable { what: Succession::NAME })?;
        (stepped.generation, stepped.key) = (next.generation, Held(key));
        Ok(stepped)
    }
}

/// s(v, g + 1) from s(v, g).
pub(super) fn step(s: &Secret, fleet: &FleetId) -> Secret {
    kdf::derive(s, Label::NodeStep, fleet, &[])
}

/// What masks the class key of generation g + 1, given s(v, g). Through `key`, the id of the new
/// key, no pad is used for two keys.
pub(super) fn pad(s: &Secret, fleet: &FleetId, key: &KeyId) -> Secret {
    kdf::derive(s, Label::HandoverMask, fleet, &[&key.0])
}

/// The Ed25519 key and the MAC secret that `key` stands for.
pub(super) fn party(fleet: &Fleet, key: &Secret) -> Result<Party> {
    let derive = |label| kdf::derive(key, label, &fleet.id(), &[]);
    let holder =
        SoftKey::new(Algorithm::Ed25519, &derive(Label::ClassSigning), derive(Label::ClassMac))?;
    Ok(Party::new(fleet, holder.public_key().clone(), Arc::new(holder)))
}

impl Write for Held {
    fn write(&self, w: &mut Writer) {
        w.bytes(self.0.expose_secret());
    }
}

impl Read for Held {
    fn read(r: &mut Reader<'_>) -> Self {
        Self(Secret::from_slice(r.bytes()).unwrap_or_else(|| r.refuse(Secret::new([0; 32]))))
    }
}
