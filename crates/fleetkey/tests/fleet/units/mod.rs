//! Classes with units: revoking one, and handing the rest their next key.

mod faults;
mod moves;
mod queries;
mod theft;

use fleetkey::status::FleetStatus;
pub use fleetkey::{Enrolment, Seed, UnitSet};
use fleetkey_core::api::{Board, Enrolled, Page};
use fleetkey_core::exchange::Candidate;

use crate::world::*;

/// A class's file: its seed, and the authority's last reply.
#[derive(Clone)]
pub struct Maker {
    pub seed: Seed,
    pub enrolment: Enrolment,
}

impl Maker {
    pub fn new(w: &mut World, called: &str, units: u64) -> Self {
        let seed = Seed::generate(units).unwrap();
        let request = seed.request(w.authority.fleet(), name(called)).unwrap();
        let enrolment = w.authority.enrol(&request, &Terms::class(name(called)), Ok).unwrap();
        w.publish();
        Self { seed, enrolment }
    }

    pub fn unit(&self, number: u32) -> Identity {
        self.seed.unit(&self.enrolment, number).unwrap()
    }

    pub fn sign(&mut self, w: &mut World, revoke: &[u32]) -> Result<()> {
        let (called, revoke) = (self.enrolment.name(), revoke.iter().copied().collect());
        self.enrolment = w.authority.advance(called, &self.seed, Some(&self.enrolment), &revoke)?;
        Ok(())
    }

    #[track_caller]
    pub fn advance(&mut self, w: &mut World, revoke: &[u32]) {
        self.sign(w, revoke).unwrap();
        w.publish();
    }
}

/// So many `plain` classes, then `units` devices of the class `u`, all with a row. No key is made.
pub fn fleet_in(w: World, plain: usize, units: u32) -> (Cast, Maker) {
    let mut cast = Cast::in_world(w, plain);
    let maker = Maker::new(&mut cast.w, "u", 1_000_000);
    cast.devices.extend((0..units).map(|number| cast.w.device(&maker.unit(number))));
    cast.fill();
    (cast, maker)
}

pub fn fleet(plain: usize, units: u32) -> (Cast, Maker) {
    let (mut cast, maker) = fleet_in(World::new(), plain, units);
    cast.settle();
    (cast, maker)
}

pub fn generation(device: &Device) -> u32 {
    device.unit().unwrap().generation
}

#[track_caller]
pub fn assert_left_out(w: &World, device: &mut Device) {
    assert_fails!(device.sync(&w.relay), Error::Protocol(Protocol::UnitLeftOut { .. }));
}

fn status(w: &World) -> FleetStatus {
    FleetStatus::fetch(w.authority.fleet(), &w.relay, &w.clock()).unwrap()
}

#[test]
fn one_unit_of_a_million_is_revoked_with_all_offline_and_a_sleeper_takes_a_hundred_at_once() {
    let (mut cast, mut maker) = fleet(1, 3);
    let mut sleeper = cast.w.device(&maker.unit(999_999));
    let mut revoked = cast.devices.remove(2);
    let earlier = seal(&cast.grid, b"before");
    maker.advance(&mut cast.w, &[1]);
    cast.settle();
    assert_left_out(&cast.w, &mut revoked);
    assert!(revoked.is_revoked());
    let later = seal(&cast.grid, b"after");
    assert!(open(&mut revoked, &later, Some(&cast.w.relay)).is_err());
    assert_eq!(open(&mut cast.devices[1], &earlier, None).unwrap(), b"before");
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0, 1, 3]);

    (2..=100).for_each(|step| {
        maker.sign(&mut cast.w, &[1000 * step][..(step % 10 == 0).into()]).unwrap()
    });
    cast.w.publish();
    fill(&mut sleeper, 9);
    assert_eq!(cast.w.sync(&mut sleeper).handover, Some(100));
    cast.devices.push(sleeper);
    cast.settle();
    cast.common(Kind::Device);
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0, 1, 3, 9]);
    assert_left_out(&cast.w, &mut revoked);
    assert_eq!(status(&cast.w).parties.len(), 3);
    assert_eq!(status(&cast.w).keys.iter().map(|key| key.classes).collect::<Vec<_>>(), [2, 2]);
}

#[test]
fn every_mode_and_suite_has_one_slot_for_the_class_through_both_kinds_of_handover() {
    for suite in [Suite::X25519, Suite::XWing] {
        for mode in [Mode::Adaptive, Mode::Wrapped, Mode::Confirmed] {
            let (mut cast, mut maker) = fleet_in(World::with(suite, false), 1, 2);
            let ids = [Kind::Querier, Kind::Device].map(|kind| cast.agree(kind, mode));
            for revoke in [&[][..], &[1]] {
                let before = [Kind::Querier, Kind::Device].map(|kind| cast.common(kind));
                cast.devices.truncate(3 - revoke.len());
                maker.advance(&mut cast.w, revoke);
                eventually(|| {
                    cast.sync_all();
                    let synced = cast.tend();
                    synced.ready && synced.awaited.is_empty()
                });
                cast.settle();
                for (id, (kind, before)) in
                    ids.iter().zip([Kind::Querier, Kind::Device].into_iter().zip(before))
                {
                    assert_ne!(cast.common(kind), before, "{suite:?} {mode:?}");
                    assert_eq!(cast.grid.finish(&cast.w.relay, *id).unwrap().classes, 2);
                }
            }
            assert_eq!(counted(&cast.ask(COUNT_EACH)), [0, 1]);
        }
    }
}

#[test]
fn a_handover_in_the_middle_of_a_confirmation_does_not_stall_it() {
    let (mut cast, mut maker) = fleet_in(World::new(), 1, 1);
    let id = cast.start(Kind::Querier, Mode::Confirmed);
    cast.sync_all();
    assert_eq!(cast.grid.finish(&cast.w.relay, id).unwrap().phase, Phase::Nonces);
    maker.advance(&mut cast.w, &[]);
    cast.settle();
    cast.common(Kind::Querier);
}

#[test]
fn a_unit_gets_no_preshared_key() {
    let (mut cast, _) = fleet_in(World::with(Suite::X25519, true), 1, 1);
    assert!(cast.devices[1].keys().unwrap().is_empty());
    cast.settle();
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0, 1]);
}

#[test]
fn with_a_thousand_scattered_revocations_a_unit_downloads_2_kib_and_names_only_its_page() {
    let (mut cast, mut maker) = fleet(0, 1);
    let rng = &mut StdRng::seed_from_u64(14);
    let revoked: Vec<u32> = (0..1000).map(|_| rng.random_range(1..1_000_000)).collect();
    let neighbours = revoked.iter().take(20).map(|unit| unit + 1);
    let units: Vec<_> = neighbours.map(|number| (number, maker.unit(number))).collect();
    maker.advance(&mut cast.w, &revoked);

    let mut most = 0;
    for (number, unit) in units {
        let (relay, heard) = cast.w.tapped();
        assert_eq!(cast.w.device(&unit).sync(&relay).unwrap().handover, Some(1));
        let heard = heard.lock().unwrap();
        let succession = Board::from_cbor(&heard[0].reply, "board").unwrap().succession.unwrap();
        let place = heard.iter().position(|one| one.path.starts_with("/v1/classes")).unwrap();
        let [credential, page] = &heard[place - 1..=place] else { panic!() };
        assert!(page.path.ends_with(&format!("/handover/1/{}", number / 256)), "{}", page.path);
        most = most.max(succession.as_bytes().len() + credential.reply.len() + page.reply.len());
        let fullest = fleetkey::limits::HANDOVER_PAGE * fleetkey_core::units::ENTRY_BYTES;
        assert!(succession.as_bytes().len() + credential.reply.len() + fullest <= 2048);
    }
    println!("the most that a unit downloaded: {most} bytes");
}

#[test]
fn a_manufacturer_keeps_its_seed_and_no_unit_can_speak_for_it() {
    let (mut cast, maker) = fleet(0, 2);
    let (u, one) = (name("u"), "1".parse().unwrap());
    let sent = maker.seed.request_handover(&maker.enrolment, &one).unwrap().to_pem();
    let request = fleetkey::Request::from_pem(sent.as_bytes()).unwrap();
    let other = Maker::new(&mut cast.w, "other", 8);
    let authority = &mut cast.w.authority;
    assert_fails!(authority.accept_handover(&name("other"), &request), Error::Invalid(_));
    assert_fails!(authority.advance(&u, &other.seed, None, &one), Error::Invalid(_));
    assert_fails!(authority.enrol(&request, &Terms::class(name("u2")), Ok), Error::Invalid(_));

    // The proposal, with a key of someone else's choosing.
    let own = fleetkey::Request::new(authority.fleet(), &keys(), u.clone()).unwrap().to_pem();
    let grafted = fleetkey::Request::from_pem((own + &sent).as_bytes()).unwrap();
    assert_fails!(
        authority.accept_handover(&u, &grafted),
        Error::Protocol(Protocol::Malformed { .. })
    );

    let reply = authority.accept_handover(&u, &request).unwrap();
    assert_eq!(authority.accept_handover(&u, &request).unwrap().units(), reply.units());
    let stale = maker.seed.request_handover(&maker.enrolment, &UnitSet::default()).unwrap();
    assert_fails!(authority.accept_handover(&u, &stale), Error::Protocol(Protocol::NotNext { .. }));
    cast.w.publish();
    assert_left_out(&cast.w, &mut cast.devices.remove(1));
    let reply = Enrolment::from_pem(reply.to_pem().as_bytes()).unwrap();
    let mut fresh = cast.w.device(&maker.seed.unit(&reply, 2).unwrap());
    assert_eq!((cast.w.sync(&mut fresh).handover, generation(&fresh)), (None, 1));
}

#[test]
fn revoking_the_whole_class_ends_every_generation() {
    let (mut cast, mut maker) = fleet(1, 1);
    maker.advance(&mut cast.w, &[]);
    let mut later = cast.w.visitor(&maker.unit(5));
    let request = maker.seed.request_handover(&maker.enrolment, &UnitSet::default()).unwrap();
    cast.w.revoke("u");
    for device in [&mut cast.devices[1], &mut later] {
        assert_fails!(device.sync(&cast.w.relay), Error::Protocol(Protocol::Revoked { .. }));
        assert!(device.is_revoked());
    }
    assert_fails!(maker.sign(&mut cast.w, &[]), Error::Protocol(Protocol::Revoked { .. }));
    assert!(cast.w.authority.accept_handover(&name("u"), &request).is_err());
    let again = maker.seed.request(cast.w.authority.fleet(), name("u")).unwrap();
    assert_fails!(cast.w.authority.enrol(&again, &Terms::class(name("u")), Ok), Error::Invalid(_));
}

#[test]
fn a_unit_sleeps_through_a_rollover_and_the_end_of_its_credential() {
    let (mut cast, mut maker) = fleet(1, 1);
    let mut sleeper = cast.w.device(&maker.unit(7));
    maker.advance(&mut cast.w, &[3]);
    cast.w.pass(DAY * 700);
    cast.renew_all();
    cast.w.authority.roll_over(&keys()).unwrap();
    cast.w.publish();
    cast.w.pass(DAY * 100);
    assert_eq!(cast.w.sync(&mut sleeper).handover, Some(1));
    maker.advance(&mut cast.w, &[]);
    cast.devices.push(sleeper);
    cast.settle();
    cast.common(Kind::Device);
    assert_eq!(cast.w.authority.issued().len(), 3);
}

#[test]
fn a_class_that_is_left_out_stays_out_after_a_handover() {
    let (mut cast, mut maker) = fleet(1, 1);
    for kind in [Kind::Querier, Kind::Device] {
        cast.grid.rekey(&cast.w.relay, cast.open_exchanges(kind)[0], &[name("u")]).unwrap();
    }
    cast.settle();
    let own = cast.open_exchanges(Kind::Querier)[0];
    let path = format!("/v1/exchanges/{own}/candidates");
    let before: Page<Candidate> = cast.w.get(&path);
    maker.advance(&mut cast.w, &[]);
    cast.w.sync(&mut cast.devices[1]);

    // The relay hides the handover, and offers the class under both its keys.
    let hostile = cast.w.through(move |request, line| {
        let mut response = line.send(request)?;
        if request.path == "/v1/credentials" {
            let mut roll = Page::<Enrolled>::from_cbor(&response.body, "roll").unwrap();
            roll.entries.iter_mut().for_each(|one| one.descent = None);
            response.body = roll.to_cbor();
        } else if request.path == path {
            let mut page = Page::<Candidate>::from_cbor(&response.body, "page").unwrap();
            page.entries.extend(before.entries.clone());
            response.body = page.to_cbor();
        }
        Ok(response)
    });
    assert!(
        cast.grid.sync(&hostile).unwrap().actions.contains(&Action::Rekeyed(Kind::Querier, own))
    );
    assert_eq!(cast.grid.finish(&cast.w.relay, own).unwrap().classes, 1);
    cast.settle();
    assert_eq!(
        [Kind::Querier, Kind::Device].map(|kind| current(&cast.devices[1], kind)),
        [None; 2]
    );
}

#[test]
fn querier_keys_last_as_many_handovers_as_is_set() {
    let (mut cast, mut maker) = fleet(0, 3);
    for (device, keeps) in cast.devices.iter_mut().zip([Some(0), Some(1), None]) {
        device.keep_querier_keys(keeps).unwrap();
    }
    let file = seal(&cast.grid, b"notice");
    for expected in [[false, true, true], [false, false, true]] {
        maker.advance(&mut cast.w, &[]);
        cast.settle();
        let opens = |device| open(device, &file, Some(&cast.w.relay)).is_ok();
        assert_eq!(
            cast.devices.iter_mut().map(|device| opens(&mut **device)).collect::<Vec<_>>(),
            expected
        );
    }
}

#[test]
fn a_unit_that_has_not_synced_is_told_to() {
    let (mut cast, mut maker) = fleet(0, 2);
    let mut late = cast.devices.remove(1);
    for revoke in [&[][..], &[9]] {
        maker.advance(&mut cast.w, revoke);
        cast.settle();
        let file = seal(&cast.grid, b"notice");
        assert_fails!(open(&mut late, &file, Some(&cast.w.relay)), Error::HandoverDue);
        cast.w.sync(&mut late);
        assert_eq!(open(&mut late, &file, None).unwrap(), b"notice");
    }
}

#[test]
fn status_shows_how_far_back_a_theft_reaches_and_through_which_class() {
    let (mut cast, mut maker) = fleet(1, 1);
    let reach = |w: &World| {
        let class = status(w).most_exposed().unwrap().clone();
        (class.name.to_string(), class.theft_reaches.unwrap())
    };
    let enrolled = Time(START - DAY.as_secs());
    cast.w.pass(DAY * 10);
    maker.advance(&mut cast.w, &[]);
    let first = cast.w.now();
    cast.settle();
    assert_eq!(reach(&cast.w), ("c0".into(), enrolled));
    cast.w.revoke("c0");
    cast.devices.remove(0);
    assert_eq!(reach(&cast.w), ("u".into(), first));

    cast.w.pass(DAY * 10);
    maker.advance(&mut cast.w, &[]);
    assert_eq!(reach(&cast.w), ("u".into(), first), "no unit has taken it");
    cast.settle();
    assert_eq!(reach(&cast.w), ("u".into(), cast.w.now()));
}
