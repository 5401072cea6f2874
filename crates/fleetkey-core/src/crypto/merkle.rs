//! The Merkle tree of RFC 9162, section 2.1, over SHA-256.

use alloc::{vec, vec::Vec};

use sha2::{Digest as _, Sha256};

use crate::Digest;

/// Every level of a tree, leaves first.
///
/// Pairing neighbours and carrying an odd last node upward gives the shape that the RFC defines
/// by splitting at powers of two.
#[derive(Debug)]
pub(crate) struct Tree(Vec<Vec<Digest>>);

impl Tree {
    pub(crate) fn new(leaves: Vec<Digest>) -> Self {
        let mut levels = vec![leaves];
        while let Some(level) = levels.last().filter(|level| level.len() > 1) {
            let parent = |pair: &[Digest]| pair.iter().copied().reduce(|l, r| node(&l, &r));
            levels.push(level.chunks(2).filter_map(parent).collect());
        }
        Self(levels)
    }

    /// `None` for a tree with no leaves.
    pub(crate) fn root(&self) -> Option<Digest> {
        self.0.last()?.first().copied()
    }

    /// The siblings of leaf `index`, lowest first, end to end.
    pub(crate) fn path(&self, index: usize) -> Vec<u8> {
        let levels = self.0.iter().enumerate();
        levels
            .filter_map(|(height, level)| level.get((index >> height) ^ 1))
            .flat_map(|d| d.0)
            .collect()
    }
}

pub(crate) fn leaf(data: &[u8]) -> Digest {
    Digest(Sha256::new().chain_update([0]).chain_update(data).finalize().into())
}

/// The root that `path` leads to, if it has the length that leaf `index` of `count` calls for.
pub(crate) fn root_of(leaf: Digest, index: u32, count: u32, path: &[u8]) -> Option<Digest> {
    let (siblings, []) = path.as_chunks::<32>() else { return None };
    let mut siblings = siblings.iter().map(|bytes| Digest(*bytes));
    let mut last = count.checked_sub(1).filter(|last| index <= *last)?;
    let (mut hash, mut index) = (leaf, index);
    while last > 0 {
        if index % 2 == 1 {
            hash = node(&siblings.next()?, &hash);
        } else if index < last {
            hash = node(&hash, &siblings.next()?);
        }
        (index, last) = (index / 2, last / 2);
    }
    siblings.next().is_none().then_some(hash)
}

fn node(left: &Digest, right: &Digest) -> Digest {
    let hasher = Sha256::new().chain_update([1]).chain_update(left.0).chain_update(right.0);
    Digest(hasher.finalize().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The RFC's recursive definition.
    fn by_splitting(leaves: &[Digest]) -> Digest {
        if let [only] = leaves {
            return *only;
        }
        let (left, right) = leaves.split_at(leaves.len().next_power_of_two() / 2);
        node(&by_splitting(left), &by_splitting(right))
    }

    #[test]
    fn every_small_tree_has_the_rfc_shape_and_exactly_one_proof_a_leaf() {
        for count in 1..=33u32 {
            let leaves: Vec<_> = (0..count).map(|i| leaf(&i.to_be_bytes())).collect();
            let tree = Tree::new(leaves.clone());
            let root = Some(by_splitting(&leaves));
            assert_eq!(tree.root(), root);
            for (index, hash) in (0..).zip(leaves) {
                let path = tree.path(index as usize);
                for claimed in 0..=count {
                    assert_eq!(root_of(hash, claimed, count, &path) == root, claimed == index);
                }
                assert_eq!(root_of(hash, index, count, &[&path[..], &[0; 32]].concat()), None);
                assert_eq!(root_of(hash, index, count, &[&path[..], &[0]].concat()), None);
            }
        }
    }
}
