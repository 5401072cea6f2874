//! Bringing about the next epoch: a querier makes that of its own key, and asks for a device key's.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use fleetkey_core::api::ExchangeStatus;
use fleetkey_core::exchange::{
    self, Broadcast, Candidate, Exchange, Finished, Header, NextEpoch, Rekey, Slot,
};
use fleetkey_core::trust::Trust;
use fleetkey_core::{Error as Protocol, ExchangeId, KeyId, Signed, Time, Wire, limits};
use rayon::prelude::*;

use super::{Phase, Progress, Querier};
use crate::state::led::Made;
use crate::{Error, Relay, Result};

const SECOND: Duration = Duration::from_secs(1);

/// The classes that got a slot, each with the credential and the share that earned it.
type Members = BTreeMap<KeyId, Candidate>;

impl Querier {
    /// Makes, stores and sends the next epoch of a querier key.
    pub(super) fn lead(
        &mut self,
        relay: &Relay,
        exchange: &Exchange,
        mut without: Vec<KeyId>,
    ) -> Result<Progress> {
        self.check_may_rekey(exchange)?;
        let (id, home) = (exchange.id(), &mut self.home);
        let led = home.book().led(id)?;
        let members = led.members.map(|record| home.read_record(record)).transpose()?;
        let (members, generation): (Members, _) =
            (members.unwrap_or_default(), Some(home.inner.trust.generation()));
        let known: HashSet<_> =
            members.values().filter(|_| led.members_under == generation).map(bytes).collect();
        let offered = with_members(&home.inner.trust, relay.client().candidates(id)?, &members);
        let (mut candidates, others): (Vec<_>, Vec<_>) =
            offered.into_iter().partition(|class| known.contains(&bytes(class)));
        // A class that is left out stays out under any later key, whatever the relay says of that.
        let names: HashSet<_> =
            without.iter().filter_map(|id| home.book().left_out.get(id)).collect();
        for class in others.iter().filter(|_| !names.is_empty()) {
            let class = home.inner.trust.credential(&class.credential).ok();
            let class = class.filter(|class| names.contains(&class.name));
            let id = class.map(|class| class.key.id(&home.inner.trust.fleet().id()));
            without.extend(id.filter(|id| !without.contains(id)));
        }
        let vetted = candidates.len();
        candidates.extend(others);

        let number = led.signed.max(home.inner.seen_epoch(id)).checked_add(1);
        let number = number
            .ok_or(Protocol::Invalid("the exchange has run out of epochs; start a new one"))?;
        let mut next = NextEpoch::new(number, home.now());
        let newest = home.inner.state.memory.newest(Some(home.inner.party.id()));
        next.issued = next.now.max(newest.map_or(Time(0), |seen| seen.issued.plus(SECOND)));
        (next.without, next.vetted) = (without, vetted);
        let rng = &mut rand::rng();
        let Finished { header, slots, admitted, missing, refused, .. } = exchange::finish(
            &home.inner.trust,
            &home.inner.party,
            exchange,
            &next,
            &candidates,
            rng,
        )?;

        let earned = admitted.iter().filter_map(|place| candidates.get(*place));
        let members: BTreeMap<_, _> = slots.iter().map(|slot| slot.class).zip(earned).collect();
        let broadcast = Broadcast { header: home.inner.attach(header), slots };
        // One that no relay would take is not stored, or every later call would try to send it.
        let (size, limit) = (broadcast.to_cbor().len(), limits::DOCUMENT_BYTES);
        if size > limit {
            return Err(Protocol::TooLarge { what: "broadcast", size, limit }.into());
        }
        let members = home.write_record(&members)?;
        let record = home.write_record(&(broadcast.header.message, broadcast.slots))?;
        let made = Made { epoch: number, record, sent: false };
        let led = home.book_mut().led_mut(id)?;
        let needless = led.add(made, members, next.without.clone());
        led.members_under = generation;
        home.commit()?;
        home.discard_records(needless);

        if !self.send(relay, id, made)? && !next.without.is_empty() {
            return Err(Error::Invalid(format!(
                "a copy of this home made epoch {number} first, and may have left nobody out; rekey again"
            )));
        }
        // The board now says when the first of the new key's holders lapses.
        self.home
            .finding(&mut self.findings, |home, found| home.read_board(&relay.client(), found))?;
        let refused = refused.into_iter().map(|one| (one.class.map(|(_, name)| name), one.reason));
        Ok(Progress { missing: missing.len(), refused: refused.collect(), ..Progress::default() })
    }

    /// Asks the devices for the next epoch of a device key.
    pub(super) fn ask_for_epoch(
        &mut self,
        relay: &Relay,
        exchange: &Exchange,
        status: &ExchangeStatus,
        without: Vec<KeyId>,
    ) -> Result<Progress> {
        self.check_may_rekey(exchange)?;
        let (id, home) = (exchange.id(), &mut self.home);
        let after = home.inner.last_epoch(&relay.client(), exchange, status.epoch)?;
        let mut request = Rekey::new(id, after, home.now());
        // It must outrank the request that stands, even within one second.
        if let Some(standing) = &status.rekey {
            let standing = exchange.verify_rekey(standing)?;
            request.after = request.after.max(standing.after);
            request.issued = request.issued.max(standing.issued.plus(SECOND));
        }
        request.without.clone_from(&without);
        let led = home.book_mut().led_mut(id)?;
        (led.without, led.requested) = (without, Some(request.issued));
        home.commit()?;
        relay.request_rekey(id, &home.inner.certify(&request)?)?;
        Ok(Progress { phase: Phase::AwaitingLeader, ..Progress::default() })
    }

    /// Sends the broadcasts that a relay at epoch `at_relay` lacks. Returns whether there were any.
    pub(super) fn refill(&mut self, relay: &Relay, id: ExchangeId, at_relay: u32) -> Result<bool> {
        let broadcasts = &mut self.home.book_mut().led_mut(id)?.broadcasts;
        broadcasts.iter_mut().for_each(|made| made.sent &= made.epoch <= at_relay);
        let lacking: Vec<_> = broadcasts.iter().copied().filter(|made| !made.sent).collect();
        // The newest goes first, so that no device takes an older one for current meanwhile. That
        // hides the gap below it, so what is lacking is stored beforehand.
        self.home.commit()?;
        for made in lacking.iter().rev() {
            self.send(relay, id, *made)?;
        }
        Ok(!lacking.is_empty())
    }

    /// Whether the newest epoch is `number`, made here leaving out `without`, and fit for use.
    pub(super) fn has_made(&self, id: ExchangeId, number: u32, without: &[KeyId]) -> bool {
        let (home, latest) = (&self.home, self.home.inner.state.memory.latest(&id));
        latest.is_some_and(|seen| {
            seen.name.epoch == number && home.inner.ring().check_fit(seen).is_ok()
        }) && home.book().led(id).is_ok_and(|led| {
            led.without == without && led.broadcasts.iter().any(|made| made.epoch == number)
        })
    }

    fn check_may_rekey(&self, exchange: &Exchange) -> Result<()> {
        match self.home.book().led(exchange.id())?.closure {
            Some(_) => Err(Error::Closed { kind: exchange.terms().kind }),
            None => Ok(()),
        }
    }

    /// Uploads a broadcast, and returns whether it stands. If a copy of this home got there first,
    /// it is thrown away: sent later to a restored relay, it would fork the fleet.
    fn send(&mut self, relay: &Relay, id: ExchangeId, made: Made) -> Result<bool> {
        let (header, slots): (Signed<Header>, Vec<Slot>) = self.home.read_record(made.record)?;
        let broadcast = Broadcast { header: self.home.inner.attach(header), slots };
        let stands = relay.client().broadcast(id, made.epoch, &broadcast)?;
        let broadcasts = &mut self.home.book_mut().led_mut(id)?.broadcasts;
        if stands {
            broadcasts.iter_mut().for_each(|other| other.sent |= other.epoch == made.epoch);
        } else {
            broadcasts.retain(|other| other.epoch != made.epoch);
            self.home.commit()?;
            self.home.discard_records([made.record]);
            self.findings.add(Error::Invalid(format!(
                "the relay already had another header for epoch {}, from a copy of this home; that one stands",
                made.epoch
            )));
        }
        Ok(stands)
    }
}

/// What the relay offers, made good from the members of the last epoch. Each of those keeps its
/// share, under the newer of its two credentials, unless its class is offered with a later key.
fn with_members(trust: &Trust, offered: Vec<Candidate>, members: &Members) -> Vec<Candidate> {
    let listed: HashSet<_> = offered.iter().map(bytes).collect();
    let unlisted = members.iter().filter(|(_, member)| !listed.contains(&bytes(member)));
    let mut unlisted: Members = unlisted.map(|(id, member)| (*id, member.clone())).collect();
    let known: HashSet<_> = members.values().map(bytes).collect();
    let (mut known, mut new): (Vec<_>, Vec<_>) =
        offered.into_iter().partition(|class| known.contains(&bytes(class)));

    let read = |class: &Candidate| {
        let credential = trust.credential(&class.credential).ok()?;
        Some((credential.key.id(&trust.fleet().id()), credential.serial, credential.name.clone()))
    };
    // The new ones nearly always account for every member, and then the rest need not be read.
    for offered in [&mut new, &mut known] {
        if unlisted.is_empty() {
            break;
        }
        let (claims, mut serials) =
            (offered.par_iter().map(read).collect::<Vec<_>>(), HashMap::new());
        for (class, claim) in offered.iter_mut().zip(&claims) {
            let Some((id, serial, name)) = claim else { continue };
            serials.entry(name).and_modify(|most| *most = serial.max(*most)).or_insert(serial);
            if let Some(member) = unlisted.remove(id) {
                if read(&member) > *claim {
                    class.credential = member.credential;
                }
                class.share = member.share;
            }
        }
        unlisted.retain(|_, member| {
            read(member).is_none_or(|(_, serial, name)| serials.get(&name) <= Some(&&serial))
        });
    }
    known.into_iter().chain(new).chain(unlisted.into_values()).collect()
}

fn bytes(class: &Candidate) -> (&[u8], Option<&[u8]>) {
    (class.credential.as_bytes(), class.share.as_ref().map(Signed::as_bytes))
}
