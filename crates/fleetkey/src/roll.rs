//! Who is enrolled. Each credential is checked, but a relay can leave one out, and visits are its word.

use std::collections::BTreeMap;

use fleetkey_core::api::{Board, LastVisit};
use fleetkey_core::policy::Valid;
use fleetkey_core::trust::{Credential, Role, Trust};
use fleetkey_core::{KeyId, Time, Verified};
use rayon::prelude::*;

use crate::relay::unless;
use crate::{Relay, Result};

/// A relay of version 1 has no roll, so one is pieced together from this many of its exchanges.
const EXCHANGES_ASKED: usize = 4;

/// Classes and queriers, by key.
#[derive(Clone)]
pub(crate) struct Roll {
    pub members: BTreeMap<KeyId, Enrolled>,
    /// Whether the relay records visits.
    pub has_visits: bool,
}

#[derive(Clone)]
pub(crate) struct Enrolled {
    pub credential: Verified<Credential>,
    pub visits: Vec<LastVisit>,
    /// Whether anything shows that it has ever been in touch.
    pub seen: bool,
}

impl Roll {
    /// Everyone who is not revoked.
    pub fn fetch(relay: &Relay, trust: &Trust, board: &Board) -> Result<Self> {
        let mut roll = Self::fetch_all(relay, trust, board)?;
        roll.members.retain(|id, _| !trust.revocations().contains(id));
        Ok(roll)
    }

    pub fn fetch_all(relay: &Relay, trust: &Trust, board: &Board) -> Result<Self> {
        let mut offered = Vec::new();
        let listed = if board.relay.is_some() { relay.roll()? } else { None };
        let has_visits = listed.is_some();
        offered.extend(listed.into_iter().flatten().map(|one| (one.credential, one.visits, false)));
        if !has_visits {
            for notice in board.exchanges.iter().rev().take(EXCHANGES_ASKED) {
                let classes =
                    unless(404, relay.client().candidates(notice.id))?.into_iter().flatten();
                offered
                    .extend(classes.map(|one| (one.credential, Vec::new(), one.share.is_some())));
                let announcement = unless(404, relay.client().announcement(notice.id))?;
                offered.extend(announcement.map(|signed| (signed.credential, Vec::new(), true)));
            }
        }

        let check = |(signed, visits, shared): (_, Vec<_>, bool)| {
            let (credential, seen) =
                (trust.credential(&signed).ok()?, shared || !visits.is_empty());
            Some((credential.key.id(&trust.fleet().id()), Enrolled { credential, visits, seen }))
        };
        let mut roll = Self { members: BTreeMap::new(), has_visits };
        for (id, member) in offered.into_par_iter().filter_map(check).collect::<Vec<_>>() {
            let seen = member.seen;
            roll.members.entry(id).or_insert(member).seen |= seen;
        }
        Ok(roll)
    }

    pub fn classes(&self) -> impl Iterator<Item = (&KeyId, &Enrolled)> {
        self.members.iter().filter(|(_, member)| member.credential.role == Role::Class)
    }

    pub fn valid(&self, now: Time) -> Valid {
        let in_date = self.classes().filter(|(_, class)| class.is_in_date(now));
        in_date.map(|(id, class)| (*id, class.credential.not_after)).collect()
    }

    /// When the first credential among `holders` ends.
    pub fn first_lapse<'a>(&self, holders: impl IntoIterator<Item = &'a KeyId>) -> Time {
        let known = holders.into_iter().filter_map(|id| self.members.get(id));
        known.map(|member| member.credential.not_after).min().unwrap_or(Time::NEVER)
    }
}

impl Enrolled {
    fn is_in_date(&self, now: Time) -> bool {
        (self.credential.not_before..self.credential.not_after).contains(&now)
    }

    /// Whether version 1 made its last visit, or any visit since `time`.
    pub fn speaks_version_1(&self, time: Time) -> bool {
        let since = time.min(self.last_visit().unwrap_or_default());
        self.visits.iter().any(|visit| visit.version == 1 && visit.at >= since)
    }

    pub fn last_visit(&self) -> Option<Time> {
        self.visits.iter().map(|visit| visit.at).max()
    }
}
