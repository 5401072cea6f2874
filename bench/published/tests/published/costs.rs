//! Every protocol runs to agreement, at the cost that `docs/paper.md` states.

use fleetkey_core::exchange::Mode;
use published::group::{Ffdhe2048, Group, X25519};
use published::meter::{Counts, Meter};
use published::session::{Cost, Session};
use published::{bresson, macon, p, shipped, wu};

#[test]
fn each_protocol_agrees_at_its_stated_cost() {
    let runs: [(&dyn Group, usize); 3] = [(&Ffdhe2048, 2), (&X25519, 1), (&X25519, 7)];
    for (group, m) in runs {
        assert_eq!(summary(bresson::run(group, m)), (2, [2, 2, 1, 0, 0]));
        assert_eq!(summary(wu::run(group, m)), (2, [2, 2, 0, 0, 0]));
        assert_eq!(summary(p::run(group, m)), (2, [2, 3, 2, 0, 0]));
        assert_eq!(summary(macon::run(group, m)), (4, [2, 3, m + 3, m + 1, m + 3]));
    }
}

#[test]
fn fleetkey_agrees_with_its_stated_signatures_and_macs() {
    for (mode, expected) in [(Mode::Adaptive, (2, 1, 2)), (Mode::Confirmed, (4, 3, 5))] {
        let Cost { rounds, counts, .. } = shipped::run(mode, 3).unwrap();
        assert_eq!((rounds, counts.signatures, counts.macs), expected);
    }
}

#[test]
fn a_run_without_agreement_has_no_cost() {
    let conclude = |keys: &[u8]| Session::over(&X25519, 2).conclude(&1, keys, Meter::counts);
    assert!(conclude(&[1, 1]).is_ok());
    assert!(conclude(&[1, 2]).is_err());
    assert!(conclude(&[1]).is_err());
}

#[test]
fn the_compiler_refuses_when_one_device_has_another_key() {
    let (session, parties) = (&mut Session::over(&X25519, 3), p::Parties::new(&X25519, 3));
    let (key, mut keys) = parties.agree(session).unwrap();
    assert_ne!(macon::confirm(session, &parties, &key, &keys).unwrap().0, key);
    keys[1][0] ^= 1;
    assert!(macon::confirm(session, &parties, &key, &keys).is_err());
}

#[test]
fn a_join_or_a_removal_in_p_b_raises_the_counter_and_changes_the_key() {
    let meter = &mut Meter::new(&X25519, 0);
    let mut server = bresson::Server::new(meter);
    let signers = [meter.signing_key(), meter.signing_key()];
    let [(mut old, old_hello), (mut new, new_hello)] =
        signers.each_ref().map(|key| bresson::Client::new(meter, key, &server.y));

    server.join(meter, &old_hello).unwrap();
    let (first, first_key) = server.rekey(meter);
    assert_eq!(old.open(meter, &first).unwrap(), first_key);

    server.join(meter, &new_hello).unwrap();
    let (second, second_key) = server.rekey(meter);
    assert_ne!(second_key, first_key);
    assert_eq!(old.open(meter, &second).unwrap(), second_key);
    assert_eq!(new.open(meter, &second).unwrap(), second_key);
    assert!(old.open(meter, &first).is_err());

    server.remove(&signers[1].verifying_key());
    let (third, third_key) = server.rekey(meter);
    assert_ne!(third_key, first_key, "the members are the same, and only the counter differs");
    assert_eq!(old.open(meter, &third).unwrap(), third_key);
    assert!(new.open(meter, &third).is_err());
}

fn summary(cost: anyhow::Result<Cost>) -> (usize, [usize; 5]) {
    let Cost { rounds, counts: Counts { exp, hash, sig, per, psf }, .. } = cost.unwrap();
    (rounds, [exp, hash, sig, per, psf])
}
