//! Putting into a board the documents that its reader would fetch next.

use fleetkey_core::api::{Board, Delivery, Enclosure, ExchangeNotice, Holdings, Lead, Round};
use fleetkey_core::{KeyId, Wire};

use super::epochs;
use crate::db::{Sql, damaged};
use crate::problem::Result;
use crate::relay::Relay;
use crate::store::{credentials, topics};

/// No more exchanges and queries are enclosed than this, which bounds what one board costs.
const MAX_ENCLOSURES: usize = 64;
/// Nor do the documents take more than this.
const MAX_ENCLOSED_BYTES: usize = 256 << 10;

/// The most that enclosing adds to a board beyond the documents: the nulls before each.
const FRAMES: usize = 4 * MAX_ENCLOSURES + 8;

/// What is left of [`MAX_ENCLOSED_BYTES`], or of the room that the reader stated for its board.
struct Room(usize);

/// Leaves out whatever passes a limit or cannot be read: the reader then asks for it by its route,
/// and hears the reason there.
pub async fn enclose(
    relay: &Relay,
    party: KeyId,
    held: Holdings,
    room: Option<usize>,
    mut board: Board,
) -> Result<Board> {
    let left = room.map(|room| room.saturating_sub(board.to_cbor().len() + FRAMES));
    let mut room = Room(left.unwrap_or(usize::MAX).min(MAX_ENCLOSED_BYTES));
    if (board.generation, board.revocation) > (held.generation, held.revocation) {
        board.bulletin = room.take(relay.mirror.view().trust().bulletin().clone());
    }
    // Serials start afresh at a rollover.
    let is_renewed = board.serial > held.serial || board.generation > held.generation;

    let mut exchanges = Vec::new();
    for (place, notice) in board.exchanges.iter().enumerate() {
        let takes_key = takes_key(notice, &held);
        if (takes_key || notice.wants_share || notice.lead != Lead::No)
            && exchanges.len() < MAX_ENCLOSURES
        {
            let delivery = if takes_key { delivery(relay, notice, party).await.ok() } else { None };
            exchanges.push((place, delivery));
        }
    }
    let queries = board.queries.iter().enumerate();
    let queries =
        queries.filter(|(_, one)| one.has_work || one.collecting && held.lacks(&one.id.0));
    let queries: Vec<_> =
        queries.map(|(place, _)| place).take(MAX_ENCLOSURES - exchanges.len()).collect();
    if !is_renewed && exchanges.is_empty() && queries.is_empty() {
        return Ok(board);
    }

    let read = move |sql: &mut dyn Sql| {
        let generation = board.generation;
        let credential = |sql: &mut dyn Sql, key| credentials::get(sql, key, generation).ok()?;
        if is_renewed {
            board.credential = credential(sql, party).and_then(|own| room.take(own));
        }
        for (place, delivery) in exchanges {
            let notice = board.exchanges.get_mut(place).ok_or_else(damaged)?;
            let Ok(mut enclosure) = topics::get(sql, &notice.id).map(Enclosure::new) else {
                continue;
            };
            enclosure.leader = delivery.as_ref().and_then(|one| credential(sql, one.leader?));
            enclosure.delivery = delivery;
            let Some(enclosure) = room.take(enclosure) else { return Ok(board) };
            notice.enclosed = Some(enclosure.into());
        }
        for place in queries {
            let notice = board.queries.get_mut(place).ok_or_else(damaged)?;
            notice.posting = topics::get(sql, &notice.id).ok().and_then(|one| room.take(one));
            if notice.posting.is_none() {
                break;
            }
        }
        Ok(board)
    };
    relay.readers.read(read).await
}

fn takes_key(notice: &ExchangeNotice, held: &Holdings) -> bool {
    let is_news = notice.header.is_some_and(|header| held.lacks(&header.0));
    notice.closed.is_none() && (is_news || matches!(notice.round, Round::Nonce | Round::Confirm))
}

async fn delivery(relay: &Relay, notice: &ExchangeNotice, party: KeyId) -> Result<Delivery> {
    let cached = epochs::delivery(relay, notice.id, notice.epoch, Some(party)).await?;
    Ok(Delivery::from_cbor(&cached.body, "header and slot")?)
}

impl Room {
    fn take<T: Wire>(&mut self, document: T) -> Option<T> {
        self.0 = self.0.checked_sub(document.to_cbor().len())?;
        Some(document)
    }
}
