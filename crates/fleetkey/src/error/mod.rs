//! What can go wrong, each with its cause and the next step. No error holds a secret.

mod convert;
mod reason;
mod token;

use std::io;
use std::time::Duration;

use fleetkey_core::budget::{Epsilon, Month};
use fleetkey_core::keys::Kind;
use fleetkey_core::policy::DAY;
use fleetkey_core::trust::Name;
use fleetkey_core::{ExchangeId, QueryId, Time};
pub(crate) use fleetkey_device::internal::key_words;

pub(crate) use self::convert::mended;
pub use self::reason::Reason;
pub use self::token::TokenFault;

/// The result of anything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The code of a refusal that came with no problem document.
const NO_CODE: &str = "unknown";
const GET_A_KEY: &str =
    "its querier runs `fleetkey querier sync`, and again once devices have visited";

/// Why an operation failed, or what a visit has to report.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its documentation")]
pub enum Error {
    #[error(transparent)]
    Protocol(#[from] fleetkey_core::Error),
    #[error(transparent)]
    Sql(#[from] fleetkey_query::Error),
    #[error("{0}")]
    Invalid(String),

    #[error("cannot {action}: {cause}")]
    Io { action: String, cause: io::Error },
    #[error(
        "{place} already exists and is never overwritten; choose another place, or move it away"
    )]
    Exists { place: String },
    #[error("{place} is not {expected}; {cure}")]
    NoHome { place: String, expected: &'static str, cure: &'static str },
    #[error("another process has been using {place} for too long; try again when it has finished")]
    Busy { place: String },
    #[error(
        "{place} is missing, damaged or has been tampered with; restore the whole home from a backup, or make a new one"
    )]
    Damaged { place: String },

    #[error("{token}: {fault}")]
    Token { token: String, fault: TokenFault },

    #[error("gave up on the relay: {cause}")]
    Unreachable { cause: String },
    #[error("{}: {detail}", refuser(*status, code))]
    Refused { status: u16, code: String, detail: String },
    #[error("the relay is behind, so it was rolled back or not told: {lacks}; {cure}")]
    Rollback { lacks: String, cure: String },

    #[error("there is no {} yet; {GET_A_KEY}", key_words(*kind))]
    NoKey { kind: Kind },
    #[error("there is no {} yet, but an exchange for one is open; {}", key_words(*kind), pending_cure(*kind, exchange))]
    Pending { kind: Kind, exchange: ExchangeId },
    #[error(
        "query {query} is under a key that this class was not given, so this device takes no part in it"
    )]
    NotAsked { query: QueryId },
    #[error(
        "class {class} has no slot in epoch {epoch}, so it cannot have that key; for a later one, ask the querier to run `fleetkey exchange rekey {exchange}`"
    )]
    NoSlot { class: Name, exchange: ExchangeId, epoch: u32 },
    #[error(
        "epoch {epoch} is not confirmed yet; `fleetkey exchange status {exchange}` names who holds it up"
    )]
    Unconfirmed { exchange: ExchangeId, epoch: u32 },
    #[error("the {} predates a revocation, so nothing new is sealed under it; {}", key_words(*kind), rekey_cure(*kind, exchange))]
    Retired { kind: Kind, exchange: Option<ExchangeId> },
    #[error(
        "the key of epoch {epoch} of exchange {exchange} is not here; give a relay to fetch it from"
    )]
    NotHeld { exchange: ExchangeId, epoch: u32 },
    #[error(
        "a newer key or revocation is on its way, so the old key is not used; once the relay answers, run `fleetkey device sync`, or as a querier `fleetkey querier sync`"
    )]
    Behind,
    #[error(
        "the credential of {name} expires at {at}; run `fleetkey authority renew {name}`, then `fleetkey authority publish`"
    )]
    ExpiresSoon { name: Name, at: Time },
    #[error("the {} ends at {at}; to renew it, {GET_A_KEY}", key_words(*kind))]
    #[non_exhaustive]
    KeyEndsSoon { kind: Kind, at: Time },
    #[error(
        "the {} ends at {at}, and this query needs it until {needed}; give an earlier deadline, or use `fleetkey query run`, which gets keys that last",
        key_words(*kind)
    )]
    #[non_exhaustive]
    KeyEndsFirst { kind: Kind, at: Time, needed: Time },
    #[error("the exchange of the {} is closed, so nothing new is sealed under it; {GET_A_KEY}", key_words(*kind))]
    #[non_exhaustive]
    Closed { kind: Kind },
    #[error(
        "the {} is held by a party whose credential ended at {at}, so nothing new is sealed under it; {GET_A_KEY}",
        key_words(*kind)
    )]
    #[non_exhaustive]
    Lapsed { kind: Kind, at: Time },
    #[error("the {} was replaced, and since {at} no device answers under it; the querier should ask again", key_words(*kind))]
    #[non_exhaustive]
    PastGrace { kind: Kind, at: Time },
    #[error("{}", reason.explain(classes))]
    #[non_exhaustive]
    Uncovered { classes: Vec<Name>, reason: Reason },
    #[error("the relay no longer has {what}: {}", retention_words(*retention))]
    #[non_exhaustive]
    PastRetention { what: String, retention: Option<Duration> },

    #[error("this clock says {own}, and the relay's says {relay}; set whichever is wrong{}", if *would_lead { ". Until then this device leads no epoch" } else { "" })]
    #[non_exhaustive]
    ClocksDisagree { own: Time, relay: Time, would_lead: bool },
    #[error(
        "another device with this identity has answered query {query}, so the two count as one; if this home was copied from another that is still in use, run `fleetkey device new-identity`"
    )]
    #[non_exhaustive]
    Copied { query: QueryId },
    #[error(
        "the relay holds {what}, and this home does not, so it must be an old backup; run `fleetkey authority recover`. If no copy of this home signed that, the key was stolen: run `fleetkey authority rollover --stolen`"
    )]
    #[non_exhaustive]
    AuthorityBehind { what: String },
    #[error(
        "the relay's revocation list no longer revokes {name}, so it is refused; run `fleetkey authority revoke {name}`, then `fleetkey authority publish`"
    )]
    #[non_exhaustive]
    Unrevoked { name: Name },
    #[error(
        "the relay's revocation list undoes part of an earlier one that the relay has lost too, so it is refused; revoke again whoever should be, run `fleetkey authority rollover --stolen`, then `fleetkey authority publish`"
    )]
    RevocationsLost,
    #[error("the relay is of version 1, which cannot {cannot}; upgrade the relay")]
    #[non_exhaustive]
    OldRelay { cannot: &'static str },

    #[error(
        "a noisy query did not finish in its fixed time, so it got a dummy; its querier can give a longer --answer-time"
    )]
    Overrun,
    #[error(
        "this query costs ε {cost} of each month that it reads, and {month} has {left} left; {cure}"
    )]
    #[non_exhaustive]
    Overspent { cost: Epsilon, month: Month, left: Epsilon, cure: String },
    #[error(
        "this unit's class has a new key; `fleetkey device sync` takes it, once this device has released any noisy result that it alone can"
    )]
    HandoverDue,
}

impl Error {
    pub(crate) fn io(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |cause| Self::Io { action: action.into(), cause }
    }

    /// Whether the relay itself, and not a proxy, answered with this status.
    pub(crate) fn is_status(&self, wanted: u16) -> bool {
        matches!(self, Self::Refused { status, code, .. } if *status == wanted && code != NO_CODE)
    }

    /// Whether a write failed only because this user may not write there.
    pub(crate) fn is_read_only(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if is_read_only(cause))
    }
}

pub(crate) fn is_read_only(cause: &io::Error) -> bool {
    matches!(cause.kind(), io::ErrorKind::ReadOnlyFilesystem | io::ErrorKind::PermissionDenied)
}

/// Escapes what a terminal would obey, and shortens, so that others' text can go in a message.
pub(crate) fn printable(text: &str) -> String {
    let escaped = |c: char| match c {
        '\'' | '"' | '\\' => c.to_string(),
        _ => c.escape_debug().to_string(),
    };
    text.chars().take(500).map(escaped).collect()
}

fn pending_cure(kind: Kind, id: &ExchangeId) -> String {
    match kind {
        Kind::Querier => {
            "let one device of each class sync, then run `fleetkey querier sync`".into()
        }
        Kind::Device => format!(
            "let devices sync until `fleetkey exchange status {id}` says that the key is ready"
        ),
    }
}

fn rekey_cure(kind: Kind, exchange: &Option<ExchangeId>) -> String {
    match (kind, exchange) {
        (_, None) => format!("preshared keys cannot be replaced, so {GET_A_KEY}"),
        (Kind::Querier, Some(_)) => "its querier replaces it with `fleetkey querier sync`".into(),
        (Kind::Device, Some(_)) => {
            "the next `fleetkey device sync` of any device replaces it".into()
        }
    }
}

fn retention_words(retention: Option<Duration>) -> String {
    let days = retention.map(|span| format!(" of {} days", span.as_secs() / DAY.as_secs()));
    format!(
        "it deletes what has expired after its retention{}, which --retention-days sets",
        days.unwrap_or_default()
    )
}

fn refuser(status: u16, code: &str) -> String {
    match code {
        NO_CODE => format!("a proxy or another server answered {status} in the relay's place"),
        _ => format!("the relay refused ({status} {code})"),
    }
}
