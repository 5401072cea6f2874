//! Counts what passes between devices and the relay.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fleetkey::relay::{Http, Request, Response, Transport};

/// Totals over all devices. Bytes are those of bodies, without HTTP's own.
#[derive(Default)]
pub struct Traffic {
    /// All requests.
    pub requests: AtomicU64,
    /// Those with a body.
    pub uploads: AtomicU64,
    /// Those with a share.
    pub share_uploads: AtomicU64,
    /// Bytes sent.
    pub bytes_up: AtomicU64,
    /// Bytes received.
    pub bytes_down: AtomicU64,
}

pub struct Meter(pub Http, pub Arc<Traffic>);

impl Transport for Meter {
    fn send(&self, request: &Request<'_>) -> io::Result<Response> {
        let Self(http, traffic) = self;
        traffic.requests.fetch_add(1, Relaxed);
        if !request.body.is_empty() {
            traffic.uploads.fetch_add(1, Relaxed);
            traffic.share_uploads.fetch_add(request.path.ends_with("/shares").into(), Relaxed);
            traffic.bytes_up.fetch_add(request.body.len() as u64, Relaxed);
        }
        let response = http.send(request)?;
        traffic.bytes_down.fetch_add(response.body.len() as u64, Relaxed);
        Ok(response)
    }
}
