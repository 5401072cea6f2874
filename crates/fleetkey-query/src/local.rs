//! The parts of a query that each device runs by itself: `WITH`, subqueries and joins.
//!
//! SQLite gets them as they were written. Here they are only vetted, and weighed. SQLite writes out
//! each common table, alias and flattened column wherever it is used, and cannot be stopped while it
//! does, so ten lines could otherwise fill a device's memory before the first step.

use sqlite3_parser::ast;

use crate::Error;
use crate::expr::{MAX_CALLS, MAX_TERMS, Name, TERM_BYTES, index_of, within};
use crate::functions::{self, Aggregate, Called, Function};
use crate::lower::operation;
use crate::tokens::{Kind, Token, deeper};

/// With all that is written out. A scalar function's call counts as [`CALL`] terms.
const MAX_WEIGHT: usize = 2 * MAX_TERMS;
const CALL: usize = MAX_TERMS / MAX_CALLS;
/// With each use of a common table.
const MAX_SELECTS: usize = 256;
const MAX_TABLES: usize = 32;
/// SQLite compiles a window's terms once to sort by them, and once to store them.
const WINDOW_COPIES: usize = 2;

#[derive(Debug)]
pub(crate) struct Local {
    /// The `WITH` clause, or nothing.
    pub with: String,
    pub from: String,
    /// The device's own tables and views among those that it names.
    pub tables: Vec<Name>,
    /// Every word of the query, and so every column that it names.
    pub words: Vec<Name>,
    /// Whether `*` or `NATURAL` reads columns without naming them.
    pub reads_unnamed: bool,
    /// Whether a column with no table before it may differ from one with.
    pub merges_columns: bool,
}

/// What it weighs to name a column. One with no name stands for any.
type Column = (Option<Name>, usize);

struct Vetting<'a> {
    local: Local,
    /// The `WITH` clauses in scope, innermost last.
    common: Vec<&'a [ast::CommonTableExpr<'a>]>,
    /// The common tables that are being written out.
    open: Vec<&'a ast::CommonTableExpr<'a>>,
    /// The columns and aliases in scope.
    columns: Vec<Column>,
    /// What the current `SELECT`'s named windows weigh together.
    windows: usize,
    selects: usize,
    /// How many `SELECT`s are open.
    nesting: usize,
    /// Whether this is a common table's definition, which is copied and not run.
    is_idle: bool,
}

pub(crate) fn vet<'a>(
    select: &'a ast::Select<'a>,
    tokens: &[Token<'_>],
    with: &str,
    from: &str,
) -> Result<Local, Error> {
    let is_natural = |token: &Token<'_>| token.text.eq_ignore_ascii_case("natural");
    let mut local = Local {
        with: with.into(),
        from: from.into(),
        tables: Vec::new(),
        words: Vec::new(),
        reads_unnamed: tokens.iter().any(is_natural),
        merges_columns: tokens
            .iter()
            .any(|token| is_natural(token) || token.kind == Kind::TK_USING),
    };
    for token in
        tokens.iter().filter(|token| token.kind != Kind::TK_INTEGER && token.kind != Kind::TK_FLOAT)
    {
        index_of(&mut local.words, token.name());
    }
    let (common, open, columns) = Default::default();
    let mut vetting = Vetting {
        local,
        common,
        open,
        columns,
        windows: 0,
        selects: 0,
        nesting: 0,
        is_idle: false,
    };
    let (weight, _) = vetting.select(select, 0)?;
    within(
        weight,
        MAX_WEIGHT,
        "terms, with its subqueries and aliases written out wherever they are used",
    )?;
    Ok(vetting.local)
}

/// The name of a table in `FROM`.
pub(crate) fn table_name(table: &ast::SelectTable<'_>) -> Result<Name, Error> {
    match table {
        ast::SelectTable::Table(name, _, None) => qualified(name),
        ast::SelectTable::Table(..) => Err(Error::unsupported("an index hint", "remove it")),
        _ => Err(no_table_functions()),
    }
}

pub(crate) fn alias((ast::As::As(name) | ast::As::Elided(name)): &ast::As<'_>) -> Name {
    Name::from_token(name.0)
}

impl<'a> Vetting<'a> {
    /// Each of these gives a weight, and this one also the columns of its result.
    fn select(
        &mut self,
        select: &'a ast::Select<'a>,
        depth: usize,
    ) -> Result<(usize, Vec<Column>), Error> {
        let (depth, common) = (deeper(deeper(depth)?)?, self.common.len());
        let mut weight = 1_usize;
        self.nesting += 1;
        if let Some(with) = &select.with {
            self.common.push(with.ctes);
            let was_idle = std::mem::replace(&mut self.is_idle, true);
            for table in with.ctes {
                weight = weight.saturating_add(self.select(table.select, depth)?.0);
            }
            self.is_idle = was_idle;
        }
        let order_by = select.order_by.unwrap_or_default();
        let (first, mut columns) = self.arm(&select.body.select, order_by, depth)?;
        weight = weight.saturating_add(first);
        for other in select.body.compounds.iter().flatten() {
            let (more, theirs) = self.arm(&other.select, order_by, depth)?;
            weight = weight.saturating_add(more);
            columns = vec![(None, heaviest(&columns).max(heaviest(&theirs)))];
        }
        let bounds =
            select.limit.iter().flat_map(|limit| [&limit.expr].into_iter().chain(&limit.offset));
        weight = weight.saturating_add(self.exprs(bounds, depth)?);
        self.common.truncate(common);
        self.nesting -= 1;
        Ok((weight, columns))
    }

    fn arm(
        &mut self,
        arm: &'a ast::OneSelect<'a>,
        order_by: &'a [ast::SortedColumn<'a>],
        depth: usize,
    ) -> Result<(usize, Vec<Column>), Error> {
        self.selects += 1;
        within(self.selects, MAX_SELECTS, "SELECTs, counting a WITH table's again for each use")?;
        let (outputs, from, filters, group_by, windows) = match arm {
            ast::OneSelect::Select {
                columns,
                from,
                where_clause,
                group_by,
                having,
                window_clause,
                ..
            } => (
                *columns,
                from,
                [*where_clause, *having],
                group_by.unwrap_or_default(),
                window_clause.unwrap_or_default(),
            ),
            ast::OneSelect::Values(rows) => {
                let (mut weight, mut most) = (0_usize, 1);
                for value in rows.iter().flatten() {
                    let one = self.expr(value, depth)?;
                    (weight, most) = (weight.saturating_add(one), most.max(one));
                }
                return Ok((weight, vec![(None, most)]));
            }
        };
        let (scope, outer_windows, mut conditions) = (self.columns.len(), self.windows, Vec::new());
        let mut weights = Vec::new();
        weights
            .extend(from.as_ref().map(|from| self.from(from, &mut conditions, depth)).transpose()?);

        weights.push(self.name_windows(windows, depth)?);
        let mut columns = Vec::new();
        for output in outputs {
            let ast::ResultColumn::Expr(value, name) = output else {
                self.local.reads_unnamed |= !self.is_idle;
                columns.extend_from_slice(self.columns.get(scope..).unwrap_or_default());
                // SQLite's own limit.
                within(columns.len(), 2000, "columns in one SELECT")?;
                continue;
            };
            columns.push((
                name.as_ref().map(alias).or_else(|| column_name(value)),
                self.expr(value, depth)?,
            ));
        }
        weights.extend(columns.iter().map(|(_, weight)| *weight));

        // The other clauses see aliases too, and in two of them a number is a column's position.
        let aliases = columns.iter().filter(|(name, _)| name.is_some());
        self.columns.extend(aliases.cloned());
        self.name_windows(windows, depth)?;
        weights
            .push(self.exprs(conditions.into_iter().chain(filters.into_iter().flatten()), depth)?);
        for term in group_by.iter().chain(order_by.iter().map(|term| &term.expr)) {
            let least = if column_name(term).is_some() { 0 } else { heaviest(&columns) };
            weights.push(self.expr(term, depth)?.max(least));
        }
        self.columns.truncate(scope);
        self.windows = outer_windows;
        Ok((total(weights), columns))
    }

    /// Brings the clause's columns into scope, and leaves its joins' `conditions` to the caller.
    fn from(
        &mut self,
        from: &'a ast::FromClause<'a>,
        conditions: &mut Vec<&'a ast::Expr<'a>>,
        depth: usize,
    ) -> Result<usize, Error> {
        let (depth, joins) = (deeper(depth)?, || from.joins.iter().flatten());
        let (mut weights, mut columns) = (Vec::new(), Vec::new());
        for table in from.select.into_iter().chain(joins().map(|join| &join.table)) {
            let (weight, more) = match table {
                ast::SelectTable::Select(select, _) => self.select(select, depth)?,
                ast::SelectTable::Sub(inner, _) => {
                    (self.from(inner, conditions, depth)?, Vec::new())
                }
                ast::SelectTable::Table(name, _, None) => self.table(name, depth)?,
                other => return table_name(other).map(|_| 0),
            };
            weights.push(weight);
            columns.extend(more);
        }
        self.columns.extend(columns);
        for join in joins() {
            match &join.constraint {
                Some(ast::JoinConstraint::On(condition)) => conditions.push(condition),
                // Each shared column is compared, and may be chosen from either side.
                Some(ast::JoinConstraint::Using(names)) => {
                    weights
                        .extend(names.iter().map(|name| self.weight_of(&Name::from_token(name.0))));
                }
                None if matches!(join.operator, ast::JoinOperator::TypedJoin(Some(kind)) if kind.contains(ast::JoinType::NATURAL)) =>
                {
                    weights.push(total(self.columns.iter().map(|(_, weight)| *weight)));
                }
                None => {}
            }
        }
        Ok(total(weights))
    }

    fn table(
        &mut self,
        name: &ast::QualifiedName<'_>,
        depth: usize,
    ) -> Result<(usize, Vec<Column>), Error> {
        let wanted = qualified(name)?;
        let mut scopes = self.common.iter().enumerate().rev().filter(|_| name.db_name.is_none());
        let found = scopes.find_map(|(level, tables)| {
            Some((level, tables.iter().find(|table| Name::from_token(table.tbl_name.0) == wanted)?))
        });
        match found {
            _ if self.is_idle => {}
            None => {
                let count = index_of(&mut self.local.tables, wanted) + 1;
                within(count, MAX_TABLES, "tables")?;
            }
            // A recursion reads the rows that it has stored.
            Some((_, table)) if self.open.iter().any(|open| std::ptr::eq(*open, table)) => {}
            Some((level, table)) => {
                let inner = self.common.split_off(level + 1);
                self.open.push(table);
                let (weight, columns) = self.select(table.select, depth)?;
                self.open.pop();
                self.common.extend(inner);
                let renamed = table.columns.map(|_| vec![(None, heaviest(&columns))]);
                return Ok((weight, renamed.unwrap_or(columns)));
            }
        }
        Ok((1, Vec::new()))
    }

    fn exprs(
        &mut self,
        nodes: impl IntoIterator<Item = &'a ast::Expr<'a>>,
        depth: usize,
    ) -> Result<usize, Error> {
        let mut weight = 0_usize;
        for node in nodes {
            weight = weight.saturating_add(self.expr(node, depth)?);
        }
        Ok(weight)
    }

    fn expr(&mut self, node: &'a ast::Expr<'a>, depth: usize) -> Result<usize, Error> {
        use ast::Expr as E;
        let depth = deeper(depth)?;
        let weight = match node {
            E::Literal(
                ast::Literal::String(text) | ast::Literal::Blob(text) | ast::Literal::Numeric(text),
            ) => text.len() / TERM_BYTES,
            E::Literal(_) => 0,
            E::Id(_) | E::Name(_) | E::Qualified(..) | E::DoublyQualified(..) => {
                return Ok(column_name(node).map_or(1, |name| self.weight_of(&name)));
            }
            E::Subquery(select) | E::Exists(select) => self.select(select, depth)?.0,
            E::InSelect { lhs, rhs, .. } => {
                total([self.expr(lhs, depth)?, self.select(rhs, depth)?.0])
            }
            E::InTable { args: Some(_), .. } => return Err(no_table_functions()),
            E::InTable { lhs, rhs, .. } => {
                self.local.reads_unnamed = true;
                total([self.expr(lhs, depth)?, self.table(rhs, depth)?.0])
            }
            _ if let Some(called) = Called::of(node) => self.call(&called, depth)?,
            _ => {
                let is_call = matches!(
                    node,
                    E::Like { .. }
                        | E::Binary(
                            _,
                            ast::Operator::ArrowRight | ast::Operator::ArrowRightShift,
                            _
                        )
                );
                total([self.exprs(operation(node)?.1, depth)?, self.weight_of_call(is_call)])
            }
        };
        Ok(weight.saturating_add(1))
    }

    fn call(&mut self, called: &Called<'a>, depth: usize) -> Result<usize, Error> {
        let function = functions::find(called)?;
        if matches!(function, Function::Aggregate(Aggregate::Devices)) && self.nesting > 1 {
            return Err(Error::unsupported(
                "DEVICES() in a subquery, which sees one device,",
                "use it in the outermost SELECT",
            ));
        }
        let sorted = called.order_by.iter().map(|term| &term.expr);
        let operands =
            self.exprs(called.arguments.iter().chain(sorted).chain(called.filter), depth)?;
        let weight =
            total([operands, self.weight_of_call(matches!(function, Function::Scalar(_)))]);
        let window = match called.over {
            None => return Ok(weight),
            Some(ast::Over::Name(_)) => self.windows,
            Some(ast::Over::Window(window)) => total([
                self.window(window, depth)?,
                window.base.as_ref().map_or(0, |_| self.windows),
            ]),
        };
        Ok(total([weight, window.saturating_mul(WINDOW_COPIES)]))
    }

    fn name_windows(
        &mut self,
        windows: &'a [ast::WindowDef<'a>],
        depth: usize,
    ) -> Result<usize, Error> {
        let weights = windows.iter().map(|named| self.window(&named.window, depth));
        self.windows = total(weights.collect::<Result<Vec<_>, _>>()?);
        Ok(self.windows.saturating_mul(windows.len()))
    }

    fn window(&mut self, window: &'a ast::Window<'a>, depth: usize) -> Result<usize, Error> {
        let bounds = window
            .frame_clause
            .iter()
            .flat_map(|frame| [&frame.start].into_iter().chain(&frame.end));
        let offsets = bounds.filter_map(|bound| match bound {
            ast::FrameBound::Following(rows) | ast::FrameBound::Preceding(rows) => Some(rows),
            _ => None,
        });
        let sorted = window.order_by.unwrap_or_default().iter().map(|term| &term.expr);
        self.exprs(
            window.partition_by.unwrap_or_default().iter().chain(sorted).chain(offsets),
            depth,
        )
    }

    fn weight_of(&self, name: &Name) -> usize {
        // SQLite calls a second `x` `x:1`, and a column that can have no other name `column1`.
        let stem = |name: &Name| name.0.split(':').next().map(str::to_ascii_lowercase);
        let wanted = stem(name).filter(|stem| !stem.starts_with("column"));
        let may_be = |known: &Option<Name>| {
            wanted.is_none() || known.as_ref().is_none_or(|known| stem(known) == wanted)
        };
        let weights =
            self.columns.iter().filter(|(known, _)| may_be(known)).map(|(_, weight)| *weight);
        weights.fold(1 + name.0.len() / TERM_BYTES, usize::max)
    }

    fn weight_of_call(&self, is_call: bool) -> usize {
        if is_call && !self.is_idle { CALL } else { 0 }
    }
}

fn column_name(node: &ast::Expr<'_>) -> Option<Name> {
    use ast::Expr as E;
    match node {
        E::Id(ast::Id(token))
        | E::Name(ast::Name(token))
        | E::Qualified(_, ast::Name(token))
        | E::DoublyQualified(_, _, ast::Name(token)) => Some(Name::from_token(token)),
        _ => None,
    }
}

fn qualified(name: &ast::QualifiedName<'_>) -> Result<Name, Error> {
    match &name.db_name {
        Some(schema) if !Name::from_token(schema.0).is("main") => {
            Err(Error::unsupported("a schema other than main", "name the table alone"))
        }
        _ => Ok(Name::from_token(name.name.0)),
    }
}

fn heaviest(columns: &[Column]) -> usize {
    columns.iter().map(|(_, weight)| *weight).fold(1, usize::max)
}

fn total(weights: impl IntoIterator<Item = usize>) -> usize {
    weights.into_iter().fold(0, usize::saturating_add)
}

fn no_table_functions() -> Error {
    Error::unsupported("a table-valued function", "with --per-device, use VALUES or WITH RECURSIVE")
}
