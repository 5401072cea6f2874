//! What a party can do with its own secrets when it does not use the library.

use std::sync::Arc;

use fleetkey_core::api::{Delivery, Page};
use fleetkey_core::exchange::{self, Accepted, Broadcast, Candidate, Epoch, Exchange, Memory};
use fleetkey_core::exchange::{NextEpoch, Opened};
use fleetkey_core::keys::{GroupKey, KeyName, QuerierKey};
use fleetkey_core::query::{Bounds, Noisy, Posting, Query};
use fleetkey_core::trust::{Credential, Fleet, Trust};
use fleetkey_core::vault::Vault;
use fleetkey_core::{AsOf, Certified, DeviceId, Party, Secret, Signed, SoftKey};

use crate::world::*;

/// A class or a querier.
pub struct Insider {
    pub party: Party,
    pub credential: Signed<Credential>,
}

impl Insider {
    pub fn new(w: &World, identity: &Identity) -> Self {
        let party = party(w.authority.fleet(), identity.to_pem().unwrap().as_bytes());
        Self { credential: w.get(&format!("/v1/credentials/{}", party.id())), party }
    }

    pub fn attach<T>(&self, message: Signed<T>) -> Certified<T> {
        Certified { credential: self.credential.clone(), message }
    }

    pub fn broadcast(&self, w: &World, id: ExchangeId, number: u32) -> Broadcast {
        let page: Page<Candidate> = w.get(&format!("/v1/exchanges/{id}/candidates"));
        let (next, rng) = (NextEpoch::new(number, w.now()), &mut rand::rng());
        let made =
            exchange::finish(&w.trust(), &self.party, &w.exchange(id), &next, &page.entries, rng);
        let made = made.unwrap();
        Broadcast { header: self.attach(made.header), slots: made.slots }
    }

    pub fn lead(&self, w: &World, id: ExchangeId, number: u32) {
        let path = format!("/v1/exchanges/{id}/epochs/{number}");
        assert_eq!(w.upload("PUT", &path, &self.broadcast(w, id, number)), 204);
    }

    pub fn key(&self, w: &World, id: ExchangeId, number: u32) -> GroupKey {
        let epoch = w.epoch(id, number);
        let opened = match self.delivery(w, id, number).slot {
            Some(slot) => exchange::open(&self.party, &epoch, &slot),
            None => exchange::reopen(&self.party, &epoch),
        };
        let Opened::Key(key) = opened.unwrap() else { panic!("unconfirmed") };
        key
    }

    pub fn querier_key(&self, w: &World, id: ExchangeId) -> QuerierKey {
        let GroupKey::Querier(key) = self.key(w, id, 1) else { panic!("a device key") };
        key
    }

    pub fn delivery(&self, w: &World, id: ExchangeId, number: u32) -> Delivery {
        w.get(&format!("/v1/exchanges/{id}/epochs/{number}/slots/{}", self.party.id()))
    }

    /// Submits `sql`, unchecked.
    pub fn post(
        &self,
        w: &World,
        sql: &str,
        key: &QuerierKey,
        device: KeyName,
        size: u64,
    ) -> Query {
        self.post_with_plan(w, sql, &[], key, device, size)
    }

    /// The same, with any portable plan beside it.
    pub fn post_with_plan(
        &self,
        w: &World,
        sql: &str,
        plan: &[u8],
        key: &QuerierKey,
        device: KeyName,
        size: u64,
    ) -> Query {
        self.post_any(w, (sql, plan, None), key, device, size)
    }

    /// The same with noisy terms, if there are any, and then a frame in place of the plan.
    pub fn post_any(
        &self,
        w: &World,
        (sql, plan, noisy): (&str, &[u8], Option<Noisy>),
        key: &QuerierKey,
        device: KeyName,
        size: u64,
    ) -> Query {
        let mut bounds = Bounds::new(512, w.now().plus(DAY), w.now().plus(DAY));
        bounds.count = Some(size);
        let posting =
            Posting::with_plan(&w.trust(), sql, plan, key, device, bounds, &mut rand::rng());
        let posting = self.attach(match noisy {
            Some(_) => posting.unwrap().sign_extended(&self.party, noisy).unwrap(),
            None => self.party.sign(&posting.unwrap()).unwrap(),
        });
        let query = Query::verify(&w.trust(), &posting, AsOf::Archive).unwrap();
        assert_eq!(w.upload("PUT", &format!("/v1/queries/{}", query.id()), &posting), 204);
        query
    }
}

impl World {
    pub fn trust(&self) -> Trust {
        let mut trust = Trust::new(self.authority.fleet().clone());
        trust.update(&self.get("/v1/authority")).unwrap();
        trust
    }

    pub fn exchange(&self, id: ExchangeId) -> Exchange {
        let announcement = self.get(&format!("/v1/exchanges/{id}"));
        Exchange::verify(&self.trust(), &announcement, AsOf::Archive).unwrap()
    }

    pub fn epoch(&self, id: ExchangeId, number: u32) -> Accepted {
        let delivery: Delivery = self.get(&format!("/v1/exchanges/{id}/epochs/{number}"));
        let leader = delivery.leader.map(|id| self.get(&format!("/v1/credentials/{id}")));
        let (trust, exchange) = (self.trust(), self.exchange(id));
        let epoch =
            Epoch::verify(&trust, exchange, &delivery.header, leader.as_ref(), AsOf::Archive);
        Memory::default().accept(epoch.unwrap()).unwrap()
    }

    pub fn query(&self, id: QueryId) -> Query {
        Query::verify(&self.trust(), &self.get(&format!("/v1/queries/{id}")), AsOf::Archive)
            .unwrap()
    }

    #[track_caller]
    pub fn get<T: Wire>(&self, path: &str) -> T {
        let (status, body) = self.http("GET", path, &[], None);
        assert_eq!(status, 200, "{path}");
        T::from_cbor(&body, "document").unwrap()
    }

    pub fn upload(&self, method: &str, path: &str, document: &impl Wire) -> u16 {
        self.http(method, path, &document.to_cbor(), None).0
    }

    pub fn http(
        &self,
        method: &str,
        path: &str,
        body: &[u8],
        token: Option<&Secret>,
    ) -> (u16, Vec<u8>) {
        let config = ureq::Agent::config_builder().proxy(None).http_status_as_error(false);
        let agent: ureq::Agent = config.build().into();
        let head = ureq::http::Request::builder().method(method).uri(self.url() + path);
        let head = match token.map(|token| hex::encode(token.expose_secret())) {
            Some(token) => head
                .header("authorization", format!("Bearer {token}"))
                .header("content-type", "application/octet-stream"),
            None => head.header("content-type", "application/cbor"),
        };
        let reply = match method {
            "GET" => agent.run(head.body(()).unwrap()),
            _ => agent.run(head.body(body).unwrap()),
        };
        let mut reply = reply.unwrap();
        (reply.status().as_u16(), reply.body_mut().read_to_vec().unwrap())
    }
}

/// The party whose Ed25519 keys are in a key file.
pub fn party(fleet: &Fleet, pem: &[u8]) -> Party {
    let [signing, mac] =
        ["PRIVATE KEY", "FLEETKEY MAC SECRET"].map(|label| Secret::new(tail(pem, label)));
    let key = SoftKey::new(Algorithm::Ed25519, &signing, mac).unwrap();
    Party::new(fleet, key.public_key().clone(), Arc::new(key))
}

/// The last bytes of a PEM block.
pub fn tail<const N: usize>(pem: &[u8], label: &str) -> [u8; N] {
    let blocks = pem::parse_many(pem).unwrap();
    *blocks.iter().find(|block| block.tag() == label).unwrap().contents().last_chunk().unwrap()
}

/// The encoding of each field of a home's state.
pub fn state_fields(files: &Files) -> Vec<Vec<u8>> {
    let mut fields = Vec::new();
    resealed(files, "state", |state| {
        let mut decoder = minicbor::Decoder::new(state);
        let count = decoder.array().and_then(|_| decoder.u32()).and_then(|_| decoder.array());
        for _ in 0..count.unwrap().unwrap() {
            let start = decoder.position();
            decoder.skip().unwrap();
            fields.push(state[start..decoder.position()].to_vec());
        }
        state.into()
    });
    fields
}

/// A copy of a home, with the plain text of `file` changed and sealed again.
pub fn resealed(files: &Files, file: &str, edit: impl FnOnce(&[u8]) -> Vec<u8>) -> Disk {
    let pem = &files["identity.pem"];
    let party = party(&fleetkey::fleet_from_pem(pem).unwrap(), pem);
    let vault = Vault::new(&party, &DeviceId(tail(pem, "FLEETKEY HOME"))).unwrap();
    let plain = edit(&vault.open(file, &files[file]).unwrap());
    let mut files = files.clone();
    files.insert(file.into(), vault.seal(file, &plain, &mut rand::rng()));
    Disk::with(files)
}
