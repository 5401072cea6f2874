//! How far noise moves a count, a sum or a mean, 95% of the time.

use fleetkey_tally::internal::Grid;

use super::estimate::Source;
use super::{Estimate, NoisyPlan};
use crate::Error;

/// How often the truth is outside a margin.
const MISS: f64 = 0.05;

/// What is known of a column's margin before there is a result.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Spread {
    /// It has no noise.
    None,
    /// It is this, whatever the rows.
    Fixed(f64),
    /// It is at most this, divided by the rows in the group.
    OverRows(f64),
    /// It depends on the values.
    Unknown,
}

impl NoisyPlan {
    /// Each column's heading and margin.
    pub fn spreads(&self) -> Result<Vec<(String, Spread)>, Error> {
        let spread = |source| match source {
            Source::Keys => Some(Spread::None),
            Source::Expression => None,
            Source::Aggregate(index) => match *self.estimates.get(index)? {
                Estimate::Mean { sum, count, grid } => {
                    Some(Spread::OverRows(self.of_both(sum, count, grid, half(grid))))
                }
                estimate => self.margin(estimate, &[]).map(Spread::Fixed),
            },
        };
        let spreads = self.sources().map(|source| spread(source).unwrap_or(Spread::Unknown));
        Ok(self.plan.0.headings()?.iter().cloned().zip(spreads).collect())
    }

    pub(super) fn margin(&self, estimate: Estimate, cells: &[i64]) -> Option<f64> {
        Some(match estimate {
            Estimate::Count(count) => discrete(self.scale(count)),
            Estimate::Sum { sum, count: None, grid } => discrete(self.scale(sum)) * grid.step,
            Estimate::Sum { sum, count: Some(count), grid } => {
                self.of_both(sum, count, grid, grid.origin.abs())
            }
            // The error is exactly (the sum's noise − d × the count's) / the noisy count, for a true
            // mean at d from the origin. The farthest d that is plausible stands in for it.
            Estimate::Mean { sum, count, grid } => {
                let rows = *cells.get(count).filter(|rows| **rows >= 1)? as f64;
                let seen = (*cells.get(sum)? as f64 * grid.step / rows).abs();
                let farthest =
                    half(grid).min(seen + self.of_both(sum, count, grid, half(grid)) / rows);
                self.of_both(sum, count, grid, farthest) / rows
            }
        })
    }

    /// The margin of a sum's noise, plus `weight` times a count's.
    fn of_both(&self, sum: usize, count: usize, grid: Grid, weight: f64) -> f64 {
        let (a, b) = (self.scale(sum) * grid.step, self.scale(count) * weight);
        // The formula for two Laplace variables needs their scales to differ.
        let (a, b) = (a.max(b) * 1.000_001, a.min(b));
        let beyond = |x: f64| (a * a * (-x / a).exp() - b * b * (-x / b).exp()) / (a * a - b * b);
        let (mut low, mut high) = (a, 5.0 * a);
        for _ in 0..40 {
            let middle = low.midpoint(high);
            if beyond(middle) > MISS { low = middle } else { high = middle }
        }
        high
    }

    fn scale(&self, cell: usize) -> f64 {
        let scale =
            self.frame.cells().get(cell).map(|cell| self.frame.scale(cell, self.thousandths));
        scale.map_or(f64::INFINITY, |scale| scale.over.get() as f64 / scale.under.get() as f64)
    }
}

/// The least whole m that discrete Laplace noise passes no more often than [`MISS`]. With
/// r = exp(−1 / scale), that chance is 2 r^(m + 1) / (1 + r).
fn discrete(scale: f64) -> f64 {
    let ratio = (-1.0 / scale).exp();
    (-scale * (MISS * (1.0 + ratio) / 2.0).ln()).ceil() - 1.0
}

fn half(grid: Grid) -> f64 {
    f64::from(grid.reach) * grid.step
}
