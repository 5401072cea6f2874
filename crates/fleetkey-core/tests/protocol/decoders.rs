//! No decoder panics, and what one accepts it can write and read again.

use fleetkey_core::exchange::Broadcast;
use fleetkey_core::query::Posting;
use fleetkey_core::trust::Fleet;
use fleetkey_core::{Algorithm, ExchangeId, PublicKey, Signed};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::bad_input::messages;
use crate::by_hand::{payload, resign, seal_padded};
use crate::query::Asked;
use crate::vectors::documents;
use crate::world::*;

#[test]
fn every_document_decoder_is_total_and_stable() {
    for document in documents::all().into_iter().chain(documents::of_units()) {
        near(&document.bytes, |bytes| {
            if let Ok(written) = (document.recode)(bytes) {
                assert_eq!((document.recode)(&written), Ok(written), "{}", document.rule);
            }
            let _ = Broadcast::header_of(bytes);
        });
    }
}

#[test]
fn every_signed_message_has_one_encoding() {
    for (name, good, check) in messages(Algorithm::Ed25519) {
        near(&good, |bytes| assert_eq!(check(bytes).is_ok(), bytes == good, "{name}"));
    }
}

#[test]
fn keys_fleets_and_ids_are_read_from_anything() {
    for algorithm in ALGORITHMS {
        let w = World::of(fleetkey_core::Suite::X25519, algorithm, false, 0);
        near(&w.trust.fleet().to_bytes(), |bytes| {
            assert!(Fleet::from_bytes(bytes).map_or(true, |fleet| fleet.to_bytes() == bytes));
        });
        near(w.querier.public_key().as_bytes(), |bytes| {
            if let Ok(key) = PublicKey::from_bytes(bytes) {
                assert_eq!(PublicKey::from_bytes(key.as_bytes()), Ok(key));
            }
        });
    }
    near(&[b'a'; 64], |bytes| {
        let text = String::from_utf8_lossy(bytes);
        assert!(text.parse().map_or(true, |id: ExchangeId| id.to_string() == text.to_lowercase()));
    });
}

#[test]
fn what_a_key_holder_seals_is_decoded_with_the_same_care() {
    let w = World::new(1);
    let (asked, hand) = (Asked::new(&w), crate::by_hand::Hand(w.fleet()));
    near(&[1; 40], |plain| {
        let (_, contents) =
            asked.courier.open_batch(&[seal_padded(&asked.parcel_key, plain)]).unwrap();
        let whole = plain.len() >= 32 && plain[..16] <= plain[16..32];
        assert_eq!(contents, Vec::from_iter(whole.then(|| plain[32..].to_vec())));
    });
    let text_key = hand.kdf(&asked.raw[0], "query text", &[&asked.query.posting().salt]);
    near(b"SELECT 1", |plain| {
        let change = |posting: &mut Posting| posting.sealed = seal_padded(&text_key, plain);
        let posting = w.querier.certified(resign(&w.querier, &asked.posting.message, change));
        let query = fleetkey_core::query::Query::verify(&w.trust, &posting, TODAY).unwrap();
        assert_eq!(query.sql(&asked.key).ok().as_deref(), str::from_utf8(plain).ok());
    });
    let (class, id) = (&w.classes[0], asked.query.id().0);
    let outcome_key = hand.kdf(&asked.raw[0], "outcome key", &[&id]);
    let good = [&payload(&class.credential)[..7], &[0x82, 0x58, 32], &id, &[0x41, 7]].concat();
    near(&good, |payload| {
        let signed: Signed<()> = hand.sign(&class.keys, "outcome", payload);
        let plain = fleetkey_core::Wire::to_cbor(&class.certified(signed));
        let sealed = seal_padded(&outcome_key, &plain);
        if let Ok(content) = asked.query.open_outcome(&w.trust, &asked.key, &sealed) {
            assert!(payload.starts_with(&good[..42]) && payload.ends_with(&content));
        }
    });
}

/// Runs `check` on noise, and on `good` with a few bytes replaced, inserted or cut.
fn near(good: &[u8], check: impl Fn(&[u8])) {
    let edit = (any::<Index>(), 0..3_usize, prop::collection::vec(any::<u8>(), 0..3));
    let good = good.to_vec();
    let edited = prop::collection::vec(edit, 1..4).prop_map(move |edits| {
        let mut bytes = good.clone();
        for (at, cut, new) in edits {
            let at = at.index(bytes.len() + 1);
            bytes.splice(at..bytes.len().min(at + cut), new);
        }
        bytes
    });
    let inputs = prop_oneof![4 => edited, 1 => prop::collection::vec(any::<u8>(), 0..80)];
    let config = Config {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::with_cases(256)
    };
    let outcome = TestRunner::new(config).run(&inputs, |bytes| {
        check(&bytes);
        Ok(())
    });
    outcome.unwrap();
}
