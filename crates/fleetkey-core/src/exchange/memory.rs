//! The replay memory.
//!
//! A late device adds no freshness of its own, so every header that was ever valid would be valid
//! to it for ever. It remembers instead: one header for each epoch, and which epoch is newest.

use alloc::vec::Vec;
use core::ops::Deref;

use super::Epoch;
use crate::cbor::Cbor;
use crate::error::{Error, Result, at_most, require};
use crate::keys::KeyName;
use crate::trust::Trust;
use crate::{AsOf, ExchangeId, KeyId, Time, limits};

/// Every header that a party has accepted. Store it before using a key that it admitted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Cbor)]
pub struct Memory(#[n(0)] Vec<Seen>);

/// What is remembered of one header.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Seen {
    /// The exchange, the epoch and the header's hash.
    #[n(0)]
    pub name: KeyName,
    /// The revocation list that the key was made under.
    #[n(1)]
    pub revocation: u32,
    /// Its rank among the keys of other exchanges.
    #[n(2)]
    pub issued: Time,
    /// When it stops being current.
    #[n(3)]
    pub expires: Time,
    /// The querier that holds the key, or `None` for a device key.
    #[n(4)]
    pub querier: Option<KeyId>,
}

/// An epoch that the memory has taken in. Nothing else can be opened.
#[derive(Clone, Debug)]
pub struct Accepted(Epoch);

impl Memory {
    /// Remembers `epoch`, unless another header already stands for it.
    pub fn accept(&mut self, epoch: Epoch) -> Result<Accepted> {
        let (exchange, header) = (epoch.exchange(), epoch.header());
        self.remember(Seen {
            name: epoch.name(),
            revocation: header.revocation,
            issued: header.issued,
            expires: header.expires,
            querier: exchange.key_owner(),
        })?;
        Ok(Accepted(epoch))
    }

    /// The newest key of `querier`, or the newest device key for `None`.
    ///
    /// This is the only key that may be current. If it has expired, or the party has no slot in
    /// it, then no key is: an older one never takes its place.
    ///
    /// Exchanges rank by revocation list first. A leader can put any `issued` in a header, but no
    /// list beyond the authority's, so a thief's header stops standing first once it is revoked.
    pub fn newest(&self, querier: Option<KeyId>) -> Option<&Seen> {
        self.latest(&self.top(querier)?.name.exchange)
    }

    /// The header that puts its exchange first among those of `querier`.
    pub(crate) fn top(&self, querier: Option<KeyId>) -> Option<&Seen> {
        let theirs = self.iter().filter(|seen| seen.querier == querier);
        theirs.max_by_key(|seen| (seen.revocation, seen.issued, seen.name.exchange))
    }

    /// The highest epoch seen of `exchange`.
    pub fn latest(&self, exchange: &ExchangeId) -> Option<&Seen> {
        self.iter()
            .filter(|seen| seen.name.exchange == *exchange)
            .max_by_key(|seen| seen.name.epoch)
    }

    /// What was seen for the exchange and epoch in `name`; an error if that was another header.
    pub fn find(&self, name: &KeyName) -> Result<Option<&Seen>> {
        let KeyName { exchange, epoch, .. } = *name;
        match self.iter().find(|seen| (seen.name.exchange, seen.name.epoch) == (exchange, epoch)) {
            Some(seen) if seen.name != *name => Err(Error::Fork { exchange, epoch }),
            found => Ok(found),
        }
    }

    /// Everything seen, in the order in which it came.
    pub fn iter(&self) -> impl Iterator<Item = &Seen> {
        self.0.iter()
    }

    /// Forgets the headers made under a list that a rollover has overruled, which would otherwise
    /// outrank every new key. Call it whenever [`Trust::generation`] rises.
    pub fn forget_overruled(&mut self, trust: &Trust) {
        self.0.retain(|seen| seen.revocation <= trust.revocations().number());
    }

    /// If the memory is full, forgets the headers that a revocation has retired. Replayed, they
    /// would be retired still. So revoking a leader that has filled the memory also clears it.
    pub fn make_room(&mut self, trust: &Trust) {
        if self.0.len() >= limits::REMEMBERED_EPOCHS {
            self.0.retain(|seen| !seen.is_retired(trust));
        }
    }

    /// Forgets each header that `keep` turns down. A forgotten header can be replayed, so turn down
    /// only those under which nothing would be sealed again.
    pub fn retain(&mut self, keep: impl FnMut(&Seen) -> bool) {
        self.0.retain(keep);
    }

    pub(crate) fn remember(&mut self, seen: Seen) -> Result<()> {
        if self.find(&seen.name)?.is_none() {
            at_most("replay memory", self.0.len() + 1, limits::REMEMBERED_EPOCHS)?;
            self.0.push(seen);
        }
        Ok(())
    }
}

impl Seen {
    /// Checks that something new may be sealed under this key.
    pub fn check_fit(&self, trust: &Trust, now: Time) -> Result<()> {
        require(!self.is_retired(trust), Error::Retired)?;
        AsOf::Now(now).before(self.expires, "key")
    }

    pub(crate) fn is_retired(&self, trust: &Trust) -> bool {
        let list = trust.revocations();
        // A list above the one held was overruled by a rollover: a thief signed it.
        self.revocation > list.number()
            || list.has_class_since(self.revocation)
            || self.querier.is_some_and(|id| list.contains(&id))
    }
}

impl Deref for Accepted {
    type Target = Epoch;

    fn deref(&self) -> &Epoch {
        &self.0
    }
}
