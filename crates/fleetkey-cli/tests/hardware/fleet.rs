//! Whole fleets, with keys in files and in tokens.

use std::fs;

use serde_json::Value;

use crate::bench::{Bench, Outcome as _, block};

pub const SEALED_IN: &str = "signing key: refused\nMAC secret: refused";

#[test]
#[ignore = "needs SoftHSM and a C compiler"]
fn file_and_token_keys_agree_on_both_keys_and_answer_a_query() {
    let tokens = ["ca", "next", "grid", "made-ed25519", "made-p256", "a1", "a2", "b1"];
    let mut bench = Bench::with_tokens(&tokens);
    let token = |name: &str| format!("--token pkcs11:token={name};object=keys");
    bench.run(&format!("authority init --home ca --algorithm p256 {}", token("ca")));
    bench.run(&format!(
        "authority add-querier grid --home ca --out grid --allow readings --min-group 2 {}",
        token("grid")
    ));

    // Classes a and b are made in files. Each has a device with the file, and others with tokens.
    bench.run("authority add-class a --home ca --out a.class");
    bench.run("authority add-class b --home ca --out b.class --algorithm p256");
    bench.run(&format!(
        "class load --class a.class --out a.public {} {}",
        token("a1"),
        token("a2")
    ));
    bench.run("device init --class a.class --home a0");
    bench.run(&format!("device init --class a.public --home a1 {}", token("a1")));
    bench.run(&format!("device init --class a.public --home a2 {}", token("a2")));
    bench.run("device init --class b.class --home b0");
    bench.run(&format!("device init --class b.class --home b1 {}", token("b1")));
    // Classes c and d are made in their tokens, and never exist elsewhere.
    bench.run(&format!("authority add-class c --home ca --out c.class {}", token("made-ed25519")));
    bench.run("device init --class c.class --home c1");
    bench.run(&format!(
        "class request d --fleet ca/fleet.pem --key-out d.key --out d.request --algorithm p256 {}",
        token("made-p256")
    ));
    bench.run("authority add-class d --home ca --request d.request --out d.credential");
    bench.run("device init --class d.key --credential d.credential --home d1");

    bench.run(&format!("authority rollover --home ca {}", token("next")));
    bench.start_relay();
    // A token shares for class a and a file for class b, so each opens a slot made for the other.
    let devices = ["a1", "b0", "c1", "d1", "a0", "a2", "b1"];
    let sync = || devices.map(|home| bench.run(&format!("device sync --home {home}")));
    for (home, reading) in devices.iter().zip(0..) {
        bench.write("synthetic.csv", format!("site,kwh\n{home},{}\n", 1 << reading));
        bench.run(&format!("device import synthetic.csv --home {home}"));
    }
    let exchange = bench.run("exchange start --home grid");
    bench.run("exchange start --key device --home grid");
    sync();
    bench.run(&format!("exchange finish {exchange} --home grid"));
    sync();
    sync();
    for (kind, witness) in [("querier", "grid"), ("device", "a0")] {
        for home in devices {
            assert_eq!(current(&bench, home, kind), current(&bench, witness, kind), "{home}");
        }
    }

    let mut submit = bench.fleetkey("query submit --size 7 --home grid");
    let query = submit.arg("SELECT COUNT(*) AS n, SUM(kwh) AS kwh FROM readings").passes();
    sync();
    sync();
    assert_eq!(
        bench.run(&format!("query result {query} --format csv --home grid")),
        "n,kwh\n7,127"
    );

    let secrets = [secrets(&bench.read("a.class")), secrets(&bench.read("b.class"))].concat();
    assert!(holds_secret(&bench, "a0", &secrets) && holds_secret(&bench, "b0", &secrets));
    for home in ["a1", "a2", "b1", "c1", "d1", "grid", "ca"] {
        assert!(!holds_secret(&bench, home, &secrets), "{home}");
    }
    for token in tokens {
        assert_eq!(bench.inspect(token), SEALED_IN, "{token}");
    }
}

#[test]
#[ignore = "needs SoftHSM"]
fn a_token_opens_preshared_keys_in_the_post_quantum_suite() {
    let bench = Bench::with_tokens(&["unit"]);
    bench.run("authority init --home ca --preshared --suite xwing --token pkcs11:object=ca");
    bench.run("authority add-querier grid --home ca --out grid --token pkcs11:object=grid");
    bench.run("authority add-class a --home ca --out a.class --token pkcs11:object=a");
    bench.run("device init --class a.class --home dev");
    assert_eq!(current(&bench, "dev", "querier"), current(&bench, "grid", "querier"));
}

fn current(bench: &Bench, home: &str, kind: &str) -> String {
    let keys: Vec<Value> =
        serde_json::from_str(&bench.run(&format!("key list --json --home {home}"))).unwrap();
    let key = keys.iter().find(|key| key["kind"] == kind && key["current"] == true);
    key.unwrap_or_else(|| panic!("{home} has no {kind} key"))["fingerprint"]
        .as_str()
        .unwrap()
        .into()
}

/// The signing secret and the MAC secret. Each is the first string of 32 bytes in its block.
fn secrets(class: &str) -> [Vec<u8>; 2] {
    [("PRIVATE KEY", [0x04, 32]), ("FLEETKEY MAC SECRET", [0x58, 32])].map(|(label, head)| {
        block(class, label).windows(34).find(|at| at.starts_with(&head)).unwrap()[2..].to_vec()
    })
}

/// Looks in each file as it is, and inside each of its PEM blocks.
fn holds_secret(bench: &Bench, home: &str, secrets: &[Vec<u8>]) -> bool {
    fs::read_dir(bench.path(home)).unwrap().any(|file| {
        let bytes = fs::read(file.unwrap().path()).unwrap();
        let text = String::from_utf8_lossy(&bytes);
        let labels =
            text.lines().filter_map(|line| line.strip_prefix("-----BEGIN ")?.strip_suffix("-----"));
        let mut contents = labels.map(|label| block(&text, label)).chain([bytes.clone()]);
        text.contains("PRIVATE KEY")
            || text.contains("MAC SECRET")
            || contents.any(|content| content.windows(32).any(|at| secrets.iter().any(|s| s == at)))
    })
}

#[test]
#[ignore = "needs SoftHSM and a C compiler"]
fn a_unit_is_sealed_under_keys_that_its_token_made_and_takes_handovers() {
    let mut bench = Bench::with_tokens(&["one", "two"]);
    bench.run("authority init --home ca");
    bench.run("authority add-querier grid --home ca --out grid --allow readings");
    bench.run("authority add-class u --units 1000 --home ca --out u.class");
    bench.run("class unit 1..2 --class u.class --out batch");
    bench.run("device init --class batch/1.unit --home dev --token pkcs11:token=one;object=keys");
    assert_eq!(bench.inspect("one"), SEALED_IN);
    assert!(!bench.read("dev/identity.pem").contains("PRIVATE"));
    bench.start_relay();

    let mut keys = Vec::new();
    for step in [
        "authority advance u --class u.class --home ca",
        "authority revoke u --unit 7 --class u.class --home ca",
        "device move --class batch/2.unit --home dev --token pkcs11:token=two;object=keys",
    ] {
        for line in [step, "authority publish --home ca"] {
            bench.run(line);
        }
        for _ in 0..2 {
            bench.run("querier sync --home grid");
            bench.run("device sync --home dev");
        }
        assert_eq!(current(&bench, "dev", "querier"), current(&bench, "grid", "querier"));
        keys.push(current(&bench, "dev", "querier"));
    }
    assert_ne!(keys[0], keys[1]);
    assert_eq!(bench.inspect("two"), SEALED_IN);
}
