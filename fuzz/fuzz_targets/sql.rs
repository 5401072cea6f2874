//! SQL, from `Plan::parse_in` through two devices' answers to the release.
//!
//! Input: the query. The devices differ only in a column that is not granted, so any difference
//! between their answers is a leak.
#![no_main]

use fleetkey_fuzz::{literals, sow};
use fleetkey_query::rusqlite::Connection;
use fleetkey_query::{Access, Dialect, MIN_ANSWER_BYTES, Outcome, Partial, Plan, Release};

const GRANTED: [&str; 8] = ["tariff", "kwh", "n", "x", "u", "g", "t", "day"];
const ANSWER_BYTES: usize = 4096;

thread_local! {
    static DEVICES: [Connection; 2] = ["1", "'two'"].map(device);
}

libfuzzer_sys::fuzz_target!(init: sow(seeds), |data: &[u8]| {
    let Ok(sql) = str::from_utf8(data) else { return };
    let mut dialect = Dialect::default();
    (dialect.per_device, dialect.now) = (true, Some(0));
    let Ok(plan) = Plan::parse_in(sql, dialect) else { return };
    let mut access = Access::new();
    for column in GRANTED {
        plan.tables().for_each(|table| access.allow(table, Some(column)));
    }
    let answer = |db: &Connection, size: usize| {
        let bytes = plan.answer(db, &access, size).to_bytes();
        assert!(bytes.len() <= size);
        bytes
    };
    let answers = DEVICES.with(|[a, b]| {
        answer(a, MIN_ANSWER_BYTES);
        [a, b].map(|db| answer(db, ANSWER_BYTES))
    });

    let mut merged = Partial::empty();
    for bytes in &answers {
        let partial = Partial::from_bytes(bytes).unwrap();
        // Steps on a device find a column without a grant missing.
        let is_refused = plan.check(&access).is_err() && !plan.is_extended();
        assert!(!is_refused || partial.is_dummy(), "an answer without a grant");
        merged.merge(partial).unwrap();
    }
    let release = plan.release(&merged, 2).unwrap();
    assert_eq!(release.answers, 2);
    assert_eq!(Release::from_bytes(&release.to_bytes()).as_ref(), Ok(&release));
    // The budget includes time, so it may stop one device and not the other.
    assert!(answers[0] == answers[1] || release.left_out.over_budget > 0, "the answers differ");
    let too_few = plan.release(&merged, 3).unwrap().outcome;
    assert!(!matches!(too_few, Outcome::Table { .. }), "a table of too few devices");
});

/// Synthetic rows, as the table `r` and the view `readings`.
fn device(secret: &str) -> Connection {
    let db = Connection::open_in_memory().unwrap();
    db.execute_batch(&format!(
        "CREATE TABLE r (Tariff TEXT, kwh REAL, n INTEGER, x REAL, u, g NUMERIC,
                         t TEXT COLLATE NOCASE, day TEXT, secret DEFAULT {secret});
         INSERT INTO r (tariff, kwh, n, x, u, g, t, day) VALUES
             ('Std', 0.25, 9223372036854775807, 1e308, 'a', 1, 'é', '2024-01-31 06:30:00'),
             ('Std', 4, -3, -0.0, x'00ff', 1.5, 'A ', '2024-02-29'),
             ('ToU', 1.5, 0, 0.1, 7, 'g', '', 'never'),
             (NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
         CREATE VIEW readings AS SELECT * FROM r"
    ))
    .unwrap();
    db
}

/// The tests' queries, and their fragments in two places of a query.
fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let queries = |text: String| {
        if text.contains("SELECT") {
            return vec![text];
        }
        let grouped = format!("SELECT {text}, SUM(x) FROM readings GROUP BY 1");
        vec![format!("SELECT {text} FROM r"), grouped]
    };
    literals("fleetkey-query/tests/query").into_iter().flat_map(queries).map(String::into_bytes)
}
