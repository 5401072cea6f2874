//! From a released vector to the table.

use fleetkey_tally::internal::{KeyColumn, Number, Vector};
use rand_core::CryptoRng;
use rusqlite::Connection;

use super::{Estimate, NoisyPlan};
use crate::expr::{Expr, Op, list};
use crate::sandbox::{self, Fault};
use crate::{
    Error, LeftOut, MAX_PARTIAL_BYTES, Noised, Outcome, Release, Table, Value, finish, value,
};

/// The margin of an expression is found from this many draws of noise, or fewer if there are many groups.
const DRAWS: std::ops::RangeInclusive<usize> = 100..=1000;
const ROWS_IN_ALL_DRAWS: usize = 1_000_000;

/// What a result column is made of.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    Keys,
    /// The aggregate of this number, and nothing else.
    Aggregate(usize),
    Expression,
}

type Margins = Vec<Option<Vec<Option<f64>>>>;

impl NoisyPlan {
    /// The result that `bytes` stand for. `rng` serves only to work out margins.
    pub fn read(&self, bytes: &[u8], rng: &mut dyn CryptoRng) -> Result<Release, Error> {
        let mut vector = Vector::within(bytes.len());
        vector.add(bytes);
        let (counters, columns) = (vector.counters(), self.plan.0.headings()?.to_vec());
        let failed = |reason| Ok(Release::failed(reason, counters.answers));
        if bytes.len() != Vector::bytes_for(&self.frame) {
            return failed(
                "its ticket's holder released a vector of another length; check that device's version",
            );
        }
        let (rows, margins) = match self.evaluate(&vector, rng) {
            Ok(evaluated) => evaluated,
            Err(fault) => return failed(finish::explain(fault)),
        };
        let (max_groups, max_rows) = self.frame.bounds();
        let (epsilon, short_of_budget) = (f64::from(self.thousandths) / 1000.0, counters.short);
        let release = Release {
            outcome: Outcome::Table { table: Table { columns, rows }, devices: 0, withheld: 0 },
            answers: counters.answers,
            left_out: LeftOut { sql_error: counters.unable, ..LeftOut::default() },
            withheld_rows: Some(0),
            noise: Some(Noised { epsilon, max_groups, max_rows, margins, short_of_budget }),
        };
        match release.to_bytes().len() {
            ..=MAX_PARTIAL_BYTES => Ok(release),
            _ => failed("the result is larger than 4 MiB; use fewer groups or add a LIMIT"),
        }
    }

    pub(super) fn sources(&self) -> impl Iterator<Item = Source> {
        let aggregate = |expr: &Expr| expr.column()?.0.strip_prefix('a')?.parse().ok();
        self.plan.0.split.layout.outputs.iter().map(move |output| match output {
            Expr::Apply(Op::Function("coalesce"), operands)
                if let [only, null] = &operands[..]
                    && *null == Expr::literal("NULL")
                    && let Some(index) = aggregate(only) =>
            {
                Source::Aggregate(index)
            }
            _ if output.contains(|part| aggregate(part).is_some()) => Source::Expression,
            _ => Source::Keys,
        })
    }

    fn evaluate(
        &self,
        vector: &Vector,
        rng: &mut dyn CryptoRng,
    ) -> Result<(Vec<Vec<Value>>, Margins), Fault> {
        let (layout, all) = (&self.plan.0.split.layout, 0..self.frame.groups());
        let db = self.merged(vector, &all.collect::<Vec<_>>())?;
        let select = format!(
            "SELECT {}, rowid - 1 {} {}",
            list(&layout.outputs),
            layout.source,
            layout.ending
        );
        let mut rows = finish::select(&db, &select)?;
        let shown = rows.iter_mut().map(last_as_place).collect::<Result<Vec<_>, _>>()?;

        let mut drawn = Vec::new();
        if self.sources().any(|source| source == Source::Expression) {
            // A window sees all the groups that pass HAVING, whatever LIMIT keeps.
            let mut passed =
                finish::select(&db, &format!("SELECT rowid - 1 {} ORDER BY 1", layout.source))?;
            let passed = passed.iter_mut().map(last_as_place).collect::<Result<Vec<_>, _>>()?;
            drawn = self.redraw(vector, &passed, &shown, &rows, rng);
        }
        let margins = self.sources().enumerate().map(|(column, source)| {
            let margin = |(row, group): (usize, &usize)| match source {
                Source::Aggregate(index) => {
                    self.margin(*self.estimates.get(index)?, self.cells_of(vector, *group))
                }
                _ => *drawn.get(row)?.get(column)?,
            };
            (source != Source::Keys).then(|| shown.iter().enumerate().map(margin).collect())
        });
        let margins = margins.collect();
        Ok((rows, margins))
    }

    /// For each value in `rows`, how far it moves when the same noise is added again, at the 95th
    /// percentile. A draw that makes it no number counts as moving it without end.
    fn redraw(
        &self,
        vector: &Vector,
        passed: &[usize],
        shown: &[usize],
        rows: &[Vec<Value>],
        rng: &mut dyn CryptoRng,
    ) -> Vec<Vec<Option<f64>>> {
        let real = |value: &Value| Number::of(&value::tallied(value.into())).map(Number::real);
        let select = format!(
            "SELECT {} FROM merged ORDER BY rowid",
            list(&self.plan.0.split.layout.outputs)
        );
        let draws = (ROWS_IN_ALL_DRAWS / self.frame.groups()).clamp(*DRAWS.start(), *DRAWS.end());
        let farthest = draws / 20;
        // Only the farthest are kept, in falling order.
        let mut moves: Vec<Vec<Vec<f64>>> =
            rows.iter().map(|row| vec![Vec::new(); row.len()]).collect();
        for _ in 0..draws {
            let again = vector.clone().release(&self.frame, self.thousandths, rng);
            let again = self
                .merged(&again, passed)
                .and_then(|db| finish::select(&db, &select))
                .unwrap_or_default();
            for ((group, row), moves) in shown.iter().zip(rows).zip(&mut moves) {
                let again = passed.binary_search(group).ok().and_then(|place| again.get(place));
                for (column, (value, moves)) in row.iter().zip(moves).enumerate() {
                    let Some(before) = real(value) else { continue };
                    let after = again.and_then(|row| real(row.get(column)?));
                    let distance = after
                        .map_or(f64::INFINITY, |after| (after - before).abs().min(f64::INFINITY));
                    moves.insert(moves.partition_point(|farther| *farther >= distance), distance);
                    moves.truncate(farthest);
                }
            }
        }
        moves.iter().map(|row| row.iter().map(|moves| moves.last().copied()).collect()).collect()
    }

    /// A database with a row for each of `groups`.
    fn merged(&self, vector: &Vector, groups: &[usize]) -> Result<Connection, Fault> {
        let row = |group: &usize| {
            let (mut row, mut rest) = (Vec::new(), *group);
            for list in self.frame.lists().iter().rev() {
                row.extend(list.get(rest % list.len()).cloned().map(value::sqlite));
                rest /= list.len();
            }
            row.reverse();
            row.extend(
                self.estimates.iter().map(|estimate| estimate.value(self.cells_of(vector, *group))),
            );
            Ok(row)
        };
        let layout = &self.plan.0.split.layout;
        let keys: Vec<_> = layout.keys.iter().map(|key| KeyColumn::new(key.collation)).collect();
        finish::merged(layout, &keys, groups.iter().map(row), sandbox::EXTENDED)
    }

    fn cells_of<'a>(&self, vector: &'a Vector, group: usize) -> &'a [i64] {
        vector.numbers().chunks(self.frame.cells().len()).nth(group).unwrap_or_default()
    }
}

impl Estimate {
    /// Nothing is clipped, so that sums of these have no bias. A mean of no rows is null.
    fn value(self, cells: &[i64]) -> Value {
        let at = |place: usize| cells.get(place).copied().unwrap_or(0);
        match self {
            Self::Count(count) => Value::Integer(at(count)),
            Self::Sum { sum, count, grid } => {
                Value::Real(at(sum) as f64 * grid.step + count.map_or(0, at) as f64 * grid.origin)
            }
            Self::Mean { count, .. } if at(count) < 1 => Value::Null,
            Self::Mean { sum, count, grid } => {
                Value::Real(grid.origin + at(sum) as f64 * grid.step / at(count) as f64)
            }
        }
    }
}

fn last_as_place(row: &mut Vec<Value>) -> Result<usize, Fault> {
    match row.pop() {
        Some(Value::Integer(place)) => place.try_into().or(Err(Fault::Sql)),
        _ => Err(Fault::Sql),
    }
}
