//! Files as people have them, imported with the command line. All are synthetic.

use crate::world::World;

const FILES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../fleetkey-import/tests/synthetic");

/// The imports, parted by `+`; what to select; its rows; and what the last import must say.
/// A case that must say nothing draws no warning.
#[rustfmt::skip]
const CASES: &[(&str, &str, &str, &str)] = &[
    ("wide-semicolon.csv", r#"COUNT(*), SUM("00:00-12:00" + "12:00-00:00")"#, "3,2.625", ""),
    ("total-with-dates.csv", "SUM(kwh)", "17.0", "warning: line 5"),
    ("first.csv + corrected.csv", "SUM(kwh)", "54.0", "--key"),
    ("first.csv + corrected.csv --key date", "COUNT(*), SUM(kwh)", "3,34.0", ""),
    ("first.csv --key DATE + corrected.csv", "COUNT(*), SUM(kwh)", "3,34.0", ""),
    ("first.csv + corrected.csv + corrected.csv --key date", "COUNT(*), SUM(kwh)", "3,34.0", ""),
    ("first.xml + corrected.xml", "COUNT(*), SUM(value)", "3,1500.0", ""),
    ("month-to-5th.csv + month-to-14th.csv", "COUNT(*), SUM(kwh)", "14,147.0", "--date-order"),
    ("month-to-14th.csv + month-to-5th.csv", "COUNT(*), MIN(date)", "14,2024-03-01", ""),
    ("id-padded.csv + id-unpadded.csv", "COUNT(*)", "4", r#"is "000123" in the table"#),
    ("mostly-words.csv", "AVG(kwh)", "11.125", ""),
    ("sensor-and-switch.csv", "COUNT(*)", "7", "mixes numbers and words"),
    ("hour-unpadded.csv", "SUM(kwh) FILTER (WHERE start >= '17:00')", "6.0", ""),
    ("compact-dates.csv", "MAX(day)", "20240201", "--serial-dates"),
    ("compact-dates.csv --serial-dates day + compact-dates.csv", "COUNT(*), MAX(date(day))", "3,2024-02-01", ""),
    ("offset-summer.csv", "SUM(kwh) BY substr(start, 1, 10)", "0.5 6.0", "substr(COLUMN, 1, 10)"),
    ("local-time.xml", "date(local_start), SUM(value) BY 1", "2024-01-31,1000.0", ""),
    ("two-resolutions.xml", "SUM(value) BY series", "10000.0 10000.0", "two series"),
    ("register-and-interval.xml", "SUM(value) FILTER (WHERE accumulation = 'delta')", "22000.0", "running totals"),
    ("maximum-and-average.xml", "qualifier, value", "average,500.0 maximum,4000.0", ""),
    ("gas-and-water.xml", "commodity, value", "gas,6.0 water,1.0", ""),
    ("forecast.xml", "SUM(value) FILTER (WHERE quality IS NOT 'forecast')", "500.0", "forecasts"),
    ("latching-register.xml", "COUNT(*)", "2", "running totals"),
    ("units.xml", "SUM(unit LIKE 'code%'), SUM(unit = 'US gal/h'), SUM(unit = 'imp gal')", "0,1,1", ""),
    ("cost-and-tou.xml", "ROUND(SUM(cost), 5), currency, GROUP_CONCAT(tou, '+')", "0.345,USD,1+2", ""),
    ("repeated-reading.xml", "COUNT(*), SUM(value)", "2,1200.0", ""),
    ("nem12.csv + nem12.csv", "suffix, COUNT(*), SUM(value) BY 1", "B1,96,24.0 E1,96,48.0", ""),
    ("fhir-bundle.json", "COUNT(*), AVG(value), unit", "2,70.75,kg", ""),
    ("track.gpx", "COUNT(*), SUM(seconds)", "2,300.0", ""),
    ("block-per-day.csv", r#"COUNT(*), SUM("Usage (kWh)")"#, "6,2.25", ""),
    ("wider-table-below.csv", r#"COUNT(*), SUM("All")"#, "4,12180", "below the table"),
    ("stacked-header.csv", r#"COUNT(*), SUM("Yield.Total")"#, "2,3500", "--header-line"),
    ("same-link-twice.xml", "COUNT(*), SUM(value), unit", "2,550.0,Wh", "one link"),
    ("unavailable.csv", "COUNT(*), COUNT(state), AVG(state)", "6,4,397.75", ""),
    ("last-cell-left-off.csv", "COUNT(*)", "2", ""),
    ("units-row-symbol.csv", "COUNT(*), SUM(cost)", "2,25.5", "units"),
];

pub fn device() -> World {
    let world = World::empty();
    world.ok("authority init --home ca");
    world.ok("authority add-class a --home ca --out a.class");
    world.device("a", "a1");
    world
}

pub fn synthetic(name: &str) -> String {
    format!("'{FILES}'/{name}")
}

/// The rows of `COLUMNS` or `COLUMNS BY GROUPS`, on one line.
pub fn select(world: &World, what: &str) -> String {
    let sql = match what.split_once(" BY ") {
        Some((columns, groups)) => format!("SELECT {columns} FROM readings GROUP BY {groups}"),
        None => format!("SELECT {what} FROM readings"),
    };
    let table =
        world.ok(&format!("device sql {} --format csv --home a1", shlex::try_quote(&sql).unwrap()));
    table.lines().skip(1).collect::<Vec<_>>().join(" ")
}

#[test]
fn every_synthetic_file_gives_its_right_result() {
    let world = device();
    for (imports, what, rows, says) in CASES {
        let import = |file| world.run(&format!("device import {} --home a1", synthetic(file)));
        let ran = imports.split(" + ").map(import).collect::<Vec<_>>().pop().unwrap();
        let is_right =
            if says.is_empty() { !ran.err.contains("warning") } else { ran.err.contains(says) };
        assert!(ran.code == 0 && is_right, "{imports}: {ran:?}");
        assert_eq!(select(&world, what), *rows, "{imports}");
        world.ok("device drop readings --home a1");
    }
    world.fails(
        &format!("device import {} --home a1", synthetic("wide-25-hour-day.csv")),
        "clocks change",
    );
}

#[test]
fn a_key_is_reported_checked_and_forgotten_with_its_table() {
    let world = device();
    let import = |csv: &str, flags: &str| {
        world.write("f.csv", csv);
        world.json(&format!("device import f.csv --home a1 --json {flags}"))
    };
    import("meter,\"day, local\",kwh\na,1,1\nb,1,2\n", "--key meter --key 'day, local'");
    let told = import("meter,\"day, local\",kwh\na,1,4\nb,1,2\nb,2,8\nb,2,16\n", "");
    assert_eq!(
        ["added", "skipped", "replaced", "rows"].map(|name| told[name].clone()),
        [2, 1, 1, 4]
    );
    assert_eq!(told["key"], serde_json::json!(["meter", "day, local"]));
    assert!(told["warnings"][0].as_str().unwrap().starts_with("1 row had the key of another"));
    world.fails("device import f.csv --home a1 --key meter,dya", "--key names dya");
    assert_eq!(select(&world, "SUM(kwh)"), "30");
    assert_eq!(import("meter,kwh\na,1\n", "--replace")["key"], serde_json::json!([]));
}

#[test]
fn a_green_button_correction_is_found_though_its_series_has_a_new_link() {
    let world = device();
    world.ok(&format!("device import {} --home a1", synthetic("first.xml")));
    let later = std::fs::read_to_string(format!("{FILES}/corrected.xml")).unwrap();
    world.write("later.xml", later.replace("MeterReading/1", "MeterReading/77"));
    world.ok("device import later.xml --home a1");
    assert_eq!(select(&world, "COUNT(*), SUM(value), COUNT(DISTINCT series)"), "3,1500.0,2");
}

#[test]
fn prune_deletes_only_what_it_is_sure_of() {
    let world = device();
    world.write(
        "f.csv",
        "from,to,kwh\n2024-01-30,2024-01-31,1\n2024-01-31,2024-02-01,2\n,,4\n2099-01-01,,8\n",
    );
    world.ok("device import f.csv --home a1");
    for (flags, cause) in [
        ("", "--before"),
        ("--before 31/01/2024", "like 2024-01-31"),
        ("--before 2024-01-31", "dates in from, to; choose one with --column"),
        ("--before 2024-01-31 --column kwh", "holds no dates"),
        ("--before 2024-01-31 --column day", "--column names day"),
        ("--before 2024-01-31 --table other", "no table other"),
    ] {
        world.fails(&format!("device prune --home a1 {flags}"), cause);
    }
    let told = world.json("device prune --before 2024-01-31 --column from --home a1 --json");
    assert_eq!(["deleted", "rows"].map(|name| told[name].clone()), [1, 3]);
    world.ok("device import f.csv --key from --home a1");
    world.ok("device prune --keep 90d --home a1");
    assert_eq!(select(&world, "kwh"), "4 8");
}
