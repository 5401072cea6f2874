//! A host's part in a visit: it runs the SQL, and keeps a record that its owner can read.

use fleetkey_core::budget::{Epsilon, Month};
use fleetkey_core::trust::{Member, Name};
use fleetkey_core::{DeviceId, QueryId};
use fleetkey_device::Result;
use fleetkey_device::internal::{self, Entry, Shell, Task};
use fleetkey_query::{Plan, Release};
use fleetkey_tally::internal::{Faults, Shape};
use fleetkey_tally::{Partial, Room};

use super::log::Log;
use super::{noisy, rows};
use crate::grants::access;
use crate::home::{Host, Inner};
use crate::state::device::{Answered, Reply};

pub(super) struct Sql {
    text: String,
    /// A querier that bypasses its own checks gets the reason in place of a result.
    plan: Result<Plan, fleetkey_query::Error>,
    /// Whether the querier can read more of a release than version 1 could.
    reads_more: bool,
}

impl Shell for Log {
    type Site = Host;
    type Plan = Sql;

    /// The querier's portable plan is not run, so the record shows what was.
    fn plan(text: String, portable: &[u8]) -> Sql {
        Sql { plan: Plan::parse_unrehearsed(&text), text, reads_more: !portable.is_empty() }
    }

    fn shape(sql: &Sql) -> Option<Shape> {
        sql.plan.as_ref().ok().map(Plan::shape)
    }

    fn answer(&self, home: &Inner, sql: &Sql, querier: &Member, room: Room) -> Result<Partial> {
        let Ok(plan) = &sql.plan else { return Ok(Partial::of_fault(Faults::SQL_ERROR)) };
        Ok(rows::answer(home, plan, &access(querier), room.answer_bytes)?.0)
    }

    fn can_run(&self, sql: &Sql, _: Month) -> bool {
        sql.plan.is_ok()
    }

    fn numbers(&self, home: &Inner, sql: &Sql, task: Task<'_>) -> Result<Option<Vec<i64>>> {
        let Ok(plan) = &sql.plan else { return Ok(None) };
        let (query, deadline) =
            ((plan, task.frame, access(task.querier)), home.site.end_of(task.lap));
        let bounded = noisy::numbers(home, query, &|month| task.paid.covers(month), deadline)?;
        Ok(bounded.map(|(numbers, _)| numbers))
    }

    fn release(sql: &Sql, merged: Partial, min_group: u32) -> Vec<u8> {
        let plan = sql.plan.as_ref().map_err(Clone::clone);
        let release =
            plan.and_then(|plan| plan.release_in_full(fleetkey_query::Partial(merged), min_group));
        let mut release = release.unwrap_or_else(|error| Release::failed(&error.to_string(), 0));
        release.withheld_rows.take_if(|_| !sql.reads_more);
        release.to_bytes()
    }

    fn sql(sql: &Sql) -> String {
        sql.text.clone()
    }

    fn refuses(&self, home: &Inner, querier: &Name, is_noisy: bool) -> bool {
        home.state.device.opted_out.contains(querier)
            || !is_noisy && home.state.device.is_noisy_only
    }

    fn cap(&self, home: &Inner) -> Epsilon {
        home.state.device.cap()
    }

    fn identity(home: &Inner) -> DeviceId {
        home.state.device.own_id.unwrap_or(home.device)
    }

    fn was_sent(&self, _: &Inner, query: QueryId) -> Option<bool> {
        self.find(query).map(|answered| answered.sent)
    }

    fn record(&mut self, home: &mut Inner, entries: Vec<Entry>) -> Result<()> {
        let deadline = entries.iter().map(|entry| entry.deadline).max().unwrap_or_default();
        let at = home.site.clock.now();
        let answered = |Entry { query, querier, sql, reply, epsilon, .. }| {
            let reply = match reply {
                internal::Reply::Data => Reply::Data,
                internal::Reply::Dummy => Reply::Dummy,
                internal::Reply::OptedOut => Reply::OptedOut,
            };
            Answered { id: query, querier, sql, at, reply, sent: false, epsilon }
        };
        Ok(self.add(home, entries.into_iter().map(answered).collect(), deadline)?)
    }

    fn mark_sent(&mut self, home: &mut Inner, queries: &[QueryId]) -> Result<()> {
        queries.iter().for_each(|query| self.note_reply(home, *query));
        Ok(self.turn_full_page(home)?)
    }
}
