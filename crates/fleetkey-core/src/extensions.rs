//! Room for a signed message to grow without a new version.

use alloc::vec::Vec;

use crate::cbor::Cbor;
use crate::error::{Error, Result, require};

/// The last field of a message that can grow: numbered values, in rising order.
///
/// A reader passes over one that it does not know, unless it is marked critical. So a hint reaches
/// old readers harmlessly, and a restriction fails closed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Cbor)]
pub(crate) struct Extensions(#[n(0)] Vec<Extension>);

#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
struct Extension {
    #[n(0)]
    number: u16,
    #[n(1)]
    critical: bool,
    #[cbor(n(2), with = "minicbor::bytes")]
    value: Vec<u8>,
}

impl Extensions {
    /// One that no reader may pass over.
    pub(crate) fn critical(number: u16, value: Vec<u8>) -> Self {
        Self([Extension { number, critical: true, value }].into())
    }

    pub(crate) fn get(&self, number: u16) -> Option<&[u8]> {
        self.0.iter().find(|one| one.number == number).map(|one| &one.value[..])
    }

    /// Checks the extensions of the message called `what`, of which the reader knows `known`.
    pub(crate) fn check(&self, known: &[u16], what: &'static str) -> Result<()> {
        require(self.0.is_sorted_by(|a, b| a.number < b.number), Error::Malformed { what })?;
        let unknown = self.0.iter().find(|one| one.critical && !known.contains(&one.number));
        unknown.map_or(Ok(()), |one| Err(Error::Extension { what, number: one.number }))
    }
}
