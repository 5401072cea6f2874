//! Expressions as programs for a stack.
//!
//! A step gives SQLite's value or [`Unable`], never a third thing. `Unable` lies on the stack like
//! a value and spreads to whatever uses it, so a branch that is not chosen does no harm, and a
//! program needs no jumps.

use alloc::vec::Vec;
use core::cmp::Ordering;

use super::arithmetic::{self, Operator};
use super::round::{self, Rounding};
use super::time::TimeFormat;
use super::within;
use crate::Error;
use crate::number::Number;
use crate::value::{Collation, Value};

/// The most values on the stack at once.
const MAX_DEPTH: usize = 32;
/// The longest text in a plan, or in a row that it reads.
pub(super) const MAX_TEXT_BYTES: usize = 255;

/// SQLite might fail here, or its result depends on more than this crate knows.
#[derive(Clone, Copy)]
pub(super) struct Unable;

pub(super) type Outcome = Result<Value, Unable>;

/// Takes its operands off the stack, the last on top, and leaves one value.
#[derive(Clone, PartialEq)]
pub enum Step {
    Constant(Value),
    Column(u8),
    Not,
    And,
    Or,
    Compare(Comparison),
    /// Equality under which null equals null.
    Is,
    In(Vec<Value>),
    /// Of `otherwise`, `then` and `condition`. In that order a chain of arms needs no depth.
    Choose,
    Coalesce,
    Least,
    Greatest,
    Arithmetic(Operator),
    Abs,
    ToInteger,
    ToReal,
    Whole(Rounding),
    /// To this many decimal places.
    Round(u8),
    Time(TimeFormat),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Comparison {
    Equal,
    Less,
    Greater,
}

pub(super) struct Machine {
    /// Where each of the plan's columns is in a row.
    places: Vec<usize>,
    stack: Vec<Outcome>,
}

/// Refuses a program that would not leave exactly one value, or passes a limit.
pub(super) fn check(program: &[Step], columns: usize) -> Result<(), Error> {
    const UNBALANCED: Error = Error::Malformed("a program does not give one value");
    let mut depth = 0_usize;
    for step in program {
        match step {
            Step::Column(index) if usize::from(*index) >= columns => {
                return Err(Error::Malformed(
                    "a program reads a column that the plan does not list",
                ));
            }
            Step::Constant(value) => check_constant(value)?,
            Step::In(values) => values.iter().try_for_each(check_constant)?,
            Step::Round(places) => within((*places).into(), round::MAX_PLACES, "decimal places")?,
            _ => {}
        }
        depth = depth.checked_sub(step.operands()).ok_or(UNBALANCED)? + 1;
        within(depth, MAX_DEPTH, "levels of nesting")?;
    }
    if depth == 1 { Ok(()) } else { Err(UNBALANCED) }
}

fn check_constant(value: &Value) -> Result<(), Error> {
    match value {
        Value::Text(text) => within(text.len(), MAX_TEXT_BYTES, "bytes in a text"),
        Value::Blob(_) => Err(Error::Malformed("a plan holds a blob")),
        _ => Ok(()),
    }
}

impl Step {
    fn operands(&self) -> usize {
        match self {
            Self::Constant(_) | Self::Column(_) => 0,
            Self::Not | Self::In(_) | Self::Abs | Self::ToInteger | Self::ToReal => 1,
            Self::Whole(_) | Self::Round(_) | Self::Time(_) => 1,
            Self::And | Self::Or | Self::Compare(_) | Self::Is | Self::Arithmetic(_) => 2,
            Self::Coalesce | Self::Least | Self::Greatest => 2,
            Self::Choose => 3,
        }
    }
}

impl Machine {
    pub fn new(places: Vec<usize>) -> Self {
        Self { places, stack: Vec::new() }
    }

    pub fn run(&mut self, program: &[Step], row: &[Value]) -> Outcome {
        for step in program {
            // All operands come off before any is looked at, so an early return leaves none behind.
            let mut operands = [const { Err(Unable) }; 3];
            for operand in operands.iter_mut().take(step.operands()).rev() {
                *operand = self.stack.pop().unwrap_or(Err(Unable));
            }
            self.stack.push(self.apply(step, operands, row));
        }
        self.stack.pop().unwrap_or(Err(Unable))
    }

    fn apply(&self, step: &Step, [a, b, c]: [Outcome; 3], row: &[Value]) -> Outcome {
        Ok(match step {
            Step::Constant(value) => value.clone(),
            Step::Column(index) => {
                return read(self.places.get(usize::from(*index)).and_then(|at| row.get(*at)));
            }
            Step::Not => logical(truth(&a?)?.map(|holds| !holds)),
            Step::And => logical(settled_by(false, [truth(&a?)?, truth(&b?)?])),
            Step::Or => logical(settled_by(true, [truth(&a?)?, truth(&b?)?])),
            Step::Compare(wanted) => logical(compare(&a?, &b?)?.map(|order| wanted.is(order))),
            Step::Is => {
                let (a, b) = (a?, b?);
                logical(Some(compare(&a, &b)?.map_or(a == b, Ordering::is_eq)))
            }
            Step::In(values) => {
                let (subject, mut found) = (a?, Some(false));
                for value in values {
                    let is_equal = compare(&subject, value)?.map(Ordering::is_eq);
                    found = settled_by(true, [found, is_equal]);
                }
                logical(found)
            }
            Step::Choose => return if truth(&c?)? == Some(true) { b } else { a },
            Step::Coalesce => return if matches!(a, Ok(Value::Null)) { b } else { a },
            // Of two that are equal, such as 1 and 1.0, SQLite's `min` takes the second and its
            // `max` the first.
            Step::Least => pick(a?, b?, Ordering::is_lt)?,
            Step::Greatest => pick(a?, b?, Ordering::is_ge)?,
            Step::Arithmetic(operator) => {
                let both = arithmetic::number(&a?)?.zip(arithmetic::number(&b?)?);
                both.and_then(|(a, b)| operator.apply(a, b)).map_or(Value::Null, Value::from)
            }
            Step::Abs => of_number(&a?, arithmetic::abs)?,
            Step::ToInteger => {
                arithmetic::number(&a?)?.map_or(Value::Null, |n| Value::Integer(n.integer()))
            }
            Step::ToReal => arithmetic::number(&a?)?.map_or(Value::Null, |n| Value::Real(n.real())),
            Step::Whole(rounding) => of_number(&a?, |number| Ok(rounding.apply(number)))?,
            Step::Round(places) => {
                of_number(&a?, |number| round::to_places(number.real(), *places).map(Number::Real))?
            }
            Step::Time(format) => format.apply(&a?)?,
        })
    }
}

impl Comparison {
    fn is(self, order: Ordering) -> bool {
        match self {
            Self::Equal => order.is_eq(),
            Self::Less => order.is_lt(),
            Self::Greater => order.is_gt(),
        }
    }
}

/// `None` is SQL's unknown.
pub(super) fn truth(value: &Value) -> Result<Option<bool>, Unable> {
    Ok(arithmetic::number(value)?.map(|number| number.real() != 0.0))
}

fn logical(truth: Option<bool>) -> Value {
    truth.map_or(Value::Null, |holds| Value::Integer(holds.into()))
}

/// `AND` is settled by one false, and `OR` by one true, even beside an unknown.
fn settled_by(decisive: bool, truths: [Option<bool>; 2]) -> Option<bool> {
    if truths.contains(&Some(decisive)) { Some(decisive) } else { truths[0].and(truths[1]) }
}

fn read(value: Option<&Value>) -> Outcome {
    match value {
        Some(Value::Text(text)) if text.len() > MAX_TEXT_BYTES => Err(Unable),
        Some(Value::Blob(_)) => Err(Unable),
        // SQLite stores NaN as null.
        Some(Value::Real(real)) if real.is_nan() => Ok(Value::Null),
        value => Ok(value.cloned().unwrap_or(Value::Null)),
    }
}

/// SQLite compares text with a number by the column's declared type, which rows do not have.
fn compare(a: &Value, b: &Value) -> Result<Option<Ordering>, Unable> {
    match (a, b) {
        (Value::Null, _) | (_, Value::Null) => Ok(None),
        _ if matches!(a, Value::Text(_)) != matches!(b, Value::Text(_)) => Err(Unable),
        _ => Ok(Some(Collation::Binary.order(a, b))),
    }
}

fn pick(a: Value, b: Value, keeps_first: fn(Ordering) -> bool) -> Outcome {
    Ok(compare(&a, &b)?.map_or(Value::Null, |order| if keeps_first(order) { a } else { b }))
}

/// Each of SQLite's functions reads text in its own way, so none is given any.
fn of_number(value: &Value, function: impl Fn(Number) -> Result<Number, Unable>) -> Outcome {
    match value {
        Value::Null => Ok(Value::Null),
        _ => function(Number::of(value).ok_or(Unable)?).map(Value::from),
    }
}
