//! Reads delimited text: finds the delimiter, then the table, then each column's type.

mod column;
mod date;
mod dates;
mod delimiter;
mod grid;
mod layout;
pub(crate) mod nem12;
mod number;
mod numbers;
mod shape;

use std::collections::{HashMap, HashSet};

use self::column::{Class, Source};
use self::grid::{Grid, Row};
use self::layout::Table;
use self::shape::Shape;
use crate::error::quote;
use crate::{Cell, Column, Error, Kind, Options, Sheet};

pub(crate) fn read(text: &str, options: &Options, sheet: &mut Sheet) -> Result<(), Error> {
    let (mut options, habits) = (options.clone(), &mut sheet.habits);
    for (given, kept) in
        [(&options.null, &mut habits.null), (&options.serial_dates, &mut habits.serial_dates)]
    {
        let new: Vec<_> = given.iter().filter(|one| !kept.contains(one)).cloned().collect();
        kept.extend(new);
    }
    options.null.clone_from(&habits.null);
    let options = &options;
    let (delimiter, text) = delimiter::find(text, options.delimiter)?;
    sheet.notes.push(format!("delimiter: {}", delimiter::name(delimiter)));
    let grid = Grid::parse(text, delimiter)?;
    let table = layout::find(&grid.rows(), options, sheet)?;
    let width = width(&table, sheet)?;
    let sources = sources(&table, width, options, sheet)?;

    let classes: Vec<Class> =
        sources.iter().map(|source| source.classify(sheet)).collect::<Result<_, _>>()?;
    let of =
        |class| sources.iter().zip(&classes).filter(move |(_, c)| **c == class).map(|(s, _)| s);
    let numbers = numbers::Reader::new(of(Class::Numbers), options.decimal, delimiter);
    let dates = dates::Reader::new(of(Class::Dates), options.date_order);

    sheet.rows = table.rows.iter().map(|_| Vec::with_capacity(sources.len())).collect();
    for (source, class) in sources.iter().zip(&classes) {
        let timed = |cells| (Kind::Text, dates::as_before(source, cells));
        let (kind, cells) = match class {
            Class::Empty => (Kind::Text, vec![Cell::Null; table.rows.len()]),
            Class::Text => (Kind::Text, source.as_text(sheet)),
            Class::Numbers => numbers.read(source, sheet)?,
            Class::Dates => timed(dates.read(source, sheet)?),
            Class::Times => timed(dates::times(source)?),
            Class::SerialDates => timed(dates::serials(source, sheet)?),
        };
        sheet.columns.push(Column::new(&source.name, kind));
        sheet.rows.iter_mut().zip(cells).for_each(|(row, cell)| row.push(cell));
    }
    if !options.all_rows {
        drop_total(&table, &classes, sheet);
    }
    Ok(())
}

/// Drops a last row that has no label, but sums the others and breaks the order of their dates.
fn drop_total(table: &Table, classes: &[Class], sheet: &mut Sheet) {
    let [above @ .., last] = &sheet.rows[..] else { return };
    let of = |class| (0..).zip(classes).filter(move |(_, c)| **c == class).map(|(index, _)| index);
    let mut amounts = of(Class::Numbers).filter(|index| last[*index] != Cell::Null).peekable();
    let is_sum = amounts.peek().is_some()
        && amounts
            .all(|index: usize| numbers::is_sum(&last[index], above.iter().map(|row| &row[index])));
    let starts_again = |index: usize| {
        let dates = above
            .iter()
            .map(|row| if let Cell::Text(date) = &row[index] { date.as_str() } else { "" });
        above.first().is_some_and(|first| first[index] == last[index])
            && dates.is_sorted_by(|a, b| a < b)
    };
    if let Some(row) = table.rows.last().filter(|_| is_sum && of(Class::Dates).any(starts_again)) {
        sheet.rows.pop();
        sheet.warnings.push(format!(
            "line {}: skipped a row of totals over the whole period; --all-rows reads it as data",
            row.line
        ));
    }
}

/// Counts the columns, and refuses a row whose cells have slipped out of theirs.
fn width(table: &Table, sheet: &mut Sheet) -> Result<usize, Error> {
    let usual_len = shape::mode(table.rows.iter().map(Row::len));
    let usual_filled = shape::mode(table.rows.iter().map(Row::filled));
    let width = table.header.map_or(usual_len, |header| header.len());
    // An empty last column can hide the slip, except from the count of delimiters.
    let slipped = |row: &&Row| {
        row.filled() > width || (row.len() > width.max(usual_len) && row.filled() > usual_filled)
    };
    if let Some(row) = table.rows.iter().find(slipped) {
        let is_time =
            |name: &&str| Shape::of(name.split('-').next().unwrap_or(name).trim()) == Shape::Time;
        let times = table.header.map_or(0, |header| header.cells().filter(is_time).count());
        if times >= 24 && row.filled() == width + times / 24 {
            let message = "this day has 25 hours, as it does when the clocks change, and the header \
                has 24; add a name to the header for each extra value";
            return Err(Error::at(row.line, message));
        }
        let message = format!(
            "{} cells where the table has {width} columns, ending in {}; put quotes around a value \
             that holds the delimiter, or give the right --delimiter or --header-line",
            row.len(),
            quote(row.cells().filter(|cell| !cell.is_empty()).last().unwrap_or_default()),
        );
        return Err(Error::at(row.line, message));
    }
    let named = table.header.map_or(width, |header| header.filled());
    let mut short = table.rows.iter().filter(|row| row.len() < named);
    // Some exports always leave an empty last cell off.
    let is_usual = table.rows.len() > 1 && usual_len + 1 == named;
    if let Some(first) = short.find(|row| !is_usual || row.len() < usual_len) {
        sheet.warnings.push(format!(
            "{} row(s) have fewer than {named} cells, the first on line {}; the missing cells are \
             NULL, so check that the file is not cut short",
            1 + short.count(),
            first.line,
        ));
    }

    Ok(width)
}

/// Names the columns, leaving out those with neither a name nor a value.
fn sources<'a>(
    table: &'a Table,
    width: usize,
    options: &'a Options,
    sheet: &mut Sheet,
) -> Result<Vec<Source<'a>>, Error> {
    let written = |index| table.header.map_or("", |header| header.cell(index));
    let in_file: HashSet<String> = (0..width).map(|index| written(index).to_lowercase()).collect();
    let mut uses = HashMap::<String, usize>::new();
    let mut sources = Vec::new();
    for index in 0..width {
        let mut name = written(index).replace('\0', "");
        if name.is_empty() {
            if table.rows.iter().all(|row| row.cell(index).is_empty()) {
                continue;
            }
            name = format!("column_{}", index + 1);
        }
        let base = name.clone();
        // A made-up name yields to one that the file has further right.
        while uses.contains_key(&name.to_lowercase())
            || (name != written(index) && in_file.contains(&name.to_lowercase()))
        {
            let count = uses.entry(base.to_lowercase()).or_insert(1);
            *count += 1;
            name = format!("{base}_{count}");
        }
        uses.insert(name.to_lowercase(), 1);
        if table.header.is_some() && name != written(index) {
            sheet.notes.push(format!("column {} is named {}", index + 1, quote(&name)));
        }
        sources.push(Source::new(name, index, &table.rows, options));
    }
    let known = |name: &&String| sources.iter().any(|source| source.is_named(name));
    if let Some(name) = options.text.iter().chain(&options.serial_dates).find(|name| !known(name)) {
        let names: Vec<String> = sources.iter().take(30).map(|s| quote(&s.name)).collect();
        let names = names.join(", ");
        return Err(Error::new(format!(
            "no column is named {}; the file has {names}",
            quote(name)
        )));
    }
    Ok(sources)
}
