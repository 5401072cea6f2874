//! What happens in a simulation: the keys are agreed, then every device visits and is checked.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use fleetkey::querier::{ExchangeOptions, Phase, QueryState, Report};
use fleetkey::storage::InMemory;
use fleetkey::{
    Device, ExchangeId, Fingerprint, Home, Kind, Mode, Querier, QueryId, Relay, Release,
};

use crate::crowd::{After, Crowd, lock};
use crate::setup::{Fleet, LIFETIME};
use crate::{Account, Agreed, Event, Goal, Scenario, Watcher};

/// A fleet that gets no further for this long has stalled. It is well above a relay's leases.
const STALL: Duration = Duration::from_secs(180);
/// How often a device is sent back for a key that it should have had, before it counts as failed.
const RETRIES: u32 = 5;
/// How many devices stay after answering, to merge whatever the last visitors leave.
const MERGERS: usize = 8;

/// A key on its way to being agreed.
struct Target {
    goal: Goal,
    /// `None` for a preshared key.
    exchange: Option<ExchangeId>,
    epoch: u32,
    /// Whether an epoch for every class has been broadcast.
    broadcast: bool,
    ready: bool,
}

/// The fingerprints that one home holds for the targets.
type Held = Vec<Option<Fingerprint>>;

pub fn play(
    fleet: &mut Fleet,
    scenario: &Scenario,
    goals: &[Goal],
    devices: u32,
    watcher: Watcher<'_>,
) -> Result<Account> {
    let start = Instant::now();
    let Fleet { classes, querier, relay, device_relay, traffic, .. } = fleet;
    let gather = || Crowd::new(classes, device_relay, scenario, devices, watcher);
    let mut crowd = gather()?;
    let mut targets = goals
        .iter()
        .map(|goal| Target::start(*goal, querier, relay))
        .collect::<Result<Vec<_>>>()?;
    let (late, leader) = agree(&mut crowd, &mut targets, querier, relay, classes.len())?;

    let (tally, result) = match &scenario.question {
        None => (visit_all(&mut crowd, &targets, None)?, None),
        Some(question) => {
            let mut options = question.options;
            options.size = Some(devices.max(scenario.min_group).into());
            // The keys must outlast both the collection and the merge.
            options.deadline = LIFETIME / 3;
            loop {
                let query = querier.submit_question(relay, question.with(options))?;
                let mut tally = visit_all(&mut crowd, &targets, Some(query))?;
                if devices < scenario.min_group {
                    querier.close_query(relay, query)?;
                }
                let release =
                    merge(&mut crowd, std::mem::take(&mut tally.mergers), querier, relay, query)?;
                let Some(larger) = options.enlarged_for(&release).filter(|_| !options.pad_fully)
                else {
                    break (tally, Some(Report::of(&question.prepare()?.plan, release)));
                };
                watcher(Event::Note(&fleetkey::words::enlarged(larger.answer_size)))?;
                // The devices are gone once they have answered, so new ones take their rows.
                (options, crowd) = (larger, gather()?);
            }
        }
    };

    // A preshared device key has no leader, so any one device stands for the factory.
    let leader = leader.or(tally.first).map(Device::open).transpose()?;
    let leaders_key = |target: &Target| match (target.goal.kind, &leader) {
        (Kind::Device, Some(device)) => target.held_by(device),
        _ => target.held_by(querier),
    };
    let expected = targets.iter().map(leaders_key).collect::<Result<Held>>()?;
    let keys = targets.iter().zip(&expected).map(|(target, fingerprint)| {
        Ok(Agreed {
            goal: target.goal,
            epoch: target.epoch,
            fingerprint: fingerprint.context("the leader itself has no key")?,
        })
    });
    Ok(Account {
        devices,
        classes: classes.len(),
        agreed: tally.held.get(&expected).copied().unwrap_or(0),
        late,
        keys: keys.collect::<Result<_>>()?,
        problem: tally.problem,
        traffic: traffic.clone(),
        elapsed: start.elapsed(),
        result,
    })
}

/// Wakes devices until every key is ready. Returns how many were still unseen at the last
/// broadcast, and the home of the device that led last.
fn agree(
    crowd: &mut Crowd,
    targets: &mut [Target],
    querier: &mut Querier,
    relay: &Relay,
    classes: usize,
) -> Result<(usize, Option<InMemory>)> {
    let (leader, mut late, mut patience) = (Mutex::new(None), None, Patience::new());
    loop {
        for target in targets.iter_mut() {
            if target.advance(crowd.every_class_seen(), querier, relay, classes)? {
                patience = Patience::new();
            }
        }
        if targets.iter().all(|target| target.broadcast) {
            let late = *late.get_or_insert(crowd.unseen());
            if targets.iter().all(|target| target.ready) {
                return Ok((late, lock(&leader).take()));
            }
        }
        patience.spend(crowd.unseen() > 0, "agreeing a key")?;
        crowd.wake(|_, home, _, visit| {
            if visit.led > 0 {
                *lock(&leader) = Some(home.clone());
            }
            Ok(After::Returns)
        })?;
    }
}

#[derive(Default)]
struct Tally {
    held: HashMap<Held, u32>,
    retries: HashMap<u32, u32>,
    problem: Option<String>,
    first: Option<InMemory>,
    mergers: Vec<(u32, InMemory)>,
}

/// Has every device visit once more, or for the first time, and counts which keys each ends up with.
fn visit_all(crowd: &mut Crowd, targets: &[Target], query: Option<QueryId>) -> Result<Tally> {
    let tally = Mutex::new(Tally::default());
    while !crowd.is_empty() {
        crowd.wake(|number, home, device, visit| {
            let held =
                targets.iter().map(|target| target.held_by(device)).collect::<Result<Held>>()?;
            let answered = query.is_none_or(|id| {
                device.answered().iter().any(|answered| answered.id == id && answered.sent)
            });
            let mut tally = lock(&tally);
            if !answered || held.contains(&None) {
                let retries = tally.retries.entry(number).or_default();
                *retries += 1;
                if *retries <= RETRIES {
                    return Ok(After::Returns);
                }
                let cause =
                    visit.problems.iter().chain(&visit.notes).next().map(ToString::to_string);
                let problem =
                    format!("device {number}: {}", cause.as_deref().unwrap_or("it met no error"));
                ensure!(answered, "a device could not answer the query: {problem}");
                tally.problem = Some(problem);
            }
            *tally.held.entry(held).or_default() += 1;
            tally.first.get_or_insert_with(|| home.clone());
            if tally.mergers.len() < MERGERS || visit.tickets > 0 {
                tally.mergers.push((number, home.clone()));
            }
            Ok(After::Leaves)
        })?;
    }
    Ok(tally.into_inner().unwrap_or_else(PoisonError::into_inner))
}

fn merge(
    crowd: &mut Crowd,
    mergers: Vec<(u32, InMemory)>,
    querier: &mut Querier,
    relay: &Relay,
    query: QueryId,
) -> Result<Release> {
    mergers.into_iter().for_each(|device| crowd.recall(device));
    let (mut patience, mut remaining) = (Patience::new(), u64::MAX);
    loop {
        let left = match querier.result(relay, query)? {
            QueryState::Done(release) => return Ok(release),
            QueryState::Merging { parcels, .. } => parcels,
            _ => remaining,
        };
        patience.spend(left < remaining, "merging")?;
        remaining = left;
        crowd.wake(|_, _, _, _| Ok(After::Returns))?;
    }
}

impl Target {
    fn start(goal: Goal, querier: &mut Querier, relay: &Relay) -> Result<Self> {
        let exchange = goal.mode.map(|mode| {
            let mut options = ExchangeOptions::default();
            (options.kind, options.mode, options.valid_for) = (goal.kind, mode, LIFETIME);
            querier.start(relay, options)
        });
        let installed = exchange.is_none();
        Ok(Self {
            goal,
            exchange: exchange.transpose()?,
            epoch: 0,
            broadcast: installed,
            ready: installed,
        })
    }

    /// The querier's turn. Returns whether anything has moved on.
    fn advance(
        &mut self,
        every_class_seen: bool,
        querier: &mut Querier,
        relay: &Relay,
        classes: usize,
    ) -> Result<bool> {
        let needs_no_device =
            self.goal.kind == Kind::Querier && self.goal.mode == Some(Mode::Wrapped);
        let Some(id) =
            self.exchange.filter(|_| !self.ready && (every_class_seen || needs_no_device))
        else {
            return Ok(false);
        };
        let mut progress = querier.finish(relay, id)?;
        if progress.epoch > 0 && progress.classes < classes {
            progress = querier.rekey(relay, id, &[])?;
        }
        let before = (self.epoch, self.ready);
        self.epoch = progress.epoch;
        self.broadcast = progress.classes >= classes && progress.phase != Phase::AwaitingLeader;
        self.ready = self.broadcast && progress.phase == Phase::Ready;
        Ok(before != (self.epoch, self.ready))
    }

    fn held_by(&self, home: &Home) -> Result<Option<Fingerprint>> {
        let mut keys = home.keys()?.into_iter();
        let key = keys.rfind(|key| {
            (key.kind, key.epoch) == (self.goal.kind, self.epoch)
                && self.exchange.is_none_or(|id| id == key.exchange)
        });
        Ok(key.map(|key| key.fingerprint))
    }
}

/// Gives up when nothing has moved for too long, and keeps a stalled fleet from spinning.
struct Patience {
    since: Instant,
    idle_waves: u32,
}

impl Patience {
    fn new() -> Self {
        Self { since: Instant::now(), idle_waves: 0 }
    }

    fn spend(&mut self, moved: bool, doing: &str) -> Result<()> {
        if moved {
            *self = Self::new();
        }
        self.idle_waves += 1;
        ensure!(
            self.since.elapsed() < STALL,
            "the fleet stalled while {doing}; check the relay's log"
        );
        if self.idle_waves > 100 {
            std::thread::sleep(Duration::from_millis(100));
        }
        Ok(())
    }
}
