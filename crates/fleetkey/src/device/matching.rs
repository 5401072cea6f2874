//! Decides which of a file's rows are new, which are there already, and which are corrections.
//!
//! Rows from before and after a column was added differ in length. They are compared in the
//! columns that both have.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};

use super::records::Change;
use super::rows::{Datum, Row};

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

/// The columns that tell which reading a row is.
pub(super) enum Telling {
    /// For certain, so a stored row gives way.
    Key(Vec<usize>),
    /// Perhaps, which is enough for a warning.
    Time(Vec<usize>),
}

impl Telling {
    /// The `key`, or else the first column of dates and the first of times of day.
    pub fn of(key: &[usize], rows: &[Row]) -> Self {
        if !key.is_empty() {
            return Self::Key(key.into());
        }
        let first = |shape| {
            (0..rows.first()?.len()).find(|&column| holds(rows.iter().take(SAMPLE), column, shape))
        };
        Self::Time(
            first(DATE)
                .into_iter()
                .flat_map(|date| [Some(date), first("00:00")])
                .flatten()
                .collect(),
        )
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

    /// Drops from one file the rows that repeat a keyed reading exactly. Returns how many still
    /// share a key with an earlier row: either may be right, or both, as when the clocks go back.
    pub fn drop_repeats(&self, rows: &mut Vec<Row>) -> u64 {
        let Self::Key(_) = self else { return 0 };
        let (mut seen, mut readings, mut shared) = (HashSet::new(), HashSet::new(), 0);
        let is_kept = |row| {
            let Some(reading) = self.reading(row, usize::MAX) else { return true };
            let is_new = seen.insert(row);
            shared += u64::from(is_new && !readings.insert(reading));
            is_new
        };
        let mut kept = rows.iter().map(is_kept).collect::<Vec<_>>().into_iter();
        rows.retain(|_| kept.next().unwrap_or(true));
        shared
    }
}

/// How a date starts, with a zero for any digit.
pub(super) const DATE: &str = "0000-00-00";
/// How many rows show what a column holds.
const SAMPLE: usize = 1000;

/// Whether `column` has values, and all start with `shape`.
pub(super) fn holds<'a>(rows: impl Iterator<Item = &'a Row>, column: usize, shape: &str) -> bool {
    let mut values =
        rows.filter_map(|row| row.get(column)).filter(|value| **value != Datum::Null).peekable();
    let fits = |value: &Datum| {
        let Datum::Text(text) = value else { return false };
        text.chars()
            .take(shape.len())
            .map(|c| if c.is_ascii_digit() { '0' } else { c })
            .eq(shape.chars())
    };
    values.peek().is_some() && values.all(fits)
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
/// a key, the file's rows of each reading are all that the table keeps of it.
pub(super) fn compare(stored: &[&Row], fresh: Vec<Row>, telling: &Telling) -> Matched {
    let full = fresh.first().map_or(0, Vec::len);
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
                fates[old] = place.map_or(Fate::Deleted, Fate::Corrected);
            }
        }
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
        clashing: clashing.into_iter().filter(|place| is_new[*place]).count() as u64,
        new: fresh
            .into_iter()
            .zip(is_new)
            .filter_map(|(row, is_new)| is_new.then_some(row))
            .collect(),
    }
}
