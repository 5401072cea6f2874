//! The relay of a fleetkey fleet: an HTTP service that stores and forwards, and holds no secret.
//!
//! ```no_run
//! # fn serve(fleet: fleetkey_core::trust::Fleet) -> Result<(), fleetkey_relay::Error> {
//! use fleetkey_relay::{Config, Server};
//!
//! let server = Server::start(Config::new(fleet, "relay.db"))?;
//! println!("listening on {}", server.url());
//! server.run_until_signal()
//! # }
//! ```
//!
//! It accepts only what the fleet's credentials signed, acknowledges only what is durable, and
//! treats a repeated write as a no-op. One relay runs on a SQLite file; any number can share a
//! PostgreSQL database.

// A request passes down through these layers, in this order.
//
//   net    connections, TLS, and the limits on them
//   http   routes; checks every signature before anything is written
//   view   what is open now, in memory, following the database
//   store  the SQL, written once, and the thread that commits it in groups
//   db     SQLite and PostgreSQL behind one trait
mod db;
mod http;
mod net;
mod store;
mod view;

mod config;
mod error;
mod metrics;
#[cfg(feature = "clap")]
mod options;
mod problem;
mod relay;
mod server;

pub use config::{Config, Limits, Tls};
pub use error::Error;
#[cfg(feature = "clap")]
pub use options::Options;
pub use server::Server;

/// For the `fleetkey` command alone. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::http::admin::{Insider, Page};
}
