//! Power cuts, lies, wrong clocks and restored backups. None loses a unit or un-revokes one.

use fleetkey_core::units::Handover;

use super::*;
use crate::disk::FAULTS;

const TEN_YEARS: i64 = 10 * 365 * 86_400;

/// Units 0 and 3 have the keys, and 1 and 2 are out.
#[track_caller]
fn assert_only_0_and_3(mut cast: Cast) {
    for mut revoked in cast.devices.drain(1..3).collect::<Vec<_>>() {
        assert_left_out(&cast.w, &mut revoked);
        assert!(revoked.is_revoked());
    }
    cast.settle();
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0, 3]);
}

#[test]
fn a_power_cut_at_any_write_or_request_of_a_unit() {
    let (mut cast, mut maker) = fleet(1, 0);
    let disk = Disk::default();
    cast.devices.push(cast.w.device_on(&disk, &maker.unit(0)));
    fill(&mut cast.devices[1], 1);
    cast.settle();
    cast.devices[1] = cast.w.device(&maker.unit(2));
    for revoke in [&[][..], &[1]] {
        let (file, before) = (seal(&cast.grid, b"notice"), disk.backup());
        cast.w.sync(&mut cast.w.open_device(&before));
        maker.advance(&mut cast.w, revoke);
        cast.settle();
        let check = |disk: &Disk| {
            let mut device = cast.w.open_device(disk);
            cast.w.sync(&mut device);
            assert_eq!(current(&device, Kind::Device), current(&cast.devices[0], Kind::Device));
            assert_eq!(open(&mut device, &file, None).unwrap(), b"notice");
            assert_eq!(device.sql("SELECT * FROM readings").unwrap().rows.len(), 1);
        };
        for fault in FAULTS {
            let cuts = (0..).take_while(|writes| {
                let disk = before.backup();
                let mut device = cast.w.open_device(&disk);
                disk.fail_after(*writes, fault);
                let is_cut = device.sync(&cast.w.relay).is_err();
                assert_eq!(disk.mend(), is_cut);
                check(&disk.backup());
                // One that goes on after a full disk is in step with what it stored.
                cast.w.sync(&mut device);
                check(&disk);
                is_cut
            });
            assert!(cuts.count() >= 2);
        }
        let cuts = (0..).take_while(|step| {
            let (disk, (relay, has_died)) = (before.backup(), cast.w.dying_at(*step));
            drop(cast.w.open_device(&disk).sync(&relay));
            check(&disk);
            has_died()
        });
        assert!(cuts.count() >= 8);
        cast.w.sync(&mut cast.w.open_device(&disk));
    }
}

#[test]
fn a_power_cut_at_the_authority_issues_no_second_generation() {
    for (step, fault) in (0..12).zip(FAULTS.into_iter().cycle()) {
        let (mut cast, mut maker) = fleet(0, 4);
        cast.w.authority_disk.fail_after(0, fault);
        assert!(maker.sign(&mut cast.w, &[1, 2]).is_err() && cast.w.authority_disk.mend());
        cast.w.restore_authority(&cast.w.authority_disk.clone());
        maker.sign(&mut cast.w, &[1, 2]).unwrap();
        let (relay, _) = cast.w.dying_at(step);
        drop(cast.w.authority.publish(&relay));
        drop(cast.devices[0].sync(&cast.w.relay));
        cast.w.publish();
        assert_eq!(maker.enrolment.units().unwrap().generation, 1);
        assert_only_0_and_3(cast);
    }
}

#[test]
fn a_relay_that_forges_or_replays_changes_nothing_in_a_unit_or_at_another_relay() {
    let (mut cast, mut maker) = fleet(0, 4);
    let class = cast.w.get::<Page<Enrolled>>("/v1/credentials");
    let class = class.entries.iter().find_map(|one| one.descent).unwrap().class;
    let path = format!("/v1/classes/{class}/handover");
    maker.advance(&mut cast.w, &[1]);
    let old: Handover = cast.w.get(&path);
    maker.advance(&mut cast.w, &[2]);

    let succession = old.succession().clone();
    let replaying = cast
        .w
        .editing("/v1/board", move |board: &mut Board| board.succession = Some(succession.clone()));
    let altering = cast.w.through(|request, line| {
        let mut response = line.send(request)?;
        response
            .body
            .iter_mut()
            .skip(5)
            .step_by(37)
            .filter(|_| request.path.contains("/handover/"))
            .for_each(|byte| *byte ^= 1);
        Ok(response)
    });
    let other = Maker::new(&mut cast.w, "other", 8).unit(0).to_pem().unwrap();
    let other = cast.w.visitor(&Identity::from_pem(other.as_bytes()).unwrap());
    let roll: Page<Enrolled> = cast.w.get("/v1/credentials");
    let is_other = |signed: &_| cast.w.trust().credential(signed).unwrap().name == *other.name();
    let theirs = roll.entries.into_iter().map(|one| one.credential).find(is_other).unwrap();
    let swapping = cast.w.editing("/v1/credentials/", move |signed| *signed = theirs.clone());

    let unit = &mut cast.devices[0];
    assert_fails!(unit.sync(&replaying), Error::Protocol(Protocol::Revoked { .. }));
    assert_fails!(unit.sync(&altering), Error::Protocol(Protocol::Undecryptable { .. }));
    assert_fails!(unit.sync(&swapping), Error::Protocol(Protocol::Replayed { .. }));
    assert_eq!(generation(unit), 0);
    cast.w.sync(unit);
    assert_fails!(unit.sync(&replaying), Error::Protocol(Protocol::Replayed { .. }));

    assert_eq!(cast.w.upload("PUT", &path, &old), 409);
    let latest: Handover = cast.w.get(&path);
    assert_eq!(cast.w.upload("PUT", &path, &latest), 204);
    assert_eq!(cast.w.upload("PUT", &path, &latest.without_masks()), 400);
    assert_eq!(
        cast.w.upload("PUT", &format!("/v1/classes/{}/handover", "0".repeat(32)), &latest),
        400
    );
    let mut forged = latest.to_cbor();
    forged[100] ^= 1;
    assert!([400, 403].contains(&cast.w.http("PUT", &path, &forged, None).0));
    assert_only_0_and_3(cast);
}

#[test]
fn a_clock_ten_years_out_erases_nothing_and_locks_nobody_out() {
    for seconds in [TEN_YEARS, -TEN_YEARS] {
        let (mut cast, mut maker) = fleet(0, 4);
        let held = cast.devices[0].keys().unwrap().len();
        cast.devices[0].set_clock(cast.w.clock_off_by(seconds));
        drop(cast.devices[0].sync(&cast.w.relay));
        assert_eq!(
            (cast.devices[0].keys().unwrap().len(), generation(&cast.devices[0])),
            (held, 0)
        );

        cast.w.authority.set_clock(cast.w.clock_off_by(seconds));
        maker.advance(&mut cast.w, &[1]);
        drop(cast.devices[0].sync(&cast.w.relay));
        assert_eq!(generation(&cast.devices[0]), 1);
        assert!(status(&cast.w).most_exposed().unwrap().theft_reaches <= Some(cast.w.now()));
        cast.devices[0].set_clock(cast.w.clock());
        cast.w.authority.set_clock(cast.w.clock());
        maker.advance(&mut cast.w, &[2]);
        assert_only_0_and_3(cast);
    }
}

#[test]
fn a_restored_class_file_goes_by_the_authority() {
    let (mut cast, mut maker) = fleet(0, 4);
    let mut backup = maker.clone();
    maker.advance(&mut cast.w, &[1]);
    assert_left_out(&cast.w, &mut cast.w.device(&backup.unit(1)));
    assert_eq!(generation(&cast.w.visitor(&backup.unit(8))), 1);
    backup.advance(&mut cast.w, &[2]);
    assert_eq!(backup.enrolment.units().unwrap().generation, 2);
    assert_only_0_and_3(cast);
}

#[test]
fn a_restored_authority_goes_by_the_class_file_even_if_the_relay_was_restored_too() {
    for is_relay_restored in [false, true] {
        let (mut cast, mut maker) = fleet(0, 4);
        let (backup, database) = (cast.w.authority_disk.backup(), cast.w.database());
        maker.advance(&mut cast.w, &[]);
        cast.sync_all();
        maker.advance(&mut cast.w, &[1]);
        cast.w.restore_authority(&backup);
        if is_relay_restored {
            cast.w.restore(&database);
        }
        maker.sign(&mut cast.w, &[2]).unwrap();
        assert_eq!(maker.enrolment.units().unwrap().generation, 3);
        if let Err(error) = cast.w.authority.publish(&cast.w.relay) {
            assert!(matches!(error, Error::AuthorityBehind { .. }), "{error}");
            assert_eq!(cast.w.authority.recover(&cast.w.relay).unwrap().forked, []);
            cast.w.publish();
        }
        assert_eq!(cast.w.trust().revocations().beyond(&Default::default()).count(), 3);
        cast.devices[0].sync(&cast.w.relay).unwrap();
        cast.grid.sync(&cast.w.relay).unwrap();
        assert_only_0_and_3(cast);
    }
}

#[test]
fn with_both_restored_no_generation_is_published_twice() {
    let (none, one, two, both): (&[u32], &[u32], &[u32], &[u32]) = (&[], &[1], &[2], &[1, 2]);
    for (before, after) in [(one, two), (both, none), (none, both), (one, both)] {
        let (mut cast, mut maker) = fleet(0, 4);
        let (backup, mut restored) = (cast.w.authority_disk.backup(), maker.clone());
        maker.advance(&mut cast.w, before);
        cast.w.sync(&mut cast.devices[0]);
        cast.w.restore_authority(&backup);
        restored.sign(&mut cast.w, after).unwrap();
        let mut issued_meanwhile = cast.w.device(&restored.unit(9));

        assert_fails!(cast.w.authority.publish(&cast.w.relay), Error::AuthorityBehind { .. });
        assert_eq!(cast.w.authority.recover(&cast.w.relay).unwrap().forked, [name("u")]);
        assert_fails!(cast.w.authority.publish(&cast.w.relay), Error::Invalid(cure) if cure.contains("advance u"));
        restored.advance(&mut cast.w, &[]);
        // It has seen a list that was never published, and takes the one that joins both.
        assert_eq!(cast.w.sync(&mut issued_meanwhile).handover, Some(2));
        assert_only_0_and_3(cast);
    }
}

#[test]
fn recovery_brings_back_a_handover_a_class_and_the_end_of_one() {
    let (mut cast, mut maker) = fleet(0, 4);
    let mut ended = Maker::new(&mut cast.w, "ended", 8);
    let (backup, database) = (cast.w.authority_disk.backup(), cast.w.database());
    let mut newer = Maker::new(&mut cast.w, "newer", 8);
    maker.advance(&mut cast.w, &[1, 2]);
    cast.w.revoke("ended");
    cast.w.restore_authority(&backup);
    ended.sign(&mut cast.w, &[5]).unwrap();
    assert_fails!(cast.w.authority.publish(&cast.w.relay), Error::AuthorityBehind { .. });
    assert_eq!(cast.w.authority.recover(&cast.w.relay).unwrap().forked, []);
    cast.w.publish();
    assert_eq!(cast.w.authority.recover(&cast.w.relay).unwrap(), Default::default());
    assert!(cast.w.authority.is_published());
    assert_fails!(
        cast.w.device(&ended.unit(0)).sync(&cast.w.relay),
        Error::Protocol(Protocol::Revoked { .. })
    );
    newer.advance(&mut cast.w, &[]);

    // The authority now has all that a relay which was itself restored needs.
    cast.w.restore(&database);
    cast.w.publish();
    assert_only_0_and_3(cast);
}

#[test]
fn revoking_a_whole_class_from_a_restored_home_reaches_the_key_that_it_has_forgotten() {
    let (mut cast, mut maker) = fleet(1, 1);
    let backup = cast.w.authority_disk.backup();
    maker.advance(&mut cast.w, &[]);
    cast.settle();
    cast.w.restore_authority(&backup);
    cast.w.authority.revoke(&name("u")).unwrap();
    assert_fails!(cast.w.authority.publish(&cast.w.relay), Error::AuthorityBehind { .. });
    cast.w.authority.recover(&cast.w.relay).unwrap();
    cast.w.publish();
    assert_fails!(cast.devices[1].sync(&cast.w.relay), Error::Protocol(Protocol::Revoked { .. }));

    let again = Maker::new(&mut cast.w, "u", 8);
    assert_eq!(cast.w.authority.enrolment(&name("u")).unwrap().units(), again.enrolment.units());
}

#[test]
fn a_stolen_home_is_restored_and_overruled_and_the_class_file_brings_back_its_revocations() {
    let (mut cast, mut maker) = fleet(0, 4);
    let backup = cast.w.authority_disk.backup();
    maker.advance(&mut cast.w, &[1]);
    cast.w.sync(&mut cast.devices[0]);
    cast.w.restore_authority(&backup);
    cast.w.authority.overrule(&keys()).unwrap();
    cast.w.publish();
    maker.advance(&mut cast.w, &[2]);
    assert_only_0_and_3(cast);
}

#[test]
fn a_rollover_that_was_half_published_before_a_restore_un_revokes_nothing() {
    let (mut cast, mut maker) = fleet(0, 4);
    let (backup, mut restored) = (cast.w.authority_disk.backup(), maker.clone());
    maker.advance(&mut cast.w, &[1, 2]);
    cast.w.authority.roll_over(&keys()).unwrap();
    assert!(cast.w.authority.publish(&cast.w.cut_at("PUT", "/handover")).is_err());
    let (mut files, key) = (backup.files(), "authority-1.pem");
    files.insert(key.into(), cast.w.authority_disk.files()[key].clone());
    cast.w.restore_authority(&Disk::with(files));
    cast.w.authority.recover(&cast.w.relay).unwrap();
    restored.advance(&mut cast.w, &[]);
    assert_only_0_and_3(cast);
}

#[test]
fn a_history_signed_with_a_leaked_key_cannot_get_another_party_revoked() {
    let (mut cast, maker) = fleet(1, 0);
    let thief = crate::by_hand::party(
        cast.w.authority.fleet(),
        &cast.w.authority_disk.files()["authority-0.pem"],
    );
    cast.w.authority.overrule(&keys()).unwrap();
    let victim = crate::by_hand::Insider::new(&cast.w, &cast.classes[0]).party.id();

    let request =
        maker.seed.request_handover(&maker.enrolment, &"1".parse().unwrap()).unwrap().to_pem();
    let mut blocks = pem::parse_many(&request).unwrap();
    let before = Handover::from_cbor(&blocks.pop().unwrap().contents()[2..], "handover").unwrap();
    // An earlier entry of generation 0, for the victim's key.
    let (mut lineage, own) = (before.claims().to_cbor(), before.claims().latest());
    let mut stray = own;
    (stray.key, stray.since) = (victim, Time(0));
    let (one, two) = ([own].to_vec().to_cbor(), [stray, own].to_vec().to_cbor());
    let place = lineage.windows(one.len()).position(|window| window == one).unwrap();
    lineage.splice(place..place + one.len(), two);
    let forged =
        Handover::sign(&thief, 0, Wire::from_cbor(&lineage, "lineage").unwrap(), Vec::new());
    blocks.push(pem::Pem::new(
        "FLEETKEY HANDOVER",
        [&[0x82, 1], &forged.unwrap().to_cbor()[..]].concat(),
    ));
    let request = fleetkey::Request::from_pem(pem::encode_many(&blocks).as_bytes()).unwrap();
    assert_fails!(cast.w.authority.accept_handover(&name("u"), &request), Error::Invalid(why) if why.contains("another party"));
}
