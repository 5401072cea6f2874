//! The keys that a home holds, and which of them is current.

use alloc::format;
use alloc::vec::Vec;

use fleetkey_core::exchange::Seen;
use fleetkey_core::keys::{GroupKey, KeyName, Kind, QuerierKey};
use fleetkey_core::policy::{self, Ring, Unfit};
use fleetkey_core::trust::{Credential, Name, Role};
use fleetkey_core::{AsOf, Error as Protocol, KeyId, Signed, preshared};

use super::{Home, Site};
use crate::error::key_words;
use crate::findings::Findings;
use crate::sealed::Address;
use crate::state::Leads as _;
use crate::{Error, Fact, Result};

impl<S: Site> Home<S> {
    /// The querier key to seal under or to export from, and what a file calls it.
    pub fn current_key(&self, querier: Option<&Name>) -> Result<(QuerierKey, Address)> {
        let querier = self.choose_querier(querier)?;
        let name = self.current(querier)?;
        let key = querier_key(self.held(&name)?.ok_or_else(|| self.lacking(name))?)?;
        Ok((key, Address { fleet: self.trust.fleet().id(), querier, name }))
    }

    /// Warnings of the keys that end within 30 days.
    #[inline(never)]
    pub fn ending_keys(&self) -> Vec<Error> {
        let is_querier = self.role() == Role::Querier;
        let mut owners = Vec::new();
        for owner in self.state.keys.iter().filter_map(|key| key.querier()) {
            if !owners.contains(&owner) {
                owners.push(owner);
            }
        }
        let own_keys = owners.into_iter().filter_map(|owner| self.state.memory.newest(Some(owner)));
        let own_device_key = (self.state.querier.open_exchange(Kind::Device, self.site.now()))
            .filter(|_| is_querier)
            .and_then(|id| self.state.memory.latest(&id));
        let ending = own_keys.chain(own_device_key).filter(|seen| {
            policy::ends_soon(seen.expires, self.site.now())
                && self.ring().check_current(seen).is_ok()
        });
        ending
            .map(|seen| Fact::KeyEndsSoon { kind: kind_of(seen.querier), at: seen.expires }.into())
            .collect()
    }

    /// The key of the file at `address`, if it takes no relay to get it.
    pub fn key_at_hand(&self, address: &Address) -> Result<Option<GroupKey>> {
        let Address { fleet, querier, name } = *address;
        if fleet != self.trust.fleet().id() {
            return Err(Protocol::WrongFleet { what: "sealed file" }.into());
        }
        if self.role() == Role::Querier && querier != self.party.id() {
            return Err(Fact::Invalid(
                "the file was sealed under another querier's key; open it in that querier's home"
                    .into(),
            )
            .into());
        }
        let is_preshared = name == preshared::name(&fleet, Some(querier));
        let installed = if is_preshared { self.installed(Some(querier))? } else { None };
        Ok(installed.or(self.held(&name)?))
    }

    /// This party's keys, for the policy to judge.
    pub fn ring(&self) -> Ring<'_> {
        let (memory, exchanges) = (&self.state.memory, &self.state.exchanges);
        Ring { trust: &self.trust, memory, exchanges, now: self.site.now() }
    }

    /// The name of the one key of `querier` that is fit to seal under.
    pub fn current(&self, querier: KeyId) -> Result<KeyName> {
        self.check_standing()?;
        let seen = self.state.memory.newest(Some(querier)).ok_or_else(|| {
            let kind = Kind::Querier;
            let open = self.state.querier.open_exchange(kind, self.site.now());
            open.map_or(Fact::NoKey { kind }, |exchange| Fact::Pending { kind, exchange })
        })?;
        self.check_current(seen).map(|()| seen.name)
    }

    /// Checks that new files and queries may use the key that `seen` describes, which must be the
    /// latest of its exchange.
    pub fn check_current(&self, seen: &Seen) -> Result<()> {
        self.ring().check_current(seen).map_err(|why| unfit(seen, why))?;
        self.check_level(seen.name)
    }

    pub fn warn_of_ending_keys(&self, findings: &mut Findings) {
        if self.clock_fault().is_none() {
            self.ending_keys().into_iter().for_each(|warning| findings.add(warning));
        }
    }

    fn check_standing(&self) -> Result<()> {
        let (own, now) = (&self.state.own, self.site.now());
        if now < own.not_before {
            Err(Protocol::TooEarly { name: own.name.clone(), from: own.not_before, now }.into())
        } else if self.is_revoked() {
            Err(Protocol::Revoked { name: own.name.clone() }.into())
        } else if self.state.behind {
            Err(Fact::Behind.into())
        } else {
            Ok(())
        }
    }

    /// Checks that no later epoch than `name` has been heard of.
    fn check_level(&self, KeyName { exchange, epoch, .. }: KeyName) -> Result<()> {
        let awaited = self.state.awaited.iter().any(|(id, _)| *id == exchange);
        if awaited || self.state.querier.signed_epoch(exchange) > epoch {
            return Err(Fact::Behind.into());
        }
        Ok(())
    }

    pub fn holds(&self, name: &KeyName) -> bool {
        self.state.keys.iter().any(|wrapped| wrapped.name() == *name)
    }

    pub fn held(&self, name: &KeyName) -> Result<Option<GroupKey>> {
        let wrapped = self.state.keys.iter().find(|wrapped| wrapped.name() == *name);
        Ok(wrapped.map(|wrapped| self.vault.unwrap(wrapped)).transpose()?)
    }

    pub(super) fn keep(&mut self, key: &GroupKey) -> Result<()> {
        self.state.unconfirmed.retain(|name| *name != key.name());
        if !self.holds(&key.name()) {
            self.state.keys.push(self.vault.wrap(key, &mut self.rng()?));
        }
        Ok(())
    }

    pub fn is_current(&self, key: &GroupKey) -> bool {
        let name = key.name();
        match key.querier() {
            Some(querier) => self.current(querier).is_ok_and(|current| current == name),
            None => {
                let is_level = self.check_standing().and_then(|()| self.check_level(name)).is_ok();
                is_level && self.ring().is_current_device_key(&name)
            }
        }
    }

    /// Why the key `name` is not here.
    pub fn lacking(&self, name: KeyName) -> Error {
        let KeyName { exchange, epoch, .. } = name;
        match self.state.memory.find(&name) {
            Err(fork) => fork.into(),
            Ok(_) if epoch == 0 => Fact::Invalid(format!(
                "{} was not given that preshared key; have the querier run `fleetkey exchange start`, and use the key from that",
                self.name()
            )).into(),
            Ok(_) if self.state.unconfirmed.contains(&name) => {
                Fact::Unconfirmed { exchange, epoch }.into()
            }
            Ok(Some(_)) if self.role() == Role::Class => {
                Fact::NoSlot { class: self.name().clone(), exchange, epoch }.into()
            }
            Ok(_) => Fact::NotHeld { exchange, epoch }.into(),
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
            self.keep(&key)?;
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
            (Some(a), Some(b)) => Err(Fact::Invalid(format!(
                "this device shares keys with several queriers, such as {} and {}; name one with --querier",
                a.name, b.name
            )).into()),
            (None, _) => Err(Fact::NoKey { kind: Kind::Querier }.into()),
        }
    }

    pub fn querier_name(&self, id: KeyId) -> Option<&Name> {
        let known =
            self.state.queriers.iter().find(|known| known.id == id).map(|known| &known.name);
        known.or((id == self.party.id()).then(|| self.name()))
    }
}

pub fn querier_key(key: GroupKey) -> Result<QuerierKey> {
    match key {
        GroupKey::Querier(key) => Ok(key),
        GroupKey::Device(_) => {
            Err(Protocol::Invalid("a device key was named where only a querier key will do").into())
        }
    }
}

pub fn retired(kind: Kind, name: KeyName) -> Error {
    Fact::Retired { kind, exchange: (name.epoch > 0).then_some(name.exchange) }.into()
}

/// Why nothing new is sealed under the key that `seen` describes.
pub fn unfit(seen: &Seen, why: Unfit) -> Error {
    let kind = kind_of(seen.querier);
    match why {
        Unfit::Retired => retired(kind, seen.name),
        Unfit::Expired(at) => Protocol::Expired { what: key_words(kind), at }.into(),
        Unfit::Closed => Fact::Closed { kind }.into(),
        Unfit::Lapsed(at) => Fact::Lapsed { kind, at }.into(),
        Unfit::PastGrace(at) => Fact::PastGrace { kind, at }.into(),
    }
}

pub fn kind_of(querier: Option<KeyId>) -> Kind {
    if querier.is_some() { Kind::Querier } else { Kind::Device }
}
