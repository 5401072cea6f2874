//! What can go wrong, each with its cause and the next step. No error holds a secret.

use std::io;

use fleetkey_core::keys::Kind;
use fleetkey_core::trust::Name;
use fleetkey_core::{ExchangeId, QueryId, Time};

/// The result of anything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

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
    Token { token: String, fault: crate::TokenFault },

    #[error("gave up on the relay: {cause}")]
    Unreachable { cause: String },
    #[error("the relay refused ({status} {code}): {detail}")]
    Refused { status: u16, code: String, detail: String },
    #[error("the relay is behind, so it was rolled back or not told: {lacks}; {cure}")]
    Rollback { lacks: String, cure: String },

    #[error("there is no {} yet; {}", key_words(*kind), start_cure(*kind))]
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
        "a newer key or revocation is on its way, so the old key is not used; once the relay answers, run `fleetkey device sync`, or as a querier `fleetkey exchange finish`"
    )]
    Behind,
    #[error(
        "the credential of {name} expires at {at}; run `fleetkey authority renew {name}` and publish"
    )]
    ExpiresSoon { name: Name, at: Time },
}

impl Error {
    pub(crate) fn io(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |cause| Self::Io { action: action.into(), cause }
    }

    /// Whether the relay answered with this status.
    pub(crate) fn is_status(&self, wanted: u16) -> bool {
        matches!(self, Self::Refused { status, .. } if *status == wanted)
    }

    /// Whether the rest of a visit would fail in the same way.
    pub(crate) fn ends_visit(&self) -> bool {
        matches!(
            self,
            Self::Unreachable { .. }
                | Self::Io { .. }
                | Self::Damaged { .. }
                | Self::Protocol(fleetkey_core::Error::Holder(_))
        )
    }
}

/// Escapes what a terminal would obey, and shortens, so that others' text can go in a message.
pub(crate) fn printable(text: &str) -> String {
    let escaped = |c: char| match c {
        '\'' | '"' | '\\' => c.to_string(),
        _ => c.escape_debug().to_string(),
    };
    text.chars().take(500).map(escaped).collect()
}

fn key_words(kind: Kind) -> &'static str {
    match kind {
        Kind::Querier => "querier key",
        Kind::Device => "device key",
    }
}

fn start_cure(kind: Kind) -> &'static str {
    match kind {
        Kind::Querier => {
            "the querier runs `fleetkey exchange start`, devices sync, it runs `fleetkey exchange finish ID`, and devices sync again"
        }
        Kind::Device => "run `fleetkey exchange start --key device`, and let devices sync",
    }
}

fn pending_cure(kind: Kind, id: &ExchangeId) -> String {
    match kind {
        Kind::Querier => {
            format!("let one device of each class sync, then run `fleetkey exchange finish {id}`")
        }
        Kind::Device => format!(
            "let devices sync until `fleetkey exchange status {id}` says that the key is ready"
        ),
    }
}

fn rekey_cure(kind: Kind, exchange: &Option<ExchangeId>) -> String {
    match (kind, exchange) {
        (_, None) => format!("preshared keys cannot be replaced, so {}", start_cure(kind)),
        (Kind::Querier, Some(id)) => format!("the querier must run `fleetkey exchange rekey {id}`"),
        (Kind::Device, Some(_)) => {
            "the next `fleetkey device sync` of any device replaces it".into()
        }
    }
}
