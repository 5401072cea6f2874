//! Noisy results: budgets, tickets, and what a relay and a querier can see.

mod budgets;
mod hostile;
mod twins;

pub use fleetkey::querier::{Noise, Verdict};
pub use fleetkey::{Epsilon, Month};

use crate::world::*;

pub const EACH: &str = "SELECT meter, COUNT(*) FROM readings GROUP BY 1";

pub fn epsilon(whole: u32) -> Epsilon {
    Epsilon::from_thousandths(whole * 1000)
}

/// At this ε a count has noise once in 10^21, so a test can read it.
pub fn faint(groups: &str) -> Noise {
    let mut noise = Noise::new(epsilon(100));
    noise.groups.extend((!groups.is_empty()).then(|| Noise::list(groups.split(',')).unwrap()));
    noise
}

/// A fleet with keys, whose querier has `budget` and whose devices each have a row and no cap to speak of.
pub fn with_budget(classes: usize, budget: u32) -> Cast {
    let mut cast = Cast::tended(classes);
    let mut grants = grants(&["readings"], 10);
    grants.budget = Some(epsilon(budget));
    cast.w.authority.grant(&name("grid"), &grants).unwrap();
    cast.w.publish();
    cast.tend();
    cast.devices.iter_mut().for_each(hurried);
    cast
}

pub fn hurried(device: &mut Device) {
    device.hurry();
    device.set_cap(Epsilon::MAX).unwrap();
}

impl Cast {
    pub fn submit_noisy(&mut self, sql: &str, size: usize, noise: &Noise) -> Result<QueryId> {
        let mut options = QueryOptions::default();
        (options.size, options.per_device) = (Some(size as u64), true);
        self.grid.submit_noisy(&self.w.relay, sql, options, noise)
    }

    #[track_caller]
    pub fn ask_noisy(&mut self, sql: &str, noise: &Noise) -> Release {
        let id = self.submit_noisy(sql, self.devices.len(), noise).unwrap();
        self.result(id)
    }
}

/// The last column of each row.
#[track_caller]
pub fn counts(release: &Release) -> Vec<i64> {
    let count = |row: &Vec<Value>| {
        if let Some(Value::Integer(n)) = row.last() { *n } else { panic!("{row:?}") }
    };
    rows(release).iter().map(count).collect()
}

#[test]
fn a_noisy_result_has_every_listed_group_noise_and_no_minimum() {
    let mut cast = with_budget(3, 1000);
    let release = cast.ask_noisy(EACH, &faint("1..3"));
    assert_eq!((counts(&release), release.answers), (vec![1, 1, 0], 3));

    let mut noise = faint("0..199");
    noise.epsilon = epsilon(1);
    let id = cast.submit_noisy(EACH, 3, &noise).unwrap();
    let release = cast.result(id);
    assert!(counts(&release).iter().filter(|count| **count < 0).count() > 20);
    assert_eq!(release.noise.as_ref().unwrap().margins, [None, Some(vec![Some(3.0); 200])]);
    let reopened = cast.w.open_querier(&cast.grid_disk.backup()).result(&cast.w.relay, id).unwrap();
    assert_eq!(done(reopened), Some(release));
}

#[test]
fn a_release_has_the_noise_of_its_epsilon() {
    let (mut cast, mut noise) = (with_budget(1, 1000), faint("1..8000"));
    noise.epsilon = epsilon(1);
    let noise = counts(&cast.ask_noisy(EACH, &noise));
    // The mean magnitude is 1 / sinh(ε), and the tolerance eight standard errors. Half the noise gives 0.28.
    let mean = noise.iter().map(|one| one.abs()).sum::<i64>() as f64 / noise.len() as f64;
    assert!((mean - 1.0 / 1.0_f64.sinh()).abs() < 0.1, "{mean}");
}

#[test]
fn only_the_holder_releases_and_a_query_says_so_if_it_never_returns() {
    for returns in [true, false] {
        let mut cast = with_budget(3, 1000);
        let id = cast.submit_noisy(EACH, 3, &faint("0..2")).unwrap();
        let visits: Vec<_> = cast.devices.iter_mut().map(|device| cast.w.sync(device)).collect();
        assert_eq!(
            visits
                .iter()
                .map(|visit| (visit.tickets, visit.merges, visit.releases))
                .collect::<Vec<_>>(),
            [(1, 0, 0), (0, 0, 0), (0, 1, 0)]
        );
        let state = cast.grid.result(&cast.w.relay, id).unwrap();
        assert!(matches!(state, QueryState::Merging { awaits_holder: true, .. }), "{state}");
        let (relay, heard) = cast.w.tapped();
        cast.devices[1].sync(&relay).unwrap();
        assert_eq!(heard.lock().unwrap().len(), 1, "others are not called to work");

        if returns {
            let visit = cast.w.sync(&mut cast.devices[0]);
            assert_eq!(
                (visit.releases, visit.tickets, counts(&cast.result(id))),
                (1, 0, vec![1, 1, 1])
            );
        } else {
            cast.w.pass(DAY * 20);
            cast.tend();
            assert_failed(
                &done(cast.grid.result(&cast.w.relay, id).unwrap()).unwrap(),
                "holds its ticket did not return",
            );
            assert_eq!(
                (cast.grid.queries().len(), cast.w.sync(&mut cast.devices[0]).tickets),
                (1, 0)
            );
        }
    }
}

#[test]
fn a_noisy_query_is_not_asked_again_by_itself() {
    let mut cast = with_budget(3, 1000);
    let id = cast.submit_noisy(EACH, 3, &faint("0..2")).unwrap();
    cast.w.revoke("c2");
    cast.devices.pop();
    cast.settle();
    assert_eq!(cast.grid.queries().len(), 1);
    assert_failed(&done(cast.grid.result(&cast.w.relay, id).unwrap()).unwrap(), "submit it again");
}

#[test]
fn a_copy_that_takes_a_new_identity_leaves_the_ticket_to_its_original() {
    let (mut cast, disk) = (with_budget(1, 1000), Disk::default());
    let mut holder = cast.w.device_on(&disk, &cast.classes[0]);
    hurried(&mut holder);
    cast.submit_noisy(EACH, 9, &faint("0")).unwrap();
    assert_eq!(cast.w.sync(&mut holder).tickets, 1);
    let mut copy = cast.w.open_device(&disk.backup());
    copy.new_identity().unwrap();
    assert_eq!(cast.w.sync(&mut copy).tickets, 0);
}

#[test]
fn sql_that_overruns_gives_a_dummy_and_no_answer_leaves_early() {
    let mut cast = with_budget(1, 1000);
    let mut device = cast.w.device(&cast.classes[0]);
    fill(&mut device, 0);
    device.set_cap(Epsilon::MAX).unwrap();
    let endless = "WITH RECURSIVE n(i) AS (SELECT 1 FROM readings UNION ALL SELECT i + 1 FROM n LIMIT 3000000)
        SELECT COUNT(*) FROM (SELECT max(i) FROM n)";
    let mut noise = faint("");
    noise.answer_time = std::time::Duration::from_millis(100);
    let id = cast.submit_noisy(endless, 1, &noise).unwrap();
    assert_reports!(cast.w.sync(&mut device).notes, Error::Overrun);
    assert_eq!(
        (counts(&cast.result(id)), device.answered()[0].reply),
        (vec![0], fleetkey::device::Reply::Dummy)
    );

    // Only a lower bound, which no load on the machine can break.
    noise.answer_time *= 7;
    cast.submit_noisy("SELECT COUNT(*) FROM readings", 9, &noise).unwrap();
    cast.sync_all();
    let start = std::time::Instant::now();
    assert_eq!(cast.w.sync(&mut device).answers, 1);
    assert!(start.elapsed() >= noise.answer_time - std::time::Duration::from_millis(1));
}
