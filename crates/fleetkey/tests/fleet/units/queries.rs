//! Queries that are running when a handover comes.

use super::*;
use crate::noisy::{EACH, counts, epsilon, faint, hurried};

/// Lets everyone take turns until the query is over.
fn seen_through(cast: &mut Cast, id: QueryId) -> Release {
    let mut release = None;
    eventually(|| {
        cast.sync_all();
        cast.tend();
        release = done(cast.grid.result(&cast.w.relay, id).unwrap());
        release.is_some()
    });
    release.unwrap()
}

fn with_budget(units: u32) -> (Cast, Maker) {
    let (mut cast, maker) = fleet(0, units);
    let mut rights = grants(&["readings"], 10);
    rights.budget = Some(epsilon(1000));
    cast.w.authority.grant(&name("grid"), &rights).unwrap();
    cast.w.publish();
    cast.tend();
    cast.devices.iter_mut().for_each(hurried);
    (cast, maker)
}

#[test]
fn a_routine_handover_costs_an_exact_query_nothing_at_any_point() {
    for plain in [0, 1] {
        for visits_before in 0..=3 + plain {
            let (mut cast, mut maker) = fleet(plain, 3);
            let id = cast.submit(COUNT_EACH, 3 + plain);
            cast.devices.iter_mut().take(visits_before).for_each(|one| drop(cast.w.sync(one)));
            maker.advance(&mut cast.w, &[]);
            let release = seen_through(&mut cast, id);
            assert_eq!(counted(&release), (0..3 + plain as i64).collect::<Vec<_>>());
            assert_eq!(cast.gaps(id), [], "{plain} {visits_before}");
        }
    }
}

#[test]
fn one_that_is_asked_before_any_unit_has_moved_on_is_whole_and_one_after_says_it_is_not() {
    let (mut cast, mut maker) = fleet(1, 2);
    maker.advance(&mut cast.w, &[]);
    let id = cast.submit(COUNT_EACH, 3);
    assert_eq!((counted(&cast.result(id)), cast.gaps(id)), (vec![0, 1, 2], vec![]));

    // The querier has not synced, so its key has a slot only for what the units have erased.
    let id = cast.submit(COUNT_EACH, 1);
    assert_eq!(
        (counted(&cast.result(id)), cast.gaps(id)),
        (vec![0], vec![("u".into(), Reason::NoKey)])
    );
}

#[test]
fn one_whose_units_have_all_moved_on_is_asked_again() {
    let (mut cast, mut maker) = fleet(0, 3);
    let id = cast.grid.submit(&cast.w.relay, COUNT_EACH, lasting(1)).unwrap();
    maker.advance(&mut cast.w, &[]);
    cast.sync_all();
    eventually(|| {
        cast.sync_all();
        cast.tend().actions.contains(&Action::Resubmitted(id))
    });
    cast.sync_all();
    cast.w.pass(DAY);
    assert_eq!(counted(&seen_through(&mut cast, id)), [0, 1, 2]);
}

#[test]
fn a_noisy_query_is_paid_once_and_released_whole() {
    for visits_before in 0..3 {
        let (mut cast, mut maker) = with_budget(3);
        let id = cast.submit_noisy(EACH, 3, &faint("0..2")).unwrap();
        cast.devices.iter_mut().take(visits_before).for_each(|one| drop(cast.w.sync(one)));

        maker.advance(&mut cast.w, &[]);
        assert_reports!(cast.w.sync(&mut cast.devices[0]).notes, Error::HandoverDue);
        for days in [30, 3650] {
            cast.devices[0].set_clock(cast.w.clock_off_by(days * 86_400));
            assert_eq!(cast.devices[0].sync(&cast.w.relay).unwrap().handover, None);
        }
        cast.devices[0].set_clock(cast.w.clock());
        assert_eq!(cast.w.sync(&mut cast.devices[1]).handover, Some(1));
        assert_eq!(counts(&seen_through(&mut cast, id)), [1, 1, 1]);
        let month = fleetkey::Month::new(2026, 1).unwrap();
        for device in &cast.devices {
            assert_eq!((generation(device), device.spent(None, month)), (1, epsilon(200)));
        }
    }
}

#[test]
fn a_result_that_was_not_sent_outlasts_a_wrong_clock_at_the_handover() {
    let (mut cast, mut maker) = with_budget(1);
    let id = cast.submit_noisy(EACH, 1, &faint("0")).unwrap();
    cast.devices[0].sync(&cast.w.cut_at("PUT", "/result")).unwrap_err();
    maker.advance(&mut cast.w, &[]);
    cast.devices[0].set_clock(cast.w.clock_off_by(3650 * 86_400));
    assert_eq!(cast.devices[0].sync(&cast.w.relay).unwrap().handover, None);
    cast.devices[0].set_clock(cast.w.clock());
    assert_eq!(cast.w.sync(&mut cast.devices[0]).handover, Some(1));
    assert_eq!(counts(&cast.result(id)), [1]);
}

#[test]
fn a_holder_whose_old_credential_has_ended_waits_no_longer() {
    let (mut cast, mut maker) = with_budget(1);
    cast.w.authority.renew(&[name("u")], DAY).unwrap();
    cast.w.publish();
    let mut options = lasting(5);
    options.per_device = true;
    cast.grid.submit_noisy(&cast.w.relay, EACH, options, &faint("0")).unwrap();
    assert_eq!(cast.w.sync(&mut cast.devices[0]).tickets, 1);
    maker.advance(&mut cast.w, &[]);
    cast.renew_all();
    cast.w.pass(DAY * 2);
    assert_eq!(cast.devices[0].sync(&cast.w.relay).unwrap().handover, Some(1));
}

#[test]
fn a_revoking_handover_has_an_exact_query_asked_again_without_the_unit() {
    let (mut cast, mut maker) = fleet(1, 2);
    let id = cast.grid.submit(&cast.w.relay, COUNT_EACH, lasting(1)).unwrap();
    cast.sync_all();
    maker.advance(&mut cast.w, &[1]);
    cast.devices.pop();
    cast.settle();
    cast.w.pass(DAY);
    assert_eq!(counted(&seen_through(&mut cast, id)), [0, 1]);
}

#[test]
fn a_class_whose_units_have_not_woken_is_named_as_missing() {
    let (mut cast, mut maker) = fleet(1, 1);
    maker.advance(&mut cast.w, &[5]);
    cast.devices.pop();
    cast.settle();
    let id = cast.submit(COUNT_EACH, 1);
    cast.result(id);
    assert_eq!(cast.gaps(id), [("u".into(), Reason::NoKey)]);
}

#[test]
fn a_unit_keeps_its_rows_opt_outs_and_certified_results() {
    let (mut cast, mut maker) = fleet(0, 2);
    cast.devices[1].opt_out(&name("grid")).unwrap();
    let bill = cast.devices[0].certify("SELECT SUM(kwh) FROM readings", "bill").unwrap();
    maker.advance(&mut cast.w, &[]);
    cast.settle();
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0]);
    assert_eq!(cast.grid.verify(&bill, None).unwrap().class, name("u"));
}
