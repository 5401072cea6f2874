//! The envelopes of a query.

use std::collections::BTreeSet;

use fleetkey_core::exchange::Mode;
use fleetkey_core::keys::{DeviceKey, Kind, QuerierKey};
use fleetkey_core::query::*;
use fleetkey_core::trust::Role;
use fleetkey_core::*;
use minicbor::bytes::ByteVec;
use rand_core::Rng;

use crate::by_hand::{self, Bytes32, Hand, resign};
use crate::world::*;

pub const SQL: &str = "SELECT sum(kwh) FROM readings";
const BOUNDS: (u32, Time, Time) = (256, NOW, CLOSE);

/// A query, with its keys.
pub struct Asked {
    pub key: QuerierKey,
    pub device_key: DeviceKey,
    pub posting: Certified<Posting>,
    pub query: Query,
    pub courier: Courier,
    /// The bytes of the querier key and the device key.
    pub raw: [Bytes32; 2],
    pub parcel_key: Bytes32,
}

impl Asked {
    pub fn new(w: &World) -> Self {
        let (hand, class) = (Hand(w.fleet()), &w.classes[0]);
        let casts = KINDS.map(|kind| w.start(kind, Mode::Adaptive));
        let raw =
            casts.each_ref().map(|c| hand.steps(&class.keys, c, &c.download(class).slot.slot).key);
        let [key, device_key] = casts.each_ref().map(|cast| w.key(cast, class));
        let (key, name) = (as_querier_key(key), device_key.name());
        let bounds = Bounds::new(BOUNDS.0, BOUNDS.1, BOUNDS.2);
        let posting = Posting::new(&w.trust, SQL, &key, name, bounds, &mut w.rng()).unwrap();
        let posting = w.querier.certified(w.querier.sign(&posting).unwrap());
        let query = Query::verify(&w.trust, &posting, TODAY).unwrap();
        let device_key = as_device_key(device_key);
        let courier = Courier::new(&query, &device_key).unwrap();
        let parcel_key = hand.kdf(&raw[1], "parcel key", &[&query.id().0]);
        Self { key, device_key, posting, query, courier, raw, parcel_key }
    }

    /// The answer of device `n`, whose content is `n`.
    pub fn answer(&self, w: &World, n: u8) -> (Tag, Vec<u8>) {
        self.courier.seal_answer(&DeviceId([n; 16]), &[n], &mut w.rng()).unwrap()
    }

    /// Merges by concatenation, so that a device counted twice shows twice.
    pub fn merge(&self, w: &World, parcels: &[&Vec<u8>]) -> (Vec<u8>, Vec<u8>) {
        let (range, contents) = self.courier.open_batch(parcels).unwrap();
        let content = contents.concat();
        (self.courier.seal_partial(range, &content, &mut w.rng()).unwrap(), content)
    }

    /// This query, changed and signed by `querier`.
    fn again(
        &self,
        w: &World,
        querier: &Actor,
        change: impl FnOnce(&mut Posting),
    ) -> Result<Query> {
        let posting = querier.certified(resign(querier, &self.posting.message, change));
        Query::verify(&w.trust, &posting, TODAY)
    }
}

#[test]
fn the_sql_and_the_token_are_for_key_holders_and_the_length_is_hidden() {
    let w = World::new(1);
    let Asked { key, query, .. } = &Asked::new(&w);
    assert_eq!(query.sql(key).unwrap(), SQL);
    assert!(query.accepts_token(&query.token(key).unwrap()));
    assert!(!query.accepts_token(&Secret::new(query.posting().token_hash.0)));
    assert_eq!(code(query.sql(&w.querier_key())), "invalid");

    let Posting { device_key, bounds, .. } = *query.posting();
    let post = |length, bounds| {
        Posting::new(&w.trust, &"x".repeat(length), key, device_key, bounds, &mut w.rng())
    };
    let sizes = [0, 980, 981].map(|length| post(length, bounds).unwrap().sealed.len());
    assert_eq!(sizes, [1024, 1024, 2048]);
    assert_eq!(code(w.querier.sign(&post(limits::SQL_BYTES, bounds).unwrap())), "ok");
    assert_eq!(code(post(limits::SQL_BYTES + 1, bounds)), "too-large");
    assert_eq!(code(post(1, Bounds::new(1, NOW, CLOSE))), "invalid");
}

#[test]
fn a_querier_cannot_ask_under_anothers_key() {
    let w = World::new(1);
    let asked = Asked::new(&w);
    let foreign = asked.again(&w, &w.enrol("rival", Role::Querier), |_| ()).unwrap();
    assert_ne!(foreign.id(), asked.query.id());
    assert_eq!(code(foreign.sql(&asked.key)), "invalid");
    assert_eq!(code(foreign.token(&asked.key)), "invalid");
    let (class, rng) = (&w.classes[0], &mut w.rng());
    let sealed = foreign.seal_outcome(&asked.key, class, class.credential.clone(), vec![], rng);
    assert_eq!(code(sealed), "invalid");
}

#[test]
fn a_posting_keeps_to_its_bounds() {
    let w = World::new(1);
    let asked = Asked::new(&w);
    let with = |change: fn(&mut Posting)| code(asked.again(&w, &w.querier, change));
    assert_eq!(with(|p| p.bounds.answer_size = 255), "invalid");
    assert_eq!(with(|p| p.bounds.answer_size = (1 << 20) + 1), "invalid");
    assert_eq!(with(|p| p.bounds.count = Some(0)), "invalid");
    assert_eq!(with(|p| p.bounds.deadline = END), "invalid");
    assert_eq!(with(|p| p.bounds.expires = NOW), "expired");
    assert_eq!(with(|p| p.revocation = 1), "missing-revocations");
    assert_eq!(code(asked.again(&w, &w.classes[0], |_| ())), "wrong-role");
    assert_eq!(code(Courier::new(&asked.query, &w.device_key())), "invalid");

    // A querier's own key does not pass for the device key.
    let own = w.start(Kind::Querier, Mode::Adaptive).epoch.name();
    let query = asked.again(&w, &w.querier, |p| p.device_key = own).unwrap();
    assert_eq!(code(Courier::new(&query, &asked.device_key)), "invalid");
}

#[test]
fn a_dummy_has_the_size_of_a_full_answer() {
    let w = World::new(1);
    let courier = Asked::new(&w).courier;
    let seal = |length| courier.seal_answer(&DeviceId([1; 16]), &vec![1; length], &mut w.rng());
    let parcels = [0, courier.capacity()].map(|length| seal(length).unwrap().1);
    assert_eq!(parcels.each_ref().map(Vec::len), [256, 256]);
    assert_eq!(code(seal(courier.capacity() + 1)), "too-large");

    let (range, _) = courier.open_batch(&parcels).unwrap();
    let partial =
        |length| courier.seal_partial(range, &vec![1; length], &mut w.rng()).unwrap().len();
    assert_eq!([0, 2 * courier.capacity(), 500].map(partial), [512, 512, 1024]);
}

#[test]
fn a_tag_is_fixed_within_a_query_and_parcels_do_not_cross_to_another() {
    let w = World::new(1);
    let asked = Asked::new(&w);
    let (tag, parcel) = asked.answer(&w, 1);
    assert_eq!(tag, asked.answer(&w, 1).0);
    assert_ne!(tag, asked.answer(&w, 2).0);

    let other = asked.again(&w, &w.querier, |p| p.salt[0] ^= 1).unwrap();
    let courier = Courier::new(&other, &asked.device_key).unwrap();
    assert_ne!(tag, courier.seal_answer(&DeviceId([1; 16]), &[], &mut w.rng()).unwrap().0);
    assert!(courier.open_batch(&[&parcel]).unwrap().1.is_empty());
    for bit in 0..parcel.len() * 8 {
        assert!(asked.courier.open_batch(&[flip(&parcel, bit)]).unwrap().1.is_empty());
    }
}

#[test]
fn duplicates_and_overlaps_are_passed_over() {
    let w = World::new(1);
    let asked = Asked::new(&w);
    let mut answers: Vec<_> = (0..4).map(|n| (asked.answer(&w, n), n)).collect();
    answers.sort();
    let [a, b, c, d] = [0, 1, 2, 3].map(|i| &answers[i].0.1);
    let devices = |places: &[usize]| places.iter().map(|i| answers[*i].1).collect::<Vec<_>>();
    let merged = |parcels: &[&Vec<u8>]| asked.merge(&w, parcels);
    let [ab, bc, cd, nothing] = [&[a, b][..], &[b, c], &[c, d], &[]].map(|p| merged(p).0);

    assert_eq!(merged(&[d, b, c, a]).1, devices(&[0, 1, 2, 3]));
    assert_eq!(merged(&[a, a, &asked.answer(&w, answers[0].1).1]).1, devices(&[0]));
    assert_eq!(merged(&[&ab, &bc]).1, devices(&[0, 1]));
    assert_eq!(merged(&[a, b, &ab, &cd, d]).1, devices(&[0, 1, 2, 3]));
    // An empty merge does not reopen the range before it.
    assert_eq!(merged(&[&merged(&[&ab, &nothing]).0, b]).1, devices(&[0, 1]));
    assert_eq!(code(asked.courier.open_batch(&vec![a; limits::BATCH_PARCELS + 1])), "too-large");
}

#[test]
fn an_oversized_parcel_is_passed_over_even_if_authentic() {
    let asked = Asked::new(&World::new(1));
    let parcel = by_hand::seal_padded(&asked.parcel_key, &vec![0; limits::PARCEL_BYTES - 43]);
    assert_eq!(parcel.len(), limits::PARCEL_BYTES + 1);
    assert!(asked.courier.open_batch(&[parcel]).unwrap().1.is_empty());
}

#[test]
fn no_order_of_merges_counts_a_device_twice() {
    let w = World::new(1);
    let (asked, mut rng) = (Asked::new(&w), w.rng());
    let mut pool: Vec<_> = (0..24).map(|n| asked.answer(&w, n % 12).1).collect();
    let mut widest = 0;
    for _ in 0..300 {
        let size = rng.next_u32() % 6;
        let batch: Vec<_> =
            (0..size).map(|_| &pool[rng.next_u32() as usize % pool.len()]).collect();
        let (parcel, devices) = asked.merge(&w, &batch);
        assert_eq!(devices.iter().collect::<BTreeSet<_>>().len(), devices.len());
        widest = widest.max(devices.len());
        pool.push(parcel);
    }
    assert!(widest >= 6, "the merges were too shallow to show anything");
}

#[test]
fn an_outcome_is_a_classs_for_this_query() {
    let mut w = World::new(1);
    let (hand, asked, class) = (Hand(w.fleet()), Asked::new(&w), w.classes[0].clone());
    let Asked { query, key, .. } = &asked;
    let open = |w: &World, sealed: &[u8]| query.open_outcome(&w.trust, key, sealed);
    let seal = |query: &Query, by: &Actor| {
        query.seal_outcome(key, by, by.credential.clone(), b"42".into(), &mut w.rng()).unwrap()
    };
    let sealed = seal(query, &class);
    assert_eq!((open(&w, &sealed).unwrap(), sealed.len()), (b"42".into(), 4096));
    assert_eq!(code(open(&w, &flip(&sealed, 999))), "undecryptable");
    assert_eq!(code(open(&w, &seal(query, &w.querier))), "wrong-role");
    assert_eq!(code(open(&w, &vec![0; limits::PARCEL_BYTES + 1])), "too-large");
    let other = asked.again(&w, &w.querier, |p| p.salt[0] ^= 1).unwrap();
    assert_eq!(code(open(&w, &seal(&other, &class))), "undecryptable");

    // A key holder seals anew what a class signed for another query.
    let outcome_key = hand.kdf(&asked.raw[0], "outcome key", &[&query.id().0]);
    for (id, wanted) in [(query.id(), "ok"), (other.id(), "replayed")] {
        let content = (id, ByteVec::from(vec![])).to_cbor();
        let payload = [&by_hand::payload(&class.credential)[..7], &content].concat();
        let signed = class.certified(hand.sign::<()>(&class.keys, "outcome", &payload));
        assert_eq!(code(open(&w, &by_hand::seal_padded(&outcome_key, &signed.to_cbor()))), wanted);
    }
    w.revoke(class.id(), Role::Class);
    assert_eq!(code(open(&w, &sealed)), "revoked");
}
