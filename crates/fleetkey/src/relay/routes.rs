//! The relay's routes, typed. Nothing that they return has been verified.

use std::sync::Arc;

use fleetkey_core::api::{
    Answer, Batch, Board, Delivery, Enrolled, ExchangeStatus, Filing, Holdings, Page, Publication,
    QueryNotice, QueryStatus, Receipt, VERSION,
};
use fleetkey_core::exchange::{
    Announcement, Bid, Broadcast, Candidate, Confirmation, Contribution,
};
use fleetkey_core::exchange::{Nonce, Rekey, Share};
use fleetkey_core::query::Posting;
use fleetkey_core::trust::{Bulletin, Credential};
use fleetkey_core::{
    Certified, Closure, Error as Protocol, ExchangeId, KeyId, LeaseId, QueryId, Secret, Signed,
    Wire, limits,
};
use zeroize::Zeroizing;

use super::{Enclosed, Relay, Request, Response};
use crate::{Error, Result};

/// Room for the most classes that a fleet may have, with post-quantum keys and shares.
const MAX_LISTING_BYTES: usize = 1 << 30;
/// No more pages of queries are read after the first.
const MORE_PAGES: u32 = 15;

impl Relay {
    /// The board of `party`, with the first page of its queries.
    pub(crate) fn board(&self, party: KeyId) -> Result<Board> {
        self.board_with(party, "")
    }

    /// The same, for a device that has `held`. Until the next call, what comes enclosed is served
    /// from here with no request.
    pub(crate) fn visit(&mut self, party: KeyId, held: &Holdings) -> Result<Board> {
        self.enclosed = None;
        let board = self.board_with(party, &format!("&has={held}"))?;
        self.enclosed = Some(Arc::new(Enclosed { party, board: board.clone() }));
        Ok(board)
    }

    fn board_with(&self, party: KeyId, more: &str) -> Result<Board> {
        self.get(format!("/v1/board?party={party}&v={VERSION}{more}"), "relay's board")
    }

    /// The queries of `board` and of the pages after it.
    pub(crate) fn all_queries(&self, party: KeyId, board: Board) -> Result<Vec<QueryNotice>> {
        let more = board.relay.map_or(0, |about| about.more_pages).min(MORE_PAGES);
        let (mut all, mut page) = (Vec::new(), board.queries);
        for next in 1.. {
            check_notices(page.len())?;
            all.append(&mut page);
            if next > more {
                break;
            }
            page = self.board_with(party, &format!("&page={next}"))?.queries;
        }
        Ok(all)
    }

    /// `None` from a relay of version 1.
    pub(crate) fn roll(&self) -> Result<Option<Vec<Enrolled>>> {
        unless(404, self.listing("/v1/credentials", "list of credentials"))
    }

    /// Whether the relay took it. It does not if it lacks the exchange, or is of version 1.
    pub(crate) fn close_exchange(
        &self,
        id: ExchangeId,
        closure: &Certified<Closure>,
    ) -> Result<bool> {
        Ok(unless(404, self.upload("POST", format!("/v1/exchanges/{id}/close"), closure))?
            .is_some())
    }

    /// Whether the relay took it. It does not if it lacks the query, or is of version 1.
    pub(crate) fn close_query(&self, id: QueryId, closure: &Certified<Closure>) -> Result<bool> {
        Ok(unless(404, self.upload("POST", format!("/v1/queries/{id}/close"), closure))?.is_some())
    }

    pub(crate) fn bulletin(&self) -> Result<Bulletin> {
        self.enclosed_or(Enclosed::bulletin, "/v1/authority".into(), "authority's bulletin")
    }

    pub(crate) fn publish(&self, publication: &Publication) -> Result<()> {
        self.upload("POST", "/v1/authority".into(), publication)
    }

    pub(crate) fn credential(&self, key: KeyId) -> Result<Signed<Credential>> {
        self.enclosed_or(|all| all.credential(key), format!("/v1/credentials/{key}"), "credential")
    }

    pub(crate) fn announce(
        &self,
        id: ExchangeId,
        announcement: &Certified<Announcement>,
    ) -> Result<()> {
        self.upload("PUT", format!("/v1/exchanges/{id}"), announcement)
    }

    pub(crate) fn announcement(&self, id: ExchangeId) -> Result<Certified<Announcement>> {
        self.enclosed_or(|all| all.announcement(id), format!("/v1/exchanges/{id}"), "announcement")
    }

    pub(crate) fn exchange_status(&self, id: ExchangeId) -> Result<ExchangeStatus> {
        self.get(format!("/v1/exchanges/{id}/status"), "status of the exchange")
    }

    pub(crate) fn share(&self, id: ExchangeId, share: &Certified<Share>) -> Result<()> {
        self.upload("POST", format!("/v1/exchanges/{id}/shares"), share)
    }

    pub(crate) fn candidates(&self, id: ExchangeId) -> Result<Vec<Candidate>> {
        self.listing(&format!("/v1/exchanges/{id}/candidates"), "list of classes")
    }

    /// Every page. Pages and bytes are bounded too, so a relay cannot keep a client reading.
    fn listing<T>(&self, path: &str, what: &'static str) -> Result<Vec<T>>
    where
        Page<T>: Wire,
    {
        let limit = 2 * limits::CLASSES;
        let (mut all, mut query, mut size) = (Vec::new(), String::new(), 0);
        for _ in 0..2 * limit / limits::PAGE_ENTRIES {
            let body = self.call(&Request::new("GET", format!("{path}{query}"), &[]))?.body;
            size += body.len();
            if size > MAX_LISTING_BYTES {
                return Err(Protocol::TooLarge { what, size, limit: MAX_LISTING_BYTES }.into());
            }
            let page = Page::<T>::from_cbor(&body, what)?;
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
            Err(Error::Refused { code, .. }) if code == "conflict" => Ok(false),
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
        let path = format!("/v1/exchanges/{id}/epochs/{epoch}{slot}");
        self.enclosed_or(|all| all.delivery(id, epoch, class), path, "header and slot")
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
        self.enclosed_or(|all| all.posting(id), format!("/v1/queries/{id}"), "query")
    }

    pub(crate) fn query_status(&self, id: QueryId) -> Result<QueryStatus> {
        self.get(format!("/v1/queries/{id}/status"), "status of the query")
    }

    /// Uploads `answers` in one request, and gives a receipt for each. One has none if the relay
    /// would not take it this way, and [`Self::answer`] then tells why.
    pub(crate) fn answers(&self, answers: &[Answer]) -> Result<Vec<Option<Receipt>>> {
        let is_new = self.enclosed.as_ref().is_some_and(|last| last.board.relay.is_some());
        let body = Zeroizing::new(answers.to_vec().to_cbor());
        let mut receipts = Vec::new();
        if let Some(Answer { query, token, .. }) = answers.first()
            && is_new
            && body.len() <= limits::ANSWERS_BYTES
        {
            let request = Request::new("POST", format!("/v1/queries/{query}/answers"), &body);
            receipts = match self.call(&Request { token: Some(token), reads: true, ..request }) {
                Ok(response) => Vec::from_cbor(&response.body, "receipts").unwrap_or_default(),
                Err(Error::Refused { .. }) => Vec::new(),
                Err(error) => return Err(error),
            };
        }
        Ok(if receipts.len() == answers.len() { receipts } else { vec![None; answers.len()] })
    }

    /// Uploads one answer. This route does not say whether there is work, so there may be.
    pub(crate) fn answer(&self, answer: &Answer) -> Result<Receipt> {
        let Answer { query, token, tag, sealed, .. } = answer;
        let path = format!("/v1/queries/{query}/answers/{tag}?v={VERSION}");
        let filing = match self.with_token("PUT", path, token, sealed) {
            Err(Error::Refused { code, .. }) if code == "tag-taken" => Filing::TagTaken,
            put => unless(409, put)?.map_or(Filing::TooLate, |_| Filing::Taken),
        };
        Ok(Receipt::new(filing, true))
    }

    /// `None` if there is no work now.
    pub(crate) fn lease_batch(&self, id: QueryId, token: &Secret) -> Result<Option<Batch>> {
        let request = Request::bearing("POST", format!("/v1/queries/{id}/lease"), token, &[]);
        let response = unless(409, self.call(&Request { reads: true, ..request }))?;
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

    fn enclosed_or<T: Wire>(
        &self,
        find: impl FnOnce(&Enclosed) -> Option<T>,
        path: String,
        what: &'static str,
    ) -> Result<T> {
        self.enclosed.as_deref().and_then(find).map_or_else(|| self.get(path, what), Ok)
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
        self.call(&Request::bearing(method, path, token, body))
    }
}

impl<'a> Request<'a> {
    fn bearing(method: &'static str, path: String, token: &'a Secret, body: &'a [u8]) -> Self {
        let content_type = "application/octet-stream";
        Self { token: Some(token), content_type, ..Self::new(method, path, body) }
    }
}

/// Checks the length of one of a board's lists.
pub(crate) fn check_notices(size: usize) -> Result<()> {
    let (what, limit) = ("relay's board", limits::BOARD_NOTICES);
    if size > limit { Err(Protocol::TooLarge { what, size, limit }.into()) } else { Ok(()) }
}

/// Turns one expected refusal into `None`.
pub(crate) fn unless<T>(status: u16, result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_status(status) => Ok(None),
        other => other.map(Some),
    }
}
