//! What the querier gets.

use fleetkey_tally::internal::Faults;

use crate::{Error, Value, cbor};

/// A longer reason is cut, so that a failure always fits in a message.
const MAX_REASON_BYTES: usize = 1024;
/// What sealing adds to an answer.
pub const ENVELOPE_BYTES: usize = 76;

/// The end of a query.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Release {
    /// The table, or why there is none.
    pub outcome: Outcome,
    /// How many devices answered, dummies and faults included.
    pub answers: u64,
    /// The devices whose rows are missing from the outcome through a fault.
    pub left_out: LeftOut,
    /// How many rows were in the groups that were withheld from a table, by the aggregate that had
    /// most values in each. It is not known if none keeps count, or from a device of version 1.
    pub withheld_rows: Option<u64>,
    /// Present if the table is noisy. Its count of devices would show a device's rows, and is 0.
    pub noise: Option<Noised>,
}

/// How far a noisy table may be from the truth.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Noised {
    /// The ε of the whole query.
    pub epsilon: f64,
    /// The most groups that one device added to.
    pub max_groups: u32,
    /// The most rows that it added to each.
    pub max_rows: u32,
    /// For each column that has noise, a margin for each row. 95% of the time, the value over the
    /// clamped and bounded rows is within it. It is `None` beside a value that is no number.
    pub margins: Vec<Option<Vec<Option<f64>>>>,
    /// The devices on which some month had no budget left, so that its rows were not read.
    pub short_of_budget: u64,
}

/// Whether a query has a result.
#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    /// It has.
    Table {
        /// The result.
        table: Table,
        /// How many devices had matching rows.
        devices: u64,
        /// How many groups had too few devices, whatever `HAVING` and `LIMIT` would make of them.
        withheld: u64,
    },
    /// No group has enough devices.
    TooFew,
    /// The query could not be answered.
    Failed {
        /// The cause and the next step. It never quotes a device's values.
        reason: String,
    },
}

/// How many devices were left out for each kind of fault.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LeftOut {
    /// Their answer did not fit in the query's answer size.
    pub too_large: u64,
    /// The content of each of those would fit in this power of two. See [`Self::answer_size`].
    pub bytes_needed: u64,
    /// They lack a table or a column that the query reads.
    pub missing_column: u64,
    /// The query needed too many steps, or too much time or memory.
    pub over_budget: u64,
    /// The query failed on their data, or they are chips and it is beyond them.
    pub sql_error: u64,
}

/// Rows under their column names.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Table {
    /// The names, as SQLite gives them.
    pub columns: Vec<String>,
    /// The rows, each with a value for every column.
    pub rows: Vec<Vec<Value>>,
}

impl Release {
    /// A query that failed after `answers` devices had answered. The first 1,024 bytes of the
    /// reason are kept.
    pub fn failed(reason: &str, answers: u64) -> Self {
        Self {
            outcome: Outcome::failed(reason),
            answers,
            left_out: LeftOut::default(),
            withheld_rows: None,
            noise: None,
        }
    }

    /// The encoding that `partial.cddl` describes. For what [`Plan::release`](crate::Plan::release)
    /// returns, it is at most [`MAX_PARTIAL_BYTES`](crate::MAX_PARTIAL_BYTES) long.
    pub fn to_bytes(&self) -> Vec<u8> {
        cbor::encode_release(self)
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote, with nothing after it.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        Ok(cbor::decode_release(bytes)?)
    }
}

impl Outcome {
    pub(crate) fn failed(reason: &str) -> Self {
        let (kept, _) = reason.split_at(reason.floor_char_boundary(MAX_REASON_BYTES));
        Self::Failed { reason: kept.to_owned() }
    }
}

impl LeftOut {
    /// How many devices were left out in all.
    pub fn total(&self) -> u64 {
        self.faults().total()
    }

    /// The answer size that would hold all that were too large.
    pub fn answer_size(&self) -> u64 {
        self.bytes_needed.saturating_add(ENVELOPE_BYTES as u64)
    }

    pub(crate) fn of(faults: Faults) -> Self {
        let Faults { too_large, bytes_needed, missing_column, over_budget, sql_error } = faults;
        Self { too_large, bytes_needed, missing_column, over_budget, sql_error }
    }

    pub(crate) fn faults(self) -> Faults {
        let Self { too_large, bytes_needed, missing_column, over_budget, sql_error } = self;
        Faults { too_large, bytes_needed, missing_column, over_budget, sql_error }
    }
}
