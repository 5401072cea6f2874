//! The replay memory, and which key is fit to seal under.

use fleetkey_core::exchange::*;
use fleetkey_core::keys::Kind;
use fleetkey_core::trust::{Revocations, Role};
use fleetkey_core::*;

use crate::world::*;

#[test]
fn a_second_header_is_a_fork_and_the_first_stands_across_a_restart() {
    let w = World::new(1);
    let first = w.start(Kind::Device, Mode::Adaptive);
    let stored = remembering(&[&first, &first]).to_cbor();
    let mut memory = Memory::from_cbor(&stored, "memory").unwrap();
    let second = w.cast(&first.run, 1).epoch;
    assert_eq!(code(memory.find(&second.name())), "fork");
    assert_eq!(code(memory.accept(second)), "fork");
    assert_eq!((memory.to_cbor(), memory.iter().count()), (stored, 1));
}

#[test]
fn no_older_epoch_or_exchange_becomes_current_in_any_order_of_arrival() {
    let w = World::new(1);
    let [old, new] = [(); 2].map(|()| w.announce(Kind::Querier, Mode::Wrapped));
    // The last was issued by a clock that had fallen back.
    let casts = [(&old, 1, 10), (&old, 2, 20), (&new, 1, 30), (&new, 2, 5)]
        .map(|(run, number, at)| issued(&w, run, number, Time(at)));
    for order in 0..256_usize {
        let mut arrivals: Vec<_> = (0..4).map(|i| &casts[(order >> (2 * i)) & 3]).collect();
        arrivals.extend(&casts);
        let memory = remembering(&arrivals);
        assert_eq!(memory.newest(Some(w.querier.id())).unwrap().name, casts[3].epoch.name());
        assert_eq!(memory.newest(None), None);
    }
}

#[test]
fn an_expired_key_is_not_replaced_by_an_older_one() {
    let w = World::new(1);
    let first = w.start(Kind::Device, Mode::Adaptive);
    let mut next = NextEpoch::new(2, NOW);
    next.expires = Time(NOW.0 + 1);
    let memory = remembering(&[&first, &w.cast_with(&first.run, &next, &w.candidates(&first.run))]);
    let newest = memory.newest(None).unwrap();
    assert_eq!(code(newest.check_fit(&w.trust, NOW)), "ok");
    assert_eq!(code(newest.check_fit(&w.trust, next.expires)), "expired");
}

#[test]
fn revoking_a_class_retires_every_key_and_revoking_a_querier_its_own() {
    let mut w = World::new(2);
    let [a, b] = KINDS.map(|kind| w.start(kind, Mode::Adaptive));
    let mut memory = remembering(&[&a, &b]);
    let fit = |w: &World, memory: &Memory| {
        [Some(w.querier.id()), None]
            .map(|o| code(memory.newest(o).unwrap().check_fit(&w.trust, NOW)))
    };
    w.revoke(KeyId([1; 16]), Role::Querier);
    assert_eq!(fit(&w, &memory), ["ok", "ok"]);
    w.revoke(w.classes[1].id(), Role::Class);
    assert_eq!(fit(&w, &memory), ["retired", "retired"]);
    for cast in [a, b] {
        memory.accept(w.cast(&cast.run, 2).epoch).unwrap();
    }
    assert_eq!(fit(&w, &memory), ["ok", "ok"]);
    w.revoke(w.querier.id(), Role::Querier);
    assert_eq!(fit(&w, &memory), ["retired", "ok"]);
}

#[test]
fn a_stolen_class_cannot_keep_its_header_first_once_it_is_revoked() {
    let mut w = World::new(2);
    let pinned = issued(&w, &w.announce(Kind::Device, Mode::Adaptive), u32::MAX, Time::NEVER);
    let thief = w.classes.remove(0);
    w.revoke(thief.id(), Role::Class);
    let fresh = w.start(Kind::Device, Mode::Adaptive);
    assert_eq!(remembering(&[&pinned, &fresh]).newest(None).unwrap().name, fresh.epoch.name());
}

#[test]
fn a_key_made_under_an_overruled_list_is_retired_and_then_forgotten() {
    let mut w = World::new(1);
    let run_up = Revocations::from_cbor(&(u32::MAX, 0, [0; 0]).to_cbor(), "list").unwrap();
    w.trust.update(&w.bulletin(&run_up)).unwrap();
    let mut memory = remembering(&[&w.start(Kind::Device, Mode::Adaptive)]);

    w.roll_over(&Revocations::default().next(&[]));
    assert_eq!(code(memory.newest(None).unwrap().check_fit(&w.trust, NOW)), "retired");
    (w.querier, w.classes[0]) = (w.enrol("grid", Role::Querier), w.enrol("meter", Role::Class));
    let fresh = memory.accept(w.start(Kind::Device, Mode::Adaptive).epoch).unwrap();
    memory.forget_overruled(&w.trust);
    assert_eq!(memory.newest(None).unwrap().name, fresh.name());
}

#[test]
fn a_full_memory_refuses_rather_than_forgets() {
    let w = World::new(1);
    let cast = w.start(Kind::Device, Mode::Adaptive);
    let seen = remembering(&[&cast]).iter().next().unwrap().to_cbor();
    let count = limits::REMEMBERED_EPOCHS;
    let full = [vec![0x9a], (count as u32).to_be_bytes().into(), seen.repeat(count)].concat();
    let mut memory = Memory::from_cbor(&full, "memory").unwrap();
    assert_eq!(code(memory.accept(w.cast(&cast.run, 2).epoch)), "too-large");
    assert_eq!(code(memory.accept(cast.epoch)), "ok");
}

fn issued(w: &World, run: &Run, number: u32, at: Time) -> Cast {
    let mut next = NextEpoch::new(number, NOW);
    next.issued = at;
    w.cast_with(run, &next, &w.candidates(run))
}

fn remembering(casts: &[&Cast]) -> Memory {
    let mut memory = Memory::default();
    for cast in casts {
        memory.accept(cast.epoch.clone()).unwrap();
    }
    memory
}
