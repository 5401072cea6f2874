//! The tree whose leaves are a class's units, and the least cover of those that are not revoked.

use alloc::vec::Vec;
use core::ops::Range;

use super::UnitSet;
use crate::error::{Error, Result, at_most, require};
use crate::limits;

/// The subtree of 2^`height` leaves that starts at leaf `first`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Node {
    pub first: u32,
    pub height: u8,
}

impl Node {
    /// The ancestor of `unit` at `height`, which is at most 32.
    pub fn above(unit: u32, height: u8) -> Self {
        Self { first: (u64::from(unit) >> height << height) as u32, height }
    }

    pub fn leaves(self) -> Range<u64> {
        self.first.into()..u64::from(self.first) + (1 << self.height.min(32))
    }

    pub fn to_bytes(self) -> [u8; 5] {
        let [a, b, c, d] = self.first.to_be_bytes();
        [a, b, c, d, self.height]
    }

    pub fn from_bytes(&[a, b, c, d, height]: &[u8; 5]) -> Self {
        Self { first: u32::from_be_bytes([a, b, c, d]), height }
    }
}

/// The height of the root of a class of so many `units`.
pub(super) fn depth(units: u64) -> Result<u8> {
    let rule = "a class has from 1 to 4294967296 units";
    require((1..=limits::UNITS).contains(&units), Error::Invalid(rule))?;
    Ok(units.next_power_of_two().ilog2() as u8)
}

/// The fewest nodes that have every unit below them but those `revoked`, from left to right.
///
/// Leaves past the last unit are never issued, so a node may have them or not.
pub(super) fn cover(units: u64, revoked: &UnitSet) -> Result<Vec<Node>> {
    let end = 1 << depth(units)?;
    let is_within = revoked.last().is_none_or(|last| u64::from(last) < units);
    require(is_within, Error::Invalid("the class has no such unit; they are numbered from 0"))?;

    let runs = revoked.runs().map(|run| u64::from(*run.start())..u64::from(*run.end()) + 1);
    let (mut nodes, mut next) = (Vec::new(), 0_u64);
    for run in runs.chain(core::iter::once(end..end)) {
        while next < run.start.min(units) {
            let height = next.trailing_zeros().min((run.start - next).ilog2()) as u8;
            nodes.push(Node { first: next as u32, height });
            next += 1 << height;
        }
        at_most("number of entries in the handover", nodes.len(), limits::HANDOVER_ENTRIES)?;
        next = run.end;
    }
    require(!nodes.is_empty(), Error::Invalid("that leaves no unit; revoke the whole class"))?;
    Ok(nodes)
}

/// The greatest height at which no subtree holds more of `cover` than fits a page.
///
/// Of 64 leaves, at most 32 can need an entry of their own. So it is below 6 only if the root is.
pub(super) fn page_height(cover: &[Node], depth: u8) -> u8 {
    let fits = |height: &u8| {
        let page = |node: &Node| Node::above(node.first, *height);
        cover.chunk_by(|a, b| page(a) == page(b)).all(|all| all.len() <= limits::HANDOVER_PAGE)
    };
    (0..=depth).rev().find(fits).unwrap_or(0)
}
