//! A device that was never online during the exchange opens a file sealed under its key.

use fleetkey::authority::Terms;
use fleetkey::storage::InMemory;
use fleetkey::{Algorithm, Authority, Device, Keys, Querier, Relay, SealedFile, Suite};
use fleetkey_relay::{Config, Server};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let keys = Keys::generate(Algorithm::Ed25519)?;
    let mut authority = Authority::init(InMemory::default(), &keys, Suite::X25519, false)?;
    let meters = authority.add(Terms::class("meter-a".parse()?))?;
    let grid = authority.add(Terms::querier("grid".parse()?, Default::default()))?;

    let folder = tempfile::tempdir()?;
    let store = folder.path().join("relay.db").display().to_string();
    let mut config = Config::new(authority.fleet().clone(), store);
    config.listen = "127.0.0.1:0".parse()?;
    let server = Server::start(config)?;
    let relay = Relay::new(&server.url())?;

    // One device speaks for its whole class.
    let mut querier = Querier::init(InMemory::default(), &grid)?;
    querier.sync(&relay)?;
    Device::init(InMemory::default(), &meters)?.sync(&relay)?;
    querier.sync(&relay)?;

    let mut sealed = Vec::new();
    querier.current_key(None)?.seal(&b"new tariff"[..], &mut sealed)?;

    // Another wakes for the first time.
    let mut late = Device::init(InMemory::default(), &meters)?;
    late.sync(&relay)?;
    let mut opened = Vec::new();
    late.unlock(SealedFile::read(&sealed[..])?, None)?.copy_to(&mut opened)?;
    assert_eq!(opened, b"new tariff");
    Ok(())
}
