//! A portable plan, alone or in the frame of a noisy query: decoding it, and running it on awkward rows.
#![no_main]

use fleetkey_fuzz::{files, sow};
use fleetkey_tally::Value::{Blob, Integer, Null, Real, Text};
use fleetkey_tally::internal::{Counters, Frame, Sink, Vector};
use fleetkey_tally::{MAX_PLAN_BYTES, Partial, Plan, Room, Value};
use rand_core::SeedableRng as _;

const COLUMNS: [&str; 6] = ["n", "x", "word", "time", "secs", "secret"];
const ANSWER_BYTES: usize = 512;

libfuzzer_sys::fuzz_target!(init: sow(seeds), |data: &[u8]| {
    if let Ok((frame, plan)) = Frame::from_bytes(data, 256) {
        return noisy(&frame, &plan);
    }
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

fn noisy(frame: &Frame, plan: &[u8]) {
    let Some(plan) = Plan::from_bytes(plan).ok().filter(|_| frame.numbers() <= 256) else { return };
    let (all, rng) = (rows(&Null), &mut chacha20::ChaCha20Rng::seed_from_u64(0));
    for rows in all.chunks(1).chain([&all[..2], &all[..]]) {
        let mut scan = |sink: Sink<'_>| {
            plan.scan(frame, &COLUMNS, &mut rows.iter().map(Vec::from), &|_| true, sink)
        };
        let Some((numbers, _)) = frame.bound(&mut scan, rng) else { continue };
        for (place, cell) in frame.cells().iter().enumerate() {
            let moved = numbers.iter().skip(place).step_by(frame.cells().len());
            assert!(
                moved.map(|number| number.unsigned_abs()).sum::<u64>() <= frame.sensitivity(cell)
            );
        }
        let released = Vector::new(256, Counters::default(), &numbers).release(frame, 1, rng);
        assert_eq!(released.numbers().len(), frame.numbers());
    }
}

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
    let plan =
        fleetkey_query::Plan::parse("SELECT DEVICES(), AVG(clamp(x, 0, 9)) FROM r GROUP BY n")
            .unwrap();
    let (groups, portable) =
        (fleetkey_query::group_list(["-2..7"]).unwrap(), plan.for_chips().unwrap());
    let noisy = fleetkey_query::NoisyPlan::new(plan, &[groups], [2, 1], 1).unwrap();
    frozen.chain(compiled).chain([noisy.frame().to_bytes(&portable)]).collect()
}
