//! Noisy results, approved queries and certified results, as people type them. All data is synthetic.

use serde_json::{Value, json};

use crate::world::World;

const BOTH: [&str; 2] = ["a1", "b1"];
const MEAN: &str =
    "'SELECT tariff, DEVICES(), AVG(clamp(kwh, 0, 60)) AS mean FROM readings GROUP BY 1'";

fn homes(world: &World) {
    let line =
        |n| format!("{},{},{}\n", n / 4, if n < 120 { "flat" } else { "night" }, 8 + n % 4 * 20);
    world.write(
        "synthetic.csv",
        format!("home,tariff,kwh\n{}", (0..160).map(line).collect::<String>()),
    );
}

#[test]
fn simulate_gives_margins_in_every_format() {
    let world = World::empty();
    homes(&world);
    world.write("tariffs", "\u{feff}\"night\"\r\nflat\r\n\r\n");
    let line = format!(
        "simulate --data synthetic.csv --device-column home --classes 2 --query {MEAN} --epsilon 30000 --groups @tariffs --max-rows 4"
    );
    let result = &world.json(&format!("{line} --json"))["result"];
    assert_eq!(
        json!([
            result["status"],
            result["devices"],
            result["noise"]["epsilon"],
            result["rows"][1][1]
        ]),
        json!(["done", null, 30000.0, 10])
    );
    let (mean, margins) = (result["rows"][0][2].as_f64().unwrap(), &result["margins"][0]);
    assert!(
        (mean - 36.0).abs() < 0.01 && margins[0].is_null() && margins[2].as_f64().unwrap() < 0.001,
        "{result}"
    );
    assert!(
        world
            .ok(&format!("{line} --format csv"))
            .starts_with("tariff,DEVICES(),DEVICES() margin,mean,mean margin\nflat,30,0.0,3")
    );
    assert!(world.ok(&line).lines().next().unwrap().split_whitespace().eq([
        "tariff",
        "DEVICES()",
        "±",
        "mean",
        "±"
    ]));
}

#[test]
fn check_gives_the_cost_the_margins_and_what_the_bounds_cut() {
    let world = World::empty();
    homes(&world);
    world.ok("authority init --home ca");
    assert!(
        !world
            .run("authority add-querier stats --home ca --out stats --allow readings --budget 4")
            .err
            .contains("warning")
    );
    let check = |flags: &str| {
        format!(
            "query check {MEAN} --home stats --sample synthetic.csv --device-column home {flags}"
        )
    };
    let mut noise =
        world.json(&check("--epsilon 1.5 --groups flat --max-rows 3 --json"))["noise"].take();
    assert_eq!(
        json!([noise["cost"], noise["left"], noise["margins"][0]["margin"]]),
        json!([3.0, 1.0, 6.0])
    );
    assert_eq!(
        noise["sample"].take(),
        json!({"kept": 90, "unlisted": 40, "past_max_groups": 0, "past_max_rows": 30, "clamped": 40, "failed_devices": 0})
    );
    assert!(
        world
            .run(&check("--epsilon 1 --groups Flat"))
            .err
            .contains("no value can be told from zero")
    );
    for (flags, cause) in [
        ("", "add --epsilon"),
        ("--epsilon 3 --groups flat", "give --since"),
        ("--epsilon 1", "give --groups once for each of [tariff]"),
        ("--groups flat", "--epsilon"),
        ("--epsilon 0 --groups flat", "from 0.001"),
        ("--epsilon 1 --groups flat --since 9999-01", "in the future"),
        ("--epsilon 1 --groups flat --answer-time 1ms", "from 100ms"),
        ("--epsilon 1 --groups flat --deadline 1s", "above the --answer-time"),
        ("--epsilon 1 --groups 0..99 --answer-size 256", "drop --answer-size"),
    ] {
        world.fails(&check(flags), cause);
    }
    world.fails(&check("--epsilon 1 --groups flat").replace("kwh", "kwhh"), "lacks a column");
}

#[test]
fn both_sides_see_the_budget() {
    let world = World::fleet("");
    assert!(
        world
            .run("authority grant grid --allow readings --home ca")
            .err
            .contains("amounts to reading the rows")
    );
    assert!(
        world
            .run("authority add-querier open --allow readings --out open --home ca")
            .err
            .contains("amounts to reading the rows")
    );
    assert!(
        world
            .run("authority grant grid --budget 4 --home ca")
            .err
            .contains("only revoking grid is sure")
    );
    world.ok("authority grant grid --allow readings --allow homes --home ca");
    world.ok("authority publish --home ca");
    assert_eq!(world.json("querier budget --json --home grid")["budget"], 4.0);
    world.ok("device budget --cap 3 --noisy-only --home b1");

    let run = "query run 'SELECT DEVICES() FROM readings' --epsilon 1 --answer-time 100ms --size 2 --json --home grid";
    let short = |code| {
        let ran = world.run_among(&BOTH, run);
        assert_eq!(ran.code, code, "{ran:?}");
        serde_json::from_str::<Value>(&ran.out).unwrap()["noise"]["short_of_budget"].take()
    };
    assert_eq!([short(0), short(5)], [0, 1]);
    world.fails(run, "no budget refills");
    world.fails("query schema --home grid", "ask the fleet's operator");
    assert_eq!(world.json("querier budget --json --home grid")["months"][0]["left"], 0.0);
    let owner = world.json("device budget --json --home b1");
    let lines = owner["months"]
        .as_array()
        .unwrap()
        .iter()
        .map(|line| json!([line["querier"], line["spent"], line["left"]]));
    assert_eq!(
        json!([owner["noisy_only"], lines.collect::<Vec<_>>()]),
        json!([true, [[null, 2.0, 1.0], ["grid", 2.0, null]]])
    );
    assert!(world.ok("device budget --noisy-only=false --home b1").contains("(all)"));
}

#[test]
fn a_statement_is_approved_and_a_bill_is_certified() {
    let world = World::fleet("");
    let total = "'SELECT SUM(kwh) AS kwh FROM readings'";
    BOTH.iter().for_each(|home| world.give(home, 21));
    world.ok("authority add-querier billing --home ca --out billing --allow readings --min-group 2 --approved-only");
    world.ok("authority publish --home ca");
    let run = format!("query run {total} --size 2 --format csv --home billing");
    world.fails(&run, "authority approve billing");
    world.ok(&format!("authority approve billing {total} --home ca"));
    world.ok("authority publish --home ca");
    assert_eq!(world.run_among(&BOTH, &run).out, "kwh\n42\n");
    assert_eq!(
        world.json("authority approve billing --json --home ca")[0]["sql"],
        total.trim_matches('\'')
    );

    let certify =
        format!("device certify {total} --context 'invoice 42\nclass    b' -o bill.cose --home a1");
    world.ok(&certify);
    world.fails(&certify, "never overwritten");
    assert_eq!(world.read("bill.cose")[..2], [0xd2, 0x84]);
    let shown = world.ok("verify bill.cose --home grid");
    assert!(
        shown.starts_with("class    a\n")
            && shown.contains("context  invoice 42\\nclass")
            && shown.ends_with(" 21\n"),
        "{shown}"
    );
    assert_eq!(world.json("verify bill.cose --fleet ca/fleet.pem --json")["rows"], json!([[21]]));
    world.fails("verify bill.cose --context 'invoice 43' --home grid", "not \"invoice 43\"");
    world.fails("verify a.class --home grid", "certified result");
    world.ok("authority revoke a --home ca");
    world.ok("authority publish --home ca");
    world.fails("verify bill.cose --home grid", "revoked");
}
