//! What can go wrong.

use fleetkey_tally::Error as Tally;

/// A refusal or a fault. Only [`select`](crate::select), which serves a device's owner, gives
/// errors that may quote stored values.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text is not valid SQL, or SQLite refuses it.
    #[error("invalid SQL: {0}")]
    Invalid(String),
    /// The query is valid SQL but cannot be run here.
    #[error("{0}")]
    Unsupported(String),
    /// A stated limit was passed.
    #[error("{0}")]
    Limit(String),
    /// The query reads a table or a column outside the querier's grants.
    #[error("no grant to read {0}; the authority gives one with `--allow {0}`")]
    NotGranted(String),
    /// The bytes are not a partial or a release.
    #[error("{}", Tally::Malformed(.0))]
    Malformed(&'static str),
    /// The bytes are in a format that this version does not know.
    #[error("{}", Tally::Version(*.0))]
    Version(u64),
    /// The partial was made for another query.
    #[error("{}", Tally::Mismatch)]
    Mismatch,
}

impl Error {
    pub(crate) fn unsupported(what: &str, instead: &str) -> Self {
        Self::Unsupported(format!("{what} is not supported; {instead}"))
    }

    pub(crate) fn invalid(error: rusqlite::Error) -> Self {
        Self::Invalid(words(error))
    }
}

/// SQLite's own words, without the statement that `rusqlite` appends.
pub(crate) fn words(error: rusqlite::Error) -> String {
    match error {
        rusqlite::Error::SqlInputError { msg, .. } => msg,
        other => other.to_string(),
    }
}

impl From<Tally> for Error {
    fn from(error: Tally) -> Self {
        match error {
            Tally::Malformed(what) => Self::Malformed(what),
            Tally::Version(version) => Self::Version(version),
            Tally::Mismatch => Self::Mismatch,
            values @ Tally::HoldsValues => Self::Unsupported(values.to_string()),
            limit => Self::Limit(limit.to_string()),
        }
    }
}
