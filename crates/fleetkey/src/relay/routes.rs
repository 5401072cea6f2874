//! The routes that no device uses. Nothing that they return has been verified.

use fleetkey_core::api::{Enrolled, QueryStatus};
use fleetkey_core::exchange::{Announcement, Rekey};
use fleetkey_core::query::Posting;
use fleetkey_core::units::{Handover, Succession};
use fleetkey_core::{Certified, Closure, ExchangeId, KeyId, QueryId, Signed};
use fleetkey_device::internal::unless;

use super::Relay;
use crate::Result;

impl Relay {
    /// `None` from a relay of version 1.
    pub(crate) fn roll(&self) -> Result<Option<Vec<Enrolled>>> {
        Ok(unless(404, self.client().listing("/v1/credentials", "list of credentials"))?)
    }

    /// Whether the relay took it. It does not if it lacks the exchange, or is of version 1.
    pub(crate) fn close_exchange(
        &self,
        id: ExchangeId,
        closure: &Certified<Closure>,
    ) -> Result<bool> {
        Ok(unless(404, self.client().upload("POST", format!("/v1/exchanges/{id}/close"), closure))?
            .is_some())
    }

    /// Whether the relay took it. It does not if it lacks the query, or is of version 1.
    pub(crate) fn close_query(&self, id: QueryId, closure: &Certified<Closure>) -> Result<bool> {
        Ok(unless(404, self.client().upload("POST", format!("/v1/queries/{id}/close"), closure))?
            .is_some())
    }

    pub(crate) fn succession(&self, class: KeyId) -> Result<Option<Signed<Succession>>> {
        Ok(unless(404, self.client().get(format!("/v1/classes/{class}/succession"), "handover"))?)
    }

    pub(crate) fn handover(&self, class: KeyId) -> Result<Handover> {
        Ok(self.client().get(format!("/v1/classes/{class}/handover"), "handover")?)
    }

    pub(crate) fn publish_handover(&self, handover: &Handover) -> Result<()> {
        let path = format!("/v1/classes/{}/handover", handover.claims().class());
        Ok(self.client().upload("PUT", path, handover)?)
    }

    pub(crate) fn announce(
        &self,
        id: ExchangeId,
        announcement: &Certified<Announcement>,
    ) -> Result<()> {
        Ok(self.client().upload("PUT", format!("/v1/exchanges/{id}"), announcement)?)
    }

    pub(crate) fn request_rekey(&self, id: ExchangeId, rekey: &Certified<Rekey>) -> Result<()> {
        Ok(self.client().upload("POST", format!("/v1/exchanges/{id}/rekey"), rekey)?)
    }

    pub(crate) fn post_query(&self, id: QueryId, posting: &Certified<Posting>) -> Result<()> {
        Ok(self.client().upload("PUT", format!("/v1/queries/{id}"), posting)?)
    }

    pub(crate) fn query_status(&self, id: QueryId) -> Result<QueryStatus> {
        Ok(self.client().get(format!("/v1/queries/{id}/status"), "status of the query")?)
    }

    pub(crate) fn result(&self, id: QueryId) -> Result<Vec<u8>> {
        let client = self.client();
        Ok(client.call(&client.request("GET", format!("/v1/queries/{id}/result"), &[]))?)
    }
}
