//! Tests of the public interface. Every fixture is synthetic.

#![allow(clippy::unwrap_used, clippy::panic, reason = "helpers fail their test by panicking")]

mod dates;
mod encodings;
mod formats;
mod green_button;
mod layout;
mod limits;
mod memory;
mod numbers;
mod properties;

use fleetkey_import::{Cell, Options, Sheet, read};

fn synthetic(name: &str) -> String {
    std::fs::read_to_string(format!("{}/tests/synthetic/{name}", env!("CARGO_MANIFEST_DIR")))
        .unwrap()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut packed, bytes).unwrap();
    packed.finish().unwrap()
}

/// The cells of the columns `names`, as `show` has them.
fn pick(sheet: &Sheet, names: &str) -> String {
    let place = |name| sheet.columns.iter().position(|column| column.name == name).unwrap();
    let places: Vec<usize> = names.split(',').map(place).collect();
    let mut picked = Sheet::default();
    picked.rows =
        sheet.rows.iter().map(|row| places.iter().map(|at| row[*at].clone()).collect()).collect();
    show(&picked).trim_start_matches(" | ").into()
}

fn sheet(file: impl AsRef<[u8]>) -> Sheet {
    sheet_with(file, |_| {})
}

fn sheet_with(file: impl AsRef<[u8]>, set: impl FnOnce(&mut Options)) -> Sheet {
    let mut options = Options::default();
    set(&mut options);
    read(file.as_ref(), &options).unwrap_or_else(|error| panic!("refused: {error}"))
}

#[track_caller]
fn assert_refused(file: impl AsRef<[u8]>, parts: &[&str]) {
    let message = read(file.as_ref(), &Options::default()).unwrap_err().to_string();
    assert_says(&[message], parts);
}

#[track_caller]
fn assert_says(messages: &[String], parts: &[&str]) {
    let says = |message: &String| parts.iter().all(|part| message.contains(part));
    assert!(messages.iter().any(says), "{parts:?} not in {messages:?}");
}

/// A table on one line: `a,b | 'x',1.0`.
fn show(sheet: &Sheet) -> String {
    let cell = |cell: &Cell| match cell {
        Cell::Null => "NULL".into(),
        Cell::Integer(integer) => integer.to_string(),
        Cell::Real(real) => format!("{real:?}"),
        Cell::Text(text) => format!("'{text}'"),
    };
    let names: Vec<&str> = sheet.columns.iter().map(|column| column.name.as_str()).collect();
    let rows = sheet.rows.iter().map(|row| row.iter().map(cell).collect::<Vec<_>>().join(","));
    std::iter::once(names.join(",")).chain(rows).collect::<Vec<_>>().join(" | ")
}

/// A file with the values in its second column, `v`.
fn column(values: &[&str]) -> String {
    let rows: String = values.iter().map(|value| format!("m;{value}\n")).collect();
    format!("meter;v\n{rows}")
}

/// What became of the values given to `column`.
fn values(sheet: &Sheet) -> String {
    show(sheet).replace("meter,v | 'm',", "").replace(" | 'm',", " ")
}
