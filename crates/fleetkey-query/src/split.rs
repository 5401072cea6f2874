//! Splits a query into what each device scans and what is evaluated over the merged groups.
//!
//! `SELECT t, AVG(x) + 1 FROM r WHERE x > 0 GROUP BY t HAVING COUNT(*) > 5` becomes
//!
//! ```sql
//! SELECT t, x, 1 FROM r WHERE x > 0          -- on each device: keys, then the measures' inputs
//! SELECT k0, a0 + 1 FROM merged WHERE a1 > 5 -- at release: one row for each group
//! ```

use fleetkey_tally::internal::{Collation, MAX_AGGREGATES, MAX_KEYS, Measure};

use crate::Error;
use crate::expr::{Call, Expr, MAX_CALLS, MAX_TERMS, Name, Op, TERM_BYTES, index_of, list, within};
use crate::functions::Aggregate;
use crate::syntax::{Query, Source};

#[derive(Debug)]
pub(crate) struct Split {
    /// The devices' statement.
    pub scan: String,
    /// Its `WHERE`.
    pub filter: Option<Expr>,
    /// What it selects after the keys, one for each measure.
    pub inputs: Vec<Expr>,
    /// The columns that it reads.
    pub columns: Vec<Name>,
    /// Names that were taken for aliases. In SQLite a column of that name would come first.
    pub aliases: Vec<Name>,
    /// Columns that are compared here in Rust, in the belief that they declare no collation.
    pub compared: Vec<Expr>,
    /// Whether it calls a scalar function that SQLite lacks.
    pub calls_added: bool,
    pub layout: Layout,
}

/// All that devices must agree on for their partials to mean the same.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Layout {
    pub keys: Vec<Key>,
    pub measures: Vec<Measure>,
    /// What fills `a0`, `a1`...: a function, and the index of the measure that it finishes.
    pub aggregates: Vec<(Aggregate, usize)>,
    /// The parts of the [statement](Self::finish) that gives the result from the table `merged`.
    pub is_distinct: bool,
    pub outputs: Vec<Expr>,
    pub source: String,
    pub ending: String,
    /// If that statement sorts, one that lists what it would hold in memory.
    pub sorted: Option<String>,
    /// For each result column, the key whose declared name it takes.
    pub named_after: Vec<Option<usize>>,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Key {
    pub expr: Expr,
    pub collation: Collation,
}

struct Splitter<'a> {
    query: &'a Query,
    /// Names that are certainly columns.
    known: Vec<Name>,
    aliases: Vec<Name>,
    compared: Vec<Expr>,
    inputs: Vec<Expr>,
    layout: Layout,
    terms: usize,
    calls: usize,
    calls_added: bool,
}

/// Splits `query` for a table that is known to have at least `columns`.
pub(crate) fn split(query: &Query, columns: &[Name]) -> Result<Split, Error> {
    if query.group_by.is_empty() && !query.outputs.iter().any(|output| output.expr.has_aggregate())
    {
        let has_window = query.outputs.iter().any(|output| output.expr.has_window());
        return Err(Error::Unsupported(format!(
            "this query would return devices' rows; select an aggregate such as COUNT(*) or \
             AVG(column), or add GROUP BY{}",
            if has_window {
                "; a window then sees the groups, as in SUM(SUM(x)) OVER ()"
            } else {
                ""
            }
        )));
    }
    // The result columns cannot see aliases, so every name in them is a column.
    let mut known = names_in(query.outputs.iter().map(|output| &output.expr));
    known.extend_from_slice(columns);
    let splitter = Splitter {
        query,
        known,
        aliases: Vec::new(),
        compared: Vec::new(),
        inputs: Vec::new(),
        layout: Layout::default(),
        terms: 0,
        calls: 0,
        calls_added: false,
    };
    splitter.split()
}

impl Layout {
    pub fn finish(&self) -> String {
        let select = if self.is_distinct { "SELECT DISTINCT" } else { "SELECT" };
        format!("{select} {} {} {}", list(&self.outputs), self.source, self.ending)
    }
}

impl Splitter<'_> {
    fn split(mut self) -> Result<Split, Error> {
        let query = self.query;
        let filter = query.filter.as_ref().map(|filter| self.resolve(filter, false)).transpose()?;
        for term in &query.group_by {
            self.add_key(term)?;
        }
        self.add_finish()?;
        within(self.layout.keys.len(), MAX_KEYS, "GROUP BY terms")?;

        let scanned = || self.layout.keys.iter().map(|key| &key.expr).chain(&self.inputs);
        if scanned().chain(&filter).any(Expr::has_window) {
            return Err(Error::Unsupported(
                "a window function here sees the merged groups, so it cannot be in WHERE, GROUP BY \
                 or an aggregate; for a window over each device's rows, put it in a subquery and add \
                 --per-device"
                    .into(),
            ));
        }
        let mut scan = query.source.select(&list(scanned()));
        scan.extend(filter.iter().map(|filter| format!(" WHERE {filter}")));
        let columns = names_in(scanned().chain(&filter));
        let Self { inputs, aliases, compared, calls_added, layout, .. } = self;
        Ok(Split { scan, filter, inputs, columns, aliases, compared, calls_added, layout })
    }

    fn add_key(&mut self, term: &Expr) -> Result<(), Error> {
        let (bare, outer) = term.peel_collation();
        let output = position(bare).map(|n| self.query.outputs.get(n.wrapping_sub(1)));
        let out_of_range = || Error::Invalid(format!("GROUP BY {term} is out of range"));
        let output = output.map(|output| output.ok_or_else(out_of_range)).transpose()?;
        let expr = self.resolve(output.map_or(bare, |output| &output.expr), false)?;
        if expr.has_aggregate() {
            return Err(Error::Invalid("GROUP BY cannot hold an aggregate".into()));
        }
        let collation = outer.unwrap_or_else(|| self.collation_of(&expr));
        self.layout.keys.push(Key { expr: expr.peel_collation().0.clone(), collation });
        Ok(())
    }

    fn add_finish(&mut self) -> Result<(), Error> {
        let query = self.query;
        let mut outputs = Vec::new();
        for output in &query.outputs {
            let expr = self.resolve(&output.expr, true)?;
            let is_named = output.alias.is_none() && expr.column().is_some();
            self.layout.named_after.push(self.key_index(&expr).filter(|_| is_named));
            outputs.push(self.lift(&expr)?);
        }

        let mut source = "FROM merged".to_owned();
        if let Some(having) = &query.having {
            let having = self.resolve(having, true)?;
            source += &format!(" WHERE {}", self.lift(&having)?);
        }

        let (mut order, mut sort_keys) = (Vec::new(), Vec::new());
        for (term, direction) in &query.order_by {
            // Here alone an alias comes before a column, if it is the whole term.
            let (bare, collation) = term.peel_collation();
            let alias = |name| query.outputs.iter().position(|o| o.alias.as_ref() == Some(name));
            let output = if let Expr::Name(name) = bare {
                alias(name).map(|i| i + 1)
            } else {
                position(bare)
            };
            if let Some(output) = output {
                let collate = collation.map(|c| format!("COLLATE {}", c.sql())).unwrap_or_default();
                order.push(format!("{output} {collate} {direction}"));
                continue;
            }
            let term = self.resolve(term, true)?;
            // A constant orders nothing, and once printed might be read as a position.
            if !term.is_constant() {
                let term = self.lift(&term)?;
                order.push(format!("{term} {direction}"));
                sort_keys.push(term);
            }
        }

        if query.distinct || !order.is_empty() {
            let held = list(outputs.iter().chain(&sort_keys));
            self.layout.sorted = Some(format!("SELECT {held} {source}"));
        }
        // Groups are stored in key order, which thus settles ties.
        order.push("rowid".into());
        self.layout.ending = format!("ORDER BY {} {}", list(order), query.limit);
        (self.layout.is_distinct, self.layout.outputs) = (query.distinct, outputs);
        self.layout.source = source;
        Ok(())
    }

    /// Replaces each name by a column, or by the expression that it is an alias of.
    /// `grouped` says whether an aggregate may stand here.
    fn resolve(&mut self, expr: &Expr, grouped: bool) -> Result<Expr, Error> {
        self.charge(expr)?;
        match expr {
            Expr::Name(name) => {
                let outputs = &self.query.outputs;
                let aliased = outputs.iter().find(|output| output.alias.as_ref() == Some(name));
                let may_be_alias = !self.known.contains(name) && !name.is_rowid();
                match aliased.filter(|o| may_be_alias && (grouped || !o.expr.has_aggregate())) {
                    Some(output) => {
                        index_of(&mut self.aliases, name.clone());
                        self.resolve(&output.expr, grouped)
                    }
                    None => Ok(Expr::Column(name.clone())),
                }
            }
            Expr::Aggregate(_) => expr.map(&mut |operand| self.resolve(operand, false)),
            _ => expr.map(&mut |operand| self.resolve(operand, grouped)),
        }
    }

    fn charge(&mut self, expr: &Expr) -> Result<(), Error> {
        self.terms += match expr {
            Expr::Literal(text) | Expr::Name(Name(text)) | Expr::Column(Name(text)) => {
                1 + text.len() / TERM_BYTES
            }
            Expr::Qualified(table, name) => 1 + (table.0.len() + name.0.len()) / TERM_BYTES,
            Expr::Form(form) => 1 + form.texts.iter().map(String::len).sum::<usize>() / TERM_BYTES,
            Expr::Apply(..) | Expr::Aggregate(_) => 1,
        };
        if let Expr::Apply(Op::Function(name) | Op::Infix(name @ ("->" | "->>")), _) = expr {
            self.calls += usize::from(!name.is_empty());
            self.calls_added |= crate::extensions::is_added(name);
        }
        within(self.terms, MAX_TERMS, "terms")?;
        within(self.calls, MAX_CALLS, "calls of scalar functions")
    }

    /// Rewrites an expression over a group's rows as one over its row in `merged`.
    fn lift(&mut self, expr: &Expr) -> Result<Expr, Error> {
        if let Some(index) = self.key_index(expr).filter(|_| !expr.is_constant()) {
            return Ok(stand_in(format!("k{index}"), expr));
        }
        match expr {
            Expr::Aggregate(call) => Ok(stand_in(format!("a{}", self.add_aggregate(call)?), expr)),
            Expr::Form(form) if !form.is_window => Err(Error::Unsupported(
                "a subquery outside an aggregate would give one device's value; put it in an \
                 aggregate or in GROUP BY, or for a figure of the whole fleet use a window, such as \
                 SUM(SUM(x)) OVER ()"
                    .into(),
            )),
            _ if let Some(name) = expr.column() => Err(self.bare_column(name)),
            _ => expr.map(&mut |operand| self.lift(operand)),
        }
    }

    /// Calls that need the same measure, such as `SUM(x)` and `AVG(x)`, share it.
    fn add_aggregate(&mut self, call: &Call) -> Result<usize, Error> {
        let measure = match call.function {
            Aggregate::Min => Measure::Min(self.collation_of(&call.argument)),
            Aggregate::Max => Measure::Max(self.collation_of(&call.argument)),
            _ if call.distinct => Measure::Distinct(self.collation_of(&call.argument)),
            function => function.measure(),
        };
        // Every aggregate skips nulls, so a filter only has to make them.
        let input = match &call.filter {
            Some(filter) => {
                Expr::Apply(Op::Case { base: false }, vec![filter.clone(), call.argument.clone()])
            }
            None => call.argument.clone(),
        };
        let measures = &mut self.layout.measures;
        let shared = measures.iter().zip(&self.inputs).position(|held| held == (&measure, &input));
        let index = shared.unwrap_or(measures.len());
        if shared.is_none() {
            measures.push(measure);
            self.inputs.push(input);
        }
        let column = index_of(&mut self.layout.aggregates, (call.function, index));
        within(column + 1, MAX_AGGREGATES, "aggregates").map(|()| column)
    }

    fn collation_of(&mut self, expr: &Expr) -> Collation {
        if let Some(column) = expr.collating_column() {
            index_of(&mut self.compared, column.clone());
        }
        expr.collation().unwrap_or(Collation::Binary)
    }

    fn key_index(&self, expr: &Expr) -> Option<usize> {
        let keys = || self.layout.keys.iter();
        let is_lax = matches!(&self.query.source, Source::Local(local) if !local.merges_columns);
        let resembling = || keys().position(|key| is_lax && key.expr.resembles(expr));
        keys().position(|key| key.expr == *expr).or_else(resembling)
    }

    fn bare_column(&self, name: &Name) -> Error {
        let shadows = self.query.outputs.iter().any(|output| output.alias.as_ref() == Some(name));
        let hint = if shadows { " (the column hides the alias of the same name)" } else { "" };
        Error::Unsupported(format!(
            "column {}{hint} would give one device's value; add it to GROUP BY or put it in an \
             aggregate (text goes in single quotes)",
            name.0
        ))
    }
}

/// Reads `column` of `merged` with the affinity and the collation that `original` has, since
/// comparisons depend on both.
fn stand_in(column: String, original: &Expr) -> Expr {
    let mut expr = Expr::Column(Name(column));
    if original.column().is_some() {
        return expr;
    }
    // A function's result has neither.
    if !original.is_declared() {
        expr = Expr::Apply(Op::Function("coalesce"), vec![expr, Expr::literal("NULL")]);
    }
    if let Expr::Apply(cast @ Op::Cast(_), _) = original {
        expr = expr.wrap(*cast);
    }
    match original.collation() {
        Some(collation) => expr.wrap(Op::Collate(collation)),
        None => expr,
    }
}

/// The result column that a `GROUP BY` or `ORDER BY` term gives by number. SQLite refuses the
/// numbers that are out of range, so signs need no attention.
fn position(term: &Expr) -> Option<usize> {
    match term {
        Expr::Apply(Op::Prefix("+" | "-"), operands) => position(operands.first()?),
        Expr::Literal(sql) => {
            let digits = sql.to_ascii_lowercase().replace('_', "");
            let (digits, radix) = digits.strip_prefix("0x").map_or((&*digits, 10), |hex| (hex, 16));
            i32::from_str_radix(digits, radix).ok()?.try_into().ok()
        }
        _ => None,
    }
}

fn names_in<'a>(exprs: impl Iterator<Item = &'a Expr>) -> Vec<Name> {
    let mut names = Vec::new();
    for expr in exprs {
        expr.walk(&mut |expr| {
            if let Expr::Name(name) | Expr::Column(name) = expr {
                index_of(&mut names, name.clone());
            }
        });
    }
    names
}
