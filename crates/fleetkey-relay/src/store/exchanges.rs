//! Announcements, shares and requests to rekey.

use fleetkey_core::api::Page;
use fleetkey_core::exchange::{Announcement, Candidate, Exchange, Rekey, Share};
use fleetkey_core::{Certified, Closure, ExchangeId, KeyId, Signed, limits};

use super::credentials::{self, Enrolment};
use super::{Tx, topics};
use crate::db::Sql;
use crate::problem::{Problem, Result};

pub fn announce(
    tx: &mut Tx<'_>,
    exchange: &Exchange,
    querier: &Enrolment,
    message: &Signed<Announcement>,
) -> Result<()> {
    let (id, version) = (exchange.id(), tx.version);
    if topics::open(tx, &id, querier, message, exchange.terms().expires)? {
        tx.change("INSERT INTO exchanges VALUES (?1, ?2)", &[&id, &version])?;
    }
    Ok(())
}

pub fn get(sql: &mut dyn Sql, id: ExchangeId) -> Result<Certified<Announcement>> {
    require(sql, id)?;
    topics::get(sql, &id)
}

pub fn require(sql: &mut dyn Sql, id: ExchangeId) -> Result<()> {
    let version = sql.first::<u64>("SELECT version FROM exchanges WHERE id = ?1", &[&id])?;
    version.map(drop).ok_or_else(|| Problem::not_found("such exchange"))
}

pub fn close(tx: &mut Tx<'_>, id: ExchangeId, closure: &Signed<Closure>) -> Result<()> {
    require(&mut **tx, id)?;
    if topics::close(tx, &id, closure)? { touch(tx, id) } else { Ok(()) }
}

/// Refuses to let a closed exchange go on.
pub fn require_unclosed(sql: &mut dyn Sql, id: ExchangeId) -> Result<()> {
    match topics::closure(sql, &id)? {
        Some(_) => {
            Err(Problem::closed("this exchange is closed; `fleetkey querier sync` starts another"))
        }
        None => Ok(()),
    }
}

/// Marks the exchange as changed, for the relays that follow it.
pub fn touch(tx: &mut Tx<'_>, id: ExchangeId) -> Result<()> {
    let version = tx.version;
    tx.change("UPDATE exchanges SET version = ?2 WHERE id = ?1 AND version < ?2", &[&id, &version])
        .map(drop)
}

/// The first share of a class stands.
pub fn add_share(
    tx: &mut Tx<'_>,
    id: ExchangeId,
    class: &Enrolment,
    share: &Signed<Share>,
) -> Result<()> {
    let insert = "INSERT INTO shares VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO NOTHING";
    let version = tx.version;
    if tx.change(insert, &[&id, &class.id, &version, share])? > 0 {
        touch(tx, id)?;
    }
    credentials::enrol(tx, [class])
}

pub fn sharers_since(sql: &mut dyn Sql, id: ExchangeId, version: u64) -> Result<Vec<KeyId>> {
    sql.all("SELECT class FROM shares WHERE exchange = ?1 AND version > ?2", &[&id, &version])
}

pub fn candidates(
    sql: &mut dyn Sql,
    id: ExchangeId,
    generation: u32,
    after: Option<KeyId>,
) -> Result<Page<Candidate>> {
    require(sql, id)?;
    let after = after.map_or_else(Vec::new, |key| key.0.to_vec());
    let rows: Vec<(KeyId, _, Vec<u8>)> = sql.all(
        "SELECT c.id, c.body,
                COALESCE((SELECT body FROM shares WHERE exchange = ?1 AND class = c.id), ?5)
         FROM credentials c WHERE c.id > ?2 AND c.is_class = 1 AND c.generation = ?3
         AND NOT EXISTS (SELECT 1 FROM class_keys WHERE id = c.id AND id <> latest)
         ORDER BY c.id LIMIT ?4",
        &[&id, &after, &generation, &(limits::PAGE_ENTRIES as u64 + 1), &Vec::new()],
    )?;
    let more = rows.len() > limits::PAGE_ENTRIES;
    let next = rows.get(limits::PAGE_ENTRIES - 1).filter(|_| more).map(|(key, ..)| *key);
    let entries = rows.into_iter().take(limits::PAGE_ENTRIES).map(|(_, credential, share)| {
        Candidate { credential, share: (!share.is_empty()).then(|| Signed::from_bytes(share)) }
    });
    Ok(Page { entries: entries.collect(), next })
}

/// The request with the greatest (`after`, `issued`) stands.
pub fn request_rekey(
    tx: &mut Tx<'_>,
    querier: &Enrolment,
    rekey: &Rekey,
    message: &Signed<Rekey>,
) -> Result<()> {
    let (id, version, size) = (rekey.exchange, tx.version, message.as_bytes().len() as u64);
    let standing = tx.first(
        "SELECT after_epoch, issued, CAST(length(body) AS BIGINT) FROM rekeys WHERE exchange = ?1",
        &[&id],
    )?;
    if standing.is_none_or(|(after, issued, _)| (after, issued) < (rekey.after, rekey.issued)) {
        let replaced = standing.map_or(0, |(.., size)| size);
        topics::charge(tx, querier.id, &id, size.saturating_sub(replaced))?;
        tx.change(
            "INSERT INTO rekeys VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT (exchange)
             DO UPDATE SET after_epoch = ?2, issued = ?3, version = ?4, body = ?5",
            &[&id, &rekey.after, &rekey.issued, &version, message],
        )?;
        touch(tx, id)?;
    }
    credentials::enrol(tx, [querier])
}

pub fn rekey_since(
    sql: &mut dyn Sql,
    id: ExchangeId,
    version: u64,
) -> Result<Option<Signed<Rekey>>> {
    sql.first("SELECT body FROM rekeys WHERE exchange = ?1 AND version > ?2", &[&id, &version])
}
