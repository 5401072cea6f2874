//! What is said when a token is absent, locked or wrong, and how often a PIN is tried.

use std::{fs, thread};

use fleetkey::storage::Folder;
use fleetkey::{Error, Home, TokenFault};

use crate::bench::{Bench, MODULE, Outcome as _, PIN, Running};

#[test]
fn a_pin_on_the_command_line_is_refused_and_not_echoed() {
    let bench = Bench::new();
    for command in
        ["authority init --home ca", "class load --class a", "device init --class a --home d"]
    {
        for place in ["?", ";"] {
            let line = format!("{command} --token pkcs11:object=k{place}pin-value={PIN}");
            bench.fleetkey(&line).fails("has a pin-value");
        }
    }
    assert!(!bench.path("ca").exists());
}

#[test]
fn a_missing_module_is_named() {
    let bench = Bench::new();
    let init = "authority init --home ca --token pkcs11:object=k";
    bench.fleetkey(init).fails("set FLEETKEY_PKCS11_MODULE");
    bench.fleetkey(init).env(MODULE, "absent.so").fails("cannot load the PKCS#11 module absent.so");
    bench.write("text.so", "no library");
    bench.fleetkey(&format!("{init}?module-path=text.so")).fails("cannot load the PKCS#11 module");
}

#[test]
#[ignore = "needs SoftHSM and a C compiler"]
fn each_fault_of_a_token_is_named_at_start_up() {
    let mut bench = device("");
    bench.start_relay();
    let start = || bench.fleetkey("device sync --home dev");
    start().env_remove("FLEETKEY_PIN").fails("needs a PIN");
    bench.fleetkey("device run --home dev").env_remove("FLEETKEY_PIN").fails("needs a PIN");
    start().env("FLEETKEY_PIN", format!("{PIN}?")).fails("the PIN from FLEETKEY_PIN is wrong");

    let in_other = |other: &Bench, cause| {
        start().env("SOFTHSM2_CONF", other.path("softhsm.conf")).fails(cause);
    };
    in_other(&Bench::with_tokens(&["spare"]), "no such token is present (present: spare)");
    in_other(&Bench::with_tokens(&["unit", "unit"]), "several tokens match");
    let other = Bench::with_tokens(&["unit"]);
    in_other(&other, "has no signing key");
    other.run("authority init --home ca --token pkcs11:object=k");
    in_other(&other, "a different signing key");

    for (state, cause) in [("last-try", "one more wrong PIN"), ("locked", "token is locked")] {
        bench.write(state, "");
        start().env(MODULE, bench.watched_module()).fails(cause);
    }
    assert_eq!(bench.logins(), 0);
    start().passes();
}

#[test]
#[ignore = "needs SoftHSM"]
fn a_pin_file_outranks_the_variable_and_is_bounded() {
    let bench = device("?pin-source=file:pin");
    let status = || bench.fleetkey("device status");
    let mut elsewhere = status();
    elsewhere.env("FLEETKEY_HOME", "../dev").current_dir(bench.path("ca"));
    elsewhere.env("FLEETKEY_PIN", "wrong").passes();

    let fails = |cause| status().args(["--home", "dev"]).fails(cause);
    for content in [String::new(), "two\nlines".into(), "x".repeat(1025)] {
        bench.write("pin", content);
        fails("must hold one line");
    }
    fs::remove_file(bench.path("pin")).unwrap();
    fails("cannot take a PIN from");
    fs::create_dir(bench.path("pin")).unwrap();
    fails("not a regular file");
}

#[test]
#[ignore = "needs SoftHSM and a C compiler"]
fn a_running_device_tries_a_wrong_pin_once_and_takes_up_a_corrected_one() {
    let mut bench = device("?pin-source=pin");
    bench.start_relay();
    let mut run = bench.fleetkey("device run --every 1s --home dev");
    bench.write("pin", "wrong at first");
    let (_device, heard) = Running::overheard(run.env(MODULE, bench.watched_module()));
    let hear = |words| heard.wait_for(words);
    let set_pin = |pin| {
        bench.write("next-pin", pin);
        fs::rename(bench.path("next-pin"), bench.path("pin")).unwrap();
    };

    hear("is wrong");
    set_pin("");
    hear("must hold one line");
    set_pin(PIN);
    hear("Running");
    set_pin("wrong");
    bench.write("reset", "");
    hear("is wrong");
    // An error is said only when it changes, so these show that further visits took place.
    set_pin("");
    hear("must hold one line");
    set_pin("wrong");
    hear("is wrong");
    assert_eq!(bench.logins(), 3);

    bench.run("exchange start --home grid");
    set_pin(PIN);
    hear("Sent 1 share");
}

#[test]
#[ignore = "needs SoftHSM and a C compiler"]
fn threads_that_reopen_homes_share_one_login() {
    // SoftHSM is configured by the environment, so the test starts itself again in a bench.
    if std::env::var_os("FLEETKEY_TEST_IN_BENCH").is_some() {
        return reopen_on_threads();
    }
    let bench = device("?pin-source=pin");
    for home in ["dev1", "dev2", "dev3"] {
        bench.run(&format!(
            "device init --class a.class --home {home} --token {URI}?pin-source=pin"
        ));
    }
    let line = "--ignored --exact faults::threads_that_reopen_homes_share_one_login";
    let mut again = bench.command(std::env::current_exe().unwrap(), line);
    again.env("FLEETKEY_TEST_IN_BENCH", "1").env(MODULE, bench.watched_module()).passes();
    assert_eq!(bench.logins(), 2, "one wrong PIN, and one right one");
}

fn reopen_on_threads() {
    for pin in ["wrong", PIN] {
        fs::write("pin", pin).unwrap();
        let reopen = |home| {
            for _ in 0..10 {
                match Home::open(Folder::open(home).unwrap()) {
                    Ok(home) => assert_eq!((home.name().as_str(), pin), ("a", PIN)),
                    Err(Error::Token { fault: TokenFault::WrongPin { .. }, .. }) if pin != PIN => {}
                    Err(other) => panic!("{other}"),
                }
            }
        };
        thread::scope(|scope| {
            for home in ["dev", "dev1", "dev2", "dev3"] {
                scope.spawn(move || reopen(home));
            }
        });
    }
}

const URI: &str = "pkcs11:token=unit;object=k";

/// A fleet whose device `dev` has its keys in a token.
fn device(query: &str) -> Bench {
    let bench = Bench::with_tokens(&["unit"]);
    bench.write("pin", format!("{PIN}\r\n"));
    bench.run("authority init --home ca");
    bench.run("authority add-querier grid --home ca --out grid");
    bench.run("authority add-class a --home ca --out a.class");
    bench.run(&format!("device init --class a.class --home dev --token {URI}{query}"));
    bench
}
