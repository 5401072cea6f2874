//! NEM12, FHIR, GPX and gzip, and the formats that are refused by name.

use serde_json::{Value, json};

use crate::{assert_refused, assert_says, gzip, pick, sheet, sheet_with, synthetic};

const CHANNEL: &str = "200,NMI1,E1,1,E1,N1,M1,KWH,720,\n";

fn nem12(records: &str) -> String {
    format!("100,NEM12,202401150000,A,B\n{CHANNEL}{records}900\n")
}

fn observation(more: Value) -> Value {
    let mut observation = json!({
        "resourceType": "Observation", "id": "o1", "status": "final", "effectiveDateTime": "2024-01-31",
        "code": { "coding": [{ "system": "local", "code": "x" }, { "system": "http://loinc.org", "code": "1-1" }] },
    });
    observation.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    observation
}

fn gpx(body: &str) -> String {
    format!("<gpx version=\"1.1\">{body}</gpx>")
}

#[test]
fn gzip_around_any_format_changes_nothing() {
    for name in ["first.csv", "first.xml", "nem12.csv", "fhir-bundle.json", "track.gpx"] {
        let plain = synthetic(name).into_bytes();
        let (head, tail) = plain.split_at(20);
        assert_eq!(sheet(gzip(&plain)), sheet(&plain), "{name}");
        assert_eq!(sheet([gzip(head), gzip(tail), vec![0; 512]].concat()), sheet(&plain), "{name}");
    }
}

#[test]
fn damaged_gzip_is_refused_whole() {
    let mut packed = gzip(synthetic("nem12.csv").as_bytes());
    assert_refused(&packed[..packed.len() - 9], &["gzip", "cut short"]);
    assert_refused(gzip(&packed), &["gzip twice"]);
    let checksum = packed.len() - 5;
    packed[checksum] ^= 1;
    assert_refused(packed, &["gzip", "damaged"]);
}

#[test]
fn other_formats_are_named() {
    for (file, name) in [
        (&b"BZh91AY&SY"[..], "bzip2"),
        (b"\xfd7zXZ\0\0", "xz"),
        (b"\x28\xb5\x2f\xfd", "Zstandard"),
        (b"SQLite format 3\0", "SQLite"),
        (b"PAR1\x15", "Parquet"),
        (b"\x0e\x10\0\0\0\0\0\0.FIT", "FIT"),
        (b"<kml><Document/></kml>", "KML"),
        (b"<?xml version='1.0'?><TrainingCenterDatabase/>", "TCX"),
        (b"<Bundle xmlns='f'></Bundle>", "FHIR in XML"),
        (b"<ClinicalDocument/>", "C-CDA"),
        (b"{\"readings\": [1]}", "not FHIR"),
        (b"100,NEM13,1,A,B\n250,x\n", "NEM13"),
        (b"MSH|^~\\&|lab", "HL7"),
    ] {
        assert_refused(file, &[name]);
        assert_refused(gzip(file), &[name]);
    }
}

#[test]
fn nem12_gives_each_interval_its_start_and_quality() {
    let read = sheet(nem12("300,20240131,1.5,0,V,,,1,\n400,1,1,S14,,\n400,2,2,N,,\n500,S,x,,\n"));
    assert_eq!(
        pick(&read, "start,duration,value,unit,quality"),
        "'2024-01-31 00:00:00',43200,1.5,'kWh','substituted' | '2024-01-31 12:00:00',43200,NULL,'kWh','null'"
    );
    assert_eq!((read.key.join(","), read.warnings.len()), ("nmi,suffix,start".into(), 0));
}

#[test]
fn nem12_keeps_the_latest_update_of_a_day() {
    let days =
        ["300,20240131,1,2,A,,,20240202000000,\n", "300,20240131,9,9,E52,,,20240201000000,\n"];
    for file in [[days[0], days[1]], [days[1], days[0]]] {
        assert_eq!(pick(&sheet(nem12(&file.concat())), "value"), "1.0 | 2.0");
    }
}

#[test]
fn nem12_takes_each_meters_part_of_the_day_that_it_is_changed() {
    let (old, new) = (
        "300,20240131,1,0,V\n400,1,1,A\n400,2,2,N\n",
        "300,20240131,0,2,V\n400,1,1,N\n400,2,2,A\n",
    );
    let read = sheet(nem12(&[old, &CHANNEL.replace("M1", "M2"), new].concat()));
    assert_eq!(pick(&read, "meter,value"), "'M1',1.0 | 'M2',2.0");
}

#[test]
fn nem12_that_is_damaged_is_refused_or_warned_of() {
    assert_refused(nem12("300,20240131,1,A,,,1,\n"), &["line 3", "2 values"]);
    assert_refused(nem12("300,20240131,1,2,3,A,,,1,\n"), &["line 3", "2 values"]);
    assert_refused(nem12("300,20240231,1,2,A\n"), &["line 3", "not a date"]);
    assert_refused(nem12("300,20240131,1,inf,A\n"), &["not a number"]);
    assert_refused(nem12("300,20240131,1,2,V\n400,2,3,A\n"), &["line 4", "400"]);
    assert_refused(nem12("").replace("720", "7"), &["line 2", "divides a day"]);
    assert_refused(nem12(""), &["no interval data"]);
    let cut = format!("{CHANNEL}300,20240131,1,2,A\n");
    assert_says(&sheet(&cut).warnings, &["cut short"]);
    assert_eq!(sheet_with(&cut, |options| options.no_header = true).columns[0].name, "column_1");
}

#[test]
fn fhir_gives_one_row_for_each_value_in_a_bundle_or_in_lines() {
    let part = |code, value| json!({ "code": { "coding": [{ "code": code }] }, "valueQuantity": { "value": value, "unit": "mmHg", "code": "mm[Hg]" } });
    let resources = [
        observation(json!({ "component": [part("high", 120), part("low", 80)] })),
        observation(
            json!({ "id": "o2", "valueQuantity": { "value": 0.5, "comparator": "<", "unit": "mg" } }),
        ),
        observation(json!({ "id": "o3", "valueCodeableConcept": { "text": "Never smoked" } })),
        json!({ "resourceType": "Patient" }),
    ];
    let entries: Vec<_> = resources.iter().map(|one| json!({ "resource": one })).collect();
    let bundle = json!({ "resourceType": "Bundle", "entry": entries });
    for file in [format!("{bundle:#}"), resources.map(|one| format!("\u{feff}{one}\r\n")).concat()]
    {
        let read = sheet(file);
        assert_eq!(
            pick(&read, "id,code,value,unit,comparator,text"),
            "'o1','high',120.0,'mm[Hg]',NULL,NULL | 'o1','low',80.0,'mm[Hg]',NULL,NULL | \
             'o2','1-1',0.5,'mg','<',NULL | 'o3','1-1',NULL,NULL,NULL,'Never smoked'"
        );
        assert_eq!((read.key.len(), read.warnings.len()), (2, 0));
    }
}

#[test]
fn fhir_says_what_it_leaves_out() {
    let withdrawn = observation(json!({ "status": "entered-in-error", "valueInteger": 700 }));
    let entries =
        [withdrawn, observation(json!({ "valueRatio": {} }))].map(|one| json!({ "resource": one }));
    let page =
        json!({ "resourceType": "Bundle", "link": [{ "relation": "next" }], "entry": entries })
            .to_string();
    let read = sheet(&page);
    assert_eq!(pick(&read, "status,value"), "'entered-in-error',NULL");
    for part in ["entered in error", "no value", "one page"] {
        assert_says(&read.warnings, &[part]);
    }
    let parts = [json!({ "valueInteger": 1 }), json!({ "valueRange": {} })];
    assert_says(
        &sheet(observation(json!({ "component": parts })).to_string()).warnings,
        &["range"],
    );
    assert_refused(&page[..page.len() - 1], &["cut short"]);
    assert_refused(r#"{"resourceType":"Patient"}"#, &["no Observation"]);
}

#[test]
fn gpx_measures_steps_within_a_segment_only() {
    let point = |lon, time| {
        format!("<trkpt lat=\"0\" lon=\"{lon}\"><time>2024-01-31T{time}</time></trkpt>")
    };
    let first = point("179.5", "09:00:00+01:00") + &point("-179.5", "08:00:30");
    let read = sheet(gpx(&format!(
        "<wpt lat=\"1\" lon=\"1\"/><trk><name>t</name><trkseg>{first}</trkseg><trkseg>{}</trkseg></trk>",
        point("0", "10:00:00Z")
    )));
    // A degree of the equator, on a sphere of the Earth's mean radius.
    assert_eq!(
        pick(&read, "track,time,metres,seconds"),
        "'t','2024-01-31T08:00:00Z',NULL,NULL | 't','2024-01-31T08:00:30Z',111195.08,30.0 | \
         't','2024-01-31T10:00:00Z',NULL,NULL"
    );
    assert_refused(gpx(&point("181", "10:00:00Z")), &["181", "lon"]);
    assert_refused(gpx(&point("1", "noon")), &["not a time"]);
    assert_refused(gpx("<rte><rtept lat=\"1\" lon=\"1\"/></rte>"), &["no track points"]);
}
