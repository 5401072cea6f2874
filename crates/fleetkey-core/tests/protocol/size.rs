//! What a device downloads for one key. `--nocapture` prints the figures.

use fleetkey_core::Wire;
use fleetkey_core::api::Delivery;
use fleetkey_core::exchange::Mode;
use fleetkey_core::keys::Kind;

use crate::world::*;

#[test]
fn a_key_costs_about_a_kibibyte_at_100_classes() {
    let w = World::new(100);
    let [querier, device] = KINDS.map(|kind| greatest_download(&w, kind));
    println!("100 classes: {querier} bytes for a querier key, {device} for a device key");
    assert!(querier <= 1024, "{querier}");
    // A device key also takes the credential of the class that led.
    assert!(device <= 1100, "{device}");
    // At 100,000 classes the path has 17 hashes for 7, and three integers are wider.
    assert!(device.max(querier) + 10 * 32 + 8 <= 1536);
}

/// The credentials, announcement, header, slot and path, in the documents that carry them.
fn greatest_download(w: &World, kind: Kind) -> usize {
    let cast = w.start(kind, Mode::Adaptive);
    let leader = cast.leader.as_ref().map(|_| w.classes[0].id());
    let mut delivery = Delivery::new(cast.finished.header.clone(), leader);
    let slots = cast.epoch.prove(cast.finished.slots).unwrap();
    delivery.slot = slots.max_by_key(|slot| slot.to_cbor().len());
    cast.run.announcement.to_cbor().len()
        + delivery.to_cbor().len()
        + cast.leader.map_or(0, |credential| credential.to_cbor().len())
}
