//! Why a relay cannot start.

use std::{io, net::SocketAddr, path::PathBuf};

/// Why a relay cannot start. No message holds the store's URL, which may hold a password.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its documentation")]
pub enum Error {
    #[error("{0}")]
    Config(String),
    #[error(
        "cannot listen on {address}: {cause}; choose another address for --listen or --admin-listen"
    )]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("cannot use {} for TLS: {cause}", path.display())]
    Tls { path: PathBuf, cause: String },
    #[error("cannot open the store: {0}; check --store")]
    Store(String),
    #[error("another relay is using this SQLite file; stop it, or share a PostgreSQL database")]
    InUse,
    #[error("the store holds something other than a relay's data; give --store an empty one")]
    NotARelay,
    #[error("the store belongs to another fleet; check --fleet and --store")]
    OtherFleet,
    #[error("the store has schema {found}, and this build knows up to {known}; upgrade fleetkey")]
    NewerSchema { found: u64, known: u64 },
    #[error("the system refused the relay a thread or a signal handler: {0}")]
    System(io::Error),
}
