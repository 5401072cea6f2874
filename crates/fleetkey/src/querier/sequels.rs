//! Seeing queries through: fetching their results, and asking again those that were cut off.

use std::borrow::Cow;

use fleetkey_core::{QueryId, Subject};

use super::coverage::Reach;
use super::results::Fate;
use super::survey::{Chosen, Shelf, Survey};
use super::{Action, Querier, QueryOptions, Question, Synced};
use crate::{Error, Relay, Result};

/// A question is asked again no more often than this, so a relay cannot have it asked for ever.
const MAX_REPEATS: u32 = 16;

impl Querier {
    pub(super) fn tend_queries(
        &mut self,
        relay: &Relay,
        survey: &Survey,
        shelves: &[Shelf; 2],
        report: &mut Synced,
    ) -> Result<()> {
        let unsettled = self.home.book().queries.iter().filter(|asked| !asked.is_settled());
        for id in unsettled.map(|asked| asked.id).collect::<Vec<_>>() {
            let action = self.tend_query(relay, survey, shelves, id);
            let action = report.note(action)?;
            report.actions.extend(action.flatten());
        }
        // Devices would go on fetching, or even answering, what nobody waits for.
        let unwanted = self.home.book().queries.iter().filter(|asked| {
            (asked.later.cancelled || asked.later.sequel.is_some())
                && survey.board.relay.is_some()
                && survey.board.queries.iter().any(|notice| notice.id == asked.id)
        });
        for asked in unwanted {
            report.note(self.send_closure(relay, Subject::Query, asked.id))?;
        }
        Ok(())
    }

    fn tend_query(
        &mut self,
        relay: &Relay,
        survey: &Survey,
        shelves: &[Shelf; 2],
        id: QueryId,
    ) -> Result<Option<Action>> {
        let (asked, now) = (self.home.book().asked(id)?.clone(), self.home.now());
        // Its submitter was told that it failed, and may have asked another since.
        let is_stillborn = !asked.sent && !asked.later.is_awaited && !self.is_sequel(id);
        let query = match self.query(id) {
            Ok(_) if is_stillborn && now < asked.expires => return Ok(None),
            Err(Error::Protocol(_)) => return self.give_up(id),
            verified => verified?,
        };
        let options = QueryOptions::of(&query, &asked);
        let may_repeat =
            query.noisy().is_none() && asked.later.repeats < MAX_REPEATS && now < asked.expires;
        let keys = Chosen::from(shelves, options.needs_keys_until(now));
        let notice = survey.board.queries.iter().find(|notice| notice.id == id);
        if let Some(notice) = notice.filter(|_| asked.sent && self.unfit_key(&query).is_none()) {
            let (Some(keys), Some(record)) = (keys.filter(|_| may_repeat), asked.later.account)
            else {
                return Ok(None);
            };
            let mut reach: Reach = self.home.read_record(record)?;
            // Units erase its device key, so there may be nobody left to merge it.
            let had_handover = reach.follow_handovers(&survey.roll);
            let is_wider = notice.collecting
                && asked.later.widen_until.is_some_and(|end| now < end)
                && keys.covers.len() > reach.covers.len();
            let loses_none = (reach.covers.iter()).all(|class| {
                keys.covers.contains(class) || had_handover && !survey.valid.contains_key(class)
            });
            return if (is_wider || had_handover) && loses_none {
                self.resubmit(relay, survey, &keys, id, options)
            } else {
                Ok(None)
            };
        }
        match (self.fate(relay, &query, |_| Ok(Cow::Borrowed(&survey.roll)))?, keys) {
            (Fate::Running(_), _) => Ok(None),
            (Fate::Released(_), _) => Ok(Some(Action::Fetched(id))),
            (Fate::Interrupted(..), Some(keys)) if may_repeat => {
                self.resubmit(relay, survey, &keys, id, options)
            }
            (Fate::Interrupted(..), None) if may_repeat => {
                self.home.book_mut().asked_mut(id)?.later.is_owed = true;
                Ok(None)
            }
            (Fate::Interrupted(..) | Fate::Failed(_), _) => self.give_up(id),
        }
    }

    /// Asks the question of query `id` again.
    pub(super) fn resubmit(
        &mut self,
        relay: &Relay,
        survey: &Survey,
        keys: &Chosen,
        id: QueryId,
        options: QueryOptions,
    ) -> Result<Option<Action>> {
        let old = self.home.book().asked(id)?.clone();
        if let Err(refused) = self.check(&old.sql, options) {
            return self.give_up(old.id).and(Err(refused));
        }
        let first_asked = old.later.first_asked.or(Some(old.at));
        let mut sequel = self.draft_query(
            survey,
            keys,
            Question { sql: &old.sql, options, noise: None },
            first_asked,
        )?;
        (sequel.later.widen_until, sequel.later.repeats) =
            (old.later.widen_until, old.later.repeats + 1);
        self.home.book_mut().asked_mut(old.id)?.later.sequel = Some(sequel.id);
        self.enter_and_post(relay, sequel).map(|_| Some(Action::Resubmitted(old.id)))
    }

    fn give_up(&mut self, id: QueryId) -> Result<Option<Action>> {
        self.home.book_mut().asked_mut(id)?.later.is_given_up = true;
        Ok(None)
    }

    fn is_sequel(&self, id: QueryId) -> bool {
        self.home.book().queries.iter().any(|asked| asked.later.sequel == Some(id))
    }
}
