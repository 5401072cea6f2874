//! `fleetkey authority`

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use fleetkey::authority::{Issued, Recovered, Terms};
use fleetkey::storage::{Folder, write_new_secret};
use fleetkey::{
    Authority, Certificates, Clock, Epsilon, Grants, Identity, Keys, Name, Querier, Request, Seed,
    Suite,
};
use serde_json::json;

use super::grants::{self, PUBLISH, allowed};
use super::key_source::KeySource;
use super::units;
use crate::context::{Context, load, span};
use crate::output::{count, names, note, say_json, time_json, working};
use crate::table;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Found a fleet, and write its public fleet.pem into the home
    Init {
        /// The fleet's one suite; xwing resists quantum attacks on keys, but signatures stay classical
        #[arg(long, value_enum, default_value = "x25519")]
        suite: SuiteArg,
        /// Install group keys at manufacture, so that no exchange is needed until a class is revoked
        #[arg(long)]
        preshared: bool,
        #[command(flatten)]
        source: KeySource,
    },
    /// Enrol a class of devices
    AddClass(AddClass),
    /// Enrol a querier, and make its home
    AddQuerier(AddQuerier),
    /// List every credential, with its expiry
    List,
    /// Extend credentials; sleeping devices get the renewal through the relay
    Renew {
        /// Whose credentials
        #[arg(required_unless_present = "all", conflicts_with = "all")]
        names: Vec<Name>,
        /// Renew every credential that is not revoked
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        validity: Validity,
    },
    /// Change a querier's grants; what is not given stays as it is
    Grant(grants::Change),
    /// Let a querier ask one statement for an exact result, or list those that it may
    #[command(
        after_help = "Example:\n  fleetkey authority approve billing 'SELECT tariff, SUM(kwh) FROM readings GROUP BY 1'"
    )]
    Approve(grants::Approve),
    /// Revoke a class, some of its units, or a querier, for good
    #[command(after_help = "\
Examples:
  fleetkey authority revoke meter-b
  fleetkey authority revoke meter-a --unit 17 --unit 500..999 --class meter-a.class")]
    Revoke {
        /// Whom to revoke
        name: Name,
        #[command(flatten)]
        revoked: units::Revoked,
        /// With --unit: the class file, whose public part is brought up to date
        #[arg(long, value_name = "FILE", requires = "units")]
        class: Option<PathBuf>,
    },
    /// Give a class with units a new key, so that a later theft opens no earlier answer
    Advance(units::Advance),
    /// Write again the public credential of a class with units, for its manufacturer
    Credential {
        /// The class
        name: Name,
        /// Where to write it
        #[arg(long, short, value_name = "FILE")]
        out: PathBuf,
    },
    /// Change the authority's key; devices follow through the relay, however long they sleep
    Rollover {
        /// The old key was stolen: void what the thief signed, and retire every group key
        #[arg(long)]
        stolen: bool,
        #[command(flatten)]
        source: KeySource,
    },
    /// Send credentials, revocations and rollovers to the relay
    Publish,
    /// After a restore from a backup, take in the revocations and credentials that the relay holds
    Recover,
}

#[derive(clap::Args)]
pub struct AddClass {
    /// The class's name, such as the maker and model
    name: Name,
    /// Where to write the class file, a factory secret; with --request, the public credential
    #[arg(long, short, value_name = "FILE")]
    out: PathBuf,
    /// Give it this many units, numbered from 0, which can be revoked one by one
    #[arg(long, value_name = "N", conflicts_with_all = ["key_source", "request"])]
    units: Option<u64>,
    /// Enrol the keys behind this request, from `fleetkey class request`, and see no secret
    #[arg(long, value_name = "FILE", conflicts_with = "key_source")]
    request: Option<PathBuf>,
    /// Require that this X.509 chain, leaf first, certifies the request's key
    #[arg(long, value_name = "FILE", requires_all = ["request", "root"], conflicts_with = "key_source")]
    chain: Option<PathBuf>,
    /// The manufacturer's root certificates, to one of which the chain must lead
    #[arg(long, value_name = "FILE", requires = "chain", conflicts_with = "key_source")]
    root: Option<PathBuf>,
    #[command(flatten)]
    validity: Validity,
    #[command(flatten)]
    source: KeySource,
}

#[derive(clap::Args)]
pub struct AddQuerier {
    /// The querier's name, by which owners can opt out
    name: Name,
    /// The folder that will be its home
    #[arg(long, short, value_name = "DIR")]
    out: PathBuf,
    /// In a preshared fleet, install no key: this querier gets its key by exchange
    #[arg(long)]
    by_exchange: bool,
    #[command(flatten)]
    grants: grants::Flags,
    #[command(flatten)]
    validity: Validity,
    #[command(flatten)]
    source: KeySource,
}

#[derive(clap::Args)]
pub struct Validity {
    /// How long the credential lasts, from now
    #[arg(long, value_name = "DURATION", default_value = "730d", value_parser = span)]
    valid_for: Duration,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum SuiteArg {
    X25519,
    Xwing,
}

pub fn run(command: Command, context: &Context) -> Result<()> {
    match command {
        Command::Init { suite, preshared, source } => {
            let home = context.home()?;
            refuse_existing(&home.join("fleet.pem"))?;
            let keys = source.keys()?;
            let authority = Authority::init(Folder::create(home)?, &keys, suite.into(), preshared)?;
            note!(
                "Founded a fleet. {} is public: relays and manufacturers need it.",
                home.join("fleet.pem").display()
            );
            if context.json {
                say_json(&json!({ "fleet": authority.fleet().id().to_string() }))?;
            }
        }
        Command::AddClass(args) => add_class(args, &mut context.authority()?)?,
        Command::AddQuerier(args) => add_querier(args, &mut context.authority()?, context.home()?)?,
        Command::List => list(&context.authority()?, context.json)?,
        Command::Renew { mut names, all, validity } => {
            let mut authority = context.authority()?;
            if all {
                names = authority
                    .issued()
                    .into_iter()
                    .filter(|issued| !issued.revoked)
                    .map(|issued| issued.name)
                    .collect();
            }
            let until = authority.renew(&names, validity.valid_for)?;
            note!("Renewed {} until {until}. {PUBLISH}.", count(names.len(), "credential"));
        }
        Command::Grant(args) => grants::change(args, &mut context.authority()?)?,
        Command::Approve(args) => grants::approve(&args, &mut context.authority()?, context.json)?,
        Command::Revoke { name, revoked, class: Some(class) } => {
            let revoked = revoked.read()?;
            units::hand_over(&name, &class, &revoked, &mut context.authority()?, context.json)?;
        }
        Command::Advance(args) => units::advance(&args, &mut context.authority()?, context.json)?,
        Command::Credential { name, out } => {
            units::send(&context.authority()?.enrolment(&name)?, &out)?;
        }
        Command::Revoke { name, .. } => {
            let mut authority = context.authority()?;
            let number = authority.revoke(&name)?;
            warn_of_long_list(&authority);
            note!(
                "{name} is on revocation list {number}. {PUBLISH}; `fleetkey querier sync` then replaces the keys."
            );
        }
        Command::Rollover { stolen, source } => {
            let hand_over = if stolen { Authority::overrule } else { Authority::roll_over };
            let generation = hand_over(&mut context.authority()?, &source.keys()?)?;
            let old = context.home()?.join(format!("authority-{}.pem", generation - 1));
            note!(
                "The authority has a new key. {PUBLISH}, then destroy the old key, {}.",
                old.display()
            );
            if load(&old, Keys::from_pem).is_ok_and(|keys| keys.token().is_some()) {
                note!(
                    "note: that file only names a token; destroy the key with the token's own tool"
                );
            }
        }
        Command::Publish => {
            let spinner = working("publishing");
            let mut authority = context.authority()?;
            let credentials = authority.publish(&context.relay()?)?;
            drop(spinner);
            note!("Published {} and the revocation list.", count(credentials, "credential"));
            warn_of_expiry(&authority.issued());
        }
        Command::Recover => recover(context)?,
    }
    Ok(())
}

pub fn warn_of_long_list(authority: &Authority) {
    let (keys, most) = (authority.revocable_keys(), fleetkey::limits::CHIP_REVOCATIONS);
    if keys > most * 9 / 10 {
        note!(
            "warning: {keys} keys are revoked, or will be with their class's next unit, and the smallest chips stop at more than {most}; see docs/c.md"
        );
    }
}

fn recover(context: &Context) -> Result<()> {
    let Recovered { rollovers, revocations, credentials, forked, .. } =
        context.authority()?.recover(&context.relay()?)?;
    if context.json {
        let credentials: Vec<_> = credentials.iter().map(Name::as_str).collect();
        let forked: Vec<_> = forked.iter().map(Name::as_str).collect();
        say_json(
            &json!({ "rollovers": rollovers, "revocations": revocations, "credentials": credentials, "forked": forked }),
        )?;
    }
    let whose =
        if credentials.is_empty() { String::new() } else { format!(" ({})", names(&credentials)) };
    note!(
        "Took in {}, {} and {}{whose}. {PUBLISH}.",
        count(rollovers, "rollover"),
        count(revocations, "revocation"),
        count(credentials.len(), "credential")
    );
    for name in forked {
        note!(
            "warning: {name} had a handover both before the restore and after it; first run `fleetkey authority advance {name}`, which revokes the units of both"
        );
    }
    Ok(())
}

fn warn_of_expiry(issued: &[Issued]) {
    let live = || issued.iter().filter(|issued| !issued.revoked);
    let expired: Vec<_> = live().filter(|one| one.expired).collect();
    let expiring: Vec<_> = live().filter(|one| one.expires_soon).collect();
    for (group, verb) in [(expired, "ended"), (expiring, "will end")] {
        let Some(first) = group.iter().map(|one| one.expires).min() else { continue };
        let who: Vec<_> = group.iter().map(|one| one.name.clone()).collect();
        let whom = if who.len() <= 10 { names(&who).replace(',', "") } else { "--all".into() };
        note!(
            "warning: {} {verb}, the first at {first}: {}; run `fleetkey authority renew {whom}`, then `fleetkey authority publish`",
            count(who.len(), "credential"),
            names(&who)
        );
    }
}

fn list(authority: &Authority, json: bool) -> Result<()> {
    let describe = |issued: Issued| {
        json!({
            "name": issued.name.as_str(), "role": issued.role.to_string(),
            "expires": time_json(issued.expires), "revoked": issued.revoked,
            "expired": issued.expired, "expires_soon": issued.expires_soon,
            "allow": issued.grants.as_ref().map(allowed),
            "budget": issued.grants.as_ref().and_then(|grants| grants.budget).map(Epsilon::to_f64),
            "approved": issued.grants.as_ref().and_then(|grants| grants.approved.as_ref()).map(Vec::len),
            "units": issued.units.as_ref().map(|all| match json {
                true => units::to_json(all),
                false => format!("{}, {} revoked, generation {}", all.count, all.revoked.len(), all.generation).into(),
            }),
            "min_group": issued.grants.map(|grants| grants.min_group),
        })
    };
    let list = authority.issued().into_iter().map(describe).collect();
    table::print_list(
        list,
        &[
            "name",
            "role",
            "expires",
            "expires_soon",
            "expired",
            "revoked",
            "units",
            "min_group",
            "budget",
            "approved",
            "allow",
        ],
        json,
    )?;
    warn_of_expiry(&authority.issued());
    if !authority.is_published() {
        note!(
            "warning: some of this has not reached the relay, so it has no effect yet. {PUBLISH}."
        );
    }
    Ok(())
}

fn add_class(args: AddClass, authority: &mut Authority) -> Result<()> {
    let AddClass { name, out, units, request, chain, root, validity, source } = args;
    refuse_existing(&out)?;
    let mut terms = Terms::class(name.clone());
    terms.valid_for = validity.valid_for;
    if let Some(request) = request {
        let request = load(&request, Request::from_pem)?;
        if let Some((chain, root)) = chain.zip(root) {
            let chain = load(&chain, Certificates::from_pem)?;
            let roots = load(&root, Certificates::from_pem)?;
            request.check_chain(authority.fleet(), &chain, &roots, Clock::default().now())?;
        }
        authority
            .enrol(&request, &terms, |reply| write_new_secret(&out, reply.to_pem().as_bytes()))?;
        note!("Enrolled {name}. Send {} to its manufacturer.", out.display());
    } else if let Some(units) = units {
        let seed = Seed::generate(units)?;
        authority.enrol(&seed.request(authority.fleet(), name.clone())?, &terms, |reply| {
            write_new_secret(&out, units::class_file(&seed, &reply).as_bytes())
        })?;
        note!(
            "Enrolled {name}. {} is a factory secret: give devices only what `fleetkey class unit` makes of it.",
            out.display()
        );
    } else {
        let keys = source.keys()?;
        let request = Request::new(authority.fleet(), &keys, name.clone())?;
        authority.enrol(&request, &terms, |reply| {
            write_new_secret(&out, Identity::new(keys.clone(), reply)?.to_pem()?.as_bytes())
        })?;
        let out = out.display();
        match keys.token() {
            Some(token) => {
                note!("Enrolled {name}. {out} holds no secret: the keys are in {token}.")
            }
            None => {
                note!("Enrolled {name}. {out} is a factory secret: never let a querier have it.")
            }
        }
    }
    Ok(())
}

fn add_querier(args: AddQuerier, authority: &mut Authority, home: &Path) -> Result<()> {
    let AddQuerier { name, out, by_exchange, grants, validity, source } = args;
    ensure!(
        !same_file::is_same_file(&out, home).unwrap_or(false),
        "--out is the authority's own home; give the querier a new folder"
    );
    refuse_existing(&out.join("identity.pem"))?;
    let grants = grants.apply(Grants::default());
    let mut terms = Terms::querier(name.clone(), grants.clone());
    (terms.valid_for, terms.by_exchange) = (validity.valid_for, by_exchange);
    let keys = source.keys()?;
    let request = Request::new(authority.fleet(), &keys, name.clone())?;
    authority.enrol(&request, &terms, |reply| {
        Querier::init(Folder::create(&out)?, &Identity::new(keys, reply)?)
    })?;
    note!("Enrolled {name}, whose home is {}.", out.display());
    grants::advise(&name, &grants);
    Ok(())
}

/// Fails before any key is made. The write itself checks again.
pub fn refuse_existing(path: &Path) -> Result<()> {
    ensure!(
        path.symlink_metadata().is_err(),
        fleetkey::Error::Exists { place: path.display().to_string() }
    );
    Ok(())
}

impl From<SuiteArg> for Suite {
    fn from(suite: SuiteArg) -> Self {
        match suite {
            SuiteArg::X25519 => Self::X25519,
            SuiteArg::Xwing => Self::XWing,
        }
    }
}
