//! A device: it holds one owner's rows, and does all that is pending whenever it connects.

mod answers;
mod consent;
mod copies;
mod exchanges;
mod log;
mod queries;
mod rows;
mod tables;

use std::ops::{Deref, DerefMut};
use std::time::{Duration, Instant};

use fleetkey_core::ExchangeId;
use fleetkey_core::keys::GroupKey;
use fleetkey_core::trust::Role;

pub use crate::state::device::{Answered, Reply};
pub use tables::{Existing, Imported, TableInfo};

use self::log::Log;
use crate::home::Findings;
use crate::relay::Bookmark;
use crate::storage::Storage;
use crate::{Error, Home, Identity, KeyInfo, Relay, Result};

/// How long a device that could lead gives other classes to send their shares.
const GATHERING: Duration = Duration::from_secs(2);

/// One device of a class.
pub struct Device {
    home: Home,
    log: Log,
    connected_since: Option<Instant>,
}

/// What one visit did.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Visit {
    /// Shares uploaded for this class.
    pub shares: u32,
    /// Nonces and confirmations uploaded for this class.
    pub confirmations: u32,
    /// Epochs of a device key that this device led.
    pub led: u32,
    /// Keys that it did not have before.
    pub keys: Vec<KeyInfo>,
    /// Answers uploaded, dummies included.
    pub answers: u32,
    /// Batches merged.
    pub merges: u32,
    /// Results released.
    pub releases: u32,
    /// Messages that were refused, forks and rollbacks. None of them stopped the rest of the visit.
    pub problems: Vec<Error>,
    /// What is normal but worth knowing, such as a missing slot or a credential near its expiry.
    pub notes: Vec<Error>,
    /// For [`Relay::wait_for_news`].
    pub bookmark: Bookmark,
}

impl Device {
    /// Makes a new device of `class` in `storage`, which must not hold one already.
    pub fn init(storage: impl Storage + 'static, class: &Identity) -> Result<Self> {
        Home::init(storage, class, Role::Class)?.try_into()
    }

    /// Opens what [`Self::init`] made.
    pub fn open(storage: impl Storage + 'static) -> Result<Self> {
        Home::open(storage)?.try_into()
    }

    /// Says since when the device has been online. The longest connected is preferred as a leader.
    pub fn set_connected_since(&mut self, since: Instant) {
        self.connected_since = Some(since);
    }

    /// One visit: revocations, shares, keys, answers and merges.
    ///
    /// An error means that the visit was cut short, or that this device has no standing. What was
    /// learned before it is kept, and the next visit goes on from there.
    pub fn sync(&mut self, relay: &Relay) -> Result<Visit> {
        let connected = self.connected_since.map(|since| since.elapsed()).unwrap_or_default();
        let log = &mut self.log;
        self.home.committing(|home| {
            let (visit, findings) = Default::default();
            let (gained, listed) = Default::default();
            let mut errand = Errand {
                home,
                log,
                relay: relay.clone(),
                connected,
                visit,
                findings,
                gained,
                listed,
            };
            let board = errand.exchanges()?;
            errand.listed = board.exchanges.iter().map(|notice| notice.id).collect();
            errand.home.commit()?;
            errand.queries(&relay.all_queries(errand.home.party.id(), board)?)?;
            let Errand { visit, mut findings, gained, .. } = errand;
            let keys = gained.iter().map(|key| home.describe(key)).collect();
            home.warn_of_ending_keys(&mut findings);
            home.tidy();
            let problems =
                findings.problems.into_iter().map(|error| home.root_cause(error)).collect();
            Ok(Visit { keys, problems, notes: findings.notes, ..visit })
        })
    }

    /// The queries answered, oldest first: at least the last 10,000 or the last 4 MiB of SQL.
    pub fn answered(&self) -> &[Answered] {
        self.log.entries()
    }
}

/// A visit in progress.
struct Errand<'a> {
    home: &'a mut Home,
    log: &'a mut Log,
    relay: Relay,
    connected: Duration,
    visit: Visit,
    findings: Findings,
    gained: Vec<GroupKey>,
    /// The exchanges on the board.
    listed: Vec<ExchangeId>,
}

impl TryFrom<Home> for Device {
    type Error = Error;

    fn try_from(home: Home) -> Result<Self> {
        let home = home.with_role(Role::Class)?;
        Ok(Self { log: Log::read(&home)?, home, connected_since: None })
    }
}

/// The record of queries is left out, since SQL is no business of a log's reader.
impl std::fmt::Debug for Device {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Device").field("home", &self.home).finish_non_exhaustive()
    }
}

impl Deref for Device {
    type Target = Home;

    fn deref(&self) -> &Home {
        &self.home
    }
}

impl DerefMut for Device {
    fn deref_mut(&mut self) -> &mut Home {
        &mut self.home
    }
}
