//! The operator's port, and what a status page may see from inside the relay.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fleetkey_core::{QueryId, Time};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::header::{CONTENT_SECURITY_POLICY, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use hyper::{Method, Request};
use tokio::runtime::Handle;

use super::reply::{self, Reply};
use super::{dispatch, finish, is_operational, refuse};
use crate::net::Ticket;
use crate::problem::{Problem, Result};
use crate::relay::Relay;
use crate::store::off_thread;

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; \
                      form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

/// Gives the HTML for a query string's pairs. It may block, and is called once at a time.
///
/// Checking a fleet is the work of a client, which this crate is not, so the page comes from outside.
pub type Page = Arc<dyn Fn(&Insider, &[(String, String)]) -> String + Send + Sync>;

/// A reader that needs no connection, and knows what no client is told.
#[derive(Clone)]
pub struct Insider {
    relay: Arc<Relay>,
    runtime: Handle,
}

impl Insider {
    /// The status and the body of the reply to a `GET` of `path`. It blocks.
    pub fn get(&self, path: &str) -> (u16, Vec<u8>) {
        let Ok(request) = Request::get(path).body(None) else { return (400, Vec::new()) };
        self.runtime.block_on(async {
            let reply = match dispatch(&self.relay, request) {
                Ok((.., handling)) => handling.await.unwrap_or_else(|no| refuse(&self.relay, &no)),
                Err(refusal) => *refusal,
            };
            let status = reply.status().as_u16();
            let Ok(body) = reply.into_body().collect().await;
            (status, body.to_bytes().into())
        })
    }

    /// Whether writes are being committed.
    pub fn is_writable(&self) -> bool {
        self.relay.writer.pulse.is_writable()
    }

    /// The queries that take no more answers, and that nobody is merging.
    pub fn stalled_queries(&self) -> Vec<QueryId> {
        self.relay.mirror.view().outlook(self.relay.config.now()).stalled
    }

    /// When the relay's own TLS certificate ends.
    pub fn certificate_ends(&self) -> Option<Time> {
        self.relay.identity.as_ref()?.ends()
    }

    /// The length of a period, and the visits to this replica in each of the last, oldest first.
    pub fn visits(&self) -> (Duration, Vec<u64>) {
        self.relay.metrics.visits.recent(self.relay.config.now())
    }
}

pub async fn respond(relay: &Arc<Relay>, ticket: &Ticket, request: Request<Incoming>) -> Reply {
    let (started, path) = (Instant::now(), request.uri().path());
    let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
    let reply = match (ticket.pay(started), &relay.config.page) {
        _ if is_operational(path) => {
            return finish(relay, started, dispatch(relay, request.map(Some))).await;
        }
        (Err(problem), _) => Err(problem),
        (_, Some(page)) if is_read && path == "/" => {
            show(relay, page.clone(), request.uri().query().unwrap_or_default()).await
        }
        _ => Err(Problem::not_found("such route on its admin port")),
    };
    reply.unwrap_or_else(|problem| reply::problem(&problem))
}

async fn show(relay: &Arc<Relay>, page: Page, query: &str) -> Result<Reply> {
    let pairs: Vec<_> = form_urlencoded::parse(query.as_bytes()).into_owned().collect();
    let insider = Insider { relay: relay.clone(), runtime: Handle::current() };
    let html = off_thread(&relay.page_turn, move || Ok(page(&insider, &pairs))).await?;
    let mut reply = reply::content("text/html; charset=utf-8", html);
    reply.headers_mut().insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    reply.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    Ok(reply)
}
