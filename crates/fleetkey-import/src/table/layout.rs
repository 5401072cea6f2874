//! Finds the table among titles, account details, footers and other tables.
//!
//! A header is a row of words above a row with numbers or dates. Whatever is left out of the table
//! is reported, and as a warning if it could have been data.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use super::grid::Row;
use super::shape::{self, Shape};
use crate::error::quote;
use crate::{Error, Options, Sheet};

pub(super) struct Table<'a> {
    pub(super) header: Option<Row<'a>>,
    pub(super) rows: Vec<Row<'a>>,
}

pub(super) fn find<'a>(
    rows: &[Row<'a>],
    options: &Options,
    sheet: &mut Sheet,
) -> Result<Table<'a>, Error> {
    if rows.is_empty() {
        return Err(Error::new("the file is empty; export it again"));
    }
    if options.no_header {
        if options.header_line.is_some() || options.section.is_some() {
            return Err(Error::new("--no-header goes with neither --header-line nor --section"));
        }
        return Ok(Table { header: None, rows: rows.to_vec() });
    }
    let sections = sections(rows, options)?;
    if options.section.is_none() && is_one_table(rows, &sections) {
        let (header, count) = (sections[0].header, sections.len());
        sheet.notes.push(format!("joined {count} blocks that have one header and follow on"));
        let blocks =
            (1..).zip(&sections).flat_map(|(number, one)| one.data(number == count, sheet));
        return Ok(Table { header: Some(header), rows: blocks.collect() });
    }
    let section = choose(&sections, options, sheet)?;
    let header = section.header;
    sheet.notes.push(format!("header: line {}", header.line));
    if sections.len() == 1 {
        report_preamble(rows, header, sheet);
    }
    let is_last = sections.last().is_some_and(|last| last.header.line == header.line);
    let rows = if options.all_rows { section.body.to_vec() } else { section.data(is_last, sheet) };
    if rows.is_empty() {
        let message = "the file has column names and no rows; export it again, or give \
            --no-header if this line is data";
        return Err(Error::at(header.line, message));
    }
    Ok(Table { header: Some(header), rows })
}

/// A header and every row down to the next one.
struct Section<'r, 'a> {
    header: Row<'a>,
    body: &'r [Row<'a>],
}

fn sections<'r, 'a>(rows: &'r [Row<'a>], options: &Options) -> Result<Vec<Section<'r, 'a>>, Error> {
    let first = match options.header_line {
        Some(line) => rows.iter().position(|row| row.line == line).ok_or_else(|| {
            Error::at(line, "no row starts here; give --header-line the line of the column names")
        })?,
        None => first_header(rows)?,
    };
    let mut sections = Vec::new();
    let mut rest = rows.get(first..).unwrap_or_default();
    while let Some((&header, below)) = rest.split_first() {
        let (body, after) = below.split_at(next_header(header, below).unwrap_or(below.len()));
        let is_preamble = options.header_line.is_none()
            && sections.is_empty()
            && after.first().is_some_and(|&next| is_details(header, body, next));
        if options.all_rows && !is_preamble {
            return Ok(vec![Section { header, body: below }]);
        }
        if !is_preamble {
            sections.push(Section { header, body });
        }
        rest = after;
    }
    Ok(sections)
}

/// Whether several sections are one table cut by period: they have one header, titles that differ
/// in digits alone, and no first cell in common.
fn is_one_table(rows: &[Row], sections: &[Section]) -> bool {
    let title = |section: &Section| {
        let above = rows[..rows.partition_point(|row| row.line < section.header.line)].last()?;
        let words = above.first().replace(|c: char| c.is_ascii_digit(), "");
        (above.count() == 1 && words != above.first()).then_some(words)
    };
    let [first, rest @ ..] = sections else { return false };
    let mut owners = HashMap::new();
    !rest.is_empty()
        && title(first).is_some()
        && rest
            .iter()
            .all(|one| same_names(&one.header, &first.header) && title(one) == title(first))
        && sections.iter().all(|one| {
            let mut periods =
                one.body.iter().filter(|row| is_typed(row)).map(Row::first).peekable();
            periods.peek().is_some()
                && periods.all(|period| {
                    is_period(period)
                        && *owners.entry(period).or_insert(one.header.line) == one.header.line
                })
        })
}

/// Whether it is a date, or a span that starts with one.
fn is_period(cell: &str) -> bool {
    [cell, cell.split(' ').next().unwrap_or(cell)]
        .into_iter()
        .any(|one| Shape::of(one) == Shape::Date)
}

fn choose<'s, 'r, 'a>(
    sections: &'s [Section<'r, 'a>],
    options: &Options,
    sheet: &mut Sheet,
) -> Result<&'s Section<'r, 'a>, Error> {
    let count = sections.len();
    let lines: Vec<String> = sections.iter().take(10).map(|s| s.header.line.to_string()).collect();
    let more = if count > lines.len() { " and more" } else { "" };
    let found = format!("{count} section(s), with headers on lines {}{more}", lines.join(", "));
    let implied = (count == 1 || options.header_line.is_some()).then_some(1);
    let Some(number) = options.section.or(implied) else {
        return Err(Error::new(format!(
            "the file holds {found}, which may measure different things; import them apart, \
             each into a table of its own, with --section 1 to --section {count}"
        )));
    };
    let section = number.checked_sub(1).and_then(|index| sections.get(index)).ok_or_else(|| {
        Error::new(format!("there is no --section {number}: the file holds {found}"))
    })?;
    if count > 1 {
        let list = if options.section.is_some() { &mut sheet.notes } else { &mut sheet.warnings };
        list.push(format!("read only section {number} of {found}"));
    }
    Ok(section)
}

fn report_preamble(rows: &[Row], header: Row, sheet: &mut Sheet) {
    let above = rows.iter().take_while(|row| row.line < header.line);
    let Some(first) = above.clone().next() else { return };
    let (count, start) = (above.clone().count(), quote(first.first()));
    let report = format!("skipped {count} line(s) above the header, starting with {start}");
    let is_as_wide = |row: &Row| {
        row.count() == header.count() || (row.len() == header.len() && row.count() > header.count())
    };
    if above.clone().any(is_as_wide) {
        sheet.warnings.push(format!("{report}; if they belong to the table, give --header-line"));
    } else {
        sheet.notes.push(report);
    }
}

fn first_header(rows: &[Row]) -> Result<usize, Error> {
    let usual = shape::mode(rows.iter().map(Row::count));
    let is_wide = |row: &Row| row.count() * 2 > usual;
    if let Some((index, header, below)) = candidates(rows).next() {
        let above = rows.iter().take(index).rev().find(|row| is_typed(row));
        // Beneath rows like those that follow it, a row of words is only a bad reading.
        if header.after_gap || above.is_none_or(|above| !is_wide(above) || differs(above, below)) {
            return Ok(index);
        }
    }
    // The table is all words, or its columns are named for years or hours, or it has no header.
    let index = rows.iter().position(is_wide).unwrap_or(0);
    match rows.get(index..).unwrap_or_default() {
        [header, below @ ..] if is_typed(header) && !names_periods(header, below.first()) => {
            let message = format!(
                "the row that starts with {} looks like data, not column names; give --no-header \
                 or --header-line {}, or the right --delimiter",
                quote(header.first()),
                header.line,
            );
            Err(Error::at(header.line, message))
        }
        _ => Ok(index),
    }
}

/// Finds where the table under `current` gives way to another.
fn next_header(current: Row, rows: &[Row]) -> Option<usize> {
    let start = rows.iter().position(is_typed)?;
    let rows = rows.get(start..)?;
    let model = rows.first()?;
    let starts_table = |&(index, header, below): &(usize, &Row, &Row)| {
        if same_names(header, &current) {
            // With nothing in between, files were merely joined end to end.
            let above = index.checked_sub(1).and_then(|above| rows.get(above));
            let after_banner = above.is_some_and(|row| is_thin(row, &current));
            return header.after_gap || (current.count() > 1 && after_banner);
        }
        let is_wider = header.filled() > current.filled() && below.filled() > current.filled();
        // A row of data whose numbers are words still shares its labels with its neighbours.
        let shared = header.cells().zip(below.cells()).filter(|(a, b)| !a.is_empty() && a == b);
        let is_new = shared.count() * 2 < header.count();
        header.count() > 1 && is_new && (header.after_gap || is_wider || differs(model, below))
    };
    candidates(rows).find(starts_table).map(|(index, ..)| start + index)
}

/// Yields the likeliest header of each run of wordy rows: its index, itself and the typed row below.
fn candidates<'r, 'a>(
    rows: &'r [Row<'a>],
) -> impl Iterator<Item = (usize, &'r Row<'a>, &'r Row<'a>)> {
    let mut run_start = 0;
    rows.iter().enumerate().filter(|(_, row)| is_typed(row)).filter_map(move |(end, below)| {
        let run = std::mem::replace(&mut run_start, end + 1)..end;
        if run.is_empty() {
            return None;
        }
        let typed: Vec<usize> =
            (0..below.len()).filter(|&index| Shape::of(below.cell(index)).is_typed()).collect();
        let names_values = |row: &Row| {
            let within = typed.iter().take_while(|&&index| index < row.len());
            let named = within.filter(|&&index| !shape::is_missing(row.cell(index)));
            named.count() * 2 > typed.len() && (row.count() > 1 || below.filled() == 1)
        };
        // `Name,Bob` above `day,kWh` is as wide as the header. Elsewhere the first row wins, so
        // that a bad first reading is refused rather than taken for the header.
        let follows_details = |index: usize| {
            let above = index.checked_sub(1).and_then(|above| rows.get(above));
            let after_key = above.is_some_and(|row| row.first().ends_with(':'));
            after_key || (index + 1 == end && below.filled() == 2 && typed.len() == 2)
        };
        let run = run.filter_map(|index| Some((index, rows.get(index)?)));
        // Commas in a title do not make it the header: what lies below the last banner line wins.
        let is_banner = |row: &Row| below.count() > 1 && (row.len() == 1 || is_rule(row));
        let banner = run.clone().rfind(|(_, row)| is_banner(row)).map(|(index, _)| index);
        let rank = |&(index, row): &(usize, &Row)| {
            let names: HashSet<&str> = row.cells().filter(|cell| !cell.is_empty()).collect();
            let is_key = row.first().ends_with(':') || row.first().starts_with('#');
            let place = (row.after_gap, follows_details(index), Reverse(index));
            (!is_units(row), banner < Some(index), names.len(), !is_key, place)
        };
        let (index, header) = run.filter(|(_, row)| names_values(row)).max_by_key(rank)?;
        Some((index, header, below))
    })
}

/// Whether a table only describes the one after it: a single record, or a few keys and values.
fn is_details(header: Row, body: &[Row], next: Row) -> bool {
    let values = body.iter().filter(|row| is_typed(row)).count();
    let is_pair = |row: &Row| row.filled() <= 2 && !Shape::of(row.cell(0)).is_typed();
    let is_pairs = header.filled() <= 2 && body.iter().all(is_pair);
    !same_names(&header, &next) && (values <= 1 || (is_pairs && values <= 8))
}

/// Whether a row with numbers is a header all the same: `meter,2023,2024` or `day,00:00,00:30`.
fn names_periods(row: &Row, below: Option<&Row>) -> bool {
    let Some(below) = below else { return false };
    let is_year = |cell: &str| cell.parse().is_ok_and(|year: u16| (1950..2100).contains(&year));
    let mut pairs = row.cells().zip(below.cells()).filter(|(name, _)| Shape::of(name).is_typed());
    let names_dates =
        Shape::of(row.cell(0)) == Shape::Text && Shape::of(below.cell(0)) == Shape::Date;
    names_dates
        || pairs.all(|(name, value)| match (Shape::of(name), Shape::of(value)) {
            (Shape::Number, Shape::Number) => is_year(name) && !is_year(value),
            (_, value) => value == Shape::Number,
        })
}

impl<'a> Section<'_, 'a> {
    /// The rows, less units, repeated headers, totals and the footer.
    fn data(&self, is_last: bool, sheet: &mut Sheet) -> Vec<Row<'a>> {
        let mut skip = |row: &Row, what: &str| {
            sheet.warnings.push(format!(
                "line {}: skipped {what}, starting with {}; --all-rows reads it as data",
                row.line,
                quote(row.first()),
            ));
        };
        let mut body = self.body;
        // A header may go on for a few rows, down to its units.
        let more = match body.iter().take(4).position(is_typed) {
            Some(typed @ 1..) if is_units(&body[typed - 1]) => typed,
            _ => usize::from(body.first().is_some_and(is_rule)),
        };
        body[..more].iter().for_each(|row| skip(row, "a row of units or dashes"));
        body = &body[more..];
        let (mut body, footer) = body.split_at(self.footer(body).unwrap_or(body.len()));
        if let [above @ .., last] = body
            && is_total(last, above)
        {
            skip(last, "a row of totals");
            body = above;
        }
        // Words between two sections are the title of the second.
        if let Some(first) = footer.first().filter(|_| is_last || footer.iter().any(is_typed)) {
            skip(first, &format!("text below the table ({} line(s))", footer.len()));
        }
        let is_repeat = |row: &Row| row.count() > 1 && same_names(row, &self.header);
        let rows: Vec<Row> = body.iter().filter(|row| !is_repeat(row)).copied().collect();
        if rows.len() < body.len() {
            sheet
                .notes
                .push(format!("skipped {} repeat(s) of the header", body.len() - rows.len()));
        }
        rows
    }

    fn footer(&self, body: &[Row]) -> Option<usize> {
        let header = &self.header;
        let model = body.iter().find(|row| is_typed(row)).filter(|_| header.count() > 1)?;
        let start = body.iter().rposition(|row| is_typed(row) && !is_thin(row, header))? + 1;
        let starts_footer = |row: &Row| {
            let signs = [!is_typed(row), row.len() < header.filled(), row.after_gap];
            let is_apart = signs.iter().filter(|&&sign| sign).count() >= 2;
            let is_other_table = !is_typed(row) && row.count() > header.len() + 1;
            is_other_table || is_thin(row, header) && (is_apart || differs(model, row))
        };
        // However it starts, a footer is short, and has no rows of the table below it.
        let tail = body.get(start..)?;
        let fits = |row: &Row| Shape::of(row.cell(0)).is_typed() && !differs(model, row);
        let from = tail.iter().rposition(fits).map_or(0, |last| last + 1);
        let offset = tail.iter().skip(from).position(starts_footer)?;
        Some(start + from + offset).filter(|at| body.len() - at <= 50)
    }
}

fn is_typed(row: &Row) -> bool {
    row.cells().any(|cell| Shape::of(cell).is_typed())
}

/// Whether the row is a line of prose or a key and a value, going by its width.
fn is_thin(row: &Row, header: &Row) -> bool {
    row.count() == 1 || (row.filled() == 2 && header.count() > 3)
}

fn same_names(a: &Row, b: &Row) -> bool {
    a.filled() == b.filled() && a.cells().zip(b.cells()).all(|(a, b)| a.eq_ignore_ascii_case(b))
}

/// Whether some column holds different sorts of value in the two rows.
fn differs(a: &Row, b: &Row) -> bool {
    let mut shapes = a.cells().map(Shape::of).zip(b.cells().map(Shape::of));
    shapes.any(|(a, b)| a != b && a != Shape::Missing && b != Shape::Missing)
}

fn is_rule(row: &Row) -> bool {
    row.len() > 1 && row.cells().all(|cell| cell.bytes().all(|byte| b"-=:+".contains(&byte)))
}

fn is_units(row: &Row) -> bool {
    const UNITS: [&str; 38] = [
        "unit", "units", "wh", "kwh", "mwh", "w", "kw", "mw", "v", "a", "hz", "va", "kva", "kvar",
        "kvarh", "m3", "m³", "l", "ccf", "therm", "therms", "mj", "gj", "kg", "m", "s", "min", "h",
        "%", "°c", "°f", "$", "€", "£", "usd", "eur", "gbp", "utc",
    ];
    let is_unit = |cell: &str| {
        let bracketed = cell.starts_with(['(', '[']) && cell.ends_with([')', ']']);
        let format = ["yyyy", "hh:mm"].iter().any(|part| cell.to_lowercase().contains(part));
        bracketed || format || cell.split('/').all(|part| shape::is_one_of(part, &UNITS))
    };
    let mut cells = row.cells().filter(|cell| !matches!(*cell, "" | "-"));
    // A lone letter is as likely to be a meter with no reading.
    cells.clone().any(|cell| cell.len() > 1 || !cell.starts_with(char::is_alphabetic))
        && cells.all(is_unit)
}

fn is_total(row: &Row, above: &[Row]) -> bool {
    const WORDS: [&str; 12] = [
        "total",
        "totals",
        "grand total",
        "sum",
        "totaal",
        "totale",
        "totalt",
        "totaux",
        "summe",
        "gesamt",
        "suma",
        "somme",
    ];
    let is_label = |cell: &str| shape::is_one_of(cell.trim_end_matches([':', ' ']), &WORDS);
    // A register may be called "Total", but then it is so in other rows too.
    let is_alone = !above.iter().any(|row| is_label(row.first()));
    is_label(row.first()) && is_typed(row) && !above.is_empty() && is_alone
}
