//! From the parser's expressions to ours, for the outermost `SELECT`.

use fleetkey_tally::internal::Collation;
use sqlite3_parser::ast::{self, LikeOperator, Operator, UnaryOperator};

use crate::Error;
use crate::expr::{Call, Expr, Form, MAX_TERMS, Name, Op, within};
use crate::functions::{self, Aggregate, Called, Function};
use crate::schema::Affinity;
use crate::tokens::deeper;

pub(crate) struct Lowering<'a> {
    /// The text of each subquery. In the tree it stands as `SELECT` and its place here.
    subqueries: Vec<&'a str>,
    windows: &'a [ast::WindowDef<'a>],
    /// Whether a column's table is kept. With one table, SQLite checks it and no more is needed.
    qualifies: bool,
    terms: usize,
    /// Whether any expression is new since version 1.
    pub is_extended: bool,
}

impl<'a> Lowering<'a> {
    pub fn new(
        subqueries: Vec<&'a str>,
        windows: &'a [ast::WindowDef<'a>],
        qualifies: bool,
    ) -> Self {
        Self { subqueries, windows, qualifies, terms: 0, is_extended: !windows.is_empty() }
    }

    /// A term of `ORDER BY`, with its direction and its place for nulls.
    pub fn order(
        &mut self,
        term: &ast::SortedColumn<'_>,
        depth: usize,
    ) -> Result<(Expr, String), Error> {
        let direction = if term.order == Some(ast::SortOrder::Desc) { "DESC" } else { "ASC" };
        let nulls = match term.nulls {
            Some(ast::NullsOrder::First) => " NULLS FIRST",
            Some(ast::NullsOrder::Last) => " NULLS LAST",
            None => "",
        };
        Ok((self.expr(&term.expr, depth)?, format!("{direction}{nulls}")))
    }

    pub fn exprs<'b, 'c: 'b>(
        &mut self,
        nodes: impl IntoIterator<Item = &'b ast::Expr<'c>>,
        depth: usize,
    ) -> Result<Vec<Expr>, Error> {
        let mut lowered = Vec::new();
        for node in nodes {
            lowered.push(self.expr(node, depth)?);
        }
        Ok(lowered)
    }

    pub fn expr(&mut self, node: &ast::Expr<'_>, depth: usize) -> Result<Expr, Error> {
        use ast::Expr as E;
        let depth = deeper(depth)?;
        // A named window is written out wherever it is used.
        self.terms += 1;
        within(self.terms, MAX_TERMS, "terms")?;
        match node {
            E::Literal(value) => Ok(literal(value)),
            E::Id(ast::Id(token)) | E::Name(ast::Name(token)) => Ok(word(token)),
            E::Qualified(table, name) | E::DoublyQualified(_, table, name) => {
                let (table, name) = (Name::from_token(table.0), Name::from_token(name.0));
                Ok(if self.qualifies { Expr::Qualified(table, name) } else { Expr::Column(name) })
            }
            E::Parenthesized(items) if let [inner] = &items[..] => self.expr(inner, depth),
            E::Subquery(_) | E::Exists(_) | E::InSelect { .. } | E::InTable { .. } => {
                self.subquery(node, depth)
            }
            _ if let Some(called) = Called::of(node) => self.call(&called, depth),
            _ => {
                let (op, operands) = operation(node)?;
                let applied = Expr::Apply(op, self.exprs(operands, depth)?);
                let negated = matches!(node, E::Like { not: true, .. });
                Ok(if negated { applied.wrap(Op::Prefix("NOT")) } else { applied })
            }
        }
    }

    fn subquery(&mut self, node: &ast::Expr<'_>, depth: usize) -> Result<Expr, Error> {
        use ast::Expr as E;
        let mut form = Form::subquery();
        if let E::InSelect { lhs, not, .. } | E::InTable { lhs, not, .. } = node {
            form.operand(self.expr(lhs, depth)?).text(if *not { " NOT IN " } else { " IN " });
        }
        match node {
            E::Exists(select) => form.text("EXISTS ").text(self.text_of(select)?),
            E::Subquery(select) | E::InSelect { rhs: select, .. } => {
                form.text(self.text_of(select)?)
            }
            E::InTable { rhs, .. } => {
                let schema = if rhs.db_name.is_some() { "main." } else { "" };
                form.text(schema).text(&Name::from_token(rhs.name.0).to_string())
            }
            _ => &mut form,
        };
        Ok(Expr::Form(form.into()))
    }

    fn text_of(&self, select: &ast::Select<'_>) -> Result<&'a str, Error> {
        if let ast::OneSelect::Select { columns: [ast::ResultColumn::Expr(place, _)], .. } =
            &select.body.select
            && let ast::Expr::Literal(ast::Literal::Numeric(place)) = place
            && let Some(text) = place.parse().ok().and_then(|i: usize| self.subqueries.get(i))
        {
            return Ok(text);
        }
        Err(Error::unsupported("a subquery in this place", "move it to WITH"))
    }

    fn call(&mut self, called: &Called<'_>, depth: usize) -> Result<Expr, Error> {
        if !called.order_by.is_empty() {
            return Err(Error::unsupported("ORDER BY inside a function call", "remove it"));
        }
        let function = functions::find(called)?;
        self.is_extended |= called.over.is_some() || !function.is_in_version_1();
        let mut arguments = self.exprs(called.arguments, depth)?;
        let filter = called.filter.map(|filter| self.expr(filter, depth)).transpose()?;
        match (function, called.over) {
            (_, Some(over)) => {
                let mut form = Form::window();
                form.text(&format!("{}(", called.name)).list(arguments).text(")");
                if let Some(filter) = filter {
                    form.text(" FILTER (WHERE ").operand(filter).text(")");
                }
                self.window(over, form.text(" OVER ("), depth)?;
                form.text(")");
                Ok(Expr::Form(form.into()))
            }
            (Function::Scalar(name), None) => Ok(Expr::Apply(Op::Function(name), arguments)),
            (Function::Aggregate(function), None) => {
                let argument = match function {
                    Aggregate::Correlation | Aggregate::Covariance { .. } => {
                        Expr::Apply(Op::Function(functions::PAIR), arguments)
                    }
                    _ => arguments.drain(..).next().unwrap_or_else(|| Expr::literal("1")),
                };
                let call = Call { function, distinct: called.distinct, argument, filter };
                Ok(Expr::Aggregate(call.into()))
            }
            (Function::Local, None) => Err(functions::unmergeable(&called.name)),
        }
    }

    /// Writes out a window, with the named ones that it builds on.
    fn window(&mut self, over: &ast::Over<'_>, form: &mut Form, depth: usize) -> Result<(), Error> {
        let (mut parts, mut base) = match over {
            ast::Over::Window(window) => (vec![*window], window.base.as_ref()),
            ast::Over::Name(name) => (vec![], Some(name)),
        };
        // A definition sees only those before it.
        let mut earlier = self.windows;
        while let Some(name) = base.map(|name| Name::from_token(name.0)) {
            let place = earlier.iter().rposition(|known| Name::from_token(known.name.0) == name);
            let Some((before, [found, ..])) = place.map(|place| earlier.split_at(place)) else {
                return Err(Error::Invalid(format!("no such window: {}", name.0)));
            };
            parts.push(&found.window);
            (earlier, base) = (before, found.window.base.as_ref());
        }
        if let Some(terms) = parts.iter().find_map(|part| part.partition_by) {
            form.text("PARTITION BY ").list(self.exprs(terms, depth)?);
        }
        let order = parts.iter().find_map(|part| part.order_by).unwrap_or_default();
        for (index, term) in order.iter().enumerate() {
            let (term, direction) = self.order(term, depth)?;
            form.text(if index == 0 { " ORDER BY " } else { ", " }).operand(term).text(" ");
            form.text(&direction);
        }
        parts
            .iter()
            .find_map(|part| part.frame_clause.as_ref())
            .map_or(Ok(()), |frame| self.frame(frame, form, depth))
    }

    fn frame(
        &mut self,
        frame: &ast::FrameClause<'_>,
        form: &mut Form,
        depth: usize,
    ) -> Result<(), Error> {
        use ast::FrameBound as B;
        form.text(match frame.mode {
            ast::FrameMode::Groups => " GROUPS",
            ast::FrameMode::Range => " RANGE",
            ast::FrameMode::Rows => " ROWS",
        });
        let end = frame.end.as_ref().unwrap_or(&B::CurrentRow);
        for (word, bound) in [(" BETWEEN ", &frame.start), (" AND ", end)] {
            form.text(word);
            match bound {
                B::CurrentRow => form.text("CURRENT ROW"),
                B::Following(rows) => form.operand(self.expr(rows, depth)?).text(" FOLLOWING"),
                B::Preceding(rows) => form.operand(self.expr(rows, depth)?).text(" PRECEDING"),
                B::UnboundedFollowing => form.text("UNBOUNDED FOLLOWING"),
                B::UnboundedPreceding => form.text("UNBOUNDED PRECEDING"),
            };
        }
        form.text(match frame.exclude {
            None | Some(ast::FrameExclude::NoOthers) => "",
            Some(ast::FrameExclude::CurrentRow) => " EXCLUDE CURRENT ROW",
            Some(ast::FrameExclude::Group) => " EXCLUDE GROUP",
            Some(ast::FrameExclude::Ties) => " EXCLUDE TIES",
        });
        Ok(())
    }
}

/// An operator and its operands.
pub(crate) fn operation<'a, 'b>(
    node: &'a ast::Expr<'b>,
) -> Result<(Op, Vec<&'a ast::Expr<'b>>), Error> {
    use ast::Expr as E;
    Ok(match node {
        E::Unary(op, x) => (Op::Prefix(prefix(*op)), vec![x]),
        E::Binary(x, op, y) => (Op::Infix(infix(*op)), vec![x, y]),
        E::IsNull(x) => (Op::Postfix("ISNULL"), vec![x]),
        E::NotNull(x) => (Op::Postfix("NOTNULL"), vec![x]),
        E::Between { lhs, not, start, end } => {
            (Op::Between(if *not { "NOT BETWEEN" } else { "BETWEEN" }), vec![lhs, start, end])
        }
        E::InList { lhs, not, rhs } => {
            let operands = [*lhs].into_iter().chain(rhs.unwrap_or_default());
            (Op::In(if *not { "NOT IN" } else { "IN" }), operands.collect())
        }
        // As in SQLite, these operators are calls with the pattern first.
        E::Like { lhs, op, rhs, escape, .. } => {
            let name = match op {
                LikeOperator::Like => "like",
                LikeOperator::Glob => "glob",
                _ => return Err(Error::unsupported("REGEXP or MATCH", "use LIKE or GLOB")),
            };
            (Op::Function(name), [*rhs, *lhs].into_iter().chain(*escape).collect())
        }
        E::Case { base, when_then_pairs, else_expr } => {
            let arms = when_then_pairs.iter().flat_map(|(when, then)| [when, then]);
            let operands = base.iter().copied().chain(arms).chain(*else_expr);
            (Op::Case { base: base.is_some() }, operands.collect())
        }
        E::Cast { expr, type_name } => {
            let affinity = type_name.as_ref().map_or(Affinity::Numeric, |t| Affinity::of(t.name));
            (Op::Cast(affinity), vec![expr])
        }
        E::Collate(x, name) => (Op::Collate(collation(name)?), vec![x]),
        E::Parenthesized(items) => (Op::Function(""), items.iter().collect()),
        E::Variable(name) => {
            return Err(Error::unsupported(&format!("the parameter {name}"), "write its value"));
        }
        E::Raise(..) => return Err(Error::unsupported("RAISE", "remove it")),
        _ => return Err(Error::unsupported("this kind of expression", "see docs/sql.md")),
    })
}

fn word(token: &str) -> Expr {
    match ["TRUE", "FALSE"].into_iter().find(|truth| token.eq_ignore_ascii_case(truth)) {
        Some(truth) => Expr::literal(truth),
        None => Expr::Name(Name::from_token(token)),
    }
}

fn literal(value: &ast::Literal<'_>) -> Expr {
    use ast::Literal as L;
    match value {
        L::Numeric(sql) | L::String(sql) | L::Keyword(sql) => Expr::literal(sql),
        L::Blob(hex) => Expr::Literal(format!("x'{hex}'")),
        // The time has been written out by now.
        L::Null | L::CurrentDate | L::CurrentTime | L::CurrentTimestamp => Expr::literal("NULL"),
    }
}

fn collation(token: &str) -> Result<Collation, Error> {
    let name = Name::from_token(token);
    Collation::ALL.into_iter().find(|known| name.is(known.sql())).ok_or_else(|| {
        Error::unsupported(&format!("the collation {}", name.0), "use BINARY, NOCASE or RTRIM")
    })
}

fn prefix(op: UnaryOperator) -> &'static str {
    match op {
        UnaryOperator::BitwiseNot => "~",
        UnaryOperator::Negative => "-",
        UnaryOperator::Not => "NOT",
        UnaryOperator::Positive => "+",
    }
}

fn infix(op: Operator) -> &'static str {
    match op {
        Operator::Add => "+",
        Operator::And => "AND",
        Operator::ArrowRight => "->",
        Operator::ArrowRightShift => "->>",
        Operator::BitwiseAnd => "&",
        Operator::BitwiseOr => "|",
        Operator::Concat => "||",
        Operator::Divide => "/",
        Operator::Equals => "=",
        Operator::Greater => ">",
        Operator::GreaterEquals => ">=",
        Operator::Is => "IS",
        Operator::IsNot => "IS NOT",
        Operator::LeftShift => "<<",
        Operator::Less => "<",
        Operator::LessEquals => "<=",
        Operator::Modulus => "%",
        Operator::Multiply => "*",
        Operator::NotEquals => "<>",
        Operator::Or => "OR",
        Operator::RightShift => ">>",
        Operator::Subtract => "-",
    }
}
