//! What only PostgreSQL has: replicas, a network and a server that can go away.

use std::net::TcpListener;
use std::{env, fs, thread};

use fleetkey_core::api::{Board, QueryStatus};
use fleetkey_core::exchange::Mode;
use fleetkey_core::keys::Kind;
use fleetkey_relay::{Error, Server};

use crate::support::cast::{ANSWER_BYTES, path};
use crate::support::client::{Client, Request, Response};
use crate::support::store::Store;
use crate::world::{World, config, eventually};

const DISCONNECT: &str =
    "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = 'DB'";

#[test]
#[ignore = "needs PostgreSQL: set FLEETKEY_TEST_POSTGRES"]
fn replicas_that_start_together_migrate_once() {
    let store = Store::postgres();
    thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| {
                let server = Server::start(config(&store)).unwrap();
                Client::new([server.url()]).ok(&Request::get("/readyz"));
            });
        }
    });
    assert_eq!(store.sql("SELECT schema_version FROM relay"), ["4"]);
}

#[test]
#[ignore = "needs PostgreSQL: set FLEETKEY_TEST_POSTGRES"]
fn a_waiter_hears_of_a_commit_made_elsewhere() {
    let world = World::new(Store::postgres());
    world.ask(None);
    let mut waiter = world.relay.start(&world.watch(&world.grid, 60));
    world.await_waiters(1);
    world.store.sql("UPDATE queries SET room = 0, version = 99; UPDATE relay SET version = 99");
    assert!(!Response::read(&mut waiter).unwrap().decode::<Board>().queries[0].collecting);
}

#[test]
#[ignore = "needs PostgreSQL: set FLEETKEY_TEST_POSTGRES"]
fn relays_outlast_an_outage_of_the_database() {
    let world = World::new(Store::postgres());
    let query = world.ask(None);
    world.ok(&query.answer(1, ANSWER_BYTES));
    world.store.administer("ALTER DATABASE DB ALLOW_CONNECTIONS false");
    world.store.administer(DISCONNECT);
    for request in
        [query.answer(2, ANSWER_BYTES), Request::get("/readyz"), Request::get(query.path(""))]
    {
        let reply = world.relay.send(&request);
        assert_eq!(reply.problem(), "503 unavailable");
        assert!(!String::from_utf8(reply.body).unwrap().contains("relay_"));
    }
    world.ok(&Request::get("/healthz"));

    world.store.administer("ALTER DATABASE DB ALLOW_CONNECTIONS true");
    (2..6).for_each(|device| world.ok(&query.answer(device, ANSWER_BYTES)));
    assert_eq!(world.relay.fetch::<QueryStatus>(query.path("/status")).answers, 5);
}

#[test]
#[ignore = "needs PostgreSQL: set FLEETKEY_TEST_POSTGRES"]
fn a_database_restored_under_running_relays_leaves_nothing_stale() {
    let world = World::new(Store::postgres());
    let classes = world.cast.classes(1);
    let exchange = world.announce(Kind::Querier, Mode::Adaptive);
    world.share(&exchange, &classes);
    world.ok(&world.lead(&world.grid, &exchange, 1));
    let header = Request::get(path(&exchange, "/epochs/1"));
    assert_eq!([(); 2].map(|()| world.notice(&classes[0]).epoch), [1, 1]);
    world.servers.iter().for_each(|_| world.ok(&header));

    // An older database that has since reached the same number of commits.
    world.store.sql("DELETE FROM epochs; DELETE FROM slots");
    world.store.administer(DISCONNECT);
    eventually(|| [(); 2].iter().all(|()| world.relay.send(&header).status == 404));
    assert_eq!([(); 2].map(|()| world.notice(&classes[0]).epoch), [0, 0]);
}

#[test]
#[ignore = "needs PostgreSQL with TLS: set FLEETKEY_TEST_POSTGRES and FLEETKEY_TEST_POSTGRES_CA"]
fn tls_to_the_database_trusts_only_the_given_authority() {
    let authority = env::var("FLEETKEY_TEST_POSTGRES_CA").unwrap();
    let world = World::with(Store::postgres(), |config| config.store_ca = Some(authority.into()));
    world.ask(None);
    let encrypted = "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid)
                     WHERE datname = 'DB' AND application_name = 'fleetkey-relay'";
    assert_eq!(world.store.administer(encrypted), ["t"]);

    let (mut config, other) = (world.config.clone(), world.store.dir.path().join("other.pem"));
    fs::write(&other, rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap().cert.pem())
        .unwrap();
    config.store_ca = Some(other);
    assert!(
        matches!(Server::start(config), Err(Error::Store(cause)) if cause.contains("certificate"))
    );
}

#[test]
#[ignore = "needs PostgreSQL with TLS: set FLEETKEY_TEST_POSTGRES and FLEETKEY_TEST_POSTGRES_CA"]
fn each_sslmode_checks_what_it_does_in_libpq() {
    let (store, ca) = (Store::postgres(), env::var("FLEETKEY_TEST_POSTGRES_CA").unwrap());
    let other = store.dir.path().join("other.pem").display().to_string();
    fs::write(&other, rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap().cert.pem())
        .unwrap();
    let known: tokio_postgres::Config = store.url.parse().unwrap();
    let (port, name) = (known.get_ports()[0], known.get_dbname().unwrap());
    let password = str::from_utf8(known.get_password().unwrap()).unwrap();
    let beside = |file| ca.replace("ca.pem", file);
    let (own, key) = (beside("by_certificate.pem"), beside("by_certificate.key"));
    store.administer(
        "DROP ROLE IF EXISTS by_certificate; CREATE ROLE by_certificate LOGIN SUPERUSER",
    );
    let by_certificate = format!("user=by_certificate sslcert={own} sslkey={key}");
    let encrypted = "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid)
                     WHERE datname = 'DB' AND application_name = 'fleetkey-relay'";

    // The server's certificate names 127.0.0.1 alone.
    for (host, parameters, outcome) in [
        ("127.0.0.1", "sslmode=allow".to_owned(), "f"),
        ("127.0.0.1", format!("sslmode=prefer sslrootcert={other}"), "f"),
        ("127.0.0.1", by_certificate.clone(), "t"),
        ("other.test", format!("{by_certificate} sslmode=require"), "t"),
        ("other.test", format!("{by_certificate} sslmode=verify-ca sslrootcert={ca}"), "t"),
        ("127.0.0.1", format!("{by_certificate} sslmode=verify-full sslrootcert={ca}"), "t"),
        ("other.test", format!("sslmode=verify-full sslrootcert={ca}"), "refused"),
        ("127.0.0.1", format!("sslmode=verify-ca sslrootcert={other}"), "refused"),
        ("127.0.0.1", format!("sslmode=require sslrootcert={other}"), "refused"),
    ] {
        let mut config = config(&store);
        config.store = format!(
            "host={host} hostaddr=127.0.0.1 port={port} dbname={name} user=postgres \
             password={password} {parameters}"
        );
        eventually(|| store.administer(encrypted).is_empty());
        match Server::start(config) {
            Ok(_server) => assert_eq!(store.administer(encrypted), [outcome], "{parameters}"),
            Err(error) => assert!(
                outcome == "refused" && error.to_string().contains("certificate"),
                "{parameters}: {error}"
            ),
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL: set FLEETKEY_TEST_POSTGRES"]
fn a_host_that_accepts_and_says_nothing_is_passed_over() {
    let (store, silent) = (Store::postgres(), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut config = config(&store);
    config.store = store.url.replace('@', &format!("@{},", silent.local_addr().unwrap()));
    config.store += "&connect_timeout=2";
    let server = Server::start(config).unwrap();
    Client::new([server.url()]).ok(&Request::get("/v1/authority"));
}

#[test]
#[ignore = "needs PostgreSQL: set FLEETKEY_TEST_POSTGRES"]
fn a_refused_password_is_not_repeated() {
    let store = Store::postgres();
    let mut config = config(&store);
    config.store += "&user=nobody&password=open-sesame";
    let error = Server::start(config).unwrap_err();
    assert!(matches!(error, Error::Store(_)) && !format!("{error} {error:?}").contains("sesame"));
}

#[test]
#[ignore = "needs PostgreSQL: set FLEETKEY_TEST_POSTGRES"]
fn commits_are_synced_even_where_the_database_would_not() {
    let store = Store::postgres();
    store.administer("ALTER DATABASE DB SET synchronous_commit = off");
    let world = World::new(store);
    world.store.sql("ALTER TABLE topics ADD CHECK (current_setting('synchronous_commit') = 'on')");
    world.announce(Kind::Querier, Mode::Adaptive);
}
