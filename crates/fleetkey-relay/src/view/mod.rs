//! What is open now, held in memory so that a board costs no SQL.
//!
//! The view is only ever a copy: one follower reads it from the database, and no write touches it.

mod cache;
mod exchange;
mod follower;
mod outlook;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use fleetkey_core::api::{self, About, Board, QueryNotice};
use fleetkey_core::exchange::Exchange;
use fleetkey_core::limits::BOARD_NOTICES;
use fleetkey_core::query::Query;
use fleetkey_core::trust::{Member, Trust};
use fleetkey_core::{ExchangeId, KeyId, QueryId, Signed, Time, Wire};
use sha2::{Digest as _, Sha256};

pub use cache::{Cached, SlotCache};
use exchange::OpenExchange;
pub use follower::{Follower, Mirror};

use crate::Config;
use crate::store::credentials::Standing;
use crate::store::handovers::Replaced;
use crate::store::queries::State;

pub struct View {
    roll: Roll,
    exchanges: Listing<ExchangeId, OpenExchange>,
    queries: Listing<QueryId, OpenQuery>,
    /// What expired by this time has been dropped.
    horizon: Time,
}

/// Who is enrolled.
struct Roll {
    trust: Arc<Trust>,
    credentials: HashMap<KeyId, Standing>,
    preshared: BTreeSet<KeyId>,
    replaced: Replaced,
    /// A period in which no class's credential starts or ends, so that tallies stay true.
    steady: std::ops::Range<Time>,
}

struct OpenQuery {
    query: Arc<Query>,
    state: State,
    /// When this relay last saw it take an answer or a partial.
    moved: Time,
}

/// Entries by id, and oldest first.
struct Listing<K, V> {
    entries: HashMap<K, V>,
    order: BTreeSet<(u64, K)>,
}

impl View {
    pub fn trust(&self) -> Arc<Trust> {
        self.roll.trust.clone()
    }

    /// The serial of the stored credential for `key`.
    pub fn serial(&self, key: &KeyId) -> Option<u64> {
        self.roll.credentials.get(key).map(|standing| standing.serial)
    }

    /// The exchange, if it would pass [`Exchange::verify`] now.
    pub fn exchange(&self, id: &ExchangeId, now: Time) -> Option<Arc<Exchange>> {
        let open = self.exchanges.entries.get(id)?;
        open.is_valid(now).then(|| open.exchange.clone())
    }

    /// The query, if it has no result and would pass [`Query::verify`] now.
    pub fn query(&self, id: &QueryId, now: Time) -> Option<(&Arc<Query>, &State)> {
        let open = self.queries.entries.get(id)?;
        open.is_valid(now).then_some((&open.query, &open.state))
    }

    pub fn open_counts(&self) -> (usize, usize) {
        (self.exchanges.entries.len(), self.queries.entries.len())
    }

    /// The epochs that open queries name as their device keys.
    pub fn device_keys_in_use(&self) -> HashSet<(ExchangeId, u32)> {
        let names = self.queries.iter().map(|open| open.query.posting().device_key);
        names.map(|name| (name.exchange, name.epoch)).collect()
    }

    fn board(&self, party: &KeyId, page: Page, config: &Config, now: Time, now_ms: u64) -> Board {
        let trust = &self.roll.trust;
        let mut board = Board::default();
        board.fleet = trust.fleet().id();
        board.generation = trust.generation();
        board.revocation = trust.revocations().number();
        board.serial = self.serial(party).unwrap_or(0);
        board.succession = self.roll.replaced.get(party).map(|signed| Signed::clone(signed));
        board.preshared = self.roll.preshared.iter().copied().take(BOARD_NOTICES).collect();

        // Of too many exchanges the newest matter, and of too many queries the oldest.
        let exchanges = self.exchanges.iter().rev().filter(|open| open.is_listed(now)).collect();
        let exchanges = fair_page(exchanges, Page::FIRST, |open| open.exchange.querier().id());
        board.exchanges = exchanges
            .rev()
            .map(|open| open.notice(&self.roll, party, config, now, now_ms))
            .collect();
        let is_listed = |open: &&OpenQuery| {
            open.is_valid(now) && (page.version > 1 || !open.query.is_extended())
        };
        let queries: Vec<_> = self.queries.iter().filter(is_listed).collect();
        let pages = queries.len().div_ceil(page.size);
        let queries = fair_page(queries, page, |open| open.query.querier().id());
        board.queries = queries.map(|open| open.notice(config, now, now_ms)).collect();
        board.cursor = short_hash(&board.to_cbor());

        let mut about = About::default();
        (about.version, about.now, about.retention) =
            (api::VERSION, now, config.retention.as_secs());
        about.more_pages = pages.saturating_sub(page.number.saturating_add(1)) as u32;
        board.relay = Some(about);
        board
    }

    /// Counts every class again, as of `now`.
    fn retally(&mut self, now: Time) {
        self.roll.steady = now..Time::NEVER;
        for standing in self.roll.credentials.values() {
            narrow(&mut self.roll.steady, standing);
        }
        self.exchanges.entries.values_mut().for_each(|open| open.retally(&self.roll));
    }

    fn enrol(&mut self, credentials: Vec<(KeyId, Standing)>) {
        credentials.iter().for_each(|(key, standing)| self.enrol_one(*key, *standing));
        for open in self.exchanges.entries.values_mut() {
            if credentials.iter().any(|(key, _)| open.has_slot(key)) {
                open.find_first_lapse(&self.roll);
            }
        }
    }

    fn enrol_one(&mut self, key: KeyId, standing: Standing) {
        self.exchanges.entries.values_mut().for_each(|open| open.uncount(&self.roll, &key));
        self.roll.credentials.insert(key, standing);
        narrow(&mut self.roll.steady, &standing);
        if standing.preshared && !standing.is_class && !self.roll.is_revoked(&key) {
            self.roll.preshared.insert(key);
        }
        self.exchanges.entries.values_mut().for_each(|open| open.count(&self.roll, &key));
    }

    fn new(trust: Arc<Trust>, replaced: Replaced, now: Time) -> Self {
        let (credentials, preshared) = Default::default();
        let roll = Roll { trust, credentials, preshared, replaced, steady: now..Time::NEVER };
        Self { roll, exchanges: Listing::new(), queries: Listing::new(), horizon: now }
    }
}

impl Roll {
    fn is_revoked(&self, key: &KeyId) -> bool {
        self.trust.revocations().contains(key)
    }

    /// Whether `key` has no part in any further epoch.
    fn is_out(&self, key: &KeyId) -> bool {
        self.is_revoked(key) || self.replaced.contains_key(key)
    }

    fn admits_class(&self, key: &KeyId) -> bool {
        let good = |standing: &Standing| standing.is_class && standing.in_date(self.steady.start);
        self.credentials.get(key).is_some_and(good) && !self.is_out(key)
    }
}

impl OpenQuery {
    fn is_valid(&self, now: Time) -> bool {
        now < self.query.posting().bounds.expires && in_date(self.query.querier(), now)
    }

    fn notice(&self, config: &Config, now: Time, now_ms: u64) -> QueryNotice {
        let mut notice = QueryNotice::default();
        notice.id = self.query.id();
        notice.collecting = self.state.is_collecting(now);
        notice.has_work = self.state.has_work(None, config, now, now_ms);
        notice.ticket = self.state.ticket();
        notice.awaits_holder = self.state.awaits_holder(now).then_some(true);
        notice
    }
}

impl<K: Copy + Ord + std::hash::Hash, V> Listing<K, V> {
    fn new() -> Self {
        Self { entries: HashMap::new(), order: BTreeSet::new() }
    }

    fn iter(&self) -> impl DoubleEndedIterator<Item = &V> {
        self.order.iter().filter_map(|(_, id)| self.entries.get(id))
    }

    fn insert(&mut self, created: u64, id: K, entry: V) {
        self.order.insert((created, id));
        self.entries.insert(id, entry);
    }

    fn retain(&mut self, keep: impl Fn(&V) -> bool) {
        self.entries.retain(|_, entry| keep(entry));
        if self.entries.len() < self.order.len() {
            self.order.retain(|(_, id)| self.entries.contains_key(id));
        }
    }
}

/// Which of a board's queries are wanted.
#[derive(Clone, Copy)]
pub struct Page {
    number: usize,
    size: usize,
    /// That of the protocol which its reader speaks.
    version: u32,
}

impl Page {
    pub const FIRST: Self = Self { number: 0, size: BOARD_NOTICES, version: api::VERSION };

    /// Within `room`, the notices take about a fifth, and leave the rest to enclosures.
    pub fn new(number: usize, room: Option<usize>, version: u32) -> Self {
        const ROOM_PER_QUERY: usize = 176;
        let size = room.map_or(BOARD_NOTICES, |room| room / ROOM_PER_QUERY);
        Self { number, size: size.clamp(1, BOARD_NOTICES), version }
    }
}

/// One page of `entries`, in their own order. The pages are filled from each querier in turn, so
/// no querier can push another's entries off the first, which is all that version 1 reads.
fn fair_page<T>(
    entries: Vec<T>,
    Page { number, size, .. }: Page,
    querier: impl Fn(&T) -> KeyId,
) -> std::vec::IntoIter<T> {
    if entries.len() <= size && number == 0 {
        return entries.into_iter();
    }
    let mut turns = HashMap::<KeyId, usize>::new();
    let mut dealt = Vec::with_capacity(entries.len());
    for (place, entry) in entries.into_iter().enumerate() {
        let turn = turns.entry(querier(&entry)).or_default();
        *turn += 1;
        dealt.push((*turn, place, entry));
    }
    dealt.sort_unstable_by_key(|(turn, place, _)| (*turn, *place));
    let mut page: Vec<_> = dealt.into_iter().skip(number.saturating_mul(size)).take(size).collect();
    page.sort_unstable_by_key(|(_, place, _)| *place);
    page.into_iter().map(|(.., entry)| entry).collect::<Vec<_>>().into_iter()
}

pub fn short_hash(bytes: &[u8]) -> u64 {
    Sha256::digest(bytes).first_chunk().copied().map_or(0, u64::from_be_bytes)
}

fn in_date(member: &Member, now: Time) -> bool {
    (member.not_before..member.not_after).contains(&now)
}

fn narrow(steady: &mut std::ops::Range<Time>, standing: &Standing) {
    for edge in [standing.not_before, standing.not_after] {
        if edge > steady.start {
            steady.end = steady.end.min(edge);
        }
    }
}
