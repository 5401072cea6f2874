//! The values of a `GROUP BY` term, as people list them.

use fleetkey_tally::internal::Frame;
use jiff::ToSpan as _;
use jiff::civil::Date;

use crate::{Error, Value};

/// Reads items that are each a number, `NULL`, a text, a text in quotes, or a range of whole
/// numbers or of dates with both its ends. A number is a text unless it is written plainly, so
/// `00..23` keeps its zeros.
pub fn group_list<'a>(items: impl IntoIterator<Item = &'a str>) -> Result<Vec<Value>, Error> {
    let mut list = Vec::new();
    for item in items.into_iter().map(str::trim).filter(|item| !item.is_empty()) {
        let room = Frame::MAX_NUMBERS + 1 - list.len();
        match item.split_once("..").and_then(|(first, last)| range(first, last, room)) {
            Some(values) if values.is_empty() => {
                return Err(Error::Invalid(format!(
                    "the range {item} is empty; put its lower end first"
                )));
            }
            Some(values) => list.extend(values),
            None => list.push(single(item)),
        }
        if list.len() > Frame::MAX_NUMBERS {
            return Err(Error::Limit(format!(
                "--groups lists at most {} values",
                Frame::MAX_NUMBERS
            )));
        }
    }
    Ok(list)
}

fn range(first: &str, last: &str, room: usize) -> Option<Vec<Value>> {
    if let (Ok(start), Ok(end)) = (first.parse::<i64>(), last.parse::<i64>()) {
        let width = if first.starts_with('0') { first.len().min(20) } else { 1 };
        let value =
            |n| if width > 1 { Value::Text(format!("{n:0width$}")) } else { Value::Integer(n) };
        return Some((start..=end).take(room).map(value).collect());
    }
    let (start, end): (Date, Date) = (first.parse().ok()?, last.parse().ok()?);
    let days = start.series(1.day()).take_while(|day| *day <= end).take(room);
    Some(days.map(|day| Value::Text(day.to_string())).collect())
}

fn single(item: &str) -> Value {
    let is_decimal = item.contains('.') && !item.contains(char::is_alphabetic);
    let unquoted = |quote| {
        Some(item.strip_prefix(quote)?.strip_suffix(quote)?.replace(&str::repeat(quote, 2), quote))
    };
    match (item.parse::<i64>(), item.parse()) {
        _ if let Some(text) = unquoted("'").or_else(|| unquoted("\"")) => Value::Text(text),
        (Ok(whole), _) if whole.to_string() == item => Value::Integer(whole),
        (_, Ok(real)) if is_decimal => Value::Real(real),
        _ if item == "NULL" => Value::Null,
        _ => Value::Text(item.into()),
    }
}
