//! Reads one date or time of day, and writes it in ISO 8601 as SQLite reads it.

use jiff::civil::Date;

use super::column::is_digits;
use super::shape::is_one_of;
use crate::DateOrder;

const MAX_BYTES: usize = 64;

/// A date as written, whose order may be open and whose day may not exist.
pub(super) struct Written<'a> {
    text: &'a str,
    parts: [&'a str; 3],
    /// The order, if the spelling gives it away, as `2024/01/31` and `31 Jan 2024` do.
    pub(super) order: Option<DateOrder>,
    pub(super) clock: Option<Clock<'a>>,
    /// What stood between the date and the time: a space or `T`.
    joint: char,
}

/// A time of day.
pub(super) struct Clock<'a> {
    text: &'a str,
    pub(super) hour: u8,
    minute: u8,
    second: u8,
    fraction: Option<&'a str>,
    /// Empty, `Z`, or like `+02:00`.
    zone: String,
}

impl<'a> Written<'a> {
    pub(super) fn parse(text: &'a str) -> Option<Self> {
        if text.len() > MAX_BYTES {
            return None;
        }
        let (first, rest) = part(without_weekday(text))?;
        let (separator, rest) = self::separator(rest)?;
        let (second, rest) = part(rest)?;
        let (second_separator, rest) = self::separator(rest)?;
        let (third, rest) = part(rest)?;
        let rest = rest.strip_prefix(['日', '.']).unwrap_or(rest);
        let joint = if rest.starts_with('T') { 'T' } else { ' ' };
        let clock = match rest.strip_prefix(['T', ' ', ',']) {
            Some(time) => Some(Clock::parse(time.trim_start())?),
            None if rest.is_empty() => None,
            None => return None,
        };

        let short = |part: &str| is_digits(part) && part.len() <= 2;
        let long = |part: &str| is_digits(part) && part.len() == 4 && part.starts_with(['1', '2']);
        let year = |part: &str| long(part) || (short(part) && part.len() == 2);
        let named = |part: &str| month_named(part).is_some();
        let regular = separator == '年' || (separator == second_separator && separator != ' ');
        // Version numbers look like dotted dates, but for the padding.
        let dated = separator != '.' || long(third) || (first.len() == 2 && second.len() == 2);
        let order = if long(first) && short(third) && (named(second) || (short(second) && regular))
        {
            Some(DateOrder::Ymd)
        } else if short(first) && named(second) && year(third) {
            Some(DateOrder::Dmy)
        } else if named(first) && short(second) && year(third) {
            Some(DateOrder::Mdy)
        } else if short(first) && short(second) && year(third) && regular && dated {
            None
        } else {
            return None;
        };
        Some(Self { text, parts: [first, second, third], order, clock, joint })
    }

    /// The day meant, if there is one. `order` only counts where the spelling leaves it open.
    pub(super) fn date(&self, order: DateOrder) -> Option<Date> {
        let [a, b, c] = self.parts;
        let (year, month, day) = match self.order.unwrap_or(order) {
            DateOrder::Dmy => (c, b, a),
            DateOrder::Mdy => (c, a, b),
            DateOrder::Ymd => (a, b, c),
        };
        // Two-digit years pivot as in POSIX.
        let year = match (year.len(), year.parse::<i16>().ok()?) {
            (2, year @ ..69) => 2000 + year,
            (2, year) => 1900 + year,
            (4, year) if day.len() <= 2 => year,
            _ => return None,
        };
        Date::new(year, month.parse().ok().or_else(|| month_named(month))?, day.parse().ok()?).ok()
    }

    pub(super) fn iso(&self, order: DateOrder) -> Option<String> {
        let date = self.date(order)?.to_string();
        let Some(clock) = &self.clock else { return Some(date) };
        // Seconds are added only to a date that has to be respelled anyway.
        let is_iso = self.text.starts_with(&date) && clock.text.len() > 4;
        let time = if is_iso { clock.iso() } else { clock.with_seconds() };
        Some(format!("{date}{}{time}", self.joint))
    }

    pub(super) fn has_offset(&self) -> bool {
        self.clock.as_ref().is_some_and(|clock| !["", "Z", "+00:00"].contains(&clock.zone.as_str()))
    }

    pub(super) fn is_dotted(&self) -> bool {
        self.text.strip_prefix(self.parts[0]).is_some_and(|rest| rest.starts_with('.'))
    }
}

impl<'a> Clock<'a> {
    pub(super) fn parse(text: &'a str) -> Option<Self> {
        let (hour, rest) = digits(text);
        let (minute, rest) = digits(rest.strip_prefix(':')?);
        let (second, rest) = rest.strip_prefix(':').map_or(("00", rest), digits);
        let (fraction, rest) = match rest.strip_prefix(['.', ',']).map(digits) {
            Some((fraction, rest)) if !fraction.is_empty() => (Some(fraction), rest),
            _ => (None, rest),
        };
        // Without its seconds, 12:30.5 is a lap time.
        let is_lap = fraction.is_some() && text.split(['.', ',']).next()?.len() < 7;
        if hour.len() > 2 || minute.len() != 2 || second.len() != 2 || is_lap {
            return None;
        }
        let (hour, minute, second): (u8, u8, u8) =
            (hour.parse().ok()?, minute.parse().ok()?, second.parse().ok()?);
        let rest = rest.trim_start();
        let (hour, rest) = match rest.split_at_checked(2) {
            Some((half, rest)) if is_one_of(half, &["am", "pm"]) && hour <= 12 => {
                (hour % 12 + if is_one_of(half, &["pm"]) { 12 } else { 0 }, rest)
            }
            _ => (hour, rest),
        };
        // Meters close the day at 24:00.
        let valid =
            (hour < 24 && minute < 60 && second < 60) || (hour, minute, second) == (24, 0, 0);
        let zone = zone(rest.trim_start())?;
        valid.then_some(Self { text, hour, minute, second, fraction, zone })
    }

    /// Like `with_seconds`, but leaves `06:30` as it is, and only pads `6:30`.
    pub(super) fn iso(&self) -> String {
        let short = format!("{:02}:{:02}{}", self.hour, self.minute, self.zone);
        if self.text == short || self.text.len() == 4 { short } else { self.with_seconds() }
    }

    fn with_seconds(&self) -> String {
        let Self { hour, minute, second, zone, .. } = self;
        let (point, fraction) = self.fraction.map_or(("", ""), |fraction| (".", fraction));
        format!("{hour:02}:{minute:02}:{second:02}{point}{fraction}{zone}")
    }
}

fn zone(text: &str) -> Option<String> {
    if text.is_empty() {
        return Some(String::new());
    }
    if is_one_of(text, &["z", "utc", "gmt"]) {
        return Some("Z".into());
    }
    let offset = text.strip_prefix("UTC").or_else(|| text.strip_prefix("GMT")).unwrap_or(text);
    let sign = offset.chars().next().filter(|sign| matches!(sign, '+' | '-'))?;
    let (hours, rest) = offset.get(1..)?.split_at_checked(2)?;
    let minutes = if rest.is_empty() { "00" } else { rest.strip_prefix(':').unwrap_or(rest) };
    // Only offsets in use, so that most spans like 08:00-16:00 are not taken for one.
    let valid = is_digits(hours) && hours <= "14" && ["00", "30", "45"].contains(&minutes);
    valid.then(|| format!("{sign}{hours}:{minutes}"))
}

fn without_weekday(text: &str) -> &str {
    const DAYS: [&str; 7] =
        ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
    match text.split_once([' ', ',']) {
        Some((word, rest)) if DAYS.iter().any(|day| abbreviates(word, day)) => rest.trim_start(),
        _ => text,
    }
}

fn month_named(word: &str) -> Option<i8> {
    const MONTHS: [&str; 12] = [
        "january",
        "february",
        "march",
        "april",
        "may",
        "june",
        "july",
        "august",
        "september",
        "october",
        "november",
        "december",
    ];
    (1..).zip(MONTHS).find(|(_, month)| abbreviates(word, month)).map(|(number, _)| number)
}

fn abbreviates(word: &str, name: &str) -> bool {
    word.len() >= 3 && name.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word))
}

/// Splits off a run of letters, or of digits less the ending of `31st`.
fn part(text: &str) -> Option<(&str, &str)> {
    let (part, rest) = match digits(text) {
        ("", _) => span(text, |c| c.is_ascii_alphabetic()),
        (number, rest) => {
            let bare = ["st", "nd", "rd", "th"].iter().find_map(|end| rest.strip_prefix(end));
            (number, bare.unwrap_or(rest))
        }
    };
    (!part.is_empty()).then_some((part, rest))
}

fn separator(text: &str) -> Option<(char, &str)> {
    let mut chars = text.chars();
    let separator = chars.next().filter(|c| "-/., 年月".contains(*c))?;
    Some((if separator == ',' { ' ' } else { separator }, chars.as_str().trim_start()))
}

fn digits(text: &str) -> (&str, &str) {
    span(text, |c| c.is_ascii_digit())
}

fn span(text: &str, belongs: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !belongs(c)).unwrap_or(text.len()))
}
