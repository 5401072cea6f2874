//! What a home stores in one write.

use alloc::boxed::Box;
use alloc::vec::Vec;

use fleetkey_core::api::{Mark, QueryNotice};
use fleetkey_core::exchange::Memory;
use fleetkey_core::keys::{KeyName, Kind};
use fleetkey_core::policy::Known;
use fleetkey_core::preshared::Installation;
use fleetkey_core::trust::{Bulletin, Credential, Name};
use fleetkey_core::vault::WrappedKey;
use fleetkey_core::{DeviceId, ExchangeId, KeyId, QueryId, Signed, Time};
use zeroize::Zeroizing;

use crate::cbor::{self, Cbor, Read, Write};
use crate::custody::Custody;
use crate::enrolment::Enrolment;
use crate::unit::UnitState;
use crate::{Result, stored};

/// No more clashes are remembered, and so no more queries are answered again.
const MAX_CLASHES: usize = 256;

/// `D` and `Q` are what the shell keeps besides, as a device and as a querier.
#[derive(Cbor)]
pub struct State<D, Q> {
    /// Empty except while the state is read or written: the home's `Trust` has it.
    #[n(0)]
    pub bulletin: Bulletin,
    /// This party's newest credential.
    #[n(1)]
    pub credential: Signed<Credential>,
    /// What `credential` says, which stays readable after the key that signed it is retired. Its
    /// serial is then 0.
    #[n(2)]
    pub own: Credential,
    #[n(3)]
    pub installation: Option<Installation>,
    #[n(4)]
    pub memory: Memory,
    #[n(5)]
    pub keys: Vec<WrappedKey>,
    /// Epochs in which this party has a slot, and whose confirmation is not complete.
    #[n(6)]
    pub unconfirmed: Vec<KeyName>,
    #[n(7)]
    pub queriers: Vec<KnownQuerier>,
    /// Set from hearing of a newer revocation list until it has been fetched.
    #[n(8)]
    pub behind: bool,
    #[n(9)]
    pub device: D,
    #[n(10)]
    pub querier: Q,
    /// The newer epochs that the last board listed, until their headers have been seen. Like
    /// `behind`, this is a relay's word: it can only stop sealing, and the next board replaces it.
    #[n(11)]
    pub awaited: Vec<(ExchangeId, u32)>,
    /// The exchanges on the last board, after those that have left it and still matter.
    #[cbor(n(12), default)]
    pub exchanges: Vec<Known>,
    #[cbor(n(13), default)]
    pub open: OpenQueries,
    #[cbor(n(14), default)]
    pub custody: Custody,
    #[n(15)]
    pub unit: Option<Box<UnitState>>,
}

/// A shell's part of the state.
pub trait Part: Default + Read + Write {
    /// Whether it holds a field that a build of version 1 must not drop.
    fn needs_version_2(&self) -> bool {
        false
    }
}

/// What a querier's part says of the exchanges that it announced. A device has announced none.
pub trait Leads: Part {
    /// The highest epoch of an exchange that was signed here; 0 before the first.
    fn signed_epoch(&self, _: ExchangeId) -> u32 {
        0
    }

    fn has_exchange(&self, _: ExchangeId) -> bool {
        false
    }

    /// The last exchange announced here for a key of this kind, unless it is over by then.
    fn open_exchange(&self, _: Kind, _: Time) -> Option<ExchangeId> {
        None
    }
}

impl Part for () {}
impl Leads for () {}

/// What a device remembers of the queries on its board.
#[derive(Default, Cbor)]
pub struct OpenQueries {
    /// Those that are answered and were still collecting, which a board need not bring again.
    #[n(0)]
    pub answered: Vec<Mark>,
    /// Those with a batch that was too much for it.
    #[n(1)]
    pub declined: Vec<Mark>,
    /// Those in which another device had this one's tag, with the id that this one then had.
    #[n(2)]
    clashes: Vec<(QueryId, DeviceId)>,
}

/// The newest credential seen of a querier, so that narrowed grants cannot be widened by replay.
#[derive(Cbor)]
pub struct KnownQuerier {
    #[n(0)]
    pub id: KeyId,
    #[n(1)]
    pub name: Name,
    #[n(2)]
    pub serial: u64,
    #[n(3)]
    pub credential: Signed<Credential>,
}

impl<D: Part, Q: Part> State<D, Q> {
    pub fn new(enrolment: &Enrolment) -> Self {
        Self {
            bulletin: Bulletin::default(),
            credential: enrolment.papers.credential.clone(),
            own: Credential::clone(&enrolment.credential),
            installation: enrolment.installation.as_deref().cloned(),
            memory: Memory::default(),
            keys: Vec::new(),
            unconfirmed: Vec::new(),
            queriers: Vec::new(),
            behind: false,
            device: D::default(),
            querier: Q::default(),
            awaited: Vec::new(),
            exchanges: Vec::new(),
            open: OpenQueries::default(),
            custody: Custody::default(),
            unit: None,
        }
    }

    #[inline(never)]
    pub fn from_bytes(bytes: &[u8]) -> Result<Box<Self>> {
        let what = "home's state";
        Ok(cbor::whole(stored::open(3, bytes, what)?, what)?)
    }

    /// A build that knows only version 1 drops the fields that it does not know. So the state is of
    /// version 2 once it holds one that must not be dropped, and opens in either build until then.
    /// That of a unit is of version 3.
    pub fn to_bytes(&self, capacity: usize) -> Vec<u8> {
        let grown = self.device.needs_version_2()
            || self.querier.needs_version_2()
            || !self.custody.is_empty();
        let version = if self.unit.is_some() { 3 } else { 1 + u32::from(grown) };
        stored::encode_as(version, self, capacity)
    }

    /// Allocates its lists anew. Those that grew while a board was in memory lie above where that was,
    /// and would split the free space that a batch needs in one piece.
    #[inline(never)]
    pub(crate) fn compact(&mut self, capacity: usize) -> Result<()> {
        let bytes = Zeroizing::new(self.to_bytes(capacity));
        (self.memory, self.keys, self.queriers) = Default::default();
        (self.exchanges, self.device, self.open, self.custody) = Default::default();
        self.unit = None;
        *self = *Self::from_bytes(&bytes)?;
        Ok(())
    }

    /// What has been heard of exchange `id`, entered now if nothing had been.
    pub fn known_mut(&mut self, id: ExchangeId) -> &mut Known {
        let place = self.exchanges.iter().position(|known| known.id == id).unwrap_or_else(|| {
            self.exchanges.push(Known { id, ..Known::default() });
            self.exchanges.len() - 1
        });
        &mut self.exchanges[place]
    }
}

impl OpenQueries {
    /// Whether `query` has no answer from this device under the id that it has now.
    pub(crate) fn owes_again(&self, query: QueryId, own: DeviceId) -> bool {
        self.clashes.iter().any(|&(clashed, then)| clashed == query && then != own)
    }

    pub(crate) fn note_clash(&mut self, query: QueryId, own: DeviceId, clashed: bool) {
        self.clashes.retain(|(earlier, _)| *earlier != query);
        if clashed && self.clashes.len() < MAX_CLASHES {
            self.clashes.push((query, own));
        }
    }

    pub(crate) fn forget_all_but(&mut self, open: &[QueryNotice]) {
        self.clashes.retain(|(query, _)| open.iter().any(|notice| notice.id == *query));
        for marks in [&mut self.answered, &mut self.declined] {
            marks.retain(|mark| open.iter().any(|notice| mark.starts(&notice.id.0)));
        }
    }
}
