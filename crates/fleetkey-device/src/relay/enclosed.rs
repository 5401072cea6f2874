//! Documents that came with a board, served in place of their routes.
//!
//! They are the relay's word like any other reply, and meet the same checks on the same path.

use alloc::boxed::Box;
use alloc::vec::Vec;

use fleetkey_core::api::{Board, Delivery, Enclosure};
use fleetkey_core::exchange::Announcement;
use fleetkey_core::query::Posting;
use fleetkey_core::trust::{Bulletin, Credential};
use fleetkey_core::{Certified, ExchangeId, KeyId, QueryId, Signed};

#[derive(Default)]
pub(super) struct Enclosed {
    party: KeyId,
    bulletin: Option<Bulletin>,
    credential: Option<Signed<Credential>>,
    /// Each with the highest epoch of its exchange.
    exchanges: Vec<(ExchangeId, u32, Box<Enclosure>)>,
    postings: Vec<(QueryId, Certified<Posting>)>,
}

impl Enclosed {
    /// Takes the documents out of the board of `party`.
    pub fn take(party: KeyId, board: &mut Board) -> Self {
        let (exchanges, queries) = (board.exchanges.iter_mut(), board.queries.iter_mut());
        Self {
            party,
            bulletin: board.bulletin.take(),
            credential: board.credential.take(),
            exchanges: exchanges
                .filter_map(|notice| Some((notice.id, notice.epoch, notice.enclosed.take()?)))
                .collect(),
            postings: queries
                .filter_map(|notice| Some((notice.id, notice.posting.take()?)))
                .collect(),
        }
    }

    /// Frees all but the queries.
    pub fn keep_postings(&mut self) {
        *self = Self { postings: core::mem::take(&mut self.postings), ..Self::default() };
    }

    pub fn forget_posting(&mut self, id: QueryId) {
        self.postings.retain(|(query, _)| *query != id);
    }

    pub fn bulletin(&self) -> Option<Bulletin> {
        self.bulletin.clone()
    }

    pub fn credential(&self, key: KeyId) -> Option<Signed<Credential>> {
        let own = self.credential.as_ref().filter(|_| key == self.party);
        let mut led = (self.exchanges.iter().map(|(.., enclosure)| enclosure))
            .filter(|one| one.delivery.as_ref().is_some_and(|epoch| epoch.leader == Some(key)));
        own.or_else(|| led.find_map(|one| one.leader.as_ref())).cloned()
    }

    pub fn announcement(&self, id: ExchangeId) -> Option<Certified<Announcement>> {
        self.exchange(id).map(|(_, enclosure)| enclosure.announcement.clone())
    }

    pub fn delivery(&self, id: ExchangeId, epoch: u32, class: Option<KeyId>) -> Option<Delivery> {
        let (highest, enclosure) = self.exchange(id)?;
        enclosure.delivery.clone().filter(|_| (epoch, class) == (highest, Some(self.party)))
    }

    pub fn posting(&self, id: QueryId) -> Option<Certified<Posting>> {
        self.postings.iter().find(|(query, _)| *query == id).map(|(_, posting)| posting.clone())
    }

    fn exchange(&self, id: ExchangeId) -> Option<(u32, &Enclosure)> {
        let (_, epoch, enclosure) = self.exchanges.iter().find(|(exchange, ..)| *exchange == id)?;
        Some((*epoch, enclosure))
    }
}
