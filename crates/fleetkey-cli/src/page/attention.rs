//! What needs attention, and the command for it.

use std::time::Duration;

use fleetkey::status::{FleetStatus, KeyState, Party};
use fleetkey::{QueryId, Time};
use fleetkey_core::policy;
use fleetkey_relay::internal::Insider;
use maud::{Markup, html};

use super::classes::{in_good_standing, is_silent, without_slots};
use super::time::words;
use crate::output::{count, kind_word};

const SHOWN: usize = 20;
const NAMED: usize = 3;
const CERTIFICATE_WARNING: Duration = Duration::from_secs(14 * 86_400);
const LOG: &str = "journalctl -u fleetkey-relay";
const SYNC: &str = "fleetkey querier sync";

pub struct Item {
    /// Whether something has stopped working, and is not just about to.
    is_urgent: bool,
    text: String,
    command: String,
}

fn item(is_urgent: bool, text: impl Into<String>, command: impl Into<String>) -> Item {
    Item { is_urgent, text: text.into(), command: command.into() }
}

pub fn of_relay(insider: &Insider, failure: Option<&str>, now: Time) -> Vec<Item> {
    let mut items = Vec::new();
    if !insider.is_writable() {
        items.push(item(true, "The store commits no writes. The relay's log has the cause.", LOG));
    }
    if let Some(cause) = failure {
        items.push(item(true, format!("The fleet could not be read just now: {cause}."), LOG));
    }
    if let Some(at) = insider.certificate_ends().filter(|at| *at < now.plus(CERTIFICATE_WARNING)) {
        let text = format!("The TLS certificate {}. Renew it, then reload.", ends(at, now));
        items.push(item(at <= now, text, "systemctl reload fleetkey-relay"));
    }
    items
}

pub fn of_fleet(status: &FleetStatus, stalled: &[QueryId], now: Time) -> Vec<Item> {
    let mut items = Vec::new();
    let unrevoked = || status.parties.iter().filter(|party| !party.revoked);
    items.extend(renewal(unrevoked().filter(|party| party.expired).collect(), now));
    let ending = unrevoked().filter(|party| policy::ends_soon(party.expires, now));
    items.extend(renewal(ending.collect(), now));

    let mut without = without_slots(status);
    for key in status.keys.iter().filter(|key| key.state != KeyState::Closed) {
        let name = format!("The {} key of {}", kind_word(key.kind), key.querier);
        let lacking = without.remove(&key.exchange).unwrap_or_default();
        if key.state == KeyState::Stale {
            items.push(item(true, format!("{name} needs a new epoch."), SYNC));
        } else if policy::ends_soon(key.expires, now) {
            items.push(item(false, format!("{name} {}.", ends(key.expires, now)), SYNC));
        }
        if !lacking.is_empty() {
            let command = format!("fleetkey exchange status {:.12}", key.exchange);
            items.push(item(false, format!("{name} has no slot for {}.", few(&lacking)), command));
        }
    }
    for query in &status.queries {
        let name = format!("Query {:.12} of {}", query.id, query.querier);
        if query.retired {
            items.push(item(true, format!("{name} was ended by a revocation."), SYNC));
        } else if stalled.contains(&query.id) {
            let text = format!("{name} has its answers, and waits for a device to merge them.");
            items.push(item(false, text, "fleetkey device sync"));
        }
    }
    let silent: Vec<_> = in_good_standing(status).filter(|class| is_silent(class, now)).collect();
    if !silent.is_empty() {
        let days = policy::GRACE.as_secs() / 86_400;
        let text = format!("No device has visited for {days} days from {}.", few(&silent));
        items.push(item(false, text, "fleetkey device sync"));
    }
    items.extend(status.warnings.iter().map(|why| item(false, why.to_string(), "fleetkey status")));
    items
}

pub fn list(mut items: Vec<Item>) -> Markup {
    items.sort_by_key(|item| !item.is_urgent);
    html! {
        section #attention {
            h2 { "Needs attention" }
            @if items.is_empty() { p.calm { "Nothing." } }
            ul {
                @for item in items.iter().take(SHOWN) {
                    li.urgent[item.is_urgent] { span { (item.text) } code { (item.command) } }
                }
            }
            @if items.len() > SHOWN { p.quiet { "And " (items.len() - SHOWN) " more." } }
        }
    }
}

/// One item for all of `parties`, since a fleet that was enrolled on one day ends on one day.
fn renewal(parties: Vec<&Party>, now: Time) -> Option<Item> {
    let first = parties.iter().min_by_key(|party| party.expires)?;
    let text = match parties.len() {
        1 => format!("The credential of {}", first.name),
        _ => format!("The first of the credentials of {}", few(&parties)),
    };
    // Never `--all`, which would also change the terms of those that were meant to last or to lapse.
    let names: Vec<_> = parties.iter().map(|party| party.name.as_str()).collect();
    let names = if names.len() <= NAMED { names.join(" ") } else { "NAME...".into() };
    let command = format!("fleetkey authority renew {names} && fleetkey authority publish");
    Some(item(first.expired, format!("{text} {}.", ends(first.expires, now)), command))
}

fn ends(at: Time, now: Time) -> String {
    format!("{} {}", if at <= now { "ended" } else { "ends" }, words(at, now))
}

fn few(parties: &[&Party]) -> String {
    let names: Vec<_> = parties.iter().take(NAMED).map(|party| party.name.as_str()).collect();
    match parties.len() - names.len() {
        0 => names.join(", "),
        more => format!("{} and {}", names.join(", "), count(more, "other")),
    }
}
