//! Reads NEM12, the interval data of Australia's electricity market, into one row for each interval.

use std::collections::{HashMap, HashSet};

use jiff::ToSpan as _;
use jiff::civil::Date;

use super::grid::{Grid, Row};
use crate::error::quote;
use crate::{Cell, Error, INTERVALS, Kind, MAX_ITEMS, Sheet};

const COLUMNS: [(&str, Kind); 8] = [
    ("nmi", Kind::Text),
    ("suffix", Kind::Text),
    ("meter", Kind::Text),
    ("start", Kind::Text),
    ("duration", Kind::Integer),
    ("value", Kind::Real),
    ("unit", Kind::Text),
    ("quality", Kind::Text),
];
const MINUTES_A_DAY: usize = 24 * 60;
/// The format's own longest field has 15.
const MAX_LABEL_BYTES: usize = 64;

/// A 200 record: whose the days below it are.
#[derive(Clone, Copy)]
struct Channel<'a> {
    nmi: &'a str,
    suffix: &'a str,
    meter: &'a str,
    unit: &'a str,
    minutes: usize,
}

/// A 300 record, with the qualities that its 400 records give.
struct Day<'a> {
    channel: Channel<'a>,
    date: Date,
    intervals: Vec<(Option<f64>, &'a str)>,
    updated: &'a str,
}

/// An interval's first minute, its value and its quality.
type Reading<'a> = (i64, Option<f64>, &'a str);

pub(crate) fn read(text: &str, sheet: &mut Sheet) -> Result<(), Error> {
    let delimiter = text.bytes().find(|byte| b",;\t".contains(byte)).unwrap_or(b',');
    let grid = Grid::parse(text, delimiter)?;
    let (records, mut days, mut channel, mut count) = (grid.rows(), Vec::<Day>::new(), None, 0);
    for record in &records {
        let added = match record.cell(0) {
            "100" | "500" | "900" => Ok(()),
            "200" => Channel::of(record).map(|next| channel = Some(next)),
            "300" => Day::of(record, channel).map(|day| days.push(day)),
            "400" => days
                .last_mut()
                .and_then(|day| day.mark(record))
                .ok_or_else(|| "this 400 record names no intervals of the day above it".into()),
            other => Err(format!("NEM12 has no record of type {}", quote(other))),
        };
        added
            .map_err(|fault| Error::at(record.line, format!("{fault}; download the file again")))?;
        count +=
            days.last().filter(|_| record.cell(0) == "300").map_or(0, |day| day.intervals.len());
        if count > MAX_ITEMS {
            return Err(Error::new(format!(
                "more than {MAX_ITEMS} intervals; download a shorter period"
            )));
        }
    }
    if days.is_empty() {
        return Err(Error::new("the NEM12 file has no interval data; download it again"));
    }

    let mut latest = HashMap::new();
    for (place, day) in days.iter().enumerate() {
        let best = latest.entry(day.name()).or_insert((day.updated, place));
        *best = (day.updated, place).max(*best);
    }
    let kept = days.iter().enumerate().filter(|(place, day)| latest[&day.name()].1 == *place);
    let kept: Vec<&Day> = kept.map(|(_, day)| day).collect();
    sheet.fill(&COLUMNS, &["nmi", "suffix", "start"], INTERVALS, rows(&kept));
    sheet.notes.push(
        "NEM12: start is in the market's standard time; suffix E is use, and B is export".into(),
    );
    if latest.len() < days.len() {
        let repeats = days.len() - latest.len();
        sheet.notes.push(format!("{repeats} day(s) came again, and the latest update was kept"));
    }
    if records.last().is_some_and(|last| last.cell(0) != "900") {
        sheet
            .warnings
            .push("there is no 900 record at the end, so the file may be cut short".into());
    }
    Ok(())
}

/// On the day that a meter is changed, each of the two has null intervals where the other has values.
fn rows(days: &[&Day]) -> Vec<Vec<Cell>> {
    let mut meters = HashMap::<_, usize>::new();
    days.iter().for_each(|day| *meters.entry(day.name().0).or_default() += 1);
    let mut taken = HashSet::new();
    for day in days.iter().filter(|day| meters[&day.name().0] > 1) {
        let valued = day.readings().filter(|(_, value, _)| value.is_some());
        taken.extend(valued.map(|(minute, ..)| (day.name().0, minute)));
    }
    let mut rows = Vec::new();
    for day in days {
        let (name, is_alone) = (day.name().0, meters[&day.name().0] == 1);
        let is_kept = |&(minute, value, _): &Reading| {
            is_alone || value.is_some() || taken.insert((name, minute))
        };
        rows.extend(day.readings().filter(is_kept).map(|reading| day.row(reading)));
    }
    rows
}

impl<'a> Channel<'a> {
    fn of(record: &Row<'a>) -> Result<Self, String> {
        let [nmi, suffix, meter, unit, length] = [1, 4, 6, 7, 8].map(|index| record.cell(index));
        let is_named = !nmi.is_empty() && record.cells().all(|cell| cell.len() <= MAX_LABEL_BYTES);
        match length.parse() {
            Ok(minutes @ 1..) if is_named && MINUTES_A_DAY.is_multiple_of(minutes) => {
                Ok(Self { nmi, suffix, meter, unit, minutes })
            }
            _ => Err("this 200 record has no valid NMI, or no interval that divides a day".into()),
        }
    }

    /// The format lets a unit be in any letter case, which would make several groups of one.
    fn unit(&self) -> &'a str {
        const UNITS: [&str; 9] =
            ["Wh", "kWh", "MWh", "VArh", "kVArh", "MVArh", "kVAh", "kW", "kVA"];
        UNITS.into_iter().find(|unit| unit.eq_ignore_ascii_case(self.unit)).unwrap_or(self.unit)
    }
}

impl<'a> Day<'a> {
    fn of(record: &Row<'a>, channel: Option<Channel<'a>>) -> Result<Self, String> {
        let channel = channel.ok_or("this 300 record has no 200 record above it")?;
        let (count, written) = (MINUTES_A_DAY / channel.minutes, record.cell(1));
        let date = Date::strptime("%Y%m%d", written).ok().filter(|_| written.len() == 8);
        let date = date.ok_or_else(|| format!("{} is not a date", quote(written)))?;
        let quality = quality(record.cell(2 + count))
            .ok_or_else(|| format!("the day does not have {count} values and then a quality"))?;
        let value = |index| match record.cell(2 + index) {
            "" => Ok((None, quality)),
            text => (text.replace(',', ".").parse().ok().filter(|value: &f64| value.is_finite()))
                .map(|value| (Some(value), quality))
                .ok_or_else(|| format!("{} is not a number", quote(text))),
        };
        let intervals = (0..count).map(value).collect::<Result<_, _>>()?;
        Ok(Self { channel, date, intervals, updated: record.cell(5 + count) })
    }

    fn mark(&mut self, record: &Row<'a>) -> Option<()> {
        let [first, last] = [1, 2].map(|index| record.cell(index).parse::<usize>().ok());
        let (quality, range) = (quality(record.cell(3))?, first?.checked_sub(1)?..last?);
        self.intervals.get_mut(range)?.iter_mut().for_each(|interval| interval.1 = quality);
        Some(())
    }

    /// Which day of which channel it is, and from which meter.
    fn name(&self) -> ((&'a str, &'a str, Date), &'a str) {
        ((self.channel.nmi, self.channel.suffix, self.date), self.channel.meter)
    }

    fn readings(&self) -> impl Iterator<Item = Reading<'a>> {
        let intervals = (0..).step_by(self.channel.minutes).zip(&self.intervals);
        // A null interval is written as 0.
        intervals.map(|(minute, &(value, quality))| {
            (minute, value.filter(|_| quality != "null"), quality)
        })
    }

    fn row(&self, (minute, value, quality): Reading) -> Vec<Cell> {
        let Channel { nmi, suffix, meter, minutes, .. } = self.channel;
        let start = self.date.at(0, 0, 0, 0).saturating_add(minute.minutes());
        let label = |text: &str| Cell::text((!text.is_empty()).then_some(text));
        vec![
            label(nmi),
            label(suffix),
            label(meter),
            label(&start.strftime("%F %T").to_string()),
            Cell::Integer(60 * minutes as i64),
            value.map_or(Cell::Null, Cell::Real),
            label(self.channel.unit()),
            label(quality),
        ]
    }
}

/// The letter, less the two digits of the method that may follow it.
fn quality(flag: &str) -> Option<&'static str> {
    Some(match flag.bytes().next()? {
        b'A' => "actual",
        b'E' => "estimated",
        b'F' => "final substitute",
        b'N' => "null",
        b'S' => "substituted",
        b'V' => "variable",
        _ => return None,
    })
}
