//! What a home keeps as one unit of its class.

use alloc::vec::Vec;

use fleetkey_core::api::Mark;
use fleetkey_core::units::Unit;
use fleetkey_core::vault::WrappedKey;

use crate::cbor::Cbor;

/// A unit's secrets, and what it may keep when it steps them forward.
#[derive(Clone, Debug, Cbor)]
pub struct UnitState {
    #[n(0)]
    pub unit: Unit,
    /// Each querier key that has outlived its generation, with that generation.
    #[n(1)]
    outlived: Vec<(Mark, u32)>,
    /// How many handovers a querier key outlives; `None` for all.
    #[n(2)]
    pub keeps: Option<u32>,
}

impl UnitState {
    pub fn new(unit: Unit, keeps: Option<u32>) -> Self {
        Self { unit, outlived: Vec::new(), keeps }
    }

    /// Becomes `next`, and deletes from `keys` every device key and the querier keys that are due.
    pub(crate) fn step(&mut self, next: Unit, keys: &mut Vec<WrappedKey>) {
        let earlier = core::mem::take(&mut self.outlived);
        keys.retain(|key| {
            let mark = Mark::of(&key.name().header.0);
            let known = earlier.iter().find(|(known, _)| *known == mark);
            let since = known.map_or(self.unit.generation(), |(_, since)| *since);
            let is_kept = key.querier().is_some()
                && next.generation().saturating_sub(since) <= self.keeps.unwrap_or(u32::MAX);
            if is_kept {
                self.outlived.push((mark, since));
            }
            is_kept
        });
        self.unit = next;
    }
}
