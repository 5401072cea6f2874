//! Honest parties agree, and membership follows the epochs.

use std::collections::BTreeSet;

use fleetkey_core::exchange::*;
use fleetkey_core::keys::Kind;
use fleetkey_core::trust::Role;
use fleetkey_core::{Algorithm, LeaseId, Time};

use crate::world::*;

#[test]
fn every_suite_mode_kind_and_signature_type_agrees_on_a_key_of_its_own() {
    let mut keys = BTreeSet::new();
    for (suite, algorithm) in SUITES.into_iter().flat_map(|s| ALGORITHMS.map(|a| (s, a))) {
        let w = World::of(suite, algorithm, false, 2);
        for (mode, kind) in MODES.into_iter().flat_map(|m| KINDS.map(|k| (m, k))) {
            let cast = w.start(kind, mode);
            let held: Vec<_> = w.parties(&cast).iter().map(|actor| w.key(&cast, actor)).collect();
            assert_eq!(held.len(), if kind == Kind::Querier { 3 } else { 2 });
            for key in &held {
                let case = (suite, algorithm, mode, kind);
                assert_eq!(key.fingerprint(), held[0].fingerprint(), "{case:?}");
                assert_eq!(key.name(), cast.epoch.name());
                assert_eq!(key.querier(), (kind == Kind::Querier).then(|| w.querier.id()));
            }
            keys.insert(held[0].fingerprint());
        }
    }
    assert_eq!(keys.len(), 24);
}

#[test]
fn classmates_make_one_share_and_each_exchange_gets_another() {
    let w = World::new(1);
    let (class, keys) = (&w.classes[0], w.classes[0].keys.clone());
    let classmate = Keys::new(w.trust.fleet(), Algorithm::Ed25519, keys.signing, keys.mac).party;
    let [a, b] = [(); 2].map(|()| w.start(Kind::Querier, Mode::Adaptive));
    assert_eq!(share(class, &a.run.exchange), share(&classmate, &a.run.exchange));
    assert_ne!(a.finished.slots[0].share, b.finished.slots[0].share);
}

#[test]
fn a_revoked_class_gets_no_slot_from_the_shares_already_held() {
    for mode in MODES {
        let mut w = World::new(3);
        let run = w.announce(Kind::Querier, mode);
        let held = w.candidates(&run);
        w.revoke(w.classes[2].id(), Role::Class);
        let cast = w.cast_with(&run, &NextEpoch::new(2, NOW), &held);
        assert!(!cast.has_slot(&w.classes[2]));
        assert_eq!(cast.finished.refused[0].reason.code(), "revoked");
        assert_eq!(cast.epoch.header().revocation, 1);
        let [ours, theirs] = [&w.querier, &w.classes[1]].map(|a| w.key(&cast, a).fingerprint());
        assert_eq!(ours, theirs);
    }
}

#[test]
fn a_leader_keeps_to_the_terms() {
    let w = World::new(2);
    let run = w.announce(Kind::Querier, Mode::Adaptive);
    let all = w.candidates(&run);
    let lead = |number, now, candidates: &[Candidate]| {
        let next = NextEpoch::new(number, now);
        code(finish(&w.trust, &w.querier, &run.exchange, &next, candidates, &mut w.rng()))
    };
    assert_eq!(lead(1, Time(CLOSE.0 - 1), &all), "ok");
    assert_eq!(lead(1, CLOSE, &all), "expired");
    assert_eq!(lead(0, NOW, &all), "invalid");
    assert_eq!(lead(1, NOW, &[]), "no-shares");
    let empty = Candidate { credential: fleetkey_core::Signed::from_bytes(vec![]), share: None };
    assert_eq!(lead(1, NOW, &vec![empty; 2 * fleetkey_core::limits::CLASSES + 1]), "too-large");

    let mut next = NextEpoch::new(1, NOW);
    next.without.push(w.classes[0].id());
    let cast = w.cast_with(&run, &next, &all);
    assert!(!cast.has_slot(&w.classes[0]) && cast.has_slot(&w.classes[1]));
    assert_eq!(cast.epoch.header().expires, CLOSE);

    let wrapped = w.announce(Kind::Querier, Mode::Wrapped);
    assert_eq!(code(share(&w.classes[0], &wrapped.exchange)), "invalid");
}

#[test]
fn bids_come_from_classes_and_rekeys_from_the_querier_for_one_exchange() {
    let w = World::new(1);
    let [ours, other] = [(); 2].map(|()| w.announce(Kind::Device, Mode::Adaptive).exchange);
    let led = w.announce(Kind::Querier, Mode::Adaptive).exchange;
    let bid = |to: &Exchange, made_for: &Exchange, by: &Actor, role| {
        let bid = by.sign(&Bid::new(made_for.id(), 1, LeaseId([1; 16]), 5)).unwrap();
        code(to.verify_bid(&w.member(by, role), &bid))
    };
    assert_eq!(bid(&ours, &ours, &w.classes[0], Role::Class), "ok");
    assert_eq!(bid(&ours, &other, &w.classes[0], Role::Class), "replayed");
    assert_eq!(bid(&led, &led, &w.classes[0], Role::Class), "not-leader");
    assert_eq!(bid(&ours, &ours, &w.querier, Role::Querier), "wrong-role");

    let rekey = Rekey::new(ours.id(), 1, NOW);
    assert_eq!(code(ours.verify_rekey(&w.querier.sign(&rekey).unwrap())), "ok");
    assert_eq!(code(other.verify_rekey(&w.querier.sign(&rekey).unwrap())), "replayed");
    assert_eq!(code(ours.verify_rekey(&w.classes[0].sign(&rekey).unwrap())), "bad-signature");
}

#[test]
fn a_vetted_candidate_gets_the_same_slot_and_is_still_held_to_revocations_and_dates() {
    for mode in MODES {
        let mut w = World::new(4);
        let run = w.announce(Kind::Querier, mode);
        let mut candidates = w.candidates(&run);
        candidates[3].credential = crate::by_hand::tamper(&candidates[3].credential, |bytes| {
            *bytes.last_mut().unwrap() ^= 1
        });
        w.revoke(w.classes[0].id(), fleetkey_core::trust::Role::Class);
        let made = |vetted, now| {
            let mut next = NextEpoch::new(1, now);
            (next.vetted, next.without) = (vetted, vec![w.classes[1].id()]);
            let rng = &mut <chacha20::ChaCha20Rng as rand_core::SeedableRng>::from_seed([1; 32]);
            let made = finish(&w.trust, &w.querier, &run.exchange, &next, &candidates, rng);
            made.map(|made| (made.slots, made.admitted, made.refused))
        };
        assert_eq!(made(3, NOW), made(0, NOW));
        assert_eq!(made(3, NOW).unwrap().1, [2]);
        assert_eq!(code(made(3, fleetkey_core::Time(0))), "no-shares");
    }
}
