//! The encoding of a [`Frame`].

use alloc::vec::Vec;

use super::{Reader, WRONG_LENGTH, decode, encode, malformed, require, write_real, write_value};
use crate::Error;
use crate::noise::{Cell, Frame, Grid, Kind};
use crate::partial::MAX_KEYS;

const ROWS: u8 = 0;
const DEVICES: u8 = 1;
const SUM: u8 = 2;

pub(crate) fn encode_frame(frame: &Frame, plan: &[u8]) -> Vec<u8> {
    encode(5, |w| {
        w.array(frame.lists.len() as u64)?;
        for list in &frame.lists {
            w.array(list.len() as u64)?;
            list.iter().try_for_each(|value| write_value(w, value))?;
        }
        w.array(frame.cells.len() as u64)?;
        for Cell { input, kind } in &frame.cells {
            match kind {
                Kind::Rows => w.array(2)?.u8(*input)?.u8(ROWS)?.ok(),
                Kind::Devices => w.array(2)?.u8(*input)?.u8(DEVICES)?.ok(),
                Kind::Sum(Grid { origin, step, reach }) => {
                    write_real(w.array(5)?.u8(*input)?.u8(SUM)?, *origin)?;
                    write_real(w, *step)?;
                    w.u32(*reach)?.ok()
                }
            }?;
        }
        w.u32(frame.max_groups)?.u32(frame.max_rows)?.bytes(plan)?.ok()
    })
}

pub(crate) fn decode_frame(bytes: &[u8], mut values: usize) -> Result<(Frame, Vec<u8>), Error> {
    decode(bytes, |r, fields| {
        require(fields == 5, WRONG_LENGTH)?;
        let list =
            |r: &mut Reader<'_>| r.list(values, Reader::value).inspect(|list| values -= list.len());
        let (lists, cells) = (r.list(MAX_KEYS, list)?, r.list(Frame::MAX_CELLS, read_cell)?);
        let frame = Frame::new(lists, cells, r.u32()?, r.u32()?)?;
        Ok((frame, r.0.bytes().map_err(malformed)?.into()))
    })
}

fn read_cell(r: &mut Reader<'_>) -> Result<Cell, Error> {
    let (length, input) = (r.array()?, r.0.u8().map_err(malformed)?);
    let kind = match (length, r.0.u8().map_err(malformed)?) {
        (2, ROWS) => Kind::Rows,
        (2, DEVICES) => Kind::Devices,
        (5, SUM) => Kind::Sum(Grid { origin: r.real()?, step: r.real()?, reach: r.u32()? }),
        _ => return Err(Error::Malformed(WRONG_LENGTH)),
    };
    Ok(Cell { input, kind })
}
