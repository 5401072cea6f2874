//! What the authority says about a class or a querier.

use alloc::{string::String, vec::Vec};
use core::{fmt, str::FromStr};

use super::Grants;
use crate::cbor::{Cbor, Read, Reader, Write, Writer, for_minicbor};
use crate::crypto::kdf::Label;
use crate::error::{Error, require};
use crate::{Message, PublicKey, Time, limits};

/// Binds a name, a role and rights to public keys, for a period.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Credential {
    /// Of two credentials for one key, keep the one with the higher serial. The other still
    /// verifies until it expires, so only a revocation takes a right away.
    #[n(0)]
    pub serial: u64,
    /// Class or querier.
    #[n(1)]
    pub role: Role,
    /// What people call it.
    #[n(2)]
    pub name: Name,
    /// Its signing key.
    #[n(3)]
    pub key: PublicKey,
    /// The first second of validity.
    #[n(4)]
    pub not_before: Time,
    /// The first second past validity.
    #[n(5)]
    pub not_after: Time,
    /// A class's standing HPKE key. Empty for a querier.
    #[cbor(n(6), with = "minicbor::bytes")]
    pub standing: Vec<u8>,
    /// Whether this party was given preshared keys.
    #[n(7)]
    pub preshared: bool,
    /// What a querier may ask. Absent for a class.
    #[n(8)]
    pub grants: Option<Grants>,
}

/// The part that a credential's holder plays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub enum Role {
    /// Devices that share one class key.
    #[n(1)]
    Class,
    /// Asks questions, and sees final results only.
    #[n(2)]
    Querier,
}

/// The name of a class or querier. It is safe to print, and to use in a command.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(String);

impl Credential {
    pub(crate) fn require_role(&self, needed: Role) -> Result<(), Error> {
        if self.role == needed {
            Ok(())
        } else {
            Err(Error::WrongRole { name: self.name.clone(), needed })
        }
    }
}

impl Message for Credential {
    const LABEL: Label = Label::Credential;
    const NAME: &'static str = "credential";
    const MAX_BYTES: usize = limits::CREDENTIAL_BYTES;
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Class => "class",
            Self::Querier => "querier",
        })
    }
}

impl Name {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Name {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let valid = text.len() <= limits::NAME_BYTES
            && text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_.:".contains(&c));
        let rule =
            "a name is 1 to 64 ASCII letters, digits or `-_.:`, and starts with a letter or digit";
        require(valid, Error::Invalid(rule))?;
        Ok(Self(text.into()))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl Read for Name {
    fn read(r: &mut Reader<'_>) -> Self {
        r.str().parse().unwrap_or_else(|_| r.refuse(Self(String::new())))
    }
}

impl Write for Name {
    fn write(&self, w: &mut Writer) {
        w.str(&self.0);
    }
}

for_minicbor!(Name);
