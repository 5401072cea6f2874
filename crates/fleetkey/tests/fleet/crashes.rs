//! Each write fails, and each request and each reply is lost, in turn.

use fleetkey_core::api::Board;

use crate::disk::{FAULTS, Fault};
use crate::world::*;

/// Runs `attempt` with each fault at each write. It returns whether the fault struck.
fn at_each_write(mut attempt: impl FnMut(usize, Fault) -> bool) {
    for fault in FAULTS {
        assert!((0..).take_while(|write| attempt(*write, fault)).count() > 0);
    }
}

fn board(w: &World) -> Board {
    w.get(&format!("/v1/board?party={}", "0".repeat(32)))
}

#[test]
fn a_half_made_home_can_be_made_again_and_a_whole_one_cannot() {
    let class = World::new().class("a");
    at_each_write(|write, fault| {
        let disk = Disk::default();
        disk.fail_after(write, fault);
        let failed = Device::init(disk.clone(), &class).is_err();
        assert_eq!(disk.mend(), failed);
        if Device::open(disk.clone()).is_err() {
            Device::init(disk.clone(), &class).unwrap();
        }
        let files = disk.files();
        assert_fails!(Device::init(disk.clone(), &class), Error::Exists { .. });
        assert_eq!(disk.files(), files);
        failed
    });
}

#[test]
fn an_authority_survives_a_fault_at_each_write() {
    at_each_write(|write, fault| {
        let disk = Disk::default();
        let steps = || -> Result<Authority> {
            let mut authority = Authority::open(disk.clone())
                .or_else(|_| Authority::init(disk.clone(), &keys(), Suite::X25519, true))?;
            if authority.issued().is_empty() {
                authority.add(Terms::class(name("a")))?;
            }
            authority.roll_over(&keys())?;
            authority.revoke(&name("a"))?;
            Ok(authority)
        };
        disk.fail_after(write, fault);
        let failed = steps().is_err();
        assert_eq!(disk.mend(), failed);
        assert!(matches!(&steps().unwrap().issued()[..], [only] if only.revoked));
        assert_fails!(Authority::init(disk, &keys(), Suite::X25519, true), Error::Exists { .. });
        failed
    });
}

#[test]
fn an_import_is_all_or_nothing() {
    let mut w = World::new();
    let (class, old) = (w.class("a"), Disk::default());
    fill(&mut w.device_on(&old, &class), 0);
    for (existing, total) in [(Existing::Skip, 3), (Existing::Replace, 2)] {
        at_each_write(|write, fault| {
            let (disk, csv) = (old.backup(), "meter,kwh\n1,2.5\n2,3.5\n");
            let count = |device: &Device| device.sql("SELECT * FROM readings").unwrap().rows.len();
            let mut device = w.open_device(&disk);
            disk.fail_after(write, fault);
            let failed = import(&mut device, csv, existing).is_err();
            assert_eq!(disk.mend(), failed);
            assert_eq!(count(&device), if failed { 1 } else { total });
            assert!([1, total].contains(&count(&w.open_device(&disk))));
            import(&mut device, csv, existing).unwrap();
            assert_eq!(count(&w.open_device(&disk)), total);
            failed
        });
    }
}

#[test]
fn a_correction_and_a_prune_are_all_or_nothing() {
    let mut w = World::new();
    let (class, old) = (w.class("a"), Disk::default());
    let mut device = w.device_on(&old, &class);
    for month in ["01", "02"] {
        import_keyed(
            &mut device,
            &format!("day,kwh\n2024-{month}-01,1\n2024-{month}-02,1\n"),
            &["day"],
        )
        .unwrap();
        w.pass(DAY * 31);
    }
    type Step = fn(&mut Device) -> Result<()>;
    let correct: Step =
        |device| import_keyed(device, "day,kwh\n2024-01-01,2\n2024-02-01,2\n", &[]).map(drop);
    // The start of 2 February 2024.
    let prune: Step = |device| device.prune("readings", None, Time(1_706_832_000)).map(drop);
    let sum = |device: &Device| {
        device.sql("SELECT SUM(kwh) FROM readings").unwrap().rows.remove(0).remove(0)
    };
    for (step, after) in [(correct, 6), (prune, 1)] {
        at_each_write(|write, fault| {
            let disk = old.backup();
            let mut device = w.open_device(&disk);
            disk.fail_after(write, fault);
            let failed = step(&mut device).is_err();
            disk.mend();
            assert_eq!(sum(&device), Value::Integer(if failed { 4 } else { after }));
            assert!([4, after].map(Value::Integer).contains(&sum(&w.open_device(&disk))));
            failed
        });
    }
}

#[test]
fn a_visit_survives_a_fault_at_each_write() {
    let mut cast = Cast::new(1);
    cast.agree_both();
    cast.fill();
    at_each_write(|write, fault| {
        let (id, disk) = (cast.submit(COUNT_EACH, 2), Disk::default());
        let mut device = cast.w.device_on(&disk, &cast.classes[0]);
        fill(&mut device, 1);
        disk.fail_after(write, fault);
        let failed = device.sync(&cast.w.relay).is_err();
        assert_eq!(disk.mend(), failed);
        let mut device = cast.w.open_device(&disk);
        let state = cast.grid.result(&cast.w.relay, id).unwrap();
        let sent = matches!(state, QueryState::Collecting { answers: 1, .. });
        assert!(!sent || device.answered().len() == 1, "an answer left unrecorded");
        cast.w.sync(&mut device);
        assert_eq!(counted(&cast.result(id)), [0, 1]);
        failed
    });
}

#[test]
fn nothing_is_signed_for_a_header_that_is_not_stored() {
    let mut cast = Cast::new(1);
    let id = cast.start(Kind::Querier, Mode::Confirmed);
    cast.sync_all();
    cast.grid.finish(&cast.w.relay, id).unwrap();
    let (disk, (relay, heard)) = (Disk::default(), cast.w.tapped());
    let mut device = cast.w.device_on(&disk, &cast.classes[0]);
    disk.fail_after(0, Fault::Killed);
    assert_fails!(device.sync(&relay), Error::Io { .. });
    assert!(heard.lock().unwrap().iter().all(|one| one.method == "GET"));
    disk.mend();
    assert_eq!(cast.w.sync(&mut device).confirmations, 2);
}

#[test]
fn a_revocation_that_cannot_be_stored_still_stops_sealing() {
    let mut cast = Cast::new(2);
    let id = cast.agree(Kind::Querier, Mode::Adaptive);
    cast.w.revoke("c1");
    cast.grid_disk.fail_after(0, Fault::Full);
    assert_fails!(cast.grid.refresh(&cast.w.relay), Error::Io { .. });
    assert_fails!(cast.grid.current_key(None), Error::Behind);
    assert_eq!(cast.grid.rekey(&cast.w.relay, id, &[]).unwrap().classes, 1);
    assert!(cast.w.open_querier(&cast.grid_disk).current_key(None).is_ok());
}

#[test]
fn an_opt_out_is_stored_even_after_a_write_of_unknown_outcome() {
    let mut w = World::new();
    let (class, disk) = (w.class("a"), Disk::default());
    let mut device = w.device_on(&disk, &class);
    device.opt_out(&name("grid")).unwrap();
    disk.fail_after(0, Fault::KilledAfter);
    assert!(device.opt_in(&name("grid")).is_err() && disk.mend());
    device.opt_out(&name("grid")).unwrap();
    assert_eq!(w.open_device(&disk).opted_out(), [name("grid")]);
}

#[test]
fn a_rekey_survives_a_fault_at_each_write() {
    let mut cast = Cast::new(1);
    let id = cast.agree(Kind::Querier, Mode::Adaptive);
    at_each_write(|write, fault| {
        let before = cast.common(Kind::Querier).0;
        cast.grid_disk.fail_after(write, fault);
        let failed = cast.grid.rekey(&cast.w.relay, id, &[]).is_err();
        assert_eq!(cast.grid_disk.mend(), failed);
        cast.sync_all();
        cast.grid = cast.w.open_querier(&cast.grid_disk);
        // Only a rekey that is stored whole leaves a newer key current.
        if current(&cast.grid, Kind::Querier).is_none_or(|key| key.0 == before) {
            cast.rekey(id);
        }
        cast.sync_all();
        assert_eq!(cast.common(Kind::Querier).0, before + 1);
        failed
    });
}

#[test]
fn whatever_message_is_lost_a_querier_s_retry_takes_effect_once() {
    type Call = dyn Fn(&mut Querier, &Relay) -> Result<()>;
    type Count = fn(&Board) -> usize;
    let mut cast = Cast::new(1);
    let [id, _] = cast.agree_both();
    let calls: [(&Call, Count); 3] = [
        (&move |grid, relay| grid.rekey(relay, id, &[]).map(drop), |board| {
            board.exchanges[0].epoch as usize
        }),
        (&|grid, relay| grid.submit(relay, COUNT_EACH, sized(1)).map(drop), |board| {
            board.queries.len()
        }),
        (&|grid, relay| grid.start(relay, Default::default()).map(drop), |board| {
            board.exchanges.len()
        }),
    ];
    for (call, effects) in calls {
        for step in 0.. {
            let before = effects(&board(&cast.w));
            let (relay, died) = cast.w.dying_at(step);
            assert_eq!(call(&mut cast.grid, &relay).is_err(), died());
            cast.grid = cast.w.open_querier(&cast.grid_disk);
            if died() {
                call(&mut cast.grid, &cast.w.relay).unwrap();
            }
            assert_eq!(effects(&board(&cast.w)), before + 1, "step {step}");
            if !died() {
                break;
            }
        }
    }
}

#[test]
fn a_querier_that_dies_on_submitting_finds_its_query_and_result() {
    let mut cast = Cast::new(2);
    cast.agree_both();
    cast.fill();
    let (disk, id) = (cast.grid_disk.clone(), std::sync::Arc::new(std::sync::OnceLock::new()));
    let posted = id.clone();
    let fatal = cast.w.through(move |request, line| {
        if let Some(id) = request.path.strip_prefix("/v1/queries/") {
            posted.set(id.parse::<QueryId>().unwrap()).unwrap();
            disk.fail_after(0, Fault::Killed);
        }
        line.send(request)
    });
    assert!(cast.grid.submit(&fatal, COUNT_EACH, sized(2)).is_err() && cast.grid_disk.mend());
    cast.grid = cast.w.open_querier(&cast.grid_disk);
    let id = *id.get().unwrap();
    assert!(matches!(&cast.grid.queries()[..], [only] if only.id == id && only.sql == COUNT_EACH));
    let release = cast.result(id);
    assert_eq!(counted(&release), [0, 1]);
    let kept = cast.w.open_querier(&cast.grid_disk).result(&cast.w.dying_at(0).0, id);
    assert_eq!(done(kept.unwrap()), Some(release));
}
