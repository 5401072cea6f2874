//! Deciding whether a write may be heard: under which trust, by whom, and in what.

use std::sync::Arc;

use fleetkey_core::exchange::{Epoch, Exchange};
use fleetkey_core::query::Query;
use fleetkey_core::trust::{Credential, Member, Role, Trust};
use fleetkey_core::{AsOf, ExchangeId, QueryId, Signed, Time};

use crate::problem::Result;
use crate::relay::Relay;
use crate::store::credentials::{self, Enrolment};
use crate::store::{epochs, exchanges, queries};

/// The moment and the trust under which one request is judged.
pub struct Judge<'a> {
    relay: &'a Relay,
    pub trust: Arc<Trust>,
    pub now: Time,
}

impl<'a> Judge<'a> {
    pub async fn new(relay: &'a Relay) -> Result<Self> {
        relay.refresh().await?;
        Ok(Self { relay, trust: relay.mirror.view().trust(), now: relay.config.now() })
    }

    pub fn as_of(&self) -> AsOf {
        AsOf::Now(self.now)
    }

    /// The credential that stands for a signer: the one that it sent, unless a newer one is stored.
    /// So a renewal helps a device that has yet to hear of it, and a narrower one binds at once.
    pub async fn signer(&self, offered: Signed<Credential>) -> Result<Enrolment> {
        let offered = Enrolment::verify(&self.trust, offered)?;
        let (id, generation) = (offered.id, self.trust.generation());
        if self.relay.mirror.view().serial(&id) <= Some(offered.credential.serial) {
            return Ok(offered);
        }
        let stored = self.relay.readers.read(move |sql| credentials::get(sql, id, generation));
        stored.await?.map_or(Ok(offered), |stored| Enrolment::verify(&self.trust, stored))
    }

    pub fn admit(&self, signer: &Enrolment, role: Role) -> Result<Member> {
        Ok(self.trust.admit_verified(signer.credential.clone(), role, self.as_of())?)
    }

    /// An exchange that is open now. If `signer` announced it, its credential is the one to go by.
    pub async fn exchange(&self, id: ExchangeId, signer: &Enrolment) -> Result<Arc<Exchange>> {
        if let Some(exchange) = self.relay.mirror.view().exchange(&id, self.now) {
            return Ok(exchange);
        }
        let stored = self.relay.readers.read(move |sql| exchanges::get(sql, id)).await?;
        let mut renewed = stored.clone();
        renewed.credential = signer.signed.clone();
        let verify = |announcement| Exchange::verify(&self.trust, announcement, self.as_of());
        Ok(Arc::new(verify(&stored).or_else(|refusal| verify(&renewed).or(Err(refusal)))?))
    }

    /// A stored epoch of an exchange that is open now.
    pub async fn epoch(&self, id: ExchangeId, number: u32, signer: &Enrolment) -> Result<Epoch> {
        let exchange = Exchange::clone(&*self.exchange(id, signer).await?);
        let generation = self.trust.generation();
        let stored = self.relay.readers.read(move |sql| {
            let (_, delivery) = epochs::delivery(sql, id, number, None)?;
            let leader = delivery.leader.map(|key| credentials::get(sql, key, generation));
            Ok((delivery.header, leader.transpose()?.flatten()))
        });
        let (header, leader) = stored.await?;
        Ok(Epoch::verify(&self.trust, exchange, &header, leader.as_ref(), self.as_of())?)
    }

    /// A query that is valid now, whether or not it has a result.
    pub async fn query(&self, id: QueryId) -> Result<Arc<Query>> {
        if let Some((query, _)) = self.relay.mirror.view().query(&id, self.now) {
            return Ok(query.clone());
        }
        let stored = self.relay.readers.read(move |sql| queries::get(sql, id)).await?;
        Ok(Arc::new(Query::verify(&self.trust, &stored, self.as_of())?))
    }
}
