//! What a querier may read.

use std::collections::{BTreeMap, BTreeSet};

use fleetkey_tally::CATALOGUE;

/// A querier's grants. Names match as in SQLite, without regard to ASCII case.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Access {
    tables: BTreeMap<String, Columns>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Columns {
    all: bool,
    named: BTreeSet<String>,
}

impl Access {
    /// Allows nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Allows one column of a table or view, or with `None` all of them. Either grant lets the
    /// querier count its rows.
    pub fn allow(&mut self, table: &str, column: Option<&str>) {
        let columns = self.tables.entry(table.to_ascii_lowercase()).or_default();
        match column {
            Some(column) => columns.named.extend([column.to_ascii_lowercase()]),
            None => columns.all = true,
        }
    }

    /// Whether `column` may be read, or for `None` the rows counted.
    pub(crate) fn covers(&self, table: &str, column: Option<&str>) -> bool {
        column.map_or_else(|| self.may_count(table), |column| self.may_read(table, column))
    }

    pub(crate) fn may_count(&self, table: &str) -> bool {
        self.may_read_all(table) || self.tables.contains_key(&table.to_ascii_lowercase())
    }

    pub(crate) fn may_read_all(&self, table: &str) -> bool {
        let table = table.to_ascii_lowercase();
        table == CATALOGUE || self.tables.get(&table).is_some_and(|columns| columns.all)
    }

    /// The tables with any grant, in lower case.
    pub(crate) fn tables(&self) -> impl Iterator<Item = &str> {
        self.tables.keys().map(String::as_str)
    }

    pub(crate) fn may_read(&self, table: &str, column: &str) -> bool {
        let is_named = |columns: &Columns| columns.named.contains(&column.to_ascii_lowercase());
        self.may_read_all(table)
            || self.tables.get(&table.to_ascii_lowercase()).is_some_and(is_named)
    }
}
