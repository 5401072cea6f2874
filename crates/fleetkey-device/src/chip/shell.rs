//! A chip's part in a visit: it runs portable plans, and never reads the SQL beside them.

use alloc::string::String;
use alloc::vec::Vec;

use fleetkey_core::QueryId;
use fleetkey_core::api::Mark;
use fleetkey_core::budget::{Epsilon, Month};
use fleetkey_core::trust::{Grant, Member, Name};
use fleetkey_tally::internal::{Faults, Screened, Shape, Sink, Verdict, encode_failure};
use fleetkey_tally::{CATALOGUE, CATALOGUE_COLUMNS, Partial, Plan, Room, Value};

use super::site::{Chip, Line};
use crate::Result;
use crate::home::{Home, Site as _};
use crate::visit::{Entry, Shell, Task};

/// The owner's tables. A failure is an [`Fact::Rows`](crate::Fact::Rows).
pub trait Rows {
    /// The columns of `table`, or `None` if there is no such table. Ignore ASCII case in its name.
    fn columns(&self, table: &str) -> Result<Option<Vec<&str>>>;

    /// The row of `table` at `index`, or `None` past the last. Rows are read in order, from 0.
    fn row(&self, table: &str, index: u64) -> Result<Option<Vec<Value>>>;

    /// Whether the owner has opted out of `querier`, which then gets only dummies.
    fn has_opted_out(&self, _querier: &Name) -> bool {
        false
    }

    /// Whether the owner gives only dummies to every query that is not noisy.
    fn is_noisy_only(&self) -> bool {
        false
    }

    /// What the owner lets all noisy queries together spend of a month.
    fn cap(&self) -> Epsilon {
        Epsilon::CAP
    }

    /// Whether [`Self::stored_in`] is given. If not, all rows share one budget for good, and a query
    /// for some months only is beyond this device.
    fn is_dated(&self) -> bool {
        false
    }

    /// The month in which the row that was just read was first stored, and which pays for it. It must
    /// never change.
    fn stored_in(&self, _table: &str, _index: u64) -> Month {
        Month::UNDATED
    }
}

pub(super) struct Portable<'a>(pub &'a dyn Rows);

/// The table that lists what `grants` allow of the owner's tables.
struct Catalogue<'a> {
    owner: &'a dyn Rows,
    grants: &'a [Grant],
}

impl<'a> Shell for Portable<'a> {
    type Site = Chip<'a>;
    type Plan = Option<Plan>;

    fn plan(_: String, portable: &[u8]) -> Option<Plan> {
        Plan::for_chip(portable).ok()
    }

    fn shape(plan: &Option<Plan>) -> Option<Shape> {
        plan.as_ref().map(Plan::shape)
    }

    fn answer(
        &self,
        _: &Home<Chip<'a>>,
        plan: &Option<Plan>,
        querier: &Member,
        room: Room,
    ) -> Result<Partial> {
        let Some(plan) = plan else { return Ok(Partial::of_fault(Faults::SQL_ERROR)) };
        let table = plan.table();
        let grants = querier.grants.as_ref().map_or(&[][..], |grants| &grants.allow);
        let is_catalogue = table.eq_ignore_ascii_case(CATALOGUE);
        let granted = |column: Option<&str>| {
            is_catalogue || grants.iter().any(|grant| covers(grant, table, column))
        };
        let catalogue = Catalogue { owner: self.0, grants };
        let source = if is_catalogue { &catalogue } else { self.0 };
        let Some(columns) = source.columns(table)? else {
            let lacking = Partial::of_fault(Faults::MISSING_COLUMN);
            return Ok(if granted(None) { lacking } else { Partial::dummy() });
        };
        let mut failure = Ok(());
        let rows = (0..).map_while(|index| {
            source.row(table, index).unwrap_or_else(|error| {
                failure = Err(error);
                None
            })
        });
        let answer = plan.answer(&columns, rows, granted, room);
        // Some of the rows would pass for all of them.
        failure.map(|()| answer)
    }

    fn can_run(&self, plan: &Option<Plan>, since: Month) -> bool {
        plan.is_some() && (since == Month::UNDATED || self.0.is_dated())
    }

    fn numbers(
        &self,
        home: &Home<Chip<'a>>,
        plan: &Option<Plan>,
        task: Task<'_>,
    ) -> Result<Option<Vec<i64>>> {
        let Some(plan) = plan else { return Ok(None) };
        let (Task { querier, frame, paid, lap }, table) = (task, plan.table());
        let Some(columns) = self.0.columns(table)? else { return Ok(None) };
        let grants = querier.grants.as_ref().map_or(&[][..], |grants| &grants.allow);
        let granted =
            |column: Option<&str>| grants.iter().any(|grant| covers(grant, table, column));
        let mut failure = Ok(());
        let mut scan = |sink: Sink<'_>| {
            let (mut index, mut is_whole) = (0, false);
            let mut rows = core::iter::from_fn(|| {
                while lap.left(&home.site) > 0 {
                    let row =
                        self.0.row(table, index).map_err(|error| failure = Err(error)).ok()?;
                    (is_whole, index) = (row.is_none(), index + 1);
                    if is_whole || paid.covers(self.0.stored_in(table, index - 1)) {
                        return row;
                    }
                }
                None
            });
            plan.scan(frame, &columns, &mut rows, &granted, sink).filter(|()| is_whole)
        };
        let bounded = frame.bound(&mut scan, &mut home.rng()?);
        failure.map(|()| bounded.map(|(numbers, _)| numbers))
    }

    /// Measures go only to a querier that sent a plan, since one of version 1 cannot read them.
    fn release(plan: &Option<Plan>, merged: Partial, min_group: u32) -> Vec<u8> {
        let screened = Screened::new(merged, min_group);
        if plan.is_some() || matches!(screened.verdict, Verdict::TooFew) {
            return screened.to_bytes();
        }
        let reason = "it is beyond the chips, and no device with SQLite had rows for it; \
            `fleetkey query submit` says what to change";
        encode_failure(reason, screened.answers, screened.left_out)
    }

    fn sql(_: &Option<Plan>) -> String {
        String::new()
    }

    fn refuses(&self, _: &Home<Chip<'a>>, querier: &Name, is_noisy: bool) -> bool {
        self.0.has_opted_out(querier) || !is_noisy && self.0.is_noisy_only()
    }

    fn cap(&self, _: &Home<Chip<'a>>) -> Epsilon {
        self.0.cap()
    }

    fn was_sent(&self, home: &Home<Chip<'a>>, query: QueryId) -> Option<bool> {
        let lines = &home.state.device.lines;
        let line = lines.iter().find(|line| line.query == Line::name(query));
        // A full ledger may have lost it, so a taken tag would be no sign of a copy.
        line.map(|line| line.sent).or((lines.len() >= home.limits.answers).then_some(false))
    }

    fn record(&mut self, home: &mut Home<Chip<'a>>, entries: Vec<Entry>) -> Result<()> {
        let (now, open) = (home.site.now(), &home.state.open.answered);
        let lines = &mut home.state.device.lines;
        lines.retain(|line| now < line.deadline);
        for Entry { query, deadline, .. } in entries {
            let query = Line::name(query);
            lines.retain(|line| line.query != query);
            if lines.len() >= home.limits.answers {
                let is_over =
                    |line: &Line| !open.iter().any(|mark: &Mark| mark.starts(&line.query));
                lines.remove(lines.iter().position(is_over).unwrap_or(0));
            }
            lines.push(Line { query, deadline, sent: false });
        }
        home.commit()
    }

    fn mark_sent(&mut self, home: &mut Home<Chip<'a>>, queries: &[QueryId]) -> Result<()> {
        for line in &mut home.state.device.lines {
            line.sent |= queries.iter().any(|query| Line::name(*query) == line.query);
        }
        Ok(())
    }
}

impl Rows for Catalogue<'_> {
    fn columns(&self, _: &str) -> Result<Option<Vec<&str>>> {
        Ok(Some(CATALOGUE_COLUMNS.into()))
    }

    fn row(&self, _: &str, mut index: u64) -> Result<Option<Vec<Value>>> {
        for (place, Grant { table, .. }) in self.grants.iter().enumerate() {
            let allow =
                |grants: &[Grant], column| grants.iter().any(|grant| covers(grant, table, column));
            let is_repeat = allow(self.grants.split_at(place).0, None);
            let Some(mut columns) = self.owner.columns(table)?.filter(|_| !is_repeat) else {
                continue;
            };
            columns.retain(|column| allow(self.grants, Some(*column)));
            columns.push("*");
            match columns.get(index as usize) {
                Some(column) => {
                    let text = |name: &str| Value::Text(name.to_ascii_lowercase());
                    return Ok(Some([text(table), text(column)].into()));
                }
                None => index -= columns.len() as u64,
            }
        }
        Ok(None)
    }
}

/// Whether `grant` lets its holder read `column` of `table`, or for `None` count the rows.
fn covers(grant: &Grant, table: &str, column: Option<&str>) -> bool {
    let names = grant.column.as_deref().zip(column);
    grant.table.eq_ignore_ascii_case(table)
        && names.is_none_or(|(granted, wanted)| granted.eq_ignore_ascii_case(wanted))
}
