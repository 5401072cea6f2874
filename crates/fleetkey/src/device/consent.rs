//! The owner's say: whom the device answers, and a record of what it has answered.

use fleetkey_core::trust::Name;
use fleetkey_core::{QueryId, Time};
use minicbor::{Decode, Encode};

use super::{Device, DeviceState};
use crate::{Error, Result};

/// The record keeps this many queries, and drops the oldest.
const MAX_ANSWERED: usize = 10_000;
/// It also keeps no more than this many bytes of SQL.
const MAX_ANSWERED_SQL: usize = 4 << 20;
const MAX_OPT_OUTS: usize = 10_000;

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

impl Device {
    /// From now on, answers `querier` with dummies only. The device still merges for others.
    ///
    /// Returns whether the device has heard of a querier by that name.
    pub fn opt_out(&mut self, querier: &Name) -> Result<bool> {
        let opted_out = &mut self.home.state.device.opted_out;
        if !opted_out.contains(querier) {
            if opted_out.len() >= MAX_OPT_OUTS {
                return Err(Error::Invalid(format!(
                    "a device keeps at most {MAX_OPT_OUTS} opt-outs; opt in to a querier that is gone"
                )));
            }
            opted_out.push(querier.clone());
        }
        self.home.commit()?;
        Ok(self.home.state.queriers.iter().any(|known| known.name == *querier))
    }

    /// Undoes [`Self::opt_out`].
    pub fn opt_in(&mut self, querier: &Name) -> Result<()> {
        self.home.state.device.opted_out.retain(|name| name != querier);
        self.home.commit()
    }

    /// The queriers that get only dummies.
    pub fn opted_out(&self) -> &[Name] {
        &self.home.state.device.opted_out
    }

    /// The queries answered, oldest first: the last 10,000, or the last 4 MiB of SQL.
    pub fn answered(&self) -> &[Answered] {
        &self.home.state.device.answered
    }
}

impl DeviceState {
    pub(super) fn has_sent(&self, id: QueryId) -> bool {
        self.answered.iter().any(|answered| answered.id == id && answered.sent)
    }

    pub(super) fn record(&mut self, mut answered: Answered) {
        if let Some(index) = self.answered.iter().position(|earlier| earlier.id == answered.id) {
            // An earlier attempt may have arrived, so the owner is told of the most that was sent.
            if self.answered.remove(index).reply == Reply::Data {
                answered.reply = Reply::Data;
            }
        }
        self.answered.push(answered);
        let mut sql = 0;
        let newest = self.answered.iter().rev().take(MAX_ANSWERED).take_while(|answered| {
            sql += answered.sql.len();
            sql <= MAX_ANSWERED_SQL
        });
        let surplus = self.answered.len() - newest.count();
        self.answered.drain(..surplus);
    }
}
