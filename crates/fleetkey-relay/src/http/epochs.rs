//! An epoch: its broadcast, its slots and its rounds of confirmation.

use std::sync::atomic::Ordering::Relaxed;

use fleetkey_core::exchange::{Broadcast, Confirmation, Epoch, Exchange, Header, Nonce};
use fleetkey_core::limits::{CREDENTIAL_BYTES, DOCUMENT_BYTES, MESSAGE_BYTES};
use fleetkey_core::trust::Role;
use fleetkey_core::{AsOf, Certified, Error, ExchangeId, KeyId, Message, Wire};
use hyper::header::HeaderValue;

use super::admit::Judge;
use super::call::Call;
use super::reply::{self, Reply};
use super::upload::{SLACK, decode};
use crate::net::Sender;
use crate::problem::{Problem, Result};
use crate::relay::Relay;
use crate::store::credentials::{self, Enrolment};
use crate::store::epochs::{self, Proven};
use crate::store::rounds::{self, CONFIRMATIONS, NONCES};
use crate::view::Cached;

/// The header of a broadcast and its credential lie within these first bytes.
const OPENING_BYTES: usize = CREDENTIAL_BYTES + MESSAGE_BYTES + SLACK;
/// CBOR items in a slot, with room for a few more fields.
const SLOT_ITEMS: usize = 8;

pub async fn broadcast(mut call: Call<'_>) -> Result<Reply> {
    let (place, relay) = (place(&call)?, call.relay);
    let mut body = relay.budget.empty();
    call.body.fill(&mut body, OPENING_BYTES, DOCUMENT_BYTES, Sender::Member).await?;
    let sent = Broadcast::header_of(&body)?;
    let (epoch, leader) = check_header(relay, place, &sent).await?;

    // A stored header is public, so it is no licence to make the relay hold a large body.
    let name = epoch.name();
    let stored = relay.readers.read(move |sql| epochs::is_stored(sql, name)).await;
    if !matches!(stored, Ok(false)) {
        call.body.discard(DOCUMENT_BYTES).await?;
        stored?;
        relay.writer.write(move |tx| credentials::enrol(tx, [&leader])).await?;
        return Ok(reply::done());
    }

    call.body.fill(&mut body, usize::MAX, DOCUMENT_BYTES, Sender::Member).await?;
    let header = sent.message.clone();
    let proven = relay.compute(move || {
        let items = SLACK + SLOT_ITEMS * epoch.header().slots as usize;
        let Broadcast { slots, .. } = decode(&body, "broadcast", items)?;
        Ok((Proven::new(epoch, header, leader, slots)?, body))
    });
    let (proven, _body) = proven.await?;
    // The sender sets the pace of the body, and may have been revoked or have lapsed meanwhile.
    check_header(relay, place, &sent).await?;
    relay.writer.write(move |tx| epochs::add(tx, proven)).await?;
    Ok(reply::done())
}

pub async fn header(call: Call<'_>) -> Result<Reply> {
    deliver(call, None).await
}

pub async fn slot(call: Call<'_>) -> Result<Reply> {
    let class = call.path("{class}")?;
    deliver(call, Some(class)).await
}

pub async fn add_nonce(mut call: Call<'_>) -> Result<Reply> {
    let place @ (id, number) = place(&call)?;
    let (mut sent, _body) = call.body.certified::<Nonce>().await?;
    let judge = Judge::new(call.relay).await?;
    let party = judge.signer(sent.credential).await?;
    sent.credential = party.signed.clone();
    let epoch = judge.epoch(id, number, &party).await?;
    let nonce = epoch.check_nonce(&judge.trust, &sent, judge.as_of())?.nonce;
    call.relay.writer.write(move |tx| rounds::add(tx, place, NONCES, &party, &nonce)).await?;
    Ok(reply::done())
}

pub async fn nonces(call: Call<'_>) -> Result<Reply> {
    let (id, number) = place(&call)?;
    let nonces = call.relay.readers.read(move |sql| rounds::nonces(sql, id, number));
    reply::cbor(call.relay, &nonces.await?)
}

pub async fn add_confirmation(mut call: Call<'_>) -> Result<Reply> {
    let place @ (id, number) = place(&call)?;
    let (mut sent, _body) = call.body.certified::<Confirmation>().await?;
    let judge = Judge::new(call.relay).await?;
    let party = judge.signer(sent.credential).await?;
    sent.credential = party.signed.clone();
    let epoch = judge.epoch(id, number, &party).await?;
    epoch.check_confirmation(&judge.trust, &sent, judge.as_of())?;
    call.relay
        .writer
        .write(move |tx| rounds::add(tx, place, CONFIRMATIONS, &party, &sent.message))
        .await?;
    Ok(reply::done())
}

pub async fn confirmations(call: Call<'_>) -> Result<Reply> {
    let (id, number) = place(&call)?;
    let confirmations = call.relay.readers.read(move |sql| rounds::confirmations(sql, id, number));
    reply::cbor(call.relay, &confirmations.await?)
}

/// The exchange and the signer must be valid now. The epoch may have expired, since a querier
/// refills a restored relay with old epochs too.
async fn check_header(
    relay: &Relay,
    (id, number): (ExchangeId, u32),
    sent: &Certified<Header>,
) -> Result<(Epoch, Enrolment)> {
    let judge = Judge::new(relay).await?;
    let leader = judge.signer(sent.credential.clone()).await?;
    let exchange = Exchange::clone(&*judge.exchange(id, &leader).await?);
    match exchange.key_owner() {
        Some(owner) if owner != leader.id => return Err(Error::NotLeader.into()),
        Some(_) => judge.admit(&leader, Role::Querier)?,
        None => judge.admit(&leader, Role::Class)?,
    };
    let epoch =
        Epoch::verify(&judge.trust, exchange, &sent.message, Some(&leader.signed), AsOf::Archive)?;
    if epoch.header().epoch != number {
        return Err(Error::Replayed { what: Header::NAME }.into());
    }
    Ok((epoch, leader))
}

async fn deliver(call: Call<'_>, class: Option<KeyId>) -> Result<Reply> {
    let (id, number) = place(&call)?;
    let entry = delivery(call.relay, id, number, class).await?;
    let client_has_it = call.has(&entry.etag);
    Ok(reply::immutable(entry, client_has_it))
}

pub async fn delivery(
    relay: &Relay,
    id: ExchangeId,
    number: u32,
    class: Option<KeyId>,
) -> Result<Cached> {
    let miss = match relay.mirror.slots.get(&(id, number, class)) {
        Ok(entry) => return Ok(entry),
        Err(miss) => miss,
    };
    relay.metrics.cache_misses.fetch_add(1, Relaxed);
    let stored = relay.readers.read(move |sql| epochs::delivery(sql, id, number, class));
    let (digest, delivery) = stored.await?;
    let entry = Cached {
        etag: HeaderValue::try_from(format!("\"{digest}\"")).map_err(Problem::fault)?,
        body: delivery.to_cbor().into_boxed_slice().into(),
    };
    relay.mirror.slots.fill(miss, (id, number, class), entry.clone());
    Ok(entry)
}

fn place(call: &Call<'_>) -> Result<(ExchangeId, u32)> {
    Ok((call.path("{id}")?, call.path("{n}")?))
}
