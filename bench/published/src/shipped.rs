//! fleetkey itself, with a querier key, in the setting of Table 1: one device of each class takes
//! every step, and keeps what it has computed from one step to the next.
//!
//! Only what passes through a `KeyHolder` can be counted from outside `fleetkey-core`. The rest is
//! in [`read_from_code`].

use anyhow::Result;
use fleetkey_core::exchange::{Epoch, Exchange, Mode, Opened, open, reopen};
use fleetkey_core::keys::{GroupKey, Kind};
use fleetkey_core::{Fingerprint, Suite};
use synthetic::{Actor, TODAY, Uses, World};

use crate::meter::Counts;
use crate::session::{Cost, Session};

/// Runs an exchange with `m` classes. As in the paper, making the SID known is not a round.
pub fn run(mode: Mode, m: usize) -> Result<Cost<Uses>> {
    let (world, rng) = (World::new(Suite::X25519, m)?, &mut synthetic::rng(u64::MAX));
    // Enrolment is not part of a run.
    world.classes.iter().for_each(|class| _ = class.take_uses());
    let mut session = Session::new(&world.querier, &world.classes);
    let run = session.leader(|_| world.announce(Kind::Querier, mode, rng))?;

    let step_1 = session.devices(0..m, |class, _| {
        let exchange = Exchange::verify(&world.trust, &run.announcement, TODAY)?;
        Ok((class.candidate(&exchange)?, exchange))
    })?;
    let (candidates, exchanges): (Vec<_>, Vec<_>) = step_1.into_iter().unzip();
    let candidates = session.round(candidates);

    let (finished, epoch, own) = session.leader(|querier| {
        let finished = world.finish(&run.exchange, 1, &candidates, rng)?;
        let epoch = world.accept(run.exchange.clone(), &finished.header)?;
        let own = reopen(&querier.party, &epoch)?;
        anyhow::Ok((finished, epoch, own))
    })?;
    let slots = world.classes.iter().map(|class| class.slot(&epoch, &finished));
    let slots = session.round(slots.collect::<Result<Vec<_>>>()?);

    let opened =
        session.devices(exchanges.into_iter().zip(&slots), |class, (exchange, slot)| {
            Ok(open(&class.party, &world.accept(exchange, &finished.header)?, slot)?)
        })?;
    let (key, keys) = match mode {
        Mode::Confirmed => confirm(&mut session, &world, &epoch, own, opened)?,
        _ => (synthetic::key(own)?, opened.into_iter().map(synthetic::key).collect::<Result<_>>()?),
    };
    let keys: Vec<Fingerprint> = keys.iter().map(GroupKey::fingerprint).collect();
    session.conclude(&key.fingerprint(), &keys, |class| class.take_uses())
}

/// A device's operations other than its own signatures and MACs. **Not counted at run time.**
///
/// The Merkle path is taken at its longest. `docs/paper.md` itemises every term.
pub fn read_from_code(mode: Mode, m: usize) -> Counts {
    let path = m.next_power_of_two().ilog2() as usize;
    let adaptive = Counts { exp: 3, hash: 8 + path, sig: 3, per: 0, psf: 0 };
    let parties = m + 1;
    match mode {
        Mode::Confirmed => Counts {
            hash: adaptive.hash + 4 + 3 * parties,
            sig: adaptive.sig + 2 * parties,
            per: 2 * parties,
            psf: 2 * parties + 3,
            ..adaptive
        },
        _ => adaptive,
    }
}

/// Rounds 3 and 4.
fn confirm(
    session: &mut Session<&Actor>,
    world: &World,
    epoch: &Epoch,
    own: Opened,
    opened: Vec<Opened>,
) -> Result<(GroupKey, Vec<GroupKey>)> {
    let own = synthetic::unconfirmed(own)?;
    let theirs = opened.into_iter().map(synthetic::unconfirmed).collect::<Result<Vec<_>>>()?;

    let mut sent =
        session.devices(&theirs, |class, rho| Ok(class.certified(rho.nonce(&class.party)?)))?;
    sent.push(session.leader(|querier| own.nonce(&querier.party).map(|n| querier.certified(n)))?);
    // The relay checks and sorts the messages, on nobody's clock.
    let lines = sent.iter().map(|nonce| epoch.check_nonce(&world.trust, nonce, TODAY));
    let mut nonces = lines.collect::<Result<Vec<_>, _>>()?;
    nonces.sort_by_key(|line| line.party);
    let nonces = session.round(nonces);

    let mut sent = session
        .devices(&theirs, |class, rho| Ok(class.certified(rho.confirm(&class.party, &nonces)?)))?;
    let message = session.leader(|querier| own.confirm(&querier.party, &nonces))?;
    sent.push(world.querier.certified(message));
    let mut sent: Vec<_> = world.classes.iter().chain([&world.querier]).zip(sent).collect();
    sent.sort_by_key(|(actor, _)| actor.party.id());
    let confirmations: Vec<_> = session.round(sent.into_iter().map(|(_, sent)| sent).collect());

    let trust = &world.trust;
    let keys = session.devices(&theirs, |class, rho| {
        Ok(rho.accept(trust, &class.party, &nonces, &confirmations)?)
    })?;
    let key =
        session.leader(|querier| own.accept(trust, &querier.party, &nonces, &confirmations))?;
    Ok((key, keys))
}
