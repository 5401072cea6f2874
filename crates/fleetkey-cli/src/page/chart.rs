//! The chart of visits.

use std::time::Duration;

use maud::{Markup, html};

use crate::output::count;

const HEIGHT: u64 = 60;

/// `counts` are for consecutive periods, up to the present one.
pub fn visits((period, counts): (Duration, Vec<u64>)) -> Markup {
    let (total, peak) = (counts.iter().sum::<u64>(), counts.iter().copied().max().unwrap_or(0));
    let (minutes, width) = (period.as_secs() / 60, counts.len() * 10);
    let hours = minutes * counts.len() as u64 / 60;
    let caption = format!(
        "{} to this relay, and at most {peak} in {minutes} minutes. The count begins when it starts",
        count(total, "visit")
    );
    html! {
        section #visits {
            h2 { "Visits" }
            svg role="img" aria-label=(caption) viewBox={ "0 0 " (width) " " (HEIGHT) } preserveAspectRatio="none" {
                @for (index, &visits) in counts.iter().enumerate().filter(|(_, visits)| **visits > 0) {
                    @let height = (visits * HEIGHT).div_ceil(peak);
                    rect x=(index * 10 + 1) y=(HEIGHT - height) width="8" height=(height) {
                        title { (count(visits, "visit")) }
                    }
                }
            }
            p.axis.quiet { span { (hours) " hours ago" } span { "now" } }
            p.quiet { (caption) "." }
        }
    }
}
