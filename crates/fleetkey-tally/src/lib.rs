//! Aggregates that merge, and plans that compute them without SQLite.
//!
//! A querier compiles its SQL to a [`Plan`] with `fleetkey-query`. A device that has only rows
//! [answers](Plan::answer) it with the [`Partial`] that a device with SQLite would give, or counts
//! itself as left out. This crate is `no_std`, and knows no keys and no network.
#![no_std]
#![allow(missing_docs, reason = "the lint cannot tell that `internal` hides what it re-exports")]

extern crate alloc;

mod cbor;
mod error;
mod noise;
mod number;
mod partial;
mod plan;
mod release;
mod sketch;
mod sorted;
mod state;
mod value;

pub use error::Error;
pub use partial::Partial;
pub use plan::{MAX_CHIP_PLAN_BYTES, MAX_PLAN_BYTES, Plan, Room};
pub use value::Value;

/// The longest encoding of a [`Partial`]: 4 MiB, less room for an envelope.
pub const MAX_PARTIAL_BYTES: usize = (4 << 20) - (1 << 10);

/// A table that every device has and every querier may read. It lists, in lower case, those of the
/// device's tables and columns that the querier is granted, and each table again with the column `*`.
/// No owner's table has a dot in its name.
pub const CATALOGUE: &str = "fleetkey.columns";
/// The columns of [`CATALOGUE`]. A device that declares no types leaves the last null.
pub const CATALOGUE_COLUMNS: [&str; 3] = ["table_name", "column_name", "type"];

/// What `fleetkey-query` and `fleetkey-device` build on. It is no part of the stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::cbor::{Reader, WRONG_LENGTH, decode, encode, require};
    pub use crate::cbor::{encode_failure, outcome, write_faults, write_value};
    pub use crate::noise::{Cell, Counters, Cut, Frame, Grid, Kind, Scale, Sink, Vector};
    pub use crate::number::{Comoments, Number, Sum};
    pub use crate::partial::{Faults, Group, Groups, KeyColumn, MAX_AGGREGATES, MAX_KEYS, Shape};
    pub use crate::plan::{Comparison, Draft, Operator, Rounding, Step, TimeFormat};
    pub use crate::release::{Screened, Verdict};
    pub use crate::sketch::middle;
    pub use crate::sorted::Sorted;
    pub use crate::state::{Measure, State};
    pub use crate::value::{Collated, Collation};
}
