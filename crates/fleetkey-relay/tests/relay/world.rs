//! A fleet with its relays, on a clock that the test moves.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fleetkey_core::Time;
use fleetkey_core::api::{Board, ExchangeNotice};
use fleetkey_core::exchange::{Exchange, Mode};
use fleetkey_core::keys::Kind;
use fleetkey_relay::{Config, Server};

use crate::support::cast::{ANSWER_BYTES, Actor, Asked, Cast, START, put_epoch};
use crate::support::client::{Client, Request};
use crate::support::store::Store;

pub struct World {
    pub servers: Vec<Server>,
    pub relay: Client,
    pub cast: Cast,
    pub grid: Actor,
    pub config: Config,
    pub store: Store,
    clock: Arc<AtomicU64>,
}

impl World {
    pub fn new(store: Store) -> Self {
        Self::with(store, |_| {})
    }

    pub fn with(store: Store, adjust: impl FnOnce(&mut Config)) -> Self {
        let (cast, clock) = (Cast::new("authority"), Arc::new(AtomicU64::new(START.0)));
        let mut config = config(&store);
        let hands = clock.clone();
        config.clock = Arc::new(move || Time(hands.load(SeqCst)));
        adjust(&mut config);
        let (grid, relay) = (cast.querier("grid"), Client::new([]));
        let mut world = Self { servers: Vec::new(), relay, cast, grid, config, store, clock };
        world.restart();
        world
    }

    pub fn restart(&mut self) {
        self.servers.clear();
        let replicas = if self.store.cluster.is_some() { 2 } else { 1 };
        self.servers.extend((0..replicas).map(|_| Server::start(self.config.clone()).unwrap()));
        self.relay = Client::new(self.servers.iter().map(Server::url));
    }

    pub fn set_clock(&self, now: Time) {
        self.clock.store(now.0, SeqCst);
    }

    #[track_caller]
    pub fn ok(&self, request: &Request) {
        self.relay.ok(request);
    }

    /// Checks that `request` gets `problem`, and changes no row.
    #[track_caller]
    pub fn refuses(&self, request: &Request, problem: &str) {
        let before = self.store.dump();
        assert_eq!(self.relay.send(request).problem(), problem, "{}", request.path);
        assert!(self.store.dump() == before, "a refusal changed the store");
    }

    /// Checks that `request` succeeds, and changes no row.
    #[track_caller]
    pub fn ignores(&self, request: &Request) {
        let before = self.store.dump();
        self.ok(request);
        assert!(self.store.dump() == before, "a repeat changed the store");
    }

    pub fn board(&self, actor: &Actor) -> Board {
        self.relay.fetch(format!("/v1/board?party={}", actor.id()))
    }

    /// The only exchange on the board.
    #[track_caller]
    pub fn notice(&self, actor: &Actor) -> ExchangeNotice {
        let [notice] = self.board(actor).exchanges.try_into().unwrap();
        notice
    }

    /// A request that waits for the board to differ from what it is now.
    pub fn watch(&self, actor: &Actor, seconds: u64) -> Request {
        let cursor = self.board(actor).cursor;
        Request::get(format!("/v1/board?party={}&after={cursor}&wait={seconds}", actor.id()))
    }

    pub fn await_waiters(&self, count: u64) {
        let waiters = || self.relay.relays.iter().map(|_| self.relay.metric("fleetkey_waiters"));
        eventually(|| waiters().sum::<u64>() == count);
    }

    pub fn announce(&self, kind: Kind, mode: Mode) -> Exchange {
        let (exchange, request) = self.cast.announce(&self.grid, kind, mode);
        self.ok(&request);
        exchange
    }

    pub fn share(&self, exchange: &Exchange, classes: &[Actor]) {
        classes.iter().for_each(|class| self.ok(&class.share(exchange)));
    }

    pub fn lead(&self, leader: &Actor, exchange: &Exchange, number: u32) -> Request {
        put_epoch(exchange, number, &self.cast.lead(&self.relay, leader, exchange, number))
    }

    pub fn ask(&self, count: Option<u64>) -> Asked {
        let query = self.cast.ask(&self.grid, count, ANSWER_BYTES);
        self.ok(&query.submit);
        query
    }
}

pub fn config(store: &Store) -> Config {
    let mut config = Config::new(Cast::new("authority").fleet(), &store.url);
    config.listen.set_port(0);
    config.clock = Arc::new(|| START);
    config.bid_window = Duration::ZERO;
    config
}

#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds() {
        assert!(Instant::now() < deadline, "it never came true");
        std::thread::sleep(Duration::from_millis(20));
    }
}
