//! Which functions a query may call. The lists are closed, so that a newer SQLite adds nothing
//! to what a querier can do.

use sqlite3_parser::ast::{self, Distinctness};

use crate::expr::Name;
use crate::{Error, extensions};

/// The longest `LIKE` or `GLOB` pattern, and the longest set of characters to trim or skip.
/// Their cost is this length times the subject's, in one step that cannot be interrupted.
pub(crate) const MAX_PATTERN_BYTES: u16 = 256;

#[derive(Clone, Copy)]
pub(crate) enum Function {
    Scalar(&'static str),
    Aggregate(Aggregate),
    /// It needs all its rows in one place: a window's function, or an aggregate that cannot merge.
    Local,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Aggregate {
    Count,
    Devices,
    Sum,
    Total,
    Avg,
    Min,
    Max,
    Median,
    Percentile { percent: f64, approximate: bool },
    Variance { sample: bool },
    Deviation { sample: bool },
    Covariance { sample: bool },
    Correlation,
}

/// A function's call.
pub(crate) struct Called<'a> {
    pub name: Name,
    pub distinct: bool,
    pub arguments: &'a [ast::Expr<'a>],
    pub order_by: &'a [ast::SortedColumn<'a>],
    pub filter: Option<&'a ast::Expr<'a>>,
    pub over: Option<&'a ast::Over<'a>>,
}

/// The aggregates that the bundled SQLite lacks.
pub(crate) const STATISTICS: [(&str, Aggregate); 13] = [
    ("devices", Aggregate::Devices),
    ("median", Aggregate::Median),
    ("percentile", Aggregate::Percentile { percent: 0.0, approximate: false }),
    ("approx_percentile", Aggregate::Percentile { percent: 0.0, approximate: true }),
    ("variance", Aggregate::Variance { sample: true }),
    ("var_samp", Aggregate::Variance { sample: true }),
    ("var_pop", Aggregate::Variance { sample: false }),
    ("stddev", Aggregate::Deviation { sample: true }),
    ("stddev_samp", Aggregate::Deviation { sample: true }),
    ("stddev_pop", Aggregate::Deviation { sample: false }),
    ("covar_samp", Aggregate::Covariance { sample: true }),
    ("covar_pop", Aggregate::Covariance { sample: false }),
    ("corr", Aggregate::Correlation),
];

/// Makes one value of a covariance's two arguments. No query can name it.
pub(crate) const PAIR: &str = "pair";
pub(crate) const CLAMP: &str = "clamp";
pub(crate) const DATES: &str = "date datetime julianday strftime time timediff unixepoch";
const CORE: &str = "abs char coalesce concat concat_ws format glob hex if ifnull iif instr length \
    like lower ltrim max min nullif octet_length printf quote replace round rtrim sign soundex \
    substr substring trim typeof unhex unicode unistr unistr_quote upper zeroblob";
const JSON: &str = "json json_array json_array_length json_extract json_object json_quote \
    json_type json_valid";
const WINDOW: &str = "cume_dist dense_rank first_value lag last_value lead nth_value ntile \
    percent_rank rank row_number";
const UNMERGEABLE: &str = "group_concat string_agg json_group_array json_group_object";

/// Functions that are refused, and what to say to whoever writes them.
const INSTEAD: [(&str, &str); 15] = [
    (
        "changes last_insert_rowid random randomblob rand sqlite_source_id sqlite_version total_changes",
        "it is not deterministic, so devices would disagree",
    ),
    (
        "percentile_cont percentile_disc quantile quantile_cont quantile_disc",
        "write PERCENTILE(x, 95), with a percentage from 0 to 100",
    ),
    (
        "approx_quantile approx_quantiles percentile_approx",
        "write APPROX_PERCENTILE(x, 95), with a percentage from 0 to 100",
    ),
    ("var varp var_p variance_pop variance_samp", "write VAR_SAMP(x) or VAR_POP(x)"),
    ("std stdev stdevp sd", "write STDDEV_SAMP(x) or STDDEV_POP(x)"),
    ("cov covar covariance", "write COVAR_SAMP(x, y) or COVAR_POP(x, y)"),
    ("mean average", "write AVG(x)"),
    ("count_if countif", "write COUNT(*) FILTER (WHERE condition)"),
    ("approx_count_distinct count_distinct", "write COUNT(DISTINCT x), or DEVICES() for devices"),
    (
        "date_trunc datetrunc time_bucket to_char date_format",
        "write date(t) for the day, date(t, 'start of month') for the month, or \
         strftime('%Y-%m-%d %H:00', t) for the hour",
    ),
    (
        "date_part datepart extract year month day hour minute dayofweek weekday",
        "write strftime('%H', t), with %Y, %m, %d, %w or %M for the other parts",
    ),
    ("now today getdate", "write datetime('now') or date('now')"),
    ("dateadd date_add date_sub", "write date(t, '+7 days')"),
    ("datediff date_diff", "write julianday(a) - julianday(b)"),
    ("greatest least", "write max(a, b) or min(a, b)"),
];

/// What a call means, if a query may make it.
pub(crate) fn find(called: &Called<'_>) -> Result<Function, Error> {
    let name = &called.name;
    let among = |names: &'static str| names.split(' ').find(|known| name.is(known));
    if let Some(aggregate) = aggregate(called)? {
        return Ok(Function::Aggregate(aggregate));
    }
    if among(WINDOW).or_else(|| among(UNMERGEABLE)).is_some() {
        return Ok(Function::Local);
    }
    let scalar = [CORE, DATES, JSON, CLAMP].into_iter().find_map(among);
    if let Some(name) = scalar.or_else(|| extensions::math(&name.0)) {
        if called.filter.is_some() || called.over.is_some() {
            return Err(Error::Invalid(format!("{name}() takes no FILTER and no OVER")));
        }
        return refuse_long_set(name, called.arguments).map(|()| Function::Scalar(name));
    }
    let instead = INSTEAD.iter().find(|(names, _)| among(names).is_some());
    let usual = "check its spelling against the functions in docs/sql.md";
    Err(Error::unsupported(&format!("the function {}()", name.0), instead.map_or(usual, |x| x.1)))
}

/// The refusal of a [`Function::Local`] across devices.
pub(crate) fn unmergeable(name: &Name) -> Error {
    if WINDOW.split(' ').any(|known| name.is(known)) {
        return Error::Invalid(format!("{}() needs OVER and a window", name.0));
    }
    Error::unsupported(
        &format!("the function {}() across devices", name.0),
        "the aggregates are COUNT, DEVICES, SUM, TOTAL, AVG, MIN, MAX, MEDIAN, PERCENTILE, \
         VARIANCE, STDDEV, CORR and their kin in docs/sql.md",
    )
}

fn aggregate(called: &Called<'_>) -> Result<Option<Aggregate>, Error> {
    let (name, given) = (called.name.0.to_ascii_lowercase(), called.arguments.len());
    let function = match (name.as_str(), given) {
        ("count", 0) => return Ok(Some(Aggregate::Count)),
        ("count", _) => Aggregate::Count,
        ("sum", _) => Aggregate::Sum,
        ("total", _) => Aggregate::Total,
        ("avg", _) => Aggregate::Avg,
        ("min", 1) => Aggregate::Min,
        ("max", 1) => Aggregate::Max,
        _ if let Some((_, known)) = STATISTICS.iter().find(|(known, _)| *known == name) => *known,
        _ => return Ok(None),
    };
    let invalid = |fault: String| Err(Error::Invalid(fault));
    match (function, called.arguments) {
        _ if given != function.arity() => {
            invalid(format!("wrong number of arguments to function {}()", called.name.0))
        }
        _ if called.distinct && given != 1 => invalid(format!("{name}() takes no DISTINCT")),
        (Aggregate::Devices, _) if called.over.is_some() => {
            invalid("DEVICES() takes no OVER; write SUM(DEVICES()) OVER (...)".into())
        }
        (Aggregate::Percentile { .. }, [_, percent]) => {
            match numeral(percent).and_then(|percent| function.at(percent)) {
                None => {
                    invalid(format!("the second argument of {name}() is a number from 0 to 100"))
                }
                placed => Ok(placed),
            }
        }
        _ => Ok(Some(function)),
    }
}

impl Function {
    pub fn is_in_version_1(self) -> bool {
        match self {
            Self::Scalar(name) => name != CLAMP,
            Self::Aggregate(function) => function.arity() == 1,
            Self::Local => false,
        }
    }
}

impl Aggregate {
    pub fn arity(self) -> usize {
        match self {
            Self::Devices => 0,
            Self::Percentile { .. } | Self::Covariance { .. } | Self::Correlation => 2,
            _ => 1,
        }
    }

    /// The same kind of percentile at `percent`, if that is one.
    pub fn at(self, percent: f64) -> Option<Self> {
        let Self::Percentile { approximate, .. } = self else { return None };
        (0.0..=100.0).contains(&percent).then_some(Self::Percentile { percent, approximate })
    }
}

impl<'a> Called<'a> {
    pub fn of(node: &'a ast::Expr<'a>) -> Option<Self> {
        use ast::Expr as E;
        let (E::FunctionCall { name, filter_over, .. } | E::FunctionCallStar { name, filter_over }) =
            node
        else {
            return None;
        };
        let mut called = Self {
            name: Name::from_token(name.0),
            distinct: false,
            arguments: &[],
            order_by: &[],
            filter: filter_over.as_ref().and_then(|tail| tail.filter_clause),
            over: filter_over.as_ref().and_then(|tail| tail.over_clause),
        };
        if let E::FunctionCall { distinctness, args, order_by, .. } = node {
            called.distinct = *distinctness == Some(Distinctness::Distinct);
            called.arguments = args.unwrap_or_default();
            if let Some(ast::FunctionCallOrder::SortList(terms)) = order_by {
                called.order_by = terms;
            }
        }
        Some(called)
    }
}

fn numeral(node: &ast::Expr<'_>) -> Option<f64> {
    match node {
        ast::Expr::Literal(ast::Literal::Numeric(digits)) => digits.parse().ok(),
        _ => None,
    }
}

fn refuse_long_set(function: &str, arguments: &[ast::Expr<'_>]) -> Result<(), Error> {
    match (function, arguments) {
        ("trim" | "ltrim" | "rtrim" | "unhex", [_, set]) if !is_short(set) => {
            Err(Error::Limit(format!(
                "the second argument of {function}() must be a literal of at most \
                 {MAX_PATTERN_BYTES} bytes, or char() of a few code points"
            )))
        }
        _ => Ok(()),
    }
}

fn is_short(set: &ast::Expr<'_>) -> bool {
    use ast::Literal as L;
    let limit = usize::from(MAX_PATTERN_BYTES);
    match set {
        ast::Expr::Parenthesized(items) if let [inner] = &items[..] => is_short(inner),
        ast::Expr::Literal(L::String(sql) | L::Numeric(sql)) => sql.len() <= limit + "''".len(),
        ast::Expr::Literal(L::Blob(hex)) => hex.len() < limit,
        ast::Expr::Literal(_) => true,
        _ => Called::of(set)
            .is_some_and(|call| call.name.is("char") && call.arguments.len() <= limit / 4),
    }
}
