//! A device's place in its class: as one of its units, and moving to another.

use super::{Device, Log};
use crate::identity::no_unit;
use crate::state::RecordId;
use crate::state::tables::Stored;
use crate::{Identity, Result};

/// Which unit a device is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UnitInfo {
    /// Its number, by which the authority can revoke it.
    pub number: u32,
    /// The generation of its class key.
    pub generation: u32,
    /// See [`Device::keep_querier_keys`].
    pub keeps_querier_keys: Option<u32>,
}

impl Device {
    /// `None` in a class without units.
    pub fn unit(&self) -> Option<UnitInfo> {
        self.home.inner.state.unit.as_ref().map(|own| UnitInfo {
            number: own.unit.number(),
            generation: own.unit.generation(),
            keeps_querier_keys: own.keeps,
        })
    }

    /// Has this unit keep each querier key through so many `handovers`, and delete it at the next.
    /// With `None`, the default, it keeps them all.
    ///
    /// A querier key opens sealed files, and the SQL and results of queries. It opens no answer.
    pub fn keep_querier_keys(&mut self, handovers: Option<u32>) -> Result<()> {
        self.home.inner.state.unit.as_mut().ok_or_else(no_unit)?.keeps = handovers;
        self.home.commit()
    }

    /// Makes this a device of another class or unit of its fleet, and erases its old class key.
    ///
    /// It keeps its rows, views, opt-outs, budgets, record and querier keys, and is still the same
    /// device to an open query. After a failure, the home opens as it was or as it would have been.
    pub fn move_to(self, class: &Identity) -> Result<Self> {
        let records = records(&self.home.inner.state.device.tables, &self.log);
        self.home.move_to(class, &records)?.try_into()
    }

    pub(super) fn finish_move(&mut self) {
        let (inner, log) = (&mut *self.home.inner, &self.log);
        let tables = &inner.state.device.tables;
        inner.site.finish_move(|| records(tables, log));
    }
}

fn records(tables: &[Stored], log: &Log) -> Vec<RecordId> {
    tables.iter().flat_map(|table| table.records.iter().copied()).chain(log.records()).collect()
}
