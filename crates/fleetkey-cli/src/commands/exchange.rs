//! `fleetkey exchange`

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use fleetkey::querier::{ClassStatus, ExchangeOptions, Phase, Progress, Standing, Started, Status};
use fleetkey::{ExchangeId, Kind, Leader, Mode, Name, Querier};
use serde_json::{Value, json};

use super::querier::as_querier;
use crate::context::{Context, resolve, span};
use crate::output::{count, kind_word, mode_word, note, say, say_json, time_json, working};
use crate::table;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Announce an exchange, and print its id
    #[command(after_help = "\
For a querier key: start, let one device of each class sync, then `exchange finish`.
For a device key: start, and the devices do the rest as they sync. Queries need both keys.")]
    Start {
        #[command(flatten)]
        scheme: Scheme,
        /// Which device leads, for a device key [default: longest]
        #[arg(long, value_enum)]
        leader: Option<LeaderArg>,
        /// How long the exchange stays open and its keys current
        #[arg(long, value_name = "DURATION", default_value = "365d", value_parser = span)]
        valid_for: Duration,
    },
    /// Show which classes are in, missing or refused, and who holds things up
    Status(Which),
    /// Do the querier's next step, if there is one; safe to repeat
    Finish(Which),
    /// Make the next epoch: admit newcomers and drop the revoked, with no device online
    Rekey {
        #[command(flatten)]
        which: Which,
        /// Go on without this class, for instance one that never confirms; repeat for more
        #[arg(long, value_name = "CLASS")]
        without: Vec<Name>,
    },
    /// End an exchange for good; its keys still open files, and seal nothing new
    Close(Which),
    /// List the exchanges started here
    List,
}

#[derive(clap::Args)]
pub struct Which {
    /// The exchange's id, or the start of it
    id: String,
}

/// Which key to make, and how.
#[derive(clap::Args)]
pub struct Scheme {
    /// Who will hold the key [default: querier]
    #[arg(long, value_enum)]
    pub key: Option<KindArg>,
    /// How the key is made [default: adaptive]
    #[arg(long, value_enum)]
    pub mode: Option<ModeArg>,
    /// Add two rounds in which every class proves that it has the same key
    #[arg(long)]
    pub confirm: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum KindArg {
    /// This querier and the devices
    Querier,
    /// The devices alone; one of them leads
    Device,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum ModeArg {
    /// One device of each class sends a share, and the key depends on them all
    Adaptive,
    /// The leader picks the key and seals it to each class; no share is needed
    Wrapped,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum LeaderArg {
    /// The device that has been connected longest
    Longest,
    /// Any connected device
    Random,
}

pub fn run(command: Command, context: &Context) -> Result<()> {
    let relay = context.relay()?;
    match command {
        Command::Start { scheme, leader, valid_for } => {
            let mut options = scheme.options()?;
            ensure!(
                leader.is_none() || options.kind == Kind::Device,
                "--leader is for --key device; the querier leads for its own key"
            );
            options.valid_for = valid_for;
            options.leader = if matches!(leader, Some(LeaderArg::Random)) {
                Leader::Random
            } else {
                Leader::LongestConnected
            };
            let id = as_querier(context, |querier| querier.start(&relay, options))?;
            if context.json {
                say_json(&json!({ "exchange": id.to_string() }))
            } else {
                say!("{id}")
            }?;
            match (options.kind, options.mode) {
                (Kind::Device, _) => note!("The devices will agree this key as they sync."),
                (_, Mode::Wrapped) => note!("Next, run `fleetkey exchange finish {id:.12}`."),
                _ => note!(
                    "Once a device of each class has synced, run `fleetkey exchange finish {id:.12}`."
                ),
            }
        }
        Command::Status(which) => {
            let id = which.resolve(context)?;
            print_status(
                id,
                &with_spinner(context, |querier| querier.status(&relay, id))?,
                context.json,
            )?;
        }
        Command::Finish(which) => {
            let id = which.resolve(context)?;
            print_progress(
                id,
                &with_spinner(context, |querier| querier.finish(&relay, id))?,
                context.json,
            )?;
        }
        Command::Rekey { which, without } => {
            let id = which.resolve(context)?;
            print_progress(
                id,
                &with_spinner(context, |querier| querier.rekey(&relay, id, &without))?,
                context.json,
            )?;
        }
        Command::Close(which) => {
            let id = which.resolve(context)?;
            as_querier(context, |querier| querier.close_exchange(&relay, id))?;
            note!(
                "Closed. Files sealed under its keys still open, and nothing new is sealed under them."
            );
        }
        Command::List => {
            let describe = |started: Started| {
                json!({
                    "exchange": started.id.to_string(), "kind": kind_word(started.kind), "mode": mode_word(started.mode),
                    "epoch": started.epoch, "expires": time_json(started.expires), "closed": started.closed,
                })
            };
            let list = context.querier()?.exchanges().into_iter().map(describe).collect();
            table::print_list(
                list,
                &["exchange", "kind", "mode", "epoch", "expires", "closed"],
                context.json,
            )?;
        }
    }
    Ok(())
}

impl Scheme {
    pub fn options(&self) -> Result<ExchangeOptions> {
        let mut options = ExchangeOptions::default();
        options.kind =
            if matches!(self.key, Some(KindArg::Device)) { Kind::Device } else { Kind::Querier };
        options.mode = match (self.mode, self.confirm) {
            (Some(ModeArg::Wrapped), true) => {
                bail!(
                    "--confirm adds its rounds to an adaptive exchange, and a wrapped one has no rounds; drop one of the two"
                )
            }
            (Some(ModeArg::Wrapped), false) => Mode::Wrapped,
            (_, true) => Mode::Confirmed,
            (_, false) => Mode::Adaptive,
        };
        Ok(options)
    }
}

impl Which {
    fn resolve(&self, context: &Context) -> Result<ExchangeId> {
        resolve(
            &self.id,
            context.querier()?.exchanges().into_iter().map(|started| started.id),
            "exchange",
        )
    }
}

fn with_spinner<T>(
    context: &Context,
    work: impl FnOnce(&mut Querier) -> fleetkey::Result<T>,
) -> Result<T> {
    as_querier(context, |querier| {
        let _spinner = working("checking classes");
        work(querier)
    })
}

fn print_progress(id: ExchangeId, progress: &Progress, json: bool) -> Result<()> {
    let refused = progress
        .refused
        .iter()
        .map(|(class, reason)| (class.as_ref().map(Name::as_str), reason.to_string()));
    if json {
        let refused: Vec<_> =
            refused.map(|(class, reason)| json!({ "class": class, "reason": reason })).collect();
        return Ok(say_json(&json!({
            "exchange": id.to_string(), "epoch": progress.epoch, "phase": phase_words(progress.phase).0,
            "classes": progress.classes, "missing": progress.missing, "refused": refused,
        }))?);
    }
    say!(
        "epoch {}, {}: {}",
        progress.epoch,
        count(progress.classes, "class"),
        phase_words(progress.phase).1
    )?;
    refused.for_each(|(class, reason)| {
        note!("left out {}: {reason}", class.unwrap_or("an unknown class"))
    });
    if progress.missing > 0 {
        note!(
            "{} had sent no share; once they have, `fleetkey exchange rekey {id:.12}` admits them",
            count(progress.missing, "class")
        );
    }
    Ok(())
}

fn print_status(id: ExchangeId, status: &Status, json: bool) -> Result<()> {
    let classes: Vec<Value> = status.classes.iter().map(class_json).collect();
    if json {
        return Ok(say_json(&json!({
            "exchange": id.to_string(), "kind": kind_word(status.kind), "mode": mode_word(status.mode),
            "expires": time_json(status.expires), "epoch": status.epoch, "phase": phase_words(status.phase).0,
            "awaits_querier": status.awaits_querier, "classes": classes,
        }))?);
    }
    let (kind, mode) = (kind_word(status.kind), mode_word(status.mode));
    say!("{kind} key, {mode}, epoch {}: {}\n", status.epoch, phase_words(status.phase).1)?;
    table::print_list(classes, &["class", "status", "detail"], false)?;
    if status.awaits_querier {
        note!("It is the querier's turn too: run `fleetkey exchange finish {id:.12}`.");
    }
    if let Some(class) = status.classes.iter().find(|class| class.awaited) {
        note!(
            "To go on without a class, run `fleetkey exchange rekey {id:.12} --without {}`.",
            class.name
        );
    }
    Ok(())
}

fn class_json(class: &ClassStatus) -> Value {
    let (status, reason) = match &class.standing {
        Standing::Member => ("in", None),
        Standing::Ready => ("in", Some("gets a slot in the next epoch".into())),
        Standing::Refused(reason) => ("refused", Some(reason.to_string())),
        _ => ("missing", Some("no device has sent a share".into())),
    };
    let awaited = class.awaited.then(|| "holds up the confirmation".into());
    let expiry = class
        .expires_soon
        .then(|| format!("its credential expires at {}, so renew it", class.expires));
    let detail: Vec<String> = [reason, awaited, expiry].into_iter().flatten().collect();
    json!({
        "class": class.name.as_str(), "status": status, "has_slot": class.standing == Standing::Member,
        "awaited": class.awaited, "expires": time_json(class.expires), "expires_soon": class.expires_soon,
        "detail": detail.join("; "),
    })
}

/// The word for scripts, and the words for people.
fn phase_words(phase: Phase) -> (&'static str, &'static str) {
    match phase {
        Phase::Ready => ("ready", "the key is ready"),
        Phase::Ended => ("ended", "it has ended; `fleetkey querier sync` starts another"),
        Phase::AwaitingLeader => ("awaiting_leader", "waiting for a device to sync and lead"),
        Phase::Nonces => ("nonces", "not confirmed yet; waiting for nonces"),
        Phase::Confirmations => ("confirmations", "not confirmed yet; waiting for confirmations"),
        _ => ("collecting", "collecting shares"),
    }
}
