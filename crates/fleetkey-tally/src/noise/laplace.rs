//! The discrete Laplace distribution, sampled exactly: algorithms 1 and 2 of Canonne, Kamath and
//! Steinke, "The Discrete Gaussian for Differential Privacy" (2020).
//!
//! The crates that have it need `std` and big integers. A frame's limits keep it within 64 bits.

use core::num::NonZeroU64;

use rand_core::CryptoRng;

/// The ratio `over / under`. Noise of this scale is x with a chance in proportion to
/// exp(−|x| / scale).
#[derive(Clone, Copy, Debug)]
pub struct Scale {
    pub over: NonZeroU64,
    pub under: NonZeroU64,
}

impl Scale {
    /// The time that this takes grows with the result, so the caller must hide it.
    pub fn sample(self, rng: &mut dyn CryptoRng) -> i64 {
        let (over, under) = (self.over.get(), self.under);
        loop {
            // A geometric variable of mean near `over`, as its remainder and its quotient.
            let remainder = below(over, rng);
            if !chance_exp(remainder, over, rng) {
                continue;
            }
            let mut sum = Some(remainder);
            while chance_exp(1, 1, rng) {
                sum = sum.and_then(|sum| sum.checked_add(over));
            }
            // With `over` below 2^50, an overflow has a chance below exp(−8000).
            let Some(Ok(size)) = sum.map(|sum| i64::try_from(sum / under)) else { continue };
            match (chance(1, 2, rng), size) {
                // Zero has two signs, and would otherwise come twice as often as it should.
                (true, 0) => {}
                (true, _) => return -size,
                (false, _) => return size,
            }
        }
    }
}

/// True with a chance of exp(−over / under), for a ratio of at most 1. That is the chance that trials
/// at the ratio, half of it, a third of it and so on first fail at an odd one.
fn chance_exp(over: u64, under: u64, rng: &mut dyn CryptoRng) -> bool {
    let mut trial = 1_u64;
    while chance(over, under, rng) && chance(1, trial, rng) {
        trial = trial.saturating_add(1);
    }
    trial % 2 == 1
}

/// True with a chance of `over / under`.
pub(super) fn chance(over: u64, under: u64, rng: &mut dyn CryptoRng) -> bool {
    over >= under || below(under, rng) < over
}

/// Uniform from 0 up to `end`, which is not 0.
#[inline(never)]
fn below(end: u64, rng: &mut dyn CryptoRng) -> u64 {
    let mask = u64::MAX >> end.leading_zeros();
    loop {
        let drawn = rng.next_u64() & mask;
        if drawn < end {
            return drawn;
        }
    }
}
