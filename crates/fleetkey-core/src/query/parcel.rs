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
use crate::{DeviceId, QueryId, Secret, Tag, Ticket, ids, limits};

const WHAT: &str = "answer or partial";
const RANGE_BYTES: usize = 2 * size_of::<Tag>();

type Opened<'a> = (Range, &'a [u8]);

/// Seals and opens the parcels of one query.
#[derive(Clone, Debug)]
pub struct Courier {
    device_key: DeviceKey,
    query: QueryId,
    key: Secret,
    answer_size: usize,
    /// Whether partials are of the size of answers.
    is_fixed: bool,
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
            is_fixed: false,
        })
    }

    /// The courier of a noisy query. Its key comes from `ticket`, so a parcel opens only beside others
    /// that name the same, and only for whoever releases under it.
    pub fn under(&self, ticket: &Ticket) -> Self {
        let key = self.device_key.0.derive(Label::ParcelKey, &[&self.query.0, &ticket.0]);
        Self { key, is_fixed: true, ..self.clone() }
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
        let tag = self.tag(device);
        Ok((tag, self.seal(Range { first: tag, last: tag }, content, self.answer_size, rng)?))
    }

    /// What stands for `device` in this query.
    #[doc(hidden)]
    pub fn tag(&self, device: &DeviceId) -> Tag {
        let mac = self.device_key.0.derive(Label::AnswerTag, &[&self.query.0, &device.0]);
        Tag(ids::prefix(mac.expose_secret()))
    }

    /// Opens the parcels that are authentic and disjoint, and passes over the rest.
    ///
    /// Passing over gives the relay no new power, since it could have dropped those parcels.
    pub fn open_batch<P: AsRef<[u8]>>(&self, parcels: &[P]) -> Result<(Range, Vec<Vec<u8>>)> {
        let mut copies: Vec<_> = parcels.iter().map(|parcel| parcel.as_ref().to_vec()).collect();
        let (whole, opened) =
            self.open_parcels(copies.iter_mut().map(|copy| &mut copy[..]).collect())?;
        Ok((whole, opened.into_iter().map(|(_, content)| content.to_vec()).collect()))
    }

    /// [`Self::open_batch`], in place, and with the range of each parcel.
    #[doc(hidden)]
    pub fn open_parcels<'a>(&self, parcels: Vec<&'a mut [u8]>) -> Result<(Range, Vec<Opened<'a>>)> {
        at_most("batch", parcels.len(), limits::BATCH_PARCELS)?;
        // Of two that start together, the wider covers more devices.
        let rank = |range: &Range| (range.first, core::cmp::Reverse(range.last));
        let mut opened = Vec::with_capacity(parcels.len());
        for (range, content) in parcels.into_iter().filter_map(|parcel| self.open(parcel)) {
            let place = opened.partition_point(|(earlier, _)| rank(earlier) <= rank(&range));
            opened.insert(place, (range, content));
        }

        let mut whole = Range::EMPTY;
        opened.retain(|(range, _)| {
            let is_disjoint = whole == Range::EMPTY || range.first > whole.last;
            if is_disjoint {
                whole = Range { first: whole.first.min(range.first), last: range.last };
            }
            is_disjoint
        });
        Ok((whole, opened))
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
        let size = match self.is_fixed {
            true => self.answer_size,
            false => aead::padded_size(RANGE_BYTES + content.len(), 2 * self.answer_size),
        };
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
            [[range.first.0, range.last.0].as_flattened(), content],
            &[],
            size,
            WHAT,
            rng,
        )
    }

    fn open<'a>(&self, parcel: &'a mut [u8]) -> Option<Opened<'a>> {
        at_most(WHAT, parcel.len(), limits::PARCEL_BYTES).ok()?;
        let (plain, _) = aead::open_padded(&self.key, parcel, WHAT).ok()?;
        let (first, rest) = plain.split_first_chunk()?;
        let (last, content) = rest.split_first_chunk()?;
        (first <= last).then_some((Range { first: Tag(*first), last: Tag(*last) }, content))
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
