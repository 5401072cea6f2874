//! The released build among new parties, in every role, and what it stored.
//!
//! `FLEETKEY_RELEASED=$(.ci/released binary) cargo test --test cli released -- --ignored`

use serde_json::json;

use crate::imports::{select, synthetic};
use crate::units::{total, with_units};
use crate::world::{World, eventually};

const SUM: &str = "'SELECT SUM(kwh) AS kwh FROM readings'";
const BOTH: [&str; 2] = ["a1", "b1"];

/// A fleet in which the released build plays `old`: homes, or `relay`.
fn fleet(old: &[&str]) -> World {
    let mut world = World::empty();
    world.cast(&std::env::var("FLEETKEY_RELEASED").unwrap(), old);
    world.ok("authority init --home ca");
    world.ok("authority add-querier grid --home ca --out grid --allow readings --min-group 1");
    world.start_relay();
    for (class, kwh) in [("a", 1), ("b", 10)] {
        world.enrol(class);
        world.give(&format!("{class}1"), kwh);
    }
    for home in old.iter().filter(|party| **party != "relay") {
        world.fails(&format!("querier sync --home {home}"), "unrecognized subcommand");
    }
    world
}

#[track_caller]
fn sum(world: &World, homes: &[&str]) -> String {
    let ran = world.run_among(
        homes,
        &format!("query run {SUM} --size {} --format csv --home grid", homes.len()),
    );
    assert_eq!(ran.code, 0, "{ran:?}");
    ran.out
}

/// Only what the released build can say.
#[track_caller]
fn sum_by_hand(world: &World, homes: &[&str]) -> String {
    let id = world.ok(&format!("query submit {SUM} --size {} --home grid", homes.len()));
    world.sync(homes);
    world.ok(&format!("query result {} --format csv --home grid", id.trim()))
}

fn agree_by_hand(world: &World) -> String {
    world.ok("exchange start --key device --home grid");
    world.agree()
}

fn authority(world: &World, command: &str) {
    world.ok(&format!("authority {command} --home ca"));
    world.ok("authority publish --home ca");
}

/// What a fleet goes through, with a new querier and a new authority.
fn live(world: &World) {
    assert_eq!(sum(world, &BOTH), "kwh\n11\n");
    world.enrol("c");
    world.give("c1", 100);
    world.sync(&["c1"]);
    assert_eq!(sum(world, &["a1", "b1", "c1"]), "kwh\n111\n");
    for command in ["revoke c", "renew --all", "rollover", "rollover --stolen"] {
        authority(world, command);
        assert_eq!(sum(world, &BOTH), "kwh\n11\n", "after {command}");
    }
    world.ok("exchange start --home grid");
    world.ok("exchange start --key device --home grid");
    eventually(|| {
        world.sync(&BOTH);
        world.ok("querier sync --home grid");
        world
            .json("exchange list --home grid --json")
            .as_array()
            .unwrap()
            .iter()
            .filter(|one| one["closed"] == true)
            .count()
            == 2
    });
    assert_eq!(sum(world, &BOTH), "kwh\n11\n");
    let secrets =
        ["a1", "b1", "grid"].map(|home| world.ok(&format!("key export --label x --home {home}")));
    assert!(secrets[0] == secrets[2] && secrets[1] == secrets[2]);
}

#[test]
#[ignore = "needs the released binary: set FLEETKEY_RELEASED"]
fn as_a_device() {
    let world = fleet(&["b1", "c1"]);
    live(&world);
    let classes = &world.json("status --fleet ca/fleet.pem --json")["classes"];
    assert_eq!(json!([classes[0]["version"], classes[1]["version"]]), json!([2, 1]));
    let id = world.ok(&format!("query submit {SUM} --home grid"));
    world.sync(&BOTH);
    world.ok(&format!("query close {} --home grid", id.trim()));
    world.sync(&["b1"]);
    assert_eq!(
        world.ok(&format!("query result {} --format csv --home grid", id.trim())),
        "kwh\n11\n"
    );
}

#[test]
#[ignore = "needs the released binary: set FLEETKEY_RELEASED"]
fn as_a_device_it_is_spared_what_it_cannot_answer_and_is_named() {
    let world = fleet(&["b1"]);
    let now = "query run \"SELECT SUM(kwh) FROM readings WHERE date('now') > '2020'\" --size 2 --json --home grid";
    let result: serde_json::Value = serde_json::from_str(&world.run_among(&BOTH, now).out).unwrap();
    assert_eq!(json!([result["status"], result["rows"]]), json!(["done", [[11]]]));

    let ran = world.run("query submit 'SELECT DEVICES() FROM readings' --home grid");
    assert!(ran.err.contains("without class b: devices of version 1"), "{ran:?}");
    world.sync(&BOTH);
    world.ok(&format!("query close {} --home grid", ran.out.trim()));
    world.sync(&["b1", "a1"]);
    assert_eq!(world.json("device queries --json --home b1").as_array().unwrap().len(), 1);
    let ran = world.run(&format!("query result {} --json --home grid", ran.out.trim()));
    let result: serde_json::Value = serde_json::from_str(&ran.out).unwrap();
    assert_eq!(
        json!([
            ran.code,
            result["rows"],
            result["answers"],
            result["missing_classes"],
            result["gaps"][0]["reason"]
        ]),
        json!([5, [[1]], 1, ["b"], "outdated"])
    );
}

#[test]
#[ignore = "needs the released binary: set FLEETKEY_RELEASED"]
fn as_a_device_it_gives_nothing_to_a_restricted_querier_and_serves_the_others() {
    let mut world = fleet(&["b1"]);
    let release = std::env::var("FLEETKEY_RELEASED").unwrap();
    let count = "'SELECT COUNT(*) FROM readings'";
    for (name, grant, flags) in [
        ("stats", "--budget 9", "--epsilon 1 --answer-time 100ms"),
        ("billing", "--approved-only", ""),
    ] {
        authority(
            &world,
            &format!("add-querier {name} --out {name} --allow readings --min-group 1 {grant}"),
        );
        if flags.is_empty() {
            authority(&world, &format!("approve {name} {count}"));
        }
        world.cast(&release, &["b1"]);
        eventually(|| {
            world.sync(&BOTH);
            world.json(&format!("querier sync --json --home {name}"))["ready"] == true
        });
        assert_eq!(world.shell(&format!("cp -r {name} {name}-copy")).code, 0);

        // Asked as it should be, the query is hidden from it, and the result says so.
        let id = world.ok(&format!("query submit {count} {flags} --home {name}"));
        world.sync(&BOTH);
        world.ok(&format!("query close {} --home {name}", id.trim()));
        world.sync(&["b1", "a1"]);
        let ran = world.run(&format!("query result {} --json --home {name}", id.trim()));
        let result: serde_json::Value = serde_json::from_str(&ran.out).unwrap();
        assert_eq!(
            json!([ran.code, result["answers"], result["missing_classes"]]),
            json!([5, 1, ["b"]])
        );

        // The one table that it takes the querier to have a grant for is none that it can have.
        let copy = format!("{name}-copy");
        world.cast(&release, &["b1", &copy]);
        world.fails(&format!("query submit {count} --home {copy}"), "no grant to read readings");
        world.fails("device view . 'SELECT * FROM readings' --home b1", "has no dot");
        world.ok(&format!("query submit 'SELECT COUNT(*) FROM \".\"' --size 1 --home {copy}"));
        world.sync(&["b1"]);
    }
    let replies = world.json("device queries --json --home b1");
    assert_eq!(
        json!(replies.as_array().unwrap().iter().map(|one| &one["reply"]).collect::<Vec<_>>()),
        json!(["dummy", "dummy"])
    );
    assert_eq!(sum(&world, &BOTH), "kwh\n11\n");
}

#[test]
#[ignore = "needs the released binary: set FLEETKEY_RELEASED"]
fn as_a_querier_it_reads_a_new_devices_release_with_withheld_groups() {
    let world = fleet(&["grid"]);
    authority(&world, "grant grid --allow readings --min-group 2");
    agree_by_hand(&world);
    world.give("a1", 10);
    let id = world
        .ok("query submit 'SELECT kwh, COUNT(*) FROM readings GROUP BY 1' --size 2 --home grid");
    world.sync(&BOTH);
    let result = world.json(&format!("query result {} --json --home grid", id.trim()));
    assert_eq!(json!([result["rows"], result["withheld"]]), json!([[[10, 2]], 1]));
}

#[test]
#[ignore = "needs the released binary: set FLEETKEY_RELEASED"]
fn as_a_relay() {
    let world = fleet(&["relay"]);
    live(&world);
    let status = world.json("status --fleet ca/fleet.pem --json");
    assert_eq!(json!([status["relay_version"], status["classes"][0]["name"]]), json!([1, "a"]));

    world.fails(
        "query submit 'SELECT DEVICES() FROM readings' --home grid",
        "the relay is of version 1",
    );
    world.enrol("d");
    let id = world.ok(&format!("query submit {SUM} --size 2 --home grid"));
    world.fails(&format!("query close {} --home grid", id.trim()), "upgrade the relay");
    world.sync(&BOTH);
    assert_eq!(
        world.json(&format!("query result {} --json --home grid", id.trim()))["missing_classes"],
        json!(["d"])
    );

    assert_eq!(world.shell("cp -a ca backup").code, 0);
    authority(&world, "revoke b");
    assert_eq!(world.shell("rm -r ca && mv backup ca").code, 0);
    world.ok("authority rollover --home ca");
    world.fails("authority publish --home ca", "authority recover");
    authority(&world, "recover");
    assert_eq!(sum(&world, &["a1"]), "kwh\n1\n");
}

#[test]
#[ignore = "needs the released binary: set FLEETKEY_RELEASED"]
fn as_a_querier_and_an_authority() {
    for old in [&["grid"][..], &["grid", "ca"]] {
        let world = fleet(old);
        let id = agree_by_hand(&world);
        assert_eq!(sum_by_hand(&world, &BOTH), "kwh\n11\n");
        authority(&world, "rollover");
        authority(&world, "revoke b");
        world.ok(&format!("exchange rekey {id} --home grid"));
        world.sync(&["a1"]);
        assert_eq!(sum_by_hand(&world, &["a1"]), "kwh\n1\n");
    }
}

#[test]
#[ignore = "needs the released binary: set FLEETKEY_RELEASED"]
fn as_a_querier_that_borrows_a_new_querier_s_device_key() {
    let world = fleet(&["grid"]);
    world.ok("authority add-querier new --home ca --out new");
    world.agree();
    // The second exchange takes over from the first, which is closed.
    for _ in 0..2 {
        world.ok("exchange start --key device --home new");
        for _ in 0..3 {
            world.sync(&BOTH);
            world.ok("querier sync --home new");
        }
        assert_eq!(sum_by_hand(&world, &BOTH), "kwh\n11\n");
    }
}

#[test]
#[ignore = "needs the released binary: set FLEETKEY_RELEASED"]
fn what_it_stored_opens_whole() {
    let mut world = fleet(&["ca", "grid", "a1", "b1", "relay"]);
    agree_by_hand(&world);
    world.write("plain", "kept");
    world.ok("seal plain -o sealed --home grid");
    world.ok("device opt-out snoop --home a1");
    assert_eq!(sum_by_hand(&world, &BOTH), "kwh\n11\n");
    let running = world.ok(&format!("query submit {SUM} --size 2 --home grid"));
    world.sync(&["a1"]);
    let views = [
        "authority list --home ca",
        "key list --home grid",
        "exchange list --home grid",
        "query list --home grid",
        "key list --home a1",
        "device status --home a1",
        "device queries --home a1",
        "device tables --home a1",
        "device sql 'SELECT * FROM readings' --home a1",
        "key export --label x --home a1",
    ];
    let before = views.map(|line| world.json(&format!("{line} --json")));

    assert!(world.stop_relay());
    world.cast("", &[]);
    world.start_relay();
    for (line, before) in views.iter().zip(before) {
        assert_within(&before, &world.json(&format!("{line} --json")));
    }
    world.device("a", "a2");
    assert_eq!(
        ["a1", "a2"].map(|home| world.ok(&format!("open sealed --home {home}"))),
        ["kept"; 2]
    );
    world.sync(&["b1"]);
    assert_eq!(
        world.ok(&format!("query result {} --format csv --home grid", running.trim())),
        "kwh\n11\n"
    );
    authority(&world, "rollover");
    assert_eq!(sum(&world, &BOTH), "kwh\n11\n");
    assert_eq!(world.json("exchange list --home grid --json").as_array().unwrap().len(), 2);
}

#[test]
#[ignore = "needs the released binary: set FLEETKEY_RELEASED"]
fn a_green_button_table_that_it_made_takes_corrections_and_the_new_columns() {
    let mut world = fleet(&["a1"]);
    for (file, flags) in [("first.xml", "--replace"), ("maximum-and-average.xml", "")] {
        world.ok(&format!("device import {} {flags} --home a1", synthetic(file)));
    }
    world.cast("", &[]);
    for file in ["corrected.xml", "maximum-and-average.xml"] {
        world.ok(&format!("device import {} --home a1", synthetic(file)));
    }
    assert_eq!(
        select(&world, "unit, COUNT(*), SUM(value), COUNT(series) BY 1"),
        "W,2,4500.0,2 Wh,3,1500.0,2"
    );
}

/// Objects may gain fields, and nothing else may change.
#[track_caller]
fn assert_within(old: &serde_json::Value, new: &serde_json::Value) {
    match (old.as_object(), old.as_array().zip(new.as_array())) {
        (Some(fields), _) => fields.iter().for_each(|(name, old)| assert_within(old, &new[name])),
        (_, Some((old, new))) if old.len() == new.len() => {
            old.iter().zip(new).for_each(|(old, new)| assert_within(old, new))
        }
        _ => assert_eq!(old, new),
    }
}

#[test]
#[ignore = "needs the released binary: set FLEETKEY_RELEASED"]
fn as_a_device_it_works_through_another_classs_handovers_and_its_home_can_be_moved() {
    let mut world = fleet(&["a1"]);
    with_units(&world);
    assert_eq!(total(&world, &["a1", "b1", "u17", "u18"]), "1111");
    authority(&world, "advance u --class u.class");
    assert_eq!(total(&world, &["u17", "a1", "b1", "u18"]), "1111");
    authority(&world, "revoke u --unit 17 --class u.class");
    assert_eq!(total(&world, &["a1", "b1", "u18"]), "1011");

    // It would forget which units are revoked, and a unit's secrets.
    world.cast(&std::env::var("FLEETKEY_RELEASED").unwrap(), &["ca", "u18"]);
    world.fails("authority list --home ca", "upgrade fleetkey");
    world.fails("device sync --home u18", "upgrade fleetkey");
    world.cast("", &[]);
    world.ok("class unit 1 --class u.class --out 1.unit");
    world.ok("device move --class 1.unit --home a1");
    assert_eq!(total(&world, &["a1", "b1", "u18"]), "1011");
}

#[test]
#[ignore = "needs the released binary: set FLEETKEY_RELEASED"]
fn as_a_querier_it_asks_units_and_as_a_relay_it_is_told_of_none() {
    let world = fleet(&["grid"]);
    with_units(&world);
    world.sync(&["u17"]);
    let id = agree_by_hand(&world);
    authority(&world, "revoke u --unit 17 --class u.class");
    world.sync(&["u18", "a1"]);
    world.ok(&format!("exchange rekey {id} --home grid"));
    assert_eq!(sum_by_hand(&world, &["a1", "b1", "u18"]), "kwh\n1011\n");

    let world = fleet(&["relay"]);
    world.ok("authority add-class u --units 8 --home ca --out u.class");
    world.fails("authority publish --home ca", "upgrade the relay");
}
