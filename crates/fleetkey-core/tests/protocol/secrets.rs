//! Preshared keys, the vault, and where secrets must not show.

use fleetkey_core::exchange::{Memory, Mode};
use fleetkey_core::keys::{GroupKey, KeyName, Kind};
use fleetkey_core::preshared::{self, Installation, Preshared};
use fleetkey_core::trust::Role;
use fleetkey_core::vault::{Vault, WrappedKey};
use fleetkey_core::*;
use minicbor::bytes::ByteVec;

use crate::by_hand::{Hand, content, resign};
use crate::query::Asked;
use crate::world::*;

pub const SEED: [u8; 32] = [0x5e; 32];

pub fn install(w: &World, actor: &Actor, role: Role) -> Signed<Installation> {
    let (seed, applicant) = (Secret::new(SEED), w.applicant(&actor.keys, "any"));
    preshared::install(&w.authority.party, &seed, &applicant, role, &mut w.rng()).unwrap()
}

pub fn installed(w: &World, actor: &Actor, role: Role) -> Preshared {
    Installation::verify(&w.trust, &install(w, actor, role)).unwrap().open(actor).unwrap()
}

#[test]
fn classes_hold_every_preshared_key_and_a_querier_only_its_own() {
    for suite in SUITES {
        let w = World::of(suite, Algorithm::Ed25519, true, 2);
        let [a, b] = [0, 1].map(|i| installed(&w, &w.classes[i], Role::Class));
        let querier = installed(&w, &w.querier, Role::Querier);
        let print = |held: &Preshared, owner| held.key(owner).map(|key| key.fingerprint());
        let owners = [None, Some(w.querier.id()), Some(KeyId([1; 16]))];
        let [device, own, other] = owners.map(|owner| print(&a, owner).unwrap());
        assert!(device != own && own != other && other != device);
        assert_eq!(owners.map(|owner| print(&b, owner)), [device, own, other].map(Some));
        assert_eq!(owners.map(|owner| print(&querier, owner)), [None, Some(own), None]);
    }
}

#[test]
fn an_installation_is_the_authoritys_and_for_one_party_and_role() {
    let w = World::of(Suite::X25519, Algorithm::Ed25519, true, 1);
    let signed = install(&w, &w.classes[0], Role::Class);
    assert_eq!(code(content(&signed).open(&w.querier)), "undecryptable");
    let forged = resign(&w.querier, &signed, |_| ());
    assert_eq!(code(Installation::verify(&w.trust, &forged)), "bad-signature");

    let mut promoted = content(&install(&w, &w.querier, Role::Querier)).to_cbor();
    promoted[1] = 1;
    assert_eq!(
        code(Installation::from_cbor(&promoted, "it").unwrap().open(&w.querier)),
        "malformed"
    );

    let open = World::new(1);
    let signed = install(&open, &open.classes[0], Role::Class);
    assert_eq!(code(Installation::verify(&open.trust, &signed)), "invalid");
}

#[test]
fn a_preshared_key_yields_to_an_exchange_and_retires_with_any_class() {
    let mut w = World::of(Suite::X25519, Algorithm::Ed25519, true, 1);
    let mut memory = Memory::default();
    preshared::remember(&mut memory, &w.fleet(), None).unwrap();
    let seen = memory.newest(None).unwrap().clone();
    assert_eq!(seen.name, installed(&w, &w.classes[0], Role::Class).key(None).unwrap().name());
    assert_eq!(code(seen.check_fit(&w.trust, END)), "ok");

    let exchanged = memory.accept(w.start(Kind::Device, Mode::Adaptive).epoch).unwrap();
    assert_eq!(memory.newest(None).unwrap().name, exchanged.name());
    w.revoke(KeyId([1; 16]), Role::Class);
    assert_eq!(code(seen.check_fit(&w.trust, NOW)), "retired");
}

#[test]
fn a_record_opens_for_one_holder_device_and_name() {
    let w = World::new(2);
    let vault =
        |class: usize, device| Vault::new(&w.classes[class], &DeviceId([device; 16])).unwrap();
    let sealed = vault(0, 1).seal("memory", b"state", &mut w.rng());
    assert_ne!(sealed, vault(0, 1).seal("memory", b"state", &mut w.rng()));
    assert_eq!(*vault(0, 1).open("memory", &sealed).unwrap(), b"state");
    assert_eq!(code(vault(0, 1).open("trust", &sealed)), "undecryptable");
    assert_eq!(code(vault(0, 2).open("memory", &sealed)), "undecryptable");
    assert_eq!(code(vault(1, 1).open("memory", &sealed)), "undecryptable");
    assert_eq!(code(vault(0, 1).open("memory", &sealed[..23])), "truncated");
}

#[test]
fn a_stored_device_key_cannot_be_renamed_or_made_to_export() {
    let w = World::new(1);
    let vault = Vault::new(&w.classes[0], &DeviceId([1; 16])).unwrap();
    let key = GroupKey::Device(w.device_key());
    let bytes = vault.wrap(&key, &mut w.rng()).to_cbor();
    let unwrap = |bytes: &[u8]| vault.unwrap(&WrappedKey::from_cbor(bytes, "key")?);
    assert_eq!(unwrap(&bytes).unwrap().fingerprint(), key.fingerprint());
    assert!((0..bytes.len() * 8).all(|bit| unwrap(&flip(&bytes, bit)).is_err()));

    let (name, sealed) = <(KeyName, ByteVec)>::from_cbor(&bytes, "key").unwrap();
    assert_eq!(code(unwrap(&(name, sealed, w.querier.id()).to_cbor())), "undecryptable");
}

#[test]
fn exports_and_file_keys_depend_on_the_key_and_the_label() {
    let w = World::new(1);
    let (key, other) = (w.querier_key(), w.querier_key());
    assert_ne!(key.export("a"), key.export("b"));
    assert_ne!(key.export("a"), other.export("a"));
    let wrapped = key.wrap_file_key(&[3; 16], &mut w.rng());
    assert_eq!(*key.unwrap_file_key(&wrapped).unwrap(), [3; 16]);
    assert_eq!(code(other.unwrap_file_key(&wrapped)), "undecryptable");
}

#[test]
fn no_secret_shows_in_debug() {
    let w = World::of(Suite::X25519, Algorithm::Ed25519, true, 1);
    let (hand, class) = (Hand(w.fleet()), &w.classes[0]);
    let casts = [(Kind::Querier, Mode::Adaptive), (Kind::Device, Mode::Confirmed)]
        .map(|(kind, mode)| w.start(kind, mode));
    let (device, asked) = (DeviceId([1; 16]), Asked::new(&w));
    let shown = format!(
        "{:?}",
        (
            (&class.keys.party, &class.keys.holder, &class.keys.mac, Vault::new(class, &device)),
            casts.each_ref().map(|cast| (w.opened(cast, class), &cast.finished)),
            (installed(&w, class, Role::Class), &asked.courier, &asked.device_key),
        )
    );
    let steps = casts.each_ref().map(|cast| hand.steps(&class.keys, cast, &cast.finished.slots[0]));
    let mut secrets = vec![
        *class.keys.signing.expose_secret(),
        *class.keys.mac.expose_secret(),
        hand.mac(&class.keys, "vault secret", &[&device.0]),
        hand.kdf(&SEED, "preshared device key", &[]),
        hand.kdf(&SEED, "preshared querier root", &[]),
        asked.parcel_key,
    ];
    secrets.extend(steps.iter().flat_map(|steps| [steps.secret, steps.r, steps.key]));
    let shows = |bytes: &[u8]| {
        let decimal = format!("{:?}", &bytes[..6]);
        shown.contains(&hex::encode(&bytes[..6]))
            || shown.contains(decimal.trim_matches(['[', ']']))
    };
    // Public values show that the search finds both spellings.
    assert!(shows(&class.id().0) && shows(&casts[0].finished.slots[0].locked));
    assert!(!secrets.iter().any(|secret| shows(secret)));
}

#[test]
fn a_leader_with_a_stuck_generator_still_makes_a_secret_key() {
    use fleetkey_core::exchange::{Candidate, NextEpoch, finish};
    let w = World::new(3);
    let run = w.announce(Kind::Device, Mode::Adaptive);
    let (all, first) = (w.candidates(&run), NextEpoch::new(1, NOW));
    let z_0 = |leader: &Party, next: &NextEpoch, candidates: &[Candidate], seed| {
        let stuck = &mut <chacha20::ChaCha20Rng as rand_core::SeedableRng>::from_seed([seed; 32]);
        let made = finish(&w.trust, leader, &run.exchange, next, candidates, stuck).unwrap();
        crate::by_hand::content(&made.header).common.unwrap()
    };
    let leader = &w.classes[0];
    // The same signing key and the same generator, so only the MAC secret is unknown.
    let guesser = Keys::new(
        w.trust.fleet(),
        Algorithm::Ed25519,
        leader.keys.signing.clone(),
        Secret::new([0; 32]),
    );
    let mut without = first.clone();
    without.without.push(w.classes[2].id());
    let base = z_0(leader, &first, &all, 0);
    assert_eq!(base, z_0(leader, &first, &all, 0));
    for other in [
        z_0(&guesser.party, &first, &all, 0),
        z_0(leader, &first, &all, 1),
        z_0(leader, &NextEpoch::new(2, NOW), &all, 0),
        z_0(leader, &first, &all[..2], 0),
        z_0(leader, &without, &all, 0),
    ] {
        assert_ne!(base, other);
    }
}
