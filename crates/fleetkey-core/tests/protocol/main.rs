//! The protocol, through its public interface, on a virtual clock and with seeded randomness.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test fails by panicking")]

mod by_hand;
mod world;

mod agreement;
mod bad_input;
mod budget;
mod closure;
mod codec;
mod confirmed;
mod decoders;
mod grants;
mod hostile;
mod memory;
mod policy;
mod query;
mod secrets;
mod size;
mod trust;
mod units;
mod vectors;
