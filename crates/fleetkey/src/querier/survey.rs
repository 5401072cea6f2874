//! What keys a querier has, and which classes each covers: the facts that the policy decides on.

use std::collections::BTreeSet;

use fleetkey_core::api::{Board, ExchangeStatus, Round};
use fleetkey_core::exchange::{Exchange, Mode};
use fleetkey_core::keys::{KeyName, Kind};
use fleetkey_core::policy::{self, Source, Valid};
use fleetkey_core::trust::Role;
use fleetkey_core::{Error as Protocol, KeyId, Time, preshared};
use fleetkey_device::internal::{Finding as _, rollback, unlisted};
use rayon::prelude::*;

use super::Querier;
use crate::error::key_words;
use crate::relay::unless;
use crate::roll::Roll;
use crate::state::led::Led;
use crate::{Error, Relay, Result};

/// Of a querier's open exchanges for one kind of key, the newest so many are considered.
const MAX_SOURCES: usize = 8;

/// The fleet at one moment.
pub(super) struct Survey {
    pub board: Board,
    pub roll: Roll,
    pub valid: Valid,
}

/// The sources of one kind of key, oldest first.
pub(super) struct Shelf {
    pub kind: Kind,
    pub sources: Vec<Source>,
    /// What to say if none of them has a key.
    lack: Error,
}

/// The two keys of a query.
pub(super) struct Chosen {
    pub querier_key: KeyName,
    pub device_key: KeyName,
    /// When the first of them ends.
    pub ends: Time,
    /// The valid classes that hold both.
    pub covers: BTreeSet<KeyId>,
    /// The [outgoing](Source::outgoing) keys that hold both. Their units answer before they move on.
    pub outgoing: BTreeSet<KeyId>,
    pub without: BTreeSet<KeyId>,
    /// The classes that hold any of this querier's keys.
    pub holders: BTreeSet<KeyId>,
}

impl Querier {
    pub(super) fn survey(&mut self, relay: &Relay, board: Board) -> Result<Survey> {
        // A home that was restored from a backup finds here what it started since.
        for notice in &board.exchanges {
            let announcer =
                self.home.inner.ring().known(&notice.id).and_then(|known| known.announcer);
            if announcer == Some(self.home.inner.party.id())
                && self.home.book().led(notice.id).is_err()
            {
                let adopted = self.own_exchange(relay, notice.id);
                self.findings.note(adopted)?;
            }
        }
        let roll = Roll::fetch(relay, &self.home.inner.trust, &board)?;
        Ok(Survey { valid: roll.valid(self.home.now()), roll, board })
    }

    /// This querier's own sources of `kind`.
    pub(super) fn shelf(&mut self, relay: &Relay, survey: &Survey, kind: Kind) -> Result<Shelf> {
        let mut shelf = Shelf { kind, sources: Vec::new(), lack: Error::NoKey { kind } };
        self.shelve_preshared(survey, &mut shelf);
        let now = self.home.now();
        let own = self.home.book().exchanges.iter();
        let (open, over): (Vec<_>, Vec<_>) = own
            .filter(|led| led.announced && led.terms.kind == kind)
            .partition(|led| led.is_open(now));
        if let Some(last) = over.last() {
            let expired = Protocol::Expired { what: key_words(kind), at: last.terms.expires };
            shelf.lack =
                if last.closure.is_some() { Error::Closed { kind } } else { expired.into() };
        }
        let newest = open.iter().skip(open.len().saturating_sub(MAX_SOURCES));
        for id in newest.map(|led| led.id).collect::<Vec<_>>() {
            // One that no longer verifies was announced under a thief's revocation list.
            if let Ok(exchange) = self.own_exchange(relay, id) {
                self.shelve(relay, survey, &exchange, &mut shelf)?;
            }
        }
        let has_taken_over =
            policy::choose(&shelf.sources, now).is_some_and(|chosen| chosen.id.is_some());
        if has_taken_over && shelf.sources.first().is_some_and(|first| first.id.is_none()) {
            self.home.book_mut().outgrown.push(kind);
            shelf.sources.remove(0);
        }
        Ok(shelf)
    }

    /// Adds other queriers' device keys, if this querier has no source that has ever had one.
    pub(super) fn borrow(
        &mut self,
        relay: &Relay,
        survey: &Survey,
        shelf: &mut Shelf,
    ) -> Result<()> {
        if shelf
            .sources
            .iter()
            .any(|own| own.id.is_none_or(|id| self.home.inner.seen_epoch(id) > 0))
        {
            return Ok(());
        }
        let (memory, own) = (&self.home.inner.state.memory, self.home.book());
        let theirs = survey.board.exchanges.iter().filter(|notice| {
            memory.latest(&notice.id).is_some_and(|seen| seen.querier.is_none())
                && notice.closed.is_none()
                && own.led(notice.id).is_err()
        });
        let newest: Vec<_> = theirs.rev().take(MAX_SOURCES).map(|notice| notice.id).collect();
        for id in newest.into_iter().rev() {
            let exchange =
                self.home.inner.exchange(&relay.client(), id, self.home.inner.as_of_now());
            if let Some(exchange) = self.findings.note(exchange)? {
                self.shelve(relay, survey, &exchange, shelf)?;
            }
        }
        Ok(())
    }

    /// Finds the classes that the next epoch of each querier key would have.
    pub(super) fn find_reach(
        &self,
        relay: &Relay,
        survey: &Survey,
        shelf: &mut Shelf,
    ) -> Result<()> {
        let (trust, now) = (&self.home.inner.trust, self.home.inner.as_of_now());
        for source in shelf.sources.iter_mut().filter(|_| shelf.kind == Kind::Querier) {
            let is_wanted =
                |class: &KeyId| !source.covers.contains(class) && !source.without.contains(class);
            let wanted: BTreeSet<_> = survey.valid.keys().copied().filter(is_wanted).collect();
            let Some(id) = source.id.filter(|_| !wanted.is_empty()) else { continue };
            let exchange = self.verify_own(id)?;
            if exchange.terms().mode == Mode::Wrapped {
                source.reaches.extend(wanted);
                continue;
            }
            let candidates = unless(404, relay.client().candidates(id))?.unwrap_or_default();
            let shared = candidates.par_iter().filter_map(|candidate| {
                let share = candidate.share.as_ref()?;
                let class = trust.admit(&candidate.credential, Role::Class, now).ok()?;
                let is_sound = || exchange.check_share(&class, share, &mut rand::rng()).is_ok();
                (wanted.contains(&class.id()) && is_sound()).then(|| class.id())
            });
            source.reaches.extend(shared.collect::<Vec<_>>());
        }
        Ok(())
    }

    fn shelve_preshared(&self, survey: &Survey, shelf: &mut Shelf) {
        let (home, memory) = (&self.home, &self.home.inner.state.memory);
        let owner = (shelf.kind == Kind::Querier).then(|| home.inner.party.id());
        let name = preshared::name(&home.inner.trust.fleet().id(), owner);
        let Ok(Some(seen)) = memory.find(&name) else { return };
        let (own, now) = (home.book(), home.now());
        let has_served = |led: &Led| {
            led.terms.kind == shelf.kind && !led.is_open(now) && home.inner.seen_epoch(led.id) > 0
        };
        if own.outgrown.contains(&shelf.kind) || own.exchanges.iter().any(has_served) {
            return;
        }
        if let Err(retired) = home.inner.check_current(seen) {
            shelf.lack = retired.into();
            return;
        }
        let holders = || {
            survey.roll.classes().filter(|(_, class)| class.credential.preshared).map(|(id, _)| id)
        };
        let at = survey.roll.first_lapse(holders());
        if at <= now {
            shelf.lack = Error::Lapsed { kind: shelf.kind, at };
            return;
        }
        let covers: BTreeSet<_> =
            holders().filter(|id| survey.valid.contains_key(id)).copied().collect();
        shelf.sources.push(Source {
            ends: Time::NEVER,
            key: Some((name, Time::NEVER)),
            is_newest: owner.is_none() || memory.newest(owner) == Some(seen),
            reaches: covers.clone(),
            covers,
            ..Source::default()
        });
    }

    fn shelve(
        &mut self,
        relay: &Relay,
        survey: &Survey,
        exchange: &Exchange,
        shelf: &mut Shelf,
    ) -> Result<()> {
        let (id, kind, now) = (exchange.id(), shelf.kind, self.home.now());
        let status = unless(404, relay.client().exchange_status(id))?;
        let is_lost = status.is_none();
        let status = status.unwrap_or_default();
        if let Some(closure) = &status.closure {
            self.enter_closure(id, closure.clone(), exchange.verify_closure(closure)?.at);
            shelf.lack = Error::Closed { kind };
            return Ok(());
        }
        let lapses = survey.roll.first_lapse(&status.members).min(exchange.querier().not_after);
        let known = &mut self.home.inner.state.known_mut(id).lapses;
        *known = Some((status.epoch, lapses))
            .filter(|_| status.epoch > 0 && lapses < exchange.terms().expires);

        let key =
            if is_lost { Err(unlisted(id).into()) } else { self.key_of(survey, exchange, &status) };
        let is_jammed = key.is_err()
            && match self.home.inner.last_epoch(&relay.client(), exchange, status.epoch) {
                Err(error) if error.ends_visit() => return Err(error.into()),
                last => kind == Kind::Device && !last.is_ok_and(|number| number < u32::MAX),
            };
        let request = status.rekey.as_ref().and_then(|signed| exchange.verify_rekey(signed).ok());
        // A request that a restored home does not remember making is still its latest word.
        if let (Some(request), Ok(led)) = (&request, self.home.book_mut().led_mut(id))
            && led.requested.is_some_and(|own| own < request.issued)
        {
            (led.requested, led.without) = (Some(request.issued), request.without.clone());
        }
        // A class that is left out stays out after a handover.
        if let Ok(led) = self.home.book_mut().led_mut(id) {
            let latest: BTreeSet<_> =
                led.without.iter().map(|id| survey.roll.latest(*id)).collect();
            led.without.extend(&latest - &led.without.iter().copied().collect());
        }
        let led = self.home.book().led(id).ok();
        let without =
            led.map(|led| &led.without).or(request.as_ref().map(|request| &request.without));
        let without: BTreeSet<_> = without.into_iter().flatten().copied().collect();
        let covers: BTreeSet<_> =
            status.members.iter().filter(|id| survey.valid.contains_key(id)).copied().collect();
        let newest = self.home.inner.state.memory.newest(exchange.key_owner());
        let is_replaced = |key: &KeyId| survey.roll.latest(*key) != *key;
        let has_stranger = lapses <= now
            || !covers.is_disjoint(&without)
            || request.as_ref().is_some_and(|request| {
                request.without.iter().any(|id| !request.without.contains(&survey.roll.latest(*id)))
            });
        // No unit will confirm with a key that it has erased.
        let is_stuck = has_stranger || status.awaited.iter().any(is_replaced);
        shelf.sources.push(Source {
            id: Some(id),
            ends: exchange.terms().expires,
            life: led
                .and_then(|led| led.started)
                .map_or(policy::LIFE, |at| exchange.terms().expires.since(at)),
            key: key.as_ref().ok().copied(),
            is_newest: newest.is_some_and(|seen| seen.name.exchange == id),
            is_pending: request.is_some_and(|request| request.after >= status.epoch)
                || matches!(key, Err(Error::Unconfirmed { .. })) && !is_stuck,
            is_jammed,
            has_stranger,
            reaches: &covers - &without,
            covers,
            outgoing: status
                .members
                .iter()
                .copied()
                .filter(|key| survey.roll.is_outgoing(key))
                .collect(),
            without,
            in_use_until: self.home.book().last_deadline_under(id),
        });
        match key {
            // That an old key is unfit says more than that a new one is not there yet.
            Err(Error::Pending { .. })
                if shelf.sources.iter().any(|old| !old.covers.is_empty()) => {}
            Err(lack) => shelf.lack = lack,
            Ok(_) => {}
        }
        Ok(())
    }

    /// The latest key of an exchange and when it expires, if devices can get it and will use it.
    fn key_of(
        &self,
        survey: &Survey,
        exchange: &Exchange,
        status: &ExchangeStatus,
    ) -> Result<(KeyName, Time)> {
        let (home, id, kind) = (&self.home, exchange.id(), exchange.terms().kind);
        if let Some(notice) = survey.board.exchanges.iter().find(|notice| notice.id == id) {
            home.inner.check_fork(notice)?;
        }
        let seen =
            home.inner.state.memory.latest(&id).ok_or(Error::Pending { kind, exchange: id })?;
        let epoch = seen.name.epoch;
        if status.epoch < epoch {
            return Err(rollback(id, status.epoch, epoch).into());
        }
        home.inner.check_current(seen)?;
        if status.epoch > epoch {
            return Err(Error::Behind);
        }
        // A querier cannot check the transcript of a device key, so that is the relay's word.
        if matches!(status.round, Round::Nonce | Round::Confirm) {
            return Err(Error::Unconfirmed { exchange: id, epoch });
        }
        if kind == Kind::Querier && !home.inner.holds(&seen.name) {
            return Err(home.inner.lacking(seen.name).into());
        }
        Ok((seen.name, seen.expires))
    }
}

impl Chosen {
    /// The keys for a query that needs them `until`.
    pub fn from(shelves: &[Shelf; 2], until: Time) -> Option<Self> {
        let [own, shared] = shelves.each_ref().map(|shelf| policy::choose(&shelf.sources, until));
        let (own, shared) = own.zip(shared)?;
        let ((querier_key, own_end), (device_key, shared_end)) = own.key.zip(shared.key)?;
        let sources = shelves.iter().flat_map(|shelf| &shelf.sources);
        Some(Self {
            querier_key,
            device_key,
            ends: own_end.min(shared_end),
            covers: &own.covers & &shared.covers,
            outgoing: &own.outgoing & &shared.outgoing,
            without: &own.without | &shared.without,
            holders: sources.flat_map(|source| &source.covers).copied().collect(),
        })
    }

    /// Like [`Self::from`], with the reason if there are none.
    pub fn require(shelves: [Shelf; 2], until: Time) -> Result<Self> {
        if let Some(chosen) = Self::from(&shelves, until) {
            return Ok(chosen);
        }
        let [own, shared] = shelves;
        let Shelf { kind, sources, lack } =
            if policy::choose(&own.sources, until).is_none() { own } else { shared };
        let last_end = sources.iter().filter_map(|source| Some(source.key?.1)).max();
        Err(last_end.map_or(lack, |at| Error::KeyEndsFirst { kind, at, needed: until }))
    }
}
