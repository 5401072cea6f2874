//! How a question is asked.

use std::time::Duration;

use fleetkey_core::policy::{self, DAY};
use fleetkey_core::query::{Bounds, Courier, Query};
use fleetkey_core::{Time, limits};
use fleetkey_query::{Dialect, Plan, Release};

use crate::Result;
use crate::state::asked::Asked;

/// Asks which of the granted tables and columns exist, and on how many devices. The column `*` stands
/// for a table itself.
pub const SCHEMA_SQL: &str = "SELECT table_name, column_name, MAX(type) AS type, DEVICES() AS devices \
    FROM \"fleetkey.columns\" GROUP BY 1, 2";

/// When collection ends, and how large an answer may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueryOptions {
    /// Collection ends once this many devices have answered.
    pub size: Option<u64>,
    /// Collection ends after this long in any case: 24 hours.
    pub deadline: Duration,
    /// The bytes in every answer: 4096. Devices that need more are left out, and reported, and
    /// [`Querier::ask`](super::Querier::ask) then asks again with more. A query whose answers can never
    /// be that long gets the least multiple of 256 that holds them.
    pub answer_size: u32,
    /// Keeps `answer_size` in both cases, so that the size tells the relay nothing of the query.
    pub pad_fully: bool,
    /// Allows subqueries, `WITH` and joins, which run on each device over its own rows.
    pub per_device: bool,
}

impl QueryOptions {
    /// The plan of `sql`, if it were asked at `now`.
    pub(super) fn plan(&self, sql: &str, now: Time) -> Result<Plan> {
        let mut dialect = Dialect::default();
        (dialect.per_device, dialect.now) = (self.per_device, now.0.try_into().ok());
        Ok(Plan::parse_in(sql, dialect)?)
    }

    /// The same with a larger answer size, if `release` lacks devices that this would bring in.
    #[doc(hidden)]
    pub fn enlarged_for(self, release: &Release) -> Option<Self> {
        let needed = release.left_out.answer_size().min(limits::MAX_ANSWER_BYTES as u64) as u32;
        let helps = release.left_out.too_large > 0 && needed > self.answer_size;
        helps.then_some(Self { answer_size: needed, ..self })
    }

    /// The options that `query` was submitted with.
    pub(super) fn of(query: &Query, asked: &Asked) -> Self {
        let Bounds { count, deadline, answer_size, .. } = query.posting().bounds;
        let deadline = deadline.since(asked.at);
        Self { size: count, deadline, answer_size, pad_fully: true, per_device: true }
    }

    /// With the answer size that will be posted.
    pub(super) fn fitted_to(self, plan: &Plan) -> Self {
        let needed = plan.longest_answer().filter(|_| !self.pad_fully);
        let needed = needed.and_then(|bytes| {
            u32::try_from((bytes + Courier::OVERHEAD).next_multiple_of(limits::MIN_ANSWER_BYTES))
                .ok()
        });
        // A size that is out of range is left to be refused.
        let is_valid = self.answer_size as usize <= limits::MAX_ANSWER_BYTES;
        let answer_size = needed.filter(|_| is_valid).unwrap_or(u32::MAX).min(self.answer_size);
        Self { answer_size, pad_fully: true, ..self }
    }

    /// As [`Self::of`] would give them back.
    pub(super) fn as_posted(self) -> Self {
        Self { deadline: Duration::from_secs(self.deadline.as_secs()), per_device: true, ..self }
    }

    pub(super) fn needs_keys_until(&self, now: Time) -> Time {
        policy::query_ends(now.plus(self.deadline), self.deadline).0
    }
}

impl Default for QueryOptions {
    fn default() -> Self {
        Self { size: None, deadline: DAY, answer_size: 4096, pad_fully: false, per_device: false }
    }
}
