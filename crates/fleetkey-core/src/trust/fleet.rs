//! The founding statement that every party pins, and changes of the authority's key.

use alloc::vec::Vec;

use crate::cbor::Cbor;
use crate::crypto::kdf::{self, Label};
use crate::wire::{self, VERSION};
use crate::{FleetId, Message, PublicKey, Result, Suite};

/// A fleet: its first authority key, its suite, and whether keys are installed at manufacture.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fleet {
    charter: Charter,
    id: FleetId,
}

#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
struct Charter {
    #[n(0)]
    version: u32,
    #[n(1)]
    authority: PublicKey,
    #[n(2)]
    suite: Suite,
    #[n(3)]
    preshared: bool,
}

/// The authority's old key hands over to a new one.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Rollover {
    /// 1 for the first change of key.
    #[n(0)]
    pub generation: u32,
    /// The new key.
    #[n(1)]
    pub key: PublicKey,
}

impl Fleet {
    /// Founds a fleet.
    pub fn new(authority: PublicKey, suite: Suite, preshared: bool) -> Self {
        Self::of(Charter { version: VERSION, authority, suite, preshared })
    }

    /// Reads what [`Self::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        wire::check_version(bytes, VERSION, "fleet")?;
        wire::decode_exact(bytes, "fleet").map(Self::of)
    }

    /// The founding statement, which is public.
    pub fn to_bytes(&self) -> Vec<u8> {
        wire::encode(&self.charter)
    }

    /// The hash of the founding statement.
    pub fn id(&self) -> FleetId {
        self.id
    }

    /// The fleet's one suite.
    pub fn suite(&self) -> Suite {
        self.charter.suite
    }

    /// Whether the authority installs keys at manufacture.
    pub fn is_preshared(&self) -> bool {
        self.charter.preshared
    }

    pub(super) fn founding_key(&self) -> &PublicKey {
        &self.charter.authority
    }

    fn of(charter: Charter) -> Self {
        let id = kdf::hash(Label::FleetId, &FleetId::default(), &[&wire::encode(&charter)]);
        Self { charter, id: FleetId(id.0) }
    }
}

impl Rollover {
    /// The statement that makes `key` the authority's key number `generation`.
    pub fn new(generation: u32, key: PublicKey) -> Self {
        Self { generation, key }
    }
}

impl Message for Rollover {
    const LABEL: Label = Label::Rollover;
    const NAME: &'static str = "rollover";
}
