//! The parties of a synthetic fleet, and the requests that they would send.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use fleetkey_core::api::{Delivery, Page, Publication};
use fleetkey_core::exchange::{
    self, Bid, Broadcast, Candidate, Epoch, Exchange, Memory, Mode, NextEpoch, Opened, Rekey,
};
use fleetkey_core::keys::{GroupKey, Kind, QuerierKey};
use fleetkey_core::query::{Bounds, Posting, Query};
use fleetkey_core::trust::{Application, Credential, Fleet, Grants, Revocations, Rollover, Trust};
use fleetkey_core::{
    Algorithm, AsOf, Certified, KeyId, LeaseId, Message, Party, QueryId, Secret, Signed, SoftKey,
    Suite, Time, Wire,
};
use rand::{SeedableRng, rngs::StdRng};
use sha2::{Digest, Sha256};

use super::client::{Client, Request};

pub const START: Time = Time(1_800_000_000);
pub const HOUR: u64 = 3600;
pub const DAY: u64 = 24 * HOUR;
pub const ANSWER_BYTES: usize = 256;

/// The authority, with what it has said so far.
pub struct Cast {
    pub trust: Trust,
    authority: Party,
    rng: Mutex<StdRng>,
}

#[derive(Clone)]
pub struct Actor {
    pub party: Party,
    pub content: Credential,
    pub credential: Signed<Credential>,
}

/// A query, with the token that its devices would derive.
pub struct Asked {
    pub id: QueryId,
    pub token: String,
    pub submit: Request,
}

pub fn after(seconds: u64) -> Time {
    START.plus(Duration::from_secs(seconds))
}

impl Cast {
    pub fn new(name: &str) -> Self {
        let key = key(name);
        let fleet = Fleet::new(key.public_key().clone(), Suite::X25519, false);
        let authority = Party::new(&fleet, key.public_key().clone(), Arc::new(key));
        Self { trust: Trust::new(fleet), authority, rng: Mutex::new(StdRng::seed_from_u64(1)) }
    }

    pub fn fleet(&self) -> Fleet {
        self.trust.fleet().clone()
    }

    pub fn class(&self, name: &str) -> Actor {
        self.enrol(name, None)
    }

    pub fn classes(&self, count: usize) -> Vec<Actor> {
        (0..count).map(|index| self.class(&format!("meter-{index}"))).collect()
    }

    pub fn querier(&self, name: &str) -> Actor {
        self.enrol(name, Some(Grants::default()))
    }

    /// The next credential for the same key.
    pub fn reissue(&self, actor: &Actor, change: impl FnOnce(&mut Credential)) -> Actor {
        let mut content = actor.content.clone();
        content.serial += 1;
        change(&mut content);
        let credential = self.authority.sign(&content).unwrap();
        Actor { party: actor.party.clone(), content, credential }
    }

    pub fn revoke(&mut self, actor: &Actor) {
        let mut bulletin = self.trust.bulletin().clone();
        let list = self.trust.revocations().next(&[(actor.id(), actor.content.role)]);
        bulletin.revocations = Some(self.authority.sign(&list).unwrap());
        self.trust.update(&bulletin).unwrap();
    }

    pub fn roll_over(&mut self) {
        self.roll_over_to(&self.trust.revocations().next(&[]));
    }

    /// The new key's first list may have any number.
    pub fn roll_over_to(&mut self, list: &Revocations) {
        let (next, mut bulletin) = (self.party("next-authority"), self.trust.bulletin().clone());
        let rollover = Rollover::new(self.trust.generation() + 1, next.public_key().clone());
        bulletin.rollovers.push(self.authority.sign(&rollover).unwrap());
        bulletin.revocations = Some(next.sign(list).unwrap());
        self.trust.update(&bulletin).unwrap();
        self.authority = next;
    }

    pub fn publish<'a>(&self, actors: impl IntoIterator<Item = &'a Actor>) -> Request {
        let mut publication = Publication::default();
        publication.bulletin = self.trust.bulletin().clone();
        publication.credentials =
            actors.into_iter().map(|actor| actor.credential.clone()).collect();
        Request::new("POST", "/v1/authority", publication.to_cbor())
    }

    /// An exchange that lasts a day.
    pub fn announce(&self, querier: &Actor, kind: Kind, mode: Mode) -> (Exchange, Request) {
        let terms = exchange::announce(&self.trust, kind, mode, after(DAY), &mut *self.rng());
        self.announce_terms(querier, &terms)
    }

    pub fn announce_terms(
        &self,
        by: &Actor,
        terms: &exchange::Announcement,
    ) -> (Exchange, Request) {
        let signed = by.certify(terms);
        let exchange = Exchange::verify(&self.trust, &signed, AsOf::Archive).unwrap();
        let request = Request::new("PUT", path(&exchange, ""), signed.to_cbor());
        (exchange, request)
    }

    pub fn finish(
        &self,
        leader: &Actor,
        exchange: &Exchange,
        next: &NextEpoch,
        candidates: &[Candidate],
    ) -> Broadcast {
        let rng = &mut *self.rng();
        let made =
            exchange::finish(&self.trust, &leader.party, exchange, next, candidates, rng).unwrap();
        Broadcast { header: leader.with(made.header), slots: made.slots }
    }

    /// Epoch `number`, for the candidates that the relay lists.
    pub fn lead(
        &self,
        relay: &Client,
        leader: &Actor,
        exchange: &Exchange,
        number: u32,
    ) -> Broadcast {
        self.finish(leader, exchange, &NextEpoch::new(number, START), &candidates(relay, exchange))
    }

    /// Opens an epoch from nothing but what the relay serves, as a late device does.
    pub fn open(&self, relay: &Client, actor: &Actor, exchange: &Exchange, number: u32) -> Opened {
        let exchange =
            Exchange::verify(&self.trust, &relay.fetch(path(exchange, "")), AsOf::Archive).unwrap();
        let slot = format!("/epochs/{number}/slots/{}", actor.id());
        let Delivery { header, leader, slot, .. } = relay.fetch(path(&exchange, &slot));
        let leader = leader.map(|key| relay.fetch(format!("/v1/credentials/{key}")));
        let epoch = Epoch::verify(&self.trust, exchange, &header, leader.as_ref(), AsOf::Archive);
        let epoch = Memory::default().accept(epoch.unwrap()).unwrap();
        match slot {
            Some(slot) => exchange::open(&actor.party, &epoch, &slot).unwrap(),
            None => exchange::reopen(&actor.party, &epoch).unwrap(),
        }
    }

    /// A query that collects for an hour and lasts a day, under keys that no relay has seen.
    pub fn ask(&self, querier: &Actor, count: Option<u64>, answer_size: usize) -> Asked {
        let key = self.querier_key(querier);
        let mut bounds = Bounds::new(answer_size as u32, after(HOUR), after(DAY));
        bounds.count = count;
        let posting =
            Posting::new(&self.trust, "SELECT 1", &key, key.name(), bounds, &mut *self.rng());
        let signed = querier.certify(&posting.unwrap());
        let query = Query::verify(&self.trust, &signed, AsOf::Archive).unwrap();
        Asked {
            id: query.id(),
            token: hex::encode(query.token(&key).unwrap().expose_secret()),
            submit: Request::new("PUT", format!("/v1/queries/{}", query.id()), signed.to_cbor()),
        }
    }

    /// The submission of a copy of `model` with another salt, which is cheaper to make.
    pub fn ask_again(&self, querier: &Actor, model: &Asked, salt: u64) -> Request {
        let verify = |signed| Query::verify(&self.trust, signed, AsOf::Archive).unwrap();
        let original = Certified::from_cbor(&model.submit.body, "query").unwrap();
        let mut posting = verify(&original).posting().clone();
        posting.salt = u128::from(salt).to_be_bytes();
        let signed = querier.certify(&posting);
        Request::new("PUT", format!("/v1/queries/{}", verify(&signed).id()), signed.to_cbor())
    }

    fn querier_key(&self, querier: &Actor) -> QuerierKey {
        let (exchange, _) = self.announce(querier, Kind::Querier, Mode::Wrapped);
        let class = Candidate { credential: self.class("keyholder").credential, share: None };
        let header = self.finish(querier, &exchange, &NextEpoch::new(1, START), &[class]).header;
        let epoch = Epoch::verify(&self.trust, exchange, &header.message, None, AsOf::Archive);
        let epoch = Memory::default().accept(epoch.unwrap()).unwrap();
        match exchange::reopen(&querier.party, &epoch).unwrap() {
            Opened::Key(GroupKey::Querier(key)) => key,
            other => panic!("{other:?}"),
        }
    }

    fn enrol(&self, name: &str, grants: Option<Grants>) -> Actor {
        let party = self.party(name);
        let application = Application::new(&party, name.parse().unwrap()).unwrap();
        let applicant = application.verify(self.trust.fleet(), &mut *self.rng()).unwrap();
        let content = applicant.credential(1, Time(START.0 - DAY), after(365 * DAY), grants);
        Actor { credential: self.authority.sign(&content).unwrap(), party, content }
    }

    fn party(&self, name: &str) -> Party {
        let key = key(name);
        Party::new(self.trust.fleet(), key.public_key().clone(), Arc::new(key))
    }

    fn rng(&self) -> MutexGuard<'_, StdRng> {
        self.rng.lock().unwrap()
    }
}

impl Actor {
    pub fn id(&self) -> KeyId {
        self.party.id()
    }

    pub fn certify<T: Message>(&self, message: &T) -> Certified<T> {
        self.with(self.party.sign(message).unwrap())
    }

    pub fn with<T>(&self, message: Signed<T>) -> Certified<T> {
        Certified { credential: self.credential.clone(), message }
    }

    pub fn share(&self, exchange: &Exchange) -> Request {
        post(exchange, "/shares", &self.with(exchange::share(&self.party, exchange).unwrap()))
    }

    pub fn bid(&self, exchange: &Exchange, epoch: u32, connected: u64) -> Request {
        let bid = Bid::new(exchange.id(), epoch, LeaseId(self.id().0), connected);
        post(exchange, "/lease", &self.certify(&bid))
    }

    pub fn rekey(
        &self,
        exchange: &Exchange,
        after: u32,
        issued: u64,
        without: &[&Actor],
    ) -> Request {
        let mut rekey = Rekey::new(exchange.id(), after, Time(issued));
        rekey.without = without.iter().map(|class| class.id()).collect();
        post(exchange, "/rekey", &self.certify(&rekey))
    }
}

impl Asked {
    pub fn path(&self, rest: &str) -> String {
        format!("/v1/queries/{}{rest}", self.id)
    }

    pub fn upload(&self, method: &'static str, rest: &str, body: Vec<u8>) -> Request {
        Request::new(method, self.path(rest), body)
            .header("authorization", &format!("Bearer {}", self.token))
    }

    /// A stand-in for a sealed answer. It starts with its own tag, which is spread as a MAC's is.
    pub fn answer(&self, device: u64, size: usize) -> Request {
        let mut body = Sha256::digest(device.to_be_bytes())[..16].to_vec();
        let rest = format!("/answers/{}", hex::encode(&body));
        body.resize(size, 0);
        self.upload("PUT", &rest, body)
    }

    pub fn lease(&self) -> Request {
        self.upload("POST", "/lease", Vec::new())
    }
}

pub fn path(exchange: &Exchange, rest: &str) -> String {
    format!("/v1/exchanges/{}{rest}", exchange.id())
}

pub fn post(exchange: &Exchange, rest: &str, document: &impl Wire) -> Request {
    Request::new("POST", path(exchange, rest), document.to_cbor())
}

pub fn put_epoch(exchange: &Exchange, number: u32, broadcast: &Broadcast) -> Request {
    Request::new("PUT", path(exchange, &format!("/epochs/{number}")), broadcast.to_cbor())
}

/// An unsigned publication that cannot be ruled out before its last byte: one long byte string.
pub fn plausible(size: u32) -> Request {
    let mut body = [&[0x5a][..], &(size - 5).to_be_bytes()].concat();
    body.resize(size as usize, 0);
    Request::new("POST", "/v1/authority", body)
}

pub fn candidates(relay: &Client, exchange: &Exchange) -> Vec<Candidate> {
    let (mut all, mut query) = (Vec::new(), String::new());
    loop {
        let page: Page<Candidate> = relay.fetch(path(exchange, &format!("/candidates{query}")));
        all.extend(page.entries);
        match page.next {
            Some(key) => query = format!("?after={key}"),
            None => return all,
        }
    }
}

pub fn fingerprint(opened: Opened) -> fleetkey_core::Fingerprint {
    match opened {
        Opened::Key(key) => key.fingerprint(),
        Opened::Unconfirmed(_) => panic!("the key is not confirmed"),
    }
}

fn key(name: &str) -> SoftKey {
    let secret = |usage: &str| Secret::new(Sha256::digest(format!("{usage} {name}")).into());
    SoftKey::new(Algorithm::Ed25519, &secret("sign"), secret("mac")).unwrap()
}
