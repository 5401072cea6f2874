//! SQL aggregates over rows that never meet in one place.
//!
//! A [`Plan`] splits a query in three. Each device [answers](Plan::answer) it with a [`Partial`];
//! partials [merge](Partial::merge) in any order; and the last one is [released](Plan::release) as
//! the table that SQLite would give over all the rows, less the groups with too few devices.
//! This crate knows no keys and no network.
//!
//! ```
//! use fleetkey_query::{Access, Outcome, Partial, Plan, Value, rusqlite::Connection};
//!
//! let plan = Plan::parse("SELECT AVG(kwh) FROM readings")?;
//! let mut access = Access::new();
//! access.allow("readings", Some("kwh"));
//!
//! let mut fleet = Partial::empty();
//! for kwh in [1, 2, 6] {
//!     let device = Connection::open_in_memory()?;
//!     device.execute("CREATE TABLE readings AS SELECT ? AS kwh", [kwh])?;
//!     fleet.merge(plan.answer(&device, &access, 256))?;
//! }
//!
//! let Outcome::Table { table, .. } = plan.release(&fleet, 3)?.outcome else { unreachable!() };
//! assert_eq!(table.rows, [[Value::Real(3.0)]]);
//! assert_eq!(plan.release(&fleet, 4)?.outcome, Outcome::TooFew);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod access;
mod aggregate;
mod answer;
mod cbor;
mod clock;
mod error;
mod expr;
mod extensions;
mod finish;
mod functions;
mod granted;
mod local;
mod lower;
mod noisy;
mod partial;
mod plan;
mod portable;
mod rehearsal;
mod release;
mod rows;
mod sandbox;
mod schema;
mod split;
mod statistics;
mod steps;
mod syntax;
mod tokens;
mod value;

pub use access::Access;
pub use error::Error;
#[doc(hidden)]
pub use noisy::{NoisyPlan, Scanned, Spread, group_list};
pub use partial::Partial;
pub use plan::Plan;
#[doc(hidden)]
pub use release::ENVELOPE_BYTES;
pub use release::{LeftOut, Noised, Outcome, Release, Table};
#[doc(hidden)]
pub use rows::MAX_PLAIN_ROWS;
pub use rusqlite;
pub use rusqlite::types::Value;
pub use sandbox::select;
pub use steps::Steps;
pub use syntax::Dialect;
#[doc(hidden)]
pub use value::sqlite as sqlite_value;

/// The smallest answer size: a dummy, any fault and a plain `COUNT(*)` fit in it.
pub const MIN_ANSWER_BYTES: usize = 64;

/// The longest query that [`Plan::parse`] takes.
pub const MAX_SQL_BYTES: usize = 16 << 10;

/// The longest encoding of a [`Partial`] or a [`Release`]: 4 MiB, less room for an envelope.
pub const MAX_PARTIAL_BYTES: usize = fleetkey_tally::MAX_PARTIAL_BYTES;
