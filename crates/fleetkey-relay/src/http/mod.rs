//! The routes, and what happens around every request.

pub mod admin;

mod admit;
mod answers;
mod authority;
mod board;
mod call;
mod enclosures;
mod epochs;
mod exchanges;
mod handovers;
mod operations;
mod queries;
mod reply;
mod upload;

use std::collections::BTreeMap;
use std::time::Instant;

use futures_util::future::BoxFuture;
use hyper::body::Incoming;
use hyper::header::{ALLOW, HeaderValue};
use hyper::{Method, Request, StatusCode};

use call::Call;
pub use reply::Reply;

use crate::Error;
use crate::net::Ticket;
use crate::problem::{Problem, Result};
use crate::relay::Relay;

pub struct Route {
    pub method: Method,
    pub path: &'static str,
    handler: for<'a> fn(Call<'a>) -> BoxFuture<'a, Result<Reply>>,
}

macro_rules! routes {
    ($($method:ident $path:literal $handler:path;)*) => {
        &[$(Route { method: Method::$method, path: $path, handler: |call| Box::pin($handler(call)) }),*]
    };
}

pub static ROUTES: &[Route] = routes! {
    GET  "/v1/board"                                    board::get;
    GET  "/v1/authority"                                authority::bulletin;
    POST "/v1/authority"                                authority::publish;
    GET  "/v1/credentials"                              authority::roll;
    GET  "/v1/credentials/{key}"                        authority::credential;
    GET  "/v1/classes/{class}/succession"               handovers::succession;
    PUT  "/v1/classes/{class}/handover"                 handovers::publish;
    GET  "/v1/classes/{class}/handover"                 handovers::whole;
    GET  "/v1/classes/{class}/handover/{generation}/{page}" handovers::page;
    PUT  "/v1/exchanges/{id}"                           exchanges::announce;
    GET  "/v1/exchanges/{id}"                           exchanges::get;
    GET  "/v1/exchanges/{id}/status"                    exchanges::status;
    POST "/v1/exchanges/{id}/shares"                    exchanges::share;
    GET  "/v1/exchanges/{id}/candidates"                exchanges::candidates;
    POST "/v1/exchanges/{id}/rekey"                     exchanges::rekey;
    POST "/v1/exchanges/{id}/close"                     exchanges::close;
    POST "/v1/exchanges/{id}/lease"                     exchanges::bid;
    PUT  "/v1/exchanges/{id}/epochs/{n}"                epochs::broadcast;
    GET  "/v1/exchanges/{id}/epochs/{n}"                epochs::header;
    GET  "/v1/exchanges/{id}/epochs/{n}/slots/{class}"  epochs::slot;
    POST "/v1/exchanges/{id}/epochs/{n}/nonces"         epochs::add_nonce;
    GET  "/v1/exchanges/{id}/epochs/{n}/nonces"         epochs::nonces;
    POST "/v1/exchanges/{id}/epochs/{n}/confirmations"  epochs::add_confirmation;
    GET  "/v1/exchanges/{id}/epochs/{n}/confirmations"  epochs::confirmations;
    PUT  "/v1/queries/{id}"                             queries::submit;
    GET  "/v1/queries/{id}"                             queries::get;
    GET  "/v1/queries/{id}/status"                      queries::status;
    POST "/v1/queries/{id}/close"                       queries::close;
    POST "/v1/queries/{id}/answers"                     answers::several;
    PUT  "/v1/queries/{id}/answers/{tag}"               answers::one;
    POST "/v1/queries/{id}/tickets/{ticket}"            queries::offer_ticket;
    POST "/v1/queries/{id}/lease"                       queries::lease;
    PUT  "/v1/queries/{id}/partials/{lease}"            queries::partial;
    POST "/v1/queries/{id}/partials/{lease}/decline"    queries::decline;
    PUT  "/v1/queries/{id}/result"                      queries::finish;
    GET  "/v1/queries/{id}/result"                      queries::result;
    GET  "/healthz"                                     operations::health;
    GET  "/readyz"                                      operations::readiness;
    GET  "/metrics"                                     operations::metrics;
    GET  "/openapi.json"                                operations::openapi;
};

/// From a path to its routes, each with its place in [`ROUTES`].
pub struct Router(matchit::Router<Vec<(usize, &'static Route)>>);

impl Router {
    pub fn new() -> Result<Self, Error> {
        let mut paths = BTreeMap::<_, Vec<_>>::new();
        for (index, route) in ROUTES.iter().enumerate() {
            paths.entry(route.path).or_default().push((index, route));
        }
        let mut router = matchit::Router::new();
        for (path, routes) in paths {
            router.insert(path, routes).map_err(|error| Error::Config(error.to_string()))?;
        }
        Ok(Self(router))
    }
}

/// The request is consumed before the future is made, so that a waiter does not keep it.
pub fn respond<'a>(
    relay: &'a Relay,
    ticket: &Ticket,
    request: Request<Incoming>,
) -> impl Future<Output = Reply> + use<'a> {
    let started = Instant::now();
    // A relay that is full is not dead, and that is when its metrics are wanted most.
    let paid = match is_operational(request.uri().path()) {
        true => ticket.pay_even_if_full(started),
        false => ticket.pay(started),
    };
    let dispatched = match paid {
        Ok(()) => dispatch(relay, request.map(Some)),
        Err(problem) => Err(Box::new(refuse(relay, &problem))),
    };
    finish(relay, started, dispatched)
}

fn is_operational(path: &str) -> bool {
    matches!(path, "/healthz" | "/readyz" | "/metrics")
}

async fn finish(relay: &Relay, started: Instant, dispatched: Dispatched<'_>) -> Reply {
    let (index, route, handling) = match dispatched {
        Ok(dispatched) => dispatched,
        Err(refusal) => return *refusal,
    };
    let reply = handling.await.unwrap_or_else(|problem| refuse(relay, &problem));
    let took = started.elapsed();
    relay.metrics.observe(index, took);
    // The route's pattern is logged, and nothing that the client wrote.
    let status = reply.status().as_u16();
    tracing::debug!(method = %route.method, route = route.path, status, ?took, "request");
    reply
}

type Dispatched<'a> = Result<(usize, &'static Route, BoxFuture<'a, Result<Reply>>), Box<Reply>>;

fn dispatch(relay: &Relay, request: Request<Option<Incoming>>) -> Dispatched<'_> {
    let Ok(matchit::Match { value: routes, .. }) = relay.router.0.at(request.uri().path()) else {
        return Err(Box::new(refuse(relay, &Problem::not_found("such route; see /openapi.json"))));
    };
    let method = if request.method() == Method::HEAD { &Method::GET } else { request.method() };
    if let Some(&(index, route)) = routes.iter().find(|(_, route)| route.method == method) {
        return Ok((index, route, (route.handler)(Call::new(relay, route, request))));
    }
    let allowed: Vec<_> = routes.iter().map(|(_, route)| route.method.as_str()).collect();
    let allowed = allowed.join(", ");
    let detail = format!("this route takes {allowed}");
    let mut reply =
        refuse(relay, &Problem::new(StatusCode::METHOD_NOT_ALLOWED, "bad-method", detail));
    reply.headers_mut().extend(HeaderValue::try_from(allowed).map(|value| (ALLOW, value)));
    Err(Box::new(reply))
}

fn refuse(relay: &Relay, problem: &Problem) -> Reply {
    relay.report(problem);
    relay.metrics.refuse(problem.status.as_u16(), problem.code);
    reply::problem(problem)
}
