//! Rows as an aligned table, as CSV or as JSON. Text stays text in each.

use std::io::{self, Write as _};

use fleetkey::{Noised, Table, Value};
use serde_json::{Value as Json, json};
use unicode_width::UnicodeWidthStr as _;

use crate::output::{printable, say_json};

/// One long value does not make its whole column wider than this.
const MAX_PADDING: usize = 120;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Json,
}

impl Format {
    /// `--json` is short for `--format json`.
    pub fn or_json(self, json: bool) -> Self {
        if json { Self::Json } else { self }
    }
}

pub fn print(table: &Table, format: Format) -> io::Result<()> {
    match format {
        Format::Table => print_aligned(table, &[]),
        Format::Csv => print_csv(table),
        Format::Json => say_json(&to_json(table)),
    }
}

/// Prints each noisy column with its margins after it: for people rounded, and in CSV in full.
pub fn print_noisy(table: &Table, noise: &Noised, format: Format) -> io::Result<()> {
    let mut wide = Table { columns: Vec::new(), rows: vec![Vec::new(); table.rows.len()] };
    let mut numeric = Vec::new();
    for (place, (name, margins)) in table.columns.iter().zip(&noise.margins).enumerate() {
        let heading = if format == Format::Table { "±".into() } else { format!("{name} margin") };
        numeric.extend(margins.iter().flat_map(|_| [wide.columns.len(), wide.columns.len() + 1]));
        wide.columns.extend([name.clone()].into_iter().chain(margins.as_ref().map(|_| heading)));
        for (index, (cells, row)) in wide.rows.iter_mut().zip(&table.rows).enumerate() {
            let value = row.get(place).cloned().unwrap_or(Value::Null);
            match (value, margins.as_ref().map(|margins| margins.get(index).copied().flatten())) {
                (value, None) => cells.push(value),
                (Value::Real(real), Some(Some(margin))) if format == Format::Table => {
                    cells.extend([real, margin].map(|number| Value::Text(rough(number, margin))));
                }
                (whole, Some(Some(margin))) if format == Format::Table && margin.is_finite() => {
                    cells.extend([whole, Value::Integer(margin.ceil() as i64)]);
                }
                (value, Some(margin)) => {
                    cells.extend([value, margin.map_or(Value::Null, Value::Real)])
                }
            }
        }
    }
    if format == Format::Table { print_aligned(&wide, &numeric) } else { print(&wide, format) }
}

/// `number` with as many decimals as give `margin` two digits.
pub fn rough(number: f64, margin: f64) -> String {
    let decimals = (1.0 - margin.log10().floor()).clamp(0.0, 15.0) as usize;
    format!("{number:.decimals$}")
}

/// Prints JSON objects as they are, or else the named `columns` of them as a table.
pub fn print_list(objects: Vec<Json>, columns: &[&str], json: bool) -> io::Result<()> {
    if json {
        return say_json(&objects.into());
    }
    let cell = |value: &Json| match value {
        Json::Null | Json::Bool(false) => Value::Text(String::new()),
        Json::Bool(true) => Value::Text("yes".into()),
        Json::String(text) => Value::Text(text.clone()),
        Json::Array(texts) => {
            Value::Text(texts.iter().filter_map(Json::as_str).collect::<Vec<_>>().join(", "))
        }
        other => other.as_i64().map_or_else(|| Value::Text(other.to_string()), Value::Integer),
    };
    let row = |object: &Json| columns.iter().map(|column| cell(&object[column])).collect();
    print_aligned(
        &Table {
            columns: columns.iter().map(|&name| name.into()).collect(),
            rows: objects.iter().map(row).collect(),
        },
        &[],
    )
}

pub fn to_json(table: &Table) -> Json {
    let cell = |value: &Value| match value {
        Value::Null => Json::Null,
        Value::Integer(number) => json!(number),
        Value::Real(number) if number.is_finite() => json!(number),
        other => json!(exact(other)),
    };
    let rows: Vec<Vec<Json>> =
        table.rows.iter().map(|row| row.iter().map(cell).collect()).collect();
    json!({ "columns": table.columns, "rows": rows })
}

/// Columns with numbers are set to the right, and so are those in `numeric`.
fn print_aligned(table: &Table, numeric: &[usize]) -> io::Result<()> {
    let heading: Vec<String> = table.columns.iter().map(|name| printable(name).into()).collect();
    let body: Vec<Vec<String>> =
        table.rows.iter().map(|row| row.iter().map(readable).collect()).collect();
    let layout = |column: usize| {
        let widths = body.iter().chain([&heading]).filter_map(|row| Some(row.get(column)?.width()));
        let numeric = numeric.contains(&column)
            || table
                .rows
                .iter()
                .any(|row| matches!(row.get(column), Some(Value::Integer(_) | Value::Real(_))));
        (widths.max().unwrap_or(0).min(MAX_PADDING), numeric)
    };
    let layout: Vec<_> = (0..heading.len()).map(layout).collect();
    let rule = layout.iter().map(|(width, _)| "-".repeat(*width)).collect();

    let mut out = io::BufWriter::new(io::stdout().lock());
    for row in [&heading, &rule].into_iter().chain(&body) {
        let cells = row.iter().zip(&layout).map(|(cell, (width, numeric))| {
            let padding = " ".repeat(width.saturating_sub(cell.width()));
            if *numeric { padding + cell } else { format!("{cell}{padding}") }
        });
        writeln!(out, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
    }
    out.flush()
}

fn print_csv(table: &Table) -> io::Result<()> {
    let at_terminal = io::IsTerminal::is_terminal(&io::stdout());
    let text = |text: &str| inert(&if at_terminal { printable(text) } else { text.into() });
    let cell =
        |value: &Value| if let Value::Text(value) = value { text(value) } else { exact(value) };
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(table.columns.iter().map(|name| text(name)))?;
    for row in &table.rows {
        writer.write_record(row.iter().map(cell))?;
    }
    io::stdout().write_all(&writer.into_inner().map_err(|error| error.into_error())?)
}

/// Puts an apostrophe before text that a spreadsheet would run as a formula.
fn inert(text: &str) -> String {
    let formula =
        text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']);
    if formula && !text.parse().is_ok_and(f64::is_finite) {
        format!("'{text}")
    } else {
        text.into()
    }
}

/// For people: NULL is spelled out, and a real has the 15 digits that are always significant.
fn readable(value: &Value) -> String {
    match value {
        Value::Null => "NULL".into(),
        Value::Real(number) => {
            exact(&Value::Real(format!("{number:.14e}").parse().unwrap_or(*number)))
        }
        other => printable(&exact(other)).into(),
    }
}

fn exact(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::Integer(number) => number.to_string(),
        Value::Real(number) if number.is_infinite() => {
            if *number > 0.0 { "Inf" } else { "-Inf" }.into()
        }
        Value::Real(number) => format!("{number:?}"),
        Value::Text(text) => text.clone(),
        Value::Blob(bytes) => format!("x'{}'", hex::encode(bytes)),
    }
}
