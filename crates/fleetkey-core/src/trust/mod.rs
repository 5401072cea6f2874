//! Whom a party believes: the pinned authority, and what it has signed.

mod application;
mod credential;
mod fleet;
mod grants;
mod revocation;

use alloc::vec::Vec;
use core::ops::Deref;

pub use application::{Applicant, Application};
pub use credential::{Credential, Name, Role};
pub use fleet::{Fleet, Rollover};
pub use grants::{Grant, Grants};
pub use revocation::Revocations;

use crate::cbor::Cbor;
use crate::error::{Error, Result, at_most, require};
use crate::{AsOf, FleetId, KeyId, Message, PublicKey, Signed, Verified, limits};

/// A party's view of its fleet. It only ever moves forward.
#[derive(Clone, Debug)]
pub struct Trust {
    fleet: Fleet,
    authority: PublicKey,
    /// The key before `authority`, kept to tell a stale message from a forged one.
    retired: Option<PublicKey>,
    /// Every key before `authority`.
    former: Vec<KeyId>,
    revocations: Revocations,
    bulletin: Bulletin,
    /// Credentials that `authority` was found to have signed, oldest first.
    checked: Vec<(Signed<Credential>, Verified<Credential>)>,
}

/// All that the authority has said since it founded the fleet, credentials aside.
#[derive(Clone, Debug, Default, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Bulletin {
    /// Every change of authority key, oldest first.
    #[n(0)]
    pub rollovers: Vec<Signed<Rollover>>,
    /// The newest revocation list, signed with the newest key. Absent until there is one.
    #[n(1)]
    pub revocations: Option<Signed<Revocations>>,
}

/// A credential that is authentic, unrevoked, in date and of the role that was asked for.
#[derive(Clone, Debug)]
pub struct Member {
    credential: Verified<Credential>,
    id: KeyId,
    fleet: FleetId,
}

impl Trust {
    /// Pins `fleet`.
    pub fn new(fleet: Fleet) -> Self {
        Self {
            authority: fleet.founding_key().clone(),
            retired: None,
            former: Vec::new(),
            revocations: Revocations::default(),
            bulletin: Bulletin::default(),
            checked: Vec::new(),
            fleet,
        }
    }

    /// Follows the authority's rollovers and takes its revocation list: all of it, or none.
    pub fn update(&mut self, bulletin: &Bulletin) -> Result<()> {
        at_most("chain of rollovers", bulletin.rollovers.len(), limits::ROLLOVERS)?;
        if *bulletin == self.bulletin {
            return Ok(());
        }
        let mut next = self.clone();
        for signed in bulletin.rollovers.iter().skip(self.bulletin.rollovers.len()) {
            let rollover = next.authentic(signed)?;
            require(
                rollover.generation == next.generation() + 1,
                Error::Replayed { what: "rollover" },
            )?;
            next.former.push(next.authority.id(&self.fleet.id()));
            next.retired = Some(core::mem::replace(&mut next.authority, rollover.key.clone()));
            next.bulletin.rollovers.push(signed.clone());
            next.checked.clear();
        }

        let held = self.revocations.number();
        let signed =
            bulletin.revocations.as_ref().ok_or(Error::OldRevocations { offered: 0, held })?;
        let list = next.authentic(signed)?;
        list.check_order()?;
        // A new key overrules any number, since a thief of the old one may have run it up.
        let newer = (next.generation(), list.number()) > (self.generation(), held);
        require(
            newer || *list == self.revocations,
            Error::OldRevocations { offered: list.number(), held },
        )?;
        next.revocations = (*list).clone();
        if !next.overrules(self.generation()) {
            list.check_growth(&self.revocations)?;
        }
        next.bulletin.revocations = Some(signed.clone());
        *self = next;
        Ok(())
    }

    /// Checks everything about a credential that does not depend on what it signed.
    pub fn admit(&self, signed: &Signed<Credential>, role: Role, as_of: AsOf) -> Result<Member> {
        self.admit_verified(self.credential(signed)?, role, as_of)
    }

    /// Checks only that the authority signed this credential, so that even a lapsed one can be named.
    pub fn credential(&self, signed: &Signed<Credential>) -> Result<Verified<Credential>> {
        match self.checked.iter().find(|(known, _)| known == signed) {
            Some((_, verified)) => Ok(verified.clone()),
            None => self.authentic(signed),
        }
    }

    /// Like [`Self::credential`], and later checks of the same bytes cost no signature. Revocation,
    /// role and dates are still checked each time.
    #[doc(hidden)]
    pub fn remember(&mut self, signed: &Signed<Credential>) -> Result<Verified<Credential>> {
        const REMEMBERED: usize = 4;
        let verified = self.credential(signed)?;
        self.checked.retain(|(known, _)| known != signed);
        self.checked.drain(..(self.checked.len() + 1).saturating_sub(REMEMBERED));
        self.checked.push((signed.clone(), verified.clone()));
        Ok(verified)
    }

    /// The rest of [`Self::admit`], for a credential that [`Self::credential`] returned.
    pub fn admit_verified(
        &self,
        credential: Verified<Credential>,
        role: Role,
        as_of: AsOf,
    ) -> Result<Member> {
        let id = self.check_standing(&credential, role, as_of)?;
        Ok(Member { credential, id, fleet: self.fleet.id() })
    }

    /// All that can change about a credential once it is signed. Gives the name of its key.
    pub(crate) fn check_standing(
        &self,
        credential: &Credential,
        role: Role,
        as_of: AsOf,
    ) -> Result<KeyId> {
        let name = || credential.name.clone();
        let id = credential.key.id(&self.fleet.id());
        credential.require_role(role)?;
        if self.revocations.contains(&id) {
            return Err(Error::Revoked { name: name() });
        }
        match as_of {
            AsOf::Now(now) if now < credential.not_before => {
                Err(Error::TooEarly { name: name(), from: credential.not_before, now })
            }
            AsOf::Now(now) if now >= credential.not_after => {
                Err(Error::CredentialExpired { name: name(), at: credential.not_after })
            }
            _ => Ok(id),
        }
    }

    /// The pinned fleet.
    pub fn fleet(&self) -> &Fleet {
        &self.fleet
    }

    /// The authority's current key.
    pub fn authority(&self) -> &PublicKey {
        &self.authority
    }

    /// Whether `key` is the authority's, or once was.
    pub fn is_or_was_authority(&self, key: &PublicKey) -> bool {
        *key == self.authority || self.former.contains(&key.id(&self.fleet.id()))
    }

    /// Whether the revocation list declares stolen the former authority key of `generation`, or a
    /// later one. Only then may it take back what was revoked under that key.
    pub fn overrules(&self, generation: u32) -> bool {
        self.former.iter().skip(generation as usize).any(|key| self.revocations.contains(key))
    }

    /// How many times the authority has changed its key.
    pub fn generation(&self) -> u32 {
        self.bulletin.rollovers.len() as u32
    }

    /// The newest revocation list seen.
    pub fn revocations(&self) -> &Revocations {
        &self.revocations
    }

    /// What to store: [`Self::new`] and [`Self::update`] rebuild this view from it.
    pub fn bulletin(&self) -> &Bulletin {
        &self.bulletin
    }

    /// A message that was made under list `needed` is not acted on with an older list, which a
    /// relay could serve to keep a revoked party in good standing.
    pub(crate) fn require_revocations(&self, needed: u32) -> Result<()> {
        let held = self.revocations.number();
        require(held >= needed, Error::MissingRevocations { needed, held })
    }

    /// Checks `signed` under every key that the authority has had, and says which generation's it
    /// was. A former key may have leaked, so the caller must judge what that is worth.
    pub(crate) fn once_authentic<T: Message>(
        &self,
        signed: &Signed<T>,
    ) -> Result<(u32, Verified<T>)> {
        let later = self.bulletin.rollovers.iter().filter_map(|one| Some(one.claims().ok()?.key));
        let mut keys = (0..).zip([self.fleet.founding_key().clone()].into_iter().chain(later));
        keys.find_map(|(generation, key)| {
            Some((generation, signed.verify(&self.fleet.id(), &key).ok()?))
        })
        .ok_or(Error::BadSignature { what: T::NAME })
    }

    pub(crate) fn authentic<T: Message>(&self, signed: &Signed<T>) -> Result<Verified<T>> {
        let fleet = self.fleet.id();
        signed.verify(&fleet, &self.authority).map_err(|error| match &self.retired {
            Some(key) if signed.verify(&fleet, key).is_ok() => {
                Error::RetiredAuthority { what: T::NAME }
            }
            _ => error,
        })
    }
}

impl Member {
    /// The name of this member's key.
    pub fn id(&self) -> KeyId {
        self.id
    }

    /// Checks that this member signed `signed`.
    pub(crate) fn verify<T: Message>(&self, signed: &Signed<T>) -> Result<Verified<T>> {
        signed.verify(&self.fleet, &self.credential.key)
    }
}

impl Deref for Member {
    type Target = Credential;

    fn deref(&self) -> &Credential {
        &self.credential
    }
}
