//! One device's part in a vector.
//!
//! The rows are gone through twice, to count them and then to choose among them. That takes no memory
//! for each row, and the bounds hold even if the second pass finds other rows than the first.

use alloc::vec;
use alloc::vec::Vec;

use rand_core::CryptoRng;

use super::laplace::chance;
use super::{Frame, Grid, Kind};

/// Takes a row: its [group](Frame::place), and its value for each measure, with NaN for none.
pub type Sink<'a> = &'a mut dyn FnMut(Option<usize>, &[f64]);

/// How many of a device's matching rows met each fate. It is for the owner's eyes only.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cut {
    pub kept: u64,
    pub unlisted: u64,
    pub past_max_groups: u64,
    pub past_max_rows: u64,
}

/// Chooses `wanted` of `left` things at random, one at a time: Knuth's algorithm S.
#[derive(Clone, Copy, Default)]
struct Draw {
    wanted: u32,
    left: u32,
    /// Whether these things are the rows of a group that was chosen.
    is_chosen: bool,
}

impl Frame {
    /// The numbers of a device whose rows `scan` gives, each time that it is called. `None` if it fails.
    pub fn bound(
        &self,
        scan: &mut dyn FnMut(Sink<'_>) -> Option<()>,
        rng: &mut dyn CryptoRng,
    ) -> Option<(Vec<i64>, Cut)> {
        let (mut draws, mut cut) = (vec![Draw::default(); self.groups()], Cut::default());
        scan(&mut |group, _| match group.and_then(|group| draws.get_mut(group)) {
            Some(rows) => rows.left = rows.left.saturating_add(1),
            None => cut.unlisted += 1,
        })?;

        let held = draws.iter().filter(|rows| rows.left > 0).count() as u32;
        let mut groups = Draw { wanted: self.max_groups, left: held, is_chosen: true };
        for rows in draws.iter_mut().filter(|rows| rows.left > 0) {
            if groups.takes_next(rng) {
                (rows.wanted, rows.is_chosen) = (rows.left.min(self.max_rows), true);
                cut.kept += u64::from(rows.wanted);
                cut.past_max_rows += u64::from(rows.left - rows.wanted);
            } else {
                cut.past_max_groups += u64::from(rows.left);
            }
        }

        let mut numbers = vec![0; self.numbers()];
        scan(&mut |group, values| {
            let Some((group, rows)) = group.and_then(|group| Some((group, draws.get_mut(group)?)))
            else {
                return;
            };
            let (is_kept, numbers) =
                (rows.takes_next(rng), numbers.get_mut(group * self.cells.len()..));
            for (cell, number) in self.cells.iter().zip(numbers.unwrap_or_default()) {
                match (values.get(usize::from(cell.input)).filter(|x| !x.is_nan()), cell.kind) {
                    // It is bounded however many rows it sees.
                    (Some(_), Kind::Devices) if rows.is_chosen => *number = 1,
                    (Some(_), Kind::Rows) if is_kept => *number += 1,
                    (Some(value), Kind::Sum(grid)) if is_kept => {
                        *number += grid.steps_to(*value, rng)
                    }
                    _ => {}
                }
            }
        })?;
        Some((numbers, cut))
    }
}

impl Draw {
    fn takes_next(&mut self, rng: &mut dyn CryptoRng) -> bool {
        let takes = self.wanted > 0 && chance(self.wanted.into(), self.left.into(), rng);
        (self.wanted, self.left) = (self.wanted - u32::from(takes), self.left.saturating_sub(1));
        takes
    }
}

impl Grid {
    /// Goes to one of the two nearest points at random, so that rounding has no bias. The last step is
    /// in integers, and holds whatever the reals did.
    fn steps_to(self, value: f64, rng: &mut dyn CryptoRng) -> i64 {
        let jitter = f64::from(rng.next_u32() >> 12) / f64::from(1 << 20);
        let (steps, reach) = (libm::floor((value - self.origin) / self.step + jitter), self.reach);
        (steps as i64).min(reach.into()).max(-i64::from(reach))
    }
}
