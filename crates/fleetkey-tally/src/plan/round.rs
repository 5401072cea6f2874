//! SQLite's rounding.

use super::machine::Unable;
use crate::number::Number;

pub(super) const MAX_PLACES: usize = 8;
/// Below this, a real rounds to zero at any number of places that a plan may ask for.
const NEGLIGIBLE: f64 = 4e-9;
/// SQLite's printing and parsing are exact for results of up to 15 digits.
const MAX_UNITS: u128 = 10_u128.pow(15);

#[derive(Clone, Copy, PartialEq)]
pub enum Rounding {
    Down,
    Up,
    TowardZero,
}

impl Rounding {
    pub(super) fn apply(self, number: Number) -> Number {
        match (number, self) {
            (Number::Integer(_), _) => number,
            (Number::Real(real), Self::Down) => Number::Real(libm::floor(real)),
            (Number::Real(real), Self::Up) => Number::Real(libm::ceil(real)),
            (Number::Real(real), Self::TowardZero) => Number::Real(libm::trunc(real)),
        }
    }
}

/// SQLite's `round` prints and parses, and so rounds half up twice: to 18 or 19 digits, then to
/// `places`. This does the same in integers.
pub(super) fn to_places(real: f64, places: u8) -> Result<f64, Unable> {
    let size = real.abs();
    if size < NEGLIGIBLE {
        return Ok(0.0);
    }
    if libm::trunc(size) == size {
        return Ok(real);
    }
    // `size` is `mantissa` * 2^(`exponent` - 52), and the exponent is from -28 to 51.
    let mantissa = u128::from(size.to_bits() & ((1 << 52) - 1) | 1 << 52);
    let exponent = (size.to_bits() >> 52) as i32 - 1023;
    // The places that are printed, from 2 to 26. The fraction is log10(2).
    let printed = 17 - ((exponent * 78_913) >> 18);
    let scaled = mantissa * 5_u128.pow(printed.unsigned_abs());
    let digits = match 52 - exponent - printed {
        shift @ 1.. => half_up(scaled, 1 << shift),
        shift => scaled << -shift,
    };
    let dropped = u32::try_from(printed - i32::from(places)).or(Err(Unable))?;
    match half_up(digits, 10_u128.pow(dropped)) {
        0 => Ok(0.0),
        // Both are exact as reals, so their quotient is the real nearest to the decimal.
        units @ ..MAX_UNITS => {
            Ok((units as u64 as f64 / 10_u64.pow(places.into()) as f64).copysign(real))
        }
        _ => Err(Unable),
    }
}

fn half_up(dividend: u128, divisor: u128) -> u128 {
    (dividend + divisor / 2) / divisor
}
