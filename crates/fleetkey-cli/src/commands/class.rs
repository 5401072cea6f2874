//! `fleetkey class`: the manufacturer's side of enrolment.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use fleetkey::storage::write_new_secret;
use fleetkey::{Enrolment, Identity, Keys, Name, Request, Role, Seed, Token};

use super::authority::refuse_existing;
use super::key_source::{ClassFile, KeySource};
use super::units;
use crate::context::{load, read_pem};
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
        /// Where to write the keys, a factory secret; with --token, only their name and public key
        #[arg(long, value_name = "FILE")]
        key_out: PathBuf,
        /// Where to write the request, which is public
        #[arg(long, short, value_name = "FILE")]
        out: PathBuf,
        /// Give the class this many units, numbered from 0, which can be revoked one by one
        #[arg(long, value_name = "N", conflicts_with = "key_source")]
        units: Option<u64>,
        #[command(flatten)]
        source: KeySource,
    },
    /// Issue units of a class, one for each device, at the class's present generation
    #[command(after_help = "\
Examples:
  fleetkey class unit 17 --class meter-a.class --out 17.unit
  fleetkey class unit 0..999 --class meter-b.key --credential meter-b.credential --out batch-1")]
    Unit(units::Issue),
    /// Make a public request for a handover, without showing the authority the class's secret
    #[command(after_help = "\
Example:
  fleetkey class handover --unit 17 --class meter-b.key --credential meter-b.credential --out 1.request
  fleetkey authority advance meter-b --request 1.request --out 1.credential --home ca")]
    Handover(units::Propose),
    /// Load one class's keys into PKCS#11 tokens; safe to repeat, and overwrites nothing
    #[command(after_help = "\
Example:
  fleetkey class load --class meter-a.class --out meter-a.public \\
      --token 'pkcs11:token=unit-1;object=meter-a' --token 'pkcs11:token=unit-2;object=meter-a'
  fleetkey device init --class meter-a.public --token 'pkcs11:token=unit-1;object=meter-a' --home dev1")]
    Load {
        /// The class file, or the key file from `fleetkey class request`
        #[arg(long, value_name = "FILE")]
        class: PathBuf,
        /// A token, and the label to give the keys in it; repeat for more
        #[arg(long = "token", value_name = "URI", required = true)]
        tokens: Vec<String>,
        /// Write a copy of the file that holds no secret, for `fleetkey device init --token`
        #[arg(long, short, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Write a class's chip file, the binary form that the C library reads
    #[command(after_help = "\
Examples:
  fleetkey class pack --class meter-a.class --out meter-a.chip
  fleetkey class pack --class meter-b.key --credential meter-b.credential --out meter-b.chip
  fleetkey class pack --credential meter-a.class --out meter-a.public.chip")]
    Pack {
        /// The class file, a unit's file, or the key file from `fleetkey class request`; leave it
        /// out for chips whose secure element has the keys
        #[arg(long, value_name = "FILE", required_unless_present = "credential")]
        class: Option<PathBuf>,
        /// The authority's reply to a request, or any file that holds it
        #[arg(long, value_name = "FILE")]
        credential: Option<PathBuf>,
        /// Where to write it; with --class it is a factory secret
        #[arg(long, short, value_name = "FILE")]
        out: PathBuf,
    },
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Request { name, fleet, key_out, out, units, source } => {
            request(name, &fleet, &key_out, &out, units, &source)
        }
        Command::Unit(args) => units::issue(&args),
        Command::Handover(args) => units::propose(&args),
        Command::Load { class, tokens, out } => load_tokens(&class, &tokens, out.as_deref()),
        Command::Pack { class, credential, out } => {
            pack(class.as_deref(), credential.as_deref(), &out)
        }
    }
}

fn pack(class: Option<&Path>, credential: Option<&Path>, out: &Path) -> Result<()> {
    let papers = credential.or(class).context("give --class or --credential")?;
    let file = ClassFile::read(papers)?;
    if file.is_unit() {
        ensure!(credential.is_none(), "give a unit's file as --class; it needs no credential");
        write_new_secret(out, &file.parse(Identity::from_pem)?.to_chip_file())?;
        note!("Keep {} secret, and delete both files once the chip is made.", out.display());
        return Ok(());
    }
    let enrolment = file.parse(Enrolment::from_pem)?;
    ensure!(enrolment.units().is_none(), "that class has units; use `fleetkey class unit --chip`");
    ensure!(enrolment.role() == Role::Class, "{} is a querier's, not a class's", papers.display());
    let keys = class.map(|class| load(class, Keys::from_pem)).transpose()?;
    let is_secret = keys.as_ref().is_some_and(|keys| keys.token().is_none());
    let file = match keys {
        Some(keys) => Identity::new(keys, enrolment)?.to_chip_file(),
        None => enrolment.to_chip_file().into(),
    };
    write_new_secret(out, &file)?;
    match is_secret {
        true => note!("Keep {} secret: it holds the class's keys.", out.display()),
        false => note!("{} holds no secret, so a chip needs a secure element.", out.display()),
    }
    Ok(())
}

fn request(
    name: Name,
    fleet: &Path,
    key_out: &Path,
    out: &Path,
    units: Option<u64>,
    source: &KeySource,
) -> Result<()> {
    let fleet = load(fleet, fleetkey::fleet_from_pem)?;
    refuse_existing(key_out)?;
    refuse_existing(out)?;
    let (request, secrets, token) = match units.map(Seed::generate).transpose()? {
        Some(seed) => (seed.request(&fleet, name)?, seed.to_pem(), None),
        None => {
            let keys = source.keys()?;
            (Request::new(&fleet, &keys, name)?, keys.to_pem()?, keys.token().cloned())
        }
    };
    write_new_secret(key_out, secrets.as_bytes())?;
    // Keys with no request were never enrolled, and would only stand in the way of a retry.
    write_new_secret(out, request.to_pem().as_bytes())
        .inspect_err(|_| drop(std::fs::remove_file(key_out)))?;
    let (out, key_out) = (out.display(), key_out.display());
    match token {
        Some(token) => note!("Send {out} to the authority. {key_out} names the keys in {token}."),
        None => note!("Send {out} to the authority. Keep {key_out} secret."),
    }
    Ok(())
}

/// Stops at the first token that fails, so that a wrong PIN costs one try and not one on each.
fn load_tokens(class: &Path, uris: &[String], out: Option<&Path>) -> Result<()> {
    let tokens = uris.iter().map(|uri| uri.parse()).collect::<Result<Vec<Token>, _>>()?;
    let file = ClassFile::read(class)?;
    let enrolment = file.parse(Enrolment::find_in)?;
    ensure!(
        enrolment.as_ref().is_none_or(|enrolment| enrolment.role() == Role::Class),
        "{} is a querier's, not a class's",
        class.display()
    );
    let mut first = None;
    for token in &tokens {
        let keys = file.load_into(token)?;
        if let Some(enrolment) = &enrolment {
            Identity::new(keys.clone(), enrolment.clone())?;
        }
        note!("{token} holds the keys.");
        first.get_or_insert(keys);
    }
    if let Some((out, keys)) = out.zip(first.map(Keys::for_any_token)) {
        let enrolment = enrolment.as_ref().map(Enrolment::to_pem).unwrap_or_default();
        let text = [keys.to_pem()?.as_str(), &enrolment].concat();
        // The text is the same each time, so a repeat finds its own work and leaves it.
        if !(out.is_file() && read_pem(out).is_ok_and(|old| *old == text.as_bytes())) {
            write_new_secret(out, text.as_bytes())?;
        }
        note!("{} holds no secret; give it to `fleetkey device init --token`.", out.display());
    }
    Ok(())
}
