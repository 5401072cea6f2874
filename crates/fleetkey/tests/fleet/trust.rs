//! Enrolment, renewal, revocation, rollover and clocks.

use fleetkey::{Enrolment, Request as Application};
use fleetkey_core::api::Publication;
use fleetkey_core::trust::Credential;

use crate::by_hand::{Insider, party};
use crate::disk::Fault;
use crate::world::*;

#[test]
fn a_manufacturer_enrols_keys_that_the_authority_never_sees() {
    let mut cast = Cast::new(1);
    let own = Keys::generate(Algorithm::P256).unwrap();
    let request = Application::new(cast.w.authority.fleet(), &own, name("own")).unwrap().to_pem();
    let request = Application::from_pem(request.as_bytes()).unwrap();
    let mut enrol = |called| {
        cast.w.authority.enrol(&request, &Terms::class(name(called)), |reply| Ok(reply.to_pem()))
    };
    assert_fails!(enrol("other"), Error::Invalid(why) if why.contains("asks for the name own"));
    let reply = Enrolment::from_pem(enrol("own").unwrap().as_bytes()).unwrap();
    assert_fails!(Identity::new(keys(), reply.clone()), Error::Invalid(_));
    cast.devices.push(cast.w.device(&Identity::new(own, reply).unwrap()));
    cast.agree(Kind::Querier, Mode::Adaptive);
    cast.common(Kind::Querier);
}

#[test]
fn a_revoked_key_stays_revoked_under_another_name_and_encoding() {
    let mut w = World::new();
    let pem = w.class("a").to_pem().unwrap().replace('\n', "\r\n");
    let again = Keys::with_signing_key(pem.as_bytes()).unwrap();
    let request = Application::new(w.authority.fleet(), &again, name("b")).unwrap();
    let enrol = |w: &mut World| w.authority.enrol(&request, &Terms::class(name("b")), Ok);
    assert_fails!(enrol(&mut w), Error::Invalid(why) if why.contains("already enrolled as a"));
    w.revoke("a");
    assert_fails!(enrol(&mut w), Error::Invalid(why) if why.contains("revoked"));
    assert_fails!(w.authority.renew(&[name("a")], DAY), Error::Protocol(Protocol::Revoked { .. }));
}

#[test]
fn expiry_is_foretold_and_a_renewal_reaches_a_sleeping_device() {
    let mut cast = Cast::new(0);
    let mut terms = Terms::class(name("short"));
    terms.valid_for = 40 * DAY;
    let class = cast.w.enrol(terms);
    cast.devices.push(cast.w.device(&class));
    let id = cast.agree(Kind::Querier, Mode::Adaptive);
    let warns =
        |cast: &mut Cast| cast.grid.status(&cast.w.relay, id).unwrap().classes[0].expires_soon;
    assert!(!warns(&mut cast));
    cast.w.pass(20 * DAY);
    assert!(warns(&mut cast));
    assert_reports!(cast.w.sync(&mut cast.devices[0]).notes, Error::ExpiresSoon { .. });

    cast.w.pass(30 * DAY);
    assert_fails!(
        cast.devices[0].sync(&cast.w.relay),
        Error::Protocol(Protocol::CredentialExpired { .. })
    );
    let until = cast.w.authority.renew(&[name("short")], 100 * DAY).unwrap();
    cast.w.publish();
    cast.rekey(id);
    cast.devices.push(cast.w.device(&class));
    cast.sync_all();
    assert_eq!((cast.common(Kind::Querier).0, cast.devices[0].expires()), (2, until));
}

#[test]
fn a_sleeping_device_follows_two_rollovers() {
    let mut cast = Cast::new(2);
    let [id, _] = cast.agree_both();
    let before = seal(&cast.grid, b"before");
    let mut stolen = Authority::open(cast.w.authority_disk.backup()).unwrap();
    for algorithm in [Algorithm::P256, Algorithm::Ed25519] {
        cast.w.authority.roll_over(&Keys::generate(algorithm).unwrap()).unwrap();
    }
    cast.w.publish();
    cast.rekey(id);
    cast.devices.push(cast.w.device(&cast.classes[0]));
    cast.fill();
    assert_eq!(counted(&cast.ask(COUNT_EACH)), [0, 1, 2]);
    assert_eq!(cast.common(Kind::Querier).0, 2);
    assert_eq!(open(&mut cast.devices[2], &before, Some(&cast.w.relay)).unwrap(), b"before");

    stolen.set_clock(cast.w.clock());
    let intruder = stolen.add(Terms::class(name("intruder"))).unwrap();
    assert_fails!(
        cast.w.device(&intruder).sync(&cast.w.relay),
        Error::Protocol(Protocol::BadSignature { .. })
    );
}

#[test]
fn a_rollover_voids_the_serials_that_a_thief_ran_up() {
    let mut cast = Cast::new(1);
    let id = cast.agree(Kind::Querier, Mode::Adaptive);
    let thief = party(cast.w.authority.fleet(), &cast.w.authority_disk.files()["authority-0.pem"]);
    let mut publication = Publication::default();
    for identity in [&cast.classes[0], &cast.grid_identity] {
        let signed = Insider::new(&cast.w, identity).credential;
        let mut credential = Credential::clone(&cast.w.trust().credential(&signed).unwrap());
        credential.serial = 1 << 60;
        publication.credentials.push(thief.sign(&credential).unwrap());
    }
    assert_eq!(cast.w.upload("POST", "/v1/authority", &publication), 204);
    cast.rekey(id);
    cast.sync_all();

    // The querier fails to store the news at first, and must then take it in afresh.
    cast.w.authority.overrule(&keys()).unwrap();
    cast.w.publish();
    cast.grid_disk.fail_after(0, Fault::Full);
    assert_fails!(cast.grid.refresh(&cast.w.relay), Error::Io { .. });
    cast.rekey(id);
    cast.sync_all();
    assert_eq!(cast.common(Kind::Querier).0, 3);
}

#[test]
fn keys_made_under_a_thief_s_list_do_not_outrank_new_ones() {
    let mut cast = Cast::new(1);
    let ids = cast.agree_both();
    let mut stolen = Authority::open(cast.w.authority_disk.backup()).unwrap();
    for straw in [name("x"), name("y"), name("z")] {
        stolen.add(Terms::querier(straw.clone(), Grants::default())).unwrap();
        stolen.revoke(&straw).unwrap();
    }
    stolen.publish(&cast.w.relay).unwrap();
    ids.iter().for_each(|id| _ = cast.rekey(*id));
    cast.sync_all();

    cast.w.authority.overrule(&keys()).unwrap();
    cast.w.publish();
    let fresh = cast.start(Kind::Querier, Mode::Wrapped);
    cast.grid.finish(&cast.w.relay, fresh).unwrap();
    cast.rekey(ids[1]);
    cast.devices[0].sync(&cast.w.relay).unwrap();
    assert_eq!((cast.common(Kind::Querier).0, cast.common(Kind::Device).0), (1, 3));
}

#[test]
fn a_wrong_clock_is_named_and_costs_no_key() {
    let mut cast = Cast::new(1);
    cast.agree(Kind::Querier, Mode::Adaptive);
    let (key, sealed) = (cast.common(Kind::Querier), seal(&cast.grid, b"kept"));
    let (w, device) = (&cast.w, &mut cast.devices[0]);

    device.set_clock(Clock::new(|| Time(0)));
    assert_fails!(device.sync(&w.relay), Error::Protocol(Protocol::TooEarly { .. }));
    assert_fails!(device.current_key(None), Error::Protocol(Protocol::TooEarly { .. }));
    device.set_clock(Clock::new(|| Time(START).plus(3650 * DAY)));
    assert_fails!(device.sync(&w.relay), Error::Protocol(Protocol::CredentialExpired { .. }));
    assert_fails!(device.current_key(None), Error::Protocol(Protocol::Expired { .. }));
    assert_eq!(open(device, &sealed, None).unwrap(), b"kept");
    device.set_clock(w.clock());
    assert_eq!(current(device, Kind::Querier), Some(key));
    w.sync(device);
}

#[test]
fn key_files_load_however_an_editor_saved_them_and_are_never_quoted() {
    let pem = World::new().class("a").to_pem().unwrap().to_string();
    let utf16 = |bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
        format!("\u{feff}{pem}").encode_utf16().flat_map(bytes).collect()
    };
    let saved = [
        pem.replace('\n', "\r\n").into_bytes(),
        pem.replace('\n', "  \t\n").into_bytes(),
        format!("\u{feff}{pem}").into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ];
    for bytes in saved {
        assert_eq!(*Identity::from_pem(&bytes).unwrap().to_pem().unwrap(), pem);
    }
    let lines: Vec<_> =
        pem.lines().filter(|line| !line.starts_with('-') && line.len() > 16).collect();
    let mut shown = format!("{:?}", Identity::from_pem(pem.as_bytes()).unwrap());
    for line in &lines {
        let error =
            Identity::from_pem(pem.replace(line, &format!("!{line}")).as_bytes()).unwrap_err();
        shown += &format!("{error} {error:?}");
    }
    assert!(lines.iter().all(|line| !shown.contains(&line[line.len() - 16..])));
}

#[test]
fn no_key_serves_both_the_authority_and_a_member() {
    let (founding, second) = (keys(), keys());
    let mut authority = Authority::init(Disk::default(), &founding, Suite::X25519, false).unwrap();
    let class = authority.add(Terms::class(name("a"))).unwrap();
    let class = Keys::from_pem(class.to_pem().unwrap().as_bytes()).unwrap();
    authority.roll_over(&second).unwrap();

    assert_fails!(authority.roll_over(&class), Error::Invalid(why) if why.contains("enrolled as a"));
    for own in [founding, second] {
        assert_fails!(authority.roll_over(&own), Error::Invalid(why) if why.contains("current key"));
        let request = Application::new(authority.fleet(), &own, name("b")).unwrap();
        let enrolled = authority.enrol(&request, &Terms::class(name("b")), Ok);
        assert_fails!(enrolled, Error::Invalid(why) if why.contains("the authority's own"));
    }
}
