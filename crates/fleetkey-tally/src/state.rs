//! The running state of one aggregate in one group: add a value, and merge.

use alloc::boxed::Box;
use core::cmp::Ordering;

use crate::number::{Comoments, Compensated, Moments, Number, Sum};
use crate::sketch;
use crate::sorted::Sorted;
use crate::value::{Collated, Collation, Spelled, Value};

/// What is kept about an aggregate's inputs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Measure {
    Count,
    Sum,
    Moments,
    /// How often each number occurs.
    Histogram,
    Min(Collation),
    Max(Collation),
    /// The set of values, for any aggregate with `DISTINCT`.
    Distinct(Collation),
    /// How many devices have a value.
    Devices,
    /// How many numbers fall in each bin.
    Sketch,
    /// The moments of [packed](Comoments::pack) pairs.
    Comoments,
}

#[derive(Clone)]
pub enum State {
    Count(u64),
    Sum(Sum),
    Moments(Moments),
    Histogram(Sorted<Collated, u64>),
    /// The best value so far, which is null before the first. A value is better if it compares
    /// with the best as `wanted`.
    Extreme {
        best: Collated,
        collation: Collation,
        wanted: Ordering,
    },
    /// Its counts stay 0.
    Distinct(Sorted<Collated, u64>, Collation),
    Devices(u64),
    Sketch(Sorted<Collated, u64>),
    /// Boxed, or every state would be half as large again.
    Comoments(Box<Comoments>),
}

impl Measure {
    /// Whether text has to be read as a number before it is added.
    pub fn takes_numbers(self) -> bool {
        matches!(self, Self::Sum | Self::Moments | Self::Histogram | Self::Sketch)
    }

    /// A chip releases measures and not final columns, so they must say no more than some query
    /// could. Nor does it weigh what a state holds apart from itself.
    pub fn suits_chips(self) -> bool {
        !matches!(self, Self::Histogram | Self::Distinct(_) | Self::Sketch | Self::Comoments)
    }
}

impl State {
    pub fn new(measure: Measure) -> Self {
        let extreme = |collation, wanted| Self::Extreme {
            best: Collated::new(Value::Null, collation),
            collation,
            wanted,
        };
        match measure {
            Measure::Count => Self::Count(0),
            Measure::Sum => Self::Sum(Sum::default()),
            Measure::Moments => Self::Moments(Moments::default()),
            Measure::Histogram => Self::Histogram(Sorted::default()),
            Measure::Min(collation) => extreme(collation, Ordering::Less),
            Measure::Max(collation) => extreme(collation, Ordering::Greater),
            Measure::Distinct(collation) => Self::Distinct(Sorted::default(), collation),
            Measure::Devices => Self::Devices(0),
            Measure::Sketch => Self::Sketch(Sorted::default()),
            Measure::Comoments => Self::Comoments(Box::default()),
        }
    }

    /// A state with the longest encoding, for a measure that has one.
    pub(crate) fn longest(measure: Measure) -> Option<Self> {
        let (count, reals) = (u64::MAX, Some(Compensated { sum: 1.0, error: 1.0 }));
        let moments = Moments { count, ..Moments::default() };
        match measure {
            Measure::Count => Some(Self::Count(count)),
            Measure::Devices => Some(Self::Devices(1)),
            Measure::Sum => Some(Self::Sum(Sum { count, integers: i128::MAX, reals })),
            Measure::Moments => Some(Self::Moments(moments)),
            Measure::Comoments => {
                Some(Self::Comoments(Comoments { x: moments, y: moments, products: 0.0 }.into()))
            }
            _ => None,
        }
    }

    /// How many rows gave it a value, if it keeps count.
    pub(crate) fn rows(&self) -> Option<u64> {
        match self {
            Self::Count(count) => Some(*count),
            Self::Sum(Sum { count, .. }) | Self::Moments(Moments { count, .. }) => Some(*count),
            Self::Comoments(pairs) => Some(pairs.x.count),
            Self::Histogram(counts) | Self::Sketch(counts) => {
                Some(counts.iter().fold(0, |all, (_, count)| all.saturating_add(*count)))
            }
            Self::Extreme { .. } | Self::Distinct(..) | Self::Devices(_) => None,
        }
    }

    /// Takes in one row's value. Returns about how many bytes of memory that added.
    /// A measure that [takes numbers](Measure::takes_numbers) passes over anything else.
    pub fn add(&mut self, input: Value) -> usize {
        match (self, Number::of(&input)) {
            _ if input == Value::Null => {}
            (Self::Count(count), _) => *count = count.saturating_add(1),
            (Self::Sum(sum), Some(number)) => sum.merge(Sum::of(number)),
            (Self::Moments(moments), Some(number)) => moments.merge(Moments::of(number.real())),
            (Self::Histogram(counts), Some(_)) => return count(counts, input),
            (Self::Sketch(bins), Some(number)) => {
                let added = count(bins, sketch::bin(number.real()));
                sketch::trim(bins);
                return added;
            }
            (Self::Sum(_) | Self::Moments(_) | Self::Histogram(_) | Self::Sketch(_), None) => {}
            (Self::Devices(devices), _) => *devices = 1,
            (Self::Comoments(pairs), _) => pairs.merge(Comoments::of(&input).unwrap_or_default()),
            (Self::Extreme { best, collation, wanted }, _) => {
                let before = best.value.weight();
                improve(best, Collated::new(input, *collation), *wanted);
                return best.value.weight().saturating_sub(before);
            }
            (Self::Distinct(values, collation), _) => {
                return hold(values, Collated::new(input, *collation)).1;
            }
        }
        0
    }

    /// The caller has checked that both states are of one measure.
    pub fn merge(&mut self, other: Self) {
        match (self, other) {
            (Self::Count(ours), Self::Count(theirs))
            | (Self::Devices(ours), Self::Devices(theirs)) => *ours = ours.saturating_add(theirs),
            (Self::Sum(ours), Self::Sum(theirs)) => ours.merge(theirs),
            (Self::Moments(ours), Self::Moments(theirs)) => ours.merge(theirs),
            (Self::Comoments(ours), Self::Comoments(theirs)) => ours.merge(*theirs),
            (Self::Histogram(ours), Self::Histogram(theirs))
            | (Self::Distinct(ours, _), Self::Distinct(theirs, _)) => add_counts(ours, theirs),
            (Self::Sketch(ours), Self::Sketch(theirs)) => {
                add_counts(ours, theirs);
                sketch::trim(ours);
            }
            (Self::Extreme { best, wanted, .. }, Self::Extreme { best: theirs, .. }) => {
                improve(best, theirs, *wanted);
            }
            _ => debug_assert!(false, "merging the states of different measures"),
        }
    }
}

/// Counts one more `number`, and gives the memory that this took.
fn count(counts: &mut Sorted<Collated, u64>, number: Value) -> usize {
    let (count, added) = hold(counts, Collated::new(number, Collation::Binary));
    *count = count.saturating_add(1);
    added
}

fn add_counts(ours: &mut Sorted<Collated, u64>, theirs: Sorted<Collated, u64>) {
    for (value, count) in theirs {
        let held = ours.slot(value, &mut |_| 0);
        *held = held.saturating_add(count);
    }
}

/// The entry for `key`, and the memory that making it took.
fn hold(map: &mut Sorted<Collated, u64>, key: Collated) -> (&mut u64, usize) {
    // The first run has room for four entries, and later ones may be half empty.
    let spare = size_of::<(Collated, u64)>() * if map.is_empty() { 8 } else { 1 };
    let mut added = 0;
    let held = map.slot(key, &mut |key| {
        added = spare + key.value.weight();
        0
    });
    (held, added)
}

fn improve(best: &mut Collated, candidate: Collated, wanted: Ordering) {
    let is_better = match candidate.cmp(best) {
        _ if candidate.value == Value::Null => false,
        _ if best.value == Value::Null => true,
        Ordering::Equal => candidate.cmp_spelling(best).is_lt(),
        order => order == wanted,
    };
    if is_better {
        *best = candidate;
    }
}
