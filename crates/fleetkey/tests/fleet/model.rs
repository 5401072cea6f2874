//! Random joins, revocations, rekeys, crashes and lost messages, against a model of who holds what.

use std::collections::{BTreeMap, BTreeSet};

use crate::by_hand::Insider;
use crate::disk::FAULTS;
use crate::world::*;

struct Class {
    identity: Identity,
    disks: [Disk; 2],
    /// The newest epoch of each exchange when it was enrolled, and when it was revoked.
    joined: [u32; 2],
    left: Option<[u32; 2]>,
}

struct Model {
    cast: Cast,
    ids: [ExchangeId; 2],
    classes: Vec<Class>,
    fingerprints: BTreeMap<(ExchangeId, u32), Fingerprint>,
    rng: StdRng,
}

#[test]
fn only_members_hold_a_key_and_all_hold_the_same() {
    for (seed, mode) in (0..4).zip([Mode::Adaptive, Mode::Wrapped, Mode::Confirmed, Mode::Adaptive])
    {
        println!("seed {seed}");
        let mut cast = Cast::new(0);
        let ids = [Kind::Querier, Kind::Device].map(|kind| cast.start(kind, mode));
        let (classes, fingerprints) = Default::default();
        let mut model =
            Model { cast, ids, classes, fingerprints, rng: StdRng::seed_from_u64(seed) };
        (0..3).for_each(|_| model.join());
        (0..70).for_each(|_| model.step());
        model.converge();
    }
}

impl Model {
    fn step(&mut self) {
        let class = self.rng.random_range(0..self.classes.len());
        match self.rng.random_range(0..20) {
            0 => self.join(),
            1 if class > 0 && self.classes[class].left.is_none() => self.revoke(class),
            2 => self.cast.w.pass(DAY),
            3..9 => {
                let (id, disk) =
                    (self.ids[self.rng.random_range(0..2)], self.cast.grid_disk.clone());
                let (relay, mut grid) = (self.trouble(&disk), self.cast.w.open_querier(&disk));
                let _ = match self.rng.random() {
                    true => grid.rekey(&relay, id, &[]),
                    false => grid.finish(&relay, id),
                };
                disk.mend();
                self.record(&self.cast.w.open_querier(&disk));
            }
            _ => {
                let disk = self.classes[class].disks[self.rng.random_range(0..2)].clone();
                let relay = self.trouble(&disk);
                let _ = self.cast.w.open_device(&disk).sync(&relay);
                disk.mend();
                self.check(class);
            }
        }
    }

    fn join(&mut self) {
        let identity = self.cast.w.class(&format!("m{}", self.classes.len()));
        let disks = [Disk::default(), Disk::default()];
        disks.iter().for_each(|disk| drop(self.cast.w.device_on(disk, &identity)));
        self.classes.push(Class { identity, disks, joined: self.epochs(), left: None });
    }

    fn revoke(&mut self, class: usize) {
        self.cast.w.revoke(&format!("m{class}"));
        self.classes[class].left = Some(self.epochs());
    }

    /// Half the time, a crash at some write or a link that dies at some step.
    fn trouble(&mut self, disk: &Disk) -> Relay {
        match self.rng.random_range(0..4) {
            0 => disk.fail_after(self.rng.random_range(0..3), FAULTS[self.rng.random_range(0..3)]),
            1 => return self.cast.w.dying_at(self.rng.random_range(0..24)).0,
            _ => {}
        }
        self.cast.w.relay.clone()
    }

    fn epochs(&self) -> [u32; 2] {
        let status = |id| self.cast.w.get(&format!("/v1/exchanges/{id}/status"));
        self.ids
            .map(|id| -> fleetkey_core::api::ExchangeStatus { status(id) })
            .map(|status| status.epoch)
    }

    fn record(&mut self, home: &Home) {
        for key in home.keys().unwrap() {
            let known =
                self.fingerprints.entry((key.exchange, key.epoch)).or_insert(key.fingerprint);
            assert_eq!(*known, key.fingerprint, "two keys for one epoch");
        }
    }

    fn check(&mut self, class: usize) {
        for disk in self.classes[class].disks.clone() {
            let device = self.cast.w.open_device(&disk);
            self.record(&device);
            let Class { joined, left, .. } = self.classes[class];
            for key in device.keys().unwrap() {
                let which = usize::from(key.kind == Kind::Device);
                assert!(key.epoch > joined[which], "a key from before it joined");
                assert!(
                    left.is_none_or(|left| key.epoch <= left[which]),
                    "a key from after it left"
                );
            }
        }
    }

    /// Once the faults stop, one rekey brings every member, and nobody else, to the same keys.
    fn converge(&mut self) {
        let cast = &mut self.cast;
        let members = self.classes.iter().filter(|class| class.left.is_none());
        cast.devices =
            members.flat_map(|class| &class.disks).map(|disk| cast.w.open_device(disk)).collect();
        cast.grid = cast.w.open_querier(&cast.grid_disk);
        let visit = |cast: &mut Cast| {
            cast.devices.iter_mut().for_each(|device| drop(device.sync(&cast.w.relay).unwrap()));
        };
        visit(cast);
        cast.grid.finish(&cast.w.relay, self.ids[0]).unwrap();
        cast.rekey(self.ids[0]);
        eventually(|| {
            visit(cast);
            cast.grid.finish(&cast.w.relay, self.ids[0]).unwrap();
            [Kind::Querier, Kind::Device].into_iter().all(|kind| {
                let keys: BTreeSet<_> =
                    cast.devices.iter().map(|device| current(device, kind)).collect();
                keys.len() == 1 && !keys.contains(&None)
            })
        });
        cast.sync_all();
        let epochs = [Kind::Querier, Kind::Device].map(|kind| cast.common(kind).0);
        for class in self.classes.iter().filter(|class| class.left.is_some()) {
            for (id, epoch) in self.ids.into_iter().zip(epochs) {
                assert_eq!(
                    Insider::new(&cast.w, &class.identity).delivery(&cast.w, id, epoch).slot,
                    None
                );
            }
        }
        (0..self.classes.len()).for_each(|class| self.check(class));
        let distinct: BTreeSet<_> = self.fingerprints.values().collect();
        assert!(distinct.len() == self.fingerprints.len() && distinct.len() > 2);
    }
}
