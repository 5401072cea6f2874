//! The aggregates of some of the devices.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fmt;

use crate::state::{Measure, State};
use crate::value::{self, Collated, Collation};
use crate::{Error, LeftOut, cbor};

/// The answers of any number of devices to one query, merged. It holds their readings in the
/// clear, so it is for devices' eyes only; `Debug` shows nothing of it but the number of answers.
#[derive(Clone)]
pub struct Partial {
    pub(crate) answers: u64,
    /// The devices that had matching rows.
    pub(crate) devices: u64,
    pub(crate) left_out: LeftOut,
    /// Absent until a device has had a matching row.
    pub(crate) groups: Option<Groups>,
}

/// Groups that describe themselves, so that merging needs no plan. Every key has a value for
/// each of `keys`, and every group a state for each of `measures`.
#[derive(Clone)]
pub(crate) struct Groups {
    pub keys: Vec<KeyColumn>,
    pub measures: Vec<Measure>,
    pub by_key: BTreeMap<Vec<Collated>, Group>,
}

/// One `GROUP BY` term.
#[derive(Clone)]
pub(crate) struct KeyColumn {
    pub collation: Collation,
    /// If the term is a column, a bit for each affinity that a device declares it with.
    pub affinities: u8,
    /// The column's declared name, if the query writes it in another case.
    pub spelling: Option<String>,
}

#[derive(Clone)]
pub(crate) struct Group {
    pub devices: u64,
    pub states: Vec<State>,
}

impl Partial {
    /// No answers at all. Merging with it changes nothing.
    pub fn empty() -> Self {
        Self { answers: 0, devices: 0, left_out: LeftOut::default(), groups: None }
    }

    /// The answer of a device that has nothing to say.
    pub fn dummy() -> Self {
        Self { answers: 1, ..Self::empty() }
    }

    /// Whether this is one answer, with no rows and no fault.
    pub fn is_dummy(&self) -> bool {
        self.answers == 1 && self.groups.is_none() && self.left_out == LeftOut::default()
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
    /// [`MAX_PARTIAL_BYTES`](crate::MAX_PARTIAL_BYTES), and then cannot be read back.
    pub fn to_bytes(&self) -> Vec<u8> {
        cbor::encode_partial(self)
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote, with nothing after it.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        cbor::decode_partial(bytes)
    }

    pub(crate) fn of_device(groups: Groups) -> Self {
        Self { devices: 1, groups: Some(groups), ..Self::dummy() }
    }

    pub(crate) fn of_fault(left_out: LeftOut) -> Self {
        Self { left_out, ..Self::dummy() }
    }
}

impl fmt::Debug for Partial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Partial").field("answers", &self.answers).finish_non_exhaustive()
    }
}

impl Groups {
    pub fn new(keys: Vec<KeyColumn>, measures: Vec<Measure>) -> Self {
        Self { keys, measures, by_key: BTreeMap::new() }
    }

    pub fn has_shape(&self, keys: impl Iterator<Item = Collation>, measures: &[Measure]) -> bool {
        self.keys.iter().map(|key| key.collation).eq(keys) && self.measures == measures
    }

    fn merge(&mut self, other: Self) -> Result<(), Error> {
        if !self.has_shape(other.keys.iter().map(|key| key.collation), &other.measures) {
            return Err(Error::Mismatch);
        }
        for (ours, theirs) in self.keys.iter_mut().zip(other.keys) {
            ours.affinities |= theirs.affinities;
            ours.spelling = ours.spelling.take().min(theirs.spelling);
        }
        for (key, theirs) in other.by_key {
            match value::slot(&mut self.by_key, key) {
                Entry::Occupied(ours) => ours.into_mut().merge(theirs),
                Entry::Vacant(place) => _ = place.insert(theirs),
            }
        }
        Ok(())
    }
}

impl Group {
    fn merge(&mut self, other: Self) {
        self.devices = self.devices.saturating_add(other.devices);
        self.states.iter_mut().zip(other.states).for_each(|(ours, theirs)| ours.merge(theirs));
    }
}
