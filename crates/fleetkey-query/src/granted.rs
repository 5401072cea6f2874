//! What a querier may see of a device's database, as tables of their own.
//!
//! SQLite's authorizer cannot hold a subquery or a join to its grants. So such a query gets a new
//! database, in which there is nothing else to read.

use fleetkey_tally::{CATALOGUE, CATALOGUE_COLUMNS};
use rusqlite::{Connection, params_from_iter};

use crate::Access;
use crate::expr::{Name, list};
use crate::local::Local;
use crate::sandbox::{self, Budget, Fault};
use crate::schema::{Affinity, Schema};

/// The granted columns that `local` can read, with views worked out. Each of its tables must have
/// some grant. A column without one is as absent as one that the device lacks.
pub(crate) fn copy(
    mut own: Connection,
    local: &Local,
    access: &Access,
    budget: Budget,
) -> Result<Connection, Fault> {
    let copy = sandbox::open()?;
    let mut transfers = Vec::new();
    for table in &local.tables {
        let schema = Schema::load(&own, table)?.ok_or(Fault::MissingTable)?;
        let (mut read, mut declared) = (Vec::new(), Vec::new());
        for (column, affinity) in schema.columns() {
            if access.may_read(&table.0, &column.0)
                && (local.reads_unnamed || local.words.contains(column))
            {
                let collation = schema.collation(&own, table, column)?.ok_or(Fault::Sql)?;
                declared.push(format!("{column} {} COLLATE {}", affinity.sql(), collation.sql()));
                read.push(column.to_string());
            }
        }
        // Its rows can still be counted.
        if read.is_empty() {
            read.push("NULL".into());
            declared.push(Name(format!("{}.", table.0)).to_string());
        }
        copy.execute(&format!("CREATE TABLE {table} ({})", list(declared)), [])?;
        transfers.push((table, read));
    }

    sandbox::confine(&mut own, budget, |_, _| true)?;
    copy.execute_batch("BEGIN")?;
    for (table, read) in transfers {
        let mut select = own.prepare(&format!("SELECT {} FROM main.{table}", list(&read)))?;
        let places = list(vec!["?"; read.len()]);
        let mut insert = copy.prepare(&format!("INSERT INTO {table} VALUES ({places})"))?;
        let mut rows = select.query([])?;
        while let Some(row) = rows.next()? {
            let values = (0..read.len()).map(|index| row.get_ref(index));
            insert.execute(params_from_iter(values.collect::<Result<Vec<_>, _>>()?))?;
        }
    }
    copy.execute_batch("COMMIT")?;
    Ok(copy)
}

/// Adds the table that lists the others.
pub(crate) fn add_catalogue(db: &Connection, access: &Access) -> rusqlite::Result<()> {
    let catalogue = Name(CATALOGUE.into());
    let columns = list(CATALOGUE_COLUMNS.map(|column| format!("{column} TEXT")));
    db.execute(&format!("CREATE TABLE {catalogue} ({columns})"), [])?;
    let mut insert = db.prepare(&format!("INSERT INTO {catalogue} VALUES (?, lower(?), ?)"))?;
    for table in access.tables() {
        // A view whose table is gone is as good as absent.
        let Ok(Some(schema)) = Schema::load(db, &Name(table.into())) else { continue };
        insert.execute((table, "*", None::<&str>))?;
        for (column, affinity) in schema.columns() {
            if access.may_read(table, &column.0) {
                let declared = (*affinity != Affinity::Blob).then(|| affinity.sql());
                insert.execute((table, &column.0, declared))?;
            }
        }
    }
    Ok(())
}
