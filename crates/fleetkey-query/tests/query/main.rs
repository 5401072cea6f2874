//! Tests of the crate through its public interface. All data is synthetic.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod differential;
mod format;
mod functions;
mod generate;
mod generate_steps;
mod noisy;
mod oracle;
mod per_device;
mod portable;
mod refusals;
mod results;
mod sandbox;

use fleetkey_query::rusqlite::Connection;
use fleetkey_query::{Access, Dialect, MAX_PARTIAL_BYTES, Outcome, Partial, Plan, Release, Table};

fn database(script: &str) -> Connection {
    let db = Connection::open_in_memory().unwrap();
    db.execute_batch(script).unwrap();
    db
}

/// One device for each list of rows, all with the table `r`.
fn fleet(columns: &str, devices: &[&str]) -> Vec<Connection> {
    let device =
        |rows| database(&format!("CREATE TABLE r ({columns}); INSERT INTO r VALUES {rows}"));
    devices.iter().map(device).collect()
}

fn grant(table: &str, column: Option<&str>) -> Access {
    let mut access = Access::new();
    access.allow(table, column);
    access
}

/// Every answer goes through its encoding, as it would on its way through a relay.
fn collect(plan: &Plan, devices: &[Connection]) -> Partial {
    let mut access = Access::new();
    plan.tables().for_each(|table| access.allow(table, None));
    let mut merged = Partial::empty();
    for db in devices {
        let bytes = plan.answer(db, &access, MAX_PARTIAL_BYTES).to_bytes();
        merged.merge(Partial::from_bytes(&bytes).unwrap()).unwrap();
    }
    merged
}

/// With steps on each device, at 2013-02-03 04:05:06.
fn parse(sql: &str) -> Result<Plan, fleetkey_query::Error> {
    let mut dialect = Dialect::default();
    (dialect.per_device, dialect.now) = (true, Some(1_359_864_306));
    Plan::parse_in(sql, dialect)
}

fn run(sql: &str, devices: &[Connection], min_group: u32) -> Release {
    let plan = parse(sql).unwrap();
    plan.release(&collect(&plan, devices), min_group).unwrap()
}

fn table(release: Release) -> Table {
    match release.outcome {
        Outcome::Table { table, .. } => table,
        other => panic!("no table: {other:?}"),
    }
}

fn reason(release: Release) -> String {
    match release.outcome {
        Outcome::Failed { reason } => reason,
        other => panic!("no failure: {other:?}"),
    }
}
