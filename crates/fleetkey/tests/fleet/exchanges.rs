//! Exchanges among honest parties.

use fleetkey::querier::Standing;
use fleetkey_core::api::{Delivery, Page};
use fleetkey_core::exchange::Candidate;
use fleetkey_core::{Signed, limits};

use crate::by_hand::Insider;
use crate::world::*;

#[test]
fn every_kind_mode_and_suite_reaches_a_late_device() {
    for suite in [Suite::X25519, Suite::XWing] {
        let mut cast = Cast::in_world(World::with(suite, false), 2);
        for mode in [Mode::Adaptive, Mode::Wrapped, Mode::Confirmed] {
            for kind in [Kind::Querier, Kind::Device] {
                cast.w.pass(DAY);
                let id = cast.agree(kind, mode);
                let mut late = cast.w.device(&cast.classes[1]);
                let visit = cast.w.sync(&mut late);
                assert_eq!((visit.shares, visit.confirmations, visit.led), (0, 0, 0));
                assert_eq!(current(&late, kind), Some(cast.common(kind)));
                assert!(visit.keys.iter().any(|key| key.exchange == id && key.current));
            }
        }
    }
}

#[test]
fn join_revoke_and_rekey_need_no_member_online() {
    let mut cast = Cast::new(2);
    let id = cast.agree(Kind::Querier, Mode::Adaptive);
    let first = seal(&cast.grid, b"first");

    let class = cast.w.class("new");
    let mut newcomer = cast.w.visitor(&class);
    assert_eq!(cast.rekey(id), 2);
    let second = seal(&cast.grid, b"second");
    cast.w.revoke("c1");
    cast.grid.refresh(&cast.w.relay).unwrap();
    assert_fails!(cast.grid.current_key(None), Error::Retired { .. });
    let progress = cast.grid.rekey(&cast.w.relay, id, &[]).unwrap();
    assert_eq!((progress.epoch, progress.classes, progress.missing), (3, 2, 0));
    assert!(matches!(progress.refused[..], [(Some(_), Protocol::Revoked { .. })]));
    let third = seal(&cast.grid, b"third");

    let relay = Some(&cast.w.relay);
    assert_eq!(open(&mut newcomer, &third, relay).unwrap(), b"third");
    assert_eq!(open(&mut newcomer, &second, relay).unwrap(), b"second");
    assert_fails!(open(&mut newcomer, &first, relay), Error::NoSlot { epoch: 1, .. });
    assert_fails!(
        open(&mut cast.devices[1], &third, relay),
        Error::Protocol(Protocol::Revoked { .. })
    );
    assert_eq!(Insider::new(&cast.w, &cast.classes[1]).delivery(&cast.w, id, 3).slot, None);

    // An old file opens for a device that was not there, and its key does not become current.
    let mut late = cast.w.device(&cast.classes[0]);
    assert_fails!(open(&mut late, &first, None), Error::NotHeld { epoch: 1, .. });
    assert_eq!(open(&mut late, &first, relay).unwrap(), b"first");
    assert_eq!(current(&late, Kind::Querier), current(&cast.grid, Kind::Querier));
}

#[test]
fn a_device_downloads_under_a_kibibyte_of_key_material_at_100_classes() {
    let mut cast = Cast::new(100);
    let id = cast.start(Kind::Querier, Mode::Adaptive);
    cast.sync_all();
    assert_eq!(cast.grid.finish(&cast.w.relay, id).unwrap().classes, 100);
    let (relay, heard) = cast.w.tapped();
    let mut most = 0;
    for device in cast.devices.iter_mut().step_by(10) {
        assert_eq!(device.sync(&relay).unwrap().keys.len(), 1);
        let heard = std::mem::take(&mut *heard.lock().unwrap());
        assert!(heard.len() == 3 && heard[0].path.starts_with("/v1/board"));
        most = most.max(heard[1].reply.len() + heard[2].reply.len());
        assert!(Delivery::from_cbor(&heard[2].reply, "slot").unwrap().slot.is_some());
    }
    println!("key material: {most} bytes");
    assert!(most <= 1024, "{most}");
}

#[test]
fn a_device_a_thousand_epochs_behind_seals_under_none_but_the_newest() {
    let mut cast = Cast::new(1);
    let id = cast.agree(Kind::Querier, Mode::Adaptive);
    // The epochs between are skipped, so a device that asked for one would report a problem.
    Insider::new(&cast.w, &cast.grid_identity).lead(&cast.w, id, 1000);
    assert_eq!(cast.rekey(id), 1001);

    let disk = Disk::default();
    let mut device = cast.w.device_on(&disk, &cast.classes[0]);
    let at_first = cast.w.editing("/board", |board: &mut fleetkey_core::api::Board| {
        board.exchanges[0].epoch = 1;
    });
    device.sync(&at_first).unwrap();
    assert_eq!(current(&device, Kind::Querier).unwrap().0, 1);
    assert_fails!(device.sync(&cast.w.cut_at("GET", "/slots/")), Error::Unreachable { .. });

    let mut device = cast.w.open_device(&disk);
    assert_fails!(device.current_key(None), Error::Behind);
    assert_eq!(cast.w.sync(&mut device).keys.len(), 1);
    assert_eq!(current(&device, Kind::Querier), current(&cast.grid, Kind::Querier));
}

#[test]
fn a_wrapped_querier_key_needs_no_device_beforehand() {
    let mut cast = Cast::new(2);
    let id = cast.start(Kind::Querier, Mode::Wrapped);
    let progress = cast.grid.finish(&cast.w.relay, id).unwrap();
    assert_eq!((progress.phase, progress.classes, progress.missing), (Phase::Ready, 2, 0));
    assert_eq!(cast.w.sync(&mut cast.devices[0]).shares, 0);
    cast.sync_all();
    cast.common(Kind::Querier);
}

#[test]
fn confirmation_takes_any_device_in_each_round_and_can_go_on_without_a_laggard() {
    let mut cast = Cast::new(3);
    let id = cast.start(Kind::Querier, Mode::Confirmed);
    cast.sync_all();
    let Cast { w, classes, grid, .. } = &mut cast;
    let round = || classes[..2].iter().map(|class| w.visitor(class)).collect::<Vec<_>>();
    assert_eq!(grid.finish(&w.relay, id).unwrap().phase, Phase::Nonces);
    assert_fails!(round()[0].current_key(None), Error::Unconfirmed { epoch: 1, .. });
    assert_fails!(grid.current_key(None), Error::Unconfirmed { .. });
    let status = grid.status(&w.relay, id).unwrap();
    let awaited: Vec<_> = status.classes.iter().filter(|class| class.awaited).collect();
    assert!(matches!(awaited[..], [class] if class.name == name("c2")));

    assert_eq!(grid.rekey(&w.relay, id, &[name("c2")]).unwrap().classes, 2);
    round();
    assert_eq!(grid.finish(&w.relay, id).unwrap().phase, Phase::Confirmations);
    assert_fails!(grid.current_key(None), Error::Unconfirmed { epoch: 2, .. });
    round();
    assert_eq!(grid.finish(&w.relay, id).unwrap().phase, Phase::Ready);
    let key = current(grid, Kind::Querier).unwrap();
    round().iter().for_each(|device| assert_eq!(current(device, Kind::Querier), Some(key)));
    assert_fails!(w.visitor(&classes[2]).current_key(None), Error::NoSlot { epoch: 2, .. });
}

#[test]
fn preshared_keys_need_no_exchange_and_retire_with_a_class() {
    let mut cast = Cast::in_world(World::with(Suite::X25519, true), 3);
    let sealed = seal(&cast.grid, b"closed");
    assert_eq!(open(&mut cast.devices[0], &sealed, None).unwrap(), b"closed");
    cast.fill();
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0, 1, 2]);
    assert_eq!((cast.common(Kind::Querier).0, cast.common(Kind::Device).0), (0, 0));

    let running = cast.submit(COUNT_EACH, 2);
    cast.w.revoke("c2");
    cast.devices.pop();
    let visit = cast.w.sync(&mut cast.devices[0]);
    assert_eq!(visit.answers, 0);
    assert_reports!(&visit.notes, Error::Retired { exchange: None, .. });
    assert_failed(&cast.result(running), "predates a revocation");
    assert_fails!(cast.grid.current_key(None), Error::Retired { exchange: None, .. });
    assert_eq!(open(&mut cast.devices[0], &sealed, None).unwrap(), b"closed");
    let later = cast.w.class("later");
    assert!(cast.w.visitor(&later).keys().unwrap().is_empty());

    cast.agree_both();
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0, 1]);
}

#[test]
fn a_querier_outside_the_closed_context_gets_its_key_by_exchange() {
    let mut cast = Cast::in_world(World::with(Suite::X25519, true), 2);
    let mut terms = Terms::querier(name("outside"), grants(&["readings"], 1));
    terms.by_exchange = true;
    let (outside, theirs) = (cast.w.enrol(terms), seal(&cast.grid, b"grid's"));
    cast.grid = cast.w.querier(&outside);
    assert_fails!(cast.grid.submit(&cast.w.relay, COUNT_EACH, sized(2)), Error::NoKey { .. });
    assert_fails!(open(&mut cast.grid, &theirs, None), Error::Invalid(_));

    cast.agree(Kind::Querier, Mode::Adaptive);
    cast.fill();
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0, 1]);
    assert_eq!(cast.common(Kind::Device).0, 0);
    assert_fails!(cast.devices[0].current_key(None), Error::Invalid(why) if why.contains("--querier"));
    let key = cast.devices[0].current_key(Some(&name("outside"))).unwrap();
    assert_eq!(key.export("vpn"), cast.grid.current_key(None).unwrap().export("vpn"));
}

#[test]
fn a_lapsed_class_is_named_and_stops_nobody() {
    let mut cast = Cast::new(0);
    let mut terms = Terms::class(name("stale"));
    terms.valid_for = DAY;
    let stale = cast.w.enrol(terms);
    let id = cast.start(Kind::Querier, Mode::Adaptive);
    assert_fails!(cast.grid.finish(&cast.w.relay, id), Error::Protocol(Protocol::NoShares));
    cast.w.visitor(&stale);
    cast.w.pass(2 * DAY);
    let error = cast.grid.finish(&cast.w.relay, id).unwrap_err().to_string();
    assert!(error.contains("fleetkey authority renew stale"), "{error}");

    let (fresh, _silent) = (cast.w.class("fresh"), cast.w.class("silent"));
    cast.w.visitor(&fresh);
    let progress = cast.grid.finish(&cast.w.relay, id).unwrap();
    assert_eq!((progress.classes, progress.missing, progress.refused.len()), (1, 1, 1));
    let status = cast.grid.status(&cast.w.relay, id).unwrap();
    let standings: Vec<_> = status.classes.iter().map(|class| &class.standing).collect();
    assert!(matches!(
        standings[..],
        [
            Standing::Member,
            Standing::Missing,
            Standing::Refused(Protocol::CredentialExpired { .. })
        ]
    ));
}

#[test]
fn a_querier_keeps_the_shares_that_earned_a_slot_and_no_others() {
    let mut cast = Cast::new(2);
    let id = cast.start(Kind::Querier, Mode::Adaptive);
    cast.sync_all();
    let padded = cast.w.editing("/candidates", |page: &mut Page<Candidate>| {
        let junk = vec![7; limits::MESSAGE_BYTES];
        let share = Some(Signed::from_bytes(junk.clone()));
        page.entries.insert(0, Candidate { credential: Signed::from_bytes(junk), share });
    });
    assert_eq!(cast.grid.finish(&padded, id).unwrap().refused.len(), 1);

    let empty = cast.w.editing("/candidates", |page: &mut Page<Candidate>| page.entries.clear());
    let progress = cast.grid.rekey(&empty, id, &[]).unwrap();
    assert_eq!((progress.classes, progress.refused.len()), (2, 0));

    // A share that is held here serves under a credential that only the relay has.
    cast.w.authority.roll_over(&keys()).unwrap();
    cast.w.publish();
    let bare = cast.w.editing("/candidates", |page: &mut Page<Candidate>| {
        page.entries.iter_mut().for_each(|class| class.share = None);
    });
    let progress = cast.grid.rekey(&bare, id, &[]).unwrap();
    assert_eq!((progress.classes, progress.missing, progress.refused.len()), (2, 0, 0));
    cast.sync_all();
    assert_eq!(cast.common(Kind::Querier).0, 3);
}

#[test]
fn an_epoch_that_cannot_be_sent_blocks_only_its_own_exchange() {
    let mut cast = Cast::new(1);
    let id = cast.agree(Kind::Querier, Mode::Adaptive);
    assert!(cast.grid.rekey(&cast.w.cut_at("PUT", "/epochs/"), id, &[]).is_err());
    cast.grid.refresh(&cast.w.relay).unwrap();
    assert_fails!(cast.grid.current_key(None), Error::Behind);
    cast.w.pass(400 * DAY);
    assert_fails!(cast.grid.finish(&cast.w.relay, id), Error::Protocol(Protocol::Expired { .. }));
    cast.agree(Kind::Querier, Mode::Adaptive);
    cast.common(Kind::Querier);
}

#[test]
fn of_two_copies_that_make_one_epoch_the_first_stands_for_good() {
    let mut cast = Cast::new(2);
    let id = cast.agree(Kind::Querier, Mode::Adaptive);
    let yesterday = cast.w.database();
    let mut copy = cast.w.open_querier(&cast.grid_disk.backup());
    assert!(cast.grid.rekey(&cast.w.cut_at("PUT", "/epochs/"), id, &[]).is_err());
    assert_eq!(copy.rekey(&cast.w.relay, id, &[]).unwrap().epoch, 2);
    assert_eq!(cast.grid.finish(&cast.w.relay, id).unwrap().epoch, 2);
    assert_reports!(cast.grid.take_warnings(), Error::Invalid(_));
    cast.sync_all();
    assert_eq!(Some(cast.common(Kind::Querier)), current(&copy, Kind::Querier));

    // The loser's header must not reach a relay that has lost the winner's.
    cast.w.restore(&yesterday);
    assert_eq!(cast.grid.finish(&cast.w.relay, id).unwrap().epoch, 3);
    assert_eq!(cast.w.http("GET", &format!("/v1/exchanges/{id}/epochs/2"), &[], None).0, 404);
}

#[test]
fn a_rekey_verifies_what_is_new_and_after_a_rollover_all() {
    use fleetkey_core::api::Page;
    use fleetkey_core::exchange::Candidate;
    let mut cast = Cast::new(2);
    let id = cast.agree(Kind::Querier, Mode::Adaptive);
    let before: Page<Candidate> = cast.w.get(&format!("/v1/exchanges/{id}/candidates"));
    let class = cast.w.class("late");
    cast.w.visitor(&class);
    let known = before.entries.clone();
    let forging = cast.w.editing("/candidates", move |page: &mut Page<Candidate>| {
        page.entries.sort_by_key(|class| known.contains(class));
        let mut share = page.entries[0].share.take().unwrap().as_bytes().to_vec();
        *share.last_mut().unwrap() ^= 1;
        page.entries[0].share = Some(fleetkey_core::Signed::from_bytes(share));
    });
    assert_eq!(cast.grid.rekey(&forging, id, &[]).unwrap().classes, 2);

    cast.w.authority.roll_over(&keys()).unwrap();
    cast.w.publish();
    let stale =
        cast.w.editing("/candidates", move |page: &mut Page<Candidate>| *page = before.clone());
    assert_fails!(cast.grid.rekey(&stale, id, &[]), Error::Protocol(Protocol::AllRefused { .. }));
}
