//! Handovers: whole to and from the authority, and in pages to units.

use fleetkey_core::limits::{HANDOVER_ENTRIES, HANDOVERS, MESSAGE_BYTES};
use fleetkey_core::units::Handover;

use super::admit::Judge;
use super::call::Call;
use super::reply::{self, CBOR, Reply};
use super::upload::{SLACK, decode};
use crate::net::Sender;
use crate::problem::{Problem, Result};
use crate::store::handovers;

const WHAT: &str = "handover";
/// After a restore from a backup, some generations have two keys.
const KEYS: usize = 2 * HANDOVERS;
const ITEMS: usize = 5 * KEYS + SLACK;
const BYTES: usize = (32 + 8) * HANDOVER_ENTRIES + 48 * KEYS + MESSAGE_BYTES;

pub async fn publish(mut call: Call<'_>) -> Result<Reply> {
    let class = call.path("{class}")?;
    let body = call.body.document(BYTES, WHAT, ITEMS).await?;
    let trust = Judge::new(call.relay).await?.trust;
    let checked = call.relay.compute(move || {
        let handover: Handover = decode(&body, WHAT, ITEMS)?;
        if handover.verify(&trust)?.0.class != class {
            return Err(Problem::bad_request("the handover is for another class than the URL's"));
        }
        Ok((handover.entries(&trust)?, handover, body))
    });
    let (entries, handover, _body) = checked.await?;
    call.relay.writer.write(move |tx| handovers::publish(tx, &handover, &entries)).await?;
    Ok(reply::done())
}

pub async fn whole(call: Call<'_>) -> Result<Reply> {
    let (class, relay) = (call.path("{class}")?, call.relay);
    let stored = relay.readers.read(move |sql| handovers::get(sql, class)).await?;
    Ok(reply::content(CBOR, relay.budget.reply(stored.ok_or_else(none)?, Sender::Stranger)?))
}

pub async fn succession(call: Call<'_>) -> Result<Reply> {
    let (class, relay) = (call.path("{class}")?, call.relay);
    let stored = relay.readers.read(move |sql| handovers::succession(sql, class)).await?;
    reply::cbor(relay, &stored.ok_or_else(none)?)
}

pub async fn page(call: Call<'_>) -> Result<Reply> {
    let (class, generation) = (call.path("{class}")?, call.path("{generation}")?);
    let number = call.path("{page}")?;
    let page = call.relay.readers.read(move |sql| handovers::page(sql, class, generation, number));
    Ok(reply::content("application/octet-stream", page.await?.ok_or_else(none)?))
}

fn none() -> Problem {
    Problem::not_found("such handover; it keeps only the latest of each class")
}
