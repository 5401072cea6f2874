//! The records of one table while it is changed: which are read, and how they are written again.
//!
//! Readings arrive in the order of time, so a record spans little of it. The table's index has each
//! record's span in one column, and an import reads only the records that its own values fall in.

use std::collections::HashSet;

use fleetkey_core::budget::Month;

use super::rows::{Datum, Row};
use crate::state::RecordId;
use crate::state::tables::{Index, Mark, Span, Stored};
use crate::{Home, Result};

/// A day's import writes about one record again, and a noisy answer looks at its clock between two.
const RECORD_BYTES: usize = 256 << 10;
/// How many columns are tried for the index.
const MAX_CANDIDATES: usize = 64;

pub(super) struct Records {
    list: Vec<Record>,
    /// The column to index by, or those to choose from once every record is read.
    candidates: Vec<usize>,
    /// The records as the state still names them.
    before: Vec<RecordId>,
}

struct Record {
    /// When its rows were first stored, which is the budget that they belong to.
    month: Month,
    /// Empty unless it has been read.
    rows: Vec<Row>,
    /// Where it is stored, unless it has changed.
    id: Option<RecordId>,
    /// Stands for the rows of a record that has not been read.
    span: Option<Span>,
}

impl Records {
    pub fn read_all(home: &Home, table: &Stored) -> Result<Self> {
        let candidates = table.index.iter().map(|index| index.column).collect();
        Self::read(home, table, candidates, |_| None)
    }

    /// Reads every record that may have a row equal to a `fresh` one in the columns `telling`, and
    /// the last, which new rows may join. `reach` stands for the fresh values of a single column.
    pub fn read_near(
        home: &Home,
        table: &Stored,
        fresh: &[Row],
        telling: &[usize],
        reach: Option<Span>,
    ) -> Result<Self> {
        let index = table.index.as_ref().filter(|index| {
            telling.contains(&index.column) && index.spans.len() == table.records.len()
        });
        let wanted = |column| reach.map(|span| vec![span]).or_else(|| marks(fresh, column));
        if let Some((index, wanted)) = index.and_then(|index| Some((index, wanted(index.column)?)))
        {
            let is_apart = |span: &&Span| {
                let next = wanted.get(wanted.partition_point(|one| one.greatest < span.least));
                next.is_none_or(|one| one.least > span.greatest)
            };
            // An index that spares little may be by the wrong column, so it is made again.
            if index.spans.iter().filter(is_apart).count() * 2 >= index.spans.len() {
                let earlier = index.spans.split_last().map_or(&[][..], |(_, earlier)| earlier);
                let unread = |place| earlier.get(place).filter(is_apart).copied();
                return Self::read(home, table, vec![index.column], unread);
            }
        }
        Self::read(home, table, telling.iter().copied().take(MAX_CANDIDATES).collect(), |_| None)
    }

    fn read(
        home: &Home,
        table: &Stored,
        candidates: Vec<usize>,
        unread: impl Fn(usize) -> Option<Span>,
    ) -> Result<Self> {
        let list = table.dated_records().enumerate().map(|(place, (id, month))| {
            let span = unread(place);
            let rows = if span.is_some() { Vec::new() } else { home.read_record(id)? };
            Ok(Record { month, rows, id: Some(id), span })
        });
        Ok(Self { list: list.collect::<Result<_>>()?, candidates, before: table.records.clone() })
    }

    /// The rows that have been read.
    pub fn rows(&self) -> impl Iterator<Item = &Row> {
        self.list.iter().flat_map(|record| &record.rows)
    }

    /// Applies a `change` to each of [`Self::rows`], in their order.
    pub fn change(&mut self, mut change: impl FnMut(&Row) -> Change) {
        for Record { rows, id, .. } in &mut self.list {
            rows.retain_mut(|row| match change(row) {
                Change::Keep => true,
                Change::Put(other) => {
                    (*id, *row) = (None, other);
                    true
                }
                Change::Delete => {
                    *id = None;
                    false
                }
            });
        }
    }

    pub fn append(&mut self, month: Month, rows: Vec<Row>) {
        self.list.push(Record { month, rows, id: None, span: None });
    }

    /// Writes what has changed, and has `table` name it. Returns the records to discard once the
    /// state is committed.
    pub fn write(self, home: &mut Home, table: &mut Stored) -> Result<Vec<RecordId>> {
        let Self { list, candidates, mut before } = self;
        let list = pack(list);
        let indexes = candidates.into_iter().filter(|_| list.len() > 1).map(|column| Index {
            column,
            spans: list.iter().map(|record| record.span(column)).collect(),
        });
        table.index = indexes.min_by_key(|index| overlaps(&index.spans));
        table.months = list.iter().map(|record| record.month).collect();
        let ids =
            list.iter().map(|record| record.id.map_or_else(|| home.write_record(&record.rows), Ok));
        table.records = ids.collect::<Result<_>>()?;
        let kept: HashSet<_> = table.records.iter().collect();
        before.retain(|id| !kept.contains(id));
        Ok(before)
    }
}

/// What becomes of a stored row.
pub(super) enum Change {
    Keep,
    Put(Row),
    Delete,
}

impl Record {
    fn span(&self, column: usize) -> Span {
        let of_row = |row: &Row| match row.get(column).map(Datum::mark) {
            Some(mark) => Span { least: mark, greatest: mark },
            // A row from before the column was added may match any value in it.
            None => Span::ALL,
        };
        let join = |a: Span, b: Span| Span {
            least: a.least.min(b.least),
            greatest: a.greatest.max(b.greatest),
        };
        self.span.or_else(|| self.rows.iter().map(of_row).reduce(join)).unwrap_or(Span::ALL)
    }
}

impl Span {
    const ALL: Self = Self { least: [0; _], greatest: [u8::MAX; _] };
}

/// Cuts the records that have been read to size, and joins neighbours of one month that fit in one.
fn pack(list: Vec<Record>) -> Vec<Record> {
    let mut packed: Vec<Record> = Vec::with_capacity(list.len());
    // What the last of `packed` has room for.
    let mut room = 0;
    for record in list {
        if record.span.is_some() {
            room = 0;
            packed.push(record);
            continue;
        }
        let (bytes, month) = (size(&record.rows), record.month);
        let joins = bytes <= room && packed.last().is_some_and(|last| last.month == month);
        // A correction may make a record somewhat larger, and should not split it.
        if !joins && !record.rows.is_empty() && bytes <= 2 * RECORD_BYTES {
            room = RECORD_BYTES.saturating_sub(bytes);
            packed.push(record);
            continue;
        }
        if !joins {
            room = 0;
        }
        for row in record.rows {
            let bytes = size([&row]);
            match packed.last_mut().filter(|_| bytes <= room) {
                Some(last) => {
                    last.id = None;
                    last.rows.push(row);
                }
                None => {
                    room = RECORD_BYTES;
                    packed.push(Record { month, rows: vec![row], id: None, span: None });
                }
            }
            room = room.saturating_sub(bytes);
        }
    }
    packed
}

/// About how many bytes `rows` take.
pub(super) fn size<'a>(rows: impl IntoIterator<Item = &'a Row>) -> usize {
    rows.into_iter().flatten().map(Datum::size).sum()
}

/// The sorted marks of a column, unless the rows lack it.
fn marks(rows: &[Row], column: usize) -> Option<Vec<Span>> {
    let mut marks: Vec<Mark> =
        rows.iter().map(|row| row.get(column).map(Datum::mark)).collect::<Option<_>>()?;
    marks.sort_unstable();
    Some(marks.into_iter().map(|mark| Span { least: mark, greatest: mark }).collect())
}

/// The number of pairs of `spans` that overlap, plus a constant.
fn overlaps(spans: &[Span]) -> usize {
    let mut starts: Vec<Mark> = spans.iter().map(|span| span.least).collect();
    starts.sort_unstable();
    spans.iter().map(|span| starts.partition_point(|start| *start <= span.greatest)).sum()
}
