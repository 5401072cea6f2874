//! The two further rounds.

use std::collections::BTreeSet;

use fleetkey_core::exchange::*;
use fleetkey_core::keys::{GroupKey, Kind};
use fleetkey_core::trust::Role;
use fleetkey_core::*;

use crate::by_hand::{Hand, content, resign};
use crate::world::*;

#[test]
fn any_one_nonce_changes_the_key() {
    let w = World::new(3);
    let cast = w.start(Kind::Querier, Mode::Confirmed);
    let (parties, honest) = (w.parties(&cast), w.transcript(&cast));
    let mut keys = BTreeSet::from([w.key(&cast, &w.querier).fingerprint()]);
    for (i, changer) in parties.iter().enumerate() {
        let mut changed = honest.clone();
        changed.nonces[i].nonce.0[0] ^= 1;
        let witness = parties[(i + 1) % parties.len()];
        let statement = w.unconfirmed(&cast, witness).confirm(witness, &changed.nonces).unwrap();
        // A party signs no list without its own nonce, so a relay cannot make this change...
        let refused = w.unconfirmed(&cast, changer).confirm(changer, &changed.nonces);
        assert_eq!(code(refused), "bad-transcript");
        assert_eq!(code(accept(&w, &cast, witness, &changed)), "bad-transcript");
        // ...but the party itself can.
        changed.confirmations =
            parties.iter().map(|p| p.certified(resign(p, &statement, |_| ()))).collect();
        keys.insert(accept(&w, &cast, witness, &changed).unwrap().fingerprint());
    }
    assert_eq!(keys.len(), parties.len() + 1);
}

#[test]
fn a_leader_that_shows_different_headers_gets_no_key_accepted() {
    let w = World::new(2);
    let run = w.announce(Kind::Querier, Mode::Confirmed);
    let views = [(w.cast(&run, 1), &w.classes[0]), (w.cast(&run, 1), &w.classes[1])];
    let parties = w.parties(&views[0].0);
    for (cast, victim) in &views {
        // Each class acts on the header that it was shown. The leader suits the victim.
        let state = |actor: &Actor| {
            let shown = views.iter().find(|(_, class)| class.id() == actor.id());
            w.unconfirmed(shown.map_or(cast, |(cast, _)| cast), actor)
        };
        let line = |p: &&Actor| Contribution {
            party: p.id(),
            nonce: content(&state(p).nonce(p).unwrap()).value,
        };
        let nonces: Vec<_> = parties.iter().map(line).collect();
        let confirmations =
            parties.iter().map(|p| p.certified(state(p).confirm(p, &nonces).unwrap())).collect();
        let transcript = Transcript { nonces, confirmations };
        assert_eq!(code(accept(&w, cast, victim, &transcript)), "bad-transcript");
    }
}

/// Ways to spoil a transcript of at least three parties: a name, the result and its error.
pub fn spoiled(w: &World, cast: &Cast) -> Vec<(&'static str, Transcript, &'static str)> {
    let (good, parties) = (w.transcript(cast), w.parties(cast));
    let with = |change: &dyn Fn(&mut Transcript)| {
        let mut changed = good.clone();
        change(&mut changed);
        changed
    };
    let first = |by: &Actor, change: fn(&mut Confirmation)| {
        with(&|t| {
            t.confirmations[0] = by.certified(resign(by, &t.confirmations[0].message, change))
        })
    };
    let stranger = w.enrol("stranger", Role::Class);
    let bad = "bad-transcript";
    vec![
        ("a confirmation is missing", with(&|t| drop(t.confirmations.pop())), bad),
        ("a party confirms twice", first(parties[1], |_| ()), bad),
        ("a stranger confirms", first(&stranger, |_| ()), bad),
        ("a wrong proof", first(parties[0], |c| c.proof.0[0] ^= 1), bad),
        ("another transcript", first(parties[0], |c| c.transcript.0[0] ^= 1), bad),
        ("another header", first(parties[0], |c| c.header.0[0] ^= 1), bad),
        ("nonces out of order", with(&|t| t.nonces.swap(0, 1)), bad),
        (
            "a forged confirmation",
            with(&|t| t.confirmations[0].message = t.confirmations[1].message.clone()),
            "bad-signature",
        ),
    ]
}

#[test]
fn no_key_is_accepted_without_every_party() {
    let w = World::new(3);
    for kind in KINDS {
        let (cast, class) = (w.start(kind, Mode::Confirmed), &w.classes[0]);
        for (name, transcript, wanted) in spoiled(&w, &cast) {
            assert_eq!(code(accept(&w, &cast, class, &transcript)), wanted, "{name}");
        }
        let mut alone = w.transcript(&cast).nonces;
        alone.retain(|line| line.party == class.id());
        assert_eq!(code(w.unconfirmed(&cast, class).confirm(class, &alone)), "bad-transcript");
    }
}

#[test]
fn the_key_is_none_of_the_values_on_the_way_to_it() {
    let w = World::new(1);
    let (hand, class) = (Hand(w.fleet()), &w.classes[0]);
    let cast = w.start(Kind::Querier, Mode::Confirmed);
    let rho_0 = hand.steps(&class.keys, &cast, &cast.finished.slots[0]).key;
    let proof = content(&w.transcript(&cast).confirmations[0].message).proof.0;
    for value in [rho_0, proof, cast.epoch.header().check.0] {
        assert_ne!(hand.fingerprint(&value), w.key(&cast, class).fingerprint().0);
    }
}

#[test]
fn a_relay_takes_each_round_for_one_header_and_from_parties_alone() {
    let w = World::new(1);
    let (class, rival) = (&w.classes[0], w.enrol("rival", Role::Querier));
    let cast = w.start(Kind::Querier, Mode::Confirmed);
    let (next, plain) = (w.cast(&cast.run, 2), w.start(Kind::Querier, Mode::Adaptive));
    let nonce = class.certified(w.unconfirmed(&cast, class).nonce(class).unwrap());
    let confirmation = w.transcript(&cast).confirmations.remove(0);
    for (cast, wanted) in [(&cast, "ok"), (&next, "replayed"), (&plain, "invalid")] {
        assert_eq!(code(cast.epoch.check_nonce(&w.trust, &nonce, TODAY)), wanted);
        assert_eq!(code(cast.epoch.check_confirmation(&w.trust, &confirmation, TODAY)), wanted);
    }
    let intruding = rival.certified(resign(&rival, &nonce.message, |_| ()));
    assert_eq!(code(cast.epoch.check_nonce(&w.trust, &intruding, TODAY)), "wrong-role");

    let crowded = resign(&w.querier, &cast.finished.header, |h| h.slots = 4097);
    assert_eq!(
        code(Epoch::verify(&w.trust, cast.run.exchange, &crowded, None, TODAY)),
        "too-large"
    );
}

#[test]
fn a_leader_makes_no_epoch_with_more_parties_than_a_device_would_check() {
    let mut w = World::new(1);
    let (run, mut credential) =
        (w.announce(Kind::Querier, Mode::Confirmed), content(&w.classes[0].credential));
    for _ in 0..limits::CONFIRMED_CLASSES {
        let keys = w.keys();
        credential.key = keys.party.public_key().clone();
        w.classes.push(Actor { keys, credential: w.authority.party.sign(&credential).unwrap() });
    }
    let (next, all) = (NextEpoch::new(1, NOW), w.candidates(&run));
    let led = finish(&w.trust, &w.querier, &run.exchange, &next, &all, &mut w.rng());
    assert_eq!(code(led), "too-large");
}

fn accept(w: &World, cast: &Cast, actor: &Actor, transcript: &Transcript) -> Result<GroupKey> {
    let Transcript { nonces, confirmations } = transcript;
    w.unconfirmed(cast, actor).accept(&w.trust, actor, nonces, confirmations)
}
