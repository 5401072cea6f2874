//! The summary, and the tables of queries, keys and queriers.

use fleetkey::status::{FleetStatus, KeyState, Party};
use fleetkey::{Grants, QueryId, Role, Time};
use maud::{Markup, html};

use super::classes::{in_good_standing, without_slots};
use super::time::relative;
use crate::commands::grants::{allowed, terms};
use crate::commands::status::{exposure, key_state, party_state, phase};
use crate::output::{kind_word, mode_word, printable};

/// Rows in one table.
const ROWS: usize = 100;

pub fn summary(status: &FleetStatus) -> Markup {
    let open = || status.keys.iter().filter(|key| key.state != KeyState::Closed);
    let ready = open().filter(|key| key.state == KeyState::Ready).count();
    html! {
        dl #summary {
            div { dt { "Classes in good standing" } dd { (in_good_standing(status).count()) } }
            div { dt { "Keys ready" } dd { (ready) " of " (open().count()) } }
            div { dt { "Open queries" } dd { (status.queries.len()) } }
            div { dt { "Revocation list" } dd { (status.revocation) } }
        }
    }
}

pub fn queries(status: &FleetStatus, stalled: &[QueryId], now: Time) -> Markup {
    let rows = status.queries.iter().map(|query| {
        let has_stalled = !query.retired && stalled.contains(&query.id);
        [
            html! { code { (format!("{:.12}", query.id)) } },
            html! { (query.querier) },
            badge(if has_stalled { "stalled" } else { phase(query) }),
            query.wanted.map_or(html! { (query.answers) }, |wanted| share(query.answers, wanted)),
            relative(Some(query.deadline), now),
        ]
    });
    let headings = ["Query", "Querier", "Phase", "Answers", "Deadline"];
    html! { section #queries { h2 { "Open queries" } (grid(headings, rows)) } }
}

pub fn keys(status: &FleetStatus, now: Time) -> Markup {
    let (classes, without) = (in_good_standing(status).count(), without_slots(status));
    let rows = status.keys.iter().map(|key| {
        let holding = classes - without.get(&key.exchange).map_or(0, Vec::len);
        [
            html! { code { (format!("{:.12}", key.exchange)) } },
            html! { (key.querier) },
            html! { (kind_word(key.kind)) " key, " (mode_word(key.mode)) },
            badge(key_state(key)),
            html! { (key.epoch) },
            html! {
                (share(holding as u64, classes as u64))
                @if holding < classes { " · " a href={ "?without=" (key.exchange) "#classes" } { (classes - holding) " without" } }
            },
            relative(Some(key.expires), now),
        ]
    });
    let headings = ["Exchange", "Querier", "Kind", "State", "Epoch", "Slots", "Expires"];
    html! {
        section #keys {
            h2 { "Keys" }
            (grid(headings, rows))
            @if let Some(exposure) = exposure(status) { p.quiet { (exposure) } }
        }
    }
}

pub fn queriers(status: &FleetStatus, now: Time) -> Markup {
    let queriers: Vec<_> = status.parties.iter().filter(|one| one.role == Role::Querier).collect();
    let rows = queriers.iter().map(|querier| {
        [
            html! { (querier.name) },
            badge(party_state(querier)),
            relative(querier.last_visit, now),
            versions(querier),
            grants(querier.grants.as_ref()),
            relative(Some(querier.expires), now),
        ]
    });
    let headings = ["Querier", "State", "Last visit", "Version", "May read", "Expires"];
    html! { section #queriers { h2 { "Queriers" } (grid(headings, rows)) } }
}

/// Each cell carries its heading, which a narrow screen shows in place of the first row.
pub fn grid<const N: usize>(
    headings: [&str; N],
    rows: impl ExactSizeIterator<Item = [Markup; N]>,
) -> Markup {
    let count = rows.len();
    html! {
        @if count == 0 { p.quiet { "None." } } @else {
            table {
                thead { tr { @for heading in headings { th scope="col" { (heading) } } } }
                tbody {
                    @for row in rows.take(ROWS) {
                        tr { @for (cell, heading) in row.iter().zip(headings) { td data-label=(heading) { (cell) } } }
                    }
                }
            }
        }
        @if count > ROWS { p.quiet { code { "fleetkey status" } " lists " (count - ROWS) " more." } }
    }
}

pub fn badge(state: &'static str) -> Markup {
    html! { span.badge.(state) { (state) } }
}

pub fn versions(party: &Party) -> Markup {
    let versions: Vec<_> = party.versions.iter().map(ToString::to_string).collect();
    html! { @if versions.is_empty() { "–" } @else { (versions.join(", ")) } }
}

fn share(part: u64, whole: u64) -> Markup {
    html! { progress value=(part) max=(whole.max(1)) {} " " (part) " of " (whole) }
}

fn grants(grants: Option<&Grants>) -> Markup {
    html! {
        @match grants.filter(|grants| !grants.allow.is_empty()) {
            None => "nothing",
            Some(grants) => {
                @for grant in allowed(grants) { code { (printable(&grant)) } ", " }
                span.quiet { (terms(grants)) }
            }
        }
    }
}
