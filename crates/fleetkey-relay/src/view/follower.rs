//! Keeping the view level with the database, and waking those who wait for it to change.

use std::sync::Arc;

use fleetkey_core::api::Board;
use fleetkey_core::exchange::Exchange;
use fleetkey_core::query::Query;
use fleetkey_core::trust::Trust;
use fleetkey_core::{AsOf, ExchangeId, KeyId, QueryId, Time};
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use tokio::sync::watch;

use super::Page;
use super::exchange::{News, OpenExchange};
use super::{OpenQuery, SlotCache, View};
use crate::Config;
use crate::db::{Access, Link, Position, SCHEMA, Sql, outdated};
use crate::problem::Result;
use crate::store::credentials::{self, Standing};
use crate::store::queries::State;
use crate::store::{handovers, now_ms, topics};

/// All that a relay holds in memory.
pub struct Mirror {
    pub slots: SlotCache,
    view: RwLock<View>,
    /// The cursor of a stranger's board. It is sent whenever any board may have changed.
    news: watch::Sender<u64>,
    config: Arc<Config>,
}

/// The only reader of changes.
pub struct Follower {
    link: Link,
    mirror: Arc<Mirror>,
    /// With the number of the connection: a new one may lead to a restored database, whose
    /// numbers mean something else.
    seen: Option<(u64, Position)>,
}

struct Changes {
    credentials: Vec<(KeyId, Standing)>,
    exchanges: Vec<(u64, Arc<Exchange>, News)>,
    queries: Vec<(u64, OpenQuery)>,
}

impl Mirror {
    pub fn new(config: Arc<Config>) -> Self {
        let trust = Arc::new(Trust::new(config.fleet.clone()));
        Self {
            slots: SlotCache::new(config.limits.slot_cache),
            view: RwLock::new(View::new(trust, Default::default(), config.now())),
            news: watch::Sender::new(0),
            config,
        }
    }

    pub fn view(&self) -> RwLockReadGuard<'_, View> {
        self.view.read()
    }

    pub fn board(&self, party: &KeyId, page: Page) -> Board {
        let (mut view, now) = (self.view(), self.config.now());
        if !view.roll.steady.contains(&now) {
            drop(view);
            let mut stale = self.view.write();
            if !stale.roll.steady.contains(&now) {
                stale.retally(now);
            }
            view = RwLockWriteGuard::downgrade(stale);
        }
        view.board(party, page, &self.config, now, now_ms())
    }

    /// If so, what had expired and left the view may be open again.
    pub fn clock_went_back(&self) -> bool {
        let horizon = self.view().horizon;
        self.config.now() < horizon
    }

    pub fn subscribe(&self) -> watch::Receiver<u64> {
        self.news.subscribe()
    }

    /// Wakes the waiters if time alone has changed the boards. Whatever it changes, it changes
    /// for everyone, so one board stands for all.
    pub fn tick(&self) {
        self.wake(false);
    }

    fn wake(&self, regardless: bool) {
        self.news.send_if_modified(|last| {
            let cursor = self.board(&KeyId::default(), Page::FIRST).cursor;
            std::mem::replace(last, cursor) != cursor || regardless
        });
    }
}

impl Follower {
    pub fn new(link: Link, mirror: Arc<Mirror>) -> Self {
        Self { link, mirror, seen: None }
    }

    /// Brings into the view every commit that ended before this call.
    pub fn catch_up(&mut self) -> Result<()> {
        let now = self.mirror.config.now();
        if self.mirror.clock_went_back() {
            self.seen = None;
        }
        let reached = self.link.with(position)?;
        let connection = self.link.connections;
        if self.seen == Some((connection, reached)) {
            return Ok(());
        }
        let (mirror, seen) = (&*self.mirror, self.seen.filter(|seen| seen.0 == connection));
        self.seen = Some(self.link.transact(Access::Read, |sql| {
            let reached = position(sql)?;
            match seen.filter(|(_, at)| (at.server, at.era) == (reached.server, reached.era)) {
                Some((_, at)) if at.version <= reached.version => {
                    follow(sql, mirror, at.version, now)?;
                }
                _ => reload(sql, mirror, now)?,
            }
            Ok((connection, reached))
        })?);
        Ok(())
    }
}

fn position(sql: &mut dyn Sql) -> Result<Position> {
    Some(sql.position()?).filter(|position| position.schema == SCHEMA).ok_or_else(outdated)
}

fn follow(sql: &mut dyn Sql, mirror: &Mirror, version: u64, now: Time) -> Result<()> {
    let changes = Changes::read(sql, &mirror.view, version, now)?;
    // Most commits hold answers alone, which change nobody's board.
    let personal = !changes.credentials.is_empty() || !changes.exchanges.is_empty();
    changes.apply(&mut mirror.view.write(), now);
    mirror.wake(personal);
    Ok(())
}

fn reload(sql: &mut dyn Sql, mirror: &Mirror, now: Time) -> Result<()> {
    let trust = credentials::trust(sql, mirror.config.fleet.clone())?;
    let mut view = RwLock::new(View::new(Arc::new(trust), handovers::replaced(sql)?, now));
    Changes::read(sql, &view, 0, now)?.apply(view.get_mut(), now);
    std::mem::swap(&mut *mirror.view.write(), view.get_mut());
    mirror.slots.clear();
    mirror.wake(true);
    Ok(())
}

impl Changes {
    /// Holds no lock while it waits for the database. What no longer verifies is left out.
    fn read(sql: &mut dyn Sql, view: &RwLock<View>, version: u64, now: Time) -> Result<Self> {
        let trust = view.read().trust();
        let credentials = credentials::since(sql, version, trust.generation())?;
        let mut changes = Self { credentials, exchanges: Vec::new(), queries: Vec::new() };

        let changed: Vec<(u64, ExchangeId)> = sql.all(
            "SELECT t.created, e.id FROM exchanges e JOIN topics t ON t.id = e.id
             WHERE e.version > ?1 AND t.expires > ?2",
            &[&version, &now],
        )?;
        for (created, id) in changed {
            let known = |open: &OpenExchange| (open.exchange.clone(), version, open.epoch());
            let known = view.read().exchanges.entries.get(&id).map(known);
            let (exchange, version, epoch) = match known {
                Some(known) => known,
                None => match Exchange::verify(&trust, &topics::get(sql, &id)?, AsOf::Archive) {
                    Ok(exchange) => (Arc::new(exchange), 0, 0),
                    Err(_) => continue,
                },
            };
            let news = News::read(sql, &exchange, version, epoch)?;
            changes.exchanges.push((created, exchange, news));
        }

        for (created, id, state) in State::since(sql, version, now)? {
            let known = view.read().queries.entries.get(&id).map(|open| open.query.clone());
            let query = match known {
                None if !state.done => load_query(sql, &trust, id)?,
                known => known,
            };
            changes
                .queries
                .extend(query.map(|query| (created, OpenQuery { query, state, moved: now })));
        }
        Ok(changes)
    }

    fn apply(self, view: &mut View, now: Time) {
        view.enrol(self.credentials);
        for (created, exchange, news) in self.exchanges {
            let id = exchange.id();
            let known = view.exchanges.entries.remove(&id);
            let mut open = known.unwrap_or_else(|| OpenExchange::new(exchange, &view.roll));
            open.apply(news, &view.roll, now);
            view.exchanges.insert(created, id, open);
        }
        for (created, mut open) in self.queries {
            // A batch that is leased again and again is no progress.
            let counts = |open: &OpenQuery| (open.state.room, open.state.parcels);
            let known = view.queries.entries.get(&open.query.id());
            if let Some(known) = known.filter(|known| counts(known) == counts(&open)) {
                open.moved = known.moved;
            }
            view.queries.insert(created, open.query.id(), open);
        }
        view.horizon = view.horizon.max(now);
        view.exchanges.retain(|open| now < open.exchange.terms().expires);
        view.queries.retain(|open| !open.state.done && now < open.query.posting().bounds.expires);
    }
}

fn load_query(sql: &mut dyn Sql, trust: &Trust, id: QueryId) -> Result<Option<Arc<Query>>> {
    Ok(Query::verify(trust, &topics::get(sql, &id)?, AsOf::Archive).ok().map(Arc::new))
}
