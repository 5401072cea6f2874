//! The encodings are frozen, and their decoders survive anything.

use fleetkey_query::{Error, MAX_PARTIAL_BYTES, Outcome, Partial, Plan, Release};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use crate::{collect, database, fleet};

/// Uses every measure, every collation and every type of value.
const QUERY: &str = "SELECT tariff, COUNT(*), TOTAL(n), AVG(x), VARIANCE(x), MEDIAN(x), MIN(u), \
    MAX(u COLLATE RTRIM), COUNT(DISTINCT u COLLATE NOCASE) FROM r GROUP BY 1";

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn fixture(name: &str) -> Vec<u8> {
    let line = include_str!("../fixtures/v1.txt")
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    hex::decode(line.unwrap()).unwrap()
}

fn sample() -> (Plan, Partial) {
    let rows = [
        "('Std', 9223372036854775807, 0.1, 'a'), ('Std', 1, 0.2, x'00'), (NULL, NULL, NULL, NULL)",
        "('Std', 2, 4, 'A'), ('ToU', -3, 1.5, 2.5), ('ToU', 4, 1.5, -7)",
    ];
    let mut devices = fleet("Tariff TEXT, n INTEGER, x REAL, u", &rows);
    devices.extend([database(""), database("CREATE TABLE r (other)")]);
    let plan = Plan::parse(QUERY).unwrap();
    let partial = collect(&plan, &devices);
    (plan, partial)
}

#[test]
fn version_1_is_frozen() {
    let (plan, partial) = sample();
    for (name, partial) in
        [("partial", partial), ("dummy", Partial::dummy()), ("empty", Partial::empty())]
    {
        assert_eq!(hex::encode(partial.to_bytes()), hex::encode(fixture(name)), "{name}");
        assert_eq!(Partial::from_bytes(&fixture(name)).unwrap().to_bytes(), fixture(name));
    }
    let stored = Partial::from_bytes(&fixture("partial")).unwrap();
    for (name, release) in [
        ("table", plan.release(&stored, 1).unwrap()),
        ("too-few", plan.release(&stored, 3).unwrap()),
        ("failed", Release::failed("why", 7)),
    ] {
        assert_eq!(hex::encode(release.to_bytes()), hex::encode(fixture(name)), "{name}");
        assert_eq!(Release::from_bytes(&fixture(name)).unwrap(), release);
    }
}

#[test]
fn a_count_is_small() {
    let plan = Plan::parse("SELECT COUNT(*) FROM r").unwrap();
    assert_eq!(collect(&plan, &fleet("n", &["(1)"])).to_bytes().len(), 17);
}

#[test]
fn a_long_reason_is_cut_between_characters() {
    assert_eq!(
        Release::failed(&"€".repeat(999), 0).outcome,
        Outcome::Failed { reason: "€".repeat(341) }
    );
}

#[test]
fn invalid_partials_are_refused() {
    let decode =
        |text: &str| Partial::from_bytes(&hex::decode(text.replace(' ', "")).unwrap()).map(drop);
    assert_eq!(decode("83 02 01 850000000000"), Err(Error::Version(2)));
    // One answer from one device, with one key and no measure.
    let head = "87 01 01 850000000000 01 81830000f6 80";
    assert_eq!(decode(&format!("{head} 82 820101 820102")), Ok(()));
    for (text, why) in [
        (format!("{head} 82 820102 820101"), "keys are out of order"),
        (format!("{head} 82 820101 8201fb3ff0000000000000"), "keys are out of order"),
        (format!("{head} 81 8201fb7ff8000000000000"), "a value is NaN"),
        (format!("{head} 81 820201"), "a group's devices are miscounted"),
        (format!("{head} 81 820101 00"), "bytes after the end"),
        (format!("{head} 80"), "devices with rows but no group"),
        (format!("{head} 9bffffffffffffffff"), "cut short"),
        ("83 01 00 850100000000".into(), "more devices than answers"),
    ] {
        assert_eq!(decode(&text), Err(Error::Malformed(why)), "{text}");
    }
    let oversized = Partial::from_bytes(&vec![0; MAX_PARTIAL_BYTES + 1]);
    assert_eq!(oversized.map(drop), Err(Error::Malformed("longer than 4 MiB")));
}

#[test]
fn every_truncation_is_refused() {
    let (partial, release) = (fixture("partial"), fixture("table"));
    assert!((0..partial.len()).all(|end| Partial::from_bytes(&partial[..end]).is_err()));
    assert!((0..release.len()).all(|end| Release::from_bytes(&release[..end]).is_err()));
}

fn damaged(name: &str) -> impl Strategy<Value = Vec<u8>> {
    let original = fixture(name);
    prop::collection::vec(any::<(Index, u8)>(), 1..4).prop_map(move |changes| {
        let mut bytes = original.clone();
        changes.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
        bytes
    })
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn a_damaged_partial_is_refused_or_usable(bytes in damaged("partial")) {
        if let Ok(mut partial) = Partial::from_bytes(&bytes) {
            let encoded = partial.to_bytes();
            prop_assert_eq!(Partial::from_bytes(&encoded).unwrap().to_bytes(), encoded);
            // Enough doublings to saturate every counter.
            for _ in 0..2 {
                let release = Plan::parse(QUERY).unwrap().release(&partial, 1);
                prop_assert!(matches!(release, Ok(_) | Err(Error::Mismatch)));
                (0..66).for_each(|_| partial.merge(partial.clone()).unwrap());
            }
        }
    }

    #[test]
    fn a_damaged_release_is_refused_or_whole(bytes in damaged("table")) {
        if let Ok(release) = Release::from_bytes(&bytes) {
            prop_assert_eq!(Release::from_bytes(&release.to_bytes()).unwrap(), release);
        }
    }
}

/// These bytes were worked out from the specification, and not written by this crate.
#[test]
fn the_worked_example_of_the_specification_holds() {
    let lines = include_str!("../fixtures/answers-v1.txt").lines();
    let field = |name: &str| {
        lines.clone().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')).unwrap()
    };
    let plan = Plan::parse(field("sql")).unwrap();
    let mut merged = Partial::from_bytes(&hex::decode(field("unable")).unwrap()).unwrap();
    for device in ["a", "b"] {
        let (columns, rows) = (field("columns"), field(&format!("rows-{device}")));
        let db = database(&format!(
            "CREATE TABLE readings ({columns}); INSERT INTO readings VALUES {rows}"
        ));
        let answer = collect(&plan, &[db]);
        assert_eq!(hex::encode(answer.to_bytes()), field(&format!("answer-{device}")));
        merged.merge(answer).unwrap();
    }
    assert_eq!(hex::encode(merged.to_bytes()), field("merged"));
    assert_eq!(hex::encode(plan.release(&merged, 2).unwrap().to_bytes()), field("release"));
}

#[test]
fn measures_are_ordered_and_shared_as_specified() {
    let devices = fleet("x, y", &["(1, 2)"]);
    for (sql, codes) in [
        (
            "SELECT MAX(x) + MIN(x), COUNT(*) FROM r HAVING SUM(x) ORDER BY MEDIAN(x)",
            "850704000103",
        ),
        ("SELECT SUM(x), AVG(X), TOTAL((r.x)), SUM(y), COUNT(1), COUNT(*) FROM r", "83010100"),
        (
            "SELECT SUM(x + 1), SUM(x + 01), SUM(x) FILTER (WHERE y), SUM(CASE WHEN y THEN x END) FROM r",
            "83010101",
        ),
        (
            "SELECT SUM(DISTINCT x), COUNT(DISTINCT x), MIN(DISTINCT x COLLATE NOCASE) FROM r",
            "820a05",
        ),
        ("SELECT MIN(x) LIKE MAX(x), STDDEV(x), VARIANCE(x) FROM r", "83070402"),
    ] {
        let answer = hex::encode(collect(&Plan::parse(sql).unwrap(), &devices).to_bytes());
        assert!(answer.starts_with(&format!("8701018500000000000180{codes}81")), "{sql}: {answer}");
    }
}
