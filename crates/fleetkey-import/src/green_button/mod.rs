//! Reads Green Button (NAESB ESPI) XML into one row for each interval reading.

mod feed;
mod links;

use std::collections::{BTreeSet, HashMap, HashSet};

use jiff::Timestamp;

use self::feed::{Block, Entry, Feed, Reading, ReadingType};
use self::links::Index;
use crate::error::quote;
use crate::{Cell, Column, Error, Kind, Options, Sheet};

const COLUMNS: [(&str, Kind); 6] = [
    ("usage_point", Kind::Text),
    ("start", Kind::Text),
    ("duration", Kind::Integer),
    ("value", Kind::Real),
    ("unit", Kind::Text),
    ("direction", Kind::Text),
];

/// Tells XML from a table whose first column is named like `<id>`.
pub(crate) fn is_xml(text: &str) -> bool {
    let text = text.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    let has_tags = || text.contains("</") || text.contains("/>") || text.contains("xmlns");
    text.starts_with("<?") || text.starts_with("<!") || (text.starts_with('<') && has_tags())
}

pub(crate) fn read(xml: &str, options: &Options, sheet: &mut Sheet) -> Result<(), Error> {
    if options.section.is_some_and(|section| section != 1) {
        return Err(Error::new("Green Button XML has no sections; leave out --section"));
    }
    let feed = feed::parse(xml)?;
    let mut doubts = BTreeSet::new();
    let mut starts = HashSet::new();
    let mut repeats = 0;
    for (series, entry) in series(xml, &feed, &mut doubts)? {
        for block in &entry.blocks {
            for (position, reading) in (0..).zip(&block.readings) {
                let fail = |message| Error::at_offset(xml.as_bytes(), reading.offset, message);
                let start = series.start(block, position, reading).map_err(fail)?;
                repeats += usize::from(!starts.insert((series.meter, start)));
                sheet.rows.push(series.row(start, reading));
            }
        }
    }
    if sheet.rows.is_empty() {
        return Err(Error::new(
            "the XML holds no Green Button readings (IntervalReading); download the usage data, \
             or a CSV file",
        ));
    }
    sheet.columns = COLUMNS.map(|(name, kind)| Column::new(name, kind)).into();
    sheet.notes.push("Green Button XML: start is in UTC, duration in seconds".into());
    if feed.has_reading_multipliers {
        sheet.notes.push("ignored the multipliers inside readings: the ReadingType scales".into());
    }
    if feed.has_fractional_times {
        doubts.insert("some times have a fraction of a second, which was dropped".into());
    }
    if repeats > 0 {
        doubts.insert(format!(
            "{repeats} of {} readings have the same start as an earlier one; all were kept, but \
             their times may be wrong",
            sheet.rows.len()
        ));
    }
    sheet.warnings.extend(doubts.into_iter().take(20));
    Ok(())
}

/// What the readings of one entry have in common.
#[derive(Clone, Copy)]
struct Series<'a> {
    /// Where the MeterReading is in the file, which identifies it.
    meter: Option<usize>,
    usage_point: Option<&'a str>,
    kind: ReadingType,
}

fn series<'a>(
    xml: &str,
    feed: &'a Feed,
    doubts: &mut BTreeSet<String>,
) -> Result<Vec<(Series<'a>, &'a Entry)>, Error> {
    let points = Index::new(&feed.entries, |entry| entry.is_usage_point);
    let meters = Index::new(&feed.entries, |entry| entry.is_meter_reading);
    let kinds = Index::new(&feed.entries, |entry| entry.reading_type.is_some());
    // A meter's links are followed once, however many entries lead to it.
    let mut followed = HashMap::new();
    let mut all = Vec::new();
    for entry in feed.entries.iter().filter(|e| e.blocks.iter().any(|b| !b.readings.is_empty())) {
        let fail = |message| Error::at_offset(xml.as_bytes(), entry.offset, message);
        let meter = meters.find(entry);
        let from = meter.unwrap_or(entry);
        let (point, kind) = *followed
            .entry(std::ptr::from_ref(from))
            .or_insert_with(|| (points.find(from), kinds.find(from)));
        let kind = match entry.reading_type.or(kind.and_then(|kind| kind.reading_type)) {
            Some(kind) => kind,
            None if kinds.is_empty() => ReadingType::default(),
            None => {
                return Err(fail(format!(
                    "no link tells which ReadingType gives the unit and scale of {}; download \
                     each meter apart",
                    quote(entry.own.as_deref().unwrap_or("these readings"))
                )));
            }
        };
        if let Some(power) = kind.power_of_ten.filter(|power| !(-24..=24).contains(power)) {
            return Err(fail(format!("no unit has the multiplier 10^{power}; correct the file")));
        }
        let point = point.or_else(|| points.find(entry));
        let usage_point = point.and_then(|point| point.own.as_deref().or(point.id.as_deref()));
        let series = Series { meter: meter.map(|meter| meter.offset), usage_point, kind };
        doubts.extend(series.doubts());
        all.push((series, entry));
    }
    Ok(all)
}

impl Series<'_> {
    fn doubts(&self) -> impl Iterator<Item = String> {
        let unit = match self.kind.unit {
            None => Some("some readings have no unit, and may lack their scale too".into()),
            Some(code) if unit(code).is_none() => Some(format!("unit code {code} is unknown")),
            Some(_) => None,
        };
        let point = self.usage_point.is_none().then(|| "some readings have no usage point".into());
        // Bulk quantity, continuous cumulative, cumulative and summation.
        let register = matches!(self.kind.accumulation, Some(1..=3 | 9))
            .then(|| "some readings are marked as running totals, whose sum means nothing".into());
        [unit, point, register].into_iter().flatten()
    }

    /// A reading with no period of its own follows on from the start of its block.
    fn start(&self, block: &Block, position: i64, reading: &Reading) -> Result<Timestamp, String> {
        let implied =
            || block.start?.checked_add(self.kind.interval_length?.checked_mul(position)?);
        let seconds = reading.start.or_else(implied);
        let seconds = seconds.ok_or("the reading has no start; download the file again")?;
        Timestamp::from_second(seconds).ok().filter(|_| seconds >= 0).ok_or_else(|| {
            format!("the start {seconds} is not a time in seconds since 1970; correct the file")
        })
    }

    fn row(&self, start: Timestamp, reading: &Reading) -> Vec<Cell> {
        let power = self.kind.power_of_ten.unwrap_or(0);
        // Moving the point in text gives the real nearest to 72.609; 72609 × 0.001 need not.
        let value =
            reading.value.as_ref().and_then(|value| format!("{value}e{power}").parse().ok());
        let named = |code: Option<i64>, name: fn(i64) -> Option<&'static str>| match code {
            Some(code) => Cell::Text(name(code).map_or_else(|| format!("code {code}"), Into::into)),
            None => Cell::Null,
        };
        vec![
            self.usage_point.map_or(Cell::Null, |point| Cell::Text(point.into())),
            Cell::Text(start.to_string()),
            reading.duration.or(self.kind.interval_length).map_or(Cell::Null, Cell::Integer),
            value.map_or(Cell::Null, Cell::Real),
            named(self.kind.unit, unit),
            // Direction 0 is "not applicable".
            named(self.kind.direction.filter(|&code| code != 0), direction),
        ]
    }
}

fn unit(code: i64) -> Option<&'static str> {
    Some(match code {
        5 => "A",
        29 => "V",
        31 => "J",
        33 => "Hz",
        38 => "W",
        42 => "m3",
        61 => "VA",
        63 => "VAr",
        71 => "VAh",
        72 => "Wh",
        73 => "VArh",
        119 => "ft3",
        128 => "US gal",
        129 => "imp gal",
        132 => "BTU",
        134 => "L",
        169 => "therm",
        _ => return None,
    })
}

fn direction(code: i64) -> Option<&'static str> {
    Some(match code {
        1 => "delivered",
        4 => "net",
        19 => "received",
        20 => "total",
        _ => return None,
    })
}
