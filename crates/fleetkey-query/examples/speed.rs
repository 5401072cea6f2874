//! Times each step of a query beside plain SQLite on the same synthetic rows.
//!
//! `cargo run --release -p fleetkey-query --example speed`

use std::error::Error;
use std::hint::black_box;
use std::time::Instant;

use fleetkey_query::rusqlite::Connection;
use fleetkey_query::{Access, MAX_PARTIAL_BYTES, Partial, Plan};

type Fallible<T> = Result<T, Box<dyn Error>>;

const COUNT: &str = "SELECT COUNT(*) FROM r";
const GROUPED: &str = "SELECT g, COUNT(*), AVG(kwh) FROM r GROUP BY g";

fn main() -> Fallible<()> {
    let mut access = Access::new();
    access.allow("r", None);
    println!("query    rows  bytes  load+SQLite µs  load+answer µs  ratio  decode+merge µs");
    for (name, sql, rows, runs) in [
        ("count", COUNT, 1, 5000),
        ("grouped", GROUPED, 1, 5000),
        ("grouped", GROUPED, 100, 1000),
        ("grouped", GROUPED, 100_000, 5),
    ] {
        let plan = Plan::parse(sql)?;
        let plain =
            micros(runs, || Ok(load(rows)?.prepare(sql)?.query_map([], |_| Ok(()))?.count()))?;
        let answer = micros(runs, || Ok(plan.answer(&load(rows)?, &access, MAX_PARTIAL_BYTES)))?;
        let bytes = plan.answer(&load(rows)?, &access, MAX_PARTIAL_BYTES).to_bytes();
        let mut merged = Partial::empty();
        let merge = micros(runs * 10, || Ok(merged.merge(Partial::from_bytes(&bytes)?)?))?;
        let (size, ratio) = (bytes.len(), answer / plain);
        println!("{name:7} {rows:6} {size:5} {plain:15.0} {answer:15.0} {ratio:6.1} {merge:16.2}");
    }
    Ok(())
}

/// A fresh device with readings in up to 100 groups.
fn load(rows: u32) -> Fallible<Connection> {
    let db = Connection::open_in_memory()?;
    db.execute_batch("BEGIN; CREATE TABLE r (g INTEGER, kwh REAL)")?;
    let mut insert = db.prepare("INSERT INTO r VALUES (?, ?)")?;
    for row in 0..rows {
        insert.execute((row % 100, f64::from(row) / 7.0))?;
    }
    drop(insert);
    db.execute_batch("COMMIT")?;
    Ok(db)
}

/// The mean time of a step, in the best of five rounds.
fn micros<T>(runs: u32, mut step: impl FnMut() -> Fallible<T>) -> Fallible<f64> {
    let mut best = f64::INFINITY;
    for _ in 0..5 {
        let start = Instant::now();
        (0..runs).try_for_each(|_| step().map(|output| drop(black_box(output))))?;
        best = best.min(start.elapsed().as_secs_f64() * 1e6 / f64::from(runs));
    }
    Ok(best)
}
