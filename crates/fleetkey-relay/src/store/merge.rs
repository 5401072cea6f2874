//! Leasing out the merge of a query's answers.
//!
//! The merge goes in passes. A pass cuts the parcels, in tag order, into runs, and each run becomes
//! one partial. The next pass starts when all are back, so the tree is balanced and every pass at
//! least halves the count.
//!
//! A batch keeps its parcels and its lease id until somebody merges it. An overdue one is only
//! offered again, and whichever merge comes back first stands. So devices that are all slower than
//! the lease still finish.
//!
//! A device that states its room gets no larger batch, and may hand one back.
//!
//! Any device merges a noisy query down to one parcel. Only its ticket's holder is leased that.

use bytes::Bytes;
use fleetkey_core::api::Batch;
use fleetkey_core::{LeaseId, QueryId, Tag, Ticket, Wire};

use super::queries::State;
use super::{Tx, is_running, millis, now_ms};
use crate::db::record;
use crate::net::{Budget, Held, Sender};
use crate::problem::Result;

const BATCH_PARCELS: u64 = 256;
const BATCH_BYTES: u64 = 4 << 20;
/// The most that the encoding of a batch adds to each parcel, and to them all.
const PARCEL_FRAME: u64 = 5;
const BATCH_FRAME: u64 = 24;
/// A batch is cut up for smaller devices once it is overdue by this many leases.
const ABANDONED_AFTER: u32 = 5;

record! {
    pub struct Run {
        lease: LeaseId,
        first: Tag,
        last: Tag,
        is_last: bool,
    }
}

/// The next [`Batch`], encoded, if there is work now that fits in `room` bytes.
///
/// A whole fleet may ask in one instant, so each batch must find room in `budget` before it is
/// leased and before the next is read.
pub fn lease(
    tx: &mut Tx<'_>,
    id: QueryId,
    room: u64,
    held: Option<Ticket>,
    budget: &Budget,
) -> Result<Option<Bytes>> {
    let (mut state, now) = (State::get(&mut **tx, id)?, now_ms());
    if !state.has_work(held, tx.config, tx.now, now) {
        return Ok(None);
    }
    // From here on no clock, however wrong, can let an answer in among the runs.
    state.room = 0;
    let room = room.saturating_sub(BATCH_FRAME);
    let is_overdue = state.due_ms != 0 && !is_running(state.due_ms, tx.config.batch_lease, now);
    let run = match if is_overdue { oldest(tx, id, room)? } else { None } {
        None if state.due_ms == 0 || state.uncut >= 2 => cut(tx, id, &mut state, room)?,
        None => cut_afresh(tx, id, &mut state, room, now)?,
        overdue => overdue,
    };
    let Some(run) = run else { return Ok(None) };
    let parcels: Vec<Vec<u8>> = tx.all(
        "SELECT body FROM parcels WHERE query = ?1 AND tag BETWEEN ?2 AND ?3 ORDER BY tag",
        &[&id, &run.first, &run.last],
    )?;
    let mut batch = Batch::default();
    batch.lease = run.lease;
    (batch.last, batch.ticket) = (run.is_last, state.ticket());
    batch.parcels = parcels.into_iter().map(Into::into).collect();
    let encoded = budget.reply(batch.to_cbor(), Sender::Member)?;

    let due_ms = now + millis(tx.config.batch_lease);
    tx.change(
        "INSERT INTO batches VALUES (?1, ?2, ?3, ?4, ?5, ?6)
         ON CONFLICT (query, lease) DO UPDATE SET due_ms = ?6",
        &[&id, &run.lease, &run.first, &run.last, &run.is_last, &due_ms],
    )?;
    save(tx, id, state)?;
    Ok(Some(encoded))
}

/// Replaces the parcels of a batch with their merge, unless that is done already.
pub fn file_partial(tx: &mut Tx<'_>, id: QueryId, lease: LeaseId, partial: &Held) -> Result<()> {
    let mut state = State::get(&mut **tx, id)?;
    let run = tx.first::<Run>(
        "SELECT lease, first_tag, last_tag, is_last FROM batches WHERE query = ?1 AND lease = ?2",
        &[&id, &lease],
    )?;
    let Some(run) = run.filter(|_| state.parcels >= 2) else { return Ok(()) };
    let merged = tx.change(
        "DELETE FROM parcels WHERE query = ?1 AND tag BETWEEN ?2 AND ?3",
        &[&id, &run.first, &run.last],
    )?;
    tx.change("INSERT INTO parcels VALUES (?1, ?2, ?3)", &[&id, &run.first, partial])?;
    tx.change("DELETE FROM batches WHERE query = ?1 AND lease = ?2", &[&id, &lease])?;
    state.parcels = state.parcels.saturating_sub(merged) + 1;
    save(tx, id, state)
}

/// Makes a batch overdue at once, since its holder cannot merge it.
pub fn decline(tx: &mut Tx<'_>, id: QueryId, lease: LeaseId) -> Result<()> {
    let state = State::get(&mut **tx, id)?;
    let update = "UPDATE batches SET due_ms = 1 WHERE query = ?1 AND lease = ?2";
    if tx.change(update, &[&id, &lease])? > 0 { save(tx, id, state) } else { Ok(()) }
}

/// The batch that has been out the longest, if it fits in `room`.
fn oldest(tx: &mut Tx<'_>, id: QueryId, room: u64) -> Result<Option<Run>> {
    let run: Run = tx.one(
        "SELECT lease, first_tag, last_tag, is_last FROM batches WHERE query = ?1
         ORDER BY due_ms LIMIT 1",
        &[&id],
    )?;
    let sizes: Vec<u64> = tx.all(
        "SELECT CAST(length(body) AS BIGINT) FROM parcels
         WHERE query = ?1 AND tag BETWEEN ?2 AND ?3",
        &[&id, &run.first, &run.last],
    )?;
    Ok((sizes.iter().map(|size| size + PARCEL_FRAME).sum::<u64>() <= room).then_some(run))
}

/// Gives up the pass if all its batches are long overdue, and starts one in runs that fit `room`.
fn cut_afresh(
    tx: &mut Tx<'_>,
    id: QueryId,
    state: &mut State,
    room: u64,
    now: u64,
) -> Result<Option<Run>> {
    let latest: u64 =
        tx.one("SELECT COALESCE(MAX(due_ms), 0) FROM batches WHERE query = ?1", &[&id])?;
    let is_abandoned = now.saturating_sub(latest) > millis(tx.config.batch_lease * ABANDONED_AFTER);
    let run = if is_abandoned { cut(tx, id, state, room)? } else { None };
    if run.is_some() {
        tx.change("DELETE FROM batches WHERE query = ?1", &[&id])?;
    }
    Ok(run)
}

/// Cuts the next run, starting a new pass if this one is over. There is none if `room` does not
/// hold enough parcels to make progress.
fn cut(tx: &mut Tx<'_>, id: QueryId, state: &mut State, room: u64) -> Result<Option<Run>> {
    if state.uncut < 2 {
        (state.cut, state.uncut) = (Vec::new(), state.parcels);
    }
    let next: Vec<(Tag, u64)> = tx.all(
        "SELECT tag, CAST(length(body) AS BIGINT) FROM parcels WHERE query = ?1 AND tag > ?2
         ORDER BY tag LIMIT ?3",
        &[&id, &state.cut, &BATCH_PARCELS],
    )?;
    let (mut tags, mut bytes, fewest) = (Vec::new(), 0, next.len().min(2));
    for (tag, size) in next {
        bytes += size;
        let framed = bytes + PARCEL_FRAME * (tags.len() as u64 + 1);
        if framed > room || bytes > BATCH_BYTES && tags.len() >= 2 {
            break;
        }
        tags.push(tag);
    }
    if tags.len() < fewest {
        return Ok(None);
    }
    let [first, last] = [tags.first(), tags.last()].map(|tag| tag.copied().unwrap_or_default());
    state.cut = last.0.to_vec();
    state.uncut = state.uncut.saturating_sub(tags.len() as u64);
    let is_last = tags.len() as u64 == state.parcels;
    Ok(Some(Run { lease: LeaseId(rand::random()), first, last, is_last }))
}

fn save(tx: &mut Tx<'_>, id: QueryId, mut state: State) -> Result<()> {
    state.due_ms =
        tx.one("SELECT COALESCE(MIN(due_ms), 0) FROM batches WHERE query = ?1", &[&id])?;
    state.save(tx, id)
}
