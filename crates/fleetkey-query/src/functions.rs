//! Which functions a query may call. The lists are closed, so that a newer SQLite adds nothing
//! to what a querier can do.

use crate::Error;
use crate::expr::{Expr, Name};
use crate::extensions;

/// The longest `LIKE` or `GLOB` pattern, and the longest set of characters to trim or skip.
/// Their cost is this length times the subject's, in one step that cannot be interrupted.
pub(crate) const MAX_PATTERN_BYTES: u16 = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Aggregate {
    Count,
    Sum,
    Total,
    Avg,
    Min,
    Max,
    Median,
    Variance { sample: bool },
    Deviation { sample: bool },
}

/// The aggregates that the bundled SQLite lacks.
pub(crate) const STATISTICS: [(&str, Aggregate); 7] = [
    ("median", Aggregate::Median),
    ("variance", Aggregate::Variance { sample: true }),
    ("var_samp", Aggregate::Variance { sample: true }),
    ("var_pop", Aggregate::Variance { sample: false }),
    ("stddev", Aggregate::Deviation { sample: true }),
    ("stddev_samp", Aggregate::Deviation { sample: true }),
    ("stddev_pop", Aggregate::Deviation { sample: false }),
];

const CORE: &str = "abs char coalesce concat concat_ws format glob hex if ifnull iif instr length \
    like lower ltrim max min nullif octet_length printf quote replace round rtrim sign soundex \
    substr substring trim typeof unhex unicode unistr unistr_quote upper zeroblob";
const JSON: &str = "json json_array json_array_length json_extract json_object json_quote \
    json_type json_valid";
const DATES: &str = "date datetime julianday strftime time timediff unixepoch";
const UNSTABLE: &str = "changes last_insert_rowid random randomblob sqlite_source_id \
    sqlite_version total_changes";
const UNMERGEABLE: &str = "group_concat string_agg json_group_array json_group_object percentile \
    percentile_cont percentile_disc";

/// The aggregate that `name` means with this many arguments, if it means one.
pub(crate) fn aggregate(name: &Name, arguments: usize) -> Option<Aggregate> {
    Some(match (name.0.to_ascii_lowercase().as_str(), arguments) {
        ("count", _) => Aggregate::Count,
        ("sum", _) => Aggregate::Sum,
        ("total", _) => Aggregate::Total,
        ("avg", _) => Aggregate::Avg,
        ("min", 1) => Aggregate::Min,
        ("max", 1) => Aggregate::Max,
        (name, _) => STATISTICS.iter().find(|(known, _)| *known == name)?.1,
    })
}

/// The name of a scalar function that may be called with these arguments.
pub(crate) fn scalar(name: &Name, arguments: &[Expr]) -> Result<&'static str, Error> {
    let among = |names: &'static str| names.split(' ').find(|known| name.is(known));
    if let Some(name) = among(DATES) {
        return refuse_clock(name, arguments).map(|()| name);
    }
    if let Some(name) = among(CORE).or_else(|| among(JSON)).or_else(|| extensions::math(&name.0)) {
        return refuse_long_set(name, arguments).map(|()| name);
    }
    let instead = if among(UNSTABLE).is_some() {
        "it is not deterministic, so devices would disagree"
    } else if among(UNMERGEABLE).is_some() {
        "the aggregates are COUNT, SUM, TOTAL, AVG, MIN, MAX, MEDIAN, VARIANCE and STDDEV"
    } else {
        "check its spelling against the functions in docs/sql.md"
    };
    Err(Error::unsupported(&format!("the function {}()", name.0), instead))
}

pub(crate) fn clock_error(what: &str) -> Error {
    Error::unsupported(
        what,
        "it depends on each device's clock or time zone, so write the date or the offset itself",
    )
}

fn refuse_clock(function: &str, arguments: &[Expr]) -> Result<(), Error> {
    let after_format = arguments.get(usize::from(function == "strftime")..).unwrap_or_default();
    let Some(time) = after_format.first() else {
        return Err(clock_error(&format!("{function}() without a time")));
    };
    let mentions = |expr: &Expr, word: &str| {
        expr.contains(|e| matches!(e, Expr::Literal(sql) if sql.eq_ignore_ascii_case(word)))
    };
    // 'subsec' is a harmless modifier, but in place of the time it means "now".
    let anywhere = ["'now'", "'localtime'", "'utc'"]
        .into_iter()
        .find(|word| after_format.iter().any(|argument| mentions(argument, word)));
    let as_time = || ["'subsec'", "'subsecond'"].into_iter().find(|word| mentions(time, word));
    match anywhere.or_else(as_time) {
        Some(word) => Err(clock_error(&format!("{word} in {function}()"))),
        None => Ok(()),
    }
}

fn refuse_long_set(function: &str, arguments: &[Expr]) -> Result<(), Error> {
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

fn is_short(set: &Expr) -> bool {
    let limit = usize::from(MAX_PATTERN_BYTES);
    match set {
        Expr::Literal(sql) => sql.len() <= limit + "''".len(),
        Expr::Apply(crate::expr::Op::Function("char"), points) => points.len() <= limit / 4,
        _ => false,
    }
}
