//! Readings that each last for a while. A download at another resolution shares time with the
//! stored rows, though it shares few keys.

use std::collections::{HashMap, HashSet};

use fleetkey_import::Grain;
use jiff::SignedDuration;
use jiff::civil::DateTime;

use super::rows::{Datum, Row};
use super::times::moment;
use crate::state::tables::{Span, Stored};

/// A start, and an end that is after it.
type Period = (DateTime, DateTime);

/// The places of the columns that matter.
pub(super) struct Periods {
    pub start: usize,
    seconds: usize,
    value: usize,
    /// The rest of the key.
    series: Vec<usize>,
}

/// How much of a stored row's period a file has readings for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Covered {
    No,
    Partly,
    Wholly,
}

impl Periods {
    /// `None` unless rows are periods, and the table's key has their start.
    pub fn of(grain: Grain, table: &Stored) -> Option<Self> {
        let Grain::Periods { start, seconds, value } = grain else { return None };
        let (start, seconds) = (table.place(start)?, table.place(seconds)?);
        let series = table.key.iter().copied().filter(|place| ![start, seconds].contains(place));
        let periods = Self { start, seconds, value: table.place(value)?, series: series.collect() };
        table.key.contains(&start).then_some(periods)
    }

    /// Where the start lies of any row that `rows` cover.
    pub fn reach(&self, rows: &[Row]) -> Option<Span> {
        let periods = rows.iter().filter_map(|row| self.period(row));
        let (start, end) = periods.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))?;
        let start = start.saturating_sub(SignedDuration::from_secs(Grain::slack(i64::MAX)));
        let ends = [start, end].map(|time| Datum::Text(time.to_string()).mark());
        // A row with no length still has a key.
        let marks = rows.iter().filter_map(|row| row.get(self.start)).map(Datum::mark).chain(ends);
        Some(Span { least: marks.clone().min()?, greatest: marks.max()? })
    }

    /// Tells of any stored row how much of it the rows of its series in `file` cover.
    pub fn cover<'a>(&'a self, file: &'a [Row]) -> impl Fn(&'a Row) -> Covered {
        let mut stretches = HashMap::<_, Vec<Period>>::new();
        for (series, period) in file.iter().filter_map(|row| self.series(row).zip(self.period(row)))
        {
            stretches.entry(series).or_default().push(period);
        }
        stretches.retain(|_, periods| {
            periods.sort_unstable();
            // A file that has a total beside its parts does not say that other parts are wrong.
            let is_single = periods.is_sorted_by(|one, next| within_slack(*one).1 <= next.0);
            periods.dedup_by(|next, stretch| {
                let joins = next.0 <= stretch.1;
                if joins {
                    stretch.1 = stretch.1.max(next.1);
                }
                joins
            });
            is_single
        });
        move |row| {
            let own = self.series(row).and_then(|series| stretches.get(&series));
            let period = self.period(row).map(within_slack);
            let Some((own, (start, end))) = own.zip(period) else { return Covered::No };
            match own.get(own.partition_point(|stretch| stretch.1 <= start)) {
                Some(stretch) if stretch.0 <= start && end <= stretch.1 => Covered::Wholly,
                Some(stretch) if stretch.0 < end => Covered::Partly,
                _ => Covered::No,
            }
        }
    }

    /// How many `new` rows are `old` ones under another name, as when a utility renames a meter's
    /// link. Two real meters do not agree on most of their readings, other than on zeros.
    pub fn renamed<'a>(
        &self,
        old: impl Iterator<Item = &'a Row>,
        new: impl Iterator<Item = &'a Row>,
    ) -> u64 {
        let reading = |row: &'a Row| {
            let value = row.get(self.value)?;
            let is_telling = ![Datum::Null, Datum::Integer(0)].contains(value);
            Some((self.period(row)?, value)).filter(|_| is_telling)
        };
        let old: HashSet<_> = old.filter_map(reading).collect();
        let periods: HashSet<_> = old.iter().map(|(period, _)| period).collect();
        let peers = new.filter_map(reading).filter(|(period, _)| periods.contains(period));
        let (twins, others): (Vec<_>, Vec<_>) = peers.partition(|peer| old.contains(peer));
        if twins.len() > others.len() { twins.len() as u64 } else { 0 }
    }

    fn series<'a>(&self, row: &'a Row) -> Option<Vec<&'a Datum>> {
        self.series.iter().map(|place| row.get(*place)).collect()
    }

    fn period(&self, row: &Row) -> Option<Period> {
        let Datum::Integer(seconds @ 1..) = *row.get(self.seconds)? else { return None };
        let start = moment(row.get(self.start)?.text()?)?;
        Some((start, start.checked_add(SignedDuration::from_secs(seconds)).ok()?))
    }
}

/// The part of a period that is its own for certain.
fn within_slack((start, end): Period) -> Period {
    let slack = SignedDuration::from_secs(Grain::slack(end.duration_since(start).as_secs()));
    (start.saturating_add(slack), end.saturating_sub(slack))
}
