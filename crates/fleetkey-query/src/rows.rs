//! A device's part with no database at all, where a portable plan gives the same answer.

use fleetkey_tally::{Partial, Room, Value};

use crate::expr::Expr;
use crate::plan::Checked;
use crate::sandbox::MAX_HELD_BYTES;
use crate::schema::Affinity;
use crate::{Access, portable};

/// A plan's steps for this many rows stay within SQLite's budget, and need no clock.
pub const MAX_PLAIN_ROWS: usize = 100_000;

/// `None` wherever only SQLite can say what the answer is, which includes every fault.
pub(crate) fn answer(
    plan: &Checked,
    columns: &[(&str, &str)],
    rows: impl FnOnce() -> Option<Vec<Vec<Value>>>,
    access: &Access,
    max_bytes: usize,
) -> Option<Partial> {
    let (portable, rows) = prepare(plan, columns, rows)?;
    let names: Vec<_> = columns.iter().map(|(name, _)| *name).collect();
    let granted = |column: Option<&str>| access.covers(portable.table(), column);
    let mut answer = portable.answer(&names, rows, granted, Room::new(max_bytes, MAX_HELD_BYTES));
    // Each is one byte, whatever its bits, so the answer still fits.
    let described = answer.groups.iter_mut().flat_map(|groups| &mut groups.keys);
    for (described, key) in described.zip(&plan.split.layout.keys) {
        if let Expr::Column(name) = &key.expr {
            let (_, declared) = columns.iter().find(|(column, _)| name.is(column))?;
            described.affinities = Affinity::declared(declared) as u8;
        }
    }
    (answer.left_out.total() == 0).then_some(answer)
}

/// The portable plan, and the rows as SQLite would hold them, if the one suits the other.
pub(crate) fn prepare(
    plan: &Checked,
    columns: &[(&str, &str)],
    rows: impl FnOnce() -> Option<Vec<Vec<Value>>>,
) -> Option<(fleetkey_tally::Plan, Vec<Vec<Value>>)> {
    let portable = portable::compile(&plan.query.source, &plan.split).ok()?;
    let mut rows = rows()?;
    let affinities: Vec<_> =
        columns.iter().map(|(_, declared)| Affinity::declared(declared)).collect();
    let is_stored = |row: &mut Vec<Value>| row.iter_mut().zip(&affinities).all(store);
    (rows.len() <= MAX_PLAIN_ROWS && rows.iter_mut().all(is_stored)).then_some((portable, rows))
}

/// Makes `value` what SQLite would read back from such a column, if that is simple. Every column
/// then holds text alone or numbers alone, so its type changes no comparison that a plan can make.
fn store((value, affinity): (&mut Value, &Affinity)) -> bool {
    match (&*value, affinity) {
        (Value::Null, _) | (Value::Integer(_), Affinity::Integer) => {}
        (Value::Real(_), Affinity::Real) | (Value::Text(_), Affinity::Text) => {}
        (Value::Integer(integer), Affinity::Real) => *value = Value::Real(*integer as f64),
        _ => return false,
    }
    true
}
