//! The run at the image's limits: each is reached, then passed, and the device carries on.

use anyhow::{Result, ensure};
use fleetkey_core::exchange::Mode;
use fleetkey_core::keys::Kind;
use fleetkey_core::trust::{Bulletin, Grants, Role};
use fleetkey_core::{KeyId, Signed, Suite};
use fleetkey_link::{Limits, Request};

use crate::emulator::Emulator;
use crate::fleet::{Fleet, Sent};

const TOO_LARGE: &str = "refused too-large";
const MALFORMED: &str = "refused malformed";
/// What one more key adds to a revocation list.
const REVOKED_KEY_BYTES: usize = 17;

/// Fills all of the device's state, and then sends it the costliest requests.
pub fn run(fleet: &mut Fleet, device: &mut Emulator) -> Result<()> {
    let limits = Limits::of(fleet.trust.fleet().suite());
    provisioning(fleet, device)?;
    device.expect("a new authority key", &Request::Update(fleet.roll_over()?), "ready")?;
    let first = fleet.announce(Kind::Querier, Mode::Confirmed)?;
    device.expect("confirmed mode", &first.share(fleet.now), "refused unsupported")?;

    fill_revocations(fleet, &limits, device)?;
    fill_keys(fleet, &limits, device)?;
    let last = fill_memory(fleet, &limits, device)?;
    costly_requests(fleet, &limits, &last, device)?;

    let largest = Request::Update(fleet.revoke(&[])?);
    device.expect("the largest update, with all else full", &largest, "ready")?;
    let past = Request::Update(fleet.revoke(&strangers(1))?);
    device.expect("one revoked key too many", &past, TOO_LARGE)?;
    last.deliver("after all that", fleet.now, device, &last.key())
}

fn provisioning(fleet: &Fleet, device: &mut Emulator) -> Result<()> {
    let current = Request::Current { now: fleet.now, querier: None };
    device.expect("before provisioning", &current, "refused unprovisioned")?;
    let other = match fleet.trust.fleet().suite() {
        Suite::X25519 => Suite::XWing,
        _ => Suite::X25519,
    };
    Fleet::found(other, 1)?.provision(device, "refused unsupported")?;
    fleet.provision(device, "ready")?;
    fleet.provision(device, "refused provisioned")?;
    device.expect("before any exchange", &current, "refused no-key")
}

fn fill_revocations(fleet: &mut Fleet, limits: &Limits, device: &mut Emulator) -> Result<()> {
    // By 32 keys, most lengths in the encoding have stopped growing.
    let mut update = Request::Update(fleet.revoke(&strangers(32))?);
    let mut revoked = 32;
    while update.to_bytes()?.len() + REVOKED_KEY_BYTES <= limits.update_bytes {
        update = Request::Update(fleet.revoke(&strangers(1))?);
        revoked += 1;
    }
    println!("  {revoked} revoked keys and one rollover");
    device.expect("the largest update", &update, "ready")
}

/// The device key, then querier keys. Each querier has as many grants as fit.
fn fill_keys(fleet: &mut Fleet, limits: &Limits, device: &mut Emulator) -> Result<()> {
    let mut grants = Grants::default();
    while fleet.new_querier(grants.clone())?.credential.as_bytes().len() <= limits.querier_bytes {
        grants.allow.push("t".parse()?);
    }
    fleet.querier = fleet.new_querier(grants.clone())?;
    let share = fleet.announce(Kind::Querier, Mode::Adaptive)?.share(fleet.now);
    device.expect("one grant too many", &share, TOO_LARGE)?;
    grants.allow.pop();

    for held in 0..=limits.keys {
        fleet.querier = fleet.new_querier(grants.clone())?;
        let kind = if held == 0 { Kind::Device } else { Kind::Querier };
        let sent = fleet.finish(&fleet.start(kind, Mode::Wrapped, 2, device)?, 1)?;
        let reply = if held < limits.keys { &sent.key() } else { TOO_LARGE };
        sent.deliver("a key for one more holder", fleet.now, device, reply)?;
    }
    Ok(())
}

/// Goes through more epochs than the memory holds, and returns the last.
fn fill_memory(fleet: &mut Fleet, limits: &Limits, device: &mut Emulator) -> Result<Sent> {
    fleet.now.0 += 1;
    let mut session = fleet.start(Kind::Device, Mode::Adaptive, fleet.classes.len(), device)?;
    let epochs = u32::try_from(3 * limits.headers)?;
    let last = fleet.finish(&session, epochs)?;
    session.candidates.truncate(2);
    for number in 1..epochs {
        let sent = fleet.finish(&session, number)?;
        sent.deliver("one more epoch", fleet.now, device, &sent.key())?;
    }
    last.deliver("the last epoch", fleet.now, device, &last.key())?;

    let forgotten = fleet.finish(&session, 1)?;
    forgotten.deliver("an epoch long forgotten", fleet.now, device, &forgotten.key())?;
    let current = Request::Current { now: fleet.now, querier: None };
    device.expect("after that replay", &current, &last.key())?;
    println!("  {epochs} epochs in {} headers, and {} keys", limits.headers, limits.keys);
    Ok(last)
}

/// What anyone on the line can send, with no key.
fn costly_requests(
    fleet: &Fleet,
    limits: &Limits,
    sent: &Sent,
    device: &mut Emulator,
) -> Result<()> {
    let genuine = sent.accept(fleet.now).to_bytes()?;
    device.expect_raw("an empty frame", &[], MALFORMED)?;
    device.expect_raw("half a request", &genuine[..genuine.len() / 2], MALFORMED)?;
    device.expect_raw("a trailing byte", &[&genuine[..], &[0]].concat(), MALFORMED)?;
    device.expect_raw("one byte too many", &vec![0; limits.request_bytes + 1], TOO_LARGE)?;

    let room = limits.request_bytes - 1024;
    let mut bulletin = Bulletin::default();
    bulletin.rollovers = vec![Signed::from_bytes(Vec::new()); room];
    device.expect("a long array of nothing", &Request::Update(bulletin), MALFORMED)?;

    // A COSE_Sign1 whose unprotected header has an unknown field, which a decoder would skip.
    let nesting = [0x82, 0x9f].repeat(limits.signed_bytes / 2 - 3);
    let nested = [&[0xd2, 0x84, 0x40, 0xa1, 0x00], &nesting[..]].concat();
    device.expect("deep nesting", &with_leader(fleet, sent, nested), MALFORMED)?;

    let largest = with_leader(fleet, sent, forgery(fleet, limits.signed_bytes)?);
    device.expect("the largest forgery", &largest, "refused bad-signature")?;
    let past = with_leader(fleet, sent, forgery(fleet, limits.signed_bytes + 1)?);
    device.expect("a larger forgery", &past, TOO_LARGE)?;

    let spare = limits.request_bytes - Request::Open(sent.slot.clone()).to_bytes()?.len();
    let swollen = sent.altered(|sent| sent.slot.slot.locked.extend(vec![0; spare - 1]));
    swollen.deliver("a swollen slot", fleet.now, device, MALFORMED)?;
    let long = sent.altered(|sent| sent.slot.path.extend(vec![0; spare - 1]));
    long.deliver("the longest path", fleet.now, device, "refused bad-path")
}

/// A COSE_Sign1 of `size` bytes, which the core copies twice before it finds the signature wrong.
fn forgery(fleet: &Fleet, size: usize) -> Result<Vec<u8>> {
    const FRAMING: usize = 76;
    let mut payload = [&[0x83, 0x01, 0x44], &fleet.trust.fleet().id().0[..4]].concat();
    payload.resize(size - FRAMING, 0);
    let mut sign1 = minicbor::Encoder::new(vec![0xd2, 0x84, 0x43, 0xa1, 0x01, 0x27, 0xa0]);
    sign1.bytes(&payload)?.bytes(&[0; 64])?;
    ensure!(sign1.writer().len() == size, "the forgery is not {size} bytes long");
    Ok(sign1.into_writer())
}

/// The request to accept `sent`, with these bytes as the leader's credential.
fn with_leader(fleet: &Fleet, sent: &Sent, credential: Vec<u8>) -> Request<'static> {
    let mut notice = sent.notice.clone();
    notice.leader = Some(Signed::from_bytes(credential));
    Request::Accept { now: fleet.now, notice }
}

fn strangers(count: usize) -> Vec<(KeyId, Role)> {
    (0..count).map(|_| (KeyId(rand::random()), Role::Class)).collect()
}
