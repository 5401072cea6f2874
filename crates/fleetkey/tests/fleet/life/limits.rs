//! Crowded boards and long records.

use fleetkey_core::api::{Answer, Board};
use fleetkey_core::limits;

use crate::world::*;

#[test]
fn a_board_past_its_limit_still_brings_a_revocation() {
    let crowds: [fn(&mut Board); 2] = [
        |board| board.queries.resize(4100, Default::default()),
        |board| board.exchanges.resize(4100, Default::default()),
    ];
    for crowd in crowds {
        let mut cast = Cast::tended(2);
        cast.w.revoke("c1");
        let crowded = cast.w.editing("/board", crowd);
        assert_fails!(cast.devices[0].sync(&crowded), Error::Protocol(Protocol::TooLarge { .. }));
        assert_fails!(cast.devices[0].current_key(None), Error::Retired { .. });
    }
}

#[test]
fn a_device_answers_the_queries_on_later_pages() {
    let mut cast = Cast::tended(1);
    let ids = [(); 3].map(|()| cast.submit(COUNT_EACH, 1));
    let one_a_page = cast.w.through(|request, line| {
        let (mut request, mut page) = (request.clone(), 0);
        if let Some((first, number)) = request.path.split_once("&page=") {
            (request.path, page) = (first.into(), number.parse().unwrap());
        }
        let mut response = line.send(&request)?;
        if request.path.contains("/board") {
            let mut board = Board::from_cbor(&response.body, "board").unwrap();
            board.queries = board.queries.into_iter().skip(page).take(1).collect();
            board.relay.as_mut().unwrap().more_pages = u32::MAX;
            response.body = board.to_cbor();
        }
        Ok(response)
    });
    assert_eq!(cast.devices[0].sync(&one_a_page).unwrap().answers as usize, ids.len());
}

#[test]
fn long_open_queries_are_answered_once_and_writes_do_not_grow_with_the_record() {
    let mut cast = Cast::tended(1);
    let disk = Disk::default();
    cast.devices[0] = cast.w.device_on(&disk, &cast.classes[0]);
    let sql = format!("{COUNT_EACH} -- {}", "x".repeat(16_000));
    let mut visit_after = |queries| {
        (0..queries).for_each(|_| _ = cast.grid.submit(&cast.w.relay, &sql, lasting(1)).unwrap());
        disk.take_written();
        (cast.w.sync(&mut cast.w.open_device(&disk)).answers, disk.take_written())
    };
    visit_after(2);
    let (_, early) = visit_after(1);
    assert_eq!(visit_after(267).0, 267);
    assert_eq!(visit_after(0), (0, 0));
    let (answers, late) = visit_after(1);
    // Each of the three writes of the state also names open queries, up to a limit.
    let marks = 3 * 5 * limits::HELD_MARKS;
    assert!(answers == 1 && late <= early + 16 + marks, "{late} against {early}");
    assert_eq!(cast.w.open_device(&disk).answered().len(), 271);

    // Once they have closed, the record goes back to its limit.
    cast.w.pass(9 * DAY);
    cast.submit(&sql, 1);
    let mut device = cast.w.open_device(&disk);
    cast.w.sync(&mut device);
    assert!((4 << 20) / sql.len() < device.answered().len() && device.answered().len() < 270);
    assert_eq!(device.answered(), cast.w.open_device(&disk).answered());
    // A page for each upload that is kept.
    let together = limits::ANSWERS_BYTES / (lasting(1).answer_size as usize + Answer::OVERHEAD);
    assert_eq!(disk.files().len(), 2 + (device.answered().len() - 2).div_ceil(together) + 2);
}

#[test]
fn no_entry_of_the_record_is_lost_to_a_fault_while_a_page_is_turned() {
    let mut cast = Cast::tended(1);
    let (sql, old) = (format!("{COUNT_EACH} -- {}", "x".repeat(9000)), Disk::default());
    cast.devices[0] = cast.w.device_on(&old, &cast.classes[0]);
    cast.ask(&sql);
    cast.submit(&sql, 100);
    for (write, fault) in (0..4).flat_map(|write| crate::disk::FAULTS.map(|fault| (write, fault))) {
        let disk = old.backup();
        let mut device = cast.w.open_device(&disk);
        disk.fail_after(write, fault);
        assert!(device.sync(&cast.w.relay).is_err() && disk.mend());
        device.sync(&cast.w.relay).unwrap();
        cast.w.sync(&mut cast.w.open_device(&disk));
        let stored = cast.w.open_device(&disk);
        assert!(stored.answered().len() == 2 && stored.answered().iter().all(|one| one.sent));
    }
}
