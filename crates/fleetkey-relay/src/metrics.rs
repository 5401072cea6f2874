//! Counters, and their Prometheus text form. Labels come from fixed lists, never from a client.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use fleetkey_core::Time;
use parking_lot::Mutex;

use crate::config::since_1970;
use crate::db::SCHEMA;
use crate::http::ROUTES;
use crate::relay::Relay;

/// Upper bounds of the latency buckets, in seconds.
const BUCKETS: [f64; 8] = [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0, f64::INFINITY];

#[derive(Default)]
pub struct Metrics {
    pub commits: AtomicU64,
    pub writes: AtomicU64,
    pub faults: AtomicU64,
    /// The second in which a fault was last logged.
    pub last_fault: AtomicU64,
    pub cache_misses: AtomicU64,
    pub visits: Visits,
    routes: Vec<Latency>,
    problems: Mutex<BTreeMap<(u16, &'static str), u64>>,
}

/// Visits in all, and in each of the last periods.
#[derive(Default)]
pub struct Visits {
    total: AtomicU64,
    periods: Mutex<BTreeMap<u64, u64>>,
}

#[derive(Default)]
struct Latency {
    buckets: [AtomicU64; BUCKETS.len()],
    micros: AtomicU64,
}

/// Displays as the reply to a scrape.
pub struct Exposition<'a>(pub &'a Relay);

impl Metrics {
    pub fn new() -> Self {
        Self { routes: ROUTES.iter().map(|_| Latency::default()).collect(), ..Self::default() }
    }

    pub fn observe(&self, route: usize, took: Duration) {
        let Some(latency) = self.routes.get(route) else { return };
        let mut buckets = latency.buckets.iter().zip(BUCKETS);
        if let Some((bucket, _)) = buckets.find(|(_, bound)| took.as_secs_f64() <= *bound) {
            bucket.fetch_add(1, Relaxed);
        }
        latency.micros.fetch_add(took.as_micros() as u64, Relaxed);
    }

    pub fn refuse(&self, status: u16, code: &'static str) {
        *self.problems.lock().entry((status, code)).or_default() += 1;
    }

    fn write_latencies(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let name = "fleetkey_request_seconds";
        describe(f, name, "histogram", "Time from a request's headers to its reply.")?;
        for (route, latency) in ROUTES.iter().zip(&self.routes) {
            let labels = format!(r#"method="{}",route="{}""#, route.method, route.path);
            let mut count = 0;
            for (bucket, bound) in latency.buckets.iter().zip(BUCKETS) {
                count += bucket.load(Relaxed);
                let bound = if bound.is_finite() { bound.to_string() } else { "+Inf".into() };
                writeln!(f, r#"{name}_bucket{{{labels},le="{bound}"}} {count}"#)?;
            }
            let sum = Duration::from_micros(latency.micros.load(Relaxed)).as_secs_f64();
            writeln!(f, "{name}_sum{{{labels}}} {sum}\n{name}_count{{{labels}}} {count}")?;
        }
        Ok(())
    }

    fn write_problems(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let name = "fleetkey_problems_total";
        describe(f, name, "counter", "Requests refused.")?;
        for ((status, code), count) in &*self.problems.lock() {
            writeln!(f, r#"{name}{{status="{status}",code="{code}"}} {count}"#)?;
        }
        Ok(())
    }
}

impl Visits {
    const PERIOD: Duration = Duration::from_secs(30 * 60);
    const PERIODS: u64 = 48;

    pub fn count(&self, now: Time) {
        self.total.fetch_add(1, Relaxed);
        let (period, mut periods) = (now.0 / Self::PERIOD.as_secs(), self.periods.lock());
        if !periods.contains_key(&period) {
            periods.retain(|kept, _| kept.abs_diff(period) < Self::PERIODS);
        }
        *periods.entry(period).or_default() += 1;
    }

    pub fn recent(&self, now: Time) -> (Duration, Vec<u64>) {
        let (last, periods) = (now.0 / Self::PERIOD.as_secs(), self.periods.lock());
        let count = |ago| periods.get(&last.checked_sub(ago)?).copied();
        (Self::PERIOD, (0..Self::PERIODS).rev().map(|ago| count(ago).unwrap_or(0)).collect())
    }
}

impl Exposition<'_> {
    fn write_outlook(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (relay, now) = (self.0, self.0.config.now());
        let (outlook, pulse) = (relay.mirror.view().outlook(now), &relay.writer.pulse);
        for (name, help, value) in [
            ("fleetkey_store_writable", "Whether writes commit.", pulse.is_writable().into()),
            (
                "fleetkey_oldest_write_seconds",
                "How long the oldest write has waited.",
                pulse.oldest_write().as_secs_f64(),
            ),
            (
                "fleetkey_stalled_queries",
                "Collected queries that nobody is merging.",
                outlook.stalled.len() as f64,
            ),
            (
                "fleetkey_expired_credentials",
                "Credentials that ended, and are not revoked.",
                outlook.expired_credentials as f64,
            ),
            (
                "fleetkey_revocation_number",
                "The number of the revocation list.",
                outlook.revocation.into(),
            ),
        ] {
            describe(f, name, "gauge", help)?;
            writeln!(f, "{name} {value}")?;
        }

        let name = "fleetkey_next_expiry_seconds";
        describe(f, name, "gauge", "Time until the first of each kind ends.")?;
        let certificate = relay.identity.as_ref().and_then(|identity| identity.ends());
        for (kind, ends, now) in [
            ("credential", outlook.credential_ends, now.0),
            ("key", outlook.key_ends, now.0),
            ("certificate", certificate, since_1970().as_secs()),
        ] {
            if let Some(ends) = ends {
                writeln!(f, r#"{name}{{kind="{kind}"}} {}"#, i128::from(ends.0) - i128::from(now))?;
            }
        }

        let (name, version) = ("fleetkey_build_info", env!("CARGO_PKG_VERSION"));
        let protocol = fleetkey_core::api::VERSION;
        describe(f, name, "gauge", "The build, in its labels.")?;
        writeln!(f, r#"{name}{{version="{version}",protocol="{protocol}",schema="{SCHEMA}"}} 1"#)
    }
}

impl Display for Exposition<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self(relay @ Relay { metrics, .. }) = self;
        let (exchanges, queries) = relay.mirror.view().open_counts();
        for (name, help, value) in [
            ("fleetkey_connections", "Open connections.", relay.gate.connections.used()),
            ("fleetkey_waiters", "Requests that wait for news.", relay.gate.waiters.used()),
            ("fleetkey_body_bytes", "Memory held for bodies in transit.", relay.budget.used()),
            ("fleetkey_exchanges", "Open exchanges.", exchanges),
            ("fleetkey_queries", "Queries that have no result yet.", queries),
        ] {
            describe(f, name, "gauge", help)?;
            writeln!(f, "{name} {value}")?;
        }
        for (name, help, counter) in [
            ("fleetkey_writes_total", "Writes sent to the store.", &metrics.writes),
            ("fleetkey_commits_total", "Transactions that carried them.", &metrics.commits),
            ("fleetkey_store_faults_total", "Failures of the store.", &metrics.faults),
            ("fleetkey_visits_total", "Boards fetched by enrolled parties.", &metrics.visits.total),
            ("fleetkey_slot_misses_total", "Slots read from the store.", &metrics.cache_misses),
        ] {
            describe(f, name, "counter", help)?;
            writeln!(f, "{name} {}", counter.load(Relaxed))?;
        }
        self.write_outlook(f)?;
        metrics.write_problems(f)?;
        metrics.write_latencies(f)
    }
}

fn describe(f: &mut Formatter<'_>, name: &str, kind: &str, help: &str) -> fmt::Result {
    writeln!(f, "# HELP {name} {help}\n# TYPE {name} {kind}")
}
