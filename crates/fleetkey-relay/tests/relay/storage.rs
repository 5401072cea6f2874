//! What is kept, for how long, and in which databases.

use std::time::Duration;
use std::{fs, path::Path, thread};

use fleetkey_core::AsOf;
use fleetkey_core::api::{Batch, Lead, QueryStatus, Round};
use fleetkey_core::exchange::{Exchange, Mode, Opened};
use fleetkey_core::keys::Kind;
use fleetkey_relay::{Error, Server};

use crate::support::cast::{ANSWER_BYTES, Cast, DAY, START, after, fingerprint, path, post};
use crate::support::{client::Request, store::Store};
use crate::world::{World, config, eventually};

on_both_stores!(
    a_database_that_is_not_ours_is_left_alone,
    a_running_relay_stops_writing_once_the_schema_is_newer,
    retention_deletes_everything_of_what_expired_and_nothing_sooner,
);

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/schema-1.db");

fn a_database_that_is_not_ours_is_left_alone(store: Store) {
    let refusal = |config| {
        let contents = || (store.dump(), fs::read(&store.url).ok());
        let before = contents();
        let error = Server::start(config).unwrap_err();
        assert!(contents() == before, "{error}");
        error
    };
    store.sql("CREATE TABLE recipes (name TEXT)");
    assert!(matches!(refusal(config(&store)), Error::NotARelay));
    store.sql("DROP TABLE recipes");
    drop(Server::start(config(&store)).unwrap());

    let mut other = config(&store);
    other.fleet = Cast::new("another-authority").fleet();
    assert!(matches!(refusal(other), Error::OtherFleet));
    store.sql("UPDATE relay SET schema_version = 99");
    assert!(matches!(refusal(config(&store)), Error::NewerSchema { found: 99, .. }));
}

fn a_running_relay_stops_writing_once_the_schema_is_newer(store: Store) {
    let world = World::new(store);
    world.store.sql("UPDATE relay SET schema_version = 99");
    world.refuses(&world.cast.publish([&world.grid]), "503 unavailable");
    world.refuses(&Request::get("/readyz"), "503 unavailable");
}

fn retention_deletes_everything_of_what_expired_and_nothing_sooner(store: Store) {
    let mut world = World::with(store, |config| config.sweep_interval = Duration::from_millis(20));
    let exchange = populate(&mut world);
    let header = Request::get(path(&exchange, "/epochs/1"));
    let before = world.store.dump();

    world.set_clock(after(91 * DAY));
    let commits = world.relay.metric("fleetkey_commits_total");
    eventually(|| world.relay.metric("fleetkey_commits_total") > commits + 20);
    assert!(world.store.dump() == before);
    world.servers.iter().for_each(|_| world.ok(&header));

    world.set_clock(after(91 * DAY + 1));
    eventually(|| world.store.sql("SELECT id FROM topics").is_empty());
    let mut tables: Vec<_> = world.store.dump().iter().map(|row| table_of(row)).collect();
    tables.dedup();
    assert_eq!(tables, ["bulletin", "credentials", "relay"]);
    eventually(|| [(); 2].iter().all(|()| world.relay.send(&header).status == 404));
}

#[test]
fn a_clock_that_is_briefly_years_ahead_deletes_nothing() {
    let world =
        World::with(Store::sqlite(), |config| config.sweep_interval = Duration::from_secs(1));
    let query = world.ask(None);
    let commits = world.relay.metric("fleetkey_commits_total");
    world.set_clock(after(3650 * DAY));
    eventually(|| world.relay.metric("fleetkey_commits_total") > commits);
    world.set_clock(START);
    world.ok(&query.answer(1, ANSWER_BYTES));
}

#[test]
fn a_full_disk_gives_errors_and_then_recovers() {
    const SIZE: usize = 64 << 10;
    let world = World::with(Store::sqlite(), |config| config.limits.sqlite_bytes = Some(1 << 20));
    let (hog, query) =
        (world.cast.ask(&world.grid, Some(8), SIZE), world.cast.ask(&world.grid, None, SIZE));
    world.ok(&hog.submit);
    world.ok(&query.submit);
    (0..8).for_each(|device| world.ok(&hog.answer(device, SIZE)));

    let taken = (0..16).find(|device| world.relay.send(&query.answer(*device, SIZE)).status != 204);
    let taken = taken.unwrap();
    world.refuses(&query.answer(taken, SIZE), "503 unavailable");
    let answers = || world.relay.fetch::<QueryStatus>(query.path("/status")).answers;
    assert_eq!(answers(), taken);
    assert!(world.relay.metric("fleetkey_store_faults_total") >= 2);
    world.refuses(&Request::get("/readyz"), "503 unavailable");
    assert_eq!(world.relay.metric("fleetkey_store_writable"), 0);

    world.ok(&hog.upload("PUT", "/result", vec![1]));
    world.ok(&query.answer(taken, SIZE));
    assert_eq!(answers(), taken + 1);
    world.ok(&Request::get("/readyz"));
    assert_eq!(world.relay.metric("fleetkey_store_writable"), 1);
}

#[test]
fn the_files_of_a_running_relay_hold_all_that_it_acknowledged() {
    let world = World::new(Store::sqlite());
    let query = world.ask(None);
    thread::scope(|scope| {
        for device in 0..20 {
            let (world, query) = (&world, &query);
            scope.spawn(move || world.ok(&query.answer(device, ANSWER_BYTES)));
        }
    });
    // What `kill -9` would leave.
    let left = Store::sqlite();
    for suffix in ["", "-wal"] {
        fs::copy(format!("{}{suffix}", world.store.url), format!("{}{suffix}", left.url)).unwrap();
    }
    assert_eq!(World::new(left).relay.fetch::<QueryStatus>(query.path("/status")).answers, 20);
}

#[test]
fn a_sqlite_file_serves_one_relay_and_other_files_are_refused() {
    let world = World::new(Store::sqlite());
    assert!(matches!(Server::start(world.config.clone()), Err(Error::InUse)));

    let text = Store::sqlite();
    fs::write(&text.url, "not a database").unwrap();
    assert!(matches!(Server::start(config(&text)), Err(Error::Store(_))));
    assert_eq!(fs::read(&text.url).unwrap(), b"not a database");
}

/// The fixture is synthetic: it is what [`populate`] stored under schema 1. It must never change.
#[test]
fn a_database_of_schema_1_is_still_served() {
    let store = Store::sqlite();
    fs::copy(Path::new(FIXTURE), &store.url).unwrap();
    let mut world = World::new(store);
    let classes = world.cast.classes(3);
    world.cast.revoke(&classes[2]);

    let board = world.board(&classes[0]);
    let [adaptive, confirmed] = board.exchanges.try_into().unwrap();
    assert_eq!((board.revocation, board.serial, adaptive.epoch), (1, 1, 1));
    assert_eq!((confirmed.round, confirmed.lead), (Round::Idle, Lead::Due));
    assert_eq!(world.board(&classes[1]).exchanges[1].round, Round::Nonce);
    let announcement = world.relay.fetch(format!("/v1/exchanges/{}", adaptive.id));
    let exchange = Exchange::verify(&world.cast.trust, &announcement, AsOf::Archive).unwrap();
    let key = |actor, number| fingerprint(world.cast.open(&world.relay, actor, &exchange, number));
    assert_eq!(key(&classes[0], 1), key(&world.grid, 1));
    world.ok(&world.lead(&world.grid, &exchange, 2));
    assert_eq!(key(&classes[1], 2), key(&world.grid, 2));

    let [merging] = board.queries.try_into().unwrap();
    let status: QueryStatus = world.relay.fetch(format!("/v1/queries/{}/status", merging.id));
    assert_eq!((status.collecting, status.parcels, merging.has_work), (false, 2, true));
    let [done] = world.store.sql("SELECT query FROM results").try_into().unwrap();
    assert_eq!(world.relay.ok(&Request::get(format!("/v1/queries/{done}/result"))).body, b"result");
}

/// Puts a row in every table.
fn populate(world: &mut World) -> Exchange {
    let classes = world.cast.classes(3);
    world.cast.revoke(&classes[2]);
    world.ok(&world.cast.publish(&classes));
    let adaptive = world.announce(Kind::Querier, Mode::Adaptive);
    world.share(&adaptive, &classes[..2]);
    world.ok(&world.lead(&world.grid, &adaptive, 1));

    let confirmed = world.announce(Kind::Device, Mode::Confirmed);
    world.share(&confirmed, &classes[..2]);
    world.ok(&world.lead(&classes[0], &confirmed, 1));
    let Opened::Unconfirmed(secret) = world.cast.open(&world.relay, &classes[0], &confirmed, 1)
    else {
        panic!("confirmed too soon");
    };
    let nonce = classes[0].with(secret.nonce(&classes[0].party).unwrap());
    world.ok(&post(&confirmed, "/epochs/1/nonces", &nonce));
    world.ok(&world.grid.rekey(&confirmed, 1, 0, &[]));
    world.ok(&classes[0].bid(&confirmed, 2, 0));

    let [done, merging] = [(); 2].map(|()| world.ask(Some(2)));
    for query in [&done, &merging] {
        (0..2).for_each(|device| world.ok(&query.answer(device, ANSWER_BYTES)));
        assert!(world.relay.ok(&query.lease()).decode::<Batch>().last);
    }
    world.ok(&done.upload("PUT", "/result", b"result".into()));
    adaptive
}

fn table_of(row: &str) -> String {
    row.split(' ').next().unwrap().into()
}
