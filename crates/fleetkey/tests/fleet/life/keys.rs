//! Keys that end, lapse, overlap and have neighbours.

use fleetkey::status::{FleetStatus, KeyState};
use fleetkey_core::api::{Board, ExchangeStatus};
use fleetkey_core::{Closure, Subject};

use crate::by_hand::Insider;
use crate::world::*;

const KINDS: [Kind; 2] = [Kind::Querier, Kind::Device];

#[test]
fn sync_makes_both_keys_in_every_mode_and_renews_them_unaided() {
    for mode in [Mode::Adaptive, Mode::Wrapped, Mode::Confirmed] {
        let mut cast = Cast::new(2);
        let first = KINDS.map(|kind| cast.start(kind, mode));
        cast.settle();
        cast.fill();
        let sealed = seal(&cast.grid, b"old");
        for days in [304, 2, 60] {
            cast.w.pass(DAY * days);
            (0..3).for_each(|_| cast.settle());
            assert_eq!(counted(&cast.ask(COUNT_EACH)), [0, 1], "{mode:?}");
            cast.common(Kind::Querier);
        }
        let all = cast.grid.exchanges();
        assert!(
            all.len() == 4
                && all.iter().all(|one| one.mode == mode && one.closed == first.contains(&one.id))
        );
        let mut late = cast.w.device(&cast.classes[0]);
        assert_eq!(open(&mut late, &sealed, Some(&cast.w.relay)).unwrap(), b"old");
    }
}

#[test]
fn an_untended_key_is_warned_of_for_30_days_and_its_end_names_the_cure() {
    let mut cast = Cast::new(1);
    let [id, _] = cast.agree_both();
    cast.w.pass(335 * DAY);
    assert!(cast.w.sync(&mut cast.devices[0]).notes.is_empty());
    cast.w.pass(DAY);
    assert_reports!(cast.w.sync(&mut cast.devices[0]).notes, Error::KeyEndsSoon { .. });
    assert_eq!(cast.grid.refresh(&cast.w.relay).unwrap().len(), 2, "one warning for each key");
    let status =
        FleetStatus::fetch(cast.w.authority.fleet(), &cast.w.relay, &cast.w.clock()).unwrap();
    assert_eq!(status.endings.iter().map(|one| one.key).collect::<Vec<_>>(), KINDS.map(Some));

    cast.w.pass(30 * DAY);
    assert_eq!(cast.grid.status(&cast.w.relay, id).unwrap().phase, Phase::Ended);
    let submitted = cast.grid.submit(&cast.w.relay, COUNT_EACH, sized(1)).map(drop);
    for error in [submitted, cast.devices[0].current_key(None).map(drop)] {
        let words = error.unwrap_err().to_string();
        assert!(
            words.contains("the querier key expired") && words.contains("`fleetkey querier sync`"),
            "{words}"
        );
    }
    cast.settle();
    cast.common(Kind::Querier);
}

#[test]
fn a_half_made_renewal_drops_no_class() {
    let mut cast = Cast::tended(2);
    let key = cast.common(Kind::Querier);
    cast.w.pass(DAY);
    let [own, _] = KINDS.map(|kind| cast.start(kind, Mode::Adaptive));
    eventually(|| cast.w.sync(&mut cast.devices[0]).led == 1);
    assert!(cast.tend().actions.is_empty(), "the new key would cover less");
    assert_eq!(current(&cast.grid, Kind::Querier), Some(key));

    // Even when it is finished by hand.
    cast.grid.finish(&cast.w.relay, own).unwrap();
    let id = cast.submit(COUNT_EACH, 2);
    assert!(cast.grid.take_warnings().is_empty());
    assert_eq!(counted(&cast.result(id)), [0, 1]);
    assert!(cast.coverage(id).is_whole() && cast.gaps(id).is_empty());
    cast.settle();
    assert_eq!(cast.open_exchanges(Kind::Querier), [own]);
}

#[test]
fn a_gap_is_named_at_submission_and_in_the_result() {
    let mut cast = Cast::tended(2);
    cast.grid.rekey(&cast.w.relay, cast.open_exchanges(Kind::Querier)[0], &[name("c1")]).unwrap();
    cast.devices.pop();
    let [_boxed, waking] = ["boxed", "waking"].map(|class| cast.w.class(class));
    let first = cast.submit(COUNT_EACH, 1);
    let warnings: Vec<_> = cast.grid.take_warnings().iter().map(ToString::to_string).collect();
    assert!(warnings.len() == 2 && warnings[0].contains("classes boxed, waking"), "{warnings:?}");
    cast.result(first);
    let gap = |class: &str, reason| (class.to_owned(), reason);
    let known = [gap("boxed", Reason::NeverSeen), gap("c1", Reason::LeftOut)];
    assert_eq!(cast.gaps(first), [&known[..], &[gap("waking", Reason::NeverSeen)]].concat());
    assert!(cast.coverage(first).is_whole());

    let second = cast.submit(COUNT_EACH, 1);
    cast.w.visitor(&waking);
    cast.w.class("young");
    cast.result(second);
    let later = [gap("waking", Reason::NoKey), gap("young", Reason::EnrolledLater)];
    assert_eq!(cast.gaps(second), [known, later].concat());
    assert!(
        !cast.coverage(second).is_whole() && cast.coverage(second).missing_classes().count() == 4
    );
}

#[test]
fn a_class_left_out_stays_out_through_rekeys_and_renewals() {
    let mut cast = Cast::tended(3);
    for kind in KINDS {
        cast.grid.rekey(&cast.w.relay, cast.open_exchanges(kind)[0], &[name("c1")]).unwrap();
    }
    cast.w.revoke("c2");
    cast.devices.pop();
    cast.settle();
    cast.w.pass(310 * DAY);
    cast.settle();
    assert_eq!(cast.grid.exchanges().len(), 4);
    assert_eq!(KINDS.map(|kind| current(&cast.devices[1], kind)), [None; 2]);
    let id = cast.submit(COUNT_EACH, 1);
    assert_eq!(counted(&cast.result(id)), [0]);
    assert_eq!(cast.gaps(id), [("c1".into(), Reason::LeftOut)]);
}

#[test]
fn after_an_early_renewal_a_join_does_not_bring_the_old_exchange_back() {
    for _ in 0..6 {
        let mut cast = Cast::new(1);
        cast.agree_both();
        cast.w.pass(DAY);
        let new = cast.agree_both();
        let class = cast.w.class("joiner");
        cast.devices.push(cast.w.device(&class));
        cast.sync_all();
        cast.rekey(new[0]);
        cast.sync_all();
        for device in &cast.devices {
            let mut held = device.keys().unwrap();
            held.retain(|key| key.current);
            assert!(held.len() == 2 && held.iter().all(|key| new.contains(&key.exchange)));
        }
        let id = cast.submit(COUNT_EACH, 2);
        let posting = cast.w.query(id).posting().clone();
        assert_eq!([posting.querier_key.exchange, posting.device_key.exchange], new);
    }
}

#[test]
fn no_querier_depends_on_another() {
    let fates: [fn(&mut World); 3] =
        [|w| w.revoke("other"), |w| w.pass(21 * DAY), |w| w.pass(11 * DAY)];
    for (preshared, fate) in [false, true].into_iter().flat_map(|p| fates.map(|fate| (p, fate))) {
        let mut cast = Cast::in_world(World::with(Suite::X25519, preshared), 2);
        cast.settle();
        assert_eq!(cast.grid.exchanges().is_empty(), preshared);
        cast.fill();
        cast.w.pass(DAY);
        let mut terms = Terms::querier(name("other"), grants(&["readings"], 1));
        terms.valid_for = 20 * DAY;
        let (other, mut brief) = (cast.w.enrol(terms), options(Kind::Device, Mode::Adaptive));
        brief.valid_for = 10 * DAY;
        cast.w.querier(&other).start(&cast.w.relay, brief).unwrap();
        cast.sync_all();
        cast.grid.refresh(&cast.w.relay).unwrap();
        let running = cast.grid.submit(&cast.w.relay, COUNT_EACH, lasting(22)).unwrap();

        fate(&mut cast.w);
        assert_eq!(counted(&cast.ask(COUNT_EACH)), [0, 1]);
        cast.grid.close_query(&cast.w.relay, running).unwrap();
        assert_eq!(counted(&cast.result(running)), [0, 1]);
        assert!(cast.grid.take_warnings().is_empty());
        assert!(cast.w.sync(&mut cast.devices[0]).notes.is_empty());
    }
}

#[test]
fn a_querier_with_no_device_key_of_its_own_still_borrows_one() {
    let mut cast = Cast::tended(2);
    let other = cast.w.asker("other");
    cast.grid = cast.w.querier(&other);
    cast.agree(Kind::Querier, Mode::Adaptive);
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0, 1]);
}

#[test]
fn a_querier_whose_own_device_key_was_lost_borrows_none() {
    let mut cast = Cast::tended(1);
    let other = cast.w.asker("other");
    cast.grid = cast.w.querier(&other);
    cast.agree(Kind::Querier, Mode::Adaptive);
    cast.start(Kind::Device, Mode::Adaptive);
    let before = cast.w.database();
    cast.settle();
    cast.w.restore(&before);
    assert_fails!(cast.grid.submit(&cast.w.relay, COUNT_EACH, sized(1)), Error::Rollback { .. });
}

#[test]
fn a_lapsed_class_opens_nothing_sealed_afterwards() {
    let mut cast = Cast::new(1);
    let mut terms = Terms::class(name("brief"));
    terms.valid_for = 40 * DAY;
    let brief = cast.w.enrol(terms);
    cast.devices.push(cast.w.device(&brief));
    cast.agree_both();
    cast.fill();
    cast.w.pass(40 * DAY);
    // Neither has been in touch since, and both know.
    assert_fails!(cast.grid.current_key(None), Error::Lapsed { .. });
    assert_fails!(cast.devices[0].current_key(None), Error::Lapsed { .. });
    assert_fails!(cast.grid.submit(&cast.w.relay, COUNT_EACH, sized(1)), Error::Lapsed { .. });

    cast.devices.pop();
    cast.settle();
    for kind in KINDS {
        let (id, (epoch, _)) = (cast.open_exchanges(kind)[0], cast.common(kind));
        assert_eq!(Insider::new(&cast.w, &brief).delivery(&cast.w, id, epoch).slot, None);
    }
    let id = cast.submit(COUNT_EACH, 1);
    cast.result(id);
    assert_eq!(cast.gaps(id), [("brief".into(), Reason::Lapsed)]);
}

#[test]
fn sync_replaces_a_lapsed_class_s_keys_though_the_board_hides_the_lapse() {
    let mut cast = Cast::tended(2);
    cast.w.authority.renew(&[name("c1")], DAY).unwrap();
    cast.w.publish();
    cast.w.pass(DAY);
    let hiding = cast.w.editing("/board", |board: &mut Board| {
        board.exchanges.iter_mut().for_each(|notice| notice.lapses = None);
    });
    assert_fails!(cast.grid.submit(&hiding, COUNT_EACH, sized(1)), Error::Lapsed { .. });
    assert!(matches!(
        cast.grid.sync(&hiding).unwrap().actions[..],
        [Action::Rekeyed(..), Action::Rekeyed(..)]
    ));
}

#[test]
fn a_lapsed_querier_s_key_is_not_current_until_it_is_renewed() {
    let mut cast = Cast::tended(1);
    // The device slept through the news that the credential was shortened.
    cast.w.authority.renew(&[name("grid")], DAY).unwrap();
    cast.w.publish();
    cast.w.pass(DAY);
    assert!(cast.w.sync(&mut cast.devices[0]).notes.is_empty(), "the relay is not to blame");
    assert_fails!(cast.devices[0].current_key(None), Error::Lapsed { .. });
    cast.renew_all();
    cast.sync_all();
    assert!(cast.devices[0].current_key(None).is_ok());
}

#[test]
fn a_slow_clock_does_not_lead_and_says_why() {
    let mut cast = Cast::tended(1);
    cast.w.pass(10 * DAY);
    let (id, class) = (cast.open_exchanges(Kind::Device)[0], cast.w.class("new"));
    assert!(cast.w.device(&class).sync(&cast.w.cut_at("POST", "/lease")).is_err());
    cast.devices[0].set_clock(cast.w.clock_off_by(-2 * 86_400));
    let visit = cast.w.sync(&mut cast.devices[0]);
    assert_reports!(&visit.notes, Error::ClocksDisagree { would_lead: true, .. });

    // At a relay that tells no time, the newcomer's credential gives the clock away.
    let timeless = cast.w.editing("/board", |board: &mut Board| board.relay = None);
    assert_reports!(
        cast.devices[0].sync(&timeless).unwrap().problems,
        Error::Protocol(Protocol::TooEarly { .. })
    );
    assert_eq!(cast.w.get::<ExchangeStatus>(&format!("/v1/exchanges/{id}/status")).epoch, 1);
    assert_eq!(cast.w.visitor(&class).keys().unwrap().len(), 1);

    cast.grid.set_clock(cast.w.clock_off_by(-2 * 86_400));
    assert_fails!(cast.grid.sync(&cast.w.relay), Error::ClocksDisagree { .. });
    let device = &mut cast.devices[0];
    device.set_clock(cast.w.clock_off_by(3650 * 86_400));
    let error = device.sync(&cast.w.relay).unwrap_err();
    assert!(matches!(device.root_cause(error), Error::ClocksDisagree { .. }));
}

#[test]
fn a_closed_exchange_seals_nothing_and_opens_everything() {
    let mut cast = Cast::tended(1);
    let (id, sealed) = (cast.open_exchanges(Kind::Querier)[0], seal(&cast.grid, b"kept"));
    let (mut sleeper, before) = (cast.w.visitor(&cast.classes[0]), cast.w.database());
    cast.grid.close_exchange(&cast.w.relay, id).unwrap();
    cast.sync_all();
    assert_fails!(cast.grid.current_key(None), Error::Closed { .. });
    assert_fails!(cast.grid.rekey(&cast.w.relay, id, &[]), Error::Closed { .. });
    let status =
        FleetStatus::fetch(cast.w.authority.fleet(), &cast.w.relay, &cast.w.clock()).unwrap();
    assert_eq!(
        status.keys.iter().map(|key| key.state).collect::<Vec<_>>(),
        [KeyState::Closed, KeyState::Ready]
    );

    // A relay that forgets the closure reopens nothing, and is told again.
    cast.w.restore(&before);
    cast.sync_all();
    assert_fails!(cast.devices[0].current_key(None), Error::Closed { .. });
    cast.tend();
    cast.w.pass(40 * DAY);
    assert!(cast.w.sync(&mut sleeper).notes.is_empty());
    assert_fails!(sleeper.current_key(None), Error::Closed { .. });
    assert_eq!(
        open(&mut cast.w.device(&cast.classes[0]), &sealed, Some(&cast.w.relay)).unwrap(),
        b"kept"
    );
    cast.settle();
    cast.common(Kind::Querier);
}

#[test]
fn a_closure_that_its_querier_did_not_sign_does_not_last() {
    let mut cast = Cast::tended(1);
    let (id, now) = (cast.open_exchanges(Kind::Querier)[0], cast.w.now());
    let forged = Insider::new(&cast.w, &cast.classes[0])
        .party
        .sign(&Closure::new(Subject::Exchange(id), now))
        .unwrap();
    let lying = cast.w.through(move |request, line| {
        let mut response = line.send(request)?;
        if request.path.contains("/board") {
            let mut board = Board::from_cbor(&response.body, "board").unwrap();
            board.exchanges[0].closed = Some(now);
            response.body = board.to_cbor();
        } else if request.path.ends_with(&format!("{id}/status")) {
            let mut status = ExchangeStatus::from_cbor(&response.body, "status").unwrap();
            status.closure = Some(forged.clone());
            response.body = status.to_cbor();
        }
        Ok(response)
    });
    assert_reports!(
        cast.devices[0].sync(&lying).unwrap().problems,
        Error::Protocol(Protocol::BadSignature { .. })
    );
    assert_fails!(cast.grid.sync(&lying), Error::Protocol(Protocol::BadSignature { .. }));
    assert!(cast.tend().actions.is_empty());
    cast.sync_all();
    cast.common(Kind::Querier);
}

#[test]
fn sync_refills_a_restored_relay_and_a_restored_querier_finds_its_exchanges() {
    let mut cast = Cast::tended(2);
    let backup = cast.grid_disk.backup();
    cast.w.pass(310 * DAY);
    cast.settle();
    let key = cast.common(Kind::Querier);
    cast.grid = cast.w.open_querier(&backup);
    assert!(cast.tend().actions.is_empty());
    assert_eq!((cast.common(Kind::Querier), cast.grid.exchanges().len()), (key, 4));

    let running = cast.submit(COUNT_EACH, 2);
    cast.w.sync(&mut cast.devices[0]);
    cast.w.restore(&Files::new());
    cast.w.publish();
    eventually(|| {
        cast.tend();
        cast.devices.iter_mut().for_each(|device| drop(device.sync(&cast.w.relay).unwrap()));
        done(cast.grid.result(&cast.w.relay, running).unwrap()).is_some()
    });
    assert_eq!(counted(&cast.result(running)), [0, 1]);
}

#[test]
fn an_announcement_that_is_refused_or_unacknowledged_is_made_once() {
    let mut cast = Cast::new(1);
    let full = cast.w.through(|request, line| match request.method {
        "PUT" => Ok(Response::new(413, Vec::new())),
        _ => line.send(request),
    });
    (0..3).for_each(|_| assert!(!cast.grid.sync(&full).unwrap().problems.is_empty()));
    let deaf = cast.w.through(|request, line| match request.method {
        "PUT" => line.send(request).and(Err(lost())),
        _ => line.send(request),
    });
    assert!(cast.grid.sync(&deaf).is_err());
    cast.settle();
    assert_eq!(cast.grid.exchanges().len(), 2);
}

#[test]
fn a_preshared_key_does_not_come_back_once_an_exchange_has_taken_over() {
    let mut cast = Cast::in_world(World::with(Suite::X25519, true), 2);
    cast.agree_both();
    cast.tend();
    let forgetful = cast.w.through(|request, line| match request.path.ends_with("/status") {
        true => Ok(Response::new(404, br#"{"type": "urn:fleetkey:problem:not-found"}"#.into())),
        false => line.send(request),
    });
    assert_fails!(cast.grid.submit(&forgetful, COUNT_EACH, sized(2)), Error::Rollback { .. });

    // Nor in a home that asked nothing while the exchanges lasted.
    let mut cast = Cast::in_world(World::with(Suite::X25519, true), 2);
    cast.agree_both();
    cast.w.pass(365 * DAY);
    assert_fails!(
        cast.grid.submit(&cast.w.relay, COUNT_EACH, sized(2)),
        Error::Protocol(Protocol::Expired { .. })
    );
}

#[test]
fn a_lapse_moves_a_preshared_fleet_s_queries_to_exchanges() {
    let mut cast = Cast::in_world(World::with(Suite::X25519, true), 2);
    cast.w.authority.renew(&[name("c1")], DAY).unwrap();
    cast.w.publish();
    cast.w.pass(DAY);
    cast.devices.pop();
    assert_fails!(cast.grid.submit(&cast.w.relay, COUNT_EACH, sized(1)), Error::Lapsed { .. });
    cast.settle();
    assert_eq!(cast.common(Kind::Querier).0, 1);
}

#[test]
fn a_long_query_and_the_service_do_not_rekey_against_each_other() {
    let mut cast = Cast::tended(2);
    cast.w.pass(300 * DAY);
    let mut rekeys = 0;
    for _ in 0..6 {
        let asked = cast.grid.ask(&cast.w.relay, COUNT_EACH, lasting(60)).unwrap().synced.actions;
        rekeys += asked
            .into_iter()
            .chain(cast.tend().actions)
            .filter(|one| matches!(one, Action::Rekeyed(..)))
            .count();
        cast.w.sync(&mut cast.devices[0]);
    }
    assert_eq!(rekeys, 2);
    let sealed = seal(&cast.grid, b"for both");
    assert!(open(&mut cast.devices[1], &sealed, Some(&cast.w.relay)).is_ok());
}

#[test]
fn a_restored_querier_keeps_a_class_out_of_the_device_key() {
    let mut cast = Cast::tended(2);
    let backup = cast.grid_disk.backup();
    cast.grid.rekey(&cast.w.relay, cast.open_exchanges(Kind::Device)[0], &[name("c1")]).unwrap();
    cast.sync_all();
    cast.grid = cast.w.open_querier(&backup);
    cast.w.pass(310 * DAY);
    cast.settle();
    assert_eq!(current(&cast.devices[1], Kind::Device), None);
}
