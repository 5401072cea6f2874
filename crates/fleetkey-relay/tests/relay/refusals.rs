//! Every refusal has its own error, and changes no row.

use fleetkey_core::exchange::{self, Broadcast, Mode, NextEpoch};
use fleetkey_core::keys::Kind;
use fleetkey_core::{Certified, Signed, Wire};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::support::cast::{
    ANSWER_BYTES, Actor, Cast, DAY, HOUR, START, after, candidates, path, post, put_epoch,
};
use crate::support::{client::Request, store::Store};
use crate::world::World;

on_both_stores!(
    announcements_and_postings,
    shares,
    broadcasts,
    a_querier_has_no_part_in_a_device_key,
    bids_and_requests_to_rekey,
    uploads_to_a_query,
    damaged_messages,
    bad_urls,
);

fn announcements_and_postings(store: Store) {
    let mut world = World::new(store);
    let other = Cast::new("another-authority");
    let (class, rogue) = (world.cast.class("meter"), world.cast.querier("rogue"));
    let early = world.cast.reissue(&world.grid, |credential| credential.not_before = after(HOUR));
    let lapsed = world.cast.reissue(&world.grid, |credential| credential.not_after = START);
    let both = |cast: &Cast, querier| {
        [
            cast.announce(querier, Kind::Querier, Mode::Adaptive).1,
            cast.ask(querier, None, 256).submit,
        ]
    };
    let stranger = other.querier("grid");
    both(&other, &stranger).iter().for_each(|request| world.refuses(request, "403 wrong-fleet"));
    for (request, elsewhere) in
        both(&world.cast, &world.grid).iter().zip(both(&world.cast, &world.grid))
    {
        world.refuses(&with_credential(request, &rogue), "403 bad-signature");
        world.refuses(&with_credential(request, &class), "403 wrong-role");
        world.refuses(&with_credential(request, &early), "403 too-early");
        world.refuses(&with_credential(request, &lapsed), "403 credential-expired");
        world.refuses(&Request { path: elsewhere.path, ..request.clone() }, "400 replayed");
        world.set_clock(after(DAY));
        world.refuses(request, "403 expired");
        world.set_clock(START);
    }

    let by_rogue = both(&world.cast, &rogue);
    world.cast.revoke(&rogue);
    for request in both(&world.cast, &world.grid) {
        world.refuses(&request, "409 missing-revocations");
    }
    world.ok(&world.cast.publish([]));
    by_rogue.iter().for_each(|request| world.refuses(request, "403 revoked"));
}

fn shares(store: Store) {
    let mut world = World::new(store);
    let classes = world.cast.classes(2);
    let [old, exchange] = [0, 1].map(|_| world.announce(Kind::Querier, Mode::Adaptive));
    let share = classes[0].share(&exchange);

    world.refuses(&with_credential(&share, &classes[1]), "403 bad-signature");
    world.refuses(&Request { path: share.path.clone(), ..classes[0].share(&old) }, "400 replayed");
    let stranger = Cast::new("another-authority").class("meter-0");
    world.refuses(&with_credential(&share, &stranger), "403 wrong-fleet");
    let wrapped = world.announce(Kind::Querier, Mode::Wrapped);
    world.refuses(&Request { path: path(&wrapped, "/shares"), ..share.clone() }, "400 invalid");
    let (unknown, _) = world.cast.announce(&world.grid, Kind::Querier, Mode::Adaptive);
    world.refuses(&classes[0].share(&unknown), "404 not-found");

    let weak = (exchange.id(), classes[0].id(), minicbor::bytes::ByteArray::from([0; 32]));
    let weak = exchange::Share::from_cbor(&weak.to_cbor(), "share").unwrap();
    world.refuses(&post(&exchange, "/shares", &classes[0].certify(&weak)), "400 weak-key");

    world.set_clock(after(DAY));
    world.refuses(&share, "403 expired");
    world.set_clock(START);
    world.cast.revoke(&classes[0]);
    world.ok(&world.cast.publish([]));
    world.refuses(&share, "403 revoked");
    world.cast.revoke(&world.grid);
    world.ok(&world.cast.publish([]));
    world.refuses(&classes[1].share(&exchange), "403 revoked");
}

fn broadcasts(store: Store) {
    let world = World::new(store);
    let classes = world.cast.classes(3);
    let [old, exchange] = [0, 1].map(|_| world.announce(Kind::Querier, Mode::Adaptive));
    world.share(&old, &classes);
    world.share(&exchange, &classes);
    let good = world.cast.lead(&world.relay, &world.grid, &exchange, 1);
    let refuses = |change: &dyn Fn(&mut Broadcast), problem| {
        let mut broadcast = good.clone();
        change(&mut broadcast);
        world.refuses(&put_epoch(&exchange, 1, &broadcast), problem);
    };
    refuses(&|b| b.slots[1].locked[0] ^= 1, "400 bad-path");
    refuses(&|b| b.slots.truncate(2), "400 bad-path");
    refuses(&|b| b.slots.swap(0, 1), "400 malformed");
    refuses(&|b| b.slots = vec![b.slots[0].clone(); 100], "413 too-large");
    refuses(&|b| b.header.credential = classes[0].credential.clone(), "403 not-leader");
    refuses(&|b| b.header.message = flipped(&b.header.message), "403 bad-signature");
    refuses(&|b| *b = world.cast.lead(&world.relay, &world.grid, &old, 1), "400 replayed");
    world.refuses(&put_epoch(&exchange, 2, &good), "400 replayed");
    world.set_clock(after(DAY));
    refuses(&|_| {}, "403 expired");
    world.set_clock(START);
    world.ok(&put_epoch(&exchange, 1, &good));
}

fn a_querier_has_no_part_in_a_device_key(store: Store) {
    let mut world = World::new(store);
    let classes = world.cast.classes(2);
    let exchange = world.announce(Kind::Device, Mode::Adaptive);
    world.share(&exchange, &classes);
    let rogue = world.cast.querier("rogue");
    world.refuses(&world.grid.share(&exchange), "403 wrong-role");
    world.refuses(&world.grid.bid(&exchange, 1, 0), "403 wrong-role");
    world.refuses(&world.lead(&rogue, &exchange, 1), "403 wrong-role");

    let lapsed = world.cast.reissue(&classes[0], |credential| credential.not_after = START);
    world.refuses(&world.lead(&lapsed, &exchange, 1), "403 credential-expired");
    let all = candidates(&world.relay, &exchange);
    let broadcast = world.cast.finish(&classes[1], &exchange, &NextEpoch::new(1, START), &all);
    world.cast.revoke(&classes[1]);
    world.ok(&world.cast.publish([]));
    world.refuses(&put_epoch(&exchange, 1, &broadcast), "403 revoked");
    world.refuses(&classes[1].bid(&exchange, 1, 0), "403 revoked");
}

fn bids_and_requests_to_rekey(store: Store) {
    let world = World::new(store);
    let (classes, rogue) = (world.cast.classes(2), world.cast.querier("rogue"));
    let [old, exchange] = [0, 1].map(|_| world.announce(Kind::Device, Mode::Adaptive));
    let querier_led = world.announce(Kind::Querier, Mode::Adaptive);

    let bid = classes[0].bid(&exchange, 1, 0);
    world.refuses(&with_credential(&bid, &classes[1]), "403 bad-signature");
    world.refuses(&Request { path: bid.path, ..classes[0].bid(&old, 1, 0) }, "400 replayed");
    world.refuses(&classes[0].bid(&querier_led, 1, 0), "403 not-leader");
    world.refuses(&classes[0].bid(&exchange, 0, 0), "409 conflict");

    let rekey = rogue.rekey(&exchange, 0, 0, &[]);
    world.refuses(&rekey, "403 not-leader");
    world.refuses(&with_credential(&rekey, &world.grid), "403 bad-signature");
    world.refuses(
        &Request { path: rekey.path, ..world.grid.rekey(&old, 0, 0, &[]) },
        "400 replayed",
    );
    world.refuses(&classes[0].rekey(&exchange, 0, 0, &[]), "403 wrong-role");
    world.refuses(&world.grid.rekey(&querier_led, 0, 0, &[]), "400 invalid");
}

fn uploads_to_a_query(store: Store) {
    let mut world = World::new(store);
    let (query, other) = (world.ask(None), world.ask(None));
    let partial = format!("/partials/{}", "0".repeat(32));
    let uploads = [
        query.answer(1, ANSWER_BYTES),
        query.lease(),
        query.upload("PUT", &partial, vec![1]),
        query.upload("PUT", "/result", vec![1]),
    ];
    for upload in &uploads {
        let bare = Request { headers: String::new(), ..upload.clone() };
        world.refuses(&bare, "401 unauthorized");
        for token in [
            format!("Bearer {}", other.token),
            format!("Basic {}", query.token),
            "Bearer 00".into(),
        ] {
            world.refuses(&bare.clone().header("authorization", &token), "401 unauthorized");
        }
    }
    world.refuses(&query.answer(1, ANSWER_BYTES - 1), "400 bad-request");
    world.refuses(&query.answer(1, ANSWER_BYTES + 1), "413 too-large");
    world.refuses(&query.upload("PUT", "/result", Vec::new()), "400 bad-request");
    world.refuses(&world.cast.ask(&world.grid, None, 256).answer(1, 256), "404 not-found");

    world.set_clock(after(DAY));
    uploads[1..].iter().for_each(|upload| world.refuses(upload, "403 expired"));
    world.set_clock(START);
    world.cast.revoke(&world.grid);
    world.ok(&world.cast.publish([]));
    uploads.iter().for_each(|upload| world.refuses(upload, "403 revoked"));
}

fn damaged_messages(store: Store) {
    let world = World::new(store);
    let classes = world.cast.classes(2);
    let exchange = world.announce(Kind::Device, Mode::Adaptive);
    world.share(&exchange, &classes[..1]);
    let writes = [
        world.cast.publish(&classes[1..]),
        world.cast.announce(&world.grid, Kind::Querier, Mode::Adaptive).1,
        classes[1].share(&exchange),
        classes[0].bid(&exchange, 1, 0),
        world.grid.rekey(&exchange, 0, 0, &[]),
        world.lead(&classes[0], &exchange, 1),
        world.cast.ask(&world.grid, None, 256).submit,
    ];
    let (before, mut rng) = (world.store.dump(), StdRng::seed_from_u64(5));
    for write in &writes {
        let send = |body: Vec<u8>| world.relay.send(&Request { body, ..write.clone() }).problem();
        for _ in 0..16 {
            let (mut body, at) = (write.body.clone(), rng.random_range(..write.body.len()));
            assert_eq!(send(body[..at].into()), "400 truncated", "{}", write.path);
            body[at] ^= 1 << rng.random_range(0..8);
            assert!(send(body).starts_with('4'), "{} at {at}", write.path);
        }
        assert_eq!(send([&write.body[..], &[0]].concat()), "400 malformed");
        // Nested in a trailing field, which a decoder would otherwise skip.
        for (opening, problem) in [(0x81, "413 too-large"), (0x9f, "400 malformed")] {
            assert_eq!(send([&[0x83], &write.body[1..], &[opening; 5000], &[0]].concat()), problem);
        }
    }
    assert!(world.store.dump() == before);
    writes.iter().for_each(|write| world.ok(write));
}

fn bad_urls(store: Store) {
    let world = World::new(store);
    let (id, key) = ("0".repeat(64), "0".repeat(32));
    for (path, problem) in [
        ("/v2/board".into(), "404 not-found"),
        ("/v1/board".into(), "400 bad-request"),
        (format!("/v1/board?party={key}&wait=-1"), "400 bad-request"),
        (format!("/v1/exchanges/{key}"), "400 bad-request"),
        (format!("/v1/exchanges/{id}/epochs/4294967296"), "400 bad-request"),
        (format!("/v1/exchanges/{id}/shares"), "405 bad-method"),
        (format!("/v1/exchanges/{id}/status"), "404 not-found"),
        (format!("/v1/exchanges/{id}/candidates"), "404 not-found"),
        (format!("/v1/exchanges/{}", world.ask(None).id), "404 not-found"),
        (format!("/v1/queries/{id}/status?wait=60"), "404 not-found"),
    ] {
        world.refuses(&Request::get(String::as_str(&path)), problem);
    }
}

fn with_credential(request: &Request, actor: &Actor) -> Request {
    let sent = Certified::<exchange::Share>::from_cbor(&request.body, "any message").unwrap();
    Request { body: actor.with(sent.message).to_cbor(), ..request.clone() }
}

fn flipped<T>(signed: &Signed<T>) -> Signed<T> {
    let mut bytes = signed.as_bytes().to_vec();
    let in_signature = bytes.len() - 40;
    bytes[in_signature] ^= 1;
    Signed::from_bytes(bytes)
}
