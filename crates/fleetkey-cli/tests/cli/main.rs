//! The command line, driven as a user drives it: separate processes, real files, a real relay.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test fails by panicking")]

mod analysts;
mod asking;
mod cures;
mod deployed;
mod downloads;
mod enrolment;
mod exchanges;
mod files;
mod homes;
mod imports;
mod meter;
mod operations;
mod page;
mod privacy;
mod proxies;
mod queries;
mod readme;
mod released;
mod services;
mod simulate;
mod units;
mod world;
