//! From a question to its result, whatever state the home is in.

use std::time::Duration;

use fleetkey_core::keys::KeyName;
use fleetkey_core::{QueryId, Time};

use super::queries::asks_the_same;
use super::question::{Noise, Prepared, Question};
use super::survey::{Chosen, Survey};
use super::sync::Tended;
use super::{Action, Querier, QueryOptions, QueryState, Synced};
use crate::{Relay, Result};

/// How long after the last epoch that a first query waits for more classes, at the least.
const GATHERING: Duration = Duration::from_secs(10);

/// Where a question stands after one call of [`Querier::ask`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Asking {
    /// The query, once it has been submitted.
    pub query: Option<QueryId>,
    /// What it waits for, or its result.
    pub state: QueryState,
    /// What was done about keys on the way.
    pub synced: Synced,
}

impl Querier {
    /// Takes a question one step on: it does what [`Self::sync`] does, gets keys that last, submits
    /// the query, and looks for its result. Call it until the state is [`QueryState::Done`], and
    /// then call [`Self::acknowledge`]. Until that, the same arguments find the same query, even
    /// in another process.
    ///
    /// If there are no keys, the first ones are given time to cover the fleet. Unless a size is
    /// set, classes that have been seen get as long as the query's deadline. One that turns up
    /// within that time, while the query still collects, has it submitted again.
    ///
    /// A result that lacks devices for want of room is not given. The question is asked again at the
    /// size that they need, unless [`QueryOptions::pad_fully`] is set.
    pub fn ask(&mut self, relay: &Relay, sql: &str, options: QueryOptions) -> Result<Asking> {
        self.ask_question(relay, Question { sql, options, noise: None })
    }

    /// The same for a noisy result, which is submitted only once. See [`Self::submit_noisy`].
    pub fn ask_noisy(
        &mut self,
        relay: &Relay,
        sql: &str,
        options: QueryOptions,
        noise: &Noise,
    ) -> Result<Asking> {
        self.ask_question(relay, Question { sql, options, noise: Some(noise) })
    }

    #[doc(hidden)]
    pub fn ask_question(&mut self, relay: &Relay, question: Question<'_>) -> Result<Asking> {
        let may_grow = !question.options.pad_fully;
        question.prepare(self.home.now())?;
        self.committing(|this| {
            let board = this.home.catch_up(relay, &mut this.findings)?;
            let question = this.as_approved(question);
            let prepared = question.prepare(this.home.now())?;
            this.check_rights(&prepared)?;
            let lasting = question.options.needs_keys_until(this.home.now());
            let enlarged = |this: &Self, query: Option<QueryId>| {
                query.filter(|_| may_grow).map_or(Ok(None), |id| this.enlarged(id))
            };
            let mut query = this.awaited(question.sql, &prepared);
            if query.is_none() {
                this.ledger_after(&prepared)?;
            }
            let needs_keys = query.is_none() || enlarged(this, query)?.is_some();
            let Tended { report: mut synced, survey, shelves } =
                this.tend(relay, board, if needs_keys { lasting } else { Time(0) })?;
            let keys = || Chosen::from(&shelves, lasting);
            if query.is_none() {
                query = this.submit_when_gathered(relay, &survey, keys(), question)?;
            }
            let mut state = query.map(|id| this.state_of(relay, &survey.board, id)).transpose()?;
            if let Some((cramped, larger)) = enlarged(this, query)? {
                state = None;
                if let Some(keys) = keys() {
                    this.resubmit(relay, &survey, &keys, cramped, larger)?;
                    synced.actions.push(Action::Enlarged(cramped, larger.answer_size));
                    state = Some(this.state_of(relay, &survey.board, cramped)?);
                }
            }
            let state = match state {
                None | Some(QueryState::AwaitingKeys { .. }) => {
                    QueryState::AwaitingKeys { classes: synced.awaited.clone() }
                }
                Some(state) => state,
            };
            Ok(Asking { query, state, synced })
        })
    }

    /// The last query that asked what `id` did, and options with more room, if its result needs that.
    fn enlarged(&self, id: QueryId) -> Result<Option<(QueryId, QueryOptions)>> {
        let (Some(release), latest) = (self.stored_result(id)?, self.home.book().latest(id)?)
        else {
            return Ok(None);
        };
        if release.left_out.too_large == 0 {
            return Ok(None);
        }
        let options = QueryOptions::of(&self.query(latest.id)?, latest);
        Ok(options.enlarged_for(&release).map(|larger| (latest.id, larger)))
    }

    /// Says that the outcome of [`Self::ask`] has been taken, so that asking again is a new query.
    pub fn acknowledge(&mut self, id: QueryId) -> Result<()> {
        self.home.book_mut().asked_mut(id)?.later.is_awaited = false;
        self.home.commit()
    }

    fn awaited(&self, sql: &str, prepared: &Prepared) -> Option<QueryId> {
        let mut all = self.home.book().queries.iter().rev();
        let same = all.find(|asked| {
            asked.later.is_awaited
                && asked.sql == sql
                && self.query(asked.id).is_ok_and(|query| asks_the_same(&query, asked, prepared))
        });
        same.map(|asked| asked.id)
    }

    fn submit_when_gathered(
        &mut self,
        relay: &Relay,
        survey: &Survey,
        keys: Option<Chosen>,
        question: Question<'_>,
    ) -> Result<Option<QueryId>> {
        let options = question.options;
        let Some(keys) = keys else {
            self.home.book_mut().is_gathering = true;
            return Ok(None);
        };
        let ([first, last], now) = (self.epochs_issued(&keys), self.home.now());
        let young_until = first.plus(options.deadline);
        let lacking = survey.roll.classes().filter(|(id, _)| {
            survey.valid.contains_key(id) && !keys.covers.contains(id) && !keys.without.contains(id)
        });
        let wait_for =
            |(_, class): (_, &crate::roll::Enrolled)| match class.seen && options.size.is_none() {
                true => young_until,
                false => last.plus(GATHERING.min(options.deadline)),
            };
        if self.home.book().is_gathering && lacking.map(wait_for).any(|end| now < end) {
            return Ok(None);
        }
        let mut asked = self.draft_query(survey, &keys, question, None)?;
        (asked.later.is_awaited, asked.later.widen_until) =
            (true, question.noise.is_none().then_some(young_until));
        self.home.book_mut().is_gathering = false;
        self.enter_and_post(relay, asked).map(Some)
    }

    /// When the exchanges of `keys` first both had an epoch, and when either last made one.
    fn epochs_issued(&self, keys: &Chosen) -> [Time; 2] {
        let issued = |name: KeyName| {
            let epochs = self
                .home
                .inner
                .state
                .memory
                .iter()
                .filter(move |seen| seen.name.exchange == name.exchange);
            epochs.map(|seen| seen.issued)
        };
        let both = [keys.querier_key, keys.device_key];
        let first = both.into_iter().filter_map(|name| issued(name).min()).max();
        [first, both.into_iter().flat_map(issued).max()].map(Option::unwrap_or_default)
    }
}
