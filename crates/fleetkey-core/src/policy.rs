//! The life of a key: which is used, when it is replaced, when it ends and when it is deleted.
//!
//! Every party asks this file, and it does no I/O. It is shared among fleetkey's crates and is no
//! part of their stable interface. With the defaults, a key's life goes like this:
//!
//! | Day | What happens |
//! |---|---|
//! | 0 | Its exchange is announced. Each join, lapse or revocation brings a new epoch |
//! | 305 | The next exchange is announced. It takes over as soon as it covers the same classes, and the old one is closed |
//! | 335 | If that has not happened, every holder is warned |
//! | 351 | The next exchange takes over with the classes that it has |
//! | 365 | The key ends |
//!
//! Once a later epoch or a closure supersedes a key, devices answer under it for 35 more days.
//! Then they delete it, unless it is a querier key, which sealed files may need.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::time::Duration;

use crate::cbor::Cbor;
use crate::exchange::{Memory, Seen};
use crate::keys::{KeyName, Kind};
use crate::trust::Trust;
use crate::{ExchangeId, KeyId, Time};

/// 24 hours.
pub const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// How long an exchange lasts, unless told otherwise.
pub const LIFE: Duration = DAY.saturating_mul(365);
/// How long before a key or a credential ends that everyone starts to warn.
pub const WARNING: Duration = DAY.saturating_mul(30);
/// How long devices still answer under a superseded key. It outlasts a month's collection.
pub const GRACE: Duration = DAY.saturating_mul(35);
/// A credential starts this long before it is issued. So a clock that is wrong by no more than
/// this turns no class away, and one that is wrong by more must not lead.
pub const CLOCK_TOLERANCE: Duration = DAY;

/// A renewal lasts as long as what it renews, but no less than this.
const SHORTEST_RENEWAL: Duration = DAY.saturating_mul(30);
/// How long before an exchange ends that the next is announced, and that the next takes over
/// whatever it covers. A short life shortens these to a third and a sixth of it.
const RENEWAL: Duration = DAY.saturating_mul(60);
const HANDOVER: Duration = DAY.saturating_mul(14);
/// The least time that devices get to merge a query, if its keys last.
const MERGE: Duration = DAY.saturating_mul(7);

// What a holder does with the keys that it knows of.

/// All that decides what a party may do with its keys.
#[derive(Clone, Copy)]
pub struct Ring<'a> {
    /// The revocations that it holds.
    pub trust: &'a Trust,
    /// The headers that it has accepted.
    pub memory: &'a Memory,
    /// What else it has heard of exchanges, oldest first.
    pub exchanges: &'a [Known],
    /// Its clock.
    pub now: Time,
}

/// What a party has heard of an exchange, beyond its headers. What a relay merely says can only
/// take a key out of use, and stands until the next board.
#[derive(Clone, Debug, Default, PartialEq, Eq, Cbor)]
pub struct Known {
    /// The exchange.
    #[n(0)]
    pub id: ExchangeId,
    /// Its querier, once the announcement has been checked.
    #[n(1)]
    pub announcer: Option<KeyId>,
    /// When it was closed.
    #[n(2)]
    pub closed: Option<Time>,
    /// Whether its querier's signature vouches for `closed`, which then stands for good.
    #[n(3)]
    pub proven: bool,
    /// An epoch, and when the first credential among its holders ends.
    #[n(4)]
    pub lapses: Option<(u32, Time)>,
}

/// Why nothing new is sealed under a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unfit {
    /// A revoked party may hold it.
    Retired,
    /// Its time ran out.
    Expired(Time),
    /// Its querier closed its exchange.
    Closed,
    /// The credential of one of its holders ended.
    Lapsed(Time),
    /// It was superseded, and its grace is over.
    PastGrace(Time),
}

impl<'a> Ring<'a> {
    /// Checks that files may be sealed, and new queries asked, under an exchange's latest epoch.
    pub fn check_current(&self, seen: &Seen) -> Result<(), Unfit> {
        self.check_fit(seen)?;
        match self.known(&seen.name.exchange) {
            Some(Known { closed: Some(_), .. }) => Err(Unfit::Closed),
            Some(&Known { lapses: Some((epoch, at)), .. })
                if epoch == seen.name.epoch && self.now >= at =>
            {
                Err(Unfit::Lapsed(at))
            }
            _ => Ok(()),
        }
    }

    /// Checks that an answer may be sealed under a key, which need not be current.
    pub fn check_answerable(&self, seen: &Seen) -> Result<(), Unfit> {
        self.check_fit(seen)?;
        match self.grace_ends(&seen.name) {
            Some(end) if self.now >= end => Err(Unfit::PastGrace(end)),
            _ => Ok(()),
        }
    }

    /// Checks that answers already sealed under a key may be merged and released.
    pub fn check_fit(&self, seen: &Seen) -> Result<(), Unfit> {
        match seen {
            _ if seen.is_retired(self.trust) => Err(Unfit::Retired),
            _ if self.now >= seen.expires => Err(Unfit::Expired(seen.expires)),
            _ => Ok(()),
        }
    }

    /// When the grace of a superseded key ends, counted from the first later epoch seen here or
    /// from the closing of its exchange.
    pub fn grace_ends(&self, name: &KeyName) -> Option<Time> {
        let later = self.epochs(name.exchange).filter(|seen| seen.name.epoch > name.epoch);
        let closed = self.known(&name.exchange).and_then(|known| known.closed);
        Some(later.map(|seen| seen.issued).chain(closed).min()?.plus(GRACE))
    }

    /// Whether new queries would use this device key. Each querier has its own, so each has one
    /// that is current: that of its last exchange to have one.
    pub fn is_current_device_key(&self, name: &KeyName) -> bool {
        let current = |id: &ExchangeId| {
            let latest = self.memory.latest(id).filter(|seen| seen.querier.is_none());
            latest.filter(|seen| self.check_current(seen).is_ok())
        };
        let mut from_own = self.exchanges.iter().skip_while(|known| known.id != name.exchange);
        let announcer = from_own.next().and_then(|own| own.announcer);
        current(&name.exchange).is_some_and(|seen| seen.name == *name)
            && !from_own.any(|later| later.announcer == announcer && current(&later.id).is_some())
    }

    /// Whether a key is worth holding: a querier key for ever, and a device key while answers may
    /// be sealed under it. One that is wanted for a last merge is fetched again.
    pub fn keeps_key(&self, name: &KeyName, querier: Option<KeyId>) -> bool {
        let seen = self.memory.find(name).ok().flatten();
        querier.is_some()
            || name.epoch == 0
            || seen.is_some_and(|seen| self.check_answerable(seen).is_ok())
    }

    /// Whether forgetting a header could let a replay put some key back in use.
    pub fn keeps_header(&self, seen: &Seen) -> bool {
        let id = seen.name.exchange;
        if self.memory.latest(&id) == Some(seen) {
            // It outranks the rest of its exchange, and may outrank its owner's other exchanges.
            return self.memory.newest(seen.querier) == Some(seen) || !self.has_ended(id);
        }
        let is_past = |end| self.now >= end;
        !(seen.is_retired(self.trust)
            || self.grace_ends(&seen.name).is_some_and(is_past)
            || self.has_ended(id))
    }

    /// [`spare_header`], but first any header of a querier whose every key has expired.
    pub fn spare_header(&self) -> Option<KeyName> {
        let is_live =
            |owner| self.memory.iter().any(|seen| seen.querier == owner && self.now < seen.expires);
        let ended =
            self.memory.iter().find(|seen| seen.querier.is_some() && !is_live(seen.querier));
        ended.map(|seen| seen.name).or_else(|| spare_header(self.memory, self.trust))
    }

    /// Whether every epoch seen of an exchange has expired.
    pub fn has_ended(&self, id: ExchangeId) -> bool {
        self.epochs(id).all(|seen| self.now >= seen.expires)
    }

    /// What has been heard of an exchange.
    pub fn known(&self, id: &ExchangeId) -> Option<&'a Known> {
        self.exchanges.iter().find(|known| known.id == *id)
    }

    fn epochs(&self, id: ExchangeId) -> impl Iterator<Item = &'a Seen> + use<'a> {
        self.memory.iter().filter(move |seen| seen.name.exchange == id)
    }
}

/// The header that a chip gives up when its memory is full.
///
/// It has no say in which key is newest, or its querier is revoked. Of those it is the oldest, and
/// if possible not the last of its exchange. Replayed, it is outranked or retired as before, and
/// the chip knows of that epoch what one that slept through it would.
pub fn spare_header(memory: &Memory, trust: &Trust) -> Option<KeyName> {
    let has_say =
        |seen: &Seen| [memory.top(seen.querier), memory.newest(seen.querier)].contains(&Some(seen));
    let is_owner_revoked =
        |seen: &Seen| seen.querier.is_some_and(|id| trust.revocations().contains(&id));
    let is_last =
        |seen: &&Seen| !is_owner_revoked(seen) && memory.latest(&seen.name.exchange) == Some(seen);
    let spare = memory.iter().filter(|seen| is_owner_revoked(seen) || !has_say(seen));
    spare.min_by_key(is_last).map(|seen| seen.name)
}

/// Whether something that has not ended by `now` is to be warned of.
pub fn ends_soon(end: Time, now: Time) -> bool {
    now < end && end.since(now) < WARNING
}

/// Whether two clocks differ by more than [`CLOCK_TOLERANCE`].
pub fn clocks_disagree(one: Time, other: Time) -> bool {
    one.since(other).max(other.since(one)) > CLOCK_TOLERANCE
}

// What a querier does about its exchanges.

/// The classes in good standing, and when the credential of each ends.
pub type Valid = BTreeMap<KeyId, Time>;

/// One source of keys: an open exchange, or the keys installed at manufacture.
#[derive(Clone, Debug, Default)]
pub struct Source {
    /// The exchange; `None` for a preshared key.
    pub id: Option<ExchangeId>,
    /// When it ends.
    pub ends: Time,
    /// How long it was to last.
    pub life: Duration,
    /// Its latest key and when that expires, if it is current.
    pub key: Option<(KeyName, Time)>,
    /// Whether holders take it for the newest of its owner's.
    pub is_newest: bool,
    /// Whether its next key is on the way, and waits for devices.
    pub is_pending: bool,
    /// Whether it needs another epoch and can have none, since a thief has run the numbers up.
    pub is_jammed: bool,
    /// Whether its latest key is held by a class that has lapsed, or that was to be left out.
    pub has_stranger: bool,
    /// The valid classes that hold its latest key.
    pub covers: BTreeSet<KeyId>,
    /// The keys with a slot in it that a handover has replaced, and that their units still hold.
    pub outgoing: BTreeSet<KeyId>,
    /// The valid classes that would hold a key made now.
    pub reaches: BTreeSet<KeyId>,
    /// The classes that are left out on purpose.
    pub without: BTreeSet<KeyId>,
    /// The last deadline among the queries that run under its keys.
    pub in_use_until: Time,
}

/// One thing for a querier to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Announce an exchange that lasts this long.
    Start(Duration),
    /// Make the next epoch, or ask the devices for it.
    Rekey(ExchangeId),
    /// Close an exchange that is of no more use.
    Close(ExchangeId),
}

/// The source to ask under, among those whose key lasts `until`: the newest, unless it lacks a
/// class that an older one has. `sources` are of one kind, oldest first.
pub fn choose(sources: &[Source], until: Time) -> Option<&Source> {
    let lasting = sources.iter().filter(|source| source.key.is_some_and(|(_, end)| end >= until));
    lasting.reduce(|old, new| if new.succeeds(old, &new.covers) { new } else { old })
}

/// What is due for a querier's `sources` of one `kind`, oldest first, so that it has a key for
/// every class that it can reach, now and `until`.
pub fn due(kind: Kind, sources: &[Source], valid: &Valid, now: Time, until: Time) -> Vec<Step> {
    let jammed = sources.iter().filter(|source| source.is_jammed);
    let mut steps: Vec<_> = jammed.filter_map(|source| source.id).map(Step::Close).collect();
    if !steps.is_empty() {
        return steps;
    }
    let last = sources.last();
    if last.is_none_or(|last| last.needs_renewal(valid, now, until)) {
        let life = last.filter(|last| last.id.is_some()).map_or(LIFE, Source::renewed_life);
        steps.push(Step::Start(life.max(until.since(now).saturating_mul(3))));
    }

    // A querier makes its own key, so that can wait until it would cover enough. Devices make
    // theirs as soon as they can, so there it is the key that waits.
    let reach = |source: &'_ Source| match kind {
        Kind::Querier => source.reaches.clone(),
        Kind::Device => source.covers.clone(),
    };
    let serving_until = |until: Time| {
        sources.iter().filter(|source| !reach(source).is_empty()).reduce(|old, new| {
            let is_ending = old.ends < until.max(now.plus(HANDOVER.min(old.renewed_life() / 6)));
            if is_ending || new.succeeds(old, &reach(new)) { new } else { old }
        })
    };
    let Some(serving @ &Source { id: Some(id), .. }) = serving_until(until) else { return steps };

    // Files are sealed under the newest key, so that should not be one that only a long query needs.
    let is_outranked = kind == Kind::Querier
        && !serving.is_newest
        && serving_until(now).is_some_and(|for_files| for_files.id == serving.id);
    if is_outranked || serving.needs_epoch(kind, valid, now, until) {
        steps.extend((!serving.is_pending).then_some(Step::Rekey(id)));
    } else if serving.key.is_some() {
        let older = sources.iter().take_while(|source| source.id != serving.id);
        let replaced = older.filter(|old| {
            serving.succeeds(old, &serving.covers) && old.in_use_until <= now.plus(GRACE)
        });
        steps.extend(replaced.filter_map(|old| old.id).map(Step::Close));
    }
    steps
}

/// For a query that collects for `span` until `deadline`: how long its keys must last, and how
/// long it runs if they last longer. A fleet that is slow to answer is as slow to merge.
pub fn query_ends(deadline: Time, span: Duration) -> (Time, Time) {
    (deadline.plus(span.min(MERGE)), deadline.plus(span.saturating_mul(2).max(MERGE)))
}

impl Source {
    /// Whether this source, with the classes in `has`, loses none that `old` has, but on purpose.
    fn succeeds(&self, old: &Self, has: &BTreeSet<KeyId>) -> bool {
        old.covers.iter().all(|class| has.contains(class) || self.without.contains(class))
    }

    fn needs_renewal(&self, valid: &Valid, now: Time, until: Time) -> bool {
        match self.id {
            Some(_) => self.ends < until.max(now.plus(self.lead_time())),
            // A preshared key has no epochs, so only an exchange can change who holds it.
            None => !self.is_newest || self.covers.len() < valid.len(),
        }
    }

    fn needs_epoch(&self, kind: Kind, valid: &Valid, now: Time, until: Time) -> bool {
        // A leader of version 1 ends its key with its own credential, which may be renewed since.
        let could_last_longer = self.key.is_some_and(|(_, expires)| {
            expires < self.ends.min(until.max(now.plus(self.lead_time())))
                && self.covers.iter().all(|class| valid.get(class) > Some(&expires))
        });
        // The relay calls for a device key's other epochs itself.
        let is_behind =
            kind == Kind::Querier && (self.key.is_none() || self.reaches != self.covers);
        is_behind || self.has_stranger || could_last_longer
    }

    fn lead_time(&self) -> Duration {
        RENEWAL.min(self.renewed_life() / 3)
    }

    fn renewed_life(&self) -> Duration {
        self.life.max(SHORTEST_RENEWAL)
    }
}
