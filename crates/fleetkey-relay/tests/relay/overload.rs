//! Past each limit comes a quick refusal, and everyone else is still served.

use std::io::{Read, Write};
use std::thread::sleep;
use std::time::Duration;

use fleetkey_core::api::QueryStatus;
use fleetkey_core::exchange::{Broadcast, Mode};
use fleetkey_core::keys::Kind;
use fleetkey_core::limits::{DOCUMENT_BYTES, PARCEL_BYTES};

use crate::support::cast::{ANSWER_BYTES, plausible, put_epoch};
use crate::support::client::{Request, Response};
use crate::support::store::Store;
use crate::world::{World, eventually};

on_both_stores!(
    a_querier_may_have_only_so_much_open,
    storage_is_bounded_for_credentials_and_queries
);

fn a_querier_may_have_only_so_much_open(store: Store) {
    let world = World::with(store, |config| config.limits.open_per_credential = 2);
    let query = world.ask(Some(1));
    world.announce(Kind::Querier, Mode::Adaptive);
    let announce = |querier| world.cast.announce(querier, Kind::Querier, Mode::Adaptive).1;
    world.refuses(&announce(&world.grid), "413 quota");
    world.ignores(&query.submit);
    let other = world.cast.querier("other");
    world.ok(&announce(&other));

    world.ok(&query.answer(1, ANSWER_BYTES));
    world.ok(&query.upload("PUT", "/result", vec![1]));
    world.ok(&announce(&world.grid));
}

fn storage_is_bounded_for_credentials_and_queries(store: Store) {
    let world = World::with(store, |config| {
        config.limits.bytes_per_credential = 5000;
        config.limits.bytes_per_query = 3 * ANSWER_BYTES as u64;
    });
    let classes = world.cast.classes(8);
    let exchange = world.announce(Kind::Device, Mode::Adaptive);
    world.share(&exchange, &classes);
    world.ok(&world.lead(&classes[0], &exchange, 1));
    world.refuses(&world.lead(&classes[0], &exchange, 2), "413 quota");
    world.ok(&world.lead(&classes[1], &exchange, 2));
    world.refuses(&world.grid.rekey(&exchange, 2, 0, &[&classes[0]; 300]), "413 quota");

    let query = world.ask(None);
    (0..3).for_each(|device| world.ok(&query.answer(device, ANSWER_BYTES)));
    world.refuses(&query.answer(3, ANSWER_BYTES), "409 closed");
    assert!(!world.relay.fetch::<QueryStatus>(query.path("/status")).collecting);
}

#[test]
fn a_body_is_refused_before_it_is_sent() {
    let world = World::new(Store::sqlite());
    let classes = world.cast.classes(1);
    let (exchange, query) = (world.announce(Kind::Querier, Mode::Adaptive), world.ask(None));
    world.share(&exchange, &classes);
    let promise = |request: &Request, length, sent: &[u8]| {
        let mut stream = world.relay.connect();
        stream.write_all(&[&request.head(length), sent].concat()).unwrap();
        Response::read(&mut stream).unwrap().problem()
    };
    assert_eq!(promise(&classes[0].share(&exchange), 32 << 10, &[]), "413 too-large");
    assert_eq!(promise(&world.cast.publish([]), 32 << 20, &[]), "413 too-large");
    assert_eq!(promise(&world.cast.publish([]), 8 << 20, &[0x81; 8 << 10]), "413 too-large");
    let result = query.upload("PUT", "/result", Vec::new());
    assert_eq!(promise(&result, PARCEL_BYTES + 1, &[]), "413 too-large");
    let bare = Request { headers: String::new(), ..result };
    assert_eq!(promise(&bare, PARCEL_BYTES, &[]), "401 unauthorized");

    let good = world.cast.lead(&world.relay, &world.grid, &exchange, 1);
    let forged = Broadcast { header: classes[0].with(good.header.message), slots: Vec::new() };
    let mut forged = put_epoch(&exchange, 1, &forged);
    forged.body.resize(32 << 10, 0);
    assert_eq!(promise(&forged, DOCUMENT_BYTES + 1, &[]), "413 too-large");
    assert_eq!(promise(&forged, DOCUMENT_BYTES, &forged.body), "403 not-leader");

    // A client that sends it all before it reads still hears why.
    let flood = Request { body: vec![0; 8 << 20], ..classes[0].share(&exchange) };
    assert_eq!(world.relay.send(&flood).problem(), "413 too-large");
}

#[test]
fn a_chunked_body_and_headers_have_limits_too() {
    let world = World::new(Store::sqlite());
    let mut stream = world.relay.connect();
    let path = format!("/v1/exchanges/{}", "0".repeat(64));
    write!(stream, "PUT {path} HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n").unwrap();
    (0..40).for_each(|_| write!(stream, "400\r\n{}\r\n", "x".repeat(1024)).unwrap());
    assert_eq!(Response::read(&mut stream).unwrap().problem(), "413 too-large");
    let padded = Request::get("/healthz").header("padding", &"x".repeat(64 << 10));
    assert_eq!(world.relay.send(&padded).status, 431);
}

#[test]
fn strangers_cannot_use_up_the_memory_for_bodies() {
    let world = World::with(Store::sqlite(), |config| config.limits.body_memory = 4 << 20);
    let query = world.cast.ask(&world.grid, None, 1 << 20);
    let junk = plausible(2 << 20);
    let mut hog = world.relay.connect();
    hog.write_all(&junk.bytes()[..2 << 20]).unwrap();
    eventually(|| world.relay.metric("fleetkey_body_bytes") == 2 << 20);

    assert_eq!(world.relay.send(&plausible(64 << 10)).problem(), "503 unavailable");
    world.ok(&query.submit);
    world.ok(&query.answer(1, 1 << 20));
    drop(hog);
    eventually(|| world.relay.metric("fleetkey_body_bytes") == 0);
}

#[test]
fn a_batch_that_finds_no_memory_is_not_leased() {
    let world = World::with(Store::sqlite(), |config| config.limits.body_memory = 2 << 20);
    let query = world.cast.ask(&world.grid, Some(2), 1 << 20);
    world.ok(&query.submit);
    (0..2).for_each(|device| world.ok(&query.answer(device, 1 << 20)));
    world.refuses(&query.lease(), "503 unavailable");
}

#[test]
fn slow_senders_are_cut_off() {
    let world =
        World::with(Store::sqlite(), |config| config.limits.patience = Duration::from_millis(500));
    let request = plausible(100_000);
    let (mut idle, mut in_headers) = (world.relay.connect(), world.relay.connect());
    in_headers.write_all(&request.bytes()[..20]).unwrap();

    // A fast start earns no credit, and a trickle does not keep the request alive.
    let mut in_body = world.relay.connect();
    in_body.write_all(&request.bytes()[..90_000]).unwrap();
    let mut trickle = in_body.try_clone().unwrap();
    std::thread::spawn(move || {
        while trickle.write_all(&[0]).is_ok() {
            sleep(Duration::from_millis(100));
        }
    });
    assert_eq!(Response::read(&mut in_body).unwrap().problem(), "408 too-slow");
    assert_eq!((idle.read(&mut [0]).unwrap(), in_headers.read(&mut [0]).unwrap()), (0, 0));
}

#[test]
fn a_slow_link_that_keeps_pace_is_heard_out() {
    let world =
        World::with(Store::sqlite(), |config| config.limits.patience = Duration::from_secs(1));
    let query = world.cast.ask(&world.grid, None, 4096);
    world.ok(&query.submit);
    let mut stream = world.relay.connect();
    for piece in query.answer(1, 4096).bytes().chunks(400) {
        stream.write_all(piece).unwrap();
        sleep(Duration::from_millis(150));
    }
    assert_eq!(Response::read(&mut stream).unwrap().status, 204);
}

#[test]
fn a_client_that_does_not_read_is_cut_off() {
    let world =
        World::with(Store::sqlite(), |config| config.limits.patience = Duration::from_secs(2));
    let query = world.ask(Some(1));
    world.ok(&query.answer(1, ANSWER_BYTES));
    world.ok(&query.upload("PUT", "/result", vec![1; PARCEL_BYTES]));
    eventually(|| world.relay.metric("fleetkey_body_bytes") == 0);
    let mut deaf = world.relay.start(&Request::get(query.path("/result")));
    eventually(|| world.relay.metric("fleetkey_body_bytes") == PARCEL_BYTES as u64);
    eventually(|| world.relay.metric("fleetkey_body_bytes") == 0);
    assert!(Response::read(&mut deaf).is_err());
}

#[test]
fn connections_are_limited_in_all_and_by_address() {
    for (in_all, by_address, problem) in [(3, 9, "503 unavailable"), (9, 3, "429 rate-limited")] {
        let world = World::with(Store::sqlite(), |config| {
            config.limits.connections = in_all;
            config.limits.connections_per_address = by_address;
        });
        let read = Request::get("/v1/authority");
        let mut open: Vec<_> = (0..3).map(|_| world.relay.start(&read)).collect();
        open.iter_mut().for_each(|stream| assert_eq!(Response::read(stream).unwrap().status, 200));
        assert_eq!(world.relay.send(&read).problem(), problem);
        ["/healthz", "/readyz", "/metrics"].iter().for_each(|path| world.ok(&Request::get(*path)));
        open.pop();
        eventually(|| world.relay.send(&read).status == 200);
    }
}

#[test]
fn waiters_leave_room_for_those_who_bring_news() {
    let world = World::with(Store::sqlite(), |config| config.limits.connections = 100);
    let watch = world.watch(&world.grid, 60);
    let mut waiters: Vec<_> = (0..90).map(|_| world.relay.start(&watch)).collect();
    world.await_waiters(90);
    assert_eq!(world.relay.send(&watch).problem(), "503 unavailable");
    world.announce(Kind::Querier, Mode::Adaptive);
    waiters.iter_mut().for_each(|waiter| assert_eq!(Response::read(waiter).unwrap().status, 200));
}

#[test]
fn an_address_that_asks_too_often_is_told_to_wait() {
    let world = World::with(Store::sqlite(), |config| config.limits.requests_per_second = 3);
    let health = Request::get("/healthz");
    let replies: Vec<_> = (0..30).map(|_| world.relay.send(&health)).collect();
    assert!(replies[..3].iter().all(|reply| reply.status == 200));
    let refused = replies.iter().find(|reply| reply.status != 200).unwrap();
    assert_eq!(refused.problem(), "429 rate-limited");
    sleep(Duration::from_secs(refused.header("retry-after").unwrap().parse().unwrap()));
    world.ok(&health);
}
