//! Why a result lacks a class.

use fleetkey_core::trust::Name;
use minicbor::{Decode, Encode};

use crate::words::{self, NAMED};

/// Why a class has no part in a result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(index_only)]
#[non_exhaustive]
pub enum Reason {
    /// It is in the field, and lacked one of the keys. This makes a result incomplete.
    #[n(0)]
    NoKey,
    /// It lacked the keys, and none of its devices has ever visited.
    #[n(1)]
    NeverSeen,
    /// The querier left it out of a key.
    #[n(2)]
    LeftOut,
    /// It was enrolled after the query was submitted.
    #[n(3)]
    EnrolledLater,
    /// Its credential has ended, lately or while its devices still visit.
    #[n(4)]
    Lapsed,
    /// It had the keys, but none of its devices visited in time.
    #[n(5)]
    Absent,
    /// Its credential ended during collection. This makes a result incomplete.
    #[n(6)]
    LapsedMidway,
    /// Some of its devices run version 1, which cannot answer this query. This makes a result incomplete.
    #[n(7)]
    Outdated,
}

impl Reason {
    pub(crate) fn explain(self, classes: &[Name]) -> String {
        let names: Vec<_> = classes.iter().take(NAMED).map(Name::as_str).collect();
        let why = match self {
            Self::NoKey => "no slot in the query's keys; let a device sync, run `fleetkey querier sync`, and ask again".into(),
            Self::NeverSeen => "no device has ever visited".into(),
            Self::LeftOut => "left out on purpose, with --without".into(),
            Self::EnrolledLater => "enrolled after the query was submitted".into(),
            Self::Lapsed | Self::LapsedMidway => format!(
                "the credential has ended; run `fleetkey authority renew {}`, then `fleetkey authority publish`",
                names.join(" ")
            ),
            Self::Outdated => "devices of version 1 cannot answer this query; upgrade them, or keep to what docs/sql.md says they know".into(),
            Self::Absent => "no device visited in time; give a longer --deadline".into(),
        };
        let noun = if classes.len() == 1 { "class" } else { "classes" };
        format!("without {noun} {}: {why}", words::names(classes))
    }
}
