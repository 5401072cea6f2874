//! The running state of one aggregate in one group: add a value, merge, finish.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use rusqlite::types::{Value, ValueRef};

use crate::functions::Aggregate;
use crate::number::{Moments, Number, Sum};
use crate::sandbox::Fault;
use crate::value::{self, Collated, Collation, Spelled};

/// What is kept about an aggregate's inputs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Measure {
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
pub(crate) enum State {
    Count(u64),
    Sum(Sum),
    Moments(Moments),
    Histogram(BTreeMap<Collated, u64>),
    /// The best value so far, which is null before the first. A value is better if it compares
    /// with the best as `wanted`.
    Extreme {
        best: Collated,
        collation: Collation,
        wanted: Ordering,
    },
    Distinct(BTreeMap<Collated, ()>, Collation),
}

impl Measure {
    /// The measure for a call without `DISTINCT` or `COLLATE`.
    pub fn of(function: Aggregate) -> Self {
        match function {
            Aggregate::Count => Self::Count,
            Aggregate::Sum | Aggregate::Total | Aggregate::Avg => Self::Sum,
            Aggregate::Min => Self::Min(Collation::Binary),
            Aggregate::Max => Self::Max(Collation::Binary),
            Aggregate::Median => Self::Histogram,
            Aggregate::Variance { .. } | Aggregate::Deviation { .. } => Self::Moments,
        }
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
            Measure::Histogram => Self::Histogram(BTreeMap::new()),
            Measure::Min(collation) => extreme(collation, Ordering::Less),
            Measure::Max(collation) => extreme(collation, Ordering::Greater),
            Measure::Distinct(collation) => Self::Distinct(BTreeMap::new(), collation),
        }
    }

    /// Takes in one row's value. Returns about how many bytes of memory that added.
    pub fn add(&mut self, input: ValueRef<'_>) -> rusqlite::Result<usize> {
        if input == ValueRef::Null {
            return Ok(0);
        }
        let number = || Number::lenient(input).map(|number| number.unwrap_or(Number::Real(0.0)));
        match self {
            Self::Count(count) => *count = count.saturating_add(1),
            Self::Sum(sum) => sum.merge(Sum::of(number()?)),
            Self::Moments(moments) => moments.merge(Moments::of(number()?.real())),
            Self::Histogram(counts) => {
                let (count, added) =
                    hold(counts, Collated::new(number()?.into(), Collation::Binary));
                *count = count.saturating_add(1);
                return Ok(added);
            }
            Self::Extreme { best, collation, wanted } => {
                let before = value::weight(&best.value);
                improve(best, Collated::new(value::owned(input), *collation), *wanted);
                return Ok(value::weight(&best.value).saturating_sub(before));
            }
            Self::Distinct(values, collation) => {
                return Ok(hold(values, Collated::new(value::owned(input), *collation)).1);
            }
        }
        Ok(0)
    }

    /// The caller has checked that both states are of one measure.
    pub fn merge(&mut self, other: Self) {
        match (self, other) {
            (Self::Count(ours), Self::Count(theirs)) => *ours = ours.saturating_add(theirs),
            (Self::Sum(ours), Self::Sum(theirs)) => ours.merge(theirs),
            (Self::Moments(ours), Self::Moments(theirs)) => ours.merge(theirs),
            (Self::Histogram(ours), Self::Histogram(theirs)) => {
                for (number, count) in theirs {
                    let held = value::slot(ours, number).or_default();
                    *held = held.saturating_add(count);
                }
            }
            (Self::Extreme { best, wanted, .. }, Self::Extreme { best: theirs, .. }) => {
                improve(best, theirs, *wanted);
            }
            (Self::Distinct(ours, _), Self::Distinct(theirs, _)) => {
                for value in theirs.into_keys() {
                    value::slot(ours, value).or_default();
                }
            }
            _ => debug_assert!(false, "merging the states of different measures"),
        }
    }

    pub fn finish(&self, function: Aggregate) -> Result<Value, Fault> {
        let real = |real| Number::Real(real).into();
        Ok(match (self, function) {
            (Self::Count(count), _) => {
                Value::Integer((*count).try_into().or(Err(Fault::Overflow))?)
            }
            (Self::Sum(sum), Aggregate::Total) => real(sum.total()),
            (Self::Sum(Sum { count: 0, .. }), _) => Value::Null,
            (Self::Sum(sum), Aggregate::Avg) => real(sum.total() / sum.count as f64),
            (Self::Sum(Sum { integers, reals: None, .. }), _) => {
                Value::Integer((*integers).try_into().or(Err(Fault::Overflow))?)
            }
            (Self::Sum(sum), _) => real(sum.total()),
            (Self::Moments(moments), Aggregate::Variance { sample }) => {
                real(moments.variance(sample))
            }
            (Self::Moments(moments), Aggregate::Deviation { sample }) => {
                real(moments.variance(sample).sqrt())
            }
            (Self::Moments(_), _) => return Err(Fault::Sql),
            (Self::Histogram(counts), _) => median(counts).map_or(Value::Null, real),
            (Self::Extreme { best, .. }, _) => best.value.clone(),
            (Self::Distinct(values, _), _) => {
                let mut plain = Self::new(Measure::of(function));
                for distinct in values.keys() {
                    plain.add((&distinct.value).into())?;
                }
                plain.finish(function)?
            }
        })
    }
}

/// The entry for `key`, and the memory that making it took.
fn hold<V: Default>(map: &mut BTreeMap<Collated, V>, key: Collated) -> (&mut V, usize) {
    // A tree's first node has room for eleven entries, and later ones may be half empty.
    let spare = size_of::<Collated>() * if map.is_empty() { 11 } else { 1 };
    let mut added = 0;
    let held = value::slot(map, key).or_insert_with_key(|key| {
        added = spare + value::weight(&key.value);
        V::default()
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

fn median(counts: &BTreeMap<Collated, u64>) -> Option<f64> {
    let total: u128 = counts.values().map(|count| u128::from(*count)).sum();
    let at = |rank: u128| {
        let mut seen = 0;
        let (number, _) = counts.iter().find(|(_, count)| {
            seen += u128::from(**count);
            seen > rank
        })?;
        Number::exact((&number.value).into()).map(Number::real)
    };
    Some(at(total.checked_sub(1)? / 2)?.midpoint(at(total / 2)?))
}
