//! The chip's device, run natively. The C library and the firmware have tests of their own.

mod noisy;
mod rig;
mod units;

use std::cell::RefCell;

use fleetkey_core::api::{Batch, Board};
use fleetkey_device as chip;
use fleetkey_query::Plan;
use fleetkey_tally::internal::{Screened, Verdict};

use self::rig::Chip;
use crate::by_hand::Insider;
use crate::world::*;

const BY_SEGMENT: &str = "SELECT segment, COUNT(*), SUM(kwh) FROM readings GROUP BY 1";

pub fn first_visit(w: &World, file: Vec<u8>) -> chip::Visit {
    Chip { file, ..Chip::new(w, &World::new().class("unused"), &[]) }.sync(w)
}

fn beyond_chips(sql: &str, options: QueryOptions) -> Option<String> {
    fleetkey::querier::Question { sql, options, noise: None }
        .prepare(Time(START))
        .unwrap()
        .beyond_chips()
}

fn codes(errors: &[chip::Error]) -> Vec<&'static str> {
    errors.iter().map(|error| error.code()).collect()
}

fn integers(release: &Release) -> Vec<Vec<i64>> {
    let integer =
        |value: &Value| if let Value::Integer(n) = value { *n } else { panic!("{value:?}") };
    rows(release).iter().map(|row| row.iter().map(integer).collect()).collect()
}

fn fetched(querier: &mut Querier, w: &World, id: QueryId) -> Option<Release> {
    done(querier.result(&w.relay, id).unwrap())
}

/// A fleet with both keys whose hosts stay away, and a querier with these rights.
fn with_querier(allow: &[&str], min_group: u32) -> (Cast, Identity) {
    let mut cast = Cast::new(1);
    let identity = cast.w.enrol(Terms::querier(name("stats"), grants(allow, min_group)));
    cast.grid = cast.w.querier(&identity);
    (cast, identity)
}

#[test]
fn chips_alone_agree_in_every_mode_and_take_preshared_keys() {
    for mode in [Mode::Adaptive, Mode::Confirmed, Mode::Wrapped] {
        let mut cast = Cast::new(2);
        let chips: Vec<_> =
            cast.classes.iter().map(|class| Chip::new(&cast.w, class, &[(1, 5)])).collect();
        let ids = [Kind::Querier, Kind::Device].map(|kind| cast.start(kind, mode));
        eventually(|| {
            chips.iter().for_each(|chip| drop(chip.sync(&cast.w)));
            let phases = ids.map(|id| cast.grid.finish(&cast.w.relay, id).map(|made| made.phase));
            phases.iter().all(|phase| matches!(phase, Ok(Phase::Ready)))
        });
        let id = cast.submit(BY_SEGMENT, 2);
        chips.iter().for_each(|chip| drop(chip.sync(&cast.w)));
        assert!(chips.iter().all(|chip| chip.holds_key_of(&cast.grid)), "{mode:?}");
        assert_eq!(integers(&fetched(&mut cast.grid, &cast.w, id).unwrap()), [[1, 2, 10]]);
    }

    let cast = Cast::in_world(World::with(Suite::X25519, true), 1);
    let chip = Chip::new(&cast.w, &cast.classes[0], &[]);
    chip.sync(&cast.w);
    assert!(chip.holds_key_of(&cast.grid));
}

#[test]
fn a_chip_releases_only_groups_of_the_minimum_and_not_their_sizes() {
    let (mut cast, identity) = with_querier(&["readings"], 2);
    let [exchange, _] = cast.agree_both();
    let key = Insider::new(&cast.w, &identity).querier_key(&cast.w, exchange);
    let owned: [&[_]; 3] = [&[(1, 5), (2, 700)], &[(1, 6)], &[(1, 7), (3, 900)]];
    let chips = owned.map(|rows| Chip::new(&cast.w, &cast.classes[0], rows));
    let mut released = |sql| {
        let id = cast.submit(sql, 3);
        assert_eq!(chips.iter().map(|chip| chip.sync(&cast.w).releases).sum::<u32>(), 1);
        let (_, sealed) = cast.w.http("GET", &format!("/v1/queries/{id}/result"), &[], None);
        let bytes = cast.w.query(id).open_outcome(&cast.w.trust(), &key, &sealed).unwrap();
        (
            Screened::from_bytes(&bytes).unwrap().verdict,
            fetched(&mut cast.grid, &cast.w, id).unwrap(),
        )
    };

    let (Verdict::Measures { groups: Some(groups), withheld: 2, .. }, release) =
        released(BY_SEGMENT)
    else {
        panic!("no measures")
    };
    assert_eq!(groups.by_key.iter().map(|(_, group)| group.devices).collect::<Vec<_>>(), [1]);
    assert_eq!(integers(&release), [[1, 3, 18]]);

    let (verdict, release) = released("SELECT SUM(kwh) FROM readings WHERE segment = 2");
    assert!(matches!(verdict, Verdict::TooFew) && release.outcome == Outcome::TooFew);
    assert_failed(&released("SELECT SUM(missing) FROM readings").1, "lacks a column");
}

#[test]
fn chips_alone_list_their_schema_count_devices_and_say_what_they_lack() {
    let (mut cast, _) = with_querier(&["readings.kwh", "Readings.absent", "other"], 2);
    cast.agree_both();
    let owned: [&[_]; 2] = [&[(1, 5), (1, 5), (1, 900), (1, 800), (1, 800)], &[(1, 5), (1, 7)]];
    let chips = owned.map(|rows| Chip::new(&cast.w, &cast.classes[0], rows));
    let mut released = |sql| {
        let id = cast.submit(sql, 2);
        chips.iter().for_each(|chip| drop(chip.sync(&cast.w)));
        fetched(&mut cast.grid, &cast.w, id).unwrap()
    };
    let listed = |column: &str| {
        [Value::Text("readings".into()), Value::Text(column.into()), Value::Null, Value::Integer(2)]
    };
    assert_eq!(rows(&released(fleetkey::querier::SCHEMA_SQL)), [listed("*"), listed("kwh")]);

    let sql =
        "SELECT clamp(kwh, 0, 850), DEVICES(), SUM(COUNT(*)) OVER () FROM readings GROUP BY 1";
    let release = released(sql);
    assert_eq!((integers(&release), release.withheld_rows), (vec![vec![5, 2, 3]], Some(4)));
    assert_eq!(released("SELECT COUNT(*) FROM other").left_out.missing_column, 2);
}

#[test]
fn a_chip_judges_the_plan_that_it_runs_and_not_the_sql() {
    let (mut cast, identity) = with_querier(&["readings.segment", "other"], 1);
    let [own, shared] = cast.agree_both();
    let thief = Insider::new(&cast.w, &identity);
    let (key, device_key) = (thief.querier_key(&cast.w, own), cast.w.epoch(shared, 1).name());
    let chip = Chip::new(&cast.w, &cast.classes[0], &[(1, 700)]);
    let rows_read_for = |sql: &str| {
        let plan = Plan::parse(sql).unwrap().portable().unwrap().to_bytes();
        thief.post_with_plan(&cast.w, "SELECT COUNT(*) FROM readings", &plan, &key, device_key, 9);
        assert_eq!(chip.sync(&cast.w).answers, 1);
        chip.rows_read.take()
    };
    assert_eq!(rows_read_for("SELECT SUM(SEGMENT) FROM Readings"), 2);
    assert_eq!(rows_read_for("SELECT SUM(kwh) FROM readings"), 0);
    assert_eq!(rows_read_for("SELECT COUNT(*) FROM readings WHERE kwh > 5"), 0);
    // Their measures hold every value, and a chip would release those.
    assert_eq!(rows_read_for("SELECT MEDIAN(segment) FROM readings"), 0);
    assert_eq!(rows_read_for("SELECT COUNT(DISTINCT segment) FROM readings"), 0);

    let (mut cast, identity) = with_querier(&["other"], 1);
    let [own, shared] = cast.agree_both();
    let (thief, sql) = (Insider::new(&cast.w, &identity), "SELECT COUNT(*) FROM readings");
    let (key, plan) =
        (thief.querier_key(&cast.w, own), Plan::parse(sql).unwrap().for_chips().unwrap());
    thief.post_with_plan(&cast.w, sql, &plan, &key, cast.w.epoch(shared, 1).name(), 9);
    let chip = Chip::new(&cast.w, &cast.classes[0], &[(1, 700)]);
    assert_eq!((chip.sync(&cast.w).answers, chip.rows_read.get()), (1, 0));
}

#[test]
fn rows_that_fail_or_are_refused_give_no_data() {
    let mut cast = Cast::tended(1);
    let id = cast.submit(BY_SEGMENT, 2);
    let mut chips = [(); 2].map(|()| Chip::new(&cast.w, &cast.classes[0], &[(1, 5), (1, 6)]));
    (chips[0].has_opted_out, chips[1].fails_at_row) = (true, Some(1));
    assert_eq!((chips[0].sync(&cast.w).answers, chips[0].rows_read.get()), (1, 0));
    let failed = chips[1].visit(&cast.w.relay).unwrap();
    assert_eq!((failed.answers, codes(&failed.problems)), (0, vec!["rows"]));

    chips[1].fails_at_row = None;
    chips[1].sync(&cast.w);
    assert_eq!(integers(&fetched(&mut cast.grid, &cast.w, id).unwrap()), [[1, 2, 11]]);
}

#[test]
fn a_query_beyond_the_chips_counts_them_and_is_left_to_a_host() {
    let mut cast = Cast::tended(1);
    let sql = "SELECT COUNT(*) FROM readings WHERE lower(meter) LIKE '0%'";
    assert!(beyond_chips(sql, sized(2)).unwrap().contains("beyond a portable plan"));
    assert_eq!(beyond_chips(BY_SEGMENT, sized(2)), None);
    let id = cast.submit(sql, 2);
    cast.sync_all();

    let chip = Chip::new(&cast.w, &cast.classes[0], &[(1, 5)]);
    let visit = chip.sync(&cast.w);
    assert_eq!((visit.answers, visit.merges, codes(&visit.notes)), (1, 0, vec!["left-to-others"]));
    let (relay, heard) = cast.w.tapped();
    chip.visit(&relay).unwrap();
    assert_eq!(heard.lock().unwrap().len(), 1, "it asks for no more of that query's batches");

    let release = cast.result(id);
    assert_eq!((integers(&release), release.left_out.sql_error), (vec![vec![1]], 1));
}

#[test]
fn what_is_too_much_for_a_chip_is_counted_or_handed_back() {
    let mut cast = Cast::tended(1);
    let chip = |from: i64, count: i64| {
        let rows: Vec<_> = (from..from + count).map(|segment| (segment, 1)).collect();
        Chip::new(&cast.w, &cast.classes[0], &rows)
    };
    let (chips, mut options) = ([chip(0, 500), chip(0, 50), chip(50, 50)], sized(3));
    options.answer_size = 4096;
    let id = cast
        .grid
        .submit(&cast.w.relay, "SELECT segment, SUM(kwh) FROM readings GROUP BY 1", options)
        .unwrap();
    let visits = chips.each_ref().map(|chip| chip.sync(&cast.w));
    assert_eq!((visits[2].merges, codes(&visits[2].notes)), (0, vec!["left-to-others"]));
    let release = cast.result(id);
    assert_eq!((rows(&release).len(), release.left_out.over_budget), (100, 1));

    options.answer_size = 1 << 20;
    assert!(beyond_chips(BY_SEGMENT, options).unwrap().contains("answers take more"));
    cast.grid.submit(&cast.w.relay, BY_SEGMENT, options).unwrap();
    assert_eq!(codes(&chips[1].visit(&cast.w.relay).unwrap().problems), ["too-large"]);
}

#[test]
fn a_chip_merges_no_batch_however_small_whose_padding_would_not_fit() {
    let mut cast = Cast::tended(1);
    let (chip, mut options) = (Chip::new(&cast.w, &cast.classes[0], &[]), sized(1));
    options.answer_size = 1 << 20;
    cast.grid.submit(&cast.w.relay, BY_SEGMENT, options).unwrap();
    let relay = cast.w.through(|request, line| {
        assert!(!request.path.contains("/partials"), "it sealed 2 MiB");
        if request.path.contains("/lease") {
            return Ok(fleetkey::relay::Response::new(200, Batch::default().to_cbor()));
        }
        let mut response = line.send(request)?;
        if request.path.contains("/board") {
            let mut board = Board::from_cbor(&response.body, "board").unwrap();
            board.queries.iter_mut().for_each(|one| (one.collecting, one.has_work) = (false, true));
            response.body = board.to_cbor();
        }
        Ok(response)
    });
    assert_eq!(codes(&chip.visit(&relay).unwrap().notes), ["left-to-others"]);
}

#[test]
fn a_chip_takes_no_reply_past_its_limits() {
    let mut cast = Cast::tended(1);
    let chip = Chip::new(&cast.w, &cast.classes[0], &[(1, 5)]);
    let boards: [fn(&mut Board); 3] = [
        |board| board.queries = vec![Default::default(); 110],
        |board| board.exchanges = vec![Default::default(); 13],
        |board| board.credential = Some(fleetkey_core::Signed::from_bytes(vec![0; 8 << 10])),
    ];
    for edit in boards {
        assert_eq!(chip.visit(&cast.w.editing("/board", edit)).unwrap_err().code(), "too-large");
    }

    // As a relay of version 1 would, this one takes no notice of the chip's room.
    let id = cast.submit(BY_SEGMENT, 1);
    let relay =
        cast.w.editing("/lease", |batch: &mut Batch| batch.parcels.push(vec![0; 20_000].into()));
    assert_eq!(codes(&chip.visit(&relay).unwrap().notes), ["left-to-others"]);
    assert_eq!(integers(&cast.result(id)), [[1, 1, 5]]);
}

#[test]
fn open_queries_are_answered_forty_at_a_time_and_each_once() {
    let mut cast = Cast::tended(1);
    let chip = Chip::new(&cast.w, &cast.classes[0], &[(1, 5)]);
    let ids: Vec<_> = (0..118).map(|_| cast.submit(BY_SEGMENT, 9)).collect();
    // The first stays open throughout.
    for (round, next) in ids[1..].chunks(39).enumerate() {
        assert_eq!(chip.sync(&cast.w).answers, if round == 0 { 40 } else { 39 });
        assert_eq!(chip.sync(&cast.w).answers, 0);
        next.iter().for_each(|id| cast.grid.cancel_query(&cast.w.relay, *id).unwrap());
    }
}

#[test]
fn a_flooded_board_hides_no_revocation() {
    let mut cast = Cast::tended(2);
    let chip = Chip::new(&cast.w, &cast.classes[0], &[]);
    chip.sync(&cast.w);
    cast.w.revoke("c1");
    let flood = |board: &mut Board| board.exchanges = vec![Default::default(); 500];
    assert_eq!(chip.visit(&cast.w.editing("/board", flood)).unwrap_err().code(), "too-large");
    assert_eq!(chip.device().export(None, "x").unwrap_err().code(), "retired");
}

#[test]
fn a_chip_outlives_any_number_of_queriers() {
    let mut cast = Cast::new(1);
    let chip = Chip::new(&cast.w, &cast.classes[0], &[]);
    let mut brief = options(Kind::Querier, Mode::Wrapped);
    brief.valid_for = DAY;
    for number in 0..30 {
        let identity = cast.w.asker(&format!("q{number}"));
        let mut querier = cast.w.querier(&identity);
        let id = querier.start(&cast.w.relay, brief).unwrap();
        querier.finish(&cast.w.relay, id).unwrap();
        assert_eq!(chip.sync(&cast.w).keys.len(), 1);
        chip.device().export(Some(querier.name()), "x").unwrap();
        cast.w.pass(DAY * 2);
    }
    assert!(chip.stored.borrow().as_ref().unwrap().len() < 8 << 10);
}

#[test]
fn a_chip_leads_sixteen_classes_and_leaves_more_to_a_host() {
    for (classes, led) in [(16, 1), (17, 0)] {
        let mut cast = Cast::new(classes);
        cast.start(Kind::Device, Mode::Wrapped);
        let visit = Chip::new(&cast.w, &cast.classes[0], &[]).sync(&cast.w);
        assert_eq!((visit.led, visit.notes.len() as u32), (led, 1 - led), "{classes}");
    }
}

#[test]
fn a_chips_state_stays_small_and_old_files_still_open() {
    let mut cast = Cast::new(1);
    let [id, _] = cast.agree_both();
    let (chip, old_file) = (Chip::new(&cast.w, &cast.classes[0], &[]), seal(&cast.grid, b"old"));
    chip.sync(&cast.w);
    assert_eq!(chip.open(&old_file, None).unwrap(), b"old");
    let sizes = [(); 40].map(|()| {
        cast.rekey(id);
        chip.sync(&cast.w);
        chip.stored.borrow().as_ref().unwrap().len()
    });
    assert!(sizes[39] < sizes[15] + 64 && sizes[39] < 4096, "{sizes:?}");

    assert_eq!(chip.open(&old_file, None).unwrap_err().code(), "not-held");
    assert_eq!(chip.open(&old_file, Some(&cast.w.relay)).unwrap(), b"old");
    assert!(chip.holds_key_of(&cast.grid), "a forgotten epoch does not become current again");
}

#[test]
fn a_revoked_chip_hears_so_and_exports_nothing() {
    let mut cast = Cast::tended(2);
    let chips = [0, 1].map(|class| Chip::new(&cast.w, &cast.classes[class], &[]));
    chips.iter().for_each(|chip| drop(chip.sync(&cast.w)));
    cast.w.revoke("c1");
    assert_eq!(chips[1].visit(&cast.w.relay).unwrap_err().code(), "revoked");
    chips[0].sync(&cast.w);
    let refusals = chips.each_ref().map(|chip| chip.device().export(None, "x").unwrap_err().code());
    assert_eq!(refusals, ["retired", "revoked"]);
    cast.tend();
    chips[0].sync(&cast.w);
    assert!(chips[0].holds_key_of(&cast.grid));
}

#[test]
fn a_chip_opens_what_age_sealed_and_nothing_altered() {
    let cast = Cast::tended(1);
    let chip = Chip::new(&cast.w, &cast.classes[0], &[]);
    chip.sync(&cast.w);
    for size in [0, 1, 65_535, 65_536, 65_537, 131_072, 140_000] {
        let content: Vec<_> = (0..size).map(|index| (index % 251 + 1) as u8).collect();
        let sealed = seal(&cast.grid, &content);
        assert_eq!(chip.open(&sealed, None).unwrap(), content);
        if let Some(last_chunk) = (size > 65_536).then(|| (size - 1) % 65_536 + 17) {
            assert!(chip.open(&sealed[..sealed.len() - last_chunk], None).is_err(), "{size}");
        }
    }

    let sealed = seal(&cast.grid, b"new tariff");
    for place in 0..sealed.len() {
        let mut altered = sealed.clone();
        altered[place] ^= 1;
        assert!(
            chip.open(&altered, None).is_err() && chip.open(&sealed[..place], None).is_err(),
            "{place}"
        );
    }
    assert_eq!(chip.device().open(&sealed, &mut [0; 9], None).unwrap_err().code(), "too-large");
}

#[test]
fn a_chip_refuses_the_wrong_file_and_an_altered_state() {
    let cast = Cast::tended(2);
    let mut chip = Chip::new(&cast.w, &cast.classes[0], &[]);
    let [own, other] = [0, 1].map(|class| cast.classes[class].to_chip_file().to_vec());
    let others_secrets = [&other[..69], &own[69..]].concat();
    let pem = cast.classes[0].to_pem().unwrap().as_bytes().to_vec();
    for file in [pem, cast.grid_identity.to_chip_file().to_vec(), others_secrets] {
        chip.file = file;
        assert!(chip.visit(&cast.w.relay).is_err() && chip.stored.borrow().is_none());
    }

    chip.file = own;
    chip.sync(&cast.w);
    let stored = chip.stored.borrow().clone().unwrap();
    for place in 0..stored.len() {
        let mut altered = stored.clone();
        altered[place] ^= 1;
        chip.stored.replace(Some(altered));
        assert!(chip.device().export(None, "x").is_err(), "{place}");
    }
    (chip.file, chip.stored) = (other, Some(stored).into());
    assert_eq!(chip.device().export(None, "x").unwrap_err().code(), "damaged");
}
