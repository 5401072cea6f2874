//! Replies. All but headers and slots forbid caching.

use bytes::Bytes;
use fleetkey_core::Wire;
use http_body_util::Full;
use hyper::header::{
    CACHE_CONTROL, CONTENT_TYPE, ETAG, HeaderValue, RETRY_AFTER, WWW_AUTHENTICATE,
};
use hyper::{Response, StatusCode};

use crate::net::Sender;
use crate::problem::{Problem, Result};
use crate::relay::Relay;
use crate::view::Cached;

pub const CBOR: &str = "application/cbor";

pub type Reply = Response<Full<Bytes>>;

pub fn done() -> Reply {
    let mut reply = Reply::default();
    *reply.status_mut() = StatusCode::NO_CONTENT;
    reply
}

/// A public document.
pub fn cbor(relay: &Relay, document: &impl Wire) -> Result<Reply> {
    Ok(content(CBOR, relay.budget.reply(document.to_cbor(), Sender::Stranger)?))
}

pub fn content(kind: &'static str, body: impl Into<Bytes>) -> Reply {
    with_caching(kind, body.into(), const { HeaderValue::from_static("no-store") })
}

pub fn immutable(entry: Cached, client_has_it: bool) -> Reply {
    let caching = const { HeaderValue::from_static("public, max-age=31536000, immutable") };
    let mut reply = with_caching(CBOR, entry.body, caching);
    reply.headers_mut().insert(ETAG, entry.etag);
    if client_has_it {
        *reply.status_mut() = StatusCode::NOT_MODIFIED;
        *reply.body_mut() = Full::default();
    }
    reply
}

pub fn problem(problem: &Problem) -> Reply {
    let mut reply = content("application/problem+json", problem.to_json());
    *reply.status_mut() = problem.status;
    if problem.is_transient() {
        reply.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
    }
    if problem.status == StatusCode::UNAUTHORIZED {
        reply.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    reply
}

fn with_caching(kind: &'static str, body: Bytes, caching: HeaderValue) -> Reply {
    let mut reply = Reply::new(Full::new(body));
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    reply.headers_mut().insert(CACHE_CONTROL, caching);
    reply
}
