//! Noisy and approved queries on chips.

use super::*;
use crate::noisy::{Month, counts, epsilon, faint, with_budget};

const COUNT: &str = "SELECT segment, COUNT(*) FROM readings GROUP BY 1";

/// Notes the chip's timer and the body's size at each request.
struct Stopwatch<'a>(&'a Chip, &'a Relay, RefCell<Vec<(Option<u32>, usize)>>);

impl chip::Transport for Stopwatch<'_> {
    fn send(&self, request: &chip::Request<'_>) -> chip::Result<chip::Response> {
        self.2.borrow_mut().push((self.0.timer.get(), request.body.len()));
        chip::Transport::send(self.1, request)
    }
}

fn finish(cast: &mut Cast, chips: &[Chip], id: QueryId) -> Release {
    chips.iter().chain(chips).for_each(|chip| drop(chip.sync(&cast.w)));
    fetched(&mut cast.grid, &cast.w, id).unwrap()
}

#[test]
fn chips_alone_bound_pay_by_month_and_release() {
    let mut cast = with_budget(1, 1000);
    cast.w.pass(DAY * 31);
    let owned: [&[_]; 3] = [&[(1, 5), (2, 5), (2, 5), (2, 5)], &[(1, 5), (3, 5)], &[]];
    let chips = owned.map(|rows| Chip::new(&cast.w, &cast.classes[0], rows));
    let mut noise = faint("1..3");
    (noise.max_groups, noise.max_rows, noise.epsilon) = (2, 2, epsilon(200));
    for (since, expected) in [(None, [2, 2, 0]), (Month::new(2026, 2), [0, 2, 0])] {
        noise.since = since;
        let id = cast.submit_noisy(COUNT, 3, &noise).unwrap();
        assert_eq!(counts(&finish(&mut cast, &chips, id)), expected);
    }
    let spent = [1, 2]
        .map(|month| chips[2].device().spent(None, Month::new(2026, month).unwrap()).unwrap());
    assert_eq!(spent, [400, 600].map(epsilon));
}

#[test]
fn a_chip_that_cannot_keep_a_rule_is_counted_and_reads_nothing() {
    let mut cast = with_budget(1, 1000);
    import(&mut cast.devices[0], "segment,kwh\n1,1\n", Existing::Replace).unwrap();
    let mut chips = [(); 2].map(|()| Chip::new(&cast.w, &cast.classes[0], &[(1, 5)]));
    (chips[0].timer, chips[1].is_dated) = (None.into(), false);
    let mut noise = faint("1");
    noise.since = Month::new(2026, 1);
    let id = cast.submit_noisy(COUNT, 3, &noise).unwrap();
    assert_eq!(codes(&chips[0].sync(&cast.w).notes), ["left-to-others"]);
    cast.sync_all();
    chips.iter().for_each(|chip| drop(chip.sync(&cast.w)));
    let release = cast.result(id);
    assert_eq!((counts(&release), release.left_out.sql_error), (vec![1], 2));

    // A step on each device is beyond a chip, which can still hold the ticket.
    let id =
        cast.submit_noisy("SELECT COUNT(*) FROM (SELECT 1 FROM readings)", 2, &faint("")).unwrap();
    assert_eq!(chips[1].sync(&cast.w).tickets, 1);
    cast.sync_all();
    let release = finish(&mut cast, &chips[1..], id);
    assert_eq!((counts(&release), release.left_out.sql_error), (vec![1], 1));
    assert!(chips.iter().all(|chip| chip.rows_read.get() == 0));
}

#[test]
fn an_answer_leaves_at_one_time_and_size_whatever_the_rows() {
    let mut cast = with_budget(1, 1000);
    let sql = "SELECT segment, COUNT(abs(kwh)) FROM readings GROUP BY 1";
    let id = cast.submit_noisy(sql, 8, &faint("1..7")).unwrap();
    cast.sync_all();
    let owned = [
        vec![],
        vec![(1, 5); 100],
        vec![(1, 5); 9000],
        vec![(1, 5), (1, i64::MIN)],
        vec![(1, 5); 3],
        vec![(1, 5)],
        vec![(1, 5)],
    ];
    let mut chips = owned.map(|rows| Chip::new(&cast.w, &cast.classes[0], &rows));
    (chips[4].fails_at_row, chips[5].has_opted_out) = (Some(2), true);
    let seen = chips.each_ref().map(|chip| {
        let watch = Stopwatch(chip, &cast.w.relay, RefCell::default());
        assert!(chip.device().sync(&watch, chip).unwrap().problems.is_empty());
        watch.2.take()
    });
    assert!(seen[..6].iter().all(|one| *one == seen[0]), "{seen:?}");
    assert!(
        seen[0].last().unwrap().0 > Some(299) && seen[0].last().unwrap().0 < Some(400),
        "{seen:?}"
    );
    assert_eq!(counts(&cast.result(id))[0], 2);
}

#[test]
fn a_result_leaves_only_after_the_fixed_time_for_its_noise() {
    let mut cast = with_budget(1, 1000);
    let (chip, noise) = (Chip::new(&cast.w, &cast.classes[0], &[(1, 5)]), faint("1"));
    cast.submit_noisy(COUNT, 1, &noise).unwrap();
    let watch = Stopwatch(&chip, &cast.w.relay, RefCell::default());
    assert_eq!(chip.device().sync(&watch, &chip).unwrap().releases, 1);
    let [.., (Some(leased), _), (Some(released), _)] = watch.2.take()[..] else { panic!() };
    assert!(u128::from(released - leased) >= noise.answer_time.as_millis());
}

#[test]
fn a_chip_runs_only_an_approved_plan() {
    let mut cast = crate::approved::approved_only(1);
    let (sql, chips) =
        ("SELECT SUM(kwh) FROM readings", [Chip::new(&cast.w, &cast.classes[0], &[(1, 5)])]);
    let id = cast.submit(sql, 1);
    assert_eq!(integers(&finish(&mut cast, &chips, id)), [[5]]);
    let (posting, grid) =
        (cast.w.query(id).posting().clone(), Insider::new(&cast.w, &cast.grid_identity));
    let (key, read) =
        (grid.querier_key(&cast.w, posting.querier_key.exchange), chips[0].rows_read.get());
    let other = Plan::parse(BY_SEGMENT).unwrap().for_chips().unwrap();
    grid.post_with_plan(&cast.w, sql, &other, &key, posting.device_key, 1);
    assert_eq!((chips[0].sync(&cast.w).answers, chips[0].rows_read.get()), (1, read));
}
