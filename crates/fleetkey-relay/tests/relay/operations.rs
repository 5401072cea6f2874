//! TLS, health, metrics, logs and stopping.

use std::io::{Read, Write};
use std::sync::Arc;
use std::{fs, thread};

use fleetkey_core::api::{Board, QueryStatus};
use fleetkey_core::exchange::Mode;
use fleetkey_core::keys::Kind;
use fleetkey_relay::{Error, Server, Tls};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::support::cast::{ANSWER_BYTES, DAY, after};
use crate::support::client::{Client, Request, Response};
use crate::support::store::Store;
use crate::world::{World, config, eventually};

on_both_stores!(stopping_releases_waiters_and_finishes_what_is_in_flight);

fn stopping_releases_waiters_and_finishes_what_is_in_flight(store: Store) {
    let mut world = World::new(store);
    world.servers.truncate(1);
    world.relay.relays.truncate(1);
    let query = world.ask(None);
    let (board, mut idle) = (world.board(&world.grid), world.relay.connect());
    let mut waiter = world.relay.start(&world.watch(&world.grid, 60));
    world.await_waiters(1);
    let (mut upload, answer) = (world.relay.connect(), query.answer(1, ANSWER_BYTES).bytes());
    let (start, end) = answer.split_at(answer.len() - 1);
    upload.write_all(start).unwrap();
    eventually(|| world.relay.metric("fleetkey_body_bytes") > 0);

    let server = world.servers.pop();
    let stopping = thread::spawn(|| drop(server));
    assert_eq!(Response::read(&mut waiter).unwrap().decode::<Board>(), board);
    upload.write_all(end).unwrap();
    assert_eq!(Response::read(&mut upload).unwrap().status, 204);
    assert_eq!(idle.read(&mut [0]).unwrap(), 0);
    stopping.join().unwrap();

    world.restart();
    assert_eq!(world.relay.fetch::<QueryStatus>(query.path("/status")).answers, 1);
}

#[test]
fn https_is_served_with_the_given_certificate() {
    let store = Store::sqlite();
    let identity = rcgen::generate_simple_self_signed(["relay.test".into()]).unwrap();
    let [certificate, key] = ["relay.pem", "relay.key"].map(|name| store.dir.path().join(name));
    fs::write(&certificate, identity.cert.pem()).unwrap();
    fs::write(&key, identity.signing_key.serialize_pem()).unwrap();

    let mut swapped = config(&store);
    swapped.tls = Some(Tls::new(&key, &certificate));
    assert!(matches!(Server::start(swapped), Err(Error::Tls { path, .. }) if path == key));

    let world = World::with(store, |config| config.tls = Some(Tls::new(certificate, key)));
    assert!(world.servers[0].url().starts_with("https://"));
    let mut roots = RootCertStore::empty();
    roots.add(identity.cert.der().clone()).unwrap();
    #[allow(deprecated, reason = "ring is what the relay uses")]
    let client =
        ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let client = client.with_safe_default_protocol_versions().unwrap();
    let client = Arc::new(client.with_root_certificates(roots).with_no_client_auth());
    let session = ClientConnection::new(client, "relay.test".try_into().unwrap()).unwrap();
    let mut stream = StreamOwned::new(session, world.relay.connect());
    for request in [world.cast.publish([&world.grid]), Request::get("/readyz")] {
        stream.write_all(&request.bytes()).unwrap();
        assert!(Response::read(&mut stream).unwrap().status < 300);
    }

    let mut plain = Vec::new();
    let _ = world.relay.start(&Request::get("/readyz")).read_to_end(&mut plain);
    assert!(!plain.starts_with(b"HTTP"));
}

#[test]
fn metrics_count_requests_and_refusals_by_route() {
    let world = World::new(Store::sqlite());
    let query = world.ask(Some(2));
    (0..3).for_each(|device| drop(world.relay.send(&query.answer(device, ANSWER_BYTES))));
    let route = r#"method="PUT",route="/v1/queries/{id}/answers/{tag}""#;
    for (name, value) in [
        (format!("fleetkey_request_seconds_count{{{route}}}"), 3),
        (format!("fleetkey_request_seconds_bucket{{{route},le=\"+Inf\"}}"), 3),
        (r#"fleetkey_problems_total{status="409",code="closed"}"#.into(), 1),
        ("fleetkey_writes_total".into(), 4),
        ("fleetkey_queries".into(), 1),
    ] {
        assert_eq!(world.relay.metric(&name), value, "{name}");
    }
    let description = world.relay.ok(&Request::get("/openapi.json")).body;
    assert_eq!(
        serde_json::from_slice::<serde_json::Value>(&description).unwrap()["openapi"],
        "3.1.0"
    );
}

#[test]
fn metrics_show_what_ends_next_and_what_has_stalled() {
    let mut world = World::new(Store::sqlite());
    let classes = world.cast.classes(3);
    let ends = |index: usize, days| {
        world.cast.reissue(&classes[index], |c| c.not_after = after(days * DAY))
    };
    let (first, second) = (ends(0, 2), ends(1, 3));
    world.ok(&world.cast.publish([&first, &second, &classes[2]]));
    let credential = r#"fleetkey_next_expiry_seconds{kind="credential"}"#;
    assert_eq!(world.relay.metric(credential), 2 * DAY);
    world.cast.revoke(&first);
    world.ok(&world.cast.publish([]));
    assert_eq!(world.relay.metric(credential), 3 * DAY);
    assert_eq!(world.relay.metric("fleetkey_revocation_number"), 1);

    let exchange = world.announce(Kind::Querier, Mode::Adaptive);
    world.share(&exchange, &classes[2..]);
    world.ok(&world.lead(&world.grid, &exchange, 1));
    let key = world.relay.metric(r#"fleetkey_next_expiry_seconds{kind="key"}"#);
    assert!(key > 0 && after(key) <= exchange.terms().expires);

    let (full, _collecting) = (world.ask(Some(2)), world.ask(None));
    (0..2).for_each(|device| world.ok(&full.answer(device, ANSWER_BYTES)));
    let stalled_at = |seconds| {
        world.set_clock(after(seconds));
        world.relay.metric("fleetkey_stalled_queries")
    };
    assert_eq!(stalled_at(599), 0);
    world.ok(&full.lease());
    assert_eq!(stalled_at(600), 1);
    world.ok(&full.upload("PUT", "/result", vec![1]));
    assert_eq!(stalled_at(601), 0);

    assert_eq!(world.relay.metric("fleetkey_expired_credentials"), 0);
    world.set_clock(after(3 * DAY));
    assert_eq!(world.relay.metric("fleetkey_expired_credentials"), 1);
}

#[test]
fn the_admin_port_is_outside_the_limits_and_takes_no_write() {
    let world = World::with(Store::sqlite(), |config| {
        config.admin_listen = Some(config.listen);
        (config.limits.connections, config.limits.requests_per_second) = (1, 1);
    });
    let admin = Client::new(world.servers[0].admin_url());
    // Past these, the clients' port closes a connection without a word.
    let _crowd: Vec<_> = (0..140).map(|_| world.relay.connect()).collect();
    eventually(|| admin.metric("fleetkey_connections") == 1);
    for path in ["/healthz", "/readyz", "/metrics"] {
        admin.ok(&Request::get(path));
    }
    for request in [world.cast.publish([&world.grid]), Request::get("/v1/authority")] {
        assert_eq!(admin.send(&request).problem(), "404 not-found");
    }
}

#[test]
fn the_log_holds_no_token() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let lines = tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE);
    let lines = lines.with_writer(Arc::new(log.reopen().unwrap())).finish();
    tracing::subscriber::set_global_default(lines).unwrap();

    let world = World::new(Store::sqlite());
    let (query, other) = (world.ask(None), world.ask(None));
    world.ok(&query.answer(1, ANSWER_BYTES));
    world.relay.send(&Request { path: other.path("/lease"), ..query.lease() });
    world.relay.send(&Request::get(format!("/v1/board?party={}", query.token)));
    let log = fs::read_to_string(log.path()).unwrap();
    assert!(log.contains("/v1/queries/{id}/answers/{tag}") && !log.contains(&query.token));
}

#[test]
fn a_bad_configuration_is_refused_without_its_password() {
    let store = Store::sqlite();
    for url in [
        "postgres://relay:sesame@127.0.0.1:port/relay",
        "postgres://relay:sesame@127.0.0.1/relay?sslmode=verify-full",
        "postgres://relay:sesame@127.0.0.1/relay?sslmode=sesame",
        "postgres://relay:sesame@127.0.0.1/relay?sslrootcert=system&sslmode=require",
        "mysql://relay:sesame@127.0.0.1/relay",
        "host=127.0.0.1 password='sesame",
    ] {
        let mut config = config(&store);
        config.store = url.into();
        let shown = format!("{config:?}");
        let error = Server::start(config).unwrap_err();
        assert!(matches!(error, Error::Config(_)), "{url}");
        assert!(!format!("{shown} {error} {error:?}").contains("sesame"));
    }

    let mut stalled = config(&store);
    stalled.limits.requests_per_second = 0;
    assert!(matches!(Server::start(stalled), Err(Error::Config(_))));
    let (world, mut taken) = (World::new(Store::sqlite()), config(&store));
    taken.listen = world.relay.relays[0];
    assert!(matches!(Server::start(taken), Err(Error::Listen { .. })));
}

#[cfg(feature = "clap")]
#[test]
fn the_flags_default_to_the_defaults() {
    use clap::{Args, Command, FromArgMatches};
    use fleetkey_relay::{Config, Options};

    let fleet = crate::support::cast::Cast::new("authority").fleet();
    let parse = |flags: &[&str]| {
        let matches = Options::augment_args(Command::new("relay").no_binary_name(true));
        Options::from_arg_matches(&matches.get_matches_from(flags)).unwrap().config(fleet.clone())
    };
    let (flags, usual) = (parse(&[]).unwrap(), Config::new(fleet.clone(), "relay.db"));
    let leases = |config: &Config| (config.lead_lease, config.bid_window, config.batch_lease);
    assert_eq!((format!("{flags:?}"), leases(&flags)), (format!("{usual:?}"), leases(&usual)));
    assert_eq!(parse(&["--body-memory", "3"]).unwrap().limits.body_memory, 3 << 20);
    assert!(parse(&["--patience", "0"]).is_err());
}
