//! Restored databases, restored devices and split fleets.

use crate::world::*;

#[test]
fn a_restored_relay_is_reported_and_the_querier_refills_it() {
    let mut cast = Cast::new(3);
    let id = cast.agree(Kind::Querier, Mode::Adaptive);
    let yesterday = cast.w.database();
    cast.rekey(id);
    let second = seal(&cast.grid, b"second");
    cast.w.revoke("c2");
    cast.devices.pop();
    cast.rekey(id);
    cast.sync_all();
    let key = cast.common(Kind::Querier);

    cast.w.restore(&yesterday);
    let problems = cast.devices[0].sync(&cast.w.relay).unwrap().problems;
    assert!(
        matches!(problems[..], [Error::Rollback { .. }, Error::Rollback { .. }]),
        "{problems:?}"
    );
    assert!(problems[1].to_string().contains(&format!("fleetkey exchange finish {id}")));
    assert_eq!(current(&cast.devices[0], Kind::Querier), Some(key));
    assert_eq!(cast.w.trust().revocations().number(), 1);

    // The first attempt is cut short after the newest epoch, which hides the gap below it.
    assert!(cast.grid.finish(&cast.w.cut_at("PUT", "/epochs/2"), id).is_err());
    assert_reports!(cast.grid.take_warnings(), Error::Rollback { .. });
    assert_eq!(cast.grid.finish(&cast.w.relay, id).unwrap().epoch, 3);
    cast.devices.push(cast.w.device(&cast.classes[0]));
    cast.sync_all();
    assert_eq!(cast.common(Kind::Querier), key);
    assert_eq!(open(&mut cast.devices[2], &second, Some(&cast.w.relay)).unwrap(), b"second");
}

#[test]
fn a_rolled_back_device_key_is_replaced_by_the_first_device_to_notice() {
    let mut cast = Cast::new(2);
    let [_, id] = cast.agree_both();
    let yesterday = cast.w.database();
    cast.rekey(id);
    cast.sync_all();
    cast.grid.refresh(&cast.w.relay).unwrap();
    cast.w.restore(&yesterday);
    assert_fails!(cast.grid.submit(&cast.w.relay, COUNT_EACH, sized(2)), Error::Rollback { .. });

    let visit = cast.devices[0].sync(&cast.w.relay).unwrap();
    assert_reports!(&visit.problems, Error::Rollback { .. });
    assert_eq!(visit.led, 1);
    cast.fill();
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0, 1]);
    assert_eq!(cast.common(Kind::Device).0, 3);
}

#[test]
fn service_resumes_on_an_empty_relay_after_publish_and_finish() {
    let mut cast = Cast::new(2);
    let ids =
        [cast.agree(Kind::Querier, Mode::Confirmed), cast.agree(Kind::Device, Mode::Adaptive)];
    let (key, query) = (cast.common(Kind::Querier), cast.submit(COUNT_EACH, 2));
    cast.w.restore(&Files::new());
    assert_reports!(cast.w.sync(&mut cast.devices[0]).notes, Error::Rollback { .. });
    assert_fails!(cast.grid.result(&cast.w.relay, query), Error::Rollback { .. });
    assert_fails!(cast.grid.submit(&cast.w.relay, COUNT_EACH, sized(2)), Error::Rollback { .. });

    cast.w.publish();
    eventually(|| {
        let phases = ids.map(|id| cast.grid.finish(&cast.w.relay, id).unwrap().phase);
        cast.devices.iter_mut().for_each(|device| drop(device.sync(&cast.w.relay).unwrap()));
        phases == [Phase::Ready; 2]
    });
    cast.devices.push(cast.w.device(&cast.classes[1]));
    cast.fill();
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0, 1, 2]);
    assert_eq!(cast.common(Kind::Querier), key);
    assert!(cast.common(Kind::Device).0 > 1);
}

#[test]
fn a_split_fleet_gives_no_wrong_result_and_heals() {
    let mut cast = Cast::new(2);
    let [_, id] = cast.agree_both();
    cast.fill();
    cast.rekey(id);
    let other = cast.w.split();
    cast.w.sync(&mut cast.devices[0]);
    other.sync(&mut cast.devices[1]);
    let [here, there] = [0, 1].map(|i| current(&cast.devices[i], Kind::Device).unwrap());
    assert!(here.0 == there.0 && here.1 != there.1);

    // The query names one header, so the other half cannot answer it.
    let query = cast.submit(COUNT_EACH, 2);
    let visit = cast.devices[1].sync(&cast.w.relay).unwrap();
    assert_reports!(&visit.problems, Error::Protocol(Protocol::Fork { epoch: 2, .. }));
    assert_eq!((visit.answers, visit.led), (0, 1));
    let mut estranged = cast.devices.pop().unwrap();
    cast.sync_all();
    cast.w.pass(DAY);
    let release = cast.result(query);
    assert_eq!((counted(&release), release.answers), (vec![0], 1));

    cast.w.sync(&mut estranged);
    cast.devices.push(estranged);
    assert_eq!(cast.common(Kind::Device).0, 3);
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0, 1]);
}

#[test]
fn a_forked_querier_key_is_reported_and_a_rekey_heals_it() {
    let mut cast = Cast::new(2);
    let id = cast.agree(Kind::Querier, Mode::Adaptive);
    let other = cast.w.split();
    other.open_querier(&cast.grid_disk.backup()).rekey(&other.relay, id, &[]).unwrap();
    other.sync(&mut cast.devices[1]);
    let first = current(&cast.devices[1], Kind::Querier);
    cast.rekey(id);
    let problems = cast.devices[1].sync(&cast.w.relay).unwrap().problems;
    assert_reports!(problems, Error::Protocol(Protocol::Fork { .. }));
    assert_eq!(current(&cast.devices[1], Kind::Querier), first);
    let sealed = seal(&cast.grid, b"half");
    assert_fails!(
        open(&mut cast.devices[1], &sealed, Some(&cast.w.relay)),
        Error::Protocol(Protocol::Fork { .. })
    );
    cast.rekey(id);
    cast.sync_all();
    assert_eq!(cast.common(Kind::Querier).0, 3);
}

#[test]
fn a_device_and_its_backup_repeat_no_nonce_and_count_once() {
    let mut cast = Cast::new(1);
    cast.agree_both();
    cast.fill();
    let disk = Disk::default();
    fill(&mut cast.w.device_on(&disk, &cast.classes[0]), 1);
    let id = cast.submit(COUNT_EACH, 2);
    let (relay, heard) = cast.w.tapped();
    for copy in [disk.backup(), disk.backup()] {
        cast.w.open_device(&copy).sync(&relay).unwrap();
    }
    let heard = heard.lock().unwrap();
    let answers: Vec<_> = heard.iter().filter(|one| one.path.contains("/answers/")).collect();
    assert_eq!(answers[0].path, answers[1].path);
    assert_ne!(answers[0].body[..24], answers[1].body[..24]);
    assert_eq!(counted(&cast.result(id)), [0, 1]);
}
