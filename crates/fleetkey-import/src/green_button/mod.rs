//! Reads Green Button (NAESB ESPI) XML into one row for each interval reading.

mod codes;
mod feed;
mod links;
mod zone;

use std::collections::{BTreeSet, HashMap, HashSet};

use jiff::Timestamp;

use self::feed::{Block, Entry, Feed, Reading, ReadingType};
use self::links::Index;
use self::zone::Zone;
use crate::error::quote;
use crate::{Cell, Error, Grain, INTERVALS, Kind, Sheet};

/// The first six are those of the first release, and must stay first.
const COLUMNS: [(&str, Kind); 15] = [
    ("usage_point", Kind::Text),
    ("start", Kind::Text),
    ("duration", Kind::Integer),
    ("value", Kind::Real),
    ("unit", Kind::Text),
    ("direction", Kind::Text),
    ("series", Kind::Text),
    ("commodity", Kind::Text),
    ("accumulation", Kind::Text),
    ("qualifier", Kind::Text),
    ("quality", Kind::Text),
    ("tou", Kind::Integer),
    ("cost", Kind::Real),
    ("currency", Kind::Text),
    ("local_start", Kind::Text),
];
/// A series is known by what it measures. Its link need not be the same in the next download.
const KEY: [&str; 8] = [
    "usage_point",
    "start",
    "duration",
    "unit",
    "direction",
    "commodity",
    "accumulation",
    "qualifier",
];

/// One reading, in its series.
struct Timed<'a> {
    series: Series<'a>,
    start: Timestamp,
    reading: &'a Reading,
}

pub(crate) fn read(xml: &str, sheet: &mut Sheet) -> Result<(), Error> {
    let feed = feed::parse(xml)?;
    let (mut doubts, mut all) = (BTreeSet::new(), Vec::new());
    for (series, entry) in series(xml, &feed, &mut doubts)? {
        for block in &entry.blocks {
            for (position, reading) in (0..).zip(&block.readings) {
                let fail = |message| Error::at_offset(xml.as_bytes(), reading.offset, message);
                let start = series.start(block, position, reading).map_err(fail)?;
                all.push(Timed { series, start, reading });
            }
        }
    }
    if all.is_empty() {
        return Err(Error::new(
            "the XML holds no Green Button readings (IntervalReading); download the usage data, \
             or a CSV file",
        ));
    }
    sheet.notes.push("Green Button XML: start is in UTC, duration in seconds".into());
    let is_dated = drop_repeats(&mut all, sheet, &mut doubts);
    doubts.extend(overlap(&all));
    if all.iter().any(|one| one.quality() == Some(codes::FORECAST)) {
        doubts.insert(
            "some readings are forecasts; leave them out with quality IS NOT 'forecast'".into(),
        );
    }
    if feed.has_rival_types {
        doubts.insert("several ReadingTypes have one link; what they disagree on is NULL".into());
    }
    let rows = all.iter().map(Timed::row).collect();
    sheet.fill(&COLUMNS, if is_dated { &KEY } else { &[] }, INTERVALS, rows);
    // A band that a whole series has tells it from the others. That of one reading may be corrected.
    if sheet.key == KEY && all.iter().any(|one| one.series.kind.tou.is_some_and(|band| band != 0)) {
        sheet.key.push("tou".into());
    }
    if feed.has_reading_multipliers {
        sheet.notes.push("ignored the multipliers inside readings: the ReadingType scales".into());
    }
    if feed.has_fractional_times {
        doubts.insert("some times have a fraction of a second, which was dropped".into());
    }
    sheet.warnings.extend(doubts.into_iter().take(20));
    Ok(())
}

/// Joined downloads repeat readings. But where a series has one start throughout, its times are
/// wrong, and two equal values may well be two readings. Returns whether no series is like that.
fn drop_repeats(all: &mut Vec<Timed>, sheet: &mut Sheet, doubts: &mut BTreeSet<String>) -> bool {
    let (mut first_starts, mut dated) = (HashMap::new(), HashSet::new());
    for Timed { series, start, .. } in all.iter() {
        if *first_starts.entry(series.meter).or_insert(*start) != *start {
            dated.insert(series.meter);
        }
    }
    let (before, mut seen) = (all.len(), HashSet::new());
    all.retain(|&Timed { series, start, reading }| {
        let Reading { duration, value, cost, quality, tou, .. } = reading;
        let whole = (
            series.meter,
            series.usage_point,
            series.kind,
            start,
            duration,
            value,
            cost,
            quality,
            tou,
        );
        seen.insert(whole) || !dated.contains(&series.meter)
    });
    if all.len() < before {
        sheet.notes.push(format!("skipped {} reading(s) that came twice", before - all.len()));
    }
    let starts: HashSet<_> = all.iter().map(|one| (one.series.meter, one.start)).collect();
    if starts.len() < all.len() {
        doubts.insert(format!(
            "{} of {} readings have the same start as an earlier one; all were kept, but their \
             times may be wrong",
            all.len() - starts.len(),
            all.len()
        ));
    }
    let undated = all.iter().filter(|one| !dated.contains(&one.series.meter));
    undated.count() == first_starts.len() - dated.len()
}

/// Finds two readings that measure the same thing at the same time, as hours and days do.
fn overlap(all: &[Timed]) -> Option<String> {
    let mut spans: Vec<_> = (all.iter())
        .map(|one| {
            let ReadingType { unit, direction, commodity, accumulation, qualifier, tou, .. } =
                one.series.kind;
            let what = (
                one.series.usage_point,
                [unit, direction, commodity, accumulation, qualifier, tou],
            );
            let (start, seconds) = (one.start.as_second(), one.duration().unwrap_or(0));
            (what, start, start.saturating_add(seconds - Grain::slack(seconds)), one.series.meter)
        })
        .collect();
    spans.sort_unstable();
    let overlaps = spans.windows(2).any(|pair| {
        matches!(pair, [(what, first, end, meter), (same, start, _, other)] if what == same && start < end && (meter, first) != (other, start))
    });
    overlaps.then(|| "two series or readings cover the same time, so a sum counts it twice; pick one by series or duration".into())
}

/// What the readings of one entry have in common.
#[derive(Clone, Copy)]
struct Series<'a> {
    /// Where the MeterReading is in the file, which identifies it.
    meter: Option<usize>,
    usage_point: Option<&'a str>,
    /// The MeterReading's own link.
    name: Option<&'a str>,
    kind: ReadingType,
    zone: Zone,
}

fn series<'a>(
    xml: &str,
    feed: &'a Feed,
    doubts: &mut BTreeSet<String>,
) -> Result<Vec<(Series<'a>, &'a Entry)>, Error> {
    let points = Index::new(&feed.entries, |entry| entry.is_usage_point);
    let meters = Index::new(&feed.entries, |entry| entry.is_meter_reading);
    let kinds = Index::new(&feed.entries, |entry| entry.reading_type.is_some());
    let zones = Index::new(&feed.entries, |entry| entry.zone.is_some());
    // A meter's links are followed once, however many entries lead to it.
    let mut followed = HashMap::new();
    let (mut all, mut zone_of) = (Vec::new(), HashMap::new());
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
        let link = |entry: Option<&'a Entry>| entry?.own.as_deref().or(entry?.id.as_deref());
        let owner = point.unwrap_or(entry);
        let zone = *zone_of.entry(std::ptr::from_ref(owner)).or_insert_with(|| zones.find(owner));
        let series = Series {
            meter: meter.map(|meter| meter.offset),
            usage_point: link(point),
            name: link(meter),
            kind,
            zone: zone.and_then(|zone| zone.zone).unwrap_or_default(),
        };
        doubts.extend(series.doubts());
        all.push((series, entry));
    }
    Ok(all)
}

impl Series<'_> {
    fn doubts(&self) -> impl Iterator<Item = String> {
        let unit = match self.kind.unit {
            None => Some("some readings have no unit, and may lack their scale too".into()),
            Some(code) if codes::name(codes::UNITS, code).is_none() => {
                Some(format!("unit code {code} is unknown"))
            }
            Some(_) => None,
        };
        let point = self.usage_point.is_none().then(|| "some readings have no usage point".into());
        let register = (self.kind.accumulation.is_some_and(|code| codes::RUNNING_TOTALS.contains(&code)))
            .then(|| "some readings are marked as running totals, whose sum means nothing; see the column accumulation".into());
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
}

impl Timed<'_> {
    fn duration(&self) -> Option<i64> {
        self.reading.duration.or(self.series.kind.interval_length)
    }

    fn quality(&self) -> Option<i64> {
        self.reading.quality.or(self.series.kind.quality)
    }

    fn row(&self) -> Vec<Cell> {
        let (Series { usage_point, name, kind, zone, .. }, reading) = (self.series, self.reading);
        // Moving the point in text gives the real nearest to 72.609; 72609 × 0.001 need not.
        let scaled = |text: &Option<String>, power: i64| {
            let real = text.as_ref().and_then(|text| format!("{text}e{power}").parse().ok());
            real.map_or(Cell::Null, Cell::Real)
        };
        // Among these, 0 is "not applicable".
        let given = |code: Option<i64>| code.filter(|code| *code != 0);
        vec![
            Cell::text(usage_point),
            Cell::text(Some(self.start)),
            self.duration().map_or(Cell::Null, Cell::Integer),
            scaled(&reading.value, kind.power_of_ten.unwrap_or(0)),
            codes::cell(codes::UNITS, kind.unit),
            codes::cell(codes::DIRECTIONS, given(kind.direction)),
            Cell::text(name),
            codes::cell(codes::COMMODITIES, given(kind.commodity)),
            codes::cell(codes::ACCUMULATIONS, given(kind.accumulation)),
            codes::cell(codes::QUALIFIERS, given(kind.qualifier)),
            codes::cell(codes::QUALITIES, self.quality()),
            given(reading.tou).or(given(kind.tou)).map_or(Cell::Null, Cell::Integer),
            scaled(&reading.cost, -5),
            codes::cell(codes::CURRENCIES, given(kind.currency)),
            Cell::text(zone.local(self.start).map(|time| time.strftime("%F %T"))),
        ]
    }
}
