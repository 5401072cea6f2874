//! What a cell looks like, before anything is known of its column.

use std::collections::BTreeMap;

use super::{date, number};
use crate::Decimal;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shape {
    /// Empty, or a word for "no value".
    Missing,
    Number,
    Date,
    Time,
    Text,
}

impl Shape {
    pub(super) fn of(cell: &str) -> Self {
        if is_missing(cell) {
            Self::Missing
        } else if [Decimal::Point, Decimal::Comma].iter().any(|&m| number::parse(cell, m).is_some())
        {
            Self::Number
        } else if date::Written::parse(cell).is_some() {
            Self::Date
        } else if date::Clock::parse(cell).is_some() {
            Self::Time
        } else {
            Self::Text
        }
    }

    /// Whether it is a value that no one would take for a column's name.
    pub(super) fn is_typed(self) -> bool {
        matches!(self, Self::Number | Self::Date | Self::Time)
    }
}

/// Whether the cell means "no value" among numbers or dates. Among words, `NA` may be Namibia.
pub(super) fn is_missing(cell: &str) -> bool {
    const WORDS: [&str; 19] = [
        "",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "<na>",
        "null",
        "nan",
        "nat",
        "none",
        "nil",
        "\\n",
        "-",
        "--",
        "–",
        "—",
        "no data",
        "unavailable",
        "unknown",
    ];
    is_one_of(cell, &WORDS) || is_formula_error(cell)
}

pub(super) fn is_formula_error(cell: &str) -> bool {
    is_one_of(cell, &["#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"])
}

pub(super) fn is_one_of(cell: &str, words: &[&str]) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(cell))
}

/// The commonest value, the largest if several are, and 0 if there is none.
pub(super) fn mode(values: impl Iterator<Item = usize>) -> usize {
    let mut counts = BTreeMap::<usize, usize>::new();
    values.for_each(|value| *counts.entry(value).or_default() += 1);
    counts.into_iter().max_by_key(|&(_, count)| count).map_or(0, |(value, _)| value)
}
