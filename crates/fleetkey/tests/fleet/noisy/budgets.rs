//! Months, budgets and the owner's cap.

use fleetkey::device::Reply;

use super::*;
use crate::by_hand::{Insider, resealed};

const COUNT: &str = "SELECT COUNT(*) FROM readings";

fn month(text: &str) -> Month {
    text.parse().unwrap()
}

fn since(text: &str) -> Noise {
    let mut noise = faint("");
    (noise.since, noise.max_rows) = (text.parse().ok(), 2);
    noise
}

fn short(release: &Release) -> u64 {
    release.noise.as_ref().unwrap().short_of_budget
}

#[test]
fn a_row_is_paid_for_by_the_month_that_first_stored_it() {
    let mut cast = with_budget(1, 400);
    cast.w.pass(DAY * 31);
    import(&mut cast.devices[0], "meter,kwh\n0,1.5\n0,2\n", Existing::Skip).unwrap();
    assert_eq!(counts(&cast.ask_noisy(COUNT, &since("2026-02"))), [1]);
    assert_eq!(counts(&cast.ask_noisy(COUNT, &since("2026-01"))), [2]);
    let spent = ["2025-12", "2026-01", "2026-02"]
        .map(|one| cast.devices[0].spent(Some(&name("grid")), month(one)));
    assert_eq!(spent, [0, 200, 300].map(epsilon));
    assert_eq!(cast.grid.budget_left(month("2026-02")), epsilon(100));

    let refused = cast.submit_noisy(COUNT, 1, &since("")).unwrap_err();
    assert!(
        matches!(refused, Error::Overspent { .. })
            && refused.to_string().contains("give --since 2026-02"),
        "{refused}"
    );
    assert_eq!(cast.grid.queries().len(), 2);

    // The same rows in a new table, with another column, are no newer for that.
    cast.w.pass(DAY * 28);
    import(&mut cast.devices[0], "note,kwh,meter\na,2,0\nb,3,0\nc,1.5,0\n", Existing::Replace)
        .unwrap();
    assert_eq!(counts(&cast.ask_noisy(COUNT, &since("2026-03"))), [1]);
}

#[test]
fn neither_a_correction_nor_a_new_column_moves_a_row_to_a_fresh_budget() {
    let mut cast = with_budget(1, 400);
    cast.w.pass(DAY * 31);
    let imported =
        import_keyed(&mut cast.devices[0], "meter,kwh,note\n0,9,a\n1,2,b\n", &["meter"]).unwrap();
    assert_eq!((imported.replaced, imported.added), (1, 1));
    assert_eq!(counts(&cast.ask_noisy(COUNT, &since("2026-02"))), [1]);
}

#[test]
fn nor_does_replacing_a_table_with_corrected_or_redated_readings() {
    for (first, again, new) in [
        ("day,kwh\n2026-01-01,1\n", "day,kwh\n2026-01-01,2\n2026-02-01,1\n", 1),
        ("day,kwh\n01/02/2025,1\n01/03/2025,2\n", "day,kwh\n2025-01-02,1\n2025-01-03,2\n", 0),
        ("day,kwh\n2026-01-01,1\n2026-01-02,2\n", "day,kwh\n2026-02-01,1\n", 1),
    ] {
        let mut cast = with_budget(1, 400);
        cast.devices[0].drop_table("readings").unwrap();
        import(&mut cast.devices[0], first, Existing::Skip).unwrap();
        cast.w.pass(DAY * 31);
        import(&mut cast.devices[0], again, Existing::Replace).unwrap();
        assert_eq!(counts(&cast.ask_noisy(COUNT, &since("2026-02"))), [new], "{again}");
    }
}

#[test]
fn running_short_does_not_show_who_opted_out() {
    let mut cast = with_budget(2, 300);
    cast.devices[1].opt_out(&name("grid")).unwrap();
    let forgetful = cast.grid_disk.backup();
    assert_eq!(short(&cast.ask_noisy(COUNT, &since(""))), 0);
    cast.grid = cast.w.open_querier(&forgetful);
    assert_eq!(short(&cast.ask_noisy(COUNT, &since(""))), 2);
}

#[test]
fn a_device_holds_a_querier_to_its_budget_whatever_its_home_says() {
    let mut cast = with_budget(1, 200);
    let unspent = cast.grid_disk.backup();
    assert_eq!(counts(&cast.ask_noisy(COUNT, &since(""))), [1]);
    cast.w.pass(DAY * 31);
    import(&mut cast.devices[0], "meter,kwh\n0,2\n", Existing::Skip).unwrap();
    for (expected, reply) in [(1, Reply::Data), (0, Reply::Dummy)] {
        cast.grid = cast.w.open_querier(&unspent.backup());
        let id = cast.submit_noisy(COUNT, 1, &since("")).unwrap();
        let release = cast.result(id);
        assert_eq!((counts(&release), short(&release)), (vec![expected], 1));
        assert_eq!(cast.devices[0].answered().last().unwrap().reply, reply);
        assert_eq!(cast.grid.report(id, release).unwrap().verdict(), Verdict::Incomplete);
    }
}

#[test]
fn no_new_name_or_new_key_refills_the_cap() {
    let mut cast = with_budget(1, 100);
    cast.devices[0].set_cap(epsilon(250)).unwrap();
    assert_eq!(counts(&cast.ask_noisy(COUNT, &since("2026-01"))), [1]);
    cast.w.revoke("grid");
    for (querier, expected) in [("grid", 0), ("second", 1), ("third", 0)] {
        let mut grants = grants(&["readings"], 1);
        grants.budget = Some(epsilon(100));
        let identity = cast.w.enrol(Terms::querier(name(querier), grants));
        cast.grid = cast.w.querier(&identity);
        cast.settle();
        assert_eq!(counts(&cast.ask_noisy(COUNT, &since("2026-01"))), [expected], "{querier}");
    }
    assert_eq!(cast.devices[0].spent(None, month("2026-01")), epsilon(200));
}

#[test]
fn a_month_pays_whether_or_not_it_has_rows_and_none_make_no_answer() {
    let mut cast = with_budget(1, 400);
    cast.w.pass(DAY * 31);
    let one_row_from_none = "SELECT COUNT(*) FROM (SELECT COUNT(*) FROM readings)";
    assert_eq!(counts(&cast.ask_noisy(one_row_from_none, &since("2026-02"))), [0]);
    assert_eq!(cast.devices[0].spent(None, month("2026-02")), epsilon(100));
    assert_eq!(counts(&cast.ask_noisy(one_row_from_none, &since(""))), [1]);
}

#[test]
fn a_view_shows_only_the_months_that_paid() {
    let mut cast = with_budget(1, 400);
    let device = &mut cast.devices[0];
    let sheet = fleetkey::import::read(b"kwh\n1\n", &Default::default()).unwrap();
    device.drop_table("readings").unwrap();
    for days in [31, 0] {
        device.import("raw", &sheet.columns, &sheet.rows, Existing::Append).unwrap();
        cast.w.pass(DAY * days);
    }
    device.create_view("readings", "SELECT kwh FROM raw").unwrap();
    assert_eq!(counts(&cast.ask_noisy(COUNT, &since("2026-02"))), [1]);
    assert_eq!(counts(&cast.ask_noisy(COUNT, &since(""))), [2]);
}

#[test]
fn a_querier_with_a_budget_gets_nothing_exact() {
    let mut cast = with_budget(1, 400);
    assert_fails!(cast.grid.submit(&cast.w.relay, COUNT, sized(10)), Error::Invalid(words) if words.contains("add --epsilon"));
    let id = cast.submit_noisy(COUNT, 1, &since("")).unwrap();
    cast.result(id);
    let (posting, grid) =
        (cast.w.query(id).posting().clone(), Insider::new(&cast.w, &cast.grid_identity));
    grid.post(
        &cast.w,
        COUNT,
        &grid.querier_key(&cast.w, posting.querier_key.exchange),
        posting.device_key,
        1,
    );
    cast.sync_all();
    let replies: Vec<_> =
        cast.devices[0].answered().iter().map(|one| (one.reply, one.epsilon)).collect();
    assert_eq!(replies, [(Reply::Data, Some(epsilon(100))), (Reply::Dummy, None)]);
}

#[test]
fn an_owner_can_take_only_noisy_queries_and_pays_none_that_it_opts_out_of() {
    let mut cast = Cast::tended(2);
    cast.devices.iter_mut().for_each(hurried);
    cast.devices[0].set_noisy_only(true).unwrap();
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [1]);

    cast.devices[1].opt_out(&name("grid")).unwrap();
    let mut noise = faint("0..1");
    noise.epsilon = epsilon(5);
    assert_eq!(short(&cast.ask_noisy(EACH, &noise)), 0);
    let last = |device: &Device| {
        (device.answered().last().unwrap().reply, device.spent(None, month("2026-01")))
    };
    assert_eq!(
        cast.devices.iter().map(last).collect::<Vec<_>>(),
        [(Reply::Data, Epsilon::CAP), (Reply::OptedOut, Epsilon::ZERO)]
    );
    assert_fails!(cast.submit_noisy(EACH, 2, &noise), Error::Overspent { .. });
}

#[test]
fn a_state_with_a_ledger_or_an_owners_setting_is_closed_to_version_1() {
    let mut cast = with_budget(1, 400);
    let changes: [fn(&mut Cast); 4] = [
        |cast| fill(&mut cast.devices[0], 1),
        |cast| cast.devices[0].set_cap(Epsilon::ZERO).unwrap(),
        |cast| cast.devices[0].set_noisy_only(true).unwrap(),
        |cast| drop(cast.ask_noisy(COUNT, &since(""))),
    ];
    let versions = changes.map(|change| {
        let (disk, mut version) = (Disk::default(), 0);
        cast.devices[0] = cast.w.device_on(&disk, &cast.classes[0]);
        cast.devices[0].hurry();
        change(&mut cast);
        resealed(&disk.files(), "state", |state| (version = state[1], state.into()).1);
        version
    });
    assert_eq!(versions, [1, 2, 2, 2]);
}
