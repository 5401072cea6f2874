//! The owner's tables and views: importing, listing, reading and dropping.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};

use fleetkey_core::budget::Month;
use fleetkey_import::{Cell, Column, Kind};
use fleetkey_query::{Access, Partial, Plan, Table};
use fleetkey_tally::internal::{Cut, Frame};

use super::rows::{self, Datum, Row};
use super::{Device, noisy};
use crate::error::printable;
use crate::state::tables::{Affinity, Stored, StoredColumn, View};
use crate::{Error, Result};

/// All of a device's rows must fit in memory, at about this many bytes.
const MAX_STORED_BYTES: u64 = 512 << 20;
/// A noisy answer looks at its clock between records, so an import is cut into some of about this size.
const RECORD_BYTES: usize = 4 << 20;
const MAX_TABLES: usize = 256;
/// SQLite's own limit.
const MAX_COLUMNS: usize = 2000;
const MAX_NAME_BYTES: usize = 128;

/// What an import does about rows that the table has already.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Existing {
    /// Skips the file's rows that are there already, so repeated and overlapping files are safe.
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
}

/// A table or a view.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableInfo {
    /// Its name.
    pub name: String,
    /// A table's columns; empty for a view.
    pub columns: Vec<String>,
    /// How many rows a table has; 0 for a view.
    pub rows: u64,
    /// A view's SELECT.
    pub view: Option<String>,
}

impl Device {
    /// Adds `rows` to `table`, which is made if it is new: all of them, or none.
    ///
    /// Columns are matched by name. [`import::read`](crate::import::read) gives both arguments.
    pub fn import(
        &mut self,
        table: &str,
        columns: &[Column],
        rows: &[Vec<Cell>],
        existing: Existing,
    ) -> Result<Imported> {
        let place = self
            .home
            .inner
            .state
            .device
            .tables
            .iter()
            .position(|stored| stored.name.eq_ignore_ascii_case(table));
        let before =
            place.and_then(|index| self.home.inner.state.device.tables.get(index)).cloned();
        if before.is_none() {
            self.check_new_name(table)?;
        }
        let (mut stored, replaced) = match before {
            Some(stored) if existing != Existing::Replace => (stored, None),
            replaced => (Stored::new(table, columns)?, replaced),
        };
        let mut fresh = stored.conform(columns, rows)?;
        if existing == Existing::Skip {
            self.remove_known(&stored, &mut fresh)?;
        }

        stored.rows += fresh.len() as u64;
        stored.bytes += fresh.iter().flatten().map(|datum| datum.size() as u64).sum::<u64>();
        let others = self
            .home
            .inner
            .state
            .device
            .tables
            .iter()
            .filter(|other| !other.name.eq_ignore_ascii_case(table));
        if stored.bytes + others.map(|other| other.bytes).sum::<u64>() > MAX_STORED_BYTES {
            return Err(Error::Invalid(
                "a device holds at most 512 MiB of rows; drop a table, or import with --replace"
                    .into(),
            ));
        }
        let imported = Imported {
            added: fresh.len() as u64,
            skipped: (rows.len() - fresh.len()) as u64,
            total: stored.rows,
        };
        for (month, rows) in self.by_month(fresh, &stored, replaced.as_ref()) {
            let longest =
                rows.iter().map(|row| row.iter().map(Datum::size).sum()).fold(1, usize::max);
            for part in rows.chunks(RECORD_BYTES.div_ceil(longest).max(1 << 10)) {
                stored.records.push(self.home.write_record(&part)?);
                stored.months.push(month);
            }
        }
        let tables = &mut self.home.inner.state.device.tables;
        match place.and_then(|index| tables.get_mut(index)) {
            Some(old) => *old = stored,
            None => tables.push(stored),
        }
        self.home.commit()?;
        self.home.discard_records(replaced.into_iter().flat_map(|old| old.records));
        Ok(imported)
    }

    /// Defines a view, so that a querier can be granted less than a table, or another shape of it.
    pub fn create_view(&mut self, name: &str, select: &str) -> Result<()> {
        self.check_new_name(name)?;
        let database = rows::database(&self.home.inner)?;
        fleetkey_query::select(&database, select)?;
        rows::create_view(&database, name, select)?;
        self.home.inner.state.device.views.push(View { name: name.into(), sql: select.into() });
        self.home.commit()
    }

    /// Removes a table and its rows, or a view.
    pub fn drop_table(&mut self, name: &str) -> Result<()> {
        let state = &mut self.home.inner.state.device;
        let views = state.views.extract_if(.., |view| view.name.eq_ignore_ascii_case(name)).count();
        let tables: Vec<_> =
            state.tables.extract_if(.., |table| table.name.eq_ignore_ascii_case(name)).collect();
        if views + tables.len() == 0 {
            let name = printable(name);
            return Err(Error::Invalid(format!(
                "there is no table or view {name}; `fleetkey device tables` lists them"
            )));
        }
        self.home.commit()?;
        self.home.discard_records(tables.into_iter().flat_map(|table| table.records));
        Ok(())
    }

    /// The tables, then the views.
    pub fn tables(&self) -> Vec<TableInfo> {
        let state = &self.home.inner.state.device;
        let tables = state.tables.iter().map(|table| TableInfo {
            name: table.name.clone(),
            columns: table.columns.iter().map(|column| column.name.clone()).collect(),
            rows: table.rows,
            view: None,
        });
        let views = state.views.iter().map(|view| TableInfo {
            name: view.name.clone(),
            columns: Vec::new(),
            rows: 0,
            view: Some(view.sql.clone()),
        });
        tables.chain(views).collect()
    }

    /// Runs the owner's own SELECT over the owner's own rows.
    pub fn sql(&self, select: &str) -> Result<Table> {
        Ok(fleetkey_query::select(&rows::database(&self.home.inner)?, select)?)
    }

    /// What this device would answer, for a dry run.
    #[doc(hidden)]
    pub fn try_out(&self, plan: &Plan, access: &Access, max_bytes: usize) -> Result<Partial> {
        rows::answer(&self.home.inner, plan, access, max_bytes)
    }

    /// The same for a noisy query, over all months. `None` stands for zeros.
    #[doc(hidden)]
    pub fn try_out_noisy(
        &self,
        plan: &Plan,
        frame: &Frame,
        access: &Access,
    ) -> Result<Option<(Vec<i64>, Cut)>> {
        noisy::numbers(&self.home.inner, (plan, frame, access.clone()), &|_| true, None)
    }

    fn check_new_name(&self, name: &str) -> Result<()> {
        let tables = self.tables();
        let reserved = name.get(..7).is_some_and(|start| start.eq_ignore_ascii_case("sqlite_"));
        let fault = if name.is_empty()
            || name.len() > MAX_NAME_BYTES
            || reserved
            || name.contains(|c: char| c == '.' || c.is_control())
        {
            format!(
                "a table's name is 1 to {MAX_NAME_BYTES} bytes, has no dot, and does not start with sqlite_"
            )
        } else if tables.iter().any(|table| table.name.eq_ignore_ascii_case(name)) {
            format!("the name {} is taken; drop it first, or choose another", printable(name))
        } else if tables.len() >= MAX_TABLES {
            format!("a device holds at most {MAX_TABLES} tables and views; drop one")
        } else {
            return Ok(());
        };
        Err(Error::Invalid(fault))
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
        let old_place = |new: &StoredColumn| {
            replaced?.columns.iter().position(|old| old.name.eq_ignore_ascii_case(&new.name))
        };
        let shared = table
            .columns
            .iter()
            .enumerate()
            .filter_map(|(new, column)| Some((new, old_place(column)?)));
        let (new, old): (Vec<_>, Vec<_>) = shared.unzip();
        let part = |row: &Row, places: &[usize]| -> Row {
            places.iter().filter_map(|place| row.get(*place).cloned()).collect()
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

    /// Each stored row cancels one equal new row, so a file's own repeats are kept.
    fn remove_known(&self, stored: &Stored, fresh: &mut Vec<Row>) -> Result<()> {
        let mut known: HashMap<Row, usize> = HashMap::new();
        for record in &stored.records {
            for row in self.home.read_record::<Vec<Row>>(*record)? {
                *known.entry(row).or_default() += 1;
            }
        }
        fresh.retain(|row| {
            known.get_mut(row).filter(|count| **count > 0).map(|count| *count -= 1).is_none()
        });
        Ok(())
    }
}

impl Stored {
    fn new(name: &str, columns: &[Column]) -> Result<Self> {
        check_columns(columns)?;
        let columns = columns.iter().map(|column| StoredColumn {
            name: column.name.clone(),
            affinity: Affinity::Undecided,
            has_huge: false,
        });
        Ok(Self {
            name: name.into(),
            columns: columns.collect(),
            records: Vec::new(),
            rows: 0,
            bytes: 0,
            months: Vec::new(),
        })
    }

    /// Puts `rows` in this table's order of columns, and widens its types to hold them.
    fn conform(&mut self, columns: &[Column], rows: &[Vec<Cell>]) -> Result<Vec<Row>> {
        if rows.iter().any(|row| row.len() != columns.len()) {
            return Err(Error::Invalid("every row must have one cell for each column".into()));
        }
        let place = |stored: &StoredColumn| {
            columns.iter().position(|column| column.name.eq_ignore_ascii_case(&stored.name))
        };
        let order: Option<Vec<usize>> = self.columns.iter().map(place).collect();
        let order = order.filter(|order| order.len() == columns.len()).ok_or_else(|| {
            let list = |names: Vec<&str>| printable(&names.join(", "));
            Error::Invalid(format!(
                "the file's columns ({}) are not the table's ({}); choose another --table, or use --replace",
                list(columns.iter().map(|column| &column.name[..]).collect()),
                list(self.columns.iter().map(|column| &column.name[..]).collect()),
            ))
        })?;
        for (stored, &index) in self.columns.iter_mut().zip(&order) {
            if rows.iter().any(|row| row[index] != Cell::Null) {
                stored.has_huge |= rows.iter().any(|row| is_huge(&row[index]));
                stored.widen(columns[index].kind)?;
            }
        }
        let conform = |row: &Vec<Cell>| {
            self.columns
                .iter()
                .zip(&order)
                .map(|(column, &index)| column.datum(&row[index]))
                .collect()
        };
        Ok(rows.iter().map(conform).collect())
    }
}

/// Refuses what SQLite would, so that no stored table can fail to load later.
fn check_columns(columns: &[Column]) -> Result<()> {
    if !(1..=MAX_COLUMNS).contains(&columns.len()) {
        return Err(Error::Invalid(format!(
            "a table has 1 to {MAX_COLUMNS} columns, and this one would have {}; import others",
            columns.len()
        )));
    }
    let mut names = HashSet::new();
    let mut all = columns.iter().map(|column| &column.name);
    match all.find(|name| name.contains('\0') || !names.insert(name.to_ascii_lowercase())) {
        Some(name) => Err(Error::Invalid(format!(
            "the column name {} is repeated or holds a NUL; rename that column",
            printable(name)
        ))),
        None => Ok(()),
    }
}

impl StoredColumn {
    fn widen(&mut self, kind: Kind) -> Result<()> {
        self.affinity = match (self.affinity, kind) {
            (Affinity::Text, _) | (Affinity::Undecided, Kind::Text) => Affinity::Text,
            (Affinity::Undecided | Affinity::Integer, Kind::Integer) => Affinity::Integer,
            (_, Kind::Integer | Kind::Real) if self.has_huge => {
                return Err(Error::Invalid(format!(
                    "column {} would hold fractions beside whole numbers so large that they would be rounded; import into another --table, or everything again with --replace",
                    printable(&self.name)
                )));
            }
            (_, Kind::Integer | Kind::Real) => Affinity::Real,
            (_, Kind::Text) => {
                return Err(Error::Invalid(format!(
                    "column {} holds numbers in the table and text in the file; mend the file, or import everything again with --replace",
                    printable(&self.name)
                )));
            }
        };
        Ok(())
    }

    fn datum(&self, cell: &Cell) -> Datum {
        match (cell, self.affinity) {
            (Cell::Null, _) => Datum::Null,
            (Cell::Text(text), _) => Datum::Text(text.clone()),
            (Cell::Integer(value), Affinity::Text) => Datum::Text(value.to_string()),
            (Cell::Real(value), Affinity::Text) => Datum::Text(value.to_string()),
            (Cell::Integer(value), _) => Datum::Integer(*value),
            (Cell::Real(value), _) => Datum::Real(*value),
        }
    }
}

fn is_huge(cell: &Cell) -> bool {
    matches!(cell, Cell::Integer(value) if *value as f64 as i128 != i128::from(*value))
}
