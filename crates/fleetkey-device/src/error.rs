//! What can go wrong in a visit. No error holds a secret.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::ops::Deref;
use core::time::Duration;

use fleetkey_core::keys::Kind;
use fleetkey_core::trust::Name;
use fleetkey_core::{Error as Protocol, ExchangeId, QueryId, Time};

/// The result of anything in this crate.
pub type Result<T, E = Error> = core::result::Result<T, E>;

/// What starts the type of each of a relay's problem documents.
const PROBLEM: &[u8] = b"urn:fleetkey:problem:";

/// Why a step failed, or what a visit has to report. It dereferences to its [`Fact`].
///
/// That is boxed, since passing it up by value would take a tenth of a chip's flash.
#[derive(Debug, PartialEq)]
pub struct Error(Box<Fact>);

/// What an [`Error`] is, for a program. A chip has no room for sentences, so they are shown as their
/// [codes](Self::code); `fleetkey::Error` has the same variants, each with its cure.
#[derive(Debug, PartialEq)]
#[non_exhaustive]
pub enum Fact {
    /// A message was refused.
    Protocol(Protocol),
    /// An argument or a class file will not do, and why.
    Invalid(String),
    /// Storage, randomness or the transport failed. It ends a visit.
    Platform(Cause),
    /// The rows could not be read, so the query is left for the next visit.
    Rows(Cause),
    /// What was stored is not this device's state.
    Damaged,
    /// The relay is busy, or something else answered in its place. It ends a visit.
    Unreachable { status: u16 },
    /// The relay's refusal, with the start of its problem document.
    Refused { status: u16, body: Vec<u8> },
    /// The relay lacks what was seen here.
    Rollback { lacks: String, cure: String },
    /// The relay has deleted an old epoch.
    PastRetention { what: String, retention: Option<Duration> },
    /// There is no such key yet.
    NoKey { kind: Kind },
    /// There is none yet, but an exchange for one is open.
    Pending { kind: Kind, exchange: ExchangeId },
    /// The query is under a key that this class was not given.
    NotAsked { query: QueryId },
    /// This class was left out of an epoch.
    NoSlot { class: Name, exchange: ExchangeId, epoch: u32 },
    /// Others hold up an epoch's confirmation.
    Unconfirmed { exchange: ExchangeId, epoch: u32 },
    /// The key predates a revocation.
    Retired { kind: Kind, exchange: Option<ExchangeId> },
    /// The key has to be fetched from a relay.
    NotHeld { exchange: ExchangeId, epoch: u32 },
    /// A newer key or revocation has been heard of, and not fetched.
    Behind,
    /// This party's credential ends within 30 days.
    ExpiresSoon { name: Name, at: Time },
    /// So does a key.
    KeyEndsSoon { kind: Kind, at: Time },
    /// The key's exchange is closed.
    Closed { kind: Kind },
    /// The credential of one of the key's holders has ended.
    Lapsed { kind: Kind, at: Time },
    /// The key was replaced too long ago to answer under.
    PastGrace { kind: Kind, at: Time },
    /// This clock and the relay's are more than a day apart.
    ClocksDisagree { own: Time, relay: Time, would_lead: bool },
    /// Another device with this identity has answered.
    Copied { query: QueryId },
    /// The relay's revocation list no longer revokes this party.
    Unrevoked { name: Name },
    /// It undoes part of an earlier list, and the relay cannot say whose revocation.
    RevocationsLost,
    /// An epoch or a batch is beyond this device's [limits](crate::Limits), so it is left to another.
    LeftToOthers,
    /// This unit's class has a new key, which a visit has yet to take.
    HandoverDue,
}

/// An application's own error, on its way back to the application.
#[derive(Debug)]
pub struct Cause(pub Box<dyn core::error::Error + Send + Sync>);

impl Fact {
    /// A stable word for this kind of error.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Protocol(error) => error.code(),
            Self::Invalid(_) => "invalid",
            Self::Platform(_) => "platform",
            Self::Rows(_) => "rows",
            Self::Damaged => "damaged",
            Self::Unreachable { .. } => "unreachable",
            Self::Refused { .. } => "refused",
            Self::Rollback { .. } => "rollback",
            Self::PastRetention { .. } => "past-retention",
            Self::NoKey { .. } | Self::Pending { .. } => "no-key",
            Self::NotAsked { .. } => "not-asked",
            Self::NoSlot { .. } => "no-slot",
            Self::Unconfirmed { .. } => "unconfirmed",
            Self::Retired { .. } => "retired",
            Self::NotHeld { .. } => "not-held",
            Self::Behind => "behind",
            Self::ExpiresSoon { .. } => "expires-soon",
            Self::KeyEndsSoon { .. } => "key-ends-soon",
            Self::Closed { .. } => "closed",
            Self::Lapsed { .. } => "lapsed",
            Self::PastGrace { .. } => "past-grace",
            Self::ClocksDisagree { .. } => "clocks-disagree",
            Self::Copied { .. } => "copied",
            Self::Unrevoked { .. } | Self::RevocationsLost => "unrevokes",
            Self::LeftToOthers => "left-to-others",
            Self::HandoverDue => "handover-due",
        }
    }

    /// The status and the code of a refusal by the relay itself, and not by a proxy.
    ///
    /// The code is searched for. A JSON parser's recursion would give a relay the chip's stack.
    pub(crate) fn refusal(&self) -> Option<(u16, &[u8])> {
        let Self::Refused { status, body } = self else { return None };
        let start = body.windows(PROBLEM.len()).position(|text| text == PROBLEM)?;
        Some((*status, body.get(start + PROBLEM.len()..)?.split(|byte| *byte == b'"').next()?))
    }

    pub(crate) fn is_too_large(&self) -> bool {
        matches!(self, Self::Protocol(Protocol::TooLarge { .. }))
    }
}

impl From<Protocol> for Error {
    #[inline(never)]
    fn from(error: Protocol) -> Self {
        Fact::Protocol(error).into()
    }
}

impl From<Fact> for Error {
    #[inline(never)]
    fn from(fact: Fact) -> Self {
        Self(Box::new(fact))
    }
}

impl From<Error> for Fact {
    fn from(error: Error) -> Self {
        *error.0
    }
}

impl Deref for Error {
    type Target = Fact;

    fn deref(&self) -> &Fact {
        &self.0
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &**self {
            Fact::Protocol(error) => error.fmt(f),
            Fact::Invalid(reason) => f.write_str(reason),
            Fact::Platform(cause) | Fact::Rows(cause) => cause.0.fmt(f),
            _ => f.write_str(self.code()),
        }
    }
}

impl core::error::Error for Error {}

/// Nothing is known of a cause, so no two count as the same.
impl PartialEq for Cause {
    fn eq(&self, _: &Self) -> bool {
        false
    }
}

pub fn key_words(kind: Kind) -> &'static str {
    match kind {
        Kind::Querier => "querier key",
        Kind::Device => "device key",
    }
}
