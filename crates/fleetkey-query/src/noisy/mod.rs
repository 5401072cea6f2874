//! A query for a noisy result: from its SQL to a frame, and from the released vector to a table.
//!
//! Privacy rests on none of this, which runs at the querier or only feeds `Frame::bound`. It decides
//! what the numbers mean, and how accurate they are.

mod estimate;
mod lists;
mod margins;
mod scan;

use fleetkey_tally::internal::{Cell, Collation, Frame, Grid, Kind, Measure};
use fleetkey_tally::{CATALOGUE, Value as Tallied};

pub use self::lists::group_list;
pub use self::margins::Spread;
pub use self::scan::Scanned;
use crate::expr::{Expr, Op, index_of, list};
use crate::functions::{Aggregate, CLAMP};
use crate::split::Split;
use crate::steps::plain;
use crate::{Error, Plan, Value, portable, value};

/// The most rows that one device may add in all. It leaves each value at least 256 steps.
const MAX_CONTRIBUTION: u64 = Frame::MAX_SENSITIVITY >> 8;

/// A plan with its public shape.
#[derive(Clone)]
pub struct NoisyPlan {
    plan: Plan,
    frame: Frame,
    /// One for each of the plan's aggregates.
    estimates: Vec<Estimate>,
    thousandths: u32,
}

/// How an aggregate follows from the cells of its group, which are given by their places.
#[derive(Clone, Copy)]
enum Estimate {
    Count(usize),
    /// Where the values are counted too, they are summed from the middle of their range, which for
    /// a range from zero halves the noise.
    Sum {
        sum: usize,
        count: Option<usize>,
        grid: Grid,
    },
    Mean {
        sum: usize,
        count: usize,
        grid: Grid,
    },
}

/// A measure's input, if it is `clamp(x, low, high)` under any `FILTER`.
struct Clamped {
    /// The same without the clamp. It is null on the same rows.
    bare: Expr,
    low: f64,
    high: f64,
}

impl NoisyPlan {
    /// `groups` lists the values of each `GROUP BY` term, and ε is in thousandths.
    pub fn new(
        plan: Plan,
        groups: &[Vec<Value>],
        [max_groups, max_rows]: [u32; 2],
        thousandths: u32,
    ) -> Result<Self, Error> {
        let split = &plan.0.split;
        refuse_form(&plan)?;
        let lists = sorted_lists(split, groups)?;
        let count = lists.iter().fold(1_usize, |all, list| all.saturating_mul(list.len()));
        let max_groups = max_groups.min(count.try_into().unwrap_or(u32::MAX));
        let contribution = u64::from(max_groups) * u64::from(max_rows);
        if !(1..=MAX_CONTRIBUTION).contains(&contribution) {
            return Err(Error::Limit(format!(
                "--max-rows and --max-groups are at least 1, and their product is at most {MAX_CONTRIBUTION}"
            )));
        }
        let (cells, estimates) = lay_out(split, (Frame::MAX_SENSITIVITY - 1) / contribution)?;
        if count.saturating_mul(cells.len()) > Frame::MAX_NUMBERS || cells.len() > Frame::MAX_CELLS
        {
            return Err(Error::Limit(format!(
                "a noisy result has at most {} numbers, and {} in a group; this one has {} in each of {count} groups, so list fewer",
                Frame::MAX_NUMBERS,
                Frame::MAX_CELLS,
                cells.len()
            )));
        }
        let frame = Frame::new(lists, cells, max_groups, max_rows)?;
        Ok(Self { plan, frame, estimates, thousandths })
    }

    /// The plan whose frame was sent as `encoded`.
    pub fn of(plan: Plan, encoded: &[u8], thousandths: u32) -> Result<Self, Error> {
        let (frame, _) = Frame::from_bytes(encoded, usize::MAX)?;
        let listed = |list: &Vec<Tallied>| list.iter().cloned().map(value::sqlite).collect();
        let groups: Vec<_> = frame.lists().iter().map(listed).collect();
        let again = Self::new(plan, &groups, frame.bounds().into(), thousandths)?;
        if again.frame == frame { Ok(again) } else { Err(Error::Mismatch) }
    }

    /// What devices get beside the SQL.
    pub fn frame(&self) -> &Frame {
        &self.frame
    }

    /// A statement for a device's owner that counts the values which the clamps change, if there are any.
    pub fn count_clamped(&self) -> Option<String> {
        let split = &self.plan.0.split;
        let changes = |input| {
            Some(format!("count(*) FILTER (WHERE {input} IS NOT {})", Clamped::of(input)?.bare))
        };
        let counts: Vec<_> = split.inputs.iter().filter_map(changes).collect();
        let mut sql = self.plan.0.query.source.select(&counts.join(" + "));
        sql.extend(split.filter.iter().map(|filter| format!(" WHERE {filter}")));
        (!counts.is_empty()).then_some(sql)
    }
}

fn refuse_form(plan: &Plan) -> Result<(), Error> {
    let layout = &plan.0.split.layout;
    let (what, instead) = if layout.aggregates.is_empty() {
        ("a query with no aggregate", "add DEVICES() or COUNT(*)")
    } else if layout.is_distinct {
        ("SELECT DISTINCT", "remove it, since every listed group is released")
    } else if layout.keys.iter().any(|key| key.collation != Collation::Binary) {
        ("COLLATE in GROUP BY", "group by lower(x) or rtrim(x)")
    } else if plan.tables().any(|table| table.eq_ignore_ascii_case(CATALOGUE)) {
        ("the list of tables", "ask the fleet's operator what devices hold")
    } else {
        return Ok(());
    };
    Err(refusal(what, instead))
}

fn sorted_lists(split: &Split, groups: &[Vec<Value>]) -> Result<Vec<Vec<Tallied>>, Error> {
    let terms: Vec<_> = split.layout.keys.iter().map(|key| plain(&key.expr.to_string())).collect();
    if terms.is_empty() && !groups.is_empty() {
        return Err(Error::Unsupported("the query has no GROUP BY, so drop --groups".into()));
    } else if terms.len() != groups.len() {
        return Err(Error::Unsupported(format!(
            "a noisy query lists its groups, since one that came from the rows would show a device; \
             give --groups once for each of [{}], as in --groups flat,night or --groups 0..23 (it was \
             given {} times)",
            list(&terms),
            groups.len()
        )));
    }
    let sort = |(values, term): (&Vec<Value>, &String)| {
        if values.is_empty() {
            return Err(Error::Invalid(format!(
                "--groups lists no value of {term}; give at least one"
            )));
        }
        let mut list: Vec<_> = values.iter().map(|one| value::tallied(one.into())).collect();
        // As in SQLite.
        list.iter_mut().filter(|one| one.to_real().is_nan()).for_each(|one| *one = Tallied::Null);
        list.sort_by(Frame::order);
        match list.array_windows().any(|[a, b]| Frame::order(a, b).is_eq()) {
            true => Err(Error::Invalid(format!(
                "--groups lists a value of {term} twice, counting '07' and 7 as one; list each once"
            ))),
            false => Ok(list),
        }
    };
    groups.iter().zip(&terms).map(sort).collect()
}

/// The fewest cells that give every aggregate, since each takes a share of ε. No value may be more than
/// `reach` steps from its origin.
fn lay_out(split: &Split, reach: u64) -> Result<(Vec<Cell>, Vec<Estimate>), Error> {
    let measured = |index: usize| split.layout.measures.get(index).zip(split.inputs.get(index));
    let bare =
        |input: &Expr| Clamped::of(input).map_or_else(|| input.clone(), |clamped| clamped.bare);
    // The first measure that has a value on the same rows as `input`, and whose count is needed.
    let counter = |input: &Expr| {
        let counted = split.layout.aggregates.iter().find(|(function, index)| {
            matches!(function, Aggregate::Count | Aggregate::Avg)
                && measured(*index).is_some_and(|(_, other)| bare(other) == bare(input))
        });
        counted.map(|(_, index)| Cell { input: *index as u8, kind: Kind::Rows })
    };
    let (mut cells, mut estimates) = (Vec::new(), Vec::new());
    for &(function, index) in &split.layout.aggregates {
        let (measure, input) = measured(index).ok_or(Error::Mismatch)?;
        let own = |kind| Cell { input: index as u8, kind };
        estimates.push(match measure {
            Measure::Devices => Estimate::Count(index_of(&mut cells, own(Kind::Devices))),
            Measure::Count => {
                Estimate::Count(index_of(&mut cells, counter(input).unwrap_or(own(Kind::Rows))))
            }
            Measure::Sum => {
                let clamped = Clamped::of(input).ok_or_else(|| unbounded(function, input))?;
                let count = counter(input).map(|cell| index_of(&mut cells, cell));
                let grid = clamped.grid(count.is_some(), reach)?;
                match (index_of(&mut cells, own(Kind::Sum(grid))), count) {
                    (sum, Some(count)) if function == Aggregate::Avg => {
                        Estimate::Mean { sum, count, grid }
                    }
                    (sum, count) => Estimate::Sum { sum, count, grid },
                }
            }
            _ => return Err(unsupported(*measure)),
        });
    }
    Ok((cells, estimates))
}

impl Clamped {
    fn of(input: &Expr) -> Option<Self> {
        let Expr::Apply(op, operands) = input else { return None };
        match (op, &operands[..]) {
            (Op::Case { base: false }, [filter, inner]) => {
                let inner = Self::of(inner)?;
                Some(Self { bare: Expr::Apply(*op, vec![filter.clone(), inner.bare]), ..inner })
            }
            (Op::Function(CLAMP), [bare, low, high]) => {
                let number = |bound: &Expr| match portable::constant(bound)
                    .filter(|_| bound.is_constant())?
                {
                    number @ (Tallied::Integer(_) | Tallied::Real(_)) => Some(number.to_real()),
                    _ => None,
                };
                Some(Self { bare: bare.clone(), low: number(low)?, high: number(high)? })
            }
            _ => None,
        }
    }

    /// The step is a power of two, so that whole numbers lie on the grid.
    fn grid(&self, is_centred: bool, most: u64) -> Result<Grid, Error> {
        let Self { low, high, .. } = *self;
        if !(high - low >= 1e-15 && low >= -1e18 && high <= 1e18) {
            return Err(Error::Invalid(
                "in clamp(x, LOW, HIGH), HIGH is above LOW, and both are within 1e18 of zero"
                    .into(),
            ));
        }
        let origin = if is_centred { low.midpoint(high) } else { 0.0 };
        let (farthest, mut step) = ((high - origin).max(origin - low), 2_f64.powi(60));
        while farthest / (step / 2.0) <= most as f64 {
            step /= 2.0;
        }
        Ok(Grid { origin, step, reach: (farthest / step).ceil() as u32 })
    }
}

fn unbounded(function: Aggregate, input: &Expr) -> Error {
    let name = if function == Aggregate::Avg { "AVG" } else { "SUM" };
    let value = match input {
        Expr::Apply(Op::Function(CLAMP), operands) if let [value, ..] = &operands[..] => value,
        _ => input,
    };
    Error::Unsupported(format!(
        "a noisy {name} needs bounds on each value; write {name}(clamp({}, LOW, HIGH)), with two \
         numbers that hold nearly all values",
        plain(&value.to_string())
    ))
}

fn unsupported(measure: Measure) -> Error {
    match measure {
        Measure::Distinct(_) => refusal(
            "DISTINCT in an aggregate",
            "write DEVICES() to count devices, or GROUP BY the value and list it in --groups",
        ),
        Measure::Moments | Measure::Comoments => refusal(
            "a variance, a covariance or a correlation",
            "build it from means, as in AVG(clamp(x * x, 0, 100)) - pow(AVG(clamp(x, 0, 10)), 2)",
        ),
        _ => refusal(
            "MIN, MAX, a median or a percentile",
            "count by bands, as in SELECT CAST(x / 10 AS INTEGER), COUNT(*) ... GROUP BY 1 with --groups 0..9",
        ),
    }
}

fn refusal(what: &str, instead: &str) -> Error {
    Error::Unsupported(format!("{what} has no noisy form; {instead}"))
}
