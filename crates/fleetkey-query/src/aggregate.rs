//! Which measure each aggregate function keeps, and its value from that.

use fleetkey_tally::internal::{Collated, Collation, Measure, Number, Sorted, State, Sum, middle};

use crate::functions::Aggregate;
use crate::sandbox::Fault;
use crate::{Value, value};

type Counts = Sorted<Collated, u64>;

impl Aggregate {
    /// The measure for a call without `DISTINCT` or `COLLATE`.
    pub fn measure(self) -> Measure {
        match self {
            Self::Count => Measure::Count,
            Self::Devices => Measure::Devices,
            Self::Sum | Self::Total | Self::Avg => Measure::Sum,
            Self::Min => Measure::Min(Collation::Binary),
            Self::Max => Measure::Max(Collation::Binary),
            Self::Percentile { approximate: true, .. } => Measure::Sketch,
            Self::Median | Self::Percentile { .. } => Measure::Histogram,
            Self::Covariance { .. } | Self::Correlation => Measure::Comoments,
            Self::Variance { .. } | Self::Deviation { .. } => Measure::Moments,
        }
    }

    pub fn finish(self, state: &State) -> Result<Value, Fault> {
        let real = |real| value::sqlite(Number::Real(real));
        Ok(match (state, self) {
            (State::Count(count) | State::Devices(count), _) => {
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
            (State::Comoments(pairs), Self::Covariance { sample }) => {
                real(pairs.covariance(sample))
            }
            (State::Comoments(pairs), _) => {
                let spread = pairs.x.squares.sqrt() * pairs.y.squares.sqrt();
                real(if spread > 0.0 {
                    (pairs.products / spread).clamp(-1.0, 1.0)
                } else {
                    f64::NAN
                })
            }
            (State::Histogram(counts), Self::Percentile { percent, .. }) => {
                percentile(counts, percent, Number::real).map_or(Value::Null, real)
            }
            (State::Sketch(bins), Self::Percentile { percent, .. }) => {
                percentile(bins, percent, |bin| middle(bin.integer())).map_or(Value::Null, real)
            }
            (State::Histogram(counts), _) => median(counts).map_or(Value::Null, real),
            (State::Moments(_) | State::Sketch(_), _) => return Err(Fault::Sql),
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

fn median(counts: &Counts) -> Option<f64> {
    let (last, at) = (last_rank(counts)?, |rank| ranked(counts, rank).map(Number::real));
    Some(at(last / 2)?.midpoint(at(last.div_ceil(2))?))
}

/// Interpolates between the two nearest ranks, in the very steps of SQLite's `percentile`.
fn percentile(counts: &Counts, percent: f64, number: fn(Number) -> f64) -> Option<f64> {
    let (last, at) = (last_rank(counts)?, |rank| ranked(counts, rank).map(number));
    let place = percent / 100.0 * last as f64;
    let (rank, share) = ((place as u128).min(last), place.fract());
    if share == 0.0 || rank == last {
        return at(rank);
    }
    Some((1.0 - share) * at(rank)? + share * at(rank + 1)?)
}

fn last_rank(counts: &Counts) -> Option<u128> {
    counts.iter().map(|(_, count)| u128::from(*count)).sum::<u128>().checked_sub(1)
}

/// The number at `rank`, counting from 0.
fn ranked(counts: &Counts, rank: u128) -> Option<Number> {
    let mut seen = 0;
    let (number, _) = counts.iter().find(|(_, count)| {
        seen += u128::from(*count);
        seen > rank
    })?;
    Number::of(&number.value)
}
