//! What noisy queries leave in a home: the accounts, and whatever may be made only once.

use alloc::vec::Vec;

use fleetkey_core::api::QueryNotice;
use fleetkey_core::budget::Ledger;
use fleetkey_core::{QueryId, Ticket, Time};

use crate::Limits;
use crate::cbor::Cbor;

/// Losing an entry costs no privacy: a ticket's query fails, and an answer is paid for again.
/// Losing the ledger would, so a state that has one is of version 2.
#[derive(Default, Cbor)]
pub struct Custody {
    #[n(0)]
    pub ledger: Ledger,
    /// Oldest first.
    #[n(1)]
    entries: Vec<Entry>,
}

#[derive(Cbor)]
struct Entry {
    #[n(0)]
    query: QueryId,
    #[n(1)]
    item: Item,
    /// When its query expires.
    #[n(2)]
    until: Time,
    #[cbor(n(3), with = "minicbor::bytes")]
    bytes: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Cbor)]
pub enum Item {
    /// The right to release the query, once.
    #[n(0)]
    Ticket,
    /// Sealed and paid for, until the relay has replied to it.
    #[n(1)]
    Answer,
    /// Sealed in exchange for a ticket, until the relay has replied to it.
    #[n(2)]
    Result,
}

impl Custody {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.ledger.queriers().next().is_none()
    }

    #[inline(never)]
    pub fn get(&self, query: QueryId, item: Item) -> Option<&[u8]> {
        let mut all = self.entries.iter();
        all.find(|one| one.query == query && one.item == item).map(|one| &one.bytes[..])
    }

    pub fn ticket(&self, query: QueryId) -> Option<Ticket> {
        self.get(query, Item::Ticket)?.try_into().ok().map(Ticket)
    }

    /// Whether `query` can have its result from this device alone.
    pub(crate) fn is_owed(&self, query: QueryId) -> bool {
        self.entries.iter().any(|one| one.query == query && one.item != Item::Answer)
    }

    pub fn tickets(&self) -> usize {
        self.entries.iter().filter(|one| one.item == Item::Ticket).count()
    }

    /// It replaces any such item. The oldest answers and results make way for it, if they must.
    pub(crate) fn put(
        &mut self,
        query: QueryId,
        item: Item,
        until: Time,
        bytes: Vec<u8>,
        limits: &Limits,
    ) {
        self.remove(query, item);
        let mut room = limits.unsent_bytes.saturating_sub(bytes.len());
        for place in (0..self.entries.len()).rev().filter(|_| item != Item::Ticket) {
            let earlier = &self.entries[place];
            match room.checked_sub(earlier.bytes.len()) {
                _ if earlier.item == Item::Ticket => {}
                Some(left) => room = left,
                None => drop(self.entries.remove(place)),
            }
        }
        self.entries.push(Entry { query, item, until, bytes });
    }

    pub(crate) fn remove(&mut self, query: QueryId, item: Item) {
        self.retain(&|one| one.query != query || one.item != item);
    }

    /// A board may be stale or cut short, so what it lacks is dropped only for want of room.
    pub(crate) fn tidy(&mut self, now: Time, board: &[QueryNotice], limits: &Limits) {
        let has_room = self.tickets() < limits.tickets;
        self.retain(&|one| {
            now < one.until && (has_room || board.iter().any(|open| open.id == one.query))
        });
    }

    /// Leaves to the original of a copied home all that it may send only once.
    pub fn disown(&mut self) {
        self.entries.clear();
    }

    #[inline(never)]
    fn retain(&mut self, keep: &dyn Fn(&Entry) -> bool) {
        self.entries.retain(keep);
    }
}
