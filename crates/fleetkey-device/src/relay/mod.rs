//! The client of a relay. One method for each route is in `routes`.

mod enclosed;
mod routes;

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use fleetkey_core::{Error as Protocol, Secret, check_items, limits};

pub(crate) use self::routes::Leased;

use self::enclosed::Enclosed;
use crate::cbor::{self, Read, Write};
use crate::{Error, Fact, Limits, Result};

/// Carries requests to a relay, which it need not trust.
pub trait Transport {
    /// Sends `request`, as often as it likes, and gives the reply whatever its status.
    ///
    /// It may stop reading a body past [`Request::reply_limit`], and return
    /// [`Request::too_large`]. Any other error means that the request may or may not have arrived.
    fn send(&self, request: &Request<'_>) -> Result<Response>;
}

/// One HTTP request. Every one is safe to repeat.
#[non_exhaustive]
pub struct Request<'a> {
    /// `GET`, `PUT` or `POST`.
    pub method: &'static str,
    /// The path and query, from `/v1/`.
    pub path: String,
    /// The body; empty for none.
    pub body: &'a [u8],
    /// The body's media type.
    pub content_type: &'static str,
    /// The bearer token, for the routes that take one.
    pub token: Option<&'a Secret>,
    /// The longest body that the device will take in reply.
    pub reply_limit: usize,
    /// Whether the reply may have content.
    #[doc(hidden)]
    pub reads: bool,
}

/// One HTTP response.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Response {
    /// The status code.
    pub status: u16,
    /// The body.
    pub body: Vec<u8>,
}

/// What a status means for a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Answered,
    /// A success that no relay gives, such as a proxy's maintenance page. A write is not done.
    Stranger,
    Busy,
    Refused,
}

/// A transport, with the limits on what comes back. Nothing that it returns has been verified.
pub struct Client<'a> {
    transport: &'a dyn Transport,
    limits: &'a Limits,
    /// What came with the board of a device's visit.
    enclosed: Enclosed,
    /// Whether that board was from a relay of version 2 or later.
    is_new: bool,
}

impl<'a> Client<'a> {
    pub fn new(transport: &'a dyn Transport, limits: &'a Limits) -> Self {
        Self { transport, limits, enclosed: Enclosed::default(), is_new: false }
    }

    pub fn get<T: Read>(&self, path: String, what: &'static str) -> Result<T> {
        Ok(cbor::whole(&self.fetch(path, what)?, what)?)
    }

    #[inline(never)]
    pub fn upload(&self, method: &'static str, path: String, document: &dyn Write) -> Result<()> {
        self.call(&self.request(method, path, &cbor::to_vec(document))).map(drop)
    }

    pub fn request<'b>(&self, method: &'static str, path: String, body: &'b [u8]) -> Request<'b> {
        let reply_limit = self.limits.reply.map_or(limits::DOCUMENT_BYTES, |(bytes, _)| bytes);
        Request { reply_limit, ..Request::new(method, path, body) }
    }

    /// The body of the relay's answer.
    pub fn call(&self, request: &Request<'_>) -> Result<Vec<u8>> {
        let Response { status, body } = self.transport.send(request)?;
        match request.judge(status) {
            Verdict::Answered if body.len() > request.reply_limit => {
                Err(request.too_large(body.len()))
            }
            Verdict::Answered => Ok(body),
            Verdict::Stranger | Verdict::Busy => Err(Fact::Unreachable { status }.into()),
            Verdict::Refused => {
                // A visit keeps its refusals, so all of them must fit beside its other work.
                let kept = body.len().min(if self.limits.is_chip() { 256 } else { 8 << 10 });
                Err(Fact::Refused { status, body: body[..kept].to_vec() }.into())
            }
        }
    }

    #[inline(never)]
    fn fetch(&self, path: String, what: &'static str) -> Result<Vec<u8>> {
        self.document(self.request("GET", path, &[]), what)
    }

    /// [`Self::call`], for CBOR that is small enough to decode.
    fn document(&self, request: Request<'_>, what: &'static str) -> Result<Vec<u8>> {
        let body = self.call(&request)?;
        if let Some((_, items)) = self.limits.reply {
            check_items(&body, what, items)?;
        }
        Ok(body)
    }
}

impl<'a> Request<'a> {
    /// A request for CBOR, with no token.
    #[doc(hidden)]
    pub fn new(method: &'static str, path: String, body: &'a [u8]) -> Self {
        let (content_type, reply_limit) = ("application/cbor", limits::DOCUMENT_BYTES);
        Self { method, path, body, content_type, token: None, reply_limit, reads: method == "GET" }
    }

    /// The error for a reply of `size` bytes, which is past the limit.
    pub fn too_large(&self, size: usize) -> Error {
        Protocol::TooLarge { what: "relay's reply", size, limit: self.reply_limit }.into()
    }

    /// A relay acknowledges a write with 204 alone.
    #[doc(hidden)]
    pub fn judge(&self, status: u16) -> Verdict {
        match status {
            200 if self.reads => Verdict::Answered,
            204 if self.method != "GET" => Verdict::Answered,
            200..300 => Verdict::Stranger,
            408 | 429 | 500.. => Verdict::Busy,
            _ => Verdict::Refused,
        }
    }
}

impl Response {
    /// A response.
    pub fn new(status: u16, body: Vec<u8>) -> Self {
        Self { status, body }
    }
}

/// The body is left out, since it may hold upload tokens.
impl fmt::Debug for Request<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = f.debug_struct("Request");
        shown.field("method", &self.method).field("path", &self.path).finish_non_exhaustive()
    }
}

/// Turns one expected refusal into `None`.
pub fn unless<T>(status: u16, result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.refusal().is_some_and(|(refused, _)| refused == status) => Ok(None),
        other => other.map(Some),
    }
}

/// Checks the length of one of a board's lists.
pub fn check_notices(size: usize, limit: usize) -> Result<()> {
    let what = "relay's board";
    if size > limit { Err(Protocol::TooLarge { what, size, limit }.into()) } else { Ok(()) }
}
