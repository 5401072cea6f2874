//! The measured run: both kinds of key in both modes, and what a relay might do to each.

use std::time::Duration;

use anyhow::Result;
use fleetkey_core::exchange::{Mode, ProvenSlot};
use fleetkey_core::keys::Kind;
use fleetkey_core::trust::Role;
use fleetkey_core::{Signed, Time};
use fleetkey_link::{Notice, Request};

use crate::emulator::Emulator;
use crate::fleet::{DAY, Fleet, Sent, Session};

/// Four exchanges of two epochs each, then two revocations.
pub fn run(fleet: &mut Fleet, device: &mut Emulator) -> Result<()> {
    fleet.provision(device, "ready")?;
    for mode in [Mode::Adaptive, Mode::Wrapped] {
        for kind in [Kind::Querier, Kind::Device] {
            // The time of issue ranks one exchange above another.
            fleet.now = fleet.now.plus(Duration::from_secs(1));
            let session = fleet.start(kind, mode, fleet.classes.len(), device)?;
            let sent = fleet.finish(&session, 2)?;
            tampering(fleet, &sent, device)?;
            sent.deliver("the broadcast", fleet.now, device, &sent.key())?;
            println!("  {mode:?}, {kind:?}: leader and firmware both print {}", sent.fingerprint);
            replays(fleet, session, &sent, device)?;
        }
    }
    revocations(fleet, device)
}

fn tampering(fleet: &Fleet, sent: &Sent, device: &mut Emulator) -> Result<()> {
    let now = fleet.now;
    let mut header = |case: &str, reply: &str, change: &dyn Fn(&mut Notice)| {
        device.expect(case, &sent.altered(|sent| change(&mut sent.notice)).accept(now), reply)?;
        device.expect(case, &Request::Open(sent.slot.clone()), "refused no-header")
    };
    let forged = "refused bad-signature";
    header("an altered credential", forged, &|n| spoil(&mut n.announcement.credential))?;
    header("altered terms", forged, &|n| spoil(&mut n.announcement.message))?;
    header("an altered header", forged, &|n| spoil(&mut n.header))?;
    if sent.notice.leader.is_some() {
        let querier = &fleet.querier.credential;
        header("a querier as leader", "refused wrong-role", &|n| n.leader = Some(querier.clone()))?;
    }

    let mut slot = |case: &str, reply: &str, change: &dyn Fn(&mut ProvenSlot)| {
        sent.altered(|sent| change(&mut sent.slot)).deliver(case, now, device, reply)
    };
    let stranger = fleet.classes[1].party.id();
    slot("an altered slot", "refused bad-path", &|p| p.slot.locked[0] ^= 1)?;
    slot("an altered path", "refused bad-path", &|p| p.path[0] ^= 1)?;
    slot("another class's slot", "refused wrong-slot", &|p| p.slot.class = stranger)?;

    device.expect("a clock at 1970", &sent.accept(Time(0)), "refused too-early")?;
    device.expect("an expired exchange", &sent.accept(now.plus(DAY)), "refused expired")
}

/// `sent` is epoch 2, and the device has opened it.
fn replays(fleet: &Fleet, mut session: Session, sent: &Sent, device: &mut Emulator) -> Result<()> {
    // Only the headers matter here, so the leader is spared the other classes.
    session.candidates.truncate(2);
    let (older, fork) = (fleet.finish(&session, 1)?, fleet.finish(&session, 2)?);
    let (now, querier) = (fleet.now, session.exchange.key_owner());
    sent.deliver("the same broadcast again", now, device, &sent.key())?;
    device.expect("a fork", &fork.accept(now), "refused fork")?;
    older.deliver("an older epoch", now, device, &older.key())?;
    device.expect("the current key", &Request::Current { now, querier }, &sent.key())?;
    let later = Request::Current { now: now.plus(DAY), querier };
    device.expect("the current key, expired", &later, "refused expired")
}

fn revocations(fleet: &mut Fleet, device: &mut Emulator) -> Result<()> {
    let now = fleet.now;
    let first = fleet.revoke(&[(fleet.classes[2].party.id(), Role::Class)])?;
    let share = fleet.announce(Kind::Querier, Mode::Adaptive)?.share(now);
    device.expect("a withheld list", &share, "refused missing-revocations")?;
    device.expect("a class revoked", &Request::Update(first.clone()), "ready")?;
    device.expect(
        "a key that it held",
        &Request::Current { now, querier: None },
        "refused retired",
    )?;

    let second = fleet.revoke(&[(fleet.querier.party.id(), Role::Querier)])?;
    device.expect("the querier revoked", &Request::Update(second), "ready")?;
    device.expect("an older list", &Request::Update(first), "refused old-revocations")?;
    device.expect("its exchange", &share, "refused revoked")
}

/// Flips a bit of the signature.
fn spoil<T>(signed: &mut Signed<T>) {
    let mut bytes = signed.as_bytes().to_vec();
    if let Some(byte) = bytes.iter_mut().nth_back(40) {
        *byte ^= 1;
    }
    *signed = Signed::from_bytes(bytes);
}
