//! The owner's tables and views: listing, reading and dropping.

use fleetkey_query::{Access, Partial, Plan, Table};
use fleetkey_tally::internal::{Cut, Frame};

use super::{Device, noisy, rows};
use crate::error::printable;
use crate::state::tables::View;
use crate::{Error, Result};

const MAX_TABLES: usize = 256;
const MAX_NAME_BYTES: usize = 128;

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

    pub(super) fn check_new_name(&self, name: &str) -> Result<()> {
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
}
