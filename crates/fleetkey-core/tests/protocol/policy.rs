//! The policy for keys, case by case.

use fleetkey_core::exchange::{Memory, Mode, NextEpoch};
use fleetkey_core::keys::{KeyName, Kind};
use fleetkey_core::policy::{self, DAY, GRACE, Known, LIFE, Ring, Source, Step, Unfit, Valid};
use fleetkey_core::{Digest, ExchangeId, KeyId, Time};

use crate::world::*;

fn day(number: u32) -> Time {
    NOW.plus(DAY * number)
}

fn id(number: u8) -> ExchangeId {
    ExchangeId([number; 32])
}

/// Exchange `number`, announced on `announced`, with a key for `covers` and shares from `reaches`.
fn source(number: u8, announced: u32, covers: &[u8], reaches: &[u8]) -> Source {
    let classes = |all: &[u8]| all.iter().map(|class| KeyId([*class; 16])).collect();
    let (name, ends) = (
        KeyName { exchange: id(number), epoch: 1, header: Digest::default() },
        day(announced + 365),
    );
    Source {
        id: Some(id(number)),
        ends,
        life: LIFE,
        key: (!covers.is_empty()).then_some((name, ends)),
        is_newest: true,
        covers: classes(covers),
        reaches: classes(reaches),
        ..Source::default()
    }
}

fn due(kind: Kind, sources: &[Source], on: u32) -> Vec<Step> {
    let valid: Valid = (1..=3).map(|class| (KeyId([class; 16]), Time::NEVER)).collect();
    policy::due(kind, sources, &valid, day(on), Time(0))
}

#[test]
fn a_successor_takes_over_when_it_covers_or_when_time_runs_out() {
    let (old, kind) = (|| source(1, 0, &[1, 2], &[1, 2]), Kind::Querier);
    assert_eq!(due(kind, &[], 0), [Step::Start(LIFE)]);
    assert_eq!(due(kind, &[old()], 305), []);
    assert_eq!(due(kind, &[old()], 306), [Step::Start(LIFE)]);
    assert_eq!(due(kind, &[old(), source(2, 306, &[], &[1, 3])], 351), []);
    assert_eq!(due(kind, &[old(), source(2, 306, &[], &[1, 3])], 352), [Step::Rekey(id(2))]);
    assert_eq!(due(kind, &[old(), source(2, 306, &[], &[1, 2])], 307), [Step::Rekey(id(2))]);
    assert_eq!(due(kind, &[old(), source(2, 306, &[1, 2], &[1, 2])], 307), [Step::Close(id(1))]);
    // The old key still reaches a class that the new one does not, so it stays for queries.
    assert_eq!(due(kind, &[old(), source(2, 306, &[1], &[1])], 352), []);
    let busy = Source { in_use_until: day(350), ..old() };
    assert_eq!(due(kind, &[busy, source(2, 306, &[1, 2], &[1, 2])], 307), []);

    let mut pruned = source(2, 306, &[], &[1]);
    pruned.without.insert(KeyId([2; 16]));
    assert_eq!(due(kind, &[old(), pruned], 307), [Step::Rekey(id(2))]);
}

#[test]
fn a_query_takes_the_newest_key_that_loses_no_class_and_lasts() {
    let chosen = |new: &[u8], until| {
        let sources = [source(1, 0, &[1, 2], &[]), source(2, 100, new, &[])];
        policy::choose(&sources, day(until)).and_then(|source| source.id)
    };
    assert_eq!(chosen(&[1, 2], 200), Some(id(2)));
    assert_eq!(chosen(&[1, 3], 200), Some(id(1)));
    assert_eq!(chosen(&[], 200), Some(id(1)));
    assert_eq!(chosen(&[1], 366), Some(id(2)));
    assert_eq!(chosen(&[1, 2], 466), None);
}

#[test]
fn a_superseded_key_has_its_grace_and_forgetting_it_does_not_bring_it_back() {
    let w = World::new(1);
    let (run, mut memory) = (w.announce(Kind::Device, Mode::Adaptive), Memory::default());
    let casts = [(1, 0), (2, 10), (3, 44)].map(|(number, on)| {
        w.cast_with(&run, &NextEpoch::new(number, day(on)), &w.candidates(&run))
    });
    casts.iter().for_each(|cast| drop(memory.accept(cast.epoch.clone()).unwrap()));
    let [first, second, third] =
        casts.each_ref().map(|cast| memory.find(&cast.epoch.name()).unwrap().unwrap().clone());
    let ring = |memory, exchanges, on| Ring { trust: &w.trust, memory, exchanges, now: day(on) };
    assert_eq!(ring(&memory, &[], 44).check_answerable(&first), Ok(()));
    assert!(ring(&memory, &[], 44).keeps_key(&first.name, None));

    let later = ring(&memory, &[], 45);
    assert_eq!(later.check_answerable(&first), Err(Unfit::PastGrace(day(10).plus(GRACE))));
    assert!(!later.keeps_key(&first.name, None) && later.keeps_key(&second.name, None));
    let mut tidied = memory.clone();
    tidied.retain(|seen| later.keeps_header(seen));
    assert_eq!(tidied.iter().count(), 2);
    tidied.accept(casts[0].epoch.clone()).unwrap();
    assert!(ring(&tidied, &[], 45).check_answerable(&first).is_err());

    let closed = [Known { id: run.exchange.id(), closed: Some(day(50)), ..Known::default() }];
    assert_eq!(ring(&memory, &closed, 84).check_current(&third), Err(Unfit::Closed));
    assert_eq!(ring(&memory, &closed, 84).check_answerable(&third), Ok(()));
    assert!(ring(&memory, &closed, 85).check_answerable(&third).is_err());
}

#[test]
fn a_small_memory_has_the_same_newest_keys_as_a_whole_one() {
    let w = World::new(1);
    let runs =
        [Kind::Querier, Kind::Device, Kind::Device].map(|kind| w.announce(kind, Mode::Wrapped));
    // Leaders' clocks differ, so a later epoch need not be issued later.
    let casts = (1..=40_u32).map(|number| {
        let issued = Time(NOW.0 + u64::from(number * 7 % 11 + number / 3));
        let run = &runs[number as usize % 3];
        w.cast_with(run, &NextEpoch::new(number, issued), &w.candidates(run))
    });
    let epochs: Vec<_> = casts.map(|cast| cast.epoch).collect();
    let (mut small, mut whole) = (Memory::default(), Memory::default());
    for epoch in epochs.iter().chain(&epochs) {
        if small.iter().count() == 5 {
            let spare = policy::spare_header(&small, &w.trust).unwrap();
            small.retain(|seen| seen.name != spare);
        }
        small.accept(epoch.clone()).unwrap();
        whole.accept(epoch.clone()).unwrap();
        for owner in [None, Some(w.querier.id())] {
            assert_eq!(small.newest(owner), whole.newest(owner));
        }
    }
}

#[test]
fn the_header_that_ranks_its_exchange_first_is_not_spare() {
    let (w, mut memory) = (World::new(1), Memory::default());
    let [first, second] = [(); 2].map(|()| w.announce(Kind::Device, Mode::Wrapped));
    let epochs = [(&first, 1, 9), (&first, 2, 0), (&second, 1, 5)].map(|(run, number, on)| {
        w.cast_with(run, &NextEpoch::new(number, day(on)), &w.candidates(run)).epoch
    });
    epochs.iter().for_each(|epoch| drop(memory.accept(epoch.clone()).unwrap()));
    assert_eq!(policy::spare_header(&memory, &w.trust), Some(epochs[2].name()));
}
