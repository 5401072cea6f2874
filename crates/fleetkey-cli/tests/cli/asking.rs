//! `query run`, `querier sync`, `querier run`, `status`, and the commands that end things.

use serde_json::{Value, json};

use crate::world::{World, eventually};

const SUM: &str = "'SELECT SUM(kwh) AS kwh FROM readings'";
const BOTH: [&str; 2] = ["a1", "b1"];

fn fleet() -> World {
    let world = World::fleet("");
    world.give("a1", 1);
    world.give("b1", 10);
    world
}

fn tended() -> World {
    let world = fleet();
    eventually(|| {
        world.sync(&BOTH);
        let synced = world.json("querier sync --home grid --json");
        synced["ready"] == true && synced["awaited_classes"] == json!([])
    });
    world
}

#[test]
fn one_command_goes_from_a_new_home_to_a_table_however_often_it_is_interrupted() {
    let (world, line) = (fleet(), format!("query run {SUM} --size 2 --format csv --home grid"));
    for (said, visitors) in [
        ("the keys need a visit from a device of a, b", &BOTH[..]),
        ("0 of 2", &["a1"]),
        ("1 of 2", &[]),
    ] {
        let running = world.spawn("run", &line);
        eventually(|| world.text("run.err").contains(said));
        drop(running);
        world.sync(visitors);
    }
    let ran = world.run_among(&BOTH, &line);
    assert_eq!((ran.code, &ran.out[..]), (0, "kwh\n11\n"), "{ran:?}");
    let count = |list: &str| {
        world.json(&format!("{list} list --home grid --json")).as_array().unwrap().len()
    };
    assert_eq!((count("query"), count("exchange")), (1, 2));

    world.give("a1", 100);
    assert_eq!(world.run_among(&BOTH, &line).out, "kwh\n111\n");
}

#[test]
fn a_result_names_the_classes_that_it_lacks() {
    let world = tended();
    world.enrol("c");
    let ask = || {
        let submitted = world.run(&format!("query submit {SUM} --size 2 --home grid"));
        assert!(submitted.err.contains("warning: without class c"), "{submitted:?}");
        world.sync(&BOTH);
        let ran = world.run(&format!("query result {} --json --home grid", submitted.out.trim()));
        let result: Value = serde_json::from_str(&ran.out).unwrap();
        assert_eq!((&result["missing_classes"], &result["rows"]), (&json!(["c"]), &json!([[11]])));
        json!([ran.code, result["status"], result["gaps"][0]["reason"]])
    };
    assert_eq!(ask(), json!([0, "done", "never_seen"]));
    world.sync(&["c1"]);
    assert_eq!(ask(), json!([5, "incomplete", "no_key"]));
}

#[test]
fn the_service_sees_a_query_through_a_revocation() {
    let world = tended();
    let _service = world.spawn("service", "querier run --home grid");
    let id = world.ok(&format!("query submit {SUM} --size 2 --home grid"));
    world.sync(&["a1"]);
    world.enrol("c");
    world.ok("authority revoke c --home ca");
    world.ok("authority publish --home ca");
    eventually(|| {
        world.sync(&BOTH);
        world.text("service.err").contains("Fetched the result")
    });
    assert_eq!(
        world.ok(&format!("query result {} --format csv --home grid", id.trim())),
        "kwh\n11\n"
    );
}

#[test]
fn a_query_can_be_closed_or_cancelled() {
    let world = tended();
    let [closed, cancelled] =
        [(); 2].map(|()| world.ok(&format!("query submit {SUM} --home grid"))[..12].to_owned());
    world.ok(&format!("query cancel {cancelled} --home grid"));
    world.sync(&BOTH);
    assert_eq!(world.json("device queries --home a1 --json").as_array().unwrap().len(), 1);
    assert_eq!(
        world.fails(&format!("query result {cancelled} --wait --home grid"), "cancelled").code,
        1
    );

    world.ok(&format!("query close {closed} --home grid"));
    let ran =
        world.run_among(&BOTH, &format!("query result {closed} --wait --format csv --home grid"));
    assert_eq!(ran.out, "kwh\n11\n");
    world.ok(&format!("query close {closed} --home grid"));
    world.fails(&format!("query cancel {closed} --home grid"), "has its result");
}

#[test]
fn status_shows_the_fleet_from_its_public_file() {
    let world = tended();
    world.ok("authority add-class idle --home ca --out idle.class --valid-for 9d");
    assert!(world.run("authority publish --home ca").err.contains("1 credential will end"));
    let id = world.ok(&format!("query submit {SUM} --home grid"));
    world.sync(&["a1"]);
    let status = world.json("status --fleet ca/fleet.pem --json");
    let classes = status["classes"].as_array().unwrap().iter();
    let classes: Vec<_> = classes
        .map(|one| {
            json!([
                one["name"],
                one["version"],
                one["last_visit"].is_string(),
                one["slots"].as_array().unwrap().len()
            ])
        })
        .collect();
    assert_eq!(
        json!(classes),
        json!([["a", 2, true, 2], ["b", 2, true, 2], ["idle", null, false, 0]])
    );
    assert_eq!(
        json!([status["queries"][0]["query"], status["queries"][0]["answers"]]),
        json!([id.trim(), 1])
    );
    assert_eq!(
        json!([status["keys"][0]["state"], status["keys"][1]["state"]]),
        json!(["ready", "ready"])
    );
    assert_eq!(status["ending"][0]["command"], "fleetkey authority renew idle");

    let text = world.ok("status --fleet ca/fleet.pem");
    assert!(
        ["2 of 2", "0 of 2", &id[..12], "renew idle"].iter().all(|part| text.contains(part)),
        "{text}"
    );
    world.ok("authority init --home other");
    world.fails("status --fleet other/fleet.pem", "another fleet");
    for home in ["ca", "grid"] {
        assert_eq!(world.json(&format!("status --home {home} --json"))["fleet"], status["fleet"]);
    }
    world.fails("status", "add --fleet FILE");
}

/// The file has the columns of Low Carbon London's daily readings, with `LCLid` for the household.
#[test]
#[ignore = "needs a file of readings: set FLEETKEY_TEST_READINGS"]
fn a_hundred_households_in_separate_processes_give_sqlite_s_table() {
    let csv = std::fs::read_to_string(std::env::var("FLEETKEY_TEST_READINGS").unwrap()).unwrap();
    let (header, rows) = csv.split_once('\n').unwrap();
    let rows: Vec<_> = rows.lines().collect();
    let households: Vec<_> =
        rows.chunk_by(|a, b| a.split(',').next() == b.split(',').next()).take(100).collect();
    let world = World::fleet("");
    let homes: Vec<_> = (0..households.len()).map(|n| format!("home{n}")).collect();
    for (n, (home, rows)) in homes.iter().zip(&households).enumerate() {
        world.device(["a", "b"][n % 2], home);
        world.write("rows.csv", format!("{header}\n{}\n", rows.join("\n")));
        world.ok(&format!("device import rows.csv --table readings --home {home}"));
    }
    let select = "SELECT Acorn_grouped, stdorToU, COUNT(*) AS n, round(AVG(kWh), 6) AS kwh FROM readings GROUP BY 1, 2";
    let homes: Vec<_> = homes.iter().map(String::as_str).collect();
    let ran = world.run_among(
        &homes,
        &format!("query run '{select} ORDER BY 1, 2' --size 100 --format csv --home grid"),
    );

    world.write("all.csv", format!("{header}\n{}\n", households.concat().join("\n")));
    world.ok("device import all.csv --table readings --home a1");
    let sql = format!("{select} HAVING COUNT(DISTINCT LCLid) >= 2 ORDER BY 1, 2");
    let truth = world.ok(&format!("device sql '{sql}' --format csv --home a1"));
    println!("{}{}", ran.err, ran.out);
    assert!(ran.code == 0 && ran.out == truth && truth.lines().count() > 3, "{ran:?}\n{truth}");
}
