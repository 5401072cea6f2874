//! Relays behind nginx and PgBouncer, on a database with a standby.

use std::fs;

use crate::services::{Cluster, ROOT, Replica, certify, curl, nginx};
use crate::world::{Ran, World, eventually};

fn founded() -> World {
    let world = World::empty();
    world.ok("authority init --home ca");
    world.ok("authority add-querier grid --home ca --out grid --allow readings --min-group 2");
    world
}

#[test]
#[ignore = "needs PostgreSQL, PgBouncer, nginx, curl and openssl"]
fn a_fleet_answers_exactly_through_nginx_and_a_pooler_while_the_primary_restarts() {
    let (cluster, mut world) = (Cluster::start(), founded());
    let store = format!("{}/transaction", cluster.get("POOLER"));
    let [first, second] = ["r1", "r2"].map(|name| Replica::start(&world, name, &store, ""));
    certify(&world, |recipe| recipe);
    let site = (fs::read_to_string(format!("{ROOT}/deploy/nginx.conf")).unwrap())
        .replace("127.0.0.1:7420", first.address())
        .replace("127.0.0.1:7421", second.address())
        .replace("listen 443", "listen 127.0.0.1:PORT")
        .replace("/etc/fleetkey/", "")
        .replace("/var/lib/nginx/", "");
    let (_nginx, port) = nginx(&world, &site);
    world.use_relay(format!("https://127.0.0.1:{port}"));
    let ca = world.path("tls-ca.pem").display().to_string();
    world.set("FLEETKEY_RELAY_CA", &ca);

    // Enough classes that their slots are written with a prepared statement.
    let classes: Vec<_> = (1..=9).map(|number| format!("c{number}")).collect();
    for (class, kwh) in classes.iter().zip(1..) {
        world.enrol(class);
        world.give(&format!("{class}1"), kwh);
    }
    let run = |class: &String| world.spawn(class, &format!("device run --home {class}1"));
    let sql = "SELECT COUNT(*) AS n, SUM(kwh) AS kwh FROM readings";
    let mut asking =
        world.spawn("ask", &format!("query run '{sql}' --size 9 --format csv --home grid"));
    let logs = || world.text("r1.err") + &world.text("r2.err");
    let mut devices: Vec<_> = classes[..4].iter().map(run).collect();
    eventually(|| world.text("ask.err").contains("waiting"));
    cluster.control("primary", "restart");
    devices.extend(classes[4..8].iter().map(run));
    world.sync(&["c91"]);
    eventually(|| logs().contains(" epoch "));
    cluster.control("primary", "restart");
    drop(first);
    devices.push(run(&classes[8]));
    eventually(|| asking.0.try_wait().unwrap().is_some());
    assert_eq!(
        world.text("ask.out").replace('\r', ""),
        "n,kwh\n9,45\n",
        "{}",
        world.text("ask.err")
    );
    assert!(logs().contains("the store failed") && !logs().contains("prepared statement"));

    let at = |path| format!("{}{path}", world.url());
    assert_eq!(curl(&["--cacert", &ca, &at("/metrics")]).0, 404);
    // Past nginx's own limit on bodies, and refused by the relay for what it is.
    world.write("large", vec![0xff; 2 << 20]);
    let large = format!("@{}", world.path("large").display());
    let (_, reply) = curl(&["--cacert", &ca, "--data-binary", &large, &at("/v1/authority")]);
    assert!(reply.contains("urn:fleetkey:problem:"), "{reply}");
}

#[test]
#[ignore = "needs PostgreSQL, PgBouncer and curl"]
fn a_standby_is_never_read_and_one_that_stops_is_seen_everywhere() {
    let (cluster, mut world) = (Cluster::start(), founded());
    let store = cluster.get("POSTGRES").replace('@', &format!("@{},", cluster.get("STANDBY")));
    let relay = Replica::start(&world, "relay", &store, "");
    world.use_relay(relay.url.clone());
    world.enrol("a");

    cluster.control("primary", "stop");
    eventually(|| relay.get("/readyz").0 == 503);
    assert_eq!(curl(&[&format!("{}/v1/authority", relay.url)]).0, 503, "the standby was read");
    cluster.control("primary", "start");
    eventually(|| relay.get("/readyz").0 == 200);

    cluster.control("standby", "stop");
    let faults = relay.metric("fleetkey_store_faults_total");
    world.ok("authority revoke a --home ca");
    // A time-out of the client's own would not name a status.
    world.fails("authority publish --home ca --retry-for 0s", "503 unavailable");
    assert_eq!(relay.get("/readyz").0, 503);
    assert_eq!(relay.metric("fleetkey_store_writable"), 0.0);
    assert!(relay.metric("fleetkey_oldest_write_seconds") >= 8.0);
    assert!(relay.metric("fleetkey_store_faults_total") > faults);
    eventually(|| world.text("relay.err").contains("a synchronous standby that is down"));
    assert!(relay.get("/").1.contains("The store commits no writes"));

    cluster.control("standby", "start");
    eventually(|| relay.get("/readyz").0 == 200);
    world.ok("authority publish --home ca");
    assert_eq!(world.json("status --home ca --json")["revocation"], 1);
}

/// The pooler is paused for each switch, so the relay's own connections stay open through it.
#[test]
#[ignore = "needs PostgreSQL, PgBouncer and curl"]
fn a_pooler_that_changes_servers_leaves_nothing_stale() {
    let (cluster, mut world) = (Cluster::start(), founded());
    let (pooler, primary) = (cluster.get("POOLER"), cluster.get("POSTGRES"));
    let relay = Replica::start(&world, "relay", &format!("{pooler}/transaction"), "");
    world.use_relay(relay.url.clone());
    ["a", "b"].iter().for_each(|class| world.enrol(class));
    let header = format!("/v1/exchanges/{}/epochs/1", world.agree());
    let status = |path: &str| curl(&[&format!("{}{path}", relay.url)]).0;
    let run = |script: String| {
        let ran = world.shell(&script);
        assert_eq!(ran.code, 0, "{ran:?}");
    };
    let control = cluster.get("POSTGRES_CONTROL");
    let switch = |to: &str, meanwhile: &str| {
        let port = to.rsplit(':').next().unwrap().split('/').next().unwrap();
        run(format!(
            "psql {pooler}/pgbouncer -c PAUSE
             sed -i 's/ port=[0-9]*/ port={port}/' $(dirname {control})/pooler.ini
             {meanwhile}
             psql {pooler}/pgbouncer -c RELOAD -c RESUME"
        ));
    };

    switch(cluster.get("STANDBY"), "");
    assert_eq!(status("/v1/authority"), 503, "the standby was read");
    switch(primary, "");
    eventually(|| relay.get("/readyz").0 == 200);

    // As if the standby had missed that commit, and reached the same count of them.
    assert_eq!(status(&header), 200);
    run(format!("psql '{primary}' -c 'DELETE FROM epochs; DELETE FROM slots'"));
    assert_eq!(status(&header), 200, "it was not in memory");
    switch(cluster.get("STANDBY"), &format!("{control} standby promote"));
    eventually(|| status(&header) == 404);
}

#[test]
#[ignore = "needs PostgreSQL, PgBouncer and curl"]
fn three_relays_fit_a_default_session_pool_and_a_fourth_says_why_it_does_not() {
    let (cluster, mut world) = (Cluster::start(), founded());
    let (password, address) = cluster.get("POOLER").split_once('@').unwrap();
    let (host, port) = address.split_once(':').unwrap();
    let store = format!("host={host} port={port} dbname=session user=postgres");
    world.fails(&Replica::line(&store), "password");
    world.set("PGPASSWORD", password.rsplit(':').next().unwrap());
    let relays = ["r1", "r2", "r3"].map(|name| Replica::start(&world, name, &store, ""));
    world.fails(&Replica::line(&store), "enlarge the pool or use transaction mode");
    for (relay, class) in relays.iter().zip(["a", "b", "c"]) {
        world.use_relay(relay.url.clone());
        world.enrol(class);
        assert_eq!(relay.get("/readyz").0, 200);
    }
    assert!(!world.names_in("").iter().any(|name| name.starts_with("host=")));
}

#[test]
#[ignore = "needs promtool and curl"]
fn the_alert_rules_fire_and_read_only_metrics_that_exist() {
    let world = founded();
    let relay = Replica::start(&world, "relay", "relay.db", "");
    let (_, metrics) = relay.get("/metrics");
    world.write("metrics", &metrics);
    let cases = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/alerts.yml");
    let ran @ Ran { code, .. } =
        &world.shell(&format!("promtool check metrics <metrics; promtool test rules '{cases}'"));
    assert_eq!(*code, 0, "{ran:?}");

    let rules = fs::read_to_string(format!("{ROOT}/deploy/alerts.yml")).unwrap();
    let words = rules.split(|c: char| !c.is_ascii_alphabetic() && c != '_');
    let names: Vec<_> = words.filter(|word| word.starts_with("fleetkey_")).collect();
    assert!(names.len() > 5);
    for name in names {
        assert!(metrics.contains(&format!("# TYPE {name} ")), "{name}");
    }
}
