//! A question, and all that is worked out from it before anything is signed.

use std::time::Duration;

use fleetkey_core::budget::{Charge, Epsilon, Month};
use fleetkey_core::query::{Courier, Noisy, Posting};
use fleetkey_core::{Digest, Message as _, Time, limits};
use fleetkey_query::{NoisyPlan, Plan, Value};
use fleetkey_tally::internal::Vector;
use sha2::{Digest as _, Sha256};

use super::QueryOptions;
use crate::{Error, Result, grants};

/// The terms of a noisy result, which hides whether any one device's rows were there at all.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Noise {
    /// That of the whole query. Half as much gives margins twice as wide.
    pub epsilon: Epsilon,
    /// The values of each `GROUP BY` term. Every combination is released, and no other.
    pub groups: Vec<Vec<Value>>,
    /// The most rows that one device adds to a group: 1. It chooses them at random.
    pub max_rows: u32,
    /// The most groups that it adds to: 1.
    pub max_groups: u32,
    /// Reads only the rows that devices first stored in this month or later. One month costs
    /// `epsilon`, and several cost twice that each.
    pub since: Option<Month>,
    /// How long every device takes to answer: a second. One that needs longer sends a dummy.
    pub answer_time: Duration,
}

/// What is asked, and how.
#[doc(hidden)]
#[derive(Clone, Copy)]
pub struct Question<'a> {
    pub sql: &'a str,
    pub options: QueryOptions,
    pub noise: Option<&'a Noise>,
}

/// A question that a fleet can answer.
#[doc(hidden)]
pub struct Prepared {
    pub plan: Plan,
    /// With the answer size that will be posted.
    pub options: QueryOptions,
    pub noisy: Option<(Noisy, NoisyPlan)>,
}

impl Noise {
    /// At `epsilon`, with no groups, over all months.
    pub fn new(epsilon: Epsilon) -> Self {
        let answer_time = Duration::from_secs(1);
        Self { epsilon, groups: Vec::new(), max_rows: 1, max_groups: 1, since: None, answer_time }
    }

    /// The values of one term, from items such as `flat`, `7`, `'7.0'`, `NULL`, `0..23` and
    /// `2026-01-01..2026-01-31`.
    pub fn list<'a>(items: impl IntoIterator<Item = &'a str>) -> Result<Vec<Value>> {
        Ok(fleetkey_query::group_list(items)?)
    }
}

impl Question<'_> {
    /// As if it were asked at `now`.
    pub fn prepare(&self, now: Time) -> Result<Prepared> {
        let plan = self.options.plan(self.sql, now)?;
        let Some(noise) = self.noise else {
            return Ok(Prepared { options: self.options.fitted_to(&plan), plan, noisy: None });
        };
        if let Some(since) = noise.since.filter(|since| *since > Month::of(now)) {
            return Err(Error::Invalid(format!(
                "{since} is in the future; give --since {} or earlier",
                Month::of(now)
            )));
        } else if self.options.deadline <= noise.answer_time.saturating_add(Duration::from_secs(1))
        {
            return Err(Error::Invalid(
                "no device could answer in time; give a --deadline well above the --answer-time"
                    .into(),
            ));
        }
        let charge =
            Charge::new(noise.epsilon, noise.since.unwrap_or(Month::UNDATED)..=Month::of(now));
        let terms =
            Noisy::new(charge, noise.answer_time.as_millis().try_into().unwrap_or(u32::MAX))?;
        let bounds = [noise.max_groups, noise.max_rows];
        let noisy =
            NoisyPlan::new(plan.clone(), &noise.groups, bounds, noise.epsilon.thousandths())?;

        let mut options = QueryOptions { pad_fully: true, ..self.options };
        let needed = Vector::bytes_for(noisy.frame()) + Courier::OVERHEAD;
        if !self.options.pad_fully {
            options.answer_size = needed.next_multiple_of(limits::MIN_ANSWER_BYTES) as u32;
        } else if needed > options.answer_size as usize {
            return Err(Error::Invalid(format!(
                "every answer to this query takes {needed} bytes; raise or drop --answer-size"
            )));
        }
        let prepared = Prepared { plan, options, noisy: Some((terms, noisy)) };
        if prepared.sealed_size() >= Posting::MAX_BYTES {
            return Err(Error::Invalid(
                "the query and its lists of groups take more than 128 KiB; list fewer or shorter values".into(),
            ));
        }
        Ok(prepared)
    }
}

impl Prepared {
    /// Whether it needs anything that a device of version 1 lacks.
    pub fn is_extended(&self) -> bool {
        self.plan.is_extended() || self.noisy.is_some()
    }

    /// What of it is beyond the chips, and what follows from that.
    pub fn beyond_chips(&self) -> Option<String> {
        let (size, most) = (self.options.answer_size as usize, limits::CHIP_QUERY_BYTES);
        let left_out = "the result counts any chips as left out";
        if self.sealed_size() > most {
            Some(format!("its text takes more than {most} bytes, so they may not answer at all"))
        } else if size > most {
            let effect = "so they merge none, and above four times that they may not answer at all";
            Some(format!("its answers take more than {most} bytes, {effect}"))
        } else if self.noisy.is_some() && size > limits::CHIP_NOISY_BYTES {
            Some(format!(
                "its noisy answers take more than {} bytes; {left_out}",
                limits::CHIP_NOISY_BYTES
            ))
        } else {
            self.plan.for_chips().err().map(|cause| format!("{cause}; {left_out}"))
        }
    }

    /// What goes with the SQL.
    pub(super) fn annex(&self) -> Vec<u8> {
        let portable = grants::portable(&self.plan);
        self.noisy.as_ref().map(|(_, noisy)| noisy.frame().to_bytes(&portable)).unwrap_or(portable)
    }

    /// Tells its noise from any other, whichever month it is asked in.
    pub(super) fn noise_digest(&self) -> Option<Digest> {
        let (Noisy { charge, answer_ms, .. }, noisy) = self.noisy.as_ref()?;
        let terms = crate::storage::encode(&(charge.epsilon, charge.since, answer_ms));
        Some(Digest(Sha256::digest(noisy.frame().to_bytes(&terms)).into()))
    }

    fn sealed_size(&self) -> usize {
        Posting::sealed_size(self.plan.text(), &self.annex())
    }
}
