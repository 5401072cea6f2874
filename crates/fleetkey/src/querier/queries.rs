//! Submitting a query.

use std::time::Duration;

use fleetkey_core::keys::Kind;
use fleetkey_core::policy::{self, DAY};
use fleetkey_core::query::{Bounds, Courier, Posting, Query};
use fleetkey_core::{AsOf, QueryId, Signed, Time, limits};
use fleetkey_device::internal::querier_key;
use fleetkey_query::Plan;

use super::Querier;
use super::coverage::Reach;
use super::survey::{Chosen, Survey};
use crate::grants::access;
use crate::state::asked::{Asked, Later};
use crate::{Error, Relay, Result};

/// When collection ends, and how large an answer may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueryOptions {
    /// Collection ends once this many devices have answered.
    pub size: Option<u64>,
    /// Collection ends after this long in any case: 24 hours.
    pub deadline: Duration,
    /// The bytes in every answer: 4096. Devices that need more are left out, and reported. A query
    /// whose answers can never be that long gets the least multiple of 256 that holds them.
    pub answer_size: u32,
    /// Keeps `answer_size` even then, so that the size tells the relay nothing of the query.
    pub pad_fully: bool,
}

impl Querier {
    /// Checks `sql` against what fleetkey supports and this querier's grants, and submits it under
    /// the keys that cover most of the fleet. [`Self::take_warnings`] names the classes they lack.
    pub fn submit(&mut self, relay: &Relay, sql: &str, options: QueryOptions) -> Result<QueryId> {
        let plan = Plan::parse(sql)?;
        let options = options.fitted_to(&plan);
        self.committing(|this| {
            let board = this.home.catch_up(relay, &mut this.findings)?;
            plan.check(&access(&this.home.inner.state.own))?;
            if let Some(id) = this.unsent(sql, options)? {
                return this.post(relay, id).map(|()| id);
            }
            let survey = this.survey(relay, board)?;
            let own = this.shelf(relay, &survey, Kind::Querier)?;
            let mut shared = this.shelf(relay, &survey, Kind::Device)?;
            this.borrow(relay, &survey, &mut shared)?;
            let keys = Chosen::require([own, shared], options.needs_keys_until(this.home.now()))?;
            let asked = this.draft_query(&survey, &keys, sql, options)?;
            this.enter_and_post(relay, asked)
        })
    }

    /// The same query, if a submission of it was cut short and it can still run.
    fn unsent(&self, sql: &str, options: QueryOptions) -> Result<Option<QueryId>> {
        let all = self.home.book().queries.iter();
        for asked in all.filter(|asked| !asked.sent && !asked.is_settled() && asked.sql == sql) {
            let query = self.query(asked.id)?;
            if QueryOptions::of(&query, asked) == options.in_seconds()
                && self.home.now() < query.posting().bounds.deadline
                && self.unfit_key(&query).is_none()
            {
                return Ok(Some(asked.id));
            }
        }
        Ok(None)
    }

    /// Signs a query and writes its records. It counts only once it is entered.
    pub(super) fn draft_query(
        &mut self,
        survey: &Survey,
        keys: &Chosen,
        sql: &str,
        options: QueryOptions,
    ) -> Result<Asked> {
        let (at, home) = (self.home.now(), &mut self.home);
        let deadline = at.plus(options.deadline);
        if let Some(about) =
            survey.board.relay.filter(|about| about.now >= deadline && about.now > at)
        {
            return Err(Error::ClocksDisagree { own: at, relay: about.now, would_lead: false });
        }
        let expires = policy::query_ends(deadline, options.deadline).1.min(keys.ends);
        let mut bounds = Bounds::new(options.answer_size, deadline, expires);
        bounds.count = options.size;
        let key = querier_key(
            home.inner
                .held(&keys.querier_key)?
                .ok_or_else(|| home.inner.lacking(keys.querier_key))?,
        )?;
        let plan = Plan::parse_unrehearsed(sql)?.for_chips().unwrap_or_default();
        let (trust, rng) = (&home.inner.trust, &mut rand::rng());
        let posting = Posting::with_plan(trust, sql, &plan, &key, keys.device_key, bounds, rng)?;
        let posting = home.inner.certify(&posting)?;
        let id = Query::verify(&home.inner.trust, &posting, AsOf::Archive)?.id();

        let reach = Reach::new(survey, keys, at);
        reach.warnings().for_each(|warning| self.findings.add(warning));
        let later = Later {
            account: Some(home.write_record(&reach)?),
            under: Some(([keys.querier_key.exchange, keys.device_key.exchange], deadline)),
            ..Later::default()
        };
        let posting = home.write_record(&posting.message)?;
        Ok(Asked { id, sql: sql.into(), at, posting, sent: false, result: None, expires, later })
    }

    pub(super) fn enter_and_post(&mut self, relay: &Relay, asked: Asked) -> Result<QueryId> {
        let id = asked.id;
        self.enter_query(asked)?;
        self.post(relay, id).map(|()| id)
    }

    pub(super) fn post(&mut self, relay: &Relay, id: QueryId) -> Result<()> {
        let posting = self.home.read_record(self.home.book().asked(id)?.posting)?;
        relay.post_query(id, &self.home.inner.attach(posting))?;
        let asked = self.home.book_mut().asked_mut(id)?;
        asked.sent = true;
        // A relay of version 1 tells no time, and takes a query whose deadline it thinks is past.
        let deadline = asked.later.under.map(|(_, deadline)| deadline);
        if let Some(deadline) =
            deadline.filter(|end| self.home.inner.relay_said.is_none() && self.home.now() < *end)
        {
            let status = relay.query_status(id)?;
            if !status.collecting && !status.done && status.answers == 0 {
                self.home.book_mut().asked_mut(id)?.later.cancelled = true;
                return Err(Error::Invalid(format!(
                    "the query's deadline, {deadline}, has passed by the relay's clock; give a later one, or set whichever clock is wrong"
                )));
            }
        }
        Ok(())
    }

    pub(super) fn query(&self, id: QueryId) -> Result<Query> {
        let posting: Signed<Posting> =
            self.home.read_record(self.home.book().asked(id)?.posting)?;
        Ok(Query::verify(&self.home.inner.trust, &self.home.inner.attach(posting), AsOf::Archive)?)
    }
}

impl QueryOptions {
    /// What of `sql`, asked with these options, is beyond the chips, and what follows from that.
    pub fn beyond_chips(&self, sql: &str) -> Result<Option<String>> {
        let (plan, most) = (Plan::parse(sql)?, limits::CHIP_QUERY_BYTES);
        let portable = plan.for_chips();
        Ok(if Posting::sealed_size(sql, portable.as_deref().unwrap_or_default()) > most {
            Some(format!("its text takes more than {most} bytes, so they may not answer at all"))
        } else if self.fitted_to(&plan).answer_size as usize > most {
            let effect = "so they merge none, and above four times that they may not answer at all";
            Some(format!("its answers take more than {most} bytes, {effect}"))
        } else {
            portable.err().map(|cause| format!("{cause}; the result counts any chips as left out"))
        })
    }

    /// The options that `query` was submitted with.
    pub(super) fn of(query: &Query, asked: &Asked) -> Self {
        let Bounds { count, deadline, answer_size, .. } = query.posting().bounds;
        Self { size: count, deadline: deadline.since(asked.at), answer_size, pad_fully: true }
    }

    /// With the answer size that will be posted.
    pub(super) fn fitted_to(self, plan: &Plan) -> Self {
        let needed = plan.longest_answer().filter(|_| !self.pad_fully);
        let needed = needed.and_then(|bytes| {
            u32::try_from((bytes + Courier::OVERHEAD).next_multiple_of(limits::MIN_ANSWER_BYTES))
                .ok()
        });
        // A size that is out of range is left to be refused.
        let is_valid = self.answer_size as usize <= limits::MAX_ANSWER_BYTES;
        let answer_size = needed.filter(|_| is_valid).unwrap_or(u32::MAX).min(self.answer_size);
        Self { answer_size, pad_fully: true, ..self }
    }

    /// As a posting would hold them.
    pub(super) fn in_seconds(self) -> Self {
        Self { deadline: Duration::from_secs(self.deadline.as_secs()), ..self }
    }

    pub(super) fn needs_keys_until(&self, now: Time) -> Time {
        policy::query_ends(now.plus(self.deadline), self.deadline).0
    }
}

impl Default for QueryOptions {
    fn default() -> Self {
        Self { size: None, deadline: DAY, answer_size: 4096, pad_fully: false }
    }
}
