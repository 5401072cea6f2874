//! The running state of one aggregate in one group: add a value, and merge.

use core::cmp::Ordering;

use crate::number::{Compensated, Moments, Number, Sum};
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
}

impl Measure {
    /// Whether text has to be read as a number before it is added.
    pub fn takes_numbers(self) -> bool {
        matches!(self, Self::Sum | Self::Moments | Self::Histogram)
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
        }
    }

    /// A state with the longest encoding, for a measure that has one.
    pub(crate) fn longest(measure: Measure) -> Option<Self> {
        let (count, reals) = (u64::MAX, Some(Compensated { sum: 1.0, error: 1.0 }));
        match measure {
            Measure::Count => Some(Self::Count(count)),
            Measure::Sum => Some(Self::Sum(Sum { count, integers: i128::MAX, reals })),
            Measure::Moments => Some(Self::Moments(Moments { count, ..Moments::default() })),
            Measure::Histogram | Measure::Min(_) | Measure::Max(_) | Measure::Distinct(_) => None,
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
            (Self::Histogram(counts), Some(_)) => {
                let (count, added) = hold(counts, Collated::new(input, Collation::Binary));
                *count = count.saturating_add(1);
                return added;
            }
            (Self::Sum(_) | Self::Moments(_) | Self::Histogram(_), None) => {}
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
            (Self::Count(ours), Self::Count(theirs)) => *ours = ours.saturating_add(theirs),
            (Self::Sum(ours), Self::Sum(theirs)) => ours.merge(theirs),
            (Self::Moments(ours), Self::Moments(theirs)) => ours.merge(theirs),
            (Self::Histogram(ours), Self::Histogram(theirs)) => {
                for (number, count) in theirs {
                    let held = ours.slot(number, &mut |_| 0);
                    *held = held.saturating_add(count);
                }
            }
            (Self::Extreme { best, wanted, .. }, Self::Extreme { best: theirs, .. }) => {
                improve(best, theirs, *wanted);
            }
            (Self::Distinct(ours, _), Self::Distinct(theirs, _)) => {
                for (value, _) in theirs {
                    ours.slot(value, &mut |_| 0);
                }
            }
            _ => debug_assert!(false, "merging the states of different measures"),
        }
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
