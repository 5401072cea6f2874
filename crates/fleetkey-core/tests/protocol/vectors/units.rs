//! A unit that slept through one handover takes the next.

use fleetkey_core::trust::{Bulletin, Fleet, Role, Trust};
use fleetkey_core::units::Unit;
use fleetkey_core::{Result, Signed};
use serde_json::{Value, json};

use super::{bytes, cbor, frozen, invalid, read, replay, vector};
use crate::by_hand::{Hand, content, xor};
use crate::units::{Class, secrets};
use crate::world::{World, flip};

#[test]
fn a_handover_is_as_published() {
    let mut w = World::new(0);
    let first = Class::new(&w, 1000);
    let (second, unaware) = (first.next(&w, None), cbor(w.trust.bulletin()));
    w.revoke(first.party.id(), Role::Class);
    let third = second.next(&w, (0..128).step_by(3));
    let (unit, page) = (first.unit(&w, 70), third.page(&w, 1));

    // Unit 70 is covered by the node over 70 and 71.
    let (hand, key) = (Hand(w.fleet()), third.party.id());
    let s = hand.kdf(&secrets(&unit)[2], "node step", &[]);
    let pad = hand.kdf(&s, "handover mask", &[&key.0]);
    let place = page.chunks(37).position(|entry| entry[..5] == [0, 0, 0, 70, 1]).unwrap() * 37;
    let class_key = xor(&pad, &page[place + 5..place + 37]);
    let intermediate = json!({
        "node_secret": hex::encode(s), "pad": hex::encode(pad), "class_key": hex::encode(class_key),
        "signing_secret": hex::encode(hand.kdf(&class_key, "class signing key", &[])),
        "mac_secret": hex::encode(hand.kdf(&class_key, "class mac secret", &[])),
    });

    let input = json!({
        "fleet": hex::encode(w.trust.fleet().to_bytes()), "bulletin": cbor(w.trust.bulletin()),
        "unit": cbor(&unit), "succession": cbor(third.handover.succession()), "page": hex::encode(&page),
    });
    let output = json!({"page": 1, "key": key.to_string(), "unit": cbor(&third.unit(&w, 70))});
    let forged = first.party.sign(&content(third.handover.succession())).unwrap();
    let other = Class::new(&w, 1000).next(&w, None).handover;
    let bad = [
        ("a revoked unit", json!({"unit": cbor(&first.unit(&w, 69))}), "unit-left-out"),
        ("taken already", json!({"unit": output["unit"]}), "replayed"),
        ("another class's", json!({"succession": cbor(other.succession())}), "replayed"),
        ("signed by the class", json!({"succession": cbor(&forged)}), "bad-signature"),
        ("its list is withheld", json!({"bulletin": unaware}), "missing-revocations"),
        (
            "an altered mask",
            json!({"page": hex::encode(flip(&page, 8 * (place + 9)))}),
            "undecryptable",
        ),
    ];
    let bad = bad.map(|(name, fields, error)| invalid(name, &input, fields, error)).into();
    let about = "Unit 70 of 1,000 goes from generation 0 to 2, where every third unit below 128 is revoked.";
    replay(&frozen("handover", &vector(about, input, intermediate, output, bad)), device);
}

fn device(input: &Value) -> Result<Value> {
    let mut trust = Trust::new(Fleet::from_bytes(&bytes(&input["fleet"]))?);
    trust.update(&read::<Bulletin>(&input["bulletin"])?)?;
    let unit: Unit = read(&input["unit"])?;
    let step = unit.check(&trust, &read::<Signed<_>>(&input["succession"])?)?;
    let next = step.take(trust.fleet(), &bytes(&input["page"]))?;
    let key = next.party(trust.fleet())?.id().to_string();
    Ok(json!({"page": step.page(), "key": key, "unit": cbor(&next)}))
}
