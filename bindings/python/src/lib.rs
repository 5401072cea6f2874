//! The native half of the Python package. It has no rule of its own: see `python/fleetkey`.

mod ask;
mod simulate;
mod work;

use fleetkey::limits::{MAX_ANSWER_BYTES, MIN_ANSWER_BYTES};
use fleetkey::querier::QueryOptions;
use pyo3::prelude::*;

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::{ask::ask, simulate::simulate, work::Error};

    #[pymodule_export]
    const SCHEMA_SQL: &str = fleetkey::querier::SCHEMA_SQL;
}

/// A query, and the options that a fleet and a simulation share.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Question {
    sql: String,
    per_device: bool,
    answer_size: Option<u64>,
}

impl Question {
    fn options(&self) -> anyhow::Result<QueryOptions> {
        let mut options = QueryOptions::default();
        options.per_device = self.per_device;
        if let Some(size) = self.answer_size {
            anyhow::ensure!(
                (MIN_ANSWER_BYTES as u64..=MAX_ANSWER_BYTES as u64).contains(&size),
                "--answer-size is from {MIN_ANSWER_BYTES} to {MAX_ANSWER_BYTES}"
            );
            (options.answer_size, options.pad_fully) = (size as u32, true);
        }
        Ok(options)
    }
}
