//! The table of classes, which may be too many for one page.

use std::collections::{HashMap, HashSet};

use fleetkey::status::{FleetStatus, Party};
use fleetkey::{ExchangeId, Role, Time};
use fleetkey_core::policy;
use maud::{Markup, html};

use super::sections::{badge, grid, versions};
use super::time::relative;
use crate::commands::status::{party_state, slots_held};
use crate::output::count;

const PER_PAGE: usize = 100;

/// Which classes the URL asks for.
pub struct Filter {
    name: String,
    /// Only those with no slot in this.
    without: Option<ExchangeId>,
    page: usize,
}

impl Filter {
    pub fn new(query: &[(String, String)]) -> Self {
        let value = |key| query.iter().find(|pair| pair.0 == key).map(|pair| pair.1.trim());
        Self {
            name: value("name").unwrap_or_default().to_ascii_lowercase(),
            without: value("without").and_then(|id| id.parse().ok()),
            page: value("page").and_then(|page| page.parse().ok()).unwrap_or(1),
        }
    }

    fn admits(&self, class: &Party) -> bool {
        class.name.as_str().to_ascii_lowercase().contains(&self.name)
            && self
                .without
                .is_none_or(|exchange| is_good(class) && !class.slots.contains(&exchange))
    }

    /// What a form must send to keep this filter, apart from the name.
    fn kept(&self) -> Markup {
        html! { @if let Some(id) = self.without { input type="hidden" name="without" value=(id); } }
    }
}

pub fn in_good_standing(status: &FleetStatus) -> impl Iterator<Item = &Party> {
    status.parties.iter().filter(|party| party.role == Role::Class && is_good(party))
}

/// For each key, the classes in good standing that have no slot in it.
pub fn without_slots(status: &FleetStatus) -> HashMap<ExchangeId, Vec<&Party>> {
    let mut lacking: HashMap<_, _> = status.keys.iter().map(|key| (key.exchange, vec![])).collect();
    for class in in_good_standing(status) {
        let held: HashSet<_> = class.slots.iter().collect();
        let missed = lacking.iter_mut().filter(|(exchange, _)| !held.contains(exchange));
        missed.for_each(|(_, classes)| classes.push(class));
    }
    lacking
}

/// Whether it has stayed away for longer than a key is kept for it.
pub fn is_silent(class: &Party, now: Time) -> bool {
    class.last_visit.is_some_and(|at| at.plus(policy::GRACE) < now)
}

fn is_good(party: &Party) -> bool {
    !party.revoked && !party.expired
}

pub fn table(status: &FleetStatus, filter: &Filter, now: Time) -> Markup {
    let classes = status.parties.iter().filter(|party| party.role == Role::Class);
    let mut classes: Vec<_> = classes.filter(|class| filter.admits(class)).collect();
    // Those in trouble come first, and the revoked last. Names stay in order within each.
    classes.sort_by_key(|class| (class.revoked, !class.expired, !is_silent(class, now)));
    let pages = classes.len().div_ceil(PER_PAGE).max(1);
    let page = filter.page.clamp(1, pages);
    let rows = classes.iter().skip((page - 1) * PER_PAGE).take(PER_PAGE).map(|class| {
        [
            html! { (class.name) },
            badge(party_state(class)),
            relative(class.last_visit, now),
            versions(class),
            html! { (slots_held(class, status)) },
            html! { @match class.generation { Some(number) => (number), None => "no units" } },
            relative(Some(class.expires), now),
        ]
    });
    let headings = ["Class", "State", "Last visit", "Version", "Slots", "Handovers", "Expires"];
    html! {
        section #classes {
            h2 { "Classes" }
            form action="#classes" {
                (filter.kept())
                input type="search" name="name" value=(filter.name) placeholder="Name" aria-label="Name";
                button { "Find" }
                span.quiet {
                    (count(classes.len(), "class"))
                    @if let Some(id) = filter.without {
                        " with no slot in " code { (format!("{id:.12}")) } " · " a href="?#classes" { "show all" }
                    }
                }
            }
            (grid(headings, rows))
            @if pages > 1 {
                form action="#classes" {
                    (filter.kept())
                    input type="hidden" name="name" value=(filter.name);
                    button name="page" value=(page - 1) disabled[page == 1] { "Previous" }
                    span.quiet { "Page " (page) " of " (pages) }
                    button name="page" value=(page + 1) disabled[page == pages] { "Next" }
                }
            }
        }
    }
}
