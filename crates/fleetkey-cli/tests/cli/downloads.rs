//! Later downloads that do not look like the first. All are synthetic.

use serde_json::json;

use crate::imports::{device, select};
use crate::world::{Ran, World};

/// Imports `files` into a new table, the first with `flags`, and returns how the last one went.
fn import(world: &World, flags: &str, files: &[&str]) -> Ran {
    world.run("device drop readings --home a1");
    let run = |(file, flags)| {
        world.write("file", file);
        world.run(&format!("device import file --home a1 {flags}"))
    };
    let mut all: Vec<_> =
        files.iter().zip([flags].into_iter().chain([""].repeat(9))).map(run).collect();
    let last = all.pop().unwrap();
    assert!(all.iter().all(|ran| ran.code == 0), "{all:?}");
    last
}

#[track_caller]
fn quietly(world: &World, flags: &str, files: &[&str], what: &str) -> String {
    let ran = import(world, flags, files);
    assert!(ran.code == 0 && !ran.err.contains("warning"), "{ran:?}");
    select(world, what)
}

#[track_caller]
fn says(world: &World, files: &[&str], words: &str) -> Ran {
    let ran = import(world, "", files);
    assert!(ran.err.contains(words), "{ran:?}");
    ran
}

/// One series, whose readings are each a start and a length in hours, and a value.
fn green_button(point: &str, kind: &str, readings: &[(u32, u32, u32)]) -> String {
    let reading = |&(start, hours, value): &(u32, u32, u32)| {
        let (start, seconds) = (1_704_067_200 + start * 3600, hours * 3600);
        format!(
            "<IntervalReading><timePeriod><duration>{seconds}</duration><start>{start}</start>\
             </timePeriod><value>{value}</value></IntervalReading>"
        )
    };
    format!(
        r#"<feed><entry><link rel="self" href="{point}"/><content><UsagePoint/></content></entry>
        <entry><link rel="self" href="{point}/MeterReading/1"/><link rel="related" href="t"/>
        <content><MeterReading/></content></entry>
        <entry><link rel="self" href="t"/><content><ReadingType><uom>72</uom>{kind}</ReadingType></content></entry>
        <entry><link rel="self" href="{point}/MeterReading/1/IntervalBlock/1"/>
        <content><IntervalBlock>{}</IntervalBlock></content></entry></feed>"#,
        String::from_iter(readings.iter().map(reading))
    )
}

#[test]
fn a_time_is_one_reading_and_one_group_in_any_spelling() {
    let world = device();
    let files = [
        "at,kwh\n2024-01-31 13:00,1\n",
        "at,kwh\n1/31/2024 1:00 PM,1\n1/31/2024 2:00 PM,2\n",
        "at,kwh\n2024-01-31T14:00:00.000,2\n2024-01-31T15:00:00,3\n",
    ];
    for flags in ["", "--key at"] {
        let times = quietly(&world, flags, &files, "substr(at, 11)");
        assert_eq!(times.replace('"', ""), " 13:00  14:00  15:00");
    }
    let files = ["day,at\n2024-01-31,09:00:00\n", "day,at\n2024-01-31,9:00\n2024-02-01,9:00\n"];
    assert_eq!(quietly(&world, "", &files, "at, COUNT(*) BY 1"), "09:00:00,2");
    let files = ["day,kwh\n45322.5,1\n45323,2\n", "day,kwh\n45323,4\n"];
    assert_eq!(quietly(&world, "--serial-dates day --key day", &files, "SUM(kwh)"), "5");
}

#[test]
fn a_correction_with_no_key_is_warned_of_whatever_its_time_looks_like() {
    let world = device();
    for files in [
        ["at,kwh\n1704067200,1\n1704070800,9\n", "at,kwh\n1704070800,2\n"],
        ["month,kwh\n2024-01,1\n2024-02,9\n", "month,kwh\n2024-02,2\n"],
        [
            "issued,day\n2024-02-01,2024-01-01\n",
            "issued,day\n2024-02-08,2024-01-01\n2024-02-08,2024-01-02\n",
        ],
    ] {
        let ran = says(&world, &files, "--key COLUMNS");
        assert!(!ran.err.contains("--replace"), "{ran:?}");
    }
    let files = ["account,kwh\n1704067200,1\n", "account,kwh\n1704067200,2\n1704067200,3\n"];
    assert_eq!(quietly(&world, "", &files, "COUNT(*)"), "3");
}

#[test]
fn a_mark_a_unit_and_a_type_hold_for_later_files() {
    let world = device();
    let files = ["n,wh\n1,\"1.234,5\"\n", "n,wh\n2,1.250\n", "n,wh\n3,\"1,250\"\n"];
    assert_eq!(quietly(&world, "", &files, "wh"), "1234.5 1250.0 1.25");
    let files = ["n,use\n1,1.5 kWh\n", "n,use\n2,2\n", "n,use\n3,900 Wh\n"];
    assert_eq!(says(&world, &files, "the table's values in kWh").code, 1);
    let ran = says(&world, &["meter,kwh\n123,1\n", "meter,kwh\n0123,2\n"], "loses its zeros");
    assert!(!ran.err.contains("add --replace too"), "that would cost the first file's rows");
}

#[test]
fn green_button_counts_a_period_once_at_any_resolution() {
    let world = device();
    let [hours, both, start, shifted] = [
        &[(0, 1, 1), (1, 1, 2), (2, 1, 4), (3, 1, 8)][..],
        &[(0, 2, 3), (2, 2, 12)],
        &[(0, 2, 3), (2, 1, 4)],
        &[(0, 2, 3), (1, 2, 6)],
    ]
    .map(|readings| green_button("p", "", readings));
    for files in [[&hours, &both], [&both, &hours], [&start, &both], [&hours, &start]] {
        assert_eq!(quietly(&world, "", &files.map(String::as_str), "SUM(value)"), "15.0");
    }
    says(&world, &[&both, &start], "part of its period");
    says(&world, &[&shifted], "cover the same time");
    says(
        &world,
        &[&hours, &green_button("p", "", &[(0, 4, 15), (3, 1, 8)])],
        "cover the same time",
    );
    assert_eq!(select(&world, "SUM(value) BY duration"), "15.0 15.0");
    // Bills that overlap by the hour that the clocks went back.
    let [two, next] = [&[(0, 721, 1), (720, 721, 2)][..], &[(1440, 720, 4)]]
        .map(|bills| green_button("p", "", bills));
    assert_eq!(quietly(&world, "", &[&next, &two], "SUM(value)"), "7.0");
}

#[test]
fn green_button_tells_series_apart_and_notices_a_renamed_one() {
    let world = device();
    let (first, second) = ([(0, 1, 1), (1, 1, 2)], [(0, 1, 4), (1, 1, 8)]);
    let (peak, night) =
        (green_button("p", "<tou>1</tou>", &first), green_button("p", "<tou>2</tou>", &second));
    assert_eq!(quietly(&world, "", &[&peak, &night, &peak], "SUM(value) BY tou"), "3.0 12.0");
    let old = green_button("p", "", &first);
    assert_eq!(quietly(&world, "", &[&old, &green_button("q", "", &second)], "SUM(value)"), "15.0");
    says(&world, &[&old, &green_button("q", "", &first)], "another name");
}

#[test]
fn a_new_version_of_an_observation_replaces_all_of_the_old() {
    let world = device();
    let version = |status: &str, time: &str, values: &[u32]| {
        let part = |(code, value)| json!({ "code": { "coding": [{ "code": code }] }, "valueInteger": value });
        let parts: Vec<_> = ["high", "low"].into_iter().zip(values).map(part).collect();
        json!({ "resourceType": "Observation", "id": "1", "status": status, "issued": time, "component": parts })
            .to_string()
    };
    let first = version("preliminary", "2024-01-01", &[1200, 80]);
    let corrected = version("final", "2024-01-02", &[120, 80]);
    assert_eq!(
        quietly(&world, "", &[&first, &corrected], "time, SUM(value) BY 1"),
        "2024-01-02,200.0"
    );
    says(&world, &[&first, &version("entered-in-error", "2024-01-01", &[])], "entered in error");
    assert_eq!(select(&world, "COUNT(*), COUNT(value)"), "1,0");
    says(&world, &[&format!("{first}\n{corrected}")], "had the key of another row");
}

#[test]
fn parts_of_one_track_add_up_to_its_length_in_any_order() {
    let world = device();
    let [all, tail, thinned] = [&[0, 1, 2, 3, 4][..], &[2, 3, 4], &[0, 2, 4]].map(|minutes| {
        let point = |at| {
            format!(r#"<trkpt lat="0" lon="{at}"><time>2024-01-31T08:0{at}:00Z</time></trkpt>"#)
        };
        format!(
            "<gpx><trk><trkseg>{}</trkseg></trk></gpx>",
            String::from_iter(minutes.iter().map(point))
        )
    });
    for files in [[&all, &tail], [&tail, &all], [&all, &thinned], [&thinned, &all]] {
        let sums =
            quietly(&world, "", &files.map(String::as_str), "SUM(seconds), round(SUM(metres))");
        assert_eq!(sums, "240.0,444780.0");
    }
}

#[test]
fn prune_does_not_go_by_one_date_where_another_column_may_be_the_time() {
    let world = device();
    let prune = "device prune --before 2024-01-02 --home a1";
    for times in [["01/01/2024", "01/02/2024"], ["1704067200000", "1704153600000"]] {
        import(
            &world,
            "",
            &[&format!("at,installed\n{},2015-06-01\n{},2015-06-01\n", times[0], times[1])],
        );
        world.fails(prune, "dates in at, installed; choose one");
    }
    world.ok(&format!("{prune} --column at"));
    assert_eq!(select(&world, "at"), "1704153600000");
    import(&world, "--text at", &["at,kwh\n2019,1\n2019-03,2\n2020-01-01,4\n2024-01-02,8\n"]);
    world.ok(prune);
    assert_eq!(select(&world, "SUM(kwh)"), "11");
}
