//! Credentials, revocations and changes of the authority's key.

use fleetkey_core::exchange::{Announcement, Mode};
use fleetkey_core::keys::Kind;
use fleetkey_core::trust::{Bulletin, Credential};
use fleetkey_core::{Certified, KeyId, Signed};

use crate::support::cast::{Actor, Cast, DAY, HOUR, START, after, candidates, path};
use crate::support::{client::Request, store::Store};
use crate::world::World;

on_both_stores!(
    the_highest_serial_stands_and_is_served_with_old_messages,
    a_renewal_counts_whichever_side_has_it,
    the_bulletin_only_moves_forward,
    a_rollover_hides_old_credentials_until_they_are_republished,
    candidates_come_in_pages_with_the_lapsed_and_the_revoked,
);

fn the_highest_serial_stands_and_is_served_with_old_messages(store: Store) {
    let world = World::new(store);
    let exchange = world.announce(Kind::Querier, Mode::Adaptive);
    assert_eq!(stored(&world, &world.grid), world.grid.credential);

    let renewed = world.cast.reissue(&world.grid, |credential| credential.preshared = true);
    world.ok(&world.cast.publish([&renewed]));
    world.ignores(&world.cast.publish([&world.grid]));
    let served: Certified<Announcement> = world.relay.fetch(path(&exchange, ""));
    assert_eq!(served.credential, renewed.credential);
    let board = world.board(&renewed);
    assert_eq!((board.serial, board.preshared), (2, vec![renewed.id()]));
}

fn a_renewal_counts_whichever_side_has_it(store: Store) {
    let world = World::new(store);
    let brief = |actor: &Actor| world.cast.reissue(actor, |c| c.not_after = after(HOUR));
    let renew = |actor: &Actor| world.cast.reissue(actor, |c| c.not_after = after(DAY));
    let (grid, asleep) = (brief(&world.grid), brief(&world.cast.class("asleep")));
    let narrowed = world.cast.class("narrowed");
    let (exchange, announce) = world.cast.announce(&grid, Kind::Querier, Mode::Adaptive);
    world.ok(&announce);
    world.ok(&world.cast.publish([&renew(&asleep), &brief(&narrowed)]));
    world.ok(&asleep.share(&exchange));

    world.set_clock(after(HOUR));
    assert!(world.board(&asleep).exchanges.is_empty());
    world.refuses(&asleep.share(&exchange), "403 credential-expired");
    world.ok(&world.lead(&renew(&grid), &exchange, 1));
    assert_eq!(world.notice(&asleep).epoch, 1);
    world.ignores(&asleep.share(&exchange));
    world.refuses(&narrowed.share(&exchange), "403 credential-expired");
}

fn the_bulletin_only_moves_forward(store: Store) {
    let mut world = World::new(store);
    let classes = world.cast.classes(2);
    let empty = world.cast.publish([]);
    world.ignores(&empty);
    world.cast.revoke(&classes[0]);
    let first = world.cast.publish(&classes);
    world.cast.revoke(&classes[1]);
    world.ok(&world.cast.publish([]));
    world.ignores(&world.cast.publish([]));

    world.refuses(&first, "409 old-revocations");
    world.refuses(&empty, "409 old-revocations");
    let mut other = Cast::new("another-authority");
    let stranger = other.class("meter");
    world.refuses(&world.cast.publish([&classes[0], &stranger]), "403 wrong-fleet");
    other.revoke(&stranger);
    world.refuses(&other.publish([]), "403 wrong-fleet");
    assert_eq!(&world.relay.fetch::<Bulletin>("/v1/authority"), world.cast.trust.bulletin());
    assert_eq!(world.board(&world.grid).revocation, 2);
}

fn a_rollover_hides_old_credentials_until_they_are_republished(store: Store) {
    let mut world = World::new(store);
    let class = world.cast.reissue(&world.cast.class("meter"), |credential| credential.serial = 99);
    let exchange = world.announce(Kind::Querier, Mode::Adaptive);
    world.ok(&class.share(&exchange));
    world.cast.roll_over();
    world.ok(&world.cast.publish([]));

    let board = world.board(&class);
    assert_eq!((board.generation, board.serial, board.exchanges.len()), (1, 0, 0));
    assert!(candidates(&world.relay, &exchange).is_empty());
    world.refuses(&Request::get(format!("/v1/credentials/{}", class.id())), "404 not-found");
    world.refuses(&class.share(&exchange), "403 retired-authority");

    // A thief of the old key may have run a serial up, so the new key overrules any.
    let class = world.cast.reissue(&class, |credential| credential.serial = 2);
    world.ok(&world.cast.publish([&class, &world.cast.reissue(&world.grid, |_| {})]));
    assert_eq!(stored(&world, &class), class.credential);
    assert!(!world.notice(&class).wants_share);
}

fn candidates_come_in_pages_with_the_lapsed_and_the_revoked(store: Store) {
    let mut world = World::new(store);
    let mut classes = world.cast.classes(1001);
    classes[0] = world.cast.reissue(&classes[0], |credential| credential.not_after = START);
    world.cast.revoke(&classes[1]);
    world.refuses(&world.cast.publish(&classes), "413 too-large");
    classes.chunks(1000).for_each(|page| world.ok(&world.cast.publish(page)));
    let exchange = world.announce(Kind::Querier, Mode::Adaptive);
    world.ok(&classes[2].share(&exchange));

    let sharer: KeyId = classes[2].id();
    classes.sort_by_key(Actor::id);
    let listed = candidates(&world.relay, &exchange);
    assert_eq!(listed.len(), classes.len());
    for (listed, class) in listed.iter().zip(&classes) {
        assert_eq!(listed.credential, class.credential);
        assert_eq!(listed.share.is_some(), class.id() == sharer);
    }
}

fn stored(world: &World, actor: &Actor) -> Signed<Credential> {
    world.relay.fetch(format!("/v1/credentials/{}", actor.id()))
}
