//! The period that has a budget.

use core::{fmt, str::FromStr};

use jiff::Timestamp;
use jiff::tz::Offset;

use crate::Time;
use crate::cbor::Cbor;
use crate::error::{Error, Result};

/// A month of the calendar, in UTC. Written `2026-11`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Cbor)]
pub struct Month(#[n(0)] u32);

impl Month {
    /// Comes before every other. It has the rows that were stored with no note of when.
    pub const UNDATED: Self = Self(0);

    /// `None` unless `month` is from 1 to 12, and `year` from 1970 to 9999.
    pub fn new(year: u32, month: u32) -> Option<Self> {
        ((1970..=9999).contains(&year) && (1..=12).contains(&month))
            .then(|| Self(year * 12 + month - 1))
    }

    /// The month that `time` is in.
    pub fn of(time: Time) -> Self {
        let time = i64::try_from(time.0).ok().and_then(|at| Timestamp::from_second(at).ok());
        let date = Offset::UTC.to_datetime(time.unwrap_or(Timestamp::MAX));
        Self::new(date.year() as u32, date.month() as u32).unwrap_or_default()
    }

    /// So many months earlier.
    pub fn minus(self, months: u32) -> Self {
        Self(self.0.saturating_sub(months))
    }

    /// How many months after `earlier` it is; zero if it is not after.
    pub fn since(self, earlier: Self) -> u32 {
        self.0.saturating_sub(earlier.0)
    }
}

impl FromStr for Month {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let month = text
            .split_once('-')
            .and_then(|(year, month)| Self::new(year.parse().ok()?, month.parse().ok()?));
        month.ok_or(Error::Invalid("a month is written like 2026-11"))
    }
}

impl fmt::Display for Month {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&alloc::format!("{:04}-{:02}", self.0 / 12, self.0 % 12 + 1))
    }
}
