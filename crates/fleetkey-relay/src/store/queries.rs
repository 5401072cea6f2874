//! Postings, answers and results.

use std::collections::BTreeMap;

use fleetkey_core::api::QueryStatus;
use fleetkey_core::query::{Posting, Query};
use fleetkey_core::{Certified, Closure, QueryId, Signed, Tag, Ticket, Time};
use hyper::StatusCode;

use super::credentials::Enrolment;
use super::{Tx, is_running, topics};
use crate::Config;
use crate::db::{Arg, Param, Sql, record};
use crate::net::Held;
use crate::problem::{Problem, Result};

const INSERT_PARCEL: &str = "INSERT INTO parcels VALUES (?1, ?2, ?3) ON CONFLICT DO NOTHING";

pub struct Answer {
    pub query: QueryId,
    pub tag: Tag,
    pub body: Held,
    /// Whether its sender wants to hear if another answer has the same tag.
    pub heeds_clash: bool,
}

record! {
    /// How far a query has come. The schema describes each field.
    pub struct State {
        pub deadline: Time,
        pub room: u64,
        pub answers: u64,
        pub parcels: u64,
        pub cut: Vec<u8>,
        pub uncut: u64,
        pub due_ms: u64,
        pub done: bool,
        is_noisy: bool,
        ticket: Vec<u8>,
    }
}

impl State {
    pub fn get(sql: &mut dyn Sql, id: QueryId) -> Result<Self> {
        Self::find(sql, id)?.ok_or_else(missing)
    }

    /// The queries that changed after commit `version` and have not expired, with when each came.
    pub fn since(sql: &mut dyn Sql, version: u64, now: Time) -> Result<Vec<(u64, QueryId, Self)>> {
        sql.all(
            "SELECT t.created, q.id, deadline, room, answers, parcels, cut, uncut, due_ms, done,
                 is_noisy, ticket
             FROM queries q JOIN topics t ON t.id = q.id WHERE q.version > ?1 AND t.expires > ?2",
            &[&version, &now],
        )
    }

    pub fn is_collecting(&self, now: Time) -> bool {
        self.room > 0 && now < self.deadline
    }

    /// Whether a batch can be leased by a device that has shown the ticket `held`, or none.
    pub fn has_work(&self, held: Option<Ticket>, config: &Config, now: Time, now_ms: u64) -> bool {
        let can_lease = self.uncut >= 2 || !is_running(self.due_ms, config.batch_lease, now_ms);
        let may_lease = !self.awaits_holder(now) || held.is_some() && held == self.ticket();
        !self.done && !self.is_collecting(now) && can_lease && may_lease
    }

    /// Whether it is noisy, and merged as far as it can be without its ticket.
    pub fn awaits_holder(&self, now: Time) -> bool {
        self.is_noisy && self.parcels < 2 && !self.is_collecting(now)
    }

    pub fn ticket(&self) -> Option<Ticket> {
        self.ticket[..].try_into().ok().map(Ticket)
    }

    pub fn status(&self, now: Time) -> QueryStatus {
        let mut status = QueryStatus::default();
        status.collecting = self.is_collecting(now);
        status.answers = self.answers;
        status.parcels = self.parcels;
        status.done = self.done;
        status
    }

    pub(super) fn save(&self, tx: &mut Tx<'_>, id: QueryId) -> Result<()> {
        let Self { room, answers, parcels, cut, uncut, due_ms, done, .. } = self;
        let version = tx.version;
        tx.change(
            "UPDATE queries SET room = ?2, answers = ?3, parcels = ?4, cut = ?5, uncut = ?6,
                 due_ms = ?7, done = ?8, version = ?9 WHERE id = ?1",
            &[&id, room, answers, parcels, cut, uncut, due_ms, done, &version],
        )
        .map(drop)
    }

    fn find(sql: &mut dyn Sql, id: QueryId) -> Result<Option<Self>> {
        sql.first(
            "SELECT deadline, room, answers, parcels, cut, uncut, due_ms, done, is_noisy, ticket
             FROM queries WHERE id = ?1",
            &[&id],
        )
    }
}

pub fn submit(
    tx: &mut Tx<'_>,
    query: &Query,
    querier: &Enrolment,
    message: &Signed<Posting>,
) -> Result<()> {
    let (id, bounds, version) = (query.id(), query.posting().bounds, tx.version);
    if bounds.deadline <= tx.now && State::find(&mut **tx, id)?.is_none() {
        let detail = format!(
            "the query's deadline, {}, has passed: the relay's clock says {}; give a later \
             deadline, or set whichever clock is wrong",
            bounds.deadline, tx.now
        );
        return Err(Problem::new(StatusCode::FORBIDDEN, "expired", detail));
    }
    if topics::open(tx, &id, querier, message, bounds.expires)? {
        let fits = tx.config.limits.bytes_per_query / u64::from(bounds.answer_size).max(1);
        let room = bounds.count.map_or(fits, |count| count.min(fits));
        tx.change(
            "INSERT INTO queries VALUES (?1, ?2, ?3, 0, 0, ?4, 0, 0, 0, ?5, ?6, ?4)",
            &[&id, &bounds.deadline, &room, &Vec::new(), &version, &query.noisy().is_some()],
        )?;
    }
    Ok(())
}

pub fn get(sql: &mut dyn Sql, id: QueryId) -> Result<Certified<Posting>> {
    State::get(sql, id)?;
    topics::get(sql, &id)
}

/// The first ticket that is offered for a noisy query stands. Returns that one.
pub fn offer_ticket(tx: &mut Tx<'_>, id: QueryId, offered: Ticket) -> Result<Ticket> {
    let (state, version) = (State::get(&mut **tx, id)?, tx.version);
    if !state.is_noisy {
        return Err(Problem::conflict("this query is not noisy, so it has no ticket"));
    } else if let Some(standing) = state.ticket() {
        return Ok(standing);
    }
    let update = "UPDATE queries SET ticket = ?2, version = ?3 WHERE id = ?1";
    tx.change(update, &[&id, &offered.0.to_vec(), &version]).map(|_| offered)
}

/// Files a group of answers, and gives a verdict on each. The first under a tag stands.
pub fn file_answers(tx: &mut Tx<'_>, answers: &[Answer]) -> Result<Vec<Result<()>>> {
    let mut verdicts = vec![Ok(()); answers.len()];
    let mut by_query = BTreeMap::<_, Vec<_>>::new();
    for (answer, verdict) in answers.iter().zip(&mut verdicts) {
        by_query.entry(answer.query).or_default().push((answer, verdict));
    }
    for (id, mut group) in by_query {
        let Some(mut state) = State::find(&mut **tx, id)? else {
            group.into_iter().for_each(|(_, verdict)| *verdict = Err(missing()));
            continue;
        };
        let before = state.answers;
        // Repeats take no room, so the room may last for more than one turn.
        while state.is_collecting(tx.now) && !group.is_empty() {
            let fit = group.len().min(state.room.try_into().unwrap_or(usize::MAX));
            let turn: Vec<_> = group.drain(..fit).collect();
            let rows: Vec<_> = turn.iter().map(|(answer, _)| answer.row()).collect();
            let added = tx.change_each(INSERT_PARCEL, &rows)?;
            if added < fit as u64 {
                for (answer, verdict) in turn.into_iter().filter(|(answer, _)| answer.heeds_clash) {
                    *verdict = answer.check_stands(&mut **tx)?;
                }
            }
            state.room -= added;
            state.answers += added;
            state.parcels += added;
        }
        if state.answers > before {
            state.save(tx, id)?;
        }
        for (late, verdict) in group {
            let select = "SELECT tag FROM parcels WHERE query = ?1 AND tag = ?2";
            *verdict = tx
                .first::<Tag>(select, &[&id, &late.tag])?
                .map(drop)
                .ok_or_else(Problem::collected);
        }
    }
    Ok(verdicts)
}

/// The first result stands, and frees the parcels.
pub fn finish(tx: &mut Tx<'_>, query: &Query, result: &Held) -> Result<()> {
    let id = query.id();
    let state = State::get(&mut **tx, id)?;
    if state.is_collecting(tx.now) {
        return Err(Problem::conflict("this query is still collecting answers"));
    }
    if state.done {
        return Ok(());
    }
    tx.change("INSERT INTO results VALUES (?1, ?2)", &[&id, result])?;
    // Refusing now would waste the whole fleet's work. It is the next query that meets the quota.
    topics::record_charge(tx, query.querier().id(), &id, result.len() as u64)?;
    end(tx, id, state)
}

/// Takes no more answers, so that the merge can begin.
pub fn end_collection(tx: &mut Tx<'_>, id: QueryId) -> Result<()> {
    let state = State::get(&mut **tx, id)?;
    if state.room > 0 { State { room: 0, ..state }.save(tx, id) } else { Ok(()) }
}

/// Ends a query with no result, unless it has one already.
pub fn cancel(tx: &mut Tx<'_>, id: QueryId, closure: &Signed<Closure>) -> Result<()> {
    let state = State::get(&mut **tx, id)?;
    if !state.done && topics::close(tx, &id, closure)? { end(tx, id, state) } else { Ok(()) }
}

fn end(tx: &mut Tx<'_>, id: QueryId, state: State) -> Result<()> {
    tx.change("DELETE FROM parcels WHERE query = ?1", &[&id])?;
    tx.change("DELETE FROM batches WHERE query = ?1", &[&id])?;
    State { room: 0, parcels: 0, uncut: 0, due_ms: 0, done: true, ..state }.save(tx, id)
}

pub fn result(sql: &mut dyn Sql, id: QueryId) -> Result<Vec<u8>> {
    let result = sql.first("SELECT body FROM results WHERE query = ?1", &[&id])?;
    result.ok_or_else(|| Problem::not_found("result for that query"))
}

impl Answer {
    /// The verdict on an answer that may have lost its tag to another.
    fn check_stands(&self, sql: &mut dyn Sql) -> Result<Result<()>> {
        let select = "SELECT tag FROM parcels WHERE query = ?1 AND tag = ?2 AND body = ?3";
        let stands = sql.first::<Tag>(select, &[&self.query, &self.tag, &self.body])?;
        let detail = "another answer stands under this tag";
        Ok(stands.map(drop).ok_or_else(|| Problem::new(StatusCode::CONFLICT, "tag-taken", detail)))
    }

    fn row(&self) -> Vec<Arg<'_>> {
        vec![self.query.arg(), self.tag.arg(), self.body.arg()]
    }
}

impl Param for Held {
    fn arg(&self) -> Arg<'_> {
        Arg::Bytes(self)
    }
}

fn missing() -> Problem {
    Problem::not_found("such query")
}
