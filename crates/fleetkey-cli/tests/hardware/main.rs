//! The real binary with SoftHSM tokens, software TPMs and OpenSSL's certificates. `.ci/run` runs them all.

#![cfg(unix)]
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "test support")]

mod bench;
mod certificates;
mod chains;
mod factory;
mod faults;
mod fleet;
mod modules;
mod tpm;
