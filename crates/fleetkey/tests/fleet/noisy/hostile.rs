//! A relay that has the querier's keys, and wants one answer in two releases.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use fleetkey_core::api::{Batch, Board};
use fleetkey_core::{LeaseId, Ticket};
use fleetkey_tally::internal::Vector;

use super::*;
use crate::by_hand::Insider;
use crate::disk::{FAULTS, Fault};

const DEVICES: usize = 4;

/// It keeps every ticket, parcel and result for itself, so that to the real relay the queries stay open.
struct Hostile {
    rng: StdRng,
    /// While this is false it deals straight, with all parcels and the first ticket.
    is_wild: bool,
    tickets: Vec<Ticket>,
    parcels: Vec<Vec<u8>>,
    /// By the path that they came to.
    answers: BTreeMap<String, BTreeSet<Vec<u8>>>,
    results: BTreeSet<(QueryId, Vec<u8>)>,
}

impl Hostile {
    fn ticket(&mut self) -> Option<Ticket> {
        let place = if self.is_wild { self.rng.random_range(0..=self.tickets.len()) } else { 0 };
        self.tickets.get(place).copied()
    }

    fn gambles(&mut self, chance: f64) -> bool {
        self.is_wild && self.rng.random_bool(chance)
    }

    fn serve(&mut self, request: &Request<'_>, line: &Line) -> std::io::Result<Response> {
        let (path, held) = request.path.split_once("?ticket=").unwrap_or((&request.path, ""));
        let reply = match path.split('/').collect::<Vec<_>>()[2..] {
            [board] if board.starts_with("board") => {
                let mut board = Board::from_cbor(&line.send(request)?.body, "board").unwrap();
                for notice in &mut board.queries {
                    (notice.ticket, notice.collecting) = (self.ticket(), !self.gambles(0.2));
                    notice.has_work = self.is_wild;
                }
                return Ok(Response::new(200, board.to_cbor()));
            }
            ["queries", _, "tickets", offered] => {
                let offered = offered.parse().unwrap();
                self.tickets.push(offered);
                Some(offered.to_cbor())
            }
            ["queries", _, "answers" | "partials", _] => {
                self.answers.entry(path.into()).or_default().insert(request.body.into());
                self.parcels.push(request.body.into());
                None
            }
            ["queries", _, "lease"] if self.is_wild || self.parcels.len() >= DEVICES => {
                let mut batch = Batch::default();
                (batch.lease, batch.last) = (LeaseId(self.rng.random()), !self.gambles(0.4));
                batch.ticket =
                    held.parse().ok().filter(|_| !self.gambles(0.2)).or_else(|| self.ticket());
                for parcel in self.parcels.clone().into_iter().rev().take(40) {
                    let copies = usize::from(!self.gambles(0.3)) + usize::from(self.gambles(0.2));
                    batch.parcels.extend(vec![parcel.into(); copies]);
                }
                batch.ticket.map(|_| batch.to_cbor())
            }
            ["queries", _, "lease"] => None,
            ["queries", id, "result"] => {
                self.results.insert((id.parse().unwrap(), request.body.into()));
                None
            }
            _ => return line.send(request),
        };
        if self.gambles(0.15) {
            return Err(lost());
        }
        Ok(reply.map_or(Response::new(204, Vec::new()), |body| Response::new(200, body)))
    }
}

/// Returns whether the fault struck the holder, and in how many releases each device's row is.
fn attack(
    cast: &mut Cast,
    seed: u64,
    fault: Option<(usize, Fault)>,
    is_wild: bool,
) -> (bool, [i64; DEVICES]) {
    let (rng, tickets, parcels, answers, results) =
        (StdRng::seed_from_u64(seed), Vec::new(), Vec::new(), BTreeMap::new(), BTreeSet::new());
    let hostile =
        Arc::new(Mutex::new(Hostile { rng, is_wild, tickets, parcels, answers, results }));
    let shared = hostile.clone();
    let relay = cast.w.through(move |request, line| shared.lock().unwrap().serve(request, line));

    let disks: [Disk; DEVICES] = Default::default();
    let mut devices: Vec<_> =
        disks.iter().map(|disk| cast.w.device_on(disk, &cast.classes[0])).collect();
    for (meter, device) in devices.iter_mut().enumerate() {
        fill(device, meter);
        cast.w.sync(device);
        // Enough for one answer.
        device.set_cap(epsilon(200)).unwrap();
    }
    let mut queries = vec![cast.submit_noisy(EACH, 99, &faint("0..3")).unwrap()];
    fault.iter().for_each(|(write, fault)| disks[0].fail_after(*write, *fault));
    let mut has_struck = false;
    for round in 0..7 {
        hostile.lock().unwrap().is_wild |= round > 0;
        queries.extend((round == 4).then(|| cast.submit_noisy(EACH, 99, &faint("0..3")).unwrap()));
        for (disk, device) in disks.iter().zip(&mut devices) {
            device.hurry();
            if device.sync(&relay).is_err_and(|error| matches!(error, Error::Io { .. })) {
                has_struck |= disk.mend();
                if fault.is_some_and(|(_, fault)| fault != Fault::Full) {
                    *device = cast.w.open_device(disk);
                }
            }
        }
    }

    let (hostile, grid, mut seen) =
        (hostile.lock().unwrap(), Insider::new(&cast.w, &cast.grid_identity), [0; DEVICES]);
    assert!(hostile.answers.values().all(|bodies| bodies.len() == 1), "a retry was other bytes");
    for (id, sealed) in &hostile.results {
        let query = cast.w.query(*id);
        let key = grid.querier_key(&cast.w, query.posting().querier_key.exchange);
        let content = query.open_outcome(&cast.w.trust(), &key, sealed).unwrap();
        let mut vector = Vector::within(content.len());
        vector.add(&content);
        assert_eq!(vector.numbers().len(), DEVICES);
        seen.iter_mut().zip(vector.numbers()).for_each(|(seen, count)| *seen += count);
    }
    queries.iter().for_each(|id| cast.grid.cancel_query(&cast.w.relay, *id).unwrap());
    (has_struck, seen)
}

#[test]
fn no_replay_split_or_regrouping_gets_an_answer_into_two_releases() {
    let (mut cast, mut released) = (with_budget(1, 1_000_000), 0);
    for seed in 0..30 {
        let (_, seen) = attack(&mut cast, seed, None, seed % 3 > 0);
        assert!(seen.iter().all(|times| (0..=1).contains(times)), "seed {seed}: {seen:?}");
        released += seen.iter().sum::<i64>();
    }
    assert!(released > 30, "the relay got only {released} answers released at all");
}

#[test]
fn nor_does_killing_the_holder_at_any_write() {
    let mut cast = with_budget(1, 1_000_000);
    for fault in FAULTS {
        let strikes = (0..).take_while(|write| {
            let (has_struck, seen) = attack(&mut cast, 1, Some((*write, fault)), false);
            assert!(
                seen.iter().all(|times| (0..=1).contains(times)),
                "{fault:?} at {write}: {seen:?}"
            );
            has_struck
        });
        assert!(strikes.count() >= 6);
    }
}

#[test]
fn with_an_honest_relay_a_holder_that_is_killed_at_any_write_still_releases() {
    let mut cast = with_budget(2, 1_000_000);
    for fault in FAULTS {
        let strikes = (0..).take_while(|write| {
            let disk = Disk::default();
            cast.devices[0] = cast.w.device_on(&disk, &cast.classes[0]);
            fill(&mut cast.devices[0], 0);
            hurried(&mut cast.devices[0]);
            let id = cast.submit_noisy(EACH, 2, &faint("0..1")).unwrap();
            disk.fail_after(*write, fault);
            for turn in [0, 1, 0] {
                drop(cast.devices[turn].sync(&cast.w.relay));
            }
            let has_struck = disk.mend();
            cast.devices[0] = cast.w.open_device(&disk);
            cast.devices[0].hurry();
            // Cut off between its payment and its answer, it sends zeros.
            assert!(matches!(counts(&cast.result(id))[..], [0 | 1, 1]), "{fault:?} at {write}");
            assert_eq!(
                cast.devices[0].spent(None, Month::UNDATED),
                epsilon(200),
                "{fault:?} at {write}"
            );
            has_struck
        });
        assert!(strikes.count() >= 6);
    }
}

#[test]
fn a_device_that_dies_reading_its_rows_has_paid_and_does_not_read_them_again() {
    use fleetkey::storage::Storage;
    struct Fatal(Disk);
    impl Storage for Fatal {
        fn read(&self, name: &str) -> std::io::Result<Option<Vec<u8>>> {
            if name.starts_with("record-") {
                std::panic::resume_unwind(Box::new(()))
            } else {
                self.0.read(name)
            }
        }
        fn write(&mut self, name: &str, bytes: &[u8]) -> std::io::Result<()> {
            self.0.write(name, bytes)
        }
        fn remove(&mut self, name: &str) -> std::io::Result<()> {
            self.0.remove(name)
        }
    }
    let (mut cast, disk) = (with_budget(1, 1000), Disk::default());
    let mut device = cast.w.device_on(&disk, &cast.classes[0]);
    fill(&mut device, 0);
    hurried(&mut device);
    let id = cast.submit_noisy(EACH, 1, &faint("0")).unwrap();
    let visits = [(); 2].map(|()| {
        let mut device = Device::open(Fatal(disk.clone())).unwrap();
        device.set_clock(cast.w.clock());
        device.hurry();
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| cast.w.sync(&mut device))).is_ok()
    });
    assert_eq!((visits, counts(&cast.result(id))), ([false, true], vec![0]));
    assert_eq!(cast.w.open_device(&disk).spent(None, Month::UNDATED), epsilon(200));
}
