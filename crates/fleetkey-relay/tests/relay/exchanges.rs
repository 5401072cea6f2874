//! Exchanges that go well, and the boards that lead parties through them.

use std::thread;

use fleetkey_core::api::{Board, Delivery, ExchangeStatus, Round};
use fleetkey_core::exchange::{Confirmation, Contribution, Mode, NextEpoch, Opened, Unconfirmed};
use fleetkey_core::keys::Kind;
use fleetkey_core::{Certified, Digest, Time};

use crate::support::cast::{
    Actor, DAY, HOUR, START, after, candidates, fingerprint, path, post, put_epoch,
};
use crate::support::client::{Request, Response};
use crate::support::store::Store;
use crate::world::World;

on_both_stores!(
    late_devices_get_the_leaders_key_even_after_a_restart,
    one_of_many_racing_headers_stands,
    headers_and_slots_can_be_cached,
    a_restored_relay_can_be_refilled_in_any_order,
    confirmed_mode_goes_through_both_rounds,
    a_waiter_wakes_for_its_own_news_and_for_the_clock,
    the_board_follows_the_clock_both_ways_and_drops_the_revoked,
);

fn late_devices_get_the_leaders_key_even_after_a_restart(store: Store) {
    let mut world = World::new(store);
    let classes = world.cast.classes(5);
    let exchange = world.announce(Kind::Querier, Mode::Adaptive);
    assert!(world.notice(&classes[0]).wants_share);
    assert!(!world.notice(&world.grid).wants_share);
    world.share(&exchange, &classes);
    world.ignores(&classes[0].share(&exchange));
    let broadcast = world.lead(&world.grid, &exchange, 1);
    world.ok(&broadcast);
    world.ignores(&broadcast);

    let board = world.board(&classes[0]);
    world.restart();
    assert_eq!(world.board(&classes[0]), board);
    assert_eq!((board.exchanges[0].epoch, board.exchanges[0].wants_share), (1, false));
    let key = |actor| fingerprint(world.cast.open(&world.relay, actor, &exchange, 1));
    classes.iter().for_each(|class| assert_eq!(key(class), key(&world.grid)));
    let status: ExchangeStatus = world.relay.fetch(path(&exchange, "/status"));
    let mut members: Vec<_> = classes.iter().map(Actor::id).collect();
    members.sort();
    assert_eq!((status.epoch, status.members, status.round), (1, members, Round::Idle));
}

fn one_of_many_racing_headers_stands(store: Store) {
    let world = World::new(store);
    let classes = world.cast.classes(8);
    let exchange = world.announce(Kind::Device, Mode::Adaptive);
    world.share(&exchange, &classes);
    let rivals: Vec<_> = classes.iter().map(|class| world.lead(class, &exchange, 1)).collect();
    let mut statuses = thread::scope(|scope| {
        let relay = &world.relay;
        let send = |rival| scope.spawn(move || relay.send(rival).status);
        let sent: Vec<_> = rivals.iter().map(send).collect();
        sent.into_iter().map(|thread| thread.join().unwrap()).collect::<Vec<_>>()
    });
    statuses.sort();
    assert_eq!(statuses, [204, 409, 409, 409, 409, 409, 409, 409]);
    let key = |class| fingerprint(world.cast.open(&world.relay, class, &exchange, 1));
    classes.iter().for_each(|class| assert_eq!(key(class), key(&classes[0])));
    world.refuses(&world.lead(&classes[0], &exchange, 1), "409 conflict");
}

fn headers_and_slots_can_be_cached(store: Store) {
    let world = World::new(store);
    let class = world.cast.class("meter");
    world.ok(&world.cast.publish([&class]));
    let exchange = world.announce(Kind::Querier, Mode::Wrapped);
    assert!(!world.notice(&class).wants_share);
    let get = |rest: &str| Request::get(path(&exchange, &format!("/epochs/1{rest}")));
    let (own, other) = (format!("/slots/{}", class.id()), format!("/slots/{}", world.grid.id()));
    world.refuses(&get(&own), "404 not-found");
    world.refuses(&get(&own), "404 not-found");

    world.ok(&world.lead(&world.grid, &exchange, 1));
    for (rest, has_slot) in [("", false), (&own, true), (&other, false)] {
        let reply = world.relay.ok(&get(rest));
        assert_eq!(reply.decode::<Delivery>().slot.is_some(), has_slot);
        assert_eq!(reply.header("cache-control"), Some("public, max-age=31536000, immutable"));
        let revalidate = |etag| world.relay.send(&get(rest).header("if-none-match", etag)).status;
        assert_eq!(
            (revalidate(reply.header("etag").unwrap()), revalidate("\"other\"")),
            (304, 200)
        );
    }
    let status = world.relay.ok(&Request::get(path(&exchange, "/status")));
    assert_eq!(status.header("cache-control"), Some("no-store"));
}

fn a_restored_relay_can_be_refilled_in_any_order(store: Store) {
    let world = World::new(store);
    let classes = world.cast.classes(1);
    let exchange = world.announce(Kind::Querier, Mode::Adaptive);
    world.share(&exchange, &classes);
    let mut brief = NextEpoch::new(2, START);
    brief.expires = after(HOUR);
    let expired =
        world.cast.finish(&world.grid, &exchange, &brief, &candidates(&world.relay, &exchange));

    world.set_clock(after(2 * HOUR));
    world.ok(&world.lead(&world.grid, &exchange, 7));
    world.ok(&put_epoch(&exchange, 2, &expired));
    assert_eq!(world.notice(&classes[0]).epoch, 7);
    let key = |actor| fingerprint(world.cast.open(&world.relay, actor, &exchange, 2));
    assert_eq!(key(&classes[0]), key(&world.grid));
}

fn confirmed_mode_goes_through_both_rounds(store: Store) {
    let world = World::new(store);
    let outsider = world.cast.class("outsider");
    for kind in [Kind::Querier, Kind::Device] {
        let mut parties = world.cast.classes(2);
        let exchange = world.announce(kind, Mode::Confirmed);
        world.share(&exchange, &parties);
        if kind == Kind::Querier {
            parties.insert(0, world.grid.clone());
        }
        world.ok(&world.lead(&parties[0], &exchange, 1));
        let open = |actor| match world.cast.open(&world.relay, actor, &exchange, 1) {
            Opened::Unconfirmed(secret) => (actor, secret),
            Opened::Key(_) => panic!("confirmed too soon"),
        };
        let parties: Vec<_> = parties.iter().map(open).collect();
        let round = |actor| world.board(actor).exchanges.last().unwrap().round;
        let status = || world.relay.fetch::<ExchangeStatus>(path(&exchange, "/status"));
        let (nonces, confirmations) = ("/epochs/1/nonces", "/epochs/1/confirmations");
        let nonce_of = |actor: &Actor| actor.with(parties[0].1.nonce(&actor.party).unwrap());

        world.refuses(&post(&exchange, nonces, &nonce_of(&outsider)), "403 not-a-party");
        if kind == Kind::Device {
            world.refuses(&post(&exchange, nonces, &nonce_of(&world.grid)), "403 wrong-role");
        }
        let forged = parties[1].0.with(nonce_of(parties[0].0).message);
        world.refuses(&post(&exchange, nonces, &forged), "403 bad-signature");
        for (index, (actor, _)) in parties.iter().enumerate() {
            assert_eq!((round(actor), round(&outsider)), (Round::Nonce, Round::Idle));
            assert_eq!(
                (status().round, status().awaited.len()),
                (Round::Nonce, parties.len() - index)
            );
            world.refuses(&Request::get(path(&exchange, nonces)), "404 not-found");
            world.ok(&post(&exchange, nonces, &nonce_of(actor)));
            world.ignores(&post(&exchange, nonces, &nonce_of(actor)));
            assert_ne!(round(actor), Round::Nonce);
        }

        let lines: Vec<Contribution> = world.relay.fetch(path(&exchange, nonces));
        let confirm = |(actor, secret): &(&Actor, Unconfirmed)| {
            actor.with(secret.confirm(&actor.party, &lines).unwrap())
        };
        let forged = parties[1].0.with(confirm(&parties[0]).message);
        world.refuses(&post(&exchange, confirmations, &forged), "403 bad-signature");
        for party in &parties {
            assert_eq!(round(party.0), Round::Confirm);
            world.refuses(&Request::get(path(&exchange, confirmations)), "404 not-found");
            world.ok(&post(&exchange, confirmations, &confirm(party)));
        }
        let all: Vec<Certified<Confirmation>> = world.relay.fetch(path(&exchange, confirmations));
        for (actor, secret) in &parties {
            assert_eq!(round(actor), Round::Complete);
            secret.accept(&world.cast.trust, &actor.party, &lines, &all).unwrap();
        }

        // A new epoch starts the rounds again, and hears nothing that was said in the last.
        world.ok(&world.lead(parties[0].0, &exchange, 2));
        assert_eq!(round(parties[1].0), Round::Nonce);
        world
            .refuses(&post(&exchange, "/epochs/2/nonces", &nonce_of(parties[1].0)), "400 replayed");
        world.refuses(&post(&exchange, "/epochs/2/confirmations", &all[0]), "400 replayed");
        let Opened::Unconfirmed(second) = world.cast.open(&world.relay, parties[0].0, &exchange, 2)
        else {
            panic!("confirmed too soon");
        };
        let early = early_confirmation(&second, &parties.iter().map(|p| p.0).collect::<Vec<_>>());
        world.refuses(&post(&exchange, "/epochs/2/confirmations", &early), "409 conflict");
    }
}

/// A sound confirmation, made from nonces that the relay has not seen.
fn early_confirmation(secret: &Unconfirmed, parties: &[&Actor]) -> Certified<Confirmation> {
    // A nonce's value is the last field of its payload, before the 66 bytes of the signature.
    let line = |actor: &&Actor| {
        let signed = secret.nonce(&actor.party).unwrap();
        let payload = &signed.as_bytes()[..signed.as_bytes().len() - 66];
        Contribution { party: actor.id(), nonce: Digest(*payload.last_chunk().unwrap()) }
    };
    let mut lines: Vec<_> = parties.iter().map(line).collect();
    lines.sort_by_key(|line| line.party);
    parties[0].with(secret.confirm(&parties[0].party, &lines).unwrap())
}

fn a_waiter_wakes_for_its_own_news_and_for_the_clock(store: Store) {
    let world = World::new(store);
    let classes = world.cast.classes(2);
    let exchange = world.announce(Kind::Querier, Mode::Adaptive);
    let unchanged = world.board(&classes[0]);
    assert_eq!(world.relay.ok(&world.watch(&classes[0], 1)).decode::<Board>(), unchanged);

    let watch = world.watch(&classes[0], 60);
    let mut waiters = [world.relay.start(&watch), world.relay.start(&watch)];
    world.await_waiters(2);
    world.ok(&classes[1].share(&exchange));
    world.await_waiters(2);
    world.ok(&classes[0].share(&exchange));
    for waiter in &mut waiters {
        assert!(!Response::read(waiter).unwrap().decode::<Board>().exchanges[0].wants_share);
    }
    assert_ne!(world.relay.ok(&watch).decode::<Board>(), unchanged);

    let mut waiter = world.relay.start(&world.watch(&classes[0], 60));
    world.await_waiters(1);
    world.set_clock(after(DAY));
    assert!(Response::read(&mut waiter).unwrap().decode::<Board>().exchanges.is_empty());

    let gone = world.relay.start(&world.watch(&classes[0], 60));
    world.await_waiters(1);
    drop(gone);
    world.await_waiters(0);
}

fn the_board_follows_the_clock_both_ways_and_drops_the_revoked(store: Store) {
    let mut world = World::new(store);
    let class = world.cast.class("meter");
    let ids: Vec<_> = (0..4).map(|_| world.announce(Kind::Querier, Mode::Adaptive).id()).collect();
    world.ask(None);
    let board = world.board(&class);
    assert_eq!(board.exchanges.iter().map(|notice| notice.id).collect::<Vec<_>>(), ids);

    for now in [Time(0), after(3650 * DAY)] {
        world.set_clock(now);
        world.ok(&world.cast.publish([&world.cast.class(&format!("at-{}", now.0))]));
        let away = world.board(&class);
        assert!(away.exchanges.is_empty() && away.queries.is_empty());
        world.set_clock(START);
        assert_eq!(world.board(&class), board);
    }

    world.cast.revoke(&class);
    world.ok(&world.cast.publish([]));
    assert!(world.board(&class).exchanges.iter().all(|notice| !notice.wants_share));
    world.cast.revoke(&world.grid);
    world.ok(&world.cast.publish([]));
    let board = world.board(&class);
    assert!(board.exchanges.is_empty() && board.queries.is_empty());
}
