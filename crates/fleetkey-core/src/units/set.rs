//! Sets of unit numbers, held as runs.

use alloc::vec::Vec;
use core::ops::RangeInclusive;
use core::str::FromStr;

use crate::cbor::{Read, Reader, Write, Writer, for_minicbor};
use crate::error::{Error, Result};

/// Units of one class. It parses from a list such as `17,500..999`, where both ends are included.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UnitSet {
    /// Rising, with a gap after each. So a set has one encoding.
    runs: Vec<RangeInclusive<u32>>,
}

impl UnitSet {
    /// How many units it has.
    pub fn len(&self) -> u64 {
        self.runs.iter().map(|run| u64::from(run.end() - run.start()) + 1).sum()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// Whether it has `unit`.
    pub fn contains(&self, unit: u32) -> bool {
        let place = self.runs.partition_point(|run| *run.end() < unit);
        self.runs.get(place).is_some_and(|run| run.contains(&unit))
    }

    /// Its highest unit.
    pub fn last(&self) -> Option<u32> {
        self.runs.last().map(|run| *run.end())
    }

    /// Its runs of neighbours, lowest first.
    pub fn runs(&self) -> impl Iterator<Item = RangeInclusive<u32>> {
        self.runs.iter().cloned()
    }

    /// The units of either.
    #[must_use]
    pub fn union(&self, other: &Self) -> Self {
        self.runs().chain(other.runs()).collect()
    }

    /// Whether it has every unit of `other`.
    pub fn includes(&self, other: &Self) -> bool {
        self.union(other) == *self
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        self.runs().flat_map(|run| [*run.start(), *run.end()]).flat_map(u32::to_be_bytes).collect()
    }
}

impl FromIterator<RangeInclusive<u32>> for UnitSet {
    fn from_iter<I: IntoIterator<Item = RangeInclusive<u32>>>(runs: I) -> Self {
        let mut runs: Vec<_> = runs.into_iter().filter(|run| !run.is_empty()).collect();
        runs.sort_unstable_by_key(|run| *run.start());
        runs.dedup_by(|next, kept| {
            let touches = *next.start() <= kept.end().saturating_add(1);
            if touches {
                *kept = *kept.start()..=*kept.end().max(next.end());
            }
            touches
        });
        Self { runs }
    }
}

impl FromIterator<u32> for UnitSet {
    fn from_iter<I: IntoIterator<Item = u32>>(units: I) -> Self {
        units.into_iter().map(|unit| unit..=unit).collect()
    }
}

impl FromStr for UnitSet {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let run = |item: &str| {
            let (first, last) = item.split_once("..").unwrap_or((item, item));
            Some(first.parse().ok()?..=last.parse().ok()?).filter(|run| !run.is_empty())
        };
        let items = text.split(|c: char| c == ',' || c.is_whitespace());
        let set: Option<Self> = items.filter(|item| !item.is_empty()).map(run).collect();
        set.filter(|set| !set.is_empty()).ok_or(Error::Invalid(
            "units are numbers from 0 to 4294967295, or rising ranges such as 500..999",
        ))
    }
}

impl Write for UnitSet {
    fn write(&self, w: &mut Writer) {
        w.bytes(&self.to_bytes());
    }
}

impl Read for UnitSet {
    fn read(r: &mut Reader<'_>) -> Self {
        let bytes = r.bytes();
        let (ends, _) = bytes.as_chunks::<4>().0.as_chunks::<2>();
        let run = |&[first, last]: &[_; 2]| u32::from_be_bytes(first)..=u32::from_be_bytes(last);
        let set: Self = ends.iter().map(run).collect();
        if set.to_bytes() == bytes { set } else { r.refuse(set) }
    }
}

for_minicbor!(UnitSet);
