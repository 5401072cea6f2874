//! The board, and waiting for news.

use std::time::Duration;

use fleetkey_core::KeyId;
use tokio::time::{sleep, timeout};

use super::call::{Call, invalid};
use super::enclosures::enclose;
use super::reply::{self, Reply};
use crate::problem::Result;
use crate::relay::Relay;
use crate::view::Page;

/// After news that was not for it, a waiter rests this long for each waiter that there is. However
/// busy the fleet, looking at boards then takes a bounded share of one core.
const REST_PER_WAITER: Duration = Duration::from_micros(20);

pub async fn get(call: Call<'_>) -> Result<Reply> {
    let party: KeyId = call.query("party")?.ok_or_else(|| invalid("party"))?;
    let (after, wait) = (call.query::<u64>("after")?, call.wait()?);
    let (held, room) = (call.query("has")?, call.query("room")?);
    let version = call.version()?;
    let page = Page::new(call.query("page")?.unwrap_or(0), room, version);
    let relay = call.into_relay();
    relay.refresh().await?;
    let is_enrolled = relay.mirror.view().serial(&party).is_some();
    if is_enrolled {
        relay.logbook.note(party, version, relay.config.now());
        // A request that only waits is followed by the visit itself.
        if after.is_none() {
            relay.metrics.visits.count(relay.config.now());
        }
    }
    if let Some(cursor) = after {
        wait_until(relay, wait, || relay.mirror.board(&party, page).cursor != cursor).await?;
    }
    let board = relay.mirror.board(&party, page);
    // A relay that is too busy for the longer board still serves the plain one. That work is boxed,
    // or every waiter would carry room for it.
    if let Some(held) = held.filter(|_| is_enrolled)
        && let Ok(longer) = Box::pin(enclose(relay, party, held, room, board.clone())).await
        && let Ok(reply) = reply::cbor(relay, &longer)
    {
        return Ok(reply);
    }
    reply::cbor(relay, &board)
}

/// Returns when the view meets `wanted`, when `wait` is over, or when the relay stops.
pub async fn wait_until(relay: &Relay, wait: Duration, wanted: impl Fn() -> bool) -> Result<()> {
    let mut news = relay.mirror.subscribe();
    if wait.is_zero() || wanted() {
        return Ok(());
    }
    let _place = relay.gate.wait()?;
    let watch = async {
        while news.changed().await.is_ok() && !wanted() {
            sleep(REST_PER_WAITER * relay.gate.waiters.used() as u32).await;
        }
    };
    tokio::select! {
        _ = timeout(wait, watch) => {}
        () = relay.stopped() => {}
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_waiter_carries_little() {
        fn size<F: Future>(_: fn(Call<'static>) -> F) -> usize {
            size_of::<F>()
        }
        assert!(size(get) < 2048, "{} bytes", size(get));
    }
}
