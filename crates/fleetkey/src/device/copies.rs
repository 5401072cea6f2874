//! Telling a copy of a home from its original.
//!
//! Nothing in a home can show that it was copied. But two copies answer under one tag, and the
//! relay tells whichever comes second.

use fleetkey_core::api::QueryNotice;
use fleetkey_core::{DeviceId, QueryId};
use minicbor::{Decode, Encode};

use super::{Device, DeviceState};
use crate::Result;

/// No more clashes are remembered, and so no more queries are answered again.
const MAX_CLASHES: usize = 256;

/// A query in which another device had this one's tag.
#[derive(Encode, Decode)]
pub(super) struct Clash {
    #[n(0)]
    query: QueryId,
    /// [`DeviceState::own_id`] at the time.
    #[n(1)]
    own_id: Option<DeviceId>,
}

impl Device {
    /// Makes a copied home a device of its own, with the rows, keys and opt-outs that it has. It
    /// will answer again the open queries in which it was taken for its original.
    ///
    /// Do not use it on a home that replaces its original: those queries would count it twice.
    pub fn new_identity(&mut self) -> Result<()> {
        self.home.state.device.own_id = Some(DeviceId(rand::random()));
        self.home.commit()
    }
}

impl DeviceState {
    /// Whether `query` has no answer from this device under the identity that it has now.
    pub(super) fn owes_again(&self, query: QueryId) -> bool {
        self.clashes.iter().any(|clash| clash.query == query && clash.own_id != self.own_id)
    }

    pub(super) fn note_clash(&mut self, query: QueryId, clashed: bool) {
        self.clashes.retain(|clash| clash.query != query);
        if clashed && self.clashes.len() < MAX_CLASHES {
            self.clashes.push(Clash { query, own_id: self.own_id });
        }
    }

    pub(super) fn forget_clashes_except(&mut self, open: &[QueryNotice]) {
        self.clashes.retain(|clash| open.iter().any(|notice| notice.id == clash.query));
    }
}
