//! Queries from end to end.

use fleetkey::device::Reply;
use fleetkey_core::api::Batch;
use fleetkey_core::keys::{GroupKey, QuerierKey};
use fleetkey_core::query::{Courier, Posting, Query};
use fleetkey_core::{Certified, DeviceId};
use fleetkey_query::Partial;

use crate::by_hand::Insider;
use crate::world::*;

/// Two classes with both keys, and `devices` devices that each fill their own group.
fn fleet(devices: usize) -> (Cast, [ExchangeId; 2]) {
    let mut cast = Cast::new(2);
    let ids = cast.agree_both();
    (2..devices).for_each(|i| cast.devices.push(cast.w.device(&cast.classes[i % 2])));
    cast.fill();
    (cast, ids)
}

fn regrant(cast: &mut Cast, allow: &[&str], min_group: u32) {
    cast.w.authority.grant(&name("grid"), &grants(allow, min_group)).unwrap();
    cast.w.publish();
}

fn outcome(w: &World, query: &Query, key: &QuerierKey) -> Release {
    let (_, sealed) = w.http("GET", &format!("/v1/queries/{}/result", query.id()), &[], None);
    Release::from_bytes(&query.open_outcome(&w.trust(), key, &sealed).unwrap()).unwrap()
}

/// More answers than one batch holds.
const CROWD: usize = 260;

/// Uploads each of `contents` as the answer of a device of its own.
fn answer_by_hand(cast: &Cast, [own, shared]: [ExchangeId; 2], id: QueryId, contents: &[Vec<u8>]) {
    let (class, query) = (Insider::new(&cast.w, &cast.classes[0]), cast.w.query(id));
    let GroupKey::Device(key) = class.key(&cast.w, shared, 1) else { panic!() };
    let token = query.token(&class.querier_key(&cast.w, own)).unwrap();
    let courier = Courier::new(&query, &key).unwrap();
    for (device, content) in (0_u128..).zip(contents) {
        let device = DeviceId(device.to_be_bytes());
        let (tag, sealed) = courier.seal_answer(&device, content, &mut rand::rng()).unwrap();
        let path = format!("/v1/queries/{id}/answers/{tag}");
        assert_eq!(cast.w.http("PUT", &path, &sealed, Some(&token)).0, 204);
    }
}

/// The relay's place is taken for the merge. It hands out any parcels that it has ever seen, in any
/// order and with repeats, and last of all every one of them.
#[test]
fn nobody_is_counted_twice_whatever_the_batches_hold() {
    let (mut cast, _) = fleet(8);
    for seed in 0..6 {
        let id = cast.submit(COUNT_EACH, 8);
        let (mut rng, mut seen) = (StdRng::seed_from_u64(seed), Vec::<Vec<u8>>::new());
        let mut answers = 0;
        let relay = cast.w.through(move |request, line| {
            if request.path.contains("/answers/") {
                answers += 1;
                seen.push(request.body.into());
            } else if request.path.contains("/partials/") {
                seen.push(request.body.into());
                return Ok(Response::new(204, Vec::new()));
            } else if request.path.ends_with("/lease") && answers == 8 {
                let mut batch = Batch::default();
                batch.last = seen.len() == 8 + 2 * seed as usize;
                let any = (0..4).map(|_| &seen[rng.random_range(0..seen.len())]);
                let all = seen.iter().filter(|_| batch.last);
                batch.parcels = any.chain(all).map(|parcel| parcel.clone().into()).collect();
                return Ok(Response::new(200, batch.to_cbor()));
            }
            line.send(request)
        });
        let merges = cast.devices.iter_mut().map(|device| device.sync(&relay).unwrap().merges);
        assert_eq!(u64::from(merges.sum::<u32>()), 2 * seed + 1);
        let release = done(cast.grid.result(&cast.w.relay, id).unwrap()).unwrap();
        assert_eq!(counted(&release).len() as u64, release.answers, "seed {seed}");
        assert!(seed > 0 || release.answers == 8);
    }
}

#[test]
fn lost_and_repeated_messages_and_vanishing_lease_holders_lose_no_answer() {
    let (mut cast, ids) = fleet(6);
    let id = cast.submit(COUNT_EACH, CROWD + 6);
    answer_by_hand(&cast, ids, id, &vec![Partial::dummy().to_bytes(); CROWD]);
    let (mut rng, mut vanishing) = (StdRng::seed_from_u64(1), vec!["/result", "/partials/"]);
    let relay = cast.w.through(move |request, line| {
        if vanishing.pop_if(|part| request.path.contains(*part)).is_some() {
            return Err(lost());
        }
        match rng.random_range(0..8) {
            0 => Err(lost()),
            1 => line.send(request).and(Err(lost())),
            2 => line.send(request).and(line.send(request)),
            _ => line.send(request),
        }
    });
    eventually(|| {
        cast.devices.iter_mut().for_each(|device| drop(device.sync(&relay)));
        done(cast.grid.result(&cast.w.relay, id).unwrap()).is_some()
    });
    let release = cast.result(id);
    assert_eq!((counted(&release), release.answers), (vec![0, 1, 2, 3, 4, 5], CROWD as u64 + 6));
}

#[test]
fn the_relay_sees_no_text_no_value_and_one_size() {
    let (mut cast, _) = fleet(4);
    let csv = "district,kwh\nZanzibar Heights,86753.0921\n";
    cast.devices[..2]
        .iter_mut()
        .for_each(|device| _ = import(device, csv, Existing::Replace).unwrap());
    cast.devices[2].opt_out(&name("grid")).unwrap();
    cast.devices[3].drop_table("readings").unwrap();

    let (relay, heard) = cast.w.tapped();
    let id = cast
        .grid
        .submit(&relay, "SELECT district, MAX(kwh) FROM readings GROUP BY 1", sized(4))
        .unwrap();
    cast.devices.iter_mut().for_each(|device| assert_eq!(device.sync(&relay).unwrap().answers, 1));
    let release = done(cast.grid.result(&relay, id).unwrap()).unwrap();
    assert_eq!(rows(&release), [[Value::Text("Zanzibar Heights".into()), Value::Real(86753.0921)]]);
    let replies: Vec<_> = cast.devices.iter().map(|device| device.answered()[0].reply).collect();
    assert_eq!(replies, [Reply::Data, Reply::Data, Reply::OptedOut, Reply::Dummy]);

    let heard = heard.lock().unwrap();
    let answers = heard.iter().filter(|one| one.method == "PUT" && one.path.contains("/answers/"));
    assert_eq!(answers.map(|one| one.body.len()).collect::<Vec<_>>(), [512; 4]);
    let mut seen: Vec<u8> = cast.w.live_database().into_values().flatten().collect();
    assert!(contains(&seen, &id.0), "this is not the relay's database");
    heard.iter().for_each(|one| seen.extend([one.path.as_bytes(), &one.body, &one.reply].concat()));
    let secrets: [&[u8]; 4] =
        [b"Zanzibar", b"district", b"86753.0921", &86753.0921_f64.to_be_bytes()];
    secrets.iter().for_each(|secret| assert!(!contains(&seen, secret)));
}

#[test]
fn one_visit_takes_the_keys_answers_and_leaves_a_share() {
    let (mut cast, _) = fleet(2);
    let id = cast.submit(COUNT_EACH, 3);
    cast.start(Kind::Querier, Mode::Adaptive);
    let mut once = cast.w.device(&cast.classes[0]);
    fill(&mut once, 2);
    let visit = cast.w.sync(&mut once);
    assert_eq!((visit.keys.len(), visit.answers, visit.shares), (2, 1, 1));
    assert_eq!(cast.w.sync(&mut once).answers, 0);
    assert_eq!(counted(&cast.result(id)), [0, 1, 2]);
}

#[test]
fn devices_enforce_grants_on_a_querier_that_skips_its_own_checks() {
    let (mut cast, [own, shared]) = fleet(2);
    regrant(&mut cast, &["readings.meter"], 1);
    let secret = "SELECT MAX(kwh) FROM readings";
    assert_fails!(cast.grid.submit(&cast.w.relay, secret, sized(2)), Error::Sql(_));
    let grid = Insider::new(&cast.w, &cast.grid_identity);
    let (key, device_key) = (grid.querier_key(&cast.w, own), cast.w.epoch(shared, 1).name());
    let mut ask = |sql| {
        let query = grid.post(&cast.w, sql, &key, device_key, 2);
        cast.sync_all();
        outcome(&cast.w, &query, &key)
    };
    assert_eq!(counted(&ask(COUNT_EACH)), [0, 1]);
    assert_eq!(rows(&ask(secret)), [[Value::Null]]);
    assert_eq!(rows(&ask("SELECT COUNT(*) FROM readings WHERE kwh > 1")), [[Value::Integer(0)]]);
    for sql in ["SELECT meter FROM readings", "DELETE FROM readings", "ATTACH ':memory:' AS x"] {
        assert_failed(&ask(sql), "");
    }
    assert_eq!(cast.devices[0].tables()[0].rows, 1);

    // Nor do they seal answers under a key that the querier holds.
    grid.post(&cast.w, COUNT_EACH, &key, key.name(), 2);
    let visit = cast.devices[0].sync(&cast.w.relay).unwrap();
    assert_reports!(&visit.problems, Error::Protocol(Protocol::Invalid(_)));
    assert_eq!(visit.answers, 0);
}

#[test]
fn narrowed_grants_are_not_widened_by_an_old_credential() {
    let (mut cast, _) = fleet(2);
    let wide = Insider::new(&cast.w, &cast.grid_identity).credential;
    regrant(&mut cast, &["readings"], 2);
    assert_eq!(cast.ask(COUNT_EACH).outcome, Outcome::TooFew);
    let id = cast.submit(COUNT_EACH, 2);
    let replaying = cast.w.through(move |request, line| {
        let mut response = line.send(request)?;
        if request.path.ends_with(&id.to_string()) {
            let posting = Certified::<Posting>::from_cbor(&response.body, "query").unwrap();
            response.body = Certified { credential: wide.clone(), ..posting }.to_cbor();
        }
        Ok(response)
    });
    cast.devices
        .iter_mut()
        .for_each(|device| assert_eq!(device.sync(&replaying).unwrap().answers, 1));
    assert_eq!(cast.result(id).outcome, Outcome::TooFew);
}

#[test]
fn one_query_cannot_be_passed_off_as_another() {
    let (mut cast, _) = fleet(2);
    let [first, second] = [0, 1].map(|_| cast.submit(COUNT_EACH, 2));
    let mixing = cast.w.through(move |request, line| {
        let mut request = request.clone();
        if request.method == "GET" {
            request.path = request.path.replace(&second.to_string(), &first.to_string());
        }
        line.send(&request)
    });
    let problems = cast.devices[0].sync(&mixing).unwrap().problems;
    assert_reports!(problems, Error::Protocol(Protocol::Replayed { .. }));
    cast.sync_all();
    assert_fails!(
        cast.grid.result(&mixing, second),
        Error::Protocol(Protocol::Undecryptable { .. })
    );
    assert_eq!(counted(&cast.result(second)), [0, 1]);
}

#[test]
fn nine_devices_and_a_dummy_are_too_few_for_a_group_of_ten() {
    let (mut cast, _) = fleet(10);
    regrant(&mut cast, &["readings"], 10);
    let total = "SELECT SUM(kwh) FROM readings";
    assert!(!cast.devices[9].opt_out(&name("grid")).unwrap());
    let id = cast.submit(total, 10);
    let waiting = cast.grid.result(&cast.w.relay, id).unwrap();
    assert!(matches!(waiting, QueryState::Collecting { answers: 0, .. }));
    let visits: Vec<_> = cast.devices.iter_mut().map(|device| cast.w.sync(device)).collect();
    assert_eq!(visits[9].releases, 1, "a device that opted out still merges");
    let release = cast.result(id);
    assert_eq!((release.outcome, release.answers), (Outcome::TooFew, 10));
    assert_fails!(
        cast.grid.submit(&cast.w.relay, "SELECT kwh FROM readings", sized(10)),
        Error::Sql(_)
    );

    cast.devices[9].opt_in(&name("grid")).unwrap();
    assert_eq!(rows(&cast.ask(total)), [[Value::Real(15.0)]]);
}

#[test]
fn a_device_whose_answer_does_not_fit_is_reported_with_the_size_it_needs() {
    let (mut cast, _) = fleet(2);
    let many: String = (2..200).map(|meter| format!("{meter},1.5\n")).collect();
    import(&mut cast.devices[1], &format!("meter,kwh\n{many}"), Existing::Skip).unwrap();
    let release = cast.ask(COUNT_EACH);
    assert_eq!((counted(&release), release.left_out.too_large), (vec![0], 1));
    let mut options = sized(2);
    options.answer_size = (release.left_out.bytes_needed as usize + Courier::OVERHEAD) as u32;
    let id = cast.grid.submit(&cast.w.relay, COUNT_EACH, options).unwrap();
    assert_eq!(counted(&cast.result(id)).len(), 200);
}

#[test]
fn the_largest_integers_give_an_exact_result_or_an_error() {
    let (mut cast, _) = fleet(2);
    let columns = [fleetkey::import::Column::new("kwh", fleetkey::import::Kind::Integer)];
    let row = [vec![fleetkey::import::Cell::Integer(i64::MAX)]];
    for device in &mut cast.devices {
        device.import("readings", &columns, &row, Existing::Replace).unwrap();
    }
    assert_eq!(rows(&cast.ask("SELECT MAX(kwh) FROM readings")), [[Value::Integer(i64::MAX)]]);
    assert_failed(&cast.ask("SELECT SUM(kwh) FROM readings"), "overflow");
}

#[test]
fn an_answer_that_cannot_be_merged_is_left_out_and_counted() {
    let (mut cast, ids) = fleet(2);
    let db = fleetkey_query::rusqlite::Connection::open_in_memory().unwrap();
    db.execute_batch("CREATE TABLE readings AS SELECT 1 AS kwh").unwrap();
    let mut access = fleetkey_query::Access::new();
    access.allow("readings", None);
    let other = fleetkey_query::Plan::parse("SELECT SUM(kwh) FROM readings").unwrap();
    let mut two = Partial::dummy();
    two.merge(Partial::dummy()).unwrap();
    let odd = [b"junk".into(), vec![], other.answer(&db, &access, 256).to_bytes(), two.to_bytes()];

    let contents: Vec<_> = odd.into_iter().cycle().take(CROWD).collect();
    let id = cast.submit(COUNT_EACH, CROWD + 2);
    answer_by_hand(&cast, ids, id, &contents);
    let release = cast.result(id);
    assert_eq!((counted(&release), release.left_out.sql_error), (vec![0, 1], CROWD as u64));
}

#[test]
fn a_partial_that_cannot_be_merged_ends_the_query_with_the_reason() {
    let (mut cast, ids) = fleet(2);
    for (content, reason) in [(&b"junk"[..], "could not merge"), (b"", "4 MiB")] {
        let id = cast.submit(COUNT_EACH, CROWD);
        answer_by_hand(&cast, ids, id, &vec![Partial::dummy().to_bytes(); CROWD]);
        let (class, query) = (Insider::new(&cast.w, &cast.classes[0]), cast.w.query(id));
        let GroupKey::Device(key) = class.key(&cast.w, ids[1], 1) else { panic!() };
        let token = query.token(&class.querier_key(&cast.w, ids[0])).unwrap();
        let (_, leased) =
            cast.w.http("POST", &format!("/v1/queries/{id}/lease"), &[], Some(&token));
        let (batch, courier) =
            (Batch::from_cbor(&leased, "batch").unwrap(), Courier::new(&query, &key).unwrap());
        let parcels: Vec<&[u8]> = batch.parcels.iter().map(|parcel| &parcel[..]).collect();
        let (range, _) = courier.open_batch(&parcels).unwrap();
        let sealed = courier.seal_partial(range, content, &mut rand::rng()).unwrap();
        let path = format!("/v1/queries/{id}/partials/{}", batch.lease);
        assert_eq!(cast.w.http("PUT", &path, &sealed, Some(&token)).0, 204);
        assert_failed(&cast.result(id), reason);
    }
}

#[test]
fn no_answer_is_sealed_under_a_key_that_a_revoked_class_holds() {
    let (mut cast, [own, shared]) = fleet(2);
    let grid = Insider::new(&cast.w, &cast.grid_identity);
    let (key, device_key) = (grid.querier_key(&cast.w, own), cast.w.epoch(shared, 1).name());
    cast.w.revoke("c1");
    grid.post(&cast.w, COUNT_EACH, &key, device_key, 1);
    let visit = cast.w.sync(&mut cast.devices[0]);
    assert_reports!(&visit.notes, Error::Retired { .. });
    assert_eq!(visit.answers, 0);
}

#[test]
fn a_query_that_can_never_finish_says_so() {
    let (mut cast, _) = fleet(2);
    let unanswered = cast.submit(COUNT_EACH, 2);
    cast.w.pass(9 * DAY);
    assert_failed(&cast.result(unanswered), "expired");

    let released = cast.submit(COUNT_EACH, 2);
    cast.sync_all();
    let running = cast.submit(COUNT_EACH, 2);
    cast.w.revoke("c1");
    cast.devices.pop();
    assert_eq!(cast.w.sync(&mut cast.devices[0]).answers, 0);
    assert_failed(&cast.result(running), "predates a revocation");
    assert_failed(&cast.result(released), "revoked");
    assert_fails!(cast.grid.submit(&cast.w.relay, COUNT_EACH, sized(1)), Error::Retired { .. });
}
