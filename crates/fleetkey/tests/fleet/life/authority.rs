//! An authority that is restored, robbed or forgetful.

use fleetkey_core::api::Board;

use crate::by_hand::Insider;
use crate::world::*;

#[test]
fn a_restored_authority_un_revokes_nobody() {
    let changes: [fn(&mut Authority); 3] = [
        |authority| _ = authority.roll_over(&keys()).unwrap(),
        |authority| {
            ["c2", "c3"].iter().for_each(|class| _ = authority.revoke(&name(class)).unwrap())
        },
        |_| (),
    ];
    for change in changes {
        let mut cast = Cast::tended(4);
        let backup = cast.w.authority_disk.backup();
        cast.w.revoke("c1");
        let mut revoked = cast.devices.drain(1..).next().unwrap();
        cast.settle();
        cast.w.restore_authority(&backup);
        change(&mut cast.w.authority);

        let refusal = cast.w.authority.publish(&cast.w.relay).unwrap_err().to_string();
        let key = Insider::new(&cast.w, &cast.classes[1]).party.id();
        assert!(
            refusal.contains(&format!("{key} (c1)")) && refusal.contains("authority recover"),
            "{refusal}"
        );
        assert_eq!(cast.w.authority.recover(&cast.w.relay).unwrap().revocations, 1);
        assert_eq!(cast.w.authority.recover(&cast.w.relay).unwrap(), Default::default());
        cast.w.publish();
        cast.settle();
        let sealed = seal(&cast.grid, b"new");
        assert_eq!(open(&mut cast.devices[0], &sealed, None).unwrap(), b"new");
        assert_fails!(
            open(&mut revoked, &sealed, Some(&cast.w.relay)),
            Error::Protocol(Protocol::Revoked { .. })
        );
    }
}

#[test]
fn no_party_takes_a_list_that_drops_a_key_from_a_relay_that_did() {
    let mut cast = Cast::tended(2);
    let (backup, yesterday) = (cast.w.authority_disk.backup(), cast.w.database());
    cast.w.revoke("c1");
    cast.devices.pop();
    cast.settle();
    cast.w.restore(&yesterday);
    cast.w.restore_authority(&backup);
    cast.w.authority.roll_over(&keys()).unwrap();
    cast.w.publish();

    assert_fails!(cast.devices[0].sync(&cast.w.relay), Error::Unrevoked { name, .. } if name.as_str() == "c1");
    assert_fails!(cast.grid.sync(&cast.w.relay), Error::Unrevoked { .. });
    assert_fails!(cast.grid.current_key(None), Error::Behind);
    cast.w.revoke("c1");
    eventually(|| {
        cast.devices[0].sync(&cast.w.relay).unwrap();
        cast.tend().ready
    });
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0]);
}

#[test]
fn a_rollover_from_a_backup_loses_no_later_credential_or_grant() {
    let mut cast = Cast::tended(1);
    let backup = cast.w.authority_disk.backup();
    cast.w.pass(DAY);
    let later = cast.w.class("later");
    cast.w.authority.grant(&name("grid"), &grants(&["readings"], 2)).unwrap();
    cast.w.publish();
    cast.w.restore_authority(&backup);
    cast.w.pass(DAY);
    cast.w.authority.roll_over(&keys()).unwrap();

    assert_fails!(cast.w.authority.publish(&cast.w.relay), Error::AuthorityBehind { .. });
    let mut recovered = cast.w.authority.recover(&cast.w.relay).unwrap().credentials;
    recovered.sort();
    assert_eq!(recovered, [name("grid"), name("later")]);
    cast.w.publish();
    cast.w.visitor(&later);
    cast.settle();
    assert_fails!(cast.grid.submit(&cast.w.relay, COUNT_EACH, sized(1)), Error::Invalid(why) if why.contains("fewer than 2"));
    cast.w.revoke("later");
}

#[test]
fn a_backup_from_before_a_rollover_needs_the_later_key() {
    let mut cast = Cast::tended(1);
    let backup = cast.w.authority_disk.backup();
    cast.w.authority.roll_over(&keys()).unwrap();
    cast.w.publish();
    let key = cast.w.authority_disk.files().remove_entry("authority-1.pem");
    cast.w.restore_authority(&backup);
    assert_fails!(cast.w.authority.publish(&cast.w.relay), Error::AuthorityBehind { .. });
    assert_fails!(cast.w.authority.recover(&cast.w.relay), Error::Invalid(why) if why.contains("authority-1.pem"));

    cast.w.restore_authority(&Disk::with(backup.files().into_iter().chain(key).collect()));
    assert_eq!(cast.w.authority.recover(&cast.w.relay).unwrap().rollovers, 1);
    cast.renew_all();
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0]);

    cast.w.restore_authority(&backup);
    cast.w.authority.roll_over(&keys()).unwrap();
    assert_fails!(cast.w.authority.recover(&cast.w.relay), Error::Invalid(why) if why.contains("another authority key"));
}

#[test]
fn overruling_a_thief_retires_every_key_that_its_class_held() {
    let mut cast = Cast::tended(2);
    let mut stolen = Authority::open(cast.w.authority_disk.backup()).unwrap();
    stolen.set_clock(cast.w.clock());
    let intruder = stolen.add(Terms::class(name("intruder"))).unwrap();
    // The thief's list has the number that a routine rollover would give the authority's own.
    stolen.revoke(&name("c1")).unwrap();
    stolen.publish(&cast.w.relay).unwrap();
    let victim = cast.devices.pop().unwrap();
    cast.devices.push(cast.w.device(&intruder));
    cast.settle();
    let grid = Insider::new(&cast.w, &cast.grid_identity);
    let [own, shared] = [Kind::Querier, Kind::Device].map(|kind| {
        let (id, (epoch, _)) = (cast.open_exchanges(kind)[0], cast.common(kind));
        Insider::new(&cast.w, &intruder).key(&cast.w, id, epoch)
    });
    let fleetkey_core::keys::GroupKey::Querier(own) = own else { panic!() };
    let running = cast.submit(COUNT_EACH, 2);
    let mut thief = std::mem::replace(&mut cast.devices[1], victim);

    assert_fails!(cast.w.authority.publish(&cast.w.relay), Error::AuthorityBehind { .. });
    cast.w.authority.overrule(&keys()).unwrap();
    assert_eq!(cast.w.authority.recover(&cast.w.relay).unwrap(), Default::default());
    cast.w.publish();
    let grid =
        Insider { credential: Insider::new(&cast.w, &cast.grid_identity).credential, ..grid };
    grid.post(&cast.w, COUNT_EACH, &own, shared.name(), 1);
    for device in [&mut cast.devices[0], &mut cast.w.device(&cast.classes[0])] {
        assert_eq!(device.sync(&cast.w.relay).unwrap().answers, 0);
    }
    cast.settle();
    assert_eq!(counted(&cast.result(running)), [0, 1]);
    assert!(open(&mut thief, &seal(&cast.grid, b"new"), Some(&cast.w.relay)).is_err());
}

#[test]
fn a_thief_that_uses_up_an_exchange_s_epochs_costs_only_that_exchange() {
    for number in [1000, u32::MAX] {
        let mut cast = Cast::tended(1);
        let mut stolen = Authority::open(cast.w.authority_disk.backup()).unwrap();
        stolen.set_clock(cast.w.clock());
        let intruder = stolen.add(Terms::class(name("intruder"))).unwrap();
        stolen.publish(&cast.w.relay).unwrap();
        Insider::new(&cast.w, &intruder).lead(
            &cast.w,
            cast.open_exchanges(Kind::Device)[0],
            number,
        );
        cast.w.authority.overrule(&keys()).unwrap();
        cast.w.publish();
        eventually(|| {
            cast.devices[0].sync(&cast.w.relay).unwrap();
            cast.grid.sync(&cast.w.relay).unwrap().ready
        });
        cast.settle();
        assert_eq!(counted(&cast.ask(COUNT_EACH)), [0]);
    }
}

#[test]
fn a_routine_rollover_loses_no_key_query_or_result() {
    let mut cast = Cast::tended(2);
    let (key, finished) = (cast.common(Kind::Querier), cast.submit(COUNT_EACH, 2));
    cast.sync_all();
    let running = cast.submit(COUNT_EACH, 2);
    cast.w.sync(&mut cast.devices[0]);
    for _ in 0..2 {
        cast.w.authority.roll_over(&keys()).unwrap();
    }
    cast.w.publish();
    assert_eq!([finished, running].map(|id| counted(&cast.result(id))), [[0, 1]; 2]);
    assert!(cast.tend().actions.is_empty());
    assert_eq!(cast.common(Kind::Querier), key);
}

#[test]
fn a_result_is_not_taken_under_another_class_s_credential() {
    let mut cast = Cast::tended(2);
    let id = cast.submit(COUNT_EACH, 2);
    cast.sync_all();
    cast.w.authority.roll_over(&keys()).unwrap();
    cast.w.publish();
    let [other, signer] =
        [0, 1].map(|i| Insider::new(&cast.w, &cast.classes[i]).party.id().to_string());
    let swapping = cast.w.through(move |request, line| {
        let mut request = request.clone();
        request.path = request.path.replace(&signer, &other);
        line.send(&request)
    });
    assert_fails!(cast.grid.result(&swapping, id), Error::Protocol(Protocol::BadSignature { .. }));
}

#[test]
fn the_authority_s_list_marks_what_ends_and_what_has_ended() {
    let mut w = World::new();
    w.class("a");
    let marks =
        |w: &World| w.authority.issued().iter().map(|one| (one.expires_soon, one.expired)).next();
    for (days, wanted) in [(700, (false, false)), (5, (true, false)), (25, (false, true))] {
        w.pass(DAY * days);
        assert_eq!(marks(&w), Some(wanted));
    }
}

#[test]
fn a_proxy_s_page_acknowledges_neither_a_revocation_nor_an_answer() {
    let mut cast = Cast::tended(2);
    let down = cast.w.through(|request, line| match request.method {
        "GET" => line.send(request),
        _ => Ok(Response::new(200, b"<h1>Back soon</h1>".into())),
    });
    let id = cast.submit(COUNT_EACH, 2);
    assert_fails!(cast.devices[0].sync(&down), Error::Unreachable { cause } if cause.contains("proxy"));
    // Nor is a proxy's own 409 the end of collection.
    let refusing = cast.w.through(|request, line| match request.method {
        "PUT" => Ok(Response::new(409, Vec::new())),
        _ => line.send(request),
    });
    assert!(!cast.devices[1].sync(&refusing).unwrap().problems.is_empty());
    assert_eq!(counted(&cast.result(id)), [0, 1]);

    cast.w.authority.revoke(&name("c1")).unwrap();
    assert_fails!(cast.w.authority.publish(&down), Error::Unreachable { .. });
    assert!(!cast.w.authority.is_published());
}

/// The bound that the threat model states.
#[test]
fn a_withheld_revocation_serves_a_querier_until_its_credential_ends() {
    let mut cast = Cast::tended(1);
    let mut terms = Terms::querier(name("brief"), grants(&["readings"], 1));
    terms.valid_for = 30 * DAY;
    let brief = cast.w.enrol(terms);
    cast.grid = cast.w.querier(&brief);
    // The relay is never told, which is as good as its keeping the list to itself.
    cast.w.authority.revoke(&name("brief")).unwrap();
    cast.w.pass(29 * DAY);
    cast.settle();
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0]);

    cast.grid.submit(&cast.w.relay, COUNT_EACH, lasting(5)).unwrap();
    let board: Board = cast.w.get(&format!("/v1/board?party={}", "0".repeat(32)));
    cast.w.pass(DAY);
    let still_listing =
        cast.w.editing("/board", move |now: &mut Board| now.queries.clone_from(&board.queries));
    let visit = cast.devices[0].sync(&still_listing).unwrap();
    assert_eq!(visit.answers, 0);
    assert_reports!(&visit.problems, Error::Protocol(Protocol::CredentialExpired { .. }));
}

#[test]
fn recovery_takes_in_nothing_that_a_retired_key_signed() {
    let mut cast = Cast::tended(1);
    let (mut leaked, long_ago) =
        (Authority::open(cast.w.authority_disk.backup()).unwrap(), cast.w.database());
    cast.w.authority.roll_over(&keys()).unwrap();
    cast.w.publish();
    cast.w.restore(&long_ago);
    leaked.add(Terms::class(name("intruder"))).unwrap();
    leaked.publish(&cast.w.relay).unwrap();
    assert_eq!(cast.w.authority.recover(&cast.w.relay).unwrap(), Default::default());
    cast.w.publish();
    assert_eq!(cast.w.authority.issued().len(), 2);
}

#[test]
fn a_class_revoked_under_a_number_that_was_used_still_loses_its_keys() {
    let mut cast = Cast::tended(2);
    cast.w.asker("other");
    let backup = cast.w.authority_disk.backup();
    cast.w.revoke("other");
    cast.rekey(cast.open_exchanges(Kind::Querier)[0]);
    cast.w.restore_authority(&backup);
    ["c1", "other"].iter().for_each(|party| _ = cast.w.authority.revoke(&name(party)).unwrap());
    assert_fails!(cast.w.authority.publish(&cast.w.relay), Error::AuthorityBehind { .. });
    cast.w.authority.recover(&cast.w.relay).unwrap();
    cast.w.publish();
    cast.grid.refresh(&cast.w.relay).unwrap();
    assert_fails!(cast.grid.current_key(None), Error::Retired { .. });
}

#[test]
fn a_revocation_that_authority_and_relay_have_both_lost_has_a_cure() {
    let mut cast = Cast::tended(1);
    let (backup, yesterday) = (cast.w.authority_disk.backup(), cast.w.database());
    let brief = cast.w.class("brief");
    cast.w.revoke("brief");
    cast.settle();
    cast.w.restore(&yesterday);
    cast.w.restore_authority(&backup);
    cast.w.authority.roll_over(&keys()).unwrap();
    cast.w.publish();
    assert_fails!(cast.devices[0].sync(&cast.w.relay), Error::RevocationsLost);
    cast.w.authority.overrule(&keys()).unwrap();
    cast.w.publish();
    eventually(|| cast.devices[0].sync(&cast.w.relay).is_ok() && cast.tend().ready);
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0]);
    assert!(cast.w.device(&brief).sync(&cast.w.relay).is_err());
}
