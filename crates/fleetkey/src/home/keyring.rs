//! The keys that a home holds, and which of them is current.

use std::collections::{HashMap, HashSet};
use std::io::Read;

use fleetkey_core::exchange::Seen;
use fleetkey_core::keys::{GroupKey, KeyName, Kind, QuerierKey};
use fleetkey_core::policy::{self, Ring, Unfit};
use fleetkey_core::trust::{Credential, Name, Role};
use fleetkey_core::{
    AsOf, Error as Protocol, ExchangeId, Fingerprint, KeyId, Signed, Time, preshared,
};

use super::{Findings, Home};
use crate::error::key_words;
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
    /// Whether new files or queries are sealed under it. Each querier has at most one current key
    /// of each kind, beside a preshared device key.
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
            let is_current = match key.querier() {
                Some(id) => {
                    *current.entry(id).or_insert_with(|| self.current(id).ok()) == Some(key.name())
                }
                None => self.is_current(&key),
            };
            Ok(self.info(&key, seen, is_current))
        };
        held.into_iter().map(describe).collect()
    }

    /// The querier key to seal under or to export from. It uses no network.
    ///
    /// A device that shares keys with several queriers must name one.
    pub fn current_key(&self, querier: Option<&Name>) -> Result<Key> {
        let querier = self.choose_querier(querier)?;
        let name = self.current(querier)?;
        let key = querier_key(self.held(&name)?.ok_or_else(|| self.lacking(name))?)?;
        Ok(Key { key, address: Address { fleet: self.trust.fleet().id(), querier, name } })
    }

    /// What [`Self::refresh`] would warn of by the clock alone: keys that end within 30 days.
    pub fn ending_keys(&self) -> Vec<Error> {
        let is_querier = self.role() == Role::Querier;
        let owners = self.state.keys.iter().filter_map(|key| key.querier()).collect::<HashSet<_>>();
        let own_keys = owners.into_iter().filter_map(|owner| self.state.memory.newest(Some(owner)));
        let own_device_key = (self.state.querier.open_exchange(Kind::Device, self.clock.now()))
            .filter(|_| is_querier)
            .and_then(|id| self.state.memory.latest(&id));
        let ending = own_keys.chain(own_device_key).filter(|seen| {
            policy::ends_soon(seen.expires, self.clock.now())
                && self.ring().check_current(seen).is_ok()
        });
        ending
            .map(|seen| Error::KeyEndsSoon { kind: kind_of(seen.querier), at: seen.expires })
            .collect()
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
                let caught_up = self.catch_up(relay, &mut Findings::default());
                let key = caught_up.and_then(|_| self.key(relay, name));
                match self.commit() {
                    // Opening seals nothing, so it is safe without a memory of what was fetched.
                    Err(error) if !error.is_read_only() => return Err(error),
                    _ => key?,
                }
            }
            (None, _) => return Err(self.lacking(name)),
        };
        file.unlock(&querier_key(key)?)
    }

    /// This party's keys, for the policy to judge.
    pub(crate) fn ring(&self) -> Ring<'_> {
        let (memory, exchanges) = (&self.state.memory, &self.state.exchanges);
        Ring { trust: &self.trust, memory, exchanges, now: self.clock.now() }
    }

    /// The name of the one key of `querier` that is fit to seal under.
    fn current(&self, querier: KeyId) -> Result<KeyName> {
        self.check_standing()?;
        let seen = self.state.memory.newest(Some(querier)).ok_or_else(|| {
            let kind = Kind::Querier;
            let open = self.state.querier.open_exchange(kind, self.clock.now());
            open.map_or(Error::NoKey { kind }, |exchange| Error::Pending { kind, exchange })
        })?;
        self.check_current(seen).map(|()| seen.name)
    }

    /// Checks that new files and queries may use the key that `seen` describes, which must be the
    /// latest of its exchange.
    pub(crate) fn check_current(&self, seen: &Seen) -> Result<()> {
        self.ring().check_current(seen).map_err(|why| unfit(seen, why))?;
        self.check_level(seen.name)
    }

    pub(crate) fn warn_of_ending_keys(&self, findings: &mut Findings) {
        if self.clock_fault().is_none() {
            self.ending_keys().into_iter().for_each(|warning| findings.add(warning));
        }
    }

    fn check_standing(&self) -> Result<()> {
        let (own, now) = (&self.state.own, self.clock.now());
        if now < own.not_before {
            Err(Protocol::TooEarly { name: own.name.clone(), from: own.not_before, now }.into())
        } else if self.is_revoked() {
            Err(Protocol::Revoked { name: own.name.clone() }.into())
        } else if self.state.behind {
            Err(Error::Behind)
        } else {
            Ok(())
        }
    }

    /// Checks that no later epoch than `name` has been heard of.
    fn check_level(&self, KeyName { exchange, epoch, .. }: KeyName) -> Result<()> {
        let awaited = self.state.awaited.iter().any(|(id, _)| *id == exchange);
        if awaited || self.state.querier.signed_epoch(exchange) > epoch {
            return Err(Error::Behind);
        }
        Ok(())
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
        self.info(key, seen, self.is_current(key))
    }

    fn is_current(&self, key: &GroupKey) -> bool {
        let name = key.name();
        match key.querier() {
            Some(querier) => self.current(querier).is_ok_and(|current| current == name),
            None => {
                let is_level = self.check_standing().and_then(|()| self.check_level(name)).is_ok();
                is_level && self.ring().is_current_device_key(&name)
            }
        }
    }

    /// A key whose header has been forgotten was retired, so it counts as long expired.
    fn info(&self, key: &GroupKey, seen: Option<&Seen>, current: bool) -> KeyInfo {
        let (name, querier) = (key.name(), key.querier());
        KeyInfo {
            exchange: name.exchange,
            epoch: name.epoch,
            kind: kind_of(querier),
            fingerprint: key.fingerprint(),
            querier: querier.and_then(|id| self.querier_name(id)).cloned(),
            current,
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

/// Why nothing new is sealed under the key that `seen` describes.
pub(crate) fn unfit(seen: &Seen, why: Unfit) -> Error {
    let kind = kind_of(seen.querier);
    match why {
        Unfit::Retired => retired(kind, seen.name),
        Unfit::Expired(at) => Protocol::Expired { what: key_words(kind), at }.into(),
        Unfit::Closed => Error::Closed { kind },
        Unfit::Lapsed(at) => Error::Lapsed { kind, at },
        Unfit::PastGrace(at) => Error::PastGrace { kind, at },
    }
}

fn kind_of(querier: Option<KeyId>) -> Kind {
    if querier.is_some() { Kind::Querier } else { Kind::Device }
}
