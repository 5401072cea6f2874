//! What a querier may ask.
//!
//! A party of version 1 must read every credential, yet can enforce no budget and no approval. So a
//! restricted grant travels inside the one entry of a plain one, for a table that no device can have.
//! Whoever cannot unpack it, now or after a later change, finds that it grants nothing.

use alloc::{string::String, vec::Vec};
use core::{fmt, str::FromStr};

use crate::budget::Epsilon;
use crate::cbor::{Cbor, Read, Reader, Write, Writer, for_minicbor};
use crate::crypto::kdf::{self, Label};
use crate::error::{Error, require};
use crate::{Digest, Extensions, FleetId, wire};

/// No table has a dot in its name.
const NO_TABLE: &str = ".";
const WHAT: &str = "restricted grant";

/// A querier's rights, which each device enforces.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grants {
    /// What it may read. Nothing else is readable. With no budget and no approvals, this amounts to
    /// reading the rows.
    pub allow: Vec<Grant>,
    /// The fewest devices behind any group that it sees, but in a noisy result.
    pub min_group: u32,
    /// If set, it gets only noisy results, and may spend this much of each month.
    pub budget: Option<Epsilon>,
    /// If set, it gets answers only to the statements that have these digests.
    pub approved: Option<Vec<Digest>>,
    extensions: Extensions,
}

/// A table, or one column of it. Written `TABLE` or `TABLE.COLUMN`.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Grant {
    /// A table or a view.
    #[n(0)]
    pub table: String,
    /// The column, or `None` for all of them.
    #[n(1)]
    pub column: Option<String>,
}

/// As version 1 has it.
#[derive(Cbor)]
struct Plain {
    #[n(0)]
    allow: Vec<Grant>,
    #[n(1)]
    min_group: u32,
}

/// In hex, it is the column of the grant on [`NO_TABLE`].
#[derive(Cbor)]
struct Restricted {
    #[n(0)]
    version: u32,
    #[n(1)]
    allow: Vec<Grant>,
    #[n(2)]
    budget: Option<Epsilon>,
    #[n(3)]
    approved: Option<Vec<Digest>>,
    #[n(4)]
    extensions: Extensions,
}

impl Grants {
    /// Whether it has terms that a device of version 1 cannot enforce.
    pub fn is_restricted(&self) -> bool {
        self.budget.is_some() || self.approved.is_some()
    }

    /// What its holder's noisy queries may spend of each month.
    pub fn allowance(&self) -> Epsilon {
        self.budget.unwrap_or(Epsilon::CAP)
    }

    /// What an approval names. A host runs `sql`, a chip runs `plan`, and either may release for
    /// the other, so neither can be approved alone.
    #[doc(hidden)]
    pub fn statement(fleet: &FleetId, sql: &str, plan: &[u8]) -> Digest {
        kdf::hash(Label::Statement, fleet, &[sql.as_bytes(), plan])
    }

    /// Whether its holder may have an answer to `statement`, with noise or without.
    #[doc(hidden)]
    pub fn permits(&self, statement: &Digest, is_noisy: bool) -> bool {
        // An approval covers no frame, and no minimum group holds a noisy result. So it allows no noise.
        (!self.is_restricted() || is_noisy == self.budget.is_some())
            && self.approved.as_ref().is_none_or(|approved| approved.contains(statement))
    }
}

impl Restricted {
    /// Only from the one spelling that packing it gives, so that nothing is lost in between.
    fn unpack(allow: &[Grant]) -> Option<Self> {
        let [Grant { table, column: Some(text) }] = allow else { return None };
        let mut bytes = alloc::vec![0; text.len() / 2];
        hex::decode_to_slice(text, &mut bytes).ok().filter(|()| table == NO_TABLE)?;
        let terms: Self = wire::decode_exact(&bytes, WHAT).ok()?;
        let is_known = terms.version == wire::VERSION && terms.extensions.check(&[], WHAT).is_ok();
        let restricts = terms.budget.is_some() || terms.approved.is_some();
        (is_known && restricts && *text == hex::encode(bytes)).then_some(terms)
    }
}

impl Read for Grants {
    fn read(r: &mut Reader<'_>) -> Self {
        let Plain { allow, min_group } = Plain::read(r);
        match Restricted::unpack(&allow) {
            Some(Restricted { allow, budget, approved, extensions, .. }) => {
                Self { allow, min_group, budget, approved, extensions }
            }
            None => Self { allow, min_group, ..Self::default() },
        }
    }
}

impl Write for Grants {
    fn write(&self, w: &mut Writer) {
        let Self { mut allow, min_group, budget, approved, extensions } = self.clone();
        if self.is_restricted() {
            let terms = Restricted { version: wire::VERSION, allow, budget, approved, extensions };
            let column = Some(hex::encode(wire::encode(&terms)));
            allow = [Grant { table: NO_TABLE.into(), column }].into();
        }
        w.list(&[&allow, &min_group]);
    }
}

for_minicbor!(Grants);

impl Default for Grants {
    /// No access, and groups of at least ten devices.
    fn default() -> Self {
        Self {
            allow: Vec::new(),
            min_group: 10,
            budget: None,
            approved: None,
            extensions: Extensions::default(),
        }
    }
}

impl FromStr for Grant {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (table, column) = text.split_once('.').map_or((text, None), |(t, c)| (t, Some(c)));
        let valid = !table.is_empty() && column != Some("") && !text.contains(char::is_control);
        require(valid, Error::Invalid("a grant is TABLE or TABLE.COLUMN"))?;
        Ok(Self { table: table.into(), column: column.map(Into::into) })
    }
}

impl fmt::Display for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.table)?;
        self.column.as_ref().map_or(Ok(()), |column| write!(f, ".{column}"))
    }
}
