//! The latest handover of each class with units.

use std::collections::HashMap;
use std::sync::Arc;

use fleetkey_core::api::Descent;
use fleetkey_core::units::{self, ENTRY_BYTES, Handover, Succession};
use fleetkey_core::{KeyId, Signed, Wire, limits};

use super::{Tx, credentials};
use crate::db::{Sql, args, damaged};
use crate::problem::{Problem, Result};

/// Entries in a row. It is no less than a page has.
const RUN: usize = 4 * limits::HANDOVER_PAGE;

/// Each key that a handover has replaced, with the latest handover of its class.
pub type Replaced = HashMap<KeyId, Arc<Signed<Succession>>>;

/// Moves a class forward, or refuses. `entries` are those of `handover`.
pub fn publish(tx: &mut Tx<'_>, handover: &Handover, entries: &[[u8; ENTRY_BYTES]]) -> Result<()> {
    let fleet = tx.config.fleet.clone();
    let trust = credentials::trust(&mut **tx, fleet)?;
    let (succession, lineage) = handover.verify(&trust)?;
    let Succession { class, generation, key, page_height, .. } = *succession;
    if let Some(stored) = get(&mut **tx, class)? {
        let stored = Handover::from_cbor(&stored, "handover").map_err(|_| damaged())?;
        match stored.verify_past(&trust) {
            Ok((signer, _)) if trust.overrules(signer) => {}
            Ok((signer, held)) if (signer, held) == (trust.generation(), lineage) => return Ok(()),
            Ok((_, held)) if !lineage.continues(held) => {
                return Err(Problem::conflict(
                    "this relay holds a handover that this one does not follow; run `fleetkey authority recover`",
                ));
            }
            _ => {}
        }
    }
    tx.change("DELETE FROM handovers WHERE class = ?1", &[&class])?;
    tx.change("DELETE FROM handover_entries WHERE class = ?1", &[&class])?;
    tx.change("DELETE FROM class_keys WHERE class = ?1", &[&class])?;
    tx.change(
        "INSERT INTO handovers VALUES (?1, ?2, ?3, ?4, ?5)",
        &[&class, &generation, &page_height, handover.succession(), &handover.to_cbor()],
    )?;
    let runs: Vec<_> = entries.chunks(RUN).map(|run| (first_unit(run), run.concat())).collect();
    let runs: Vec<_> = runs.iter().map(|(first, run)| args(&[&class, first, run])).collect();
    tx.change_each("INSERT INTO handover_entries VALUES (?1, ?2, ?3)", &runs)?;
    let keys = lineage.generations().iter();
    let keys: Vec<_> =
        keys.map(|one| args(&[&one.key, &class, &one.number, &one.since, &key])).collect();
    tx.change_each(
        "INSERT INTO class_keys VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO NOTHING",
        &keys,
    )?;
    tx.start_era();
    if generation > 0 {
        tx.on_commit(move || tracing::info!(%class, generation, "handover"));
    }
    Ok(())
}

/// The whole handover, encoded.
pub fn get(sql: &mut dyn Sql, class: KeyId) -> Result<Option<Vec<u8>>> {
    sql.first("SELECT body FROM handovers WHERE class = ?1", &[&class])
}

pub fn succession(sql: &mut dyn Sql, class: KeyId) -> Result<Option<Signed<Succession>>> {
    sql.first("SELECT succession FROM handovers WHERE class = ?1", &[&class])
}

/// The entries of one page, end to end, if `generation` is the class's latest.
pub fn page(
    sql: &mut dyn Sql,
    class: KeyId,
    generation: u32,
    number: u32,
) -> Result<Option<Vec<u8>>> {
    let select = "SELECT page_height FROM handovers WHERE class = ?1 AND generation = ?2";
    let Some(height) = sql.first::<u32>(select, &[&class, &generation])? else { return Ok(None) };
    let last_unit = u64::from(number) << height.min(32) | ((1 << height.min(32)) - 1);
    let runs: Vec<Vec<u8>> = sql.all(
        "SELECT body FROM handover_entries WHERE class = ?1 AND first_unit <= ?2
         ORDER BY first_unit DESC LIMIT 2",
        &[&class, &last_unit],
    )?;
    let entries = runs.iter().rev().flat_map(|run| run.as_chunks().0);
    Ok(Some(entries.filter(|one| units::in_page(one, height, number)).flatten().copied().collect()))
}

pub fn replaced(sql: &mut dyn Sql) -> Result<Replaced> {
    let latest: Vec<(KeyId, Signed<Succession>)> =
        sql.all("SELECT class, succession FROM handovers WHERE generation > 0", &[])?;
    let latest: HashMap<_, _> = latest.into_iter().map(|(id, one)| (id, Arc::new(one))).collect();
    let keys: Vec<(KeyId, KeyId)> =
        sql.all("SELECT id, class FROM class_keys WHERE id <> latest", &[])?;
    Ok(keys.iter().filter_map(|(key, class)| Some((*key, latest.get(class)?.clone()))).collect())
}

/// For the keys above `after`, up to `last`.
pub fn descents(
    sql: &mut dyn Sql,
    after: &Vec<u8>,
    last: KeyId,
) -> Result<HashMap<KeyId, Descent>> {
    let select =
        "SELECT id, class, generation, since, latest FROM class_keys WHERE id > ?1 AND id <= ?2";
    let rows = sql.all(select, &[after, &last])?.into_iter();
    Ok(rows
        .map(|(id, class, number, at, latest)| (id, Descent::new(class, number, at, latest)))
        .collect())
}

fn first_unit(run: &[[u8; ENTRY_BYTES]]) -> u32 {
    run.as_flattened().first_chunk().copied().map_or(0, u32::from_be_bytes)
}
