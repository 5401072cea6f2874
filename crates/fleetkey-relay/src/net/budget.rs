//! One bound on the memory of all bodies in transit.
//!
//! Memory is claimed as bytes arrive, so promising a large body costs the relay nothing. Strangers
//! can fill only a part of the budget, and the last of it is kept for small bodies. A flood of
//! large unsigned uploads therefore leaves room for shares, answers and broadcasts.

use std::ops::Deref;

use bytes::Bytes;

use super::gate::{Claim, Pool};
use crate::problem::{Problem, Result};

const SMALL: usize = 32 << 10;

#[derive(Clone)]
pub struct Budget {
    pool: Pool,
    bytes: usize,
}

/// Who a body comes from, or goes to.
#[derive(Clone, Copy)]
pub enum Sender {
    Stranger,
    /// Has shown a signature or a token.
    Member,
}

/// Bytes that count against the budget until they are dropped.
pub struct Held {
    bytes: Vec<u8>,
    claim: Claim,
}

impl Budget {
    pub fn new(bytes: usize) -> Self {
        Self { pool: Pool::default(), bytes }
    }

    pub fn used(&self) -> usize {
        self.pool.used()
    }

    pub fn empty(&self) -> Held {
        Held { bytes: Vec::new(), claim: self.pool.empty_claim() }
    }

    pub fn copy(&self, bytes: &[u8], from: Sender) -> Result<Held> {
        let mut held = self.empty();
        self.append(&mut held, bytes, bytes.len(), from).map(|()| held)
    }

    /// Adds `more` to a body that will be at most `expected` bytes long.
    pub fn append(
        &self,
        held: &mut Held,
        more: &[u8],
        expected: usize,
        from: Sender,
    ) -> Result<()> {
        let (needed, capacity) = (held.len() + more.len(), held.bytes.capacity());
        if needed > capacity {
            let capacity_now = (2 * capacity).min(expected).max(needed);
            self.claim(&mut held.claim, capacity_now - capacity, capacity_now, from)?;
            held.bytes.reserve_exact(capacity_now - held.len());
        }
        held.bytes.extend_from_slice(more);
        Ok(())
    }

    /// A reply, which counts until the client has read it if it is large.
    pub fn reply(&self, mut bytes: Vec<u8>, to: Sender) -> Result<Bytes> {
        if bytes.len() <= SMALL {
            return Ok(bytes.into());
        }
        bytes.shrink_to_fit();
        let mut claim = self.pool.empty_claim();
        self.claim(&mut claim, bytes.len(), bytes.len(), to)?;
        Ok(Bytes::from_owner(Held { bytes, claim }))
    }

    fn claim(&self, claim: &mut Claim, more: usize, total: usize, party: Sender) -> Result<()> {
        let ceiling = match party {
            _ if total <= SMALL => self.bytes,
            Sender::Member => self.bytes / 8 * 7,
            Sender::Stranger => self.bytes / 2,
        };
        let full = || Problem::unavailable("the relay has no memory for this body now; try again");
        claim.grow(more, ceiling).then_some(()).ok_or_else(full)
    }
}

impl Deref for Held {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn members_cannot_take_the_room_of_small_bodies() {
        let budget = Budget::new(8 << 20);
        let _large = budget.reply(vec![0; 7 << 20], Sender::Member).unwrap();
        assert!(budget.reply(vec![0; SMALL + 1], Sender::Member).is_err());
        budget.append(&mut budget.empty(), &[0; SMALL], SMALL, Sender::Stranger).unwrap();
    }
}
