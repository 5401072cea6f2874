//! The relay's routes, typed. Nothing that they return has been verified.

use fleetkey_core::api::{Batch, Board, Delivery, ExchangeStatus, Page, Publication, QueryStatus};
use fleetkey_core::exchange::{
    Announcement, Bid, Broadcast, Candidate, Confirmation, Contribution,
};
use fleetkey_core::exchange::{Nonce, Rekey, Share};
use fleetkey_core::query::Posting;
use fleetkey_core::trust::{Bulletin, Credential};
use fleetkey_core::{
    Certified, Error as Protocol, ExchangeId, KeyId, LeaseId, QueryId, Secret, Signed, Tag, Wire,
    limits,
};

use super::{Relay, Request, Response};
use crate::Result;

/// Room for the most classes that a fleet may have, with post-quantum keys and shares.
const MAX_LISTING_BYTES: usize = 1 << 30;

impl Relay {
    pub(crate) fn board(&self, party: KeyId) -> Result<Board> {
        self.get(format!("/v1/board?party={party}"), "relay's board")
    }

    pub(crate) fn bulletin(&self) -> Result<Bulletin> {
        self.get("/v1/authority".into(), "authority's bulletin")
    }

    pub(crate) fn publish(&self, publication: &Publication) -> Result<()> {
        self.upload("POST", "/v1/authority".into(), publication)
    }

    pub(crate) fn credential(&self, key: KeyId) -> Result<Signed<Credential>> {
        self.get(format!("/v1/credentials/{key}"), "credential")
    }

    pub(crate) fn announce(
        &self,
        id: ExchangeId,
        announcement: &Certified<Announcement>,
    ) -> Result<()> {
        self.upload("PUT", format!("/v1/exchanges/{id}"), announcement)
    }

    pub(crate) fn announcement(&self, id: ExchangeId) -> Result<Certified<Announcement>> {
        self.get(format!("/v1/exchanges/{id}"), "announcement")
    }

    pub(crate) fn exchange_status(&self, id: ExchangeId) -> Result<ExchangeStatus> {
        self.get(format!("/v1/exchanges/{id}/status"), "status of the exchange")
    }

    pub(crate) fn share(&self, id: ExchangeId, share: &Certified<Share>) -> Result<()> {
        self.upload("POST", format!("/v1/exchanges/{id}/shares"), share)
    }

    /// Every page. Pages and bytes are bounded too, so a relay cannot keep a client reading.
    pub(crate) fn candidates(&self, id: ExchangeId) -> Result<Vec<Candidate>> {
        let (what, limit) = ("list of classes", 2 * limits::CLASSES);
        let (mut all, mut query, mut size) = (Vec::new(), String::new(), 0);
        for _ in 0..2 * limit / limits::PAGE_ENTRIES {
            let path = format!("/v1/exchanges/{id}/candidates{query}");
            let body = self.call(&Request::new("GET", path, &[]))?.body;
            size += body.len();
            if size > MAX_LISTING_BYTES {
                return Err(Protocol::TooLarge { what, size, limit: MAX_LISTING_BYTES }.into());
            }
            let page = Page::<Candidate>::from_cbor(&body, what)?;
            all.extend(page.entries);
            match page.next {
                _ if all.len() > limit => break,
                Some(after) => query = format!("?after={after}"),
                None => return Ok(all),
            }
        }
        Err(Protocol::TooLarge { what, size: all.len(), limit }.into())
    }

    pub(crate) fn request_rekey(&self, id: ExchangeId, rekey: &Certified<Rekey>) -> Result<()> {
        self.upload("POST", format!("/v1/exchanges/{id}/rekey"), rekey)
    }

    /// Whether the bid won the lease.
    pub(crate) fn bid(&self, id: ExchangeId, bid: &Certified<Bid>) -> Result<bool> {
        unless(409, self.upload("POST", format!("/v1/exchanges/{id}/lease"), bid))
            .map(|won| won.is_some())
    }

    /// Whether this broadcast stands, or else another got there first.
    pub(crate) fn broadcast(
        &self,
        id: ExchangeId,
        epoch: u32,
        broadcast: &Broadcast,
    ) -> Result<bool> {
        match self.upload("PUT", format!("/v1/exchanges/{id}/epochs/{epoch}"), broadcast) {
            Err(crate::Error::Refused { code, .. }) if code == "conflict" => Ok(false),
            stored => stored.map(|()| true),
        }
    }

    pub(crate) fn delivery(
        &self,
        id: ExchangeId,
        epoch: u32,
        class: Option<KeyId>,
    ) -> Result<Delivery> {
        let slot = class.map(|class| format!("/slots/{class}")).unwrap_or_default();
        self.get(format!("/v1/exchanges/{id}/epochs/{epoch}{slot}"), "header and slot")
    }

    pub(crate) fn nonce(&self, id: ExchangeId, epoch: u32, nonce: &Certified<Nonce>) -> Result<()> {
        self.upload("POST", format!("/v1/exchanges/{id}/epochs/{epoch}/nonces"), nonce)
    }

    /// `None` until every nonce is in.
    pub(crate) fn nonces(&self, id: ExchangeId, epoch: u32) -> Result<Option<Vec<Contribution>>> {
        unless(404, self.get(format!("/v1/exchanges/{id}/epochs/{epoch}/nonces"), "list of nonces"))
    }

    pub(crate) fn confirm(
        &self,
        id: ExchangeId,
        epoch: u32,
        confirmation: &Certified<Confirmation>,
    ) -> Result<()> {
        self.upload(
            "POST",
            format!("/v1/exchanges/{id}/epochs/{epoch}/confirmations"),
            confirmation,
        )
    }

    /// `None` until every confirmation is in.
    pub(crate) fn confirmations(
        &self,
        id: ExchangeId,
        epoch: u32,
    ) -> Result<Option<Vec<Certified<Confirmation>>>> {
        unless(
            404,
            self.get(
                format!("/v1/exchanges/{id}/epochs/{epoch}/confirmations"),
                "list of confirmations",
            ),
        )
    }

    pub(crate) fn post_query(&self, id: QueryId, posting: &Certified<Posting>) -> Result<()> {
        self.upload("PUT", format!("/v1/queries/{id}"), posting)
    }

    pub(crate) fn posting(&self, id: QueryId) -> Result<Certified<Posting>> {
        self.get(format!("/v1/queries/{id}"), "query")
    }

    pub(crate) fn query_status(&self, id: QueryId) -> Result<QueryStatus> {
        self.get(format!("/v1/queries/{id}/status"), "status of the query")
    }

    /// Whether the answer was taken, or else collection had ended.
    pub(crate) fn answer(
        &self,
        id: QueryId,
        token: &Secret,
        tag: Tag,
        sealed: &[u8],
    ) -> Result<bool> {
        let put = self.with_token("PUT", format!("/v1/queries/{id}/answers/{tag}"), token, sealed);
        unless(409, put).map(|taken| taken.is_some())
    }

    /// `None` if there is no work now.
    pub(crate) fn lease_batch(&self, id: QueryId, token: &Secret) -> Result<Option<Batch>> {
        let response =
            unless(409, self.with_token("POST", format!("/v1/queries/{id}/lease"), token, &[]))?;
        let leased = response.filter(|response| response.status == 200);
        Ok(leased.map(|response| Batch::from_cbor(&response.body, "batch")).transpose()?)
    }

    pub(crate) fn partial(
        &self,
        id: QueryId,
        token: &Secret,
        lease: LeaseId,
        sealed: &[u8],
    ) -> Result<()> {
        self.with_token("PUT", format!("/v1/queries/{id}/partials/{lease}"), token, sealed)
            .map(drop)
    }

    /// Another device's result may have got there first, which is as good.
    pub(crate) fn release(&self, id: QueryId, token: &Secret, sealed: &[u8]) -> Result<()> {
        unless(409, self.with_token("PUT", format!("/v1/queries/{id}/result"), token, sealed))
            .map(drop)
    }

    pub(crate) fn result(&self, id: QueryId) -> Result<Vec<u8>> {
        Ok(self.call(&Request::new("GET", format!("/v1/queries/{id}/result"), &[]))?.body)
    }

    fn get<T: Wire>(&self, path: String, what: &'static str) -> Result<T> {
        Ok(T::from_cbor(&self.call(&Request::new("GET", path, &[]))?.body, what)?)
    }

    fn upload(&self, method: &'static str, path: String, document: &impl Wire) -> Result<()> {
        self.call(&Request::new(method, path, &document.to_cbor())).map(drop)
    }

    fn with_token(
        &self,
        method: &'static str,
        path: String,
        token: &Secret,
        body: &[u8],
    ) -> Result<Response> {
        self.call(&Request {
            token: Some(token),
            content_type: "application/octet-stream",
            ..Request::new(method, path, body)
        })
    }
}

/// Turns one expected refusal into `None`.
pub(crate) fn unless<T>(status: u16, result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_status(status) => Ok(None),
        other => other.map(Some),
    }
}
