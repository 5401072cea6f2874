//! The routes that a device uses, typed.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::mem::take;
use core::ops::Range;

use fleetkey_core::api::{
    Answer, Board, Delivery, ExchangeStatus, Filing, Holdings, Page, Publication, QueryNotice,
    Receipt, VERSION,
};
use fleetkey_core::exchange::{
    Announcement, Bid, Broadcast, Candidate, Confirmation, Contribution, Nonce, Share,
};
use fleetkey_core::query::Posting;
use fleetkey_core::trust::{Bulletin, Credential};
use fleetkey_core::units::{ENTRY_BYTES, Step, Succession};
use fleetkey_core::{
    Certified, Error as Protocol, ExchangeId, KeyId, LeaseId, QueryId, Secret, Signed, Ticket,
    limits,
};
use zeroize::Zeroizing;

use super::{Client, Enclosed, Request, check_notices, unless};
use crate::cbor::{self, Read, Write, Writer};
use crate::{Fact, Result};

/// Room for the most classes that a fleet may have, with post-quantum keys and shares.
const MAX_LISTING_BYTES: usize = 1 << 30;
/// No more pages of queries are read after the first.
const MORE_PAGES: u32 = 15;

/// An `api::Batch` as it came, so that its parcels can be opened where they lie.
pub(crate) struct Leased {
    pub lease: LeaseId,
    pub last: bool,
    pub ticket: Option<Ticket>,
    body: Vec<u8>,
    /// In rising order.
    spans: Vec<Range<usize>>,
}

impl Client<'_> {
    /// The board of `party`, with the first page of its queries.
    pub fn board(&self, party: KeyId) -> Result<Board> {
        self.board_with(party, "")
    }

    /// The same, for a device that has `held`. Until the next call, what comes enclosed is served
    /// from here with no request.
    pub(crate) fn visit(&mut self, party: KeyId, held: &Holdings) -> Result<Board> {
        self.forget_enclosures();
        let room = self.limits.reply.map(|(bytes, _)| format!("&room={bytes}")).unwrap_or_default();
        let mut board = self.board_with(party, &format!("&has={held}{room}"))?;
        (self.enclosed, self.is_new) = (Enclosed::take(party, &mut board), board.relay.is_some());
        Ok(board)
    }

    pub(crate) fn keep_postings(&mut self) {
        self.enclosed.keep_postings();
    }

    pub(crate) fn forget_posting(&mut self, id: QueryId) {
        self.enclosed.forget_posting(id);
    }

    pub(crate) fn forget_enclosures(&mut self) {
        self.enclosed = Enclosed::default();
    }

    fn board_with(&self, party: KeyId, more: &str) -> Result<Board> {
        self.get(format!("/v1/board?party={party}&v={VERSION}{more}"), "relay's board")
    }

    /// The queries of `board` and of the pages after it. One page is all that a chip can hold.
    #[inline(never)]
    pub fn all_queries(&self, party: KeyId, board: Board) -> Result<Vec<QueryNotice>> {
        let most = if self.limits.is_chip() { 0 } else { MORE_PAGES };
        let more = board.relay.map_or(0, |about| about.more_pages).min(most);
        let mut all = board.queries;
        check_notices(all.len(), limits::BOARD_NOTICES)?;
        for next in 1..=more {
            let page = self.board_with(party, &format!("&page={next}"))?.queries;
            check_notices(page.len(), limits::BOARD_NOTICES)?;
            all.extend(page);
        }
        Ok(all)
    }

    pub fn bulletin(&self) -> Result<Bulletin> {
        self.enclosed_or(Enclosed::bulletin, "/v1/authority".into(), "authority's bulletin")
    }

    pub fn publish(&self, publication: &Publication) -> Result<()> {
        self.upload("POST", "/v1/authority".into(), publication)
    }

    pub fn credential(&self, key: KeyId) -> Result<Signed<Credential>> {
        self.enclosed_or(|all| all.credential(key), format!("/v1/credentials/{key}"), "credential")
    }

    pub(crate) fn handover_page(&self, step: &Step<'_>) -> Result<Vec<u8>> {
        let Succession { class, generation, .. } = step.succession();
        let path = format!("/v1/classes/{class}/handover/{generation}/{}", step.page());
        // A refusal's text has to fit too.
        let reply_limit = 2 * limits::HANDOVER_PAGE * ENTRY_BYTES;
        self.call(&Request { reply_limit, ..Request::new("GET", path, &[]) })
    }

    pub fn announcement(&self, id: ExchangeId) -> Result<Certified<Announcement>> {
        self.enclosed_or(|all| all.announcement(id), format!("/v1/exchanges/{id}"), "announcement")
    }

    pub fn exchange_status(&self, id: ExchangeId) -> Result<ExchangeStatus> {
        self.get(format!("/v1/exchanges/{id}/status"), "status of the exchange")
    }

    pub(crate) fn share(&self, id: ExchangeId, share: &Certified<Share>) -> Result<()> {
        self.upload("POST", format!("/v1/exchanges/{id}/shares"), share)
    }

    pub fn candidates(&self, id: ExchangeId) -> Result<Vec<Candidate>> {
        self.listing(&format!("/v1/exchanges/{id}/candidates"), "list of classes")
    }

    /// Every page. Pages and bytes are bounded too, so a relay cannot keep a client reading.
    pub fn listing<T: Read>(&self, path: &str, what: &'static str) -> Result<Vec<T>> {
        let limit = 2 * limits::CLASSES;
        let most_bytes = self.limits.reply.map_or(MAX_LISTING_BYTES, |(bytes, _)| bytes);
        let (mut all, mut query, mut size) = (Vec::new(), String::new(), 0);
        for _ in 0..2 * limit / limits::PAGE_ENTRIES {
            let body = self.fetch(format!("{path}{query}"), what)?;
            size += body.len();
            if size > most_bytes {
                return Err(Protocol::TooLarge { what, size, limit: most_bytes }.into());
            }
            let page = cbor::whole::<Page<T>>(&body, what)?;
            all.extend(page.entries);
            match page.next {
                _ if all.len() > limit => break,
                Some(after) => query = format!("?after={after}"),
                None => return Ok(all),
            }
        }
        Err(Protocol::TooLarge { what, size: all.len(), limit }.into())
    }

    /// Whether the bid won the lease.
    pub(crate) fn bid(&self, id: ExchangeId, bid: &Certified<Bid>) -> Result<bool> {
        unless(409, self.upload("POST", format!("/v1/exchanges/{id}/lease"), bid))
            .map(|won| won.is_some())
    }

    /// Whether this broadcast stands, or else another got there first.
    pub fn broadcast(&self, id: ExchangeId, epoch: u32, broadcast: &Broadcast) -> Result<bool> {
        match self.upload("PUT", format!("/v1/exchanges/{id}/epochs/{epoch}"), broadcast) {
            Err(error) if matches!(error.refusal(), Some((_, b"conflict"))) => Ok(false),
            stored => stored.map(|()| true),
        }
    }

    pub fn delivery(&self, id: ExchangeId, epoch: u32, class: Option<KeyId>) -> Result<Delivery> {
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

    pub fn posting(&self, id: QueryId) -> Result<Certified<Posting>> {
        self.enclosed_or(|all| all.posting(id), format!("/v1/queries/{id}"), "query")
    }

    /// Uploads `answers` in one request, and gives a receipt for each. One has none if the relay
    /// would not take it this way, and [`Self::answer`] then tells why.
    pub(crate) fn answers(&self, answers: &[Answer]) -> Result<Vec<Option<Receipt>>> {
        let size: usize = answers.iter().map(|answer| answer.sealed.len() + Answer::OVERHEAD).sum();
        let mut receipts = Vec::new();
        if let Some(Answer { query, token, .. }) = answers.first()
            && self.is_new
            && size <= self.limits.upload_bytes
        {
            let mut body = Writer::with_capacity(size);
            answers.write(&mut body);
            let body = Zeroizing::new(body.finish());
            let request = self.request("POST", format!("/v1/queries/{query}/answers"), &body);
            let request = Request { token: Some(token), reads: true, ..request };
            receipts = match self.document(request, "receipts") {
                Ok(reply) => cbor::whole(&reply, "receipts").unwrap_or_default(),
                Err(error) if matches!(*error, Fact::Refused { .. } | Fact::Protocol(_)) => {
                    Vec::new()
                }
                Err(error) => return Err(error),
            };
        }
        Ok(if receipts.len() == answers.len() {
            receipts
        } else {
            alloc::vec![None; answers.len()]
        })
    }

    /// Uploads one answer. This route does not say whether there is work, so there may be.
    pub(crate) fn answer(&self, answer: &Answer) -> Result<Receipt> {
        let Answer { query, token, tag, sealed, .. } = answer;
        let path = format!("/v1/queries/{query}/answers/{tag}?v={VERSION}");
        let filing = match self.with_token("PUT", path, token, sealed) {
            Err(error) if matches!(error.refusal(), Some((_, b"tag-taken"))) => Filing::TagTaken,
            put => unless(409, put)?.map_or(Filing::TooLate, |_| Filing::Taken),
        };
        Ok(Receipt::new(filing, true))
    }

    /// Returns the ticket that stands, which is the first that any device offered.
    pub(crate) fn offer_ticket(&self, id: QueryId, token: &Secret, own: Ticket) -> Result<Ticket> {
        let request = self.bearing("POST", format!("/v1/queries/{id}/tickets/{own}"), token, &[]);
        Ok(cbor::whole(&self.document(Request { reads: true, ..request }, "ticket")?, "ticket")?)
    }

    /// `None` if there is no work now. The holder of a noisy query's ticket shows it.
    pub(crate) fn lease_batch(
        &self,
        id: QueryId,
        token: &Secret,
        held: Option<Ticket>,
    ) -> Result<Option<Leased>> {
        let room = self.limits.batch_bytes;
        let mut query = room.map(|bytes| format!("?room={bytes}")).unwrap_or_default();
        if let Some(ticket) = held {
            query = format!("{query}{}ticket={ticket}", if room.is_some() { "&" } else { "?" });
        }
        let request = self.bearing("POST", format!("/v1/queries/{id}/lease{query}"), token, &[]);
        let reply_limit = room.unwrap_or(request.reply_limit);
        let request = Request { reads: true, reply_limit, ..request };
        let body = unless(409, self.document(request, "batch"))?;
        body.filter(|body| !body.is_empty()).map(Leased::read).transpose()
    }

    /// Hands a batch back. A relay of version 1 waits for the lease to run out.
    pub(crate) fn decline(&self, id: QueryId, token: &Secret, lease: LeaseId) -> Result<()> {
        let path = format!("/v1/queries/{id}/partials/{lease}/decline");
        unless(404, self.with_token("POST", path, token, &[])).map(drop)
    }

    pub(crate) fn partial(
        &self,
        id: QueryId,
        token: &Secret,
        lease: LeaseId,
        sealed: &[u8],
    ) -> Result<()> {
        self.with_token("PUT", format!("/v1/queries/{id}/partials/{lease}"), token, sealed)
    }

    /// Another device's result may have got there first, which is as good.
    pub(crate) fn release(&self, id: QueryId, token: &Secret, sealed: &[u8]) -> Result<()> {
        unless(409, self.with_token("PUT", format!("/v1/queries/{id}/result"), token, sealed))
            .map(drop)
    }

    fn enclosed_or<T: Read>(
        &self,
        find: impl FnOnce(&Enclosed) -> Option<T>,
        path: String,
        what: &'static str,
    ) -> Result<T> {
        find(&self.enclosed).map_or_else(|| self.get(path, what), Ok)
    }

    fn with_token(
        &self,
        method: &'static str,
        path: String,
        token: &Secret,
        body: &[u8],
    ) -> Result<()> {
        self.call(&self.bearing(method, path, token, body)).map(drop)
    }

    fn bearing<'b>(
        &self,
        method: &'static str,
        path: String,
        token: &'b Secret,
        body: &'b [u8],
    ) -> Request<'b> {
        let content_type = "application/octet-stream";
        Request { token: Some(token), content_type, ..self.request(method, path, body) }
    }
}

impl Leased {
    fn read(body: Vec<u8>) -> Result<Self> {
        let (lease, last, spans, ticket) = cbor::whole_with(&body, "batch", |r| {
            let mut fields = r.open();
            r.step(&mut fields);
            let lease = LeaseId::read(r);
            r.step(&mut fields);
            let last = bool::read(r);
            r.step(&mut fields);
            let (mut parcels, mut spans) = (r.open(), Vec::new());
            while r.step(&mut parcels) {
                let size = r.bytes().len();
                spans.push(r.position() - size..r.position());
            }
            r.step(&mut fields);
            let ticket = Option::read(r);
            r.close(fields);
            (lease, last, spans, ticket)
        })?;
        Ok(Self { lease, last, ticket, spans, body })
    }

    pub fn parcels(&mut self) -> Vec<&mut [u8]> {
        let (mut rest, mut passed) = (&mut self.body[..], 0);
        let cut = |span: &Range<usize>| {
            let (upto, after) = take(&mut rest).split_at_mut_checked(span.end - passed)?;
            let parcel = upto.get_mut(span.start - passed..);
            (rest, passed) = (after, span.end);
            parcel
        };
        self.spans.iter().filter_map(cut).collect()
    }
}
