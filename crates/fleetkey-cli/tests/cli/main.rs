//! The command line, driven as a user drives it: separate processes, real files, a real relay.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test fails by panicking")]

mod enrolment;
mod exchanges;
mod files;
mod operations;
mod queries;
mod readme;
mod simulate;
mod world;
