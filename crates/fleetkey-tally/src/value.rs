//! SQLite's order and equality of values, for groups that are merged outside SQLite.

use alloc::string::String;
use alloc::vec::Vec;
use core::cmp::Ordering;

/// A value of one of SQLite's five types.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// No value.
    Null,
    /// A whole number.
    Integer(i64),
    /// A real. In a row, NaN stands for null.
    Real(f64),
    /// Text.
    Text(String),
    /// Bytes. No portable plan reads them.
    Blob(Vec<u8>),
}

/// SQLite's built-in orders of text. The numbers are those of a partial's encoding.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Collation {
    Binary = 0,
    NoCase = 1,
    RTrim = 2,
}

/// A value that compares as in SQLite: 1 equals 1.0, and under `NOCASE` 'a' equals 'A'.
/// It is never NaN.
#[derive(Clone)]
pub struct Collated {
    pub value: Value,
    collation: Collation,
}

/// Of values that are equal yet look different, SQLite shows whichever it met first. A fleet has
/// no first, so the least by this order is kept, and the order of merging does not show.
pub(crate) trait Spelled: Ord {
    fn cmp_spelling(&self, other: &Self) -> Ordering;
}

impl Value {
    /// As a noisy answer takes it: NaN for null, and zero for what is only counted.
    #[doc(hidden)]
    pub fn to_real(&self) -> f64 {
        match self {
            Self::Null => f64::NAN,
            Self::Integer(integer) => *integer as f64,
            Self::Real(real) => *real,
            Self::Text(_) | Self::Blob(_) => 0.0,
        }
    }

    /// About how much memory it takes.
    pub(crate) fn weight(&self) -> usize {
        size_of::<Self>() + self.held()
    }

    /// How much of that is its text or blob.
    pub(crate) fn held(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Blob(blob) => blob.len(),
            Self::Null | Self::Integer(_) | Self::Real(_) => 0,
        }
    }

    fn rank(&self) -> u8 {
        match self {
            Self::Null => 0,
            Self::Integer(_) => 1,
            Self::Real(_) => 2,
            Self::Text(_) => 3,
            Self::Blob(_) => 4,
        }
    }
}

impl Collation {
    pub const ALL: [Self; 3] = [Self::Binary, Self::NoCase, Self::RTrim];

    pub fn sql(self) -> &'static str {
        match self {
            Self::Binary => "BINARY",
            Self::NoCase => "NOCASE",
            Self::RTrim => "RTRIM",
        }
    }

    pub(crate) fn order(self, a: &Value, b: &Value) -> Ordering {
        match (a, b) {
            (Value::Integer(a), Value::Integer(b)) => a.cmp(b),
            (Value::Integer(a), Value::Real(b)) => compare_mixed(*a, *b),
            (Value::Real(a), Value::Integer(b)) => compare_mixed(*b, *a).reverse(),
            (Value::Real(a), Value::Real(b)) => a.partial_cmp(b).unwrap_or(Ordering::Equal),
            (Value::Text(a), Value::Text(b)) => self.compare(a, b),
            (Value::Blob(a), Value::Blob(b)) => a.cmp(b),
            _ => a.rank().cmp(&b.rank()),
        }
    }

    fn compare(self, a: &str, b: &str) -> Ordering {
        let lower = |byte: u8| byte.to_ascii_lowercase();
        match self {
            Self::Binary => a.cmp(b),
            Self::NoCase => a.bytes().map(lower).cmp(b.bytes().map(lower)),
            Self::RTrim => a.trim_end_matches(' ').cmp(b.trim_end_matches(' ')),
        }
    }
}

impl Collated {
    pub fn new(value: Value, collation: Collation) -> Self {
        Self { value, collation }
    }
}

impl Ord for Collated {
    fn cmp(&self, other: &Self) -> Ordering {
        self.collation.order(&self.value, &other.value)
    }
}

/// Exact, though neither type holds all of the other: rounding keeps order, and if the rounded
/// integer equals the real, then the real is a whole number that `i128` holds.
fn compare_mixed(integer: i64, real: f64) -> Ordering {
    match (integer as f64).partial_cmp(&real) {
        Some(Ordering::Equal) | None => i128::from(integer).cmp(&(real as i128)),
        Some(unequal) => unequal,
    }
}

impl PartialOrd for Collated {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Collated {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Collated {}

impl Spelled for Collated {
    fn cmp_spelling(&self, other: &Self) -> Ordering {
        match (&self.value, &other.value) {
            (Value::Text(a), Value::Text(b)) => a.cmp(b),
            (Value::Real(a), Value::Real(b)) => a.is_sign_negative().cmp(&b.is_sign_negative()),
            _ => self.value.rank().cmp(&other.value.rank()),
        }
    }
}

impl Spelled for Vec<Collated> {
    fn cmp_spelling(&self, other: &Self) -> Ordering {
        self.iter()
            .zip(other)
            .fold(Ordering::Equal, |order, (a, b)| order.then_with(|| a.cmp_spelling(b)))
    }
}
