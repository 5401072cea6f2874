//! The published vectors. Each file is replayed from its own bytes, and must also be what this
//! build would write, so both directions of every format are frozen.
//!
//! `FLEETKEY_WRITE_VECTORS=1` writes the files that are missing. It never changes one.

pub mod documents;
mod exchanges;
mod sealed;
mod units;

use std::{fs, path::Path};

use fleetkey_core::trust::{Bulletin, Fleet, Trust};
use fleetkey_core::{Algorithm, Party, Secret, Wire};
use serde_json::{Value, json};

use crate::world::{Keys, NOW, World};

/// The stored vector `name`, once it is known to equal `made`.
fn frozen(name: &str, made: &Value) -> Value {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/vectors/{name}.json"));
    if std::env::var_os("FLEETKEY_WRITE_VECTORS").is_some() && !path.exists() {
        fs::write(&path, format!("{made:#}\n")).unwrap();
    }
    let text = fs::read(path).unwrap_or_else(|error| panic!("vector {name} is missing: {error}"));
    let stored: Value = serde_json::from_slice(&text).unwrap();
    assert!(stored == *made, "this build no longer writes vector {name}");
    stored
}

/// Runs `device` on a vector's input, and on each invalid variation of it.
fn replay(vector: &Value, device: impl Fn(&Value) -> fleetkey_core::Result<Value>) {
    assert_eq!(device(&vector["input"]).as_ref(), Ok(&vector["output"]));
    for case in vector["invalid"].as_array().unwrap() {
        let input = merged(vector["input"].clone(), case["replace"].clone());
        assert_eq!(crate::world::code(device(&input)), case["error"], "{}", case["name"]);
    }
}

fn vector(about: &str, input: Value, intermediate: Value, output: Value, bad: Vec<Value>) -> Value {
    let about = format!("Synthetic; never use these keys. {about}");
    json!({"about": about, "input": input, "intermediate": intermediate, "output": output, "invalid": bad})
}

/// An invalid case, with only those of `fields` that differ from `input`.
fn invalid(name: &str, input: &Value, mut fields: Value, error: &str) -> Value {
    fields.as_object_mut().unwrap().retain(|field, value| input[field] != *value);
    json!({"name": name, "replace": fields, "error": error})
}

/// What a party holds before any message comes.
fn setting(w: &World, keys: &Keys) -> Value {
    let ed25519 = keys.party.public_key().algorithm() == Algorithm::Ed25519;
    json!({
        "fleet": hex::encode(w.trust.fleet().to_bytes()),
        "bulletin": cbor(w.trust.bulletin()),
        "now": NOW.0,
        "algorithm": if ed25519 { "ed25519" } else { "p256" },
        "signing_secret": hex::encode(keys.signing.expose_secret()),
        "mac_secret": hex::encode(keys.mac.expose_secret()),
    })
}

/// Undoes [`setting`].
fn party(input: &Value) -> fleetkey_core::Result<(Trust, Party)> {
    let mut trust = Trust::new(Fleet::from_bytes(&bytes(&input["fleet"]))?);
    trust.update(&read::<Bulletin>(&input["bulletin"])?)?;
    let algorithm = if input["algorithm"] == "p256" { Algorithm::P256 } else { Algorithm::Ed25519 };
    let [signing, mac] =
        ["signing_secret", "mac_secret"].map(|f| Secret::from_slice(&bytes(&input[f])).unwrap());
    let party = Keys::new(trust.fleet(), algorithm, signing, mac).party;
    Ok((trust, party))
}

fn merged(mut base: Value, more: Value) -> Value {
    base.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    base
}

fn cbor(document: &impl Wire) -> String {
    hex::encode(document.to_cbor())
}

fn bytes(field: &Value) -> Vec<u8> {
    hex::decode(field.as_str().unwrap()).unwrap()
}

fn read<T: Wire>(field: &Value) -> fleetkey_core::Result<T> {
    T::from_cbor(&bytes(field), "vector")
}
