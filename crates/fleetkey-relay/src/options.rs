//! The relay's command-line flags.

use std::{fmt, net::SocketAddr, path::PathBuf, time::Duration};

use fleetkey_core::trust::Fleet;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

use crate::config::{DAY, LISTEN};
use crate::{Config, Error, Limits, Tls};

/// The flags of a relay, all but the fleet.
#[derive(Clone, clap::Args)]
#[group(id = "relay-options")]
#[command(about = None, long_about = None)]
pub struct Options {
    /// A SQLite file, a postgres:// URL, or 'host=HOST dbname=DATABASE'
    #[arg(long, env = "FLEETKEY_STORE", hide_env_values = true, default_value = "relay.db")]
    store: String,
    /// Require TLS to PostgreSQL, and trust the certificates in this PEM file
    #[arg(long, env = "FLEETKEY_STORE_CA", value_name = "FILE")]
    store_ca: Option<PathBuf>,
    /// The address and port to listen on
    #[arg(long, value_name = "ADDRESS", default_value_t = LISTEN)]
    listen: SocketAddr,
    /// Serve health, metrics and a status page here too, outside the limits; keep it private
    #[arg(long, value_name = "ADDRESS")]
    admin_listen: Option<SocketAddr>,
    /// Serve HTTPS with the certificate chain in this PEM file; SIGHUP reloads it
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The private key of that certificate
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Days to keep an exchange or a query after it expires
    #[arg(long, value_name = "DAYS", default_value_t = 90)]
    retention_days: u32,
    /// Seconds that a device has to lead an epoch
    #[arg(long, value_name = "SECONDS", default_value_t = 30)]
    lead_lease: u64,
    /// Milliseconds that the first bid for a lead waits for a better one
    #[arg(long, value_name = "MILLISECONDS", default_value_t = 200)]
    bid_window: u64,
    /// Seconds that a device has to merge a batch
    #[arg(long, value_name = "SECONDS", default_value_t = 10)]
    batch_lease: u64,
    /// off, error, warn, info or debug; debug logs every request
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
    /// How to write the log, which goes to standard error
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,

    /// Open connections
    #[arg(long, help_heading = LIMITS, value_name = "N", default_value_t = usual().connections)]
    max_connections: usize,
    /// Open connections from one address [default: --max-connections]
    #[arg(long, help_heading = LIMITS, value_name = "N")]
    max_connections_per_address: Option<usize>,
    /// Requests a second from one address
    #[arg(long, help_heading = LIMITS, value_name = "N", default_value_t = usual().requests_per_second)]
    max_rate: u32,
    /// Memory for all bodies in transit
    #[arg(long, help_heading = LIMITS, value_name = "MIB", default_value_t = usual().body_memory >> 20)]
    body_memory: usize,
    /// Memory for headers and slots
    #[arg(long, help_heading = LIMITS, value_name = "MIB", default_value_t = usual().slot_cache >> 20)]
    slot_cache: usize,
    /// How long a client may idle or stall
    #[arg(long, help_heading = LIMITS, value_name = "SECONDS", default_value_t = usual().patience.as_secs())]
    patience: u64,
    /// Bytes a second below which a client is stalling
    #[arg(long, help_heading = LIMITS, value_name = "BYTES", default_value_t = usual().min_rate)]
    min_rate: u32,
    /// Exchanges and queries that one querier may have open
    #[arg(long, help_heading = LIMITS, value_name = "N", default_value_t = usual().open_per_credential)]
    max_open: u64,
    /// Storage for one credential
    #[arg(long, help_heading = LIMITS, value_name = "MIB", default_value_t = usual().bytes_per_credential >> 20)]
    credential_quota: u64,
    /// Storage for the answers to one query
    #[arg(long, help_heading = LIMITS, value_name = "MIB", default_value_t = usual().bytes_per_query >> 20)]
    query_quota: u64,
    /// The size of the SQLite file [default: until the disk is full]
    #[arg(long, help_heading = LIMITS, value_name = "MIB")]
    sqlite_quota: Option<u64>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

const LIMITS: &str = "Limits";

impl Options {
    /// The configuration that these flags describe.
    pub fn config(self, fleet: Fleet) -> Result<Config, Error> {
        let config = Config {
            store_ca: self.store_ca,
            listen: self.listen,
            admin_listen: self.admin_listen,
            tls: self.tls_cert.zip(self.tls_key).map(|(cert, key)| Tls::new(cert, key)),
            lead_lease: Duration::from_secs(self.lead_lease),
            bid_window: Duration::from_millis(self.bid_window),
            batch_lease: Duration::from_secs(self.batch_lease),
            retention: DAY.saturating_mul(self.retention_days),
            limits: Limits {
                connections: self.max_connections,
                connections_per_address: (self.max_connections_per_address)
                    .unwrap_or(self.max_connections),
                requests_per_second: self.max_rate,
                body_memory: self.body_memory.saturating_mul(1 << 20),
                slot_cache: self.slot_cache.saturating_mul(1 << 20),
                patience: Duration::from_secs(self.patience),
                min_rate: self.min_rate,
                open_per_credential: self.max_open,
                bytes_per_credential: self.credential_quota.saturating_mul(1 << 20),
                bytes_per_query: self.query_quota.saturating_mul(1 << 20),
                sqlite_bytes: self.sqlite_quota.map(|mib| mib.saturating_mul(1 << 20)),
                ..usual()
            },
            ..Config::new(fleet, self.store)
        };
        config.check().map(|()| config)
    }

    /// Sends the log to standard error, unless the process already has a `tracing` subscriber.
    pub fn init_logging(&self) {
        // The database driver would log every argument of every statement.
        let filter = Targets::new()
            .with_default(self.log_level.min(LevelFilter::WARN))
            .with_target("fleetkey", self.log_level);
        let log = tracing_subscriber::registry().with(filter);
        let lines =
            tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
        let _ = match self.log_format {
            LogFormat::Text => log.with(lines.with_ansi(false)).try_init(),
            LogFormat::Json => log.with(lines.json().flatten_event(true)).try_init(),
        };
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options").field("listen", &self.listen).finish_non_exhaustive()
    }
}

fn usual() -> Limits {
    Limits::default()
}
