//! Tables, dealt out to devices.

use std::collections::HashMap;

use anyhow::{Result, bail, ensure};
use fleetkey::Device;
use fleetkey::device::Existing;
use fleetkey::import::{Cell, Column};

use crate::MAX_DEVICES;

type Rows = Vec<Vec<Cell>>;

/// The rows of a whole fleet in one table.
pub struct Table {
    /// Its name on each device.
    pub name: String,
    /// Its columns.
    pub columns: Vec<Column>,
    /// Its rows, each with a cell for every column.
    pub rows: Rows,
}

/// Each device's tables.
pub struct Data {
    tables: Vec<Dealt>,
    devices: u32,
}

struct Dealt {
    /// With the rows that every device has.
    table: Table,
    by_device: Vec<Rows>,
}

impl Data {
    /// Gives each value of `device_column` a device, with its rows from every table. A later table
    /// that lacks that column goes whole to every device. With no column at all, each row of the
    /// first table is a device.
    pub fn deal(tables: Vec<Table>, device_column: Option<&str>) -> Result<Self> {
        let (mut dealt, mut numbers) = (Vec::<Dealt>::new(), HashMap::new());
        for mut table in tables {
            ensure!(
                !dealt.iter().any(|earlier| earlier.table.name.eq_ignore_ascii_case(&table.name)),
                "two tables are called {}; give each its own name, as in homes=homes.csv",
                table.name
            );
            let is_it = |column: &Column| {
                device_column.is_some_and(|name| column.name.eq_ignore_ascii_case(name))
            };
            let by_device = match (table.columns.iter().position(is_it), device_column) {
                (Some(column), _) => group(&mut table, column, &mut numbers)?,
                (None, _) if !dealt.is_empty() => Vec::new(),
                (None, None) => table.rows.drain(..).map(|row| vec![row]).collect(),
                (None, Some(name)) => {
                    let names: Vec<_> =
                        table.columns.iter().map(|column| &column.name[..]).collect();
                    bail!(
                        "the data has no column {name}; give --device-column one of: {}",
                        names.join(", ")
                    )
                }
            };
            dealt.push(Dealt { table, by_device });
        }
        let devices = dealt.iter().map(|one| one.by_device.len()).max().unwrap_or(0);
        ensure!(devices > 0, "the data has no rows");
        ensure!(
            devices <= MAX_DEVICES as usize,
            "a simulation takes at most {MAX_DEVICES} devices; give --device-column"
        );
        Ok(Self { tables: dealt, devices: devices as u32 })
    }

    /// One device that has all of `tables`.
    pub fn whole(tables: Vec<Table>) -> Self {
        let tables = tables.into_iter().map(|table| Dealt { table, by_device: Vec::new() });
        Self { tables: tables.collect(), devices: 1 }
    }

    /// How many devices there are.
    pub fn devices(&self) -> u32 {
        self.devices
    }

    pub(crate) fn tables(&self) -> impl Iterator<Item = &str> {
        self.tables.iter().map(|dealt| dealt.table.name.as_str())
    }

    pub(crate) fn give_to(&self, device: &mut Device, number: u32) -> fleetkey::Result<()> {
        self.tables.iter().try_for_each(|Dealt { table, by_device }| {
            let rows = by_device.get(number as usize).unwrap_or(&table.rows);
            device.import(&table.name, &table.columns, rows, Existing::Append).map(drop)
        })
    }
}

/// Takes the rows out of `table`. `numbers` has the devices that are known so far.
fn group(
    table: &mut Table,
    column: usize,
    numbers: &mut HashMap<String, usize>,
) -> Result<Vec<Rows>> {
    let mut devices = Vec::<Rows>::new();
    for (line, row) in (1u64..).zip(table.rows.drain(..)) {
        let id = match row.get(column) {
            Some(Cell::Text(id)) if !id.is_empty() => id.clone(),
            Some(Cell::Integer(id)) => id.to_string(),
            Some(Cell::Real(id)) => id.to_string(),
            _ => bail!(
                "data row {line} has no {}, so it belongs to no device; fill it in, or remove the row",
                table.columns[column].name
            ),
        };
        let next = numbers.len();
        let number = *numbers.entry(id).or_insert(next);
        devices.resize_with(numbers.len(), Vec::new);
        devices[number].push(row);
    }
    Ok(devices)
}
