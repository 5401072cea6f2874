//! A relay that drops, replays, reorders, alters, swaps and mixes.

use fleetkey_core::api::{Board, Delivery, Page};
use fleetkey_core::exchange::{self, Candidate, Memory};
use fleetkey_core::keys::KeyName;
use fleetkey_core::{Digest, KeyId, limits};

use crate::by_hand::{Insider, resealed};
use crate::world::*;

/// Serves `body` for every successful GET whose path ends in `end`.
fn serving(w: &World, end: String, body: Vec<u8>) -> Relay {
    w.through(move |request, line| match request.method {
        "GET" if request.path.ends_with(&end) => Ok(Response::new(200, body.clone())),
        _ => line.send(request),
    })
}

#[test]
fn whatever_the_relay_does_a_device_has_the_leaders_key_or_none() {
    let mut cast = Cast::new(3);
    let modes = [Mode::Adaptive, Mode::Wrapped, Mode::Confirmed];
    let ids = modes.map(|mode| cast.agree(Kind::Querier, mode));
    cast.agree(Kind::Device, Mode::Adaptive);
    let (tap, heard) = cast.w.tapped();
    let listen = |cast: &Cast| {
        cast.classes.iter().for_each(|class| drop(cast.w.device(class).sync(&tap).unwrap()));
    };
    listen(&cast);
    cast.rekey(ids[0]);
    listen(&cast);
    cast.sync_all();
    let truth = cast.devices[0].keys().unwrap();
    let past: Vec<_> = heard.lock().unwrap().drain(..).map(|one| (one.path, one.reply)).collect();

    let (mut taken, mut refused) = (0, 0);
    for seed in 0..80 {
        let (mut rng, past) = (StdRng::seed_from_u64(seed), past.clone());
        let meddle = move |request: &Request<'_>, line: &Line| {
            if request.method != "GET" {
                return Ok(Response::new(204, Vec::new()));
            }
            let mut response = line.send(request)?;
            let shape = |path: &str| path.matches('/').count();
            let alike: Vec<_> =
                past.iter().filter(|(path, _)| shape(path) == shape(&request.path)).collect();
            let (body, size) = (&mut response.body, alike.len());
            let place = rng.random_range(0..body.len());
            match rng.random_range(0..20) {
                0 => return Err(lost()),
                1 => return Ok(Response::new(404, Vec::new())),
                2 => body.truncate(place),
                3..6 => body[place] ^= 1 << rng.random_range(0..8),
                6..9 if size > 0 => body.clone_from(&alike[rng.random_range(0..size)].1),
                _ => {}
            }
            Ok(response)
        };
        let relay = if seed < 40 { cast.w.through(meddle) } else { cast.w.through_whole(meddle) };
        let mut device = cast.w.device(&cast.classes[0]);
        for _ in 0..3 {
            let before = device.keys().unwrap().len();
            refused += device.sync(&relay).map_or(1, |visit| visit.problems.len());
            let held = device.keys().unwrap();
            assert!(held.len() >= before);
            for key in &held {
                let same = |real: &fleetkey::KeyInfo| {
                    (real.exchange, real.epoch, real.fingerprint)
                        == (key.exchange, key.epoch, key.fingerprint)
                };
                assert!(truth.iter().any(same), "seed {seed}: {key:?}");
            }
            taken += held.len() - before;
        }
        // Nothing that it was told outlasts one honest visit.
        cast.w.sync(&mut device);
        for kind in [Kind::Querier, Kind::Device] {
            assert_eq!(current(&device, kind), Some(cast.common(kind)), "seed {seed}");
        }
    }
    assert!(taken > 40 && refused > 40, "{taken} taken, {refused} refused");
}

#[test]
fn a_wrong_delivery_gets_its_own_error_and_yields_no_key() {
    let mut cast = Cast::new(2);
    let other = cast.agree(Kind::Querier, Mode::Adaptive);
    cast.rekey(other);
    let id = cast.agree(Kind::Querier, Mode::Adaptive);
    let disk = Disk::default();
    let mut device = cast.w.device_on(&disk, &cast.classes[0]);
    cast.w.sync(&mut device);
    let held = |device: &Device| -> Vec<_> {
        device.keys().unwrap().iter().map(|key| key.fingerprint).collect()
    };
    let before = held(&device);
    cast.rekey(id);

    let w = &cast.w;
    let [own, member] = [0, 1].map(|i| Insider::new(w, &cast.classes[i]));
    let with = |edit: &dyn Fn(&mut Delivery)| {
        let mut delivery = own.delivery(w, id, 2);
        edit(&mut delivery);
        delivery.to_cbor()
    };
    let by_member = member.party.sign(w.epoch(id, 2).header()).unwrap();
    let slot = format!("{id}/epochs/2/slots/{}", own.party.id());
    let cases = [
        ("bad-path", &slot, with(&|d| d.slot.as_mut().unwrap().slot.locked[0] ^= 1)),
        ("bad-path", &slot, with(&|d| d.slot = own.delivery(w, id, 1).slot)),
        ("wrong-slot", &slot, member.delivery(w, id, 2).to_cbor()),
        ("bad-signature", &slot, with(&|d| d.header = by_member.clone())),
        ("replayed", &slot, own.delivery(w, id, 1).to_cbor()),
        ("replayed", &slot, own.delivery(w, other, 2).to_cbor()),
        ("truncated", &slot, with(&|_| ())[..100].into()),
        (
            "replayed",
            &id.to_string(),
            w.http("GET", &format!("/v1/exchanges/{other}"), &[], None).1,
        ),
    ];
    for (code, end, body) in cases {
        let mut device = w.open_device(&disk.backup());
        let problems = device.sync(&serving(w, end.clone(), body)).unwrap().problems;
        assert!(
            matches!(&problems[..], [Error::Protocol(e)] if e.code() == code),
            "{code}: {problems:?}"
        );
        assert_eq!(held(&device), before);
        assert!(device.current_key(None).is_err(), "{code}: it still seals under epoch 1");
        w.sync(&mut device);
        assert_eq!(current(&device, Kind::Querier), current(&cast.grid, Kind::Querier));
    }
}

#[test]
fn a_replayed_or_bad_share_is_left_out_and_stops_nobody() {
    let mut cast = Cast::new(2);
    let (old, id) =
        (cast.start(Kind::Querier, Mode::Adaptive), cast.start(Kind::Querier, Mode::Adaptive));
    cast.sync_all();
    let class = Insider::new(&cast.w, &cast.classes[0]);
    let stale = exchange::share(&class.party, &cast.w.exchange(old)).unwrap();
    let replaying = cast.w.editing("/candidates", move |page: &mut Page<Candidate>| {
        let own = page.entries.iter_mut().find(|one| one.credential == class.credential);
        own.unwrap().share = Some(stale.clone());
    });
    let progress = cast.grid.finish(&replaying, id).unwrap();
    assert_eq!(progress.classes, 1);
    assert!(
        matches!(&progress.refused[..], [(Some(who), Protocol::Replayed { .. })] if *who == name("c0"))
    );
    cast.rekey(id);
    cast.sync_all();
    cast.common(Kind::Querier);
}

#[test]
fn a_board_that_lies_is_refused_and_forgotten() {
    let mut cast = Cast::new(1);
    let id = cast.agree(Kind::Querier, Mode::Adaptive);
    let (w, device) = (&cast.w, &mut cast.devices[0]);
    let board = |edit: fn(&mut Board)| w.editing("/board", edit);
    assert_fails!(
        device.sync(&board(|b| b.fleet.0[0] ^= 1)),
        Error::Protocol(Protocol::WrongFleet { .. })
    );
    let crowded = board(|b| b.queries.resize(5000, Default::default()));
    assert_fails!(device.sync(&crowded), Error::Protocol(Protocol::TooLarge { .. }));
    assert!(device.current_key(None).is_ok());

    let withheld = board(|b| b.revocation = 1);
    assert_fails!(device.sync(&withheld), Error::Protocol(Protocol::MissingRevocations { .. }));
    assert_fails!(device.current_key(None), Error::Behind);
    w.sync(device);
    assert!(device.current_key(None).is_ok());

    // Another party's credential is no renewal, however new.
    let other = cast.w.class("other");
    let credential = Insider::new(&cast.w, &other).credential.to_cbor();
    let swapping = cast.w.through(move |request, line| {
        let mut response = line.send(request)?;
        if request.path.contains("/board") {
            let mut board = Board::from_cbor(&response.body, "board").unwrap();
            board.serial += 1;
            response.body = board.to_cbor();
        } else if request.path.contains("/credentials/") {
            response.body.clone_from(&credential);
        }
        Ok(response)
    });
    let problems = cast.devices[0].sync(&swapping).unwrap().problems;
    assert_reports!(problems, Error::Protocol(Protocol::Replayed { .. }));
    assert_eq!(*cast.devices[0].name(), name("c0"));

    let rival = cast.w.asker("rival");
    assert_fails!(
        cast.w.querier(&rival).rekey(&cast.w.relay, id, &[]),
        Error::Protocol(Protocol::NotLeader)
    );
}

/// A full replay memory, encoded, with nothing in it but the epochs of `querier`.
fn flood(querier: KeyId) -> Vec<u8> {
    let seen = |epoch| {
        let name = KeyName { exchange: ExchangeId([1; 32]), epoch, header: Digest([2; 32]) };
        (name, 0u32, Time(0), Time::NEVER, Some(querier))
    };
    (1..=limits::REMEMBERED_EPOCHS as u32).map(seen).collect::<Vec<_>>().to_cbor()
}

#[test]
fn a_full_replay_memory_forgets_only_what_is_revoked() {
    let mut w = World::new();
    let flooder = w.asker("flooder");
    let full = flood(Insider::new(&w, &flooder).party.id());
    let mut memory = Memory::from_cbor(&full, "memory").unwrap();
    memory.make_room(&w.trust());
    assert_eq!(memory.iter().count(), limits::REMEMBERED_EPOCHS);
    w.revoke("flooder");
    memory.make_room(&w.trust());
    assert_eq!(memory, Memory::default());
}

#[test]
#[ignore = "needs half a minute in a debug build"]
fn revoking_a_leader_that_filled_the_replay_memory_clears_it() {
    let mut cast = Cast::new(1);
    let flooder = cast.w.asker("flooder");
    let flooder: KeyId = Insider::new(&cast.w, &flooder).party.id();
    let id = cast.start(Kind::Querier, Mode::Wrapped);
    cast.grid.finish(&cast.w.relay, id).unwrap();

    // The headers are put straight into the stored state, whose fifth field is the memory.
    let full = flood(flooder);
    let disk = Disk::default();
    cast.w.device_on(&disk, &cast.classes[0]);
    let disk = resealed(&disk.files(), "state", |state| {
        let mut decoder = minicbor::Decoder::new(state);
        decoder.array().and_then(|_| decoder.u32()).and_then(|_| decoder.array()).unwrap();
        (0..4).for_each(|_| decoder.skip().unwrap());
        let start = decoder.position();
        assert_eq!(decoder.decode::<Memory>().unwrap(), Memory::default());
        [&state[..start], &full, &state[decoder.position()..]].concat()
    });
    let mut device = cast.w.open_device(&disk);
    let problems = device.refresh(&cast.w.relay).unwrap();
    assert_reports!(problems, Error::Protocol(Protocol::TooLarge { .. }));
    cast.w.revoke("flooder");
    assert_eq!(cast.w.sync(&mut device).keys.len(), 1);
}
