//! `fleetkey device`: what the owner does with their own rows.

use anyhow::Result;
use fleetkey::Name;
use fleetkey::device::{Answered, Reply, TableInfo};
use serde_json::json;

use super::import::{Import, Prune, import, prune};
use crate::context::Context;
use crate::output::{note, time_json};
use crate::table::{self, Format};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add the rows of a CSV, Green Button, NEM12, FHIR or GPX file, all or none; a repeat adds nothing
    #[command(after_help = "Example:\n  fleetkey device import usage.csv --key meter,date")]
    Import(Box<Import>),
    /// Delete a table's old rows
    #[command(after_help = "Example:\n  fleetkey device prune --keep 3years")]
    Prune(Prune),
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

pub fn run(command: Command, context: &Context) -> Result<()> {
    match command {
        Command::Import(args) => import(*args, context)?,
        Command::Prune(args) => prune(&args, context)?,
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
