//! The authority's bulletin and credentials.

use fleetkey_core::Signed;
use fleetkey_core::api::Publication;
use fleetkey_core::limits::{
    CREDENTIAL_BYTES, KEY_LIST_BYTES, MESSAGE_BYTES, PAGE_ENTRIES, ROLLOVERS,
};
use fleetkey_core::trust::Trust;

use super::admit::Judge;
use super::call::Call;
use super::reply::{self, Reply};
use super::upload::{SLACK, decode};
use crate::problem::{Problem, Result};
use crate::store::credentials::{self, Enrolment};
use crate::store::visits;

const WHAT: &str = "publication";
const PUBLICATION_ITEMS: usize = ROLLOVERS + PAGE_ENTRIES + SLACK;
const PUBLICATION_BYTES: usize =
    KEY_LIST_BYTES + ROLLOVERS * MESSAGE_BYTES + PAGE_ENTRIES * CREDENTIAL_BYTES;

pub async fn bulletin(call: Call<'_>) -> Result<Reply> {
    reply::cbor(call.relay, Judge::new(call.relay).await?.trust.bulletin())
}

pub async fn publish(mut call: Call<'_>) -> Result<Reply> {
    let body = call.body.document(PUBLICATION_BYTES, WHAT, PUBLICATION_ITEMS).await?;
    let held = Judge::new(call.relay).await?.trust;
    let checked = call.relay.compute(move || {
        let publication: Publication = decode(&body, WHAT, PUBLICATION_ITEMS)?;
        if publication.credentials.len() > PAGE_ENTRIES {
            return Err(Problem::too_large(format!("send {PAGE_ENTRIES} credentials at a time")));
        }
        let mut trust = Trust::clone(&held);
        trust.update(&publication.bulletin)?;
        let enrol = |signed: Signed<_>| Enrolment::verify(&trust, signed);
        let enrolments: Vec<_> =
            publication.credentials.into_iter().map(enrol).collect::<Result<_>>()?;
        let news = (trust.bulletin() != held.bulletin()).then_some(publication.bulletin);
        Ok((news, enrolments, body))
    });
    let (news, enrolments, _body) = checked.await?;
    let stored = call.relay.writer.write(move |tx| {
        let (before, credentials) = (tx.changes(), enrolments.len());
        news.iter().try_for_each(|bulletin| credentials::publish(tx, bulletin))?;
        credentials::enrol(tx, &enrolments)?;
        // Anyone can send a publication again, and must not fill the log that way.
        if tx.changes() > before {
            tx.on_commit(move || tracing::info!(credentials, "publication"));
        }
        Ok(())
    });
    stored.await.map(|()| reply::done())
}

pub async fn roll(call: Call<'_>) -> Result<Reply> {
    let (after, relay) = (call.query("after")?, call.relay);
    let generation = Judge::new(relay).await?.trust.generation();
    relay.store_visits().await;
    reply::cbor(relay, &relay.readers.read(move |sql| visits::roll(sql, generation, after)).await?)
}

pub async fn credential(call: Call<'_>) -> Result<Reply> {
    let key = call.path("{key}")?;
    let generation = Judge::new(call.relay).await?.trust.generation();
    let stored = call.relay.readers.read(move |sql| credentials::get(sql, key, generation)).await?;
    reply::cbor(call.relay, &stored.ok_or_else(|| Problem::not_found("credential for that key"))?)
}
