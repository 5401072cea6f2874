//! The numbered list of revoked keys.

use alloc::vec::Vec;

use minicbor::{Decode, Encode};

use super::Role;
use crate::crypto::kdf::Label;
use crate::error::{Error, Result, require};
use crate::{KeyId, Message, limits};

/// Every key that the authority has revoked. The default is list 0, which is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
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

    pub(super) fn check_order(&self) -> Result<()> {
        require(self.keys.is_sorted(), Error::Malformed { what: Self::NAME })
    }
}

impl Message for Revocations {
    const LABEL: Label = Label::Revocations;
    const NAME: &'static str = "revocation list";
    const MAX_BYTES: usize = limits::KEY_LIST_BYTES;
}
