//! The `fleetkey` command.

mod account;
mod commands;
mod context;
mod gateway;
mod output;
mod page;
mod release;
mod service;
mod sheets;
mod staged;
mod table;

use std::io;
use std::process::ExitCode;

use anyhow::Result;
use clap::parser::ValueSource;
use clap::{CommandFactory as _, FromArgMatches as _, Parser, Subcommand};

use crate::commands::{
    authority, certificate, class, device, exchange, key, querier, query, seal, simulate, status,
};
use crate::context::Context;
use crate::output::{note, say};

/// Shared keys and private SQL aggregates for fleets of mostly-offline devices.
///
/// An authority enrols classes of devices, and queriers. They talk only through a relay, which
/// holds no secret. One device of each class online is enough to agree a key; the others get it
/// whenever they wake.
#[derive(Parser)]
#[command(name = "fleetkey", version, after_help = FIRST_STEPS, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    context: Context,
}

const FIRST_STEPS: &str = "\
See it work:
  fleetkey simulate --devices 10000 --classes 100

A first fleet:
  fleetkey authority init --home ca
  fleetkey authority add-class meter-a --home ca --out meter-a.class
  fleetkey authority add-querier grid --home ca --out grid --allow readings --min-group 1
  fleetkey relay --fleet ca/fleet.pem &
  fleetkey authority publish --home ca
  fleetkey device init --class meter-a.class --home dev1
  fleetkey device import readings.csv --home dev1
  fleetkey device run --home dev1 &
  fleetkey query run 'SELECT COUNT(*) FROM readings' --size 1 --home grid";

#[derive(Subcommand)]
enum Command {
    /// Found a fleet; enrol, renew and revoke its classes and queriers
    #[command(subcommand)]
    Authority(authority::Command),
    /// As a manufacturer, make class keys that the authority never sees
    #[command(subcommand)]
    Class(class::Command),
    /// Run a relay: it stores and forwards, and holds no secret
    Relay(Box<commands::relay::Args>),
    /// Set up a device, visit the relay, and manage the owner's rows
    #[command(subcommand)]
    Device(device::Command),
    /// Carry a chip's requests from its serial line to the relay
    Gateway(gateway::Args),
    /// As a querier, keep both keys in order without attention
    #[command(subcommand)]
    Querier(querier::Command),
    /// As a querier, agree or replace one key by hand
    #[command(subcommand)]
    Exchange(exchange::Command),
    /// List the keys in a home, or derive a secret from one
    #[command(subcommand)]
    Key(key::Command),
    /// Encrypt a file under the current querier key
    Seal(seal::SealArgs),
    /// Decrypt a sealed file, fetching an older key from the relay if need be
    Open(seal::Files),
    /// As a querier, ask the fleet for SQL aggregates
    #[command(subcommand)]
    Query(Box<query::Command>),
    /// Check a result that a device has certified, and print it
    Verify(certificate::Verify),
    /// Show a fleet's classes, keys and queries, and what ends soon; needs no secret
    Status(status::Args),
    /// Run a whole fleet in this process, with the real relay and real cryptography
    Simulate(Box<simulate::Args>),
    /// Print completions for a shell
    #[command(after_help = "Example:\n  source <(fleetkey completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    let matches = Cli::command().get_matches();
    let mut cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    // A simulation reaches an outside relay only when told to, never because of the environment.
    if matches!(cli.command, Command::Simulate(_))
        && matches.value_source("relay") != Some(ValueSource::CommandLine)
    {
        cli.context.relay.clear();
    }
    match run(cli.command, &cli.context) {
        Ok(code) => code,
        // Whoever was reading has had enough, as with `| head`.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::FAILURE
        }
        Err(error) => {
            note!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command, context: &Context) -> Result<ExitCode> {
    match command {
        Command::Authority(command) => authority::run(command, context)?,
        Command::Class(command) => class::run(command)?,
        Command::Relay(args) => commands::relay::run(*args)?,
        Command::Device(command) => device::run(command, context)?,
        Command::Gateway(args) => return gateway::run(&args, context),
        Command::Querier(command) => querier::run(command, context)?,
        Command::Status(args) => status::run(&args, context)?,
        Command::Exchange(command) => exchange::run(command, context)?,
        Command::Key(command) => key::run(command, context)?,
        Command::Seal(args) => seal::seal(&args, context)?,
        Command::Open(files) => seal::open(&files, context)?,
        Command::Query(command) => return query::run(*command, context),
        Command::Verify(args) => certificate::verify(&args, context)?,
        Command::Simulate(args) => return simulate::run(&args, context),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "fleetkey", &mut script);
            say!("{}", String::from_utf8_lossy(&script))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_flags_clash() {
        Cli::command().debug_assert();
    }
}
