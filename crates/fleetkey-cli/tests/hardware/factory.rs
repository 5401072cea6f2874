//! Filling tokens, and never overwriting them.

use crate::bench::{Bench, Outcome as _, armor, block};
use crate::fleet::SEALED_IN;

/// Synthetic keys, and what `class load --out` makes of them.
const KEYS: &str = include_str!("fixtures/synthetic.key");
const IN_TOKEN: &str = include_str!("fixtures/token-v1.key");

#[test]
fn the_first_format_of_a_token_key_file_is_read() {
    let bench = Bench::new();
    bench.write("token.key", IN_TOKEN);
    bench
        .fleetkey("device init --class token.key --home dev")
        .fails("pkcs11:object=synthetic: no PKCS#11 module is named");
}

#[test]
#[ignore = "needs SoftHSM and a C compiler"]
fn loading_can_be_repeated_and_writes_a_file_with_no_secret() {
    let bench = Bench::with_tokens(&["one", "two"]);
    bench.write("class.key", KEYS);
    let load =
        "class load --class class.key --out public.key --token pkcs11:token=one;object=synthetic";
    bench.run(load);
    bench.run(&format!("{load} --token pkcs11:token=two;object=synthetic"));
    assert_eq!(bench.read("public.key"), IN_TOKEN);
    assert_eq!([bench.inspect("one"), bench.inspect("two")], [SEALED_IN; 2]);

    bench.fleetkey(&load.replace("public.key", "class.key")).fails("never overwritten");
    assert_eq!(bench.read("class.key"), KEYS);
}

#[test]
#[ignore = "needs SoftHSM and a C compiler"]
fn other_keys_of_the_label_are_left_as_they_are() {
    let bench = Bench::with_tokens(&["unit"]);
    bench.run("authority init --home ca");
    bench.run("authority add-class a --home ca --out a.class");
    bench.run("authority add-class b --home ca --out b.class");
    bench.run("authority add-class c --home ca --out c.class --algorithm p256");
    bench.run("device init --class a.class --home dev --token pkcs11:object=k");
    let load = |file| bench.fleetkey(&format!("class load --class {file} --token pkcs11:object=k"));
    load("b.class").fails("a different signing key");
    load("c.class").fails("a different signing key");

    // The same signing key, with a fresh MAC secret.
    let request = "class request a --fleet ca/fleet.pem --key-out a.key --out a.request";
    bench.run(&format!("{request} --signing-key a.class"));
    load("a.key").fails("a different MAC secret");
    let request = "class request a --fleet ca/fleet.pem --key-out t.key --out t.request";
    bench
        .fleetkey(&format!("{request} --token pkcs11:object=k --algorithm p256"))
        .fails("another algorithm");
    bench.run(&format!("{request} --token pkcs11:object=k"));
    assert_eq!(bench.read("t.request"), {
        let fleet = fleetkey::fleet_from_pem(bench.read("ca/fleet.pem").as_bytes()).unwrap();
        let keys = fleetkey::Keys::from_pem(bench.read("a.class").as_bytes()).unwrap();
        fleetkey::Request::new(&fleet, &keys, "a".parse().unwrap()).unwrap().to_pem()
    });
    bench
        .fleetkey("device init --class b.class --home dev --token pkcs11:object=other")
        .fails("never overwritten");

    assert_eq!(bench.inspect("unit"), SEALED_IN);
    bench.run("device status --home dev");
}

#[test]
#[ignore = "needs SoftHSM and a C compiler"]
fn a_load_that_was_cut_short_is_completed_only_by_the_same_keys() {
    let bench = Bench::with_tokens(&["unit"]);
    bench.inspect("unit k sound");
    bench.fleetkey("authority init --home ca --token pkcs11:object=k").fails("has no signing key");
    let load = "class load --class class.key --token pkcs11:object=k";
    bench.write("class.key", KEYS);
    bench.fleetkey(load).fails("a different MAC secret");
    assert!(!bench.inspect("unit").contains("signing key"));

    let zeros = armor("FLEETKEY MAC SECRET", &[&[0x82, 1, 0x58, 32][..], &[0; 32]].concat());
    bench.write("class.key", armor("PRIVATE KEY", &block(KEYS, "PRIVATE KEY")) + &zeros);
    bench.run(load);
    bench.inspect("unit k sound");
    bench.fleetkey(load).fails("more than one MAC secret");
}

#[test]
#[ignore = "needs SoftHSM and a C compiler"]
fn a_secret_that_the_token_would_give_out_is_not_used() {
    let bench = Bench::with_tokens(&["unit"]);
    for flaw in ["extractable", "readable"] {
        bench.inspect(&format!("unit {flaw} {flaw}"));
        bench
            .fleetkey(&format!("authority init --home ca --token pkcs11:object={flaw}"))
            .fails("can be extracted");
    }
    assert!(bench.inspect("unit").contains("extractable"));
}

#[test]
#[ignore = "needs SoftHSM"]
fn the_authoritys_key_is_not_enrolled() {
    let bench = Bench::with_tokens(&["unit"]);
    bench.run("authority init --home ca --token pkcs11:object=k");
    for enrol in ["add-class a --out a.class", "add-querier grid --out grid"] {
        bench
            .fleetkey(&format!("authority {enrol} --home ca --token pkcs11:object=k"))
            .fails("the authority's own");
    }
    bench.fleetkey("authority rollover --home ca --token pkcs11:object=k").fails("current key");
}

#[test]
#[ignore = "needs SoftHSM"]
fn a_module_named_in_a_home_is_never_loaded() {
    let bench = Bench::with_tokens(&["unit"]);
    let module = crate::bench::softhsm();
    let uri = format!("pkcs11:object=k?module-path={}", module.display());
    bench.run("authority init --home ca");
    let mut enrol =
        bench.fleetkey(&format!("authority add-querier q --home ca --out q --token {uri}"));
    enrol.env_remove(crate::bench::MODULE).passes();
    bench.run("key list --home q");

    let identity = bench.read("q/identity.pem");
    let stored = |uri: &str| [&[0x82, 1, 0x78, uri.len() as u8], uri.as_bytes()].concat();
    assert_eq!(block(&identity, "FLEETKEY TOKEN"), b"\x82\x01\x6fpkcs11:object=k");
    bench.write("q/identity.pem", armor("FLEETKEY TOKEN", &stored(&uri)) + &identity);
    bench.fleetkey("key list --home q").fails("will not load");
}
