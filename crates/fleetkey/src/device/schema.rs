//! A table's columns, and the fitting of a file's rows to them.

use std::collections::HashSet;

use fleetkey_import::{Cell, Column, Kind};

use super::rows::{Datum, Row};
use crate::error::printable;
use crate::state::tables::{Affinity, Stored, StoredColumn};
use crate::{Error, Result};

/// SQLite's own limit.
const MAX_COLUMNS: usize = 2000;

impl Stored {
    /// Puts `rows` in this table's order of columns. The table gains any column that it lacks, and
    /// types wide enough for them. A file may lack columns that were gained so.
    pub(super) fn conform(&mut self, columns: &[Column], rows: &[Vec<Cell>]) -> Result<Vec<Row>> {
        check_columns(columns)?;
        if rows.iter().any(|row| row.len() != columns.len()) {
            return Err(Error::Invalid("every row must have one cell for each column".into()));
        }
        let place = |stored: &StoredColumn| {
            columns.iter().position(|column| column.name.eq_ignore_ascii_case(&stored.name))
        };
        let mut order: Vec<Option<usize>> = self.columns.iter().map(place).collect();
        let new: Vec<_> =
            (0..columns.len()).filter(|index| !order.contains(&Some(*index))).collect();
        let lacking = order.iter().position(Option::is_none);
        while order.pop_if(|index| index.is_none()).is_some() {}
        // One that is lacking beside a new one may have been renamed.
        if lacking.is_some_and(|first| first + self.added < self.columns.len() || !new.is_empty())
            || self.key.iter().any(|place| order.get(*place) == Some(&None))
        {
            return Err(Error::Invalid(format!(
                "the file's columns ({}) are not the table's ({}); choose another --table, or drop this one's rows with --replace",
                printable(
                    &columns.iter().map(|column| &column.name[..]).collect::<Vec<_>>().join(", ")
                ),
                self.names(),
            )));
        }
        if !self.columns.is_empty() {
            self.added += new.len();
        }
        self.columns.extend(new.iter().map(|&index| StoredColumn {
            name: columns[index].name.clone(),
            affinity: Affinity::Undecided,
            has_huge: false,
        }));
        order.extend(new.into_iter().map(Some));
        for (stored, &index) in self.columns.iter_mut().zip(&order) {
            if let Some(index) = index
                && rows.iter().any(|row| row[index] != Cell::Null)
            {
                stored.has_huge |= rows.iter().any(|row| is_huge(&row[index]));
                stored.widen(columns[index].kind)?;
            }
        }
        let conform = |row: &Vec<Cell>| {
            self.columns
                .iter()
                .zip(&order)
                .map(|(column, index)| index.map_or(Datum::Null, |index| column.datum(&row[index])))
                .collect()
        };
        Ok(rows.iter().map(conform).collect())
    }

    /// The place of the column `name`, which `flag` has named.
    pub(super) fn named(&self, name: &str, flag: &str) -> Result<usize> {
        self.place(name).ok_or_else(|| {
            let (name, names) = (printable(name), self.names());
            Error::Invalid(format!("{flag} names {name}, and the columns are {names}; give those"))
        })
    }

    fn names(&self) -> String {
        printable(
            &self.columns.iter().map(|column| &column.name[..]).collect::<Vec<_>>().join(", "),
        )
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
