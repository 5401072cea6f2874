//! Moving a home to another class or unit.

use super::*;
use crate::disk::FAULTS;
use crate::noisy::epsilon;

/// A device of `c0` whose owner has stored one of everything, with enough answers to fill a page.
fn lived_in() -> (Cast, Maker, Disk) {
    let (mut cast, maker) = fleet(1, 0);
    let disk = Disk::default();
    cast.devices[0] = cast.w.device_on(&disk, &cast.classes[0]);
    fill(&mut cast.devices[0], 0);
    (0..35).for_each(|_| drop(cast.ask(COUNT_EACH)));
    let device = &mut cast.devices[0];
    device.set_cap(epsilon(3)).unwrap();
    device.opt_out(&name("someone")).unwrap();
    device.create_view("doubled", "SELECT 2 * kwh AS kwh FROM readings").unwrap();
    (cast, maker, disk)
}

#[track_caller]
fn assert_whole(device: &mut Device, file: &[u8]) {
    assert_eq!(device.sql("SELECT * FROM doubled").unwrap().rows, [[Value::Real(3.0)]]);
    assert_eq!((device.cap(), device.opted_out()), (epsilon(3), &[name("someone")][..]));
    assert_eq!(device.answered().len(), 35);
    assert_eq!(open(device, file, None).unwrap(), b"notice");
}

#[test]
fn a_move_keeps_all_that_the_owner_stored_and_nothing_of_the_old_class_whenever_it_is_cut() {
    let (mut cast, maker, before) = lived_in();
    let (file, old) = (seal(&cast.grid, b"notice"), before.files());
    for target in [maker.unit(4), cast.w.class("plain")] {
        for fault in FAULTS {
            let cuts = (0..).take_while(|writes| {
                let disk = before.backup();
                disk.fail_after(*writes, fault);
                let is_cut = cast.w.open_device(&disk).move_to(&target).is_err();
                assert_eq!(disk.mend(), is_cut);
                let mut device = cast.w.open_device(&disk);
                assert_whole(&mut device, &file);
                if *device.name() == name("c0") {
                    device.move_to(&target).unwrap();
                }
                let (mut device, files) = (cast.w.open_device(&disk), disk.files());
                assert_whole(&mut device, &file);
                assert!(device.keys().unwrap().iter().all(|key| key.kind == Kind::Querier));
                assert_eq!(files.len(), old.len());
                assert!(files.values().all(|bytes| !old.values().any(|was| was == bytes)));
                is_cut
            });
            assert_eq!(cuts.count(), old.len());
        }
    }
}

#[test]
fn a_moved_device_counts_once_works_on_and_can_move_again() {
    let (mut cast, mut maker) = fleet(1, 1);
    let id = cast.submit(COUNT_EACH, 3);
    cast.sync_all();
    let moved = cast.devices.remove(0).move_to(&maker.unit(5)).unwrap();
    cast.devices.extend([moved, cast.w.device(&maker.unit(6))]);
    fill(&mut cast.devices[2], 2);
    assert_eq!(counted(&cast.result(id)), [0, 1, 2]);

    cast.w.revoke("c0");
    maker.advance(&mut cast.w, &[5]);
    let mut revoked = cast.devices.remove(1);
    assert_left_out(&cast.w, &mut revoked);
    cast.devices.push(revoked.move_to(&maker.unit(7)).unwrap());
    cast.settle();
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0, 1, 2]);
}

#[test]
fn a_move_to_what_will_not_do_changes_nothing() {
    let (mut cast, _) = fleet(2, 0);
    let disk = Disk::default();
    cast.w.revoke("c1");
    cast.w.sync(&mut cast.w.device_on(&disk, &cast.classes[0]));
    let before = disk.files();
    for target in
        [World::new().class("foreign"), cast.grid_identity.clone(), cast.classes[1].clone()]
    {
        assert!(cast.w.open_device(&disk).move_to(&target).is_err());
        assert_eq!(disk.files(), before);
    }
}
