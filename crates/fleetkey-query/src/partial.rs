//! The aggregates of some of the devices.

use std::fmt;

use crate::Error;

/// The answers of any number of devices to one query, merged. It holds their readings in the
/// clear, so it is for devices' eyes only; `Debug` shows nothing of it but the number of answers.
#[derive(Clone)]
pub struct Partial(#[doc(hidden)] pub fleetkey_tally::Partial);

impl Partial {
    /// No answers at all. Merging with it changes nothing.
    pub fn empty() -> Self {
        Self(fleetkey_tally::Partial::empty())
    }

    /// The answer of a device that has nothing to say.
    pub fn dummy() -> Self {
        Self(fleetkey_tally::Partial::dummy())
    }

    /// Whether this is one answer, with no rows and no fault.
    pub fn is_dummy(&self) -> bool {
        self.0.is_dummy()
    }

    /// Adds the answers of other devices. The order of merges shows at most in the last digits
    /// of reals. On [`Error::Mismatch`] nothing has changed.
    pub fn merge(&mut self, other: Self) -> Result<(), Error> {
        Ok(self.0.merge(other.0)?)
    }

    /// The encoding that `partial.cddl` describes. After merges it may be longer than
    /// [`MAX_PARTIAL_BYTES`](crate::MAX_PARTIAL_BYTES), and then cannot be read back.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.to_bytes()
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote, with nothing after it.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        Ok(Self(fleetkey_tally::Partial::from_bytes(bytes)?))
    }
}

impl fmt::Debug for Partial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
