//! Collecting and merging. The relay opens nothing, so parcels here are plain lists of tags.

use std::thread;
use std::time::Duration;

use fleetkey_core::api::{Batch, Board, QueryStatus};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::support::cast::{ANSWER_BYTES, Asked, DAY, HOUR, START, after};
use crate::support::client::{Request, Response};
use crate::support::store::Store;
use crate::world::{World, eventually};

on_both_stores!(
    a_count_is_never_passed_however_many_answer_at_once,
    a_deadline_ends_collection,
    the_merge_counts_each_answer_once_in_any_order,
    an_overdue_batch_passes_on_and_one_merge_of_it_stands,
    a_device_is_leased_no_more_than_its_room_and_can_hand_it_back,
    a_batch_that_a_large_device_abandons_is_cut_up_for_small_ones,
    the_first_result_stands_and_frees_the_parcels,
);

fn a_count_is_never_passed_however_many_answer_at_once(store: Store) {
    let world = World::new(store);
    let query = world.ask(Some(300));
    let send = |device| (device, world.relay.send(&query.answer(device, ANSWER_BYTES)).status);
    let verdicts: Vec<_> = thread::scope(|scope| {
        // Every answer is sent twice, by different threads.
        let devices = |thread: u64| (0..40).map(move |turn| thread / 2 * 40 + turn);
        let threads: Vec<_> = (0..20)
            .map(|i| scope.spawn(move || devices(i).map(send).collect::<Vec<_>>()))
            .collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    let count = |wanted| verdicts.iter().filter(|(_, status)| *status == wanted).count();
    assert_eq!((count(204), count(409)), (600, 200));
    assert_eq!((status(&world, &query).answers, status(&world, &query).collecting), (300, false));

    let (taken, _) = verdicts.iter().find(|(_, status)| *status == 204).unwrap();
    let mut altered = query.answer(*taken, ANSWER_BYTES);
    altered.body.fill(7);
    world.ignores(&altered);
    world.refuses(&query.answer(9999, ANSWER_BYTES), "409 closed");

    let batch = lease(&world, &query).unwrap();
    assert_eq!((batch.parcels.len(), batch.last), (256, false));
}

fn a_deadline_ends_collection(store: Store) {
    let world = World::new(store);
    let (query, empty) = (world.ask(None), world.ask(None));
    world.ignores(&query.submit);
    world.ok(&query.answer(1, ANSWER_BYTES));
    assert!(lease(&world, &query).is_none());
    world.refuses(&query.upload("PUT", "/result", vec![1]), "409 conflict");

    let mut waiter = world.relay.start(&world.watch(&world.grid, 60));
    world.set_clock(after(HOUR));
    let board: Board = Response::read(&mut waiter).unwrap().decode();
    let notices: Vec<_> = board.queries.iter().map(|q| (q.id, q.collecting, q.has_work)).collect();
    assert_eq!(notices, [(query.id, false, true), (empty.id, false, true)]);
    world.refuses(&query.answer(2, ANSWER_BYTES), "409 closed");
    for (query, parcels) in [(&query, 1), (&empty, 0)] {
        let batch = lease(&world, query).unwrap();
        assert_eq!((batch.last, batch.parcels.len()), (true, parcels));
        assert!(lease(&world, query).is_none());
        world.ignores(&partial(query, &batch, 64));
    }

    for now in [START, after(DAY)] {
        world.set_clock(now);
        world.refuses(&query.answer(2, ANSWER_BYTES), "409 closed");
    }
}

fn the_merge_counts_each_answer_once_in_any_order(store: Store) {
    // Four such parcels fill a batch, so 21 need three passes and leave one over in the first.
    const SIZE: usize = 1 << 20;
    let world = World::with(store, |config| config.batch_lease = Duration::from_secs(HOUR));
    let query = world.cast.ask(&world.grid, Some(21), SIZE);
    world.ok(&query.submit);
    let answers: Vec<_> = (0..21).map(|device| query.answer(device, SIZE)).collect();
    answers.iter().for_each(|answer| world.ok(answer));

    let (mut rng, mut out, mut sizes) = (StdRng::seed_from_u64(3), Vec::new(), Vec::new());
    let last = loop {
        let offered = world.board(&world.grid).queries[0].has_work;
        let leased = lease(&world, &query);
        assert_eq!(leased.is_some(), offered);
        sizes.extend(leased.iter().map(|batch| batch.parcels.len()));
        match leased {
            Some(batch) if batch.last => break batch,
            batch => out.extend(batch),
        }
        if !offered || rng.random_bool(0.3) {
            let merge = partial(&query, &out.swap_remove(rng.random_range(..out.len())), SIZE);
            world.ok(&merge);
            world.ok(&merge);
        }
    };
    assert!(out.is_empty());
    assert_eq!(sizes, [4, 4, 4, 4, 4, 4, 2, 2]);
    let mut expected: Vec<_> = answers.iter().map(|answer| &answer.body[..16]).collect();
    expected.sort();
    assert_eq!(tags(&last), expected.concat());
}

fn an_overdue_batch_passes_on_and_one_merge_of_it_stands(store: Store) {
    const SIZE: usize = 1 << 20;
    let world = World::with(store, |config| config.batch_lease = Duration::from_millis(300));
    let query = world.cast.ask(&world.grid, Some(5), SIZE);
    world.ok(&query.submit);
    (0..5).for_each(|device| world.ok(&query.answer(device, SIZE)));

    let slow = lease(&world, &query).unwrap();
    eventually(|| world.board(&world.grid).queries[0].has_work);
    let again = lease(&world, &query).unwrap();
    assert_eq!(tags(&again), tags(&slow));
    world.ok(&partial(&query, &slow, 256));
    world.ignores(&partial(&query, &again, 512));
    assert_eq!(status(&world, &query).parcels, 2);
    let last = lease(&world, &query).unwrap();
    assert_eq!((last.last, tags(&last).len()), (true, 5 * 16));
}

fn a_device_is_leased_no_more_than_its_room_and_can_hand_it_back(store: Store) {
    let world = World::with(store, |config| config.batch_lease = Duration::from_secs(HOUR));
    let query = world.cast.ask(&world.grid, Some(7), 1000);
    world.ok(&query.submit);
    (0..7).for_each(|device| world.ok(&query.answer(device, 1000)));
    let within = |room: usize| {
        let reply =
            world.relay.ok(&query.upload("POST", &format!("/lease?room={room}"), Vec::new()));
        assert!(reply.body.len() <= room);
        (reply.status == 200).then(|| reply.decode::<Batch>())
    };
    let decline = |batch: &Batch| format!("/partials/{}/decline", batch.lease);

    assert!(within(0).is_none() && within(2010).is_none());
    let three = within(3100).unwrap();
    assert_eq!(three.parcels.len(), 3);
    world.refuses(
        &Request::new("POST", query.path(&decline(&three)), Vec::new()),
        "401 unauthorized",
    );
    world.ok(&query.upload("POST", &decline(&three), Vec::new()));

    // What was handed back waits for a device with room, and holds up no other batch.
    let pairs = [within(2100).unwrap(), within(2100).unwrap()];
    assert!(within(2100).is_none());
    assert_eq!(within(3100).unwrap(), three);
    pairs.iter().chain([&three]).for_each(|batch| world.ok(&partial(&query, batch, 64)));
    let last = within(300).unwrap();
    assert_eq!((last.last, tags(&last).len()), (true, 7 * 16));
}

fn a_batch_that_a_large_device_abandons_is_cut_up_for_small_ones(store: Store) {
    let world = World::with(store, |config| config.batch_lease = Duration::from_millis(50));
    let query = world.cast.ask(&world.grid, Some(4), 1000);
    world.ok(&query.submit);
    (0..4).for_each(|device| world.ok(&query.answer(device, 1000)));
    let abandoned = lease(&world, &query).unwrap();
    let small = query.upload("POST", "/lease?room=2100", Vec::new());
    let mut last = Batch::default();
    eventually(|| {
        let reply = world.relay.ok(&small);
        if reply.status == 200 {
            last = reply.decode();
            if !last.last {
                world.ignores(&partial(&query, &abandoned, 64));
                world.ok(&partial(&query, &last, 64));
            }
        }
        last.last
    });
    assert_eq!(tags(&last), tags(&abandoned));
}

fn the_first_result_stands_and_frees_the_parcels(store: Store) {
    let world = World::new(store);
    let query = world.ask(Some(2));
    (0..2).for_each(|device| world.ok(&query.answer(device, ANSWER_BYTES)));
    let batch = lease(&world, &query).unwrap();
    let result = Request::get(query.path("/result"));
    world.refuses(&result, "404 not-found");
    assert!(!world.relay.fetch::<QueryStatus>(query.path("/status?wait=1")).done);

    let mut waiter = world.relay.start(&Request::get(query.path("/status?wait=60")));
    world.await_waiters(1);
    world.ok(&query.upload("PUT", "/result", b"first".into()));
    let done: QueryStatus = Response::read(&mut waiter).unwrap().decode();
    assert_eq!((done.done, done.answers, done.parcels), (true, 2, 0));
    assert!(world.store.sql("SELECT tag FROM parcels").is_empty());
    assert!(world.board(&world.grid).queries.is_empty());

    world.ignores(&query.upload("PUT", "/result", b"second".into()));
    world.ignores(&partial(&query, &batch, 64));
    world.ignores(&query.submit);
    assert!(lease(&world, &query).is_none());
    world.set_clock(after(30 * DAY));
    assert_eq!(world.relay.ok(&result).body, b"first");
    assert_eq!(world.relay.ok(&Request::get(query.path(""))).body, query.submit.body);
}

fn status(world: &World, query: &Asked) -> QueryStatus {
    world.relay.fetch(query.path("/status"))
}

fn lease(world: &World, query: &Asked) -> Option<Batch> {
    Some(world.relay.ok(&query.lease()))
        .filter(|reply| reply.status == 200)
        .map(|reply| reply.decode())
}

fn partial(query: &Asked, batch: &Batch, size: usize) -> Request {
    let mut merged = tags(batch);
    merged.resize(size, 0);
    query.upload("PUT", &format!("/partials/{}", batch.lease), merged)
}

/// The tags in a batch, end to end.
fn tags(batch: &Batch) -> Vec<u8> {
    let tags =
        batch.parcels.iter().flat_map(|parcel| parcel.chunks(16).take_while(|tag| *tag != [0; 16]));
    tags.flatten().copied().collect()
}
