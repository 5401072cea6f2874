//! What an operator can set.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fleetkey_core::Time;
use fleetkey_core::trust::Fleet;

use crate::Error;

pub(crate) const LISTEN: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 7420);
pub(crate) const DAY: Duration = Duration::from_secs(86_400);

/// How to run a relay. Replicas of one database should agree on the leases and the limits.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The fleet to serve.
    pub fleet: Fleet,
    /// The path of a SQLite file, or a connection string for PostgreSQL in either of libpq's forms.
    pub store: String,
    /// PEM certificates that vouch for the PostgreSQL server. With them TLS is required.
    pub store_ca: Option<PathBuf>,
    /// Where to listen. Port 0 picks a free one.
    pub listen: SocketAddr,
    /// Where to serve health and metrics too, over plain HTTP and outside [`Self::limits`].
    pub admin_listen: Option<SocketAddr>,
    #[doc(hidden)]
    pub page: Option<crate::internal::Page>,
    /// Serves HTTPS in place of HTTP.
    pub tls: Option<Tls>,
    /// How long a device has to lead an epoch before the lead passes on.
    pub lead_lease: Duration,
    /// How long the first bid for a lead waits for a better one.
    pub bid_window: Duration,
    /// How long a device has to merge a batch before the batch passes on.
    pub batch_lease: Duration,
    /// How long an exchange or a query is kept after it expires.
    pub retention: Duration,
    /// How often to delete what is past retention.
    pub sweep_interval: Duration,
    /// The time for every period of validity, deadline and retention. Leases and the bid window
    /// need finer steps, so they run on the system's clock.
    pub clock: Arc<dyn Fn() -> Time + Send + Sync>,
    /// Where overload begins.
    pub limits: Limits,
}

/// A server's certificate.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Tls {
    /// A PEM file with the certificate, then any intermediates.
    pub certificate: PathBuf,
    /// A PEM file with its private key.
    pub key: PathBuf,
}

/// What one relay takes on before it refuses. Body sizes are fixed by the protocol.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Open connections. Nine in ten may be waiting for news.
    pub connections: usize,
    /// Open connections from one IPv4 address or IPv6 /64.
    pub connections_per_address: usize,
    /// Requests a second from one such address, in bursts of up to a second's worth.
    pub requests_per_second: u32,
    /// Bytes held for the bodies of all requests and large replies.
    pub body_memory: usize,
    /// How long a client may idle, take over its headers, or fall behind [`Self::min_rate`].
    pub patience: Duration,
    /// The slowest that a client may send or read a body, in bytes a second.
    pub min_rate: u32,
    /// Exchanges and queries that one querier may have open at once.
    pub open_per_credential: u64,
    /// Bytes of announcements, queries, results and broadcasts kept for one credential.
    pub bytes_per_credential: u64,
    /// Bytes of answers to one query. Collection ends when they are reached.
    pub bytes_per_query: u64,
    /// Bytes that the SQLite file may grow to, after which it acts as a full disk.
    pub sqlite_bytes: Option<u64>,
    /// Bytes of headers and slots kept in memory.
    pub slot_cache: usize,
    /// Writes that may share one commit.
    pub writes_per_commit: usize,
}

impl Config {
    /// The defaults: plain HTTP on 127.0.0.1:7420, and 90 days of retention.
    pub fn new(fleet: Fleet, store: impl Into<String>) -> Self {
        Self {
            fleet,
            store: store.into(),
            store_ca: None,
            listen: LISTEN,
            admin_listen: None,
            page: None,
            tls: None,
            lead_lease: Duration::from_secs(30),
            bid_window: Duration::from_millis(200),
            batch_lease: Duration::from_secs(10),
            retention: 90 * DAY,
            sweep_interval: Duration::from_secs(600),
            clock: Arc::new(|| Time(since_1970().as_secs())),
            limits: Limits::default(),
        }
    }

    pub(crate) fn now(&self) -> Time {
        (self.clock)()
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        let limits = &self.limits;
        let counts = [limits.connections, limits.connections_per_address, limits.writes_per_commit];
        let periods = [self.lead_lease, self.batch_lease, self.sweep_interval, limits.patience];
        let rule = if counts.contains(&0) || limits.requests_per_second == 0 || limits.min_rate == 0
        {
            "limits on connections, rates and writes must be at least 1"
        } else if periods.iter().any(|period| period.is_zero() || *period > DAY) {
            "leases, patience and the sweep interval must be above zero and at most a day"
        } else if self.bid_window > Duration::from_secs(10) {
            "the bid window must be at most 10 seconds"
        } else if limits.body_memory < 1 << 20 {
            "body memory must be at least 1 MiB"
        } else {
            return Ok(());
        };
        Err(Error::Config(rule.into()))
    }
}

impl Tls {
    /// The certificate chain and the key in these PEM files.
    pub fn new(certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self { certificate: certificate.into(), key: key.into() }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 16_384,
            connections_per_address: 16_384,
            requests_per_second: 200_000,
            body_memory: 512 << 20,
            patience: Duration::from_secs(30),
            min_rate: 256,
            open_per_credential: 1000,
            bytes_per_credential: 16 << 30,
            bytes_per_query: 256 << 30,
            sqlite_bytes: None,
            slot_cache: 32 << 20,
            writes_per_commit: 1024,
        }
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The store is left out, since a URL may hold a password.
        f.debug_struct("Config")
            .field("fleet", &self.fleet.id())
            .field("listen", &self.listen)
            .field("tls", &self.tls)
            .field("retention", &self.retention)
            .field("limits", &self.limits)
            .finish_non_exhaustive()
    }
}

pub(crate) fn since_1970() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}
