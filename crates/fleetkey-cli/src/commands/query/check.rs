//! `fleetkey query check`

use std::process::ExitCode;

use anyhow::Result;
use fleetkey::querier::Report;
use fleetkey::{Clock, import};
use fleetkey_query::Plan;
use fleetkey_simulate::Data;
use serde_json::json;

use super::Question;
use crate::context::Context;
use crate::output::{count, note, printable, say, say_json};
use crate::release;
use crate::sheets::{self, Named};
use crate::table::Format;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    question: Question,
    /// Run the query on this file, as one device's rows; add further tables as NAME=FILE
    #[arg(long, value_name = "FILE")]
    sample: Vec<Named>,
    /// Deal the sample out to devices by this column, and apply the minimum group
    #[arg(long, value_name = "COLUMN", requires = "sample")]
    device_column: Option<String>,
    /// How to print the sample's table
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    #[command(flatten)]
    import: import::Options,
}

pub fn run(args: &Args, context: &Context) -> Result<ExitCode> {
    let (sql, options) = (&args.question.sql, args.question.options());
    let plan = options.plan(sql, Clock::default().now())?;
    let querier = context.home().is_ok().then(|| context.querier()).transpose()?;
    match &querier {
        Some(querier) => querier.check(sql, options)?,
        None => note!("note: with no --home, grants and the minimum group are not checked"),
    }
    let rights = querier.map(|querier| querier.rights());
    let sample = args.try_out(&plan, rights.as_ref())?;

    let (steps, beyond_chips) = (plan.steps(), options.beyond_chips(sql)?);
    let (size, min_group) = (options.fitted_to(&plan).answer_size, rights.map(|(_, least)| least));
    let is_enough = plan
        .longest_answer()
        .is_some_and(|bytes| bytes + fleetkey_query::ENVELOPE_BYTES <= size as usize);
    let format = args.format.or_json(context.json);
    if format == Format::Json {
        say_json(&json!({
            "sql": plan.text(), "tables": plan.tables().collect::<Vec<_>>(),
            "device_sql": steps.scan, "groups": steps.keys, "measures": steps.measures,
            "min_group": min_group, "answer_size": size, "answer_size_is_enough": is_enough,
            "chips": beyond_chips.is_none(), "beyond_chips": beyond_chips, "version_1": !plan.is_extended(),
            "sample_answer_size": sample.as_ref().map(|(_, needed)| needed),
            "sample": sample.as_ref().map(|(report, _)| release::to_json(report)),
        }))?;
        return Ok(sample.map_or(ExitCode::SUCCESS, |(report, _)| release::explain(&report)));
    }

    let mut room = match (is_enough, options.pad_fully) {
        (true, _) => format!("{size} bytes, which any answer fits"),
        (false, true) => format!("{size} bytes; a device that needs more is left out"),
        (false, false) => format!("{size} bytes; `query run` asks again if a device needs more"),
    };
    room.extend(sample.iter().map(|(_, needed)| format!("; the sample needs {needed}")));
    let groups = if steps.keys.is_empty() {
        "one, of all rows".into()
    } else {
        format!("by {}", steps.keys.join(", "))
    };
    let least = min_group
        .map(|least| format!("; any with fewer than {} is withheld", count(least, "device")));
    let mut lines =
        vec![("on each device", steps.scan), ("groups", groups + &least.unwrap_or_default())];
    let labels = std::iter::once("merged").chain(std::iter::repeat(""));
    lines.extend(labels.zip(steps.measures));
    lines.extend([
        ("answer size", room),
        ("chips", beyond_chips.map_or("can run it".into(), |why| format!("cannot run it: {why}"))),
        ("version 1", if plan.is_extended() { "cannot answer it" } else { "can answer it" }.into()),
    ]);
    for (label, text) in lines {
        let line = format!(
            "{label:<14}  {}",
            printable(&text.split_whitespace().collect::<Vec<_>>().join(" "))
        );
        // A sample's CSV has standard output to itself.
        if sample.is_some() && format == Format::Csv { note!("{line}") } else { say!("{line}")? }
    }
    let Some((report, _)) = sample else { return Ok(ExitCode::SUCCESS) };
    if format == Format::Table {
        say!("")?;
    }
    release::print(&report, format)
}

impl Args {
    /// The result on the sample, if there is one, and the answer size that it needs.
    fn try_out(
        &self,
        plan: &Plan,
        rights: Option<&(fleetkey_query::Access, u32)>,
    ) -> Result<Option<(Report, usize)>> {
        if self.sample.is_empty() {
            return Ok(None);
        }
        let named = |table: &&str| self.sample.iter().any(|file| file.is_for(table));
        let usual =
            plan.tables().find(|table| !named(table) && !table.contains('.')).unwrap_or("readings");
        let tables = sheets::read_all(&self.sample, usual, &self.import)?;
        let (data, min_group) = match &self.device_column {
            Some(column) => {
                (Data::deal(tables, Some(column))?, rights.map_or(1, |(_, least)| *least))
            }
            None => (Data::whole(tables), 1),
        };
        let (sql, options) = (self.question.sql.clone(), self.question.options());
        let question = fleetkey_simulate::Question { sql, options, data };
        fleetkey_simulate::try_out(&question, rights.map(|(access, _)| access), min_group).map(Some)
    }
}
