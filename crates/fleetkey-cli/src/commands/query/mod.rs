//! `fleetkey query`

mod check;
mod forecast;
mod list;
mod noise;
mod wait;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use fleetkey::querier::{self, Noise, QueryOptions, SCHEMA_SQL};
use fleetkey::{Clock, QueryId, limits};
use serde_json::json;

use super::querier::as_querier;
use crate::context::{Context, resolve, span};
use crate::output::{count, note, say, say_json};
use crate::release;
use crate::table::Format;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Ask a question: get the keys, submit it, wait, and print the table
    #[command(after_help = format!("\
Example:
  fleetkey query run 'SELECT tariff, AVG(kwh) FROM readings GROUP BY 1' --size 1000 --home grid
  fleetkey query run 'SELECT tariff, AVG(clamp(kwh, 0, 60)) FROM readings GROUP BY 1' \\
    --epsilon 1 --groups flat,night --max-rows 31 --home stats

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
    /// Show what a query would run where, and what it gives on a sample; nothing is sent
    #[command(after_help = "\
Example:
  fleetkey query check 'SELECT tariff, AVG(kwh) FROM readings GROUP BY 1' --sample readings.csv --home grid")]
    Check(Box<check::Args>),
    /// Ask the fleet which of the granted tables and columns exist, and on how many devices
    #[command(after_help = release::EXIT_HELP)]
    Schema {
        #[command(flatten)]
        collection: Collection,
        /// How to print the table
        #[arg(long, value_enum, default_value = "table")]
        format: Format,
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
    /// List the queries submitted here, with the state of each
    List,
}

#[derive(clap::Args)]
pub struct Question {
    /// A SELECT with aggregates, in SQLite's dialect
    sql: String,
    #[command(flatten)]
    collection: Collection,
    #[command(flatten)]
    form: Form,
}

#[derive(clap::Args)]
pub struct Collection {
    /// End collection once this many devices have answered
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=i64::MAX as u64))]
    size: Option<u64>,
    /// End collection after this long in any case
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = span)]
    deadline: Duration,
}

#[derive(clap::Args)]
pub struct Which {
    /// The query's id, or the start of it
    id: String,
}

#[derive(clap::Args)]
pub struct Form {
    /// Allow subqueries, WITH and joins: each device runs them over its own rows
    #[arg(long)]
    per_device: bool,
    /// Pad every answer to exactly this size, and leave out devices that need more [default: at
    /// most 4096, and `query run` and `simulate` ask again if devices need more]
    #[arg(
        long, value_name = "BYTES",
        value_parser = clap::value_parser!(u32).range(limits::MIN_ANSWER_BYTES as i64..=limits::MAX_ANSWER_BYTES as i64),
    )]
    answer_size: Option<u32>,
    #[command(flatten)]
    pub noise: noise::Flags,
}

impl Form {
    pub fn options(&self) -> QueryOptions {
        let mut options = QueryOptions::default();
        options.per_device = self.per_device;
        if let Some(size) = self.answer_size {
            (options.answer_size, options.pad_fully) = (size, true);
        }
        options
    }
}

pub fn run(command: Command, context: &Context) -> Result<ExitCode> {
    match command {
        Command::Run { question, format, .. } => {
            let noise = question.form.noise.read()?;
            let question = question.with(noise.as_ref());
            tell_of_chips(question)?;
            return wait::ask(question, format.or_json(context.json), context);
        }
        Command::Check(args) => return check::run(&args, context),
        Command::Schema { collection, format } => {
            let options = collection.apply(QueryOptions::default());
            return wait::ask(
                querier::Question { sql: SCHEMA_SQL, options, noise: None },
                format.or_json(context.json),
                context,
            );
        }
        Command::Submit(question) => submit(&question, context)?,
        Command::Result { which, wait, format } => {
            return wait::result(
                which.resolve(context)?,
                wait,
                format.or_json(context.json),
                context,
            );
        }
        Command::Close(which) => {
            let (id, relay) = (which.resolve(context)?, context.relay()?);
            as_querier(context, |querier| querier.close_query(&relay, id))?;
            note!("Collection has ended. Next, run `fleetkey query result {id:.12} --wait`.");
        }
        Command::Cancel(which) => {
            let (id, relay) = (which.resolve(context)?, context.relay()?);
            as_querier(context, |querier| querier.cancel_query(&relay, id))?;
            note!("Cancelled query {id:.12}. Any budget that it took stays spent.");
        }
        Command::List => list::run(context)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn submit(question: &Question, context: &Context) -> Result<()> {
    let (relay, noise) = (context.relay()?, question.form.noise.read()?);
    let question = question.with(noise.as_ref());
    let (id, options) = (
        as_querier(context, |querier| querier.submit_question(&relay, question))?,
        question.options,
    );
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
fn tell_of_chips(question: querier::Question<'_>) -> Result<()> {
    if let Some(why) = question.prepare(Clock::default().now())?.beyond_chips() {
        note!("note: this query is beyond the chips, which have no SQLite: {why}");
    }
    Ok(())
}

impl Question {
    fn with<'a>(&'a self, noise: Option<&'a Noise>) -> querier::Question<'a> {
        querier::Question {
            sql: &self.sql,
            options: self.collection.apply(self.form.options()),
            noise,
        }
    }
}

impl Collection {
    fn apply(&self, mut options: QueryOptions) -> QueryOptions {
        (options.size, options.deadline) = (self.size, self.deadline);
        options
    }
}

impl Which {
    fn resolve(&self, context: &Context) -> Result<QueryId> {
        resolve(&self.id, context.querier()?.queries().into_iter().map(|query| query.id), "query")
    }
}
