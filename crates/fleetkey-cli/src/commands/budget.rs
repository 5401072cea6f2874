//! `fleetkey querier budget` and `fleetkey device budget`

use std::time::Duration;

use anyhow::Result;
use fleetkey::{Clock, Epsilon, Home, Month, Name};
use fleetkey_core::budget::MONTHS;
use serde_json::{Value, json};

use crate::context::Context;
use crate::output::{note, say_json};
use crate::table;

#[derive(clap::Args)]
pub struct Settings {
    /// What all queriers together may spend of each month; it starts at 10
    #[arg(long, value_name = "E")]
    cap: Option<Epsilon>,
    /// Answer every query that is not noisy with a dummy; --noisy-only=false undoes it
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = clap::builder::BoolishValueParser::new())]
    noisy_only: Option<bool>,
}

pub fn of_querier(context: &Context) -> Result<()> {
    let mut querier = context.querier()?;
    if let Err(error) = querier.refresh(&context.relay()?.with_patience(Duration::ZERO)) {
        note!(
            "warning: the authority may have changed the budget since this home last heard: {error}"
        );
    }
    let (budget, months) =
        (querier.budget(), account(&querier, Some(querier.name()), Some(querier.budget())));
    if context.json {
        return Ok(say_json(&json!({ "budget": budget.to_f64(), "months": months }))?);
    }
    note!("Noisy queries may spend ε {budget} of each month. Nothing refills it.");
    Ok(table::print_list(months, &["months", "spent", "left"], false)?)
}

pub fn of_device(settings: &Settings, context: &Context) -> Result<()> {
    let mut device = context.device()?;
    settings.cap.map(|cap| device.set_cap(cap)).transpose()?;
    settings.noisy_only.map(|only| device.set_noisy_only(only)).transpose()?;
    let (cap, is_noisy_only) = (device.cap(), device.is_noisy_only());
    let mut months = account(&device, None, Some(cap));
    months.extend(device.spenders().flat_map(|querier| account(&device, Some(querier), None)));
    if context.json {
        return Ok(say_json(
            &json!({ "cap": cap.to_f64(), "noisy_only": is_noisy_only, "months": months }),
        )?);
    }
    let exact = if is_noisy_only {
        "get only dummies"
    } else {
        "are answered, and cost nothing; --noisy-only stops that"
    };
    note!("Noisy queries may together spend ε {cap} of each month. Exact queries {exact}.");
    months
        .iter_mut()
        .filter(|line| line["querier"].is_null())
        .for_each(|line| line["querier"] = "(all)".into());
    Ok(table::print_list(months, &["querier", "months", "spent", "left"], false)?)
}

/// A line for each run of months that have spent the same, latest first.
fn account(home: &Home, querier: Option<&Name>, limit: Option<Epsilon>) -> Vec<Value> {
    let now = Month::of(Clock::default().now());
    let all: Vec<_> = (0..=MONTHS)
        .map(|back| now.minus(back))
        .map(|month| (month, home.spent(querier, month)))
        .collect();
    let oldest = home.spent(querier, Month::UNDATED);
    let mut runs: Vec<_> = all
        .chunk_by(|a, b| a.1 == b.1)
        .filter_map(|run| Some((Some(run.last()?.0), run.first()?.0, run.first()?.1)))
        .collect();
    match runs.last_mut() {
        Some((first, _, spent)) if *spent == oldest => *first = None,
        _ => runs.push((None, now.minus(MONTHS + 1), oldest)),
    }
    let line = |(first, last, spent): (Option<Month>, Month, Epsilon)| {
        let months = match first {
            Some(only) if only == last => only.to_string(),
            Some(first) => format!("{first} to {last}"),
            None => format!("up to {last}"),
        };
        json!({
            "querier": querier.map(Name::as_str), "months": months, "spent": spent.to_f64(),
            "left": limit.map(|limit| limit.less(spent).to_f64()),
            "first": first.map(|month| month.to_string()), "last": last.to_string(),
        })
    };
    runs.into_iter().map(line).collect()
}
