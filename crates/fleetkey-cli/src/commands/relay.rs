//! `fleetkey relay`

use std::path::PathBuf;

use anyhow::Result;
use fleetkey_relay::Server;

use crate::context::load;
use crate::output::say;

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  fleetkey relay --fleet ca/fleet.pem --store relay.db --listen 127.0.0.1:7420"
)]
pub struct Args {
    /// The public fleet.pem that `fleetkey authority init` wrote
    #[arg(long, value_name = "FILE")]
    fleet: PathBuf,
    #[command(flatten)]
    options: fleetkey_relay::Options,
}

pub fn run(Args { fleet, options }: Args) -> Result<()> {
    options.init_logging();
    let mut config = options.config(load(&fleet, fleetkey::fleet_from_pem)?)?;
    config.page = Some(crate::page::of(config.fleet.clone()));
    let server = Server::start(config)?;
    // The URL is the result, which matters when the port was 0. A relay runs even if nobody reads it.
    let _ = say!("{}", server.url());
    let _ = server.admin_url().map(|url| say!("{url}"));
    Ok(server.run_until_signal()?)
}
