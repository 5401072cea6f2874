//! Whole fleets against the real relay on loopback, on a virtual clock. All data is synthetic.
//!
//! Every schedule of faults is seeded. Keys and nonces are the system's, as they are in use.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test fails by panicking")]

#[macro_use]
mod world;
mod by_hand;
mod cast;
mod disk;

mod approved;
mod asking;
mod chips;
mod client;
mod crashes;
mod decade;
mod decoders;
mod device_key;
mod exchanges;
mod fixtures;
mod hostile;
mod imports;
mod life;
mod model;
mod noisy;
mod queries;
mod restores;
mod rows;
mod sealed;
mod storage;
mod trust;
mod units;
mod visits;
