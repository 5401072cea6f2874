use fleetkey_import::{Decimal, Kind};

use crate::{assert_refused, assert_says, column, sheet, sheet_with, show, values};

#[test]
fn numbers_are_read_as_people_write_them() {
    let cases: [(&[&str], &str); 10] = [
        (&["1", "-2", "+3", "9223372036854775807"], "1 -2 3 9223372036854775807"),
        (&["5,445", "0,495", "2"], "5.445 0.495 2.0"),
        (&["$1,234.50", "-$2.00", "$-3", "($4.00)"], "1234.5 -2.0 -3.0 -4.0"),
        (&["1.234,50 €", "7,00-"], "1234.5 -7.0"),
        (&["1\u{202f}200", "1'300", "−4"], "1200 1300 -4"),
        (&["12,34,567.5"], "1234567.5"),
        (&["1.5E+03", "2e-2", ".5"], "1500.0 0.02 0.5"),
        (&["１２.５"], "12.5"),
        (&["12.5 kWh", "3 kWh"], "12.5 3.0"),
        (&["007", "12.5"], "7.0 12.5"),
    ];
    for (written, read) in cases {
        assert_eq!(values(&sheet(column(written))), read);
    }
}

#[test]
fn missing_values_are_null_among_numbers_and_words_among_words() {
    let numbers = sheet(column(&["1", "", "NA", "Null", "#DIV/0!", "NaN"]));
    assert_eq!(values(&numbers), "1 NULL NULL NULL NULL NULL");
    assert_says(&numbers.warnings, &["line 6", "#DIV/0!"]);
    assert_eq!(values(&sheet(column(&["ZA", "NA", ""]))), "'ZA' 'NA' NULL");
}

#[test]
fn a_column_with_no_values_is_text() {
    let sheet = sheet("a,b\n1,\n2,NA\n");
    assert_eq!(
        (show(&sheet).as_str(), sheet.columns[1].kind),
        ("a,b | 1,NULL | 2,NULL", Kind::Text)
    );
}

#[test]
fn ids_keep_every_character() {
    for ids in [["007", "12"], ["123456789012345678901", "1"], ["+4930123456789", "1"]] {
        assert_eq!(values(&sheet(column(&ids))), format!("'{}' '{}'", ids[0], ids[1]));
    }
    assert_eq!(values(&sheet(column(&["=\"541234\""]))), "'541234'");
    assert_eq!(show(&sheet("meterId,v\n12E3,1\n1.10,2\n")), "meterId,v | '12E3',1 | '1.10',2");
    assert_refused(column(&["0.5", "9007199254740993"]), &["line 3", "lose digits", "--text"]);
}

#[test]
fn an_open_decimal_mark_is_settled_by_the_file_or_the_user() {
    let file = column(&["1,234", "5,678"]);
    assert_refused(&file, &["line 2", "\"1,234\"", "--decimal"]);
    assert_eq!(values(&sheet_with(&file, |o| o.decimal = Some(Decimal::Point))), "1234 5678");
    assert_eq!(values(&sheet_with(&file, |o| o.decimal = Some(Decimal::Comma))), "1.234 5.678");
    assert_eq!(show(&sheet("a;b\n1.234;0,5\n")), "a,b | 1234,0.5");
    assert_eq!(show(&sheet("a,b\nm,1.234\n")), "a,b | 'm',1.234");
    assert_refused("a,b\nm,\"1,234\"\n", &["--decimal"]);
    assert_refused(column(&["1,5", "2.5"]), &["line 3", "decimal comma"]);
}

#[test]
fn a_word_among_amounts_is_refused_until_explained() {
    for (written, line) in [(["1,5", "off", "2"], "line 3"), (["off", "1,5", "2"], "line 2")] {
        assert_refused(column(&written), &[line, "\"off\"", "--null", "--text"]);
    }
    let file = column(&["1,5", "off", "2"]);
    assert_eq!(values(&sheet_with(&file, |o| o.null = vec!["off".into()])), "1.5 NULL 2.0");
    assert_eq!(values(&sheet_with(&file, |o| o.text = vec!["V".into()])), "'1,5' 'off' '2'");
    assert_refused(column(&["1.5", "1e999", "2"]), &["1e999"]);
    assert_refused(column(&["$1", "€2"]), &["line 3", "one unit"]);
}

#[test]
fn house_numbers_are_text_with_a_warning() {
    let sheet = sheet(column(&["12", "12B", "14"]));
    assert_eq!(values(&sheet), "'12' '12B' '14'");
    assert_says(&sheet.warnings, &["line 3", "12B"]);
}

#[test]
fn labels_that_nearly_match_are_kept_with_a_warning() {
    let sheet = sheet(column(&["Std", "STD."]));
    assert_eq!(values(&sheet), "'Std' 'STD.'");
    assert_says(&sheet.warnings, &["line 3", "nearly \"Std\""]);
}
