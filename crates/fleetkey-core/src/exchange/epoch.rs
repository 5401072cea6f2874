//! The header of an epoch, and the key that it commits to.

use super::lock::Lock;
use super::{Exchange, Mode};
use crate::cbor::Cbor;
use crate::crypto::kdf::{self, Label};
use crate::error::{Error, Result, at_most, require};
use crate::keys::{KeyName, Kind};
use crate::trust::{Credential, Role, Trust};
use crate::{AsOf, Digest, ExchangeId, Message, Secret, Signed, Suite, Time, Verified};

/// The leader's signed statement of one epoch. Through the root it covers every slot.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Header {
    /// The exchange.
    #[n(0)]
    pub exchange: ExchangeId,
    /// From 1.
    #[n(1)]
    pub epoch: u32,
    /// The root of the Merkle tree of slots.
    #[n(2)]
    pub root: Digest,
    /// How many slots there are.
    #[n(3)]
    pub slots: u32,
    /// The revocation list that the leader held.
    #[n(4)]
    pub revocation: u32,
    /// Orders the keys of exchanges under one revocation list, and starts the grace of earlier
    /// epochs. No header is refused for it.
    #[n(5)]
    pub issued: Time,
    /// When the key stops being current.
    #[n(6)]
    pub expires: Time,
    /// Commits to the key, so every class that accepts this header has the same one.
    #[n(7)]
    pub check: Digest,
    /// z_0, unless each slot has its own encapsulation.
    #[cbor(n(8), with = "minicbor::bytes")]
    pub common: Option<[u8; 32]>,
    /// For a querier key: r, masked for the querier itself.
    #[cbor(n(9), with = "minicbor::bytes")]
    pub querier_slot: Option<[u8; 32]>,
    /// In confirmed mode: the hash of who must confirm.
    #[n(10)]
    pub parties: Option<Digest>,
}

/// A header that the rightful leader of its exchange signed.
#[derive(Clone, Debug)]
pub struct Epoch {
    exchange: Exchange,
    header: Verified<Header>,
}

impl Epoch {
    /// Checks a header. `leader` is the credential of the class that led, for a device key; a
    /// querier key has no leader but the querier that announced it.
    pub fn verify(
        trust: &Trust,
        exchange: Exchange,
        header: &Signed<Header>,
        leader: Option<&Signed<Credential>>,
        as_of: AsOf,
    ) -> Result<Self> {
        let terms = exchange.terms();
        let header = match terms.kind {
            Kind::Querier => exchange.querier().verify(header)?,
            Kind::Device => {
                trust.admit(leader.ok_or(Error::NotLeader)?, Role::Class, as_of)?.verify(header)?
            }
        };
        require(header.exchange == exchange.id(), Error::Replayed { what: Header::NAME })?;
        let has_common = terms.suite == Suite::X25519 && terms.mode != Mode::Wrapped;
        let within_terms = header.epoch > 0
            && header.slots > 0
            && header.revocation >= terms.revocation
            && header.expires <= terms.expires
            && header.common.is_some() == has_common
            && header.querier_slot.is_some() == (terms.kind == Kind::Querier)
            && header.parties.is_some() == (terms.mode == Mode::Confirmed);
        require(within_terms, Error::Invalid("the header breaks the terms of its exchange"))?;
        at_most("number of classes", header.slots as usize, exchange.class_limit())?;
        as_of.before(header.expires, "epoch")?;
        trust.require_revocations(header.revocation)?;
        Ok(Self { exchange, header })
    }

    /// The exchange that this is an epoch of.
    pub fn exchange(&self) -> &Exchange {
        &self.exchange
    }

    /// What the leader signed.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// The name of this epoch's key.
    pub fn name(&self) -> KeyName {
        KeyName {
            exchange: self.header.exchange,
            epoch: self.header.epoch,
            header: self.header.digest(),
        }
    }

    pub(super) fn lock(&self) -> Lock<'_> {
        Lock { exchange: &self.exchange, epoch: self.header.epoch, common: self.header.common }
    }
}

/// KDF(r, root, id, epoch). Through the root, it depends on every class's share.
pub(super) fn key(exchange: &Exchange, epoch: u32, root: &Digest, r: &Secret) -> Secret {
    kdf::derive(
        r,
        Label::EpochKey,
        &exchange.fleet,
        &[&root.0, &exchange.id().0, &epoch.to_be_bytes()],
    )
}

pub(super) fn check(exchange: &Exchange, key: &Secret) -> Digest {
    Digest(*kdf::derive(key, Label::Check, &exchange.fleet, &[]).expose_secret())
}

impl Message for Header {
    const LABEL: Label = Label::Header;
    const NAME: &'static str = "header";
}
