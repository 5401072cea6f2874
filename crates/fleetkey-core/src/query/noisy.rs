//! The public terms of a query for a noisy result.

use crate::budget::{Charge, Epsilon};
use crate::cbor::Cbor;
use crate::error::{Error, Result, require};
use crate::{Extensions, limits, wire};

/// A critical extension of a posting. The query's id covers it, and every key of the query comes from
/// that id. So no answer that was made for noise can be taken for one to an exact query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Noisy {
    /// What each device pays.
    #[n(0)]
    pub charge: Charge,
    /// How many milliseconds each device takes to answer, whatever its rows.
    #[n(1)]
    pub answer_ms: u32,
}

impl Noisy {
    pub(super) const EXTENSION: u16 = 1;

    /// Refuses terms that no device would take.
    pub fn new(charge: Charge, answer_ms: u32) -> Result<Self> {
        let is_sound = Epsilon::ZERO < charge.epsilon && charge.epsilon <= Epsilon::MAX;
        require(is_sound, Error::Invalid("epsilon must be from 0.001 to 1000000"))?;
        require(charge.since <= charge.until, Error::Invalid("the first month is in the future"))?;
        let rule = "the answer time must be from 100ms to 10s";
        require(limits::ANSWER_MS.contains(&answer_ms), Error::Invalid(rule))?;
        Ok(Self { charge, answer_ms })
    }

    pub(super) fn among(extensions: &Extensions) -> Result<Option<Self>> {
        let Some(bytes) = extensions.get(Self::EXTENSION) else { return Ok(None) };
        let Self { charge, answer_ms } = wire::decode_exact(bytes, "query")?;
        Self::new(charge, answer_ms).map(Some)
    }

    pub(super) fn to_extensions(self) -> Extensions {
        Extensions::critical(Self::EXTENSION, wire::encode(&self))
    }
}
