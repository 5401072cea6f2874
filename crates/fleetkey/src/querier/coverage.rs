//! Accounting for the fleet: which classes a result lacks, and why.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::{replace, take};
use std::ops::Range;
use std::time::Duration;

use fleetkey_core::policy::GRACE;
use fleetkey_core::query::Query;
use fleetkey_core::trust::Name;
use fleetkey_core::{KeyId, Time};
use minicbor::{Decode, Encode};

use super::survey::{Chosen, Survey};
use crate::error::{Error, Reason};
use crate::roll::Roll;

/// How stale a relay's record of a visit may be.
const VISIT_LAG: Duration = Duration::from_secs(60);

/// How much of the fleet a query reached. Who holds a key and who visited are the relay's word.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Coverage {
    /// Whether classes were accounted for. They were not for a query submitted by version 1, nor
    /// under preshared keys through a relay of version 1.
    #[n(0)]
    pub checked: bool,
    /// The classes that have no part in it, by name.
    #[n(1)]
    pub gaps: Vec<Gap>,
    /// The most answers that any of the eight queries before it had.
    #[n(2)]
    pub earlier_answers: Option<u64>,
    /// Whether it had under nine tenths of those, and not because it had asked for no more.
    #[n(3)]
    pub has_fewer_answers: bool,
    /// When devices stopped answering, if one of its keys ran out of grace before the deadline.
    #[n(4)]
    pub cut_short: Option<Time>,
}

/// A class that has no part in a result.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Gap {
    /// Its name.
    #[n(0)]
    pub class: Name,
    /// Why.
    #[n(1)]
    pub reason: Reason,
}

/// What is kept of the fleet from a query's submission until its result.
#[derive(Default, Encode, Decode)]
pub(super) struct Reach {
    #[n(0)]
    checked: bool,
    #[n(1)]
    pub covers: BTreeSet<KeyId>,
    #[n(2)]
    gaps: BTreeMap<KeyId, Gap>,
}

impl Coverage {
    /// The valid classes that could not take part.
    pub fn missing_classes(&self) -> impl Iterator<Item = &Name> {
        let missing =
            self.gaps.iter().filter(|gap| !matches!(gap.reason, Reason::Lapsed | Reason::Absent));
        missing.map(|gap| &gap.class)
    }

    /// Whether every class in the field could take part until the end, but those left out on purpose.
    pub fn is_whole(&self) -> bool {
        self.cut_short.is_none()
            && self.gaps.iter().all(|gap| {
                !matches!(gap.reason, Reason::NoKey | Reason::LapsedMidway | Reason::Outdated)
            })
    }

    /// All of the above in words, for a result of so many `answers`.
    pub fn warnings(&self, answers: u64) -> Vec<String> {
        let mut warnings: Vec<_> = by_reason(&self.gaps).map(|gaps| gaps.to_string()).collect();
        if !self.checked {
            warnings.push("whether every class could take part is not known, since version 1 of the querier or the relay keeps no account of that".into());
        }
        if let Some(earlier) = self.earlier_answers.filter(|_| self.has_fewer_answers) {
            warnings.push(format!(
                "only {answers} answered, where a recent query had {earlier}; if devices visit rarely, give a longer --deadline"
            ));
        }
        warnings.extend(self.cut_short.map(|at| {
            format!("one of its keys was replaced, so no device answered after {at}; keep --deadline within 35 days")
        }));
        warnings
    }
}

impl Reach {
    pub fn new(survey: &Survey, keys: &Chosen, now: Time) -> Self {
        let moving: BTreeSet<_> =
            keys.outgoing.iter().map(|key| survey.roll.latest(*key)).collect();
        let gap = |(id, class): (&KeyId, &crate::roll::Enrolled)| {
            let last_sign = class.last_visit().unwrap_or_default().max(class.credential.not_after);
            let reason = match () {
                () if keys.covers.contains(id) || moving.contains(id) => return None,
                () if now >= class.credential.not_after => {
                    (now.since(last_sign) < GRACE).then_some(Reason::Lapsed)?
                }
                () if keys.without.contains(id) => Reason::LeftOut,
                () if class.seen || keys.holders.contains(id) => Reason::NoKey,
                () => Reason::NeverSeen,
            };
            Some((*id, Gap { class: class.credential.name.clone(), reason }))
        };
        Self {
            checked: survey.roll.has_visits || !survey.roll.members.is_empty(),
            covers: &keys.covers | &keys.outgoing,
            gaps: survey.roll.classes().filter_map(gap).collect(),
        }
    }

    /// Names each class by its latest key. Returns whether any that is covered has had a handover.
    pub fn follow_handovers(&mut self, roll: &Roll) -> bool {
        let covers = self.covers.iter().map(|class| roll.latest(*class)).collect();
        let gaps = take(&mut self.gaps).into_iter();
        self.gaps = gaps.map(|(class, gap)| (roll.latest(class), gap)).collect();
        replace(&mut self.covers, covers) != self.covers
    }

    pub fn warnings(&self) -> impl Iterator<Item = Error> + use<> {
        by_reason(self.gaps.values())
    }

    /// A warning of the classes that would miss an extended query, unless they upgrade.
    pub fn outdated(&self, roll: &Roll, now: Time) -> Option<Error> {
        let old = roll
            .classes()
            .filter(|(id, class)| self.covers.contains(id) && class.speaks_version_1(now));
        let gaps = old.map(|(_, class)| Gap {
            class: class.credential.name.clone(),
            reason: Reason::Outdated,
        });
        by_reason(&gaps.collect::<Vec<_>>()).next()
    }

    /// The gaps in the result of `query`, which collected `during`, by what has been learned since.
    /// Nobody is absent from a query that `is_full`.
    pub fn settle(
        mut self,
        roll: &Roll,
        query: &Query,
        during: Range<Time>,
        is_full: bool,
    ) -> Coverage {
        self.follow_handovers(roll);
        let lately = Time(during.start.0.saturating_sub(VISIT_LAG.as_secs()));
        for (id, class) in roll.classes().filter(|_| self.checked) {
            let has_visited = class.last_visit().is_some_and(|visit| visit >= lately);
            let reason = match self.gaps.get(id).map(|gap| gap.reason) {
                Some(Reason::NeverSeen) if class.seen => Reason::NoKey,
                Some(_) => continue,
                None if !self.covers.contains(id) && class.credential.not_after <= during.start => {
                    continue;
                }
                None if !self.covers.contains(id) => Reason::EnrolledLater,
                None if class.credential.not_after < during.end && !is_full => Reason::LapsedMidway,
                None if query.is_extended() && class.speaks_version_1(lately) => Reason::Outdated,
                None if roll.has_visits && !has_visited && !is_full => Reason::Absent,
                None => continue,
            };
            self.gaps.insert(*id, Gap { class: class.credential.name.clone(), reason });
        }
        let mut gaps: Vec<_> = self.gaps.into_values().collect();
        gaps.sort_by(|a, b| a.class.cmp(&b.class));
        Coverage { checked: self.checked, gaps, ..Coverage::default() }
    }
}

fn by_reason<'a, I: IntoIterator<Item = &'a Gap>>(gaps: I) -> std::vec::IntoIter<Error> {
    let mut grouped = BTreeMap::<_, Vec<_>>::new();
    gaps.into_iter().for_each(|gap| grouped.entry(gap.reason).or_default().push(gap.class.clone()));
    grouped.values_mut().for_each(|classes| classes.sort());
    let errors = grouped.into_iter().map(|(reason, classes)| Error::Uncovered { classes, reason });
    errors.collect::<Vec<_>>().into_iter()
}
