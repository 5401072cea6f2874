//! The month that a row belongs to, whose budget pays for reading it.

use std::collections::{BTreeMap, HashMap, VecDeque};

use fleetkey_core::budget::Month;

use super::Device;
use super::matching::Telling;
use super::rows::{Datum, Row};
use crate::state::tables::Stored;

impl Device {
    /// Sorts the `fresh` rows of `table` by the month in which each was first stored. That is this month,
    /// but for a reading that the `replaced` table had too. Otherwise a daily import with `--replace`
    /// would refill every budget.
    pub(super) fn by_month(
        &self,
        fresh: Vec<Row>,
        table: &Stored,
        replaced: Option<&Stored>,
    ) -> BTreeMap<Month, Vec<Row>> {
        let mut months = vec![None; fresh.len()];
        if let Some(old) = replaced {
            // Replacing a table is the cure for a damaged record, so one must not stop it.
            let read = |(record, month)| {
                let rows = self.home.read_record::<Vec<Row>>(record).unwrap_or_default();
                rows.into_iter().map(move |row| (row, month))
            };
            let mut before: Vec<_> = old.dated_records().flat_map(read).collect();
            let kept = |place: &usize| table.place(&old.columns.get(*place)?.name);
            let key: Vec<_> = old.key.iter().filter_map(kept).collect();
            let key = Telling::of(if table.key.is_empty() { &key } else { &table.key }, &fresh);
            let time = Telling::of(&[], &fresh);
            let shared = |places: &[usize]| -> Vec<(usize, usize)> {
                let pair = |new: &usize| Some((*new, old.place(&table.columns.get(*new)?.name)?));
                places.iter().filter_map(pair).collect()
            };
            let all: Vec<usize> = (0..table.columns.len()).collect();
            for places in [&all, key.columns(), time.columns()] {
                inherit(&mut months, &fresh, &mut before, &shared(places));
            }
            // Dates that are now read in another way match nothing, but all else of every row does.
            let rest: Vec<_> =
                all.iter().copied().filter(|at| !time.columns().contains(at)).collect();
            let mut redated = months.clone();
            inherit(&mut redated, &fresh, &mut before, &shared(&rest));
            if before.is_empty() {
                months = redated;
            }
        }
        let (now, mut sorted) = (Month::of(self.home.now()), BTreeMap::<_, Vec<_>>::new());
        for (row, month) in fresh.into_iter().zip(months) {
            sorted.entry(month.unwrap_or(now)).or_default().push(row);
        }
        sorted
    }
}

/// Gives each `fresh` row that has no month yet that of a row from `before`, which is then used up.
/// They must be equal in `places`: pairs of a place in the fresh row and in the other.
fn inherit(
    months: &mut [Option<Month>],
    fresh: &[Row],
    before: &mut Vec<(Row, Month)>,
    places: &[(usize, usize)],
) {
    if places.is_empty() {
        return;
    }
    let cell = |row: &Row, place: usize| row.get(place).cloned().unwrap_or(Datum::Null);
    let mut known = HashMap::<Row, VecDeque<usize>>::new();
    for (number, (row, _)) in before.iter().enumerate() {
        let part = places.iter().map(|(_, old)| cell(row, *old)).collect();
        known.entry(part).or_default().push_back(number);
    }
    let mut is_left = vec![true; before.len()];
    for (row, month) in fresh.iter().zip(months).filter(|(_, month)| month.is_none()) {
        let part: Row = places.iter().map(|(new, _)| cell(row, *new)).collect();
        if let Some(number) = known.get_mut(&part).and_then(VecDeque::pop_front) {
            (*month, is_left[number]) = (Some(before[number].1), false);
        }
    }
    let mut is_left = is_left.into_iter();
    before.retain(|_| is_left.next().unwrap_or(true));
}
