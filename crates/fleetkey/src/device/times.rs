//! Dates and times in stored values.

use jiff::civil::DateTime;

/// How a date starts, with a zero for any digit.
pub(super) const DATE: &str = "0000-00-00";
pub(super) const MONTH: &str = "0000-00";
pub(super) const CLOCK: &str = "00:00";

pub(super) fn starts_as(text: &str, shape: &str) -> bool {
    let masked = text.bytes().map(|byte| if byte.is_ascii_digit() { b'0' } else { byte });
    masked.take(shape.len()).eq(shape.bytes())
}

/// The day, the clock and the rest of `text`, less all in which ISO 8601's spellings of one time
/// differ: a spreadsheet that saves a file again adds or drops seconds. Other text is all rest.
pub(super) fn plainest(text: &str) -> [&str; 3] {
    let dated = text.split_at_checked(DATE.len()).filter(|_| starts_as(text, DATE));
    let (day, rest) = dated.unwrap_or(("", text));
    let time = if day.is_empty() { Some(rest) } else { rest.strip_prefix(['T', ' ']) };
    let Some(time) = time.filter(|time| starts_as(time, CLOCK)) else { return [day, "", rest] };
    let end = time.find(|c| !matches!(c, '0'..='9' | ':' | '.')).unwrap_or(time.len());
    let (mut clock, zone) = time.split_at(end);
    if starts_as(clock, "00:00:00.") {
        clock = clock.trim_end_matches('0').trim_end_matches('.');
    }
    if clock.len() == "00:00:00".len() {
        clock = clock.strip_suffix(":00").unwrap_or(clock);
    }
    match (clock, zone) {
        ("00:00", "") if !day.is_empty() => [day, "", ""],
        (_, "+00:00") => [day, clock, "Z"],
        _ => [day, clock, zone],
    }
}

/// The time as written, for comparison with others of its zone.
pub(super) fn moment(text: &str) -> Option<DateTime> {
    text.strip_suffix('Z').unwrap_or(text).parse().ok()
}

/// Whether `number` could be the seconds or milliseconds since 1970 of a time from 2001 to 2039.
pub(super) fn is_epoch(number: i64) -> bool {
    [number, number / 1000].iter().any(|seconds| (1_000_000_000..2_200_000_000).contains(seconds))
}
