//! An open exchange: who is in, and whether it needs a leader.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use fleetkey_core::api::{ExchangeNotice, Lead};
use fleetkey_core::exchange::{Exchange, Mode};
use fleetkey_core::keys::Kind;
use fleetkey_core::{KeyId, Time, policy};

use super::{Roll, in_date};
use crate::Config;
use crate::db::{Sql, damaged};
use crate::problem::Result;
use crate::store::epochs::{self, Summary};
use crate::store::leads::{self, Lease};
use crate::store::{exchanges, rounds::Progress, topics};

/// How long a few newcomers wait for more before an epoch is made for them.
const STRAGGLERS_WAIT: Duration = Duration::from_secs(30);
/// How long a class is not asked to lead after an epoch of its making changed nothing. Each
/// further one doubles this, up to [`LONGEST_REST`].
const FIRST_REST: Duration = Duration::from_secs(60);
const LONGEST_REST: Duration = Duration::from_secs(6 * 60 * 60);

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
    closed: Option<Time>,
    /// When the first credential ends among the classes of the latest epoch.
    first_lapse: Option<Time>,
    /// The classes whose epochs failed to meet the call for one, as a wrong clock makes them.
    resting: HashMap<KeyId, Rest>,
}

struct Rest {
    length: Duration,
    until: Time,
}

/// The rows of an exchange that are newer than some commit.
pub struct News {
    shares: Vec<KeyId>,
    latest: Option<Summary>,
    progress: Progress,
    rekey: Option<Request>,
    lease: Option<Lease>,
    closed: Option<Time>,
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
            closed: None,
        };
        if let Some(signed) = topics::closure(sql, &id)? {
            news.closed = Some(exchange.verify_closure(&signed).map_err(|_| damaged())?.at);
        }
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
    /// When its key ends, unless a new epoch comes. One that is closed has no more use for a key.
    pub(super) fn key_ends(&self, now: Time) -> Option<Time> {
        let latest =
            self.latest.as_ref().filter(|_| self.closed.is_none() && self.is_valid(now))?;
        Some(latest.expires.min(self.exchange.terms().expires))
    }

    pub(super) fn new(exchange: Arc<Exchange>, roll: &Roll) -> Self {
        let (shares, latest, progress, rekey, lease, tally, unheeded) = Default::default();
        let (closed, first_lapse, resting) = Default::default();
        let mut open = Self {
            exchange,
            shares,
            latest,
            progress,
            rekey,
            lease,
            tally,
            unheeded,
            closed,
            first_lapse,
            resting,
        };
        open.retally(roll);
        open
    }

    pub fn is_valid(&self, now: Time) -> bool {
        now < self.exchange.terms().expires && in_date(self.exchange.querier(), now)
    }

    /// A closed exchange stays on the board while queries may still run under its keys.
    pub fn is_listed(&self, now: Time) -> bool {
        self.is_valid(now) && self.closed.is_none_or(|at| now < at.plus(policy::GRACE))
    }

    pub fn has_slot(&self, class: &KeyId) -> bool {
        self.latest.as_ref().is_some_and(|epoch| epoch.has_slot(class))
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
        notice.closed = self.closed;
        if self.closed.is_none() && !roll.replaced.contains_key(party) {
            notice.wants_share = may_be_class && !roll.is_revoked(party) && !self.is_ready(party);
            let rests = self.resting.get(party).is_some_and(|rest| now < rest.until);
            if !rests && !self.lease.is_some_and(|lease| lease.is_held(config, now_ms)) {
                notice.lead = self.lead(roll, now);
            }
        }
        if let Some(epoch) = &self.latest {
            notice.epoch = epoch.number;
            notice.header = Some(epoch.digest);
            notice.round = self.progress.round_of(epoch, party);
            let lapses =
                self.first_lapse.unwrap_or(Time::NEVER).min(self.exchange.querier().not_after);
            notice.lapses = Some(lapses).filter(|lapses| *lapses < epoch.expires);
        }
        notice
    }

    pub(super) fn apply(&mut self, news: News, roll: &Roll, now: Time) {
        for class in news.shares {
            self.uncount(roll, &class);
            self.shares.insert(class);
            self.count(roll, &class);
        }
        let retally = news.latest.is_some() || news.rekey.is_some();
        let (new_epoch, repeats) = match (&news.latest, &self.latest) {
            (Some(new), Some(old)) => {
                (true, (new.revocation, &new.members.0) == (old.revocation, &old.members.0))
            }
            (new, _) => (new.is_some(), false),
        };
        if new_epoch {
            (self.latest, self.progress) = (news.latest, Progress::default());
        }
        self.progress.extend(news.progress);
        self.rekey = news.rekey.or(self.rekey.take());
        (self.lease, self.closed) = (news.lease, news.closed);
        if retally {
            self.unheeded = (self.latest.as_ref().zip(self.rekey.as_ref()))
                .is_some_and(|(epoch, rekey)| rekey.without.iter().any(|key| epoch.has_slot(key)));
            self.retally(roll);
        }
        if new_epoch {
            self.find_first_lapse(roll);
            self.judge_leader(repeats && self.is_wanting(roll, now), now);
        }
    }

    pub(super) fn find_first_lapse(&mut self, roll: &Roll) {
        let members = self.latest.iter().flat_map(|epoch| &epoch.members.0);
        let known = members.filter_map(|class| roll.credentials.get(class));
        self.first_lapse = known.map(|standing| standing.not_after).min();
    }

    /// Rests the leader of an epoch that was made `in_vain`. Other classes may lead meanwhile.
    fn judge_leader(&mut self, in_vain: bool, now: Time) {
        match &self.latest {
            Some(epoch) if in_vain => {
                let earlier = self.resting.get(&epoch.leader);
                let length = earlier.map_or(FIRST_REST, |rest| LONGEST_REST.min(2 * rest.length));
                self.resting.insert(epoch.leader, Rest { length, until: now.plus(length) });
            }
            _ => self.resting.clear(),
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
        let worthwhile = self.latest.as_ref().is_none_or(|epoch| {
            4 * new >= epoch.members.0.len() as i64 || now.since(epoch.received) >= STRAGGLERS_WAIT
        });
        if ready == 0 {
            Lead::No
        } else if requested
            || self.unheeded
            || self.is_spent(roll, now)
            || (new > 0 && ready == eligible)
        {
            Lead::Due
        } else if new > 0 && worthwhile {
            Lead::Possible
        } else {
            Lead::No
        }
    }

    /// Whether the latest epoch is unfit, or is held by a class that has lapsed.
    fn is_spent(&self, roll: &Roll, now: Time) -> bool {
        let revocations = roll.trust.revocations();
        self.latest.as_ref().is_some_and(|epoch| {
            revocations.has_class_since(epoch.revocation)
                // A rollover has overruled the list that it names, so no device will accept it.
                || epoch.revocation > revocations.number()
                || now >= epoch.expires
                || self.first_lapse.is_some_and(|lapse| now >= lapse)
                || !roll.admits_class(&epoch.leader)
        })
    }

    fn is_wanting(&self, roll: &Roll, now: Time) -> bool {
        self.is_device_led() && (self.tally.new > 0 || self.is_spent(roll, now))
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
            if !self.has_slot(key) {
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
