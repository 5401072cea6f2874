//! The maker's side: one seed, from which every unit and every class key comes.

use alloc::vec::Vec;

use rand_core::CryptoRng;

use super::lineage::Endorsement;
use super::tree::{self, Node};
use super::unit::{self, Held};
use super::{Generation, Lineage, Unit, UnitSet, lineage};
use crate::cbor::Cbor;
use crate::crypto::kdf::{self, Label};
use crate::error::{Error, Result, at_most, require};
use crate::trust::Fleet;
use crate::{Digest, Extensions, FleetId, KeyId, Message, Party, Secret, Signed};
use crate::{Time, Verified, limits};

/// The secret of a class with units. It opens everything, and no unit has it.
#[derive(Clone, Debug, Cbor)]
pub struct Seed {
    #[n(0)]
    secret: Held,
    #[n(1)]
    units: u64,
}

/// The maker's public request for a next generation. Units hold the class key, so it is signed with
/// a key that only the seed gives. That key's id names the class for good.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
pub struct Proposal {
    #[n(0)]
    endorsement: Endorsement,
    #[n(1)]
    terms: Signed<Terms>,
    #[cbor(n(2), with = "minicbor::bytes")]
    masks: Vec<u8>,
}

#[derive(Clone, Debug, Cbor)]
struct Terms {
    #[n(0)]
    units: u64,
    #[n(1)]
    generation: u32,
    #[n(2)]
    revoked: UnitSet,
    #[n(3)]
    key: KeyId,
    #[n(4)]
    masks: Digest,
    #[n(5)]
    extensions: Extensions,
}

/// A [`Proposal`] that its maker signed.
#[derive(Debug)]
pub struct Proposed {
    class: KeyId,
    endorsement: Endorsement,
    terms: Verified<Terms>,
}

impl Seed {
    /// A new class, with room for so many `units`.
    pub fn random(units: u64, rng: &mut dyn CryptoRng) -> Result<Self> {
        tree::depth(units).map(|_| Self { secret: Held(Secret::random(rng)), units })
    }

    /// How many units it has, numbered from 0.
    pub fn units(&self) -> u64 {
        self.units
    }

    /// The name of its class, through all generations.
    pub fn class(&self, fleet: &Fleet) -> Result<KeyId> {
        self.maker(fleet).map(|maker| maker.id())
    }

    /// Unit `number`, at the latest generation of `lineage`.
    pub fn unit(&self, fleet: &Fleet, lineage: &Lineage, number: u32) -> Result<Unit> {
        let (id, Generation { number: generation, .. }) = (&fleet.id(), lineage.latest());
        let rule = "the class has no such unit; they are numbered from 0";
        require(u64::from(number) < self.units, Error::Invalid(rule))?;
        require(!lineage.revoked().contains(number), Error::UnitLeftOut { unit: number })?;
        let path = (0..=tree::depth(self.units)?)
            .map(|height| Held(self.node(id, Node::above(number, height), generation)));
        let key = Held(self.class_key(id, generation, lineage.revoked()));
        Ok(Unit { class: lineage.class(), number, generation, key, path: path.collect() })
    }

    /// The class key of `generation`, and the proposal that hands it to every unit but those
    /// `revoked`. Units are issued with the key of generation 0, so that has no masks.
    ///
    /// Nothing here is random. A proposal that is lost or cut short is made again the same.
    pub fn propose(
        &self,
        fleet: &Fleet,
        generation: u32,
        revoked: UnitSet,
    ) -> Result<(Party, Proposal)> {
        at_most("number of handovers", generation as usize, limits::HANDOVERS)?;
        let (id, cover) = (&fleet.id(), tree::cover(self.units, &revoked)?);
        let key = self.class_key(id, generation, &revoked);
        let class = unit::party(fleet, &key)?;

        let mut masks = Vec::new();
        if let Some(g) = generation.checked_sub(1) {
            for v in cover {
                let pad = unit::pad(&self.node(id, v, g), id, &class.id());
                masks.extend(pad.xor(key.expose_secret()).expose_secret());
            }
        }
        let maker = self.maker(fleet)?;
        let terms = maker.sign(&Terms {
            units: self.units,
            generation,
            revoked,
            key: class.id(),
            masks: lineage::hash_masks(id, &masks),
            extensions: Extensions::default(),
        })?;
        let endorsement = Endorsement::new(&maker, generation, &class.id())?;
        Ok((class, Proposal { endorsement, terms, masks }))
    }

    /// s(v, g). It comes from the seed and not from v's parent, which revoked units hold too.
    fn node(&self, fleet: &FleetId, v: Node, g: u32) -> Secret {
        let first = kdf::derive(&self.secret.0, Label::NodeSecret, fleet, &[&v.to_bytes()]);
        (0..g).fold(first, |s, _| unit::step(&s, fleet))
    }

    /// It depends on who is revoked. So if a restored backup repeats a generation with another unit
    /// revoked, that unit has not been given the key.
    fn class_key(&self, fleet: &FleetId, generation: u32, revoked: &UnitSet) -> Secret {
        let revoked = kdf::hash(Label::RevokedUnits, fleet, &[&revoked.to_bytes()]);
        let parts: [&[u8]; 2] = [&generation.to_be_bytes(), &revoked.0];
        kdf::derive(&self.secret.0, Label::ClassKey, fleet, &parts)
    }

    fn maker(&self, fleet: &Fleet) -> Result<Party> {
        unit::party(fleet, &kdf::derive(&self.secret.0, Label::MakerKey, &fleet.id(), &[]))
    }
}

impl Proposal {
    /// Checks the maker's signatures, and that it signed for one mask to each node of the cover.
    pub fn verify(&self, fleet: &FleetId) -> Result<Proposed> {
        let (endorsement, class) = (self.endorsement.clone(), self.endorsement.maker.id(fleet));
        let terms = self.terms.verify(fleet, &endorsement.maker)?;
        terms.extensions.check(&[], Terms::NAME)?;
        let nodes = tree::cover(terms.units, &terms.revoked)?.len();
        let is_whole = endorsement.is_for(fleet, class, terms.generation, &terms.key)
            && terms.masks == lineage::hash_masks(fleet, &self.masks)
            && self.masks.len() == if terms.generation == 0 { 0 } else { 32 * nodes };
        require(is_whole, Error::Malformed { what: Terms::NAME })?;
        Ok(Proposed { class, endorsement, terms })
    }

    /// The new key, masked for each node of the cover in turn.
    pub fn masks(&self) -> &[u8] {
        &self.masks
    }
}

impl Proposed {
    /// The class that it is for.
    pub fn class(&self) -> KeyId {
        self.class
    }

    /// The key that it proposes.
    pub fn key(&self) -> KeyId {
        self.terms.key
    }

    /// The lineage that it makes of `before`, which is `None` for a new class. It must be for the
    /// very next generation, and keep every revocation.
    pub fn follow(&self, before: Option<&Lineage>, now: Time) -> Result<Lineage> {
        let Terms { units, generation, revoked, key, masks, .. } = Terms::clone(&self.terms);
        let is_next = before.map_or(generation == 0, |before| {
            (before.class, before.units) == (self.class, units)
                && generation == before.latest().number + 1
                && revoked.includes(&before.revoked)
        });
        require(is_next, Error::NotNext { generation })?;
        let mut generations = before.map(|before| before.generations.clone()).unwrap_or_default();
        generations.push(Generation {
            number: generation,
            revoked: revoked.len(),
            key,
            since: now,
        });
        let endorsement = self.endorsement.clone();
        Ok(Lineage { class: self.class, units, revoked, generations, masks, endorsement })
    }
}

impl Message for Terms {
    const LABEL: Label = Label::Proposal;
    const NAME: &'static str = "request for a handover";
    const MAX_BYTES: usize = 8 * limits::HANDOVER_ENTRIES + limits::MESSAGE_BYTES;
}
