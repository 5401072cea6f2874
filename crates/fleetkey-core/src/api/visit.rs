//! A visit in two requests: a board that brings what it points to, and one upload of answers.

use alloc::vec::Vec;
use core::fmt;
use core::str::FromStr;

use super::Delivery;
use crate::cbor::{Cbor, Read, Reader, Write, Writer, for_minicbor};
use crate::error::{Error, Result, require};
use crate::exchange::Announcement;
use crate::trust::Credential;
use crate::{Certified, QueryId, Secret, Signed, Tag, ids, limits};

/// What a device has already, so that a board encloses only the rest. It travels in a URL.
///
/// Whatever is left out by mistake is fetched by its own route, so a mark can be short.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Holdings {
    /// How many rollovers it holds.
    pub generation: u32,
    /// The number of its revocation list.
    pub revocation: u32,
    /// The serial of its credential.
    pub serial: u64,
    marks: Vec<Mark>,
}

/// The start of the hash of a header that has been seen, or of the id of a query that has been
/// answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Cbor)]
pub struct Mark(#[cbor(n(0), with = "minicbor::bytes")] [u8; 4]);

/// The documents of an exchange that come with its notice.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Enclosure {
    /// Its announcement.
    #[n(0)]
    pub announcement: Certified<Announcement>,
    /// The header of its highest epoch, with the party's slot.
    #[n(1)]
    pub delivery: Option<Delivery>,
    /// The credential of that epoch's leader, for a device key.
    #[n(2)]
    pub leader: Option<Signed<Credential>>,
}

/// One of the answers that a device uploads together.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    /// The query.
    pub query: QueryId,
    /// Its upload token.
    pub token: Secret,
    /// Where the answer is to be filed.
    pub tag: Tag,
    /// The sealed answer.
    pub sealed: Vec<u8>,
}

/// What became of an [`Answer`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Receipt {
    /// Whether it counts.
    #[n(0)]
    pub filing: Filing,
    /// Whether a batch of its query can be leased now.
    #[n(1)]
    pub has_work: bool,
}

/// Whether an answer counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub enum Filing {
    /// It does.
    #[n(0)]
    Taken,
    /// Collection had ended.
    #[n(1)]
    TooLate,
    /// Another answer stands under its tag.
    #[n(2)]
    TagTaken,
}

impl Holdings {
    /// Adds `marks`, up to [`limits::HELD_MARKS`] in all.
    pub fn add(&mut self, marks: impl IntoIterator<Item = Mark>) {
        self.marks.extend(marks.into_iter().take(limits::HELD_MARKS - self.marks.len()));
    }

    /// Whether the device is known to lack `hash`. A list that is full may have been cut short.
    pub fn lacks(&self, hash: &[u8; 32]) -> bool {
        self.marks.len() < limits::HELD_MARKS && !self.marks.contains(&Mark::of(hash))
    }
}

impl Mark {
    /// The mark of `hash`.
    pub fn of(hash: &[u8; 32]) -> Self {
        Self(ids::prefix(hash))
    }

    /// Whether it is the mark of a hash that begins with `bytes`.
    pub fn starts(&self, bytes: &[u8]) -> bool {
        bytes.starts_with(&self.0)
    }
}

impl fmt::Display for Holdings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { generation, revocation, serial, marks } = self;
        write!(
            f,
            "{generation}.{revocation}.{serial}.{}",
            hex::encode(marks.iter().flat_map(|mark| mark.0).collect::<Vec<_>>())
        )
    }
}

impl FromStr for Holdings {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        const INVALID: Error = Error::Malformed { what: "list of holdings" };
        fn number<T: FromStr>(part: Option<&str>) -> Result<T> {
            part.and_then(|digits| digits.parse().ok()).ok_or(INVALID)
        }
        // Parts after the fourth are for later versions.
        let mut parts = text.split('.');
        let (generation, revocation) = (number(parts.next())?, number(parts.next())?);
        let serial = number(parts.next())?;
        let bytes = parts.next().and_then(|marks| hex::decode(marks).ok()).ok_or(INVALID)?;
        let (marks, rest) = bytes.as_chunks();
        require(rest.is_empty() && marks.len() <= limits::HELD_MARKS, INVALID)?;
        Ok(Self {
            generation,
            revocation,
            serial,
            marks: marks.iter().copied().map(Mark).collect(),
        })
    }
}

impl Enclosure {
    /// An announcement alone.
    pub fn new(announcement: Certified<Announcement>) -> Self {
        Self { announcement, delivery: None, leader: None }
    }
}

impl Answer {
    /// The most bytes that an upload spends on an answer, beyond `sealed`.
    pub const OVERHEAD: usize = 96;

    /// The answer `sealed` to `query`.
    pub fn new(query: QueryId, token: Secret, tag: Tag, sealed: Vec<u8>) -> Self {
        Self { query, token, tag, sealed }
    }
}

impl Receipt {
    /// The word on one answer.
    pub fn new(filing: Filing, has_work: bool) -> Self {
        Self { filing, has_work }
    }
}

/// No other secret is ever encoded in the clear, so [`Secret`] itself has no encoding.
impl Write for Answer {
    fn write(&self, w: &mut Writer) {
        w.array(4).bytes(&self.query.0).bytes(self.token.expose_secret());
        w.bytes(&self.tag.0).bytes(&self.sealed);
    }
}

impl Read for Answer {
    fn read(r: &mut Reader<'_>) -> Self {
        #[derive(Cbor)]
        struct Fields {
            #[n(0)]
            query: QueryId,
            #[cbor(n(1), with = "minicbor::bytes")]
            token: [u8; 32],
            #[n(2)]
            tag: Tag,
            #[cbor(n(3), with = "minicbor::bytes")]
            sealed: Vec<u8>,
        }
        let Fields { query, token, tag, sealed } = Fields::read(r);
        Self::new(query, Secret::new(token), tag, sealed)
    }
}

for_minicbor!(Answer);
