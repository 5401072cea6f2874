//! Preshared keys, and a query under them.

use fleetkey_core::keys::GroupKey;
use fleetkey_core::preshared::{self, Installation, Preshared};
use fleetkey_core::query::{Bounds, Courier, Posting, Query};
use fleetkey_core::trust::Role;
use fleetkey_core::vault::Vault;
use fleetkey_core::*;
use hex::encode;
use serde_json::{Value, json};

use super::*;
use crate::by_hand::{Hand, resign};
use crate::query::SQL;
use crate::secrets::{SEED, install, installed};
use crate::world::*;

#[test]
fn preshared_keys_are_as_published() {
    for suite in SUITES {
        let w = World::of(suite, Algorithm::Ed25519, true, 2);
        let (hand, class, querier) = (Hand(w.fleet()), &w.classes[0], w.querier.id());
        let good = install(&w, class, Role::Class);
        let more = json!({"installation": cbor(&good), "querier": querier.to_string()});
        let input = merged(setting(&w, &class.keys), more);
        let (root, [querier_key, device_key]) = raw_keys(&w);
        let values = json!({
            "seed": encode(SEED),
            "root": encode(root),
            "querier_key": encode(querier_key),
            "device_key": encode(device_key),
        });
        let output = json!({
            "querier_key": [cbor(&preshared::name(&w.fleet(), Some(querier))), encode(hand.fingerprint(&querier_key))],
            "device_key": [cbor(&preshared::name(&w.fleet(), None)), encode(hand.fingerprint(&device_key))],
        });
        let bad = [
            ("forged", resign(class, &good, |_| ()), "bad-signature"),
            ("for another class", install(&w, &w.classes[1], Role::Class), "undecryptable"),
        ];
        let bad =
            bad.map(|(name, m, e)| invalid(name, &input, json!({"installation": cbor(&m)}), e));
        let about = "A class opens its installation. Each output is a key's name and fingerprint.";
        let made = vector(about, input, values, output, bad.into());
        replay(&frozen(&format!("{suite:?}-preshared").to_lowercase(), &made), |input| {
            let held = held(input)?;
            let show = |key: GroupKey| [cbor(&key.name()), key.fingerprint().to_string()];
            let [querier, device] = keys(&held, input).map(show);
            Ok(json!({"querier_key": querier, "device_key": device}))
        });
    }
}

#[test]
fn a_query_is_as_published() {
    replay(&frozen("query", &make_query()), |input| {
        let ((trust, class), [key, device_key]) = (party(input)?, keys(&held(input)?, input));
        let (key, device) =
            (as_querier_key(key), DeviceId(bytes(&input["device"]).try_into().unwrap()));
        let now = AsOf::Now(Time(input["now"].as_u64().unwrap()));
        let query = Query::verify(&trust, &read(&input["posting"])?, now)?;
        let sql = query.sql(&key)?;
        let courier = Courier::new(&query, &as_device_key(device_key))?;
        let parcels: Vec<_> = input["parcels"].as_array().unwrap().iter().map(bytes).collect();
        let vault = Vault::new(&class, &device)?;
        Ok(json!({
            "sql": sql,
            "token": encode(query.token(&key)?.expose_secret()),
            "tag": courier.seal_answer(&device, &[], &mut World::new(0).rng())?.0.to_string(),
            "merged": encode(courier.open_batch(&parcels)?.1.concat()),
            "outcome": encode(query.open_outcome(&trust, &key, &bytes(&input["outcome"]))?),
            "file_key": encode(key.unwrap_file_key(&bytes(&input["wrapped_file_key"]))?),
            "record": encode(vault.open("example", &bytes(&input["vault_record"]))?),
            "stored_key": vault.unwrap(&read(&input["vault_key"])?)?.fingerprint().to_string(),
        }))
    });
}

fn make_query() -> Value {
    let w = World::of(Suite::X25519, Algorithm::Ed25519, true, 1);
    let (hand, class, rng) = (Hand(w.fleet()), &w.classes[0], &mut w.rng());
    let held = installed(&w, class, Role::Class);
    let (key, device_key) = (held.key(Some(w.querier.id())).unwrap(), held.key(None).unwrap());
    let (key, bounds) = (as_querier_key(key), Bounds::new(256, NOW, CLOSE));
    let posting = Posting::new(&w.trust, SQL, &key, device_key.name(), bounds, rng).unwrap();
    let signed = w.querier.sign(&posting).unwrap();
    let query = Query::verify(&w.trust, &w.querier.certified(signed.clone()), TODAY).unwrap();
    let courier = Courier::new(&query, &as_device_key(device_key.clone())).unwrap();

    let answer = |n| (courier.seal_answer(&DeviceId([n; 16]), &[n], rng).unwrap(), n);
    let mut answers = [1, 2, 3].map(answer);
    answers.sort();
    let [a, b, c] = answers.clone().map(|((_, parcel), _)| parcel);
    let (range, contents) = courier.open_batch(&[&a, &b]).unwrap();
    let partial = courier.seal_partial(range, &contents.concat(), rng).unwrap();
    let outcome = query.seal_outcome(&key, class, class.credential.clone(), vec![42], rng).unwrap();
    let device = DeviceId([1; 16]);
    let vault = Vault::new(class, &device).unwrap();
    let more = json!({
        "installation": cbor(&install(&w, class, Role::Class)),
        "querier": w.querier.id().to_string(),
        "device": device.to_string(),
        "posting": cbor(&w.querier.certified(signed.clone())),
        "parcels": ([&c, &b, &partial, &c, &flip(&a, 300)].map(encode)),
        "outcome": encode(&outcome),
        "wrapped_file_key": encode(key.wrap_file_key(&[3; 16], rng)),
        "vault_record": encode(vault.seal("example", &[4], rng)),
        "vault_key": cbor(&vault.wrap(&device_key, rng)),
    });
    let input = merged(setting(&w, &class.keys), more);

    let ((_, [k_q, k_t]), id, salt) = (raw_keys(&w), &query.id().0, &posting.salt);
    let values = json!({
        "query_id": encode(id),
        "text_key": encode(hand.kdf(&k_q, "query text", &[salt])),
        "parcel_key": encode(hand.kdf(&k_t, "parcel key", &[id])),
        "outcome_key": encode(hand.kdf(&k_q, "outcome key", &[id])),
    });
    let output = json!({
        "sql": SQL,
        "token": encode(hand.kdf(&k_q, "upload token", &[salt])),
        "tag": encode(&hand.kdf(&k_t, "answer tag", &[id, &device.0])[..16]),
        "merged": encode(answers.map(|(_, n)| n)),
        "outcome": "2a",
        "file_key": encode([3; 16]),
        "record": "04",
        "stored_key": encode(hand.fingerprint(&k_t)),
    });
    let posted = |by: &Actor, change: fn(&mut Posting)| json!({"posting": cbor(&by.certified(resign(by, &signed, change)))});
    let bad = [
        ("asked by a class", posted(class, |_| ()), "wrong-role"),
        ("another's key", posted(&w.enrol("rival", Role::Querier), |_| ()), "invalid"),
        ("answers too small", posted(&w.querier, |p| p.bounds.answer_size = 255), "invalid"),
        ("another device key", posted(&w.querier, |p| p.device_key.epoch = 1), "invalid"),
        ("altered SQL", posted(&w.querier, |p| p.sealed[30] ^= 1), "undecryptable"),
        ("expired", json!({"now": CLOSE.0}), "expired"),
        ("altered outcome", json!({"outcome": encode(flip(&outcome, 300))}), "undecryptable"),
    ];
    let bad = bad.map(|(name, fields, error)| invalid(name, &input, fields, error));
    let about = "A query, a file key and a vault under preshared keys. The parcels include a \
                 duplicate, an overlap and a forgery; `merged` joins the contents that count.";
    vector(about, input, values, output, bad.into())
}

/// The root, then the querier key and the device key.
fn raw_keys(w: &World) -> ([u8; 32], [[u8; 32]; 2]) {
    let hand = Hand(w.fleet());
    let root = hand.kdf(&SEED, "preshared querier root", &[]);
    let querier = hand.kdf(&root, "preshared querier key", &[&w.querier.id().0]);
    (root, [querier, hand.kdf(&SEED, "preshared device key", &[])])
}

fn held(input: &Value) -> Result<Preshared> {
    let (trust, class) = party(input)?;
    Installation::verify(&trust, &read(&input["installation"])?)?.open(&class)
}

fn keys(held: &Preshared, input: &Value) -> [GroupKey; 2] {
    let querier = input["querier"].as_str().unwrap().parse().unwrap();
    [Some(querier), None].map(|owner| held.key(owner).unwrap())
}
