//! `fleetkey device`: what the owner does with their own rows.

use std::path::PathBuf;

use anyhow::Result;
use fleetkey::Name;
use fleetkey::device::{Answered, Existing, Reply, TableInfo};
use fleetkey::import::{self, Kind};
use serde_json::json;

use crate::context::Context;
use crate::output::{count, note, say_json, time_json};
use crate::sheets::read_sheet;
use crate::table::{self, Format};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add the rows of a CSV or Green Button XML file, all or none; a repeat adds nothing
    Import(Box<Import>),
    /// Run a SELECT over this device's own rows
    Sql {
        /// Any SELECT, in SQLite's dialect
        select: String,
        /// How to print the rows
        #[arg(long, value_enum, default_value = "table")]
        format: Format,
    },
    /// List the tables and views
    Tables,
    /// Define a view, which a querier can be granted in place of a table
    #[command(
        after_help = "Example:\n  fleetkey device view daily 'SELECT date(start) AS day, SUM(value) AS wh FROM readings GROUP BY 1'"
    )]
    View {
        /// The view's name
        name: String,
        /// Its SELECT
        select: String,
    },
    /// Remove a table and its rows, or a view
    Drop {
        /// The table or view
        name: String,
    },
    /// Answer a querier with dummies only, which the relay cannot tell from answers
    OptOut {
        /// The querier's name
        querier: Name,
    },
    /// Undo an opt-out
    OptIn {
        /// The querier's name
        querier: Name,
    },
    /// List the queries that this device has answered
    Queries,
}

#[derive(clap::Args)]
pub struct Import {
    /// The file, or - for standard input
    file: PathBuf,
    /// The table to make or add to
    #[arg(long, default_value = "readings")]
    table: String,
    /// Drop the table first
    #[arg(long)]
    replace: bool,
    /// Add every row, even one that the table has already
    #[arg(long, conflicts_with = "replace")]
    append: bool,
    #[command(flatten)]
    options: import::Options,
}

pub fn run(command: Command, context: &Context) -> Result<()> {
    match command {
        Command::Import(args) => import_file(&args, context)?,
        Command::Sql { select, format } => {
            table::print(&context.device()?.sql(&select)?, format.or_json(context.json))?
        }
        Command::Tables => {
            let describe = |table: TableInfo| match table.view {
                Some(select) => json!({ "name": table.name, "view": select }),
                None => json!({ "name": table.name, "rows": table.rows, "columns": table.columns }),
            };
            let list = context.device()?.tables().into_iter().map(describe).collect();
            table::print_list(list, &["name", "rows", "columns", "view"], context.json)?;
        }
        Command::View { name, select } => context.device()?.create_view(&name, &select)?,
        Command::Drop { name } => context.device()?.drop_table(&name)?,
        Command::OptOut { querier } => {
            let known = context.device()?.opt_out(&querier)?;
            note!("From now on, {querier} gets only dummies from this device.");
            if !known {
                note!(
                    "note: this device has not heard from a querier named {querier} yet; check the spelling"
                );
            }
        }
        Command::OptIn { querier } => {
            context.device()?.opt_in(&querier)?;
            note!("This device answers {querier}, as far as its grants allow.");
        }
        Command::Queries => {
            let list = context.device()?.answered().iter().map(answered_json).collect();
            table::print_list(list, &["at", "querier", "reply", "epsilon", "sql"], context.json)?;
        }
    }
    Ok(())
}

fn import_file(args: &Import, context: &Context) -> Result<()> {
    let sheet = read_sheet(&args.file, &args.options)?;
    let existing = match (args.replace, args.append) {
        (true, _) => Existing::Replace,
        (_, true) => Existing::Append,
        _ => Existing::Skip,
    };
    let imported = context.device()?.import(&args.table, &sheet.columns, &sheet.rows, existing)?;
    if context.json {
        let columns: Vec<_> = sheet
            .columns
            .iter()
            .map(|column| json!({ "name": column.name, "type": type_word(column.kind) }))
            .collect();
        say_json(&json!({
            "table": args.table, "added": imported.added, "skipped": imported.skipped, "rows": imported.total,
            "columns": columns, "notes": sheet.notes, "warnings": sheet.warnings,
        }))?;
    } else {
        sheet.notes.iter().for_each(|understood| note!("{understood}"));
        let columns: Vec<_> = sheet
            .columns
            .iter()
            .map(|column| format!("{} ({})", column.name, type_word(column.kind)))
            .collect();
        note!("columns: {}", columns.join(", "));
        note!(
            "Added {} to {}, which has {} now.",
            count(imported.added, "row"),
            args.table,
            count(imported.total, "row")
        );
        if !sheet.warnings.is_empty() {
            note!(
                "To read this file another way, add --replace too, or its rows will be there twice."
            );
        }
        if imported.skipped > 0 {
            note!(
                "Skipped {} that it had already; --append would add them again.",
                count(imported.skipped, "row")
            );
        }
    }
    Ok(())
}

/// Reads a data file, and prints what the user should check.
fn type_word(kind: Kind) -> &'static str {
    match kind {
        Kind::Integer => "integer",
        Kind::Real => "real",
        Kind::Text => "text",
    }
}

fn answered_json(answered: &Answered) -> serde_json::Value {
    let reply = match answered.reply {
        Reply::Data => "data",
        Reply::OptedOut => "opted-out",
        _ => "dummy",
    };
    json!({
        "id": answered.id.to_string(), "at": time_json(answered.at), "querier": answered.querier.as_str(),
        "reply": reply, "sent": answered.sent, "sql": answered.sql,
        "epsilon": answered.epsilon.map(fleetkey::Epsilon::to_f64),
    })
}
