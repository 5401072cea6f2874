//! Speeds, as ratios between servers that take turns under one load.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fleetkey_core::api::QueryStatus;
use fleetkey_core::exchange::{Candidate, Exchange, Mode, NextEpoch};
use fleetkey_core::keys::Kind;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::process::Process;
use crate::support::cast::{Actor, Cast, START, fingerprint, path, put_epoch};
use crate::support::client::{Request, parse};
use crate::support::store::Store;

const ROUNDS: usize = 7;
const ROUND: Duration = Duration::from_secs(1);

/// A server, and the bytes of each request to send it.
struct Load<'a> {
    server: &'a Process,
    sent: Arc<AtomicU64>,
    request: Arc<dyn Fn(u64) -> Vec<u8> + Send + Sync>,
}

pub fn slots(store: fn() -> Store) -> bool {
    let (relay, cast) = (Process::relay(store(), "default"), Cast::new("authority"));
    let classes = cast.classes(100);
    let (exchange, broadcast) = wrapped_exchange(&relay, &cast, &classes);
    relay.client.ok(&broadcast);
    let get =
        |class: &Actor| Request::get(path(&exchange, &format!("/epochs/1/slots/{}", class.id())));
    let bare = Process::bare(&relay.client.ok(&get(&classes[0])).body);

    let requests: Vec<_> = classes.iter().map(|class| get(class).bytes()).collect();
    let request = Arc::new(move |n: u64| requests[n as usize % requests.len()].clone());
    let loads = [&relay, &bare].map(|server| Load::new(server, request.clone()));
    let [relay, bare] = median_rates(&loads, 64);
    println!("  {relay:.0} a second; a bare axum handler, {bare:.0}");
    println!("  ratio {:.2}; the target is 0.5", relay / bare);
    relay / bare >= 0.5
}

pub fn answers(store: fn() -> Store) -> bool {
    const SIZE: usize = 512;
    let cast = Cast::new("authority");
    let query = Arc::new(cast.ask(&cast.querier("grid"), None, SIZE));
    let [relay, ungrouped] =
        ["default", "ungrouped"].map(|profile| Process::relay(store(), profile));
    relay.client.ok(&query.submit);
    ungrouped.client.ok(&query.submit);
    let (bare, status) = (Process::bare(&[]), query.path("/status"));

    let request = Arc::new(move |device| query.answer(device, SIZE).bytes());
    let loads = [&relay, &ungrouped, &bare].map(|server| Load::new(server, request.clone()));
    let [grouped, single, bare] = median_rates(&loads, 256);
    let stored = relay.client.fetch::<QueryStatus>(status).answers;
    assert_eq!(stored, loads[0].sent.load(Relaxed));
    let commits = relay.client.metric("fleetkey_commits_total");
    println!("  {grouped:.0} a second, {} a commit", stored / commits);
    println!("  one commit per answer, {single:.0}; a bare axum handler, {bare:.0}");
    println!("  ratios {:.1} and {:.2}; the target is 5 or 0.5", grouped / single, grouped / bare);
    grouped / single >= 5.0 || grouped / bare >= 0.5
}

pub fn broadcast(store: fn() -> Store) -> bool {
    let (relay, cast) = (Process::relay(store(), "default"), Cast::new("authority"));
    let classes = cast.classes(100_000);
    let (exchange, broadcast) = wrapped_exchange(&relay, &cast, &classes);
    let started = Instant::now();
    relay.client.ok(&broadcast);
    let took = started.elapsed();
    let key = |actor| fingerprint(cast.open(&relay.client, actor, &exchange, 1));
    assert_eq!(key(&classes[0]), key(&classes[classes.len() - 1]));
    println!("  100,000 slots stored in {took:.1?}, with a peak of {} MiB", relay.peak_mib());
    took < Duration::from_secs(60)
}

/// Announces an exchange, and returns it with the request that broadcasts its first epoch.
pub fn wrapped_exchange(relay: &Process, cast: &Cast, classes: &[Actor]) -> (Exchange, Request) {
    let grid = cast.querier("grid");
    let (exchange, announce) = cast.announce(&grid, Kind::Querier, Mode::Wrapped);
    relay.client.ok(&announce);
    let candidate = |class: &Actor| Candidate { credential: class.credential.clone(), share: None };
    let candidates: Vec<_> = classes.iter().map(candidate).collect();
    let broadcast = cast.finish(&grid, &exchange, &NextEpoch::new(1, START), &candidates);
    let request = put_epoch(&exchange, 1, &broadcast);
    (exchange, request)
}

fn median_rates<const N: usize>(loads: &[Load; N], clients: usize) -> [f64; N] {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let rounds =
        [(); ROUNDS].map(|()| loads.each_ref().map(|load| runtime.block_on(load.rate(clients))));
    std::array::from_fn(|load| {
        let mut rates = rounds.map(|round| round[load]);
        rates.sort_by(f64::total_cmp);
        rates[ROUNDS / 2]
    })
}

impl<'a> Load<'a> {
    fn new(server: &'a Process, request: Arc<dyn Fn(u64) -> Vec<u8> + Send + Sync>) -> Self {
        Self { server, sent: Arc::default(), request }
    }

    /// Each client sends its next request as soon as it has the last reply.
    async fn rate(&self, clients: usize) -> f64 {
        let mut tasks = JoinSet::new();
        let mut streams = Vec::new();
        for _ in 0..clients {
            streams.push(TcpStream::connect(self.server.client.relays[0]).await.unwrap());
        }
        let (started, before) = (Instant::now(), self.sent.load(Relaxed));
        for mut stream in streams {
            let (sent, request) = (self.sent.clone(), self.request.clone());
            tasks.spawn(async move {
                let mut reply = Vec::with_capacity(4096);
                while started.elapsed() < ROUND {
                    stream.write_all(&request(sent.fetch_add(1, Relaxed))).await.unwrap();
                    reply.clear();
                    let status = loop {
                        assert!(stream.read_buf(&mut reply).await.unwrap() > 0);
                        if let Some((status, ..)) = parse(&reply) {
                            break status;
                        }
                    };
                    assert!(status < 300, "{}", String::from_utf8_lossy(&reply));
                }
            });
        }
        tasks.join_all().await;
        (self.sent.load(Relaxed) - before) as f64 / started.elapsed().as_secs_f64()
    }
}
