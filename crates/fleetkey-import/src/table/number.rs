//! Reads one number as people write it: `-1.234,50 €`, `($12.00)`, `1 200`, `1.5e3`.

use std::borrow::Cow;

use super::column::is_digits;
use crate::Decimal;

const MAX_BYTES: usize = 400;

/// Currencies and units. Of two that end or start alike, the longer comes first.
const UNITS: [&str; 38] = [
    "US$", "R$", "A$", "C$", "$", "€", "£", "¥", "￥", "₹", "₩", "₽", "₺", "₪", "¢", "%", "USD",
    "EUR", "GBP", "CHF", "CAD", "AUD", "SEK", "NOK", "DKK", "PLN", "kr.", "kr", "zł", "Kč", "kWh",
    "MWh", "Wh", "kW", "m³", "m3", "therms", "°C",
];

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Number {
    pub(super) value: Value,
    /// The currency or unit written beside it.
    pub(super) unit: Option<&'static str>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Value {
    Integer(i64),
    Real(f64),
    /// A whole number too large for `i64`.
    Huge,
}

pub(super) fn parse(cell: &str, mark: Decimal) -> Option<Number> {
    if cell.len() > MAX_BYTES || !cell.contains(char::is_numeric) {
        return None;
    }
    if let Ok(integer) = cell.parse() {
        return Some(Number { value: Value::Integer(integer), unit: None });
    }
    let cell = if cell.is_ascii() { Cow::from(cell) } else { cell.chars().map(plain).collect() };
    let (outer, text) = strip_sign(&cell);
    let (unit, text) = strip_unit(text);
    let (inner, text) = if outer.is_none() { strip_sign(text) } else { (None, text) };
    let value = magnitude(text, mark, outer.or(inner).unwrap_or('+'))?;
    Some(Number { value, unit })
}

/// The ASCII for a typographic or full-width character.
fn plain(c: char) -> char {
    match c {
        '−' | '–' => '-',
        '’' => '\'',
        '\u{a0}' | '\u{2009}' | '\u{202f}' => ' ',
        '！'..='～' => char::from_u32(u32::from(c) - 0xfee0).unwrap_or(c),
        _ => c,
    }
}

/// Accountants write a negative amount as `(5)` or `5-`.
fn strip_sign(text: &str) -> (Option<char>, &str) {
    let negative = (text.strip_prefix('-').or_else(|| text.strip_suffix('-')))
        .or_else(|| text.strip_prefix('(')?.strip_suffix(')'));
    match (negative, text.strip_prefix('+')) {
        (Some(rest), _) => (Some('-'), rest.trim()),
        (None, Some(rest)) => (Some('+'), rest.trim()),
        (None, None) => (None, text),
    }
}

fn strip_unit(text: &str) -> (Option<&'static str>, &str) {
    let is_digit = |c: char| c.is_ascii_digit();
    if text.starts_with(is_digit) && text.ends_with(is_digit) && !text.ends_with("m3") {
        return (None, text);
    }
    let strip = |unit: &'static str| {
        // "EUR 5" is an amount, where "EUR5" may be a tariff.
        let is_apart =
            |rest: &&str| !unit.ends_with(char::is_alphanumeric) || rest.starts_with(' ');
        let rest = text.strip_suffix(unit).or_else(|| text.strip_prefix(unit).filter(is_apart))?;
        Some((Some(unit), rest.trim()))
    };
    UNITS.into_iter().find_map(strip).unwrap_or((None, text))
}

fn magnitude(text: &str, mark: Decimal, sign: char) -> Option<Value> {
    let (point, thousands) = match mark {
        Decimal::Point => ('.', ','),
        Decimal::Comma => (',', '.'),
    };
    let (mantissa, exponent) = split(text, &['e', 'E']);
    let (whole, fraction) = split(mantissa, &[point]);
    let whole = match fraction {
        Some(fraction) if !is_digits(fraction) => return None,
        Some(_) if whole.is_empty() => Cow::from("0"),
        _ if is_digits(whole) => Cow::from(whole),
        _ if exponent.is_some() => return None,
        _ => Cow::from(ungroup(whole, thousands)?),
    };
    if fraction.is_none() && exponent.is_none() {
        return Some(format!("{sign}{whole}").parse().map_or(Value::Huge, Value::Integer));
    }
    let (fraction, exponent) = (fraction.unwrap_or("0"), exponent.unwrap_or("0"));
    let real: f64 = format!("{sign}{whole}.{fraction}e{exponent}").parse().ok()?;
    real.is_finite().then_some(Value::Real(real))
}

fn split<'a>(text: &'a str, marks: &[char]) -> (&'a str, Option<&'a str>) {
    text.split_once(marks).map_or((text, None), |(before, after)| (before, Some(after)))
}

/// Joins groups of three digits, or India's groups of two before the last three.
fn ungroup(whole: &str, thousands: char) -> Option<String> {
    let separator = whole.chars().find(|c| !c.is_ascii_digit())?;
    if ![thousands, ' ', '\''].contains(&separator) {
        return None;
    }
    let groups: Vec<&str> = whole.split(separator).collect();
    let [first, middle @ .., last] = groups.as_slice() else { return None };
    let all = |len| middle.iter().all(|group| group.len() == len);
    let regular = first.len() <= 3 && last.len() == 3 && (all(3) || (separator == ',' && all(2)));
    let valid = regular && !first.starts_with('0') && groups.iter().all(|group| is_digits(group));
    valid.then(|| groups.concat())
}
