//! The encoding of a [`Release`].

use fleetkey_tally::Error;
use fleetkey_tally::internal::outcome::{FAILED, TABLE, TOO_FEW};
use fleetkey_tally::internal::{
    Reader, WRONG_LENGTH, decode, encode, require, write_faults, write_value,
};

use crate::{LeftOut, MAX_PARTIAL_BYTES, Noised, Outcome, Release, Table, value};

/// SQLite's own limit.
const MAX_COLUMNS: usize = 2000;

pub(crate) fn encode_release(release: &Release) -> Vec<u8> {
    let withheld_rows = release.withheld_rows.or(release.noise.as_ref().map(|_| 0));
    encode(3 + u64::from(withheld_rows.is_some()) + u64::from(release.noise.is_some()), |w| {
        write_faults(w.u64(release.answers)?, release.left_out.faults())?;
        match &release.outcome {
            Outcome::Table { table, devices, withheld } => {
                w.array(5)?.u64(TABLE)?.u64(*devices)?.u64(*withheld)?.encode(&table.columns)?;
                w.array(table.rows.len() as u64)?;
                table.rows.iter().try_for_each(|row| {
                    w.array(row.len() as u64)?;
                    row.iter().try_for_each(|cell| write_value(w, &value::tallied(cell.into())))
                })
            }
            Outcome::TooFew => w.array(1)?.u64(TOO_FEW)?.ok(),
            Outcome::Failed { reason } => w.array(2)?.u64(FAILED)?.str(reason)?.ok(),
        }?;
        withheld_rows.iter().try_for_each(|rows| w.u64(*rows)?.ok())?;
        release.noise.iter().try_for_each(|noise| {
            w.array(5)?.f64(noise.epsilon)?.u32(noise.max_groups)?.u32(noise.max_rows)?;
            w.u64(noise.short_of_budget)?.encode(&noise.margins)?.ok()
        })
    })
}

pub(crate) fn decode_release(bytes: &[u8]) -> Result<Release, Error> {
    decode(bytes, |r, fields| {
        require((3..=5).contains(&fields), WRONG_LENGTH)?;
        let (answers, left_out) = (r.u64()?, LeftOut::of(r.faults()?));
        let outcome = match (r.array()?, r.u64()?) {
            (5, TABLE) => {
                Outcome::Table { devices: r.u64()?, withheld: r.u64()?, table: read_table(r)? }
            }
            (1, TOO_FEW) => Outcome::TooFew,
            (2, FAILED) => Outcome::Failed { reason: r.text()? },
            _ => return Err(Error::Malformed("an unknown outcome")),
        };
        let withheld_rows = (fields >= 4).then(|| r.u64()).transpose()?;
        let noise = (fields == 5).then(|| read_noise(r)).transpose()?;
        Ok(Release { outcome, answers, left_out, withheld_rows, noise })
    })
}

fn read_noise(r: &mut Reader<'_>) -> Result<Noised, Error> {
    r.array_of(5)?;
    let (epsilon, max_groups, max_rows) = (r.real()?, r.u32()?, r.u32()?);
    let (short_of_budget, column) =
        (r.u64()?, |r: &mut Reader<'_>| r.list(MAX_PARTIAL_BYTES, |r| r.unless_null(Reader::real)));
    let margins = r.list(MAX_COLUMNS, |r| r.unless_null(column))?;
    Ok(Noised { epsilon, max_groups, max_rows, margins, short_of_budget })
}

fn read_table(r: &mut Reader<'_>) -> Result<Table, Error> {
    let columns = r.list(MAX_COLUMNS, Reader::text)?;
    let rows = r.list(MAX_PARTIAL_BYTES, |r| {
        r.array_of(columns.len())?;
        columns.iter().map(|_| r.value().map(value::sqlite)).collect()
    })?;
    Ok(Table { columns, rows })
}
