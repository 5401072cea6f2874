//! The encodings of a release that need no SQLite.

use alloc::vec::Vec;

use super::partial::{read_groups, write_groups};
use super::{WRONG_LENGTH, decode, encode, require, write_faults};
use crate::Error;
use crate::partial::Faults;
use crate::release::{Screened, Verdict};

/// What opens each kind of outcome.
pub mod outcome {
    pub const TABLE: u64 = 0;
    pub const TOO_FEW: u64 = 1;
    pub const FAILED: u64 = 2;
    pub(super) const MEASURES: u64 = 3;
    pub(super) const MOSTLY_FAULTS: u64 = 4;
}

/// The release of a query that failed.
pub fn encode_failure(reason: &str, answers: u64, left_out: Faults) -> Vec<u8> {
    encode(3, |w| {
        write_faults(w.u64(answers)?, left_out)?;
        w.array(2)?.u64(outcome::FAILED)?.str(reason)?.ok()
    })
}

pub(crate) fn encode_screened(screened: &Screened) -> Vec<u8> {
    encode(3 + u64::from(screened.withheld_rows.is_some()), |w| {
        write_faults(w.u64(screened.answers)?, screened.left_out)?;
        match &screened.verdict {
            Verdict::Measures { groups, devices, withheld } => {
                w.array(if groups.is_some() { 6 } else { 3 })?.u64(outcome::MEASURES)?;
                w.u64(*devices)?.u64(*withheld)?;
                groups.iter().try_for_each(|groups| write_groups(w, groups))
            }
            Verdict::TooFew => w.array(1)?.u64(outcome::TOO_FEW)?.ok(),
            Verdict::MostlyFaults => w.array(1)?.u64(outcome::MOSTLY_FAULTS)?.ok(),
        }?;
        screened.withheld_rows.iter().try_for_each(|rows| w.u64(*rows)?.ok())
    })
}

pub(crate) fn decode_screened(bytes: &[u8]) -> Result<Screened, Error> {
    decode(bytes, |r, fields| {
        require(fields == 3 || fields == 4, WRONG_LENGTH)?;
        let (answers, left_out) = (r.u64()?, r.faults()?);
        let verdict = match (r.array()?, r.u64()?) {
            (length @ (3 | 6), outcome::MEASURES) => Verdict::Measures {
                devices: r.u64()?,
                withheld: r.u64()?,
                groups: (length == 6).then(|| read_groups(r, 1, None, usize::MAX)).transpose()?,
            },
            (1, outcome::TOO_FEW) => Verdict::TooFew,
            (1, outcome::MOSTLY_FAULTS) => Verdict::MostlyFaults,
            _ => return Err(Error::Malformed("an unknown outcome")),
        };
        let withheld_rows = (fields == 4).then(|| r.u64()).transpose()?;
        Ok(Screened { answers, left_out, verdict, withheld_rows })
    })
}
