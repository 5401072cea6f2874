//! Time, which the protocol takes as an argument.

use core::{fmt, time::Duration};

use crate::cbor::Cbor;
use crate::error::{Error, Result};

/// Seconds since 1970-01-01 00:00 UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Cbor)]
pub struct Time(#[n(0)] pub u64);

/// The moment at which a message must be valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AsOf {
    /// Every period of validity must contain this moment.
    Now(Time),
    /// Periods are ignored, to open what was sealed in the past. Revocations still count.
    Archive,
}

impl Time {
    /// Later than any real time.
    pub const NEVER: Self = Self(u64::MAX);

    /// This time, `span` later.
    pub fn plus(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_secs()))
    }

    /// How long after `earlier` this time is; zero if it is not after.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_secs(self.0.saturating_sub(earlier.0))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match i64::try_from(self.0).map(jiff::Timestamp::from_second) {
            Ok(Ok(timestamp)) => write!(f, "{timestamp}"),
            _ => f.write_str("never"),
        }
    }
}

impl AsOf {
    pub(crate) fn before(self, expires: Time, what: &'static str) -> Result<()> {
        match self {
            Self::Now(now) if now >= expires => Err(Error::Expired { what, at: expires }),
            _ => Ok(()),
        }
    }
}
