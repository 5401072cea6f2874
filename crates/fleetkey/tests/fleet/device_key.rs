//! The key that devices make among themselves.

use std::collections::BTreeSet;
use std::sync::Barrier;

use fleetkey_core::api::{Board, Delivery, ExchangeStatus, Lead, Page};
use fleetkey_core::exchange::{self, Bid, Broadcast, Candidate, Rekey};
use fleetkey_core::{LeaseId, Signed};

use crate::by_hand::Insider;
use crate::storage::derive;
use crate::world::*;

fn status(w: &World, id: ExchangeId) -> ExchangeStatus {
    w.get(&format!("/v1/exchanges/{id}/status"))
}

/// Lets devices visit until all have the relay's newest epoch, and that is above `past`.
fn settle(cast: &mut Cast, id: ExchangeId, past: u32) -> u32 {
    eventually(|| {
        cast.sync_all();
        let epoch = status(&cast.w, id).epoch;
        let has_it =
            |device: &Device| current(device, Kind::Device).is_some_and(|key| key.0 == epoch);
        epoch > past && cast.devices.iter().all(has_it)
    });
    cast.common(Kind::Device).0
}

#[test]
fn it_follows_joins_and_revocations_by_itself() {
    let mut cast = Cast::new(2);
    let id = cast.agree(Kind::Device, Mode::Adaptive);
    let class = cast.w.class("new");
    cast.devices.push(cast.w.device(&class));
    assert_eq!(settle(&mut cast, id, 1), 2);
    assert_eq!(cast.devices[2].keys().unwrap().len(), 1);
    cast.w.revoke("c0");
    cast.devices.remove(0);
    assert_eq!(settle(&mut cast, id, 2), 3);
    assert_eq!(Insider::new(&cast.w, &cast.classes[0]).delivery(&cast.w, id, 3).slot, None);
}

#[test]
fn racing_leaders_end_in_one_key() {
    let mut cast = Cast::new(3);
    let id = cast.start(Kind::Device, Mode::Wrapped);
    // Every bid wins, and nobody uploads until all are ready to.
    let barrier = std::sync::Arc::new(Barrier::new(3));
    let led: u32 = std::thread::scope(|scope| {
        let race = |device| {
            let (barrier, device): (_, &mut Device) = (barrier.clone(), device);
            let relay = cast.w.through(move |request, line| {
                if request.path.ends_with("/lease") {
                    return Ok(Response::new(204, Vec::new()));
                }
                if request.method == "PUT" {
                    barrier.wait();
                }
                line.send(request)
            });
            scope.spawn(move || device.sync(&relay).unwrap().led)
        };
        let racers: Vec<_> = cast.devices.iter_mut().map(race).collect();
        racers.into_iter().map(|racer| racer.join().unwrap()).sum()
    });
    assert_eq!((led, cast.common(Kind::Device).0, status(&cast.w, id).epoch), (1, 1, 1));
}

#[test]
fn a_leader_that_dies_at_any_step_leaves_one_key() {
    let mut cast = Cast::new(2);
    let id = cast.agree(Kind::Device, Mode::Adaptive);
    for step in 0.. {
        let before = cast.rekey(id);
        let (relay, died) = cast.w.dying_at(step);
        let _ = cast.devices[0].sync(&relay);
        eventually(|| cast.w.sync(&mut cast.devices[1]).keys.len() == 1);
        assert_eq!(settle(&mut cast, id, before), before + 1, "step {step}");
        if !died() {
            assert!(step >= 12);
            break;
        }
    }
}

#[test]
fn a_querier_cannot_get_a_slot_lead_or_open() {
    let mut cast = Cast::new(2);
    let id = cast.agree(Kind::Device, Mode::Adaptive);
    let (grid, exchange) = (Insider::new(&cast.w, &cast.grid_identity), cast.w.exchange(id));
    let path = |rest: &str| format!("/v1/exchanges/{id}/{rest}");
    let refused = |status: u16| assert!((400..500).contains(&status), "{status}");

    // Its share is refused by the relay, and by a leader to whom a relay hands it all the same.
    let share = exchange::share(&grid.party, &exchange).unwrap();
    refused(cast.w.upload("POST", &path("shares"), &grid.attach(share.clone())));
    let own = Candidate { credential: grid.credential.clone(), share: Some(share) };
    let slipped = cast.w.editing("/candidates", move |page: &mut Page<Candidate>| {
        page.entries.push(own.clone());
    });
    cast.rekey(id);
    assert_eq!(cast.devices[0].sync(&slipped).unwrap().led, 1);
    assert_eq!(cast.w.epoch(id, 2).header().slots, 2);

    // No header or slot that the relay holds opens with its secrets, even under its own name.
    for (class, number) in cast.classes.iter().flat_map(|class| [(class, 1), (class, 2)]) {
        let epoch = cast.w.epoch(id, number);
        let mut slot = Insider::new(&cast.w, class).delivery(&cast.w, id, number).slot.unwrap();
        assert_fails!(exchange::reopen(&grid.party, &epoch), Protocol::NotLeader);
        assert_fails!(exchange::open(&grid.party, &epoch, &slot), Protocol::WrongSlot);
        slot.slot.class = grid.party.id();
        assert_fails!(exchange::open(&grid.party, &epoch, &slot), Protocol::BadPath);
    }

    // A sound header with its signature is refused by the relay, and by a device.
    let bid = grid.party.sign(&Bid::new(id, 3, LeaseId([1; 16]), 0)).unwrap();
    refused(cast.w.upload("POST", &path("lease"), &grid.attach(bid)));
    let class = Insider::new(&cast.w, &cast.classes[0]);
    let slots = class.broadcast(&cast.w, id, 3).slots;
    class.lead(&cast.w, id, 3);
    let header = grid.party.sign(cast.w.epoch(id, 3).header()).unwrap();
    let broadcast = Broadcast { header: grid.attach(header.clone()), slots };
    assert_eq!(cast.w.upload("PUT", &path("epochs/3"), &broadcast), 403);
    let leader = grid.party.id();
    let forged = cast.w.editing("/slots/", move |delivery: &mut Delivery| {
        (delivery.header, delivery.leader) = (header.clone(), Some(leader));
    });
    let visit = cast.devices[1].sync(&forged).unwrap();
    assert_reports!(&visit.problems, Error::Protocol(Protocol::WrongRole { .. }));
    assert!(visit.keys.is_empty());

    cast.grid.refresh(&cast.w.relay).unwrap();
    assert!(cast.grid.keys().unwrap().is_empty());
    assert_fails!(cast.devices[0].current_key(None), Error::NoKey { .. });

    // Nor is the key anywhere in the relay's files.
    let fingerprint = cast.devices[0].keys().unwrap()[0].fingerprint.0;
    let database = cast.w.database();
    let runs: BTreeSet<_> = database.values().flat_map(|file| file.array_windows()).collect();
    assert!(runs.len() > 2000);
    assert!(runs.into_iter().all(|run| derive(&cast.w, *run, "fingerprint")[..16] != fingerprint));
}

#[test]
fn a_leader_builds_only_on_a_high_epoch_that_is_proven() {
    let mut cast = Cast::new(2);
    let id = cast.agree(Kind::Device, Mode::Adaptive);
    let old = Insider::new(&cast.w, &cast.classes[0]).delivery(&cast.w, id, 1).to_cbor();
    let lying = cast.w.through(move |request, line| {
        let mut response = line.send(request)?;
        if request.path.contains("/board") {
            let mut board = Board::from_cbor(&response.body, "board").unwrap();
            (board.exchanges[0].epoch, board.exchanges[0].lead) = (u32::MAX - 1, Lead::Due);
            response.body = board.to_cbor();
        } else if request.method == "GET" && request.path.contains("/epochs/") {
            response = Response::new(200, old.clone());
        }
        Ok(response)
    });
    assert_eq!(cast.devices[0].sync(&lying).unwrap().led, 0);
    assert_eq!(status(&cast.w, id).epoch, 1);

    // A true one counts, though its leader has been revoked since.
    Insider::new(&cast.w, &cast.classes[1]).lead(&cast.w, id, 500);
    cast.w.revoke("c1");
    cast.devices.pop();
    assert_eq!(cast.grid.finish(&cast.w.relay, id).unwrap().phase, Phase::AwaitingLeader);
    assert_eq!(settle(&mut cast, id, 500), 501);
}

#[test]
fn a_forged_request_to_rekey_is_not_followed() {
    let mut cast = Cast::new(2);
    let id = cast.agree(Kind::Device, Mode::Adaptive);
    cast.rekey(id);
    let class = Insider::new(&cast.w, &cast.classes[1]);
    let request: Signed<Rekey> = class.party.sign(&Rekey::new(id, 9, cast.w.now())).unwrap();
    let forged = cast.w.editing("/status", move |status: &mut ExchangeStatus| {
        status.rekey = Some(request.clone());
    });
    let visit = cast.devices[0].sync(&forged).unwrap();
    assert_reports!(&visit.problems, Error::Protocol(Protocol::BadSignature { .. }));
    assert_eq!(settle(&mut cast, id, 1), 2);
}

#[test]
fn a_class_that_is_left_out_neither_leads_nor_gets_a_slot() {
    let mut cast = Cast::new(2);
    let id = cast.agree(Kind::Device, Mode::Adaptive);
    let out = Insider::new(&cast.w, &cast.classes[1]);
    // The querier asks without having seen the header of the newest epoch.
    out.lead(&cast.w, id, 2);
    let garbled = cast.w.editing("/epochs/2", |delivery: &mut Delivery| delivery.leader = None);
    cast.grid.rekey(&garbled, id, &[name("c1")]).unwrap();
    assert_eq!(cast.w.sync(&mut cast.devices[1]).led, 0);
    assert_eq!(cast.w.sync(&mut cast.devices[0]).led, 1);
    assert_eq!(out.delivery(&cast.w, id, 3).slot, None);

    // A leader that missed the request lets the class back in, and `finish` asks again.
    out.lead(&cast.w, id, 4);
    assert_eq!(cast.grid.finish(&cast.w.relay, id).unwrap().phase, Phase::AwaitingLeader);
    assert_eq!(cast.w.sync(&mut cast.devices[0]).led, 1);
    assert_eq!(out.delivery(&cast.w, id, 5).slot, None);
}
