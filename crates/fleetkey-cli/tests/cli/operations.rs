use crate::world::World;

#[test]
fn sigterm_stops_a_relay_cleanly() {
    let mut world = World::fleet("");
    assert!(world.stop_relay());
    world.start_relay();
    world.agree();
}

#[test]
#[ignore = "needs openssl"]
fn https_takes_the_private_ca_that_the_manual_shows_and_no_other() {
    let manual = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/deployment.md");
    let manual = std::fs::read_to_string(manual).unwrap();
    let recipe = manual.split("```").find(|block| block.contains("openssl $new")).unwrap();
    let recipe = recipe.replacen("sh", "", 1).replace("DNS:relay.example.com", "IP:127.0.0.1");

    let mut world = World::fleet("");
    assert_eq!(world.shell(&format!("{recipe}\nmv tls-ca.pem other.pem\n{recipe}")).code, 0);
    let once = "device sync --home a1 --retry-for 0s";
    let https = world.url().replace("http", "https");
    world.fails(&format!("{once} --relay {https}"), "http or https");

    world.kill_relay();
    world.start_relay_with("--tls-cert chain.pem --tls-key key.pem");
    world.ok(&format!("{once} --relay-ca tls-ca.pem"));
    world.fails(once, "--relay-ca");
    world.fails(&format!("{once} --relay-ca other.pem"), "--relay-ca");
    let http = world.url().replace("https", "http");
    world.fails(&format!("{once} --relay {http}"), "http or https");
}
