//! An open exchange: who is in, and whether it needs a leader.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use fleetkey_core::api::{ExchangeNotice, Lead};
use fleetkey_core::exchange::{Exchange, Mode};
use fleetkey_core::keys::Kind;
use fleetkey_core::{KeyId, Time};

use super::{Roll, in_date};
use crate::Config;
use crate::db::{Sql, damaged};
use crate::problem::Result;
use crate::store::epochs::{self, Summary};
use crate::store::leads::{self, Lease};
use crate::store::{exchanges, rounds::Progress};

/// How long a few newcomers wait for more before an epoch is made for them.
const STRAGGLERS_WAIT: Duration = Duration::from_secs(30);

pub struct OpenExchange {
    pub exchange: Arc<Exchange>,
    shares: HashSet<KeyId>,
    latest: Option<Summary>,
    progress: Progress,
    rekey: Option<Request>,
    lease: Option<Lease>,
    tally: Tally,
    /// Whether the latest epoch has a slot for a class that the querier wants left out.
    unheeded: bool,
}

/// The rows of an exchange that are newer than some commit.
pub struct News {
    shares: Vec<KeyId>,
    latest: Option<Summary>,
    progress: Progress,
    rekey: Option<Request>,
    lease: Option<Lease>,
}

struct Request {
    after: u32,
    without: HashSet<KeyId>,
}

/// Counts of classes, kept up one class at a time: counting afresh for every share would make a
/// share round quadratic.
#[derive(Default)]
struct Tally {
    /// Unrevoked, in date, and not left out by the querier.
    eligible: i64,
    /// Eligible, with all that a leader needs.
    ready: i64,
    /// Ready, with no slot in the latest epoch.
    new: i64,
}

impl News {
    /// `epoch` is the latest that the caller knows.
    pub fn read(sql: &mut dyn Sql, exchange: &Exchange, version: u64, epoch: u32) -> Result<Self> {
        let (id, terms) = (exchange.id(), exchange.terms());
        let number = epochs::latest_number(sql, id)?;
        let mut news = Self {
            shares: exchanges::sharers_since(sql, id, version)?,
            latest: (number > epoch).then(|| epochs::summary(sql, id, number)).transpose()?,
            progress: Progress::default(),
            rekey: None,
            lease: None,
        };
        if terms.mode == Mode::Confirmed {
            news.progress = Progress::since(sql, id, number, version)?;
        }
        if terms.kind == Kind::Device {
            news.lease = leads::get(sql, id)?;
            if let Some(signed) = exchanges::rekey_since(sql, id, version)? {
                let rekey = exchange.verify_rekey(&signed).map_err(|_| damaged())?;
                let without = rekey.without.iter().copied().collect();
                news.rekey = Some(Request { after: rekey.after, without });
            }
        }
        Ok(news)
    }
}

impl OpenExchange {
    pub(super) fn new(exchange: Arc<Exchange>, roll: &Roll) -> Self {
        let (shares, latest, progress, rekey, lease, tally, unheeded) = Default::default();
        let mut open = Self { exchange, shares, latest, progress, rekey, lease, tally, unheeded };
        open.retally(roll);
        open
    }

    pub fn is_valid(&self, now: Time) -> bool {
        now < self.exchange.terms().expires && in_date(self.exchange.querier(), now)
    }

    pub fn epoch(&self) -> u32 {
        self.latest.as_ref().map_or(0, |epoch| epoch.number)
    }

    pub(super) fn notice(
        &self,
        roll: &Roll,
        party: &KeyId,
        config: &Config,
        now: Time,
        now_ms: u64,
    ) -> ExchangeNotice {
        let may_be_class = roll.credentials.get(party).is_none_or(|standing| standing.is_class);
        let mut notice = ExchangeNotice::default();
        notice.id = self.exchange.id();
        notice.wants_share = may_be_class && !roll.is_revoked(party) && !self.is_ready(party);
        if !self.lease.is_some_and(|lease| lease.is_held(config, now_ms)) {
            notice.lead = self.lead(roll, now);
        }
        if let Some(epoch) = &self.latest {
            notice.epoch = epoch.number;
            notice.header = Some(epoch.digest);
            notice.round = self.progress.round_of(epoch, party);
        }
        notice
    }

    pub(super) fn apply(&mut self, news: News, roll: &Roll) {
        for class in news.shares {
            self.uncount(roll, &class);
            self.shares.insert(class);
            self.count(roll, &class);
        }
        let retally = news.latest.is_some() || news.rekey.is_some();
        if news.latest.is_some() {
            (self.latest, self.progress) = (news.latest, Progress::default());
        }
        self.progress.extend(news.progress);
        self.rekey = news.rekey.or(self.rekey.take());
        self.lease = news.lease;
        if retally {
            self.unheeded = (self.latest.as_ref().zip(self.rekey.as_ref()))
                .is_some_and(|(epoch, rekey)| rekey.without.iter().any(|key| epoch.has_slot(key)));
            self.retally(roll);
        }
    }

    pub(super) fn retally(&mut self, roll: &Roll) {
        self.tally = Tally::default();
        if self.is_device_led() {
            roll.credentials.keys().for_each(|key| self.count(roll, key));
        }
    }

    pub(super) fn count(&mut self, roll: &Roll, key: &KeyId) {
        self.weigh(roll, key, 1);
    }

    pub(super) fn uncount(&mut self, roll: &Roll, key: &KeyId) {
        self.weigh(roll, key, -1);
    }

    fn lead(&self, roll: &Roll, now: Time) -> Lead {
        let Tally { eligible, ready, new } = self.tally;
        let requested = self.rekey.as_ref().is_some_and(|rekey| rekey.after >= self.epoch());
        let revocations = roll.trust.revocations();
        let spent = self.latest.as_ref().is_some_and(|epoch| {
            revocations.has_class_since(epoch.revocation)
                // A rollover has overruled the list that it names, so no device will accept it.
                || epoch.revocation > revocations.number()
                || now >= epoch.expires
                || !roll.admits_class(&epoch.leader)
        });
        let worthwhile = self.latest.as_ref().is_none_or(|epoch| {
            4 * new >= epoch.members.0.len() as i64 || now.since(epoch.received) >= STRAGGLERS_WAIT
        });
        if ready == 0 {
            Lead::No
        } else if requested || self.unheeded || spent || (new > 0 && ready == eligible) {
            Lead::Due
        } else if new > 0 && worthwhile {
            Lead::Possible
        } else {
            Lead::No
        }
    }

    /// Only an exchange that devices lead has a tally, so no other ever calls for a leader.
    fn weigh(&mut self, roll: &Roll, key: &KeyId, weight: i64) {
        let left_out = self.rekey.as_ref().is_some_and(|rekey| rekey.without.contains(key));
        if !self.is_device_led() || left_out || !roll.admits_class(key) {
            return;
        }
        self.tally.eligible += weight;
        if self.is_ready(key) {
            self.tally.ready += weight;
            if !self.latest.as_ref().is_some_and(|epoch| epoch.has_slot(key)) {
                self.tally.new += weight;
            }
        }
    }

    fn is_ready(&self, class: &KeyId) -> bool {
        self.exchange.terms().mode == Mode::Wrapped || self.shares.contains(class)
    }

    fn is_device_led(&self) -> bool {
        self.exchange.terms().kind == Kind::Device
    }
}
