//! Documents that came with a board, served in place of their routes.
//!
//! They are the relay's word like any other reply, and meet the same checks on the same path.

use fleetkey_core::api::{Board, Delivery, Enclosure};
use fleetkey_core::exchange::Announcement;
use fleetkey_core::query::Posting;
use fleetkey_core::trust::{Bulletin, Credential};
use fleetkey_core::{Certified, ExchangeId, KeyId, QueryId, Signed};

/// The board of `party`.
pub(super) struct Enclosed {
    pub party: KeyId,
    pub board: Board,
}

impl Enclosed {
    pub fn bulletin(&self) -> Option<Bulletin> {
        self.board.bulletin.clone()
    }

    pub fn credential(&self, key: KeyId) -> Option<Signed<Credential>> {
        let own = self.board.credential.as_ref().filter(|_| key == self.party);
        let enclosures = self.board.exchanges.iter().filter_map(|notice| notice.enclosed.as_ref());
        let mut led = enclosures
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
        self.board.queries.iter().find(|notice| notice.id == id)?.posting.clone()
    }

    fn exchange(&self, id: ExchangeId) -> Option<(u32, &Enclosure)> {
        let notice = self.board.exchanges.iter().find(|notice| notice.id == id)?;
        Some((notice.epoch, notice.enclosed.as_ref()?))
    }
}
