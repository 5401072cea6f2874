//! `fleetkey simulate`: the real relay and the real device code. Only the devices' storage is in
//! memory.

mod account;
mod crowd;
mod data;
mod meter;
mod script;
mod setup;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, bail, ensure};
use fleetkey::{Grants, Kind, Mode, import, limits};

use self::data::Data;
use crate::commands::authority::SuiteArg;
use crate::commands::exchange::Scheme;
use crate::commands::query::AnswerSize;
use crate::context::Context;
use crate::table::Format;

const DEFAULT_DEVICES: u32 = 1000;
const DEFAULT_CLASSES: u32 = 100;
const MAX_DEVICES: u32 = 10_000_000;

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
    #[arg(long, value_name = "SHARE", default_value_t = 0.1, value_parser = share)]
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
    /// A CSV file whose rows are dealt out to the devices
    #[arg(long, value_name = "FILE", requires = "query")]
    data: Option<PathBuf>,
    /// The column that says which device a row belongs to [default: each row is a device]
    #[arg(long, value_name = "COLUMN", requires = "data")]
    device_column: Option<String>,
    /// The name of the table on each device
    #[arg(long, default_value = "readings")]
    table: String,
    /// The aggregate query to ask, once both kinds of key are agreed
    #[arg(long, value_name = "SQL", requires = "data", conflicts_with = "key")]
    query: Option<String>,
    /// Withhold any group of fewer devices than this
    #[arg(long, value_name = "N", default_value_t = Grants::default().min_group, value_parser = clap::value_parser!(u32).range(1..))]
    min_group: u32,
    #[command(flatten)]
    answer: AnswerSize,
    /// How to print the table
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    #[command(flatten)]
    import: import::Options,
}

/// One key that the fleet is to agree on.
#[derive(Clone, Copy)]
struct Goal {
    kind: Kind,
    /// `None` for a preshared key.
    mode: Option<Mode>,
}

pub fn run(args: &Args, context: &Context) -> Result<ExitCode> {
    let goals = args.goals()?;
    let data = Data::load(&args.question)?;
    let devices = data.as_ref().map_or(args.devices.unwrap_or(DEFAULT_DEVICES), Data::devices);
    let classes = args.classes.unwrap_or(DEFAULT_CLASSES.min(devices));
    ensure!(
        classes <= devices,
        "{classes} classes need at least as many devices, and there are {devices}; lower --classes"
    );
    let confirmable = !args.scheme.confirm || classes as usize <= limits::CONFIRMED_CLASSES;
    ensure!(
        confirmable,
        "--confirm takes at most {} classes; lower --classes",
        limits::CONFIRMED_CLASSES
    );

    let mut fleet = setup::Fleet::new(args, &goals, classes, context)?;
    let account = script::play(&mut fleet, args, &goals, devices, data.as_ref());
    fleet.retire();
    account?.print(args.question.format, context.json)
}

impl Args {
    fn goals(&self) -> Result<Vec<Goal>> {
        let options = self.scheme.options()?;
        let asks_for_exchange = self.scheme.mode.is_some() || self.scheme.confirm;
        if self.preshared && asks_for_exchange && options.kind == Kind::Device {
            bail!(
                "a preshared device key is installed at manufacture, so it has no exchange to set a --mode for or --confirm; drop one of them"
            );
        }
        let goal = |kind| {
            let installed = self.preshared && (kind == Kind::Device || !asks_for_exchange);
            Goal { kind, mode: (!installed).then_some(options.mode) }
        };
        Ok(if self.question.query.is_some() {
            vec![goal(Kind::Querier), goal(Kind::Device)]
        } else {
            vec![goal(options.kind)]
        })
    }
}

fn share(text: &str) -> Result<f64> {
    let share = text.parse()?;
    ensure!(share > 0.0 && share <= 1.0, "give a share above 0 and at most 1, like 0.1");
    Ok(share)
}
