//! Writes that are soundly signed, and that the relay must still refuse or ignore.

use std::io::Write;
use std::net::TcpStream;

use fleetkey_core::Wire;
use fleetkey_core::api::Batch;
use fleetkey_core::exchange::{Contribution, Exchange, Mode, NextEpoch, Opened, Share};
use fleetkey_core::keys::Kind;
use minicbor::bytes::ByteArray;

use crate::support::cast::{
    ANSWER_BYTES, Actor, HOUR, START, after, candidates, path, post, put_epoch,
};
use crate::support::client::{Request, Response};
use crate::support::store::Store;
use crate::world::{World, eventually};

on_both_stores!(
    a_leader_revoked_during_its_upload_is_refused,
    a_header_stored_during_a_rivals_upload_stands,
    an_oversized_slot_is_refused,
    a_stored_header_earns_no_memory,
    a_querier_that_shows_its_own_lapse_cannot_lead,
    a_superseded_credential_opens_nothing,
    a_token_lapses_with_its_querier,
    a_superseded_credential_has_no_part_in_a_round,
    rounds_end_with_their_epoch,
    the_first_share_of_a_class_stands,
    a_lease_is_good_only_for_its_own_query,
);

fn a_leader_revoked_during_its_upload_is_refused(store: Store) {
    let mut world = World::new(store);
    let (exchange, classes) = crowd(&world);
    let upload = Stalled::start(&world, &world.lead(&classes[0], &exchange, 1));
    world.cast.revoke(&classes[0]);
    world.ok(&world.cast.publish([]));
    assert_eq!(upload.finish().problem(), "403 revoked");
    assert_eq!(world.notice(&classes[1]).epoch, 0);
}

fn a_header_stored_during_a_rivals_upload_stands(store: Store) {
    let world = World::new(store);
    let (exchange, classes) = crowd(&world);
    let [slow, quick] = [0, 1].map(|leader| world.lead(&classes[leader], &exchange, 1));
    let upload = Stalled::start(&world, &slow);
    world.ok(&quick);
    assert_eq!(upload.finish().problem(), "409 conflict");
}

fn an_oversized_slot_is_refused(store: Store) {
    let world = World::new(store);
    let (exchange, class) = pair(&world, Kind::Device, Mode::Adaptive);
    let mut broadcast = world.cast.lead(&world.relay, &class, &exchange, 1);
    broadcast.slots[0].locked.resize(4097, 0);
    world.refuses(&put_epoch(&exchange, 1, &broadcast), "413 too-large");
}

fn a_stored_header_earns_no_memory(store: Store) {
    let world = World::with(store, |config| config.limits.body_memory = 1 << 20);
    let (exchange, class) = pair(&world, Kind::Device, Mode::Adaptive);
    let mut broadcast = world.lead(&class, &exchange, 1);
    world.ok(&broadcast);
    broadcast.body.resize(2 << 20, 0);
    world.ignores(&broadcast);
}

fn a_querier_that_shows_its_own_lapse_cannot_lead(store: Store) {
    let world = World::new(store);
    let (exchange, _) = pair(&world, Kind::Querier, Mode::Adaptive);
    let lapsed = world.cast.reissue(&world.grid, |credential| credential.not_after = START);
    world.refuses(&world.lead(&lapsed, &exchange, 1), "403 credential-expired");
}

fn a_superseded_credential_opens_nothing(store: Store) {
    let world = World::new(store);
    supersede(&world, &world.grid);
    let (_, announce) = world.cast.announce(&world.grid, Kind::Querier, Mode::Adaptive);
    let submit = world.cast.ask(&world.grid, None, ANSWER_BYTES).submit;
    world.refuses(&announce, "403 credential-expired");
    world.refuses(&submit, "403 credential-expired");
}

fn a_token_lapses_with_its_querier(store: Store) {
    let world = World::new(store);
    let query = world.ask(None);
    world.ok(&world.cast.publish([&world.cast.reissue(&world.grid, |c| c.not_after = after(60))]));
    world.ok(&query.answer(1, ANSWER_BYTES));
    world.set_clock(after(60));
    world.refuses(&query.answer(2, ANSWER_BYTES), "403 credential-expired");
}

fn a_superseded_credential_has_no_part_in_a_round(store: Store) {
    let world = World::new(store);
    let (class, messages) = rounds(&world);
    supersede(&world, &class);
    messages.iter().for_each(|message| world.refuses(message, "403 credential-expired"));
}

fn rounds_end_with_their_epoch(store: Store) {
    let world = World::new(store);
    let (_, messages) = rounds(&world);
    world.set_clock(after(HOUR));
    messages.iter().for_each(|message| world.refuses(message, "403 expired"));
}

fn the_first_share_of_a_class_stands(store: Store) {
    let world = World::new(store);
    let (exchange, class) = pair(&world, Kind::Querier, Mode::Adaptive);
    let other = (exchange.id(), class.id(), ByteArray::from([9; 32]));
    let other = Share::from_cbor(&other.to_cbor(), "share").unwrap();
    world.ignores(&post(&exchange, "/shares", &class.certify(&other)));
}

fn a_lease_is_good_only_for_its_own_query(store: Store) {
    let world = World::new(store);
    let [own, other] = [0, 1].map(|_| world.ask(Some(2)));
    for query in [&own, &other] {
        (0..2).for_each(|device| world.ok(&query.answer(device, ANSWER_BYTES)));
    }
    let batch: Batch = world.relay.ok(&own.lease()).decode();
    world.ignores(&other.upload("PUT", &format!("/partials/{}", batch.lease), vec![1]));
}

#[test]
fn a_bulletin_is_judged_against_the_store_and_not_the_view() {
    let mut world = World::new(Store::sqlite());
    world.cast.revoke(&world.cast.class("first"));
    let older = world.cast.publish([]);
    world.cast.revoke(&world.cast.class("second"));
    // As if another replica had committed it after this one last looked.
    let newer = hex::encode(world.cast.trust.bulletin().to_cbor());
    world.store.sql(&format!("UPDATE bulletin SET body = x'{newer}'"));
    world.refuses(&older, "409 old-revocations");
}

/// An upload that lacks only its last byte, and whose header the relay has accepted.
struct Stalled {
    stream: TcpStream,
    last: u8,
}

impl Stalled {
    fn start(world: &World, broadcast: &Request) -> Self {
        // More than the relay takes in before it has checked the header.
        const PAST_THE_OPENING: u64 = 48 << 10;
        let (mut stream, mut bytes) = (world.relay.connect(), broadcast.bytes());
        let last = bytes.pop().unwrap();
        stream.write_all(&bytes).unwrap();
        eventually(|| world.relay.metric("fleetkey_body_bytes") > PAST_THE_OPENING);
        Self { stream, last }
    }

    fn finish(mut self) -> Response {
        self.stream.write_all(&[self.last]).unwrap();
        Response::read(&mut self.stream).unwrap()
    }
}

/// An exchange whose broadcast is long enough to stall.
fn crowd(world: &World) -> (Exchange, Vec<Actor>) {
    let classes = world.cast.classes(550);
    world.ok(&world.cast.publish(&classes));
    let exchange = world.announce(Kind::Device, Mode::Wrapped);
    eventually(|| {
        world.relay.relays.iter().all(|_| world.relay.metric("fleetkey_body_bytes") == 0)
    });
    (exchange, classes)
}

/// An exchange, and the one class that has sent a share.
fn pair(world: &World, kind: Kind, mode: Mode) -> (Exchange, Actor) {
    let (exchange, class) = (world.announce(kind, mode), world.cast.class("meter"));
    world.ok(&class.share(&exchange));
    (exchange, class)
}

/// A class, with its accepted nonce and confirmation for an epoch that lasts an hour.
fn rounds(world: &World) -> (Actor, [Request; 2]) {
    let (exchange, class) = pair(world, Kind::Querier, Mode::Confirmed);
    let mut next = NextEpoch::new(1, START);
    next.expires = after(HOUR);
    let all = candidates(&world.relay, &exchange);
    world.ok(&put_epoch(&exchange, 1, &world.cast.finish(&world.grid, &exchange, &next, &all)));
    let Opened::Unconfirmed(secret) = world.cast.open(&world.relay, &class, &exchange, 1) else {
        panic!("confirmed too soon");
    };
    let nonces = "/epochs/1/nonces";
    let nonce = |by: &Actor| post(&exchange, nonces, &by.with(secret.nonce(&by.party).unwrap()));
    [&class, &world.grid].into_iter().for_each(|party| world.ok(&nonce(party)));
    let lines: Vec<Contribution> = world.relay.fetch(path(&exchange, nonces));
    let confirmation = class.with(secret.confirm(&class.party, &lines).unwrap());
    let messages = [nonce(&class), post(&exchange, "/epochs/1/confirmations", &confirmation)];
    world.ok(&messages[1]);
    (class, messages)
}

/// Publishes a newer credential for `actor`, which has already lapsed.
fn supersede(world: &World, actor: &Actor) {
    world.ok(&world.cast.publish([&world.cast.reissue(actor, |c| c.not_after = START)]));
}
