//! One device's way through an exchange, for each suite and mode.

use fleetkey_core::exchange::*;
use fleetkey_core::keys::{GroupKey, Kind};
use fleetkey_core::trust::{Revocations, Role};
use fleetkey_core::*;
use hex::encode;
use serde_json::{Value, json};

use super::*;
use crate::by_hand::{Hand, leaf};
use crate::world::*;
use crate::{bad_input, confirmed};

#[test]
fn each_suite_and_mode_is_as_published() {
    for (suite, mode) in SUITES.into_iter().flat_map(|suite| MODES.map(|mode| (suite, mode))) {
        let w = World::of(suite, Algorithm::Ed25519, false, 3);
        let name = format!("{suite:?}-{mode:?}").to_lowercase();
        replay(&frozen(&name, &make(&w, Kind::Querier, mode)), device);
    }
}

#[test]
fn a_device_key_under_p256_after_a_rollover_is_as_published() {
    let mut w = World::of(Suite::X25519, Algorithm::P256, false, 0);
    w.roll_over(&Revocations::default().next(&[(KeyId([1; 16]), Role::Class)]));
    w.querier = w.enrol("grid", Role::Querier);
    w.classes = (0..5).map(|i| w.enrol(&format!("meter-{i}"), Role::Class)).collect();
    replay(&frozen("x25519-device-p256", &make(&w, Kind::Device, Mode::Confirmed)), device);
}

fn device(input: &Value) -> Result<Value> {
    let ((trust, class), now) = (party(input)?, Time(input["now"].as_u64().unwrap()));
    let download = Download {
        announcement: read(&input["announcement"])?,
        leader: read(&input["leader"])?,
        header: read(&input["header"])?,
        slot: read(&input["slot"])?,
    };
    let mut memory: Memory = read(&input["memory"])?;
    let key = match download.receive(&trust, &class, &mut memory, AsOf::Now(now))? {
        Opened::Key(key) => key,
        Opened::Unconfirmed(state) => {
            let nonces: Vec<_> = read(&input["nonces"])?;
            state.accept(&trust, &class, &nonces, &read::<Vec<_>>(&input["confirmations"])?)?
        }
    };
    let export = match &key {
        GroupKey::Querier(key) => Some(encode(key.export("example").expose_secret())),
        GroupKey::Device(_) => None,
    };
    Ok(json!({"fingerprint": key.fingerprint().to_string(), "export_example": export}))
}

fn make(w: &World, kind: Kind, mode: Mode) -> Value {
    let (hand, class, cast) = (Hand(w.fleet()), &w.classes[0], w.start(kind, mode));
    let (good, name) = (cast.download(class), cast.epoch.name());
    let steps = hand.steps(&class.keys, &cast, &good.slot.slot);
    let mut input = merged(setting(w, &class.keys), fields(&good));
    input["memory"] = cbor(&Memory::default()).into();
    let mut values = json!({
        "fleet_id": w.fleet().to_string(),
        "class_id": class.id().to_string(),
        "exchange_id": name.exchange.to_string(),
        "header_digest": name.header.to_string(),
        "leaf": encode(leaf(&good.slot.slot)),
    });
    let by_mode = match steps.agreed {
        None => json!({"standing_secret": encode(steps.secret)}),
        Some((x_i, mask)) => json!({
            "r_i": encode(steps.secret),
            "share": encode(share(class, &cast.run.exchange).unwrap().as_bytes()),
            "x_i": encode(x_i),
            "mask": encode(mask),
        }),
    };
    values = merged(values, by_mode);
    values = merged(values, json!({"r": encode(steps.r), "epoch_key": encode(steps.key)}));

    let (mut key, mut bad) = (steps.key, Vec::new());
    if mode == Mode::Confirmed {
        let transcript = w.transcript(&cast);
        let chain = hand.chain(key, &transcript.nonces);
        key = hand.kdf(chain.last().unwrap(), "chain v2", &[]);
        values["rho"] = chain.iter().map(encode).collect();
        input = merged(input, rounds(&transcript));
        let cases = confirmed::spoiled(w, &cast).into_iter();
        bad.extend(cases.map(|(name, case, error)| invalid(name, &input, rounds(&case), error)));
    }
    values["key"] = encode(key).into();

    let cases = match kind {
        Kind::Querier => bad_input::spoiled(w, &cast, &good),
        Kind::Device => vec![
            ("no leader", good.with(|d| d.leader = None), "not-leader"),
            (
                "a querier leads",
                good.with(|d| d.leader = Some(w.querier.credential.clone())),
                "wrong-role",
            ),
        ],
    };
    bad.extend(cases.iter().map(|(name, case, error)| invalid(name, &input, fields(case), error)));
    let revoked = w.bulletin(&w.trust.revocations().next(&[(w.querier.id(), Role::Querier)]));
    bad.push(invalid("revoked querier", &input, json!({"bulletin": cbor(&revoked)}), "revoked"));
    let mut memory = Memory::default();
    memory.accept(w.cast(&cast.run, 1).epoch).unwrap();
    bad.push(invalid("second header", &input, json!({"memory": cbor(&memory)}), "fork"));

    let export = (kind == Kind::Querier).then(|| encode(hand.kdf(&key, "export", &[b"example"])));
    let output = json!({"fingerprint": encode(hand.fingerprint(&key)), "export_example": export});
    vector("A late device opens its slot.", input, values, output, bad)
}

fn fields(download: &Download) -> Value {
    json!({
        "announcement": cbor(&download.announcement),
        "leader": cbor(&download.leader),
        "header": cbor(&download.header),
        "slot": cbor(&download.slot),
    })
}

fn rounds(transcript: &Transcript) -> Value {
    json!({"nonces": cbor(&transcript.nonces), "confirmations": cbor(&transcript.confirmations)})
}
