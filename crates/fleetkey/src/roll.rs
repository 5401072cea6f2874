//! Who is enrolled. Each credential is checked, but a relay can leave one out, and visits are its word.

use std::collections::BTreeMap;

use fleetkey_core::api::{Board, Descent, LastVisit};
use fleetkey_core::policy::Valid;
use fleetkey_core::trust::{Credential, Role, Trust};
use fleetkey_core::{KeyId, Time, Verified};
use rayon::prelude::*;

use crate::relay::unless;
use crate::{Relay, Result};

/// A relay of version 1 has no roll, so one is pieced together from this many of its exchanges.
const EXCHANGES_ASKED: usize = 4;

/// Classes and queriers, by key.
#[derive(Clone, Default)]
pub(crate) struct Roll {
    pub members: BTreeMap<KeyId, Enrolled>,
    /// Whether the relay records visits.
    pub has_visits: bool,
    /// The keys that handovers have replaced, once they are [set aside](Self::set_aside_replaced).
    pub replaced: BTreeMap<KeyId, Enrolled>,
    /// For each class with units, by its latest key: the last generation under which it has visited.
    pub reached: BTreeMap<KeyId, Descent>,
}

#[derive(Clone)]
pub(crate) struct Enrolled {
    pub credential: Verified<Credential>,
    pub visits: Vec<LastVisit>,
    /// Whether anything shows that it has ever been in touch.
    pub seen: bool,
    pub descent: Option<Descent>,
}

impl Roll {
    /// Everyone who is not revoked, and each class once.
    pub fn fetch(relay: &Relay, trust: &Trust, board: &Board) -> Result<Self> {
        let mut roll = Self::fetch_all(relay, trust, board)?;
        roll.set_aside_replaced();
        roll.members.retain(|id, _| !trust.revocations().contains(id));
        Ok(roll)
    }

    pub fn fetch_all(relay: &Relay, trust: &Trust, board: &Board) -> Result<Self> {
        let mut offered = Vec::new();
        let listed = if board.relay.is_some() { relay.roll()? } else { None };
        let has_visits = listed.is_some();
        for one in listed.into_iter().flatten() {
            offered.push((one.credential, one.visits, one.descent, false));
        }
        if !has_visits {
            for notice in board.exchanges.iter().rev().take(EXCHANGES_ASKED) {
                let classes =
                    unless(404, relay.client().candidates(notice.id))?.into_iter().flatten();
                offered.extend(
                    classes.map(|one| (one.credential, Vec::new(), None, one.share.is_some())),
                );
                let announcement = unless(404, relay.client().announcement(notice.id))?;
                offered
                    .extend(announcement.map(|signed| (signed.credential, Vec::new(), None, true)));
            }
        }

        let check = |(signed, visits, descent, shared): (_, Vec<_>, _, bool)| {
            let (credential, seen) =
                (trust.credential(&signed).ok()?, shared || !visits.is_empty());
            let id = credential.key.id(&trust.fleet().id());
            Some((id, Enrolled { credential, visits, seen, descent }))
        };
        let mut roll = Self { has_visits, ..Self::default() };
        for (id, member) in offered.into_par_iter().filter_map(check).collect::<Vec<_>>() {
            let seen = member.seen;
            roll.members.entry(id).or_insert(member).seen |= seen;
        }
        Ok(roll)
    }

    /// Leaves each class with units under its latest key, with the visits of all its keys.
    ///
    /// The relay says which key that is, and is believed only if the authority gave both one name.
    pub fn set_aside_replaced(&mut self) {
        let seen = self.members.values().filter(|key| key.seen);
        let mut seen: Vec<_> = seen.filter_map(|key| key.descent).collect();
        seen.sort_by_key(|descent| descent.generation);
        self.reached = seen.into_iter().map(|descent| (descent.latest, descent)).collect();

        let successors: Vec<_> = (self.members.iter())
            .filter_map(|(id, old)| {
                let latest = old.descent?.latest;
                let new = self.members.get(&latest)?;
                let is_successor = new.descent?.latest == latest
                    && (&new.credential.name, new.credential.role)
                        == (&old.credential.name, old.credential.role);
                (is_successor && *id != latest).then_some((*id, latest))
            })
            .collect();
        for (id, latest) in successors {
            if let (Some(old), Some(new)) =
                (self.members.remove(&id), self.members.get_mut(&latest))
            {
                new.visits.extend(&old.visits);
                new.seen |= old.seen;
                self.replaced.insert(id, old);
            }
        }
    }

    /// Whether a handover has replaced `key`, and no unit has yet visited with a later one.
    pub fn is_outgoing(&self, key: &KeyId) -> bool {
        self.replaced.get(key).and_then(|old| old.descent).is_some_and(|own| {
            self.reached.get(&own.latest).is_none_or(|last| last.generation <= own.generation)
        })
    }

    /// The latest key of the class that has or had `key`.
    pub fn latest(&self, key: KeyId) -> KeyId {
        self.replaced.get(&key).and_then(|old| old.descent).map_or(key, |descent| descent.latest)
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
        let known =
            holders.into_iter().filter_map(|id| self.members.get(id).or(self.replaced.get(id)));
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
