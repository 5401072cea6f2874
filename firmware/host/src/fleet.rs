//! Everyone but the emulated device: an authority, a querier, and the other classes.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context as _, Result, bail, ensure};
use fleetkey_core::exchange::{self, Announcement, Candidate, Epoch, Exchange, Memory};
use fleetkey_core::exchange::{Mode, NextEpoch, Opened, ProvenSlot, Share};
use fleetkey_core::keys::Kind;
use fleetkey_core::trust::{self, Application, Bulletin, Credential, Grants, Role, Trust};
use fleetkey_core::{Algorithm, AsOf, Certified, Fingerprint, KeyId, Party, Secret};
use fleetkey_core::{Signed, SoftKey, Suite, Time};
use fleetkey_link::{Notice, Request};
use rayon::prelude::*;

use crate::emulator::Emulator;

/// How long an exchange lasts. Credentials last twice as long.
pub const DAY: Duration = Duration::from_secs(86_400);

/// A synthetic fleet with fresh keys.
pub struct Fleet {
    pub trust: Trust,
    pub querier: Enrolled,
    /// Sorted by id. The device is of the first, since no slot has a longer Merkle path.
    pub classes: Vec<Enrolled>,
    pub now: Time,
    authority: Party,
}

/// A class or a querier, with its secrets.
pub struct Enrolled {
    pub party: Party,
    pub credential: Signed<Credential>,
    secrets: [Secret; 2],
}

/// An exchange, and the classes that stand for a slot in it.
pub struct Session {
    pub announcement: Certified<Announcement>,
    pub exchange: Exchange,
    /// In the order of [`Fleet::classes`].
    pub candidates: Vec<Candidate>,
}

/// One epoch: what the device is sent, and the key that its leader holds.
#[derive(Clone)]
pub struct Sent {
    pub notice: Notice,
    pub slot: ProvenSlot,
    pub fingerprint: Fingerprint,
}

impl Fleet {
    /// Founds a fleet, and enrols one querier and `classes` classes.
    pub fn found(suite: Suite, classes: usize) -> Result<Self> {
        let key = holder(&fresh_secrets())?;
        let charter = trust::Fleet::new(key.public_key().clone(), suite, false);
        let authority = Party::new(&charter, key.public_key().clone(), key);
        let now = Time(SystemTime::UNIX_EPOCH.elapsed()?.as_secs());
        let enrol = |name: &str, grants| Enrolled::new(&charter, &authority, now, name, grants);

        let mut grants = Grants::default();
        grants.allow = vec!["readings.time".parse()?, "readings.kwh".parse()?];
        let querier = enrol("grid", Some(grants))?;
        let classes = (0..classes).into_par_iter().map(|i| enrol(&format!("meter-{i}"), None));
        let mut classes: Vec<Enrolled> = classes.collect::<Result<_>>()?;
        classes.sort_by_key(|class| class.party.id());
        Ok(Self { trust: Trust::new(charter), querier, classes, now, authority })
    }

    /// Enrols another querier.
    pub fn new_querier(&self, grants: Grants) -> Result<Enrolled> {
        Enrolled::new(self.trust.fleet(), &self.authority, self.now, "grid", Some(grants))
    }

    /// Gives `device` the secrets of the first class, and expects `reply`.
    pub fn provision(&self, device: &mut Emulator, reply: &str) -> Result<()> {
        let [signing, mac] = self.classes[0].secrets.each_ref().map(|s| &s.expose_secret()[..]);
        let fleet = &self.trust.fleet().to_bytes();
        device.expect("provisioning", &Request::Provision { fleet, signing, mac }, reply)
    }

    /// Issues the next revocation list.
    pub fn revoke(&mut self, keys: &[(KeyId, Role)]) -> Result<Bulletin> {
        let mut bulletin = self.trust.bulletin().clone();
        bulletin.revocations = Some(self.authority.sign(&self.trust.revocations().next(keys))?);
        self.trust.update(&bulletin)?;
        Ok(bulletin)
    }

    /// Changes the authority's key, and signs every credential again.
    pub fn roll_over(&mut self) -> Result<Bulletin> {
        let key = holder(&fresh_secrets())?;
        let rollover = trust::Rollover::new(self.trust.generation() + 1, key.public_key().clone());
        let mut bulletin = self.trust.bulletin().clone();
        bulletin.rollovers.push(self.authority.sign(&rollover)?);
        self.authority = Party::new(self.trust.fleet(), key.public_key().clone(), key);
        bulletin.revocations = Some(self.authority.sign(&self.trust.revocations().next(&[]))?);
        for member in self.classes.iter_mut().chain([&mut self.querier]) {
            member.credential =
                self.authority.sign(&*self.trust.credential(&member.credential)?)?;
        }
        self.trust.update(&bulletin)?;
        Ok(bulletin)
    }

    /// Step 0, with nobody yet standing for a slot.
    pub fn announce(&self, kind: Kind, mode: Mode) -> Result<Session> {
        let terms =
            exchange::announce(&self.trust, kind, mode, self.now.plus(DAY), &mut rand::rng());
        let message = self.querier.party.sign(&terms)?;
        let announcement = Certified { credential: self.querier.credential.clone(), message };
        let exchange = Exchange::verify(&self.trust, &announcement, AsOf::Now(self.now))?;
        Ok(Session { announcement, exchange, candidates: Vec::new() })
    }

    /// Steps 0 and 1, for the first `classes` classes. The first one's share comes from `device`.
    pub fn start(
        &self,
        kind: Kind,
        mode: Mode,
        classes: usize,
        device: &mut Emulator,
    ) -> Result<Session> {
        let mut session = self.announce(kind, mode)?;
        let share = |class: &Enrolled| exchange::share(&class.party, &session.exchange);
        let candidates = self.classes[..classes].par_iter().map(|class| {
            let share = (mode != Mode::Wrapped).then(|| share(class)).transpose()?;
            Ok(Candidate { credential: class.credential.clone(), share })
        });
        session.candidates = candidates.collect::<Result<_>>()?;

        if let Some(classmates) = session.candidates[0].share.take() {
            let printed = device.ask(&session.share(self.now), "share")?;
            let devices = Signed::<Share>::from_bytes(hex::decode(printed)?);
            ensure!(devices == classmates, "the firmware's share is not its classmate's");
            session.candidates[0].share = Some(devices);
        }
        Ok(session)
    }

    /// Step 2. The querier leads for its own key, and the second class for the device key.
    pub fn finish(&self, session: &Session, number: u32) -> Result<Sent> {
        let Session { announcement, exchange, candidates } = session;
        let by_class = exchange.terms().kind == Kind::Device;
        let Enrolled { party, credential, .. } =
            if by_class { &self.classes[1] } else { &self.querier };
        let next = NextEpoch::new(number, self.now);
        let made =
            exchange::finish(&self.trust, party, exchange, &next, candidates, &mut rand::rng())?;
        ensure!(made.slots.len() == candidates.len(), "left out: {:?}", made.refused);

        let (header, leader) = (made.header, by_class.then(|| credential.clone()));
        let as_of = AsOf::Now(self.now);
        let epoch = Epoch::verify(&self.trust, exchange.clone(), &header, leader.as_ref(), as_of)?;
        let mut slots = epoch.prove(made.slots)?;
        let (slot, second) = slots.next().zip(slots.next()).context("two classes are needed")?;

        let epoch = Memory::default().accept(epoch)?;
        let opened = match by_class {
            true => exchange::open(party, &epoch, &second)?,
            false => exchange::reopen(party, &epoch)?,
        };
        let Opened::Key(key) = opened else { bail!("the key is unconfirmed") };
        let notice = Notice { announcement: announcement.clone(), header, leader };
        Ok(Sent { notice, slot, fingerprint: key.fingerprint() })
    }
}

impl Enrolled {
    fn new(
        fleet: &trust::Fleet,
        authority: &Party,
        now: Time,
        name: &str,
        grants: Option<Grants>,
    ) -> Result<Self> {
        let secrets = fresh_secrets();
        let key = holder(&secrets)?;
        let party = Party::new(fleet, key.public_key().clone(), key);
        let applicant = Application::new(&party, name.parse()?)?.verify(fleet, &mut rand::rng())?;
        let credential =
            authority.sign(&applicant.credential(1, now, now.plus(2 * DAY), grants))?;
        Ok(Self { party, credential, secrets })
    }
}

impl Session {
    /// The request for the device's share.
    pub fn share(&self, now: Time) -> Request<'static> {
        Request::Share { now, announcement: self.announcement.clone() }
    }
}

impl Sent {
    /// The request to accept this epoch's header.
    pub fn accept(&self, now: Time) -> Request<'static> {
        Request::Accept { now, notice: self.notice.clone() }
    }

    /// Sends the header, which must be accepted, and then the slot, which must give `reply`.
    pub fn deliver(&self, case: &str, now: Time, device: &mut Emulator, reply: &str) -> Result<()> {
        device.expect(case, &self.accept(now), "ready")?;
        device.expect(case, &Request::Open(self.slot.clone()), reply)
    }

    /// This epoch, after a relay has made `change` to it.
    pub fn altered(&self, change: impl FnOnce(&mut Self)) -> Self {
        let mut sent = self.clone();
        change(&mut sent);
        sent
    }

    /// What a device with the leader's key prints.
    pub fn key(&self) -> String {
        format!("key {}", self.fingerprint)
    }
}

fn fresh_secrets() -> [Secret; 2] {
    std::array::from_fn(|_| Secret::random(&mut rand::rng()))
}

fn holder([signing, mac]: &[Secret; 2]) -> Result<Arc<SoftKey>> {
    Ok(Arc::new(SoftKey::new(Algorithm::Ed25519, signing, mac.clone())?))
}
