//! A handover as the authority signs it, and its pages as a relay serves them.

use alloc::vec::Vec;

use super::lineage::Endorsement;
use super::tree::{self, Node};
use super::{Lineage, lineage};
use crate::cbor::{self, Cbor};
use crate::crypto::kdf::{self, Label};
use crate::error::{Error, Result, at_most, require};
use crate::trust::Trust;
use crate::{Digest, Extensions, FleetId, KeyId, Message, Party, Signed, Verified, limits};

/// Bytes in an entry of a page: a node's first leaf, its height, and the masked key.
pub const ENTRY_BYTES: usize = 4 + 1 + 32;

/// The authority's word that `key` is a class's latest. It is all of a handover that a unit checks,
/// and so has one size however many units are revoked.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Succession {
    /// The class, through all generations.
    #[n(0)]
    pub class: KeyId,
    /// The number of the generation.
    #[n(1)]
    pub generation: u32,
    /// Its key.
    #[n(2)]
    pub key: KeyId,
    /// The revocation list that names the keys which revoked units hold.
    #[n(3)]
    pub revocation: u32,
    /// A page serves 2 to this power of units. It is signed, since a relay that could shrink the
    /// pages would learn which unit asks.
    #[n(4)]
    pub page_height: u32,
    #[n(5)]
    lineage: Digest,
    #[n(6)]
    endorsement: Endorsement,
    #[n(7)]
    extensions: Extensions,
}

/// All that the authority publishes of a class's latest generation.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
pub struct Handover {
    #[n(0)]
    succession: Signed<Succession>,
    #[n(1)]
    lineage: Lineage,
    /// Left out where no unit will be served from it.
    #[cbor(n(2), with = "minicbor::bytes")]
    masks: Vec<u8>,
}

impl Succession {
    /// Checks that the authority signed it, and that the class's maker endorsed its key.
    pub fn verify(trust: &Trust, signed: &Signed<Self>) -> Result<Verified<Self>> {
        let succession = trust.authentic(signed)?;
        succession.check(&trust.fleet().id()).map(|()| succession)
    }

    /// The same under any key that the authority has had, with that key's generation. It is for
    /// those who keep a class's history, which must not shrink at a rollover. No unit uses it.
    pub fn verify_past(trust: &Trust, signed: &Signed<Self>) -> Result<(u32, Verified<Self>)> {
        let (signer, succession) = trust.once_authentic(signed)?;
        succession.check(&trust.fleet().id()).map(|()| (signer, succession))
    }

    fn check(&self, fleet: &FleetId) -> Result<()> {
        self.extensions.check(&[], Self::NAME)?;
        // A unit's work grows with the first, and the second is a shift.
        let is_sound = self.generation as usize <= limits::HANDOVERS && self.page_height <= 32;
        require(is_sound, Error::Malformed { what: Self::NAME })?;
        let is_endorsed = self.endorsement.is_for(fleet, self.class, self.generation, &self.key);
        require(is_endorsed, Error::BadSignature { what: Self::NAME })
    }
}

impl Handover {
    /// Certifies the latest generation of `lineage`, under revocation list `revocation`.
    pub fn sign(
        authority: &Party,
        revocation: u32,
        lineage: Lineage,
        masks: Vec<u8>,
    ) -> Result<Self> {
        let (latest, cover) = (lineage.latest(), tree::cover(lineage.units, &lineage.revoked)?);
        at_most("number of handovers", latest.number as usize, limits::HANDOVERS)?;
        let succession = authority.sign(&Succession {
            class: lineage.class,
            generation: latest.number,
            key: latest.key,
            revocation,
            page_height: tree::page_height(&cover, tree::depth(lineage.units)?).into(),
            lineage: hash(&authority.fleet, &lineage),
            endorsement: lineage.endorsement.clone(),
            extensions: Extensions::default(),
        })?;
        Ok(Self { succession, lineage, masks })
    }

    /// Checks that the authority signed for its lineage, and gives that.
    pub fn verify(&self, trust: &Trust) -> Result<(Verified<Succession>, &Lineage)> {
        let succession = Succession::verify(trust, &self.succession)?;
        self.lineage_of(&succession, trust).map(|lineage| (succession, lineage))
    }

    /// The same by [`Succession::verify_past`].
    pub fn verify_past(&self, trust: &Trust) -> Result<(u32, &Lineage)> {
        let (signer, succession) = Succession::verify_past(trust, &self.succession)?;
        self.lineage_of(&succession, trust).map(|lineage| (signer, lineage))
    }

    /// Checks that it has the masks that its lineage names.
    pub fn check_masks(&self, fleet: &FleetId) -> Result<()> {
        let is_whole = self.lineage.masks == lineage::hash_masks(fleet, &self.masks);
        require(is_whole, Error::Truncated { what: Succession::NAME })
    }

    /// Its entries, from left to right, if it is authentic and has them all.
    pub fn entries(&self, trust: &Trust) -> Result<Vec<[u8; ENTRY_BYTES]>> {
        let (_, lineage) = self.verify(trust)?;
        self.check_masks(&trust.fleet().id())?;
        let (cover, (masks, _)) =
            (tree::cover(lineage.units, &lineage.revoked)?, self.masks.as_chunks::<32>());
        let entry = |(node, mask): (Node, &[u8; 32])| {
            let mut entry = [0; ENTRY_BYTES];
            let (head, tail) = entry.split_at_mut(5);
            head.copy_from_slice(&node.to_bytes());
            tail.copy_from_slice(mask);
            entry
        };
        Ok(cover.into_iter().zip(masks).map(entry).collect())
    }

    /// Its lineage, unchecked. It is good only for looking a class up.
    #[doc(hidden)]
    pub fn claims(&self) -> &Lineage {
        &self.lineage
    }

    /// The part that goes on a unit's board.
    pub fn succession(&self) -> &Signed<Succession> {
        &self.succession
    }

    /// See [`Proposal::masks`](super::Proposal::masks).
    pub fn masks(&self) -> &[u8] {
        &self.masks
    }

    /// The same for a class's file, whose seed can make the masks again.
    #[must_use]
    pub fn without_masks(&self) -> Self {
        Self {
            succession: self.succession.clone(),
            lineage: self.lineage.clone(),
            masks: Vec::new(),
        }
    }

    fn lineage_of(&self, succession: &Succession, trust: &Trust) -> Result<&Lineage> {
        let is_signed = succession.lineage == hash(&trust.fleet().id(), &self.lineage);
        require(is_signed, Error::BadSignature { what: Succession::NAME }).map(|()| &self.lineage)
    }
}

/// Whether `entry` serves any unit of page `number`, where pages have that `height`.
pub fn in_page(entry: &[u8; ENTRY_BYTES], height: u32, number: u32) -> bool {
    entry.first_chunk().map(Node::from_bytes).is_some_and(|node| {
        let (leaves, height) = (node.leaves(), height.min(32));
        (leaves.start >> height..=(leaves.end - 1) >> height).contains(&number.into())
    })
}

fn hash(fleet: &FleetId, lineage: &Lineage) -> Digest {
    kdf::hash(Label::Lineage, fleet, &[&cbor::to_vec(lineage)])
}

impl Message for Succession {
    const LABEL: Label = Label::Succession;
    const NAME: &'static str = "handover";
}
