//! SQLite's order and equality of values, for groups that are merged outside SQLite.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use rusqlite::types::{Value, ValueRef};

/// SQLite's built-in orders of text. The numbers are those of a partial's encoding.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Collation {
    Binary = 0,
    NoCase = 1,
    RTrim = 2,
}

/// A value that compares as in SQLite: 1 equals 1.0, and under `NOCASE` 'a' equals 'A'.
/// It is never NaN.
#[derive(Clone)]
pub(crate) struct Collated {
    pub value: Value,
    collation: Collation,
}

/// Of values that are equal yet look different, SQLite shows whichever it met first. A fleet has
/// no first, so the least by this order is kept, and the order of merging does not show.
pub(crate) trait Spelled: Ord + Clone {
    fn cmp_spelling(&self, other: &Self) -> Ordering;
}

/// The entry for `key`, which replaces an equal key if it is spelled before it.
pub(crate) fn slot<K: Spelled, V>(map: &mut BTreeMap<K, V>, key: K) -> Entry<'_, K, V> {
    if map.get_key_value(&key).is_some_and(|(held, _)| key.cmp_spelling(held).is_lt())
        && let Some(value) = map.remove(&key)
    {
        map.insert(key.clone(), value);
    }
    map.entry(key)
}

/// Copies a value out of SQLite, whose text need not be valid UTF-8.
pub(crate) fn owned(value: ValueRef<'_>) -> Value {
    match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(integer) => Value::Integer(integer),
        ValueRef::Real(real) => Value::Real(real),
        ValueRef::Text(text) => Value::Text(String::from_utf8_lossy(text).into_owned()),
        ValueRef::Blob(blob) => Value::Blob(blob.to_vec()),
    }
}

/// About how much memory a value takes.
pub(crate) fn weight(value: &Value) -> usize {
    size_of::<Value>()
        + match value {
            Value::Text(text) => text.len(),
            Value::Blob(blob) => blob.len(),
            Value::Null | Value::Integer(_) | Value::Real(_) => 0,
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

    fn rank(&self) -> u8 {
        match self.value {
            Value::Null => 0,
            Value::Integer(_) => 1,
            Value::Real(_) => 2,
            Value::Text(_) => 3,
            Value::Blob(_) => 4,
        }
    }
}

impl Ord for Collated {
    fn cmp(&self, other: &Self) -> Ordering {
        match (&self.value, &other.value) {
            (Value::Integer(a), Value::Integer(b)) => a.cmp(b),
            (Value::Integer(a), Value::Real(b)) => compare_mixed(*a, *b),
            (Value::Real(a), Value::Integer(b)) => compare_mixed(*b, *a).reverse(),
            (Value::Real(a), Value::Real(b)) => a.partial_cmp(b).unwrap_or(Ordering::Equal),
            (Value::Text(a), Value::Text(b)) => self.collation.compare(a, b),
            (Value::Blob(a), Value::Blob(b)) => a.cmp(b),
            _ => self.rank().cmp(&other.rank()),
        }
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
            _ => self.rank().cmp(&other.rank()),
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
