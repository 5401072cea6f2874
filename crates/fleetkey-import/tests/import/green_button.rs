use fleetkey_import::Sheet;

use crate::{assert_refused, assert_says, pick, sheet, show};

const NAMES: &str = "usage_point,start,duration,value,unit,direction";

pub(crate) fn simple_feed() -> String {
    let meter = [("self", "Point/1/Meter/1"), ("related", "Type/1")];
    feed(&[
        entry(&[("self", "Point/1")], "<UsagePoint/>"),
        entry(&meter, "<MeterReading/>"),
        entry(&[("up", "Point/1/Meter/1/Block")], &block("86400", "1005")),
        entry(&[("self", "Type/1")], &kind(-3, 169, 1)),
    ])
}

/// The columns of the first release.
fn first_six(sheet: &Sheet) -> String {
    let mut sheet = sheet.clone();
    sheet.columns.truncate(6);
    sheet.rows.iter_mut().for_each(|row| row.truncate(6));
    show(&sheet)
}

fn feed(entries: &[String]) -> String {
    format!("<?xml version=\"1.0\"?>\n<feed>\n{}</feed>", entries.concat())
}

fn entry(links: &[(&str, &str)], content: &str) -> String {
    let link = |(rel, href): &(&str, &str)| format!("<link rel=\"{rel}\" href=\"{href}\"/>");
    let links: String = links.iter().map(link).collect();
    format!("<entry><content>{content}</content>{links}</entry>\n")
}

fn block(start: &str, value: &str) -> String {
    format!(
        "<IntervalBlock><IntervalReading><powerOfTenMultiplier>3</powerOfTenMultiplier>\
         <timePeriod><duration>60</duration><start>{start}</start></timePeriod>\
         <value>{value}</value></IntervalReading></IntervalBlock>"
    )
}

fn kind(power: i32, unit: u32, direction: u32) -> String {
    format!(
        "<ReadingType><powerOfTenMultiplier>{power}</powerOfTenMultiplier><uom>{unit}</uom>\
         <flowDirection>{direction}</flowDirection></ReadingType>"
    )
}

#[test]
fn values_are_scaled_exactly_by_the_reading_type_alone() {
    let table = format!("{NAMES} | 'Point/1','1970-01-02T00:00:00Z',60,1.005,'therm','delivered'");
    let plain = simple_feed();
    let prefixed = plain.replace("Interval", "e:Interval").replace("value>", "e:value>");
    for xml in [prefixed, plain.replace("1005", " 1&#48;<![CDATA[05]]> "), plain] {
        let sheet = sheet(xml);
        assert_eq!(first_six(&sheet), table);
        assert_eq!(sheet.warnings, [""; 0]);
    }
}

#[test]
fn links_and_not_order_pair_readings_with_types() {
    let xml = feed(&[
        entry(&[("self", "t2")], &kind(3, 38, 19)),
        entry(&[("self", "b1")], &block("0", "1")),
        entry(&[("self", "t1"), ("up", "m1")], &kind(0, 72, 4)),
        entry(&[("self", "b2"), ("related", "m2")], &block("0", "-2")),
        entry(&[("self", "m1"), ("related", "b1")], "<MeterReading/>"),
        entry(&[("self", "m2"), ("up", "ms"), ("related", "t2")], "<MeterReading/>"),
        entry(&[("self", "p2"), ("related", "ms")], "<UsagePoint/>"),
        entry(&[("self", "p1"), ("related", "m1")], "<UsagePoint/>"),
    ]);
    let time = "'1970-01-01T00:00:00Z',60";
    let table =
        format!("{NAMES} | 'p1',{time},1.0,'Wh','net' | 'p2',{time},-2000.0,'W','received'");
    assert_eq!(first_six(&sheet(xml)), table);
}

#[test]
fn an_open_scale_is_refused() {
    let kinds = [kind(0, 72, 1), kind(3, 72, 1)].map(|kind| entry(&[("self", "t")], &kind));
    let xml = feed(&[entry(&[("related", "t")], &block("0", "1")), kinds.concat()]);
    assert_refused(xml, &["line 3", "which ReadingType"]);
}

#[test]
fn doubtful_readings_are_kept_with_warnings() {
    let blocks = [block("60.5", "1"), block("60.5", "2")].concat();
    let sheet = sheet(feed(&[entry(&[], &blocks), entry(&[], "<ReadingType/>")]));
    assert!(first_six(&sheet).ends_with("NULL,'1970-01-01T00:01:00Z',60,2.0,NULL,NULL"));
    for doubt in ["same start", "fraction", "no unit", "no usage point"] {
        assert_says(&sheet.warnings, &[doubt]);
    }
}

#[test]
fn readings_without_periods_follow_their_block() {
    let reading = "<IntervalReading><value>1</value></IntervalReading>";
    let block = format!(
        "<IntervalBlock><interval><start>0</start></interval>{reading}{reading}</IntervalBlock>"
    );
    let kind = "<ReadingType><intervalLength>900</intervalLength></ReadingType>";
    let sheet = sheet(feed(&[entry(&[], &block), entry(&[], kind)]));
    assert!(first_six(&sheet).ends_with("'1970-01-01T00:15:00Z',900,1.0,NULL,NULL"));
    assert_refused(feed(&[entry(&[], &block)]), &["no start"]);
}

#[test]
fn damage_is_refused() {
    let xml = simple_feed();
    assert_refused(xml.replace("</feed>", ""), &["cut short"]);
    assert_refused(xml.replace("</value>", "</v>"), &["line 5", "damaged"]);
    assert_refused(xml.replace("1005", "1,5"), &["line 5", "\"1,5\""]);
    assert_refused(xml.replace("86400", "1700000000000"), &["line 5", "seconds since 1970"]);
    assert_refused(xml.replace(">-3<", ">400<"), &["multiplier"]);
    assert_refused("<feed></feed>", &["no Green Button readings"]);
}

#[test]
fn entities_are_never_expanded() {
    let xml = simple_feed().replace("1005", "1&x;");
    assert_refused(&xml, &["\"1&x;\""]);
    assert_refused(
        xml.replace("<feed>", "<!DOCTYPE feed [<!ENTITY x \"0\">]><feed>"),
        &["entities"],
    );
}

#[test]
fn local_time_follows_the_summer_rules_of_either_hemisphere() {
    let local = |offset: i32, [start, end]: [&str; 2], times: &[i64]| {
        let zone = format!(
            "<LocalTimeParameters><dstEndRule>{end}</dstEndRule><dstOffset>3600</dstOffset>\
             <dstStartRule>{start}</dstStartRule><tzOffset>{offset}</tzOffset></LocalTimeParameters>"
        );
        let blocks: String = times.iter().map(|time| block(&time.to_string(), "1")).collect();
        pick(&sheet(feed(&[entry(&[], &zone), entry(&[], &blocks)])), "local_start")
    };
    // New York: the second Sunday of March and the first of November, at two.
    assert_eq!(
        local(-18000, ["360E2000", "B40E2000"], &[1710053999, 1710054000, 1730613599, 1730613600]),
        "'2024-03-10 01:59:59' | '2024-03-10 03:00:00' | '2024-11-03 01:59:59' | '2024-11-03 01:00:00'"
    );
    // Sydney: the first Sundays of October, at two, and of April, at three.
    assert_eq!(
        local(36000, ["A40E2000", "440E3000"], &[1712419199, 1712419200, 1728144000]),
        "'2024-04-07 02:59:59' | '2024-04-07 02:00:00' | '2024-10-06 03:00:00'"
    );
    assert_eq!(local(-25200, ["FFFFFFFF"; 2], &[1720000800]), "'2024-07-03 03:00:00'");
}

#[test]
fn readings_whose_times_are_wrong_have_no_key_and_all_stay() {
    let read = |starts: [&str; 2]| {
        sheet(feed(&[entry(&[], &starts.map(|start| block(start, "1")).concat())]))
    };
    let [dated, undated] = [["0", "60"], ["0", "0"]].map(read);
    assert_eq!(
        (dated.key.is_empty(), undated.key.is_empty(), undated.rows.len()),
        (false, true, 2)
    );
}
