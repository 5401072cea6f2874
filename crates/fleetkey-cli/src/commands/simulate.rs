//! `fleetkey simulate`

use std::process::ExitCode;

use anyhow::{Context as _, Result, ensure};
use fleetkey::{Grants, import, limits};
use fleetkey_simulate::{Data, Event, MAX_DEVICES, Outside, Scenario};

use super::authority::SuiteArg;
use super::exchange::Scheme;
use super::query::Form;
use crate::context::Context;
use crate::output::{note, progress};
use crate::sheets::{self, Named};
use crate::table::Format;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  fleetkey simulate --devices 10000 --classes 100
  fleetkey simulate --key device --confirm --suite xwing
  fleetkey simulate --data meters.csv --device-column meter --query 'SELECT AVG(kwh) FROM readings'

To load an outside relay, add --relay URL and the --home of its fleet's authority. That enrols
made-up classes for a day, so use a fleet that was founded for the test.")]
pub struct Args {
    /// How many devices there are [default: 1000]
    #[arg(long, value_name = "N", conflicts_with = "data", value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_DEVICES)))]
    devices: Option<u32>,
    /// How many classes they fall into [default: 100, or one for each device if that is fewer]
    #[arg(long, value_name = "M", value_parser = clap::value_parser!(u32).range(1..limits::CLASSES as i64))]
    classes: Option<u32>,
    /// The share of devices that is connected at one moment; every device visits sooner or later
    #[arg(long, value_name = "SHARE", default_value_t = 0.1)]
    online: f64,
    /// Fixes the order in which devices wake; keys are always random
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    #[command(flatten)]
    scheme: Scheme,
    /// The fleet's suite [default: x25519]
    #[arg(long, value_enum)]
    suite: Option<SuiteArg>,
    /// Install keys at manufacture; with --mode or --confirm, the querier gets its key by exchange
    #[arg(long)]
    preshared: bool,
    #[command(flatten)]
    question: Question,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Query")]
struct Question {
    /// A CSV file whose rows are dealt out to the devices; add further tables as NAME=FILE
    #[arg(long, value_name = "FILE", requires = "query")]
    data: Vec<Named>,
    /// The column that says which device a row belongs to [default: each row is a device]
    #[arg(long, value_name = "COLUMN", requires = "data")]
    device_column: Option<String>,
    /// The name of the first table on each device
    #[arg(long, default_value = "readings")]
    table: String,
    /// The aggregate query to ask, once both kinds of key are agreed
    #[arg(long, value_name = "SQL", requires = "data", conflicts_with = "key")]
    query: Option<String>,
    /// Withhold any group of fewer devices than this
    #[arg(long, value_name = "N", default_value_t = Grants::default().min_group, value_parser = clap::value_parser!(u32).range(1..))]
    min_group: u32,
    #[command(flatten)]
    form: Form,
    /// How to print the table
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    #[command(flatten)]
    import: import::Options,
}

pub fn run(args: &Args, context: &Context) -> Result<ExitCode> {
    let (scheme, options) = (&args.scheme, args.scheme.options()?);
    let scenario = Scenario {
        devices: args.devices,
        classes: args.classes,
        online: args.online,
        seed: args.seed,
        key: options.kind,
        mode: (scheme.mode.is_some() || scheme.confirm).then_some(options.mode),
        suite: args.suite.map(Into::into),
        preshared: args.preshared,
        min_group: args.question.min_group,
        question: args.question.load()?,
        patience: context.retry_for,
    };
    let authority = (!context.relay.is_empty()).then(|| context.authority()).transpose();
    let authority = authority.context(
        "an outside relay serves one fleet, so give the --home of that fleet's authority",
    )?;
    let connect = || context.http();
    let outside = authority.map(|authority| Outside { authority, connect: &connect });

    let bar = progress("{wide_bar} {human_pos}/{human_len} devices seen, {elapsed}", Some(0));
    let account = fleetkey_simulate::run(&scenario, outside, &|event| {
        match event {
            Event::Visit { seen, of } => {
                if seen <= 1 {
                    bar.set_length(of);
                }
                bar.set_position(seen);
            }
            Event::Note(words) => bar.suspend(|| note!("{words}")),
        }
        Ok(())
    });
    drop(bar);
    crate::account::print(account?, args.question.format, context.json)
}

impl Question {
    fn load(&self) -> Result<Option<fleetkey_simulate::Question>> {
        let Some(sql) = self.query.clone() else {
            ensure!(self.form.noise.read()?.is_none(), "--epsilon goes with --data and --query");
            return Ok(None);
        };
        let tables = sheets::read_all(&self.data, &self.table, &self.import)?;
        let data = Data::deal(tables, self.device_column.as_deref())?;
        Ok(Some(fleetkey_simulate::Question {
            sql,
            options: self.form.options(),
            noise: self.form.noise.read()?,
            data,
        }))
    }
}
