//! Showing how a query ended.

use std::process::ExitCode;

use anyhow::Result;
use fleetkey::querier::{Coverage, Reason};
use fleetkey::{LeftOut, Name, Outcome, Release, limits};
use fleetkey_core::query::Courier;
use serde_json::{Value, json};

use crate::output::{count, note, say_json};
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
pub fn print(release: &Release, coverage: Option<&Coverage>, format: Format) -> Result<ExitCode> {
    match (&release.outcome, format) {
        (_, Format::Json) => say_json(&to_json(release, coverage))?,
        (Outcome::Table { table, .. }, _) => table::print(table, format)?,
        _ => {}
    }
    Ok(explain(release, coverage))
}

/// Says on standard error what the result covers or why there is none, and gives the exit status.
pub fn explain(release: &Release, coverage: Option<&Coverage>) -> ExitCode {
    let answers = count(release.answers, "answer");
    let status = match &release.outcome {
        Outcome::Table { devices, withheld, .. } => {
            note!(
                "{} covered, of {answers}; {} withheld for too few devices",
                count(*devices, "device"),
                count(*withheld, "group")
            );
            if is_whole(release, coverage) { 0 } else { INCOMPLETE }
        }
        Outcome::TooFew => {
            note!(
                "too few: after {answers}, no group has the querier's minimum of devices, so nothing is released; \
                 collect more answers, use wider groups, or check the table's name"
            );
            TOO_FEW
        }
        Outcome::Failed { reason } => {
            note!("error: the query failed: {reason}");
            1
        }
    };
    warnings(release, coverage).iter().for_each(|warning| note!("warning: {warning}"));
    status.into()
}

pub fn to_json(release: &Release, coverage: Option<&Coverage>) -> Value {
    let gaps = coverage.iter().flat_map(|coverage| &coverage.gaps);
    let gaps =
        gaps.map(|gap| json!({ "class": gap.class.as_str(), "reason": reason_word(gap.reason) }));
    let missing = coverage.into_iter().flat_map(Coverage::missing_classes).map(Name::as_str);
    let LeftOut { too_large, missing_column, over_budget, sql_error, .. } = release.left_out;
    let mut json = json!({
        "status": null,
        "answers": release.answers,
        "left_out": {
            "too_large": too_large, "missing_column": missing_column,
            "over_budget": over_budget, "sql_error": sql_error,
        },
        "missing_classes": missing.collect::<Vec<_>>(),
        "gaps": gaps.collect::<Vec<_>>(),
        "earlier_answers": coverage.and_then(|coverage| coverage.earlier_answers),
        "warnings": warnings(release, coverage),
    });
    match &release.outcome {
        Outcome::Table { table, devices, withheld } => {
            let mut table = table::to_json(table);
            json["status"] = if is_whole(release, coverage) { "done" } else { "incomplete" }.into();
            json["devices"] = json!(devices);
            json["withheld"] = json!(withheld);
            json["columns"] = table["columns"].take();
            json["rows"] = table["rows"].take();
        }
        Outcome::TooFew => json["status"] = "too_few".into(),
        Outcome::Failed { reason } => {
            json["status"] = "failed".into();
            json["reason"] = json!(reason);
        }
    }
    json
}

fn is_whole(release: &Release, coverage: Option<&Coverage>) -> bool {
    release.left_out.total() == 0 && coverage.is_none_or(Coverage::is_whole)
}

fn reason_word(reason: Reason) -> &'static str {
    match reason {
        Reason::NoKey => "no_key",
        Reason::NeverSeen => "never_seen",
        Reason::LeftOut => "left_out",
        Reason::EnrolledLater => "enrolled_later",
        Reason::Lapsed => "lapsed",
        Reason::LapsedMidway => "lapsed_midway",
        Reason::Absent => "absent",
        _ => "other",
    }
}

fn warnings(release: &Release, coverage: Option<&Coverage>) -> Vec<String> {
    let gaps = coverage.into_iter().flat_map(|coverage| coverage.warnings(release.answers));
    faults(&release.left_out).into_iter().chain(gaps).collect()
}

fn faults(left_out: &LeftOut) -> Vec<String> {
    let size = left_out.bytes_needed.saturating_add(Courier::OVERHEAD as u64);
    let resize = if size <= limits::MAX_ANSWER_BYTES as u64 {
        format!("the answer size was too small; submit again with --answer-size {size}")
    } else {
        format!(
            "the answer size was too small; try --answer-size {}, the largest, or ask for fewer groups",
            limits::MAX_ANSWER_BYTES
        )
    };
    let faults = [
        (left_out.too_large, &resize[..]),
        (
            left_out.missing_column,
            "the table lacks a column that the query reads; check the spelling",
        ),
        (left_out.over_budget, "the query took too much time or memory; simplify it"),
        (
            left_out.sql_error,
            "the query failed on their data, or they are chips and it is beyond them; try it with `fleetkey device sql`",
        ),
    ];
    let faults = faults.into_iter().filter(|(devices, _)| *devices > 0);
    faults.map(|(devices, why)| format!("{} left out: {why}", count(devices, "device"))).collect()
}
