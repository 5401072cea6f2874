//! Signals and the log.

use crate::services::{Replica, certify};
use crate::world::{World, eventually};

#[test]
fn sigterm_stops_a_relay_cleanly() {
    let mut world = World::fleet("");
    assert!(world.stop_relay());
    world.start_relay();
    world.agree();
}

#[test]
fn each_publication_revocation_epoch_and_handover_is_logged_once() {
    let mut world = World::fleet("");
    world.kill_relay();
    let relay = Replica::start(&world, "relay", "relay.db", "--log-format json");
    world.use_relay(relay.url.clone());
    world.agree();
    world.ok("authority add-class u --units 8 --home ca --out u.class");
    let publish = "authority publish --home ca";
    for line in [publish, publish, "authority revoke b --home ca", publish, publish] {
        world.ok(line);
    }
    world.ok("authority advance u --class u.class --home ca");
    world.ok(publish);
    world.ok(publish);
    let log = world.text("relay.err");
    let count = |event| log.matches(&format!(r#""message":"{event}""#)).count();
    assert_eq!(
        ["epoch", "publication", "revocation", "handover"].map(count),
        [1, 3, 1, 1],
        "{log}"
    );
}

#[test]
#[ignore = "needs openssl and curl"]
fn sighup_loads_a_renewed_certificate_and_keeps_the_old_one_over_a_broken_one() {
    let mut world = World::fleet("");
    world.kill_relay();
    let (mut old, key) = (rcgen::CertificateParams::default(), rcgen::KeyPair::generate().unwrap());
    old.not_after = rcgen::date_time_ymd(2020, 1, 1);
    world.write("chain.pem", old.self_signed(&key).unwrap().pem());
    world.write("key.pem", key.serialize_pem());
    let relay =
        Replica::start(&world, "relay", "relay.db", "--tls-cert chain.pem --tls-key key.pem");
    world.use_relay(relay.url.clone());
    let logged = |words| eventually(|| world.text("relay.err").contains(words));
    let sync = "device sync --home a1 --retry-for 0s --relay-ca tls-ca.pem";
    let left = || relay.metric(r#"fleetkey_next_expiry_seconds{kind="certificate"}"#);
    logged("the TLS certificate has expired");
    certify(&world, |recipe| recipe);
    world.fails(sync, "in date");
    assert!(left() < 0.0 && relay.get("/").1.contains("The TLS certificate ended"));

    let hang_up = || world.shell(&format!("kill -HUP {}", relay.process.0.id()));
    hang_up();
    logged("reloaded the TLS certificate");
    world.ok(sync);
    world.write("chain.pem", "");
    hang_up();
    logged("the TLS certificate in use stays");
    world.ok(sync);
    assert!(left() > 800.0 * 86_400.0);
}
