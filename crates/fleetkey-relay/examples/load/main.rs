//! Loads a relay with a synthetic fleet, on loopback, and prints each figure beside its target.
//!
//! ```sh
//! cargo run --release -p fleetkey-relay --example load -- [--postgres] [TRIAL]...
//! ```
//!
//! The relay runs in a process of its own, whose memory is read from `/proc`, so this needs Linux.
//! With `--postgres`, run it under `.ci/postgres`. It fails if a target is missed.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "this is a test")]

mod crowds;
mod process;
mod rates;
#[path = "../../tests/relay/support/mod.rs"]
mod support;

use std::process::ExitCode;

use support::store::Store;

/// Prints its figures, and returns whether it met its target.
type Trial = fn(fn() -> Store) -> bool;

const TRIALS: [(&str, Trial); 5] = [
    ("slots", rates::slots),
    ("answers", rates::answers),
    ("broadcast", rates::broadcast),
    ("waiters", crowds::waiters),
    ("flood", crowds::flood),
];

fn main() -> ExitCode {
    let mut names: Vec<_> = std::env::args().skip(1).collect();
    if process::serve_if_child(&names) {
        return ExitCode::SUCCESS;
    }
    let on_postgres = names.extract_if(.., |name| name == "--postgres").count() > 0;
    if !names.iter().all(|name| TRIALS.iter().any(|(known, _)| name == known)) {
        eprintln!("the trials are {}", TRIALS.map(|(name, _)| name).join(", "));
        return ExitCode::from(2);
    }
    rlimit::increase_nofile_limit(u64::MAX).unwrap();

    let mut outcome = ExitCode::SUCCESS;
    for (name, trial) in TRIALS {
        if names.is_empty() || names.iter().any(|wanted| wanted == name) {
            println!("{name}");
            if !trial(if on_postgres { Store::postgres } else { Store::sqlite }) {
                println!("  MISSED");
                outcome = ExitCode::FAILURE;
            }
        }
    }
    outcome
}
