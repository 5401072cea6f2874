//! From text to a [`Query`], refusing whatever a fleet cannot answer.
//!
//! The parser is a port of SQLite's own grammar, so precedence and keywords are SQLite's.

use fleetkey_tally::internal::Collation;
use sqlite3_parser::ast::{self, Distinctness, LikeOperator, Operator, UnaryOperator};
use sqlite3_parser::lexer::Scanner;
use sqlite3_parser::lexer::sql::{Parser, TokenType, Tokenizer};
use sqlite3_parser::{Bump, FallibleIterator};

use crate::expr::{Call, Expr, Name, Op};
use crate::schema::Affinity;
use crate::{Error, MAX_SQL_BYTES, functions};

/// How deep expressions may nest. Every walk of the tree recurses, so this bounds the stack.
const MAX_DEPTH: usize = 200;

/// A `SELECT` from one table, with its names not yet resolved.
#[derive(Debug)]
pub(crate) struct Query {
    pub distinct: bool,
    pub outputs: Vec<Output>,
    pub table: Name,
    pub filter: Option<Expr>,
    pub group_by: Vec<Expr>,
    pub having: Option<Expr>,
    /// Each term with its direction and its place for nulls.
    pub order_by: Vec<(Expr, String)>,
    /// The whole `LIMIT` clause, or nothing.
    pub limit: String,
}

#[derive(Debug)]
pub(crate) struct Output {
    pub expr: Expr,
    pub alias: Option<Name>,
}

pub(crate) fn parse(sql: &str) -> Result<Query, Error> {
    if sql.len() > MAX_SQL_BYTES {
        let length = sql.len();
        return Err(Error::Limit(format!(
            "the query is {length} bytes long; shorten it to {MAX_SQL_BYTES}"
        )));
    }
    if sql.contains('\0') {
        return Err(Error::Invalid("the query holds a NUL character".into()));
    }
    let limit = scan(sql)?;
    let arena = Bump::new();
    let mut parser = Parser::new(&arena, sql.as_bytes());
    let mut next = || parser.next().map_err(|error| Error::Invalid(error.to_string()));
    match (next()?, next()?) {
        (Some(ast::Cmd::Stmt(ast::Stmt::Select(select))), None) => query(select, limit),
        (None, _) => Err(Error::Invalid("the query is empty".into())),
        (_, None) => Err(Error::unsupported("a statement other than SELECT", "queries only read")),
        (_, Some(_)) => Err(Error::unsupported("more than one statement", "submit each by itself")),
    }
}

/// Bounds the parentheses before any tree is built, and finds the `LIMIT` clause. That is kept as
/// written because the parser's tree does not tell `LIMIT 1, 2` from `LIMIT 1 OFFSET 2`.
fn scan(sql: &str) -> Result<&str, Error> {
    let mut scanner = Scanner::new(Tokenizer::new());
    let (mut depth, mut start, mut end) = (0_usize, None, 0);
    loop {
        let scanned = scanner.scan(sql.as_bytes()).map_err(|e| Error::Invalid(e.to_string()))?;
        let (from, Some((_, token)), to) = scanned else {
            return Ok(start.and_then(|start| sql.get(start..end)).unwrap_or_default());
        };
        match token {
            TokenType::TK_SEMI => continue,
            TokenType::TK_LP => depth = deeper(depth)?,
            TokenType::TK_RP => depth = depth.saturating_sub(1),
            TokenType::TK_LIMIT => start = Some(from),
            _ => {}
        }
        end = to;
    }
}

fn query(select: &ast::Select<'_>, limit: &str) -> Result<Query, Error> {
    if select.with.is_some() {
        return Err(needs_view("WITH"));
    }
    if select.body.compounds.is_some() {
        return Err(Error::unsupported("UNION, INTERSECT or EXCEPT", "submit each part by itself"));
    }
    let ast::OneSelect::Select {
        distinctness,
        columns,
        from: Some(from),
        where_clause,
        group_by,
        having,
        window_clause,
    } = &select.body.select
    else {
        return Err(Error::unsupported("a query without FROM", "name one table or view"));
    };
    if window_clause.is_some() {
        return Err(no_windows());
    }
    for bound in
        select.limit.iter().flat_map(|limit| [&limit.expr].into_iter().chain(&limit.offset))
    {
        if !expr(bound, 0)?.is_constant() {
            return Err(Error::Invalid("LIMIT and OFFSET take constants".into()));
        }
    }
    Ok(Query {
        distinct: *distinctness == Some(Distinctness::Distinct),
        table: table(from)?,
        outputs: columns.iter().map(output).collect::<Result<_, _>>()?,
        filter: where_clause.map(|filter| expr(filter, 0)).transpose()?,
        group_by: exprs(group_by.unwrap_or_default(), 0)?,
        having: having.map(|having| expr(having, 0)).transpose()?,
        order_by: select
            .order_by
            .unwrap_or_default()
            .iter()
            .map(order)
            .collect::<Result<_, _>>()?,
        limit: limit.to_owned(),
    })
}

fn table(from: &ast::FromClause<'_>) -> Result<Name, Error> {
    if from.joins.is_some() {
        return Err(needs_view("a join"));
    }
    match from.select {
        Some(ast::SelectTable::Table(name, _, None)) => match &name.db_name {
            Some(schema) if !Name::from_token(schema.0).is("main") => {
                Err(Error::unsupported("a schema other than main", "name the table alone"))
            }
            _ => Ok(Name::from_token(name.name.0)),
        },
        Some(ast::SelectTable::Table(..)) => Err(Error::unsupported("an index hint", "remove it")),
        Some(ast::SelectTable::TableCall(..)) => Err(needs_view("a table-valued function")),
        _ => Err(needs_view("a subquery")),
    }
}

fn output(column: &ast::ResultColumn<'_>) -> Result<Output, Error> {
    let ast::ResultColumn::Expr(value, alias) = column else {
        return Err(Error::Unsupported(
            "SELECT * would return devices' rows; select aggregates such as COUNT(*)".into(),
        ));
    };
    let alias =
        alias.as_ref().map(|(ast::As::As(name) | ast::As::Elided(name))| Name::from_token(name.0));
    Ok(Output { expr: expr(value, 0)?, alias })
}

fn order(term: &ast::SortedColumn<'_>) -> Result<(Expr, String), Error> {
    let direction = if term.order == Some(ast::SortOrder::Desc) { "DESC" } else { "ASC" };
    let nulls = match term.nulls {
        Some(ast::NullsOrder::First) => " NULLS FIRST",
        Some(ast::NullsOrder::Last) => " NULLS LAST",
        None => "",
    };
    Ok((expr(&term.expr, 0)?, format!("{direction}{nulls}")))
}

fn exprs<'a, 'b: 'a>(
    nodes: impl IntoIterator<Item = &'a ast::Expr<'b>>,
    depth: usize,
) -> Result<Vec<Expr>, Error> {
    let mut lowered = Vec::new();
    for node in nodes {
        lowered.push(expr(node, depth)?);
    }
    Ok(lowered)
}

fn expr(node: &ast::Expr<'_>, depth: usize) -> Result<Expr, Error> {
    use ast::Expr as E;
    let depth = deeper(depth)?;
    match node {
        E::Literal(value) => literal(value),
        E::Id(ast::Id(token)) | E::Name(ast::Name(token)) => Ok(word(token)),
        // SQLite checks the qualifiers against the stand-in table.
        E::Qualified(_, name) | E::DoublyQualified(_, _, name) => {
            Ok(Expr::Column(Name::from_token(name.0)))
        }
        E::Parenthesized(items) if let [inner] = &items[..] => expr(inner, depth),
        E::FunctionCall { order_by: Some(_), .. } => {
            Err(Error::unsupported("ORDER BY inside a function call", "remove it"))
        }
        E::FunctionCall { name, distinctness, args, filter_over, .. } => {
            let distinct = *distinctness == Some(Distinctness::Distinct);
            call(
                name.0,
                distinct,
                exprs(args.unwrap_or_default(), depth)?,
                filter_over.as_ref(),
                depth,
            )
        }
        E::FunctionCallStar { name, filter_over } => {
            call(name.0, false, vec![], filter_over.as_ref(), depth)
        }
        _ => {
            let (op, operands) = operation(node)?;
            let applied = Expr::Apply(op, exprs(operands, depth)?);
            let negated = matches!(node, E::Like { not: true, .. });
            Ok(if negated { applied.wrap(Op::Prefix("NOT")) } else { applied })
        }
    }
}

fn operation<'a, 'b>(node: &'a ast::Expr<'b>) -> Result<(Op, Vec<&'a ast::Expr<'b>>), Error> {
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
        _ => return Err(needs_view("a subquery")),
    })
}

fn call(
    token: &str,
    distinct: bool,
    mut arguments: Vec<Expr>,
    tail: Option<&ast::FunctionTail<'_>>,
    depth: usize,
) -> Result<Expr, Error> {
    if tail.is_some_and(|tail| tail.over_clause.is_some()) {
        return Err(no_windows());
    }
    let name = Name::from_token(token);
    let filter = tail.and_then(|tail| tail.filter_clause).map(|e| expr(e, depth)).transpose()?;
    // SQLite checks the rest: too few arguments, and where FILTER may stand.
    match functions::aggregate(&name, arguments.len()) {
        Some(_) if arguments.len() > 1 => {
            Err(Error::Invalid(format!("wrong number of arguments to function {}()", name.0)))
        }
        Some(function) => {
            let argument = arguments.pop().unwrap_or_else(|| Expr::literal("1"));
            Ok(Expr::Aggregate(Box::new(Call { function, distinct, argument, filter })))
        }
        None => Ok(Expr::Apply(Op::Function(functions::scalar(&name, &arguments)?), arguments)),
    }
}

fn word(token: &str) -> Expr {
    match ["TRUE", "FALSE"].into_iter().find(|truth| token.eq_ignore_ascii_case(truth)) {
        Some(truth) => Expr::literal(truth),
        None => Expr::Name(Name::from_token(token)),
    }
}

fn literal(value: &ast::Literal<'_>) -> Result<Expr, Error> {
    use ast::Literal as L;
    match value {
        L::Numeric(sql) | L::String(sql) | L::Keyword(sql) => Ok(Expr::literal(sql)),
        L::Blob(hex) => Ok(Expr::Literal(format!("x'{hex}'"))),
        L::Null => Ok(Expr::literal("NULL")),
        L::CurrentDate => Err(functions::clock_error("CURRENT_DATE")),
        L::CurrentTime => Err(functions::clock_error("CURRENT_TIME")),
        L::CurrentTimestamp => Err(functions::clock_error("CURRENT_TIMESTAMP")),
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

fn deeper(depth: usize) -> Result<usize, Error> {
    if depth < MAX_DEPTH {
        return Ok(depth + 1);
    }
    Err(Error::Limit(format!(
        "an expression nests more than {MAX_DEPTH} deep; simplify it, or use IN for a chain of ORs"
    )))
}

fn needs_view(what: &str) -> Error {
    Error::unsupported(what, "a query reads one table or view on each device")
}

fn no_windows() -> Error {
    Error::unsupported("a window function", "use GROUP BY, and compute it from the result")
}
