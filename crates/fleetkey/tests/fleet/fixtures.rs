//! Version 1 of every stored format. These files must open for ever, so never write them again.
//!
//! They are synthetic, and their keys guard nothing.

use std::fs;
use std::path::{Path, PathBuf};

use fleetkey::device::Reply;
use fleetkey::import::{Cell, Column, Kind as Type};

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
#[ignore = "needs a new format version, and a folder for it in `path`"]
fn write_fixtures() {
    fs::create_dir_all(path("").parent().unwrap()).unwrap();
    fs::create_dir(path("")).unwrap();
    let write = |name: &str, bytes: &[u8]| fs::write(path(name), bytes).unwrap();
    let write_all = |name: &str, disk: &Disk| {
        fs::create_dir(path(name)).unwrap();
        disk.files().iter().for_each(|(file, bytes)| write(&format!("{name}/{file}"), bytes));
    };

    let mut w = World::new();
    w.class("gone");
    let class = w.class("meter");
    let grid_identity = w.enrol(Terms::querier(name("grid"), grants(&["rounded"], 1)));
    w.revoke("gone");
    w.authority.roll_over(&Keys::generate(Algorithm::P256).unwrap()).unwrap();
    w.publish();
    let (disk, grid_disk) = (Disk::default(), Disk::default());
    let (mut device, grid) = (w.device_on(&disk, &class), w.querier_on(&grid_disk, &grid_identity));
    let columns = [
        ("place", Type::Text),
        ("kwh", Type::Real),
        ("pulses", Type::Integer),
        ("note", Type::Text),
    ];
    let columns = columns.map(|(name, kind)| Column::new(name, kind));
    for (kwh, pulses) in [(1.5, Cell::Integer(i64::MAX)), (2.5, Cell::Null)] {
        let row = vec![Cell::Text("Nörth".into()), Cell::Real(kwh), pulses, Cell::Null];
        device.import("readings", &columns, &[row], Existing::Skip).unwrap();
    }
    device
        .create_view("rounded", "SELECT place, CAST(kwh AS INTEGER) AS kwh FROM readings")
        .unwrap();
    device.opt_out(&name("snoop")).unwrap();
    write("meter.class", class.to_pem().unwrap().as_bytes());
    let request = fleetkey::Request::new(w.authority.fleet(), &keys(), name("applicant")).unwrap();
    write("applicant.request", request.to_pem().as_bytes());

    let (classes, devices) = (vec![class], vec![device]);
    let mut cast = Cast { w, classes, devices, grid, grid_identity, grid_disk };
    cast.agree_both();
    cast.ask(SUM);
    cast.grid.submit(&cast.w.cut_at("PUT", "/queries/"), SUM, sized(1)).unwrap_err();
    write("sealed.age", &seal(&cast.grid, b"synthetic"));
    write("device-keys.txt", listing(&cast.devices[0]).as_bytes());
    write_all("authority", &cast.w.authority_disk);
    write_all("querier", &cast.grid_disk);
    write_all("device", &disk);

    let mut w = World::with(Suite::XWing, true);
    w.asker("grid");
    let (class, disk) = (w.class("meter"), Disk::default());
    write("preshared-keys.txt", listing(&w.device_on(&disk, &class)).as_bytes());
    write("preshared.class", class.to_pem().unwrap().as_bytes());
    write_all("preshared-authority", &w.authority_disk);
    write_all("preshared-device", &disk);
}
