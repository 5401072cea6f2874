//! `fleetkey status`

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use fleetkey::status::{Ending, FleetStatus, KeyState, KeyStatus, OpenQuery, Party};
use fleetkey::{Clock, Fleet, Role, fleet_from_pem};
use serde_json::{Value, json};

use crate::context::{Context, load};
use crate::output::{count, kind_word, mode_word, note, say, say_json, time_json, working};
use crate::table;

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  fleetkey status --relay https://relay.example.com --fleet fleet.pem"
)]
pub struct Args {
    /// The fleet's public file, from the authority's home [default: the fleet of --home]
    #[arg(long, env = "FLEETKEY_FLEET", value_name = "FILE")]
    fleet: Option<PathBuf>,
}

impl Args {
    /// Every home names its fleet in one of two files, so it need not be opened or locked.
    fn fleet(&self, context: &Context) -> Result<Fleet> {
        let in_home = || {
            let files =
                ["fleet.pem", "identity.pem"].map(|name| Some(context.home().ok()?.join(name)));
            files.into_iter().flatten().find(|file| file.exists())
        };
        let file = self.fleet.clone().or_else(in_home);
        load(
            &file.context("no fleet was given; add --fleet FILE, or the --home of any party")?,
            fleet_from_pem,
        )
    }
}

pub fn run(args: &Args, context: &Context) -> Result<()> {
    let (fleet, spinner) = (args.fleet(context)?, working("asking the relay"));
    let status = FleetStatus::fetch(&fleet, &context.relay()?, &Clock::default())?;
    drop(spinner);
    let of_role = |role| status.parties.iter().filter(move |party| party.role == role);
    let sections: [(&str, Vec<Value>, &[&str]); 5] = [
        (
            "classes",
            of_role(Role::Class).map(|class| party(class, &status, context.json)).collect(),
            &["name", "state", "last_visit", "version", "slots", "generation", "expires"],
        ),
        (
            "queriers",
            of_role(Role::Querier).map(|querier| party(querier, &status, context.json)).collect(),
            &["name", "state", "last_visit", "version", "expires"],
        ),
        (
            "keys",
            status.keys.iter().map(|one| key(one, context.json)).collect(),
            &["exchange", "querier", "kind", "mode", "epoch", "classes", "state", "expires"],
        ),
        (
            "queries",
            status.queries.iter().map(|one| query(one, context.json)).collect(),
            &["query", "querier", "phase", "answers", "deadline"],
        ),
        ("ending", status.endings.iter().map(ending).collect(), &["at", "what", "name", "command"]),
    ];

    let mut warnings: Vec<_> = status.warnings.iter().map(ToString::to_string).collect();
    if status.relay_version < 2 {
        warnings.push("the relay is of version 1, which records no visits; upgrade it".into());
    }
    if context.json {
        let exposed = status.most_exposed().and_then(|class| Some((class, class.theft_reaches?)));
        let mut all = json!({
            "fleet": fleet.id().to_string(), "relay_version": status.relay_version,
            "revocation": status.revocation, "warnings": warnings,
            "theft_reaches": exposed.map(|(class, since)| json!({
                "since": time_json(since), "class": class.name.as_str(),
            })),
        });
        sections.into_iter().for_each(|(name, rows, _)| all[name] = rows.into());
        say_json(&all)?;
    } else {
        let valid = of_role(Role::Class).filter(|class| !class.revoked && !class.expired);
        say!(
            "Fleet {:.12}: {} in good standing, revocation list {}",
            fleet.id(),
            count(valid.count(), "class"),
            status.revocation
        )?;
        exposure(&status).map(|exposure| say!("{exposure}")).transpose()?;
        for (name, rows, columns) in sections {
            let heading = match name {
                "queries" => "open queries",
                "ending" => "ending within 30 days",
                other => other,
            };
            say!("\n{heading}:{}", if rows.is_empty() { " none" } else { "" })?;
            if !rows.is_empty() {
                table::print_list(rows, columns, false)?;
            }
        }
    }
    warnings.iter().for_each(|warning| note!("warning: {warning}"));
    Ok(())
}

/// Scripts get whole ids, and people the start of them.
fn id(id: impl std::fmt::Display, json: bool) -> String {
    if json { id.to_string() } else { format!("{id:.12}") }
}

pub fn exposure(status: &FleetStatus) -> Option<String> {
    let Party { name, generation, theft_reaches, .. } = status.most_exposed()?;
    let why = match generation {
        None => "which has no units",
        Some(0) => "which has had no handover",
        Some(_) => "whose units have taken no handover since",
    };
    let since = (*theft_reaches)?;
    Some(format!("A theft today could open answers back to {since}, through {name}, {why}."))
}

pub fn party_state(party: &Party) -> &'static str {
    match party {
        Party { revoked: true, .. } => "revoked",
        Party { expired: true, .. } => "expired",
        _ => "valid",
    }
}

pub fn slots_held(party: &Party, status: &FleetStatus) -> String {
    let open = || status.keys.iter().filter(|key| key.state != KeyState::Closed);
    let held = open().filter(|key| party.slots.contains(&key.exchange));
    format!("{} of {}", held.count(), open().count())
}

pub fn key_state(key: &KeyStatus) -> &'static str {
    match key.state {
        KeyState::Ready => "ready",
        KeyState::Stale => "stale",
        KeyState::Closed => "closed",
        _ => "pending",
    }
}

pub fn phase(query: &OpenQuery) -> &'static str {
    match query {
        OpenQuery { retired: true, .. } => "retired",
        OpenQuery { collecting: true, .. } => "collecting",
        _ => "merging",
    }
}

fn party(party: &Party, status: &FleetStatus, json: bool) -> Value {
    let slots = if json {
        json!(party.slots.iter().map(ToString::to_string).collect::<Vec<_>>())
    } else {
        json!(slots_held(party, status))
    };
    json!({
        "name": party.name.as_str(), "state": party_state(party), "expires": time_json(party.expires),
        "last_visit": party.last_visit.map(time_json), "version": party.versions.first(),
        "versions": party.versions, "slots": slots, "generation": party.generation,
        "theft_reaches": party.theft_reaches.map(time_json),
    })
}

fn key(key: &KeyStatus, json: bool) -> Value {
    json!({
        "exchange": id(key.exchange, json), "querier": key.querier.as_str(), "kind": kind_word(key.kind),
        "mode": mode_word(key.mode), "epoch": key.epoch, "classes": key.classes, "state": key_state(key),
        "expires": time_json(key.expires),
    })
}

fn query(query: &OpenQuery, json: bool) -> Value {
    json!({
        "query": id(query.id, json), "querier": query.querier.as_str(), "phase": phase(query), "answers": query.answers,
        "deadline": time_json(query.deadline), "expires": time_json(query.expires),
    })
}

fn ending(Ending { name, key, at, .. }: &Ending) -> Value {
    let (what, command) = match key {
        Some(kind) => (format!("{} key", kind_word(*kind)), "fleetkey querier sync".into()),
        None => ("credential".into(), format!("fleetkey authority renew {name}")),
    };
    json!({ "at": time_json(*at), "what": what, "name": name.as_str(), "command": command })
}
