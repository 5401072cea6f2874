//! Queries that meet the end of a key, a revocation or a slow fleet.

use fleetkey_core::api::{Batch, Board};

use crate::by_hand::Insider;
use crate::disk::FAULTS;
use crate::world::*;

#[test]
fn a_query_that_its_keys_or_the_relay_s_clock_would_cut_off_is_refused() {
    let mut cast = Cast::tended(1);
    cast.w.pass(300 * DAY);
    assert_fails!(
        cast.grid.submit(&cast.w.relay, COUNT_EACH, lasting(60)),
        Error::KeyEndsFirst { .. }
    );
    let id = cast.grid.submit(&cast.w.relay, COUNT_EACH, lasting(30)).unwrap();
    assert_eq!(cast.w.query(id).posting().bounds.expires, Time(START).plus(365 * DAY));

    let mut brief = sized(1);
    brief.deadline = DAY / 24;
    cast.grid.set_clock(cast.w.clock_off_by(-7200));
    assert_fails!(cast.grid.submit(&cast.w.relay, COUNT_EACH, brief), Error::ClocksDisagree { .. });
    assert_eq!(cast.grid.queries().len(), 1);
}

#[test]
fn a_query_runs_across_the_end_of_credentials_that_were_renewed() {
    let mut cast = Cast::new(2);
    cast.w.pass(400 * DAY);
    cast.agree_both();
    cast.fill();
    cast.w.pass(305 * DAY);
    cast.renew_all();
    cast.w.pass(24 * DAY);
    let id = cast.grid.submit(&cast.w.relay, COUNT_EACH, lasting(3)).unwrap();
    cast.w.sync(&mut cast.devices[0]);
    cast.w.pass(2 * DAY);
    cast.w.sync(&mut cast.devices[1]);
    cast.w.pass(DAY);
    assert_eq!(counted(&cast.result(id)), [0, 1]);
    assert_eq!([Kind::Querier, Kind::Device].map(|kind| cast.common(kind).0), [1, 1]);
}

#[test]
fn now_is_when_the_question_was_first_asked_whenever_a_device_answers() {
    let mut cast = Cast::tended(2);
    let sql = "SELECT MIN(unixepoch('now')), MAX(unixepoch()) FROM readings";
    let mut options = lasting(5);
    options.size = Some(2);
    let (asked, id) =
        (cast.w.now().0 as i64, cast.grid.submit(&cast.w.relay, sql, options).unwrap());
    cast.w.pass(DAY);
    cast.w.class("bystander");
    cast.w.revoke("bystander");
    cast.settle();
    assert_ne!(cast.grid.latest(id).unwrap(), id);
    assert_eq!(rows(&cast.result(id)), [[asked, asked].map(Value::Integer)]);
}

#[test]
fn an_extended_query_is_not_on_the_board_of_version_1() {
    let mut cast = Cast::tended(1);
    let [plain, extended] =
        [COUNT_EACH, "SELECT DEVICES() FROM readings"].map(|sql| cast.submit(sql, 1));
    let listed = |version: &str| {
        let path = format!("/v1/board?party={}{version}", fleetkey_core::KeyId::default());
        let board = Board::from_cbor(&cast.w.http("GET", &path, &[], None).1, "board").unwrap();
        board.queries.iter().map(|notice| notice.id).collect::<Vec<_>>()
    };
    assert_eq!((listed(""), listed("&v=2")), (vec![plain], vec![plain, extended]));
}

#[test]
fn sync_asks_again_what_a_revocation_ended_and_the_first_id_finds_the_result() {
    let mut cast = Cast::tended(2);
    let [id, unwanted] = [(); 2].map(|()| cast.submit(COUNT_EACH, 2));
    cast.grid.cancel_query(&cast.w.relay, unwanted).unwrap();
    for bystander in ["x", "y"] {
        cast.w.sync(&mut cast.devices[0]);
        cast.w.class(bystander);
        cast.w.revoke(bystander);
        assert!(matches!(
            cast.grid.result(&cast.w.relay, id).unwrap(),
            QueryState::AwaitingKeys { .. }
        ));
        assert!(matches!(cast.tend().actions[..], [Action::Rekeyed(Kind::Querier, _)]));
        assert!(cast.grid.current_key(None).is_ok());
        cast.w.sync(&mut cast.devices[0]);
        assert!(matches!(cast.tend().actions[..], [Action::Resubmitted(_)]));
    }
    assert_eq!(counted(&cast.result(id)), [0, 1]);
    assert_failed(&cast.result(unwanted), "cancelled");
    assert_eq!(
        cast.grid.queries().iter().map(|one| one.done).collect::<Vec<_>>(),
        [true, false, true, true]
    );
    assert_eq!(cast.w.get::<Board>(&format!("/v1/board?party={}", "0".repeat(32))).queries, []);
}

#[test]
fn whatever_fails_in_a_sync_the_query_is_asked_again_once() {
    let mut cast = Cast::tended(1);
    let mut trial = |round: usize, sync: &dyn Fn(&mut Cast) -> bool| {
        let (id, before) = (cast.submit(COUNT_EACH, 1), cast.grid.queries().len());
        let bystander = format!("x{round}-{before}");
        cast.w.class(&bystander);
        cast.w.revoke(&bystander);
        cast.sync_all();
        let struck = sync(&mut cast);
        cast.grid = cast.w.open_querier(&cast.grid_disk);
        cast.tend();
        assert_eq!((counted(&cast.result(id)), cast.grid.queries().len()), (vec![0], before + 1));
        struck
    };
    for fault in FAULTS {
        let at_write = |write: &usize| {
            trial(*write, &|cast| {
                cast.grid_disk.fail_after(*write, fault);
                let _ = cast.grid.sync(&cast.w.relay);
                cast.grid_disk.mend()
            })
        };
        assert!((0..).take_while(at_write).count() > 5);
    }
    let at_step = |step: &usize| {
        trial(*step, &|cast| {
            let (relay, died) = cast.w.dying_at(*step);
            let _ = cast.grid.sync(&relay);
            died()
        })
    };
    assert!((0..).take_while(at_step).count() > 20);
}

#[test]
fn no_device_answers_under_a_key_past_its_grace_and_the_result_says_so() {
    let mut cast = Cast::tended(3);
    let id = cast.grid.submit(&cast.w.relay, COUNT_EACH, lasting(60)).unwrap();
    cast.rekey(cast.open_exchanges(Kind::Device)[0]);
    cast.w.sync(&mut cast.devices[0]);
    cast.w.pass(34 * DAY);
    assert_eq!(cast.w.sync(&mut cast.devices[1]).answers, 1);
    cast.w.pass(DAY);
    let visit = cast.w.sync(&mut cast.devices[2]);
    assert_reports!(&visit.notes, Error::PastGrace { .. });
    cast.sync_all();
    for device in &cast.devices {
        assert_eq!(device.keys().unwrap().iter().filter(|key| key.kind == Kind::Device).count(), 1);
    }

    cast.w.pass(25 * DAY);
    assert_eq!(counted(&cast.result(id)), [0, 1]);
    assert_eq!(cast.coverage(id).cut_short, Some(Time(START).plus(35 * DAY)));
    assert!(!cast.coverage(id).is_whole());
}

#[test]
fn a_slow_fleet_s_result_compares_its_count_and_has_time_to_merge() {
    let mut cast = Cast::tended(7);
    let week = cast.grid.submit(&cast.w.relay, COUNT_EACH, lasting(7)).unwrap();
    cast.sync_all();
    cast.w.pass(20 * DAY);
    assert_eq!(cast.result(week).answers, 7);

    cast.w.pass(DAY);
    let day = cast.grid.submit(&cast.w.relay, COUNT_EACH, lasting(1)).unwrap();
    cast.w.sync(&mut cast.devices[0]);
    cast.w.pass(DAY);
    cast.w.sync(&mut cast.devices[1]);
    let release = done(cast.grid.result(&cast.w.relay, day).unwrap()).unwrap();
    let coverage = cast.coverage(day);
    assert_eq!((release.answers, coverage.earlier_answers), (1, Some(7)));
    let warnings = coverage.warnings(release.answers).concat();
    assert!(
        warnings.contains("c2, c3, c4, c5, c6: no device visited")
            && warnings.contains("a recent query had 7")
    );

    // A sample is not short of anything.
    let sample = cast.submit(COUNT_EACH, 1);
    cast.result(sample);
    assert!(cast.coverage(sample).warnings(1).is_empty());
}

#[test]
fn what_is_past_retention_says_so() {
    let mut cast = Cast::tended(1);
    let [kept, unfetched] = [(); 2].map(|()| cast.submit(COUNT_EACH, 1));
    let sealed = seal(&cast.grid, b"old");
    cast.result(kept);
    cast.w.start_sweeping();
    cast.w.pass(456 * DAY);
    let gone = |path: String| cast.w.http("GET", &path, &[], None).0 == 404;
    let exchange = cast.grid.exchanges()[0].id;
    eventually(|| {
        gone(format!("/v1/queries/{unfetched}")) && gone(format!("/v1/exchanges/{exchange}"))
    });
    assert_failed(&cast.result(unfetched), "retention of 90 days");
    assert_eq!(counted(&cast.result(kept)), [0]);
    assert_fails!(
        open(&mut cast.w.device(&cast.classes[0]), &sealed, Some(&cast.w.relay)),
        Error::PastRetention { .. }
    );
}

#[test]
fn a_relay_keeps_a_replaced_device_key_while_a_query_names_it() {
    let mut cast = Cast::tended(1);
    let (id, shared) = (
        cast.grid.submit(&cast.w.relay, COUNT_EACH, lasting(100)).unwrap(),
        cast.open_exchanges(Kind::Device)[0],
    );
    for _ in 0..2 {
        cast.rekey(shared);
        cast.sync_all();
    }
    cast.w.pass(100 * DAY);
    cast.w.start_sweeping();
    let status =
        |epoch| cast.w.http("GET", &format!("/v1/exchanges/{shared}/epochs/{epoch}"), &[], None).0;
    eventually(|| status(2) == 404);
    assert_eq!(counted(&cast.result(id)), [0]);
}

/// A limit that the threat model states.
#[test]
fn a_querier_can_choose_whose_answers_count_with_its_own_token() {
    let mut cast = Cast::tended(2);
    let (id, grid) = (cast.submit(COUNT_EACH, 2), Insider::new(&cast.w, &cast.grid_identity));
    let token = cast
        .w
        .query(id)
        .token(&grid.querier_key(&cast.w, cast.open_exchanges(Kind::Querier)[0]))
        .unwrap();
    for device in &mut cast.devices {
        assert!(device.sync(&cast.w.cut_at("POST", "/lease")).is_err());
    }
    let (_, leased) = cast.w.http("POST", &format!("/v1/queries/{id}/lease"), &[], Some(&token));
    let batch = Batch::from_cbor(&leased, "batch").unwrap();
    let path = format!("/v1/queries/{id}/partials/{}", batch.lease);
    assert_eq!(cast.w.http("PUT", &path, &batch.parcels[0], Some(&token)).0, 204);
    let release = cast.result(id);
    assert_eq!((counted(&release).len(), release.answers), (1, 1));
}

#[test]
fn a_class_that_lapses_during_collection_makes_the_result_incomplete() {
    let mut cast = Cast::tended(2);
    cast.w.authority.renew(&[name("c1")], DAY).unwrap();
    cast.w.publish();
    cast.devices.pop();
    let id = cast.grid.submit(&cast.w.relay, COUNT_EACH, lasting(2)).unwrap();
    cast.sync_all();
    cast.w.pass(2 * DAY);
    assert_eq!(counted(&cast.result(id)), [0]);
    assert_eq!(cast.gaps(id), [("c1".into(), Reason::LapsedMidway)]);
    assert!(!cast.coverage(id).is_whole());
}

#[test]
fn a_relay_that_loses_every_query_cannot_have_it_asked_for_ever() {
    let mut cast = Cast::tended(1);
    let swallowing = cast.w.through(|request, line| match request.method {
        "PUT" => Ok(Response::new(204, Vec::new())),
        _ => line.send(request),
    });
    let id = cast.grid.submit(&swallowing, COUNT_EACH, sized(1)).unwrap();
    (0..20).for_each(|_| drop(cast.grid.sync(&swallowing).unwrap()));
    assert_eq!(cast.grid.queries().len(), 17);
    assert_failed(&cast.result(id), "the relay has lost it; submit it again");
}

#[test]
fn a_device_that_never_heard_of_a_closure_still_keeps_to_its_grace() {
    let mut cast = Cast::tended(1);
    cast.grid.submit(&cast.w.relay, COUNT_EACH, lasting(60)).unwrap();
    cast.grid.close_exchange(&cast.w.relay, cast.open_exchanges(Kind::Device)[0]).unwrap();
    for (days, answers) in [(34, 1), (1, 0)] {
        cast.w.pass(DAY * days);
        assert_eq!(cast.w.sync(&mut cast.w.device(&cast.classes[0])).answers, answers);
    }
}
