//! Adding a file's rows to a table, and deleting old ones.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use fleetkey_core::Time;
use fleetkey_core::budget::Month;
use fleetkey_import::{Cell, Column, Earlier, Kind, Sheet};

use super::Device;
use super::matching::{self, DATE, Telling};
use super::records::{Change, Records, size};
use super::rows::{Datum, Row};
use crate::error::printable;
use crate::state::RecordId;
use crate::state::tables::{Affinity, Habits, Stored, StoredColumn};
use crate::{Error, Result};

/// All of a device's rows must fit in memory, at about this many bytes.
const MAX_STORED_BYTES: u64 = 512 << 20;
/// How many of a text column's newest values a later file is compared with.
const RECALLED: usize = 1000;

/// What an import does about rows that the table has already.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Existing {
    /// Skips the file's rows that are there already, so repeated and overlapping files are safe.
    /// Where the table has a key, a row of the file replaces the stored one with its key.
    #[default]
    Skip,
    /// Adds every row of the file, even one equal to a stored row.
    Append,
    /// Drops the table first.
    Replace,
}

/// What an import did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Imported {
    /// Rows added.
    pub added: u64,
    /// Rows of the file that were there already.
    pub skipped: u64,
    /// Rows in the table now.
    pub total: u64,
    /// Stored rows that gave way to the file's, having the same key.
    pub replaced: u64,
    /// Rows kept though another seems to be the same reading: it has the same key, or in a table
    /// with none the same time. Each may be counted twice, so tell the user.
    pub clashing: u64,
}

impl Device {
    /// Adds `rows` to `table`, which is made if it is new: all of them, or none.
    ///
    /// Columns are matched by name, and the table gains any that it lacks. For a file, prefer
    /// [`Self::import_sheet`].
    pub fn import(
        &mut self,
        table: &str,
        columns: &[Column],
        rows: &[Vec<Cell>],
        existing: Existing,
    ) -> Result<Imported> {
        let mut stored = self.to_import_into(table, existing)?;
        let fresh = stored.conform(columns, rows)?;
        self.add(stored, fresh, existing)
    }

    /// [`Self::import`] for a file. The table takes on the sheet's key, if it has one, and its habits.
    ///
    /// ```
    /// # use fleetkey::device::{Device, Existing};
    /// # use fleetkey::import::{Options, read};
    /// # fn add(device: &mut Device, file: &[u8]) -> Result<(), Box<dyn std::error::Error>> {
    /// let mut options = Options::default();
    /// options.earlier = device.earlier("readings")?;
    /// let mut sheet = read(file, &options)?;
    /// sheet.key = vec!["date".into()];
    /// device.import_sheet("readings", &sheet, Existing::Skip)?;
    /// # Ok(()) }
    /// ```
    pub fn import_sheet(
        &mut self,
        table: &str,
        sheet: &Sheet,
        existing: Existing,
    ) -> Result<Imported> {
        let mut stored = self.to_import_into(table, existing)?;
        let fresh = stored.conform(&sheet.columns, &sheet.rows)?;
        if !sheet.key.is_empty() {
            let key = sheet.key.iter().map(|name| stored.named(name, "--key"));
            stored.key = key.collect::<Result<BTreeSet<_>>>()?.into_iter().collect();
        }
        stored.habits = Habits::of(&sheet.habits);
        self.add(stored, fresh, existing)
    }

    /// What `table` remembers, so that its next file is read as the first was. Empty for a new table.
    pub fn earlier(&self, table: &str) -> Result<Earlier> {
        let mut earlier = Earlier::default();
        let Some(stored) = self.stored(table) else { return Ok(earlier) };
        let newest: Vec<Row> =
            stored.records.last().map_or(Ok(Vec::new()), |id| self.home.read_record(*id))?;
        let recall = |(place, column): (usize, &StoredColumn)| {
            let kind = match column.affinity {
                Affinity::Undecided => return None,
                Affinity::Integer => Kind::Integer,
                Affinity::Real => Kind::Real,
                Affinity::Text => Kind::Text,
            };
            let texts = newest.iter().rev().take(RECALLED).filter_map(|row| row.get(place)?.text());
            let texts = texts.collect::<BTreeSet<_>>().into_iter().map(String::from).collect();
            Some((Column::new(&column.name, kind), texts))
        };
        earlier.columns = stored.columns.iter().enumerate().filter_map(recall).collect();
        earlier.key = stored
            .key
            .iter()
            .filter_map(|place| Some(stored.columns.get(*place)?.name.clone()))
            .collect();
        earlier.habits = stored.habits.for_reading();
        Ok(earlier)
    }

    /// Deletes the rows of `table` from before the day of `before`, and returns how many they were.
    ///
    /// A row's day is the one written in `column`, and a row with none is kept. `None` stands for
    /// the one column of dates in the table's key, or else in the table.
    pub fn prune(&mut self, table: &str, column: Option<&str>, before: Time) -> Result<u64> {
        let mut stored = self.stored(table).cloned().ok_or_else(|| {
            let table = printable(table);
            Error::Invalid(format!(
                "there is no table {table}; `fleetkey device tables` lists them"
            ))
        })?;
        let column = column.map(|name| stored.named(name, "--column")).transpose()?;
        if stored.rows == 0 {
            return Ok(0);
        }
        let mut records = Records::read_all(&self.home, &stored)?;
        let (column, first) = (dates(&stored, &records, column)?, before.to_string());
        let mut pruned = 0;
        records.change(|row| {
            let day = row.get(column).and_then(|day| day.text()?.get(..DATE.len()));
            if day.is_none_or(|day| day >= first.get(..DATE.len()).unwrap_or(&first)) {
                return Change::Keep;
            }
            pruned += 1;
            Change::Delete
        });
        (stored.rows, stored.bytes) = (records.rows().count() as u64, size(records.rows()) as u64);
        let stale = records.write(&mut self.home, &mut stored)?;
        self.put(stored, stale).map(|()| pruned)
    }

    fn stored(&self, table: &str) -> Option<&Stored> {
        self.home.inner.state.device.tables.iter().find(|one| one.name.eq_ignore_ascii_case(table))
    }

    fn to_import_into(&self, table: &str, existing: Existing) -> Result<Stored> {
        match self.stored(table) {
            Some(stored) if existing != Existing::Replace => return Ok(stored.clone()),
            Some(_) => {}
            None => self.check_new_name(table)?,
        }
        Ok(Stored { name: table.into(), ..Stored::default() })
    }

    fn add(
        &mut self,
        mut stored: Stored,
        mut fresh: Vec<Row>,
        existing: Existing,
    ) -> Result<Imported> {
        let (in_file, telling) = (fresh.len() as u64, Telling::of(&stored.key, &fresh));
        let indexed: Vec<usize> = match telling.columns() {
            [] => (0..stored.columns.len()).collect(),
            columns => columns.into(),
        };
        let mut records = Records::read_near(&self.home, &stored, &fresh, &indexed)?;
        let (rows, bytes) = (records.rows().count() as u64, size(records.rows()) as u64);

        let (compared, shared) = match existing {
            Existing::Append => (Vec::new(), 0),
            _ => (records.rows().collect(), telling.drop_repeats(&mut fresh)),
        };
        let matching::Matched { changes, new, replaced, correcting, clashing } =
            matching::compare(&compared, fresh, &telling);
        let mut changes = changes.into_iter();
        records.change(|_| changes.next().unwrap_or(Change::Keep));
        let added = new.len() as u64;
        let dropped = self.stored(&stored.name).filter(|_| existing == Existing::Replace);
        for (month, rows) in self.by_month(new, &stored, dropped) {
            records.append(month, rows);
        }

        stored.rows = stored.rows.saturating_sub(rows) + records.rows().count() as u64;
        stored.bytes = stored.bytes.saturating_sub(bytes) + size(records.rows()) as u64;
        let others = self.home.inner.state.device.tables.iter();
        let others = others.filter(|other| !other.name.eq_ignore_ascii_case(&stored.name));
        if stored.bytes + others.map(|other| other.bytes).sum::<u64>() > MAX_STORED_BYTES {
            return Err(Error::Invalid(
                "a device holds at most 512 MiB of rows; delete some with `fleetkey device prune`, or drop a table".into(),
            ));
        }
        let (skipped, total, clashing) =
            (in_file - added - correcting, stored.rows, clashing + shared);
        let mut stale = dropped.map(|table| table.records.clone()).unwrap_or_default();
        stale.extend(records.write(&mut self.home, &mut stored)?);
        self.put(stored, stale).map(|()| Imported { added, skipped, total, replaced, clashing })
    }

    /// Commits `table` in place of the one of its name, and then discards the `stale` records.
    fn put(&mut self, table: Stored, stale: Vec<RecordId>) -> Result<()> {
        let tables = &mut self.home.inner.state.device.tables;
        match tables.iter_mut().find(|old| old.name.eq_ignore_ascii_case(&table.name)) {
            Some(old) => *old = table,
            None => tables.push(table),
        }
        self.home.commit()?;
        self.home.discard_records(stale);
        Ok(())
    }

    /// Sorts the `fresh` rows of `table` by the month in which each was first stored. That is this month,
    /// but for a row that the `replaced` table had too, in the columns that they share. Otherwise a
    /// daily import with `--replace` would refill every budget.
    fn by_month(
        &self,
        fresh: Vec<Row>,
        table: &Stored,
        replaced: Option<&Stored>,
    ) -> BTreeMap<Month, Vec<Row>> {
        let shared = table
            .columns
            .iter()
            .enumerate()
            .filter_map(|(new, column)| Some((new, replaced?.place(&column.name)?)));
        let (new, old): (Vec<_>, Vec<_>) = shared.unzip();
        let part = |row: &Row, places: &[usize]| -> Row {
            places.iter().map(|place| row.get(*place).cloned().unwrap_or(Datum::Null)).collect()
        };
        let mut known = HashMap::<Row, VecDeque<Month>>::new();
        for (record, month) in
            replaced.iter().filter(|_| !old.is_empty()).flat_map(|old| old.dated_records())
        {
            // Replacing a table is the cure for a damaged record, so one must not stop it.
            for row in self.home.read_record::<Vec<Row>>(record).unwrap_or_default() {
                known.entry(part(&row, &old)).or_default().push_back(month);
            }
        }
        let (now, mut months) = (Month::of(self.home.now()), BTreeMap::<_, Vec<_>>::new());
        for row in fresh {
            let first = known.get_mut(&part(&row, &new)).and_then(VecDeque::pop_front);
            months.entry(first.unwrap_or(now)).or_default().push(row);
        }
        months
    }
}

/// The column of dates to prune by. Deleting cannot be undone, so a choice is left to the owner.
fn dates(table: &Stored, records: &Records, named: Option<usize>) -> Result<usize> {
    let mut columns: Vec<usize> =
        named.map_or_else(|| (0..table.columns.len()).collect(), |one| vec![one]);
    columns.retain(|column| matching::holds(records.rows(), *column, DATE));
    if columns.iter().any(|column| table.key.contains(column)) {
        columns.retain(|column| table.key.contains(column));
    }
    let names = columns.iter().filter_map(|column| Some(&table.columns.get(*column)?.name[..]));
    Err(Error::Invalid(match columns[..] {
        [column] => return Ok(column),
        [] => format!(
            "{} holds only dates such as 2024-01-31; import everything again with --replace, and --date-order or --serial-dates",
            if named.is_some() {
                "a column to prune by must be one that"
            } else {
                "no column of the table"
            }
        ),
        _ => format!(
            "the table has dates in {}; choose one with --column",
            printable(&names.collect::<Vec<_>>().join(", "))
        ),
    }))
}
