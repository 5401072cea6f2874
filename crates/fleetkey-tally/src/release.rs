//! The minimum group: what may leave the devices of a whole fleet's partial.

use alloc::vec::Vec;

use crate::partial::{Faults, Groups};
use crate::{Error, Partial, cbor};

/// All that a querier may learn of a query. Its final columns follow from this alone, so they can
/// be computed on a device or by the querier.
pub struct Screened {
    pub answers: u64,
    pub left_out: Faults,
    pub verdict: Verdict,
}

/// Only [`Verdict::Measures`] says how many devices had rows.
pub enum Verdict {
    /// The groups with enough devices; `None` only where no device had rows and one would do.
    Measures {
        groups: Option<Groups>,
        devices: u64,
        withheld: u64,
    },
    TooFew,
    /// No group has enough devices, and more were left out than had rows.
    MostlyFaults,
}

impl Screened {
    /// Drops the groups with fewer than `min_group` devices, and the count of devices in the rest.
    pub fn new(partial: Partial, min_group: u32) -> Self {
        let Partial { answers, devices, left_out, mut groups } = partial;
        let mut withheld = 0;
        if let Some(Groups { by_key, .. }) = &mut groups {
            let all = by_key.len();
            by_key.retain(|group| core::mem::replace(&mut group.devices, 1) >= min_group.into());
            withheld = (all - by_key.len()) as u64;
        }
        let verdict = match groups.filter(|groups| !groups.by_key.is_empty()) {
            None if left_out.total() > devices => Verdict::MostlyFaults,
            // A minimum of one protects nobody, so even the aggregates of no rows may be shown.
            None if min_group > 1 => Verdict::TooFew,
            groups => Verdict::Measures { groups, devices, withheld },
        };
        Self { answers, left_out, verdict }
    }

    /// A `release` of `partial.cddl`.
    pub fn to_bytes(&self) -> Vec<u8> {
        cbor::encode_screened(self)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        cbor::decode_screened(bytes)
    }
}
