//! Submitting a query.

use fleetkey_core::keys::Kind;
use fleetkey_core::policy;
use fleetkey_core::query::{Bounds, Posting, Query};
use fleetkey_core::{AsOf, QueryId, Signed, Time};
use fleetkey_device::internal::querier_key;
use fleetkey_query::{Access, Plan};

use super::Querier;
use super::coverage::Reach;
use super::options::{QueryOptions, annex};
use super::survey::{Chosen, Survey};
use crate::grants::access;
use crate::state::asked::{Asked, Later};
use crate::{Error, Relay, Result};

impl Querier {
    /// Checks `sql` against what fleetkey supports and this querier's grants, and submits it under
    /// the keys that cover most of the fleet. [`Self::take_warnings`] names the classes they lack.
    pub fn submit(&mut self, relay: &Relay, sql: &str, options: QueryOptions) -> Result<QueryId> {
        let plan = options.plan(sql, self.home.now())?;
        let options = options.fitted_to(&plan);
        self.committing(|this| {
            let board = this.home.catch_up(relay, &mut this.findings)?;
            this.check_rights(&plan, options)?;
            if let Some(id) = this.unsent(sql, options)? {
                return this.post(relay, id).map(|()| id);
            }
            let survey = this.survey(relay, board)?;
            let own = this.shelf(relay, &survey, Kind::Querier)?;
            let mut shared = this.shelf(relay, &survey, Kind::Device)?;
            this.borrow(relay, &survey, &mut shared)?;
            let keys = Chosen::require([own, shared], options.needs_keys_until(this.home.now()))?;
            let asked = this.draft_query(&survey, &keys, sql, options, None)?;
            this.enter_and_post(relay, asked)
        })
    }

    /// Refuses what [`Self::submit`] would, by the grants that this home last heard of. It sends nothing.
    pub fn check(&self, sql: &str, options: QueryOptions) -> Result<()> {
        self.check_rights(&options.plan(sql, self.home.now())?, options)
    }

    /// What this querier may read, and its minimum group.
    #[doc(hidden)]
    pub fn rights(&self) -> (Access, u32) {
        let own = &self.home.inner.state.own;
        (access(own), own.grants.as_ref().map_or(u32::MAX, |grants| grants.min_group))
    }

    pub(super) fn check_rights(&self, plan: &Plan, options: QueryOptions) -> Result<()> {
        let (access, least) = self.rights();
        plan.check(&access)?;
        match options.size {
            Some(size @ 1..) if size < least.into() => Err(Error::Invalid(format!(
                "a size of {size} can give no result, since this querier sees no group of fewer than {least} devices; give --size {least} or more"
            ))),
            _ => Ok(()),
        }
    }

    /// The same query, if a submission of it was cut short and it can still run.
    fn unsent(&self, sql: &str, options: QueryOptions) -> Result<Option<QueryId>> {
        let all = self.home.book().queries.iter();
        for asked in all.filter(|asked| !asked.sent && !asked.is_settled() && asked.sql == sql) {
            let query = self.query(asked.id)?;
            if QueryOptions::of(&query, asked) == options.as_posted()
                && self.home.now() < query.posting().bounds.deadline
                && self.unfit_key(&query).is_none()
            {
                return Ok(Some(asked.id));
            }
        }
        Ok(None)
    }

    /// Signs a query and writes its records. It counts only once it is entered. One that is asked
    /// again keeps the time at which it was `first_asked`.
    pub(super) fn draft_query(
        &mut self,
        survey: &Survey,
        keys: &Chosen,
        sql: &str,
        options: QueryOptions,
        first_asked: Option<Time>,
    ) -> Result<Asked> {
        let (at, home) = (self.home.now(), &mut self.home);
        let plan = options.plan(sql, first_asked.unwrap_or(at))?;
        if plan.is_extended() && survey.board.relay.is_none() {
            return Err(Error::Invalid(
                "the relay is of version 1, which cannot carry this query; upgrade it, or keep to what docs/sql.md says that version knows".into(),
            ));
        }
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
        let (trust, rng) = (&home.inner.trust, &mut rand::rng());
        let posting = Posting::with_plan(
            trust,
            plan.text(),
            &annex(&plan),
            &key,
            keys.device_key,
            bounds,
            rng,
        )?;
        let party = &home.inner.party;
        let posting =
            if plan.is_extended() { posting.sign_extended(party) } else { party.sign(&posting) };
        let posting = home.inner.attach(posting?);
        let id = Query::verify(&home.inner.trust, &posting, AsOf::Archive)?.id();

        let reach = Reach::new(survey, keys, at);
        let outdated = reach.outdated(&survey.roll, at).filter(|_| plan.is_extended());
        reach.warnings().chain(outdated).for_each(|warning| self.findings.add(warning));
        let later = Later {
            account: Some(home.write_record(&reach)?),
            under: Some(([keys.querier_key.exchange, keys.device_key.exchange], deadline)),
            first_asked,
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
