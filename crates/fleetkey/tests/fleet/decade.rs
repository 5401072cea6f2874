//! Ten years of one fleet, in which nobody but the authority ever decides anything.
//!
//! Three queriers run `sync` once a week, and take turns to ask a question that collects for a
//! week. Each device fills a group of its own, so a result shows exactly who was counted.

use std::collections::BTreeSet;

use fleetkey_core::exchange::Memory;
use fleetkey_core::policy::Known;
use fleetkey_core::vault::WrappedKey;

use crate::by_hand::state_fields;
use crate::world::*;

const YEAR: u32 = 365;
const HOUR: i64 = 3600;

struct Meter {
    class: usize,
    /// It visits on the days that leave `phase` when divided by `period`.
    period: u32,
    phase: u32,
    skew: i64,
    device: Device,
    disk: Disk,
    backup: Disk,
}

struct Analyst {
    querier: Querier,
    disk: Disk,
    backup: Disk,
}

struct Question {
    asker: usize,
    id: QueryId,
    asked_on: u32,
}

struct Decade {
    w: World,
    rng: StdRng,
    day: u32,
    /// Each with the day of its revocation.
    classes: Vec<(Identity, Option<u32>)>,
    meters: Vec<Meter>,
    analysts: Vec<Analyst>,
    open: Vec<Question>,
    /// The last days on which something happened that queriers need a few days to get over.
    upset_on: u32,
    restored_on: u32,
    authority_backup: Disk,
    relay_backup: Files,
    /// The bytes of key state on the first meter, week by week, each with its year.
    sizes: Vec<(u32, usize)>,
    asked: u32,
    whole: u32,
}

#[test]
fn a_fleet_runs_for_ten_years_unattended() {
    let seed = std::env::var("FLEETKEY_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut decade = Decade::new(seed);
    for _ in 0..10 * YEAR {
        decade.live_a_day();
    }
    let Decade { asked, whole, sizes, .. } = &decade;
    let largest =
        |year| sizes.iter().filter(|size| size.0 == year).map(|size| size.1).max().unwrap();
    println!(
        "{asked} queries, {whole} with no gap; key state {} bytes in year 2, {} in year 10",
        largest(2),
        largest(10)
    );
    assert!(*asked >= 520 && whole * 2 > *asked);
    assert!(largest(10) <= largest(2));
    let resubmitted = decade.analysts.iter().flat_map(|analyst| analyst.querier.queries());
    assert!(resubmitted.filter(|query| query.resubmitted_as.is_some()).count() >= 10);
}

impl Decade {
    fn new(seed: u64) -> Self {
        let mut w = World::new();
        let analyst = |called: &&str| {
            let (identity, disk) = (w.asker(called), Disk::default());
            Analyst { querier: w.querier_on(&disk, &identity), backup: disk.backup(), disk }
        };
        let analysts = ["grid", "stats", "audit"].iter().map(analyst).collect();
        let mut decade = Self {
            rng: StdRng::seed_from_u64(seed),
            day: 0,
            classes: Vec::new(),
            meters: Vec::new(),
            analysts,
            open: Vec::new(),
            upset_on: 0,
            restored_on: 0,
            authority_backup: w.authority_disk.backup(),
            relay_backup: Files::new(),
            sizes: Vec::new(),
            asked: 0,
            whole: 0,
            w,
        };
        // The period of each device, and how wrong its clock is.
        decade.enrol(&[(1, 0), (YEAR, 0), (7, -48 * HOUR)]);
        decade.enrol(&[(7, 3 * HOUR), (7, -5 * HOUR), (YEAR, 0)]);
        decade.enrol(&[(YEAR, 0)]);
        decade.enrol(&[(7, 0)]);
        decade
    }

    fn enrol(&mut self, devices: &[(u32, i64)]) {
        let class = self.classes.len();
        let identity = self.w.class(&format!("c{class}"));
        for &(period, skew) in devices {
            let disk = Disk::default();
            let mut device = self.w.device_on(&disk, &identity);
            device.set_clock(self.w.clock_off_by(skew));
            fill(&mut device, self.meters.len());
            let phase = self.rng.random_range(0..period);
            self.meters.push(Meter {
                class,
                period,
                phase,
                skew,
                device,
                backup: disk.backup(),
                disk,
            });
        }
        self.classes.push((identity, None));
    }

    fn live_a_day(&mut self) {
        self.day += 1;
        self.w.pass(DAY);
        self.administer();
        self.restore_something();
        if self.day % 7 == 1 {
            self.tend();
        }
        self.visit();
        if self.day % 7 == 4 {
            self.ask();
            self.sizes.push((self.day / YEAR + 1, key_state(&self.meters[0].disk)));
        }
    }

    /// The authority's year. Every year has the same acts, so that years can be compared.
    fn administer(&mut self) {
        match self.day % YEAR {
            40 | 220 => self.enrol(&[(7, 0)]),
            100 | 280 => {
                let oldest =
                    (3..self.classes.len()).find(|class| self.classes[*class].1.is_none()).unwrap();
                self.w.revoke(&format!("c{oldest}"));
                (self.classes[oldest].1, self.upset_on) = (Some(self.day), self.day);
            }
            160 => {
                self.w.authority.roll_over(&keys()).unwrap();
                self.w.publish();
            }
            // It renews only what it is warned of.
            _ if self.day.is_multiple_of(14) => {
                let ending = self
                    .w
                    .authority
                    .issued()
                    .into_iter()
                    .filter(|one| one.expires_soon && !one.revoked);
                let names: Vec<_> = ending.map(|one| one.name).collect();
                if !names.is_empty() {
                    self.w.authority.renew(&names, Terms::VALID_FOR).unwrap();
                    self.w.publish();
                }
            }
            _ => {}
        }
    }

    /// Each backup is taken before a join or a revocation, and put back after it.
    fn restore_something(&mut self) {
        let year = (self.day / YEAR) as usize;
        match self.day % YEAR {
            30 => self.authority_backup = self.w.authority_disk.backup(),
            110 => {
                self.w.restore_authority(&self.authority_backup);
                assert_fails!(
                    self.w.authority.publish(&self.w.relay),
                    Error::AuthorityBehind { .. }
                );
                self.w.authority.recover(&self.w.relay).unwrap();
                self.w.publish();
            }
            215 => self.relay_backup = self.w.database(),
            235 => {
                self.w.restore(&self.relay_backup);
                self.w.publish();
                (self.upset_on, self.restored_on) = (self.day, self.day);
            }
            270 => {
                self.analysts.iter_mut().for_each(|analyst| analyst.backup = analyst.disk.backup());
                self.meters.iter_mut().for_each(|meter| meter.backup = meter.disk.backup());
            }
            330 => {
                // A querier forgets what it asked since its backup, so one with nothing open is taken.
                let idle = (year..year + 3)
                    .map(|n| n % 3)
                    .find(|n| self.open.iter().all(|one| one.asker != *n));
                let analyst = &mut self.analysts[idle.unwrap()];
                analyst.disk = analyst.backup.backup();
                analyst.querier = self.w.open_querier(&analyst.disk);
                let meter = &mut self.meters[self.rng.random_range(1..7)];
                meter.disk = meter.backup.backup();
                meter.device = self.w.open_device(&meter.disk);
                meter.device.set_clock(self.w.clock_off_by(meter.skew));
            }
            _ => {}
        }
    }

    fn tend(&mut self) {
        let day = self.day;
        for Analyst { querier, .. } in &mut self.analysts {
            let synced = querier.sync(&self.w.relay).unwrap();
            assert!(synced.problems.is_empty(), "day {day}: {:?}", synced.problems);
            assert!(synced.ready || day < self.upset_on + 8, "day {day}: no keys");
            assert!(
                day == 1 || querier.current_key(None).is_ok(),
                "day {day}: nothing to seal under"
            );
            querier.take_warnings();
        }
        for question in std::mem::take(&mut self.open) {
            let querier = &mut self.analysts[question.asker].querier;
            match querier.coverage(question.id).unwrap() {
                Some(coverage) => {
                    let release =
                        done(querier.result(&self.w.relay, question.id).unwrap()).unwrap();
                    self.check(&question, &release, &coverage);
                }
                None => {
                    assert!(
                        day < question.asked_on + 35,
                        "day {day}: {:?}",
                        querier.result(&self.w.relay, question.id)
                    );
                    self.open.push(question);
                }
            }
        }
    }

    fn visit(&mut self) {
        let day = self.day;
        for meter in self.meters.iter_mut().filter(|meter| day % meter.period == meter.phase) {
            if self.classes[meter.class].1.is_some() {
                continue;
            }
            let visit = meter.device.sync(&self.w.relay).unwrap();
            let is_excused = |problem: &Error| match problem {
                Error::Rollback { .. } | Error::Protocol(Protocol::Fork { .. }) => {
                    day < self.restored_on + 14
                }
                Error::Protocol(Protocol::TooEarly { .. }) | Error::ClocksDisagree { .. } => {
                    meter.skew < -24 * HOUR
                }
                Error::Copied { .. } => (330..345).contains(&(day % YEAR)),
                _ => false,
            };
            assert!(visit.problems.iter().all(is_excused), "day {day}: {:?}", visit.problems);
        }
    }

    fn ask(&mut self) {
        let asker = self.asked as usize % 3;
        let querier = &mut self.analysts[asker].querier;
        if !querier.sync(&self.w.relay).unwrap().ready {
            // The question waits for the next device, as under `query run`.
            assert_eq!(self.day, self.upset_on);
            eventually(|| {
                self.meters[0].device.sync(&self.w.relay).is_ok()
                    && querier.sync(&self.w.relay).unwrap().ready
            });
        }
        let mut a_week = lasting(7);
        a_week.deadline += DAY / 24;
        let id = querier.submit(&self.w.relay, COUNT_EACH, a_week);
        let id = id.unwrap_or_else(|error| panic!("day {}: {error}", self.day));
        self.open.push(Question { asker, id, asked_on: self.day });
        self.asked += 1;
    }

    /// Nobody is counted twice, and each device that visits weekly is counted or accounted for.
    fn check(&mut self, question: &Question, release: &Release, coverage: &Coverage) {
        let (day, counted) = (self.day, BTreeSet::from_iter(counted(release)));
        assert_eq!(counted.len() as u64, release.answers, "day {day}");
        let querier = &self.analysts[question.asker].querier;
        let last = querier.queries().into_iter().fold(question.id, |id, one| match one.id == id {
            true => one.resubmitted_as.unwrap_or(id),
            false => id,
        });
        let was_rolled_back = (question.asked_on..=day).contains(&self.restored_on);
        for (number, meter) in self.meters.iter().enumerate() {
            let is_named =
                coverage.gaps.iter().any(|gap| gap.class == name(&format!("c{}", meter.class)));
            let is_counted = counted.contains(&(number as i64));
            let answered = meter.device.answered().iter().any(|one| one.id == last);
            assert!(!(is_counted && is_named), "day {day}: meter {number} is counted and named");
            if self.classes[meter.class].1.is_some_and(|on| on < question.asked_on) {
                assert!(!is_counted && !is_named, "day {day}: revoked meter {number}");
            } else if answered || meter.period <= 7 && self.classes[meter.class].1.is_none() {
                let is_told = is_named || was_rolled_back && coverage.has_fewer_answers;
                assert!(
                    is_counted || is_told,
                    "day {day}: meter {number} is missing in silence: {coverage:?}"
                );
            }
        }
        // The class that wakes once a year is the one that a result may lack in ordinary times.
        self.whole += u32::from(coverage.gaps.iter().all(|gap| gap.class == name("c2")));
    }
}

/// The bytes that a device holds of keys, headers, exchanges and queriers, apart from its querier
/// keys and their headers.
fn key_state(disk: &Disk) -> usize {
    let fields = state_fields(&disk.files());
    let (mut memory, keys) = (
        Memory::from_cbor(&fields[4], "it").unwrap(),
        <Vec<WrappedKey>>::from_cbor(&fields[5], "it").unwrap(),
    );
    let (kept, device_keys): (Vec<_>, Vec<_>) =
        keys.into_iter().partition(|key| key.querier().is_some());
    memory.retain(|seen| !kept.iter().any(|key| key.name() == seen.name));
    let exchanges = <Vec<Known>>::from_cbor(&fields[12], "it").unwrap();
    let rest: usize = [6, 7, 11].map(|field| fields[field].len()).iter().sum();
    memory.to_cbor().len() + device_keys.to_cbor().len() + exchanges.to_cbor().len() + rest
}
