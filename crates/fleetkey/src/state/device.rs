//! What only a device keeps.

use fleetkey_core::api::{Mark, QueryNotice};
use fleetkey_core::trust::Name;
use fleetkey_core::{DeviceId, QueryId, Time};
use minicbor::{Decode, Encode};

use super::RecordId;
use super::tables::{Stored, View};

/// No more clashes are remembered, and so no more queries are answered again.
const MAX_CLASHES: usize = 256;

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
    #[cbor(n(5), default)]
    pub clashes: Vec<Clash>,
    #[n(6)]
    pub chain: Option<Chain>,
    /// Stands in answers for the id that the home was made with.
    #[n(7)]
    pub own_id: Option<DeviceId>,
    /// The queries that are answered and were still collecting, which a board need not bring again.
    #[cbor(n(8), default)]
    pub still_open: Vec<Mark>,
}

impl DeviceState {
    pub fn needs_version_2(&self) -> bool {
        self.chain.is_some() || self.own_id.is_some()
    }

    /// Whether `query` has no answer from this device under the identity that it has now.
    pub fn owes_again(&self, query: QueryId) -> bool {
        self.clashes.iter().any(|clash| clash.query == query && clash.own_id != self.own_id)
    }

    pub fn note_clash(&mut self, query: QueryId, clashed: bool) {
        self.clashes.retain(|clash| clash.query != query);
        if clashed && self.clashes.len() < MAX_CLASHES {
            self.clashes.push(Clash { query, own_id: self.own_id });
        }
    }

    pub fn forget_clashes_except(&mut self, open: &[QueryNotice]) {
        self.clashes.retain(|clash| open.iter().any(|notice| notice.id == clash.query));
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
}

/// What an answer held. A relay cannot tell these apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
#[non_exhaustive]
pub enum Reply {
    /// Aggregates of the owner's rows, or word of why they could not be made.
    #[n(0)]
    Data,
    /// A dummy, since no row matched or the querier has no grant.
    #[n(1)]
    Dummy,
    /// A dummy, since the owner has opted out.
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

/// A query in which another device had this one's tag.
#[derive(Encode, Decode)]
pub(crate) struct Clash {
    #[n(0)]
    pub query: QueryId,
    /// [`DeviceState::own_id`] at the time.
    #[n(1)]
    pub own_id: Option<DeviceId>,
}
