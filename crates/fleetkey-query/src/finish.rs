//! From the last partial to the result: withhold small groups, then let SQLite do the rest.

use fleetkey_tally::Partial;
use fleetkey_tally::internal::{Collated, Group, Groups, KeyColumn, Screened, Verdict};
use rusqlite::{Connection, params_from_iter};

use crate::expr::list;
use crate::plan::Checked;
use crate::sandbox::{self, Budget, Fault, MAX_HELD_BYTES};
use crate::schema::Affinity;
use crate::split::Layout;
use crate::syntax::Source;
use crate::{Error, LeftOut, MAX_PARTIAL_BYTES, Outcome, Release, Table, Value, value};

pub(crate) fn release(plan: &Checked, partial: Partial, min_group: u32) -> Result<Release, Error> {
    plan.headings()?;
    check_shape(plan, partial.groups.as_ref())?;
    complete(plan, Screened::new(partial, min_group))
}

pub(crate) fn complete(plan: &Checked, screened: Screened) -> Result<Release, Error> {
    let (layout, written) = (&plan.split.layout, plan.headings()?);
    let (answers, left_out) = (screened.answers, LeftOut::of(screened.left_out));
    let withheld_rows = screened.withheld_rows;
    let outcome = match screened.verdict {
        Verdict::MostlyFaults => Outcome::failed(&blame(plan, left_out, answers)),
        Verdict::TooFew => Outcome::TooFew,
        Verdict::Measures { groups, devices, withheld } => {
            check_shape(plan, groups.as_ref())?;
            let groups = groups.unwrap_or_else(|| no_rows(layout));
            let budget = if plan.query.is_extended { sandbox::EXTENDED } else { sandbox::QUERIER };
            match evaluate(layout, &groups, budget) {
                Ok(rows) => {
                    let table = Table { columns: headings(written, layout, &groups.keys), rows };
                    Outcome::Table { table, devices, withheld }
                }
                Err(fault) => Outcome::failed(explain(fault)),
            }
        }
    };

    let mut release = Release { outcome, answers, left_out, withheld_rows, noise: None };
    if release.to_bytes().len() > MAX_PARTIAL_BYTES {
        release.outcome =
            Outcome::failed("the result is larger than 4 MiB; use fewer groups or add a LIMIT");
    }
    Ok(release)
}

/// Runs the last step on no groups, to find at submission what would fail whatever the data.
pub(crate) fn rehearse(layout: &Layout) -> rusqlite::Result<()> {
    let mut db = create(layout, &no_rows(layout).keys)?;
    sandbox::confine(&mut db, sandbox::QUERIER, |_, _| true)?;
    db.prepare(&layout.finish())?.exists([]).map(drop)
}

fn check_shape(plan: &Checked, groups: Option<&Groups>) -> Result<(), Error> {
    let fits = groups.is_none_or(|groups| groups.shape() == plan.shape());
    if fits { Ok(()) } else { Err(Error::Mismatch) }
}

/// Without `GROUP BY`, SQL has one group even when there are no rows.
fn no_rows(layout: &Layout) -> Groups {
    let keys = layout.keys.iter().map(|key| KeyColumn::new(key.collation)).collect();
    let mut groups = Groups::new(keys, layout.measures.clone());
    if layout.keys.is_empty() {
        groups.entry(Vec::new());
    }
    groups
}

fn evaluate(layout: &Layout, groups: &Groups, budget: Budget) -> Result<Vec<Vec<Value>>, Fault> {
    let row = |(key, group): &(Vec<Collated>, Group)| {
        let mut row: Vec<_> = key.iter().map(|part| value::sqlite(part.value.clone())).collect();
        for &(function, measure) in &layout.aggregates {
            row.push(function.finish(group.states.get(measure).ok_or(Fault::Sql)?)?);
        }
        Ok(row)
    };
    let db = merged(layout, &groups.keys, groups.by_key.iter().map(row), budget)?;
    // SQLite puts no bound on a sort, so what it would sort is measured first.
    if let Some(sorted) = &layout.sorted {
        select(&db, sorted)?;
    }
    select(&db, &layout.finish())
}

/// A read-only database whose table `merged` has `rows`: a group's keys, then its aggregates.
pub(crate) fn merged(
    layout: &Layout,
    keys: &[KeyColumn],
    rows: impl Iterator<Item = Result<Vec<Value>, Fault>>,
    budget: Budget,
) -> Result<Connection, Fault> {
    let mut db = create(layout, keys)?;
    let transaction = db.transaction()?;
    let places = list(vec!["?"; layout.keys.len() + layout.aggregates.len()]);
    let mut insert = transaction.prepare(&format!("INSERT INTO merged VALUES ({places})"))?;
    for row in rows {
        insert.execute(params_from_iter(row?))?;
    }
    drop(insert);
    transaction.commit()?;
    sandbox::confine(&mut db, budget, |_, _| true)?;
    Ok(db)
}

pub(crate) fn select(db: &Connection, sql: &str) -> Result<Vec<Vec<Value>>, Fault> {
    sandbox::rows(&mut db.prepare(sql)?, MAX_HELD_BYTES)?.ok_or(Fault::OverBudget)
}

fn create(layout: &Layout, keys: &[KeyColumn]) -> rusqlite::Result<Connection> {
    let db = sandbox::open()?;
    sandbox::prepare_for_anything(&db)?;
    let keys = keys
        .iter()
        .enumerate()
        .map(|(i, key)| format!("k{i} {}", Affinity::common(key.affinities).sql()));
    let aggregates = (0..layout.aggregates.len()).map(|i| format!("a{i}"));
    db.execute(&format!("CREATE TABLE merged ({})", list(keys.chain(aggregates))), [])?;
    Ok(db)
}

/// SQLite names a plain column as its table spells it, which only the devices know.
fn headings(written: &[String], layout: &Layout, keys: &[KeyColumn]) -> Vec<String> {
    let heading = |(written, key): (&String, &Option<usize>)| {
        let declared = key.and_then(|key| keys.get(key)?.spelling.as_ref());
        declared
            .filter(|declared| declared.eq_ignore_ascii_case(written))
            .unwrap_or(written)
            .clone()
    };
    written.iter().zip(&layout.named_after).map(heading).collect()
}

/// Names the commonest fault, from counters and the querier's own words.
fn blame(plan: &Checked, left_out: LeftOut, answers: u64) -> String {
    let LeftOut { too_large, missing_column, over_budget, sql_error, .. } = left_out;
    let most = too_large.max(missing_column).max(over_budget).max(sql_error);
    let cause = if most == missing_column {
        let source = &plan.query.source;
        let columns = match source {
            Source::Table(_) if !plan.split.columns.is_empty() => {
                format!(" (it reads {})", list(plan.split.columns.iter().map(|column| &column.0)))
            }
            _ => String::new(),
        };
        format!(
            "their table {} is missing, or lacks a column that the query reads{columns}; `fleetkey \
             query schema` shows what they have, and text goes in single quotes",
            source.tables().iter().map(|table| &*table.0).collect::<Vec<_>>().join(" or "),
        )
    } else if most == too_large {
        format!(
            "they need an answer size of {} bytes; submit again with that, or with fewer groups \
             or distinct values",
            left_out.answer_size()
        )
    } else if most == over_budget {
        "the query needs more steps, time or memory than a device allows; simplify it".into()
    } else {
        "the query fails on their data; look for an integer overflow, malformed JSON, an alias \
         that is also a column's name, a column that declares a collation, devices whose \
         answers are malformed, or chips that the query is beyond"
            .into()
    };
    format!("{most} of {answers} devices were left out because {cause}")
}

pub(crate) fn explain(fault: Fault) -> &'static str {
    match fault {
        Fault::Overflow => {
            "integer overflow: a SUM does not fit in 64 bits; use TOTAL for a real sum"
        }
        Fault::OverBudget => {
            "computing the result needs more steps, time or memory than a device allows; use \
             fewer groups or simpler expressions"
        }
        Fault::Denied | Fault::MissingTable | Fault::MissingColumn | Fault::Sql => {
            "an expression fails on the merged groups; look for an integer overflow or malformed \
             JSON in the result columns, HAVING and ORDER BY"
        }
    }
}
