//! Step 3: any device of a class with a slot derives the key, however late it comes.

use super::{Accepted, Epoch, Mode, ProvenSlot, Unconfirmed, epoch};
use crate::error::{Error, Result, require};
use crate::keys::GroupKey;
use crate::{Party, Secret};

/// Derives the key of `epoch` from this class's slot. It returns the leader's key or an error.
pub fn open(class: &Party, epoch: &Accepted, slot: &ProvenSlot) -> Result<Opened> {
    require(slot.slot.class == class.id(), Error::WrongSlot)?;
    let slot = slot.verify(epoch.header())?;
    let r = match epoch.exchange().terms().mode {
        Mode::Wrapped => epoch.lock().unwrap(class, slot)?,
        _ => epoch.lock().unmask(class, slot)?,
    };
    conclude(epoch, &r)
}

/// The querier's way to its own key, from the header alone. So a home that was restored from a
/// backup, or that lost a race with its own copy, still agrees with the fleet.
pub fn reopen(querier: &Party, epoch: &Accepted) -> Result<Opened> {
    let (exchange, header) = (epoch.exchange(), epoch.header());
    let leads = exchange.key_owner() == Some(querier.id());
    let masked = header.querier_slot.filter(|_| leads).ok_or(Error::NotLeader)?;
    conclude(epoch, &epoch.lock().for_querier(querier, &header.root, &masked)?)
}

/// What a slot yields.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "it is matched at once, never stored")]
pub enum Opened {
    /// The key, ready for use.
    Key(GroupKey),
    /// In confirmed mode: a secret that is good for nothing but the two further rounds.
    Unconfirmed(Unconfirmed),
}

fn conclude(epoch: &Epoch, r: &Secret) -> Result<Opened> {
    let (exchange, header) = (epoch.exchange(), epoch.header());
    let key = epoch::key(exchange, header.epoch, &header.root, r);
    require(epoch::check(exchange, &key) == header.check, Error::BadCheck)?;
    Ok(match exchange.terms().mode {
        Mode::Confirmed => Opened::Unconfirmed(Unconfirmed::new(epoch.clone(), key)),
        _ => Opened::Key(GroupKey::of_epoch(epoch, key)),
    })
}
