//! No decoder panics, whatever is done to a valid input.

use fleetkey::{Enrolment, Request as Application};
use proptest::prelude::*;
use proptest::sample::Index;

use crate::by_hand::resealed;
use crate::fixtures::{file, folder};
use crate::world::*;

/// Tries `check` on `valid` with a few bytes changed, added or removed, or with its end cut off.
fn near(valid: &[u8], cases: u32, check: impl Fn(&[u8])) {
    let edits = prop::collection::vec((0..7_u8, any::<Index>(), any::<u8>()), 1..4);
    let outcome = seeded(cases).run(&edits, |edits| {
        let mut bytes = valid.to_vec();
        for (kind, place, byte) in edits {
            let place = place.index(bytes.len());
            match kind {
                0 => bytes.truncate(place + 1),
                1 if bytes.len() > 1 => _ = bytes.remove(place),
                2 => bytes.insert(place, byte),
                _ => bytes[place] = byte,
            }
        }
        check(&bytes);
        Ok(())
    });
    outcome.unwrap();
}

/// What a decoder accepts, it writes in a form that it reads as the same.
fn stable(pem: &[u8]) {
    type Recode = fn(&[u8]) -> Result<String>;
    let recoders: [Recode; 4] = [
        |pem| Ok(Identity::from_pem(pem)?.to_pem()?.to_string()),
        |pem| Ok(Keys::from_pem(pem)?.to_pem()?.to_string()),
        |pem| Ok(Enrolment::from_pem(pem)?.to_pem()),
        |pem| Ok(Application::from_pem(pem)?.to_pem()),
    ];
    for recode in recoders {
        if let Ok(written) = recode(pem) {
            assert_eq!(recode(written.as_bytes()).unwrap(), written);
        }
    }
    let _ = fleetkey::fleet_from_pem(pem);
}

#[test]
fn pem_files() {
    for name in ["meter.class", "applicant.request", "authority/fleet.pem"] {
        let text = file(name);
        near(&text, 60, stable);
        let blocks = pem::parse_many(&text).unwrap();
        for (place, block) in blocks.iter().enumerate() {
            near(block.contents(), 40, |contents| {
                let mut blocks = blocks.clone();
                blocks[place] = pem::Pem::new(block.tag(), contents);
                stable(pem::encode_many(&blocks).as_bytes());
            });
        }
    }
}

#[test]
fn sealed_files() {
    let (sealed, device) =
        (file("sealed.age"), Device::open(Disk::with(folder("device"))).unwrap());
    let device = std::cell::RefCell::new(device);
    near(&sealed, 500, |bytes| {
        assert_eq!(open(&mut device.borrow_mut(), bytes, None).is_ok(), bytes == sealed);
    });
}

/// Each file is sealed again after the change, so that its decoder is reached.
#[test]
fn stored_state() {
    let offline = World::new().dying_at(0).0;
    for files in [folder("device"), folder("querier")] {
        for name in files.keys().filter(|name| *name != "identity.pem") {
            let mut plain = Vec::new();
            resealed(&files, name, |bytes| {
                plain = bytes.into();
                Vec::new()
            });
            near(&plain, if name == "state" { 200 } else { 30 }, |bytes| {
                let disk = resealed(&files, name, |_| bytes.into());
                let Ok(home) = Home::open(disk) else { return };
                let _ = (home.keys(), home.current_key(None));
                if home.role() == fleetkey::Role::Class {
                    let _ = Device::try_from(home).unwrap().sql("SELECT * FROM rounded");
                } else {
                    let mut querier = Querier::try_from(home).unwrap();
                    for query in querier.queries() {
                        let _ = querier.result(&offline, query.id);
                    }
                }
            });
        }
    }
    let files = folder("authority");
    near(&files["registry"], 100, |bytes| {
        let mut files = files.clone();
        files.insert("registry".into(), bytes.into());
        let _ = Authority::open(Disk::with(files))
            .and_then(|mut authority| authority.roll_over(&keys()));
    });
}
