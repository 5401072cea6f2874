//! Memory, under many good clients and under many bad ones.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use fleetkey_core::api::{Board, Delivery};
use fleetkey_core::exchange::Mode;
use fleetkey_core::keys::Kind;

use crate::process::{MEMORY_CAP, Process};
use crate::rates::wrapped_exchange;
use crate::support::cast::{Actor, Cast, fingerprint, path, plausible, put_epoch};
use crate::support::client::{Client, Request, Response};
use crate::support::store::Store;

/// The flood lasts until the exchange beside it is done, or this long.
const LONGEST_FLOOD: Duration = Duration::from_secs(60);
/// It can be refused only once all 8 MiB are in, so its time is reported and has no target.
const READ_IN_FULL: &str = "well-formed unsigned 8 MiB";

pub fn waiters(store: fn() -> Store) -> bool {
    const DEVICES: usize = 10_000;
    let (relay, cast) = (Process::relay(store(), "default"), Cast::new("authority"));
    let classes = cast.classes(100);
    relay.client.ok(&cast.publish(&classes));
    let (exchange, broadcast) = wrapped_exchange(&relay, &cast, &classes);

    // Each device reads its board and then waits on the same connection, as a real one does.
    let wait = |class: &Actor| {
        let board = format!("/v1/board?party={}", class.id());
        let mut stream = relay.client.start(&Request::get(&board));
        let cursor = Response::read(&mut stream).unwrap().decode::<Board>().cursor;
        stream.write_all(&Request::get(format!("{board}&after={cursor}&wait=60")).bytes()).unwrap();
        (class.id(), stream)
    };
    let mut devices: Vec<_> = classes.iter().cycle().take(DEVICES).map(wait).collect();
    assert!((0..300).any(|_| {
        sleep(Duration::from_millis(100));
        relay.client.metric("fleetkey_waiters") == DEVICES as u64
    }));

    let started = Instant::now();
    relay.client.ok(&broadcast);
    for (class, stream) in &mut devices {
        assert_eq!(Response::read(stream).unwrap().decode::<Board>().exchanges[0].epoch, 1);
        let slot = Request::get(path(&exchange, &format!("/epochs/1/slots/{class}")));
        stream.write_all(&slot.bytes()).unwrap();
    }
    for (class, stream) in &mut devices {
        let delivery: Delivery = Response::read(stream).unwrap().decode();
        assert_eq!(delivery.slot.unwrap().slot.class, *class);
    }
    println!("  all {DEVICES} had their slots {:.2?} after the broadcast", started.elapsed());
    println!("  the relay's peak was {} MiB; the target is under 256", relay.peak_mib());
    relay.peak_mib() < 256
}

pub fn flood(store: fn() -> Store) -> bool {
    let (relay, cast) = (Process::relay(store(), "capped"), Cast::new("authority"));
    let (client, grid, classes) = (&relay.client, cast.querier("grid"), cast.classes(100));
    let (exchange, announce) = cast.announce(&grid, Kind::Querier, Mode::Adaptive);
    client.ok(&announce);
    let publish = |body| Request::new("POST", "/v1/authority", body);
    let mut unsigned = classes[0].share(&exchange);
    let signature = unsigned.body.len() - 64;
    unsigned.body[signature..].fill(0);
    let empty_items = [&[0x82, 0x80, 0x9a, 0, 0x80, 0, 0][..], &vec![0x40; 8 << 20]].concat();
    let kinds = [
        ("oversized", publish(vec![0; 32 << 20])),
        ("deeply nested", publish(vec![0x81; 8 << 20])),
        ("millions of items", publish(empty_items)),
        ("unsigned share", unsigned),
        (READ_IN_FULL, plausible(8 << 20)),
        (
            "unsigned broadcast",
            Request::new("PUT", path(&exchange, "/epochs/1"), vec![0; 32 << 20]),
        ),
    ];

    let (end, done) = (Instant::now() + LONGEST_FLOOD, AtomicBool::new(false));
    let flooding = &|| !done.load(Relaxed) && Instant::now() < end;
    let quick = thread::scope(|scope| {
        let refusals = kinds.each_ref().map(|(_, request)| {
            [(); 4].map(|()| scope.spawn(move || pester(client, request, flooding)))
        });
        let slow = scope.spawn(|| stall(client, &plausible(8 << 20)));
        sleep(Duration::from_secs(1));

        let started = Instant::now();
        classes.iter().for_each(|class| drop(client.ok(&class.share(&exchange))));
        client.ok(&put_epoch(&exchange, 1, &cast.lead(client, &grid, &exchange, 1)));
        let key = |actor| fingerprint(cast.open(client, actor, &exchange, 1));
        let agreed = classes.iter().filter(|class| key(class) == key(&grid)).count();
        println!("  {agreed} of 100 classes agreed in {:.2?}, with no retry", started.elapsed());
        let mut met = agreed == 100 && flooding();
        done.store(true, Relaxed);

        for ((kind, _), threads) in kinds.iter().zip(refusals) {
            let mut all: Vec<_> =
                threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect();
            all.sort();
            let (median, worst) = (all[all.len() / 2].0, all[all.len() - 1].0);
            let mut problems = BTreeMap::<_, usize>::new();
            all.into_iter().for_each(|(_, problem)| *problems.entry(problem).or_default() += 1);
            println!("  {kind}: {problems:?}; median {median:.1?}, worst {worst:.1?}");
            met &= *kind == READ_IN_FULL || worst < Duration::from_secs(2);
        }
        let held = slow.join().unwrap();
        println!("  2,000 stalled connections were all closed in {held:.1?}; patience is 3 s");
        met && held < Duration::from_secs(6)
    });
    client.ok(&Request::get("/readyz"));
    println!(
        "  the relay's peak was {} MiB, under a cap of {}",
        relay.peak_mib(),
        MEMORY_CAP >> 20
    );
    quick
}

/// Sends `request` over and over, and times each refusal from the first byte sent.
fn pester(
    client: &Client,
    request: &Request,
    flooding: impl Fn() -> bool,
) -> Vec<(Duration, String)> {
    let (bytes, mut refusals) = (request.bytes(), Vec::new());
    while flooding() {
        let (started, stream) = (Instant::now(), client.connect());
        thread::scope(|scope| {
            scope.spawn(|| (&stream).write_all(&bytes));
            let problem = Response::read(&mut &stream).unwrap().problem();
            refusals.push((started.elapsed(), problem));
            let _ = stream.shutdown(std::net::Shutdown::Both);
        });
        sleep(Duration::from_millis(5));
    }
    refusals
}

/// Stops half of the connections in their headers and half in their bodies, and returns how long
/// the last was then kept.
fn stall(client: &Client, request: &Request) -> Duration {
    let bytes = request.bytes();
    let open = |index: usize| {
        let mut stream = client.connect();
        stream.write_all(&bytes[..[20, 30_000][index % 2]]).unwrap();
        stream
    };
    let streams: Vec<TcpStream> = (0..2000).map(open).collect();
    let started = Instant::now();
    for mut stream in streams {
        stream.read_to_end(&mut Vec::new()).unwrap();
    }
    started.elapsed()
}
