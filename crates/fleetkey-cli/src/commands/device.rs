//! `fleetkey device`: setting up, and visiting the relay.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fleetkey::device::{UnitInfo, Visit};
use fleetkey::storage::Folder;
use fleetkey::{Device, Enrolment, Identity, Keys, Relay, Token};
use serde_json::{Value, json};

use super::authority::refuse_existing;
use super::key_source::{ClassFile, remind_of_module};
use super::units::Keep;
use super::{budget, certificate, key, rows};
use crate::context::{Context, load, span};
use crate::output::{count, kind_word, note, say, say_json, time_json};
use crate::service::{self, LONGEST_PAUSE, Said};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a new device of a class
    Init(Membership),
    /// Move this home to another class or unit, with all that its owner has stored
    #[command(after_help = "Example:\n  fleetkey device move --class 17.unit --home dev1")]
    Move(Membership),
    /// Set through how many handovers a unit keeps a querier key, which opens sealed files and results
    KeepQuerierKeys {
        /// A number from 0, or `all`
        handovers: Keep,
    },
    /// Visit the relay once, and do all that is pending: revocations, shares, keys, answers, merges
    Sync,
    /// Keep visiting the relay, until stopped
    Run {
        /// Disconnect and sleep this long between visits, in place of waiting at the relay for news
        #[arg(long, value_name = "DURATION", value_parser = span)]
        every: Option<Duration>,
    },
    /// Show this device's class and unit, its credential's expiry and its opt-outs
    Status,
    /// Make a copied home a device of its own, so that it is counted beside its original
    NewIdentity,
    /// Show what each querier's noisy queries have spent; set the cap, or refuse all other queries
    Budget(budget::Settings),
    /// Sign the result of one SELECT, to hand over in place of the rows
    #[command(
        after_help = "Example:\n  fleetkey device certify 'SELECT SUM(kwh) FROM readings' --context 'invoice 42' -o bill.cose"
    )]
    Certify(certificate::Certify),
    #[command(flatten)]
    Rows(rows::Command),
}

#[derive(clap::Args)]
pub struct Membership {
    /// The class file, a unit's file, or with --credential the manufacturer's key file
    #[arg(long, value_name = "FILE")]
    class: PathBuf,
    /// The authority's reply to `fleetkey class request`
    #[arg(long, value_name = "FILE")]
    credential: Option<PathBuf>,
    /// Keep the class's keys in this PKCS#11 token and not in the home; loads them if it lacks them
    ///
    /// A unit loads nothing. Its secrets are sealed under keys of this label, which the token makes.
    #[arg(long, value_name = "URI")]
    token: Option<String>,
}

pub fn run(command: Command, context: &Context) -> Result<()> {
    match command {
        Command::Init(membership) => {
            let home = context.home()?;
            // What can be refused is refused before a token is given keys that stay in it.
            refuse_existing(&home.join("identity.pem"))?;
            let identity = membership.identity()?;
            let device = Device::init(Folder::create(home)?, &identity)?;
            note!("Made {} in {}.", described(&device), home.display());
            membership.remind(&device);
        }
        Command::Move(membership) => {
            let device = context.device()?.move_to(&membership.identity()?)?;
            note!("This home is now {}. Next, run `fleetkey device sync`.", described(&device));
            membership.remind(&device);
        }
        Command::KeepQuerierKeys { handovers: Keep(handovers) } => {
            context.device()?.keep_querier_keys(handovers)?;
            note!("This unit keeps querier keys {}.", kept(handovers));
        }
        Command::Sync => {
            let mut device = context.device()?;
            let visit = device.sync(&context.relay()?).map_err(|error| device.root_cause(error))?;
            if context.json {
                say_json(&to_json(&visit))?;
            } else {
                note!("{}", summary(&visit).unwrap_or_else(|| "Nothing new.".into()));
            }
            remarks(&visit).iter().for_each(|remark| note!("{remark}"));
            ensure!(
                visit.problems.is_empty(),
                "the visit met {}, and did all else",
                count(visit.problems.len(), "problem")
            );
        }
        Command::Run { every } => keep_visiting(context, every)?,
        Command::Status => status(&context.device()?, context.json)?,
        Command::NewIdentity => {
            context.device()?.new_identity()?;
            note!("This home is now a device of its own. Next, run `fleetkey device sync`.");
        }
        Command::Budget(settings) => budget::of_device(&settings, context)?,
        Command::Certify(args) => certificate::certify(&args, context)?,
        Command::Rows(command) => rows::run(command, context)?,
    }
    Ok(())
}

fn status(device: &Device, json: bool) -> std::io::Result<()> {
    let opted_out: Vec<_> = device.opted_out().iter().map(fleetkey::Name::as_str).collect();
    if json {
        return say_json(&json!({
            "class": device.name().as_str(), "revoked": device.is_revoked(),
            "expires": time_json(device.expires()), "opted_out": opted_out,
            "cap": device.cap().to_f64(), "noisy_only": device.is_noisy_only(),
            "unit": device.unit().map(|unit| json!({
                "number": unit.number, "generation": unit.generation,
                "keeps_querier_keys": unit.keeps_querier_keys,
            })),
        }));
    }
    say!("class      {}{}", device.name(), if device.is_revoked() { " (revoked)" } else { "" })?;
    if let Some(UnitInfo { number, generation, keeps_querier_keys: keeps, .. }) = device.unit() {
        say!(
            "unit       {number}, at generation {generation}; keeps querier keys {}",
            kept(keeps)
        )?;
    }
    say!("expires    {}", device.expires())?;
    say!(
        "answers    {} queries, with a cap of ε {} a month",
        if device.is_noisy_only() { "only noisy" } else { "exact and noisy" },
        device.cap()
    )?;
    say!(
        "opted out  {}",
        if opted_out.is_empty() { "of nobody".into() } else { opted_out.join(", ") }
    )
}

fn described(device: &Device) -> String {
    let which = device.unit().map_or("a device".into(), |unit| format!("unit {}", unit.number));
    format!("{which} of class {}", device.name())
}

fn kept(handovers: Option<u32>) -> String {
    match handovers {
        None => "for ever".into(),
        Some(0) => "until the next handover".into(),
        Some(handovers) => format!("through {}", count(handovers, "handover")),
    }
}

impl Membership {
    fn identity(&self) -> Result<Identity> {
        let token: Option<Token> = self.token.as_ref().map(|uri| uri.parse()).transpose()?;
        let file = ClassFile::read(&self.class)?;
        let enrolment = || match &self.credential {
            Some(credential) => load(credential, Enrolment::from_pem),
            None => file.parse(Enrolment::from_pem),
        };
        let identity = match (&token, &self.credential) {
            (Some(token), None) if file.is_unit() => {
                file.parse(Identity::from_pem)?.sealed_under(Keys::in_token(token, None)?)?
            }
            (Some(token), _) => {
                let enrolment = enrolment()?;
                Identity::new(file.load_into(token)?, enrolment)?
            }
            (None, Some(_)) => Identity::new(file.parse(Keys::from_pem)?, enrolment()?)?,
            (None, None) => file.parse(Identity::from_pem)?,
        };
        token.inspect(|_| remind_of_module());
        Ok(identity)
    }

    fn remind(&self, device: &Device) {
        if device.unit().is_some() && self.class.is_file() {
            note!("Now delete {}: it opens all that handovers will erase.", self.class.display());
        }
    }
}

/// The home is open only during a visit, so its owner can import and open files in between.
fn keep_visiting(context: &Context, every: Option<Duration>) -> Result<()> {
    let relay = context.relay()?;
    note!("Running as a device of class {}.", service::start(|| context.device())?.name());
    let mut connected_since = None;
    service::forever(every, |said| {
        let since = connected_since.take().unwrap_or_else(Instant::now);
        visit_and_wait(context, &relay, since, every, said)?;
        connected_since = every.is_none().then_some(since);
        Ok(())
    })
}

fn visit_and_wait(
    context: &Context,
    relay: &Relay,
    since: Instant,
    every: Option<Duration>,
    said: &mut Said,
) -> Result<()> {
    let mut device = context.device()?;
    device.set_connected_since(since);
    let visit = device.sync(relay).map_err(|error| device.root_cause(error))?;
    drop(device);
    match summary(&visit) {
        Some(_) if context.json => say!("{}", to_json(&visit))?,
        Some(summary) => note!("{summary}"),
        None => {}
    }
    said.once(remarks(&visit));
    if every.is_none() {
        relay.wait_for_news(visit.bookmark, LONGEST_PAUSE)?;
    }
    Ok(())
}

fn summary(visit: &Visit) -> Option<String> {
    let counted = [
        (visit.shares, "Sent", "share"),
        (visit.led, "Led", "epoch"),
        (visit.confirmations, "Sent", "confirmation message"),
        (visit.answers, "Sent", "answer"),
        (visit.merges, "Merged", "batch"),
        (visit.releases, "Released", "result"),
    ];
    let counted = counted
        .into_iter()
        .filter(|(n, ..)| *n > 0)
        .map(|(n, verb, noun)| format!("{verb} {}.", count(n, noun)));
    let keys = visit.keys.iter().map(|key| {
        format!("Got {} key {} (epoch {}).", kind_word(key.kind), key.fingerprint, key.epoch)
    });
    let handover = visit.handover.map(|to| format!("Took the handover to generation {to}."));
    let sentences: Vec<_> = handover.into_iter().chain(counted).chain(keys).collect();
    Some(sentences.join(" ")).filter(|summary| !summary.is_empty())
}

fn remarks(visit: &Visit) -> Vec<String> {
    let holds = (visit.tickets > 0).then(|| {
        format!(
            "note: this device alone can release {}, so it should sync again once collection ends",
            count(visit.tickets, "noisy result")
        )
    });
    let notes = holds.into_iter().chain(visit.notes.iter().map(|note| format!("note: {note}")));
    notes.chain(visit.problems.iter().map(|problem| format!("problem: {problem}"))).collect()
}

fn to_json(visit: &Visit) -> Value {
    let texts =
        |errors: &[fleetkey::Error]| errors.iter().map(ToString::to_string).collect::<Vec<_>>();
    json!({
        "shares": visit.shares, "led": visit.led, "confirmations": visit.confirmations,
        "keys": visit.keys.iter().map(key::to_json).collect::<Vec<_>>(),
        "answers": visit.answers, "merges": visit.merges, "releases": visit.releases,
        "tickets": visit.tickets, "handover": visit.handover,
        "notes": texts(&visit.notes), "problems": texts(&visit.problems),
    })
}
