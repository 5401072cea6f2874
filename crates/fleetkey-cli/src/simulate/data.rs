//! A data file, dealt out to devices.

use std::collections::HashMap;

use anyhow::{Context as _, Result, bail, ensure};
use fleetkey::Device;
use fleetkey::device::Existing;
use fleetkey::import::{Cell, Column};

use super::{MAX_DEVICES, Question};
use crate::commands::rows::read_sheet;

pub struct Data {
    table: String,
    columns: Vec<Column>,
    rows_by_device: Vec<Vec<Vec<Cell>>>,
}

impl Data {
    pub fn load(question: &Question) -> Result<Option<Self>> {
        let (Some(path), Some(sql)) = (&question.data, &question.query) else { return Ok(None) };
        // Checked now, so that a slip in the SQL does not cost a whole run.
        let asked = fleetkey_query::Plan::parse(sql)?.table().to_owned();
        let table = question.table.clone();
        ensure!(
            asked.eq_ignore_ascii_case(&table),
            "the query reads {asked}, but the devices' table is {table}; change the query or --table"
        );

        let sheet = read_sheet(path, &question.import)?;
        let rows_by_device = match &question.device_column {
            Some(name) => group(sheet.rows, &sheet.columns, name)?,
            None => sheet.rows.into_iter().map(|row| vec![row]).collect(),
        };
        ensure!(
            rows_by_device.len() <= MAX_DEVICES as usize,
            "a simulation takes at most {MAX_DEVICES} devices; give --device-column"
        );
        Ok(Some(Self { table, columns: sheet.columns, rows_by_device }))
    }

    pub fn devices(&self) -> u32 {
        self.rows_by_device.len() as u32
    }

    pub fn give_to(&self, device: &mut Device, number: u32) -> fleetkey::Result<()> {
        device
            .import(
                &self.table,
                &self.columns,
                &self.rows_by_device[number as usize],
                Existing::Append,
            )
            .map(drop)
    }
}

fn group(rows: Vec<Vec<Cell>>, columns: &[Column], name: &str) -> Result<Vec<Vec<Vec<Cell>>>> {
    let column = columns
        .iter()
        .position(|column| column.name.eq_ignore_ascii_case(name))
        .with_context(|| {
            let names: Vec<_> = columns.iter().map(|column| &column.name[..]).collect();
            format!(
                "the file has no column {name}; give --device-column one of: {}",
                names.join(", ")
            )
        })?;
    let (mut numbers, mut devices) = (HashMap::new(), Vec::<Vec<_>>::new());
    for (line, row) in (1u64..).zip(rows) {
        let id = match &row[column] {
            Cell::Text(id) if !id.is_empty() => id.clone(),
            Cell::Integer(id) => id.to_string(),
            Cell::Real(id) => id.to_string(),
            _ => bail!(
                "data row {line} has no {name}, so it belongs to no device; fill it in, or remove the row"
            ),
        };
        let number = *numbers.entry(id).or_insert(devices.len());
        devices.resize_with(numbers.len(), Vec::new);
        devices[number].push(row);
    }
    Ok(devices)
}
