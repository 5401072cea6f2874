//! `fleetkey class`: the manufacturer's side of enrolment.

use std::path::PathBuf;

use anyhow::Result;
use fleetkey::storage::write_new_secret;
use fleetkey::{Name, Request};

use super::authority::refuse_existing;
use super::key_source::KeySource;
use crate::context::load;
use crate::output::note;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make class keys, and a public request to send to the authority
    #[command(after_help = "\
Example:
  fleetkey class request meter-b --fleet fleet.pem --key-out meter-b.key --out meter-b.request
  fleetkey authority add-class meter-b --request meter-b.request --out meter-b.credential --home ca
  fleetkey device init --class meter-b.key --credential meter-b.credential --home dev2")]
    Request {
        /// The name to ask for
        name: Name,
        /// The authority's public fleet.pem
        #[arg(long, value_name = "FILE")]
        fleet: PathBuf,
        /// Where to write the keys, which are a factory secret
        #[arg(long, value_name = "FILE")]
        key_out: PathBuf,
        /// Where to write the request, which is public
        #[arg(long, short, value_name = "FILE")]
        out: PathBuf,
        #[command(flatten)]
        source: KeySource,
    },
}

pub fn run(command: Command) -> Result<()> {
    let Command::Request { name, fleet, key_out, out, source } = command;
    let fleet = load(&fleet, fleetkey::fleet_from_pem)?;
    refuse_existing(&key_out)?;
    refuse_existing(&out)?;
    let keys = source.keys()?;
    let request = Request::new(&fleet, &keys, name)?;
    write_new_secret(&key_out, keys.to_pem()?.as_bytes())?;
    // Keys with no request were never enrolled, and would only stand in the way of a retry.
    write_new_secret(&out, request.to_pem().as_bytes())
        .inspect_err(|_| drop(std::fs::remove_file(&key_out)))?;
    note!("Send {} to the authority. Keep {} secret.", out.display(), key_out.display());
    Ok(())
}
