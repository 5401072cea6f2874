//! Doing all that is due, so that keys and queries need no attention.

use std::fmt;
use std::time::Duration;

use fleetkey_core::api::Board;
use fleetkey_core::exchange::Mode;
use fleetkey_core::keys::Kind;
use fleetkey_core::policy::{self, Step};
use fleetkey_core::trust::Name;
use fleetkey_core::{ExchangeId, QueryId, Time};
use fleetkey_device::internal::Finding as _;

use super::survey::{Chosen, Shelf, Survey};
use super::{ExchangeOptions, Progress, Querier};
use crate::error::mended;
use crate::relay::Bookmark;
use crate::{Error, Relay, Result};

/// Enough to start an exchange, make its key, close the one before, and see the outcome.
const MAX_PASSES: usize = 4;
/// A share changes nothing on a querier's board, so one that waits for classes looks this often.
const LOOK_FOR_SHARES: Duration = Duration::from_secs(5);

/// What one [`Querier::sync`] did, and where that leaves the querier.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Synced {
    /// What it did, in order.
    pub actions: Vec<Action>,
    /// Whether there are keys for a query.
    pub ready: bool,
    /// The valid classes that lack one of those keys, and are not left out on purpose.
    pub awaited: Vec<Name>,
    /// What was due and failed. None of it stopped the rest.
    pub problems: Vec<Error>,
    /// For [`Relay::wait_for_news`].
    pub bookmark: Bookmark,
}

/// One thing that [`Querier::sync`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// It announced an exchange.
    Started(Kind, ExchangeId),
    /// It made an epoch of its own key, or asked the devices for one of theirs.
    Rekeyed(Kind, ExchangeId),
    /// It closed an exchange that is of no more use.
    Closed(Kind, ExchangeId),
    /// It gave a relay back what it had lost of an exchange.
    Refilled(Kind, ExchangeId),
    /// It asked a query again under new keys. The id is the earlier one, which finds the result.
    Resubmitted(QueryId),
    /// It fetched a query's result, which is now kept here.
    Fetched(QueryId),
    /// [`Querier::ask`] asked a query again at this answer size, which some devices needed.
    Enlarged(QueryId, u32),
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = |kind: &Kind| if *kind == Kind::Querier { "querier key" } else { "device key" };
        match self {
            Self::Started(kind, _) => write!(f, "Started an exchange for the {}.", key(kind)),
            Self::Rekeyed(Kind::Querier, _) => f.write_str("Made a new querier key."),
            Self::Rekeyed(..) => f.write_str("Asked the devices for a new device key."),
            Self::Closed(kind, _) => write!(f, "Closed the exchange of an old {}.", key(kind)),
            Self::Refilled(kind, _) => {
                write!(f, "Gave the relay what it lacked of the {}.", key(kind))
            }
            Self::Resubmitted(id) => write!(f, "With new keys, resubmitted query {id:.12}."),
            Self::Fetched(id) => write!(f, "Fetched the result of query {id:.12}."),
            Self::Enlarged(_, size) => f.write_str(&crate::words::enlarged(*size)),
        }
    }
}

/// A sync in progress.
pub(super) struct Tended {
    pub report: Synced,
    pub survey: Survey,
    pub shelves: [Shelf; 2],
}

impl Querier {
    /// Does all that is due, once: it starts, finishes, rekeys, renews and closes the exchanges of
    /// both keys, fetches results, and asks again what a revocation or a restored relay ended.
    ///
    /// A renewal keeps the mode, the lifetime and the classes left out of the exchange before it.
    pub fn sync(&mut self, relay: &Relay) -> Result<Synced> {
        self.committing(|this| {
            let board = this.home.catch_up(relay, &mut this.findings)?;
            Ok(this.tend(relay, board, Time(0))?.report)
        })
    }

    /// [`Self::sync`], for keys that last at least `until`.
    pub(super) fn tend(&mut self, relay: &Relay, mut board: Board, until: Time) -> Result<Tended> {
        // A key made by a wrong clock would end at the wrong time, or leave valid classes out.
        self.home.inner.clock_fault().map_or(Ok(()), Err)?;
        self.home.book_mut().is_tended = true;
        let mut report = Synced::default();
        if self.mend(relay, &board, &mut report)? {
            board = self.home.catch_up(relay, &mut self.findings)?;
        }
        let mut survey = self.survey(relay, board)?;
        let until = until.max(self.home.book().keys_owed_until(self.home.now()));
        let own = self.tend_keys(relay, &mut survey, Kind::Querier, until, &mut report)?;
        let shared = self.tend_keys(relay, &mut survey, Kind::Device, until, &mut report)?;
        let shelves = [own, shared];
        self.tend_queries(relay, &survey, &shelves, &mut report)?;
        self.forget_expired_broadcasts()?;
        // A key that was about to end when this began may have been replaced since.
        let ending = self.home.ending_keys();
        self.findings.notes.retain(|note| {
            !matches!(note, Error::KeyEndsSoon { .. }) || ending.iter().any(|one| one.is_same(note))
        });

        let chosen = Chosen::from(&shelves, until.max(self.home.now()));
        let has_keys = |class| {
            chosen
                .as_ref()
                .is_some_and(|keys| keys.covers.contains(class) || keys.without.contains(class))
        };
        let awaited =
            survey.roll.classes().filter(|(id, _)| survey.valid.contains_key(id) && !has_keys(id));
        report.awaited = awaited.map(|(_, class)| class.credential.name.clone()).collect();
        report.awaited.sort();
        report.ready = chosen.is_some();
        report.bookmark = Bookmark {
            party: self.home.inner.party.id(),
            cursor: survey.board.cursor,
            come_back: (!report.ready || !report.actions.is_empty()).then_some(LOOK_FOR_SHARES),
        };
        Ok(Tended { report, survey, shelves })
    }

    /// Brings the relay level with this home, and takes the querier's turns in confirmed mode.
    /// Returns whether that may have changed the board.
    fn mend(&mut self, relay: &Relay, board: &Board, report: &mut Synced) -> Result<bool> {
        for notice in &board.exchanges {
            if self
                .home
                .inner
                .ring()
                .known(&notice.id)
                .is_none_or(|known| known.announcer.is_none())
            {
                let exchange = self.home.inner.exchange(
                    &relay.client(),
                    notice.id,
                    self.home.inner.as_of_now(),
                );
                self.findings.note(exchange)?;
            }
        }
        let now = self.home.now();
        let live = self.home.book().exchanges.iter().filter(|led| now < led.terms.expires);
        let mut changed = false;
        for id in live.map(|led| led.id).collect::<Vec<_>>() {
            let mended = self.mend_one(relay, board, id, &mut report.actions);
            changed |= report.note(mended)?.unwrap_or(false);
        }
        Ok(changed)
    }

    fn mend_one(
        &mut self,
        relay: &Relay,
        board: &Board,
        id: ExchangeId,
        actions: &mut Vec<Action>,
    ) -> Result<bool> {
        let (led, notice) =
            (self.home.book().led(id)?, board.exchanges.iter().find(|one| one.id == id));
        if let Some(closure) = &led.closure {
            let is_unheard =
                board.relay.is_some() && notice.is_some_and(|one| one.closed.is_none());
            return Ok(
                is_unheard && relay.close_exchange(id, &self.home.inner.attach(closure.clone()))?
            );
        }
        let Ok(exchange) = self.verify_own(id) else { return Ok(false) };
        let (kind, seen, without) =
            (led.terms.kind, self.home.inner.seen_epoch(id), led.without.clone());
        let is_behind = notice.is_none_or(|notice| notice.epoch < seen.max(led.signed))
            || !led.announced
            || led.broadcasts.iter().any(|made| !made.sent);
        let is_in_rounds = (kind, led.terms.mode) == (Kind::Querier, Mode::Confirmed)
            && notice.is_some_and(|notice| notice.epoch > 0)
            && self
                .home
                .inner
                .state
                .memory
                .latest(&id)
                .is_some_and(|seen| !self.home.inner.holds(&seen.name));
        if is_behind {
            let (_, status) = self.resume(relay, id)?;
            if status.closure.is_some() {
                return Ok(false);
            }
            if kind == Kind::Device && (status.epoch < seen || !without.is_empty()) {
                self.ask_for_epoch(relay, &exchange, &status, without)?;
            }
            mended(&mut self.findings, id);
            actions.push(Action::Refilled(kind, id));
        } else if is_in_rounds {
            self.settle(relay, &exchange, Progress::default())?;
        }
        Ok(is_behind || is_in_rounds)
    }

    fn tend_keys(
        &mut self,
        relay: &Relay,
        survey: &mut Survey,
        kind: Kind,
        until: Time,
        report: &mut Synced,
    ) -> Result<Shelf> {
        let mut taken = Vec::new();
        loop {
            let mut shelf = self.shelf(relay, survey, kind)?;
            self.find_reach(relay, survey, &mut shelf)?;
            let mut steps =
                policy::due(kind, &shelf.sources, &survey.valid, self.home.now(), until);
            // Whatever a relay says, no step is taken twice.
            steps.retain(|step| !taken.iter().flatten().any(|earlier| earlier == step));
            if steps.is_empty() || taken.len() + 1 >= MAX_PASSES {
                return Ok(shelf);
            }
            for step in &steps {
                let action = self.take(relay, kind, *step);
                let action = report.note(action)?;
                report.actions.extend(action);
            }
            taken.push(steps);
            survey.board = self.home.catch_up(relay, &mut self.findings)?;
        }
    }

    fn take(&mut self, relay: &Relay, kind: Kind, step: Step) -> Result<Action> {
        match step {
            Step::Start(valid_for) => {
                self.renew(relay, kind, valid_for).map(|id| Action::Started(kind, id))
            }
            Step::Rekey(id) => {
                let (exchange, without) =
                    (self.verify_own(id)?, self.home.book().led(id)?.without.clone());
                let made = match kind {
                    Kind::Querier => self.lead(relay, &exchange, without)?,
                    Kind::Device => self.ask_for_epoch(
                        relay,
                        &exchange,
                        &relay.client().exchange_status(id)?,
                        without,
                    )?,
                };
                self.settle(relay, &exchange, made).map(|_| Action::Rekeyed(kind, id))
            }
            Step::Close(id) => self.end_exchange(relay, id).map(|_| Action::Closed(kind, id)),
        }
    }

    /// Starts an exchange on the terms of the last one for the same kind of key.
    fn renew(&mut self, relay: &Relay, kind: Kind, valid_for: Duration) -> Result<ExchangeId> {
        let last = self.home.book().exchanges.iter().rfind(|led| led.terms.kind == kind);
        let (mode, leader, without) = last
            .map(|led| (led.terms.mode, led.terms.leader, led.without.clone()))
            .unwrap_or_default();
        let id = self.start_leaving_out(
            relay,
            ExchangeOptions { kind, mode, leader, valid_for },
            without.clone(),
        )?;
        if kind == Kind::Device && !without.is_empty() {
            self.ask_for_epoch(relay, &self.verify_own(id)?, &Default::default(), without)?;
        }
        Ok(id)
    }
}

impl Synced {
    /// Files the error in `outcome` and goes on, unless nothing further could work.
    pub(super) fn note<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(error) if !error.ends_visit() => {
                self.problems.push(error);
                Ok(None)
            }
            other => other.map(Some),
        }
    }
}
