//! What a querier keeps of an exchange, which is enough to refill a relay that has lost it.

use fleetkey_core::exchange::Announcement;
use fleetkey_core::{Closure, ExchangeId, KeyId, Signed, Time};
use minicbor::{Decode, Encode};

use super::RecordId;

/// A home keeps this many broadcasts of each exchange, and forgets the oldest.
const MAX_BROADCASTS: usize = 256;

#[derive(Encode, Decode)]
pub(crate) struct Led {
    #[n(0)]
    pub id: ExchangeId,
    #[n(1)]
    pub announcement: Signed<Announcement>,
    #[n(2)]
    pub terms: Announcement,
    /// Whether a relay has acknowledged the announcement.
    #[n(3)]
    pub announced: bool,
    /// The classes of the last epoch, so that a rekey needs no member and no relay's memory.
    #[n(4)]
    pub members: Option<RecordId>,
    #[n(5)]
    pub broadcasts: Vec<Made>,
    /// The highest epoch signed here. No number is signed twice, whatever a relay says.
    #[n(6)]
    pub signed: u32,
    /// The classes that the last epoch, or the last request for one, left out.
    #[n(7)]
    pub without: Vec<KeyId>,
    /// When it was started, if that was here and by a build that noted it.
    #[n(8)]
    pub started: Option<Time>,
    #[n(9)]
    pub closure: Option<Signed<Closure>>,
    /// When `without` was last asked of the devices. It is absent where version 1 asked.
    #[n(10)]
    pub requested: Option<Time>,
    /// The generation of the authority's key under which `members` were verified. Version 1 drops it.
    #[n(11)]
    pub members_under: Option<u32>,
}

#[derive(Clone, Copy, Encode, Decode)]
pub(crate) struct Made {
    #[n(0)]
    pub epoch: u32,
    /// The header and the slots.
    #[n(1)]
    pub record: RecordId,
    /// Whether the relay has it, as far as is known.
    #[n(2)]
    pub sent: bool,
}

impl Led {
    pub fn new(id: ExchangeId, announcement: Signed<Announcement>, terms: Announcement) -> Self {
        let (announced, members, broadcasts, signed, without) = Default::default();
        let (started, closure) = Default::default();
        Self {
            id,
            announcement,
            terms,
            announced,
            members,
            broadcasts,
            signed,
            without,
            started,
            closure,
            requested: Some(Time(0)),
            members_under: None,
        }
    }

    pub fn is_open(&self, now: Time) -> bool {
        self.closure.is_none() && now < self.terms.expires
    }

    pub fn take_records(&mut self) -> Vec<RecordId> {
        self.broadcasts.drain(..).map(|made| made.record).chain(self.members.take()).collect()
    }

    /// Notes a new epoch, and returns the records that it makes needless.
    pub fn add(&mut self, made: Made, members: RecordId, without: Vec<KeyId>) -> Vec<RecordId> {
        (self.signed, self.without) = (made.epoch, without);
        self.broadcasts.push(made);
        let surplus = self.broadcasts.len().saturating_sub(MAX_BROADCASTS);
        let oldest = self.broadcasts.drain(..surplus).map(|made| made.record);
        oldest.chain(self.members.replace(members)).collect()
    }
}
