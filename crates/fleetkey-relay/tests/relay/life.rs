//! What a relay does for a fleet over the years: closures, visits, lapses and crowded boards.

use std::time::Duration;

use fleetkey_core::api::{Board, Enrolled, ExchangeStatus, LastVisit, Lead, Page, QueryStatus};
use fleetkey_core::exchange::{Mode, NextEpoch};
use fleetkey_core::keys::Kind;
use fleetkey_core::trust::{Revocations, Role};
use fleetkey_core::{Closure, KeyId, Subject, Wire, limits};

use crate::support::cast::{
    ANSWER_BYTES, Actor, Asked, Cast, DAY, HOUR, START, after, candidates, path, post, put_epoch,
};
use crate::support::client::Request;
use crate::support::store::Store;
use crate::world::{World, eventually};

on_both_stores!(
    a_closed_exchange_gets_no_more_epochs_and_leaves_after_its_grace,
    a_querier_ends_its_own_collection_or_query,
    visits_are_listed_by_version_for_the_enrolled_alone,
    a_second_answer_under_a_tag_is_told_if_it_asks,
    a_query_whose_deadline_has_passed_is_refused,
    a_list_that_drops_a_key_is_refused,
    a_lapse_calls_for_a_leader_until_the_class_is_renewed,
    a_class_that_leads_in_vain_is_rested_for_longer_each_time,
    replaced_device_keys_are_deleted_after_retention,
);

fn close(by: &Actor, query: &Asked, of: fn(fleetkey_core::QueryId) -> Subject) -> Request {
    Request::new(
        "POST",
        query.path("/close"),
        by.certify(&Closure::new(of(query.id), START)).to_cbor(),
    )
}

/// A wrapped exchange for a device key that lasts 300 days.
fn lasting(world: &World) -> fleetkey_core::exchange::Exchange {
    let mut terms = world.cast.announce(&world.grid, Kind::Device, Mode::Wrapped).0.terms().clone();
    terms.expires = after(300 * DAY);
    let (exchange, request) = world.cast.announce_terms(&world.grid, &terms);
    world.ok(&request);
    exchange
}

fn a_closed_exchange_gets_no_more_epochs_and_leaves_after_its_grace(store: Store) {
    let mut world = World::with(store, |config| config.limits.open_per_credential = 1);
    let (class, rival) = (world.cast.class("meter"), world.cast.querier("rival"));
    world.ok(&world.cast.publish([&class]));
    let exchange = lasting(&world);
    world.ok(&world.lead(&class, &exchange, 1));
    let closure = Closure::new(Subject::Exchange(exchange.id()), START);
    world.refuses(&post(&exchange, "/close", &rival.certify(&closure)), "403 bad-signature");
    world.ok(&post(&exchange, "/close", &world.grid.certify(&closure)));
    world.ignores(&post(&exchange, "/close", &world.grid.certify(&closure)));

    world.restart();
    world.refuses(&world.lead(&class, &exchange, 2), "409 closed");
    world.refuses(&class.bid(&exchange, 2, 0), "409 closed");
    world.ok(&world.grid.rekey(&exchange, 1, 0, &[]));
    assert_eq!((world.notice(&class).closed, world.notice(&class).lead), (Some(START), Lead::No));
    world.ask(None);

    world.set_clock(after(35 * DAY));
    assert_eq!(world.board(&class).exchanges, []);
    let status: ExchangeStatus = world.relay.fetch(path(&exchange, "/status"));
    assert!(exchange.verify_closure(&status.closure.unwrap()).is_ok());
    world.ok(&Request::get(path(&exchange, "/epochs/1")));
}

fn a_querier_ends_its_own_collection_or_query(store: Store) {
    let world = World::new(store);
    let ([closed, cancelled], rival) =
        ([(); 2].map(|()| world.ask(None)), world.cast.querier("rival"));
    for (query, of) in [(&closed, Subject::Collection as fn(_) -> _), (&cancelled, Subject::Query)]
    {
        world.ok(&query.answer(1, ANSWER_BYTES));
        world.refuses(&close(&rival, query, of), "403 bad-signature");
        world.ok(&close(&world.grid, query, of));
        world.ignores(&close(&world.grid, query, of));
        world.refuses(&query.answer(2, ANSWER_BYTES), "409 closed");
    }
    let replayed = Request::new(
        "POST",
        closed.path("/close"),
        close(&world.grid, &cancelled, Subject::Query).body,
    );
    world.refuses(&replayed, "400 replayed");
    let [notice] = world.board(&world.grid).queries.try_into().unwrap();
    assert!(notice.id == closed.id && notice.has_work);
    assert_eq!(world.store.sql("SELECT tag FROM parcels").len(), 1);
    let status: QueryStatus = world.relay.fetch(cancelled.path("/status"));
    assert!(status.done && status.closure.is_some());
}

fn visits_are_listed_by_version_for_the_enrolled_alone(store: Store) {
    let mut world = World::new(store);
    let (class, stranger) = (world.cast.class("meter"), world.cast.class("stranger"));
    world.ok(&world.cast.publish([&class]));
    world.board(&class);
    world.board(&stranger);
    world.set_clock(after(HOUR));
    for version in [2, 17, u32::MAX] {
        world.ok(&Request::get(format!("/v1/board?party={}&v={version}", class.id())));
    }
    world.restart();
    let roll: Page<Enrolled> = world.relay.fetch("/v1/credentials");
    let visits =
        [(1, START), (2, after(HOUR)), (16, after(HOUR))].map(|(v, at)| LastVisit::new(v, at));
    assert_eq!(roll.entries, [Enrolled::new(class.credential, visits.into())]);
    assert_eq!(world.store.sql("SELECT party FROM visits").len(), 3);
}

fn a_second_answer_under_a_tag_is_told_if_it_asks(store: Store) {
    let world = World::new(store);
    let query = world.ask(None);
    let answer = |last: u8, version: &str| {
        let mut request = query.answer(1, ANSWER_BYTES);
        request.body[ANSWER_BYTES - 1] = last;
        request.path += version;
        request
    };
    world.ok(&answer(0, "?v=2"));
    world.ignores(&answer(0, "?v=2"));
    world.ignores(&answer(1, ""));
    world.refuses(&answer(1, "?v=2"), "409 tag-taken");
}

fn a_query_whose_deadline_has_passed_is_refused(store: Store) {
    let world = World::new(store);
    let (early, late) = (world.ask(None), world.cast.ask(&world.grid, None, ANSWER_BYTES));
    world.set_clock(after(HOUR));
    world.ignores(&early.submit);
    world.refuses(&late.submit, "403 expired");
}

fn a_list_that_drops_a_key_is_refused(store: Store) {
    let mut world = World::new(store);
    world.cast.revoke(&world.cast.class("meter"));
    world.ok(&world.cast.publish([]));
    let mut restored = Cast::new("authority");
    restored.roll_over_to(&Revocations::default().next(&[(KeyId([1; 16]), Role::Class)]));
    world.refuses(&restored.publish([]), "409 unrevokes");
}

fn a_lapse_calls_for_a_leader_until_the_class_is_renewed(store: Store) {
    let world = World::new(store);
    let [leader, brief] = ["leader", "brief"].map(|name| world.cast.class(name));
    let brief = world.cast.reissue(&brief, |credential| credential.not_after = after(HOUR));
    world.ok(&world.cast.publish([&leader, &brief]));
    let exchange = world.announce(Kind::Device, Mode::Wrapped);
    world.ok(&world.lead(&leader, &exchange, 1));
    let state = || (world.notice(&leader).lapses, world.notice(&leader).lead);
    assert_eq!(state(), (Some(after(HOUR)), Lead::No));
    world.set_clock(after(HOUR));
    assert_eq!(state(), (Some(after(HOUR)), Lead::Due));
    let renewed = world.cast.reissue(&brief, |credential| credential.not_after = after(2 * DAY));
    world.ok(&world.cast.publish([&renewed]));
    assert_eq!(state(), (None, Lead::No));
}

fn a_class_that_leads_in_vain_is_rested_for_longer_each_time(store: Store) {
    let world = World::new(store);
    let classes = world.cast.classes(3);
    world.ok(&world.cast.publish(&classes));
    let exchange = world.announce(Kind::Device, Mode::Wrapped);
    let drop_the_last = |number| {
        let mut next = NextEpoch::new(number, START);
        next.without.push(classes[2].id());
        let made =
            world.cast.finish(&classes[0], &exchange, &next, &candidates(&world.relay, &exchange));
        world.ok(&put_epoch(&exchange, number, &made));
        // Each replica judges for itself, as it sees the epochs come.
        [(); 2].map(|()| world.notice(&classes[0]).lead)
    };
    let lead_at = |seconds, class: usize| {
        world.set_clock(after(seconds));
        world.notice(&classes[class]).lead
    };
    assert_eq!(drop_the_last(1), [Lead::Due; 2]);
    assert_eq!(drop_the_last(2), [Lead::No; 2]);
    assert_eq!([lead_at(59, 0), lead_at(59, 1), lead_at(60, 0)], [Lead::No, Lead::Due, Lead::Due]);
    drop_the_last(3);
    assert_eq!([lead_at(179, 0), lead_at(180, 0)], [Lead::No, Lead::Due]);
}

fn replaced_device_keys_are_deleted_after_retention(store: Store) {
    let world = World::with(store, |config| config.sweep_interval = Duration::from_millis(20));
    let class = world.cast.class("meter");
    world.ok(&world.cast.publish([&class]));
    let exchange = lasting(&world);
    for (number, day) in [(1, 0), (2, 1), (3, 50)] {
        world.set_clock(after(day * DAY));
        world.ok(&world.lead(&class, &exchange, number));
    }
    world.set_clock(after(92 * DAY));
    eventually(|| world.store.sql("SELECT epoch FROM slots ORDER BY epoch") == ["2", "3"]);
    world.set_clock(after(299 * DAY));
    eventually(|| world.store.sql("SELECT epoch FROM slots") == ["3"]);
    assert_eq!(world.store.sql("SELECT epoch FROM epochs"), ["3"]);
}

#[test]
fn a_crowded_board_is_paged_and_each_querier_is_on_the_first_page() {
    let world = World::with(Store::sqlite(), |config| config.limits.open_per_credential = 5000);
    let hog = world.cast.querier("hog");
    let model = world.cast.ask(&hog, None, ANSWER_BYTES);
    let postings: Vec<_> = (0..limits::BOARD_NOTICES as u64 + 4)
        .map(|n| world.cast.ask_again(&hog, &model, n))
        .collect();
    std::thread::scope(|scope| {
        for part in postings.chunks(128) {
            scope.spawn(|| part.iter().for_each(|posting| world.ok(posting)));
        }
    });
    let last = world.ask(None);
    let page =
        |n: u32| -> Board { world.relay.fetch(format!("/v1/board?party={}&page={n}", hog.id())) };
    let sizes =
        [0, 1, 2].map(page).map(|board| (board.queries.len(), board.relay.unwrap().more_pages));
    assert_eq!(sizes, [(limits::BOARD_NOTICES, 1), (5, 0), (0, 0)]);
    assert_eq!(page(0).queries.last().unwrap().id, last.id);
    assert!(page(1).queries.iter().all(|later| !page(0).queries.contains(later)));
}
