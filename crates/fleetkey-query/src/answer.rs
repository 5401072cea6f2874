//! A device's part: SQLite scans and evaluates, and each row is folded into its group here.
//! Nothing is sorted on the way, so memory follows the groups and not the rows.

use rusqlite::Connection;

use crate::expr::Expr;
use crate::partial::{Group, Groups, KeyColumn, Partial};
use crate::plan::Checked;
use crate::sandbox::{self, Fault, MAX_HELD_BYTES};
use crate::schema::Schema;
use crate::split::{self, Key, Split};
use crate::state::State;
use crate::value::{self, Collated};
use crate::{Access, LeftOut, MAX_PARTIAL_BYTES, extensions};

pub(crate) fn answer(
    plan: &Checked,
    db: &Connection,
    access: &Access,
    max_bytes: usize,
) -> Partial {
    let none = LeftOut::default();
    let left_out = match run(plan, db, access) {
        Ok(None) | Err(Fault::Denied) => return Partial::dummy(),
        Ok(Some(groups)) => {
            let partial = Partial::of_device(groups);
            let needed = partial.to_bytes().len();
            if needed <= max_bytes.min(MAX_PARTIAL_BYTES) {
                return partial;
            }
            // The exact size would tell the querier about this one device.
            LeftOut { too_large: 1, bytes_needed: (needed as u64).next_power_of_two(), ..none }
        }
        Err(Fault::MissingColumn) => LeftOut { missing_column: 1, ..none },
        Err(Fault::OverBudget) => LeftOut { over_budget: 1, ..none },
        Err(Fault::Overflow | Fault::Sql) => LeftOut { sql_error: 1, ..none },
    };
    Partial::of_fault(left_out)
}

/// The device's groups, if it has any.
fn run(plan: &Checked, db: &Connection, access: &Access) -> Result<Option<Groups>, Fault> {
    let table = &plan.query.table;
    let mut db = sandbox::copy(db)?;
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
    let groups = scan(&db, &split.scan, Groups::new(keys, split.layout.measures.clone()))?;
    Ok((!groups.by_key.is_empty()).then_some(groups))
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
    let mut column = KeyColumn { collation: key.collation, affinities: 0, spelling: None };
    if let Expr::Column(name) = &key.expr
        && let Some((declared, affinity)) = schema.column(name)
    {
        column.affinities = affinity as u8;
        let is_as_written = split.columns.iter().any(|written| written.0 == declared.0);
        column.spelling = (!is_as_written).then(|| declared.0.clone());
    }
    column
}

fn scan(db: &Connection, sql: &str, mut groups: Groups) -> Result<Groups, Fault> {
    let mut statement = db.prepare(sql)?;
    let mut rows = statement.query([])?;
    let mut held = 0;
    while let Some(row) = rows.next()? {
        let mut key = Vec::with_capacity(groups.keys.len());
        for (index, column) in groups.keys.iter().enumerate() {
            key.push(Collated::new(value::owned(row.get_ref(index)?), column.collation));
        }
        let first_input = key.len();
        let group = value::slot(&mut groups.by_key, key).or_insert_with_key(|key| {
            held +=
                size_of::<(Vec<Collated>, Group)>() + groups.measures.len() * size_of::<State>();
            held += key.iter().map(|part| value::weight(&part.value)).sum::<usize>();
            Group { devices: 1, states: groups.measures.iter().copied().map(State::new).collect() }
        });
        for (index, state) in (first_input..).zip(&mut group.states) {
            held += state.add(row.get_ref(index)?)?;
        }
        if held > MAX_HELD_BYTES {
            return Err(Fault::OverBudget);
        }
    }
    Ok(groups)
}
