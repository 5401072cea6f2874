//! An amount of privacy loss.

use core::{fmt, str::FromStr};

use crate::cbor::Cbor;
use crate::error::{Error, Result};

/// The ε of differential privacy, in whole thousandths, so that accounts and noise are exact.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Cbor)]
pub struct Epsilon(#[n(0)] u32);

impl Epsilon {
    /// No loss at all.
    pub const ZERO: Self = Self(0);
    /// What all queriers together may spend of a month on a device, unless its owner says otherwise.
    pub const CAP: Self = Self(10_000);
    /// The most that a query, a budget or a cap can be: a million.
    pub const MAX: Self = Self(1_000_000_000);

    /// So many thousandths, up to [`Self::MAX`].
    pub fn from_thousandths(thousandths: u32) -> Self {
        Self(thousandths).min(Self::MAX)
    }

    /// How many thousandths it is.
    pub fn thousandths(self) -> u32 {
        self.0
    }

    /// As a real number.
    pub fn to_f64(self) -> f64 {
        f64::from(self.0) / 1000.0
    }

    /// What is left of this after `spent`.
    pub fn less(self, spent: Self) -> Self {
        Self(self.0.saturating_sub(spent.0))
    }

    /// It saturates far above [`Self::MAX`], so a sum that is too large fits no budget.
    pub(super) fn plus(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl FromStr for Epsilon {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let rule = "give a number up to 1000000 with at most three decimals, like 1 or 0.25";
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let fraction = fraction.trim_end_matches('0');
        let digits = whole.chars().chain(fraction.chars()).chain(['0'; 3]).take(whole.len() + 3);
        let thousandths = digits
            .map(|digit| digit.to_digit(10))
            .try_fold(0_u32, |sum, digit| sum.checked_mul(10)?.checked_add(digit?));
        let is_plain = text.contains(|c: char| c.is_ascii_digit()) && fraction.len() <= 3;
        thousandths
            .map(Self)
            .filter(|all| is_plain && *all <= Self::MAX)
            .ok_or(Error::Invalid(rule))
    }
}

impl fmt::Display for Epsilon {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = alloc::format!("{}.{:03}", self.0 / 1000, self.0 % 1000);
        f.pad(text.trim_end_matches('0').trim_end_matches('.'))
    }
}
