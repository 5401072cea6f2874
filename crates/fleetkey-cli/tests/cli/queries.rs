use serde_json::json;

use crate::world::World;

/// Three devices with rows. Tariff `day` has two of them, and `night` one.
fn metered(init_flags: &str) -> World {
    let world = World::fleet(init_flags);
    world.device("a", "a2");
    for (home, rows) in [("a1", "day,1\nday,2\n"), ("a2", "day,6\n"), ("b1", "night,9\n")] {
        world.write("synthetic.csv", format!("tariff,kwh\n{rows}"));
        world.ok(&format!("device import synthetic.csv --table readings --home {home}"));
    }
    world
}

fn ask(world: &World, sql: &str, flags: &str) -> String {
    let id = world.ok(&format!("query submit \"{sql}\" --size 3 {flags} --home grid"));
    world.sync(&["a1", "a2", "b1"]);
    format!("query result {} --home grid", id.trim())
}

const BY_TARIFF: &str = "SELECT tariff, COUNT(*), AVG(kwh) FROM readings GROUP BY 1";

#[test]
fn the_querier_is_led_from_no_key_to_a_table() {
    let world = metered("");
    let submit = format!("query submit '{BY_TARIFF}' --size 3 --home grid");
    world.fails(&submit, "no querier key yet");
    world.agree();
    world.fails(&submit, "no device key yet");
    let id = world.ok("exchange start --key device --home grid");
    world.fails(&submit, &format!("fleetkey exchange status {}", id.trim()));
    world.sync(&["a1", "b1"]);

    let result = format!("query result {} --home grid", world.ok(&submit).trim());
    world.sync(&["a1"]);
    assert_eq!(world.fails(&result, "waiting: collecting answers, 1 of 3").code, 3);
    let waiting = world
        .command(&format!("{result} --wait --format csv"))
        .stdout(std::process::Stdio::piped())
        .stderr(std::process::Stdio::null())
        .spawn();
    world.sync(&["a2", "b1"]);
    assert_eq!(
        waiting.unwrap().wait_with_output().unwrap().stdout,
        b"tariff,COUNT(*),AVG(kwh)\nday,3,3.0\n"
    );

    let ran = world.run(&result);
    assert_eq!(
        ran.out,
        "tariff  COUNT(*)  AVG(kwh)\n------  --------  --------\nday            3       3.0\n"
    );
    assert_eq!(
        ran.err,
        "3 devices covered, of 3 answers; 1 group withheld for too few devices, with 1 row\n"
    );
    let table = world.json(&format!("{result} --format json"));
    assert_eq!(
        json!([table["status"], table["rows"], table["devices"], table["withheld"]]),
        json!(["done", [["day", 3, 3.0]], 3, 1])
    );
    assert_eq!(world.json("query list --home grid --json")[0]["sql"], BY_TARIFF);
}

#[test]
fn too_few_failed_and_refused_are_told_apart() {
    let world = metered("--preshared");
    world.ok("device opt-out grid --home a2");
    let ran = world.fails(&ask(&world, BY_TARIFF, ""), "too few");
    assert_eq!((ran.code, &ran.out[..]), (4, ""));
    assert_eq!(world.json("device queries --home a2 --json")[0]["reply"], "opted-out");
    assert_eq!(world.json("device queries --home a1 --json")[0]["reply"], "data");

    assert_eq!(
        world.fails(&ask(&world, "SELECT SUM(kwhh) FROM readings", ""), "lacks a column").code,
        1
    );
    world.fails("query submit 'SELECT * FROM readings' --home grid", "aggregate");
    world.fails("query submit 'SELECT COUNT(*) FROM health' --home grid", "health");
}

#[test]
fn an_answer_that_does_not_fit_is_reported_with_a_size_that_does() {
    let world = metered("--preshared");
    world.write(
        "synthetic.csv",
        (100..200).fold("tariff,kwh\n".to_owned(), |rows, n| rows + &format!("day,{n}.5\n")),
    );
    world.ok("device import synthetic.csv --replace --home b1");
    let sql = "SELECT COUNT(DISTINCT kwh) AS n FROM readings";
    let ran = world
        .fails(&(ask(&world, sql, "--answer-size 256") + " --format csv"), "1 device left out");
    assert_eq!((ran.code, &ran.out[..]), (5, "n\n3\n"));

    let advice = &ran.err[ran.err.find("--answer-size").unwrap()..];
    assert_eq!(world.ok(&(ask(&world, sql, advice.trim()) + " --format csv")), "n\n103\n");
}

#[test]
fn an_import_says_what_it_understood_and_a_repeat_adds_nothing() {
    let world = World::fleet("");
    world.write(
        "synthetic.csv",
        "\u{feff}meter;day;kWh\r\n007;31.01.2026;1,5\r\n007;01.02.2026;NA\r\n",
    );
    let first = world.run("device import synthetic.csv --table readings --home a1");
    assert!(
        first.err.contains("meter (text), day (text), kWh (real)")
            && first.err.contains("Added 2 rows"),
        "{first:?}"
    );
    assert_eq!(
        world.json("device import synthetic.csv --table readings --home a1 --json")["added"],
        0
    );
    world.fails("device import a.class --table keys --home a1", "is a key or certificate");
    world.write("other.csv", "a,b\n1,2\n");
    world.fails("device import other.csv --table readings --home a1", "--replace");
    let rows = world.ok("device sql 'SELECT * FROM readings' --format csv --home a1");
    assert_eq!(rows, "meter,day,kWh\n007,2026-01-31,1.5\n007,2026-02-01,\n");
    world.fails("device sql 'DELETE FROM readings' --home a1", "SELECT");
}

#[test]
fn text_stays_text_in_terminals_and_spreadsheets() {
    let world = World::fleet("");
    let select = r#"device sql "SELECT '=1+1' AS [@a], char(27) || '[2J' || char(155) AS b, -1 AS c" --home a1"#;
    assert_eq!(world.ok(&format!("{select} --format csv")), "'@a,b,c\n'=1+1,\u{1b}[2J\u{9b},-1\n");
    for format in ["table", "json"] {
        assert!(
            !world.ok(&format!("{select} --format {format}")).contains(['\u{1b}', '\u{9b}']),
            "{format}"
        );
    }
    assert_eq!(world.json(&format!("{select} --json"))["rows"][0][1], "\u{1b}[2J\u{9b}");
}
