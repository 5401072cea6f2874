//! Which measure each aggregate function keeps, and its value from that.

use fleetkey_tally::internal::{Collated, Collation, Measure, Number, Sorted, State, Sum};

use crate::functions::Aggregate;
use crate::sandbox::Fault;
use crate::{Value, value};

impl Aggregate {
    /// The measure for a call without `DISTINCT` or `COLLATE`.
    pub fn measure(self) -> Measure {
        match self {
            Self::Count => Measure::Count,
            Self::Sum | Self::Total | Self::Avg => Measure::Sum,
            Self::Min => Measure::Min(Collation::Binary),
            Self::Max => Measure::Max(Collation::Binary),
            Self::Median => Measure::Histogram,
            Self::Variance { .. } | Self::Deviation { .. } => Measure::Moments,
        }
    }

    pub fn finish(self, state: &State) -> Result<Value, Fault> {
        let real = |real| value::sqlite(Number::Real(real));
        Ok(match (state, self) {
            (State::Count(count), _) => {
                Value::Integer((*count).try_into().or(Err(Fault::Overflow))?)
            }
            (State::Sum(sum), Self::Total) => real(sum.total()),
            (State::Sum(Sum { count: 0, .. }), _) => Value::Null,
            (State::Sum(sum), Self::Avg) => real(sum.total() / sum.count as f64),
            (State::Sum(Sum { integers, reals: None, .. }), _) => {
                Value::Integer((*integers).try_into().or(Err(Fault::Overflow))?)
            }
            (State::Sum(sum), _) => real(sum.total()),
            (State::Moments(moments), Self::Variance { sample }) => real(moments.variance(sample)),
            (State::Moments(moments), Self::Deviation { sample }) => {
                real(moments.variance(sample).sqrt())
            }
            (State::Moments(_), _) => return Err(Fault::Sql),
            (State::Histogram(counts), _) => median(counts).map_or(Value::Null, real),
            (State::Extreme { best, .. }, _) => value::sqlite(best.value.clone()),
            (State::Distinct(values, _), _) => {
                let mut plain = State::new(self.measure());
                for (distinct, _) in values.iter() {
                    let distinct = value::sqlite(distinct.value.clone());
                    plain.add(value::input(self.measure(), (&distinct).into())?);
                }
                self.finish(&plain)?
            }
        })
    }
}

fn median(counts: &Sorted<Collated, u64>) -> Option<f64> {
    let total: u128 = counts.iter().map(|(_, count)| u128::from(*count)).sum();
    let at = |rank: u128| {
        let mut seen = 0;
        let (number, _) = counts.iter().find(|(_, count)| {
            seen += u128::from(*count);
            seen > rank
        })?;
        Number::of(&number.value).map(Number::real)
    };
    Some(at(total.checked_sub(1)? / 2)?.midpoint(at(total / 2)?))
}
