//! The lease on the lead of an exchange for a device key.

use fleetkey_core::{Digest, ExchangeId};

use super::credentials::{self, Enrolment};
use super::{Tx, epochs, exchanges, is_running, millis, now_ms};
use crate::Config;
use crate::db::{Sql, record};
use crate::problem::{Problem, Result};

pub struct Offer {
    pub exchange: ExchangeId,
    pub epoch: u32,
    pub bid: Digest,
    pub score: u64,
}

record! {
    #[derive(Clone, Copy)]
    pub struct Lease {
        bid: Digest,
        score: u64,
        closes_ms: u64,
        until_ms: u64,
    }
}

impl Lease {
    /// Whether the window has closed, and the winner still has time.
    pub fn is_held(&self, config: &Config, now_ms: u64) -> bool {
        self.is_live(config, now_ms) && now_ms >= self.closes_ms
    }

    fn is_live(&self, config: &Config, now_ms: u64) -> bool {
        is_running(self.until_ms, config.bid_window + config.lead_lease, now_ms)
    }
}

/// Enters a bid, and returns when its window closes.
pub fn bid(tx: &mut Tx<'_>, offer: &Offer, class: &Enrolment) -> Result<u64> {
    let (id, config, now) = (offer.exchange, tx.config, now_ms());
    exchanges::require_unclosed(&mut **tx, id)?;
    let latest = epochs::latest_number(&mut **tx, id)?;
    if offer.epoch <= latest {
        return Err(Problem::conflict(format!("epoch {latest} is already made; sync again")));
    }
    let closes_ms = match get(&mut **tx, id)?.filter(|lease| lease.is_live(config, now)) {
        None => put(tx, offer, now + millis(config.bid_window))?,
        Some(lease) if lease.bid == offer.bid => lease.closes_ms,
        Some(lease) if now >= lease.closes_ms => return Err(lost()),
        Some(lease) if offer.score > lease.score => put(tx, offer, lease.closes_ms)?,
        Some(lease) => lease.closes_ms,
    };
    credentials::enrol(tx, [class])?;
    Ok(closes_ms)
}

/// Says whether `bid` won. It is a write so that it comes after every bid made in the window.
pub fn settle(tx: &mut Tx<'_>, id: ExchangeId, bid: Digest) -> Result<()> {
    get(&mut **tx, id)?.filter(|lease| lease.bid == bid).map(drop).ok_or_else(lost)
}

pub fn get(sql: &mut dyn Sql, id: ExchangeId) -> Result<Option<Lease>> {
    sql.first("SELECT bid, score, closes_ms, until_ms FROM leads WHERE exchange = ?1", &[&id])
}

pub fn end(tx: &mut Tx<'_>, id: ExchangeId) -> Result<()> {
    tx.change("DELETE FROM leads WHERE exchange = ?1", &[&id]).map(drop)
}

fn put(tx: &mut Tx<'_>, offer: &Offer, closes_ms: u64) -> Result<u64> {
    let until_ms = closes_ms + millis(tx.config.lead_lease);
    tx.change(
        "INSERT INTO leads VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT (exchange)
         DO UPDATE SET bid = ?2, score = ?3, closes_ms = ?4, until_ms = ?5",
        &[&offer.exchange, &offer.bid, &offer.score, &closes_ms, &until_ms],
    )?;
    exchanges::touch(tx, offer.exchange)?;
    Ok(closes_ms)
}

fn lost() -> Problem {
    Problem::conflict("another device leads this epoch; wait for its broadcast")
}
