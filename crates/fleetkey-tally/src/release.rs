//! The minimum group: what may leave the devices of a whole fleet's partial.

use alloc::vec::Vec;

use crate::partial::{Faults, Groups};
use crate::state::State;
use crate::{Error, Partial, cbor};

/// All that a querier may learn of a query. Its final columns follow from this alone, so they can
/// be computed on a device or by the querier.
pub struct Screened {
    pub answers: u64,
    pub left_out: Faults,
    pub verdict: Verdict,
    /// The rows in the groups that were withheld beside others, if the measures count any. Two
    /// queries would give the same by subtraction.
    pub withheld_rows: Option<u64>,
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
        let (mut withheld, mut withheld_rows) = (0, None);
        if let Some(Groups { by_key, .. }) = &mut groups {
            let all = by_key.len();
            by_key.retain(|group| {
                let is_shown = core::mem::replace(&mut group.devices, 1) >= min_group.into();
                let rows = group.states.iter().filter_map(State::rows).max();
                if let Some(rows) = rows.filter(|_| !is_shown) {
                    withheld_rows = Some(rows.saturating_add(withheld_rows.unwrap_or(0)));
                }
                is_shown
            });
            withheld = (all - by_key.len()) as u64;
        }
        let groups = groups.filter(|groups| !groups.by_key.is_empty());
        let withheld_rows = withheld_rows.filter(|_| groups.is_some());
        let verdict = match groups {
            None if left_out.total() > devices => Verdict::MostlyFaults,
            // A minimum of one protects nobody, so even the aggregates of no rows may be shown.
            None if min_group > 1 => Verdict::TooFew,
            groups => Verdict::Measures { groups, devices, withheld },
        };
        Self { answers, left_out, verdict, withheld_rows }
    }

    /// A `release` of `partial.cddl`.
    pub fn to_bytes(&self) -> Vec<u8> {
        cbor::encode_screened(self)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        cbor::decode_screened(bytes)
    }
}
