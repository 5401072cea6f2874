//! Plain SQLite over all the rows, with textbook versions of the aggregates that it lacks.

use fleetkey_query::rusqlite::functions::{Aggregate, Context, FunctionFlags};
use fleetkey_query::rusqlite::{Connection, Error, Result};
use fleetkey_query::{Table, Value};

pub struct Oracle(Connection);

/// An aggregate that keeps every input, as a number.
struct Textbook(fn(Vec<Value>) -> Result<Value>);

impl Oracle {
    pub fn new(script: &str) -> Self {
        let oracle = Self(crate::database(script));
        oracle.define("median", |numbers| Ok(median(reals(&numbers)).into()));
        oracle.define("var_pop", |numbers| Ok(variance(&reals(&numbers), 0).into()));
        oracle.define("stddev_pop", |numbers| {
            Ok(variance(&reals(&numbers), 0).map(f64::sqrt).into())
        });
        for (squared, root) in [("variance", "stddev"), ("var_samp", "stddev_samp")] {
            oracle.define(squared, |numbers| Ok(variance(&reals(&numbers), 1).into()));
            oracle.define(root, |numbers| Ok(variance(&reals(&numbers), 1).map(f64::sqrt).into()));
        }
        oracle
    }

    /// SQLite's `SUM` fails if a running total overflows, which depends on the order of the rows.
    /// From here on it fails only if the sum does.
    pub fn widen_sum(&self) {
        self.define("sum", |numbers| {
            let integer =
                |n: &Value| if let Value::Integer(i) = n { Some(i128::from(*i)) } else { None };
            let (whole, rest): (Vec<_>, Vec<_>) =
                numbers.iter().cloned().partition(|n| integer(n).is_some());
            let sum: i128 = whole.iter().filter_map(integer).sum();
            match i64::try_from(sum) {
                _ if numbers.is_empty() => Ok(Value::Null),
                _ if !rest.is_empty() => {
                    Ok(Value::Real(sum as f64 + reals(&rest).iter().sum::<f64>()))
                }
                Ok(sum) => Ok(Value::Integer(sum)),
                Err(_) => Err(Error::UserFunctionError("integer overflow".into())),
            }
        });
    }

    pub fn query(&self, sql: &str) -> Result<Table> {
        let mut statement = self.0.prepare(sql)?;
        let columns: Vec<_> = statement.column_names().map(str::to_owned).collect();
        let rows =
            statement.query_map([], |row| (0..columns.len()).map(|i| row.get(i)).collect())?;
        Ok(Table { rows: rows.collect::<Result<_>>()?, columns })
    }

    fn define(&self, name: &str, finish: fn(Vec<Value>) -> Result<Value>) {
        self.0
            .create_aggregate_function(name, 1, FunctionFlags::SQLITE_UTF8, Textbook(finish))
            .unwrap();
    }
}

impl Aggregate<Vec<Value>, Value> for Textbook {
    fn init(&self, _: &mut Context<'_>) -> Result<Vec<Value>> {
        Ok(Vec::new())
    }

    fn step(&self, context: &mut Context<'_>, numbers: &mut Vec<Value>) -> Result<()> {
        let input = context.get_raw(0);
        let number: Option<Value> =
            crate::database("").query_row("SELECT sum(?)", [input], |row| row.get(0))?;
        numbers.extend(number);
        Ok(())
    }

    fn finalize(&self, _: &mut Context<'_>, numbers: Option<Vec<Value>>) -> Result<Value> {
        self.0(numbers.unwrap_or_default())
    }
}

pub fn real(value: &Value) -> Option<f64> {
    match value {
        Value::Integer(integer) => Some(*integer as f64),
        Value::Real(real) => Some(*real),
        _ => None,
    }
}

fn reals(numbers: &[Value]) -> Vec<f64> {
    numbers.iter().filter_map(real).collect()
}

fn median(mut numbers: Vec<f64>) -> Option<f64> {
    numbers.sort_by(f64::total_cmp);
    Some((numbers[numbers.len().checked_sub(1)? / 2] + numbers[numbers.len() / 2]) / 2.0)
}

/// From the differences of all pairs, which needs no mean and so loses no digits to one.
fn variance(numbers: &[f64], lost: usize) -> Option<f64> {
    let squares: f64 =
        numbers.iter().flat_map(|a| numbers.iter().map(move |b| (a - b).powi(2))).sum();
    let count = numbers.len();
    (count > lost).then(|| squares / (2 * count * (count - lost)) as f64)
}
