//! A device's part: SQLite scans and evaluates, and each row is folded into its group here.
//! Nothing is sorted on the way, so memory follows the groups and not the rows.

use fleetkey_tally::Partial;
use fleetkey_tally::internal::{Faults, Groups, KeyColumn};
use rusqlite::Connection;

use crate::expr::Expr;
use crate::plan::Checked;
use crate::sandbox::{self, Fault, MAX_HELD_BYTES};
use crate::schema::Schema;
use crate::split::{self, Key, Split};
use crate::{Access, extensions, value};

pub(crate) fn answer(
    plan: &Checked,
    db: rusqlite::Result<Connection>,
    access: &Access,
    max_bytes: usize,
) -> Partial {
    match db.map_err(Fault::from).and_then(|db| run(plan, db, access)) {
        Ok(None) | Err(Fault::Denied) => Partial::dummy(),
        Ok(Some(groups)) => Partial::of_device(groups, max_bytes),
        Err(Fault::MissingColumn) => Partial::of_fault(Faults::MISSING_COLUMN),
        Err(Fault::OverBudget) => Partial::of_fault(Faults::OVER_BUDGET),
        Err(Fault::Overflow | Fault::Sql) => Partial::of_fault(Faults::SQL_ERROR),
    }
}

/// The device's groups, if it has the table.
fn run(plan: &Checked, mut db: Connection, access: &Access) -> Result<Option<Groups>, Fault> {
    let table = &plan.query.table;
    let Some(schema) = Schema::load(&db, table)? else { return Ok(None) };

    let local = resplit(plan, &schema, access)?;
    let split = local.as_ref().unwrap_or(&plan.split);
    if split.columns.iter().any(|column| schema.column(column).is_none()) {
        return Err(Fault::MissingColumn);
    }
    for column in &split.compared {
        // Other devices could not know to merge in that order.
        if schema.collates(&db, table, column)? {
            return Err(Fault::Sql);
        }
    }
    if split.calls_math {
        extensions::add_math(&db)?;
    }

    let (table, access) = (table.clone(), access.clone());
    sandbox::confine(&mut db, sandbox::QUERIER, move |read, column| match column {
        // Counting a view's rows is reported as counting those of the tables under it.
        "" => access.may_count(&table.0),
        _ => table.is(read) && access.may_read(read, column),
    })?;
    let keys = split.layout.keys.iter().map(|key| describe(key, split, &schema)).collect();
    scan(&db, split, Groups::new(keys, split.layout.measures.clone())).map(Some)
}

/// If this table has a column that hides one of the query's aliases, splits the query anew.
/// The device can answer only if that changes nothing beyond its own scan.
fn resplit(plan: &Checked, schema: &Schema, access: &Access) -> Result<Option<Split>, Fault> {
    let hidden = || plan.split.aliases.iter().filter(|alias| schema.column(alias).is_some());
    if hidden().next().is_none() {
        return Ok(None);
    }
    if hidden().any(|column| !access.may_read(&plan.query.table.0, &column.0)) {
        return Err(Fault::Denied);
    }
    let columns: Vec<_> = hidden().chain(&plan.split.columns).cloned().collect();
    match split::split(&plan.query, &columns) {
        Ok(split) if split.layout == plan.split.layout => Ok(Some(split)),
        _ => Err(Fault::Sql),
    }
}

fn describe(key: &Key, split: &Split, schema: &Schema) -> KeyColumn {
    let mut column = KeyColumn::new(key.collation);
    if let Expr::Column(name) = &key.expr
        && let Some((declared, affinity)) = schema.column(name)
    {
        column.affinities = affinity as u8;
        let is_as_written = split.columns.iter().any(|written| written.0 == declared.0);
        column.spelling = (!is_as_written).then(|| declared.0.clone());
    }
    column
}

fn scan(db: &Connection, split: &Split, mut groups: Groups) -> Result<Groups, Fault> {
    let mut statement = db.prepare(&split.scan)?;
    let mut rows = statement.query([])?;
    let mut held = 0;
    while let Some(row) = rows.next()? {
        let keys = groups.keys.len();
        let key = (0..keys).map(|index| row.get_ref(index).map(value::tallied));
        let (group, added) = groups.entry(key.collect::<Result<_, _>>()?);
        held += added;
        for ((index, state), measure) in (keys..).zip(&mut group.states).zip(&split.layout.measures)
        {
            held += state.add(value::input(*measure, row.get_ref(index)?)?);
        }
        if held > MAX_HELD_BYTES {
            return Err(Fault::OverBudget);
        }
    }
    Ok(groups)
}
