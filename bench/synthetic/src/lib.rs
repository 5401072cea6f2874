//! A made-up fleet with real keys, and the steps that its parties take.
//!
//! Every key comes from a fixed seed, so none of them protects anything.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use anyhow::{Context, Result, bail};
use fleetkey_core::exchange::{
    self, Accepted, Announcement, Candidate, Epoch, Exchange, Finished, Header, Memory, Mode,
    NextEpoch, Opened, ProvenSlot, Unconfirmed,
};
use fleetkey_core::keys::{GroupKey, Kind};
use fleetkey_core::trust::{Application, Credential, Fleet, Grants, Trust};
use fleetkey_core::{
    Algorithm, AsOf, Certified, KeyHolder, Party, Secret, Signed, SoftKey, Suite, Time,
};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rayon::prelude::*;

/// The time on every party's clock.
pub const NOW: Time = Time(1_800_000_000);
/// When credentials, exchanges and queries expire.
pub const END: Time = Time(1_810_000_000);
/// Checks are made against the clock, as they are in service.
pub const TODAY: AsOf = AsOf::Now(NOW);

/// An authority's fleet, with one querier.
pub struct World {
    /// What every party is provisioned with.
    pub trust: Trust,
    /// Who signs credentials.
    pub authority: Party,
    /// The querier.
    pub querier: Actor,
    /// The classes. A smaller fleet is a prefix of these.
    pub classes: Vec<Actor>,
}

/// An enrolled class or querier.
#[derive(Clone)]
pub struct Actor {
    /// Its identity.
    pub party: Party,
    /// What the authority signed for it.
    pub credential: Signed<Credential>,
    holder: Arc<CountingKey>,
}

/// An exchange that the querier has announced.
pub struct Announced {
    /// As a device fetches it.
    pub announcement: Certified<Announcement>,
    /// As the leader holds it.
    pub exchange: Exchange,
}

/// How often a party's secrets have been used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Uses {
    /// Signatures made.
    pub signatures: u32,
    /// MACs computed.
    pub macs: u32,
}

struct CountingKey {
    key: SoftKey,
    signatures: AtomicU32,
    macs: AtomicU32,
}

impl World {
    /// Founds a fleet and enrols everyone in it.
    pub fn new(suite: Suite, classes: usize) -> Result<Self> {
        let root = CountingKey::new(&mut rng(0))?;
        let fleet = Fleet::new(root.key.public_key().clone(), suite, false);
        let authority = root.party(&fleet);
        let enrol = |seed: usize, name: &str, grants| {
            let rng = &mut rng(seed as u64);
            let holder = CountingKey::new(rng)?;
            let party = holder.party(&fleet);
            let applicant = Application::new(&party, name.parse()?)?.verify(&fleet, rng)?;
            let credential = authority.sign(&applicant.credential(NOW.0, NOW, END, grants))?;
            Ok(Actor { party, credential, holder })
        };
        let mut grants = Grants::default();
        grants.allow.push("readings".parse()?);
        let querier = enrol(1, "grid", Some(grants))?;
        let class = |i| enrol(2 + i, &format!("meter-{i}"), None);
        let classes = (0..classes).into_par_iter().map(class).collect::<Result<_>>()?;
        Ok(Self { trust: Trust::new(fleet), authority, querier, classes })
    }

    /// Step 0.
    pub fn announce(&self, kind: Kind, mode: Mode, rng: &mut StdRng) -> Result<Announced> {
        let terms = exchange::announce(&self.trust, kind, mode, END, rng);
        let announcement = self.querier.certified(self.querier.party.sign(&terms)?);
        let exchange = Exchange::verify(&self.trust, &announcement, TODAY)?;
        Ok(Announced { announcement, exchange })
    }

    /// Step 2, led by the querier.
    pub fn finish(
        &self,
        exchange: &Exchange,
        epoch: u32,
        candidates: &[Candidate],
        rng: &mut StdRng,
    ) -> Result<Finished> {
        let (leader, next) = (&self.querier.party, NextEpoch::new(epoch, NOW));
        Ok(exchange::finish(&self.trust, leader, exchange, &next, candidates, rng)?)
    }

    /// Checks a header of the querier's, and takes it into an empty replay memory.
    pub fn accept(&self, exchange: Exchange, header: &Signed<Header>) -> Result<Accepted> {
        Ok(Memory::default().accept(Epoch::verify(&self.trust, exchange, header, None, TODAY)?)?)
    }

    /// Step 3, on a device that has never been online.
    pub fn receive(
        &self,
        class: &Actor,
        announcement: &Certified<Announcement>,
        header: &Signed<Header>,
        slot: &ProvenSlot,
    ) -> Result<Opened> {
        let exchange = Exchange::verify(&self.trust, announcement, TODAY)?;
        Ok(exchange::open(&class.party, &self.accept(exchange, header)?, slot)?)
    }
}

impl Actor {
    /// Step 1, as a relay hands it to the leader.
    pub fn candidate(&self, exchange: &Exchange) -> Result<Candidate> {
        let shares = exchange.terms().mode != Mode::Wrapped;
        let share = shares.then(|| exchange::share(&self.party, exchange)).transpose()?;
        Ok(Candidate { credential: self.credential.clone(), share })
    }

    /// This class's slot, as a relay would serve it.
    pub fn slot(&self, epoch: &Epoch, finished: &Finished) -> Result<ProvenSlot> {
        let mut slots = epoch.prove(finished.slots.clone())?;
        slots.find(|proven| proven.slot.class == self.party.id()).context("the class has no slot")
    }

    /// `message`, with this party's credential.
    pub fn certified<T>(&self, message: Signed<T>) -> Certified<T> {
        Certified { credential: self.credential.clone(), message }
    }

    /// What its [`KeyHolder`] has been asked for since the last call.
    pub fn take_uses(&self) -> Uses {
        let CountingKey { signatures, macs, .. } = &*self.holder;
        Uses { signatures: signatures.swap(0, Relaxed), macs: macs.swap(0, Relaxed) }
    }
}

/// A generator that gives the same values on every run.
pub fn rng(seed: u64) -> StdRng {
    StdRng::seed_from_u64(seed)
}

/// The key of an exchange that needs no confirmation.
pub fn key(opened: Opened) -> Result<GroupKey> {
    let Opened::Key(key) = opened else { bail!("the key has yet to be confirmed") };
    Ok(key)
}

/// What a confirmed exchange yields before its last two rounds.
pub fn unconfirmed(opened: Opened) -> Result<Unconfirmed> {
    let Opened::Unconfirmed(secret) = opened else { bail!("the exchange is not a confirmed one") };
    Ok(secret)
}

impl CountingKey {
    fn new(rng: &mut StdRng) -> Result<Arc<Self>> {
        let key = SoftKey::new(Algorithm::Ed25519, &Secret::random(rng), Secret::random(rng))?;
        Ok(Arc::new(Self { key, signatures: 0.into(), macs: 0.into() }))
    }

    fn party(self: &Arc<Self>, fleet: &Fleet) -> Party {
        Party::new(fleet, self.key.public_key().clone(), self.clone())
    }
}

impl KeyHolder for CountingKey {
    fn sign(&self, message: &[u8]) -> fleetkey_core::Result<[u8; 64]> {
        self.signatures.fetch_add(1, Relaxed);
        self.key.sign(message)
    }

    fn mac(&self, message: &[u8]) -> fleetkey_core::Result<Secret> {
        self.macs.fetch_add(1, Relaxed);
        self.key.mac(message)
    }
}
