//! The slots of an epoch: all of them for the relay, and one with its proof for a device.

use alloc::vec::Vec;

use minicbor::Decoder;

use super::{Epoch, Header};
use crate::cbor::Cbor;
use crate::crypto::merkle::{self, Tree};
use crate::error::{Error, Result, require};
use crate::{Certified, Digest, KeyId, wire};

/// What a leader uploads.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
pub struct Broadcast {
    /// The header and its signer's credential.
    #[n(0)]
    pub header: Certified<Header>,
    /// One slot for each class, sorted by class.
    #[n(1)]
    pub slots: Vec<Slot>,
}

/// What one class gets back.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Slot {
    /// Whose it is.
    #[n(0)]
    pub class: KeyId,
    /// z_i. Empty in wrapped mode.
    #[cbor(n(1), with = "minicbor::bytes")]
    pub share: Vec<u8>,
    /// The X-Wing or HPKE encapsulation. Empty where the header has a common z_0.
    #[cbor(n(2), with = "minicbor::bytes")]
    pub encapsulation: Vec<u8>,
    /// y_i, or in wrapped mode the HPKE ciphertext of r.
    #[cbor(n(3), with = "minicbor::bytes")]
    pub locked: Vec<u8>,
}

/// A slot and its Merkle path.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
pub struct ProvenSlot {
    /// The slot.
    #[n(0)]
    pub slot: Slot,
    /// Its place among the slots, from 0.
    #[n(1)]
    pub index: u32,
    /// The sibling hashes, lowest first, end to end.
    #[cbor(n(2), with = "minicbor::bytes")]
    pub path: Vec<u8>,
}

impl Broadcast {
    /// Reads the header from the first bytes of a broadcast, so that a relay can refuse a large
    /// upload before it has taken the slots in.
    pub fn header_of(start: &[u8]) -> Result<Certified<Header>> {
        let mut decoder = Decoder::new(start);
        decoder
            .array()
            .and_then(|_| decoder.decode())
            .map_err(|error| wire::refusal(&error, "broadcast"))
    }
}

impl Epoch {
    /// Checks that `slots` are exactly the ones that the header covers, and proves each.
    pub fn prove(&self, slots: Vec<Slot>) -> Result<impl Iterator<Item = ProvenSlot> + use<>> {
        require(slots.len() == self.header().slots as usize, Error::BadPath)?;
        require(
            slots.is_sorted_by(|a, b| a.class < b.class),
            Error::Malformed { what: "broadcast" },
        )?;
        let tree = tree(&slots);
        require(tree.root() == Some(self.header().root), Error::BadPath)?;
        Ok((0..).zip(slots).map(move |(index, slot)| ProvenSlot {
            slot,
            index,
            path: tree.path(index as usize),
        }))
    }
}

impl ProvenSlot {
    pub(super) fn verify(&self, header: &Header) -> Result<&Slot> {
        let root = merkle::root_of(self.slot.leaf(), self.index, header.slots, &self.path);
        require(root == Some(header.root), Error::BadPath)?;
        Ok(&self.slot)
    }
}

impl Slot {
    fn leaf(&self) -> Digest {
        merkle::leaf(&wire::encode(self))
    }
}

pub(super) fn tree(slots: &[Slot]) -> Tree {
    Tree::new(slots.iter().map(Slot::leaf).collect())
}
