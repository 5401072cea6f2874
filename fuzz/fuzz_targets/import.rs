//! Every reader of files: a printable refusal, or a sheet that keeps its contract.
//!
//! Input: two bytes of options, then the file, which is also tried in gzip and after an earlier one.
#![no_main]

use std::collections::HashSet;
use std::io::Write as _;

use fleetkey_fuzz::{accepted, assert_printable, files, literals, sow};
use fleetkey_import::{Cell, DateOrder, Decimal, Kind, Options, Sheet, read};

libfuzzer_sys::fuzz_target!(init: sow(seeds), |data: &[u8]| {
    let [a, b, file @ ..] = data else { return };
    let mut options = options(*a, *b);
    let Some(sheet) = accepted(read(file, &options)) else { return };
    check(&sheet);
    if !file.starts_with(b"\x1f\x8b") {
        assert_eq!(read(&gzip(file), &options).as_ref(), Ok(&sheet));
    }
    let texts = |place: usize| {
        let cells = sheet.rows.iter().map(|row| &row[place]);
        cells.filter_map(|cell| if let Cell::Text(text) = cell { Some(text.clone()) } else { None }).collect()
    };
    options.earlier.columns = sheet.columns.iter().cloned().zip((0..).map(texts)).collect();
    options.earlier.habits = sheet.habits.clone();
    accepted(read(file, &options)).inspect(check);
});

fn gzip(file: &[u8]) -> Vec<u8> {
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    packed.write_all(file).unwrap();
    packed.finish().unwrap()
}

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
    assert!(sheet.key.iter().all(|name| names.contains(name)));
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
    let samples = files("fleetkey-import/tests/synthetic");
    let files = literals("fleetkey-import/tests/import").into_iter().map(as_file);
    let wide = ["meter\tv\nm\t1.5\n", FEED].map(|text| {
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>()
    });
    let files = files.chain(samples).chain([FEED.to_owned()]).map(String::into_bytes).chain(wide);
    let files = files.chain([gzip(FEED.as_bytes())]);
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
