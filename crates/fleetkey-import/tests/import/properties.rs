use std::collections::HashSet;

use fleetkey_import::{Cell, DateOrder, Decimal, Kind, Options, read};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};

use crate::green_button::simple_feed;
use crate::{sheet, synthetic};

const TABLE: &str = "Title\nAccount;12\n\nid;day;time;cost;note\n;;;€;\n\
    =\"007\";31.01.2024;6:30 PM;1.234,50 €;\"a;\nb\"\n8;1 Feb 2024 00:00+01:00;24:00;(2,5);NA\n\
    Total;;;3\n\nid;day\n9;01/02/03\n";
const PIECES: &str = ",~;~\t~\n~\n\n~\"~ ~-~.~:~/~0~12~2024~31/01/2024~23:00~1,5~e9~NA~kWh~Total~é~年~\
    $~Jan~T~+~\0~<~>~&~</entry>~99999999999999999999";

/// Whatever the bytes, reading ends in a printable refusal or in a sheet that keeps its contract.
fn check(bytes: &[u8], options: &Options) {
    let is_printable = |message: &String| !message.contains(char::is_control);
    let sheet = match read(bytes, options) {
        Ok(sheet) => sheet,
        Err(error) => return assert!(is_printable(&error.to_string()), "{error:?}"),
    };
    assert!(sheet.notes.iter().chain(&sheet.warnings).all(is_printable));
    let names: HashSet<String> = sheet.columns.iter().map(|c| c.name.to_lowercase()).collect();
    assert!(names.len() == sheet.columns.len() && !names.contains(""));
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

fn options() -> impl Strategy<Value = Options> {
    vec(prop::bool::weighted(0.15), 7).prop_map(|set| {
        let mut options = Options::default();
        options.no_header = set[0];
        options.all_rows = set[1];
        options.header_line = set[2].then_some(4);
        options.section = (!set[0] && !set[3]).then_some(1);
        options.decimal = set[4].then_some(Decimal::Comma);
        options.date_order = set[5].then_some(DateOrder::Ymd);
        options.serial_dates.extend(set[6].then(|| "id".into()));
        options
    })
}

fn piece() -> impl Strategy<Value = &'static str> {
    select(PIECES.split('~').collect::<Vec<_>>())
}

proptest! {
    #![proptest_config(Config {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn arbitrary_bytes_never_panic(bytes in vec(any::<u8>(), 0..60), options in options()) {
        check(&bytes, &options);
    }

    #[test]
    fn arbitrary_pieces_never_panic(pieces in vec(piece(), 0..40), options in options()) {
        check(format!("id,v\n{}", pieces.concat()).as_bytes(), &options);
        check(pieces.concat().as_bytes(), &options);
    }

    #[test]
    fn mutated_files_never_panic(
        edits in vec((any::<Index>(), 0..4usize, piece()), 1..4),
        options in options(),
    ) {
        let others = ["nem12.csv", "fhir-bundle.json", "track.gpx", "local-time.xml"].map(synthetic);
        for mut file in [TABLE.into(), simple_feed()].into_iter().chain(others).map(String::into_bytes) {
            for (at, len, piece) in &edits {
                let at = at.index(file.len());
                file.splice(at..file.len().min(at + len), piece.bytes());
            }
            check(&file, &options);
        }
    }

    #[test]
    fn a_plain_table_loses_no_row_and_changes_no_value(
        rows in vec(("[x-z]{1,3}", any::<Option<i64>>(), any::<Option<i32>>()), 1..8),
        delimiter in select(vec![",", ";", "\t"]),
    ) {
        let mut file = ["meter", "count", "use\n"].join(delimiter);
        let mut expected = Vec::new();
        for (meter, count, hundredths) in rows {
            let used = hundredths.map(|hundredths| f64::from(hundredths) / 100.0);
            let count_text = count.map_or("NA".into(), |count| count.to_string());
            let used_text = used.map_or(String::new(), |used| format!("{used:.2}"));
            file += &format!("{meter}{delimiter}{count_text}{delimiter}{used_text}\n");
            let count = count.map_or(Cell::Null, Cell::Integer);
            expected.push(vec![Cell::Text(meter), count, used.map_or(Cell::Null, Cell::Real)]);
        }
        prop_assert_eq!(sheet(file).rows, expected);
    }

    #[test]
    fn dirty_rows_are_never_dropped_without_a_warning(
        cells in vec(select(vec!["1", "2.5", "2024-01-31", "x", "y", "NA", ""]), 2..16),
        width in 2..5usize,
    ) {
        let rows = cells.chunks_exact(width).filter(|row| !row.concat().is_empty());
        let rows: Vec<String> = rows.map(|row| row.join(",")).collect();
        let file = format!("{}\n{}", ["p", "q", "r", "t"][..width].join(","), rows.join("\n"));
        if let Ok(sheet) = read(file.as_bytes(), &Options::default()) {
            let warned = sheet.warnings.iter().any(|warning| warning.contains("skipped"));
            prop_assert!(sheet.rows.len() == rows.len() || warned, "{file}");
        }
    }
}
