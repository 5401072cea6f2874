//! A whole fleet in one process: the real relay and the real device code. Only the devices' storage
//! is in memory.
//!
//! This serves `fleetkey simulate` and the Python package. It is no part of the stable interface.

mod crowd;
mod data;
mod meter;
mod sample;
mod script;
mod setup;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use fleetkey::querier::{self, Noise, Prepared, QueryOptions, Report};
use fleetkey::relay::Http;
use fleetkey::{Authority, Epsilon, Fingerprint, Grants, Kind, Mode, Suite, limits};

pub use self::data::{Data, Table};
pub use self::meter::Traffic;
pub use self::sample::{Cuts, Trial, try_out};

/// The most devices in one simulation.
pub const MAX_DEVICES: u32 = 10_000_000;
const DEFAULT_DEVICES: u32 = 1000;
const DEFAULT_CLASSES: u32 = 100;

/// What is simulated.
pub struct Scenario {
    /// How many devices there are, unless there is a question.
    pub devices: Option<u32>,
    /// How many classes they fall into.
    pub classes: Option<u32>,
    /// The share of devices that is connected at one moment.
    pub online: f64,
    /// Fixes the order in which devices wake.
    pub seed: u64,
    /// The key to agree. A question needs both.
    pub key: Kind,
    /// How keys are made, if that was asked for.
    pub mode: Option<Mode>,
    /// The fleet's suite.
    pub suite: Option<Suite>,
    /// Whether keys are installed at manufacture.
    pub preshared: bool,
    /// The fewest devices in a group that is shown.
    pub min_group: u32,
    /// What to ask, once the keys are agreed.
    pub question: Option<Question>,
    /// For how long a busy or absent relay is retried.
    pub patience: Option<Duration>,
}

/// A query, and the rows that it is asked of.
pub struct Question {
    /// Its text.
    pub sql: String,
    /// Its options. The size and the deadline are the simulation's own.
    pub options: QueryOptions,
    /// Its terms, if it is noisy.
    pub noise: Option<Noise>,
    /// The devices' rows.
    pub data: Data,
}

/// A relay that is running already.
pub struct Outside<'a> {
    /// That of the fleet which it serves.
    pub authority: Authority,
    /// Makes a line to it.
    pub connect: &'a dyn Fn() -> Result<Http>,
}

/// Hears how a simulation goes. An error ends it.
pub type Watcher<'a> = &'a (dyn Fn(Event<'_>) -> Result<()> + Sync);

/// News of a simulation.
pub enum Event<'a> {
    /// A device is about to visit. So many of them all have been seen.
    Visit {
        /// Those seen.
        seen: u64,
        /// All.
        of: u64,
    },
    /// Something to tell the user.
    Note(&'a str),
}

/// What a simulation did.
pub struct Account {
    /// How many devices there were.
    pub devices: u32,
    /// And classes.
    pub classes: usize,
    /// Devices that each derived every leader's key.
    pub agreed: u32,
    /// Devices first seen after the last broadcast.
    pub late: usize,
    /// The keys.
    pub keys: Vec<Agreed>,
    /// Why one of the devices that did not agree did not.
    pub problem: Option<String>,
    /// What the devices sent and got.
    pub traffic: Arc<Traffic>,
    /// How long it took, after enrolment.
    pub elapsed: Duration,
    /// The answer to the question.
    pub result: Option<Report>,
}

/// A key that the fleet agreed.
pub struct Agreed {
    /// Which.
    pub goal: Goal,
    /// In which epoch.
    pub epoch: u32,
    /// As its leader has it.
    pub fingerprint: Fingerprint,
}

/// One key that the fleet is to agree on.
#[derive(Clone, Copy)]
pub struct Goal {
    /// Who holds it.
    pub kind: Kind,
    /// `None` for a preshared key.
    pub mode: Option<Mode>,
}

/// Plays `scenario` through, at a relay of its own on loopback unless there is one `outside`.
pub fn run(
    scenario: &Scenario,
    outside: Option<Outside<'_>>,
    watcher: Watcher<'_>,
) -> Result<Account> {
    let goals = scenario.goals()?;
    let (online, question) = (scenario.online, scenario.question.as_ref());
    ensure!(online > 0.0 && online <= 1.0, "give --online a share above 0 and at most 1, like 0.1");
    let prepared = question.map(Question::prepare).transpose()?;
    let cost = prepared.and_then(|one| one.noisy).map(|(terms, _)| terms.charge.cost());
    ensure!(cost <= Some(Epsilon::MAX), "that costs more than any budget; lower --epsilon");
    let devices =
        question.map_or(scenario.devices.unwrap_or(DEFAULT_DEVICES), |one| one.data.devices());
    let classes = scenario.classes.unwrap_or(DEFAULT_CLASSES.min(devices));
    ensure!(
        classes <= devices,
        "{classes} classes need at least as many devices, and there are {devices}; lower --classes"
    );
    let most = match scenario.mode {
        Some(Mode::Confirmed) => limits::CONFIRMED_CLASSES,
        _ => limits::CLASSES - 1,
    };
    ensure!(classes as usize <= most, "this mode takes at most {most} classes; lower --classes");
    ensure!(classes > 0 && scenario.min_group > 0, "--classes and --min-group are at least 1");

    let mut fleet = setup::Fleet::new(scenario, &goals, classes, outside)?;
    let account = script::play(&mut fleet, scenario, &goals, devices, watcher);
    if let Err(warning) = fleet.retire() {
        watcher(Event::Note(&format!("warning: {warning:#}")))?;
    }
    account
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            devices: None,
            classes: None,
            online: 0.1,
            seed: 0,
            key: Kind::Querier,
            mode: None,
            suite: None,
            preshared: false,
            min_group: Grants::default().min_group,
            question: None,
            patience: None,
        }
    }
}

impl Scenario {
    fn is_noisy(&self) -> bool {
        self.question.as_ref().is_some_and(|question| question.noise.is_some())
    }

    fn goals(&self) -> Result<Vec<Goal>> {
        if self.preshared && self.mode.is_some() && self.key == Kind::Device {
            bail!(
                "a preshared device key is installed at manufacture, so it has no exchange to set a --mode for or --confirm; drop one of them"
            );
        }
        let goal = |kind| {
            let installed = self.preshared && (kind == Kind::Device || self.mode.is_none());
            Goal { kind, mode: (!installed).then(|| self.mode.unwrap_or(Mode::Adaptive)) }
        };
        Ok(match self.question {
            Some(_) => vec![goal(Kind::Querier), goal(Kind::Device)],
            None => vec![goal(self.key)],
        })
    }
}

impl Question {
    /// Asked for before anything runs, so that a slip in the SQL does not cost a whole simulation.
    fn prepare(&self) -> Result<Prepared> {
        let prepared = self.with(self.options).prepare(fleetkey::Clock::default().now())?;
        let is_held = |asked: &&str| {
            asked.contains('.') || self.data.tables().any(|name| name.eq_ignore_ascii_case(asked))
        };
        if let Some(asked) = prepared.plan.tables().find(|asked| !is_held(asked)) {
            let held = self.data.tables().collect::<Vec<_>>().join(", ");
            bail!(
                "the query reads {asked}, but the devices have only {held}; change the query or --table, or add a file as {asked}=FILE"
            );
        }
        Ok(prepared)
    }

    fn with(&self, options: QueryOptions) -> querier::Question<'_> {
        querier::Question { sql: &self.sql, options, noise: self.noise.as_ref() }
    }
}

impl Account {
    /// An error, unless every device got the leaders' keys.
    pub fn check(&self) -> Result<()> {
        let cause = self.problem.as_deref().unwrap_or("they hold another key");
        let failed = fleetkey::words::count(self.devices - self.agreed, "device");
        ensure!(self.agreed == self.devices, "{failed} did not get the leader's key: {cause}");
        Ok(())
    }
}
