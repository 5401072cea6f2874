//! What exchanges and queries have in common: a querier's signed message, a quota and an end.

use fleetkey_core::{Certified, Closure, Digest, KeyId, Signed, Time};

use super::Tx;
use super::credentials::{self, Enrolment};
use crate::db::{Param, Sql};
use crate::problem::{Problem, Result};

/// What a stored row is taken to cost, beyond its message.
pub const ROW_BYTES: u64 = 256;

/// Stores the message that opens an exchange or a query. Returns false if it was there already.
pub fn open<T>(
    tx: &mut Tx<'_>,
    id: &dyn Param,
    querier: &Enrolment,
    message: &Signed<T>,
    expires: Time,
) -> Result<bool> {
    let is_new = tx.first::<u64>("SELECT created FROM topics WHERE id = ?1", &[id])?.is_none();
    if is_new {
        let (now, version, limit) = (tx.now, tx.version, tx.config.limits.open_per_credential);
        let open: u64 = tx.one(
            "SELECT COUNT(*) FROM topics WHERE querier = ?1 AND expires > ?2
             AND NOT EXISTS (SELECT 1 FROM results WHERE query = topics.id)
             AND NOT EXISTS (SELECT 1 FROM closures WHERE topic = topics.id)",
            &[&querier.id, &now],
        )?;
        if open >= limit {
            return Err(Problem::quota(format!(
                "this querier has {open} exchanges and queries open, which is the limit; \
                 close or cancel some, or ask the operator to raise --max-open"
            )));
        }
        charge(tx, querier.id, id, ROW_BYTES + message.as_bytes().len() as u64)?;
        tx.change(
            "INSERT INTO topics VALUES (?1, ?2, ?3, ?4, ?5)",
            &[id, &querier.id, &expires, &version, message],
        )?;
    }
    credentials::enrol(tx, [querier])?;
    Ok(is_new)
}

/// Counts `bytes` against a credential until `topic` is deleted, or refuses.
pub fn charge(tx: &mut Tx<'_>, payer: KeyId, topic: &dyn Param, bytes: u64) -> Result<()> {
    let limit = tx.config.limits.bytes_per_credential;
    let held: u64 = tx.one(
        "SELECT CAST(COALESCE(SUM(bytes), 0) AS BIGINT) FROM charges WHERE payer = ?1",
        &[&payer],
    )?;
    if held.saturating_add(bytes) > limit {
        return Err(Problem::quota(format!(
            "this credential stores {held} bytes, and {bytes} more would pass its limit of \
             {limit}; ask the operator to raise --credential-quota"
        )));
    }
    record_charge(tx, payer, topic, bytes)
}

pub fn record_charge(tx: &mut Tx<'_>, payer: KeyId, topic: &dyn Param, bytes: u64) -> Result<()> {
    tx.change(
        "INSERT INTO charges VALUES (?1, ?2, ?3)
         ON CONFLICT (payer, topic) DO UPDATE SET bytes = charges.bytes + excluded.bytes",
        &[&payer, topic, &bytes],
    )
    .map(drop)
}

/// The opening message, with the newest credential of its signer.
pub fn get<T>(sql: &mut dyn Sql, id: &dyn Param) -> Result<Certified<T>> {
    let (credential, message) = sql.one(
        "SELECT c.body, t.body FROM topics t JOIN credentials c ON c.id = t.querier WHERE t.id = ?1",
        &[id],
    )?;
    Ok(Certified { credential, message })
}

/// Stores the message that ends a topic. The first stands. Returns whether this was it.
pub fn close(tx: &mut Tx<'_>, id: &dyn Param, closure: &Signed<Closure>) -> Result<bool> {
    Ok(tx.change("INSERT INTO closures VALUES (?1, ?2) ON CONFLICT DO NOTHING", &[id, closure])?
        > 0)
}

pub fn closure(sql: &mut dyn Sql, id: &dyn Param) -> Result<Option<Signed<Closure>>> {
    sql.first("SELECT body FROM closures WHERE topic = ?1", &[id])
}

/// Deletes a part of what expired before `cutoff`, and returns whether there was any.
///
/// The parts are small enough that other writes get their turn in between.
pub fn sweep(tx: &mut Tx<'_>, cutoff: Time) -> Result<bool> {
    const BULK: [&str; 2] = [
        "DELETE FROM parcels WHERE query = ?1
         AND tag IN (SELECT tag FROM parcels WHERE query = ?1 ORDER BY tag LIMIT 20000)",
        "DELETE FROM slots WHERE exchange = ?1
         AND epoch = (SELECT MIN(epoch) FROM slots WHERE exchange = ?1)",
    ];
    const REST: [&str; 11] = [
        "DELETE FROM shares WHERE exchange = ?1",
        "DELETE FROM rekeys WHERE exchange = ?1",
        "DELETE FROM leads WHERE exchange = ?1",
        "DELETE FROM rounds WHERE exchange = ?1",
        "DELETE FROM exchanges WHERE id = ?1",
        "DELETE FROM batches WHERE query = ?1",
        "DELETE FROM results WHERE query = ?1",
        "DELETE FROM queries WHERE id = ?1",
        "DELETE FROM closures WHERE topic = ?1",
        "DELETE FROM charges WHERE topic = ?1",
        "DELETE FROM topics WHERE id = ?1",
    ];
    let oldest = "SELECT id FROM topics WHERE expires < ?1 ORDER BY expires LIMIT 1";
    let Some(id) = tx.first::<Digest>(oldest, &[&cutoff])? else { return Ok(false) };
    // A header must not outlast its slots, or a class would be told that it had none.
    let mut deleted = tx.change("DELETE FROM epochs WHERE exchange = ?1", &[&id])?;
    if deleted > 0 {
        tx.start_era();
    }
    for statement in BULK {
        deleted += tx.change(statement, &[&id])?;
    }
    if deleted == 0 {
        for statement in REST {
            tx.change(statement, &[&id])?;
        }
    }
    Ok(true)
}
