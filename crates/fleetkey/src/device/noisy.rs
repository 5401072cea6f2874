//! A host's numbers for a noisy answer: from the months that have paid, and in a fixed time.

use std::collections::HashMap;
use std::sync::mpsc;
use std::time::Instant;

use fleetkey_core::budget::Month;
use fleetkey_query::{Access, Plan};
use fleetkey_tally::internal::{Cut, Frame};

use super::rows::Shelf;
use crate::home::{Inner, SealedRecord};
use crate::state::RecordId;
use crate::state::tables::{Stored, View};
use crate::{Error, Result};

/// That of a main thread, for which the limits on nesting are set.
const STACK_BYTES: usize = 8 << 20;

/// All that the work may see, for a thread of its own.
struct Work {
    plan: Plan,
    frame: Frame,
    access: Access,
    tables: Vec<Stored>,
    views: Vec<View>,
    records: HashMap<RecordId, SealedRecord>,
    deadline: Option<Instant>,
}

/// `None` stands for zeros.
///
/// SQLite cannot be stopped within one step, and a querier could make a step slow only if some row
/// is there. So the work is not waited for past `deadline`. It stops at its next row.
pub(super) fn numbers(
    home: &Inner,
    (plan, frame, access): (&Plan, &Frame, Access),
    is_paid: &dyn Fn(Month) -> bool,
    deadline: Option<Instant>,
) -> Result<Option<(Vec<i64>, Cut)>> {
    let (state, read) = (&home.state.device, |record| home.site.read_record(record));
    let (mut tables, mut records) = (state.tables.clone(), HashMap::new());
    for table in &mut tables {
        let is_read = Shelf::of(state, &read).is_read_by(plan, &table.name);
        let paid = table.dated_records().filter(|(_, month)| is_read && is_paid(*month));
        table.records = paid.map(|(record, _)| record).collect();
        for record in &table.records {
            if deadline.is_some_and(|end| Instant::now() > end) {
                return Err(Error::Overrun);
            }
            records.insert(*record, home.site.sealed_record(*record)?);
        }
    }
    // A step on each device can make a row of no rows. That would be a second answer, at up to twice
    // the distance from the first that the noise is made for.
    if records.is_empty() {
        return Ok(None);
    }
    let (plan, frame, views) = (plan.clone(), frame.clone(), state.views.clone());
    let work = Work { plan, frame, access, tables, views, records, deadline };
    let Some(deadline) = deadline else { return work.run() };
    let (done, outcome) = mpsc::channel();
    let worker = std::thread::Builder::new().stack_size(STACK_BYTES);
    worker.spawn(move || done.send(work.run())).or(Err(Error::Overrun))?;
    let outcome = outcome.recv_timeout(deadline.saturating_duration_since(Instant::now()));
    outcome.ok().filter(|_| Instant::now() < deadline).unwrap_or(Err(Error::Overrun))
}

impl Work {
    fn run(self) -> Result<Option<(Vec<i64>, Cut)>> {
        let Self { plan, frame, access, tables, views, records, deadline } = self;
        let read = |record| records.get(&record).map_or(Ok(Vec::new()), SealedRecord::open);
        let shelf = Shelf { tables: &tables, views: &views, read: &read, deadline };
        Ok(shelf
            .scan(&plan, &frame, &access)?
            .and_then(|rows| rows.bound(&frame, &mut rand::rng())))
    }
}
