//! A query as SQLite's tokens. They show where each part of it stands, which the parser's tree does not.

use std::ops::Range;

use sqlite3_parser::lexer::Scanner;
pub(crate) use sqlite3_parser::lexer::sql::TokenType as Kind;
use sqlite3_parser::lexer::sql::Tokenizer;

use crate::expr::Name;
use crate::{Error, MAX_SQL_BYTES};

/// How deep expressions may nest. Every walk of the tree recurses, so this bounds the stack.
const MAX_DEPTH: usize = 200;

pub(crate) struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub span: Range<usize>,
    /// How many parentheses are around it. A parenthesis is not inside itself.
    depth: usize,
}

/// The places of the outermost `SELECT`'s parts.
#[derive(Default)]
pub(crate) struct Outline {
    /// All that comes before it.
    pub with: Range<usize>,
    pub outputs: Vec<Range<usize>>,
    /// What follows `FROM`.
    pub from: Range<usize>,
    /// The whole clause. The tree does not tell `LIMIT 1, 2` from `LIMIT 1 OFFSET 2`.
    pub limit: Range<usize>,
    /// Each subquery that is in no other, with its parentheses.
    pub subqueries: Vec<Range<usize>>,
}

/// Bounds the length and the parentheses, before any tree is built.
pub(crate) fn scan(sql: &str) -> Result<Vec<Token<'_>>, Error> {
    if sql.len() > MAX_SQL_BYTES {
        let length = sql.len();
        return Err(Error::Limit(format!(
            "the query is {length} bytes long; shorten it to {MAX_SQL_BYTES}"
        )));
    }
    if sql.contains('\0') {
        return Err(Error::Invalid("the query holds a NUL character".into()));
    }
    let (mut scanner, mut tokens, mut depth) =
        (Scanner::new(Tokenizer::new()), Vec::new(), 0_usize);
    loop {
        let scanned = scanner.scan(sql.as_bytes()).map_err(|e| Error::Invalid(e.to_string()))?;
        let (from, Some((_, kind)), to) = scanned else { return Ok(tokens) };
        if kind == Kind::TK_RP {
            depth = depth.saturating_sub(1);
        }
        if kind != Kind::TK_SEMI {
            let text = sql.get(from..to).unwrap_or_default();
            tokens.push(Token { kind, text, span: from..to, depth });
        }
        if kind == Kind::TK_LP {
            depth = deeper(depth)?;
        }
    }
}

pub(crate) fn deeper(depth: usize) -> Result<usize, Error> {
    if depth < MAX_DEPTH {
        return Ok(depth + 1);
    }
    Err(Error::Limit(format!(
        "an expression nests more than {MAX_DEPTH} deep; simplify it, or use IN for a chain of ORs"
    )))
}

/// `sql` with each of the spans, which are in order, replaced.
pub(crate) fn splice(sql: &str, edits: impl IntoIterator<Item = (Range<usize>, String)>) -> String {
    let (mut spliced, mut done) = (String::new(), 0);
    for (span, text) in edits {
        spliced.extend([sql.get(done..span.start).unwrap_or_default(), &text]);
        done = span.end;
    }
    spliced + sql.get(done..).unwrap_or_default()
}

impl Token<'_> {
    /// What it would name. Most keywords can be names too.
    pub fn name(&self) -> Name {
        Name::from_token(self.text)
    }
}

impl Outline {
    /// `tokens` must be those of a `SELECT` that parses.
    pub fn of(tokens: &[Token<'_>]) -> Self {
        use Kind::*;
        let kind = |index: usize| tokens.get(index).map(|token| token.kind);
        let top = || (0..tokens.len()).filter(|index| tokens[*index].depth == 0);
        let span = |indexes: Range<usize>| match tokens.get(indexes) {
            Some(some @ [first, ..]) => first.span.start..some.last().unwrap_or(first).span.end,
            _ => 0..0,
        };
        let opens_clause = |index: &usize| match tokens[*index].kind {
            // Not that of `IS DISTINCT FROM`.
            TK_FROM => kind(index.wrapping_sub(1)) != Some(TK_DISTINCT),
            // It may also be a name.
            TK_WINDOW => kind(index + 2) == Some(TK_AS) && kind(index + 3) == Some(TK_LP),
            other => {
                matches!(other, TK_SELECT | TK_WHERE | TK_GROUP | TK_HAVING | TK_ORDER | TK_LIMIT)
            }
        };
        let starts: Vec<_> = top().filter(opens_clause).chain([tokens.len()]).collect();

        let mut outline = Self::default();
        for &[start, end] in starts.array_windows() {
            match tokens[start].kind {
                TK_SELECT => {
                    outline.with = span(0..start);
                    let mut first = start + 1;
                    first += usize::from(matches!(kind(first), Some(TK_DISTINCT | TK_ALL)));
                    let is_comma =
                        |i: &usize| (start..end).contains(i) && kind(*i) == Some(TK_COMMA);
                    for next in top().filter(is_comma).chain([end]) {
                        outline.outputs.push(span(first..next));
                        first = next + 1;
                    }
                }
                TK_FROM => outline.from = span(start + 1..end),
                TK_LIMIT => outline.limit = span(start..end),
                _ => {}
            }
        }
        let mut after = 0;
        for (index, token) in tokens.iter().enumerate() {
            let is_select = matches!(kind(index + 1), Some(TK_SELECT | TK_WITH | TK_VALUES));
            if index >= after && token.kind == TK_LP && is_select {
                let closes = |end: &usize| tokens[*end].depth == token.depth;
                after = (index + 1..tokens.len()).find(closes).map_or(tokens.len(), |end| end + 1);
                outline.subqueries.push(span(index..after));
            }
        }
        outline
    }
}
