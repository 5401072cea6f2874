//! What only a device keeps.

use fleetkey_core::budget::Epsilon;
use fleetkey_core::cbor::{Read, Reader, Write, Writer};
use fleetkey_core::trust::Name;
use fleetkey_core::{DeviceId, QueryId, Time};
use fleetkey_device::internal::Part;
use minicbor::{Decode, Encode};

use super::RecordId;
use super::tables::{Stored, View};

/// The part of a home's state that only a device has.
#[derive(Default, Encode, Decode)]
pub(crate) struct DeviceState {
    #[n(0)]
    pub tables: Vec<Stored>,
    #[n(1)]
    pub views: Vec<View>,
    #[n(2)]
    pub opted_out: Vec<Name>,
    /// The newest entries of the owner's record.
    #[n(3)]
    pub answered: Vec<Answered>,
    /// The last deadline among `answered`.
    #[cbor(n(4), default)]
    pub open_until: Time,
    #[n(6)]
    pub chain: Option<Chain>,
    /// Stands in answers for the id that the home was made with.
    #[n(7)]
    pub own_id: Option<DeviceId>,
    #[n(8)]
    pub cap: Option<Epsilon>,
    #[cbor(n(9), default)]
    pub is_noisy_only: bool,
}

impl DeviceState {
    pub fn cap(&self) -> Epsilon {
        self.cap.unwrap_or(Epsilon::CAP)
    }
}

impl Read for DeviceState {
    fn read(r: &mut Reader<'_>) -> Self {
        r.other()
    }
}

impl Write for DeviceState {
    fn write(&self, w: &mut Writer) {
        w.other(self);
    }
}

impl Part for DeviceState {
    fn needs_version_2(&self) -> bool {
        self.chain.is_some()
            || self.own_id.is_some()
            || self.cap.is_some()
            || self.is_noisy_only
            || self.tables.iter().any(|table| table.added > 0 || !table.key.is_empty())
    }
}

/// A query that this device has answered.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Answered {
    /// The query.
    #[n(0)]
    pub id: QueryId,
    /// Who asked.
    #[n(1)]
    pub querier: Name,
    /// What was asked. This is the querier's text, so escape it before printing.
    #[n(2)]
    pub sql: String,
    /// When it was answered.
    #[n(3)]
    pub at: Time,
    /// What the answer held.
    #[n(4)]
    pub reply: Reply,
    /// Whether the relay has replied to the upload. Until it has, the device tries again.
    #[n(5)]
    pub sent: bool,
    /// That of a noisy query.
    #[n(6)]
    pub epsilon: Option<Epsilon>,
}

/// What an answer held. A relay cannot tell these apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
#[non_exhaustive]
pub enum Reply {
    /// Aggregates of the owner's rows, or word of why they could not be made.
    #[n(0)]
    Data,
    /// A dummy, since no row matched or the querier has no grant, approval or budget for it. To a
    /// noisy query, also for any fault.
    #[n(1)]
    Dummy,
    /// A dummy, since the owner has opted out, or takes only noisy queries.
    #[n(2)]
    OptedOut,
}

/// Where the pages are.
#[derive(Clone, Copy, Encode, Decode)]
pub(crate) struct Chain {
    #[n(0)]
    pub newest: RecordId,
    /// The oldest of these names a page that may be gone.
    #[n(1)]
    pub pages: u32,
}
