//! The aggregates of some of the devices.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use crate::sorted::Sorted;
use crate::state::{Measure, State};
use crate::value::{Collated, Collation, Value};
use crate::{Error, MAX_PARTIAL_BYTES, cbor};

pub const MAX_KEYS: usize = 32;
pub const MAX_AGGREGATES: usize = 128;

/// The answers of any number of devices to one query, merged. It holds their readings in the
/// clear, so it is for devices' eyes only; `Debug` shows nothing of it but the number of answers.
#[derive(Clone)]
pub struct Partial {
    #[doc(hidden)]
    pub answers: u64,
    /// The devices that had matching rows.
    #[doc(hidden)]
    pub devices: u64,
    #[doc(hidden)]
    pub left_out: Faults,
    /// Absent until a device has had a matching row.
    #[doc(hidden)]
    pub groups: Option<Groups>,
}

/// How many devices were left out for each kind of fault.
#[derive(Clone, Copy, PartialEq)]
pub struct Faults {
    pub too_large: u64,
    /// The size that all of those would fit in, rounded up to a power of two.
    pub bytes_needed: u64,
    pub missing_column: u64,
    pub over_budget: u64,
    pub sql_error: u64,
}

/// Groups that describe themselves, so that merging needs no plan. Every key has a value for
/// each of `keys`, and every group a state for each of `measures`.
#[derive(Clone)]
pub struct Groups {
    pub keys: Vec<KeyColumn>,
    pub measures: Vec<Measure>,
    pub by_key: Sorted<Vec<Collated>, Group>,
}

/// One `GROUP BY` term.
#[derive(Clone)]
pub struct KeyColumn {
    pub collation: Collation,
    /// If the term is a column, a bit for each affinity that a device declares it with.
    pub affinities: u8,
    /// The column's declared name, if the query writes it in another case.
    pub spelling: Option<String>,
}

/// The keys and measures that every answer to one query has.
#[derive(Clone, PartialEq)]
pub struct Shape {
    pub keys: Vec<Collation>,
    pub measures: Vec<Measure>,
}

#[derive(Clone, Default)]
pub struct Group {
    pub devices: u64,
    pub states: Vec<State>,
}

impl Partial {
    /// No answers at all. Merging with it changes nothing.
    pub fn empty() -> Self {
        Self { answers: 0, devices: 0, left_out: Faults::NONE, groups: None }
    }

    /// The answer of a device that has nothing to say.
    pub fn dummy() -> Self {
        Self { answers: 1, ..Self::empty() }
    }

    /// Whether this is one answer, with no rows and no fault.
    pub fn is_dummy(&self) -> bool {
        self.answers == 1 && self.groups.is_none() && self.left_out == Faults::NONE
    }

    /// Adds the answers of other devices. The order of merges shows at most in the last digits
    /// of reals. On [`Error::Mismatch`] nothing has changed.
    pub fn merge(&mut self, other: Self) -> Result<(), Error> {
        match (&mut self.groups, other.groups) {
            (Some(ours), Some(theirs)) => ours.merge(theirs)?,
            (ours @ None, theirs) => *ours = theirs,
            (Some(_), None) => {}
        }
        self.answers = self.answers.saturating_add(other.answers);
        self.devices = self.devices.saturating_add(other.devices);
        self.left_out.merge(other.left_out);
        Ok(())
    }

    /// The encoding that `partial.cddl` describes. After merges it may be longer than
    /// [`MAX_PARTIAL_BYTES`], and then cannot be read back.
    pub fn to_bytes(&self) -> Vec<u8> {
        cbor::encode_partial(self)
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote, with nothing after it.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        cbor::decode_partial(bytes, None, usize::MAX)
    }

    /// The same, for a query of `shape`. Groups that would take more than about `memory` are
    /// refused with [`Error::Limit`] before any is read. Sets are not weighed, so a reader that is
    /// short of memory gives a shape that has none, or no memory at all.
    #[doc(hidden)]
    pub fn read(bytes: &[u8], shape: Option<&Shape>, memory: usize) -> Result<Self, Error> {
        cbor::decode_partial(bytes, shape, memory)
    }

    /// Whether its groups take more than about `memory`, their sets aside.
    #[doc(hidden)]
    pub fn outweighs(&self, memory: usize) -> bool {
        let Some(groups) = self.groups.as_ref().filter(|_| memory < usize::MAX) else {
            return false;
        };
        let mut weight = groups.weight_of(groups.by_key.len());
        for (key, group) in groups.by_key.iter() {
            let extremes = group.states.iter().filter_map(|state| match state {
                State::Extreme { best, .. } => Some(best),
                _ => None,
            });
            weight += key.iter().chain(extremes).map(|part| part.value.held()).sum::<usize>();
        }
        weight > memory
    }

    /// The longest that one device's answer can be without group keys, if these measures bound it.
    #[doc(hidden)]
    pub fn longest_ungrouped(measures: &[Measure]) -> Option<usize> {
        let mut groups = Groups::new(Vec::new(), measures.into());
        groups.entry(Vec::new()).0.states =
            measures.iter().copied().map(State::longest).collect::<Option<_>>()?;
        Some(Self::of_device(groups, usize::MAX).to_bytes().len())
    }

    /// The answer of a device that has `groups`, if its encoding fits in `max_bytes`.
    #[doc(hidden)]
    pub fn of_device(groups: Groups, max_bytes: usize) -> Self {
        if groups.by_key.is_empty() {
            return Self::dummy();
        }
        let partial = Self { devices: 1, groups: Some(groups), ..Self::dummy() };
        let needed = partial.to_bytes().len();
        if needed <= max_bytes.min(MAX_PARTIAL_BYTES) {
            return partial;
        }
        // The exact size would tell the querier about this one device.
        let bytes_needed = (needed as u64).next_power_of_two();
        Self::of_fault(Faults { too_large: 1, bytes_needed, ..Faults::NONE })
    }

    #[doc(hidden)]
    pub fn of_fault(left_out: Faults) -> Self {
        Self { left_out, ..Self::dummy() }
    }
}

impl fmt::Debug for Partial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Partial").field("answers", &self.answers).finish_non_exhaustive()
    }
}

impl Faults {
    pub const NONE: Self =
        Self { too_large: 0, bytes_needed: 0, missing_column: 0, over_budget: 0, sql_error: 0 };
    pub const MISSING_COLUMN: Self = Self { missing_column: 1, ..Self::NONE };
    pub const OVER_BUDGET: Self = Self { over_budget: 1, ..Self::NONE };
    pub const SQL_ERROR: Self = Self { sql_error: 1, ..Self::NONE };

    pub fn total(&self) -> u64 {
        [self.too_large, self.missing_column, self.over_budget, self.sql_error]
            .into_iter()
            .fold(0, u64::saturating_add)
    }

    fn merge(&mut self, other: Self) {
        self.too_large = self.too_large.saturating_add(other.too_large);
        self.bytes_needed = self.bytes_needed.max(other.bytes_needed);
        self.missing_column = self.missing_column.saturating_add(other.missing_column);
        self.over_budget = self.over_budget.saturating_add(other.over_budget);
        self.sql_error = self.sql_error.saturating_add(other.sql_error);
    }
}

impl KeyColumn {
    pub fn new(collation: Collation) -> Self {
        Self { collation, affinities: 0, spelling: None }
    }
}

impl Groups {
    pub fn new(keys: Vec<KeyColumn>, measures: Vec<Measure>) -> Self {
        Self { keys, measures, by_key: Sorted::default() }
    }

    /// One device's group for `key`, and about how much memory it took if it is new.
    pub fn entry(&mut self, key: Vec<Value>) -> (&mut Group, usize) {
        let collate = |(value, column): (Value, &KeyColumn)| Collated::new(value, column.collation);
        let key = key.into_iter().zip(&self.keys).map(collate).collect();
        let (mut added, weight) = (0, self.weight_of(1));
        let group = self.by_key.slot(key, &mut |key| {
            added = weight + key.iter().map(|part| part.value.held()).sum::<usize>();
            Group { devices: 1, states: self.measures.iter().copied().map(State::new).collect() }
        });
        (group, added)
    }

    pub fn shape(&self) -> Shape {
        let keys = self.keys.iter().map(|key| key.collation).collect();
        Shape { keys, measures: self.measures.clone() }
    }

    /// About how much memory `count` such groups take, their text and sets aside.
    pub(crate) fn weight_of(&self, count: usize) -> usize {
        let parts =
            self.keys.len() * size_of::<Collated>() + self.measures.len() * size_of::<State>();
        count.saturating_mul(size_of::<(Vec<Collated>, Group)>() + parts)
    }

    fn merge(&mut self, other: Self) -> Result<(), Error> {
        if self.shape() != other.shape() {
            return Err(Error::Mismatch);
        }
        for (ours, theirs) in self.keys.iter_mut().zip(other.keys) {
            ours.affinities |= theirs.affinities;
            ours.spelling = ours.spelling.take().min(theirs.spelling);
        }
        for (key, theirs) in other.by_key {
            self.by_key.slot(key, &mut |_| Group::default()).merge(theirs);
        }
        Ok(())
    }
}

impl Group {
    fn merge(&mut self, other: Self) {
        if self.devices == 0 {
            *self = other;
            return;
        }
        self.devices = self.devices.saturating_add(other.devices);
        self.states.iter_mut().zip(other.states).for_each(|(ours, theirs)| ours.merge(theirs));
    }
}
