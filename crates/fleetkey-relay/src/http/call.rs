//! The parts of a request that a handler reads.

use std::str::FromStr;
use std::time::Duration;

use fleetkey_core::Secret;
use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, HeaderValue, IF_NONE_MATCH};
use hyper::{Request, Uri};

use super::Route;
use super::upload::Upload;
use crate::problem::{Problem, Result};
use crate::relay::Relay;

/// Proxies and load balancers commonly give up after 60 seconds.
const LONGEST_WAIT: u64 = 50;

pub struct Call<'a> {
    pub relay: &'a Relay,
    pub body: Upload<'a>,
    pattern: &'static str,
    uri: Uri,
    authorization: Option<HeaderValue>,
    if_none_match: Option<HeaderValue>,
}

impl<'a> Call<'a> {
    pub fn new(relay: &'a Relay, route: &Route, request: Request<Option<Incoming>>) -> Self {
        let (mut head, body) = request.into_parts();
        Self {
            relay,
            body: Upload::new(relay, body),
            pattern: route.path,
            uri: head.uri,
            authorization: head.headers.remove(AUTHORIZATION),
            if_none_match: head.headers.remove(IF_NONE_MATCH),
        }
    }

    /// The segment of the path that stands where the route has `placeholder`.
    pub fn path<T: FromStr>(&self, placeholder: &str) -> Result<T> {
        let mut segments = self.pattern.split('/').zip(self.uri.path().split('/'));
        let segment = segments.find(|(pattern, _)| *pattern == placeholder);
        segment.and_then(|(_, text)| text.parse().ok()).ok_or_else(|| invalid(placeholder))
    }

    pub fn query<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        let mut pairs = form_urlencoded::parse(self.uri.query().unwrap_or_default().as_bytes());
        let value = pairs.find(|(key, _)| key == name);
        value.map(|(_, text)| text.parse().map_err(|_| invalid(name))).transpose()
    }

    pub fn wait(&self) -> Result<Duration> {
        Ok(Duration::from_secs(self.query("wait")?.unwrap_or(0).min(LONGEST_WAIT)))
    }

    /// The version of the protocol that the client speaks.
    pub fn version(&self) -> Result<u32> {
        Ok(self.query("v")?.unwrap_or(1))
    }

    pub fn token(&self) -> Option<Secret> {
        let (scheme, text) = self.authorization.as_ref()?.to_str().ok()?.split_once(' ')?;
        let mut token = [0; 32];
        hex::decode_to_slice(text, &mut token).ok()?;
        scheme.eq_ignore_ascii_case("Bearer").then(|| Secret::new(token))
    }

    /// Whether the client already has the version named `etag`.
    pub fn has(&self, etag: &HeaderValue) -> bool {
        let held = self.if_none_match.as_ref().and_then(|held| held.to_str().ok());
        held.is_some_and(|held| {
            held.split(',').any(|tag| etag == tag.trim().trim_start_matches("W/"))
        })
    }

    /// Lets go of the request. Its URI pins the connection's read buffer, and ten thousand waiters
    /// should not each keep one.
    pub fn into_relay(self) -> &'a Relay {
        self.relay
    }
}

pub fn invalid(name: &str) -> Problem {
    Problem::bad_request(format!("the URL has no valid {name}; see /openapi.json"))
}
