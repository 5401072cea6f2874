//! The unsigned documents of fleetkey-core, its parcels, and the names that it parses.
//!
//! Input: a byte that picks the decoder, then the bytes for it.
#![no_main]

use std::fmt::{Debug, Display};
use std::str::FromStr;

use chacha20poly1305::{KeyInit, XChaCha20Poly1305, aead::Aead};
use fleetkey_core::api::*;
use fleetkey_core::exchange::*;
use fleetkey_core::keys::{GroupKey, KeyName, Kind};
use fleetkey_core::query::{Posting, Query};
use fleetkey_core::trust::*;
use fleetkey_core::vault::{Vault, WrappedKey};
use fleetkey_core::*;
use fleetkey_fuzz::query::Asked;
use fleetkey_fuzz::world::*;
use fleetkey_fuzz::{accepted, halves, literals, pair, sow};

const DECODERS: &[fn(&Scene, &[u8])] = &[
    |_, bytes| _ = read::<Board>(bytes),
    |_, bytes| _ = read::<ExchangeStatus>(bytes),
    |_, bytes| _ = read::<QueryStatus>(bytes),
    |_, bytes| _ = read::<Page<Candidate>>(bytes),
    |_, bytes| _ = read::<Page<Signed<Credential>>>(bytes),
    |_, bytes| _ = read::<Vec<Contribution>>(bytes),
    |_, bytes| _ = read::<Vec<Certified<Confirmation>>>(bytes),
    |_, bytes| _ = read::<KeyName>(bytes),
    |_, bytes| _ = read::<Publication>(bytes),
    |s, bytes| _ = read(bytes).map(|bulletin| accepted(s.w.trust.clone().update(&bulletin))),
    |s, bytes| _ = read(bytes).map(|terms| accepted(Exchange::verify(&s.w.trust, &terms, TODAY))),
    |s, bytes| {
        _ = read::<Certified<Posting>>(bytes)
            .map(|p| accepted(Query::verify(&s.w.trust, &p, TODAY)));
    },
    |s, bytes| _ = read::<Batch>(bytes).map(|batch| s.open_batch(&batch.parcels)),
    |_, bytes| {
        let text = String::from_utf8_lossy(bytes);
        if let Ok(held) = text.parse::<Holdings>() {
            assert_eq!(held.to_string().parse(), Ok(held));
        }
        read::<Vec<Answer>>(bytes);
        read::<Vec<Option<Receipt>>>(bytes);
    },
    Scene::application,
    Scene::broadcast,
    Scene::delivery,
    Scene::memory,
    Scene::wrapped_key,
    Scene::sealed_record,
    Scene::parcels,
    |_, bytes| assert!(accepted(Fleet::from_bytes(bytes)).is_none_or(|f| f.to_bytes() == bytes)),
    |_, bytes| {
        if let Some(key) = accepted(PublicKey::from_bytes(bytes)) {
            assert_eq!(PublicKey::from_bytes(key.as_bytes()), Ok(key));
        }
    },
    |_, bytes| {
        parse::<Name>(bytes);
        parse::<Grant>(bytes);
        parse::<KeyId>(bytes);
        parse::<ExchangeId>(bytes);
    },
    |_, bytes| _ = read::<Page<Enrolled>>(bytes),
];

/// The fleet of the vector `documents.json`, so that its documents verify here.
struct Scene {
    w: World,
    /// Each epoch, with the fingerprint of its key.
    casts: [(Cast, Fingerprint); 3],
    asked: Asked,
    vault: Vault,
}

thread_local! {
    static SCENE: Scene = Scene::new();
}

libfuzzer_sys::fuzz_target!(init: sow(seeds), |data: &[u8]| {
    let [decoder, bytes @ ..] = data else { return };
    SCENE.with(|scene| DECODERS[usize::from(*decoder) % DECODERS.len()](scene, bytes));
});

impl Scene {
    fn new() -> Self {
        let w = World::of(Suite::X25519, Algorithm::Ed25519, true, 2);
        let confirmed = w.start(Kind::Querier, Mode::Confirmed);
        let wrapped = w.start(Kind::Device, Mode::Wrapped);
        let asked = Asked::new(&w);
        let casts = [confirmed, wrapped, w.start(Kind::Querier, Mode::Adaptive)].map(|cast| {
            let key = w.key(&cast, &w.classes[0]).fingerprint();
            (cast, key)
        });
        // Not the vectors' device, so that only one stored key is genuine.
        let vault = Vault::new(&w.classes[0], &DeviceId([2; 16])).unwrap();
        Self { w, casts, asked, vault }
    }

    fn application(&self, bytes: &[u8]) {
        let Some(application) = read::<Application>(bytes) else { return };
        let applicant = accepted(application.verify(self.w.trust.fleet(), &mut self.w.rng()));
        assert!(applicant.is_none_or(|a| a.key() == self.w.classes[0].public_key()), "a forgery");
    }

    fn broadcast(&self, bytes: &[u8]) {
        let header = accepted(Broadcast::header_of(bytes));
        let Some(broadcast) = read::<Broadcast>(bytes) else { return };
        assert_eq!(header, Some(broadcast.header), "a relay would check another header");
        for (cast, _) in &self.casts {
            let proven = cast.epoch.prove(broadcast.slots.clone());
            assert_eq!(proven.is_ok(), broadcast.slots == cast.finished.slots);
        }
    }

    /// A slot opens only if it is the genuine one, and then to the right key.
    fn delivery(&self, bytes: &[u8]) {
        let Some(Delivery { slot: Some(slot), .. }) = read(bytes) else { return };
        let class = &self.w.classes[0];
        for (cast, right) in &self.casts {
            let opened = accepted(open(class, &cast.accepted(), &slot));
            assert_eq!(opened.is_some(), slot == cast.download(class).slot);
            if let Some(Opened::Key(key)) = opened {
                assert_eq!(key.fingerprint(), *right);
            }
        }
    }

    fn memory(&self, bytes: &[u8]) {
        let Some(mut memory) = read::<Memory>(bytes) else { return };
        for (cast, _) in &self.casts {
            let (before, name) = (memory.clone(), cast.epoch.name());
            match accepted(memory.accept(cast.epoch.clone())) {
                Some(_) => assert_eq!(memory.find(&name).unwrap().unwrap().name, name),
                None => assert_eq!(memory, before),
            }
            let newest = memory.newest(cast.run.exchange.key_owner());
            newest.map(|seen| accepted(seen.check_fit(&self.w.trust, NOW)));
        }
        memory.forget_overruled(&self.w.trust);
        assert!(memory.iter().all(|seen| seen.revocation == 0));
    }

    fn wrapped_key(&self, bytes: &[u8]) {
        let Some(key) = read::<WrappedKey>(bytes).and_then(|key| accepted(self.vault.unwrap(&key)))
        else {
            return;
        };
        let facts = |key: GroupKey| (key.name(), key.querier(), key.fingerprint());
        assert_eq!(facts(key), facts(GroupKey::Querier(self.asked.key.clone())));
    }

    fn sealed_record(&self, bytes: &[u8]) {
        assert!(accepted(self.vault.open("record", bytes)).is_none_or(|plain| *plain == [1]));
        assert!(accepted(self.asked.key.unwrap_file_key(bytes)).is_none_or(|key| *key == [2; 16]));
        accepted(self.asked.query.open_outcome(&self.w.trust, &self.asked.key, bytes));
    }

    /// Two plaintexts, sealed as a holder of the device key could, with any length and range.
    fn parcels(&self, bytes: &[u8]) {
        let cipher = XChaCha20Poly1305::new((&self.asked.parcel_key).into());
        let seal = |plain: &[u8]| [vec![0; 24], cipher.encrypt(&[0; 24].into(), plain).unwrap()];
        let (a, b) = halves(bytes);
        self.open_batch(&[seal(a).concat(), seal(b).concat()]);
    }

    /// Nothing counts twice: neither a repeated parcel, nor a parcel beside its own merge.
    fn open_batch<P: std::ops::Deref<Target: AsRef<[u8]>>>(&self, parcels: &[P]) {
        let courier = &self.asked.courier;
        let parcels: Vec<&[u8]> =
            parcels.iter().take(8).map(|parcel| (**parcel).as_ref()).collect();
        let (range, contents) = courier.open_batch(&parcels).unwrap();
        assert_eq!(courier.open_batch(&parcels.repeat(2)).unwrap(), (range, contents.clone()));
        if !contents.is_empty() {
            let merge = courier.seal_partial(range, &contents.concat(), &mut self.w.rng()).unwrap();
            let (_, again) = courier.open_batch(&[&[&merge[..]], &parcels[..]].concat()).unwrap();
            assert_eq!(again[0], contents.concat());
            assert!(again.len() == 1, "a parcel counted beside its merge");
        }
    }
}

/// What a decoder accepts, it can write and read again.
fn read<T: Wire + PartialEq + Debug>(bytes: &[u8]) -> Option<T> {
    let value = accepted(T::from_cbor(bytes, "document"))?;
    assert_eq!(T::from_cbor(&value.to_cbor(), "document").as_ref(), Ok(&value));
    Some(value)
}

fn parse<T: FromStr<Err = Error> + Display + PartialEq + Debug>(bytes: &[u8]) {
    if let Some(value) = accepted(String::from_utf8_lossy(bytes).parse::<T>()) {
        fleetkey_fuzz::assert_printable(&value.to_string());
        assert_eq!(value.to_string().parse(), Ok(value));
    }
}

/// Every short value in the published vectors, and what they lack, for every decoder.
fn seeds() -> Vec<Vec<u8>> {
    let vectors = literals("fleetkey-core/tests/vectors");
    let mut all: Vec<_> = vectors.iter().filter_map(|text| hex::decode(text).ok()).collect();
    all.retain(|bytes| bytes.len() < 2000);
    let parcel = |first, last| [&[0, 0, 0, 33][..], &[first; 16], &[last; 16], &[7]].concat();
    all.extend([pair(&parcel(1, 2), &parcel(3, 3)), b"readings.kwh".into(), vec![b'a'; 32]]);
    SCENE.with(|s| {
        let key = GroupKey::Querier(s.asked.key.clone());
        all.push(s.vault.wrap(&key, &mut s.w.rng()).to_cbor());
        all.push(s.vault.seal("record", &[1], &mut s.w.rng()));
        all.push(s.asked.key.wrap_file_key(&[2; 16], &mut s.w.rng()));
        for (cast, _) in &s.casts {
            let mut delivery = Delivery::new(cast.finished.header.clone(), None);
            delivery.slot = Some(cast.download(&s.w.classes[0]).slot);
            all.push(delivery.to_cbor());
        }
    });
    let decoders = 0..DECODERS.len() as u8;
    decoders.flat_map(|n| all.iter().map(move |bytes| [&[n], &bytes[..]].concat())).collect()
}
