//! The two rounds of confirmed mode.

use std::collections::BTreeSet;

use fleetkey_core::api::Round;
use fleetkey_core::exchange::{Confirmation, Contribution};
use fleetkey_core::{Certified, ExchangeId, KeyId};
use hyper::StatusCode;

use super::credentials::{self, Enrolment};
use super::epochs::{self, Summary};
use super::{Tx, exchanges};
use crate::db::{Param, Sql};
use crate::problem::{Problem, Result};

pub const NONCES: u32 = 1;
pub const CONFIRMATIONS: u32 = 2;

/// Who has spoken in each round of one epoch.
#[derive(Default)]
pub struct Progress {
    nonces: BTreeSet<KeyId>,
    confirmations: BTreeSet<KeyId>,
}

impl Progress {
    /// The messages that came after commit `version`.
    pub fn since(sql: &mut dyn Sql, id: ExchangeId, epoch: u32, version: u64) -> Result<Self> {
        let mut round = |round: u32| {
            let parties = sql.all(
                "SELECT party FROM rounds
                 WHERE exchange = ?1 AND epoch = ?2 AND round = ?3 AND version > ?4",
                &[&id, &epoch, &round, &version],
            );
            parties.map(BTreeSet::from_iter)
        };
        Ok(Self { nonces: round(NONCES)?, confirmations: round(CONFIRMATIONS)? })
    }

    pub fn extend(&mut self, more: Self) {
        self.nonces.extend(more.nonces);
        self.confirmations.extend(more.confirmations);
    }

    /// The round in progress.
    pub fn round(&self, epoch: &Summary) -> Round {
        match epoch.party_count() {
            _ if !epoch.confirmed => Round::Idle,
            all if self.nonces.len() < all => Round::Nonce,
            all if self.confirmations.len() < all => Round::Confirm,
            _ => Round::Complete,
        }
    }

    /// What `party` can do now.
    pub fn round_of(&self, epoch: &Summary, party: &KeyId) -> Round {
        match self.round(epoch) {
            Round::Idle => Round::Idle,
            _ if !epoch.is_party(party) => Round::Idle,
            Round::Nonce if self.nonces.contains(party) => Round::Idle,
            Round::Confirm if self.confirmations.contains(party) => Round::Idle,
            round => round,
        }
    }

    /// The parties that hold up the round in progress, sorted.
    pub fn awaited(&self, epoch: &Summary) -> Vec<KeyId> {
        let querier = (!epoch.by_device).then_some(epoch.leader);
        let mut parties: Vec<_> = (epoch.members.0.iter().copied().chain(querier))
            .filter(|party| matches!(self.round_of(epoch, party), Round::Nonce | Round::Confirm))
            .collect();
        parties.sort_unstable();
        parties
    }
}

impl Summary {
    fn is_party(&self, key: &KeyId) -> bool {
        self.has_slot(key) || (!self.by_device && *key == self.leader)
    }

    fn party_count(&self) -> usize {
        self.members.0.len() + usize::from(!self.by_device)
    }
}

/// A party's first message in a round stands.
pub fn add(
    tx: &mut Tx<'_>,
    (id, number): (ExchangeId, u32),
    round: u32,
    party: &Enrolment,
    body: &dyn Param,
) -> Result<()> {
    let epoch = epochs::summary(&mut **tx, id, number)?;
    if !epoch.is_party(&party.id) {
        let detail = format!("{} has no slot in epoch {number}", party.credential.name);
        return Err(Problem::new(StatusCode::FORBIDDEN, "not-a-party", detail));
    }
    if round == CONFIRMATIONS && !is_complete(&mut **tx, id, &epoch, NONCES)? {
        return Err(Problem::conflict("some nonces are not in yet; sync again"));
    }
    let insert = "INSERT INTO rounds VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT DO NOTHING";
    let version = tx.version;
    if tx.change(insert, &[&id, &number, &round, &party.id, &version, body])? > 0 {
        exchanges::touch(tx, id)?;
    }
    credentials::enrol(tx, [party])
}

pub fn nonces(sql: &mut dyn Sql, id: ExchangeId, number: u32) -> Result<Vec<Contribution>> {
    require_complete(sql, id, number, NONCES)?;
    let rows = sql.all(
        "SELECT party, body FROM rounds WHERE exchange = ?1 AND epoch = ?2 AND round = ?3
         ORDER BY party",
        &[&id, &number, &NONCES],
    )?;
    Ok(rows.into_iter().map(|(party, nonce)| Contribution { party, nonce }).collect())
}

pub fn confirmations(
    sql: &mut dyn Sql,
    id: ExchangeId,
    number: u32,
) -> Result<Vec<Certified<Confirmation>>> {
    require_complete(sql, id, number, CONFIRMATIONS)?;
    let rows = sql.all(
        "SELECT c.body, r.body FROM rounds r JOIN credentials c ON c.id = r.party
         WHERE r.exchange = ?1 AND r.epoch = ?2 AND r.round = ?3 ORDER BY r.party",
        &[&id, &number, &CONFIRMATIONS],
    )?;
    Ok(rows.into_iter().map(|(credential, message)| Certified { credential, message }).collect())
}

fn require_complete(sql: &mut dyn Sql, id: ExchangeId, number: u32, round: u32) -> Result<()> {
    let epoch = epochs::summary(sql, id, number)?;
    let complete = epoch.confirmed && is_complete(sql, id, &epoch, round)?;
    complete.then_some(()).ok_or_else(|| Problem::not_found("whole transcript of that round yet"))
}

fn is_complete(sql: &mut dyn Sql, id: ExchangeId, epoch: &Summary, round: u32) -> Result<bool> {
    let spoken: u64 = sql.one(
        "SELECT COUNT(*) FROM rounds WHERE exchange = ?1 AND epoch = ?2 AND round = ?3",
        &[&id, &epoch.number, &round],
    )?;
    Ok(spoken >= epoch.party_count() as u64)
}
