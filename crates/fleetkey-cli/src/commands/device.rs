//! `fleetkey device`: setting up, and visiting the relay.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fleetkey::device::Visit;
use fleetkey::storage::Folder;
use fleetkey::{Device, Enrolment, Identity, Keys, Relay, Token};
use serde_json::{Value, json};

use super::authority::refuse_existing;
use super::key_source::{ClassFile, remind_of_module};
use super::{key, rows};
use crate::context::{Context, load, span};
use crate::output::{count, kind_word, note, say, say_json, time_json};

/// `device run` visits no more often than this, whatever the relay does.
const SHORTEST_PAUSE: Duration = Duration::from_millis(200);
/// After a failed visit it pauses for longer each time, up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a new device of a class
    Init {
        /// The class file, or with --credential the manufacturer's key file
        #[arg(long, value_name = "FILE")]
        class: PathBuf,
        /// The authority's reply to `fleetkey class request`
        #[arg(long, value_name = "FILE")]
        credential: Option<PathBuf>,
        /// Keep the class's keys in this PKCS#11 token and not in the home; loads them if it lacks them
        #[arg(long, value_name = "URI")]
        token: Option<String>,
    },
    /// Visit the relay once, and do all that is pending: revocations, shares, keys, answers, merges
    Sync,
    /// Keep visiting the relay, until stopped
    Run {
        /// Disconnect and sleep this long between visits, in place of waiting at the relay for news
        #[arg(long, value_name = "DURATION", value_parser = span)]
        every: Option<Duration>,
    },
    /// Show this device's class, its credential's expiry and its opt-outs
    Status,
    #[command(flatten)]
    Rows(rows::Command),
}

pub fn run(command: Command, context: &Context) -> Result<()> {
    match command {
        Command::Init { class, credential, token } => {
            let token = token.map(|uri| uri.parse()).transpose()?;
            init(&class, credential.as_deref(), token.as_ref(), context.home()?)?;
        }
        Command::Sync => {
            let visit = context.device()?.sync(&context.relay()?)?;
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
        }));
    }
    say!("class      {}{}", device.name(), if device.is_revoked() { " (revoked)" } else { "" })?;
    say!("expires    {}", device.expires())?;
    say!(
        "opted out  {}",
        if opted_out.is_empty() { "of nobody".into() } else { opted_out.join(", ") }
    )
}

fn init(class: &Path, credential: Option<&Path>, token: Option<&Token>, home: &Path) -> Result<()> {
    let file = ClassFile::read(class)?;
    let enrolment = || match credential {
        Some(credential) => load(credential, Enrolment::from_pem),
        None => file.parse(Enrolment::from_pem),
    };
    let identity = match token {
        // What can be refused is refused before the token is given keys that stay in it.
        Some(token) => {
            refuse_existing(&home.join("identity.pem"))?;
            let enrolment = enrolment()?;
            let keys = file.load_into(token)?;
            remind_of_module();
            Identity::new(keys, enrolment)?
        }
        None if credential.is_some() => Identity::new(file.parse(Keys::from_pem)?, enrolment()?)?,
        None => file.parse(Identity::from_pem)?,
    };
    let device = Device::init(Folder::create(home)?, &identity)?;
    note!("Made a device of class {} in {}.", device.name(), home.display());
    Ok(())
}

/// The home is open only during a visit, so its owner can import and open files in between.
fn keep_visiting(context: &Context, every: Option<Duration>) -> Result<()> {
    let relay = context.relay()?;
    note!("Running as a device of class {}.", context.device()?.name());
    let (mut connected_since, mut pause, mut said) = (Instant::now(), SHORTEST_PAUSE, Vec::new());
    loop {
        let visited = visit_and_wait(context, &relay, connected_since, every, &mut said);
        pause = match &visited {
            Ok(()) => SHORTEST_PAUSE,
            Err(error) => {
                say_once(vec![format!("error: {error:#}")], &mut said);
                LONGEST_PAUSE.min(pause * 2)
            }
        };
        std::thread::sleep(every.unwrap_or(pause).mul_f64(rand::random_range(0.9..1.1)));
        if visited.is_err() || every.is_some() {
            connected_since = Instant::now();
        }
    }
}

fn visit_and_wait(
    context: &Context,
    relay: &Relay,
    since: Instant,
    every: Option<Duration>,
    said: &mut Vec<String>,
) -> Result<()> {
    let mut device = context.device()?;
    device.set_connected_since(since);
    let visit = device.sync(relay)?;
    drop(device);
    match summary(&visit) {
        Some(_) if context.json => say!("{}", to_json(&visit))?,
        Some(summary) => note!("{summary}"),
        None => {}
    }
    say_once(remarks(&visit), said);
    if every.is_none() {
        relay.wait_for_news(visit.bookmark, LONGEST_PAUSE)?;
    }
    Ok(())
}

/// Prints the remarks that were not also true last time.
fn say_once(remarks: Vec<String>, said: &mut Vec<String>) {
    remarks.iter().filter(|remark| !said.contains(remark)).for_each(|remark| note!("{remark}"));
    *said = remarks;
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
    Some(counted.chain(keys).collect::<Vec<_>>().join(" ")).filter(|summary| !summary.is_empty())
}

fn remarks(visit: &Visit) -> Vec<String> {
    let notes = visit.notes.iter().map(|note| format!("note: {note}"));
    notes.chain(visit.problems.iter().map(|problem| format!("problem: {problem}"))).collect()
}

fn to_json(visit: &Visit) -> Value {
    let texts =
        |errors: &[fleetkey::Error]| errors.iter().map(ToString::to_string).collect::<Vec<_>>();
    json!({
        "shares": visit.shares, "led": visit.led, "confirmations": visit.confirmations,
        "keys": visit.keys.iter().map(key::to_json).collect::<Vec<_>>(),
        "answers": visit.answers, "merges": visit.merges, "releases": visit.releases,
        "notes": texts(&visit.notes), "problems": texts(&visit.problems),
    })
}
