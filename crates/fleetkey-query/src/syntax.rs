//! From text to a [`Query`], refusing whatever a fleet cannot answer.
//!
//! The parser is a port of SQLite's own grammar, so precedence and keywords are SQLite's.

use std::ops::Range;

use fleetkey_tally::CATALOGUE;
use sqlite3_parser::ast::{self, Distinctness};
use sqlite3_parser::lexer::sql::Parser;
use sqlite3_parser::{Bump, FallibleIterator};

use crate::expr::{Expr, Name};
use crate::local::{self, Local};
use crate::lower::Lowering;
use crate::tokens::{self, Kind, Outline, Token};
use crate::{Error, clock};

/// What the text of a query may assume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dialect {
    /// Subqueries, `WITH` and joins are allowed, and run on each device over its own rows.
    pub per_device: bool,
    /// What `'now'` means, in seconds since 1970. Without this it is refused.
    pub now: Option<i64>,
}

/// The outermost `SELECT`, with its names not yet resolved.
#[derive(Debug)]
pub(crate) struct Query {
    /// The whole of it, as devices get it.
    pub text: String,
    pub distinct: bool,
    pub outputs: Vec<Output>,
    pub source: Source,
    pub filter: Option<Expr>,
    pub group_by: Vec<Expr>,
    pub having: Option<Expr>,
    /// Each term with its direction and its place for nulls.
    pub order_by: Vec<(Expr, String)>,
    /// The whole `LIMIT` clause, or nothing.
    pub limit: String,
    /// Whether a device of version 1 could not answer it.
    pub is_extended: bool,
}

#[derive(Debug)]
pub(crate) struct Output {
    pub expr: Expr,
    pub alias: Option<Name>,
    /// As it is written, with any alias.
    pub span: Range<usize>,
}

/// Where a device's rows come from.
#[derive(Debug)]
pub(crate) enum Source {
    Table(Name),
    Local(Local),
}

pub(crate) fn parse(sql: &str, dialect: Dialect) -> Result<Query, Error> {
    // Editors leave a byte order mark, which SQLite skips.
    let sql = sql.trim_start_matches('\u{feff}');
    let tokens = tokens::scan(sql)?;
    let mut edits = clock::edits(&tokens, dialect.now)?;
    if edits.is_empty() {
        return query(sql, &tokens, dialect);
    }
    // A column whose text changes keeps the heading that its author would expect.
    let dialect = Dialect { now: None, ..dialect };
    let timed = parse(&tokens::splice(sql, edits.clone()), dialect)?;
    for (output, span) in timed.outputs.iter().zip(Outline::of(&tokens).outputs) {
        let written = sql.get(span.clone()).unwrap_or_default();
        if output.alias.is_none() && timed.text.get(output.span.clone()) != Some(written) {
            edits.push((span.end..span.end, format!(" AS {}", Name(written.into()))));
        }
    }
    edits.sort_by_key(|(span, _)| span.start);
    parse(&tokens::splice(sql, edits), dialect)
}

impl Source {
    /// The tables and views that it reads.
    pub fn tables(&self) -> &[Name] {
        match self {
            Self::Table(table) => std::slice::from_ref(table),
            Self::Local(local) => &local.tables,
        }
    }

    /// The statement that gives `columns` for each of its rows.
    pub fn select(&self, columns: &str) -> String {
        match self {
            Self::Table(table) => format!("SELECT {columns} FROM main.{table}"),
            Self::Local(Local { with, from, .. }) => {
                format!("{with} SELECT {columns} FROM {from}").trim_start().to_owned()
            }
        }
    }
}

fn query(sql: &str, tokens: &[Token<'_>], dialect: Dialect) -> Result<Query, Error> {
    let arena = Bump::new();
    let whole = select(&arena, sql)?;
    let outline = Outline::of(tokens);
    let text = |span: &Range<usize>| sql.get(span.clone()).unwrap_or_default();
    // The tree keeps no text, so each subquery gives way to a number by which to find it again.
    let places = outline.subqueries.iter().enumerate();
    let reduced =
        tokens::splice(sql, places.map(|(i, span)| (span.clone(), format!("(SELECT {i})"))));
    let outer = if outline.subqueries.is_empty() { whole } else { select(&arena, &reduced)? };

    if outer.body.compounds.is_some() {
        let instead = "submit each part by itself, or with --per-device put them in a subquery";
        return Err(Error::unsupported("UNION, INTERSECT or EXCEPT across devices", instead));
    }
    let ast::OneSelect::Select {
        distinctness,
        columns,
        from: Some(from),
        where_clause,
        group_by,
        having,
        window_clause,
    } = &outer.body.select
    else {
        return Err(Error::unsupported("a query without FROM", "name one table or view"));
    };
    let source = match one_table(outer, from, tokens, &outline) {
        Ok(table) => Source::Table(local::table_name(table)?),
        Err(_) if dialect.per_device => {
            Source::Local(local::vet(whole, tokens, text(&outline.with), text(&outline.from))?)
        }
        Err(what) => {
            return Err(Error::Unsupported(format!(
                "{what} would run on each device by itself, over that device's rows and not the \
                 fleet's; if that is what you mean, add --per-device"
            )));
        }
    };

    let is_local = matches!(source, Source::Local(_));
    let subqueries = outline.subqueries.iter().map(text).collect();
    let mut lower = Lowering::new(subqueries, window_clause.unwrap_or_default(), is_local);
    let bounds =
        outer.limit.iter().flat_map(|limit| [&limit.expr].into_iter().chain(&limit.offset));
    if !lower.exprs(bounds, 0)?.iter().all(Expr::is_constant) {
        return Err(Error::Invalid("LIMIT and OFFSET take constants".into()));
    }
    let outputs =
        columns.iter().zip(outline.outputs.iter().cloned().chain(std::iter::repeat(0..0)));
    let order_by = outer.order_by.unwrap_or_default().iter();
    Ok(Query {
        text: sql.into(),
        distinct: *distinctness == Some(Distinctness::Distinct),
        outputs: outputs
            .map(|(one, span)| output(&mut lower, one, span))
            .collect::<Result<_, _>>()?,
        filter: where_clause.map(|filter| lower.expr(filter, 0)).transpose()?,
        group_by: lower.exprs(group_by.unwrap_or_default(), 0)?,
        having: having.map(|having| lower.expr(having, 0)).transpose()?,
        order_by: order_by.map(|term| lower.order(term, 0)).collect::<Result<_, _>>()?,
        limit: text(&outline.limit).into(),
        is_extended: is_local
            || lower.is_extended
            || source.tables().iter().any(|t| t.is(CATALOGUE)),
        source,
    })
}

fn select<'a>(arena: &'a Bump, sql: &'a str) -> Result<&'a ast::Select<'a>, Error> {
    let mut parser = Parser::new(arena, sql.as_bytes());
    let mut next = || parser.next().map_err(|error| Error::Invalid(error.to_string()));
    match (next()?, next()?) {
        (Some(ast::Cmd::Stmt(ast::Stmt::Select(select))), None) => Ok(select),
        (None, _) => Err(Error::Invalid("the query is empty".into())),
        (_, None) => Err(Error::unsupported("a statement other than SELECT", "queries only read")),
        (_, Some(_)) => Err(Error::unsupported("more than one statement", "submit each by itself")),
    }
}

/// The one table that a query reads, or else what it has that only a device can run.
fn one_table<'a>(
    select: &ast::Select<'a>,
    from: &ast::FromClause<'a>,
    tokens: &[Token<'_>],
    outline: &Outline,
) -> Result<&'a ast::SelectTable<'a>, &'static str> {
    let is_in_table = |[a, b]: &[Token<'_>; 2]| a.kind == Kind::TK_IN && b.kind != Kind::TK_LP;
    match from.select {
        _ if select.with.is_some() => Err("WITH"),
        _ if !outline.subqueries.is_empty() || tokens.array_windows().any(is_in_table) => {
            Err("a subquery")
        }
        Some(table @ (ast::SelectTable::Table(..) | ast::SelectTable::TableCall(..)))
            if from.joins.is_none() =>
        {
            Ok(table)
        }
        _ => Err("a join"),
    }
}

fn output(
    lower: &mut Lowering<'_>,
    column: &ast::ResultColumn<'_>,
    span: Range<usize>,
) -> Result<Output, Error> {
    let ast::ResultColumn::Expr(value, alias) = column else {
        return Err(Error::Unsupported(
            "SELECT * would return devices' rows; select aggregates such as COUNT(*)".into(),
        ));
    };
    Ok(Output { expr: lower.expr(value, 0)?, alias: alias.as_ref().map(local::alias), span })
}
