//! When a device key needs a leader, and who gets to be it.

use std::collections::BTreeSet;
use std::time::Duration;

use fleetkey_core::api::{Board, ExchangeStatus, Lead};
use fleetkey_core::exchange::{Leader, Mode, NextEpoch};
use fleetkey_core::keys::Kind;
use fleetkey_core::trust::Revocations;

use crate::support::cast::{HOUR, START, after, candidates, path, put_epoch};
use crate::support::{client::Response, store::Store};
use crate::world::{World, eventually};

on_both_stores!(
    the_call_for_a_leader_follows_the_shares,
    a_request_a_revocation_or_an_expiry_makes_an_epoch_due,
    an_epoch_under_an_overruled_list_is_due_again,
    an_epoch_with_a_class_that_was_to_be_left_out_is_due_again,
    the_best_bid_in_the_window_wins,
    a_random_lead_ignores_how_long_devices_were_connected,
    a_lease_passes_on_and_a_broadcast_ends_it,
);

fn the_call_for_a_leader_follows_the_shares(store: Store) {
    let mut world = World::new(store);
    let classes = world.cast.classes(11);
    world.ok(&world.cast.publish(&classes));
    let exchange = world.announce(Kind::Device, Mode::Adaptive);
    let mut expect = |sharers, lead| {
        world.share(&exchange, sharers);
        assert_eq!(world.notice(&classes[0]).lead, lead);
        world.restart();
        assert_eq!(world.notice(&classes[0]).lead, lead, "counted afresh");
    };
    expect(&[], Lead::No);
    expect(&classes[..8], Lead::Possible);

    let lead = || world.notice(&classes[0]).lead;
    world.ok(&world.lead(&classes[0], &exchange, 1));
    world.share(&exchange, &classes[8..9]);
    assert_eq!(lead(), Lead::No);
    world.set_clock(after(30));
    assert_eq!(lead(), Lead::Possible, "a straggler has waited");
    world.set_clock(START);
    world.share(&exchange, &classes[9..10]);
    assert_eq!(lead(), Lead::Possible, "a quarter are new");
    world.share(&exchange, &classes[10..]);
    assert_eq!(lead(), Lead::Due);

    let brief = world.cast.reissue(&world.cast.class("brief"), |c| c.not_after = after(HOUR));
    world.ok(&world.cast.publish([&brief]));
    assert_eq!(lead(), Lead::Possible);
    world.set_clock(after(HOUR));
    assert_eq!(lead(), Lead::Due, "the only class missing has lapsed");
}

fn a_request_a_revocation_or_an_expiry_makes_an_epoch_due(store: Store) {
    let mut world = World::new(store);
    let mut classes = world.cast.classes(4);
    classes[3] = world.cast.reissue(&classes[3], |c| c.not_after = after(2 * HOUR));
    world.ok(&world.cast.publish(&classes));
    let exchange = world.announce(Kind::Device, Mode::Wrapped);
    let settle = |world: &World, leader: usize, number, expires| {
        assert_eq!(world.notice(&classes[0]).lead, Lead::Due, "before epoch {number}");
        let mut next = NextEpoch::new(number, START);
        next.expires = after(expires);
        next.without.extend((number > 1).then(|| classes[1].id()));
        let all = candidates(&world.relay, &exchange);
        let broadcast = world.cast.finish(&classes[leader], &exchange, &next, &all);
        world.ok(&put_epoch(&exchange, number, &broadcast));
        assert_eq!(world.notice(&classes[0]).lead, Lead::No, "after epoch {number}");
    };
    settle(&world, 0, 1, HOUR);

    world.ok(&world.grid.rekey(&exchange, 1, 5, &[&classes[1]]));
    world.ignores(&world.grid.rekey(&exchange, 1, 4, &[]));
    world.ignores(&world.grid.rekey(&exchange, 0, 9, &[]));
    let status: ExchangeStatus = world.relay.fetch(path(&exchange, "/status"));
    assert_eq!(exchange.verify_rekey(&status.rekey.unwrap()).unwrap().without, [classes[1].id()]);
    settle(&world, 0, 2, HOUR);

    world.cast.revoke(&classes[2]);
    world.ok(&world.cast.publish([]));
    settle(&world, 0, 3, HOUR);
    world.set_clock(after(HOUR));
    settle(&world, 3, 4, 9 * HOUR);
    world.set_clock(after(2 * HOUR));
    settle(&world, 0, 5, 9 * HOUR);
}

fn an_epoch_under_an_overruled_list_is_due_again(store: Store) {
    let mut world = World::new(store);
    let class = world.cast.class("meter");
    let exchange = world.announce(Kind::Device, Mode::Wrapped);
    for name in ["first", "second"] {
        world.cast.revoke(&world.cast.querier(name));
    }
    world.ok(&world.cast.publish([&class]));
    world.ok(&world.lead(&class, &exchange, 1));
    assert_eq!(world.notice(&class).lead, Lead::No);

    let stolen = world.cast.trust.authority().id(&world.cast.fleet().id());
    world.cast.roll_over_to(
        &Revocations::default().next(&[(stolen, fleetkey_core::trust::Role::Querier)]),
    );
    let [class, grid] = [&class, &world.grid].map(|actor| world.cast.reissue(actor, |_| {}));
    world.ok(&world.cast.publish([&class, &grid]));
    assert_eq!(world.notice(&class).lead, Lead::Due);
    world.ok(&world.lead(&class, &exchange, 2));
    assert_eq!(world.notice(&class).lead, Lead::No);
}

fn an_epoch_with_a_class_that_was_to_be_left_out_is_due_again(store: Store) {
    let mut world = World::new(store);
    let classes = world.cast.classes(2);
    world.ok(&world.cast.publish(&classes));
    let exchange = world.announce(Kind::Device, Mode::Wrapped);
    // The leader began before the request came.
    let unaware = world.lead(&classes[0], &exchange, 1);
    world.ok(&world.grid.rekey(&exchange, 0, 0, &[&classes[1]]));
    world.ok(&unaware);
    assert_eq!(world.notice(&classes[0]).lead, Lead::Due);
    world.restart();
    assert_eq!(world.notice(&classes[0]).lead, Lead::Due);

    let mut next = NextEpoch::new(2, START);
    next.without.push(classes[1].id());
    let all = candidates(&world.relay, &exchange);
    world.ok(&put_epoch(&exchange, 2, &world.cast.finish(&classes[0], &exchange, &next, &all)));
    assert_eq!(world.notice(&classes[0]).lead, Lead::No);
}

fn the_best_bid_in_the_window_wins(store: Store) {
    let world = World::with(store, |config| config.bid_window = Duration::from_secs(2));
    let classes = world.cast.classes(3);
    let exchange = world.announce(Kind::Device, Mode::Adaptive);
    world.share(&exchange, &classes);
    let bids = [0, 1, 2].map(|i| classes[i].bid(&exchange, 1, [5, 60, 20][i]));

    let first = world.relay.start(&bids[0]);
    eventually(|| !world.store.sql("SELECT score FROM leads").is_empty());
    let open = [first, world.relay.start(&bids[1]), world.relay.start(&bids[2])];
    assert_eq!(world.notice(&classes[0]).lead, Lead::Due, "others may still bid");
    assert_eq!(open.map(|mut bid| Response::read(&mut bid).unwrap().status), [409, 204, 409]);

    assert_eq!(world.notice(&classes[0]).lead, Lead::No);
    world.refuses(&classes[0].bid(&exchange, 1, 999), "409 conflict");
    world.ignores(&bids[1]);
}

fn a_random_lead_ignores_how_long_devices_were_connected(store: Store) {
    let world = World::with(store, |config| config.bid_window = Duration::from_secs(2));
    let classes = world.cast.classes(2);
    let announce = |_| {
        let mut terms =
            world.cast.announce(&world.grid, Kind::Device, Mode::Wrapped).0.terms().clone();
        terms.leader = Leader::Random;
        let (exchange, request) = world.cast.announce_terms(&world.grid, &terms);
        world.ok(&request);
        [classes[0].bid(&exchange, 1, 1), classes[1].bid(&exchange, 1, 1000)]
    };
    let contests: Vec<_> = (0..8).map(announce).collect();
    let open: Vec<_> =
        contests.iter().map(|bids| bids.each_ref().map(|bid| world.relay.start(bid))).collect();
    let outcomes =
        open.into_iter().map(|bids| bids.map(|mut bid| Response::read(&mut bid).unwrap().status));
    assert_eq!(outcomes.collect::<BTreeSet<_>>(), [[204, 409], [409, 204]].into());
}

fn a_lease_passes_on_and_a_broadcast_ends_it(store: Store) {
    let mut world = World::with(store, |config| config.lead_lease = Duration::from_secs(2));
    let classes = world.cast.classes(2);
    let exchange = world.announce(Kind::Device, Mode::Adaptive);
    world.share(&exchange, &classes);
    world.ok(&classes[0].bid(&exchange, 1, 0));
    assert_eq!(world.notice(&classes[1]).lead, Lead::No);
    let woken: Board = world.relay.ok(&world.watch(&classes[1], 60)).decode();
    assert_eq!(woken.exchanges[0].lead, Lead::Due);

    world.config.lead_lease = Duration::from_secs(HOUR);
    world.restart();
    world.ok(&classes[1].bid(&exchange, 1, 0));
    world.refuses(&classes[0].bid(&exchange, 2, 0), "409 conflict");
    world.ok(&world.lead(&classes[1], &exchange, 1));
    world.refuses(&classes[0].bid(&exchange, 1, 0), "409 conflict");
    world.ok(&classes[0].bid(&exchange, 2, 0));

    // As if a clock that was years ahead had granted it.
    world.store.sql("UPDATE leads SET until_ms = until_ms + 300000000000");
    world.ok(&classes[1].bid(&exchange, 2, 0));
}
