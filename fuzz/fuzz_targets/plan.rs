//! A portable plan: decoding it, and running it on awkward rows.
#![no_main]

use fleetkey_fuzz::{files, sow};
use fleetkey_tally::Value::{Blob, Integer, Null, Real, Text};
use fleetkey_tally::{MAX_PLAN_BYTES, Partial, Plan, Room, Value};

const COLUMNS: [&str; 6] = ["n", "x", "word", "time", "secs", "secret"];
const ANSWER_BYTES: usize = 512;

libfuzzer_sys::fuzz_target!(init: sow(seeds), |data: &[u8]| {
    let Ok(plan) = Plan::from_bytes(data) else { return };
    let bytes = plan.to_bytes();
    assert!(bytes.len() <= MAX_PLAN_BYTES);
    assert_eq!(Plan::from_bytes(&bytes).unwrap().to_bytes(), bytes);

    let answer = |rows: &[[Value; 6]]| {
        let granted = |name: Option<&str>| name.is_none_or(|n| !n.eq_ignore_ascii_case("secret"));
        plan.answer(&COLUMNS, rows, granted, Room::new(ANSWER_BYTES, 16 << 10)).to_bytes()
    };
    let (ours, theirs) = (rows(&Integer(1)), rows(&Blob(vec![2])));
    // One row that the plan is unable to run would hide the rest, so each is tried alone too.
    for (ours, theirs) in ours.chunks(1).zip(theirs.chunks(1)).chain([(&ours[..], &theirs[..])]) {
        let bytes = answer(ours);
        assert!(bytes.len() <= ANSWER_BYTES);
        assert_eq!(Partial::from_bytes(&bytes).unwrap().to_bytes(), bytes);
        assert_eq!(answer(theirs), bytes, "the answer depends on a column without a grant");
    }
});

fn rows(secret: &Value) -> [[Value; 6]; 5] {
    let text = |text: &str| Text(text.into());
    [
        [Integer(7), Real(2.675), text("a"), text("2013-01-31 23:30:00"), Integer(0)],
        [Integer(-2), Real(-0.0), text("07"), text("2016-02-29"), Integer(1_700_000_000)],
        [Integer(i64::MIN), Real(f64::INFINITY), text(""), text("9999-12-31T23:59Z"), Integer(-1)],
        [Integer(i64::MAX), Real(4.1e-9), text("é"), text("2013-01-3é"), Integer(i64::MAX)],
        [Null, Real(f64::NAN), Null, Null, Real(4.5e15 - 0.5)],
    ]
    .map(|[n, x, word, time, secs]| [n, x, word, time, secs, secret.clone()])
}

/// The frozen fixture, and a few small plans.
fn seeds() -> Vec<Vec<u8>> {
    let fixtures = files("fleetkey-query/tests/fixtures").concat();
    let frozen = fixtures.lines().filter_map(|line| hex::decode(line.strip_prefix("plan ")?).ok());
    let compiled = [
        "SELECT COUNT(*) FROM r",
        "SELECT round(x, 8) AS k, MEDIAN(n), STDDEV(round(secs)) FROM r GROUP BY k",
        "SELECT strftime('%Y %j %w', time), COUNT(DISTINCT word) FROM r GROUP BY 1",
    ]
    .map(|sql| fleetkey_query::Plan::parse(sql).unwrap().portable().unwrap().to_bytes());
    frozen.chain(compiled).collect()
}
