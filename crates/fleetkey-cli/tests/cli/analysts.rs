//! What an analyst meets. All data is synthetic, but for the file that the last test is given.

use serde_json::{Value, json};

use crate::world::World;

const HOMES: [&str; 3] = ["a1", "a2", "b1"];

/// `days` of half hours. Home 0 uses much, and never the same twice; the others little, and steadily.
fn half_hours(home: usize, days: usize) -> String {
    let row = |slot: usize| {
        let kwh = if home == 0 { 1.0 + slot as f64 / 1024.0 } else { 0.25 };
        format!(
            "{home},2013-01-{:02} {:02}:{:02}:00,{kwh}\n",
            1 + slot / 48,
            slot % 48 / 2,
            slot % 2 * 30
        )
    };
    (0..48 * days).map(row).collect()
}

fn metered(days: usize) -> World {
    let world = World::fleet("--preshared");
    world.device("a", "a2");
    for (number, home) in HOMES.iter().enumerate() {
        world.write("synthetic.csv", format!("home,time,kwh\n{}", half_hours(number, days)));
        world.ok(&format!("device import synthetic.csv --table readings --home {home}"));
    }
    world
}

fn asked(world: &World, sql: &str, flags: &str) -> crate::world::Ran {
    let id = world.ok(&format!("query submit \"{sql}\" --size 3 {flags} --home grid"));
    world.sync(&HOMES);
    world.run(&format!("query result {} --format csv --home grid", id.trim()))
}

fn simulated(world: &World, sql: &str, flags: &str) -> Value {
    let line =
        format!("simulate --data all.csv --device-column home --json {flags} --query \"{sql}\"");
    world.json(&line)["result"].take()
}

#[test]
fn heavy_users_are_asked_again_or_the_result_is_called_biased() {
    let (world, sql) =
        (metered(31), "SELECT MEDIAN(kwh) AS median, round(AVG(kwh), 3) AS mean FROM readings");
    let once = asked(&world, sql, "");
    assert!(
        once.code == 5 && once.err.contains("biased") && once.out.ends_with("0.25,0.25\n"),
        "{once:?}"
    );

    let run = |flags| {
        world.run_among(
            &HOMES,
            &format!("query run '{sql}' --size 3 {flags} --format csv --home grid"),
        )
    };
    let twice = run("");
    assert_eq!((twice.code, &twice.out[..]), (0, "median,mean\n0.25,0.742\n"));
    assert!(twice.err.contains("asked again with --answer-size 16460"), "{twice:?}");
    assert_eq!(run("--answer-size 4096").code, 5);
}

#[test]
fn a_simulation_asks_again_when_every_device_is_too_large() {
    let world = World::empty();
    world.write("all.csv", format!("home,time,kwh\n{}{}", half_hours(1, 3), half_hours(2, 3)));
    let ran = world.run(
        "simulate --data all.csv --device-column home --min-group 2 --format csv \
         --query 'SELECT time, SUM(kwh) FROM readings GROUP BY 1'",
    );
    assert!(ran.code == 0 && ran.err.contains("asked again"), "{ran:?}");
    assert_eq!(ran.out.lines().filter(|line| line.ends_with(",0.5")).count(), 144);
    let few =
        "simulate --data all.csv --device-column home --query 'SELECT COUNT(*) FROM readings'";
    assert_eq!(world.fails(few, "too few").code, 4);
}

#[test]
fn a_histogram_says_what_it_withheld_and_a_percentile_needs_none() {
    let world = World::empty();
    let rows =
        (0..100).map(|row| format!("{},{}\n", row % 20, if row < 92 { 10 } else { row - 62 }));
    world.write("all.csv", format!("home,kwh\n{}", rows.collect::<String>()));
    let histogram = simulated(&world, "SELECT kwh, COUNT(*) FROM readings GROUP BY 1", "");
    assert_eq!(
        json!([histogram["rows"], histogram["withheld"], histogram["withheld_rows"]]),
        json!([[[10, 92]], 8, 8])
    );
    let sql = "SELECT round(PERCENTILE(kwh, 95), 2), round(CORR(kwh, kwh), 2) FROM readings";
    assert_eq!(simulated(&world, sql, "")["rows"], json!([[32.05, 1.0]]));
    world.fails("query check 'SELECT quantile_cont(kwh, 0.95) FROM readings'", "PERCENTILE(x, 95)");
}

#[test]
fn a_view_that_some_devices_lack_is_counted_and_the_schema_shows_it() {
    let world = metered(1);
    world.ok("authority grant grid --allow readings.kwh --allow daily --min-group 2 --home ca");
    world.ok("authority publish --home ca");
    for home in ["a1", "a2"] {
        world.ok(&format!(
            "device view daily 'SELECT SUM(kwh) AS total FROM readings' --home {home}"
        ));
    }
    world.ok("device view rare 'SELECT 1 AS one' --home b1");
    let ran = asked(&world, "SELECT COUNT(*) FROM daily", "");
    assert!(
        ran.code == 5 && ran.err.contains("1 device left out: the table daily is missing"),
        "{ran:?}"
    );
    assert_eq!(world.json("device queries --home b1 --json")[0]["reply"], "dummy");

    let schema = world.run_among(&HOMES, "query schema --size 3 --format csv --home grid");
    let expected = "table_name,column_name,type,devices\ndaily,*,,2\ndaily,total,,2\nreadings,*,,3\nreadings,kwh,REAL,3\n";
    assert_eq!((schema.code, &schema.out[..]), (0, expected));
}

#[test]
fn a_size_that_is_too_small_gets_one_figure_and_that_one_fits() {
    let (world, sql) =
        (metered(1), "SELECT COUNT(*), SUM(kwh) FROM readings GROUP BY substr(time, 12, 2) / 2");
    let ran = asked(&world, sql, "--answer-size 256");
    let figures = ran.err.split(|c: char| !c.is_ascii_digit()).filter(|digits| digits.len() > 1);
    assert_eq!(figures.collect::<Vec<_>>(), ["332", "332"], "{ran:?}");
    assert_eq!(asked(&world, sql, "--answer-size 332").code, 0);
}

#[test]
fn the_list_has_each_querys_state_and_a_size_under_the_minimum_is_refused() {
    let mut world = metered(1);
    let submit = |sql: &str| format!("query submit 'SELECT {sql}' --size 3 --home grid");
    for sql in [
        "SUM(kwh) FROM readings",
        "SUM(kwhh) FROM readings",
        "SUM(kwh) FROM readings WHERE home = 0",
    ] {
        world.ok(&submit(sql));
    }
    world.sync(&HOMES);
    world.ok(&format!(
        "query cancel {} --home grid",
        world.ok(&submit("MIN(kwh) FROM readings")).trim()
    ));
    world.ok(&submit("MAX(kwh) FROM readings"));
    world.fails(
        &submit("COUNT(*) FROM readings").replace("size 3", "size 1"),
        "give --size 2 or more",
    );
    let states = |world: &World| {
        let list = world.json("query list --json --home grid");
        Value::from_iter(list.as_array().unwrap().iter().map(|query| query["state"].clone()))
    };
    assert_eq!(states(&world), json!(["done", "failed", "too_few", "cancelled", "collecting"]));
    world.kill_relay();
    assert_eq!(states(&world), json!(["done", "failed", "too_few", "cancelled", "unknown"]));
}

#[test]
fn a_question_about_each_device_needs_the_flag() {
    let world = metered(2);
    let run = "query run 'SELECT total > 50 AS heavy, DEVICES() FROM (SELECT SUM(kwh) AS total FROM readings) GROUP BY 1' \
               --size 3 --format csv --home grid";
    world.fails(run, "add --per-device");
    let ran = world.run_among(&HOMES, &format!("{run} --per-device"));
    assert_eq!((ran.code, &ran.out[..]), (0, "heavy,DEVICES()\n0,2\n"));
}

#[test]
fn a_simulation_joins_tables_of_each_home_and_tables_of_all() {
    let world = World::empty();
    world.write("all.csv", "home,day,kwh\n1,1,10\n1,2,20\n2,1,1\n3,2,5\n");
    world.write("homes.csv", "home,people\n2,4\n1,2\n4,9\n");
    world.write("weather.csv", "day,celsius\n1,-3\n2,8\n");
    let sql = "SELECT celsius < 0, TOTAL(kwh * 1.0 / people) FROM readings, homes JOIN weather USING (day) GROUP BY 1";
    let result = simulated(
        &world,
        sql,
        "--per-device --min-group 1 --data homes=homes.csv --data weather=weather.csv",
    );
    assert_eq!(json!([result["rows"], result["answers"]]), json!([[[0, 10.0], [1, 5.25]], 4]));
}

#[test]
fn a_check_shows_the_steps_and_the_sample_and_sends_nothing() {
    let mut world = World::fleet("");
    world.kill_relay();
    world.write("synthetic.csv", "home,kwh\n1,2\n1,4\n2,9\n");
    let check =
        "query check 'SELECT home, AVG(kwh) FROM readings WHERE kwh > 0 GROUP BY 1' --home grid";
    assert_eq!(
        world.ok(&format!("{check} --sample synthetic.csv")),
        "on each device  SELECT home, kwh FROM main.readings WHERE (kwh > 0)\n\
         groups          by home; any with fewer than 2 devices is withheld\n\
         merged          the count and sum of kwh\n\
         answer size     4096 bytes; `query run` asks again if a device needs more; the sample needs 106\n\
         chips           can run it\n\
         version 1       can answer it\n\
         \n\
         home  AVG(kwh)\n----  --------\n   1       3.0\n   2       9.0\n"
    );
    assert_eq!(world.run(&format!("{check} --sample synthetic.csv --device-column home")).code, 4);

    let steps = world.json(
        "query check --per-device --json 'SELECT AVG(n) FROM (SELECT COUNT(*) AS n FROM readings)'",
    );
    assert_eq!(
        json!([
            steps["chips"],
            steps["version_1"],
            steps["answer_size"],
            steps["answer_size_is_enough"]
        ]),
        json!([false, false, 256, true])
    );
    world.fails(
        "query check --per-device 'SELECT COUNT(*) FROM readings, health' --home grid",
        "no grant to read health",
    );
    assert_eq!(world.json("query list --json --home grid"), json!([]));
}

/// The file has the columns of Low Carbon London's daily readings. The reference is one SQLite over it all.
#[test]
#[ignore = "needs a file of readings: set FLEETKEY_TEST_READINGS"]
fn london_questions_equal_sqlite() {
    let (world, file) = (World::fleet(""), std::env::var("FLEETKEY_TEST_READINGS").unwrap());
    world.ok(&format!("device import '{file}' --table readings --home a1"));
    let totals = "(SELECT SUM(kWh) AS total, MAX(kWh) AS peak FROM readings EACH)";
    let cold = "WITH weather(day, celsius) AS (VALUES ('2013-01-01', 6), ('2013-01-16', -2), ('2013-01-22', -1))";
    for sql in [
        format!("SELECT CAST(total / 100 AS INTEGER) AS band, DEVICES() AS n FROM {totals} GROUP BY 1"),
        format!("SELECT DEVICES() AS n FROM {totals} WHERE total > 500"),
        format!("SELECT round(AVG(peak), 9) AS peak FROM {totals}"),
        format!("{cold} SELECT celsius, round(AVG(kWh), 9) AS kwh FROM readings JOIN weather USING (day) GROUP BY 1"),
        "SELECT PERCENTILE(kWh, 95) AS p FROM readings".into(),
        "SELECT day, round(AVG(AVG(kWh)) OVER (ORDER BY day ROWS 6 PRECEDING), 9) AS kwh FROM readings GROUP BY 1".into(),
    ] {
        let flags = "--device-column LCLid --per-device --min-group 1 --format csv";
        let ours = world.ok(&format!("simulate --data '{file}' {flags} --query \"{}\"", sql.replace("EACH", "")));
        let whole = sql.replace("EACH", "GROUP BY LCLid").replace("DEVICES()", "COUNT(*)");
        assert_eq!(ours, world.ok(&format!("device sql \"{whole}\" --format csv --home a1")), "{sql}");
    }
}
