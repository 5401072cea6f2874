//! The sampler, the bounds, and the two together.

use std::collections::BTreeMap;

use fleetkey_query::Value;
use fleetkey_query::rusqlite::params_from_iter;
use fleetkey_tally::Value as Tallied;
use fleetkey_tally::internal::{Cell, Grid, Kind, Scale, Sink};
use prio::dp::Rational;
use prio::dp::distributions::DiscreteLaplace;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::distr::Distribution;

use super::*;
use crate::{database, fleet};

fn histogram(draws: usize, mut draw: impl FnMut() -> i64) -> BTreeMap<i64, f64> {
    let mut counts = BTreeMap::new();
    (0..draws).for_each(|_| *counts.entry(draw()).or_default() += 1.0);
    counts
}

#[test]
fn the_sampler_agrees_with_prios_and_with_the_formula() {
    const DRAWS: usize = 20_000;
    for (over, under) in [(1_u64, 1_u64), (1, 3), (7, 2), (93_000, 1000), (1 << 49, 1000)] {
        let (scale, rng) = (over as f64 / under as f64, &mut seeded(over));
        let ours = Scale { over: over.try_into().unwrap(), under: under.try_into().unwrap() };
        let theirs = DiscreteLaplace::new(Rational::from_unsigned(over, under).unwrap()).unwrap();
        let width = (scale / 2.0).ceil() as i64;
        let bin = |x: i64| x.div_euclid(width).clamp(-6, 6);
        let ours = histogram(DRAWS, || bin(ours.sample(rng)));
        let theirs = histogram(DRAWS, || bin(theirs.sample(rng).try_into().unwrap()));

        let ratio = (-1.0 / scale).exp();
        let from = |x: i64| match x {
            1.. => (-x as f64 / scale).exp() / (1.0 + ratio),
            _ => 1.0 - ((x - 1) as f64 / scale).exp() / (1.0 + ratio),
        };
        let (mut against_prio, mut against_formula) = (0.0, 0.0);
        for bin in -6..=6 {
            let [a, b] = [&ours, &theirs].map(|counts| counts.get(&bin).copied().unwrap_or(0.0));
            let lower = if bin == -6 { 1.0 } else { from(bin * width) };
            let expected =
                DRAWS as f64 * (lower - if bin == 6 { 0.0 } else { from((bin + 1) * width) });
            against_prio += (a - b).powi(2) / (a + b).max(1.0);
            against_formula += (a - expected).powi(2) / expected.max(1.0);
        }
        // Chi-squared with 12 degrees of freedom passes this once in a thousand.
        assert!(
            against_prio < 32.9 && against_formula < 32.9,
            "{scale}: {against_prio} {against_formula}"
        );
    }
}

/// The distance of `numbers` from zero in each cell, over all groups, must be within its sensitivity.
fn assert_bounded(frame: &Frame, numbers: &[i64]) {
    assert_eq!(numbers.len(), frame.numbers());
    for (place, cell) in frame.cells().iter().enumerate() {
        let moved = numbers.iter().skip(place).step_by(frame.cells().len());
        assert!(moved.map(|number| number.unsigned_abs()).sum::<u64>() <= frame.sensitivity(cell));
    }
}

fn odd_real() -> impl Strategy<Value = f64> {
    let odd = [f64::NAN, f64::INFINITY, f64::NEG_INFINITY, f64::MAX, f64::MIN, 5e-324, 0.0, -0.0];
    prop_oneof![prop::sample::select(odd.to_vec()), any::<f64>(), -100.0..100.0]
}

fn odd_value() -> impl Strategy<Value = Value> {
    let texts = ["", "1", "01", "abc", "1e999", "-9223372036854775808", "{"].map(String::from);
    prop_oneof![
        Just(Value::Null),
        (0..3_i64).prop_map(Value::Integer),
        prop::sample::select(vec![i64::MIN, i64::MAX, -1]).prop_map(Value::Integer),
        odd_real().prop_map(Value::Real),
        prop::sample::select(texts.to_vec()).prop_map(Value::Text),
        Just(Value::Blob(vec![0xff, b'9'])),
    ]
}

const QUERIES: [&str; 5] = [
    "SELECT g, COUNT(*), DEVICES(), SUM(clamp(x, -3, 60)) FROM r GROUP BY 1",
    "SELECT g, AVG(clamp(x * y, 10, 11)), COUNT(y) FILTER (WHERE x > y) FROM r GROUP BY 1",
    "SELECT abs(g), SUM(clamp(abs(x), 0, 1e-3)), AVG(clamp(x / y, -1e18, 1e18)) FROM r GROUP BY 1",
    "SELECT g, SUM(clamp(json_extract(x, '$'), 0, 5)) FROM r GROUP BY 1",
    "SELECT a.g, COUNT(*), SUM(clamp(a.x + b.y, -9, 0)) FROM r AS a, r AS b, r AS c GROUP BY 1",
];

proptest! {
    #![proptest_config(ProptestConfig { cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn no_rows_move_the_vector_past_its_sensitivity(
        sql in prop::sample::select(QUERIES.to_vec()),
        rows in prop::collection::vec([prop_oneof![(0..3_i64).prop_map(Value::Integer), odd_value()].boxed(), odd_value().boxed(), odd_value().boxed()], 0..14),
        bounds in [1..4_u32, 1..4_u32],
    ) {
        let (asked, rng) = (Asked::new(sql, &["0..2,NULL,abc"], bounds, 1000).unwrap(), &mut seeded(0));
        let db = database("CREATE TABLE r (g, x, y)");
        for row in &rows {
            db.execute("INSERT INTO r VALUES (?, ?, ?)", params_from_iter(row)).unwrap();
        }
        assert_bounded(asked.frame(), &asked.scan(db).bound(asked.frame(), rng).unwrap().0);

        // As a chip does it, with NaN left in the rows.
        let tallied = |value: &Value| match value.clone() {
            Value::Null => Tallied::Null,
            Value::Integer(whole) => Tallied::Integer(whole),
            Value::Real(real) => Tallied::Real(real),
            Value::Text(text) => Tallied::Text(text),
            Value::Blob(blob) => Tallied::Blob(blob),
        };
        let mut scan = |sink: Sink<'_>| {
            let mut rows = rows.iter().map(|row| row.iter().map(tallied).collect());
            asked.plan.portable().ok()?.scan(asked.frame(), &["g", "x", "y"], &mut rows, &|_| true, sink)
        };
        asked.frame().bound(&mut scan, rng).iter().for_each(|(numbers, _)| assert_bounded(asked.frame(), numbers));
    }

    /// The querier writes the frame, the SQL need have no clamp, and the second pass may find other rows.
    #[test]
    fn nor_do_they_under_any_frame(
        grid in (odd_real(), odd_real(), 1..u32::MAX / 16),
        passes in prop::collection::vec(prop::collection::vec((prop::option::of(0..5_usize), odd_real()), 0..30), 2),
        bounds in [1..4_u32, 1..4_u32],
    ) {
        let kinds = [Kind::Rows, Kind::Devices, Kind::Sum(Grid { origin: grid.0, step: grid.1, reach: grid.2 })];
        let cells = kinds.map(|kind| Cell { input: 0, kind }).into();
        let frame = Frame::new(vec![(0..4).map(Tallied::Integer).collect()], cells, bounds[0], bounds[1]).unwrap();
        let mut passes = passes.iter();
        let mut scan = |sink: Sink<'_>| passes.next().map(|rows| rows.iter().for_each(|(group, x)| sink(*group, &[*x])));
        assert_bounded(&frame, &frame.bound(&mut scan, &mut seeded(0)).unwrap().0);
    }
}

#[test]
fn a_frame_that_could_overflow_or_count_a_row_twice_is_refused() {
    let sum =
        |reach| vec![Cell { input: 0, kind: Kind::Sum(Grid { origin: 0.0, step: 1.0, reach }) }];
    let twice = vec![vec![Tallied::Integer(7), Tallied::Text("07".into())]];
    assert!(Frame::new(Vec::new(), sum(1 << 31), 1, 2).is_ok());
    for (lists, cells, groups, rows) in [
        (Vec::new(), sum(1 << 31), 1, 3),
        (Vec::new(), sum(u32::MAX), u32::MAX, u32::MAX),
        (Vec::new(), sum(0), 1, 1),
        (Vec::new(), Vec::new(), 1, 1),
        (vec![Vec::new()], sum(1), 1, 1),
        (twice, sum(1), 1, 1),
        (vec![(0..300).map(Tallied::Integer).collect(); 2], sum(1), 1, 1),
    ] {
        assert!(Frame::new(lists, cells, groups, rows).is_err());
    }
}

#[test]
fn groups_and_rows_are_chosen_evenly() {
    let sql = "SELECT g, SUM(clamp(x, 0, 8)) FROM r GROUP BY 1";
    let (asked, rng) = (Asked::new(sql, &["0..3"], [2, 2], 1000).unwrap(), &mut seeded(0));
    let rows = "(0, 1), (0, 2), (0, 4), (1, 8), (3, 8), (9, 8)";
    let scanned = asked.scan(fleet("g, x", &[rows]).remove(0));
    let Kind::Sum(grid) = asked.frame().cells()[0].kind else { panic!() };
    let first = histogram(9000, || {
        let (numbers, cut) = scanned.bound(asked.frame(), rng).unwrap();
        assert_eq!((cut.unlisted, cut.kept + cut.past_max_groups + cut.past_max_rows), (1, 5));
        (numbers[0] as f64 * grid.step) as i64
    });
    assert_eq!(first.keys().copied().collect::<Vec<_>>(), [0, 3, 5, 6]);
    let even = [3000.0, 2000.0, 2000.0, 2000.0];
    assert!(first.values().zip(even).all(|(seen, even)| (seen - even).abs() < 150.0), "{first:?}");
}

/// The privacy loss that `with` and `without` one device show at the least, for the event that every
/// number is at or above its value with the device.
fn loss(frame: &Frame, device: &[i64], thousandths: u32) -> f64 {
    const RELEASES: usize = 40_000;
    let rng = &mut seeded(7);
    let [with, without] = [device, &[]].map(|numbers| {
        let sum = Vector::new(device.len(), Counters::default(), numbers);
        let mut is_high = || {
            let released = sum.clone().release(frame, thousandths, rng);
            released.numbers().iter().zip(device).all(|(noisy, exact)| noisy >= exact)
        };
        (0..RELEASES).filter(|_| is_high()).count() as f64
    });
    // Each count is moved four standard deviations in the mechanism's favour.
    ((with - 4.0 * with.sqrt()) / (without + 4.0 * (without + 1.0).sqrt())).ln()
}

#[test]
fn neighbouring_fleets_differ_by_epsilon_and_the_test_would_see_more() {
    let sql = |high| format!("SELECT DEVICES(), AVG(clamp(x, 0, {high})) FROM r");
    let asked = Asked::new(&sql(10), &[], [1, 2], 1000).unwrap();
    // Its SQL lets any value through, so the frame alone holds it.
    let greedy = Asked::new(&sql(1_000_000), &[], [1, 2], 1000).unwrap();
    let scanned = greedy.scan(fleet("x", &["(500), (500), (500), (500), (500)"]).remove(0));
    let numbers = |frame: &Frame| scanned.bound(frame, &mut seeded(0)).unwrap().0;
    let frame = asked.frame();

    let honest = loss(frame, &numbers(frame), 1000);
    assert!((0.8..=1.0).contains(&honest), "{honest}");
    assert!(loss(frame, &numbers(frame), 2000) > 1.5, "half the noise");
    let mut unclamped = numbers(frame);
    let Kind::Sum(grid) = frame.cells()[2].kind else { panic!() };
    unclamped[2] = (2.0 * (500.0 - grid.origin) / grid.step) as i64;
    assert!(loss(frame, &unclamped, 1000) > 1.5, "no clamp");
}
