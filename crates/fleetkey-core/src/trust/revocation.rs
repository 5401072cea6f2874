//! The numbered list of revoked keys.

use alloc::vec::Vec;

use rand_core::CryptoRng;

use super::Role;
use crate::cbor::Cbor;
use crate::crypto::kdf::Label;
use crate::error::{Error, Result, require};
use crate::{KeyId, Message, limits};

/// An overruling list's number leaps by at least this much, and by less than twice this much.
const LEAP: u32 = 1 << 22;

/// Every key that the authority has revoked. The default is list 0, which is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Cbor)]
pub struct Revocations {
    #[n(0)]
    number: u32,
    /// The number of the last list that added a class.
    #[n(1)]
    last_class: u32,
    #[n(2)]
    keys: Vec<KeyId>,
}

impl Revocations {
    /// Each list has a higher number than the one before.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// Whether `key` is revoked.
    pub fn contains(&self, key: &KeyId) -> bool {
        self.keys.binary_search(key).is_ok()
    }

    /// Whether a class has been revoked since list `number`.
    ///
    /// A device sees only its own slot, so it must assume that any such class holds every key
    /// made under that list.
    pub fn has_class_since(&self, number: u32) -> bool {
        self.last_class > number
    }

    /// The next list, which adds `revoked`.
    pub fn next(&self, revoked: &[(KeyId, Role)]) -> Self {
        let mut next = self.clone();
        next.number = self.number.saturating_add(1);
        next.keys.extend(revoked.iter().map(|(key, _)| key));
        next.keys.sort_unstable();
        next.keys.dedup();
        if revoked.iter().any(|(_, role)| *role == Role::Class) {
            next.last_class = next.number;
        }
        next
    }

    /// The list that follows a theft of the authority key `stolen`, for its successor to sign.
    ///
    /// Naming that key is what lets this list drop the thief's entries. It also counts as revoking
    /// a class, since the thief may have enrolled one, and so retires the keys of every lower
    /// number. Those of higher numbers are unfit too. That leaves its own number and the next few,
    /// so it leaps to one that the thief could not foresee.
    pub fn overruling(&self, stolen: KeyId, rng: &mut dyn CryptoRng) -> Self {
        let number = self.number % (1 << 31) + LEAP + rng.next_u32() % LEAP;
        Self { number, ..self.clone() }.next(&[(stolen, Role::Class)])
    }

    /// The list that follows both this one and `other`, which grew apart. Their numbers cannot be
    /// compared, so it retires the keys made under either.
    pub fn joined(&self, other: &Self) -> Self {
        let number = self.number.max(other.number).saturating_add(1);
        let mut joined =
            Self { number, last_class: number, keys: [&*self.keys, &other.keys].concat() };
        joined.keys.sort_unstable();
        joined.keys.dedup();
        joined
    }

    /// The keys on this list that `other` lacks.
    pub fn beyond<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = KeyId> + 'a {
        self.keys.iter().copied().filter(|key| !other.contains(key))
    }

    /// Checks that this list frees no party and no group key that `held` ruled out.
    pub(super) fn check_growth(&self, held: &Self) -> Result<()> {
        let key = held.beyond(self).next();
        require(
            key.is_none() && self.last_class >= held.last_class,
            Error::Unrevokes { offered: self.number, held: held.number, key },
        )
    }

    pub(super) fn check_order(&self) -> Result<()> {
        require(self.keys.is_sorted(), Error::Malformed { what: Self::NAME })
    }
}

impl Message for Revocations {
    const LABEL: Label = Label::Revocations;
    const NAME: &'static str = "revocation list";
    const MAX_BYTES: usize = limits::KEY_LIST_BYTES;
}
