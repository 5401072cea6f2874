//! A host's matching rows, as a frame takes them.

use std::time::Instant;

use fleetkey_tally::Value as Tallied;
use fleetkey_tally::internal::{Cut, Frame, Sink};
use rand_core::CryptoRng;
use rusqlite::Connection;

use crate::answer::Scan;
use crate::sandbox::{self, MAX_HELD_BYTES};
use crate::{Access, Plan, rows, value};

/// The group and the values of each row. They are kept, so that the SQL runs only once.
#[derive(Default)]
pub struct Scanned {
    groups: Vec<Option<usize>>,
    values: Vec<f64>,
}

impl Scanned {
    /// From a table of these `columns`, with no database. `None` if it takes SQLite, or past the
    /// `deadline`.
    pub fn from_rows(
        plan: &Plan,
        frame: &Frame,
        columns: &[(&str, &str)],
        rows: impl FnOnce() -> Option<Vec<Vec<Tallied>>>,
        access: &Access,
        deadline: Option<Instant>,
    ) -> Option<Self> {
        let (portable, rows) = rows::prepare(&plan.0, columns, rows)?;
        let (names, mut all): (Vec<_>, _) =
            (columns.iter().map(|(name, _)| *name).collect(), Self::default());
        let granted = |column: Option<&str>| access.covers(portable.table(), column);
        let keep = &mut |group, values: &[f64]| {
            all.groups.push(group);
            all.values.extend_from_slice(values);
        };
        let is_in_time = || deadline.is_none_or(|end| Instant::now() <= end);
        let mut rows = rows.into_iter().take_while(|_| is_in_time());
        portable.scan(frame, &names, &mut rows, &granted, keep)?;
        is_in_time().then_some(all)
    }

    /// From a database in memory that has no functions added. `None` for no grant, and for any fault.
    pub fn from_database(
        plan: &Plan,
        frame: &Frame,
        db: Connection,
        access: &Access,
        deadline: Option<Instant>,
    ) -> Option<Self> {
        plan.0.check(access).ok()?;
        let Scan { db, own, .. } =
            Scan::prepare(&plan.0, sandbox::adopt(db).ok()?, access, |budget| {
                budget.noisy(deadline)
            })
            .ok()?;
        let split = own.as_ref().unwrap_or(&plan.0.split);
        let (mut statement, keys) = (db.prepare(&split.scan).ok()?, split.layout.keys.len());
        let (mut rows, mut all) = (statement.query([]).ok()?, Self::default());
        while let Some(row) = rows.next().ok()? {
            let mut group = Some(0);
            for term in 0..keys {
                group = frame.place(group, term, &value::tallied(row.get_ref(term).ok()?));
            }
            all.groups.push(group);
            for (index, measure) in (keys..).zip(&split.layout.measures) {
                all.values.push(value::input(*measure, row.get_ref(index).ok()?).ok()?.to_real());
            }
            if size_of_val(&all.groups[..]) + size_of_val(&all.values[..]) > MAX_HELD_BYTES {
                return None;
            }
        }
        Some(all)
    }

    /// The device's numbers, and what the bounds cut.
    pub fn bound(&self, frame: &Frame, rng: &mut dyn CryptoRng) -> Option<(Vec<i64>, Cut)> {
        let width = self.values.len().checked_div(self.groups.len()).unwrap_or(0).max(1);
        let mut scan = |sink: Sink<'_>| {
            self.groups
                .iter()
                .zip(self.values.chunks(width))
                .for_each(|(group, values)| sink(*group, values));
            Some(())
        };
        frame.bound(&mut scan, rng)
    }
}
