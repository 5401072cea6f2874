//! From a split query to a portable plan.

use std::cell::LazyCell;

use fleetkey_tally::internal::{
    Collation, Comparison, Draft, Operator, Rounding, Step, TimeFormat,
};
use fleetkey_tally::{Plan, Value};
use rusqlite::Connection;

use crate::expr::{Expr, Name, Op};
use crate::functions::{CLAMP, PAIR};
use crate::schema::Affinity;
use crate::split::Split;
use crate::syntax::Source;
use crate::{Error, extensions, sandbox, value};

struct Compiler<'a> {
    /// Works out constants, so that a literal of any form means what it does to SQLite.
    db: LazyCell<Option<Connection>>,
    columns: &'a [Name],
    steps: Vec<Step>,
}

pub(crate) fn compile(source: &Source, split: &Split) -> Result<Plan, Error> {
    let Source::Table(table) = source else { return Err(beyond("a subquery, WITH or a join")) };
    let keys = || split.layout.keys.iter().map(|key| &key.expr);
    let uses = |test: &dyn Fn(&Expr) -> bool| {
        keys().chain(&split.inputs).chain(&split.filter).any(|expr| expr.contains(test))
    };
    // These change how SQLite reads the expression around them, even as part of a constant.
    if uses(&|expr| matches!(expr, Expr::Apply(Op::Collate(_), _)))
        || split.layout.keys.iter().any(|key| key.collation != Collation::Binary)
    {
        return Err(beyond("COLLATE"));
    }
    if uses(&|expr| matches!(expr, Expr::Apply(Op::In(_), operands) if operands.len() < 2)) {
        return Err(beyond("IN with an empty list"));
    }
    if split.columns.iter().any(Name::is_rowid) {
        return Err(beyond("rowid"));
    }

    let truths = ["TRUE", "FALSE"].into_iter();
    let truths = truths.filter(|truth| uses(&|expr| *expr == Expr::literal(truth)));
    let aliases = split.aliases.iter().map(|alias| alias.0.as_str());
    let db = LazyCell::new((|| calculator().ok()) as _);
    let mut compiler = Compiler { db, columns: &split.columns, steps: Vec::new() };
    let mut program = |expr| compiler.emit(expr).map(|()| std::mem::take(&mut compiler.steps));
    let filter = split.filter.as_ref().map(&mut program).transpose()?;
    let keys = keys().map(&mut program).collect::<Result<_, _>>()?;
    let inputs = split.inputs.iter().map(program).collect::<Result<Vec<_>, _>>()?;
    let draft = Draft {
        table: table.0.clone(),
        columns: split.columns.iter().map(|column| column.0.clone()).collect(),
        shadowed: aliases.chain(truths).map(str::to_owned).collect(),
        filter,
        keys,
        measures: split.layout.measures.iter().copied().zip(inputs).collect(),
    };
    Ok(draft.check()?)
}

/// The value of `expr`, if it is a constant.
pub(crate) fn constant(expr: &Expr) -> Option<Value> {
    let db = LazyCell::new((|| calculator().ok()) as _);
    Compiler { db, columns: &[], steps: Vec::new() }.constant(expr).ok()
}

fn calculator() -> rusqlite::Result<Connection> {
    let mut db = sandbox::open()?;
    extensions::add_scalars(&db)?;
    sandbox::confine(&mut db, sandbox::QUERIER, |_, _| false)?;
    Ok(db)
}

impl Compiler<'_> {
    fn emit(&mut self, expr: &Expr) -> Result<(), Error> {
        // Some operands are emitted twice, so a small query could make a vast plan.
        if self.steps.len() >= Draft::MAX_STEPS {
            return Err(beyond(&format!("a scan of more than {} steps", Draft::MAX_STEPS)));
        }
        match expr {
            _ if expr.is_constant() => self.then(&[], &[Step::Constant(self.constant(expr)?)]),
            Expr::Apply(op, operands) => self.operation(*op, operands),
            _ => {
                let is_it = |name: &Name| matches!(expr, Expr::Column(column) if column == name);
                let index = self.columns.iter().position(is_it).and_then(|i| i.try_into().ok());
                self.then(&[], &[Step::Column(index.ok_or_else(|| beyond("so wide a scan"))?)])
            }
        }
    }

    /// Emits `operands`, then `steps`.
    fn then(&mut self, operands: &[&Expr], steps: &[Step]) -> Result<(), Error> {
        operands.iter().try_for_each(|operand| self.emit(operand))?;
        self.steps.extend_from_slice(steps);
        Ok(())
    }

    fn operation(&mut self, op: Op, operands: &[Expr]) -> Result<(), Error> {
        use Step::{Compare, Constant, Not};
        match (op, operands) {
            (Op::Prefix("+"), [x]) => self.emit(x),
            (Op::Prefix("-"), [x]) => {
                self.then(&[&Expr::literal("0"), x], &[Step::Arithmetic(Operator::Subtract)])
            }
            (Op::Prefix("NOT"), [x]) => self.then(&[x], &[Not]),
            (Op::Postfix("ISNULL"), [x]) => self.then(&[x], &[Constant(Value::Null), Step::Is]),
            (Op::Infix("IS"), [x, y]) if *y == Expr::literal("TRUE") => {
                self.then(&[x], &[Not, Constant(Value::Integer(0)), Step::Is])
            }
            (Op::Infix("IS"), [x, y]) if *y == Expr::literal("FALSE") => {
                self.then(&[x], &[Not, Constant(Value::Integer(1)), Step::Is])
            }
            (Op::Infix(name), [x, y]) if let Some(step) = infix(name) => {
                self.then(&[x, y], &[step])
            }
            (Op::Between("BETWEEN"), [x, low, high]) => {
                self.then(&[x, low], &[Compare(Comparison::Less)])?;
                self.then(&[x, high], &[Compare(Comparison::Greater), Step::Or, Not])
            }
            (Op::In("IN"), [x, items @ ..]) => self.among(x, items),
            (Op::Case { base: true }, [base, arms @ ..]) => self.case(Some(base), arms),
            (Op::Case { base: false } | Op::Function("iif" | "if"), _) => self.case(None, operands),
            (Op::Cast(Affinity::Integer), [x]) => self.then(&[x], &[Step::ToInteger]),
            (Op::Cast(Affinity::Real), [x]) => self.then(&[x], &[Step::ToReal]),
            (Op::Function(name), _) => self.function(name, operands),
            _ if let Some(opposite) = opposite(op) => {
                self.operation(opposite, operands)?;
                self.then(&[], &[Not])
            }
            (Op::Cast(affinity), _) => Err(beyond(&format!("CAST to {}", affinity.sql()))),
            (Op::Prefix(name) | Op::Infix(name), _) => Err(beyond(&format!("the operator {name}"))),
            _ => Err(beyond("this expression")),
        }
    }

    fn function(&mut self, name: &str, arguments: &[Expr]) -> Result<(), Error> {
        match (name, arguments) {
            ("abs", [x]) => self.then(&[x], &[Step::Abs]),
            ("floor", [x]) => self.then(&[x], &[Step::Whole(Rounding::Down)]),
            ("ceil" | "ceiling", [x]) => self.then(&[x], &[Step::Whole(Rounding::Up)]),
            ("trunc", [x]) => self.then(&[x], &[Step::Whole(Rounding::TowardZero)]),
            ("round", [x]) => self.then(&[x], &[Step::Round(0)]),
            ("round", [x, places]) => match self.constant(places) {
                Ok(Value::Integer(places)) => {
                    self.then(&[x], &[Step::Round(places.max(0).try_into().unwrap_or(u8::MAX))])
                }
                _ => Err(beyond("round() to other than a constant whole number of places")),
            },
            (CLAMP, [x, low, high]) => self.then(&[high, x, low], &[Step::Greatest, Step::Least]),
            (PAIR, _) => Err(beyond("a covariance or a correlation")),
            ("min", _) => self.fold(arguments, Step::Least),
            ("max", _) => self.fold(arguments, Step::Greatest),
            ("coalesce" | "ifnull", _) => self.fold(arguments, Step::Coalesce),
            ("nullif", [x, y]) => {
                self.case(Some(x), &[y.clone(), Expr::literal("NULL"), x.clone()])
            }
            ("date", [x, modifiers @ ..]) => self.time("%Y-%m-%d".into(), x, modifiers),
            ("strftime", [format, x, modifiers @ ..]) => match self.constant(format) {
                Ok(Value::Text(format)) => self.time(format, x, modifiers),
                _ => Err(beyond("strftime() without a constant format")),
            },
            ("", _) => Err(beyond("a row value")),
            _ => Err(beyond(&format!("the function {name}()"))),
        }
    }

    fn fold(&mut self, operands: &[Expr], step: Step) -> Result<(), Error> {
        for (index, operand) in operands.iter().enumerate() {
            self.emit(operand)?;
            self.steps.extend((index > 0).then(|| step.clone()));
        }
        Ok(())
    }

    fn among(&mut self, subject: &Expr, items: &[Expr]) -> Result<(), Error> {
        let (constants, others): (Vec<_>, Vec<_>) = items.iter().partition(|x| x.is_constant());
        let constants =
            constants.into_iter().map(|x| self.constant(x)).collect::<Result<_, _>>()?;
        self.then(&[subject], &[Step::In(constants)])?;
        let or_equals = [Step::Compare(Comparison::Equal), Step::Or];
        others.into_iter().try_for_each(|item| self.then(&[subject, item], &or_equals))
    }

    /// `arms` is each `WHEN` and its `THEN`, and the `ELSE` if any.
    fn case(&mut self, base: Option<&Expr>, arms: &[Expr]) -> Result<(), Error> {
        let (arms, otherwise) = arms.as_chunks();
        self.emit(otherwise.first().unwrap_or(&Expr::literal("NULL")))?;
        arms.iter().rev().try_for_each(|[when, then]| match base {
            Some(base) => {
                self.then(&[then, base, when], &[Step::Compare(Comparison::Equal), Step::Choose])
            }
            None => self.then(&[then, when], &[Step::Choose]),
        })
    }

    fn time(&mut self, format: String, time: &Expr, modifiers: &[Expr]) -> Result<(), Error> {
        let unix = match modifiers {
            [] => false,
            [Expr::Literal(word)] if word.eq_ignore_ascii_case("'unixepoch'") => true,
            _ => return Err(beyond("a modifier of a time other than 'unixepoch'")),
        };
        let format = TimeFormat::new(format, unix).map_err(|error| match error {
            fleetkey_tally::Error::Limit { .. } => error.into(),
            _ => beyond("a time's format with a field other than %Y %m %d %j %w %u %H %M %S"),
        })?;
        self.then(&[time], &[Step::Time(format)])
    }

    fn constant(&self, expr: &Expr) -> Result<Value, Error> {
        if let Expr::Literal(digits) = expr
            && let Ok(integer) = digits.parse()
        {
            return Ok(Value::Integer(integer));
        }
        let read = |row: &rusqlite::Row<'_>| {
            let value = row.get_ref(0)?;
            // Text that is not UTF-8 would change on its way into the plan.
            let is_exact = match value {
                rusqlite::types::ValueRef::Text(text) => str::from_utf8(text).is_ok(),
                other => other.as_blob().is_err(),
            };
            Ok(is_exact.then(|| value::tallied(value)))
        };
        let value = self
            .db
            .as_ref()
            .and_then(|db| db.query_row(&format!("SELECT {expr}"), [], read).ok()?);
        value.ok_or_else(|| beyond("a constant that is no number, text or null"))
    }
}

fn infix(name: &str) -> Option<Step> {
    Some(match name {
        "AND" => Step::And,
        "OR" => Step::Or,
        "=" => Step::Compare(Comparison::Equal),
        "<" => Step::Compare(Comparison::Less),
        ">" => Step::Compare(Comparison::Greater),
        "IS" => Step::Is,
        "+" => Step::Arithmetic(Operator::Add),
        "-" => Step::Arithmetic(Operator::Subtract),
        "*" => Step::Arithmetic(Operator::Multiply),
        "/" => Step::Arithmetic(Operator::Divide),
        "%" => Step::Arithmetic(Operator::Remainder),
        _ => return None,
    })
}

/// The operation that `op` is the `NOT` of.
fn opposite(op: Op) -> Option<Op> {
    Some(match op {
        Op::Infix("<>") => Op::Infix("="),
        Op::Infix(">=") => Op::Infix("<"),
        Op::Infix("<=") => Op::Infix(">"),
        Op::Infix("IS NOT") => Op::Infix("IS"),
        Op::Postfix("NOTNULL") => Op::Postfix("ISNULL"),
        Op::Between("NOT BETWEEN") => Op::Between("BETWEEN"),
        Op::In("NOT IN") => Op::In("IN"),
        _ => return None,
    })
}

fn beyond(what: &str) -> Error {
    Error::Unsupported(format!("{what} is beyond a portable plan (see docs/sql.md)"))
}
