//! A chip's one stored value: `[1, label]`, and then the sealed state.

use alloc::vec::Vec;

use fleetkey_core::{DeviceId, Error as Protocol, PublicKey, QueryId, Secret, Time};
use minicbor::Decoder;
use minicbor::bytes::ByteVec;

use crate::cbor::{self, Cbor};
use crate::home::{Lap, Site};
use crate::state::Part;
use crate::{Fact, Result, stored};

const WHAT: &str = "chip's state";

/// Storage, a clock and randomness. A failure is an [`Fact::Platform`].
pub trait Platform {
    /// What was last stored, or `None` if nothing ever was. Nothing in it is secret in the clear.
    fn load(&self) -> Result<Option<Vec<u8>>>;

    /// Replaces it with `parts`, end to end. After a power cut the old or the new must be whole.
    fn store(&self, parts: [&[u8]; 2]) -> Result<()>;

    /// The time. One that is more than a day out stops the device from leading.
    fn now(&self) -> Time;

    /// Fresh bytes from a generator that is fit for keys.
    fn seed(&self) -> Result<Secret>;

    /// Milliseconds since any moment; it may wrap. A device that waits calls it in a loop. Without
    /// it, every noisy query is beyond this device.
    fn timer(&self) -> Option<u32> {
        None
    }
}

/// What it takes to open the state. Altered, it opens nothing.
#[derive(Cbor)]
pub(super) struct Label {
    #[n(0)]
    pub device: DeviceId,
    #[n(1)]
    pub fleet: ByteVec,
    #[n(2)]
    pub key: PublicKey,
}

pub(super) struct Chip<'a> {
    platform: &'a dyn Platform,
    label: Vec<u8>,
}

/// The queries that a chip has answered and that may still collect, oldest first.
#[derive(Default, Cbor)]
pub(super) struct Ledger {
    #[n(0)]
    pub lines: Vec<Line>,
}

#[derive(Cbor)]
pub(super) struct Line {
    /// Enough of the query's id that no querier can find another with the same.
    #[cbor(n(0), with = "minicbor::bytes")]
    pub query: [u8; 12],
    #[n(1)]
    pub deadline: Time,
    /// Whether the relay has replied to the upload.
    #[n(2)]
    pub sent: bool,
}

impl Label {
    /// The label, and the sealed state after it.
    pub fn split(mut value: Vec<u8>) -> Result<(Self, Vec<u8>)> {
        let mut decoder = Decoder::new(&value);
        decoder.skip().or(Err(Fact::Damaged))?;
        let end = decoder.position();
        let label = stored::open(1, &value[..end], WHAT)
            .and_then(|label| cbor::whole(label, WHAT))
            .map_err(|error| match error {
                newer @ Protocol::Version { .. } => Fact::Protocol(newer),
                _ => Fact::Damaged,
            })?;
        value.drain(..end);
        Ok((label, value))
    }
}

impl<'a> Chip<'a> {
    pub fn new(platform: &'a dyn Platform, label: &Label) -> Self {
        Self { platform, label: stored::encode_as(1, label, 160) }
    }
}

impl Site for Chip<'_> {
    type Device = Ledger;
    type Querier = ();

    const OUTLIVES_FAULTS: bool = false;

    fn store(&mut self, sealed: Vec<u8>) -> Result<()> {
        self.platform.store([&self.label, &sealed])
    }

    fn now(&self) -> Time {
        self.platform.now()
    }

    fn seed(&self) -> Result<Secret> {
        self.platform.seed()
    }

    fn timer(&self) -> Option<u32> {
        self.platform.timer()
    }

    fn wait(&self, lap: Lap) {
        while lap.left(self) > 0 {}
    }
}

impl Part for Ledger {}

impl Line {
    pub fn name(query: QueryId) -> [u8; 12] {
        core::array::from_fn(|index| query.0[index])
    }
}
