//! Submitting a query.

use fleetkey_core::keys::Kind;
use fleetkey_core::policy;
use fleetkey_core::query::{Bounds, Posting, Query};
use fleetkey_core::{AsOf, QueryId, Signed, Time};
use fleetkey_device::internal::querier_key;

use super::Querier;
use super::coverage::Reach;
use super::options::QueryOptions;
use super::question::{Noise, Prepared, Question};
use super::survey::{Chosen, Survey};
use crate::state::asked::{Asked, Later};
use crate::{Error, Relay, Result};

impl Querier {
    /// Checks `sql` against what fleetkey supports and this querier's grants, and submits it under
    /// the keys that cover most of the fleet. [`Self::take_warnings`] names the classes they lack.
    pub fn submit(&mut self, relay: &Relay, sql: &str, options: QueryOptions) -> Result<QueryId> {
        self.submit_question(relay, Question { sql, options, noise: None })
    }

    /// The same for a noisy result. It is charged to this home's [budget](Self::budget_left) at once,
    /// and is never submitted again by itself, since that would cost as much again.
    pub fn submit_noisy(
        &mut self,
        relay: &Relay,
        sql: &str,
        options: QueryOptions,
        noise: &Noise,
    ) -> Result<QueryId> {
        self.submit_question(relay, Question { sql, options, noise: Some(noise) })
    }

    #[doc(hidden)]
    pub fn submit_question(&mut self, relay: &Relay, question: Question<'_>) -> Result<QueryId> {
        question.prepare(self.home.now())?;
        self.committing(|this| {
            let board = this.home.catch_up(relay, &mut this.findings)?;
            let question = this.as_approved(question);
            let prepared = question.prepare(this.home.now())?;
            this.check_rights(&prepared)?;
            if let Some(id) = this.unsent(question.sql, &prepared)? {
                return this.post(relay, id).map(|()| id);
            }
            this.ledger_after(&prepared)?;
            let survey = this.survey(relay, board)?;
            let own = this.shelf(relay, &survey, Kind::Querier)?;
            let mut shared = this.shelf(relay, &survey, Kind::Device)?;
            this.borrow(relay, &survey, &mut shared)?;
            let keys =
                Chosen::require([own, shared], question.options.needs_keys_until(this.home.now()))?;
            let asked = this.draft_query(&survey, &keys, question, None)?;
            this.enter_and_post(relay, asked)
        })
    }

    /// The same query, if a submission of it was cut short and it can still run.
    fn unsent(&self, sql: &str, prepared: &Prepared) -> Result<Option<QueryId>> {
        let all = self.home.book().queries.iter();
        for asked in all.filter(|asked| !asked.sent && !asked.is_settled() && asked.sql == sql) {
            let query = self.query(asked.id)?;
            if asks_the_same(&query, asked, prepared)
                && self.home.now() < query.posting().bounds.deadline
                && self.unfit_key(&query).is_none()
            {
                return Ok(Some(asked.id));
            }
        }
        Ok(None)
    }

    /// Signs a query, writes its records and charges it. It counts only once it is entered. One that is asked
    /// again keeps the time at which it was `first_asked`.
    pub(super) fn draft_query(
        &mut self,
        survey: &Survey,
        keys: &Chosen,
        question: Question<'_>,
        first_asked: Option<Time>,
    ) -> Result<Asked> {
        let at = self.home.now();
        let prepared = question.prepare(first_asked.unwrap_or(at))?;
        let (Prepared { plan, options, noisy }, ledger) =
            (&prepared, self.ledger_after(&prepared)?);
        let (is_extended, home) = (self.hides(&prepared), &mut self.home);
        if is_extended && survey.board.relay.is_none() {
            return Err(Error::Invalid(
                "the relay is of version 1, which cannot carry this query; upgrade it, or keep to a plain grant and to what docs/sql.md says that version knows".into(),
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
            &prepared.annex(),
            &key,
            keys.device_key,
            bounds,
            rng,
        )?;
        let party = &home.inner.party;
        let terms = noisy.as_ref().map(|(terms, _)| *terms);
        let posting =
            if is_extended { posting.sign_extended(party, terms) } else { party.sign(&posting) };
        let posting = home.inner.attach(posting?);
        let id = Query::verify(&home.inner.trust, &posting, AsOf::Archive)?.id();

        let reach = Reach::new(survey, keys, at);
        let outdated = reach.outdated(&survey.roll, at).filter(|_| is_extended);
        reach.warnings().chain(outdated).for_each(|warning| self.findings.add(warning));
        let later = Later {
            account: Some(home.write_record(&reach)?),
            under: Some(([keys.querier_key.exchange, keys.device_key.exchange], deadline)),
            first_asked,
            noise: prepared.noise_digest(),
            ..Later::default()
        };
        let posting = home.write_record(&posting.message)?;
        home.inner.state.custody.ledger = ledger;
        Ok(Asked {
            id,
            sql: question.sql.into(),
            at,
            posting,
            sent: false,
            result: None,
            expires,
            later,
        })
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

/// Whether `asked`, which has the same SQL, was posted as `prepared` would be.
pub(super) fn asks_the_same(query: &Query, asked: &Asked, prepared: &Prepared) -> bool {
    QueryOptions::of(query, asked) == prepared.options.as_posted()
        && asked.later.noise == prepared.noise_digest()
}
