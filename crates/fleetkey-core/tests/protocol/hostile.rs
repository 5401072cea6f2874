//! A hostile relay, member, leader or querier. The first five tests are the faults of the exchange
//! as it was published.

use fleetkey_core::exchange::*;
use fleetkey_core::keys::Kind;
use fleetkey_core::trust::Role;
use fleetkey_core::*;

use crate::by_hand::{Hand, leaf, resign, tamper, xor};
use crate::world::*;

#[test]
fn an_altered_slot_gives_an_error_and_never_another_key() {
    let w = World::new(1);
    let class = &w.classes[0];
    let mut download = w.start(Kind::Querier, Mode::Adaptive).download(class);
    download.slot.slot.locked[0] ^= 1;
    assert_eq!(code(w.receive(class, &download)), "bad-path");
    // Even with the leader's signature on it.
    assert_eq!(code(w.receive(class, &endorsed(&w, download))), "bad-check");
}

#[test]
fn a_member_that_knows_the_masks_cannot_forge_a_broadcast() {
    let w = World::new(2);
    let (hand, member, victim) = (Hand(w.fleet()), &w.classes[0], &w.classes[1]);
    let cast = w.start(Kind::Querier, Mode::Adaptive);
    let r = hand.steps(&member.keys, &cast, &cast.download(member).slot.slot).r;

    // It learns the victim's mask from r, and puts an r of its own under it.
    let (mut forged, own_r) = (cast.download(victim), [0x42; 32]);
    let slot = &mut forged.slot.slot;
    slot.locked = xor(&xor(&r, &slot.locked), &own_r).to_vec();
    assert_eq!(code(w.receive(victim, &forged)), "bad-path");

    let root = leaf(&forged.slot.slot);
    let key = hand.kdf(&own_r, "epoch key", &[&root, &cast.run.exchange.id().0, &[0, 0, 0, 1]]);
    (forged.slot.index, forged.slot.path) = (0, vec![]);
    let signed_by = |signer: &Actor| {
        forged.with(|d| {
            d.leader = Some(signer.credential.clone());
            d.header = resign(signer, &d.header, |h| {
                (h.root, h.slots, h.check) =
                    (Digest(root), 1, Digest(hand.kdf(&key, "check", &[])));
            });
        })
    };
    assert_eq!(code(w.receive(victim, &signed_by(member))), "bad-signature");
    // The forgery lacks nothing but the leader's signature.
    assert_eq!(code(w.receive(victim, &signed_by(&w.querier))), "ok");
}

#[test]
fn an_old_share_is_reported_and_does_not_lock_its_class_out() {
    let w = World::new(2);
    let old = w.candidates(&w.announce(Kind::Querier, Mode::Adaptive)).remove(0);
    let run = w.announce(Kind::Querier, Mode::Adaptive);
    let (fresh, next) = (w.candidates(&run), NextEpoch::new(1, NOW));

    let cast = w.cast_with(&run, &next, &[old.clone(), fresh[1].clone()]);
    let refusal = &cast.finished.refused[0];
    assert_eq!(refusal.reason.code(), "replayed");
    assert_eq!(refusal.class.as_ref().unwrap().0, w.classes[0].id());

    let cast = w.cast_with(&run, &next, &[old, fresh[0].clone(), fresh[0].clone()]);
    assert_eq!((cast.finished.slots.len(), cast.finished.refused.len()), (1, 0));
    assert_eq!(w.key(&cast, &w.classes[0]).fingerprint(), w.key(&cast, &w.querier).fingerprint());
}

#[test]
fn a_late_device_follows_a_join_and_the_newcomer_gets_no_earlier_key() {
    let mut w = World::new(2);
    let run = w.announce(Kind::Querier, Mode::Adaptive);
    let mut held = w.candidates(&run);
    let first = w.cast_with(&run, &NextEpoch::new(1, NOW), &held);
    w.classes.push(w.enrol("newcomer", Role::Class));
    held.extend(w.candidates(&run).pop());
    let second = w.cast_with(&run, &NextEpoch::new(2, NOW), &held);

    let key = w.key(&second, &w.querier).fingerprint();
    assert!(w.classes.iter().all(|class| w.key(&second, class).fingerprint() == key));
    assert_ne!(key, w.key(&first, &w.querier).fingerprint());
    assert_ne!(first.epoch.header().common, second.epoch.header().common);

    // A mask that the newcomer learns in epoch 2 opens nothing in epoch 1.
    let (hand, old, newcomer) = (Hand(w.fleet()), &w.classes[0], &w.classes[2]);
    let slot = |cast: &Cast, class| cast.download(class).slot.slot;
    let r_2 = hand.steps(&newcomer.keys, &second, &slot(&second, newcomer)).r;
    let guess = xor(&xor(&r_2, &slot(&second, old).locked), &slot(&first, old).locked);
    let r_1 = hand.steps(&old.keys, &first, &slot(&first, old)).r;
    assert!(r_1 != guess && r_1 != r_2);
    assert_eq!(code(w.receive(newcomer, &first.download(old))), "wrong-slot");
}

#[test]
fn bad_shares_are_reported_and_stop_nobody() {
    for suite in SUITES {
        let w = World::of(suite, Algorithm::Ed25519, false, 8);
        let run = w.announce(Kind::Querier, Mode::Adaptive);
        let mut all = w.candidates(&run);
        let shares: Vec<_> = all.iter().map(|c| c.share.clone().unwrap()).collect();
        let edit = |i: usize, change: fn(&mut Share)| resign(&w.classes[i], &shares[i], change);
        all[1].share = Some(shares[0].clone());
        all[2].share = Some(tamper(&shares[2], |bytes| bytes.truncate(50)));
        all[3].share = Some(edit(3, |s| s.public.truncate(31)));
        all[4].share = Some(edit(4, |s| s.class = KeyId([1; 16])));
        all[5].share = Some(match suite {
            Suite::X25519 => edit(5, |s| s.public.fill(0)),
            _ => edit(5, |s| s.public.fill(0xff)),
        });
        all[6].credential = resign(&w.authority.party, &all[6].credential, |c| c.not_after = NOW);
        all[7].credential = resign(&w.classes[7], &all[7].credential, |_| ());

        let cast = w.cast_with(&run, &NextEpoch::new(1, NOW), &all);
        let reasons: Vec<_> = cast.finished.refused.iter().map(|r| r.reason.code()).collect();
        let wanted = "bad-signature truncated wrong-suite replayed weak-key credential-expired \
                      bad-signature";
        assert_eq!(reasons.join(" "), wanted);
        assert_eq!(cast.finished.slots.len(), 1);
        let [ours, theirs] = [&w.querier, &w.classes[0]].map(|a| w.key(&cast, a).fingerprint());
        assert_eq!(ours, theirs);
    }
}

#[test]
fn no_mix_of_exchanges_epochs_and_slots_opens_but_the_true_ones() {
    let w = World::new(2);
    let runs = [Mode::Adaptive, Mode::Wrapped].map(|mode| w.announce(Kind::Querier, mode));
    let casts: Vec<_> = runs.iter().flat_map(|run| [1, 2].map(|n| w.cast(run, n))).collect();
    let class = &w.classes[0];
    let mut opened = 0;
    for (run, cast) in runs.iter().flat_map(|run| casts.iter().map(move |cast| (run, cast))) {
        for (source, owner) in casts.iter().flat_map(|c| w.classes.iter().map(move |o| (c, o))) {
            let mixed = cast.download(class).with(|d| {
                d.announcement = run.announcement.clone();
                d.slot = source.download(owner).slot;
                d.slot.slot.class = class.id();
            });
            if let Ok(Opened::Key(key)) = w.receive(class, &mixed) {
                assert_eq!(key.fingerprint(), w.key(cast, &w.querier).fingerprint());
                opened += 1;
            }
        }
    }
    assert_eq!(opened, casts.len());
}

#[test]
fn a_relay_takes_exactly_the_slots_that_the_header_covers() {
    let w = World::new(2);
    let cast = w.start(Kind::Querier, Mode::Adaptive);
    let prove = |header: &Signed<Header>, slots: Vec<Slot>| {
        let epoch = Epoch::verify(&w.trust, cast.run.exchange.clone(), header, None, TODAY);
        code(epoch.unwrap().prove(slots))
    };
    let (header, slots) = (&cast.finished.header, &cast.finished.slots);
    assert_eq!(prove(header, vec![slots[1].clone(), slots[0].clone()]), "malformed");
    assert_eq!(prove(header, vec![slots[0].clone(); 2]), "malformed");
    assert_eq!(prove(header, w.cast(&cast.run, 2).finished.slots), "bad-path");
    assert_eq!(prove(&resign(&w.querier, header, |h| h.slots = 3), slots.clone()), "bad-path");

    let header = w.querier.certified(header.clone());
    let bytes = Broadcast { header: header.clone(), slots: slots.clone() }.to_cbor();
    assert_eq!(Broadcast::header_of(&bytes[..bytes.len() - 100]), Ok(header));
    assert_eq!(code(Broadcast::header_of(&bytes[..100])), "truncated");
}

#[test]
fn a_leader_cannot_substitute_a_share_or_a_wrapped_slot() {
    let w = World::new(1);
    let class = &w.classes[0];
    let mut download = w.start(Kind::Querier, Mode::Adaptive).download(class);
    download.slot.slot.share[0] ^= 1;
    assert_eq!(code(w.receive(class, &endorsed(&w, download))), "wrong-share");

    let cast = w.start(Kind::Querier, Mode::Wrapped);
    let moved = cast.download(class).with(|d| d.slot = w.cast(&cast.run, 2).download(class).slot);
    assert_eq!(code(w.receive(class, &endorsed(&w, moved))), "undecryptable");
}

#[test]
fn points_of_small_order_are_refused_wherever_they_stand() {
    let w = World::new(1);
    let (class, cast) = (&w.classes[0], w.start(Kind::Querier, Mode::Adaptive));
    let (exchange, member) = (&cast.run.exchange, w.member(class, Role::Class));
    let wrapped = w.announce(Kind::Querier, Mode::Wrapped);
    let near_p = |low: &str| format!("{low}{}7f", "ff".repeat(30));
    for text in [
        "00".repeat(32),
        format!("01{}", "00".repeat(31)),
        "e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800".into(),
        "5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157".into(),
        near_p("ec"),
        near_p("ed"),
        near_p("ee"),
    ] {
        let point: [u8; 32] = hex::decode(text).unwrap().try_into().unwrap();
        for point in [point, flip(&point, 255).try_into().unwrap()] {
            let z_i = resign(class, &share(class, exchange).unwrap(), |s| s.public = point.into());
            assert_eq!(code(exchange.check_share(&member, &z_i, &mut w.rng())), "weak-key");

            let mut z_0 = cast.download(class);
            z_0.header = resign(&w.querier, &z_0.header, |h| h.common = Some(point));
            assert_eq!(code(w.receive(class, &z_0)), "weak-key");

            let mut all = w.candidates(&wrapped);
            let credential =
                resign(&w.authority.party, &class.credential, |c| c.standing = point.into());
            all.push(Candidate { credential, share: None });
            let next = NextEpoch::new(1, NOW);
            let led =
                finish(&w.trust, &w.querier, &wrapped.exchange, &next, &all[1..], &mut w.rng());
            assert_eq!(code(led), "no-shares");
        }
    }
}

#[test]
fn a_querier_cannot_get_a_slot_in_lead_or_open_a_device_key() {
    let w = World::new(2);
    let (querier, class, next) = (&w.querier, &w.classes[0], NextEpoch::new(1, NOW));
    let accomplice = w.enrol("accomplice", Role::Querier);
    for mode in MODES {
        let run = w.announce(Kind::Device, mode);
        let mut all = w.candidates(&run);
        let own = share(querier, &run.exchange).ok();
        if let Some(own) = &own {
            let member = w.member(querier, Role::Querier);
            assert_eq!(code(run.exchange.check_share(&member, own, &mut w.rng())), "wrong-role");
        }
        let posing = resign(querier, &querier.credential, |c| c.role = Role::Class);
        for credential in [querier.credential.clone(), posing.clone()] {
            all.push(Candidate { credential, share: own.clone() });
        }
        let cast = w.cast_with(&run, &next, &all);
        let reasons: Vec<_> = cast.finished.refused.iter().map(|r| r.reason.code()).collect();
        assert_eq!(reasons, ["wrong-role", "bad-signature"]);
        assert!(!cast.has_slot(querier) && cast.epoch.header().querier_slot.is_none());

        let led = finish(&w.trust, querier, &run.exchange, &next, &all, &mut w.rng());
        assert_eq!(code(led), "not-leader");
        let good = cast.download(class);
        for (signer, leader, wanted) in [
            (querier, None, "not-leader"),
            (querier, Some(&querier.credential), "wrong-role"),
            (querier, Some(&posing), "bad-signature"),
            (querier, Some(&class.credential), "bad-signature"),
            (&accomplice, Some(&accomplice.credential), "wrong-role"),
        ] {
            let header = resign(signer, &good.header, |_| ());
            let led = good.with(|d| (d.header, d.leader) = (header, leader.cloned()));
            assert_eq!(code(w.receive(class, &led)), wanted);
        }

        assert_eq!(code(reopen(querier, &cast.accepted())), "not-leader");
        assert_eq!(code(w.receive(querier, &good)), "wrong-slot");
        // With a class's name and its own secrets, it gets as far as the cryptography.
        let holder = querier.keys.holder.clone();
        let disguised = Party::new(w.trust.fleet(), class.public_key().clone(), holder);
        let wanted = if mode == Mode::Wrapped { "undecryptable" } else { "wrong-share" };
        assert_eq!(code(w.receive(&disguised, &good)), wanted);
    }
}

#[test]
fn only_its_own_querier_leads_or_reopens_a_querier_key() {
    let w = World::new(1);
    let (cast, rival) = (w.start(Kind::Querier, Mode::Adaptive), w.enrol("rival", Role::Querier));
    let (all, next) = (w.candidates(&cast.run), NextEpoch::new(2, NOW));
    for actor in [&rival, &w.classes[0]] {
        let led = finish(&w.trust, actor, &cast.run.exchange, &next, &all, &mut w.rng());
        assert_eq!(code(led), "not-leader");
        assert_eq!(code(reopen(actor, &cast.accepted())), "not-leader");
    }
    // The same terms under another key are another exchange.
    let copied = rival.certified(resign(&rival, &cast.run.announcement.message, |_| ()));
    assert_ne!(Exchange::verify(&w.trust, &copied, TODAY).unwrap().id(), cast.run.exchange.id());
}

#[test]
fn a_revoked_class_cannot_lead() {
    let mut w = World::new(2);
    let download = w.start(Kind::Device, Mode::Adaptive).download(&w.classes[1]);
    w.revoke(w.classes[0].id(), Role::Class);
    assert_eq!(code(w.receive(&w.classes[1], &download)), "revoked");
}

/// The querier signs whatever one slot `download` holds.
fn endorsed(w: &World, mut download: Download) -> Download {
    let root = Digest(leaf(&download.slot.slot));
    download.header = resign(&w.querier, &download.header, |header| header.root = root);
    download
}
