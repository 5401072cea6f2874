//! The encoding of a [`Partial`].

use alloc::vec::Vec;

use minicbor::data::Type;

use super::{
    Reader, WRONG_LENGTH, Writer, Written, decode, encode, malformed, require, write_faults,
    write_real, write_value,
};
use crate::number::{Comoments, Compensated, Moments, Sum};
use crate::partial::{Group, Groups, KeyColumn, MAX_AGGREGATES, MAX_KEYS, Shape};
use crate::sketch::MAX_BINS;
use crate::sorted::Sorted;
use crate::state::{Measure, State};
use crate::value::{Collated, Collation, Spelled};
use crate::{Error, Partial, Value};

/// A measure's code is its index here.
pub(super) const MEASURES: [Measure; 16] = {
    use Collation::{Binary, NoCase, RTrim};
    use Measure::{Comoments, Count, Devices, Distinct, Histogram, Max, Min, Moments, Sketch, Sum};
    [
        Count,
        Sum,
        Moments,
        Histogram,
        Min(Binary),
        Min(NoCase),
        Min(RTrim),
        Max(Binary),
        Max(NoCase),
        Max(RTrim),
        Distinct(Binary),
        Distinct(NoCase),
        Distinct(RTrim),
        Devices,
        Sketch,
        Comoments,
    ]
};

pub(crate) fn encode_partial(partial: &Partial) -> Vec<u8> {
    encode(if partial.groups.is_some() { 6 } else { 2 }, |w| {
        write_faults(w.u64(partial.answers)?, partial.left_out)?;
        partial.groups.iter().try_for_each(|groups| write_groups(w.u64(partial.devices)?, groups))
    })
}

pub(crate) fn decode_partial(
    bytes: &[u8],
    shape: Option<&Shape>,
    memory: usize,
) -> Result<Partial, Error> {
    decode(bytes, |r, fields| {
        require(fields == 2 || fields == 6, WRONG_LENGTH)?;
        let mut partial = Partial { answers: r.u64()?, left_out: r.faults()?, ..Partial::empty() };
        if fields == 6 {
            partial.devices = r.u64()?;
            partial.groups = Some(read_groups(r, partial.devices, shape, memory)?);
        }
        let accounted = partial.devices.saturating_add(partial.left_out.total());
        require(accounted <= partial.answers, "more devices than answers")?;
        Ok(partial)
    })
}

pub(super) fn write_groups(w: &mut Writer, groups: &Groups) -> Written {
    w.array(groups.keys.len() as u64)?;
    for key in &groups.keys {
        w.array(3)?.u8(key.collation as u8)?.u8(key.affinities)?.encode(&key.spelling)?;
    }
    w.array(groups.measures.len() as u64)?;
    for measure in &groups.measures {
        write_code(w, &MEASURES, measure)?;
    }
    w.array(groups.by_key.len() as u64)?;
    for (key, group) in groups.by_key.iter() {
        w.array((1 + key.len() + group.states.len()) as u64)?.u64(group.devices)?;
        key.iter().try_for_each(|part| write_value(w, &part.value))?;
        group.states.iter().try_for_each(|state| write_state(w, state))?;
    }
    Ok(())
}

pub(super) fn read_groups(
    r: &mut Reader<'_>,
    all_devices: u64,
    shape: Option<&Shape>,
    memory: usize,
) -> Result<Groups, Error> {
    let keys = r.list(MAX_KEYS, read_key_column)?;
    let measures = r.list(MAX_AGGREGATES, |r| read_code(r, &MEASURES))?;
    let count = r.array()?;
    require(count > 0, "devices with rows but no group")?;
    let mut groups = Groups::new(keys, measures);
    if shape.is_some_and(|shape| *shape != groups.shape()) {
        return Err(Error::Mismatch);
    }
    // What is left to read bounds the text.
    let text = r.0.input().len() - r.0.position();
    if groups.weight_of(count.try_into().unwrap_or(usize::MAX)).saturating_add(text) > memory {
        return Err(Error::Limit { what: "bytes of groups", limit: memory });
    }
    let Groups { keys, measures, by_key } = &mut groups;
    *by_key = read_sorted(count, &mut || {
        r.array_of(1 + keys.len() + measures.len())?;
        let devices = r.u64()?;
        require((1..=all_devices).contains(&devices), "a group's devices are miscounted")?;
        let mut key = Vec::with_capacity(keys.len());
        for column in &*keys {
            key.push(Collated::new(r.value()?, column.collation));
        }
        let mut states = Vec::with_capacity(measures.len());
        for measure in &*measures {
            states.push(read_state(r, *measure)?);
        }
        Ok((key, Group { devices, states }))
    })?;
    Ok(groups)
}

fn read_key_column(r: &mut Reader<'_>) -> Result<KeyColumn, Error> {
    r.array_of(3)?;
    Ok(KeyColumn {
        collation: read_code(r, &Collation::ALL)?,
        affinities: r.0.u8().map_err(malformed)?,
        spelling: r.0.decode().map_err(malformed)?,
    })
}

fn write_state(w: &mut Writer, state: &State) -> Written {
    match state {
        State::Count(count) | State::Devices(count) => w.u64(*count)?.ok(),
        State::Sum(Sum { count, integers, reals }) => {
            let reals: &[f64] = match *reals {
                None => &[],
                Some(Compensated { sum, error: 0.0 }) => &[sum],
                Some(Compensated { sum, error }) => &[sum, error],
            };
            w.array(2 + reals.len() as u64)?.u64(*count)?;
            match i64::try_from(*integers) {
                Ok(narrow) => w.i64(narrow)?,
                Err(_) => w.bytes(&integers.to_be_bytes())?,
            };
            reals.iter().try_for_each(|real| write_real(w, *real))
        }
        State::Moments(moments) => write_moments(w, moments),
        State::Comoments(pairs) => {
            write_moments(w.array(3)?, &pairs.x)?;
            write_moments(w, &pairs.y)?;
            write_real(w, pairs.products)
        }
        State::Histogram(counts) | State::Sketch(counts) => {
            w.array(2 * counts.len() as u64)?;
            counts.iter().try_for_each(|(number, count)| {
                write_value(w, &number.value)?;
                w.u64(*count)?.ok()
            })
        }
        State::Extreme { best, .. } => write_value(w, &best.value),
        State::Distinct(values, _) => {
            w.array(values.len() as u64)?;
            values.iter().try_for_each(|(distinct, _)| write_value(w, &distinct.value))
        }
    }
}

fn write_moments(w: &mut Writer, moments: &Moments) -> Written {
    let Moments { count, origin, offset, squares } = *moments;
    w.array(4)?.u64(count)?;
    [origin, offset, squares].into_iter().try_for_each(|real| write_real(w, real))
}

fn read_state(r: &mut Reader<'_>, measure: Measure) -> Result<State, Error> {
    let mut state = State::new(measure);
    match &mut state {
        State::Count(count) | State::Devices(count) => *count = r.u64()?,
        State::Sum(sum) => *sum = read_sum(r)?,
        State::Moments(moments) => *moments = read_moments(r)?,
        State::Comoments(pairs) => {
            r.array_of(3)?;
            **pairs = Comoments { x: read_moments(r)?, y: read_moments(r)?, products: r.real()? };
            require(pairs.x.count == pairs.y.count, "pairs are miscounted")?;
        }
        State::Histogram(counts) | State::Sketch(counts) => {
            let length = r.array()?;
            let fits = measure != Measure::Sketch || length / 2 <= MAX_BINS as u64 + 1;
            require(length % 2 == 0 && fits, WRONG_LENGTH)?;
            *counts = read_sorted(length / 2, &mut || match (r.value()?, r.u64()?) {
                (number @ (Value::Integer(_) | Value::Real(_)), count @ 1..) => {
                    Ok((Collated::new(number, Collation::Binary), count))
                }
                _ => {
                    Err(Error::Malformed("a histogram holds something other than counted numbers"))
                }
            })?;
        }
        State::Extreme { best, .. } => best.value = r.value()?,
        State::Distinct(values, collation) => {
            *values = read_sorted(r.array()?, &mut || match r.value()? {
                Value::Null => Err(Error::Malformed("a set holds null")),
                value => Ok((Collated::new(value, *collation), 0)),
            })?;
        }
    }
    Ok(state)
}

fn read_moments(r: &mut Reader<'_>) -> Result<Moments, Error> {
    r.array_of(4)?;
    Ok(Moments { count: r.u64()?, origin: r.real()?, offset: r.real()?, squares: r.real()? })
}

fn read_sum(r: &mut Reader<'_>) -> Result<Sum, Error> {
    let (length, count) = (r.array()?, r.u64()?);
    let integers = match r.0.datatype().map_err(malformed)? {
        Type::Bytes => {
            let wide = r.0.bytes().map_err(malformed)?.try_into();
            i128::from_be_bytes(wide.or(Err(Error::Malformed("a wide sum is not 16 bytes")))?)
        }
        _ => r.0.i64().map_err(malformed)?.into(),
    };
    let reals = match length {
        2 => None,
        3 => Some(Compensated { sum: r.real()?, error: 0.0 }),
        4 => Some(Compensated { sum: r.real()?, error: r.real()? }),
        _ => return Err(Error::Malformed(WRONG_LENGTH)),
    };
    Ok(Sum { count, integers, reals })
}

/// Reads entries whose keys must rise, so that none can be there twice.
fn read_sorted<K: Spelled, V: Default>(
    count: u64,
    entry: &mut dyn FnMut() -> Result<(K, V), Error>,
) -> Result<Sorted<K, V>, Error> {
    let mut map = Sorted::default();
    for _ in 0..count {
        let (key, value) = entry()?;
        require(map.last_key().is_none_or(|last| *last < key), "keys are out of order")?;
        *map.slot(key, &mut |_| V::default()) = value;
    }
    Ok(map)
}

pub(super) fn write_code<T: PartialEq>(w: &mut Writer, known: &[T], item: &T) -> Written {
    w.u64(known.iter().take_while(|other| *other != item).count() as u64)?.ok()
}

pub(super) fn read_code<T: Clone>(r: &mut Reader<'_>, known: &[T]) -> Result<T, Error> {
    let code = r.0.u8().map_err(malformed)?;
    known
        .get(usize::from(code))
        .cloned()
        .ok_or(Error::Malformed("an unknown measure, collation or step"))
}
