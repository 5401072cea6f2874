//! The keys that a home holds, and which of them is current.

use std::collections::HashMap;
use std::io::Read;

use fleetkey_core::exchange::Seen;
use fleetkey_core::keys::{GroupKey, KeyName, Kind, QuerierKey};
use fleetkey_core::trust::{Credential, Name, Role};
use fleetkey_core::{
    AsOf, Error as Protocol, ExchangeId, Fingerprint, KeyId, Signed, Time, preshared,
};

use super::Home;
use crate::sealed::Address;
use crate::{Error, Key, Relay, Result, SealedFile, UnlockedFile};

/// What may be shown of a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyInfo {
    /// The exchange that made it.
    pub exchange: ExchangeId,
    /// Its epoch; 0 for a preshared key.
    pub epoch: u32,
    /// Who holds it.
    pub kind: Kind,
    /// Equal exactly where the key is.
    pub fingerprint: Fingerprint,
    /// The querier that holds it, for a querier key.
    pub querier: Option<Name>,
    /// Whether it is the newest of its holders, unexpired, and older than no revocation.
    pub current: bool,
    /// When it stops being current; [`Time::NEVER`] for a preshared key.
    pub expires: Time,
}

impl Home {
    /// Every key held, oldest first.
    pub fn keys(&self) -> Result<Vec<KeyInfo>> {
        let seen: HashMap<_, _> = self.state.memory.iter().map(|seen| (seen.name, seen)).collect();
        let mut held: Vec<_> =
            self.state.keys.iter().map(|key| (key, seen.get(&key.name()).copied())).collect();
        held.sort_by_key(|(_, seen)| {
            seen.map(|seen| (seen.revocation, seen.issued, seen.name.epoch))
        });
        let mut current = HashMap::new();
        let describe = |(wrapped, seen)| {
            let key = self.vault.unwrap(wrapped)?;
            let querier = key.querier();
            let current = *current.entry(querier).or_insert_with(|| self.current(querier).ok());
            Ok(self.info(&key, seen, current))
        };
        held.into_iter().map(describe).collect()
    }

    /// The querier key to seal under or to export from. It uses no network.
    ///
    /// A device that shares keys with several queriers must name one.
    pub fn current_key(&self, querier: Option<&Name>) -> Result<Key> {
        let querier = self.choose_querier(querier)?;
        let name = self.current(Some(querier))?;
        let key = querier_key(self.held(&name)?.ok_or_else(|| self.lacking(name))?)?;
        Ok(Key { key, address: Address { fleet: self.trust.fleet().id(), querier, name } })
    }

    /// Finds the key of `file`. One that is not held is fetched from `relay`, however old it is.
    pub fn unlock<R: Read>(
        &mut self,
        file: SealedFile<R>,
        relay: Option<&Relay>,
    ) -> Result<UnlockedFile<R>> {
        let Address { fleet, querier, name } = file.address;
        if fleet != self.trust.fleet().id() {
            return Err(Protocol::WrongFleet { what: "sealed file" }.into());
        }
        if self.role() == Role::Querier && querier != self.party.id() {
            return Err(Error::Invalid(
                "the file was sealed under another querier's key; open it in that querier's home"
                    .into(),
            ));
        }
        let installed = if name == preshared::name(&fleet, Some(querier)) {
            self.installed(Some(querier))?
        } else {
            None
        };
        let key = match (installed.or(self.held(&name)?), relay) {
            (Some(key), _) => key,
            (None, Some(relay)) if name.epoch > 0 => {
                // The newest epochs come first, so that an old one is never taken for current.
                self.refresh(relay)?;
                self.committing(|home| home.key(relay, name))?
            }
            (None, _) => return Err(self.lacking(name)),
        };
        file.unlock(&querier_key(key)?)
    }

    /// The name of the one key of `querier` (or device key, for `None`) that is fit to seal under.
    pub(crate) fn current(&self, querier: Option<KeyId>) -> Result<KeyName> {
        let (own, now) = (&self.state.own, self.clock.now());
        if now < own.not_before {
            return Err(
                Protocol::TooEarly { name: own.name.clone(), from: own.not_before, now }.into()
            );
        }
        if self.is_revoked() {
            return Err(Protocol::Revoked { name: own.name.clone() }.into());
        }
        if self.state.behind {
            return Err(Error::Behind);
        }
        let kind = kind_of(querier);
        let seen = self.state.memory.newest(querier).ok_or_else(|| {
            let open = self.state.querier.open_exchange(kind, now);
            open.map_or(Error::NoKey { kind }, |exchange| Error::Pending { kind, exchange })
        })?;
        self.check_fit(seen)?;
        let KeyName { exchange, epoch, .. } = seen.name;
        let awaited = self.state.awaited.iter().any(|(id, _)| *id == exchange);
        if awaited || self.state.querier.signed_epoch(exchange) > epoch {
            return Err(Error::Behind);
        }
        Ok(seen.name)
    }

    /// Checks that something new may be sealed under the key that `seen` describes.
    pub(crate) fn check_fit(&self, seen: &Seen) -> Result<()> {
        seen.check_fit(&self.trust, self.clock.now()).map_err(|error| match error {
            Protocol::Retired => retired(kind_of(seen.querier), seen.name),
            other => other.into(),
        })
    }

    pub(crate) fn holds(&self, name: &KeyName) -> bool {
        self.state.keys.iter().any(|wrapped| wrapped.name() == *name)
    }

    pub(crate) fn held(&self, name: &KeyName) -> Result<Option<GroupKey>> {
        let wrapped = self.state.keys.iter().find(|wrapped| wrapped.name() == *name);
        Ok(wrapped.map(|wrapped| self.vault.unwrap(wrapped)).transpose()?)
    }

    pub(crate) fn keep(&mut self, key: &GroupKey) {
        self.state.unconfirmed.retain(|name| *name != key.name());
        if !self.holds(&key.name()) {
            self.state.keys.push(self.vault.wrap(key, &mut rand::rng()));
        }
    }

    pub(crate) fn describe(&self, key: &GroupKey) -> KeyInfo {
        let seen = self.state.memory.find(&key.name()).ok().flatten();
        self.info(key, seen, self.current(key.querier()).ok())
    }

    /// A key whose header has been forgotten was retired, so it counts as long expired.
    fn info(&self, key: &GroupKey, seen: Option<&Seen>, current: Option<KeyName>) -> KeyInfo {
        let (name, querier) = (key.name(), key.querier());
        KeyInfo {
            exchange: name.exchange,
            epoch: name.epoch,
            kind: kind_of(querier),
            fingerprint: key.fingerprint(),
            querier: querier.and_then(|id| self.querier_name(id)).cloned(),
            current: current == Some(name),
            expires: seen.map_or(Time(0), |seen| seen.expires),
        }
    }

    /// Why the key `name` is not here.
    pub(crate) fn lacking(&self, name: KeyName) -> Error {
        let KeyName { exchange, epoch, .. } = name;
        match self.state.memory.find(&name) {
            Err(fork) => fork.into(),
            Ok(_) if epoch == 0 => Error::Invalid(format!(
                "{} was not given that preshared key; have the querier run `fleetkey exchange start`, and use the key from that",
                self.name()
            )),
            Ok(_) if self.state.unconfirmed.contains(&name) => {
                Error::Unconfirmed { exchange, epoch }
            }
            Ok(Some(_)) if self.role() == Role::Class => {
                Error::NoSlot { class: self.name().clone(), exchange, epoch }
            }
            Ok(_) => Error::NotHeld { exchange, epoch },
        }
    }

    /// Takes up the preshared key of the querier in `credential`, if it has one.
    pub(super) fn install_for(&mut self, credential: &Signed<Credential>) -> Result<()> {
        let querier = self.trust.admit(credential, Role::Querier, AsOf::Archive)?;
        self.note_querier(&querier, credential);
        if querier.preshared { self.install(Some(querier.id())) } else { Ok(()) }
    }

    pub(super) fn install(&mut self, querier: Option<KeyId>) -> Result<()> {
        if let Some(key) = self.installed(querier)? {
            preshared::remember(&mut self.state.memory, &self.trust.fleet().id(), querier)?;
            self.keep(&key);
        }
        Ok(())
    }

    fn installed(&self, querier: Option<KeyId>) -> Result<Option<GroupKey>> {
        let opened =
            self.state.installation.as_ref().map(|installation| installation.open(&self.party));
        Ok(opened.transpose()?.and_then(|preshared| preshared.key(querier)))
    }

    fn choose_querier(&self, wanted: Option<&Name>) -> Result<KeyId> {
        if self.role() == Role::Querier && wanted.is_none_or(|name| name == self.name()) {
            return Ok(self.party.id());
        }
        let mut usable = self.state.queriers.iter().filter(|known| {
            wanted.is_none_or(|name| *name == known.name)
                && self.state.memory.newest(Some(known.id)).is_some()
                && !self.trust.revocations().contains(&known.id)
        });
        match (usable.next(), usable.next()) {
            (Some(only), None) => Ok(only.id),
            (Some(a), Some(b)) => Err(Error::Invalid(format!(
                "this device shares keys with several queriers, such as {} and {}; name one with --querier",
                a.name, b.name
            ))),
            (None, _) => Err(Error::NoKey { kind: Kind::Querier }),
        }
    }

    fn querier_name(&self, id: KeyId) -> Option<&Name> {
        let known =
            self.state.queriers.iter().find(|known| known.id == id).map(|known| &known.name);
        known.or((id == self.party.id()).then(|| self.name()))
    }
}

pub(crate) fn querier_key(key: GroupKey) -> Result<QuerierKey> {
    match key {
        GroupKey::Querier(key) => Ok(key),
        GroupKey::Device(_) => {
            Err(Protocol::Invalid("a device key was named where only a querier key will do").into())
        }
    }
}

pub(crate) fn retired(kind: Kind, name: KeyName) -> Error {
    Error::Retired { kind, exchange: (name.epoch > 0).then_some(name.exchange) }
}

fn kind_of(querier: Option<KeyId>) -> Kind {
    if querier.is_some() { Kind::Querier } else { Kind::Device }
}
