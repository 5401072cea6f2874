//! What an operator should hear of before it matters.

use std::time::Duration;

use fleetkey_core::{QueryId, Time};

use super::{OpenQuery, View};

/// A query has stalled when it takes no more answers, and nothing was merged for this long.
const STALLED_AFTER: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Outlook {
    /// The next end among the credentials that are in force.
    pub credential_ends: Option<Time>,
    /// Those that have ended, and were neither renewed nor revoked.
    pub expired_credentials: usize,
    /// The first end among the keys of open exchanges. It may be past.
    pub key_ends: Option<Time>,
    pub stalled: Vec<QueryId>,
    pub revocation: u32,
}

impl View {
    pub fn outlook(&self, now: Time) -> Outlook {
        let mut outlook = Outlook::default();
        let mut next = Time::NEVER;
        for (key, standing) in &self.roll.credentials {
            if standing.not_after < next && !self.roll.is_out(key) {
                if standing.not_after <= now {
                    outlook.expired_credentials += 1;
                } else {
                    next = standing.not_after;
                }
            }
        }
        let is_an_end = |at: &Time| *at != Time::NEVER;
        outlook.credential_ends = Some(next).filter(is_an_end);
        let keys = self.exchanges.iter().filter_map(|open| open.key_ends(now));
        outlook.key_ends = keys.min().filter(is_an_end);
        let revocations = self.roll.trust.revocations();
        let is_retired =
            |open: &OpenQuery| revocations.has_class_since(open.query.posting().revocation);
        let stalled = self.queries.iter().filter(|open| open.has_stalled(now) && !is_retired(open));
        outlook.stalled = stalled.map(|open| open.query.id()).collect();
        outlook.revocation = revocations.number();
        outlook
    }
}

impl OpenQuery {
    fn has_stalled(&self, now: Time) -> bool {
        let collected = if self.state.room > 0 { self.state.deadline } else { self.moved };
        self.is_valid(now)
            && self.state.answers > 0
            && now >= self.moved.max(collected).plus(STALLED_AFTER)
    }
}
