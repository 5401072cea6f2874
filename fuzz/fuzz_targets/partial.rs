//! `Partial` and `Release`: decoding, merging and releasing.
//!
//! Input: a byte that picks the query, then one encoding or a pair of them.
#![no_main]

use std::sync::LazyLock;

use fleetkey_fuzz::{files, halves, pair, sow};
use fleetkey_query::rusqlite::Connection;
use fleetkey_query::{Access, Error, MAX_PARTIAL_BYTES, Outcome, Partial, Plan, Release};
use fleetkey_tally::internal::Screened;

/// The first is the query of the frozen fixture.
const QUERIES: [&str; 5] = [
    "SELECT tariff, COUNT(*), TOTAL(n), AVG(x), VARIANCE(x), MEDIAN(x), MIN(u), \
     MAX(u COLLATE RTRIM), COUNT(DISTINCT u COLLATE NOCASE) FROM r GROUP BY 1",
    "SELECT SUM(n), SUM(x), SUM(DISTINCT n), AVG(DISTINCT x), STDDEV(x) FROM r",
    "SELECT u COLLATE NOCASE, n, COUNT(x) FROM r GROUP BY 1, 2 HAVING n > 0 ORDER BY 3 LIMIT 2",
    "SELECT MEDIAN(n) FROM r",
    "SELECT DEVICES(), PERCENTILE(x, 95), APPROX_PERCENTILE(n, 5), CORR(n, x) FROM r",
];

static PLANS: LazyLock<[Plan; 5]> = LazyLock::new(|| QUERIES.map(|sql| Plan::parse(sql).unwrap()));

libfuzzer_sys::fuzz_target!(init: sow(seeds), |data: &[u8]| {
    let [query, rest @ ..] = data else { return };
    if let Ok(release) = Release::from_bytes(rest) {
        assert_round_trip(&release);
    }
    let plan = &PLANS[usize::from(*query) % PLANS.len()];
    // This also takes the measures that a chip releases.
    if let Ok(release) = plan.read_release(rest) {
        assert_round_trip(&release);
    }
    let (a, b) = halves(rest);
    let (Ok(a), Ok(b)) = (Partial::from_bytes(a), Partial::from_bytes(b)) else { return };
    assert_stable(&a);
    release(plan, &a);

    let mut same = Partial::empty();
    same.merge(a.clone()).unwrap();
    assert_eq!(same.to_bytes(), a.to_bytes(), "the empty partial is not neutral");

    let (mut ab, mut ba) = (a.clone(), b.clone());
    let merged = ab.merge(b);
    assert_eq!(merged, ba.merge(a.clone()));
    if merged.is_err() {
        return assert_eq!(ab.to_bytes(), a.to_bytes(), "a failed merge left a mark");
    }
    assert_stable(&ab);
    let counts = |release: Release| (release.answers, release.left_out);
    assert_eq!(release(plan, &ab).map(counts), release(plan, &ba).map(counts));
});

/// The next device must be able to read what this one writes.
fn assert_stable(partial: &Partial) {
    let bytes = partial.to_bytes();
    assert_eq!(Partial::from_bytes(&bytes).unwrap().to_bytes(), bytes);
}

fn release(plan: &Plan, partial: &Partial) -> Option<Release> {
    let release = plan.release(partial, 2).inspect_err(|e| assert_eq!(*e, Error::Mismatch)).ok()?;
    if let Outcome::Table { devices, .. } = release.outcome {
        assert!(devices >= 2, "a table of too few devices");
    }
    assert_round_trip(&release);
    Some(release)
}

fn assert_round_trip(release: &Release) {
    assert_eq!(Release::from_bytes(&release.to_bytes()).as_ref(), Ok(release));
}

/// The frozen fixtures, and two real answers to each query.
fn seeds() -> Vec<Vec<u8>> {
    let fixtures = files("fleetkey-query/tests/fixtures").concat();
    let fixtures = fixtures.lines().filter_map(|line| hex::decode(line.split_once(' ')?.1).ok());
    let mut seeds: Vec<_> = fixtures.map(|bytes| [&[0], &bytes[..]].concat()).collect();
    let mut access = Access::new();
    access.allow("r", None);
    for (number, plan) in (0..).zip(&*PLANS) {
        let rows = ["('a', 1, 0.5, 'u'), ('b', -7, 1e300, x'00')", "('a', 1, 2, 'U')"];
        let [a, b] = rows.map(|rows| {
            let db = Connection::open_in_memory().unwrap();
            let table = "CREATE TABLE r (Tariff TEXT, n INTEGER, x REAL, u)";
            db.execute_batch(&format!("{table}; INSERT INTO r VALUES {rows}")).unwrap();
            plan.answer(&db, &access, MAX_PARTIAL_BYTES).to_bytes()
        });
        let measures =
            Screened::new(fleetkey_tally::Partial::from_bytes(&a).unwrap(), 1).to_bytes();
        seeds.extend([pair(&a, &b), a, measures].map(|bytes| [&[number], &bytes[..]].concat()));
    }
    seeds
}
