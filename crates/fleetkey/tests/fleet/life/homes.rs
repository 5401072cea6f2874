//! Homes that are copied, or cannot be written to.

use std::io;

use fleetkey::storage::Storage;

use crate::world::*;

#[test]
fn a_copy_is_told_and_a_new_identity_has_it_counted() {
    let mut cast = Cast::tended(1);
    let original = Disk::default();
    cast.devices[0] = cast.w.device_on(&original, &cast.classes[0]);
    let copies: Vec<_> = (0..2).map(|_| original.backup()).collect();
    cast.devices.extend(copies.iter().map(|disk| cast.w.open_device(disk)));
    cast.fill();
    let id = cast.submit(COUNT_EACH, 3);
    cast.w.sync(&mut cast.devices[0]);
    for (copy, disk) in cast.devices[1..].iter_mut().zip(&copies) {
        let visit = copy.sync(&cast.w.relay).unwrap();
        assert!(visit.answers == 0 && matches!(visit.problems[..], [Error::Copied { .. }]));
        assert_eq!(cast.w.sync(copy).answers, 0);
        copy.new_identity().unwrap();
        *copy = cast.w.open_device(disk);
    }
    assert_eq!(counted(&cast.result(id)), [0, 1, 2]);
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0, 1, 2]);
}

#[test]
fn a_lost_reply_is_not_taken_for_a_copy() {
    let mut cast = Cast::tended(1);
    cast.submit(COUNT_EACH, 2);
    let deaf = cast.w.through(|request, line| match request.method {
        "PUT" => line.send(request).and(Err(lost())),
        _ => line.send(request),
    });
    assert!(cast.devices[0].sync(&deaf).is_err());
    assert_eq!(cast.w.sync(&mut cast.devices[0]).answers, 1);
}

struct ReadOnly(Disk);

impl Storage for ReadOnly {
    fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        self.0.read(name)
    }

    fn write(&mut self, _: &str, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.write(name, &[])
    }
}

#[test]
fn a_read_only_home_opens_a_file_whose_key_it_must_fetch() {
    for mode in [Mode::Adaptive, Mode::Confirmed] {
        let (mut cast, disk) = (Cast::new(1), Disk::default());
        cast.agree(Kind::Querier, mode);
        cast.w.device_on(&disk, &cast.classes[0]);
        let mut home = Home::open(ReadOnly(disk)).unwrap();
        home.set_clock(cast.w.clock());
        assert_eq!(
            open(&mut home, &seal(&cast.grid, b"read"), Some(&cast.w.relay)).unwrap(),
            b"read"
        );
    }
}
