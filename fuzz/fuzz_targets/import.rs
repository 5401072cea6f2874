//! CSV and Green Button: a printable refusal, or a sheet that keeps its contract.
//!
//! Input: two bytes of options, then the file.
#![no_main]

use std::collections::HashSet;

use fleetkey_fuzz::{assert_printable, literals, sow};
use fleetkey_import::{Cell, DateOrder, Decimal, Kind, Options, Sheet, read};

libfuzzer_sys::fuzz_target!(init: sow(seeds), |data: &[u8]| {
    let [a, b, file @ ..] = data else { return };
    match read(file, &options(*a, *b)) {
        Ok(sheet) => check(&sheet),
        Err(error) => assert_printable(&error.to_string()),
    }
});

fn options(a: u8, b: u8) -> Options {
    let two_bits = |byte: u8, at: u8| usize::from(byte >> at & 3);
    let mut options = Options::default();
    options.encoding =
        [None, Some("windows-1250"), Some("gbk"), Some("utf-16le")][two_bits(a, 0)].map(Into::into);
    options.delimiter = [None, Some(';'), Some(' '), Some('§')][two_bits(a, 2)];
    options.decimal = [None, None, Some(Decimal::Point), Some(Decimal::Comma)][two_bits(a, 4)];
    options.date_order =
        [None, Some(DateOrder::Dmy), Some(DateOrder::Mdy), Some(DateOrder::Ymd)][two_bits(a, 6)];
    options.header_line = [None, Some(0), Some(1), Some(3)][two_bits(b, 0)];
    options.section = [None, Some(0), Some(1), Some(2)][two_bits(b, 2)];
    options.no_header = b & 0x10 != 0;
    options.all_rows = b & 0x20 != 0;
    match two_bits(b, 6) {
        1 => options.text.push("v".into()),
        2 => options.serial_dates.push("v".into()),
        3 => options.null.push("-9".into()),
        _ => {}
    }
    options
}

fn check(sheet: &Sheet) {
    sheet.notes.iter().chain(&sheet.warnings).for_each(|message| assert_printable(message));
    let names: HashSet<_> = sheet.columns.iter().map(|c| c.name.to_lowercase()).collect();
    assert_eq!(names.len(), sheet.columns.len(), "two columns have one name");
    assert!(names.iter().all(|name| !name.is_empty() && !name.contains('\0')), "{names:?}");
    assert!(!sheet.rows.is_empty() && !sheet.columns.is_empty());
    for row in &sheet.rows {
        assert_eq!(row.len(), sheet.columns.len());
        for (cell, column) in row.iter().zip(&sheet.columns) {
            match cell {
                Cell::Null => {}
                Cell::Integer(_) => assert_eq!(column.kind, Kind::Integer),
                Cell::Real(real) => assert!(column.kind == Kind::Real && real.is_finite()),
                Cell::Text(_) => assert_eq!(column.kind, Kind::Text),
            }
        }
    }
}

/// The tests' files, their single values as a column, and a feed, in UTF-8 and in UTF-16.
fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let as_file = |text: String| {
        if text.contains('\n') { text } else { format!("meter;v\nm;{text}\nn;{text}\n") }
    };
    let files = literals("fleetkey-import/tests/import").into_iter().map(as_file);
    let wide = ["meter\tv\nm\t1.5\n", FEED].map(|text| {
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>()
    });
    let files = files.chain([FEED.to_owned()]).map(String::into_bytes).chain(wide);
    files.map(|file| [&[0, 0], &file[..]].concat())
}

/// Synthetic.
const FEED: &str = r#"<?xml version="1.0" encoding="UTF-8"?><feed>
<entry><link rel="self" href="p"/><link rel="related" href="ms"/>
<content><UsagePoint/></content></entry>
<entry><link rel="self" href="m"/><link rel="up" href="ms"/><link rel="related" href="t"/>
<content><MeterReading/></content></entry>
<entry><link rel="up" href="m/b"/><content><e:IntervalBlock><interval><start>0</start></interval>
<IntervalReading><value>1&#48;<![CDATA[5]]></value></IntervalReading>
<IntervalReading><timePeriod><duration>60</duration><start>86400</start></timePeriod>
<value>-2</value></IntervalReading></e:IntervalBlock></content></entry>
<entry><link rel="self" href="t"/><content><ReadingType><intervalLength>900</intervalLength>
<powerOfTenMultiplier>-3</powerOfTenMultiplier><uom>72</uom><flowDirection>1</flowDirection>
</ReadingType></content></entry></feed>"#;
