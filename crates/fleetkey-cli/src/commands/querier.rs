//! `fleetkey querier`

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fleetkey::querier::{Action, Synced};
use fleetkey::{Name, Querier, Relay};
use serde_json::{Value, json};

use crate::context::{Context, span};
use crate::output::{count, kind_word, names, note, say, say_json};
use crate::service::{self, LONGEST_PAUSE, Said};

/// A sync checks every credential, so in a large fleet it rests this many times as long as it took.
const REST: u32 = 4;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Do all that is due, once: make, replace and renew both keys, and see queries through
    Sync,
    /// Keep doing that, until stopped
    Run {
        /// Sleep this long between rounds, in place of waiting at the relay for news
        #[arg(long, value_name = "DURATION", value_parser = span)]
        every: Option<Duration>,
    },
    /// Show what noisy queries have spent of each month, and what is left
    Budget,
}

pub fn run(command: Command, context: &Context) -> Result<()> {
    let relay = context.relay()?;
    match command {
        Command::Budget => super::budget::of_querier(context),
        Command::Sync => {
            let (synced, remarks) = sync(context, &relay)?;
            if context.json {
                say_json(&to_json(&synced))?;
            } else if synced.actions.is_empty() {
                note!("Nothing was due.");
            }
            tell(&synced, context.json);
            remarks.iter().for_each(|remark| note!("{remark}"));
            let problems = count(synced.problems.len(), "problem");
            ensure!(synced.problems.is_empty(), "the sync met {problems}, and did all else");
            Ok(())
        }
        Command::Run { every } => {
            note!("Running as querier {}.", service::start(|| context.querier())?.name());
            service::forever(every, |said| round(context, &relay, every, said))
        }
    }
}

/// Runs `step` in the querier's home, which is open only meanwhile. Its warnings are added to
/// `remarks` whether or not it fails.
pub fn with_querier<T>(
    context: &Context,
    remarks: &mut Vec<String>,
    step: impl FnOnce(&mut Querier) -> fleetkey::Result<T>,
) -> Result<T> {
    let mut querier = context.querier()?;
    let outcome = step(&mut querier).map_err(|error| querier.root_cause(error));
    let cause = outcome.as_ref().err().map(ToString::to_string);
    let warnings =
        querier.take_warnings().into_iter().map(|one| querier.root_cause(one).to_string());
    remarks.extend(
        warnings.filter(|one| Some(one) != cause.as_ref()).map(|one| format!("warning: {one}")),
    );
    Ok(outcome?)
}

/// [`with_querier`], with the warnings printed at once.
pub fn as_querier<T>(
    context: &Context,
    step: impl FnOnce(&mut Querier) -> fleetkey::Result<T>,
) -> Result<T> {
    let mut remarks = Vec::new();
    let outcome = with_querier(context, &mut remarks, step);
    remarks.iter().for_each(|remark| note!("{remark}"));
    outcome
}

/// Says on standard error what a sync did.
pub fn tell(synced: &Synced, json: bool) {
    synced.actions.iter().filter(|_| !json).for_each(|action| note!("{action}"));
}

pub fn problems(synced: &Synced) -> impl Iterator<Item = String> {
    synced.problems.iter().map(|problem| format!("problem: {problem}"))
}

pub fn rest_after(started: Instant) {
    std::thread::sleep(started.elapsed() * REST);
}

fn round(context: &Context, relay: &Relay, every: Option<Duration>, said: &mut Said) -> Result<()> {
    let started = Instant::now();
    let (synced, remarks) = sync(context, relay)?;
    if context.json && !synced.actions.is_empty() {
        say!("{}", to_json(&synced))?;
    }
    tell(&synced, context.json);
    said.once(remarks);
    if every.is_none() {
        rest_after(started);
        relay.wait_for_news(synced.bookmark, LONGEST_PAUSE)?;
    }
    Ok(())
}

fn sync(context: &Context, relay: &Relay) -> Result<(Synced, Vec<String>)> {
    let mut remarks = Vec::new();
    let synced = with_querier(context, &mut remarks, |querier| querier.sync(relay))?;
    remarks.extend(problems(&synced));
    remarks.push(match (synced.ready, &synced.awaited[..]) {
        (true, []) => "Both keys are ready.".into(),
        (true, classes) => {
            format!("Both keys are ready, but wait for a device of {}.", names(classes))
        }
        (false, []) => "The keys wait for a device to sync.".into(),
        (false, classes) => format!("The keys wait for a device of {}.", names(classes)),
    });
    Ok((synced, remarks))
}

fn describe(action: Action) -> Value {
    let on_key = |word: &str, kind, id: fleetkey::ExchangeId| json!({ "action": word, "key": kind_word(kind), "exchange": id.to_string() });
    let on_query =
        |word: &str, id: fleetkey::QueryId| json!({ "action": word, "query": id.to_string() });
    match action {
        Action::Started(kind, id) => on_key("started", kind, id),
        Action::Rekeyed(kind, id) => on_key("rekeyed", kind, id),
        Action::Closed(kind, id) => on_key("closed", kind, id),
        Action::Refilled(kind, id) => on_key("refilled", kind, id),
        Action::Resubmitted(id) => on_query("resubmitted", id),
        Action::Fetched(id) => on_query("fetched", id),
        _ => json!({ "action": "other" }),
    }
}

fn to_json(synced: &Synced) -> Value {
    json!({
        "ready": synced.ready,
        "awaited_classes": synced.awaited.iter().map(Name::as_str).collect::<Vec<_>>(),
        "actions": synced.actions.iter().map(|action| describe(*action)).collect::<Vec<_>>(),
        "problems": synced.problems.iter().map(ToString::to_string).collect::<Vec<_>>(),
    })
}
