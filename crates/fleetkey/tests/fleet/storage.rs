//! What a home shows to, and takes from, whoever can reach its files.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use fleetkey::storage::{Folder, write_new_secret};
use fleetkey_core::{KeyHolder, Secret, SoftKey};

use crate::by_hand::{resealed, tail};
use crate::world::*;

const CSV: [&str; 2] =
    ["place,kwh\nZanzibar Heights,86753.0921\n", "place,kwh\nTimbuktu Quay,2.5\n"];

/// A device with two records of rows and the preshared device key.
fn home() -> (World, Disk) {
    let mut w = World::with(Suite::X25519, true);
    let (class, disk) = (w.class("a"), Disk::default());
    let mut device = w.device_on(&disk, &class);
    for csv in CSV {
        import(&mut device, csv, Existing::Skip).unwrap();
        w.pass(DAY * 31);
    }
    (w, disk)
}

fn content(files: Files) -> Result<(Vec<Fingerprint>, Vec<Vec<Value>>)> {
    let device = Device::open(Disk::with(files))?;
    let keys = device.keys()?.iter().map(|key| key.fingerprint).collect();
    Ok((keys, device.sql("SELECT * FROM readings")?.rows))
}

/// The protocol's derivation, by hand: HKDF with no salt, for one block.
pub fn derive(w: &World, secret: [u8; 32], label: &str) -> [u8; 32] {
    let hmac = |key, message: &[u8]| {
        let holder = SoftKey::new(Algorithm::Ed25519, &Secret::new([1; 32]), Secret::new(key));
        *holder.unwrap().mac(message).unwrap().expose_secret()
    };
    let (label, fleet) = (format!("fleetkey/1/{label}"), w.authority.fleet().id().0);
    let framed =
        [label.as_bytes(), &fleet].map(|part| [&(part.len() as u32).to_be_bytes(), part].concat());
    hmac(hmac([0; 32], &secret), &[&framed.concat()[..], &[1]].concat())
}

#[test]
fn a_home_shows_no_value_and_no_group_key() {
    let (w, disk) = home();
    let seed = tail(&w.authority_disk.files()["preshared.pem"], "FLEETKEY PRESHARED SEED");
    let key = derive(&w, seed, "preshared device key");
    assert_eq!(derive(&w, key, "fingerprint")[..16], content(disk.files()).unwrap().0[0].0);

    let mut stored: Vec<u8> = disk.files().into_values().flatten().collect();
    let blocks = pem::parse_many(&disk.files()["identity.pem"]).unwrap();
    stored.extend(blocks.iter().flat_map(|block| block.contents()));
    let secrets: [&[u8]; 5] =
        [&key, b"Zanzibar", b"Timbuktu", b"readings", &86753.0921_f64.to_be_bytes()];
    secrets.iter().for_each(|secret| assert!(!contains(&stored, secret)));
}

#[test]
fn any_changed_swapped_or_removed_file_gives_an_error() {
    let (w, disk) = home();
    let (files, truth) = (disk.files(), content(disk.files()).unwrap());
    let with = |name: &String, bytes: Option<Vec<u8>>| {
        let mut files = files.clone();
        files.remove(name);
        files.extend(bytes.map(|bytes| (name.clone(), bytes)));
        content(files)
    };
    assert_eq!(files.len(), 4);
    for (name, bytes) in &files {
        for place in 0..bytes.len() {
            let mut bytes = bytes.clone();
            bytes[place] ^= 1 << (place % 8);
            match with(name, Some(bytes)) {
                Err(Error::Damaged { .. }) => {}
                // PEM has bytes that are not in use, such as the ends of its lines.
                other => {
                    assert!(name == "identity.pem" && other.ok().is_none_or(|read| read == truth))
                }
            }
        }
        assert!(with(name, None).is_err(), "{name} removed");
        assert!(with(name, Some(bytes[..bytes.len() / 2].into())).is_err(), "{name} cut");
        for (_, other) in files.iter().filter(|(other, _)| *other != name) {
            assert!(with(name, Some(other.clone())).is_err(), "{name} swapped");
        }
    }

    // Nor does the state of a classmate stand in, though its class key is the same.
    let mut w = w;
    let (class, disks) = (w.class("b"), [Disk::default(), Disk::default()]);
    disks.iter().for_each(|disk| drop(w.device_on(disk, &class)));
    let mut mixed = disks[0].files();
    mixed.insert("state".into(), disks[1].files()["state"].clone());
    assert_fails!(Device::open(Disk::with(mixed)), Error::Damaged { .. });
}

#[test]
fn appending_rewrites_no_earlier_record_and_dropping_removes_them() {
    let (w, disk) = home();
    let (before, _) = (disk.files(), disk.take_log());
    let mut device = w.open_device(&disk);
    import(&mut device, "place,kwh\nElsewhere,1.5\n", Existing::Skip).unwrap();
    assert!(
        matches!(&disk.take_log()[..], [new, state] if !before.contains_key(new) && state == "state")
    );
    import(&mut device, CSV[0], Existing::Skip).unwrap();
    assert!(disk.take_log().is_empty());
    device.drop_table("readings").unwrap();
    assert_eq!(disk.files().into_keys().collect::<Vec<_>>(), ["identity.pem", "state"]);
}

#[test]
fn newer_state_is_refused_and_left_alone() {
    let (w, disk) = home();
    let newer = |bytes: &[u8]| [&[bytes[0], 4], &bytes[2..]].concat();
    let disk = resealed(&disk.files(), "state", newer);
    assert_fails!(
        Device::open(disk.clone()),
        Error::Protocol(Protocol::Version { version: 4, .. })
    );
    let mut files = w.authority_disk.files();
    files.insert("registry".into(), newer(&files["registry"]));
    let authority = Disk::with(files);
    assert_fails!(Authority::open(authority.clone()), Error::Protocol(Protocol::Version { .. }));
    assert!(disk.take_log().is_empty() && authority.take_log().is_empty());
}

#[test]
fn users_of_one_folder_take_turns() {
    let folder = tempfile::tempdir().unwrap();
    let (path, class) = (folder.path().join("home"), World::new().class("a"));
    let mut first = Device::init(Folder::create(&path).unwrap(), &class).unwrap();
    let released = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut second = Device::open(Folder::open(&path).unwrap()).unwrap();
            assert!(released.load(SeqCst));
            assert_eq!(import(&mut second, CSV[0], Existing::Skip).unwrap(), (0, 1));
        });
        import(&mut first, CSV[0], Existing::Skip).unwrap();
        std::thread::sleep(Duration::from_millis(100));
        released.store(true, SeqCst);
        drop(first);
    });
    let files = read_folder(&path);
    assert_eq!(files.len(), 4, "the identity, the state, a record and the lock");
    assert!(files.values().all(|bytes| !contains(bytes, b"Zanzibar")));
    #[cfg(unix)]
    for name in files.keys() {
        use std::os::unix::fs::PermissionsExt;
        assert_eq!(path.join(name).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn a_secret_file_is_never_overwritten() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.class");
    write_new_secret(&path, b"first").unwrap();
    assert_fails!(write_new_secret(&path, b"second"), Error::Exists { .. });
    assert_eq!(read_folder(folder.path()), [("a.class".into(), b"first".to_vec())].into());
}
