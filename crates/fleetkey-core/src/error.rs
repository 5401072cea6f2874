//! Every way in which a message can be refused.

use alloc::string::String;

use crate::trust::{Name, Role};
use crate::{ExchangeId, KeyId, Time};

/// The result of a protocol step.
pub type Result<T, E = Error> = core::result::Result<T, E>;

/// Why a protocol step refused its input. A step that fails changes no state.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its documentation")]
pub enum Error {
    #[error("the {what} is cut short; get a whole copy")]
    Truncated { what: &'static str },
    #[error("the {what} is not in fleetkey's format; get a fresh copy")]
    Malformed { what: &'static str },
    #[error("the {what} is too large: {size}, and the limit is {limit}")]
    TooLarge { what: &'static str, size: usize, limit: usize },
    #[error(
        "the {what} has format version {version}, which this build cannot read; upgrade fleetkey"
    )]
    Version { what: &'static str, version: u32 },
    #[error("this build has no support for {0}; use a build with that feature")]
    Unsupported(&'static str),
    #[error("{0}")]
    Invalid(&'static str),
    #[error("the key holder failed: {0}")]
    Holder(String),

    #[error("the {what} belongs to another fleet; check the home and the relay's URL")]
    WrongFleet { what: &'static str },
    #[error("the signature on the {what} is wrong: it was forged or altered; get a fresh copy")]
    BadSignature { what: &'static str },
    #[error(
        "the {what} was signed with a retired authority key; sync after `fleetkey authority publish`"
    )]
    RetiredAuthority { what: &'static str },
    #[error("the {what} expired at {at}; {}", after_expiry(what))]
    Expired { what: &'static str, at: Time },
    #[error(
        "the credential of {name} expired at {at}; run `fleetkey authority renew {name}`, then `fleetkey authority publish`"
    )]
    CredentialExpired { name: Name, at: Time },
    #[error(
        "it is too early for the credential of {name}: it starts at {from} and this clock says {now}; set the clock"
    )]
    TooEarly { name: Name, from: Time, now: Time },
    #[error("{name} is revoked; it needs a new key and a new credential from the authority")]
    Revoked { name: Name },
    #[error("{name} is not a {needed}, and only a {needed} may do this")]
    WrongRole { name: Name, needed: Role },
    #[error(
        "revocation list {offered} is older than list {held}, already held; run `fleetkey authority publish`"
    )]
    OldRevocations { offered: u32, held: u32 },
    #[error(
        "revocation list {needed} is in force and only list {held} is here; run `fleetkey authority publish`, then sync"
    )]
    MissingRevocations { needed: u32, held: u32 },
    #[error("the {what} is for another suite than the fleet's, and a fleet never changes suite")]
    WrongSuite { what: &'static str },

    #[error(
        "the {what} belongs to another exchange, epoch or query: it was replayed or misfiled; sync again"
    )]
    Replayed { what: &'static str },
    #[error("only the querier that announced this exchange may lead it")]
    NotLeader,
    #[error("the public key is weak or invalid; make a new one")]
    WeakKey,
    #[error("no class can be given a slot yet; sync one device of each class, then try again")]
    NoShares,
    #[error(
        "no class can be given a slot yet: {count} refused, and no other has sent a share; the first refusal: {first}"
    )]
    AllRefused { count: usize, first: String },
    #[error("the slot is another class's; sync again, and check the relay if it persists")]
    WrongSlot,
    #[error("the slot is not in the signed broadcast: it was altered; sync again")]
    BadPath,
    #[error(
        "the slot was made for a share that is not this class's; ask for `fleetkey exchange rekey`"
    )]
    WrongShare,
    #[error("the key does not match the header's check value; ask for `fleetkey exchange rekey`")]
    BadCheck,
    #[error(
        "fork: two different headers were signed for epoch {epoch} of exchange {exchange}; the first stands here; ask for `fleetkey exchange rekey`"
    )]
    Fork { exchange: ExchangeId, epoch: u32 },
    #[error("the confirmation transcript is wrong: {0}; ask for `fleetkey exchange rekey`")]
    BadTranscript(&'static str),

    #[error("the key predates the revocation of a party that may hold it")]
    Retired,
    #[error("the {what} does not decrypt: it was altered, or sealed under another key")]
    Undecryptable { what: &'static str },

    #[error(
        "revocation list {offered} undoes part of list {held}, and revocation only grows; run `fleetkey authority recover`"
    )]
    Unrevokes { offered: u32, held: u32, key: Option<KeyId> },
    #[error("the {what} needs extension {number}, which this build lacks; upgrade fleetkey")]
    Extension { what: &'static str, number: u16 },

    #[error(
        "unit {unit} is left out of its class's latest key: it is revoked, or else the relay withholds its entry; a revoked device needs another unit, through `fleetkey device move`"
    )]
    UnitLeftOut { unit: u32 },
    #[error(
        "the request is for generation {generation}, and does not follow the latest that the authority knows; make it again with the file from `fleetkey authority credential`"
    )]
    NotNext { generation: u32 },
}

impl Error {
    /// A stable word for this kind of error, for problem documents, metrics and test vectors.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Truncated { .. } => "truncated",
            Self::Malformed { .. } => "malformed",
            Self::TooLarge { .. } => "too-large",
            Self::Version { .. } => "version",
            Self::Unsupported(_) => "unsupported",
            Self::Invalid(_) => "invalid",
            Self::Holder(_) => "holder",
            Self::WrongFleet { .. } => "wrong-fleet",
            Self::BadSignature { .. } => "bad-signature",
            Self::RetiredAuthority { .. } => "retired-authority",
            Self::Expired { .. } => "expired",
            Self::CredentialExpired { .. } => "credential-expired",
            Self::TooEarly { .. } => "too-early",
            Self::Revoked { .. } => "revoked",
            Self::WrongRole { .. } => "wrong-role",
            Self::OldRevocations { .. } => "old-revocations",
            Self::MissingRevocations { .. } => "missing-revocations",
            Self::WrongSuite { .. } => "wrong-suite",
            Self::Replayed { .. } => "replayed",
            Self::NotLeader => "not-leader",
            Self::WeakKey => "weak-key",
            Self::NoShares | Self::AllRefused { .. } => "no-shares",
            Self::WrongSlot => "wrong-slot",
            Self::BadPath => "bad-path",
            Self::WrongShare => "wrong-share",
            Self::BadCheck => "bad-check",
            Self::Fork { .. } => "fork",
            Self::BadTranscript(_) => "bad-transcript",
            Self::Retired => "retired",
            Self::Undecryptable { .. } => "undecryptable",
            Self::Unrevokes { .. } => "unrevokes",
            Self::Extension { .. } => "extension",
            Self::UnitLeftOut { .. } => "unit-left-out",
            Self::NotNext { .. } => "not-next",
        }
    }
}

/// Queries, exchanges, epochs and keys expire, and all but the first have one cure.
fn after_expiry(what: &str) -> &'static str {
    match what {
        "query" => "submit it again",
        _ => {
            "for a new one, its querier runs `fleetkey querier sync`, and again once devices have visited"
        }
    }
}

/// Turns a condition into a check: `require(a == b, Error::...)?`.
pub(crate) fn require(holds: bool, otherwise: Error) -> Result<()> {
    if holds { Ok(()) } else { Err(otherwise) }
}

pub(crate) fn at_most(what: &'static str, size: usize, limit: usize) -> Result<()> {
    require(size <= limit, Error::TooLarge { what, size, limit })
}
