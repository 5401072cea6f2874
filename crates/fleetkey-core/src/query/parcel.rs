//! Answers and partials, sealed so that no relay can have one counted twice.
//!
//! Each device has one tag in a query. Each parcel holds, inside its ciphertext, a range that spans
//! the tags merged into it. Two parcels with a device in common therefore overlap, and parcels that
//! overlap are never merged.

use alloc::vec::Vec;

use rand_core::CryptoRng;

use super::Query;
use crate::crypto::aead;
use crate::crypto::kdf::Label;
use crate::error::{Error, Result, at_most, require};
use crate::keys::DeviceKey;
use crate::{DeviceId, QueryId, Secret, Tag, ids, limits};

const WHAT: &str = "answer or partial";
const RANGE_BYTES: usize = 2 * size_of::<Tag>();

type Opened = (Range, Vec<u8>);

/// Seals and opens the parcels of one query.
#[derive(Clone, Debug)]
pub struct Courier {
    device_key: DeviceKey,
    query: QueryId,
    key: Secret,
    answer_size: usize,
}

/// The tags that a merge spans. Only [`Courier::open_batch`] makes one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Range {
    first: Tag,
    last: Tag,
}

impl Courier {
    /// `key` must be the device key that `query` names.
    pub fn new(query: &Query, key: &DeviceKey) -> Result<Self> {
        require(
            key.0.name == query.posting.device_key,
            Error::Invalid("the query names another device key"),
        )?;
        Ok(Self {
            device_key: key.clone(),
            query: query.id(),
            key: key.0.derive(Label::ParcelKey, &[&query.id().0]),
            answer_size: query.posting.bounds.answer_size as usize,
        })
    }

    /// How many bytes of an answer its envelope takes.
    pub const OVERHEAD: usize = aead::PADDED_OVERHEAD + RANGE_BYTES;

    /// How many bytes of content fit in an answer.
    pub fn capacity(&self) -> usize {
        self.answer_size - Self::OVERHEAD
    }

    /// Seals the answer of `device` at the query's one size, and gives the tag to file it under.
    pub fn seal_answer(
        &self,
        device: &DeviceId,
        content: &[u8],
        rng: &mut dyn CryptoRng,
    ) -> Result<(Tag, Vec<u8>)> {
        let mac = self.device_key.0.derive(Label::AnswerTag, &[&self.query.0, &device.0]);
        let tag = Tag(ids::prefix(mac.expose_secret()));
        Ok((tag, self.seal(Range { first: tag, last: tag }, content, self.answer_size, rng)?))
    }

    /// Opens the parcels that are authentic and disjoint, and passes over the rest.
    ///
    /// Passing over gives the relay no new power, since it could have dropped those parcels.
    pub fn open_batch<P: AsRef<[u8]>>(&self, parcels: &[P]) -> Result<(Range, Vec<Vec<u8>>)> {
        let (whole, parcels) = self.open_parcels(parcels)?;
        Ok((whole, parcels.into_iter().map(|(_, content)| content).collect()))
    }

    /// [`Self::open_batch`], with the range of each parcel.
    #[doc(hidden)]
    pub fn open_parcels<P: AsRef<[u8]>>(&self, parcels: &[P]) -> Result<(Range, Vec<Opened>)> {
        at_most("batch", parcels.len(), limits::BATCH_PARCELS)?;
        let mut opened: Vec<_> =
            parcels.iter().filter_map(|parcel| self.open(parcel.as_ref())).collect();
        // Of two that start together, the wider covers more devices.
        opened.sort_by_key(|(range, _)| (range.first, core::cmp::Reverse(range.last)));

        let (mut whole, mut contents) = (Range::EMPTY, Vec::new());
        for (range, content) in opened {
            if contents.is_empty() || range.first > whole.last {
                whole = Range { first: whole.first.min(range.first), last: range.last };
                contents.push((range, content));
            }
        }
        Ok((whole, contents))
    }

    /// Seals the merge of what [`Self::open_batch`] returned with `range`.
    ///
    /// The least size holds two full answers, so a batch of one or two shows nothing of them.
    pub fn seal_partial(
        &self,
        range: Range,
        content: &[u8],
        rng: &mut dyn CryptoRng,
    ) -> Result<Vec<u8>> {
        let size = aead::padded_size(RANGE_BYTES + content.len(), 2 * self.answer_size);
        self.seal(range, content, size.min(limits::PARCEL_BYTES), rng)
    }

    fn seal(
        &self,
        range: Range,
        content: &[u8],
        size: usize,
        rng: &mut dyn CryptoRng,
    ) -> Result<Vec<u8>> {
        aead::seal_padded(
            &self.key,
            &[&range.first.0, &range.last.0, content].concat(),
            size,
            WHAT,
            rng,
        )
    }

    fn open(&self, parcel: &[u8]) -> Option<(Range, Vec<u8>)> {
        at_most(WHAT, parcel.len(), limits::PARCEL_BYTES).ok()?;
        let plain = aead::open_padded(&self.key, parcel, WHAT).ok()?;
        let (first, rest) = plain.split_first_chunk()?;
        let (last, content) = rest.split_first_chunk()?;
        (first <= last).then(|| (Range { first: Tag(*first), last: Tag(*last) }, content.to_vec()))
    }
}

impl Range {
    /// Whether it spans one device alone.
    #[doc(hidden)]
    pub fn is_single(&self) -> bool {
        self.first == self.last
    }

    /// Spans nothing. A parcel with this range is passed over.
    const EMPTY: Self = Self { first: Tag([0xff; 16]), last: Tag([0; 16]) };
}
