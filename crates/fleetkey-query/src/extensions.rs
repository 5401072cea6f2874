//! Scalar functions that SQLite documents or users expect, but that the bundled build leaves out.

use std::f64::consts::PI;

use fleetkey_tally::Value as Tallied;
use fleetkey_tally::internal::{Collated, Collation, Comoments, Measure, Number};
use rusqlite::Connection;
use rusqlite::functions::{Context, FunctionFlags};

use crate::functions::{CLAMP, PAIR};
use crate::{Value, value};

pub(crate) const FLAGS: FunctionFlags = FunctionFlags::SQLITE_UTF8
    .union(FunctionFlags::SQLITE_DETERMINISTIC)
    .union(FunctionFlags::SQLITE_INNOCUOUS);

/// NaN stands for a null result.
#[derive(Clone, Copy)]
enum Math {
    Constant(f64),
    /// Leaves an integer as it is.
    Rounding(fn(f64) -> f64),
    Unary(fn(f64) -> f64),
    /// Null unless the argument is positive.
    Logarithm(fn(f64) -> f64),
    Binary(fn(f64, f64) -> f64),
}

const MATH: &[(&str, Math)] = &[
    ("acos", Math::Unary(f64::acos)),
    ("acosh", Math::Unary(f64::acosh)),
    ("asin", Math::Unary(f64::asin)),
    ("asinh", Math::Unary(f64::asinh)),
    ("atan", Math::Unary(f64::atan)),
    ("atan2", Math::Binary(f64::atan2)),
    ("atanh", Math::Unary(f64::atanh)),
    ("ceil", Math::Rounding(f64::ceil)),
    ("ceiling", Math::Rounding(f64::ceil)),
    ("cos", Math::Unary(f64::cos)),
    ("cosh", Math::Unary(f64::cosh)),
    ("degrees", Math::Unary(f64::to_degrees)),
    ("exp", Math::Unary(f64::exp)),
    ("floor", Math::Rounding(f64::floor)),
    ("ln", Math::Logarithm(f64::ln)),
    ("log", Math::Logarithm(f64::log10)),
    ("log", Math::Binary(|base, x| if base > 1.0 && x > 0.0 { x.log(base) } else { f64::NAN })),
    ("log10", Math::Logarithm(f64::log10)),
    ("log2", Math::Logarithm(f64::log2)),
    ("mod", Math::Binary(|x, y| x % y)),
    ("pi", Math::Constant(PI)),
    ("pow", Math::Binary(f64::powf)),
    ("power", Math::Binary(f64::powf)),
    ("radians", Math::Unary(f64::to_radians)),
    ("sin", Math::Unary(f64::sin)),
    ("sinh", Math::Unary(f64::sinh)),
    ("sqrt", Math::Unary(f64::sqrt)),
    ("tan", Math::Unary(f64::tan)),
    ("tanh", Math::Unary(f64::tanh)),
    ("trunc", Math::Rounding(f64::trunc)),
];

/// The mathematical function of this name, if there is one.
pub(crate) fn math(name: &str) -> Option<&'static str> {
    MATH.iter().map(|(known, _)| *known).find(|known| known.eq_ignore_ascii_case(name))
}

pub(crate) fn add_scalars(db: &Connection) -> rusqlite::Result<()> {
    db.create_scalar_function(CLAMP, 3, FLAGS, |context| clamp(context))?;
    db.create_scalar_function(PAIR, 2, FLAGS, |context| pair(context).map(value::sqlite))?;
    MATH.iter().try_for_each(|&(name, math)| {
        db.create_scalar_function(name, math.arity(), FLAGS, move |context| math.apply(context))
    })
}

/// Whether [`add_scalars`] is needed for a call of `name`.
pub(crate) fn is_added(name: &str) -> bool {
    name == CLAMP || name == PAIR || math(name).is_some()
}

/// `min(high, max(x, low))`
fn clamp(context: &Context<'_>) -> rusqlite::Result<Value> {
    let [x, low, high] =
        [0, 1, 2].map(|i| Collated::new(value::tallied(context.get_raw(i)), Collation::Binary));
    if [&x, &low, &high].iter().any(|one| one.value == Tallied::Null) {
        return Ok(Value::Null);
    }
    let raised = if x < low { low } else { x };
    Ok(value::sqlite(if raised > high { high } else { raised }.value))
}

/// The two arguments as the one input of a covariance, or null if either is.
pub(crate) fn pair(context: &Context<'_>) -> rusqlite::Result<Tallied> {
    let number = |i| value::input(Measure::Moments, context.get_raw(i)).map(|x| Number::of(&x));
    let both = number(0)?.zip(number(1)?);
    Ok(both.map_or(Tallied::Null, |(x, y)| Comoments::pack(x.real(), y.real())))
}

impl Math {
    fn arity(self) -> i32 {
        match self {
            Self::Constant(_) => 0,
            Self::Rounding(_) | Self::Unary(_) | Self::Logarithm(_) => 1,
            Self::Binary(_) => 2,
        }
    }

    fn apply(self, context: &Context<'_>) -> rusqlite::Result<Value> {
        let argument =
            |i| if i < context.len() { value::strict_number(context.get_raw(i)) } else { Ok(None) };
        let real = match (self, argument(0)?, argument(1)?) {
            (Self::Constant(constant), ..) => constant,
            (Self::Rounding(_), Some(Number::Integer(x)), _) => return Ok(Value::Integer(x)),
            (Self::Rounding(f) | Self::Unary(f), Some(x), _) => f(x.real()),
            (Self::Logarithm(f), Some(x), _) if x.real() > 0.0 => f(x.real()),
            (Self::Binary(f), Some(x), Some(y)) => f(x.real(), y.real()),
            _ => f64::NAN,
        };
        Ok(value::sqlite(Number::Real(real)))
    }
}
