use fleetkey_import::DateOrder;

use crate::{assert_refused, assert_says, column, sheet, sheet_with, show, values};

#[test]
fn unambiguous_spellings_become_iso() {
    let days = "31/01/2024|1/31/2024|1/31/24|31.01.2024|2024/1/31|31 Jan 2024|31-JAN-24|\
        January 31st, 2024|Wed, 31 Jan 2024|2024年1月31日|2024-01-31";
    for day in days.split('|') {
        assert_eq!(values(&sheet(column(&[day]))), "'2024-01-31'", "{day}");
    }
    for (written, iso) in [
        ("1/31/2024 12:30 AM", "2024-01-31 00:30:00"),
        ("1/31/2024 1:05:09 pm", "2024-01-31 13:05:09"),
        ("2024-01-31 06:30", "2024-01-31 06:30"),
        ("2024-01-31T06:30:00.25+0530", "2024-01-31T06:30:00.25+05:30"),
        ("2024-01-31 06:30:00 UTC", "2024-01-31 06:30:00Z"),
        ("01.02.2024", "2024-02-01"),
        ("6:30 PM", "18:30:00"),
    ] {
        assert_eq!(values(&sheet(column(&[written]))), format!("'{iso}'"));
    }
}

#[test]
fn an_hour_is_padded_so_that_times_sort() {
    assert_eq!(values(&sheet(column(&["9:00", "17:00", "9:00:30"]))), "'09:00' '17:00' '09:00:30'");
}

#[test]
fn lookalikes_stay_as_written() {
    for text in ["1.2.10", "10.0.0.1", "06:00-07:00", "2024-01-31 00:00 to 2024-01-31 01:00"] {
        assert_eq!(values(&sheet(column(&[text]))), format!("'{text}'"));
    }
}

#[test]
fn an_open_order_is_never_guessed() {
    let file = column(&["01/02/2024", "01/03/2024"]);
    let open = sheet(&file);
    assert_eq!(values(&open), "'01/02/2024' '01/03/2024'");
    assert_says(&open.warnings, &["line 2", "01/02/2024", "--date-order"]);
    let read = |order| values(&sheet_with(&file, |options| options.date_order = Some(order)));
    assert_eq!(read(DateOrder::Dmy), "'2024-02-01' '2024-03-01'");
    assert_eq!(read(DateOrder::Mdy), "'2024-01-02' '2024-01-03'");
}

#[test]
fn other_dates_settle_the_order() {
    assert_eq!(values(&sheet(column(&["01/02/2024", "13/02/2024"]))), "'2024-02-01' '2024-02-13'");
    assert_eq!(show(&sheet("a,b\n01/02/2024,01/13/2024\n")), "a,b | '2024-01-02','2024-01-13'");
}

#[test]
fn readings_through_midnight_settle_the_order() {
    for file in [
        "day;time\n03-04-2022;23:00:00\n04-04-2022;00:00:00\n",
        "time;day\n23:00:00;04-03-2022\n00:00:00;04-04-2022\n",
    ] {
        let sheet = sheet(file);
        assert!(show(&sheet).contains("'2022-04-03'"));
        assert_says(&sheet.notes, &["midnight"]);
    }
}

#[test]
fn impossible_dates_are_refused() {
    assert_refused(column(&["2023-02-28", "2023-02-29"]), &["line 3", "2023-02-29"]);
    assert_refused(column(&["13/01/2024", "01/13/2024"]), &["line 3", "--date-order dmy"]);
    assert_refused(column(&["2024-01-01", "soon", "2024-01-03"]), &["line 3", "not a date"]);
}

#[test]
fn day_numbers_become_dates_on_request() {
    let file = "date,v\n45322.25,1\n";
    assert_says(&sheet(file).warnings, &["--serial-dates"]);
    let sheet = sheet_with(file, |options| options.serial_dates = vec!["date".into()]);
    assert_eq!(show(&sheet), "date,v | '2024-01-31 06:00:00',1");
}
