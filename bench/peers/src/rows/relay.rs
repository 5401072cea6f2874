//! The real relay on SQLite, against the least that a server could do.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use axum::Router;
use axum::body::Bytes;
use axum::http::StatusCode;
use axum::routing::{get, put};
use axum::serve::ListenerExt;
use fleetkey_core::api::{Delivery, QueryStatus};
use fleetkey_core::exchange::{Broadcast, Mode};
use fleetkey_core::keys::Kind;
use fleetkey_core::query::Courier;
use fleetkey_core::{DeviceId, Digest, QueryId, Tag, Wire};
use fleetkey_query::Partial;
use fleetkey_relay::{Config, Server};
use rand::RngExt;
use rusqlite::Connection;
use synthetic::{NOW, World};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

use super::{Name, answer};
use crate::load::{Generator, Requests, head};
use crate::ours::{self, Asked};
use crate::report::Target::AtLeast;
use crate::report::Unit::PerSecond;
use crate::report::{Line, Row};
use crate::stage::Stage;

const READERS: usize = 64;
const WRITERS: usize = 256;
const ANY_PORT: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 0);
const SHARED_CORES: &str =
    "The load generator shares the cores, which draws the servers' rates together.";

pub fn slots(stage: &Stage) -> Result<Row> {
    let world = stage.ordinary()?;
    let mut relay = Relay::start(world)?;
    let paths = relay.broadcast(world)?;
    let mut body = Bytes::new();
    for path in &paths {
        body = relay.load.call("GET", path, &[])?.into();
        ensure!(Delivery::from_cbor(&body, "delivery")?.slot.is_some(), "a class has no slot");
    }
    let route = "/v1/exchanges/{id}/epochs/{n}/slots/{class}";
    let mut bare = Bare::start(Router::new().route(route, get(move || async move { body })))?;

    let heads: Vec<_> = paths.iter().map(|path| head("GET", path, "", 0)).collect();
    let requests: Requests = Arc::new(move |request| {
        request.extend(heads[rand::random_range(0..heads.len())].as_bytes());
    });
    let [ours, theirs] = stage
        .sizes
        .load
        .interleave([&mut |turn| relay.load.rate(READERS, &requests, turn), &mut |turn| {
            bare.load.rate(READERS, &requests, turn)
        }])?;
    let case = format!("{} classes, {READERS} clients", paths.len());
    let line = Line::multiple(case, PerSecond, ours, ("bare axum", theirs)).target(AtLeast(0.5));
    Ok(Row::new(Name::RelaySlots, "the relay serves slots", vec![line]).note(SHARED_CORES))
}

pub fn answers(stage: &Stage) -> Result<Row> {
    let world = stage.ordinary()?;
    let (mut relay, asked) = (Relay::start(world)?, Asked::new(world, answer::SQL)?);
    let (id, token) = (asked.query.id(), asked.query.token(&asked.querier_key)?);
    relay.load.call("PUT", &format!("/v1/queries/{id}"), &asked.posting.to_cbor())?;
    // The relay cannot open an answer, so one under a new tag is as good as a new one.
    let courier = Courier::new(&asked.query, &asked.device_key)?;
    let content = Partial::dummy().to_bytes();
    let (_, sealed) = courier.seal_answer(&DeviceId::default(), &content, &mut rand::rng())?;

    let route = "/v1/queries/{id}/answers/{tag}";
    let discard = |_: Bytes| async { StatusCode::NO_CONTENT };
    let mut bare = Bare::start(Router::new().route(route, put(discard)))?;
    let store = plain_store(&relay.folder.path().join("plain.db"))?;

    let bearer = format!("authorization: Bearer {}\r\n", Digest(*token.expose_secret()));
    let requests = uploads(id, &bearer, &sealed)?;
    let [ours, committed, discarded] = stage.sizes.load.interleave([
        &mut |turn| relay.load.rate(WRITERS, &requests, turn),
        &mut |turn| commit_each(&store, id, &sealed, turn),
        &mut |turn| bare.load.rate(WRITERS, &requests, turn),
    ])?;
    let status = relay.load.call("GET", &format!("/v1/queries/{id}/status"), &[])?;
    let (held, sent) =
        (QueryStatus::from_cbor(&status, "status")?.answers, relay.load.acknowledged);
    ensure!(held == sent, "the relay acknowledged {sent} answers and holds {held}");

    let line = |theirs| Line::multiple(format!("{WRITERS} clients"), PerSecond, ours, theirs);
    let lines = vec![
        line(("one commit per answer", committed)).target(AtLeast(5.0)),
        line(("bare axum", discarded)).target(AtLeast(0.5)),
    ];
    Ok(Row::new(Name::RelayAnswers, "the relay takes answers durably", lines)
        .either()
        .note(
            "One commit per answer is SQLite alone, with no HTTP. The bare handler stores nothing.",
        )
        .note(SHARED_CORES))
}

/// Fields drop in order, so the server stops before its folder goes.
struct Relay {
    load: Generator,
    _server: Server,
    folder: TempDir,
}

struct Bare {
    load: Generator,
    _runtime: Runtime,
}

impl Relay {
    fn start(world: &World) -> Result<Self> {
        // The system's temporary folder may be in memory, where a commit costs nothing.
        let program = std::env::current_exe()?;
        let folder = tempfile::tempdir_in(program.parent().context("the program has no folder")?)?;
        let store = folder.path().join("relay.db");
        let mut config = Config::new(world.trust.fleet().clone(), store.to_string_lossy());
        config.listen = ANY_PORT.into();
        config.clock = Arc::new(|| NOW);
        // All clients have one address. The limiter still runs on every request.
        config.limits.requests_per_second = 10_000_000;
        let server = Server::start(config)?;
        let address: SocketAddr = server.url().trim_start_matches("http://").parse()?;
        Ok(Self { load: Generator::new(address)?, _server: server, folder })
    }

    /// Uploads an epoch, and returns the path of each slot.
    fn broadcast(&self, world: &World) -> Result<Vec<String>> {
        let rng = &mut synthetic::rng(u64::MAX);
        let run = world.announce(Kind::Querier, Mode::Adaptive, rng)?;
        let exchange = format!("/v1/exchanges/{}", run.exchange.id());
        self.load.call("PUT", &exchange, &run.announcement.to_cbor())?;

        let candidates = ours::candidates(&world.classes, &run.exchange)?;
        let finished = world.finish(&run.exchange, 1, &candidates, rng)?;
        let header = world.querier.certified(finished.header);
        let broadcast = Broadcast { header, slots: finished.slots };
        self.load.call("PUT", &format!("{exchange}/epochs/1"), &broadcast.to_cbor())?;
        let classes = broadcast.slots.iter().map(|slot| slot.class);
        Ok(classes.map(|class| format!("{exchange}/epochs/1/slots/{class}")).collect())
    }
}

impl Bare {
    /// Serves `routes` with as many threads as the relay has.
    fn start(routes: Router) -> Result<Self> {
        let runtime = Runtime::new()?;
        let listener = runtime.block_on(TcpListener::bind(ANY_PORT))?;
        let load = Generator::new(listener.local_addr()?)?;
        let listener = listener.tap_io(|stream| _ = stream.set_nodelay(true));
        runtime.spawn(axum::serve(listener, routes.with_state(())).into_future());
        Ok(Self { load, _runtime: runtime })
    }
}

/// Uploads of `sealed`, each under a random tag, as real tags are.
fn uploads(query: QueryId, headers: &str, sealed: &[u8]) -> Result<Requests> {
    let head = head("PUT", &format!("/v1/queries/{query}/answers/TAG"), headers, sealed.len());
    let (before, after) = head.split_once("TAG").context("the path has no tag")?;
    let (before, after) = (before.to_owned(), [after.as_bytes(), sealed].concat());
    Ok(Arc::new(move |request| {
        request.extend(before.as_bytes());
        request.extend(format!("{:032x}", rand::random::<u128>()).as_bytes());
        request.extend(&after);
    }))
}

/// The relay's table of answers, under the relay's own settings.
fn plain_store(path: &Path) -> Result<Connection> {
    let store = Connection::open(path)?;
    store.execute_batch(
        "PRAGMA journal_mode = WAL;
         PRAGMA synchronous = FULL;
         PRAGMA fullfsync = ON;
         PRAGMA cache_size = -8192;
         PRAGMA wal_autocheckpoint = 8192;
         CREATE TABLE parcels (query BLOB, tag BLOB, body BLOB, PRIMARY KEY (query, tag));",
    )?;
    Ok(store)
}

/// Answers a second, with a commit for each.
fn commit_each(store: &Connection, query: QueryId, sealed: &[u8], turn: Duration) -> Result<f64> {
    let mut insert = store.prepare_cached("INSERT INTO parcels VALUES (?, ?, ?)")?;
    let (start, mut answers) = (Instant::now(), 0);
    while start.elapsed() < turn {
        let tag = Tag(rand::rng().random());
        answers += insert.execute((&query.0[..], &tag.0[..], sealed))?;
    }
    Ok(answers as f64 / start.elapsed().as_secs_f64())
}
