//! The relay's status page: what `fleetkey status` shows, read from inside the relay.

mod attention;
mod chart;
mod classes;
mod sections;
mod time;

use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use fleetkey::relay::{Request, Response, Transport};
use fleetkey::status::FleetStatus;
use fleetkey::{Clock, Fleet, Relay, Time};
use fleetkey_relay::internal::{Insider, Page};
use maud::{DOCTYPE, Markup, PreEscaped, html};

/// A reading is kept for this many times as long as it took, so that however often the page is
/// loaded, checking every credential takes a small share of one core.
const KEEP: u32 = 10;

/// The fleet as last read.
#[derive(Default)]
struct Reading {
    /// The last that succeeded, and when.
    status: Option<(FleetStatus, Time)>,
    /// Why a later one failed.
    failure: Option<String>,
    good_until: Option<Instant>,
}

struct Within(Insider);

pub fn of(fleet: Fleet) -> Page {
    let reading = Mutex::new(Reading::default());
    Arc::new(move |insider, query| {
        let mut reading = reading.lock().unwrap_or_else(PoisonError::into_inner);
        reading.refresh(&fleet, insider);
        render(&fleet, &reading, insider, &classes::Filter::new(query)).into_string()
    })
}

impl Reading {
    fn refresh(&mut self, fleet: &Fleet, insider: &Insider) {
        let (started, clock) = (Instant::now(), Clock::default());
        if self.good_until.is_some_and(|until| started < until) {
            return;
        }
        let relay = Relay::over(Within(insider.clone())).with_patience(Duration::ZERO);
        match FleetStatus::fetch(fleet, &relay, &clock) {
            Ok(status) => {
                (self.status, self.failure) = (Some((status, clock.now())), None);
                self.good_until = Some(started + started.elapsed() * KEEP);
            }
            Err(error) => self.failure = Some(error.to_string()),
        }
    }
}

impl Transport for Within {
    fn send(&self, request: &Request<'_>) -> io::Result<Response> {
        let (status, body) = self.0.get(&request.path);
        Ok(Response::new(status, body))
    }
}

fn render(fleet: &Fleet, reading: &Reading, insider: &Insider, filter: &classes::Filter) -> Markup {
    let (id, now) = (format!("{:.12}", fleet.id()), Clock::default().now());
    let status = reading.status.as_ref().map(|(status, _)| status);
    let stalled = insider.stalled_queries();
    let mut items = attention::of_relay(insider, reading.failure.as_deref(), now);
    items.extend(status.into_iter().flat_map(|status| attention::of_fleet(status, &stalled, now)));
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="refresh" content="60";
                link rel="icon" href="data:,";
                title { "Fleet " (id) }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                header {
                    h1 { "Fleet " code { (id) } }
                    p.quiet {
                        "fleetkey " (env!("CARGO_PKG_VERSION"))
                        @if let Some((_, at)) = &reading.status { " · as of " (at) }
                    }
                }
                main {
                    @if let Some(status) = status { (sections::summary(status)) }
                    (attention::list(items))
                    (chart::visits(insider.visits()))
                    @if let Some(status) = status {
                        (sections::queries(status, &stalled, now))
                        (sections::keys(status, now))
                        (classes::table(status, filter, now))
                        (sections::queriers(status, now))
                    }
                }
            }
        }
    }
}
