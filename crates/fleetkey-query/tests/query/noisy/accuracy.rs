//! Margins hold the truth as often as they say.

use fleetkey_query::Value;
use rand::RngExt;

use super::*;
use crate::{fleet, run, table};

const RELEASES: u64 = 1000;

/// How often each noisy value of `sql` is within its margin of the exact one, in per cent.
fn coverage(sql: &str, groups: &str, devices: &[String], releases: u64) -> Vec<Vec<f64>> {
    let devices = || fleet("tariff, kwh", &devices.iter().map(String::as_str).collect::<Vec<_>>());
    let (asked, truth) =
        (Asked::new(sql, &[groups], [1, 31], 1000).unwrap(), table(run(sql, &devices(), 1)).rows);
    let sum = asked.sum(devices(), &mut seeded(0));
    let real = |value: &Value| match value {
        Value::Integer(whole) => *whole as f64,
        Value::Real(real) => *real,
        _ => f64::NAN,
    };
    let mut held = vec![vec![0.0; truth.len()]; truth[0].len() - 1];
    for seed in 0..releases {
        let mut release = asked.release(&sum, &mut seeded(seed));
        let (margins, rows) = (release.noise.take().unwrap().margins, table(release).rows);
        assert_eq!(margins[0], None);
        for (column, held) in (1..).zip(&mut held) {
            for (group, held) in held.iter_mut().enumerate() {
                let error = (real(&rows[group][column]) - real(&truth[group][column])).abs();
                let is_held =
                    margins[column].as_ref().unwrap()[group].is_some_and(|margin| error <= margin);
                *held += f64::from(u8::from(is_held)) * 100.0 / releases as f64;
            }
        }
    }
    held
}

fn assert_margins_hold(groups: &str, devices: &[String]) {
    let (sum, mean) = ("SUM(clamp(kwh, 0, 60))", "AVG(clamp(kwh, 0, 60))");
    for columns in [&["DEVICES()", mean][..], &["COUNT(*)", sum], &["COUNT(kwh)", sum, mean]] {
        let sql = format!("SELECT tariff, {} FROM r GROUP BY 1", columns.join(", "));
        for (column, held) in columns.iter().zip(coverage(&sql, groups, devices, RELEASES)) {
            println!("{column} in {columns:?}: {held:.1?}");
            let most = if *column == mean { 100.1 } else { 97.0 };
            assert!(
                held.iter().all(|share| (93.0..=most).contains(share)),
                "{column} in {sql}: {held:?}"
            );
        }
    }
}

/// A large group of low users, and a small one near the top of the clamp.
fn synthetic() -> Vec<String> {
    let rng = &mut seeded(1);
    let device = |number| {
        let (tariff, most) = if number < 30 { ("night", 150.0) } else { ("flat", 20.0) };
        let rows = (0..31).map(|_| format!("('{tariff}', {})", rng.random_range(0.0..most)));
        rows.collect::<Vec<_>>().join(", ")
    };
    (0..200).map(device).collect()
}

#[test]
fn margins_of_counts_sums_and_means_hold() {
    assert_margins_hold("flat,night", &synthetic());
}

#[test]
fn margins_of_expressions_hold() {
    let sql = "SELECT tariff, round(SUM(clamp(kwh, 0, 60)) / 31, 1), 100.0 * DEVICES() / SUM(DEVICES()) OVER () FROM r GROUP BY 1";
    let held = coverage(sql, "flat,night", &synthetic(), 60).concat();
    assert!(
        held.iter().all(|share| *share > 85.0) && held.iter().any(|share| *share < 99.0),
        "{held:?}"
    );
}

#[test]
#[ignore = "needs the London daily file: set FLEETKEY_TEST_READINGS"]
fn margins_hold_on_london_readings() {
    let file = std::fs::read_to_string(std::env::var("FLEETKEY_TEST_READINGS").unwrap()).unwrap();
    let lines: Vec<Vec<_>> = file.lines().skip(1).map(|line| line.split(',').collect()).collect();
    let device = |lines: &[Vec<&str>]| {
        lines
            .iter()
            .map(|line| format!("('{}', {})", line[1], line[3]))
            .collect::<Vec<_>>()
            .join(", ")
    };
    assert_margins_hold(
        "Std,ToU",
        &lines.chunk_by(|a, b| a[0] == b[0]).map(device).collect::<Vec<_>>(),
    );
}
