//! `fleetkey query`

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use fleetkey::querier::{QueryOptions, QueryState, Submitted};
use fleetkey::{Clock, QueryId, Relay, Release, limits};
use indicatif::ProgressBar;
use serde_json::json;

use super::querier::{self, as_querier, with_querier};
use crate::context::{Context, resolve, span};
use crate::output::{count, names, note, say, say_json, time_json, working};
use crate::release;
use crate::table::{self, Format};

/// How often a wait updates its count of answers. The result itself arrives at once.
const PROGRESS_EVERY: Duration = Duration::from_secs(3);
/// How often a wait for keys looks for new shares.
const LOOK_EVERY: Duration = Duration::from_secs(1);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Ask a question: get the keys, submit it, wait, and print the table
    #[command(after_help = format!("\
Example:
  fleetkey query run 'SELECT tariff, AVG(kwh) FROM readings GROUP BY 1' --size 1000 --home grid

If it is interrupted, the same command finds the same query again.

{}", release::EXIT_HELP))]
    Run {
        #[command(flatten)]
        question: Question,
        /// How to print the table
        #[arg(long, value_enum, default_value = "table")]
        format: Format,
        /// It always waits; the flag is taken for the sake of `query result`'s users
        #[arg(long, hide = true)]
        wait: bool,
    },
    /// Submit a query under the keys that there are, and print its id
    #[command(after_help = "\
Example:
  fleetkey query submit 'SELECT tariff, AVG(kwh) FROM readings GROUP BY 1' --size 1000 --home grid")]
    Submit(Question),
    /// Print a query's result, or say what it waits for
    #[command(after_help = release::EXIT_HELP)]
    Result {
        #[command(flatten)]
        which: Which,
        /// Wait until there is a result
        #[arg(long)]
        wait: bool,
        /// How to print the table
        #[arg(long, value_enum, default_value = "table")]
        format: Format,
    },
    /// End collection now; devices merge the answers so far
    Close(Which),
    /// End a query with no result, and have its answers deleted
    Cancel(Which),
    /// List the queries submitted here
    List,
}

#[derive(clap::Args)]
pub struct Question {
    /// A SELECT with aggregates over one table, in SQLite's dialect
    sql: String,
    /// End collection once this many devices have answered
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=i64::MAX as u64))]
    size: Option<u64>,
    /// End collection after this long in any case
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = span)]
    deadline: Duration,
    #[command(flatten)]
    answer: AnswerSize,
}

#[derive(clap::Args)]
pub struct Which {
    /// The query's id, or the start of it
    id: String,
}

#[derive(clap::Args)]
pub struct AnswerSize {
    /// The size to which every answer is padded; raise it if devices have many groups or values
    /// [default: 4096, or less if no answer can be that long]
    #[arg(
        long, value_name = "BYTES",
        value_parser = clap::value_parser!(u32).range(limits::MIN_ANSWER_BYTES as i64..=limits::MAX_ANSWER_BYTES as i64),
    )]
    answer_size: Option<u32>,
}

impl AnswerSize {
    pub fn options(&self) -> QueryOptions {
        let mut options = QueryOptions::default();
        if let Some(size) = self.answer_size {
            (options.answer_size, options.pad_fully) = (size, true);
        }
        options
    }
}

pub fn run(command: Command, context: &Context) -> Result<ExitCode> {
    match command {
        Command::Run { question, format, .. } => {
            return ask(&question, format.or_json(context.json), context);
        }
        Command::Submit(question) => submit(&question, context)?,
        Command::Result { which, wait, format } => {
            return result(which.resolve(context)?, wait, format.or_json(context.json), context);
        }
        Command::Close(which) => {
            let (id, relay) = (which.resolve(context)?, context.relay()?);
            as_querier(context, |querier| querier.close_query(&relay, id))?;
            note!("Collection has ended. Next, run `fleetkey query result {id:.12} --wait`.");
        }
        Command::Cancel(which) => {
            let (id, relay) = (which.resolve(context)?, context.relay()?);
            as_querier(context, |querier| querier.cancel_query(&relay, id))?;
            note!("Cancelled query {id:.12}.");
        }
        Command::List => {
            let describe = |query: Submitted| {
                json!({
                    "query": query.id.to_string(), "at": time_json(query.at), "done": query.done, "sql": query.sql,
                    "cancelled": query.cancelled, "resubmitted_as": query.resubmitted_as.map(|id| id.to_string()),
                })
            };
            let list = context.querier()?.queries().into_iter().map(describe).collect();
            table::print_list(list, &["query", "at", "done", "cancelled", "sql"], context.json)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn submit(question: &Question, context: &Context) -> Result<()> {
    let (relay, options) = (context.relay()?, question.options());
    let id = as_querier(context, |querier| querier.submit(&relay, &question.sql, options))?;
    if context.json { say_json(&json!({ "query": id.to_string() })) } else { say!("{id}") }?;
    tell_of_chips(question)?;
    let size = options
        .size
        .map(|size| format!("after {}, or ", count(size, "answer")))
        .unwrap_or_default();
    let deadline = Clock::default().now().plus(options.deadline);
    note!(
        "Collection ends {size}at {deadline}. Next, run `fleetkey query result {id:.12} --wait`."
    );
    Ok(())
}

/// A querier cannot see which devices are chips, so this is said to every fleet.
fn tell_of_chips(question: &Question) -> Result<()> {
    if let Some(why) = question.options().beyond_chips(&question.sql)? {
        note!("note: this query is beyond the chips, which have no SQLite: {why}");
    }
    Ok(())
}

fn ask(question: &Question, format: Format, context: &Context) -> Result<ExitCode> {
    let (relay, options, mut watch) = (context.relay()?, question.options(), Watch::new());
    let mut known = None;
    tell_of_chips(question)?;
    loop {
        let started = Instant::now();
        let asking = watch.step(context, |querier| querier.ask(&relay, &question.sql, options))?;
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

fn result(id: QueryId, wait: bool, format: Format, context: &Context) -> Result<ExitCode> {
    let (relay, mut watch) = (context.relay()?, Watch::new());
    loop {
        let state = watch.step(context, |querier| querier.result(&relay, id))?;
        if let QueryState::Done(release) = &state {
            return watch.print(context, id, release, format);
        }
        if !wait {
            drop(watch);
            let (phase, answers, words) = progress(&state);
            if format == Format::Json {
                say_json(&json!({ "status": "waiting", "phase": phase, "answers": answers }))?;
            }
            note!("waiting: {words}; ask again later, or add --wait");
            return Ok(release::WAITING.into());
        }
        watch.show(&state);
        if matches!(state, QueryState::AwaitingKeys { .. }) {
            let synced = watch.step(context, |querier| querier.sync(&relay))?;
            watch.spinner.suspend(|| querier::tell(&synced, false));
            watch.say(querier::problems(&synced));
        }
        watch.wait(context, &relay, Some(id), &state)?;
    }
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
        let (.., words) = progress(state);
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
        let Some(mut id) = id.filter(|_| !matches!(state, QueryState::AwaitingKeys { .. })) else {
            std::thread::sleep(LOOK_EVERY);
            return Ok(());
        };
        // The relay knows a query that was submitted again only by its latest id.
        for query in context.querier()?.queries() {
            id = query.resubmitted_as.filter(|_| query.id == id).unwrap_or(id);
        }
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
        let coverage = context.querier()?.coverage(id)?;
        release::print(release, coverage.as_ref(), format)
    }
}

/// The phase for scripts, the answers so far, and the words for people.
fn progress(state: &QueryState) -> (&'static str, u64, String) {
    match state {
        QueryState::Collecting { answers, size, deadline, .. } => {
            let of = size.map(|size| format!(" of {size}")).unwrap_or_default();
            (
                "collecting",
                *answers,
                format!("collecting answers, {answers}{of} so far, until {deadline}"),
            )
        }
        QueryState::Merging { answers, .. } => (
            "merging",
            *answers,
            format!("{} collected; devices merge them as they sync", count(*answers, "answer")),
        ),
        QueryState::AwaitingKeys { classes, .. } if !classes.is_empty() => {
            ("keys", 0, format!("the keys need a visit from a device of {}", names(classes)))
        }
        QueryState::AwaitingKeys { .. } => (
            "keys",
            0,
            "it needs new keys; once a device has synced, `fleetkey querier sync` submits it"
                .into(),
        ),
        _ => ("unknown", 0, String::new()),
    }
}

impl Question {
    fn options(&self) -> QueryOptions {
        let mut options = self.answer.options();
        (options.size, options.deadline) = (self.size, self.deadline);
        options
    }
}

impl Which {
    fn resolve(&self, context: &Context) -> Result<QueryId> {
        resolve(&self.id, context.querier()?.queries().into_iter().map(|query| query.id), "query")
    }
}
