//! A visit in two requests: a board that brings what it points to, and one upload of answers.

use alloc::vec::Vec;
use core::fmt;
use core::str::FromStr;

use minicbor::{Decode, Encode};

use super::Delivery;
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(transparent)]
pub struct Mark(#[cbor(n(0), with = "minicbor::bytes")] [u8; 4]);

/// The documents of an exchange that come with its notice.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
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
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Answer {
    /// The query.
    #[n(0)]
    pub query: QueryId,
    /// Its upload token.
    #[cbor(n(1), with = "token")]
    pub token: Secret,
    /// Where the answer is to be filed.
    #[n(2)]
    pub tag: Tag,
    /// The sealed answer.
    #[cbor(n(3), with = "minicbor::bytes")]
    pub sealed: Vec<u8>,
}

/// What became of an [`Answer`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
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
mod token {
    use minicbor::decode::{self, Decoder};
    use minicbor::encode::{self, Encoder};

    use crate::Secret;

    pub fn encode<C, W: encode::Write>(
        token: &Secret,
        e: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        e.bytes(token.expose_secret())?.ok()
    }

    pub fn decode<C>(d: &mut Decoder<'_>, _: &mut C) -> Result<Secret, decode::Error> {
        Secret::from_slice(d.bytes()?).ok_or(decode::Error::message("a token has 32 bytes"))
    }
}
