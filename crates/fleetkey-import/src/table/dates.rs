//! Reads a column of dates, once the order of day and month is settled.

use jiff::SignedDuration;
use jiff::civil::{Date, date};

use super::column::Source;
use super::date::{Clock, Written};
use super::number::{self, Value};
use crate::error::quote;
use crate::{Cell, DateOrder, Decimal, Error, Sheet};

const ORDERS: [DateOrder; 3] = [DateOrder::Dmy, DateOrder::Mdy, DateOrder::Ymd];

pub(super) struct Reader {
    chosen: Option<DateOrder>,
    /// The one order, if any, that every date in the file allows.
    in_file: Option<DateOrder>,
    /// The one order, if any, in which the readings carry on through midnight.
    by_midnight: Option<DateOrder>,
}

impl Reader {
    pub(super) fn new<'a>(
        columns: impl Iterator<Item = &'a Source<'a>>,
        chosen: Option<DateOrder>,
    ) -> Self {
        let columns = columns.filter(|column| open_dates(column).next().is_some());
        let columns: Vec<&Source> = columns.collect();
        let possible = ORDERS.into_iter().filter(|&order| columns.iter().all(|c| allows(c, order)));
        let possible: Vec<DateOrder> = possible.collect();
        let continuous = |&order: &DateOrder| columns.iter().any(|c| passes_midnight(c, order));
        Self {
            chosen,
            in_file: only(possible.iter().copied()),
            by_midnight: only(possible.iter().copied().filter(continuous)),
        }
    }

    pub(super) fn read(&self, column: &Source, sheet: &mut Sheet) -> Result<Vec<Cell>, Error> {
        let Some((order, reason)) = self.order(column, sheet) else {
            if let Some((row, _)) = column.values().find(|(_, text)| open(text).is_some()) {
                if column.earlier().is_some() {
                    let fault = "can be read in more than one order, and would not match the \
                        table's dates; give --date-order dmy, mdy or ymd";
                    return Err(column.error(row, fault));
                }
                let fault = "can be read in more than one order, so the column is kept as written \
                    and SQL's date functions cannot read it; give --date-order dmy, mdy or ymd";
                sheet.warnings.push(column.error(row, fault).to_string());
            }
            return column.convert(|_, text| Ok(Cell::Text(text.into())));
        };
        let mut example = None;
        let cells = column.convert(|row, text| {
            let iso = Written::parse(text).and_then(|date| date.iso(order)).ok_or_else(|| {
                let order = format!("a date in --date-order {}", name(order));
                column
                    .stray(row, if open(text).is_some() { &order } else { "a day of the calendar" })
            })?;
            if example.is_none() && iso != text {
                example = Some(format!("{} is {iso}", quote(text)));
            }
            Ok(Cell::Text(iso))
        })?;
        if let Some(example) = example {
            sheet.notes.push(format!("column {}: {example}{reason}", quote(&column.name)));
        }
        let has_offset =
            |(_, text): (_, &str)| Written::parse(text).is_some_and(|date| date.has_offset());
        if column.values().any(has_offset) {
            sheet.notes.push(format!(
                "column {} has offsets, so SQL's date() gives the day in UTC; substr(COLUMN, 1, 10) gives it as written",
                quote(&column.name)
            ));
        }
        Ok(cells)
    }

    /// The order, with the grounds for it as a note gives them. `None` if it stays open.
    fn order(&self, column: &Source, sheet: &mut Sheet) -> Option<(DateOrder, String)> {
        let Some(first) = open_dates(column).next() else {
            return Some((DateOrder::Ymd, String::new()));
        };
        let possible: Vec<DateOrder> = ORDERS.into_iter().filter(|&o| allows(column, o)).collect();
        let proven = match possible[..] {
            // The dates contradict each other: reading on shows the first that does.
            [] => ORDERS.into_iter().find(|&o| first.date(o).is_some()).or(Some(DateOrder::Dmy)),
            [order] => Some(order),
            _ => self.in_file,
        };
        let is_moot = || {
            let agree =
                |date: Written| possible.windows(2).all(|o| date.date(o[0]) == date.date(o[1]));
            open_dates(column).all(agree)
        };
        let is_dotted = first.is_dotted() && possible.contains(&DateOrder::Dmy);
        let (order, grounds) = if let Some(order) = self.chosen {
            (order, "as given")
        } else if let Some(order) = proven {
            (order, "the only one that fits")
        } else if let Some(order) = sheet.habits.date_order.filter(|one| possible.contains(one)) {
            (order, "as before")
        } else if let Some(order) = self.by_midnight {
            (order, "the only one in which the readings run on through midnight")
        } else if is_dotted {
            (DateOrder::Dmy, "as is usual with dots")
        } else if is_moot() {
            return Some((*possible.first()?, " (any order gives the same)".into()));
        } else {
            return None;
        };
        if let Some(before) =
            sheet.habits.date_order.replace(order).filter(|before| *before != order)
        {
            let (before, now) = (name(before), name(order));
            sheet.warnings.push(format!(
                "earlier dates were read as {before}, and these as {now}; check that both are right"
            ));
        }
        Some((order, format!(" (--date-order {}, {grounds})", name(order))))
    }
}

/// Respells times of day such as `6:30 PM`, and pads `9:00`, which would sort after `17:00`.
pub(super) fn times(column: &Source) -> Result<Vec<Cell>, Error> {
    column.convert(|_, text| {
        // 06:00-07:00 is a span far more often than a time with an offset.
        let clock = Clock::parse(text).filter(|_| !text.contains('-'));
        Ok(Cell::Text(clock.map_or_else(|| text.into(), |clock| clock.iso())))
    })
}

/// Spells `cells` as the table's times are spelled, with or without a `T` and seconds, so that
/// they group and sort with it.
pub(super) fn as_before(column: &Source, mut cells: Vec<Cell>) -> Vec<Cell> {
    /// The day and what joins it to the clock, the hour and minute, and all that follows.
    fn parts(text: &str) -> Option<(&str, &str, &str)> {
        let (head, rest) = text.split_at_checked(text.find(':')?.checked_sub(2)?)?;
        let (clock, rest) = rest.split_at_checked("00:00".len())?;
        (head.is_empty() || head.len() == "0000-00-00T".len()).then_some((head, clock, rest))
    }
    let stored = column.earlier().map_or(&[][..], |(_, stored)| stored);
    let Some((model, ..)) = stored.iter().rev().find_map(|text| parts(text)) else { return cells };
    let has_seconds =
        stored.iter().filter_map(|text| parts(text)).all(|(.., rest)| rest.starts_with(':'));
    for cell in &mut cells {
        let Cell::Text(text) = cell else { continue };
        let Some((head, clock, rest)) = parts(text).filter(|(head, ..)| head.len() == model.len())
        else {
            continue;
        };
        let (day, joint) =
            (head.get(..10).unwrap_or_default(), model.get(10..).unwrap_or_default());
        let whole = rest.strip_prefix(":00").filter(|zone| !zone.starts_with('.'));
        let (seconds, rest) = match (has_seconds, whole) {
            (true, _) if !rest.starts_with(':') => (":00", rest),
            (false, Some(zone)) => ("", zone),
            _ => ("", rest),
        };
        *text = format!("{day}{joint}{clock}{seconds}{rest}");
    }
    cells
}

/// The day that eight digits such as 20240131 spell.
pub(super) fn compact(text: &str) -> Option<Date> {
    let is_compact = text.len() == 8 && (text.starts_with("19") || text.starts_with("20"));
    Date::strptime("%Y%m%d", text).ok().filter(|_| is_compact)
}

/// Reads [`compact`] dates, or the day numbers of Excel and LibreOffice, whose fractions are times of day.
pub(super) fn serials(column: &Source, sheet: &mut Sheet) -> Result<Vec<Cell>, Error> {
    if column.values().all(|(_, text)| compact(text).is_some()) {
        return column.convert(|_, text| Ok(Cell::text(compact(text))));
    }
    let days = |text| {
        let mut marks = [Decimal::Point, Decimal::Comma].into_iter();
        // "45322,125" is no grouping of thousands, so the marks never disagree.
        match marks.find_map(|mark| number::parse(text, mark))?.value {
            Value::Integer(days) => Some(days as f64),
            Value::Real(days) => Some(days),
            Value::Huge => None,
        }
    };
    let has_times = column.values().filter_map(|(_, text)| days(text)).any(|d| d.fract() != 0.0);
    let format = if has_times { "%Y-%m-%d %H:%M:%S" } else { "%Y-%m-%d" };
    sheet.notes.push(format!("column {}: days since 1899-12-30", quote(&column.name)));
    column.convert(|row, text| {
        // Before day 61, Excel counts a 29 February that 1900 did not have.
        let moment = days(text).filter(|days| (61.0..1e6).contains(days)).and_then(|days| {
            let elapsed = SignedDuration::from_secs((days * 86_400.0).round() as i64);
            date(1899, 12, 30).at(0, 0, 0, 0).checked_add(elapsed).ok()
        });
        let moment = moment.ok_or_else(|| column.stray(row, "a spreadsheet's day number"))?;
        Ok(Cell::Text(moment.strftime(format).to_string()))
    })
}

fn open(text: &str) -> Option<Written<'_>> {
    Written::parse(text).filter(|date| date.order.is_none())
}

fn open_dates<'a>(column: &Source<'a>) -> impl Iterator<Item = Written<'a>> {
    column.values().filter_map(|(_, text)| open(text))
}

fn allows(column: &Source, order: DateOrder) -> bool {
    open_dates(column).all(|date| date.date(order).is_some())
}

/// Whether a reading late on one day lies next to one early on the next. In the wrong order they
/// would be a month apart. The time is in the date's cell or one beside it.
fn passes_midnight(column: &Source, order: DateOrder) -> bool {
    let moments = column.values().filter_map(|(row, text)| {
        let written = open(text)?;
        let date = written.date(order)?;
        let beside = [column.index + 1, column.index.wrapping_sub(1)].map(|index| row.cell(index));
        Some((date, written.clock.or_else(|| beside.into_iter().find_map(Clock::parse))?.hour))
    });
    let mut previous: Option<(Date, u8)> = None;
    for moment in moments {
        let other = previous.replace(moment).unwrap_or(moment);
        let (earlier, later) = (other.min(moment), other.max(moment));
        if earlier.1 >= 23 && later.1 <= 1 && earlier.0.tomorrow().is_ok_and(|day| day == later.0) {
            return true;
        }
    }
    false
}

fn only(mut orders: impl Iterator<Item = DateOrder>) -> Option<DateOrder> {
    orders.next().filter(|_| orders.next().is_none())
}

fn name(order: DateOrder) -> &'static str {
    match order {
        DateOrder::Dmy => "dmy",
        DateOrder::Mdy => "mdy",
        DateOrder::Ymd => "ymd",
    }
}
