//! Usage: `noise SQL THOUSANDTHS MAX_ROWS RELEASES`, with a line of values `x` for each device.
//!
//! It bounds, adds up and releases the devices' answers as a fleet does, but with no keys and no
//! relay, and prints the one row of each result.

use std::io::{Write, read_to_string, stdin, stdout};

use anyhow::{Context, Result, bail};
use fleetkey_query::{Access, NoisyPlan, Outcome, Plan, Scanned, Value};
use fleetkey_tally::Value::Real;
use fleetkey_tally::internal::{Counters, Vector};

fn main() -> Result<()> {
    let Ok([_, sql, thousandths, max_rows, releases]) =
        <[String; 5]>::try_from(Vec::from_iter(std::env::args()))
    else {
        bail!("give the SQL, ε in thousandths, the most rows and the number of releases");
    };
    let (plan, thousandths, mut access) = (Plan::parse(&sql)?, thousandths.parse()?, Access::new());
    let noisy = NoisyPlan::new(plan.clone(), &[], [1, max_rows.parse()?], thousandths)?;
    let (frame, rng) = (noisy.frame(), &mut rand::rng());
    access.allow(plan.table(), None);
    let mut devices = Vec::new();
    for line in read_to_string(stdin())?.lines() {
        let rows = line.split(' ').map(|x| Some(vec![Real(x.parse().ok()?)])).collect();
        devices.push(
            Scanned::from_rows(&plan, frame, &[("x", "REAL")], || rows, &access, None)
                .context("a line is not numbers")?,
        );
    }

    for _ in 0..releases.parse()? {
        let mut sum = Vector::new(frame.numbers(), Counters::default(), &[]);
        for device in &devices {
            let (numbers, _) = device.bound(frame, rng).context("a device has no answer")?;
            sum.add(&Vector::new(numbers.len(), Counters::default(), &numbers).to_bytes());
        }
        let released = sum.release(frame, thousandths, rng).to_bytes();
        let Outcome::Table { table, .. } = noisy.read(&released, rng)?.outcome else {
            bail!("no table")
        };
        let number = |value: &Value| match value {
            Value::Integer(whole) => whole.to_string(),
            Value::Real(real) => real.to_string(),
            _ => "inf".into(),
        };
        writeln!(
            stdout(),
            "{}",
            table.rows.iter().flatten().map(number).collect::<Vec<_>>().join(" ")
        )?;
    }
    Ok(())
}
