//! The expressions that a query may use, and their printing as SQL.
//!
//! Every operation prints inside its own parentheses, which SQLite's parser discards, so SQLite
//! rebuilds exactly this tree whatever the precedence.

use std::fmt::{self, Display, Formatter};

use fleetkey_tally::internal::Collation;

use crate::functions::Aggregate;
use crate::schema::Affinity;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Expr {
    /// A constant, in SQL's spelling.
    Literal(String),
    /// An unqualified name, which is a column or else a result column's alias.
    Name(Name),
    Column(Name),
    Apply(Op, Vec<Expr>),
    Aggregate(Box<Call>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Op {
    Prefix(&'static str),
    Postfix(&'static str),
    Infix(&'static str),
    /// `[NOT] BETWEEN`.
    Between(&'static str),
    /// `[NOT] IN`: the subject, then the list.
    In(&'static str),
    /// The base if any, each `WHEN` and its `THEN`, and the `ELSE` if any.
    Case {
        base: bool,
    },
    Cast(Affinity),
    Collate(Collation),
    /// A scalar function, or with no name a row value.
    Function(&'static str),
}

/// A call of an aggregate function. `COUNT(*)` is held as `COUNT(1)`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Call {
    pub function: Aggregate,
    pub distinct: bool,
    pub argument: Expr,
    pub filter: Option<Expr>,
}

/// An identifier without its quotes. Like SQLite's, it is equal to itself in any ASCII case.
#[derive(Clone, Debug)]
pub(crate) struct Name(pub String);

impl Expr {
    pub fn literal(sql: &str) -> Self {
        Self::Literal(sql.to_owned())
    }

    pub fn wrap(self, op: Op) -> Self {
        Self::Apply(op, vec![self])
    }

    /// Calls `visit` on this expression and on every one inside it.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        visit(self);
        match self {
            Self::Apply(_, operands) => operands.iter().for_each(|operand| operand.walk(visit)),
            Self::Aggregate(call) => {
                call.argument.walk(visit);
                call.filter.iter().for_each(|filter| filter.walk(visit));
            }
            Self::Literal(_) | Self::Name(_) | Self::Column(_) => {}
        }
    }

    pub fn contains(&self, test: impl Fn(&Self) -> bool) -> bool {
        let mut found = false;
        self.walk(&mut |expr| found |= test(expr));
        found
    }

    pub fn has_aggregate(&self) -> bool {
        self.contains(|expr| matches!(expr, Self::Aggregate(_)))
    }

    pub fn is_constant(&self) -> bool {
        !self.contains(|expr| !matches!(expr, Self::Literal(_) | Self::Apply(..)))
    }

    /// The expression under any trailing `COLLATE`s, and the one of them that counts.
    pub fn peel_collation(&self) -> (&Self, Option<Collation>) {
        match self {
            Self::Apply(Op::Collate(collation), operands) if let [inner] = &operands[..] => {
                (inner.peel_collation().0, Some(*collation))
            }
            _ => (self, None),
        }
    }

    /// In SQLite the first `COLLATE` anywhere in an expression applies to the whole of it.
    pub fn collation(&self) -> Option<Collation> {
        match self {
            Self::Apply(Op::Collate(collation), _) => Some(*collation),
            Self::Apply(_, operands) => operands.iter().find_map(Self::collation),
            Self::Aggregate(call) => call.argument.collation(),
            Self::Literal(_) | Self::Name(_) | Self::Column(_) => None,
        }
    }

    /// The column whose declared collation reaches this expression: only `CAST` and unary plus
    /// pass one on.
    pub fn collating_column(&self) -> Option<&Name> {
        match self {
            Self::Column(name) => Some(name),
            Self::Apply(Op::Cast(_) | Op::Prefix("+"), operands) => {
                operands.first()?.collating_column()
            }
            _ => None,
        }
    }
}

impl Display for Expr {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Literal(sql) => f.write_str(sql),
            Self::Name(name) | Self::Column(name) => name.fmt(f),
            Self::Apply(op, operands) => write_operation(f, *op, operands),
            // Splitting leaves no aggregate in any statement. SQLite would refuse this one.
            Self::Aggregate(call) => write!(f, "<{:?}>", call.function),
        }
    }
}

fn write_operation(f: &mut Formatter<'_>, op: Op, operands: &[Expr]) -> fmt::Result {
    match (op, operands) {
        (Op::Prefix(op), [x]) => write!(f, "({op} {x})"),
        (Op::Postfix(op), [x]) => write!(f, "({x} {op})"),
        (Op::Infix(op), [x, y]) => write!(f, "({x} {op} {y})"),
        (Op::Between(op), [x, low, high]) => write!(f, "({x} {op} {low} AND {high})"),
        (Op::In(op), [x, items @ ..]) => write!(f, "({x} {op} ({}))", list(items)),
        (Op::Cast(affinity), [x]) => write!(f, "CAST({x} AS {})", affinity.sql()),
        (Op::Collate(collation), [x]) => write!(f, "({x} COLLATE {})", collation.sql()),
        (Op::Function(name), arguments) => write!(f, "{name}({})", list(arguments)),
        (Op::Case { base }, _)
            if let Some((base, rest)) = operands.split_at_checked(base.into()) =>
        {
            write!(f, "CASE {}", list(base))?;
            let (arms, otherwise) = rest.as_chunks();
            arms.iter().try_for_each(|[when, then]| write!(f, " WHEN {when} THEN {then}"))?;
            otherwise.iter().try_for_each(|otherwise| write!(f, " ELSE {otherwise}"))?;
            f.write_str(" END")
        }
        _ => write!(f, "<{op:?}>"),
    }
}

/// The items with commas between them.
pub(crate) fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

impl Name {
    /// Reads an identifier token in any of SQLite's four kinds of quotes, or none.
    pub fn from_token(token: &str) -> Self {
        for quote in ["\"", "`", "'"] {
            if let Some(inner) = token.strip_prefix(quote).and_then(|t| t.strip_suffix(quote)) {
                return Self(inner.replace(&quote.repeat(2), quote));
            }
        }
        Self(token.strip_prefix('[').and_then(|t| t.strip_suffix(']')).unwrap_or(token).to_owned())
    }

    pub fn is(&self, other: &str) -> bool {
        self.0.eq_ignore_ascii_case(other)
    }

    pub fn is_rowid(&self) -> bool {
        ["rowid", "oid", "_rowid_"].iter().any(|name| self.is(name))
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.is(&other.0)
    }
}

/// Backticks, because SQLite reads an unknown name in double quotes as a string.
impl Display for Name {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "`{}`", self.0.replace('`', "``"))
    }
}
