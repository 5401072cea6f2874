//! Plain SQLite over all the rows, with textbook versions of the aggregates that it lacks.

use fleetkey_query::rusqlite::functions::{Aggregate, Context, FunctionFlags};
use fleetkey_query::rusqlite::{Connection, Error, Result, params_from_iter};
use fleetkey_query::{Table, Value};

pub struct Oracle(Connection);

/// An aggregate that keeps every input, as a number.
struct Textbook(fn(Vec<Value>) -> Result<Value>);

/// The same with two arguments. A row with a null in either is passed over.
struct Paired(OfPairs);
type OfPairs = fn(&[[f64; 2]]) -> Option<f64>;

const PAIRED: [(&str, OfPairs); 4] = [
    ("covar_pop", |pairs| covariance(pairs, [0, 1], 0)),
    ("covar_samp", |pairs| covariance(pairs, [0, 1], 1)),
    ("corr", |pairs| {
        let spread = (covariance(pairs, [0, 0], 0)? * covariance(pairs, [1, 1], 0)?).sqrt();
        (spread > 0.0).then_some(covariance(pairs, [0, 1], 0)? / spread)
    }),
    ("percentile", |pairs| {
        percentile(pairs.iter().map(|pair| pair[0]).collect(), pairs.first()?[1])
    }),
];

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
        let flags = FunctionFlags::SQLITE_UTF8;
        for (name, finish) in PAIRED {
            oracle.0.create_aggregate_function(name, 2, flags, Paired(finish)).unwrap();
        }
        let clamp = |context: &mut Context<'_>| {
            let operands = [0, 1, 2].map(|i| context.get_raw(i));
            crate::database("")
                .query_row("SELECT min(?3, max(?1, ?2))", operands, |row| row.get::<_, Value>(0))
        };
        oracle.0.create_scalar_function("clamp", 3, flags, clamp).unwrap();
        oracle
    }

    /// One whose view `source` has all that `select` gives on each of `devices`.
    pub fn union(
        schema: &str,
        devices: impl Iterator<Item = Self>,
        select: impl Fn(usize) -> String,
        computes_u: bool,
    ) -> Result<Self> {
        let union = Self::new(schema);
        union
            .0
            .execute_batch(&format!("CREATE TABLE stored AS {}; DELETE FROM stored", select(0)))?;
        for (owner, device) in devices.enumerate() {
            for row in device.query(&select(owner))?.rows {
                let insert =
                    format!("INSERT INTO stored VALUES ({})", vec!["?"; row.len()].join(", "));
                union.0.execute(&insert, params_from_iter(row))?;
            }
        }
        // A table's column cannot be without affinity, as an expression is.
        let columns = format!(
            "SELECT group_concat(iif(type = '' AND (name <> 'u' OR {computes_u}), '+', '') || name || ' AS ' || name) \
             FROM pragma_table_info('stored')"
        );
        let columns: String = union.0.query_row(&columns, [], |row| row.get(0))?;
        union.0.execute(&format!("CREATE VIEW source AS SELECT {columns} FROM stored"), [])?;
        Ok(union)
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
        numbers.extend(number(context, 0)?);
        Ok(())
    }

    fn finalize(&self, _: &mut Context<'_>, numbers: Option<Vec<Value>>) -> Result<Value> {
        self.0(numbers.unwrap_or_default())
    }
}

impl Aggregate<Vec<[f64; 2]>, Option<f64>> for Paired {
    fn init(&self, _: &mut Context<'_>) -> Result<Vec<[f64; 2]>> {
        Ok(Vec::new())
    }

    fn step(&self, context: &mut Context<'_>, pairs: &mut Vec<[f64; 2]>) -> Result<()> {
        let both = number(context, 0)?.zip(number(context, 1)?);
        pairs.extend(both.map(|(x, y)| [x, y].map(|one| real(&one).unwrap())));
        Ok(())
    }

    fn finalize(&self, _: &mut Context<'_>, pairs: Option<Vec<[f64; 2]>>) -> Result<Option<f64>> {
        Ok(self.0(&pairs.unwrap_or_default()))
    }
}

fn number(context: &Context<'_>, index: usize) -> Result<Option<Value>> {
    crate::database("").query_row("SELECT sum(?)", [context.get_raw(index)], |row| row.get(0))
}

pub fn percentile(mut numbers: Vec<f64>, percent: f64) -> Option<f64> {
    numbers.sort_by(f64::total_cmp);
    let place = percent / 100.0 * numbers.len().checked_sub(1)? as f64;
    let (below, above) = (numbers[place.floor() as usize], numbers[place.ceil() as usize]);
    Some(below * (1.0 - place.fract()) + above * place.fract())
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

fn variance(numbers: &[f64], lost: usize) -> Option<f64> {
    covariance(&numbers.iter().map(|x| [*x; 2]).collect::<Vec<_>>(), [0, 1], lost)
}

/// From the differences of all pairs, which needs no mean and so loses no digits to one.
fn covariance(rows: &[[f64; 2]], [i, j]: [usize; 2], lost: usize) -> Option<f64> {
    let products: f64 =
        rows.iter().flat_map(|a| rows.iter().map(move |b| (a[i] - b[i]) * (a[j] - b[j]))).sum();
    let count = rows.len();
    (count > lost).then(|| products / (2 * count * (count - lost)) as f64)
}
