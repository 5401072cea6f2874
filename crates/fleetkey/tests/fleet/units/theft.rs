//! A thief with a whole home, and a recording of all that ever passed through the relay.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use fleetkey_core::api::Delivery;
use fleetkey_core::exchange::{self, Accepted, Opened};
use fleetkey_core::keys::GroupKey;
use fleetkey_core::query::{Courier, Query};
use fleetkey_core::vault::{Vault, WrappedKey};
use fleetkey_core::{DeviceId, FleetId, KeyId, Party, Secret, Signed, SoftKey};

use super::*;
use crate::by_hand::{party, state_fields, tail};

type Bytes32 = [u8; 32];
/// A query, and the epoch of its device key.
type Asked = (Query, Accepted);
type Recording = Arc<Mutex<Vec<Heard>>>;

fn kdf(fleet: FleetId, secret: &Bytes32, label: &str, parts: &[&[u8]]) -> Bytes32 {
    let label = format!("fleetkey/1/{label}");
    let all = [&[label.as_bytes(), &fleet.0], parts].concat();
    let frame = all.iter().flat_map(|part| [&(part.len() as u32).to_be_bytes(), *part].concat());
    let mut out = [0; 32];
    hkdf::Hkdf::<sha2::Sha256>::new(None, secret)
        .expand(&frame.collect::<Vec<_>>(), &mut out)
        .unwrap();
    out
}

/// Every byte string of a secret's size in `bytes`, at any depth and offset.
fn strings(bytes: &[u8]) -> impl Iterator<Item = Bytes32> {
    bytes.windows(34).filter_map(|window| window.strip_prefix(&[0x58, 32])?.try_into().ok())
}

/// The keys that the home has stored, and every other secret in it.
fn loot(w: &World, files: &Files) -> (Vec<GroupKey>, BTreeSet<Bytes32>) {
    let pem = &files["identity.pem"];
    let owner = party(w.authority.fleet(), pem);
    let vault = Vault::new(&owner, &DeviceId(tail(pem, "FLEETKEY HOME"))).unwrap();
    let stored = Vec::<WrappedKey>::from_cbor(&state_fields(files)[5], "keys").unwrap();
    let mut secrets =
        BTreeSet::from(["PRIVATE KEY", "FLEETKEY MAC SECRET"].map(|label| tail(pem, label)));
    for (file, sealed) in files.iter().filter(|(file, _)| *file != "identity.pem") {
        secrets.extend(strings(&vault.open(file, sealed).unwrap()));
    }
    (stored.iter().map(|key| vault.unwrap(key).unwrap()).collect(), secrets)
}

/// What each secret gives if it is a MAC secret, a class key or a node's secret of any generation.
fn mac_secrets(
    w: &World,
    secrets: &BTreeSet<Bytes32>,
    heard: &[Heard],
    classes: &[KeyId],
) -> BTreeSet<Bytes32> {
    let fleet = w.authority.fleet().id();
    let pages = heard.iter().filter(|one| one.path.contains("/handover/"));
    let masks: BTreeSet<_> =
        pages.flat_map(|page| page.reply.chunks(37).map(|entry| &entry[5..])).collect();
    let mut class_keys = secrets.clone();
    for secret in secrets {
        for s in
            std::iter::successors(Some(*secret), |s| Some(kdf(fleet, s, "node step", &[]))).take(3)
        {
            for pad in classes.iter().map(|key| kdf(fleet, &s, "handover mask", &[&key.0])) {
                class_keys
                    .extend(masks.iter().map(|mask| std::array::from_fn(|i| pad[i] ^ mask[i])));
            }
        }
    }
    // A class key shows itself by its public key, which spares trying each on every slot.
    let class_keys = class_keys.iter().filter(|key| {
        let signing = Secret::new(kdf(fleet, key, "class signing key", &[]));
        let holder = SoftKey::new(Algorithm::Ed25519, &signing, signing.clone()).unwrap();
        classes.contains(&holder.public_key().id(&fleet))
    });
    class_keys.map(|key| kdf(fleet, key, "class mac secret", &[])).chain(secrets.clone()).collect()
}

/// How many of the recorded answers to `query` the home in `files` opens.
fn opened(w: &World, files: &Files, recording: &Recording, (query, epoch): &Asked) -> usize {
    let (heard, fleet) = (recording.lock().unwrap(), w.authority.fleet());
    let (name, (mut keys, secrets)) = (query.posting().device_key, loot(w, files));
    let is_bare = |secret| kdf(fleet.id(), secret, "check", &[]) == epoch.header().check.0;
    assert!(!secrets.iter().any(is_bare), "a device key is stored unwrapped");

    let roll: Page<Enrolled> = w.get("/v1/credentials");
    let credential = |signed: &Signed<_>| w.trust().credential(signed).unwrap().key.clone();
    let everyone: Vec<_> = roll.entries.iter().map(|one| credential(&one.credential)).collect();
    let ids: Vec<_> = everyone.iter().map(|key| key.id(&fleet.id())).collect();
    let macs = mac_secrets(w, &secrets, &heard, &ids);
    for (public, id) in everyone.iter().zip(ids) {
        let path = format!("/v1/exchanges/{}/epochs/{}/slots/{id}", name.exchange, name.epoch);
        let Some(slot) = w.get::<Delivery>(&path).slot else { continue };
        for mac in macs.iter().copied().map(Secret::new) {
            let holder = Arc::new(SoftKey::new(Algorithm::Ed25519, &mac.clone(), mac).unwrap());
            if let Ok(Opened::Key(key)) =
                exchange::open(&Party::new(fleet, public.clone(), holder), epoch, &slot)
            {
                keys.push(key);
            }
        }
    }

    let couriers: Vec<_> = (keys.iter())
        .filter_map(|key| {
            if let GroupKey::Device(key) = key { Courier::new(query, key).ok() } else { None }
        })
        .collect();
    let answers = heard.iter().filter(|one| one.path.contains(&format!("{}/answers/", query.id())));
    let answers: Vec<_> = answers.map(|answer| &answer.body).collect();
    assert!(!answers.is_empty());
    let opens = |answer: &&&Vec<u8>| {
        couriers
            .iter()
            .any(|courier| courier.open_batch(&[answer]).is_ok_and(|(_, all)| all.len() == 1))
    };
    answers.iter().filter(opens).count()
}

/// A plain device and two units, each on a disk, behind a relay that records.
fn watched(mode: Mode) -> (Cast, Maker, [Disk; 3], Recording) {
    let (mut cast, maker) = fleet_in(World::new(), 1, 0);
    let disks = [(); 3].map(|()| Disk::default());
    let identities = [cast.classes[0].clone(), maker.unit(0), maker.unit(1)];
    cast.devices =
        disks.iter().zip(&identities).map(|(disk, one)| cast.w.device_on(disk, one)).collect();
    let (relay, recording) = cast.w.tapped();
    cast.w.relay = relay;
    cast.fill();
    cast.agree(Kind::Querier, mode);
    cast.agree(Kind::Device, mode);
    (cast, maker, disks, recording)
}

fn asked(cast: &mut Cast) -> Asked {
    cast.settle();
    let id = cast.submit(COUNT_EACH, cast.devices.len());
    cast.result(id);
    let query = cast.w.query(id);
    let key = query.posting().device_key;
    (query, cast.w.epoch(key.exchange, key.epoch))
}

#[test]
fn a_unit_stolen_after_a_handover_opens_no_earlier_answer_and_a_plain_device_opens_all() {
    for mode in [Mode::Adaptive, Mode::Wrapped] {
        let (mut cast, mut maker, [plain, unit, _], recording) = watched(mode);
        let first = asked(&mut cast);
        assert_eq!(opened(&cast.w, &unit.files(), &recording, &first), 3);
        maker.advance(&mut cast.w, &[]);
        cast.w.sync(&mut cast.devices[1]);
        assert_eq!(opened(&cast.w, &unit.files(), &recording, &first), 0);
        let second = asked(&mut cast);
        maker.advance(&mut cast.w, &[7]);
        let third = asked(&mut cast);

        let all = |disk: &Disk| {
            [&first, &second, &third].map(|id| opened(&cast.w, &disk.files(), &recording, id))
        };
        assert_eq!(all(&unit), [0, 0, 3]);
        // It has deleted the first two device keys as well, but its class key opens their slots again.
        let held = cast.devices[0].keys().unwrap();
        assert!(
            held.iter().all(|key| key.kind == Kind::Querier || key.epoch > second.1.name().epoch)
        );
        assert_eq!(all(&plain), [3, 3, 3]);
    }
}

#[test]
fn a_stolen_unit_follows_routine_handovers_and_none_after_its_revocation() {
    let (mut cast, mut maker, [.., stolen], recording) = watched(Mode::Adaptive);
    cast.devices.pop();
    maker.advance(&mut cast.w, &[]);
    let before = asked(&mut cast);
    maker.advance(&mut cast.w, &[1]);
    let after = asked(&mut cast);
    assert_eq!(
        [&before, &after].map(|id| opened(&cast.w, &stolen.files(), &recording, id)),
        [2, 0]
    );
    // The key of the routine handover, which it was never seen to take, is revoked with the first.
    assert_eq!(cast.w.trust().revocations().beyond(&Default::default()).count(), 2);
}

#[test]
fn a_units_storage_key_is_its_own() {
    let (cast, maker) = fleet(0, 1);
    let (pem, disks) = (maker.unit(3).to_pem().unwrap(), [Disk::default(), Disk::default()]);
    for disk in &disks {
        cast.w.device_on(disk, &Identity::from_pem(pem.as_bytes()).unwrap());
    }
    let [one, other] =
        disks.map(|disk| tail::<32>(&disk.files()["identity.pem"], "FLEETKEY MAC SECRET"));
    assert_ne!(one, other);
}
