//! Percentiles in bounded space: numbers are counted in bins whose width grows with their size.
//!
//! This is the DDSketch of Masson, Rim and Lee, with a number's own leading bits for its bin. It
//! takes no logarithm, so every processor finds the same bin, and any order of merges the same sketch.

use alloc::vec::Vec;

use crate::sorted::Sorted;
use crate::value::{Collated, Collation, Value};

/// A sketch keeps the bins of the largest magnitudes, and counts the rest as zero.
pub(crate) const MAX_BINS: usize = 2048;
/// Six bits of the fraction stay, so rounding moves a number by at most 1/128 of itself.
const DROPPED_BITS: u32 = 46;
/// Bin 0 ends at 2^-256, so that the bins of everyday numbers take three bytes.
const FIRST: u64 = (1023 - 256) << 6;
const LAST: u64 = f64::MAX.to_bits() >> DROPPED_BITS;

/// The bin of `number`. Bins rise with their numbers.
pub(crate) fn bin(number: f64) -> Value {
    let rounded = (number.abs().to_bits() + (1 << (DROPPED_BITS - 1))) >> DROPPED_BITS;
    let magnitude = rounded.min(LAST).saturating_sub(FIRST) as i64;
    Value::Integer(if number < 0.0 { -magnitude } else { magnitude })
}

/// The number that stands for all those in `bin`.
pub fn middle(bin: i64) -> f64 {
    let magnitude = f64::from_bits((bin.unsigned_abs() + FIRST).min(LAST) << DROPPED_BITS);
    if bin == 0 { 0.0 } else { magnitude.copysign(bin as f64) }
}

/// Leaves [`MAX_BINS`] bins beside bin 0.
pub(crate) fn trim(bins: &mut Sorted<Collated, u64>) {
    if bins.len() <= MAX_BINS + 1 {
        return;
    }
    let magnitude = |(bin, _): &(Collated, u64)| match bin.value {
        Value::Integer(bin) => bin.unsigned_abs(),
        _ => 0,
    };
    let magnitudes: Vec<_> = bins.iter().map(magnitude).collect();
    // The smallest magnitudes lie together, between the negative bins and the positive ones.
    let mut small = 0..magnitudes.len();
    for _ in 0..MAX_BINS {
        if magnitudes.get(small.start) > magnitudes.get(small.end - 1) {
            small.start += 1;
        } else {
            small.end -= 1;
        }
    }
    let (mut place, mut zeros) = (0, 0_u64);
    bins.retain(|count| {
        let is_small = small.contains(&place);
        zeros = zeros.saturating_add(if is_small { *count } else { 0 });
        place += 1;
        !is_small
    });
    *bins.slot(Collated::new(Value::Integer(0), Collation::Binary), &mut |_| 0) = zeros;
}
