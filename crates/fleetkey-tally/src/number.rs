//! Sums and variances that merge without losing accuracy.

use crate::value::Value;

#[derive(Clone, Copy)]
pub enum Number {
    Integer(i64),
    Real(f64),
}

/// Integers are summed exactly, and apart from the reals.
#[derive(Clone, Copy, Default)]
pub struct Sum {
    pub count: u64,
    /// Wide enough for 2^64 terms.
    pub integers: i128,
    /// Present once any term is real, which makes the result real.
    pub reals: Option<Compensated>,
}

/// A sum of reals, and the rounding error that it has gathered (Neumaier's method).
#[derive(Clone, Copy, Default)]
pub struct Compensated {
    pub sum: f64,
    pub error: f64,
}

/// The count, mean and squared deviations of some numbers, merged by the formula of Chan, Golub
/// and LeVeque. The mean is held as an offset from one of the numbers, so that a small spread
/// around a large value, such as a timestamp's, keeps its digits.
#[derive(Clone, Copy, Default)]
pub struct Moments {
    pub count: u64,
    pub origin: f64,
    pub offset: f64,
    pub squares: f64,
}

/// The moments of pairs of numbers, with the sum of the products of their deviations.
#[derive(Clone, Copy, Default)]
pub struct Comoments {
    pub x: Moments,
    pub y: Moments,
    pub products: f64,
}

impl Number {
    pub fn of(value: &Value) -> Option<Self> {
        match value {
            Value::Integer(integer) => Some(Self::Integer(*integer)),
            Value::Real(real) => Some(Self::Real(*real)),
            _ => None,
        }
    }

    /// As `CAST` has it: a real loses its fraction, and stops at the ends of the range.
    pub fn integer(self) -> i64 {
        match self {
            Self::Integer(integer) => integer,
            Self::Real(real) => real as i64,
        }
    }

    pub fn real(self) -> f64 {
        match self {
            Self::Integer(integer) => integer as f64,
            Self::Real(real) => real,
        }
    }
}

impl From<Number> for Value {
    fn from(number: Number) -> Self {
        match number {
            Number::Integer(integer) => Self::Integer(integer),
            Number::Real(real) if real.is_nan() => Self::Null,
            Number::Real(real) => Self::Real(real),
        }
    }
}

impl Sum {
    pub fn of(number: Number) -> Self {
        match number {
            Number::Integer(integer) => Self { count: 1, integers: integer.into(), reals: None },
            Number::Real(sum) => {
                Self { count: 1, integers: 0, reals: Some(Compensated { sum, error: 0.0 }) }
            }
        }
    }

    pub fn merge(&mut self, other: Self) {
        self.count = self.count.saturating_add(other.count);
        self.integers = self.integers.saturating_add(other.integers);
        if let Some(theirs) = other.reals {
            let ours = self.reals.get_or_insert_default();
            ours.add(theirs.sum);
            ours.error += theirs.error;
        }
    }

    pub fn total(&self) -> f64 {
        let mut total = self.reals.unwrap_or_default();
        let rounded = self.integers as f64;
        total.add(rounded);
        total.add(self.integers.saturating_sub(rounded as i128) as f64);
        total.sum + total.error
    }
}

impl Compensated {
    fn add(&mut self, term: f64) {
        let sum = self.sum + term;
        // An infinite sum has no error to track, and tracking one would turn it into NaN.
        if sum.is_finite() {
            let (large, small) =
                if self.sum.abs() >= term.abs() { (self.sum, term) } else { (term, self.sum) };
            self.error += (large - sum) + small;
        }
        self.sum = sum;
    }
}

impl Moments {
    pub fn of(number: f64) -> Self {
        let squares = if number.is_finite() { 0.0 } else { f64::NAN };
        Self { count: 1, origin: number, offset: 0.0, squares }
    }

    pub fn merge(&mut self, other: Self) {
        if self.count == 0 {
            *self = other;
        } else if other.count > 0 {
            let (ours, share, gap) = (self.count as f64, self.share(&other), self.gap(&other));
            self.count = self.count.saturating_add(other.count);
            self.offset += gap * share;
            self.squares += other.squares + gap * gap * ours * share;
        }
    }

    /// NaN, which SQL shows as null, if there are too few numbers.
    pub fn variance(&self, sample: bool) -> f64 {
        match self.count.saturating_sub(sample.into()) {
            0 => f64::NAN,
            freedom => self.squares / freedom as f64,
        }
    }

    /// How much of the two together is `other`.
    fn share(&self, other: &Self) -> f64 {
        other.count as f64 / (self.count as f64 + other.count as f64)
    }

    /// From this mean to that of `other`.
    fn gap(&self, other: &Self) -> f64 {
        (other.origin - self.origin) + (other.offset - self.offset)
    }
}

impl Comoments {
    /// A pair as the one value that a measure takes from a row.
    pub fn pack(x: f64, y: f64) -> Value {
        Value::Blob([x, y].map(f64::to_be_bytes).concat())
    }

    pub(crate) fn of(packed: &Value) -> Option<Self> {
        let Value::Blob(bytes) = packed else { return None };
        let (&[x, y], []) = bytes.as_chunks() else { return None };
        let [x, y] = [x, y].map(|bytes| Moments::of(f64::from_be_bytes(bytes)));
        // Zero, unless one of them is infinite.
        Some(Self { x, y, products: x.squares + y.squares })
    }

    pub(crate) fn merge(&mut self, other: Self) {
        self.products += other.products;
        if self.x.count > 0 && other.x.count > 0 {
            let gaps = self.x.gap(&other.x) * self.y.gap(&other.y);
            self.products += gaps * self.x.count as f64 * self.x.share(&other.x);
        }
        self.x.merge(other.x);
        self.y.merge(other.y);
    }

    /// NaN if there are too few pairs.
    pub fn covariance(&self, sample: bool) -> f64 {
        Moments { squares: self.products, ..self.x }.variance(sample)
    }
}
