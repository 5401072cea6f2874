//! `simulate`, which does what `fleetkey simulate` does with a query.

use anyhow::{Context as _, Result, bail};
use fleetkey::import::{Cell, Column, Kind};
use fleetkey::querier::Report;
use fleetkey::{Mode, Suite};
use fleetkey_simulate::{Data, Event, Scenario, Table};
use pyo3::prelude::*;

use crate::Question;
use crate::work::{self, Caller, Reported};

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Fleet {
    /// Each table's name and columns.
    tables: Vec<(String, Vec<(String, Values)>)>,
    device_column: Option<String>,
    min_group: u32,
    classes: Option<u32>,
    online: f64,
    seed: u64,
    mode: Option<String>,
    confirm: bool,
    suite: String,
    preshared: bool,
}

/// A column is of the first of these kinds that holds all its values.
#[derive(FromPyObject)]
enum Values {
    Integers(Vec<Option<i64>>),
    Reals(Vec<Option<f64>>),
    Texts(Vec<Option<String>>),
}

#[pyfunction]
pub fn simulate(
    question: Question,
    fleet: Fleet,
    listener: &Bound<'_, PyAny>,
) -> PyResult<Reported> {
    work::run(listener, move |caller| play(question, fleet, caller))
}

fn play(question: Question, fleet: Fleet, caller: &Caller) -> Result<Report> {
    let mode = match (fleet.mode.as_deref(), fleet.confirm) {
        (None, false) => None,
        (None | Some("adaptive"), true) => Some(Mode::Confirmed),
        (Some("adaptive"), false) => Some(Mode::Adaptive),
        (Some("wrapped"), false) => Some(Mode::Wrapped),
        _ => bail!("--mode is adaptive or wrapped, and only the first goes with --confirm"),
    };
    let suite = match &*fleet.suite {
        "x25519" => Suite::X25519,
        "xwing" => Suite::XWing,
        _ => bail!("--suite is x25519 or xwing"),
    };
    let data =
        Data::deal(fleet.tables.into_iter().map(table).collect(), fleet.device_column.as_deref())?;
    let scenario = Scenario {
        question: Some(fleetkey_simulate::Question {
            options: question.options()?,
            noise: question.noise()?,
            sql: question.sql,
            data,
        }),
        classes: fleet.classes,
        online: fleet.online,
        seed: fleet.seed,
        mode,
        suite: Some(suite),
        preshared: fleet.preshared,
        min_group: fleet.min_group,
        ..Scenario::default()
    };
    let account = fleetkey_simulate::run(&scenario, None, &|event| {
        match event {
            Event::Visit { seen, of } if seen % of.div_ceil(100) == 0 => {
                caller.tell("progress", format!("{seen} of {of} devices seen"));
            }
            Event::Visit { .. } => {}
            Event::Note(words) => caller.tell("note", words),
        }
        caller.check()
    })?;
    account.check()?;
    account.result.context("the simulation gave no result")
}

fn table((name, given): (String, Vec<(String, Values)>)) -> Table {
    fn cells<T>(values: Vec<Option<T>>, cell: fn(T) -> Cell) -> Vec<Cell> {
        values.into_iter().map(|value| value.map_or(Cell::Null, cell)).collect()
    }
    let (mut columns, mut rows) = (Vec::new(), Vec::<Vec<Cell>>::new());
    for (name, values) in given {
        let (kind, cells) = match values {
            Values::Integers(values) => (Kind::Integer, cells(values, Cell::Integer)),
            Values::Reals(values) => (Kind::Real, cells(values, Cell::Real)),
            Values::Texts(values) => (Kind::Text, cells(values, Cell::Text)),
        };
        columns.push(Column::new(name, kind));
        rows.resize_with(cells.len(), Vec::new);
        rows.iter_mut().zip(cells).for_each(|(row, cell)| row.push(cell));
    }
    Table { name, columns, rows }
}
