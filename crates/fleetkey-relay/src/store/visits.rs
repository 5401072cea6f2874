//! When each party last visited, and which version it spoke.

use std::collections::HashMap;

use fleetkey_core::api::{Enrolled, LastVisit, Page};
use fleetkey_core::{KeyId, Signed, Time, limits};
use parking_lot::Mutex;

use super::{Tx, handovers};
use crate::db::{Sql, args};
use crate::problem::Result;

/// Any higher version is recorded as this one, which bounds the rows that a party can have.
const HIGHEST_VERSION: u32 = 16;

type Visits = HashMap<(KeyId, u32), Time>;

/// The visits that are not stored yet. They are stored in bulk, so that a board costs no write.
#[derive(Default)]
pub struct Logbook(Mutex<Visits>);

impl Logbook {
    /// `party` must be enrolled, or strangers could fill the memory.
    pub fn note(&self, party: KeyId, version: u32, now: Time) {
        self.0.lock().insert((party, version.clamp(1, HIGHEST_VERSION)), now);
    }

    pub fn take(&self) -> Visits {
        std::mem::take(&mut self.0.lock())
    }
}

/// No view holds visits, so storing them is no news to any relay.
pub fn store(tx: &mut Tx<'_>, visits: &Visits) -> Result<()> {
    let rows: Vec<_> =
        visits.iter().map(|((party, version), at)| args(&[party, version, at])).collect();
    tx.execute(
        "INSERT INTO visits VALUES (?1, ?2, ?3) ON CONFLICT (party, speaks) DO UPDATE SET visited = ?3",
        &rows,
    )
    .map(drop)
}

/// One page of everyone enrolled under the authority's key number `generation`.
pub fn roll(sql: &mut dyn Sql, generation: u32, after: Option<KeyId>) -> Result<Page<Enrolled>> {
    let after = after.map_or_else(Vec::new, |key| key.0.to_vec());
    let mut rows: Vec<(KeyId, Signed<_>)> = sql.all(
        "SELECT id, body FROM credentials WHERE id > ?1 AND generation = ?2 ORDER BY id LIMIT ?3",
        &[&after, &generation, &(limits::PAGE_ENTRIES as u64 + 1)],
    )?;
    let more = rows.len() > limits::PAGE_ENTRIES;
    rows.truncate(limits::PAGE_ENTRIES);
    let last = rows.last().map(|(key, _)| *key);

    let mut visits = HashMap::<KeyId, Vec<LastVisit>>::new();
    let select = "SELECT party, speaks, visited FROM visits WHERE party > ?1 AND party <= ?2
                  ORDER BY party, speaks";
    for (party, version, at) in sql.all(select, &[&after, &last.unwrap_or_default()])? {
        visits.entry(party).or_default().push(LastVisit::new(version, at));
    }
    let mut descents = handovers::descents(sql, &after, last.unwrap_or_default())?;
    let entries = rows.into_iter().map(|(key, credential)| {
        let mut enrolled = Enrolled::new(credential, visits.remove(&key).unwrap_or_default());
        enrolled.descent = descents.remove(&key);
        enrolled
    });
    Ok(Page { entries: entries.collect(), next: last.filter(|_| more) })
}
