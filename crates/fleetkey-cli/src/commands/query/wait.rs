//! Waiting for a result.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use fleetkey::querier::{QueryState, Question};
use fleetkey::{QueryId, Relay, Release};
use indicatif::ProgressBar;
use serde_json::json;

use crate::commands::querier::{self, with_querier};
use crate::context::Context;
use crate::output::{note, say_json, working};
use crate::release;
use crate::table::Format;

/// How often a wait updates its count of answers. The result itself arrives at once.
const PROGRESS_EVERY: Duration = Duration::from_secs(3);
/// How often a wait for keys looks for new shares.
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// Long enough for a relay or its database to restart.
const OUTAGE: Duration = Duration::from_secs(120);

pub fn ask(question: Question<'_>, format: Format, context: &Context) -> Result<ExitCode> {
    let (mut relay, mut watch) = (context.relay()?, Watch::new());
    let mut known = None;
    loop {
        let started = Instant::now();
        let asking = watch.step(context, |querier| querier.ask_question(&relay, question))?;
        relay = patient(relay, context);
        watch.spinner.suspend(|| {
            querier::tell(&asking.synced, false);
            if let Some(id) = asking.query.filter(|_| known.is_none()) {
                note!("This is query {id:.12}. If interrupted, run the same command again.");
            }
        });
        watch.say(querier::problems(&asking.synced));
        known = asking.query;
        match (asking.query, asking.state) {
            (Some(id), QueryState::Done(release)) => {
                let status = watch.print(context, id, &release, format)?;
                context.querier()?.acknowledge(id)?;
                return Ok(status);
            }
            (query, state) => {
                watch.show(&state);
                querier::rest_after(started);
                watch.wait(context, &relay, query, &state)?;
            }
        }
    }
}

pub fn result(id: QueryId, wait: bool, format: Format, context: &Context) -> Result<ExitCode> {
    let (mut relay, mut watch) = (context.relay()?, Watch::new());
    loop {
        let state = watch.step(context, |querier| querier.result(&relay, id))?;
        if let QueryState::Done(release) = &state {
            return watch.print(context, id, release, format);
        }
        if !wait {
            drop(watch);
            let (phase, answers) = progress(&state);
            if format == Format::Json {
                say_json(&json!({ "status": "waiting", "phase": phase, "answers": answers }))?;
            }
            note!("waiting: {state}; ask again later, or add --wait");
            return Ok(release::WAITING.into());
        }
        relay = patient(relay, context);
        watch.show(&state);
        if matches!(state, QueryState::AwaitingKeys { .. }) {
            let synced = watch.step(context, |querier| querier.sync(&relay))?;
            watch.spinner.suspend(|| querier::tell(&synced, false));
            watch.say(querier::problems(&synced));
        }
        watch.wait(context, &relay, Some(id), &state)?;
    }
}

/// Once a relay has answered, its URL is right, and a failure is likely to pass.
fn patient(relay: Relay, context: &Context) -> Relay {
    relay.with_patience(context.retry_for.unwrap_or(OUTAGE))
}

/// A wait on one query, which says each thing once.
struct Watch {
    spinner: ProgressBar,
    said: Vec<String>,
}

impl Watch {
    fn new() -> Self {
        Self { spinner: working("asking the relay"), said: Vec::new() }
    }

    fn step<T>(
        &mut self,
        context: &Context,
        step: impl FnOnce(&mut fleetkey::Querier) -> fleetkey::Result<T>,
    ) -> Result<T> {
        let mut remarks = Vec::new();
        let outcome = with_querier(context, &mut remarks, step);
        self.say(remarks);
        outcome
    }

    fn say(&mut self, remarks: impl IntoIterator<Item = String>) {
        for remark in remarks {
            if !self.said.contains(&remark) {
                self.spinner.suspend(|| note!("{remark}"));
                self.said.push(remark);
            }
        }
    }

    fn show(&self, state: &QueryState) {
        let words = state.to_string();
        if self.spinner.is_hidden() && self.spinner.message() != words {
            note!("waiting: {words}");
        }
        self.spinner.set_message(words);
    }

    fn wait(
        &self,
        context: &Context,
        relay: &Relay,
        id: Option<QueryId>,
        state: &QueryState,
    ) -> Result<()> {
        let Some(id) = id.filter(|_| !matches!(state, QueryState::AwaitingKeys { .. })) else {
            std::thread::sleep(LOOK_EVERY);
            return Ok(());
        };
        let id = context.querier()?.latest(id)?;
        let asked = Instant::now();
        relay.wait_for_result(id, PROGRESS_EVERY)?;
        // A relay that never holds a request must not turn this into a busy loop.
        std::thread::sleep(Duration::from_millis(100).saturating_sub(asked.elapsed()));
        Ok(())
    }

    fn print(
        self,
        context: &Context,
        id: QueryId,
        release: &Release,
        format: Format,
    ) -> Result<ExitCode> {
        drop(self);
        let report = context.querier()?.report(id, release.clone())?;
        release::print(&report, format)
    }
}

/// The phase for scripts, and the answers so far.
pub fn progress(state: &QueryState) -> (&'static str, u64) {
    match state {
        QueryState::Collecting { answers, .. } => ("collecting", *answers),
        QueryState::Merging { answers, .. } => ("merging", *answers),
        QueryState::AwaitingKeys { .. } => ("keys", 0),
        _ => ("unknown", 0),
    }
}
