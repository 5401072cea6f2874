//! A query's part on one device, as data.

mod arithmetic;
mod machine;
mod round;
mod time;

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

pub use self::arithmetic::Operator;
pub use self::machine::{Comparison, Step};
pub use self::round::Rounding;
pub use self::time::TimeFormat;

use self::machine::{Machine, Unable};
use crate::noise::{Frame, Sink};
use crate::partial::{Faults, Groups, KeyColumn, MAX_AGGREGATES, MAX_KEYS, Shape};
use crate::state::Measure;
use crate::value::{Collation, Value};
use crate::{Error, Partial, cbor};

/// The longest encoding of a [`Plan`].
pub const MAX_PLAN_BYTES: usize = 4096;
/// The longest that a chip is sent. A byte of a plan can take 16 of memory.
pub const MAX_CHIP_PLAN_BYTES: usize = 512;
/// The most names of either kind in a plan.
pub(crate) const MAX_COLUMNS: usize = 64;
/// The most steps in all of a plan's programs. None loops, so this bounds the work for a row.
pub(crate) const MAX_STEPS: usize = 512;

/// The columns to read, a filter, group keys and measures, within limits that a chip can meet.
#[derive(Clone, PartialEq)]
pub struct Plan(Draft);

/// A plan that has not been checked.
#[derive(Clone, PartialEq)]
pub struct Draft {
    pub table: String,
    /// What [`Step::Column`] counts in, as the query spells them.
    pub columns: Vec<String>,
    /// Names that the query took for something else. In SQL a column of that name would come first.
    pub shadowed: Vec<String>,
    pub filter: Option<Vec<Step>>,
    pub keys: Vec<Vec<Step>>,
    pub measures: Vec<(Measure, Vec<Step>)>,
}

/// What a device can spare for one answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Room {
    /// The longest encoding, which the query sets.
    pub answer_bytes: usize,
    /// About how much memory the groups may take.
    pub memory_bytes: usize,
}

impl Room {
    /// Room for an answer of `answer_bytes`, made in `memory_bytes`.
    pub fn new(answer_bytes: usize, memory_bytes: usize) -> Self {
        Self { answer_bytes, memory_bytes }
    }
}

impl Draft {
    /// The most steps in a plan, for a compiler that would stop early.
    pub const MAX_STEPS: usize = MAX_STEPS;

    /// The only way to a [`Plan`], so that running one needs no further check.
    pub fn check(self) -> Result<Plan, Error> {
        let plan = self.check_but_size()?;
        within(plan.to_bytes().len(), MAX_PLAN_BYTES, "bytes").map(|()| plan)
    }

    fn check_but_size(self) -> Result<Plan, Error> {
        let inputs = self.measures.iter().map(|(_, input)| input);
        let programs = self.filter.iter().chain(&self.keys).chain(inputs);
        within(self.columns.len().max(self.shadowed.len()), MAX_COLUMNS, "columns or aliases")?;
        within(self.keys.len(), MAX_KEYS, "group keys")?;
        within(self.measures.len(), MAX_AGGREGATES, "measures")?;
        within(programs.clone().map(Vec::len).sum(), MAX_STEPS, "steps")?;
        programs.clone().try_for_each(|program| machine::check(program, self.columns.len()))?;
        Ok(Plan(self))
    }
}

impl Plan {
    /// The table that the plan reads on each device.
    pub fn table(&self) -> &str {
        &self.0.table
    }

    /// One device's answer, from the `rows` of [that table](Self::table), which has `columns`.
    /// A value that a short row lacks is null.
    ///
    /// `granted` says whether the querier may read a column, or for `None` count the rows. Without
    /// a grant for all that the plan reads, the answer is a [dummy](Partial::dummy) and no row is
    /// looked at. A row on which the plan cannot be sure of SQLite's result leaves the device out,
    /// and so does a want of `room`.
    pub fn answer<R: AsRef<[Value]>>(
        &self,
        columns: &[&str],
        rows: impl IntoIterator<Item = R>,
        granted: impl Fn(Option<&str>) -> bool,
        room: Room,
    ) -> Partial {
        let mut machine = match self.bind(columns, &granted) {
            Ok(machine) => machine,
            Err(fault) => return Partial::of_fault(fault),
        };
        let keys = self.0.keys.iter().map(|key| self.describe(key, columns)).collect();
        let mut groups = Groups::new(keys, self.shape().measures);
        let mut spare = room.memory_bytes;
        for row in rows {
            if let Err(fault) = self.add(&mut machine, row.as_ref(), &mut groups, &mut spare) {
                return Partial::of_fault(fault);
            }
        }
        Partial::of_device(groups, room.answer_bytes)
    }

    /// Gives `sink` each of `rows` that matches, for a noisy answer. `None` wherever
    /// [`Self::answer`] would find no grant or a fault.
    #[doc(hidden)]
    pub fn scan(
        &self,
        frame: &Frame,
        columns: &[&str],
        rows: &mut dyn Iterator<Item = Vec<Value>>,
        granted: &dyn Fn(Option<&str>) -> bool,
        sink: Sink<'_>,
    ) -> Option<()> {
        let (mut machine, mut values) = (self.bind(columns, granted).ok()?, Vec::new());
        for row in rows {
            if !self.matches(&mut machine, &row).ok()? {
                continue;
            }
            let mut group = Some(0);
            for (term, program) in self.0.keys.iter().enumerate() {
                group = frame.place(group, term, &machine.run(program, &row).ok()?);
            }
            values.clear();
            for (measure, program) in &self.0.measures {
                values.push(input(&mut machine, *measure, program, &row).ok()?.to_real());
            }
            sink(group, &values);
        }
        Some(())
    }

    /// The encoding that `plan.cddl` describes. It is at most [`MAX_PLAN_BYTES`] long.
    pub fn to_bytes(&self) -> Vec<u8> {
        cbor::encode_plan(&self.0)
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote, with nothing after it.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        within(bytes.len(), MAX_PLAN_BYTES, "bytes")?;
        // No plan is longer written than read, which spares a chip the writing.
        cbor::decode_plan(bytes)?.check_but_size()
    }

    /// Reads a plan that a chip may run: no set or histogram of values is among its measures.
    pub fn for_chip(bytes: &[u8]) -> Result<Self, Error> {
        within(bytes.len(), MAX_CHIP_PLAN_BYTES, "bytes on a chip")?;
        let plan = Self::from_bytes(bytes)?;
        let suits = plan.0.measures.iter().all(|(measure, _)| measure.suits_chips());
        if suits { Ok(plan) } else { Err(Error::HoldsValues) }
    }

    #[doc(hidden)]
    pub fn shape(&self) -> Shape {
        let measures = self.0.measures.iter().map(|(measure, _)| *measure).collect();
        Shape { keys: alloc::vec![Collation::Binary; self.0.keys.len()], measures }
    }

    /// A machine for rows that have `columns`. A want of a grant is [`Faults::NONE`].
    #[inline(never)]
    fn bind(
        &self,
        columns: &[&str],
        granted: &dyn Fn(Option<&str>) -> bool,
    ) -> Result<Machine, Faults> {
        let position = |name: &String| columns.iter().position(|c| c.eq_ignore_ascii_case(name));
        let mut shadowing = self.0.shadowed.iter().filter(|name| position(name).is_some());
        // Checked first, so that a fault is no news of a column to a querier without a grant.
        let mut named = self.0.columns.iter().chain(shadowing.clone());
        if !granted(None) || !named.all(|name| granted(Some(name))) {
            return Err(Faults::NONE);
        }
        if shadowing.next().is_some() {
            return Err(Faults::SQL_ERROR);
        }
        let places = self.0.columns.iter().map(position).collect::<Option<_>>();
        places.map(Machine::new).ok_or(Faults::MISSING_COLUMN)
    }

    #[inline(never)]
    fn matches(&self, machine: &mut Machine, row: &[Value]) -> Result<bool, Unable> {
        let Some(filter) = &self.0.filter else { return Ok(true) };
        Ok(machine::truth(&machine.run(filter, row)?)? == Some(true))
    }

    /// Takes from `spare` about as much memory as each part of the row does, since one row can
    /// need more than a chip has.
    fn add(
        &self,
        machine: &mut Machine,
        row: &[Value],
        groups: &mut Groups,
        spare: &mut usize,
    ) -> Result<(), Faults> {
        let mut spend =
            |bytes| spare.checked_sub(bytes).map(|left| *spare = left).ok_or(Faults::OVER_BUDGET);
        if !self.matches(machine, row)? {
            return Ok(());
        }
        let mut key = Vec::with_capacity(self.0.keys.len());
        for program in &self.0.keys {
            key.push(machine.run(program, row)?);
        }
        let (group, added) = groups.entry(key);
        spend(added)?;
        for ((measure, program), state) in self.0.measures.iter().zip(&mut group.states) {
            spend(state.add(input(machine, *measure, program, row)?))?;
        }
        Ok(())
    }

    /// Rows declare no types, so the affinity of a key is left to devices that have one.
    fn describe(&self, key: &[Step], declared: &[&str]) -> KeyColumn {
        let mut column = KeyColumn::new(Collation::Binary);
        if let [Step::Column(index)] = key
            && let Some(written) = self.0.columns.get(usize::from(*index))
        {
            let declared = declared.iter().find(|name| name.eq_ignore_ascii_case(written));
            column.spelling = declared.filter(|name| *name != written).map(|name| (*name).into());
        }
        column
    }
}

impl From<Unable> for Faults {
    fn from(_: Unable) -> Self {
        Self::SQL_ERROR
    }
}

/// Shows nothing of the query, which the relay must not learn from a log.
impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Plan").finish_non_exhaustive()
    }
}

/// The value of `program` for `row`, as `measure` reads it.
#[inline(never)]
fn input(
    machine: &mut Machine,
    measure: Measure,
    program: &[Step],
    row: &[Value],
) -> Result<Value, Unable> {
    let value = machine.run(program, row)?;
    if !measure.takes_numbers() {
        return Ok(value);
    }
    Ok(arithmetic::number(&value)?.map_or(Value::Null, Value::from))
}

fn within(count: usize, limit: usize, what: &'static str) -> Result<(), Error> {
    if count <= limit { Ok(()) } else { Err(Error::Limit { what, limit }) }
}
