//! Who leads an exchange for a device key, and when.
//!
//! None of this bears on secrecy: any class may sign a header. It only saves devices from racing.

use alloc::vec::Vec;

use super::{Exchange, Header};
use crate::cbor::Cbor;
use crate::crypto::kdf::Label;
use crate::error::{Error, Result, require};
use crate::keys::Kind;
use crate::trust::{Credential, Member, Role, Trust};
use crate::{ExchangeId, KeyId, LeaseId, Message, Signed, Time, Verified, limits};

/// How a relay picks among the devices that bid for the lead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub enum Leader {
    /// The one that has been connected longest, and so seems likeliest to stay.
    #[default]
    #[n(1)]
    LongestConnected,
    /// Any one of them.
    #[n(2)]
    Random,
}

/// A device offers to lead an epoch.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Bid {
    /// The exchange.
    #[n(0)]
    pub exchange: ExchangeId,
    /// The epoch that it would make.
    #[n(1)]
    pub epoch: u32,
    /// Random. It tells this bid from a classmate's.
    #[n(2)]
    pub lease: LeaseId,
    /// For how many seconds the device has been connected.
    #[n(3)]
    pub connected: u64,
}

/// The announcing querier asks the devices for a new epoch, which it cannot make itself.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Rekey {
    /// The exchange.
    #[n(0)]
    pub exchange: ExchangeId,
    /// Any epoch above this one meets the request.
    #[n(1)]
    pub after: u32,
    /// Of two requests, the one with the greater (`after`, `issued`) stands.
    #[n(2)]
    pub issued: Time,
    /// Classes to leave out of every epoch until the next request.
    #[n(3)]
    pub without: Vec<KeyId>,
}

impl Bid {
    /// An offer to make `epoch` of `exchange`.
    pub fn new(exchange: ExchangeId, epoch: u32, lease: LeaseId, connected: u64) -> Self {
        Self { exchange, epoch, lease, connected }
    }
}

impl Rekey {
    /// A request for an epoch of `exchange` above `after`, for every class.
    pub fn new(exchange: ExchangeId, after: u32, issued: Time) -> Self {
        Self { exchange, after, issued, without: Vec::new() }
    }
}

impl Exchange {
    /// Checks that `class` bid for the lead of this exchange.
    pub fn verify_bid(&self, class: &Member, bid: &Signed<Bid>) -> Result<Verified<Bid>> {
        require(self.terms().kind == Kind::Device, Error::NotLeader)?;
        class.require_role(Role::Class)?;
        let bid = class.verify(bid)?;
        require(bid.exchange == self.id(), Error::Replayed { what: Bid::NAME })?;
        Ok(bid)
    }

    /// The number in a header that `leader` did sign, though it may since have lapsed or been
    /// revoked. It is good only for numbering the next epoch.
    pub fn verify_epoch_number(
        &self,
        trust: &Trust,
        header: &Signed<Header>,
        leader: &Signed<Credential>,
    ) -> Result<u32> {
        let leader = trust.credential(leader)?;
        leader.require_role(Role::Class)?;
        let header = header.verify(&self.fleet, &leader.key)?;
        require(header.exchange == self.id(), Error::Replayed { what: Header::NAME })?;
        Ok(header.epoch)
    }

    /// Checks that the announcing querier made this request.
    pub fn verify_rekey(&self, rekey: &Signed<Rekey>) -> Result<Verified<Rekey>> {
        let rekey = self.querier().verify(rekey)?;
        require(rekey.exchange == self.id(), Error::Replayed { what: Rekey::NAME })?;
        Ok(rekey)
    }
}

impl Message for Bid {
    const LABEL: Label = Label::Bid;
    const NAME: &'static str = "bid";
}

impl Message for Rekey {
    const LABEL: Label = Label::Rekey;
    const NAME: &'static str = "request to rekey";
    const MAX_BYTES: usize = limits::KEY_LIST_BYTES;
}
