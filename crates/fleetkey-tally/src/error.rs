//! What can go wrong.

/// A refusal. It never quotes a device's values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The bytes are not a plan or a partial.
    #[error("malformed query data: {0}")]
    Malformed(&'static str),
    /// The bytes are in a format that this version does not know.
    #[error("query data is in format {0}, which this version cannot read; upgrade fleetkey")]
    Version(u64),
    /// The partial was made for another query.
    #[error("the partial aggregates belong to different queries")]
    Mismatch,
    /// The plan has a measure that holds single values, which a chip could not keep from the querier.
    #[error("MEDIAN, percentiles, covariances and DISTINCT are not for chips")]
    HoldsValues,
    /// A plan passes a limit, or groups do.
    #[error("a portable plan has at most {limit} {what}; simplify or divide the query")]
    Limit {
        /// What was counted.
        what: &'static str,
        /// How many are allowed.
        limit: usize,
    },
}
