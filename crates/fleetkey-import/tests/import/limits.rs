use fleetkey_import::{MAX_FILE_BYTES, Options, read};

use crate::green_button::simple_feed;
use crate::{assert_refused, column, gzip};

#[test]
fn sizes_are_bounded() {
    assert_refused(vec![0; MAX_FILE_BYTES as usize + 1], &["256 MiB"]);
    assert_refused(format!("{}\n1\n", "a,".repeat(2000)), &["2000 columns"]);
    assert_refused(format!("{}\n{}", "a,".repeat(1999), "1\n".repeat(32_000)), &["64000000 cells"]);
    assert_refused(column(&[&"x".repeat((1 << 20) + 1)]), &["line 2", "1 MiB"]);
    assert_refused(simple_feed().replace("Type/1", &"x".repeat(513)), &["512 bytes"]);
    assert_refused(format!("<?xml?>{}", "<a>".repeat(65)), &["64 deep"]);
}

#[test]
fn compressed_input_is_limited_by_its_unpacked_size() {
    assert_refused(gzip(&[b'1'; 1 << 20]).repeat(257), &["256 MiB once unpacked"]);
}

#[test]
fn each_other_format_is_bounded() {
    let fhir = |more: &str| format!(r#"{{"resourceType":"Observation","valueInteger":1,{more}}}"#);
    assert_refused(fhir(&format!(r#""id":"{}""#, "x".repeat(513))), &["512 bytes"]);
    assert_refused(fhir(&format!(r#""x":{}1{}"#, "[".repeat(128), "]".repeat(128))), &["too deep"]);
    assert_refused(fhir(&" ".repeat(64 << 20)), &["64 MiB"]);
    assert_refused(format!("<gpx>{}</gpx>", "<trk>".repeat(64)), &["64 deep"]);
    let days = format!("300,20240131,{}A\n", ",".repeat(1440)).repeat(1389);
    assert_refused(format!("200,N,E1,1,E1,N1,M,kWh,1,\n{days}"), &["2000000 intervals"]);
}

#[test]
fn messages_escape_and_shorten_what_they_quote() {
    let file = column(&["1.5", &format!("\x1b[2J\u{202e}{}", "x".repeat(1000)), "2.5"]);
    let error = read(file.as_bytes(), &Options::default()).unwrap_err();
    let message = error.to_string();
    assert_eq!(error.line(), Some(3));
    assert!(message.is_ascii() && !message.contains('\x1b') && message.len() < 300, "{message}");
}
