//! The client of a relay: a transport, and retries.

mod environment;
mod http;
mod routes;

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

use fleetkey_core::api::VERSION;
use fleetkey_core::{KeyId, QueryId, Secret};
use fleetkey_device::internal::{Client, Verdict};
use fleetkey_device::{self as device, Limits};

pub use http::Http;

use crate::error::printable;
use crate::{Error, Result};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// Proxies and load balancers commonly give up on a reply after 60 seconds.
const LONGEST_WAIT: Duration = Duration::from_secs(50);
/// A held request that is cut off after this long was idle, and so had no news.
const HELD: Duration = Duration::from_secs(1);

/// A relay, or several replicas of one. Clones share their connections.
#[derive(Clone)]
pub struct Relay {
    transport: Arc<dyn Transport>,
    patience: Duration,
}

/// Carries requests to a relay. Implement it to use another network, or to meter or disturb one.
pub trait Transport: Send + Sync {
    /// Makes one attempt. An error means that the request may or may not have arrived.
    fn send(&self, request: &Request<'_>) -> io::Result<Response>;
}

/// One HTTP request. Every one is safe to repeat.
#[derive(Clone)]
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
    /// For how long the relay is asked to hold the request.
    pub wait: Duration,
}

/// One HTTP response.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Response {
    /// The status code.
    pub status: u16,
    /// The body.
    pub body: Vec<u8>,
    /// The `Retry-After` header.
    pub retry_after: Option<Duration>,
}

/// Where a party's last visit left off.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bookmark {
    pub(crate) party: KeyId,
    pub(crate) cursor: u64,
    /// Set if the visit put something off, and should come back after this even without news.
    pub(crate) come_back: Option<Duration>,
}

impl Relay {
    /// The relay at `url`, trusting the public web's certificate authorities. See [`Http`] for more.
    pub fn new(url: &str) -> Result<Self> {
        Ok(Self::over(Http::new(&[url], None)?))
    }

    /// A relay reached through `transport`.
    pub fn over(transport: impl Transport + 'static) -> Self {
        Self { transport: Arc::new(transport), patience: Duration::from_secs(10) }
    }

    /// Retries each request for up to `patience`, in place of ten seconds. Zero tries once.
    #[must_use]
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Returns when there is news since `bookmark`, or after `at_most` (capped at 50 seconds).
    ///
    /// It needs no home, so the home can be closed, and used by others, meanwhile.
    pub fn wait_for_news(&self, bookmark: Bookmark, at_most: Duration) -> Result<()> {
        let wait = at_most.min(bookmark.come_back.unwrap_or(LONGEST_WAIT));
        let Bookmark { party, cursor, .. } = bookmark;
        self.hold(format!("/v1/board?party={party}&v={VERSION}&after={cursor}&"), wait)
    }

    /// Returns when `query` has its result, or after `at_most` (capped at 50 seconds).
    pub fn wait_for_result(&self, query: QueryId, at_most: Duration) -> Result<()> {
        self.hold(format!("/v1/queries/{query}/status?"), at_most.min(LONGEST_WAIT))
    }

    fn hold(&self, path: String, wait: Duration) -> Result<()> {
        let path = format!("{path}wait={}", wait.as_secs().max(1));
        let request = device::Request::new("GET", path, &[]);
        let Response { status, body, .. } = self.call(&request, wait)?;
        match request.judge(status) {
            Verdict::Answered => Ok(()),
            _ => Err(Error::refusal(status, &body)),
        }
    }

    /// The routes that devices use too.
    pub(crate) fn client(&self) -> Client<'_> {
        Client::new(self, &Limits::HOST)
    }

    /// Sends `request` until it gets a reply that a retry would not change.
    fn call(&self, request: &device::Request<'_>, wait: Duration) -> Result<Response> {
        let &device::Request { method, body, content_type, token, .. } = request;
        let sent = Request { method, path: request.path.clone(), body, content_type, token, wait };
        let mut first_failure = None;
        let mut ceiling = FIRST_PAUSE;
        loop {
            let began = Instant::now();
            let outcome = self.transport.send(&sent);
            if !wait.is_zero() && began.elapsed() >= HELD && is_cut_off(&outcome) {
                return Ok(Response::new(200, Vec::new()));
            }
            let (cause, asked) = match outcome {
                Ok(response) => match request.judge(response.status) {
                    Verdict::Answered | Verdict::Refused => return Ok(response),
                    Verdict::Stranger => (stranger(response.status), None),
                    Verdict::Busy => {
                        let refusal = Error::refusal(response.status, &response.body);
                        (refusal.to_string(), response.retry_after)
                    }
                },
                Err(cause) => (printable(&cause.to_string()), None),
            };
            // Jitter, so that a fleet that was turned away together does not come back together.
            let pause = asked
                .unwrap_or_default()
                .saturating_add(ceiling.mul_f64(rand::random_range(0.5..1.0)));
            let spent = first_failure.get_or_insert_with(Instant::now).elapsed();
            if spent.saturating_add(pause) > self.patience {
                return Err(Error::Unreachable { cause });
            }
            std::thread::sleep(pause);
            ceiling = LONGEST_PAUSE.min(ceiling * 2);
        }
    }
}

/// So a chip's code can run over a host's client, as in a gateway.
impl device::Transport for Relay {
    fn send(&self, request: &device::Request<'_>) -> device::Result<device::Response> {
        let Response { status, body, .. } = self.call(request, Duration::ZERO)?;
        Ok(device::Response::new(status, body))
    }
}

impl Response {
    /// A response with no `Retry-After`.
    pub fn new(status: u16, body: Vec<u8>) -> Self {
        Self { status, body, retry_after: None }
    }
}

/// The body is left out, since it may hold upload tokens.
impl fmt::Debug for Request<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = f.debug_struct("Request");
        shown.field("method", &self.method).field("path", &self.path).finish_non_exhaustive()
    }
}

impl fmt::Debug for Relay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Relay").field("patience", &self.patience).finish_non_exhaustive()
    }
}

/// The ways in which a proxy ends a request that it has tired of.
fn is_cut_off(outcome: &io::Result<Response>) -> bool {
    use io::ErrorKind::{ConnectionAborted, ConnectionReset, UnexpectedEof};
    match outcome {
        Ok(response) => matches!(response.status, 502 | 504),
        Err(error) => matches!(error.kind(), ConnectionAborted | ConnectionReset | UnexpectedEof),
    }
}

fn stranger(status: u16) -> String {
    format!(
        "something else answered {status} in its place, such as a proxy's maintenance page; \
         try again once the relay is back"
    )
}

/// Turns one expected refusal into `None`.
pub(crate) fn unless<T>(status: u16, result: Result<T, impl Into<Error>>) -> Result<Option<T>> {
    match result.map_err(Into::into) {
        Err(error) if error.is_status(status) => Ok(None),
        other => other.map(Some),
    }
}
