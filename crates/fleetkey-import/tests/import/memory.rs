//! A later file is read as the earlier ones were.

use fleetkey_import::{Column, DateOrder, Kind, Options, read};

use crate::{assert_refused, assert_says, column, sheet_with, values};

#[test]
fn an_order_a_mark_and_the_missing_words_carry_over() {
    let first = sheet_with("day;kwh\n01/31/2024;0,5\n01/30/2024;-99\n", |options| {
        options.null.push("-99".into())
    });
    let later = "day;kwh\n02/01/2024;1,234\n02/02/2024;-99\n";
    assert_refused(later, &["--decimal"]);
    let later = sheet_with(later, |options| options.earlier.habits = first.habits.clone());
    assert_eq!(crate::show(&later), "day,kwh | '2024-02-01',1.234 | '2024-02-02',NULL");
    assert_eq!(later.habits, first.habits);
}

#[test]
fn a_file_that_proves_another_order_is_believed_with_a_warning() {
    let read = sheet_with(column(&["31/01/2024"]), |options| {
        options.earlier.habits.date_order = Some(DateOrder::Mdy)
    });
    assert_eq!(values(&read), "'2024-01-31'");
    assert_says(&read.warnings, &["mdy", "dmy"]);
}

#[test]
fn a_column_keeps_its_type() {
    let after = |kind, stored: &[&str], file: &[&str]| {
        let mut options = Options::default();
        options
            .earlier
            .columns
            .push((Column::new("V", kind), stored.iter().map(|&text| text.into()).collect()));
        read(column(file).as_bytes(), &options)
            .map(|sheet| values(&sheet))
            .map_err(|error| error.to_string())
    };
    assert_eq!(after(Kind::Text, &["12B", "14"], &["1.50"]).unwrap(), "'1.50'");
    for stored in [&["offline"][..], &["000123", "000124"]] {
        assert!(after(Kind::Text, stored, &["9,5"]).unwrap_err().contains("is an amount"));
    }
    assert_eq!(after(Kind::Integer, &[], &["007"]).unwrap(), "7");
    assert!(after(Kind::Real, &[], &["x", "y"]).unwrap_err().contains("--null"));
    assert!(
        after(Kind::Text, &["2024-01-31"], &["01/02/2024"]).unwrap_err().contains("--date-order")
    );
}
