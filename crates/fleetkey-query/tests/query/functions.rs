//! Percentiles, covariances, windows and the time.

use fleetkey_query::Value::{Integer, Null, Real, Text};
use fleetkey_query::rusqlite::Connection;
use fleetkey_query::{MAX_PARTIAL_BYTES, Outcome, Partial, Plan, select};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::oracle::{percentile, real};
use crate::{collect, database, fleet, grant, parse, run, table};

fn holding(numbers: &[f64]) -> Connection {
    let db = database("CREATE TABLE r (x)");
    numbers.iter().for_each(|x| _ = db.execute("INSERT INTO r VALUES (?)", [x]).unwrap());
    db
}

#[test]
fn a_percentile_interpolates_as_sqlites_does() {
    let devices = fleet("x", &["(1), (4), (NULL)", "(6), (7.5)", "(8), (11), (11)"]);
    let all =
        [0.0, 12.5, 33.3, 50.0, 95.0, 100.0].map(|p| format!("PERCENTILE(x, {p})")).join(", ");
    // From SQLite 3.55, built with its percentile functions.
    let expected = [1.0, 3.25, 5.9959999999999996, 7.5, 11.0, 11.0].map(Real);
    assert_eq!(table(run(&format!("SELECT {all} FROM r"), &devices, 1)).rows, [expected]);
    assert_eq!(
        table(run("SELECT PERCENTILE(x, 5) FROM r WHERE x IS NULL", &devices, 1)).rows,
        [[Null]]
    );
}

#[test]
fn a_histogram_says_how_many_rows_its_tail_held_and_a_percentile_keeps_them() {
    let devices: Vec<_> = (0..20)
        .map(|home| holding(&[1.0, 2.0, if home < 4 { 30.0 + f64::from(home) } else { 3.0 }]))
        .collect();
    let plan = Plan::parse("SELECT x, COUNT(*) FROM r GROUP BY 1").unwrap();
    let release = plan.release_in_full(collect(&plan, &devices), 10).unwrap();
    assert!(matches!(release.outcome, Outcome::Table { withheld: 4, .. }));
    assert_eq!(release.withheld_rows, Some(4));
    // With no table, the count would be news of too few devices.
    assert_eq!(plan.release_in_full(collect(&plan, &devices), 21).unwrap().withheld_rows, None);
    assert_eq!(
        table(run("SELECT round(PERCENTILE(x, 95), 2) FROM r", &devices, 10)).rows,
        [[Real(30.05)]]
    );
}

#[test]
fn a_sketch_keeps_its_error_and_its_size_in_any_order_of_merges() {
    let mut rng = StdRng::seed_from_u64(1);
    for (octaves, is_signed) in
        [(1.0, false), (12.0, false), (15.0, true), (31.0, false), (400.0, true)]
    {
        let mut draw = || {
            let sign = if is_signed && rng.random() { -1.0 } else { 1.0 };
            sign * f64::exp2(octaves * (rng.random::<f64>() - 0.5))
        };
        let numbers: Vec<_> = (0..6001).map(|_| draw()).collect();
        let percents = [0.0, 1.0, 25.0, 50.0, 95.0, 100.0];
        let all = percents.map(|p| format!("APPROX_PERCENTILE(x, {p})")).join(", ");
        let plan = parse(&format!("SELECT {all} FROM r")).unwrap();
        let mut devices: Vec<_> = numbers.chunks(2500).map(holding).collect();
        let merged = collect(&plan, &devices);
        devices.reverse();
        assert_eq!(merged.to_bytes(), collect(&plan, &devices).to_bytes());
        assert!(merged.to_bytes().len() < 2049 * 7, "{}", merged.to_bytes().len());

        let row = table(plan.release(&merged, 1).unwrap()).rows.remove(0);
        for (percent, found) in percents.into_iter().zip(row) {
            let (found, truth) =
                (real(&found).unwrap(), percentile(numbers.clone(), percent).unwrap());
            // Past 2,048 bins, the smallest magnitudes count as zero.
            let expected =
                if octaves > 32.0 && (25.0..=50.0).contains(&percent) { 0.0 } else { truth };
            assert!(
                (found - expected).abs() <= expected.abs() / 128.0,
                "{octaves} {percent}: {found} {truth}"
            );
        }
    }
}

#[test]
fn an_outlier_costs_a_sketch_nothing_and_small_integers_are_exact() {
    let devices = [holding(&[0.0, 3.0, 127.0, f64::INFINITY, -1e300])];
    let sql = "SELECT APPROX_PERCENTILE(x, 25), APPROX_PERCENTILE(x, 50), APPROX_PERCENTILE(x, 75) FROM r";
    assert_eq!(table(run(sql, &devices, 1)).rows, [[Real(0.0), Real(3.0), Real(127.0)]]);
}

#[test]
fn a_correlation_keeps_its_digits_beside_timestamps() {
    let devices = fleet(
        "t, x",
        &["(1700000000, 0.001), (1700000001, 0.003), (5, NULL)", "(1700000002, 0.005)"],
    );
    let sql = "SELECT round(CORR(t, x), 12), round(COVAR_SAMP(t, x), 12), CORR(t, 1), COVAR_POP(t, NULL) FROM r";
    assert_eq!(table(run(sql, &devices, 1)).rows, [[Real(1.0), Real(0.002), Null, Null]]);
}

#[test]
fn devices_counts_each_once() {
    let devices = fleet("x", &["(1), (1), (9)", "(1)", "(2)"]);
    let sql = "SELECT DEVICES(), DEVICES() FILTER (WHERE x = 1), DEVICES() FILTER (WHERE 0), COUNT(*) FROM r";
    assert_eq!(table(run(sql, &devices, 1)).rows, [[3, 2, 0, 5].map(Integer)]);
}

#[test]
fn a_window_sees_no_withheld_group() {
    let devices =
        fleet("day, x", &["(1, 10), (2, 20), (3, 999), (4, 40)", "(1, 1), (2, 2), (4, 4)"]);
    let sql = "SELECT day, SUM(SUM(x)) OVER (), lag(day) OVER w, MEDIAN(SUM(x)) OVER (w ROWS 1 PRECEDING) \
               FROM r GROUP BY day WINDOW w AS (ORDER BY day)";
    let rows = table(run(sql, &devices, 2)).rows;
    assert_eq!(rows[2], [Integer(4), Integer(77), Integer(2), Real(33.0)]);
    assert!(Plan::parse(sql).unwrap().for_chips().is_ok());
}

#[test]
fn the_owner_has_the_same_functions_in_any_frame() {
    let sql = "SELECT percentile(x, 50) OVER w, covar_pop(x, x) OVER w, clamp(x, 2, 4.5) FROM r WINDOW w AS (ROWS 1 PRECEDING)";
    let rows = select(&database("CREATE TABLE r (x); INSERT INTO r VALUES (1), (3), (7)"), sql)
        .unwrap()
        .rows;
    assert_eq!(
        rows,
        [
            [Real(1.0), Real(0.0), Integer(2)],
            [Real(2.0), Real(1.0), Integer(3)],
            [Real(5.0), Real(4.0), Real(4.5)]
        ]
    );
}

#[test]
fn now_is_written_out_so_that_any_device_can_answer() {
    let sql = "SELECT date('NOW', '-1 day'), strftime('%Y') AS y, time(), CURRENT_TIMESTAMP, date(coalesce(NULL, 'now')), \
               timediff('now', 'now') > '', COUNT(*) FROM r WHERE day < date('now') AND day <> 'now'";
    let plan = parse(sql).unwrap();
    assert!(!plan.is_extended() && plan.for_chips().is_ok());
    let on_device = Plan::parse(plan.text()).unwrap();
    let devices = fleet("day", &["('2013-02-02'), ('2013-02-03')"]);
    let result = table(on_device.release(&collect(&on_device, &devices), 1).unwrap());
    let times = ["2013-02-02", "2013", "04:05:06", "2013-02-03 04:05:06", "2013-02-03"]
        .map(|text| Text(text.into()));
    assert_eq!(result.rows, [[&times[..], &[Integer(1), Integer(1)]].concat()]);
    assert_eq!(result.columns[..4], ["date('NOW', '-1 day')", "y", "time()", "CURRENT_TIMESTAMP"]);

    let inner = "SELECT SUM(n) FROM (SELECT COUNT(*) AS n FROM r WHERE day < date('now'))";
    assert_eq!(table(run(inner, &devices, 1)).rows, [[Integer(1)]]);
    for unsure in ["date(iif(day = 'now', 1, 2))", "date('now', 'localtime')", "date('now' || '')"]
    {
        let error = parse(&format!("SELECT COUNT(*) FROM (SELECT {unsure} FROM r)")).unwrap_err();
        assert!(error.to_string().contains("clock"), "{error}");
    }
}

#[test]
fn only_what_version_1_lacks_is_extended() {
    let is_extended = |part: &str| parse(&format!("SELECT {part}")).unwrap().is_extended();
    assert!(!is_extended("MEDIAN(x), STDDEV(DISTINCT x), COUNT(*), MAX(sqrt(x)) FROM r"));
    for part in [
        "DEVICES() FROM r",
        "PERCENTILE(x, 5) FROM r",
        "CORR(x, y) FROM r",
        "SUM(clamp(x, 0, 1)) FROM r",
        "SUM(COUNT(*)) OVER () FROM r",
        "COUNT(*) FROM r WINDOW w AS ()",
        "COUNT(*) FROM r, s",
        "COUNT(*) FROM r WHERE x IN s",
        "COUNT(*) FROM \"fleetkey.columns\"",
    ] {
        assert!(is_extended(part), "{part}");
    }
}

#[test]
fn another_dialects_function_names_the_form_that_works() {
    for (call, form, works) in [
        ("quantile_cont(x, 0.95)", "PERCENTILE(x, 95)", true),
        ("VAR(x)", "VAR_SAMP(x)", true),
        ("date_trunc('month', t)", "date(t, 'start of month')", true),
        ("count_if(x)", "COUNT(*) FILTER", false),
        ("PERCENTILE(x, 101)", "from 0 to 100", false),
        ("PERCENTILE(x, t)", "from 0 to 100", false),
        ("DEVICES(x)", "wrong number", false),
        ("pair(x, t)", "spelling", false),
        ("rank()", "needs OVER", false),
        ("SUM(rank() OVER ())", "--per-device", false),
    ] {
        let ask = |call| Plan::parse(&format!("SELECT {call} FROM r GROUP BY t"));
        let error = ask(call).unwrap_err().to_string();
        assert!(error.contains(form) && (!works || ask(form).is_ok()), "{call}: {error}");
    }
}

#[test]
fn a_month_of_half_hours_for_twenty_segments_fits() {
    let plan = Plan::parse("SELECT segment, time, COUNT(*), AVG(kwh), STDDEV(kwh), MIN(kwh), MAX(kwh) FROM r GROUP BY 1, 2").unwrap();
    let mut merged = Partial::empty();
    for segment in 0..20 {
        let home = database(&format!(
            "CREATE TABLE r AS WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n LIMIT 2 * 1488) \
             SELECT 'synthetic segment {segment}' AS segment, datetime('2013-01-01', (i / 2 * 30) || ' minutes') AS time, \
             0.1 + i / 7.0 AS kwh FROM n"
        ));
        merged.merge(plan.answer(&home, &grant("r", None), 1 << 20)).unwrap();
    }
    assert!(merged.to_bytes().len() <= MAX_PARTIAL_BYTES, "{}", merged.to_bytes().len());
    assert_eq!(table(plan.release(&merged, 1).unwrap()).rows.len(), 20 * 1488);
}
