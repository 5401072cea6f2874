//! Enrolment, revocation and changes of the authority's key.

use ed25519_dalek::VerifyingKey;
use fleetkey_core::trust::*;
use fleetkey_core::*;
use minicbor::bytes::ByteVec;

use crate::by_hand::{Hand, payload, resign, tamper};
use crate::world::*;

#[test]
fn a_revoked_key_stays_revoked_under_another_name_or_role() {
    for algorithm in ALGORITHMS {
        let mut w = World::of(Suite::X25519, algorithm, false, 1);
        w.revoke(w.classes[0].id(), Role::Class);
        for role in [Role::Class, Role::Querier] {
            let again = w.certify(w.classes[0].keys.clone(), "other-name", role);
            assert_eq!(code(w.trust.admit(&again.credential, role, TODAY)), "revoked");
        }
    }
}

#[test]
fn a_p256_key_has_one_id_however_it_is_written() {
    let w = World::of(Suite::X25519, Algorithm::P256, false, 1);
    let key = p256::ecdsa::VerifyingKey::from_sec1_bytes(w.classes[0].public_key().as_bytes());
    let long = PublicKey::from_bytes(key.unwrap().to_sec1_point(false).as_bytes()).unwrap();
    assert_eq!(long.id(&w.fleet()), w.classes[0].id());
}

#[test]
fn a_p256_signature_has_one_spelling() {
    let w = World::of(Suite::X25519, Algorithm::P256, false, 1);
    let high = tamper(&w.classes[0].credential, |bytes| {
        let signature = bytes.last_chunk_mut::<64>().unwrap();
        let (r, s) = p256::ecdsa::Signature::from_slice(signature).unwrap().split_scalars();
        signature.copy_from_slice(&p256::ecdsa::Signature::from_scalars(r, -s).unwrap().to_bytes());
    });
    assert_eq!(code(w.trust.credential(&high)), "bad-signature");
}

#[test]
fn an_ed25519_key_with_a_small_order_part_is_not_enrolled() {
    let w = World::new(1);
    let point = |bytes: &[u8]| VerifyingKey::try_from(bytes).unwrap().to_edwards();
    let (class, order_4) = (&w.classes[0], point(&[0; 32]));
    let sound = point(class.public_key().as_bytes());
    for weak in [order_4, order_4 - order_4, sound + order_4] {
        let key = PublicKey::from_bytes(weak.compress().as_bytes()).unwrap();
        let party = Party::new(w.trust.fleet(), key, class.keys.holder.clone());
        let application = Application::new(&party, "again".parse().unwrap()).unwrap();
        assert_eq!(code(application.verify(w.trust.fleet(), &mut w.rng())), "weak-key");
    }
}

#[test]
fn no_signature_passes_under_an_ed25519_key_of_small_order() {
    let w = World::new(0);
    let identity = flip(&[0; 32], 0);
    let fleet = Fleet::new(PublicKey::from_bytes(&identity).unwrap(), Suite::X25519, false);
    let party = Party::new(&fleet, w.querier.public_key().clone(), w.querier.keys.holder.clone());
    // Under lax rules, R = the identity and S = 0 sign every message for this key.
    let forged = tamper(&resign(&party, &w.querier.credential, |_| ()), |bytes| {
        bytes.last_chunk_mut::<64>().unwrap().copy_from_slice(&flip(&[0; 64], 0));
    });
    assert_eq!(code(Trust::new(fleet).credential(&forged)), "bad-signature");
}

#[test]
fn an_applicant_proves_its_key_and_brings_a_sound_standing_key() {
    let w = World::new(2);
    let (hand, class) = (Hand(w.fleet()), &w.classes[0]);
    let apply = |signer: &Actor, standing: &[u8]| {
        let claim = (String::from("meter"), ByteVec::from(standing.to_vec())).to_cbor();
        let payload = [&payload(&class.credential)[..7], &claim].concat();
        let signed = hand.sign::<()>(&signer.keys, "application", &payload);
        let application =
            Application::from_cbor(&(class.public_key().clone(), signed).to_cbor(), "it");
        code(application.unwrap().verify(w.trust.fleet(), &mut w.rng()))
    };
    assert_eq!(apply(class, &[9; 32]), "ok");
    assert_eq!(apply(&w.classes[1], &[9; 32]), "bad-signature");
    assert_eq!(apply(class, &[0; 32]), "weak-key");
    assert_eq!(apply(class, &[9; 1216]), "wrong-suite");
}

#[test]
fn the_list_only_moves_forward() {
    let mut w = World::new(1);
    let first = Revocations::default().next(&[(KeyId([1; 16]), Role::Class)]);
    let rival = first.next(&[]);
    w.trust.update(&w.bulletin(&first)).unwrap();
    w.revoke(w.classes[0].id(), Role::Class);
    let held = w.trust.bulletin().clone();
    let unsorted = (3, 3, [KeyId([2; 16]), KeyId([1; 16])]).to_cbor();
    for (bulletin, wanted) in [
        (w.bulletin(&first), "old-revocations"),
        (w.bulletin(&rival), "old-revocations"),
        (Bulletin::default(), "old-revocations"),
        (w.bulletin(&Revocations::from_cbor(&unsorted, "list").unwrap()), "malformed"),
        (held.clone(), "ok"),
    ] {
        assert_eq!(code(w.trust.update(&bulletin)), wanted);
        assert_eq!(*w.trust.bulletin(), held);
        assert!(w.trust.revocations().contains(&w.classes[0].id()));
    }
}

#[test]
fn a_rollover_retires_the_old_key_and_keeps_the_fleet() {
    let mut w = World::new(1);
    let (mut sleeper, class) = (w.trust.clone(), w.classes[0].clone());
    let list = Revocations::default().next(&[]);
    let by_old_key = w.bulletin(&list.next(&[]));
    w.roll_over(&list);
    assert_eq!(code(w.trust.credential(&class.credential)), "retired-authority");
    assert_eq!(code(w.trust.update(&by_old_key)), "retired-authority");
    w.roll_over(&list);

    let renewed = w.certify(class.keys.clone(), "meter-0", Role::Class).credential;
    assert_eq!(code(sleeper.credential(&renewed)), "bad-signature");
    sleeper.update(w.trust.bulletin()).unwrap();
    assert_eq!(sleeper.generation(), 2);
    assert_eq!(sleeper.admit(&renewed, Role::Class, TODAY).unwrap().id(), class.id());
}

#[test]
fn a_broken_chain_of_rollovers_is_not_followed_at_all() {
    let mut w = World::new(0);
    let (mut sleeper, founder) = (w.trust.clone(), w.authority.party.clone());
    w.roll_over(&Revocations::default());
    let key = w.trust.authority().clone();
    let good = w.trust.bulletin().rollovers[0].clone();
    for (rollovers, wanted) in [
        (vec![founder.sign(&Rollover::new(2, key.clone())).unwrap()], "replayed"),
        (vec![w.authority.party.sign(&Rollover::new(1, key)).unwrap()], "bad-signature"),
        (vec![good.clone(); 2], "retired-authority"),
        (vec![good; limits::ROLLOVERS + 1], "too-large"),
    ] {
        let mut bulletin = w.trust.bulletin().clone();
        bulletin.rollovers = rollovers;
        assert_eq!(code(sleeper.update(&bulletin)), wanted);
        assert_eq!((sleeper.generation(), sleeper.authority()), (0, founder.public_key()));
    }
}

#[test]
fn a_signature_covers_the_whole_fleet_id_and_not_just_its_hint() {
    let w = World::new(1);
    let mut twin = w.fleet();
    twin.0[31] ^= 1;
    let payload = payload(&w.classes[0].credential);
    for (fleet, wanted) in [(w.fleet(), "ok"), (twin, "bad-signature")] {
        let signed = Hand(fleet).sign(&w.authority, "credential", &payload);
        assert_eq!(code(w.trust.credential(&signed)), wanted);
    }
}

#[test]
fn a_fleet_is_read_back_and_no_change_to_it_keeps_its_id() {
    let w = World::new(0);
    let bytes = w.trust.fleet().to_bytes();
    assert_eq!(Fleet::from_bytes(&bytes).as_ref(), Ok(w.trust.fleet()));
    assert_eq!(code(Fleet::from_bytes(&flip(&bytes, 9))), "version");
    for bit in 0..bytes.len() * 8 {
        assert_ne!(Fleet::from_bytes(&flip(&bytes, bit)).map(|fleet| fleet.id()), Ok(w.fleet()));
    }
}

#[test]
fn names_and_grants_are_safe_to_print() {
    for text in ["", "-rf", "a b", "a\u{1b}[2J", "é", &"a".repeat(65)] {
        assert_eq!(code(text.parse::<Name>()), "invalid", "{text:?}");
        assert_eq!(code(Name::from_cbor(&text.to_owned().to_cbor(), "name")), "malformed");
    }
    assert_eq!(code("a".repeat(64).parse::<Name>()), "ok");
    for text in ["", ".kwh", "readings.", "a\nb"] {
        assert_eq!(code(text.parse::<Grant>()), "invalid", "{text:?}");
    }
}

#[test]
fn no_list_takes_a_revocation_back_unless_it_declares_the_old_key_stolen() {
    let mut w = World::new(1);
    let (class, querier) = ((w.classes[0].id(), Role::Class), (KeyId([1; 16]), Role::Querier));
    let (backup, founder) = (w.trust.clone(), w.authority.party.id());
    w.revoke(querier.0, querier.1);
    w.revoke(class.0, class.1);
    let (held, none) = (w.trust.clone(), Revocations::default());
    let offer = |held: &Trust, bulletin: &Bulletin| code(held.clone().update(bulletin));

    let drops_it = none.next(&[querier]).next(&[]).next(&[]);
    // It has every key, but would put back in use the group keys made under list 1.
    let frees_keys = none.next(&[class]).next(&[querier]).next(&[]);
    assert_eq!(offer(&held, &w.bulletin(&drops_it)), "unrevokes");
    assert_eq!(offer(&held, &w.bulletin(&frees_keys)), "unrevokes");
    assert_eq!(offer(&held, &w.bulletin(&drops_it.joined(held.revocations()))), "ok");
    // A thief has no later key with which to declare its own stolen.
    assert_eq!(offer(&held, &w.bulletin(&none.overruling(founder, &mut w.rng()))), "unrevokes");

    let (founding_key, mut routine) = (w.authority.clone(), World::new(1));
    routine.roll_over(&none.next(&[]));
    assert_eq!(offer(&held, routine.trust.bulletin()), "unrevokes");
    (w.trust, w.authority) = (backup, founding_key);
    w.roll_over(&none.overruling(founder, &mut w.rng()));
    assert_eq!(offer(&held, w.trust.bulletin()), "ok");

    // That one key was stolen is no licence to drop what the next one revoked.
    let (before, list) = (w.trust.clone(), w.trust.revocations().clone());
    w.revoke(class.0, class.1);
    let held = std::mem::replace(&mut w.trust, before);
    w.roll_over(&list.next(&[]).next(&[(KeyId([2; 16]), Role::Class)]));
    assert_eq!(offer(&held, w.trust.bulletin()), "unrevokes");
}

#[test]
fn an_overruling_list_retires_the_keys_of_every_list_that_a_thief_could_have_used() {
    let w = World::new(0);
    let lists = [(); 2].map(|()| Revocations::default().overruling(KeyId([1; 16]), &mut w.rng()));
    assert_ne!(lists[0].number(), lists[1].number());
    assert!(
        lists.iter().all(|list| list.number() > 1 << 22 && list.has_class_since(list.number() - 1))
    );

    let run_up = Revocations::from_cbor(&(u32::MAX, 0, [(); 0]).to_cbor(), "list").unwrap();
    assert!(run_up.overruling(KeyId([1; 16]), &mut w.rng()).number() < u32::MAX - (1 << 30));
}

#[test]
fn a_remembered_credential_vouches_for_no_other_and_outlasts_no_news() {
    let mut w = World::new(2);
    let (mut trust, [a, b]) = (w.trust.clone(), [0, 1].map(|i| w.classes[i].clone()));
    trust.remember(&a.credential).unwrap();
    trust.remember(&b.credential).unwrap();
    let mut forged = a.credential.as_bytes().to_vec();
    *forged.last_mut().unwrap() ^= 1;
    assert_eq!(code(trust.remember(&Signed::from_bytes(forged))), "bad-signature");

    let list = Revocations::default().next(&[(a.id(), Role::Class)]);
    trust.update(&w.bulletin(&list)).unwrap();
    assert_eq!(code(trust.admit(&a.credential, Role::Class, TODAY)), "revoked");
    w.roll_over(&list);
    trust.update(w.trust.bulletin()).unwrap();
    assert_eq!(code(trust.credential(&b.credential)), "retired-authority");
}
