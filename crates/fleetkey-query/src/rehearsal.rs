//! Has SQLite judge a query on empty tables, so that a slip costs no device an answer.

use rusqlite::Connection;

use crate::expr::{Name, list};
use crate::local::Local;
use crate::split::Split;
use crate::syntax::{Output, Query, Source};
use crate::{Access, Error, sandbox};

/// A rehearsal that has guessed this many columns leaves the rest to the devices.
const MAX_GUESSES: usize = 200;

/// The columns that each of a query's tables is taken to have.
type Tables<'a> = Vec<(&'a Name, Vec<&'a Name>)>;

/// The names of the result's columns. For one table they are SQLite's, which judges the query as
/// written, and its scan. For any other source that is left to [`judge`].
pub(crate) fn headings(query: &Query, split: &Split) -> rusqlite::Result<Vec<String>> {
    let Source::Table(table) = &query.source else {
        let heading = |output: &Output| match output.alias.as_ref().or(output.expr.column()) {
            Some(name) => name.0.clone(),
            None => query.text.get(output.span.clone()).unwrap_or_default().to_owned(),
        };
        return Ok(query.outputs.iter().map(heading).collect());
    };
    let db = stage(&vec![(table, split.columns.iter().collect())])?;
    let headings = db.prepare(&query.text)?.column_names().map(str::to_owned).collect();
    db.prepare(&split.scan)?.exists([])?;
    Ok(headings)
}

/// Refuses a query that no device could run, within `access` if that is given.
///
/// Only devices know which table has which column. So each column that SQLite misses is added where
/// it helps, and a complaint that may come of a wrong guess ends the rehearsal without a refusal.
pub(crate) fn judge(sql: &str, local: &Local, access: Option<&Access>) -> Result<(), Error> {
    let attempt = |tables: &Tables<'_>| {
        let error = stage(tables).and_then(|db| db.prepare(sql).map(drop)).err()?;
        Some((sandbox::lacks_column(&error), crate::error::words(error)))
    };
    let is_granted =
        |table: &Name, column: &Name| access.is_none_or(|all| all.may_read(&table.0, &column.0));
    let mut tables: Tables<'_> = local.tables.iter().map(|table| (table, Vec::new())).collect();
    let mut complaint = attempt(&tables);
    for _ in 0..MAX_GUESSES {
        let Some((is_missing, words)) = complaint else { break };
        let Some(column) = is_missing.then(|| missing(&words, &local.words)).flatten() else {
            let full = local.tables.iter().map(|table| (table, local.words.iter().collect()));
            // A name that is taken for an alias or an outer column makes an aggregate look misplaced.
            let persists = !words.contains("aggregate") && !words.contains("window")
                || attempt(&full.collect()).is_some_and(|(_, same)| same == words);
            let is_sure = persists && !is_missing && !is_doubtful(&words, local);
            return if is_sure { Err(Error::Invalid(words)) } else { Ok(()) };
        };
        // The tables with the column added to some, and what SQLite says then, unless that is no news.
        let add = |wanted: &dyn Fn(&Name) -> bool| {
            let mut tables = tables.clone();
            let lacking =
                tables.iter_mut().filter(|(table, held)| wanted(table) && !held.contains(&column));
            lacking.for_each(|(_, held)| held.push(column));
            let next = attempt(&tables);
            let is_news = next.as_ref().is_none_or(|(_, next)| *next != words);
            is_news.then_some((tables, next))
        };
        let Some(widest) = add(&|table| is_granted(table, column)) else {
            add(&|_| true).ok_or_else(|| Error::Invalid(words.clone()))?;
            let mut closed = local.tables.iter().filter(|table| !is_granted(table, column));
            let helps =
                |one: &&Name| add(&|table| table == *one || is_granted(table, column)).is_some();
            let table = closed.clone().find(helps).or_else(|| closed.next());
            return Err(Error::NotGranted(format!("{}.{}", table.map_or("", |t| &t.0), column.0)));
        };
        let is_clear = |(_, next): &(_, Option<(bool, String)>)| {
            next.as_ref().is_none_or(|(_, next)| !next.starts_with("ambiguous"))
        };
        let open = local.tables.iter().filter(|table| is_granted(table, column));
        let singly = open.filter_map(|one| add(&|table| table == one));
        let Some(guess) = [widest].into_iter().chain(singly).find(is_clear) else { break };
        (tables, complaint) = guess;
    }
    Ok(())
}

/// The one of `names` that SQLite's `words` say is missing.
fn missing<'a>(words: &str, names: &'a [Name]) -> Option<&'a Name> {
    let words = words.to_ascii_lowercase();
    let is_meant = |name: &&Name| {
        let name = name.0.to_ascii_lowercase();
        [format!("column: {name}"), format!(".{name}")].iter().any(|end| words.ends_with(end))
            || [format!("column: \"{name}\" -"), format!("using column {name} -")]
                .iter()
                .any(|part| words.contains(part))
    };
    names.iter().filter(is_meant).max_by_key(|name| name.0.len())
}

/// Whether a complaint may come of tables that have more columns or fewer than the devices'.
fn is_doubtful(words: &str, local: &Local) -> bool {
    let mentions = |any: &[&str]| any.iter().any(|word| words.contains(word));
    mentions(&["ambiguous"]) || local.reads_unnamed && mentions(&["column", "range", "row value"])
}

fn stage(tables: &Tables<'_>) -> rusqlite::Result<Connection> {
    let mut db = sandbox::open()?;
    sandbox::prepare_for_anything(&db)?;
    for (table, columns) in tables {
        let columns = if columns.is_empty() { "rowid".to_owned() } else { list(columns) };
        db.execute(&format!("CREATE TABLE {table} ({columns})"), [])?;
    }
    sandbox::confine(&mut db, sandbox::QUERIER, |_, _| true)?;
    Ok(db)
}
