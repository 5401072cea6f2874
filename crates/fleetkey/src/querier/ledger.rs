//! What a querier keeps of its exchanges, which is enough to refill a relay that has lost them.

use fleetkey_core::exchange::Announcement;
use fleetkey_core::keys::Kind;
use fleetkey_core::{Closure, ExchangeId, KeyId, Signed, Time};
use minicbor::{Decode, Encode};

use super::{Querier, QuerierState};
use crate::home::RecordId;
use crate::{Error, Result};

/// A home remembers this many exchanges, and forgets the first to expire. Their keys stay.
const MAX_EXCHANGES: usize = 1000;
/// It keeps this many broadcasts of each, and forgets the oldest.
const MAX_BROADCASTS: usize = 256;

#[derive(Encode, Decode)]
pub(super) struct Led {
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
}

#[derive(Clone, Copy, Encode, Decode)]
pub(super) struct Made {
    #[n(0)]
    pub epoch: u32,
    /// The header and the slots.
    #[n(1)]
    pub record: RecordId,
    /// Whether the relay has it, as far as is known.
    #[n(2)]
    pub sent: bool,
}

impl Querier {
    /// Stores an exchange that is new to this home.
    pub(super) fn enter(&mut self, led: Led) -> Result<()> {
        let exchanges = &mut self.home.state.querier.exchanges;
        let first_to_expire = exchanges.iter().enumerate().min_by_key(|(_, led)| led.terms.expires);
        let surplus = first_to_expire.filter(|_| exchanges.len() >= MAX_EXCHANGES);
        let forgotten = surplus.map(|(place, _)| place).map(|place| exchanges.remove(place));
        exchanges.push(led);
        self.home.commit()?;
        self.home.discard_records(forgotten.into_iter().flat_map(|mut led| led.take_records()));
        Ok(())
    }

    /// No relay takes an epoch of an exchange that has expired, so none is kept for one.
    pub(super) fn forget_expired_broadcasts(&mut self) -> Result<()> {
        let (now, exchanges) = (self.home.clock.now(), &mut self.home.state.querier.exchanges);
        let expired = exchanges.iter_mut().filter(|led| now >= led.terms.expires);
        let needless: Vec<_> = expired.flat_map(Led::take_records).collect();
        self.home.commit()?;
        self.home.discard_records(needless);
        Ok(())
    }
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
        }
    }

    pub fn is_open(&self, now: Time) -> bool {
        self.closure.is_none() && now < self.terms.expires
    }

    fn take_records(&mut self) -> Vec<RecordId> {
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

impl QuerierState {
    /// The highest epoch of `id` that was signed here; 0 before the first.
    pub(crate) fn signed_epoch(&self, id: ExchangeId) -> u32 {
        self.exchanges.iter().find(|led| led.id == id).map_or(0, |led| led.signed)
    }

    pub(crate) fn has_exchange(&self, id: ExchangeId) -> bool {
        self.exchanges.iter().any(|led| led.id == id)
    }

    /// The last exchange announced here for a key of `kind`, unless it is over.
    pub(crate) fn open_exchange(&self, kind: Kind, now: Time) -> Option<ExchangeId> {
        let open = |led: &&Led| led.announced && led.terms.kind == kind && led.is_open(now);
        self.exchanges.iter().rfind(open).map(|led| led.id)
    }

    pub(super) fn led(&self, id: ExchangeId) -> Result<&Led> {
        self.exchanges.iter().find(|led| led.id == id).ok_or_else(|| unknown(id))
    }

    pub(super) fn led_mut(&mut self, id: ExchangeId) -> Result<&mut Led> {
        self.exchanges.iter_mut().find(|led| led.id == id).ok_or_else(|| unknown(id))
    }
}

fn unknown(id: ExchangeId) -> Error {
    Error::Invalid(format!(
        "there is no exchange {id}; `fleetkey exchange list` shows those started here"
    ))
}
