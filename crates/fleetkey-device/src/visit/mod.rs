//! The visit: all that a device does when it connects.
//!
//! | Step | File | Requests |
//! |---|---|---|
//! | Revocations, shares, the lead and keys | `exchanges` | The board, which brings the rest |
//! | What was learned is stored | | |
//! | Answers, recorded and then sent | `answers` | One, for them all |
//! | Merging and releasing | `merge` | Two for each batch |
//!
//! `noisy` has all in which a query for a noisy result differs, and `handover` all in which a unit does.

mod answers;
mod exchanges;
mod handover;
mod job;
mod merge;
mod noisy;
mod queries;

use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use fleetkey_core::api::Board;
use fleetkey_core::budget::{Epsilon, Month, Paid};
use fleetkey_core::keys::GroupKey;
use fleetkey_core::trust::{Member, Name};
use fleetkey_core::{DeviceId, ExchangeId, QueryId, Time};
use fleetkey_tally::internal::{Frame, Shape};
use fleetkey_tally::{Partial, Room};

use crate::findings::Findings;
use crate::home::{Home, Lap, Site};
use crate::relay::{Client, Transport};
use crate::{Error, Fact, Result};

/// What one visit did.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Visit {
    /// Whether it is a unit. See [`Device::CHIP_FILE_KEPT`](crate::Device::CHIP_FILE_KEPT).
    pub is_unit: bool,
    /// The generation of its class's key, if this unit has just taken a handover.
    pub handover: Option<u32>,
    /// Shares uploaded for this class.
    pub shares: u32,
    /// Nonces and confirmations uploaded for this class.
    pub confirmations: u32,
    /// Epochs of a device key that this device led.
    pub led: u32,
    /// Keys that it did not have before.
    pub keys: Vec<GroupKey>,
    /// Answers uploaded, dummies included.
    pub answers: u32,
    /// Batches merged.
    pub merges: u32,
    /// Results released.
    pub releases: u32,
    /// Noisy queries whose tickets it now holds. They have no result until it visits again.
    pub tickets: u32,
    /// Messages that were refused, forks and rollbacks. None of them stopped the rest of the visit.
    pub problems: Vec<Error>,
    /// What is normal but worth knowing, such as a missing slot or a credential near its expiry.
    pub notes: Vec<Error>,
    /// Set if the visit put something off, and should come back after this even without news.
    pub come_back: Option<Duration>,
    /// That of the last board.
    #[doc(hidden)]
    pub cursor: u64,
}

/// All in which a host and a chip differ during a visit: what runs a query, and what is kept of it.
pub trait Shell {
    type Site: Site;
    /// A query as this device would run it, or the reason why it cannot.
    type Plan;

    /// `portable` is empty if the querier is of version 1, and no plan if it had none to send.
    fn plan(sql: String, portable: &[u8]) -> Self::Plan;

    /// `None` if the query cannot be run here.
    fn shape(plan: &Self::Plan) -> Option<Shape>;

    /// The answer of this device, within the grants of `querier`.
    fn answer(
        &self,
        home: &Home<Self::Site>,
        plan: &Self::Plan,
        querier: &Member,
        room: Room,
    ) -> Result<Partial>;

    /// Whether it can make a noisy answer from the rows that it has stored `since` a month. No row may
    /// bear on this.
    fn can_run(&self, plan: &Self::Plan, since: Month) -> bool;

    /// The numbers of this device in a noisy answer. `None`, for no rows or for any fault, is sent as zeros.
    fn numbers(
        &self,
        home: &Home<Self::Site>,
        plan: &Self::Plan,
        task: Task<'_>,
    ) -> Result<Option<Vec<i64>>>;

    /// The encoded release of the whole fleet's partial. A failure is one too.
    fn release(plan: &Self::Plan, merged: Partial, min_group: u32) -> Vec<u8>;

    /// The text that the owner's record should show.
    fn sql(plan: &Self::Plan) -> String;

    /// Whether the owner gives only dummies to such a query from `querier`.
    fn refuses(&self, home: &Home<Self::Site>, querier: &Name, is_noisy: bool) -> bool;

    /// What the owner lets all queriers together spend of a month.
    fn cap(&self, home: &Home<Self::Site>) -> Epsilon;

    /// What tells this device's answers from its classmates'.
    fn identity(home: &Home<Self::Site>) -> DeviceId {
        home.device
    }

    /// If an answer to `query` is on record, whether the relay has replied to it.
    fn was_sent(&self, home: &Home<Self::Site>, query: QueryId) -> Option<bool>;

    /// Stores, in one write, that these answers are about to leave.
    fn record(&mut self, home: &mut Home<Self::Site>, entries: Vec<Entry>) -> Result<()>;

    /// Notes that the relay has replied to `queries`, which are among those last recorded.
    fn mark_sent(&mut self, home: &mut Home<Self::Site>, queries: &[QueryId]) -> Result<()>;
}

/// The bounds on the making of a noisy answer.
#[derive(Clone, Copy)]
pub struct Task<'a> {
    /// Whose grants apply.
    pub querier: &'a Member,
    pub frame: &'a Frame,
    /// The months whose rows may be read.
    pub paid: Paid,
    /// The work is given up when this is over.
    pub lap: Lap,
}

/// An answer, for the owner's record.
pub struct Entry {
    pub query: QueryId,
    pub querier: Name,
    pub sql: String,
    pub reply: Reply,
    /// That of a noisy query.
    pub epsilon: Option<Epsilon>,
    /// Until when it should be remembered.
    pub deadline: Time,
}

/// What an answer held.
#[derive(Clone, Copy, PartialEq)]
pub enum Reply {
    Data,
    Dummy,
    OptedOut,
}

/// A visit in progress.
struct Errand<'a, H: Shell> {
    home: &'a mut Home<H::Site>,
    shell: &'a mut H,
    relay: Client<'a>,
    connected: Duration,
    visit: Visit,
    findings: Findings,
    /// The exchanges on the board.
    listed: Vec<ExchangeId>,
}

/// One visit, by a device that has been `connected` for so long.
///
/// An error means that the visit was cut short, or that this device has no standing. What was
/// learned before it is kept, and the next visit goes on from there.
pub fn visit<H: Shell>(
    home: &mut Home<H::Site>,
    shell: &mut H,
    transport: &dyn Transport,
    connected: Duration,
) -> Result<Visit> {
    let limits = home.limits;
    home.committing(|home| {
        let (relay, findings) = (Client::new(transport, &limits), Findings::within(&limits));
        let (visit, listed) = Default::default();
        let mut errand = Errand { home, shell, relay, connected, visit, findings, listed };

        let board = errand.board()?;
        if let Some(board) = errand.hand_over(board)? {
            errand.work(board)?;
        }

        let Errand { visit, mut findings, .. } = errand;
        home.warn_of_ending_keys(&mut findings);
        home.tidy();
        let Findings { mut problems, notes, .. } = findings;
        for problem in &mut problems {
            if let Fact::Protocol(cause) = &**problem
                && let Some(clocks) = home.root_cause(cause)
            {
                *problem = clocks;
            }
        }
        let (tickets, is_unit) = (home.state.custody.tickets() as u32, home.state.unit.is_some());
        Ok(Visit { problems, notes, tickets, is_unit, ..visit })
    })
}

impl<H: Shell> Errand<'_, H> {
    #[inline(never)]
    fn work(&mut self, board: Board) -> Result<()> {
        let board = self.exchanges(board)?;
        self.listed = board.exchanges.iter().map(|notice| notice.id).collect();
        self.relay.keep_postings();
        self.home.commit()?;
        self.queries(self.relay.all_queries(self.home.party.id(), board)?)
    }
}
