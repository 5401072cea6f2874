//! Every version of every stored format. These files must open for ever, so never write them again.
//!
//! They are synthetic, and their keys guard nothing.

use std::fs;
use std::path::{Path, PathBuf};

use fleetkey::device::Reply;
use fleetkey::{Enrolment, Seed};

use crate::world::*;

const SUM: &str = "SELECT place, SUM(kwh) FROM rounded GROUP BY 1";

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1").join(name)
}

pub fn file(name: &str) -> Vec<u8> {
    fs::read(path(name)).unwrap()
}

pub fn folder(name: &str) -> Files {
    read_folder(&path(name))
}

fn listing(home: &Home) -> String {
    let line = |key: fleetkey::KeyInfo| {
        format!(
            "{} {} {:?} {} {}\n",
            key.exchange, key.epoch, key.kind, key.fingerprint, key.current
        )
    };
    home.keys().unwrap().into_iter().map(line).collect()
}

#[test]
fn an_authority_after_a_rollover_and_a_revocation() {
    let mut w = World::of(Disk::with(folder("authority")));
    let issued: Vec<_> =
        w.authority.issued().into_iter().map(|one| (one.name, one.revoked)).collect();
    assert_eq!(issued, [(name("gone"), true), (name("meter"), false), (name("grid"), false)]);
    w.publish();
    assert_eq!((w.trust().generation(), w.trust().revocations().number()), (1, 2));
    w.visitor(&Identity::from_pem(&file("meter.class")).unwrap());
    let request = fleetkey::Request::from_pem(&file("applicant.request")).unwrap();
    w.authority.enrol(&request, &Terms::class(name("applicant")), Ok).unwrap();
    assert_eq!(w.authority.roll_over(&keys()).unwrap(), 2);
}

#[test]
fn a_preshared_authority_and_its_device() {
    let mut w = World::of(Disk::with(folder("preshared-authority")));
    let old = w.open_device(&Disk::with(folder("preshared-device")));
    assert_eq!(listing(&old).as_bytes(), file("preshared-keys.txt"));
    let (new, class) = (w.class("new"), Identity::from_pem(&file("preshared.class")).unwrap());
    [new, class].iter().for_each(|class| assert_eq!(listing(&w.device(class)), listing(&old)));
}

#[test]
fn a_device_with_keys_rows_a_view_and_an_answer() {
    let mut device = Device::open(Disk::with(folder("device"))).unwrap();
    device.set_clock(Clock::new(|| Time(START)));
    assert_eq!(listing(&device).as_bytes(), file("device-keys.txt"));
    let north = || Value::Text("Nörth".into());
    assert_eq!(
        device.sql("SELECT * FROM readings").unwrap().rows,
        [
            [north(), Value::Real(1.5), Value::Integer(i64::MAX), Value::Null],
            [north(), Value::Real(2.5), Value::Null, Value::Null]
        ]
    );
    assert_eq!(device.sql(SUM).unwrap().rows, [[north(), Value::Integer(3)]]);
    let [answered] = device.answered() else { panic!() };
    assert_eq!(
        (&answered.sql[..], answered.reply, answered.at, answered.sent),
        (SUM, Reply::Data, Time(START), true)
    );
    assert_eq!(device.opted_out(), [name("snoop")]);
    assert_eq!(open(&mut device, &file("sealed.age"), None).unwrap(), b"synthetic");
}

#[test]
fn a_querier_with_exchanges_and_a_result() {
    let mut w = World::of(Disk::with(folder("authority")));
    let mut grid = w.open_querier(&Disk::with(folder("querier")));
    assert_eq!(open(&mut grid, &file("sealed.age"), None).unwrap(), b"synthetic");
    let [finished, pending] = &grid.queries()[..] else { panic!() };
    let release = done(grid.result(&w.relay, finished.id).unwrap()).unwrap();
    assert_eq!(rows(&release), [[Value::Text("Nörth".into()), Value::Integer(3)]]);

    // Its stored broadcast, shares and posting are all read in refilling an empty relay.
    w.publish();
    let (id, key) = (grid.exchanges()[0].id, current(&grid, Kind::Querier).unwrap());
    grid.finish(&w.relay, id).unwrap();
    let class = Identity::from_pem(&file("meter.class")).unwrap();
    assert_eq!(grid.rekey(&w.relay, id, &[]).unwrap().classes, 1);
    let mut late = w.visitor(&class);
    assert_eq!(open(&mut late, &file("sealed.age"), Some(&w.relay)).unwrap(), b"synthetic");
    assert_eq!(late.keys().unwrap()[0].fingerprint, key.1);
    assert!(matches!(grid.result(&w.relay, pending.id).unwrap(), QueryState::Collecting { .. }));
}

#[test]
fn homes_of_version_2() {
    let mut w = World::of(Disk::with(folder("../v2/authority")));
    w.publish();
    let [device, querier] = ["../v2/device", "../v2/querier"].map(|home| Disk::with(folder(home)));
    for disk in [&device, &querier] {
        crate::by_hand::resealed(&disk.files(), "state", |state| {
            assert_eq!(state[..2], [0x82, 2]);
            state.into()
        });
    }
    let (device, mut grid) = (w.open_device(&device), w.open_querier(&querier));
    assert_eq!(
        device.answered().iter().map(|one| one.sql.len() > 9000).collect::<Vec<_>>(),
        [true, false]
    );
    let [_, cancelled, first, again] = &grid.queries()[..] else { panic!() };
    assert!(cancelled.cancelled && first.resubmitted_as == Some(again.id));
    assert_eq!(counted(&done(grid.result(&w.relay, first.id).unwrap()).unwrap()), [0]);
    let coverage = grid.coverage(first.id).unwrap().unwrap();
    assert_eq!((coverage.gaps[0].reason, coverage.earlier_answers), (Reason::NeverSeen, Some(1)));
    assert_eq!(grid.exchanges().iter().map(|one| one.closed).collect::<Vec<_>>(), [false, true]);
}

#[test]
fn the_files_of_a_class_with_units() {
    let mut w = World::of(Disk::with(folder("../v3/authority")));
    let class = file("../v3/u.class");
    let (seed, enrolment) = (Seed::from_pem(&class).unwrap(), Enrolment::from_pem(&class).unwrap());
    assert_eq!(enrolment.units(), w.authority.issued()[2].units);
    let request = fleetkey::Request::from_pem(&file("../v3/handover.request")).unwrap();
    let units = w.authority.accept_handover(&name("u"), &request).unwrap().units().unwrap();
    assert_eq!((units.generation, units.revoked), (2, "2..3".parse().unwrap()));
    w.publish();

    let mut moved = w.open_device(&Disk::with(folder("../v3/device")));
    assert_eq!(moved.sql("SELECT kwh FROM readings").unwrap().rows, [[Value::Real(1.5)]]);
    assert_eq!(moved.unit().map(|unit| (unit.number, unit.keeps_querier_keys)), Some((0, Some(5))));
    let [mut filed, mut issued] =
        [Identity::from_pem(&file("../v3/1.unit")).unwrap(), seed.unit(&enrolment, 4).unwrap()]
            .map(|unit| w.device(&unit));
    for device in [&mut moved, &mut filed, &mut issued] {
        assert_eq!(w.sync(device).handover, Some(2));
    }
    assert_eq!(crate::chips::first_visit(&w, file("../v3/5.chip")).handover, Some(2));
}

#[test]
#[ignore = "needs a new format version, and a folder for it"]
fn write_fixtures() {
    let (mut cast, mut maker) = crate::units::fleet(1, 0);
    let disk = Disk::default();
    let mut device = cast.w.device_on(&disk, &cast.classes[0]);
    fill(&mut device, 0);
    cast.w.sync(&mut device);
    let first = maker.unit(0).keeping_querier_keys(Some(5)).unwrap();
    let mut device = device.move_to(&first).unwrap();
    let (unit, chip) = (maker.unit(1).to_pem().unwrap(), maker.unit(5).to_chip_file());
    maker.advance(&mut cast.w, &[2]);
    cast.w.sync(&mut device);
    let request = maker.seed.request_handover(&maker.enrolment, &"3".parse().unwrap()).unwrap();

    fs::create_dir(path("../v3")).unwrap();
    let write = |name: &str, bytes: &[u8]| fs::write(path("../v3").join(name), bytes).unwrap();
    write("u.class", (maker.seed.to_pem().to_string() + &maker.enrolment.to_pem()).as_bytes());
    write("1.unit", unit.as_bytes());
    write("5.chip", &chip);
    write("handover.request", request.to_pem().as_bytes());
    for (home, disk) in [("authority", &cast.w.authority_disk), ("device", &disk)] {
        fs::create_dir(path("../v3").join(home)).unwrap();
        disk.files().iter().for_each(|(file, bytes)| write(&format!("{home}/{file}"), bytes));
    }
}
