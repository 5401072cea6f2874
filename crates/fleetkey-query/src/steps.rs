//! A plan in words, for a dry run.

use fleetkey_tally::internal::Measure;

use crate::split::Split;
use crate::tokens;

/// What runs where.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Steps {
    /// The statement that each device runs.
    pub scan: String,
    /// What its rows are grouped by.
    pub keys: Vec<String>,
    /// What is kept of each group, and merged across devices.
    pub measures: Vec<String>,
}

impl Steps {
    pub(crate) fn of(split: &Split) -> Self {
        let describe = |(measure, input)| {
            let input = plain(&ToString::to_string(input));
            match (measure, &*input) {
                (&Measure::Count, "1") => "the count of rows".into(),
                (Measure::Devices, "1") => "the count of devices".into(),
                (Measure::Count, _) => format!("the count of {input}"),
                (Measure::Devices, _) => format!("the count of devices with {input}"),
                (Measure::Sum, _) => format!("the count and sum of {input}"),
                (Measure::Moments | Measure::Comoments, _) => format!("the moments of {input}"),
                (Measure::Histogram, _) => {
                    format!("each value of {input}, and how often it occurs")
                }
                (Measure::Sketch, _) => format!("a sketch of {input}"),
                (Measure::Min(_), _) => format!("the least {input}"),
                (Measure::Max(_), _) => format!("the greatest {input}"),
                (Measure::Distinct(_), _) => format!("each value of {input}"),
            }
        };
        Self {
            scan: plain(&split.scan),
            keys: split.layout.keys.iter().map(|key| plain(&key.expr.to_string())).collect(),
            measures: split.layout.measures.iter().zip(&split.inputs).map(describe).collect(),
        }
    }
}

/// `sql` without the quotes that its names do not need.
pub(crate) fn plain(sql: &str) -> String {
    let is_word = |name: &str| {
        let scanned = tokens::scan(name).unwrap_or_default();
        matches!(&scanned[..], [one] if one.kind == tokens::Kind::TK_ID && one.name().0 == name)
    };
    let quoted = tokens::scan(sql)
        .unwrap_or_default()
        .into_iter()
        .filter(|token| token.text.starts_with('`'));
    let edits =
        quoted.map(|token| (token.span.clone(), token.name().0)).filter(|(_, name)| is_word(name));
    tokens::splice(sql, edits)
}
