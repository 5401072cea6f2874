//! A query from its posting to its result.

use std::sync::Arc;

use fleetkey_core::limits::PARCEL_BYTES;
use fleetkey_core::query::{Posting, Query};
use fleetkey_core::{Closure, Error, Message, QueryId, Subject, Ticket};
use hyper::StatusCode;

use super::admit::Judge;
use super::board::wait_until;
use super::call::Call;
use super::reply::{self, CBOR, Reply};
use crate::net::{Held, Sender};
use crate::problem::{Problem, Result};
use crate::relay::Relay;
use crate::store::queries::{self, State};
use crate::store::{merge, now_ms, topics};

pub async fn submit(mut call: Call<'_>) -> Result<Reply> {
    let id: QueryId = call.path("{id}")?;
    let (mut sent, _body) = call.body.certified::<Posting>().await?;
    let judge = Judge::new(call.relay).await?;
    let querier = judge.signer(sent.credential).await?;
    sent.credential = querier.signed.clone();
    let query = Query::verify(&judge.trust, &sent, judge.as_of())?;
    if query.id() != id {
        return Err(Error::Replayed { what: Posting::NAME }.into());
    }
    call.relay.writer.write(move |tx| queries::submit(tx, &query, &querier, &sent.message)).await?;
    Ok(reply::done())
}

pub async fn get(call: Call<'_>) -> Result<Reply> {
    let id = call.path("{id}")?;
    reply::cbor(call.relay, &call.relay.readers.read(move |sql| queries::get(sql, id)).await?)
}

pub async fn status(call: Call<'_>) -> Result<Reply> {
    let (id, wait) = (call.path("{id}")?, call.wait()?);
    let relay = call.into_relay();
    let read = || relay.readers.read(move |sql| State::get(sql, id));
    let mut state = read().await?;
    if !state.done && !wait.is_zero() {
        relay.refresh().await?;
        let is_open = || relay.mirror.view().query(&id, relay.config.now()).is_some();
        // One that has left the board with no result will get none. It is held for the whole
        // wait, or a client that asks in a loop would spin.
        let was_open = is_open();
        state = read().await?;
        if !state.done {
            wait_until(relay, wait, || was_open && !is_open()).await?;
            state = read().await?;
        }
    }
    let mut status = state.status(relay.config.now());
    if status.done {
        status.closure = relay.readers.read(move |sql| topics::closure(sql, &id)).await?;
    }
    reply::cbor(relay, &status)
}

pub async fn close(mut call: Call<'_>) -> Result<Reply> {
    let id = call.path("{id}")?;
    let (sent, _body) = call.body.certified::<Closure>().await?;
    let query = Judge::new(call.relay).await?.query(id).await?;
    let subject = query.verify_closure(&sent.message)?.subject;
    let closed = call.relay.writer.write(move |tx| match subject {
        Subject::Collection(_) => queries::end_collection(tx, id),
        _ => queries::cancel(tx, id, &sent.message),
    });
    closed.await.map(|()| reply::done())
}

pub async fn offer_ticket(call: Call<'_>) -> Result<Reply> {
    let (offered, id) = (call.path("{ticket}")?, authorize(&call).await?.id());
    let standing = call.relay.writer.write(move |tx| queries::offer_ticket(tx, id, offered));
    reply::cbor(call.relay, &standing.await?)
}

pub async fn lease(call: Call<'_>) -> Result<Reply> {
    let (id, relay) = (authorize(&call).await?.id(), call.relay);
    // Every idle device of version 1 asks, and most are turned away without troubling the writer.
    let held = call.query("ticket")?;
    if !has_work(relay, id, held) {
        return Ok(reply::done());
    }
    let (room, budget) = (call.query("room")?.unwrap_or(u64::MAX), relay.budget.clone());
    let batch = relay.writer.write(move |tx| merge::lease(tx, id, room, held, &budget)).await?;
    Ok(batch.map_or_else(reply::done, |batch| reply::content(CBOR, batch)))
}

pub async fn partial(mut call: Call<'_>) -> Result<Reply> {
    let (lease, id) = (call.path("{lease}")?, authorize(&call).await?.id());
    let partial = parcel(&mut call).await?;
    call.relay.writer.write(move |tx| merge::file_partial(tx, id, lease, &partial)).await?;
    Ok(reply::done())
}

pub async fn decline(call: Call<'_>) -> Result<Reply> {
    let (lease, id) = (call.path("{lease}")?, authorize(&call).await?.id());
    call.relay.writer.write(move |tx| merge::decline(tx, id, lease)).await?;
    Ok(reply::done())
}

pub async fn finish(mut call: Call<'_>) -> Result<Reply> {
    let query = authorize(&call).await?;
    let result = parcel(&mut call).await?;
    call.relay.writer.write(move |tx| queries::finish(tx, &query, &result)).await?;
    Ok(reply::done())
}

pub async fn result(call: Call<'_>) -> Result<Reply> {
    let (id, relay) = (call.path("{id}")?, call.relay);
    let result = relay.readers.read(move |sql| queries::result(sql, id)).await?;
    Ok(reply::content("application/octet-stream", relay.budget.reply(result, Sender::Stranger)?))
}

/// The query in the path, if the client shows its token. No body is read before this.
pub async fn authorize(call: &Call<'_>) -> Result<Arc<Query>> {
    let (id, token) = (call.path("{id}")?, call.token().ok_or_else(unauthorized)?);
    let query = Judge::new(call.relay).await?.query(id).await?;
    if query.accepts_token(&token) { Ok(query) } else { Err(unauthorized()) }
}

pub fn unauthorized() -> Problem {
    let detail = "this needs the query's upload token, as `Authorization: Bearer HEX`";
    Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", detail)
}

/// Whether a batch of query `id` can be leased, by the view.
pub fn has_work(relay: &Relay, id: QueryId, held: Option<Ticket>) -> bool {
    let (view, now) = (relay.mirror.view(), relay.config.now());
    view.query(&id, now)
        .is_some_and(|(_, state)| state.has_work(held, &relay.config, now, now_ms()))
}

async fn parcel(call: &mut Call<'_>) -> Result<Held> {
    let parcel = call.body.all(PARCEL_BYTES, Sender::Member).await?;
    if parcel.is_empty() { Err(Problem::bad_request("the body is empty")) } else { Ok(parcel) }
}
