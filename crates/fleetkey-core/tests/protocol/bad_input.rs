//! Each fault gets its own error, and changes no state.

use fleetkey_core::exchange::*;
use fleetkey_core::keys::Kind;
use fleetkey_core::query::Query;
use fleetkey_core::trust::*;
use fleetkey_core::*;

use crate::by_hand::{Hand, content, payload, resign, tamper};
use crate::query::Asked;
use crate::world::*;

type Check = Box<dyn Fn(&[u8]) -> Result<()>>;

/// One real message of each kind, and its receiver's whole check.
pub fn messages(algorithm: Algorithm) -> Vec<(&'static str, Vec<u8>, Check)> {
    fn entry<T: 'static, U>(
        name: &'static str,
        signed: &Signed<T>,
        trust: &Trust,
        check: impl Fn(&Trust, Signed<T>) -> Result<U> + 'static,
    ) -> (&'static str, Vec<u8>, Check) {
        let trust = trust.clone();
        let check = move |bytes: &[u8]| check(&trust, Signed::from_bytes(bytes.into())).map(drop);
        (name, signed.as_bytes().into(), Box::new(check))
    }
    fn update(trust: &Trust, bulletin: &Bulletin) -> Result<()> {
        let mut next = trust.clone();
        next.update(bulletin).inspect_err(|_| {
            assert_eq!(format!("{next:?}"), format!("{trust:?}"), "a refusal changed the state");
        })
    }

    let mut w = World::of(Suite::X25519, algorithm, true, 1);
    let (trust, class, querier) = (&w.trust.clone(), w.classes[0].clone(), w.querier.clone());
    let cast = w.start(Kind::Device, Mode::Confirmed);
    let (exchange, member) = (cast.run.exchange.clone(), w.member(&class, Role::Class));
    let applicant = w.applicant(&class.keys, "meter-0");
    let seed = Secret::new([1; 32]);
    let installation =
        preshared::install(&w.authority.party, &seed, &applicant, Role::Class, &mut w.rng());
    let bid = class.sign(&Bid::new(exchange.id(), 1, LeaseId([1; 16]), 5)).unwrap();
    let rekey = querier.sign(&Rekey::new(exchange.id(), 1, NOW)).unwrap();
    let nonce = w.unconfirmed(&cast, &class).nonce(&class).unwrap();
    let confirmation = w.transcript(&cast).confirmations.remove(0).message;
    let posting = Asked::new(&w).posting.message;
    let list = w.bulletin(&Revocations::default().next(&[(KeyId([1; 16]), Role::Class)]));
    w.roll_over(&Revocations::default());
    let rolled = w.trust.bulletin().clone();

    macro_rules! entry {
        ($name:literal, $signed:expr, [$($held:ident),*], $check:expr) => {
            entry($name, &$signed.clone(), trust, { $(let $held = $held.clone();)* $check })
        };
    }
    let epoch = cast.epoch;
    vec![
        entry!("credential", class.credential, [], |t, m| t.admit(&m, Role::Class, TODAY)),
        entry!("installation", installation.unwrap(), [], |t, m| {
            preshared::Installation::verify(t, &m)
        }),
        entry!("revocations", list.revocations.unwrap(), [], |t, m| {
            let mut bulletin = Bulletin::default();
            bulletin.revocations = Some(m);
            update(t, &bulletin)
        }),
        entry!("rollover", rolled.rollovers[0], [rolled], move |t, m| {
            let mut bulletin = rolled.clone();
            bulletin.rollovers = vec![m];
            update(t, &bulletin)
        }),
        entry!("announcement", cast.run.announcement.message, [querier], move |t, m| {
            Exchange::verify(t, &querier.certified(m), TODAY)
        }),
        entry!("share", share(&class, &exchange).unwrap(), [exchange, member], move |_, m| {
            exchange.check_share(&member, &m, &mut w.rng())
        }),
        entry!("header", cast.finished.header, [exchange, class], move |t, m| {
            Epoch::verify(t, exchange.clone(), &m, Some(&class.credential), TODAY)
        }),
        entry!("nonce", nonce, [epoch, class], move |t, m| {
            epoch.check_nonce(t, &class.certified(m), TODAY)
        }),
        entry!("confirmation", confirmation, [], move |t, m| {
            epoch.check_confirmation(t, &class.certified(m), TODAY)
        }),
        entry!("bid", bid, [exchange], move |_, m| exchange.verify_bid(&member, &m)),
        entry!("rekey", rekey, [], move |_, m| exchange.verify_rekey(&m)),
        entry!("query", posting, [], move |t, m| Query::verify(t, &querier.certified(m), TODAY)),
    ]
}

#[test]
fn every_bit_of_every_signed_message_counts() {
    for (name, bytes, check) in messages(Algorithm::Ed25519) {
        for bit in 0..bytes.len() * 8 {
            assert!(check(&flip(&bytes, bit)).is_err(), "bit {bit} of the {name}");
        }
    }
}

#[test]
fn an_envelope_has_one_spelling() {
    for (name, bytes, check) in messages(Algorithm::Ed25519) {
        // The signature covers neither the length of the protected header nor its own.
        let (head, signature) = (bytes.len() - 66, &bytes[bytes.len() - 64..]);
        let longer_header = [&bytes[..2], &[0x58, 3], &bytes[3..]].concat();
        let longer_signature = [&bytes[..head], &[0x59, 0, 64], signature].concat();
        for respelled in [longer_header, longer_signature] {
            assert_eq!(check(&respelled).map_err(|error| error.code()), Err("malformed"), "{name}");
        }
    }
}

#[test]
fn every_bit_under_a_p256_signature_counts() {
    let (_, bytes, check) = messages(Algorithm::P256).swap_remove(0);
    assert_eq!(check(&bytes), Ok(()));
    for bit in 0..bytes.len() * 8 {
        assert!(check(&flip(&bytes, bit)).is_err(), "bit {bit}");
    }
}

#[test]
fn every_bit_of_a_slot_and_its_path_counts() {
    for (suite, mode) in SUITES.into_iter().flat_map(|s| [(s, Mode::Adaptive), (s, Mode::Wrapped)])
    {
        let w = World::of(suite, Algorithm::Ed25519, false, 3);
        let (cast, class) = (w.start(Kind::Querier, mode), &w.classes[0]);
        let (epoch, bytes) = (cast.accepted(), cast.download(class).slot.to_cbor());
        let take = |bytes: &[u8]| open(class, &epoch, &ProvenSlot::from_cbor(bytes, "slot")?);
        assert_eq!(code(take(&bytes)), "ok");
        for bit in 0..bytes.len() * 8 {
            assert!(take(&flip(&bytes, bit)).is_err(), "bit {bit}, {suite:?} {mode:?}");
        }
    }
}

#[test]
fn every_signed_message_names_its_fault() {
    for (name, bytes, check) in messages(Algorithm::Ed25519) {
        let expect = |bytes: &[u8], wanted| assert_eq!(code(check(bytes)), wanted, "the {name}");
        let at = bytes.len() - 66 - payload(&Signed::<()>::from_bytes(bytes.clone())).len();
        expect(&bytes, "ok");
        expect(&flip(&bytes, 8 * (bytes.len() - 64)), "bad-signature");
        expect(&flip(&bytes, 8 * (bytes.len() - 67)), "bad-signature");
        expect(&flip(&bytes, 8 * 5), "bad-signature"); // The algorithm.
        expect(&flip(&bytes, 8 * (at + 1) + 1), "version");
        expect(&flip(&bytes, 8 * (at + 3)), "wrong-fleet");
        expect(&[&bytes[..], &[0]].concat(), "malformed");
        expect(&[&bytes[..6], &[0xa1, 0x04, 0x40], &bytes[7..]].concat(), "malformed");
        expect(&vec![0; limits::KEY_LIST_BYTES + 1], "too-large");
        (0..bytes.len()).for_each(|length| expect(&bytes[..length], "truncated"));
    }
}

/// Every way to spoil `good`, an Ed25519 querier's download: a name, the result and its error.
pub fn spoiled(
    w: &World,
    cast: &Cast,
    good: &Download,
) -> Vec<(&'static str, Download, &'static str)> {
    let (hand, querier, class) = (Hand(w.fleet()), &w.querier, &w.classes[0]);
    let terms = cast.run.exchange.terms();
    let header = |header: Signed<Header>| good.with(|d| d.header = header);
    let edit = |change: fn(&mut Header)| header(resign(querier, &good.header, change));
    let raw = |change: fn(&mut Vec<u8>)| {
        let mut payload = payload(&good.header);
        change(&mut payload);
        header(hand.sign(&querier.keys, "header", &payload))
    };
    let announce = |by: &Actor, change: &dyn Fn(&mut Announcement)| {
        good.with(|d| d.announcement = by.certified(resign(by, &d.announcement.message, change)))
    };
    let credential = |by: &Party, change: fn(&mut Credential)| {
        good.with(|d| d.announcement.credential = resign(by, &querier.credential, change))
    };
    let authority = &w.authority.party;
    let abroad = Fleet::new(authority.public_key().clone(), terms.suite, true);
    let abroad = Party::new(&abroad, querier.public_key().clone(), querier.keys.holder.clone());
    let other_suite = SUITES.into_iter().find(|suite| *suite != terms.suite).unwrap();
    let mislabelled = hand.sign(&querier.keys, "share", &payload(&good.header));
    let other = w.start(Kind::Querier, terms.mode).download(class);
    let next = w.cast(&cast.run, 2).download(class);
    vec![
        ("self-signed credential", credential(querier, |_| ()), "bad-signature"),
        ("expired credential", credential(authority, |c| c.not_after = NOW), "credential-expired"),
        ("early credential", credential(authority, |c| c.not_before.0 = NOW.0 + 1), "too-early"),
        ("announced by a class", announce(class, &|_| ()), "wrong-role"),
        ("expired exchange", announce(querier, &|a| a.expires = NOW), "expired"),
        ("other suite", announce(querier, &|a| a.suite = other_suite), "wrong-suite"),
        (
            "exchange ahead of the list",
            announce(querier, &|a| a.revocation = 9),
            "missing-revocations",
        ),
        ("header by a member", header(resign(class, &good.header, |_| ())), "bad-signature"),
        ("altered header", header(tamper(&good.header, |b| b[30] ^= 1)), "bad-signature"),
        ("header under another label", header(mislabelled), "bad-signature"),
        ("header of another fleet", header(resign(&abroad, &good.header, |_| ())), "wrong-fleet"),
        ("header of another exchange", header(other.header), "replayed"),
        ("truncated header", header(tamper(&good.header, |b| b.truncate(100))), "truncated"),
        ("oversized header", header(tamper(&good.header, |b| b.resize(4097, 0))), "too-large"),
        ("newer version", raw(|p| p[1] = 2), "version"),
        ("version in two bytes", raw(|p| p.insert(1, 0x18)), "malformed"),
        ("epoch 0", edit(|h| h.epoch = 0), "invalid"),
        ("no slots", edit(|h| h.slots = 0), "invalid"),
        ("too many slots", edit(|h| h.slots = 250_001), "too-large"),
        ("outlives its exchange", edit(|h| h.expires = END), "invalid"),
        ("no querier slot", edit(|h| h.querier_slot = None), "invalid"),
        ("z_0 against the terms", edit(|h| h.common = h.common.xor(Some([9; 32]))), "invalid"),
        ("parties against the terms", edit(|h| h.parties = h.parties.xor(Some(h.root))), "invalid"),
        ("expired epoch", edit(|h| h.expires = NOW), "expired"),
        ("epoch ahead of the list", edit(|h| h.revocation = 9), "missing-revocations"),
        ("slot of another class", cast.download(&w.classes[1]), "wrong-slot"),
        ("slot of another epoch", good.with(|d| d.slot = next.slot), "bad-path"),
        ("altered slot", good.with(|d| d.slot.slot.locked[0] ^= 1), "bad-path"),
        ("altered index", good.with(|d| d.slot.index ^= 1), "bad-path"),
        ("wrong check value", edit(|h| h.check.0[0] ^= 1), "bad-check"),
    ]
}

#[test]
fn a_device_names_each_fault_and_remembers_no_bad_header() {
    let w = World::new(3);
    for mode in MODES {
        let (cast, class) = (w.start(Kind::Querier, mode), &w.classes[0]);
        for (name, download, wanted) in spoiled(&w, &cast, &cast.download(class)) {
            let mut memory = Memory::default();
            assert_eq!(
                code(download.receive(&w.trust, class, &mut memory, TODAY)),
                wanted,
                "{name}"
            );
            // In these three the header is the leader's own, and is remembered whatever the slot.
            let authentic = ["wrong-slot", "bad-path", "bad-check"].contains(&wanted);
            assert_eq!(memory.iter().count(), usize::from(authentic), "{name}");
        }
    }
}

#[test]
fn a_header_cannot_claim_a_list_older_than_its_exchange() {
    let mut w = World::new(1);
    w.revoke(KeyId([1; 16]), Role::Class);
    let good = w.start(Kind::Querier, Mode::Adaptive).download(&w.classes[0]);
    let bad = good.with(|d| d.header = resign(&w.querier, &d.header, |h| h.revocation = 0));
    assert_eq!(code(w.receive(&w.classes[0], &bad)), "invalid");
}

#[test]
fn an_archive_ignores_the_clock_but_not_revocations() {
    let mut w = World::new(1);
    let download = w.start(Kind::Querier, Mode::Adaptive).download(&w.classes[0]);
    let at = |w: &World, as_of| {
        code(download.receive(&w.trust, &w.classes[0], &mut Memory::default(), as_of))
    };
    assert_eq!(at(&w, AsOf::Now(Time(0))), "too-early");
    assert_eq!(at(&w, AsOf::Now(START)), "ok");
    assert_eq!(at(&w, AsOf::Now(CLOSE)), "expired");
    assert_eq!(at(&w, AsOf::Now(END)), "credential-expired");
    assert_eq!(at(&w, AsOf::Archive), "ok");
    w.revoke(w.querier.id(), Role::Querier);
    assert_eq!(at(&w, AsOf::Archive), "revoked");
}

#[test]
fn nothing_oversized_is_signed_or_decoded() {
    let w = World::new(1);
    let mut large = content(&w.classes[0].credential);
    large.standing = vec![0; limits::CREDENTIAL_BYTES];
    assert_eq!(code(w.authority.party.sign(&large)), "too-large");
    assert_eq!(code(Bulletin::from_cbor(&vec![0; limits::DOCUMENT_BYTES + 1], "it")), "too-large");
    assert_eq!(code(Bulletin::from_cbor(&[0x81, 0x80, 0], "it")), "malformed");
}
