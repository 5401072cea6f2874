//! Showing how a query ended.

use std::process::ExitCode;

use anyhow::Result;
use fleetkey::Outcome;
use fleetkey::querier::{Report, Verdict};
use serde_json::Value;

use crate::output::{note, say_json};
use crate::table::{self, Format};

/// The exit status while a query has no result yet.
pub const WAITING: u8 = 3;
/// No group has enough devices.
const TOO_FEW: u8 = 4;
/// There is a table, but a fault kept some devices or classes out of it.
const INCOMPLETE: u8 = 5;

pub const EXIT_HELP: &str = "\
Exit status:
  0  the table is complete      3  still waiting
  1  the query failed           4  too few devices in every group
                                5  there is a table, but some devices or classes were left out";

/// Prints the result, with what it covers on standard error.
pub fn print(report: &Report, format: Format) -> Result<ExitCode> {
    match (&report.release.outcome, format) {
        (_, Format::Json) => say_json(&to_json(report))?,
        (Outcome::Table { table, .. }, _) => match &report.release.noise {
            Some(noise) => table::print_noisy(table, noise, format)?,
            None => table::print(table, format)?,
        },
        _ => {}
    }
    Ok(explain(report))
}

/// Says on standard error what the result covers or why there is none, and gives the exit status.
pub fn explain(report: &Report) -> ExitCode {
    let (status, kind) = match report.verdict() {
        Verdict::Done => (0, ""),
        Verdict::Incomplete => (INCOMPLETE, ""),
        Verdict::TooFew => (TOO_FEW, ""),
        _ => (1, "error: "),
    };
    note!("{kind}{}", report.summary());
    report.warnings().iter().for_each(|warning| note!("warning: {warning}"));
    status.into()
}

pub fn to_json(report: &Report) -> Value {
    let mut json = report.to_json();
    if let Outcome::Table { table, .. } = &report.release.outcome {
        let mut table = table::to_json(table);
        json["columns"] = table["columns"].take();
        json["rows"] = table["rows"].take();
    }
    json
}
