//! What noisy queries cost, and the accounts that they are paid from.
//!
//! A row belongs to the month in which its device first stored it. Each month has a budget for each
//! querier, within one cap for all of them, and nothing refills either. No function here sees a row,
//! so no account depends on one.

mod epsilon;
mod month;

use alloc::vec::Vec;
use core::ops::RangeInclusive;

pub use self::epsilon::Epsilon;
pub use self::month::Month;
use crate::cbor::Cbor;
use crate::trust::Name;

/// How many months have accounts of their own. All before those share one, which stands at the most
/// that any of them has spent. That bounds a ledger, and errs only towards refusing.
pub const MONTHS: u32 = 24;

/// The months that a query may read, and what it costs each of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Cbor)]
#[non_exhaustive]
pub struct Charge {
    /// That of the whole query.
    #[n(0)]
    pub epsilon: Epsilon,
    /// The first month.
    #[n(1)]
    pub since: Month,
    /// The last.
    #[n(2)]
    pub until: Month,
}

/// What has been spent.
#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq, Eq, Cbor)]
pub struct Ledger {
    /// The latest month that a query has named.
    #[n(0)]
    newest: Month,
    #[n(1)]
    total: Account,
    /// By name, so that a new key under an old name starts where the old key stopped. The one that
    /// paid last comes last.
    #[n(2)]
    queriers: Vec<(Name, Account)>,
    /// The most that any querier had spent whose account made way for another. A new one starts here.
    #[n(3)]
    forgotten: Account,
}

/// What each month has spent, newest first. It is empty until one has.
#[derive(Clone, Debug, Default, PartialEq, Eq, Cbor)]
struct Account(#[n(0)] Vec<Epsilon>);

/// The months whose rows an answer may read. Only [`Ledger::pay`] makes one.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub struct Paid {
    charge: Charge,
    newest: Month,
    /// A bit for each place in an account.
    places: u32,
    /// Whether some month could not pay.
    pub is_short: bool,
}

impl Charge {
    /// A query at `epsilon` on the rows of `months`.
    pub fn new(epsilon: Epsilon, months: RangeInclusive<Month>) -> Self {
        Self { epsilon, since: *months.start(), until: *months.end() }
    }

    /// Without its one month, a device has no rows and answers zeros. Without one of several it may
    /// give another bounded answer, which is up to twice as far from the first.
    pub fn cost(&self) -> Epsilon {
        if self.since == self.until { self.epsilon } else { self.epsilon.plus(self.epsilon) }
    }
}

impl Ledger {
    /// Has each month of `charge` pay, unless that would take `querier` past its `budget`, or all
    /// queriers past `cap`. At most `accounts` queriers are told apart.
    ///
    /// A device that will read no row gives false for `reads`. That spends none of the cap, but the querier's
    /// own account runs out as on any other device, so that being short does not show an opt-out.
    pub fn pay(
        &mut self,
        querier: &Name,
        (charge, reads): (Charge, bool),
        [budget, cap]: [Epsilon; 2],
        accounts: usize,
        now: Month,
    ) -> Paid {
        // No querier can spend the future.
        let (cost, until) = (charge.cost(), charge.until.min(now));
        self.advance(until);
        let mut own = match self.queriers.iter().position(|(name, _)| name == querier) {
            Some(place) => self.queriers.remove(place).1,
            None => self.forgotten.clone(),
        };
        let charge = Charge { until, ..charge };
        let mut paid = Paid { charge, newest: self.newest, places: 0, is_short: false };
        if charge.since <= until {
            for place in place(self.newest, until)..=place(self.newest, charge.since) {
                let (mine, all) = (own.at(place).plus(cost), self.total.at(place).plus(cost));
                if mine > budget || all > cap || !reads && mine > cap {
                    paid.is_short = true;
                    continue;
                }
                own.raise(place, mine);
                if reads {
                    self.total.raise(place, all);
                    paid.places |= 1 << place;
                }
            }
        }
        if !self.queriers.is_empty() && self.queriers.len() >= accounts {
            let (_, idle) = self.queriers.remove(0);
            (0..=MONTHS).for_each(|place| self.forgotten.raise(place, idle.at(place)));
        }
        self.queriers.push((querier.clone(), own));
        paid
    }

    /// What `querier` has spent of `month`, or with `None` all queriers.
    pub fn spent(&self, querier: Option<&Name>, month: Month) -> Epsilon {
        let own = |querier| self.queriers.iter().find(|(name, _)| name == querier);
        let account = querier.map_or(&self.total, |querier| {
            own(querier).map_or(&self.forgotten, |(_, account)| account)
        });
        if month > self.newest { Epsilon::ZERO } else { account.at(place(self.newest, month)) }
    }

    /// Those that have accounts.
    pub fn queriers(&self) -> impl Iterator<Item = &Name> {
        self.queriers.iter().map(|(name, _)| name)
    }

    fn advance(&mut self, month: Month) {
        let steps = month.since(self.newest);
        self.newest = self.newest.max(month);
        self.total.age(steps);
        self.forgotten.age(steps);
        self.queriers.iter_mut().for_each(|(_, account)| account.age(steps));
    }
}

impl Account {
    fn at(&self, place: u32) -> Epsilon {
        self.0.get(place as usize).copied().unwrap_or_default()
    }

    fn raise(&mut self, place: u32, to: Epsilon) {
        self.0.resize(MONTHS as usize + 1, Epsilon::ZERO);
        if let Some(spent) = self.0.get_mut(place as usize) {
            *spent = to.max(*spent);
        }
    }

    /// Moves every month so many places back.
    fn age(&mut self, steps: u32) {
        for (place, spent) in (0..).zip(core::mem::take(&mut self.0)) {
            self.raise(steps.saturating_add(place).min(MONTHS), spent);
        }
    }
}

impl Paid {
    /// Whether any month has paid.
    pub fn covers_any(&self) -> bool {
        self.places != 0
    }

    /// Whether the rows of `month` may be read.
    pub fn covers(&self, month: Month) -> bool {
        (self.charge.since..=self.charge.until).contains(&month)
            && self.places >> place(self.newest, month) & 1 == 1
    }
}

fn place(newest: Month, month: Month) -> u32 {
    newest.since(month).min(MONTHS)
}
