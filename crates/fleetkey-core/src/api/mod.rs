//! The documents that pass between a relay and its clients, other than signed messages.
//!
//! Nothing here is trusted. These say where to look and what is wanted; a client acts only on the
//! signed messages that they lead it to. They may gain fields, which older clients skip.

mod visit;

use alloc::boxed::Box;
use alloc::vec::Vec;

use minicbor::bytes::ByteVec;

pub use self::visit::{Answer, Enclosure, Filing, Holdings, Mark, Receipt};
use crate::cbor::Cbor;
use crate::exchange::{Header, ProvenSlot, Rekey};
use crate::query::Posting;
use crate::trust::{Bulletin, Credential};
use crate::units::Succession;
use crate::{
    Certified, Closure, Digest, ExchangeId, FleetId, KeyId, LeaseId, QueryId, Signed, Ticket, Time,
};

/// The version of the protocol that this build speaks. A client that states none speaks 1.
pub const VERSION: u32 = 2;

/// All that is pending for one party: the first thing that a visit fetches.
#[derive(Clone, Debug, Default, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Board {
    /// The fleet that the relay serves.
    #[n(0)]
    pub fleet: FleetId,
    /// Changes when the rest does. Pass it back to wait for news.
    #[n(1)]
    pub cursor: u64,
    /// How many rollovers the relay holds.
    #[n(2)]
    pub generation: u32,
    /// The number of the relay's revocation list.
    #[n(3)]
    pub revocation: u32,
    /// The serial of the party's credential at the relay; 0 if it has none.
    #[n(4)]
    pub serial: u64,
    /// The unrevoked queriers that hold a preshared key.
    #[n(5)]
    pub preshared: Vec<KeyId>,
    /// The exchanges that are open, oldest first.
    #[n(6)]
    pub exchanges: Vec<ExchangeNotice>,
    /// The queries that have no result yet, oldest first.
    #[n(7)]
    pub queries: Vec<QueryNotice>,
    /// What the relay says of itself. A relay of version 1 says nothing.
    #[n(8)]
    pub relay: Option<About>,
    /// The bulletin, for a party whose [`Holdings`] are older. The cursor covers nothing that is
    /// enclosed like this.
    #[n(9)]
    pub bulletin: Option<Bulletin>,
    /// The party's credential, if its [`Holdings`] are older.
    #[n(10)]
    pub credential: Option<Signed<Credential>>,
    /// The latest handover of the party's class, if its key is of an earlier generation.
    #[n(11)]
    pub succession: Option<Signed<Succession>>,
}

/// A relay's account of itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct About {
    /// The version of the protocol that it speaks.
    #[n(0)]
    pub version: u32,
    /// Its clock. The board's cursor does not cover this.
    #[n(1)]
    pub now: Time,
    /// For how many seconds it keeps an exchange or a query that has expired.
    #[n(2)]
    pub retention: u64,
    /// How many pages of queries follow this one.
    #[n(3)]
    pub more_pages: u32,
}

/// An open exchange, as it concerns one party.
#[derive(Clone, Debug, Default, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct ExchangeNotice {
    /// The exchange.
    #[n(0)]
    pub id: ExchangeId,
    /// Its highest epoch; 0 before the first broadcast.
    #[n(1)]
    pub epoch: u32,
    /// Whether this class has yet to send its share.
    #[n(2)]
    pub wants_share: bool,
    /// Whether a device should lead a new epoch.
    #[n(3)]
    pub lead: Lead,
    /// Where this party stands in confirming that epoch.
    #[n(4)]
    pub round: Round,
    /// The hash of that epoch's header.
    #[n(5)]
    pub header: Option<Digest>,
    /// When the first credential among that epoch's holders ends, if the epoch would outlast it.
    #[n(6)]
    pub lapses: Option<Time>,
    /// When its querier closed it.
    #[n(7)]
    pub closed: Option<Time>,
    /// What a party with the stated [`Holdings`] would fetch to act on this notice.
    #[n(8)]
    pub enclosed: Option<Box<Enclosure>>,
}

/// Whether an exchange for a device key needs a leader.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub enum Lead {
    /// No, or somebody holds the lease.
    #[default]
    #[n(0)]
    No,
    /// Some classes could be admitted, and others have yet to send a share.
    #[n(1)]
    Possible,
    /// Every class is in, or a revocation, an expiry or the querier calls for a new epoch.
    #[n(2)]
    Due,
}

/// What a party can do in the rounds of confirmed mode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub enum Round {
    /// Nothing: there are no rounds, or it is no party to them, or it waits for others.
    #[default]
    #[n(0)]
    Idle,
    /// Send its nonce.
    #[n(1)]
    Nonce,
    /// Send its confirmation: every nonce is in.
    #[n(2)]
    Confirm,
    /// Check the transcript: every confirmation is in.
    #[n(3)]
    Complete,
}

/// An unfinished query.
#[derive(Clone, Debug, Default, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct QueryNotice {
    /// The query.
    #[n(0)]
    pub id: QueryId,
    /// Whether it still takes answers.
    #[n(1)]
    pub collecting: bool,
    /// Whether a batch can be leased.
    #[n(2)]
    pub has_work: bool,
    /// The query itself, if a party with the stated [`Holdings`] has work to do on it.
    #[n(3)]
    pub posting: Option<Certified<Posting>>,
    /// The ticket of a noisy query, once a device has offered one.
    #[n(4)]
    pub ticket: Option<Ticket>,
    /// Present once all that is left of a noisy query is for its ticket's holder to release it.
    #[n(5)]
    pub awaits_holder: Option<bool>,
}

/// What the authority uploads.
#[derive(Clone, Debug, Default, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Publication {
    /// Its rollovers and revocations.
    #[n(0)]
    pub bulletin: Bulletin,
    /// One page of its credentials.
    #[n(1)]
    pub credentials: Vec<Signed<Credential>>,
}

/// A class or a querier, as a relay knows it.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Enrolled {
    /// Its newest credential.
    #[n(0)]
    pub credential: Signed<Credential>,
    /// Its last visit under each version that it has spoken, lowest version first.
    #[n(1)]
    pub visits: Vec<LastVisit>,
    /// Where its key stands, if it is a class with units.
    #[n(2)]
    pub descent: Option<Descent>,
}

/// The place of one key among those of a class with units.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Descent {
    /// The class, through all generations.
    #[n(0)]
    pub class: KeyId,
    /// The key's generation.
    #[n(1)]
    pub generation: u32,
    /// When that was certified.
    #[n(2)]
    pub since: Time,
    /// The class's latest key.
    #[n(3)]
    pub latest: KeyId,
}

/// When a board was last fetched in a party's name. Anyone can fetch one, so this proves nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct LastVisit {
    /// The version of the protocol that the visitor spoke.
    #[n(0)]
    pub version: u32,
    /// When, by the relay's clock.
    #[n(1)]
    pub at: Time,
}

/// Part of a listing that is sorted by key.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
pub struct Page<T> {
    /// The entries.
    #[n(0)]
    pub entries: Vec<T>,
    /// The key after which the next page starts, unless this is the last.
    #[n(1)]
    pub next: Option<KeyId>,
}

/// The header of an epoch, and a class's slot in it. It never changes, so it can be cached.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Delivery {
    /// The header.
    #[n(0)]
    pub header: Signed<Header>,
    /// The class that signed it, for a device key.
    #[n(1)]
    pub leader: Option<KeyId>,
    /// The slot, if one was asked for and there is one.
    #[n(2)]
    pub slot: Option<ProvenSlot>,
}

/// Where an exchange stands.
#[derive(Clone, Debug, Default, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct ExchangeStatus {
    /// Its highest epoch; 0 before the first broadcast.
    #[n(0)]
    pub epoch: u32,
    /// The classes that have a slot in that epoch, sorted.
    #[n(1)]
    pub members: Vec<KeyId>,
    /// In confirmed mode, the round in progress: never `Idle` once there is an epoch.
    #[n(2)]
    pub round: Round,
    /// The parties that hold that round up, sorted.
    #[n(3)]
    pub awaited: Vec<KeyId>,
    /// The querier's standing request, for a device key.
    #[n(4)]
    pub rekey: Option<Signed<Rekey>>,
    /// The querier's word that the exchange is over.
    #[n(5)]
    pub closure: Option<Signed<Closure>>,
}

/// Where a query stands.
#[derive(Clone, Debug, Default, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct QueryStatus {
    /// Whether it still takes answers.
    #[n(0)]
    pub collecting: bool,
    /// How many answers the relay has taken.
    #[n(1)]
    pub answers: u64,
    /// How many answers and partials remain to be merged.
    #[n(2)]
    pub parcels: u64,
    /// Whether the result is in.
    #[n(3)]
    pub done: bool,
    /// The querier's word that it wants no result. The query then counts as done.
    #[n(4)]
    pub closure: Option<Signed<Closure>>,
}

/// Parcels with neighbouring tags, leased to one device.
#[derive(Clone, Debug, Default, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Batch {
    /// Where the merge is to be filed.
    #[n(0)]
    pub lease: LeaseId,
    /// Whether these are all that remain, so that the device should release the result.
    #[n(1)]
    pub last: bool,
    /// The sealed answers or partials.
    #[n(2)]
    pub parcels: Vec<ByteVec>,
    /// The ticket that they name, if the query is noisy.
    #[n(3)]
    pub ticket: Option<Ticket>,
}

impl Enrolled {
    /// The holder of `credential`.
    pub fn new(credential: Signed<Credential>, visits: Vec<LastVisit>) -> Self {
        Self { credential, visits, descent: None }
    }
}

impl Descent {
    /// The key of `class` at `generation`.
    pub fn new(class: KeyId, generation: u32, since: Time, latest: KeyId) -> Self {
        Self { class, generation, since, latest }
    }
}

impl LastVisit {
    /// A visit at `at`, under `version`.
    pub fn new(version: u32, at: Time) -> Self {
        Self { version, at }
    }
}

impl Delivery {
    /// A header, with no slot.
    pub fn new(header: Signed<Header>, leader: Option<KeyId>) -> Self {
        Self { header, leader, slot: None }
    }
}
