//! Decides which of a file's rows are new, which are there already, and which are corrections.
//!
//! Rows from before and after a column was added differ in length. They are compared in the
//! columns that both have.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};

use fleetkey_import::Grain;

use super::periods::{Covered, Periods};
use super::records::Change;
use super::rows::{Datum, Row};
use super::times::{CLOCK, DATE, MONTH, is_epoch, starts_as};
use crate::state::tables::Stored;

/// How many rows show what a column holds.
const SAMPLE: usize = 1000;

/// What a file does to the stored rows that were read.
pub(super) struct Matched {
    /// One for each stored row.
    pub changes: Vec<Change>,
    pub new: Vec<Row>,
    /// Stored rows that a correction has replaced or deleted.
    pub replaced: u64,
    /// Rows of the file that took a stored row's place.
    pub correcting: u64,
    /// New rows that stand beside a stored row of the same reading.
    pub clashing: u64,
}

/// How a file's rows bear on a table's.
pub(super) struct Rules {
    pub telling: Telling,
    pub periods: Option<Periods>,
    /// The column in which the rows of one reading differ.
    part: Option<usize>,
    /// The column that has the length of the step to a point.
    step: Option<usize>,
}

/// The columns that tell which reading a row is.
pub(super) enum Telling {
    /// For certain, so a stored row gives way.
    Key(Vec<usize>),
    /// Perhaps, which is enough for a warning.
    Time(Vec<usize>),
}

impl Rules {
    pub fn of(table: &Stored, grain: Grain, rows: &[Row]) -> Self {
        let (part, step) = match grain {
            Grain::Parts { part } => (table.place(part), None),
            Grain::Steps { seconds } => (None, table.place(seconds)),
            _ => (None, None),
        };
        Self {
            telling: Telling::of(&table.key, rows),
            periods: Periods::of(grain, table),
            part,
            step,
        }
    }

    /// Drops from one file the rows that repeat a keyed reading exactly. Returns how many still
    /// share a key with an earlier row: either may be right, or both, as when the clocks go back.
    pub fn drop_repeats(&self, rows: &mut Vec<Row>) -> u64 {
        let Telling::Key(_) = self.telling else { return 0 };
        let (mut seen, mut readings, mut shared) = (HashSet::new(), HashSet::new(), 0);
        let is_kept = |row| {
            let Some(reading) = self.telling.reading(row, usize::MAX) else { return true };
            let (is_new, part) = (seen.insert(row), self.part.and_then(|part| row.get(part)));
            shared += u64::from(is_new && !readings.insert((reading, part)));
            is_new
        };
        let mut kept = rows.iter().map(is_kept).collect::<Vec<_>>().into_iter();
        rows.retain(|_| kept.next().unwrap_or(true));
        shared
    }

    /// A download that starts later or has fewer points knows less of the way to a point.
    fn is_finer(&self, row: &Row, than: &Row) -> bool {
        let length = |row: &Row| match row.get(self.step?)? {
            Datum::Real(seconds) => Some(*seconds),
            _ => None,
        };
        length(row).is_some_and(|own| length(than).is_none_or(|other| own < other))
    }
}

impl Telling {
    /// The `key`, or else the column of dates that varies most and the first of times of day.
    pub fn of(key: &[usize], rows: &[Row]) -> Self {
        if !key.is_empty() {
            return Self::Key(key.into());
        }
        // The columns whose values all fit, each with how many different ones it has.
        let holding = |fits: &dyn Fn(&Datum) -> bool| -> Vec<(usize, usize)> {
            let variety = |column| {
                let cells = rows.iter().take(SAMPLE).filter_map(|row| row.get(column));
                let values = cells.filter(|value| **value != Datum::Null);
                let values: Option<HashSet<_>> =
                    values.map(|one| fits(one).then_some(one)).collect();
                Some((column, values?.len())).filter(|(_, count)| *count > 0)
            };
            (0..rows.first().map_or(0, Vec::len)).filter_map(variety).collect()
        };
        let shaped =
            |shape| holding(&|value| value.text().is_some_and(|text| starts_as(text, shape)));
        let mut counted = holding(&|value| matches!(value, Datum::Integer(at) if is_epoch(*at)));
        // One that never changes is an account's number.
        counted.retain(|(_, variety)| *variety > 1 || rows.len() == 1);
        let date = [shaped(DATE), shaped(MONTH), counted]
            .into_iter()
            .find_map(|columns| columns.into_iter().rev().max_by_key(|(_, variety)| *variety));
        let clock = date.and(shaped(CLOCK).first().copied());
        Self::Time(date.into_iter().chain(clock).map(|(column, _)| column).collect())
    }

    pub fn columns(&self) -> &[usize] {
        let (Self::Key(columns) | Self::Time(columns)) = self;
        columns
    }

    /// The cells among the first `width` that tell. A row in which all are NULL is no known reading.
    fn reading<'a>(&self, row: &'a Row, width: usize) -> Option<Vec<&'a Datum>> {
        let columns = self.columns().iter().filter(|column| **column < width);
        let cells: Vec<_> = columns.filter_map(|column| row.get(*column)).collect();
        cells.iter().any(|cell| **cell != Datum::Null).then_some(cells)
    }

    /// The places of `rows`, by their reading.
    fn group<'a>(
        &self,
        rows: impl Iterator<Item = (usize, &'a Row)>,
        width: usize,
    ) -> HashMap<Vec<&'a Datum>, Vec<usize>> {
        let mut groups = HashMap::<_, Vec<_>>::new();
        for (reading, place) in
            rows.filter_map(|(place, row)| Some((self.reading(row, width)?, place)))
        {
            groups.entry(reading).or_default().push(place);
        }
        groups
    }
}

/// What is known of a stored row. The numbers are places in the file.
#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Unmatched,
    Same(usize),
    Corrected(usize),
    Deleted,
}

/// Each stored row cancels one equal row of the file, so a file's own repeats are kept. Then under
/// a key, the file's rows of each reading are all that the table keeps of it, and of its period.
pub(super) fn compare(stored: &[&Row], fresh: Vec<Row>, rules: &Rules) -> Matched {
    let (full, telling) = (fresh.first().map_or(0, Vec::len), &rules.telling);
    let widths: BTreeSet<usize> = stored.iter().map(|row| row.len().min(full)).collect();
    let of_width = |width| {
        stored.iter().copied().enumerate().filter(move |(_, row)| row.len().min(full) == width)
    };
    let (mut fates, mut is_new) = (vec![Fate::Unmatched; stored.len()], vec![true; fresh.len()]);

    for &width in widths.iter().rev() {
        let mut equal = HashMap::<&[Datum], VecDeque<usize>>::new();
        for (place, row) in fresh.iter().enumerate().filter(|(place, _)| is_new[*place]) {
            equal.entry(&row[..width]).or_default().push_back(place);
        }
        for (old, row) in of_width(width) {
            if let Some(place) = equal.get_mut(&row[..width]).and_then(VecDeque::pop_front) {
                (fates[old], is_new[place]) = (Fate::Same(place), false);
            }
        }
    }

    let mut clashing = HashSet::new();
    for &width in widths.iter().rev() {
        let in_file = telling.group(fresh.iter().enumerate(), width);
        let unmatched = of_width(width).filter(|(old, _)| fates[*old] == Fate::Unmatched);
        for (reading, old) in telling.group(unmatched, width) {
            let Some(places) = in_file.get(&reading) else { continue };
            let new: Vec<usize> = places.iter().copied().filter(|place| is_new[*place]).collect();
            let is_certain = match telling {
                // A part of a key is trusted only where it leaves no choice.
                Telling::Key(key) => reading.len() == key.len() || (old.len(), new.len()) == (1, 1),
                Telling::Time(_) => false,
            };
            if !is_certain {
                clashing.extend(new);
                continue;
            }
            let mut new = new.into_iter();
            for old in old {
                let place = new.next().inspect(|place| is_new[*place] = false);
                fates[old] = match place {
                    Some(place) if rules.is_finer(stored[old], &fresh[place]) => Fate::Same(place),
                    Some(place) => Fate::Corrected(place),
                    None => Fate::Deleted,
                };
            }
        }
    }

    let mut clashing = clashing.into_iter().filter(|place| is_new[*place]).count() as u64;
    if let Some(periods) = &rules.periods {
        let (covered, mut apart) = (periods.cover(&fresh), Vec::new());
        for (fate, row) in
            fates.iter_mut().zip(stored).filter(|(fate, _)| **fate == Fate::Unmatched)
        {
            match covered(row) {
                Covered::Wholly => *fate = Fate::Deleted,
                Covered::Partly => clashing += 1,
                Covered::No => apart.push(*row),
            }
        }
        let new = fresh.iter().zip(&is_new).filter_map(|(row, is_new)| is_new.then_some(row));
        clashing = clashing.max(periods.renamed(apart.into_iter(), new));
    }

    let count = |is: fn(&Fate) -> bool| fates.iter().filter(|fate| is(fate)).count() as u64;
    let correcting = count(|fate| matches!(fate, Fate::Corrected(_)));
    let change = |(fate, row): (&Fate, &&Row)| match *fate {
        Fate::Same(place) if row.len() < full => Change::Put(fresh[place].clone()),
        Fate::Corrected(place) => Change::Put(fresh[place].clone()),
        Fate::Deleted => Change::Delete,
        Fate::Same(_) | Fate::Unmatched => Change::Keep,
    };
    Matched {
        changes: fates.iter().zip(stored).map(change).collect(),
        replaced: correcting + count(|fate| *fate == Fate::Deleted),
        correcting,
        clashing,
        new: fresh
            .into_iter()
            .zip(is_new)
            .filter_map(|(row, is_new)| is_new.then_some(row))
            .collect(),
    }
}
