//! Noisy results, from rows to a table, with seeded noise.

mod accuracy;
mod forms;
mod privacy;

use std::time::{Duration, Instant};

use fleetkey_query::rusqlite::Connection;
use fleetkey_query::{Error, NoisyPlan, Plan, Release, Scanned, group_list};
use fleetkey_tally::Value::Real;
use fleetkey_tally::internal::{Counters, Frame, Vector};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::{grant, parse};

/// Noise at this many thousandths is too small to see.
const EXACT: u32 = 1_000_000_000;

struct Asked {
    plan: Plan,
    noisy: NoisyPlan,
    thousandths: u32,
}

impl Asked {
    /// `bounds` are the most groups and the most rows.
    fn new(sql: &str, groups: &[&str], bounds: [u32; 2], thousandths: u32) -> Result<Self, Error> {
        let groups =
            groups.iter().map(|list| group_list(list.split(','))).collect::<Result<Vec<_>, _>>()?;
        let plan = parse(sql)?;
        Ok(Self {
            noisy: NoisyPlan::new(plan.clone(), &groups, bounds, thousandths)?,
            plan,
            thousandths,
        })
    }

    fn frame(&self) -> &Frame {
        self.noisy.frame()
    }

    fn scan(&self, db: Connection) -> Scanned {
        Scanned::from_database(&self.plan, self.frame(), db, &grant("r", None), None)
            .unwrap_or_default()
    }

    fn sum(&self, devices: impl IntoIterator<Item = Connection>, rng: &mut StdRng) -> Vector {
        let mut sum = Vector::new(self.frame().numbers(), Counters::default(), &[]);
        for db in devices {
            let (numbers, _) = self.scan(db).bound(self.frame(), rng).unwrap();
            sum.add(
                &Vector::new(
                    numbers.len(),
                    Counters { answers: 1, ..Counters::default() },
                    &numbers,
                )
                .to_bytes(),
            );
        }
        sum
    }

    fn release(&self, sum: &Vector, rng: &mut StdRng) -> Release {
        let bytes = sum.clone().release(self.frame(), self.thousandths, rng).to_bytes();
        let release = self.noisy.read(&bytes, rng).unwrap();
        assert_eq!(Release::from_bytes(&release.to_bytes()).unwrap(), release);
        release
    }
}

fn seeded(seed: u64) -> StdRng {
    StdRng::seed_from_u64(seed)
}

#[test]
fn a_scan_without_sqlite_gives_nothing_past_its_deadline() {
    let asked = Asked::new("SELECT COUNT(*) FROM r", &[], [1, 1], EXACT).unwrap();
    let scans = |deadline| {
        let (rows, access) = (|| Some(vec![vec![Real(1.0)]]), grant("r", None));
        Scanned::from_rows(&asked.plan, asked.frame(), &[("x", "REAL")], rows, &access, deadline)
            .is_some()
    };
    let (now, second) = (Instant::now(), Duration::from_secs(1));
    assert!(scans(None) && scans(Some(now + 3600 * second)));
    assert!(!scans(Some(now - second)));
}
