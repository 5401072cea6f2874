//! `fleetkey query`

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use fleetkey::querier::{QueryOptions, QueryState, Submitted};
use fleetkey::{Clock, Querier, limits};
use serde_json::json;

use crate::context::{Context, resolve, span};
use crate::output::{count, note, say, say_json, time_json, working};
use crate::release;
use crate::table::{self, Format};

/// How often `--wait` updates its count of answers. The result itself arrives at once.
const PROGRESS_EVERY: Duration = Duration::from_secs(3);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Submit an aggregate query, and print its id
    #[command(after_help = "\
Example:
  fleetkey query submit 'SELECT tariff, AVG(kwh) FROM readings GROUP BY 1' --size 1000 --home grid")]
    Submit {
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
    },
    /// Print a query's result, or say what it waits for
    #[command(after_help = release::EXIT_HELP)]
    Result {
        /// The query's id, or the start of it
        id: String,
        /// Wait until there is a result
        #[arg(long)]
        wait: bool,
        /// How to print the table
        #[arg(long, value_enum, default_value = "table")]
        format: Format,
    },
    /// List the queries submitted here
    List,
}

#[derive(clap::Args)]
pub struct AnswerSize {
    /// The size to which every answer is padded; raise it if devices have many groups or values
    #[arg(
        long, value_name = "BYTES", default_value_t = QueryOptions::default().answer_size,
        value_parser = clap::value_parser!(u32).range(limits::MIN_ANSWER_BYTES as i64..=limits::MAX_ANSWER_BYTES as i64),
    )]
    pub answer_size: u32,
}

pub fn run(command: Command, context: &Context) -> Result<ExitCode> {
    match command {
        Command::Submit { sql, size, deadline, answer } => {
            let mut options = QueryOptions::default();
            (options.size, options.deadline, options.answer_size) =
                (size, deadline, answer.answer_size);
            let mut querier = context.querier()?;
            let submitted = querier.submit(&context.relay()?, &sql, options);
            warn(&mut querier, &mut Vec::new());
            let id = submitted?;
            if context.json {
                say_json(&json!({ "query": id.to_string() }))
            } else {
                say!("{id}")
            }?;
            let size = size
                .map(|size| format!("after {}, or ", count(size, "answer")))
                .unwrap_or_default();
            let deadline = Clock::default().now().plus(deadline);
            note!(
                "Collection ends {size}at {deadline}. Next, run `fleetkey query result {id:.12} --wait`."
            );
        }
        Command::Result { id, wait, format } => {
            return result(&id, wait, format.or_json(context.json), context);
        }
        Command::List => {
            let describe = |query: Submitted| json!({ "query": query.id.to_string(), "at": time_json(query.at), "done": query.done, "sql": query.sql });
            let list = context.querier()?.queries().into_iter().map(describe).collect();
            table::print_list(list, &["query", "at", "done", "sql"], context.json)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn result(id: &str, wait: bool, format: Format, context: &Context) -> Result<ExitCode> {
    let relay = context.relay()?;
    let id = resolve(id, context.querier()?.queries().into_iter().map(|query| query.id), "query")?;
    let (spinner, mut warned) = (working("asking the relay"), Vec::new());
    loop {
        let mut querier = context.querier()?;
        let state = querier.result(&relay, id);
        spinner.suspend(|| warn(&mut querier, &mut warned));
        drop(querier);
        let (phase, answers, words) = match state? {
            QueryState::Done(release) => {
                drop(spinner);
                return release::print(&release, format);
            }
            QueryState::Collecting { answers, size, deadline, .. } => {
                let of = size.map(|size| format!(" of {size}")).unwrap_or_default();
                (
                    "collecting",
                    answers,
                    format!("collecting answers, {answers}{of} so far, until {deadline}"),
                )
            }
            QueryState::Merging { answers, .. } => (
                "merging",
                answers,
                format!("{} collected; devices merge them as they sync", count(answers, "answer")),
            ),
            _ => ("unknown", 0, String::new()),
        };
        if !wait {
            drop(spinner);
            if format == Format::Json {
                say_json(&json!({ "status": "waiting", "phase": phase, "answers": answers }))?;
            }
            note!("waiting: {words}; ask again later, or add --wait");
            return Ok(release::WAITING.into());
        }
        if spinner.is_hidden() && spinner.message() != words {
            note!("waiting: {words}");
        }
        spinner.set_message(words);
        let asked = std::time::Instant::now();
        relay.wait_for_result(id, PROGRESS_EVERY)?;
        // A relay that never holds a request must not turn this into a busy loop.
        std::thread::sleep(Duration::from_millis(100).saturating_sub(asked.elapsed()));
    }
}

fn warn(querier: &mut Querier, warned: &mut Vec<String>) {
    for warning in querier.take_warnings().iter().map(ToString::to_string) {
        if !warned.contains(&warning) {
            note!("warning: {warning}");
            warned.push(warning);
        }
    }
}
