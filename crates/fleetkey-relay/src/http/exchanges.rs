//! An exchange up to its broadcast: the announcement, the shares and the lead.

use std::time::Duration;

use fleetkey_core::api::ExchangeStatus;
use fleetkey_core::exchange::{Announcement, Bid, Exchange, Leader, Rekey, Share};
use fleetkey_core::keys::Kind;
use fleetkey_core::trust::Role;
use fleetkey_core::{Closure, Error, ExchangeId, Message};

use super::admit::Judge;
use super::call::Call;
use super::reply::{self, Reply};
use crate::problem::Result;
use crate::store::leads::{self, Offer};
use crate::store::{epochs, exchanges, now_ms, rounds::Progress, topics};
use crate::view::short_hash;

pub async fn announce(mut call: Call<'_>) -> Result<Reply> {
    let id: ExchangeId = call.path("{id}")?;
    let (mut sent, _body) = call.body.certified::<Announcement>().await?;
    let judge = Judge::new(call.relay).await?;
    let querier = judge.signer(sent.credential).await?;
    sent.credential = querier.signed.clone();
    let exchange = Exchange::verify(&judge.trust, &sent, judge.as_of())?;
    if exchange.id() != id {
        return Err(Error::Replayed { what: Announcement::NAME }.into());
    }
    call.relay
        .writer
        .write(move |tx| exchanges::announce(tx, &exchange, &querier, &sent.message))
        .await?;
    Ok(reply::done())
}

pub async fn get(call: Call<'_>) -> Result<Reply> {
    let id = call.path("{id}")?;
    reply::cbor(call.relay, &call.relay.readers.read(move |sql| exchanges::get(sql, id)).await?)
}

pub async fn status(call: Call<'_>) -> Result<Reply> {
    let id = call.path("{id}")?;
    let status = call.relay.readers.read(move |sql| {
        exchanges::require(sql, id)?;
        let mut status = ExchangeStatus::default();
        status.rekey = exchanges::rekey_since(sql, id, 0)?;
        status.closure = topics::closure(sql, &id)?;
        status.epoch = epochs::latest_number(sql, id)?;
        if status.epoch > 0 {
            let epoch = epochs::summary(sql, id, status.epoch)?;
            let progress = Progress::since(sql, id, status.epoch, 0)?;
            status.round = progress.round(&epoch);
            status.awaited = progress.awaited(&epoch);
            status.members = epoch.members.0;
        }
        Ok(status)
    });
    reply::cbor(call.relay, &status.await?)
}

pub async fn share(mut call: Call<'_>) -> Result<Reply> {
    let id = call.path("{id}")?;
    let (sent, _body) = call.body.certified::<Share>().await?;
    let judge = Judge::new(call.relay).await?;
    let class = judge.signer(sent.credential).await?;
    let exchange = judge.exchange(id, &class).await?;
    exchange.check_share(&judge.admit(&class, Role::Class)?, &sent.message, &mut rand::rng())?;
    call.relay.writer.write(move |tx| exchanges::add_share(tx, id, &class, &sent.message)).await?;
    Ok(reply::done())
}

pub async fn candidates(call: Call<'_>) -> Result<Reply> {
    let (id, after) = (call.path("{id}")?, call.query("after")?);
    let generation = Judge::new(call.relay).await?.trust.generation();
    let page =
        call.relay.readers.read(move |sql| exchanges::candidates(sql, id, generation, after));
    reply::cbor(call.relay, &page.await?)
}

pub async fn rekey(mut call: Call<'_>) -> Result<Reply> {
    let id = call.path("{id}")?;
    let (sent, _body) = call.body.certified::<Rekey>().await?;
    let judge = Judge::new(call.relay).await?;
    let querier = judge.signer(sent.credential).await?;
    let exchange = judge.exchange(id, &querier).await?;
    if judge.admit(&querier, Role::Querier)?.id() != exchange.querier().id() {
        return Err(Error::NotLeader.into());
    }
    if exchange.terms().kind != Kind::Device {
        return Err(Error::Invalid("the querier makes the epochs of a querier key itself").into());
    }
    let checked = move || Ok((exchange.verify_rekey(&sent.message)?, sent.message));
    let (rekey, message) = call.relay.compute(checked).await?;
    call.relay
        .writer
        .write(move |tx| exchanges::request_rekey(tx, &querier, &rekey, &message))
        .await?;
    Ok(reply::done())
}

pub async fn close(mut call: Call<'_>) -> Result<Reply> {
    let id = call.path("{id}")?;
    let (sent, _body) = call.body.certified::<Closure>().await?;
    let judge = Judge::new(call.relay).await?;
    let querier = judge.signer(sent.credential).await?;
    judge.exchange(id, &querier).await?.verify_closure(&sent.message)?;
    call.relay.writer.write(move |tx| exchanges::close(tx, id, &sent.message)).await?;
    Ok(reply::done())
}

pub async fn bid(mut call: Call<'_>) -> Result<Reply> {
    let (id, relay) = (call.path("{id}")?, call.relay);
    let (sent, _body) = call.body.certified::<Bid>().await?;
    let judge = Judge::new(relay).await?;
    let class = judge.signer(sent.credential).await?;
    let exchange = judge.exchange(id, &class).await?;
    let bid = exchange.verify_bid(&judge.admit(&class, Role::Class)?, &sent.message)?;
    let digest = bid.digest();
    let score = match exchange.terms().leader {
        Leader::LongestConnected => bid.connected,
        // A hash, so that a bid has one score however often it is sent. Halved to fit a column.
        _ => short_hash(&digest.0) / 2,
    };
    let offer = Offer { exchange: id, epoch: bid.epoch, bid: digest, score };
    let closes_ms = relay.writer.write(move |tx| leads::bid(tx, &offer, &class)).await?;
    if let Some(rest) = closes_ms.checked_sub(now_ms()) {
        tokio::time::sleep(Duration::from_millis(rest).min(relay.config.bid_window)).await;
    }
    relay.writer.write(move |tx| leads::settle(tx, id, digest)).await?;
    Ok(reply::done())
}
