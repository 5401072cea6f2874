//! `fleetkey query check`

use std::process::ExitCode;

use anyhow::Result;
use fleetkey::querier::{Noise, Prepared};
use fleetkey::{Clock, import};
use fleetkey_query::{Access, ENVELOPE_BYTES, Plan};
use fleetkey_simulate::{Data, Trial};
use serde_json::json;

use super::{Question, forecast};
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
    let noise = args.question.form.noise.read()?;
    let question = args.question.with(noise.as_ref());
    let prepared = question.prepare(Clock::default().now())?;
    let Prepared { plan, options, noisy } = &prepared;
    let querier = context.home().is_ok().then(|| context.querier()).transpose()?;
    match &querier {
        Some(querier) => querier.check_question(question)?,
        None => {
            note!("note: with no --home, grants, budgets and the minimum group are not checked")
        }
    }
    let rights = querier.as_ref().map(|querier| querier.rights());
    let sample = args.try_out(plan, noise.clone(), rights.as_ref())?;
    let cuts = sample.as_ref().and_then(|trial| trial.cuts.as_ref());
    let forecast =
        noisy.as_ref().map(|noisy| forecast::of(noisy, querier.as_ref(), cuts)).transpose()?;

    let (steps, beyond_chips, size) = (plan.steps(), prepared.beyond_chips(), options.answer_size);
    let min_group = rights.map(|(_, least)| least).filter(|_| noisy.is_none());
    let is_enough = noisy.is_some()
        || plan.longest_answer().is_some_and(|bytes| bytes + ENVELOPE_BYTES <= size as usize);
    let suits_version_1 =
        querier.as_ref().map_or(!prepared.is_extended(), |querier| !querier.hides(&prepared));
    let format = args.format.or_json(context.json);
    if format == Format::Json {
        say_json(&json!({
            "sql": plan.text(), "tables": plan.tables().collect::<Vec<_>>(),
            "device_sql": steps.scan, "groups": steps.keys, "measures": steps.measures,
            "min_group": min_group, "answer_size": size, "answer_size_is_enough": is_enough,
            "chips": beyond_chips.is_none(), "beyond_chips": beyond_chips, "version_1": suits_version_1,
            "noise": forecast.map(|forecast| forecast.json),
            "sample_answer_size": sample.as_ref().map(|trial| trial.answer_size),
            "sample": sample.as_ref().map(|trial| release::to_json(&trial.report)),
        }))?;
        return Ok(sample.map_or(ExitCode::SUCCESS, |trial| release::explain(&trial.report)));
    }

    let mut room = match (is_enough, question.options.pad_fully) {
        (true, _) => format!("{size} bytes, which any answer fits"),
        (false, true) => format!("{size} bytes; a device that needs more is left out"),
        (false, false) => format!("{size} bytes; `query run` asks again if a device needs more"),
    };
    room.extend(sample.iter().map(|trial| format!("; the sample needs {}", trial.answer_size)));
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
        ("version 1", if suits_version_1 { "can answer it" } else { "cannot answer it" }.into()),
    ]);
    lines.extend(forecast.into_iter().flat_map(|forecast| forecast.lines));
    for (label, text) in lines {
        let line = format!(
            "{label:<14}  {}",
            printable(&text.split_whitespace().collect::<Vec<_>>().join(" "))
        );
        // A sample's CSV has standard output to itself.
        if sample.is_some() && format == Format::Csv { note!("{line}") } else { say!("{line}")? }
    }
    let Some(trial) = sample else { return Ok(ExitCode::SUCCESS) };
    if format == Format::Table {
        say!("")?;
    }
    release::print(&trial.report, format)
}

impl Args {
    fn try_out(
        &self,
        plan: &Plan,
        noise: Option<Noise>,
        rights: Option<&(Access, u32)>,
    ) -> Result<Option<Trial>> {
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
        let (sql, options) = (self.question.sql.clone(), self.question.with(None).options);
        let question = fleetkey_simulate::Question { sql, options, noise, data };
        fleetkey_simulate::try_out(&question, rights.map(|(access, _)| access), min_group).map(Some)
    }
}
