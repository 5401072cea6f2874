//! SQLite's arithmetic.

use super::machine::Unable;
use crate::number::Number;
use crate::value::Value;

#[derive(Clone, Copy, PartialEq)]
pub enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

/// A value as an operand; `None` for null. Of texts, only plain digits such as `strftime` gives
/// are read: SQLite's reading of the rest has many corners.
pub(super) fn number(value: &Value) -> Result<Option<Number>, Unable> {
    match value {
        Value::Null => Ok(None),
        Value::Text(text) if text.bytes().all(|byte| byte.is_ascii_digit()) => {
            text.parse().map(|integer| Some(Number::Integer(integer))).or(Err(Unable))
        }
        _ => Number::of(value).map(Some).ok_or(Unable),
    }
}

/// SQLite fails on the one integer that has no opposite.
pub(super) fn abs(number: Number) -> Result<Number, Unable> {
    match number {
        Number::Integer(integer) => integer.checked_abs().map(Number::Integer).ok_or(Unable),
        Number::Real(real) => Ok(Number::Real(real.abs())),
    }
}

impl Operator {
    /// `None` for a division by zero. A result that no integer holds is computed in reals.
    pub(super) fn apply(self, a: Number, b: Number) -> Option<Number> {
        if let (Number::Integer(a), Number::Integer(b)) = (a, b)
            && let Some(exact) = self.on_integers(a, b)
        {
            return Some(Number::Integer(exact));
        }
        let (x, y) = (a.real(), b.real());
        Some(Number::Real(match self {
            Self::Add => x + y,
            Self::Subtract => x - y,
            Self::Multiply => x * y,
            Self::Divide => (y != 0.0).then(|| x / y)?,
            Self::Remainder => self.on_integers(a.integer(), b.integer())? as f64,
        }))
    }

    fn on_integers(self, a: i64, b: i64) -> Option<i64> {
        match self {
            Self::Add => a.checked_add(b),
            Self::Subtract => a.checked_sub(b),
            Self::Multiply => a.checked_mul(b),
            Self::Divide => a.checked_div(b),
            Self::Remainder => (b != 0).then(|| a.wrapping_rem(b)),
        }
    }
}
