//! Reading a body within the limits on its size, its speed and the memory of all bodies.

use bytes::Bytes;
use fleetkey_core::{Certified, Error, Message, Wire, check_items, limits};
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body, Incoming};
use tokio::time::timeout_at;

use crate::net::{Held, Pace, Sender};
use crate::problem::{Problem, Result};
use crate::relay::Relay;

/// Room for CBOR's framing, and for fields that a later version adds.
pub const SLACK: usize = 256;
const FIRST_LOOK: usize = 4 << 10;

pub struct Upload<'a> {
    relay: &'a Relay,
    /// A request from within the relay has none.
    body: Option<Incoming>,
    received: usize,
    pace: Option<Pace>,
}

impl<'a> Upload<'a> {
    pub fn new(relay: &'a Relay, body: Option<Incoming>) -> Self {
        Self { relay, body, received: 0, pace: None }
    }

    /// A signed message and its credential, unchecked, and the memory that they stand for.
    pub async fn certified<T: Message>(&mut self) -> Result<(Certified<T>, Held)>
    where
        Certified<T>: Wire,
    {
        let limit = limits::CREDENTIAL_BYTES + T::MAX_BYTES + SLACK;
        let bytes = self.document(limit, T::NAME, SLACK).await?;
        Ok((decode(&bytes, T::NAME, SLACK)?, bytes))
    }

    /// A stranger's CBOR, for [`decode`]. If its first bytes rule it out, the rest is not read.
    pub async fn document(
        &mut self,
        limit: usize,
        what: &'static str,
        items: usize,
    ) -> Result<Held> {
        let mut held = self.relay.budget.empty();
        self.fill(&mut held, FIRST_LOOK, limit, Sender::Stranger).await?;
        count_items(&held, what, items)?;
        self.fill(&mut held, usize::MAX, limit, Sender::Stranger).await?;
        Ok(held)
    }

    pub async fn all(&mut self, limit: usize, from: Sender) -> Result<Held> {
        let mut held = self.relay.budget.empty();
        self.fill(&mut held, usize::MAX, limit, from).await?;
        Ok(held)
    }

    /// Reads on until `held` has `enough` bytes or the body ends.
    pub async fn fill(
        &mut self,
        held: &mut Held,
        enough: usize,
        limit: usize,
        from: Sender,
    ) -> Result<()> {
        let expected = self.promised().unwrap_or(limit);
        while held.len() < enough
            && let Some(chunk) = self.next(limit).await?
        {
            self.relay.budget.append(held, &chunk, expected, from)?;
        }
        Ok(())
    }

    /// Reads the rest and keeps none of it, so that a client on a slow link hears the reply.
    pub async fn discard(&mut self, limit: usize) -> Result<()> {
        while self.next(limit).await?.is_some() {}
        Ok(())
    }

    async fn next(&mut self, limit: usize) -> Result<Option<Bytes>> {
        self.check_size(limit)?;
        let Some(body) = &mut self.body else { return Ok(None) };
        let pace = self.pace.get_or_insert_with(|| Pace::new(&self.relay.config.limits));
        let slow = "the body arrived too slowly; try again on a better link";
        let frame = timeout_at(pace.deadline(), body.frame())
            .await
            .map_err(|_| Problem::new(StatusCode::REQUEST_TIMEOUT, "too-slow", slow))?
            .transpose()
            .map_err(|_| Problem::bad_request("the body was cut short; send it again"))?;
        let Some(chunk) = frame.and_then(|frame| frame.into_data().ok()) else { return Ok(None) };
        pace.advance(chunk.len());
        self.received += chunk.len();
        self.check_size(limit).map(|()| Some(chunk))
    }

    fn check_size(&self, limit: usize) -> Result<()> {
        if self.promised().unwrap_or(self.received) > limit {
            return Err(Problem::too_large(format!("this body may have at most {limit} bytes")));
        }
        Ok(())
    }

    /// The length of the whole body, if the client gave one.
    fn promised(&self) -> Option<usize> {
        let rest = self.body.as_ref()?.size_hint().exact()?;
        Some(usize::try_from(rest).unwrap_or(usize::MAX).saturating_add(self.received))
    }
}

/// Decodes a document of at most `items` CBOR items.
pub fn decode<T: Wire>(bytes: &[u8], what: &'static str, items: usize) -> Result<T> {
    count_items(bytes, what, items)?;
    Ok(T::from_cbor(bytes, what)?)
}

/// `bytes` may stop anywhere.
fn count_items(bytes: &[u8], what: &'static str, items: usize) -> Result<()> {
    check_items(bytes, what, items).map_err(|error| match error {
        Error::TooLarge { .. } => Problem::too_large(format!(
            "the {what} has more than {items} items, or nests too deeply"
        )),
        other => other.into(),
    })
}
