//! Adding a file's rows to a table.

use std::collections::BTreeSet;

use fleetkey_import::{Cell, Column, Earlier, Grain, Kind, Sheet};

use super::Device;
use super::matching::{self, Rules};
use super::records::{Change, Records, size};
use super::rows::Row;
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
    /// Stored rows that gave way to the file's, having the same key or lying within their periods.
    pub replaced: u64,
    /// Rows kept though another seems to be the same reading: it has the same key, a part of its
    /// period, or in a table with no key the same time. Each may be counted twice, so tell the user.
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
        self.add(stored, fresh, Grain::Plain, existing)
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
        self.add(stored, fresh, sheet.grain, existing)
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

    pub(super) fn stored(&self, table: &str) -> Option<&Stored> {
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
        grain: Grain,
        existing: Existing,
    ) -> Result<Imported> {
        let (in_file, rules) = (fresh.len() as u64, Rules::of(&stored, grain, &fresh));
        let indexed: Vec<usize> = match (&rules.periods, rules.telling.columns()) {
            (Some(periods), _) => vec![periods.start],
            (_, []) => (0..stored.columns.len()).collect(),
            (_, columns) => columns.into(),
        };
        let reach = rules.periods.as_ref().and_then(|periods| periods.reach(&fresh));
        let mut records = Records::read_near(&self.home, &stored, &fresh, &indexed, reach)?;
        let (rows, bytes) = (records.rows().count() as u64, size(records.rows()) as u64);

        let (compared, shared) = match existing {
            Existing::Append => (Vec::new(), 0),
            _ => (records.rows().collect(), rules.drop_repeats(&mut fresh)),
        };
        let matching::Matched { changes, new, replaced, correcting, clashing } =
            matching::compare(&compared, fresh, &rules);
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
    pub(super) fn put(&mut self, table: Stored, stale: Vec<RecordId>) -> Result<()> {
        let tables = &mut self.home.inner.state.device.tables;
        match tables.iter_mut().find(|old| old.name.eq_ignore_ascii_case(&table.name)) {
            Some(old) => *old = table,
            None => tables.push(table),
        }
        self.home.commit()?;
        self.home.discard_records(stale);
        Ok(())
    }
}
