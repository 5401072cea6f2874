//! Times, as a reader takes them in at a glance.

use fleetkey::Time;
use maud::{Markup, html};

use crate::output::count;

/// Such as "in 3 days", or "5 minutes ago".
pub fn words(at: Time, now: Time) -> String {
    const UNITS: [(u64, &str); 4] =
        [(365 * 86_400, "year"), (86_400, "day"), (3600, "hour"), (60, "minute")];
    let seconds = at.0.abs_diff(now.0);
    let unit = UNITS.into_iter().find(|&(length, _)| seconds >= 2 * length);
    match unit.map(|(length, name)| count(seconds.saturating_add(length / 2) / length, name)) {
        _ if at == Time::NEVER => "never".into(),
        None if at <= now => "just now".into(),
        None => "in a moment".into(),
        Some(span) if at <= now => format!("{span} ago"),
        Some(span) => format!("in {span}"),
    }
}

/// With the exact time on hover.
pub fn relative(at: Option<Time>, now: Time) -> Markup {
    html! {
        @match at.filter(|at| *at != Time::NEVER) {
            Some(at) => time datetime=(at) title=(at) { (words(at, now)) },
            None => "never",
        }
    }
}
