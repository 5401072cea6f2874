//! The encoding of a plan.

use alloc::vec::Vec;

use minicbor::data::Type;

use super::partial::{MEASURES, read_code, write_code};
use super::{
    Reader, WRONG_LENGTH, Writer, Written, decode, encode, malformed, require, write_value,
};
use crate::Error;
use crate::partial::{MAX_AGGREGATES, MAX_KEYS};
use crate::plan::{
    Comparison, Draft, MAX_COLUMNS, MAX_PLAN_BYTES, MAX_STEPS, Operator, Rounding, Step, TimeFormat,
};

/// A step without a parameter is written as its index here.
static PLAIN: [Step; 22] = [
    Step::Not,
    Step::And,
    Step::Or,
    Step::Compare(Comparison::Equal),
    Step::Compare(Comparison::Less),
    Step::Compare(Comparison::Greater),
    Step::Is,
    Step::Choose,
    Step::Coalesce,
    Step::Least,
    Step::Greatest,
    Step::Arithmetic(Operator::Add),
    Step::Arithmetic(Operator::Subtract),
    Step::Arithmetic(Operator::Multiply),
    Step::Arithmetic(Operator::Divide),
    Step::Arithmetic(Operator::Remainder),
    Step::Abs,
    Step::ToInteger,
    Step::ToReal,
    Step::Whole(Rounding::Down),
    Step::Whole(Rounding::Up),
    Step::Whole(Rounding::TowardZero),
];

const CONSTANT: u64 = 0;
const COLUMN: u64 = 1;
const IN: u64 = 2;
const ROUND: u64 = 3;
const ISO_TIME: u64 = 4;
const UNIX_TIME: u64 = 5;

pub(crate) fn encode_plan(plan: &Draft) -> Vec<u8> {
    encode(6, |w| {
        w.str(&plan.table)?.encode(&plan.columns)?.encode(&plan.shadowed)?;
        write_program(w, plan.filter.as_deref().unwrap_or_default())?;
        w.array(plan.keys.len() as u64)?;
        plan.keys.iter().try_for_each(|key| write_program(w, key))?;
        w.array(plan.measures.len() as u64)?;
        plan.measures.iter().try_for_each(|(measure, input)| {
            write_code(w.array(2)?, &MEASURES, measure)?;
            write_program(w, input)
        })
    })
}

pub(crate) fn decode_plan(bytes: &[u8]) -> Result<Draft, Error> {
    decode(bytes, |r, fields| {
        require(fields == 6, WRONG_LENGTH)?;
        // One allowance for all programs, so that no more is held than a valid plan would take.
        let mut steps = MAX_STEPS;
        let mut program =
            |r: &mut Reader<'_>| r.list(steps, read_step).inspect(|program| steps -= program.len());
        Ok(Draft {
            table: r.text()?,
            columns: r.list(MAX_COLUMNS, Reader::text)?,
            shadowed: r.list(MAX_COLUMNS, Reader::text)?,
            filter: Some(program(r)?).filter(|filter| !filter.is_empty()),
            keys: r.list(MAX_KEYS, &mut program)?,
            measures: r.list(MAX_AGGREGATES, |r| {
                r.array_of(2)?;
                Ok((read_code(r, &MEASURES)?, program(r)?))
            })?,
        })
    })
}

fn write_program(w: &mut Writer, program: &[Step]) -> Written {
    w.array(program.len() as u64)?;
    program.iter().try_for_each(|step| match step {
        Step::Constant(value) => write_value(w.array(2)?.u64(CONSTANT)?, value),
        Step::Column(index) => w.array(2)?.u64(COLUMN)?.u8(*index)?.ok(),
        Step::In(values) => {
            w.array(2)?.u64(IN)?.array(values.len() as u64)?;
            values.iter().try_for_each(|value| write_value(w, value))
        }
        Step::Round(places) => w.array(2)?.u64(ROUND)?.u8(*places)?.ok(),
        Step::Time(TimeFormat { text, unix }) => {
            w.array(2)?.u64(if *unix { UNIX_TIME } else { ISO_TIME })?.str(text)?.ok()
        }
        plain => write_code(w, &PLAIN, plain),
    })
}

fn read_step(r: &mut Reader<'_>) -> Result<Step, Error> {
    if r.0.datatype().map_err(malformed)? != Type::Array {
        return read_code(r, &PLAIN);
    }
    r.array_of(2)?;
    Ok(match r.u64()? {
        CONSTANT => Step::Constant(r.value()?),
        COLUMN => Step::Column(r.0.u8().map_err(malformed)?),
        IN => Step::In(r.list(MAX_PLAN_BYTES, Reader::value)?),
        ROUND => Step::Round(r.0.u8().map_err(malformed)?),
        kind @ (ISO_TIME | UNIX_TIME) => Step::Time(TimeFormat::new(r.text()?, kind == UNIX_TIME)?),
        _ => return Err(Error::Malformed("an unknown step")),
    })
}
