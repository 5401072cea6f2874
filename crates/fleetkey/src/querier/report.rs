//! How a query ended, and how far its result can be trusted.

use fleetkey_core::limits::MAX_ANSWER_BYTES;
use fleetkey_core::query::Courier;
use fleetkey_core::trust::Name;
use fleetkey_query::{ENVELOPE_BYTES, LeftOut, Outcome, Plan, Release, Value as Cell};
use serde_json::{Value, json};

use super::coverage::Coverage;
use crate::error::{Reason, printable};
use crate::words::count;

const _: () = assert!(ENVELOPE_BYTES == Courier::OVERHEAD);

/// A result with all that is known of its gaps.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// What the devices released.
    pub release: Release,
    /// The classes that it lacks, where there is a fleet to account for.
    pub coverage: Option<Coverage>,
    /// The tables that the query reads.
    tables: Vec<String>,
}

/// A report in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// There is a table, and no fault kept anything out of it.
    Done,
    /// There is a table, but some devices or classes were left out.
    Incomplete,
    /// No group has enough devices.
    TooFew,
    /// The query could not be answered.
    Failed,
}

impl Report {
    /// For a result with no fleet to account for.
    #[doc(hidden)]
    pub fn of(plan: &Plan, release: Release) -> Self {
        Self { release, coverage: None, tables: plan.tables().map(str::to_owned).collect() }
    }

    /// Whether there is a table, and whether it is whole.
    pub fn verdict(&self) -> Verdict {
        let is_whole = self.release.left_out.total() == 0
            && self.short_of_budget() == 0
            && self.coverage.as_ref().is_none_or(Coverage::is_whole);
        match self.release.outcome {
            Outcome::Table { .. } if is_whole => Verdict::Done,
            Outcome::Table { .. } => Verdict::Incomplete,
            Outcome::TooFew => Verdict::TooFew,
            Outcome::Failed { .. } => Verdict::Failed,
        }
    }

    /// One line on what the table covers, or on why there is none.
    pub fn summary(&self) -> String {
        let answers = count(self.release.answers, "answer");
        match &self.release.outcome {
            Outcome::Table { .. } if let Some(noise) = &self.release.noise => format!(
                "noisy at ε = {}, with 95% margins, from {answers}; each device added at most {} to at most {}",
                noise.epsilon,
                count(noise.max_rows, "row"),
                count(noise.max_groups, "group"),
            ),
            Outcome::Table { devices, withheld, .. } => {
                let rows =
                    self.release.withheld_rows.map(|rows| format!(", with {}", count(rows, "row")));
                format!(
                    "{} covered, of {answers}; {} withheld for too few devices{}",
                    count(*devices, "device"),
                    count(*withheld, "group"),
                    rows.unwrap_or_default()
                )
            }
            Outcome::TooFew => format!(
                "too few: after {answers}, no group has the querier's minimum of devices, so nothing is released; \
                 collect more answers, or use wider groups"
            ),
            Outcome::Failed { reason } => format!("the query failed: {reason}"),
        }
    }

    /// Each cause for which devices or classes are missing, with its cure.
    pub fn warnings(&self) -> Vec<String> {
        let gaps =
            self.coverage.iter().flat_map(|coverage| coverage.warnings(self.release.answers));
        let short = Some(self.short_of_budget()).filter(|short| *short > 0).map(|short| {
            format!(
                "{} read no rows of some months, whose budget or cap is spent there; give a later --since or a lower --epsilon",
                count(short, "device")
            )
        });
        faults(&self.release.left_out, &self.tables)
            .into_iter()
            .chain(short)
            .chain(self.faintness())
            .chain(gaps)
            .collect()
    }

    /// All but the table's columns and rows, as `docs/cli.md` describes it.
    #[doc(hidden)]
    pub fn to_json(&self) -> Value {
        let (release, coverage) = (&self.release, self.coverage.as_ref());
        let gaps = coverage.iter().flat_map(|coverage| &coverage.gaps);
        let gaps =
            gaps.map(|gap| json!({ "class": gap.class.as_str(), "reason": word(gap.reason) }));
        let missing = coverage.into_iter().flat_map(Coverage::missing_classes).map(Name::as_str);
        let LeftOut { too_large, missing_column, over_budget, sql_error, .. } = release.left_out;
        let mut json = json!({
            "status": self.verdict().word(),
            "answers": release.answers,
            "left_out": {
                "too_large": too_large, "missing_column": missing_column,
                "over_budget": over_budget, "sql_error": sql_error,
            },
            "missing_classes": missing.collect::<Vec<_>>(),
            "gaps": gaps.collect::<Vec<_>>(),
            "earlier_answers": coverage.and_then(|coverage| coverage.earlier_answers),
            "warnings": self.warnings(),
        });
        match &release.outcome {
            Outcome::Table { devices, withheld, .. } => {
                json["devices"] = json!(devices);
                json["withheld"] = json!(withheld);
                json["withheld_rows"] =
                    json!(release.withheld_rows.or((*withheld == 0).then_some(0)));
            }
            Outcome::TooFew => {}
            Outcome::Failed { reason } => json["reason"] = json!(reason),
        }
        if let (Some(noise), Outcome::Table { table, .. }) = (&release.noise, &release.outcome) {
            let margin =
                |row: usize, column: &Option<Vec<Option<f64>>>| match *column.as_ref()?.get(row)? {
                    Some(f64::INFINITY) => Some(json!("Inf")),
                    margin => Some(json!(margin)),
                };
            let row = |row| noise.margins.iter().map(|column| margin(row, column)).collect();
            json["margins"] = json!((0..table.rows.len()).map(row).collect::<Vec<Vec<_>>>());
            json["noise"] = json!({
                "epsilon": noise.epsilon, "max_rows": noise.max_rows, "max_groups": noise.max_groups,
                "short_of_budget": noise.short_of_budget,
            });
            json["devices"] = Value::Null;
        }
        json
    }

    /// No fault that depends on a row is counted in a noisy result, so this is the only sign of one.
    fn faintness(&self) -> Option<String> {
        let (Some(noise), Outcome::Table { table, .. }) =
            (&self.release.noise, &self.release.outcome)
        else {
            return None;
        };
        let mut sizes = Vec::new();
        for (place, margins) in noise.margins.iter().enumerate() {
            for (row, margin) in table.rows.iter().zip(margins.iter().flatten()) {
                sizes.extend(margin.map(|margin| match row.get(place) {
                    Some(Cell::Integer(whole)) => (whole.unsigned_abs() as f64, margin),
                    Some(Cell::Real(real)) => (real.abs(), margin),
                    _ => (0.0, margin),
                }));
            }
        }
        // Noise alone takes one of so many values this far once in a hundred results.
        let margins = 1.55 + (sizes.len().max(1) as f64).ln() / 3.0;
        sizes.iter().all(|(size, margin)| *size <= margins * margin).then(|| {
            "no value can be told from zero; there may be too few devices for this --epsilon, or the query may match no row or no listed group, name a missing column, or need a longer --answer-time; try `fleetkey query check --sample`".into()
        })
    }

    fn short_of_budget(&self) -> u64 {
        self.release.noise.as_ref().map_or(0, |noise| noise.short_of_budget)
    }
}

impl Verdict {
    /// As JSON has it.
    pub fn word(self) -> &'static str {
        match self {
            Self::Done => "done",
            Self::Incomplete => "incomplete",
            Self::TooFew => "too_few",
            Self::Failed => "failed",
        }
    }
}

fn word(reason: Reason) -> &'static str {
    match reason {
        Reason::NoKey => "no_key",
        Reason::NeverSeen => "never_seen",
        Reason::LeftOut => "left_out",
        Reason::EnrolledLater => "enrolled_later",
        Reason::Lapsed => "lapsed",
        Reason::LapsedMidway => "lapsed_midway",
        Reason::Absent => "absent",
        Reason::Outdated => "outdated",
    }
}

fn faults(left_out: &LeftOut, tables: &[String]) -> Vec<String> {
    let cure = match left_out.answer_size() {
        size if size <= MAX_ANSWER_BYTES as u64 => {
            format!("submit again with --answer-size {size}")
        }
        _ => format!(
            "no answer may take more than {MAX_ANSWER_BYTES} bytes, so ask for fewer groups, or use APPROX_PERCENTILE"
        ),
    };
    let resize = format!(
        "the answer size was too small, so the result is biased against those with the most groups or values; {cure}"
    );
    let lacking = format!(
        "the table {} is missing there, or lacks a column that the query reads; `fleetkey query schema` shows what devices have",
        printable(&tables.join(" or "))
    );
    let faults = [
        (left_out.too_large, &resize[..]),
        (left_out.missing_column, &lacking),
        (left_out.over_budget, "the query took too much time or memory; simplify it"),
        (
            left_out.sql_error,
            "the query failed on their data, or they are chips and it is beyond them; try it with `fleetkey query check --sample`",
        ),
    ];
    let faults = faults.into_iter().filter(|(devices, _)| *devices > 0);
    faults.map(|(devices, why)| format!("{} left out: {why}", count(devices, "device"))).collect()
}
