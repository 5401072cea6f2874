//! `fleetkey device import` and `fleetkey device prune`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result};
use fleetkey::device::{Existing, Imported};
use fleetkey::import::{Kind, Options, Sheet};
use fleetkey::{Clock, Time};
use serde_json::json;

use crate::context::{Context, span};
use crate::output::{count, note, say_json};
use crate::sheets::File;

#[derive(clap::Args)]
pub struct Import {
    /// The file, or - for standard input
    file: PathBuf,
    /// The table to make or add to
    #[arg(long, default_value = "readings")]
    table: String,
    /// The columns that tell which reading a row is, so that a later one replaces it; remembered
    #[arg(long, value_name = "COLUMNS", conflicts_with = "append")]
    key: Vec<String>,
    /// Drop the table first, with all that it remembers
    #[arg(long)]
    replace: bool,
    /// Add every row, even one that the table has already
    #[arg(long, conflicts_with = "replace")]
    append: bool,
    #[command(flatten)]
    options: Options,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("age").required(true))]
pub struct Prune {
    /// Delete the rows from before this day, such as 2024-01-31
    #[arg(long, value_name = "DATE", value_parser = day, group = "age")]
    before: Option<Time>,
    /// Delete the rows from before the day that long ago, such as 90d or 3years
    #[arg(long, value_name = "DURATION", value_parser = span, group = "age")]
    keep: Option<Duration>,
    /// The table
    #[arg(long, default_value = "readings")]
    table: String,
    /// The column of dates to go by, if the table has several
    #[arg(long)]
    column: Option<String>,
}

pub fn import(args: Import, context: &Context) -> Result<()> {
    let Import { file, table, key, replace, append, mut options } = args;
    let existing = match (replace, append) {
        (true, _) => Existing::Replace,
        (_, true) => Existing::Append,
        _ => Existing::Skip,
    };
    // A slow pipe must not keep the home locked.
    let file = File::read(&file)?;
    let mut device = context.device()?;
    if !replace {
        options.earlier = device.earlier(&table)?;
    }
    let mut sheet = file.parse(&options)?;
    if !key.is_empty() {
        sheet.key = key.iter().flat_map(|given| names(given, &sheet)).map(String::from).collect();
    }
    let imported = device.import_sheet(&table, &sheet, existing)?;
    let clash = clash(&sheet, imported).inspect(|warning| note!("warning: {warning}"));

    if context.json {
        let columns = sheet.columns.iter();
        let columns: Vec<_> =
            columns.map(|one| json!({ "name": one.name, "type": type_word(one.kind) })).collect();
        return Ok(say_json(&json!({
            "table": table, "added": imported.added, "skipped": imported.skipped, "replaced": imported.replaced,
            "rows": imported.total, "columns": columns, "key": sheet.key, "notes": sheet.notes,
            "warnings": sheet.warnings.iter().chain(&clash).collect::<Vec<_>>(),
        }))?);
    }
    sheet.notes.iter().for_each(|understood| note!("{understood}"));
    let columns: Vec<_> =
        sheet.columns.iter().map(|one| format!("{} ({})", one.name, type_word(one.kind))).collect();
    note!("columns: {}", columns.join(", "));
    if !sheet.key.is_empty() {
        note!("key: {}", sheet.key.join(", "));
    }
    let rows = |number| count(number, "row");
    note!("Added {} to {table}, which has {} now.", rows(imported.added), rows(imported.total));
    if imported.replaced > 0 {
        note!("Replaced {} that the file corrects.", rows(imported.replaced));
    }
    // With earlier rows in the table, that advice would cost them.
    if !sheet.warnings.is_empty() && imported.added == imported.total {
        note!("To read this file another way, add --replace too, or its rows will be there twice.");
    }
    if imported.skipped > 0 {
        note!(
            "Skipped {} that it had already; --append would add them again.",
            rows(imported.skipped)
        );
    }
    Ok(())
}

pub fn prune(args: &Prune, context: &Context) -> Result<()> {
    let kept = args.keep.unwrap_or_default().as_secs();
    let before = args.before.unwrap_or_else(|| Time(Clock::default().now().0.saturating_sub(kept)));
    let mut device = context.device()?;
    let deleted = device.prune(&args.table, args.column.as_deref(), before)?;
    let table =
        device.tables().into_iter().find(|table| table.name.eq_ignore_ascii_case(&args.table));
    let left = table.map_or(0, |table| table.rows);
    if context.json {
        return Ok(say_json(&json!({ "table": args.table, "deleted": deleted, "rows": left }))?);
    }
    note!(
        "Deleted {} from {}, which has {} now.",
        count(deleted, "row"),
        args.table,
        count(left, "row")
    );
    Ok(())
}

/// Commas part the names, unless all that is `given` is one column's name.
fn names<'a>(given: &'a str, sheet: &Sheet) -> Vec<&'a str> {
    if sheet.columns.iter().any(|column| column.name.eq_ignore_ascii_case(given)) {
        return vec![given];
    }
    given.split(',').map(str::trim).collect()
}

fn clash(sheet: &Sheet, imported: Imported) -> Option<String> {
    let rows = count(imported.clashing, "row");
    (imported.clashing > 0).then(|| match sheet.key[..] {
        [] => format!(
            "{rows} came for a time that the table has already, with other values, and both are kept. If the file \
             corrects earlier readings, import it again with --key COLUMNS, naming those that tell one reading from another"
        ),
        _ => format!(
            "{rows} had the key of another row, part of its period, or its readings under another name, and both \
             are kept. That is right for the hour when the clocks go back; otherwise give another --key, or import a \
             file that has the whole period right"
        ),
    })
}

fn day(text: &str) -> Result<Time> {
    let start = humantime::parse_rfc3339(&format!("{text}T00:00:00Z")).ok();
    let since = start.and_then(|start| start.duration_since(std::time::UNIX_EPOCH).ok());
    Ok(Time(since.context("give a day from 1970 on, like 2024-01-31")?.as_secs()))
}

fn type_word(kind: Kind) -> &'static str {
    match kind {
        Kind::Integer => "integer",
        Kind::Real => "real",
        Kind::Text => "text",
    }
}
