//! The specification's formulas, apart from the crate's code. They give a hostile party what the
//! public interface withholds, and the vectors their intermediate values.

use chacha20poly1305::{XChaCha20Poly1305, aead::Aead};
use fleetkey_core::exchange::{Contribution, Mode, Slot};
use fleetkey_core::{FleetId, KeyHolder, Message, Party, Signed, Suite, Wire};
use hmac::{KeyInit, Mac};
use hpke::{Deserializable, OpModeR, aead::ChaCha20Poly1305, kdf::HkdfSha256, kem};
use minicbor::bytes::{ByteSlice, ByteVec};
use sha2::{Digest, Sha256};
use x_wing::Decapsulate;

use crate::world::{Cast, Keys};

pub type Bytes32 = [u8; 32];

/// The labelled functions of one fleet.
#[derive(Clone, Copy)]
pub struct Hand(pub FleetId);

/// Every value on a class's way from its slot to the epoch's key.
pub struct Steps {
    /// r_i, or in wrapped mode the standing secret.
    pub secret: Bytes32,
    /// x_i and the mask, except in wrapped mode.
    pub agreed: Option<(Bytes32, Bytes32)>,
    pub r: Bytes32,
    pub key: Bytes32,
}

impl Hand {
    pub fn frame(self, label: &str, parts: &[&[u8]]) -> Vec<u8> {
        let label = format!("fleetkey/1/{label}");
        let all = [&[label.as_bytes(), &self.0.0], parts].concat();
        all.iter().flat_map(|part| [&(part.len() as u32).to_be_bytes(), *part].concat()).collect()
    }

    pub fn hash(self, label: &str, parts: &[&[u8]]) -> Bytes32 {
        Sha256::digest(self.frame(label, parts)).into()
    }

    pub fn kdf(self, secret: &Bytes32, label: &str, parts: &[&[u8]]) -> Bytes32 {
        let mut out = [0; 32];
        hkdf::Hkdf::<Sha256>::new(None, secret)
            .expand(&self.frame(label, parts), &mut out)
            .unwrap();
        out
    }

    pub fn mac(self, keys: &Keys, label: &str, parts: &[&[u8]]) -> Bytes32 {
        let hmac = hmac::Hmac::<Sha256>::new_from_slice(keys.mac.expose_secret()).unwrap();
        hmac.chain_update(self.frame(label, parts)).finalize().into_bytes().into()
    }

    pub fn fingerprint(self, key: &Bytes32) -> Vec<u8> {
        self.kdf(key, "fingerprint", &[])[..16].to_vec()
    }

    /// Signs any payload at all, with an Ed25519 key.
    pub fn sign<T>(self, keys: &Keys, label: &str, payload: &[u8]) -> Signed<T> {
        let external = self.frame(label, &[]);
        let [protected, external, body] =
            [&[0xa1, 0x01, 0x27], &external[..], payload].map(<&ByteSlice>::from);
        let signature = keys.holder.sign(&("Signature1", protected, external, body).encoded());
        let rest = [body.encoded(), ByteVec::from(signature.unwrap().to_vec()).encoded()].concat();
        Signed::from_bytes([&[0xd2, 0x84, 0x43, 0xa1, 0x01, 0x27, 0xa0], &rest[..]].concat())
    }

    /// Opens `slot` with `keys`, and checks nothing.
    pub fn steps(self, keys: &Keys, cast: &Cast, slot: &Slot) -> Steps {
        let (terms, header) = (cast.run.exchange.terms(), cast.epoch.header());
        let (id, epoch) = (&header.exchange.0, &header.epoch.to_be_bytes());
        let (secret, agreed, r) = if terms.mode == Mode::Wrapped {
            let seed = self.mac(keys, "standing secret", &[]);
            let info = self.frame("wrapped slot", &[id, epoch, &slot.class.0]);
            let r = match terms.suite {
                Suite::X25519 => hpke_open::<kem::X25519HkdfSha256>(&seed, &info, slot),
                _ => hpke_open::<kem::XWing>(&seed, &info, slot),
            };
            (seed, None, r)
        } else {
            let r_i = self.mac(keys, "share secret", &[id]);
            let z_0 = header.common.map_or(slot.encapsulation.clone(), Vec::from);
            let x_i = match header.common {
                Some(z_0) => x25519_dalek::x25519(r_i, z_0),
                None => x_wing::DecapsulationKey::from(r_i)
                    .decapsulate(z_0[..].try_into().unwrap())
                    .into(),
            };
            let mask = self.kdf(&x_i, "slot mask", &[id, epoch, &slot.class.0, &z_0, &slot.share]);
            (r_i, Some((x_i, mask)), xor(&mask, &slot.locked))
        };
        Steps { secret, agreed, r, key: self.kdf(&r, "epoch key", &[&header.root.0, id, epoch]) }
    }

    /// ρ_1 to K.
    pub fn chain(self, mut rho: Bytes32, nonces: &[Contribution]) -> Vec<Bytes32> {
        let step = |line: &Contribution| {
            rho = self.kdf(&xor(&rho, &self.hash("one way", &[&line.nonce.0])), "chain v0", &[]);
            rho
        };
        nonces.iter().map(step).collect()
    }
}

pub fn xor(a: &Bytes32, b: &[u8]) -> Bytes32 {
    std::array::from_fn(|i| a[i] ^ b[i])
}

pub fn leaf(slot: &Slot) -> Bytes32 {
    Sha256::digest([vec![0], slot.to_cbor()].concat()).into()
}

/// Pads `plain` no further than its length, and seals it.
pub fn seal_padded(key: &Bytes32, plain: &[u8]) -> Vec<u8> {
    let padded = [&(plain.len() as u32).to_be_bytes(), plain].concat();
    let sealed = XChaCha20Poly1305::new(key.into()).encrypt(&[9; 24].into(), &padded[..]);
    [vec![9; 24], sealed.unwrap()].concat()
}

/// The payload of a COSE_Sign1, unverified.
pub fn payload<T>(signed: &Signed<T>) -> Vec<u8> {
    minicbor::Decoder::new(&signed.as_bytes()[7..]).bytes().unwrap().to_vec()
}

/// The content of a signed message, unverified.
pub fn content<T: Wire>(signed: &Signed<T>) -> T {
    T::from_cbor(&payload(signed)[7..], "content").unwrap()
}

/// `signed`, changed and then signed by `signer`.
pub fn resign<T: Message>(
    signer: &Party,
    signed: &Signed<T>,
    change: impl FnOnce(&mut T),
) -> Signed<T> {
    let mut content = content(signed);
    change(&mut content);
    signer.sign(&content).unwrap()
}

/// `signed`, with its bytes changed and no new signature.
pub fn tamper<T>(signed: &Signed<T>, change: impl FnOnce(&mut Vec<u8>)) -> Signed<T> {
    let mut bytes = signed.as_bytes().to_vec();
    change(&mut bytes);
    Signed::from_bytes(bytes)
}

fn hpke_open<K: hpke::Kem>(seed: &Bytes32, info: &[u8], slot: &Slot) -> Bytes32 {
    let enc = K::EncappedKey::from_bytes(&slot.encapsulation).unwrap();
    let open = hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, K>;
    let r = open(&OpModeR::Base, &K::derive_keypair(seed).0, &enc, info, &slot.locked, &[]);
    r.unwrap().try_into().unwrap()
}

trait Encoded: minicbor::Encode<()> {
    fn encoded(&self) -> Vec<u8> {
        minicbor::to_vec(self).unwrap()
    }
}

impl<T: minicbor::Encode<()> + ?Sized> Encoded for T {}
