use crate::{assert_refused, assert_says, sheet, sheet_with, show};

const FILE: &str = "meter,unit,v\nZoë,m³,1.5\n";
const TABLE: &str = "meter,unit,v | 'Zoë','m³',1.5";

#[test]
fn unicode_is_read_with_or_without_a_mark() {
    for text in [FILE.to_owned(), format!("\u{feff}{FILE}")] {
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [text.into_bytes(), little, big] {
            assert_eq!(show(&sheet(bytes)), TABLE);
        }
    }
}

#[test]
fn a_western_code_page_is_read_with_a_warning() {
    let sheet = sheet(encoding_rs::WINDOWS_1252.encode(FILE).0);
    assert_eq!(show(&sheet), TABLE);
    assert_says(&sheet.warnings, &["windows-1252", "Zoë", "--encoding"]);
}

#[test]
fn other_code_pages_need_their_name() {
    let (file, ..) = encoding_rs::WINDOWS_1251.encode("meter,v\nДом,1\n");
    assert_refused(&file, &["line 2", "--encoding"]);
    let sheet = sheet_with(&file, |options| options.encoding = Some("cp1251".into()));
    assert_eq!(show(&sheet), "meter,v | 'Дом',1");
}

#[test]
fn a_stray_byte_in_utf8_is_refused() {
    assert_refused(b"meter,v\nZo\xc3\xab,1\nZo\xeb,2\n", &["line 3", "mixed"]);
    assert_refused(b"\xef\xbb\xbfmeter,v\nA,1\nZo\xeb,2\n", &["line 3", "not valid UTF-8"]);
}

#[test]
fn line_ends_and_composition_make_no_difference() {
    for end in ["\r\n", "\r", "\r\r\n"] {
        assert_eq!(show(&sheet(FILE.replace('\n', end))), TABLE);
    }
    assert_eq!(show(&sheet(FILE.replace('ë', "e\u{308}"))), TABLE);
}

#[test]
fn other_formats_are_named() {
    assert_refused(b"PK\x03\x04....", &["spreadsheet", "CSV"]);
    assert_refused(b"\x1f\x8b\x08", &["gzip"]);
    assert_refused("[ {\"a\": 1} ]", &["JSON"]);
    assert_refused("<!DOCTYPE html><html></html>", &["web page"]);
    assert_refused([1, 2, 3].repeat(50), &["not text"]);
    assert_refused(" \n", &["empty"]);
}
