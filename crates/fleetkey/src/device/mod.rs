//! A device: it holds one owner's rows, and does all that is pending whenever it connects.

mod certify;
mod class;
mod consent;
mod copies;
mod import;
mod log;
mod matching;
mod months;
mod noisy;
mod periods;
mod prune;
mod records;
mod rows;
mod schema;
mod shell;
mod tables;
mod times;

use std::ops::{Deref, DerefMut};
use std::time::Instant;

use fleetkey_core::trust::Role;
use fleetkey_device::internal;

pub use crate::state::device::{Answered, Reply};
pub use class::UnitInfo;
pub use import::{Existing, Imported};
pub use tables::TableInfo;

use self::log::Log;
use crate::relay::Bookmark;
use crate::storage::Storage;
use crate::{Error, Home, Identity, KeyInfo, Relay, Result};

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
    /// The generation of its class's key, if this unit has just taken a handover.
    pub handover: Option<u32>,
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
    /// Noisy queries whose tickets it now holds. They have no result until it visits again.
    pub tickets: u32,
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

    /// Gives up the fixed time of noisy answers, and with it their privacy. It is for simulations.
    #[doc(hidden)]
    pub fn hurry(&mut self) {
        self.home.inner.site.is_hurried = true;
    }

    /// One visit: revocations, shares, keys, answers and merges.
    ///
    /// An error means that the visit was cut short, or that this device has no standing. What was
    /// learned before it is kept, and the next visit goes on from there.
    pub fn sync(&mut self, relay: &Relay) -> Result<Visit> {
        let connected = self.connected_since.map(|since| since.elapsed()).unwrap_or_default();
        let made = internal::visit(&mut self.home.inner, &mut self.log, relay, connected)?;
        let explain =
            |facts: Vec<fleetkey_device::Error>| facts.into_iter().map(Error::from).collect();
        let fleetkey_device::Visit {
            shares,
            confirmations,
            led,
            answers,
            merges,
            releases,
            tickets,
            ..
        } = made;
        let (party, cursor, come_back) = (self.home.inner.party.id(), made.cursor, made.come_back);
        Ok(Visit {
            handover: made.handover,
            shares,
            confirmations,
            led,
            keys: made.keys.iter().map(|key| self.home.describe(key)).collect(),
            answers,
            merges,
            releases,
            tickets,
            problems: explain(made.problems),
            notes: explain(made.notes),
            bookmark: Bookmark { party, cursor, come_back },
        })
    }

    /// The queries answered, oldest first: at least the last 10,000 or the last 4 MiB of SQL.
    pub fn answered(&self) -> &[Answered] {
        self.log.entries()
    }
}

impl TryFrom<Home> for Device {
    type Error = Error;

    fn try_from(home: Home) -> Result<Self> {
        let home = home.with_role(Role::Class)?;
        let mut device = Self { log: Log::read(&home.inner)?, home, connected_since: None };
        device.finish_move();
        Ok(device)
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
