//! What a querier keeps of a query.

use fleetkey_core::{Digest, ExchangeId, QueryId, Time};
use minicbor::{Decode, Encode};

use super::RecordId;

#[derive(Clone, Encode, Decode)]
pub(crate) struct Asked {
    #[n(0)]
    pub id: QueryId,
    #[n(1)]
    pub sql: String,
    #[n(2)]
    pub at: Time,
    /// The signed posting.
    #[n(3)]
    pub posting: RecordId,
    /// Whether a relay has acknowledged it.
    #[n(4)]
    pub sent: bool,
    /// The encoded result, which outlives the relay's retention.
    #[n(5)]
    pub result: Option<RecordId>,
    /// When devices give it up.
    #[n(6)]
    pub expires: Time,
    #[cbor(n(7), default)]
    pub later: Later,
}

/// The fields that version 1 did not have.
#[derive(Clone, Default, Encode, Decode)]
pub(crate) struct Later {
    /// Until there is a result, a `Reach`; from then on, a `Coverage`.
    #[n(0)]
    pub account: Option<RecordId>,
    #[n(1)]
    pub answers: Option<u64>,
    /// While it runs: the exchanges of its two keys, and its deadline.
    #[n(2)]
    pub under: Option<([ExchangeId; 2], Time)>,
    #[n(3)]
    pub sequel: Option<QueryId>,
    #[n(4)]
    pub cancelled: bool,
    /// Whether `sync` has seen that it must be asked again, or that nothing more can come of it.
    #[n(5)]
    pub is_owed: bool,
    #[n(6)]
    pub is_given_up: bool,
    /// Whether `ask` made it, and its caller has yet to take the outcome.
    #[n(7)]
    pub is_awaited: bool,
    /// Until this time it is asked again if keys come that cover more classes.
    #[n(8)]
    pub widen_until: Option<Time>,
    /// How many queries asked the same before it.
    #[n(9)]
    pub repeats: u32,
    /// When the first of those was asked, which is what `'now'` means in them all.
    #[n(10)]
    pub first_asked: Option<Time>,
    /// Stands for the terms of a noisy query.
    #[n(11)]
    pub noise: Option<Digest>,
}

impl Asked {
    /// Whether it has an outcome, or has handed its question on.
    pub fn is_settled(&self) -> bool {
        let Later { sequel, cancelled, is_given_up, .. } = self.later;
        self.result.is_some() || sequel.is_some() || cancelled || is_given_up
    }

    pub fn is_over(&self, now: Time) -> bool {
        self.is_settled() || now >= self.expires
    }
}
