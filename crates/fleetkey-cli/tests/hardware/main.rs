//! The real binary with SoftHSM tokens and OpenSSL's certificates. `.ci/run` runs them all.

#![cfg(unix)]
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "test support")]

mod bench;
mod certificates;
mod factory;
mod faults;
mod fleet;
