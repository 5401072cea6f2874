//! The public shape of a noisy query.

use alloc::vec::Vec;
use core::cmp::Ordering;
use core::num::NonZeroU64;

use super::Scale;
use crate::cbor::require;
use crate::value::{Collation, Value};
use crate::{Error, cbor};

/// Every group that will be released, what is counted in each, and how much one device may add.
/// Only [`Frame::new`] makes one, so that no sum in it can overflow.
#[derive(Clone, PartialEq)]
pub struct Frame {
    pub(crate) lists: Vec<Vec<Value>>,
    pub(crate) cells: Vec<Cell>,
    pub(crate) max_groups: u32,
    pub(crate) max_rows: u32,
    groups: usize,
}

/// One number in each group.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cell {
    /// Which of the query's measures gives each row's value.
    pub input: u8,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// How many rows have a value.
    Rows,
    /// How many devices have one.
    Devices,
    /// The sum of the values, in steps from the grid's origin.
    Sum(Grid),
}

/// The values `origin + n × step`, for the whole numbers n that are within `reach` of zero.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Grid {
    pub origin: f64,
    pub step: f64,
    pub reach: u32,
}

impl Frame {
    /// The most numbers in a vector.
    pub const MAX_NUMBERS: usize = 1 << 16;
    pub const MAX_CELLS: usize = 128;
    /// The most that one device may add to a cell, over all groups. Sums then fit 2^31 devices.
    pub const MAX_SENSITIVITY: u64 = 1 << 32;

    /// `lists` has the values of each `GROUP BY` term, rising by [`Self::order`]. The groups are all
    /// their combinations.
    pub fn new(
        lists: Vec<Vec<Value>>,
        cells: Vec<Cell>,
        max_groups: u32,
        max_rows: u32,
    ) -> Result<Self, Error> {
        let groups = lists.iter().fold(1_usize, |all, list| all.saturating_mul(list.len()));
        let frame = Self { lists, cells, max_groups, max_rows, groups };
        let rises = |list: &Vec<Value>| list.is_sorted_by(|a, b| Self::order(a, b).is_lt());
        let is_bounded =
            |cell: &Cell| (1..=Self::MAX_SENSITIVITY).contains(&frame.sensitivity(cell));
        let is_sound = frame.cells.len() <= Self::MAX_CELLS
            && (1..=Self::MAX_NUMBERS).contains(&frame.numbers())
            && frame.lists.iter().all(rises)
            && frame.cells.iter().all(is_bounded);
        require(is_sound, "a frame is out of order or past a limit").map(|()| frame)
    }

    /// SQLite's order, except that a text of digits stands for its number. So the list 0 to 23 has
    /// the hours that `strftime` gives.
    #[inline(never)]
    pub fn order(a: &Value, b: &Value) -> Ordering {
        let whole = |value: &Value| match value {
            Value::Text(text) => text.parse().ok().map(Value::Integer),
            _ => None,
        };
        Collation::Binary.order(whole(a).as_ref().unwrap_or(a), whole(b).as_ref().unwrap_or(b))
    }

    pub fn lists(&self) -> &[Vec<Value>] {
        &self.lists
    }

    pub fn cells(&self) -> &[Cell] {
        &self.cells
    }

    /// The most groups that a device adds to, and the most rows that it adds to each.
    pub fn bounds(&self) -> (u32, u32) {
        (self.max_groups, self.max_rows)
    }

    pub fn groups(&self) -> usize {
        self.groups
    }

    /// The length of a vector: the cells of each group in turn.
    pub fn numbers(&self) -> usize {
        self.groups.saturating_mul(self.cells.len())
    }

    /// Narrows down a row's group by its value for the `GROUP BY` term of number `term`. Start from
    /// `Some(0)`; `None` is a row in no listed group.
    pub fn place(&self, so_far: Option<usize>, term: usize, key: &Value) -> Option<usize> {
        let list = self.lists.get(term)?;
        let place = list.binary_search_by(|listed| Self::order(listed, key)).ok()?;
        Some(so_far? * list.len() + place)
    }

    /// The most that one device can move `cell`, summed over all groups.
    pub fn sensitivity(&self, cell: &Cell) -> u64 {
        let in_one_group = match cell.kind {
            Kind::Devices => 1,
            Kind::Rows => self.max_rows.into(),
            Kind::Sum(grid) => u64::from(self.max_rows) * u64::from(grid.reach),
        };
        in_one_group.saturating_mul(self.max_groups.into())
    }

    /// The noise for `cell` in a query whose ε is so many thousandths. The cells share ε equally.
    pub fn scale(&self, cell: &Cell, thousandths: u32) -> Scale {
        let over = self.sensitivity(cell).saturating_mul(1000 * self.cells.len() as u64);
        let [over, under] =
            [over, thousandths.into()].map(|part| NonZeroU64::new(part).unwrap_or(NonZeroU64::MIN));
        Scale { over, under }
    }

    /// The encoding that `plan.cddl` describes, with what an exact query would send beside its SQL.
    pub fn to_bytes(&self, plan: &[u8]) -> Vec<u8> {
        cbor::encode_frame(self, plan)
    }

    /// Reads that, unless the frame lists more than `values` in all.
    pub fn from_bytes(bytes: &[u8], values: usize) -> Result<(Self, Vec<u8>), Error> {
        cbor::decode_frame(bytes, values)
    }
}
