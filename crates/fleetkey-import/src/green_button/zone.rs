//! Local time, from a feed's `LocalTimeParameters`.

use jiff::civil::{Date, DateTime, Weekday};
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Zone {
    /// Seconds ahead of UTC in standard time.
    pub(super) offset: Option<i64>,
    /// Seconds more in summer.
    pub(super) summer: Option<i64>,
    /// When summer starts, and when it ends.
    pub(super) rules: [Option<u32>; 2],
}

impl Zone {
    /// `None` if the parameters are absent or make no sense.
    pub(super) fn local(&self, time: Timestamp) -> Option<DateTime> {
        let at = |seconds: i64| {
            Some(Offset::from_seconds(seconds.try_into().ok()?).ok()?.to_datetime(time))
        };
        let (offset, more) = (self.offset?, self.summer.unwrap_or(0));
        let (standard, summer) = (at(offset)?, at(offset.checked_add(more)?)?);
        // All ones stand for no summer time.
        let rules = self.rules.map(|rule| rule.filter(|rule| ![0, u32::MAX].contains(rule)));
        let [Some(start), Some(end)] = rules else { return Some(standard) };
        // Each rule is in the time that the clocks show just before it.
        let (start, end) = (change(start, standard.year())?, change(end, standard.year())?);
        let (has_started, has_ended) = (standard >= start, summer >= end);
        let is_summer =
            if start < end { has_started && !has_ended } else { has_started || !has_ended };
        Some(if is_summer { summer } else { standard })
    }
}

/// From its lowest bits up, a rule has the second, hour, weekday, day, operator and month.
fn change(rule: u32, year: i16) -> Option<DateTime> {
    let field = |from: u32, bits: u32| (rule >> from & ((1 << bits) - 1)) as i8;
    let (month, operator, day) = (field(28, 4), field(25, 3), field(20, 5));
    let (weekday, first) =
        (Weekday::from_monday_one_offset(field(17, 3)).ok(), Date::new(year, month, 1).ok()?);
    let date = match operator {
        0 => Date::new(year, month, day),
        1 => Date::new(year, month, day).ok()?.yesterday().ok()?.nth_weekday(1, weekday?),
        7 => first.nth_weekday_of_month(-1, weekday?),
        nth => first.nth_weekday_of_month(nth - 1, weekday?),
    };
    let seconds = 3600 * i64::from(field(12, 5)) + i64::from(rule & 0xfff);
    date.ok()?.at(0, 0, 0, 0).checked_add(SignedDuration::from_secs(seconds)).ok()
}
