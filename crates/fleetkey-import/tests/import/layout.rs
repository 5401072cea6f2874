use fleetkey_import::{Options, read};

use crate::{assert_refused, assert_says, sheet, sheet_with, show};

const HEADER: &str = "meter,day,use\n";
const ROWS: &str = "A,2024-01-30,1.5\nB,2024-01-31,2.5\n";
const TABLE: &str = "meter,day,use | 'A','2024-01-30',1.5 | 'B','2024-01-31',2.5";

#[test]
fn delimiters_are_detected() {
    let file = format!("{HEADER}{ROWS}");
    for delimiter in [";", "\t", "|", ", "] {
        assert_eq!(show(&sheet(file.replace(',', delimiter))), TABLE);
    }
    let european = file.replace(',', ";").replace('.', ",");
    assert_eq!(show(&sheet(format!("Use, daily\nSmith, J\n{european}"))), TABLE);
    assert_eq!(show(&sheet(format!("sep=~\n{}", file.replace(',', "~")))), TABLE);
    assert_eq!(show(&sheet("id,tags\nA,x;1;2\nB,y;3;4\n")), "id,tags | 'A','x;1;2' | 'B','y;3;4'");
    // Nothing here is quoted, and the header's hours look like data.
    let wide = "day;00:00-12:00;12:00-00:00\n13/09/2024;0,125;0,250;\n14/09/2024;0,375;0,500;\n";
    assert!(show(&sheet(wide)).ends_with("'2024-09-13',0.125,0.25 | '2024-09-14',0.375,0.5"));
    assert_eq!(show(&sheet("v\n1\n2\n")), "v | 1 | 2");
    assert_eq!(show(&sheet_with("v\n1,5\n", |o| o.delimiter = Some(';'))), "v | 1.5");
}

#[test]
fn what_stands_above_the_header_is_skipped_and_reported() {
    for above in [
        "Daily use\n\n",
        "Daily use,,\n,,\n",
        "2024-02-01\n",
        "Name,A CUSTOMER\nAddress,\"1 Road, Town\"\nAccount,123\nService,Gas\n\n",
        "Name,A CUSTOMER\nAccount,123\nIssued,2024-02-01\n",
        "Point,Kind,From,To,Unit\n99xx,Load,30/01/2024,31/01/2024,W\n",
        "Type: gas, daily, metered, actual\n=====\n",
        "Who,When,\n",
    ] {
        let sheet = sheet(format!("{above}{HEADER}{ROWS}"));
        assert_eq!(show(&sheet), TABLE, "{above}");
        assert_says(&sheet.notes, &["above the header"]);
    }
}

#[test]
fn units_totals_and_footers_are_skipped_with_a_warning() {
    for (file, line) in [
        (format!("{HEADER},,kWh\n{ROWS}"), "line 2"),
        (format!("{HEADER},,-\n{ROWS}"), "line 2"),
        (format!("{HEADER}{ROWS}Total,,4.0\n"), "line 4"),
        (format!("{HEADER}{ROWS}\nEnd of report\n"), "line 5"),
    ] {
        let sheet = sheet(file);
        assert_eq!(show(&sheet), TABLE);
        assert_says(&sheet.warnings, &[line, "--all-rows"]);
    }
    let all = sheet_with(format!("{HEADER}{ROWS}Total,,4.0\n"), |options| options.all_rows = true);
    assert_eq!(all.rows.len(), 3);
    assert_says(&sheet(format!("{HEADER}{ROWS},,4.0\n")).warnings, &["line 4", "the sum"]);
}

#[test]
fn rows_without_readings_are_still_rows() {
    for (file, table) in [
        ("m,v\nA,\nB,1\nC,\n", "m,v | 'A',NULL | 'B',1 | 'C',NULL"),
        ("m,v\nA,NA\nB,1\nC,NA\nD,2\n", "m,v | 'A',NULL | 'B',1 | 'C',NULL | 'D',2"),
        ("m,v\nTotal,1\nTotal,2\n", "m,v | 'Total',1 | 'Total',2"),
        ("m,t\nA,x\nB,y\n", "m,t | 'A','x' | 'B','y'"),
        ("m,v\nA,1\n\n,\nB,2\nm,v\nC,3\n", "m,v | 'A',1 | 'B',2 | 'C',3"),
    ] {
        assert_eq!(show(&sheet(file)), table);
    }
}

#[test]
fn sections_are_read_apart() {
    let section =
        |v| format!(" ====\n Kind: power, hourly \n ====\nperiod,use,events\n a to b,{v},,\n \n");
    let file = [section(1), section(2), section(3)].concat();
    assert_refused(&file, &["3 section", "4, 10, 16", "--section"]);
    for number in 1..=3 {
        let sheet = sheet_with(&file, |options| options.section = Some(number));
        assert_eq!(show(&sheet), format!("period,use,events | 'a to b',{number},NULL"));
        assert_eq!(sheet.warnings, [""; 0]);
    }
    let mut options = Options::default();
    options.section = Some(4);
    assert!(read(file.as_bytes(), &options).is_err());
    assert_refused(format!("{HEADER}{ROWS}\nday,cost\n2024-01-30,5\n"), &["2 section"]);
}

#[test]
fn a_file_with_no_header_is_not_robbed_of_a_row() {
    assert_refused(ROWS, &["line 1", "--no-header"]);
    let sheet = sheet_with(format!("Title\n{ROWS}"), |options| options.no_header = true);
    assert_eq!(sheet.rows.len(), 3);
    assert_eq!(sheet.columns[2].name, "column_3");
    assert_refused(HEADER, &["no rows"]);
}

#[test]
fn columns_may_be_named_for_periods() {
    assert_eq!(show(&sheet("m,2023,2024\nA,5,6\n")), "m,2023,2024 | 'A',5,6");
    assert_eq!(show(&sheet("m,00:00,00:30\nA,5,6\n")), "m,00:00,00:30 | 'A',5,6");
    assert_eq!(show(&sheet_with("x\n1,2\n3,4\n", |o| o.header_line = Some(2))), "1,2 | 3,4");
}

#[test]
fn names_are_trimmed_and_made_unique() {
    let sheet = sheet(", kWh ,KWH,kwh_2,\n1,2,3,4,\n");
    assert_eq!(show(&sheet), "column_1,kWh,KWH_3,kwh_2 | 1,2,3,4");
}

#[test]
fn quotes_hold_delimiters_and_line_ends() {
    let sheet = sheet("a,b,c\n1, \"x, \"\"y\"\"\nz\" , 5\" pipe\n");
    assert_eq!(show(&sheet), "a,b,c | 1,'x, \"y\"\nz','5\" pipe'");
    assert_refused("a,b\n1,\"x\n2,y\n", &["line 2", "not closed"]);
    assert_refused("a,b\n1,\"x\n2,\"y\n", &["line 2", "not closed"]);
}

#[test]
fn cells_out_of_place_are_noticed() {
    assert_refused("m,v\r\n\r\nA,1\r\n\r\nB,2,5\r\n", &["line 5", "3 cells"]);
    assert_refused("m,v,note\nA,1,\nB,2,\nC,1,200,\n", &["line 4", "4 cells"]);
    assert_says(&sheet(format!("{HEADER}{ROWS}C,2024-02-01")).warnings, &["line 4", "cut short"]);
}
