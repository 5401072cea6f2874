//! A device's part: SQLite scans and evaluates, and each row is folded into its group here.
//! Nothing is sorted on the way, so memory follows the groups and not the rows.

use fleetkey_tally::internal::{Collation, Faults, Groups, KeyColumn};
use fleetkey_tally::{CATALOGUE, Partial};
use rusqlite::Connection;

use crate::expr::{Expr, Name};
use crate::local::Local;
use crate::plan::Checked;
use crate::sandbox::{self, Budget, Fault, MAX_HELD_BYTES};
use crate::schema::{Affinity, Schema, probe_collation};
use crate::split::{self, Key, Split};
use crate::syntax::Source;
use crate::{Access, extensions, granted, value};

/// A database that is confined to a querier's grants, and ready for the statement of a plan.
pub(crate) struct Scan {
    pub db: Connection,
    /// The split that this device must run, if it is not the plan's.
    pub own: Option<Split>,
    keys: Vec<KeyColumn>,
}

/// `None` if the device lacks a table. Every table of the plan must have some grant.
pub(crate) fn answer(
    plan: &Checked,
    db: rusqlite::Result<Connection>,
    access: &Access,
    max_bytes: usize,
) -> Option<Partial> {
    let run = |db| {
        let Scan { db, own, keys } = Scan::prepare(plan, db, access, |budget| budget)?;
        let split = own.as_ref().unwrap_or(&plan.split);
        fold(&db, split, Groups::new(keys, split.layout.measures.clone()))
    };
    Some(match db.map_err(Fault::from).and_then(run) {
        Ok(groups) => Partial::of_device(groups, max_bytes),
        Err(Fault::MissingTable) => return None,
        Err(Fault::Denied) => Partial::dummy(),
        Err(Fault::MissingColumn) => Partial::of_fault(Faults::MISSING_COLUMN),
        Err(Fault::OverBudget) => Partial::of_fault(Faults::OVER_BUDGET),
        Err(Fault::Overflow | Fault::Sql) => Partial::of_fault(Faults::SQL_ERROR),
    })
}

impl Scan {
    pub fn prepare(
        plan: &Checked,
        db: Connection,
        access: &Access,
        narrow: impl FnOnce(Budget) -> Budget,
    ) -> Result<Self, Fault> {
        if plan.query.source.tables().iter().any(|table| table.is(CATALOGUE)) {
            granted::add_catalogue(&db, access)?;
        }
        match &plan.query.source {
            Source::Table(table) => from_table(plan, table, db, access, narrow(sandbox::QUERIER)),
            Source::Local(local) => from_local(plan, local, db, access, narrow(sandbox::EXTENDED)),
        }
    }
}

fn from_table(
    plan: &Checked,
    table: &Name,
    mut db: Connection,
    access: &Access,
    budget: Budget,
) -> Result<Scan, Fault> {
    let schema = Schema::load(&db, table)?.ok_or(Fault::MissingTable)?;
    let hidden = plan.split.aliases.iter().filter(|alias| schema.column(alias).is_some());
    if hidden.clone().any(|column| !access.may_read(&table.0, &column.0)) {
        return Err(Fault::Denied);
    }
    let own = resplit(plan, hidden)?;
    let split = own.as_ref().unwrap_or(&plan.split);
    if split.columns.iter().any(|column| schema.column(column).is_none()) {
        return Err(Fault::MissingColumn);
    }
    for column in split.compared.iter().filter_map(Expr::column) {
        require_binary(schema.collation(&db, table, column)?)?;
    }
    if split.calls_added {
        extensions::add_scalars(&db)?;
    }

    let (table, access) = (table.clone(), access.clone());
    sandbox::confine(&mut db, budget, move |read, column| match column {
        // Counting a view's rows is reported as counting those of the tables under it.
        "" => access.may_count(&table.0),
        _ => table.is(read) && access.may_read(read, column),
    })?;
    let declared = |name| schema.column(name);
    let written = &split.columns;
    let keys = split
        .layout
        .keys
        .iter()
        .map(|key| describe(key, key.expr.column().and_then(declared), written))
        .collect();
    Ok(Scan { db, own, keys })
}

fn from_local(
    plan: &Checked,
    local: &Local,
    db: Connection,
    access: &Access,
    budget: Budget,
) -> Result<Scan, Fault> {
    let (source, mut db) = (&plan.query.source, granted::copy(db, local, access, budget)?);
    sandbox::prepare_for_anything(&db)?;
    sandbox::limit(&mut db, budget)?;

    let is_column = |alias: &&Name| {
        !db.prepare(&source.select(&alias.to_string())).is_err_and(|e| sandbox::lacks_column(&e))
    };
    let own = resplit(plan, plan.split.aliases.iter().filter(is_column))?;
    let split = own.as_ref().unwrap_or(&plan.split);
    for column in &split.compared {
        require_binary(Some(probe_collation(&db, &source.select(&format!("{column} AS c")))?))?;
    }
    let mut keys = Vec::new();
    for (index, key) in split.layout.keys.iter().enumerate() {
        let mut schema = None;
        if key.expr.is_declared() {
            let view = Name(format!("fleetkey.key.{index}"));
            db.execute(
                &format!("CREATE VIEW {view} AS {}", source.select(&key.expr.to_string())),
                [],
            )?;
            schema = Schema::load(&db, &view)?;
        }
        let declared = schema.as_ref().and_then(|schema| schema.columns().first());
        keys.push(describe(key, declared.map(|(name, affinity)| (name, *affinity)), &[]));
    }
    sandbox::forbid_all_but(&mut db, |_, _| true)?;
    Ok(Scan { db, own, keys })
}

/// Splits the query anew if the device has columns that hide some of its aliases. The device can
/// answer only if that changes nothing beyond its own scan.
fn resplit<'a>(
    plan: &'a Checked,
    hidden: impl Iterator<Item = &'a Name>,
) -> Result<Option<Split>, Fault> {
    let mut columns: Vec<_> = hidden.cloned().collect();
    if columns.is_empty() {
        return Ok(None);
    }
    columns.extend_from_slice(&plan.split.columns);
    match split::split(&plan.query, &columns) {
        Ok(split) if split.layout == plan.split.layout => Ok(Some(split)),
        _ => Err(Fault::Sql),
    }
}

/// Other devices could not know to merge in any other order.
fn require_binary(collation: Option<Collation>) -> Result<(), Fault> {
    if collation == Some(Collation::Binary) { Ok(()) } else { Err(Fault::Sql) }
}

/// The querier needs no spelling that it has `written` itself.
fn describe(key: &Key, declared: Option<(&Name, Affinity)>, written: &[Name]) -> KeyColumn {
    let mut column = KeyColumn::new(key.collation);
    if let Some((declared, affinity)) = declared {
        column.affinities = affinity as u8;
        let is_as_written = written.iter().any(|written| written.0 == declared.0);
        let is_respelled = key.expr.column() == Some(declared) && !is_as_written;
        column.spelling = is_respelled.then(|| declared.0.clone());
    }
    column
}

fn fold(db: &Connection, split: &Split, mut groups: Groups) -> Result<Groups, Fault> {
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
