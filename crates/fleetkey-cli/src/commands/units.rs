//! The commands of a class with units: issuing them, and making handovers.

use std::io::Write as _;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context as _, Result, ensure};
use fleetkey::storage::write_new_secret;
use fleetkey::{Authority, Enrolment, Name, Request, Seed, UnitSet, Units};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::authority::{refuse_existing, warn_of_long_list};
use super::grants::PUBLISH;
use super::key_source::ClassFile;
use crate::context::{load, read_text};
use crate::output::{count, note, progress, say_json};
use crate::staged::Staged;

/// Each is a file, so a slip of a digit could otherwise fill a disk.
const MAX_ISSUED: u64 = 1 << 20;

#[derive(clap::Args)]
pub struct Issue {
    /// A number such as 17, or a list such as 0..999,2000
    units: UnitSet,
    #[command(flatten)]
    maker: Maker,
    /// The file to write; for several units, a folder that gets one for each
    #[arg(long, short, value_name = "PATH")]
    out: PathBuf,
    /// Write chip files, as `fleetkey class pack` does
    #[arg(long)]
    chip: bool,
    /// Through how many handovers a unit keeps a querier key, which opens sealed files and results
    #[arg(long, value_name = "N|all", default_value = "all")]
    keep_querier_keys: Keep,
}

#[derive(clap::Args)]
pub struct Propose {
    #[command(flatten)]
    maker: Maker,
    #[command(flatten)]
    revoked: Revoked,
    /// Where to write the request, which is public
    #[arg(long, short, value_name = "FILE")]
    out: PathBuf,
}

#[derive(clap::Args)]
pub struct Advance {
    /// The class
    name: Name,
    /// Its class file, whose public part is brought up to date
    #[arg(long, value_name = "FILE", required_unless_present = "request")]
    class: Option<PathBuf>,
    /// In place of that, a request from `fleetkey class handover`, which may revoke units
    #[arg(long, value_name = "FILE", conflicts_with = "class", requires = "out")]
    request: Option<PathBuf>,
    /// Where to write the public reply to the request
    #[arg(long, short, value_name = "FILE", conflicts_with = "class")]
    out: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Revoked {
    /// Revoke these units only: 17, or 500..999, or @FILE with one on each line; repeat for more
    #[arg(long = "unit", value_name = "LIST", requires = "class")]
    units: Vec<String>,
}

#[derive(clap::Args)]
struct Maker {
    /// The class file, or the key file from `fleetkey class request --units`
    #[arg(long, value_name = "FILE")]
    class: PathBuf,
    /// With a key file: the authority's latest reply
    #[arg(long, value_name = "FILE")]
    credential: Option<PathBuf>,
}

/// A number of handovers, or `None` for all.
#[derive(Clone, Copy)]
pub struct Keep(pub Option<u32>);

pub fn issue(args: &Issue) -> Result<()> {
    let (Issue { units, out, chip, .. }, (seed, enrolment)) = (args, args.maker.read()?);
    let Units { count: room, generation, revoked, .. } =
        enrolment.units().context("that credential is of a class without units")?;
    ensure!(
        units.last().is_some_and(|last| u64::from(last) < room),
        "{} has units 0 to {} only",
        enrolment.name(),
        room - 1
    );
    ensure!(units.len() <= MAX_ISSUED, "issue at most {MAX_ISSUED} units in one command");
    let is_one = units.len() == 1 && !out.is_dir();
    let path = |unit: u32| match is_one {
        true => out.clone(),
        false => out.join(format!("{unit}.{}", if *chip { "chip" } else { "unit" })),
    };
    let wanted = || units.runs().flatten().filter(|unit| is_one || !revoked.contains(*unit));
    wanted().try_for_each(|unit| refuse_existing(&path(unit)))?;
    if !is_one {
        std::fs::create_dir_all(out).with_context(|| format!("cannot make {}", out.display()))?;
    }

    let total = wanted().count() as u64;
    let bar = progress("issuing {pos} of {len} units", Some(total));
    for number in wanted() {
        let unit = seed.unit(&enrolment, number)?.keeping_querier_keys(args.keep_querier_keys.0)?;
        match chip {
            true => write_new_secret(path(number), &unit.to_chip_file())?,
            false => write_new_secret(path(number), unit.to_pem()?.as_bytes())?,
        }
        bar.inc(1);
    }
    drop(bar);
    note!(
        "Issued {} of {} at generation {generation}, in {}. Delete each file once its device is made.",
        count(total, "unit"),
        enrolment.name(),
        out.display()
    );
    if total < units.len() {
        note!("note: {} revoked, and left out", units.len() - total);
    }
    Ok(())
}

pub fn propose(Propose { maker, revoked, out }: &Propose) -> Result<()> {
    let (seed, enrolment) = maker.read()?;
    write_new_secret(
        out,
        seed.request_handover(&enrolment, &revoked.read()?)?.to_pem().as_bytes(),
    )?;
    note!(
        "Send {} to the authority, for `fleetkey authority advance {} --request`.",
        out.display(),
        enrolment.name()
    );
    Ok(())
}

pub fn advance(args: &Advance, authority: &mut Authority, json: bool) -> Result<()> {
    let Advance { name, class, request, out } = args;
    let Some((request, out)) = request.as_ref().zip(out.as_ref()) else {
        let class = class.as_deref().context("give --class, or --request and --out")?;
        return hand_over(name, class, &UnitSet::default(), authority, json);
    };
    refuse_existing(out)?;
    let before = authority.enrolment(name)?;
    let after = authority.accept_handover(name, &load(request, Request::from_pem)?)?;
    report(&before, &after, authority, json)?;
    send(&after, out)
}

/// Writes a class's enrolment for its manufacturer.
pub fn send(enrolment: &Enrolment, out: &Path) -> Result<()> {
    write_new_secret(out, enrolment.to_pem().as_bytes())?;
    note!("Send {} to the manufacturer, as its --credential from now on.", out.display());
    Ok(())
}

pub fn hand_over(
    name: &Name,
    class: &Path,
    revoke: &UnitSet,
    authority: &mut Authority,
    json: bool,
) -> Result<()> {
    let (before, file) = (authority.enrolment(name)?, ClassFile::read(class)?);
    let (seed, known) = (file.parse(Seed::from_pem)?, file.parse(Enrolment::find_in)?);
    let after = authority.advance(name, &seed, known.as_ref(), revoke)?;
    if let Some(Err(cause)) = known.map(|_| update(class, &seed, &after)) {
        note!(
            "warning: cannot bring {} up to date ({cause}); units issued from it will start at an earlier generation, and catch up on their first visit",
            class.display()
        );
    }
    report(&before, &after, authority, json)
}

pub fn class_file(seed: &Seed, enrolment: &Enrolment) -> Zeroizing<String> {
    [seed.to_pem().as_str(), &enrolment.to_pem()].concat().into()
}

pub fn to_json(units: &Units) -> Value {
    let runs: Vec<_> = units.revoked.runs().map(|run| [*run.start(), *run.end()]).collect();
    json!({ "count": units.count, "generation": units.generation, "revoked": runs })
}

/// The seed stays as it is, and the file is replaced whole or not at all.
fn update(class: &Path, seed: &Seed, enrolment: &Enrolment) -> Result<()> {
    ensure!(class != Path::new("-") && class.is_file(), "it is no plain file");
    ensure!(!class.metadata()?.permissions().readonly(), "it is read-only");
    let staged = Staged::new(&class.canonicalize()?)?;
    staged.file().write_all(class_file(seed, enrolment).as_bytes())?;
    Ok(staged.keep_replacing()?)
}

fn report(before: &Enrolment, after: &Enrolment, authority: &Authority, json: bool) -> Result<()> {
    let name = after.name();
    let (before, after) = before.units().zip(after.units()).context("the class has no units")?;
    if json {
        say_json(&to_json(&after))?;
    }
    let (new, all) =
        (after.revoked.len().saturating_sub(before.revoked.len()), after.revoked.len());
    let state = format!("generation {}, with {} revoked", after.generation, count(all, "unit"));
    match (before == after, new) {
        (true, _) => note!("That is done already: {name} is at {state}. {PUBLISH}."),
        (false, 0) => note!("{name} is now at {state}, as before. {PUBLISH}."),
        _ => note!(
            "Revoked {}; {name} is now at {state}. {PUBLISH}; `fleetkey querier sync` then replaces the keys.",
            count(new, "unit")
        ),
    }
    warn_of_long_list(authority);
    Ok(())
}

impl Maker {
    fn read(&self) -> Result<(Seed, Enrolment)> {
        let file = ClassFile::read(&self.class)?;
        let seed = file.parse(Seed::from_pem)?;
        let enrolment = match &self.credential {
            Some(credential) => load(credential, Enrolment::from_pem)?,
            None => (file.parse(Enrolment::find_in)?)
                .context("that is a key file; add --credential with the authority's reply")?,
        };
        Ok((seed, enrolment))
    }
}

impl Revoked {
    pub fn read(&self) -> Result<UnitSet> {
        self.units.iter().try_fold(UnitSet::default(), |all, list| {
            let units = match list.strip_prefix('@') {
                Some(path) => {
                    read_text(Path::new(path))?.parse().with_context(|| path.to_owned())?
                }
                None => list.parse()?,
            };
            Ok(all.union(&units))
        })
    }
}

impl FromStr for Keep {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "all" => Ok(Self(None)),
            _ => text.parse().map(Some).map(Self).or(Err("give a number of handovers, or `all`")),
        }
    }
}
