//! What a noisy query means, and what is refused.

use fleetkey_query::{Spread, Value};

use super::*;
use crate::{fleet, run, table};

const COLUMNS: &str = "tariff TEXT, time TEXT, kwh REAL";
const DEVICES: [&str; 3] = [
    "('flat', '2026-01-01 07:00', 1), ('flat', '2026-01-01 08:00', 2), ('flat', '2026-01-02 07:00', NULL)",
    "('flat', '2026-01-01 07:00', 90), ('night', '2026-01-01 08:00', -4)",
    "('night', '2026-01-01 07:00', 0.1), ('night', '2026-01-01 08:00', 7.7)",
];

fn without_noise(sql: &str, groups: &[&str]) -> Vec<Vec<Value>> {
    let (asked, rng) = (Asked::new(sql, groups, [9, 9], EXACT).unwrap(), &mut seeded(0));
    table(asked.release(&asked.sum(fleet(COLUMNS, &DEVICES), rng), rng)).rows
}

#[test]
fn but_for_the_noise_it_is_the_exact_query() {
    for (sql, groups) in [
        ("SELECT COUNT(*), COUNT(kwh), DEVICES(), TOTAL(clamp(kwh, -1, 60)) FROM r", &[][..]),
        (
            "SELECT tariff, AVG(clamp(kwh, 0, 60)), SUM(clamp(kwh, 0, 60)), COUNT(kwh) FROM r GROUP BY 1",
            &["night,flat"],
        ),
        (
            "SELECT strftime('%H', time), tariff, COUNT(*) FROM r GROUP BY 1, 2",
            &["07..08", "flat,night"],
        ),
        (
            "SELECT date(time) AS d, DEVICES() FROM r GROUP BY d ORDER BY 2 LIMIT 1",
            &["2026-01-01..2026-01-02"],
        ),
        (
            "SELECT AVG(clamp(kwh, 0, 2 * 4)) FILTER (WHERE tariff = 'night'), DEVICES() FILTER (WHERE kwh > 5) FROM r",
            &[],
        ),
        (
            "SELECT tariff, 1.0 * COUNT(*) / SUM(COUNT(*)) OVER () FROM r GROUP BY 1 HAVING DEVICES() > 1",
            &["flat,night,none"],
        ),
        ("SELECT AVG(clamp(total, 0, 50)) FROM (SELECT SUM(kwh) AS total FROM r)", &[]),
    ] {
        let (noisy, exact) =
            (without_noise(sql, groups), table(run(sql, &fleet(COLUMNS, &DEVICES), 1)).rows);
        let is_close = |(a, b): (&Value, &Value)| match (a, b) {
            (Value::Real(a), Value::Real(b)) => (a - b).abs() < 0.02,
            _ => a == b,
        };
        assert!(
            noisy.len() == exact.len() && noisy.concat().iter().zip(&exact.concat()).all(is_close),
            "{sql}: {noisy:?} {exact:?}"
        );
    }
}

#[test]
fn every_listed_group_is_released_and_no_other() {
    let sql =
        "SELECT strftime('%H', time), COUNT(*), AVG(clamp(kwh, 0, 1)) IS NULL FROM r GROUP BY 1";
    let whole = |row: [i64; 3]| row.map(Value::Integer).to_vec();
    assert_eq!(without_noise(sql, &["6..7"]), [whole([6, 0, 1]), whole([7, 4, 0])]);
}

#[test]
fn a_device_counts_if_any_of_its_rows_does_however_few_are_kept() {
    let asked =
        Asked::new("SELECT DEVICES() FILTER (WHERE kwh = 2), COUNT(*) FROM r", &[], [1, 1], EXACT)
            .unwrap();
    for seed in 0..20 {
        assert_eq!(asked.sum(fleet(COLUMNS, &DEVICES), &mut seeded(seed)).numbers(), [1, 3]);
    }
}

#[test]
fn lists_are_read_as_they_are_written() {
    let text = |text: &str| Value::Text(text.into());
    assert_eq!(
        group_list(" -1..0, 007,1.5,NULL,'NULL','it''s',a..b,09..10,1e3,,".split(',')).unwrap(),
        [
            Value::Integer(-1),
            Value::Integer(0),
            text("007"),
            Value::Real(1.5),
            Value::Null,
            text("NULL"),
            text("it's"),
            text("a..b"),
            text("09"),
            text("10"),
            text("1e3")
        ]
    );
    for (list, words) in [("5..1", "lower end first"), ("0..9223372036854775807", "at most 65536")]
    {
        assert!(group_list([list]).unwrap_err().to_string().contains(words));
    }
}

#[test]
fn all_else_is_refused_with_the_form_that_would_work() {
    for (select, groups, words) in [
        ("SUM(kwh * 2) FROM r", &[][..], "write SUM(clamp((kwh * 2), LOW, HIGH))"),
        ("AVG(clamp(kwh, 0, cap)) FROM r", &[], "write AVG(clamp(kwh, LOW, HIGH))"),
        ("SUM(clamp(kwh, 0, 9) + 1) FROM r", &[], "needs bounds"),
        ("SUM(clamp(kwh, 9, 0)) FROM r", &[], "HIGH is above LOW"),
        ("SUM(clamp(kwh, 0, 9e999)) FROM r", &[], "within 1e18"),
        ("MAX(kwh) FROM r", &[], "count by bands"),
        ("MEDIAN(kwh) FROM r", &[], "count by bands"),
        ("STDDEV(kwh) FROM r", &[], "build it from means"),
        ("COUNT(DISTINCT tariff) FROM r", &[], "DEVICES() to count devices"),
        ("DISTINCT COUNT(*) FROM r", &[], "remove it"),
        ("tariff FROM r GROUP BY 1", &["a"], "add DEVICES()"),
        ("COUNT(*) FROM r GROUP BY tariff COLLATE NOCASE", &["a"], "lower(x)"),
        ("COUNT(*) FROM r GROUP BY tariff, day", &["a"], "once for each of [tariff, day]"),
        ("COUNT(*) FROM r GROUP BY day", &[""], "no value of day"),
        ("COUNT(*) FROM r", &["a"], "drop --groups"),
        ("COUNT(*) FROM r GROUP BY day", &["7,07"], "twice"),
        ("COUNT(*) FROM r GROUP BY a, b", &["1..300", "1..300"], "list fewer"),
    ] {
        let refusal = Asked::new(&format!("SELECT {select}"), groups, [1, 1], 1000).err().unwrap();
        assert!(refusal.to_string().contains(words), "{select}: {refusal}");
    }
    for bounds in [[0, 1], [1, 0], [1, u32::MAX]] {
        assert!(matches!(
            Asked::new("SELECT COUNT(*) FROM r", &[], bounds, 1),
            Err(Error::Limit(_))
        ));
    }
}

#[test]
fn margins_are_known_beforehand_and_numbers_are_shared() {
    let sql = "SELECT g, COUNT(x), SUM(clamp(x, 0, 60)), AVG(clamp(x, 0, 60)), 2 * COUNT(x) FROM r GROUP BY 1";
    let asked = Asked::new(sql, &["a"], [5, 1], 1000).unwrap();
    assert_eq!((asked.frame().cells().len(), asked.frame().bounds()), (2, (1, 1)));
    let spreads: Vec<_> =
        asked.noisy.spreads().unwrap().into_iter().map(|(_, spread)| spread).collect();
    let [
        Spread::None,
        Spread::Fixed(6.0),
        Spread::Fixed(sum),
        Spread::OverRows(mean),
        Spread::Unknown,
    ] = spreads[..]
    else {
        panic!("{spreads:?}")
    };
    // Two Laplace variables of scale 60 pass 4.113 × 60 once in twenty.
    assert!((sum - 246.8).abs() < 0.1 && (mean - sum).abs() < 0.1, "{spreads:?}");
}

#[test]
fn a_frame_is_encoded_as_published() {
    let asked = Asked::new(
        "SELECT DEVICES(), AVG(clamp(x, 0, 60)) FROM r GROUP BY g",
        &["a,1"],
        [1, 31],
        1,
    )
    .unwrap();
    let bytes = asked.frame().to_bytes(&[0xf6]);
    assert_eq!(
        hex::encode(&bytes),
        "8601818201616183820001820100850102fb403e000000000000fb3e900000000000001a0780000001181f41f6"
    );
    assert!(Frame::from_bytes(&bytes, 2).unwrap() == (asked.frame().clone(), vec![0xf6]));
    assert!(Frame::from_bytes(&bytes, 1).is_err());
    assert!((0..bytes.len()).all(|end| Frame::from_bytes(&bytes[..end], 2).is_err()));
    assert!(
        crate::reason(asked.noisy.read(&[0; 8], &mut seeded(0)).unwrap())
            .contains("another length")
    );
}
