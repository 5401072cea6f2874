//! The expressions that a query may use, and their printing as SQL.
//!
//! Every operation prints inside its own parentheses, which SQLite's parser discards, so SQLite
//! rebuilds exactly this tree whatever the precedence.

use std::fmt::{self, Display, Formatter};

use fleetkey_tally::internal::Collation;

use crate::Error;
use crate::functions::Aggregate;
use crate::schema::Affinity;

/// This limit and that on calls count an alias or a position as the expression that it stands for.
pub(crate) const MAX_TERMS: usize = 20_000;
/// A long literal or name counts as a further term for every so many bytes.
pub(crate) const TERM_BYTES: usize = 32;
/// SQLite looks at the clock between rows only, so this bounds the time that one row can take.
pub(crate) const MAX_CALLS: usize = 256;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Expr {
    /// A constant, in SQL's spelling.
    Literal(String),
    /// An unqualified name, which is a column or else a result column's alias.
    Name(Name),
    Column(Name),
    /// A table's name and a column's, where there may be several tables.
    Qualified(Name, Name),
    Apply(Op, Vec<Expr>),
    Aggregate(Box<Call>),
    Form(Box<Form>),
}

/// A window function's call, which sees the merged groups, or a subquery, which sees one device.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Form {
    pub is_window: bool,
    /// The SQL before each operand, and after the last.
    pub texts: Vec<String>,
    pub operands: Vec<Expr>,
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
        self.operands().for_each(|operand| operand.walk(visit));
    }

    fn operands(&self) -> impl Iterator<Item = &Self> {
        let (most, last) = match self {
            Self::Apply(_, operands) => (&operands[..], None),
            Self::Form(form) => (&form.operands[..], None),
            Self::Aggregate(call) => (std::slice::from_ref(&call.argument), call.filter.as_ref()),
            Self::Literal(_) | Self::Name(_) | Self::Column(_) | Self::Qualified(..) => {
                (&[][..], None)
            }
        };
        most.iter().chain(last)
    }

    /// The same, with each operand changed.
    pub fn map(&self, change: &mut dyn FnMut(&Self) -> Result<Self, Error>) -> Result<Self, Error> {
        let mut operands = Vec::new();
        for operand in self.operands() {
            operands.push(change(operand)?);
        }
        Ok(match self {
            Self::Apply(op, _) => Self::Apply(*op, operands),
            Self::Form(form) => Self::Form(
                Form { is_window: form.is_window, texts: form.texts.clone(), operands }.into(),
            ),
            Self::Aggregate(call) => {
                let mut operands = operands.into_iter();
                let argument = operands.next().unwrap_or_else(|| Self::literal("1"));
                Self::Aggregate(Call { argument, filter: operands.next(), ..**call }.into())
            }
            Self::Literal(_) | Self::Name(_) | Self::Column(_) | Self::Qualified(..) => {
                self.clone()
            }
        })
    }

    /// Whether the two are equal, but for a table's name before a column in one of them.
    pub fn resembles(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Column(a), Self::Qualified(_, b)) | (Self::Qualified(_, b), Self::Column(a)) => {
                a == b
            }
            (Self::Apply(a, ours), Self::Apply(b, theirs)) => {
                a == b
                    && ours.len() == theirs.len()
                    && ours.iter().zip(theirs).all(|(a, b)| a.resembles(b))
            }
            _ => self == other,
        }
    }

    /// The name of the column that this is.
    pub fn column(&self) -> Option<&Name> {
        match self {
            Self::Name(name) | Self::Column(name) | Self::Qualified(_, name) => Some(name),
            _ => None,
        }
    }

    /// Whether only a device can know its affinity.
    pub fn is_declared(&self) -> bool {
        self.column().is_some() || matches!(self, Self::Form(form) if !form.is_window)
    }

    pub fn has_window(&self) -> bool {
        self.contains(|expr| matches!(expr, Self::Form(form) if form.is_window))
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
            Self::Form(form) if !form.is_window => form.operands.iter().find_map(Self::collation),
            _ => None,
        }
    }

    /// The column whose declared collation reaches this expression: only `CAST` and unary plus
    /// pass one on.
    pub fn collating_column(&self) -> Option<&Self> {
        match self {
            Self::Column(_) | Self::Qualified(..) => Some(self),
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
            Self::Qualified(table, name) => write!(f, "{table}.{name}"),
            Self::Form(form) => form.fmt(f),
            Self::Apply(op, operands) => write_operation(f, *op, operands),
            // Splitting leaves no aggregate in any statement. SQLite would refuse this one.
            Self::Aggregate(call) => write!(f, "<{:?}>", call.function),
        }
    }
}

impl Form {
    pub fn window() -> Self {
        Self { is_window: true, texts: vec![String::new()], operands: Vec::new() }
    }

    pub fn subquery() -> Self {
        Self { is_window: false, ..Self::window() }
    }

    pub fn text(&mut self, sql: &str) -> &mut Self {
        self.texts.last_mut().into_iter().for_each(|text| text.push_str(sql));
        self
    }

    pub fn operand(&mut self, operand: Expr) -> &mut Self {
        self.operands.push(operand);
        self.texts.push(String::new());
        self
    }

    pub fn list(&mut self, operands: Vec<Expr>) -> &mut Self {
        for (index, operand) in operands.into_iter().enumerate() {
            self.text(if index > 0 { ", " } else { "" }).operand(operand);
        }
        self
    }
}

impl Display for Form {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("(")?;
        for (index, text) in self.texts.iter().enumerate() {
            f.write_str(text)?;
            self.operands.get(index).map_or(Ok(()), |operand| operand.fmt(f))?;
        }
        f.write_str(")")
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

/// The index of `item`, which is added if it is new.
pub(crate) fn index_of<T: PartialEq>(items: &mut Vec<T>, item: T) -> usize {
    items.iter().position(|held| *held == item).unwrap_or_else(|| {
        items.push(item);
        items.len() - 1
    })
}

pub(crate) fn within(count: usize, limit: usize, what: &str) -> Result<(), Error> {
    if count <= limit {
        return Ok(());
    }
    Err(Error::Limit(format!("the query has more than {limit} {what}; simplify or divide it")))
}
