//! The keys that a home holds, as an application sees them.

use std::collections::HashMap;
use std::io::Read;

use fleetkey_core::exchange::Seen;
use fleetkey_core::keys::{GroupKey, Kind};
use fleetkey_core::trust::Name;
use fleetkey_core::{ExchangeId, Fingerprint, Time};
use fleetkey_device::internal::{kind_of, querier_key};

use super::Home;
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
        let seen: HashMap<_, _> =
            self.inner.state.memory.iter().map(|seen| (seen.name, seen)).collect();
        let mut held: Vec<_> =
            self.inner.state.keys.iter().map(|key| (key, seen.get(&key.name()).copied())).collect();
        held.sort_by_key(|(_, seen)| {
            seen.map(|seen| (seen.revocation, seen.issued, seen.name.epoch))
        });
        let mut current = HashMap::new();
        let describe = |(wrapped, seen)| {
            let key = self.inner.vault.unwrap(wrapped)?;
            let is_current = match key.querier() {
                Some(id) => {
                    *current.entry(id).or_insert_with(|| self.inner.current(id).ok())
                        == Some(key.name())
                }
                None => self.inner.is_current(&key),
            };
            Ok(self.info(&key, seen, is_current))
        };
        held.into_iter().map(describe).collect()
    }

    /// The querier key to seal under or to export from. It uses no network.
    ///
    /// A device that shares keys with several queriers must name one.
    pub fn current_key(&self, querier: Option<&Name>) -> Result<Key> {
        let (key, address) = self.inner.current_key(querier)?;
        Ok(Key { key, address })
    }

    /// What [`Self::refresh`] would warn of by the clock alone: keys that end within 30 days.
    pub fn ending_keys(&self) -> Vec<Error> {
        self.inner.ending_keys().into_iter().map(Error::from).collect()
    }

    /// Finds the key of `file`. One that is not held is fetched from `relay`, however old it is.
    pub fn unlock<R: Read>(
        &mut self,
        file: SealedFile<R>,
        relay: Option<&Relay>,
    ) -> Result<UnlockedFile<R>> {
        let name = file.address.name;
        let key = match (self.inner.key_at_hand(&file.address)?, relay) {
            (Some(key), _) => key,
            (None, Some(relay)) => {
                let key = self.inner.fetch_old_key(&relay.client(), name);
                match self.commit() {
                    // Opening seals nothing, so it is safe without a memory of what was fetched.
                    Err(error) if !error.is_read_only() => return Err(error),
                    _ => key?,
                }
            }
            (None, None) => return Err(self.inner.lacking(name).into()),
        };
        file.unlock(&querier_key(key)?)
    }

    pub(crate) fn describe(&self, key: &GroupKey) -> KeyInfo {
        let seen = self.inner.state.memory.find(&key.name()).ok().flatten();
        self.info(key, seen, self.inner.is_current(key))
    }

    /// A key whose header has been forgotten was retired, so it counts as long expired.
    fn info(&self, key: &GroupKey, seen: Option<&Seen>, current: bool) -> KeyInfo {
        let (name, querier) = (key.name(), key.querier());
        KeyInfo {
            exchange: name.exchange,
            epoch: name.epoch,
            kind: kind_of(querier),
            fingerprint: key.fingerprint(),
            querier: querier.and_then(|id| self.inner.querier_name(id)).cloned(),
            current,
            expires: seen.map_or(Time(0), |seen| seen.expires),
        }
    }
}
