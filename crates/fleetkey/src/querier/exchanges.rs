//! Starting, finishing and rekeying an exchange.

use std::collections::HashSet;
use std::time::Duration;

use fleetkey_core::api::{ExchangeStatus, Round};
use fleetkey_core::exchange::{self, Announcement, Broadcast, Candidate, Exchange, Header, Leader};
use fleetkey_core::exchange::{Mode, NextEpoch, Rekey, Slot};
use fleetkey_core::keys::Kind;
use fleetkey_core::trust::Name;
use fleetkey_core::{AsOf, Error as Protocol, ExchangeId, KeyId, Signed, Time};
use minicbor::{Decode, Encode};

use super::{Querier, QuerierState};
use crate::clock::DAY;
use crate::home::{Reached, RecordId};
use crate::relay::unless;
use crate::{Error, Relay, Result};

/// The terms of a new exchange. The default is an adaptive exchange for a querier key.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ExchangeOptions {
    /// Who will hold the key.
    pub kind: Kind,
    /// How it is made.
    pub mode: Mode,
    /// Which device leads, for a device key.
    pub leader: Leader,
    /// How long the exchange stays open and its keys current: 365 days.
    pub valid_for: Duration,
}

/// An exchange that this querier started.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Started {
    /// Its id.
    pub id: ExchangeId,
    /// Who holds its key.
    pub kind: Kind,
    /// How the key is made.
    pub mode: Mode,
    /// When it closes.
    pub expires: Time,
    /// The highest epoch seen here; 0 before the first.
    pub epoch: u32,
}

/// Where an exchange stands after [`Querier::finish`] or [`Querier::rekey`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Progress {
    /// Its highest epoch; 0 before the first.
    pub epoch: u32,
    /// What it waits for.
    pub phase: Phase,
    /// How many classes have a slot in that epoch.
    pub classes: usize,
    /// If this call made the epoch: how many enrolled classes had sent no share.
    pub missing: usize,
    /// If this call made the epoch: who was refused, where that is known, and why.
    pub refused: Vec<(Option<Name>, Protocol)>,
}

/// What an exchange waits for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// Shares, and then [`Querier::finish`].
    #[default]
    Collecting,
    /// A device to lead the next epoch.
    AwaitingLeader,
    /// The nonces of confirmed mode.
    Nonces,
    /// The confirmations of confirmed mode.
    Confirmations,
    /// Nothing: the key is there for every class with a slot.
    Ready,
}

/// What the querier keeps of an exchange, which is enough to refill a relay that has lost it.
#[derive(Clone, Encode, Decode)]
pub(super) struct Led {
    #[n(0)]
    id: ExchangeId,
    #[n(1)]
    announcement: Signed<Announcement>,
    #[n(2)]
    terms: Announcement,
    /// Whether a relay has acknowledged the announcement.
    #[n(3)]
    announced: bool,
    /// The shares behind the last epoch, so that a rekey needs no member and no relay's memory.
    #[n(4)]
    shares: Option<RecordId>,
    #[n(5)]
    broadcasts: Vec<Made>,
}

#[derive(Clone, Copy, Encode, Decode)]
struct Made {
    #[n(0)]
    epoch: u32,
    /// The header and the slots.
    #[n(1)]
    record: RecordId,
    /// Whether a relay has acknowledged it.
    #[n(2)]
    sent: bool,
}

impl Querier {
    /// Announces an exchange. Devices send their shares as they visit.
    pub fn start(&mut self, relay: &Relay, options: ExchangeOptions) -> Result<ExchangeId> {
        self.committing(|this| {
            this.home.catch_up(relay, &mut this.findings)?;
            let now = this.home.clock.now();
            let unsent = this.home.state.querier.exchanges.iter().find(|led| {
                let terms = &led.terms;
                !led.announced
                    && now < terms.expires
                    && (terms.kind, terms.mode, terms.leader)
                        == (options.kind, options.mode, options.leader)
            });
            let id = match unsent {
                Some(led) => led.id,
                None => this.draft(options, now)?,
            };
            this.announce(relay, id)?;
            Ok(id)
        })
    }

    /// Does the querier's next step, if there is one, and gives a relay back what it has lost.
    ///
    /// For a querier key that is the first broadcast, or a round of confirmed mode. For a device key
    /// it asks the devices to go ahead without waiting for more classes.
    pub fn finish(&mut self, relay: &Relay, id: ExchangeId) -> Result<Progress> {
        self.committing(|this| {
            let (exchange, status) = this.resume(relay, id)?;
            let seen = this.highest_epoch(id);
            let made = match exchange.terms().kind {
                Kind::Querier if seen == 0 => this.lead(relay, &exchange, &[])?,
                Kind::Device if status.epoch == 0 || status.epoch < seen => {
                    this.ask_for_epoch(relay, &exchange, &[])?
                }
                _ => Progress::default(),
            };
            this.settle(relay, &exchange, made)
        })
    }

    /// Makes the next epoch, or for a device key asks for it. Newcomers are admitted; revoked and
    /// lapsed classes are dropped, and so are those named in `without`. No member need be online.
    pub fn rekey(&mut self, relay: &Relay, id: ExchangeId, without: &[Name]) -> Result<Progress> {
        self.committing(|this| {
            let cut_short = this.home.state.querier.led(id).is_ok_and(Led::has_unsent_epoch);
            let (exchange, _) = this.resume(relay, id)?;
            let without = this.class_ids(relay, id, without)?;
            let made = match exchange.terms().kind {
                Kind::Device => this.ask_for_epoch(relay, &exchange, &without)?,
                // `resume` has just sent the epoch that the last call made, so this is its retry.
                Kind::Querier if cut_short && without.is_empty() && this.latest_is_fit(id) => {
                    Progress::default()
                }
                Kind::Querier => this.lead(relay, &exchange, &without)?,
            };
            this.settle(relay, &exchange, made)
        })
    }

    /// The exchanges started here, oldest first.
    pub fn exchanges(&self) -> Vec<Started> {
        let describe = |Led { id, terms, .. }: &Led| Started {
            id: *id,
            kind: terms.kind,
            mode: terms.mode,
            expires: terms.expires,
            epoch: self.highest_epoch(*id),
        };
        self.home.state.querier.exchanges.iter().map(describe).collect()
    }

    fn draft(&mut self, options: ExchangeOptions, now: Time) -> Result<ExchangeId> {
        let home = &mut self.home;
        let mut terms = exchange::announce(
            &home.trust,
            options.kind,
            options.mode,
            now.plus(options.valid_for),
            &mut rand::rng(),
        );
        terms.leader = options.leader;
        let announcement = home.certify(&terms)?;
        let id = Exchange::verify(&home.trust, &announcement, AsOf::Now(now))?.id();
        home.state.querier.exchanges.push(Led::new(id, announcement.message, terms));
        home.commit()?;
        Ok(id)
    }

    fn announce(&mut self, relay: &Relay, id: ExchangeId) -> Result<()> {
        relay.announce(
            id,
            &self.home.attach(self.home.state.querier.led(id)?.announcement.clone()),
        )?;
        self.home.state.querier.led_mut(id)?.announced = true;
        Ok(())
    }

    /// Brings this home and the relay level on one exchange.
    fn resume(&mut self, relay: &Relay, id: ExchangeId) -> Result<(Exchange, ExchangeStatus)> {
        self.home.catch_up(relay, &mut self.findings)?;
        let exchange = self.own_exchange(relay, id)?;
        let status = match unless(404, relay.exchange_status(id))? {
            Some(status) => status,
            None => self.announce(relay, id).map(|()| ExchangeStatus::default())?,
        };
        let lacking = |made: &Made| !made.sent || made.epoch > status.epoch;
        let lacking: Vec<_> =
            self.home.state.querier.led(id)?.broadcasts.iter().copied().filter(lacking).collect();
        if !lacking.is_empty() {
            // The newest goes first, so that no device takes an older one for current meanwhile.
            for made in lacking.into_iter().rev() {
                self.send(relay, id, made)?;
            }
            self.home.catch_up(relay, &mut self.findings)?;
        }
        Ok((exchange, status))
    }

    /// One of this querier's exchanges, even if a copy of this home started it.
    fn own_exchange(&mut self, relay: &Relay, id: ExchangeId) -> Result<Exchange> {
        let known =
            self.home.state.querier.led(id).map(|led| self.home.attach(led.announcement.clone()));
        let adopting = known.is_err();
        let announcement =
            known.or_else(|unknown| unless(404, relay.announcement(id))?.ok_or(unknown))?;
        let exchange = Exchange::verify(&self.home.trust, &announcement, self.home.now())?;
        if exchange.id() != id {
            return Err(Protocol::Replayed { what: "announcement" }.into());
        }
        if exchange.querier().id() != self.home.party.id() {
            return Err(Protocol::NotLeader.into());
        }
        if adopting {
            let led = Led {
                announced: true,
                ..Led::new(id, announcement.message, exchange.terms().clone())
            };
            self.home.state.querier.exchanges.push(led);
        }
        Ok(exchange)
    }

    fn lead(&mut self, relay: &Relay, exchange: &Exchange, without: &[KeyId]) -> Result<Progress> {
        let id = exchange.id();
        let mut candidates = relay.candidates(id)?;
        let unshared = candidates.iter().filter(|candidate| candidate.share.is_none()).count();
        let old_shares = self.home.state.querier.led(id)?.shares;
        if let Some(record) = old_shares {
            let bytes = |candidate: &Candidate| {
                candidate
                    .share
                    .as_ref()
                    .map(|share| [candidate.credential.as_bytes(), share.as_bytes()].concat())
            };
            let offered: HashSet<_> = candidates.iter().map(bytes).collect();
            let held: Vec<Candidate> = self.home.read_record(record)?;
            candidates
                .extend(held.into_iter().filter(|candidate| !offered.contains(&bytes(candidate))));
        }

        let home = &mut self.home;
        let number = home
            .state
            .querier
            .led(id)?
            .broadcasts
            .iter()
            .map(|made| made.epoch)
            .fold(highest_seen(home, id), u32::max);
        let mut next = NextEpoch::new(number.saturating_add(1), home.clock.now());
        let newest = home.state.memory.newest(Some(home.party.id()));
        next.issued =
            next.now.max(newest.map_or(Time(0), |seen| seen.issued.plus(Duration::from_secs(1))));
        next.without = without.to_vec();
        let finished = exchange::finish(
            &home.trust,
            &home.party,
            exchange,
            &next,
            &candidates,
            &mut rand::rng(),
        )?;

        // Only what the relay or this home vouches for is kept, so neither list can grow without end.
        let listed = |candidate: &Candidate| candidate.share.is_some();
        candidates.retain(listed);
        let shares = home.write_record(&candidates)?;
        let made = Made {
            epoch: next.number,
            record: home.write_record(&(&finished.header, &finished.slots))?,
            sent: false,
        };
        let led = home.state.querier.led_mut(id)?;
        led.shares = Some(shares);
        led.broadcasts.push(made);
        home.state.behind = true;
        home.commit()?;
        home.discard_records(old_shares);
        self.send(relay, id, made)?;

        let missing = if exchange.terms().mode == Mode::Wrapped { 0 } else { unshared };
        let refused = finished
            .refused
            .into_iter()
            .map(|refusal| (refusal.class.map(|(_, name)| name), refusal.reason));
        Ok(Progress { missing, refused: refused.collect(), ..Progress::default() })
    }

    /// Uploads a broadcast. If a copy of this home got there first, that one stands.
    fn send(&mut self, relay: &Relay, id: ExchangeId, made: Made) -> Result<()> {
        let (header, slots): (Signed<Header>, Vec<Slot>) = self.home.read_record(made.record)?;
        let stands = relay.broadcast(
            id,
            made.epoch,
            &Broadcast { header: self.home.attach(header), slots },
        )?;
        let broadcasts = &mut self.home.state.querier.led_mut(id)?.broadcasts;
        broadcasts
            .iter_mut()
            .filter(|other| other.epoch == made.epoch)
            .for_each(|made| made.sent = true);
        if !stands {
            self.findings.add(Error::Invalid(format!(
                "the relay already had another header for epoch {}, from a copy of this home; that one stands",
                made.epoch
            )));
        }
        Ok(())
    }

    fn ask_for_epoch(
        &mut self,
        relay: &Relay,
        exchange: &Exchange,
        without: &[KeyId],
    ) -> Result<Progress> {
        let mut request =
            Rekey::new(exchange.id(), self.highest_epoch(exchange.id()), self.home.clock.now());
        // A second request within one second must still outrank the first.
        if let Some(standing) = relay.exchange_status(exchange.id())?.rekey {
            request.issued = request
                .issued
                .max(exchange.verify_rekey(&standing)?.issued.plus(Duration::from_secs(1)));
        }
        request.without = without.to_vec();
        relay.request_rekey(exchange.id(), &self.home.certify(&request)?)?;
        Ok(Progress { phase: Phase::AwaitingLeader, ..Progress::default() })
    }

    /// Takes the querier's turns in the newest epoch, and reports where that leaves it.
    fn settle(&mut self, relay: &Relay, exchange: &Exchange, made: Progress) -> Result<Progress> {
        let (id, own) = (exchange.id(), self.home.party.id());
        let mut status = relay.exchange_status(id)?;
        // A nonce, a confirmation, and then the key.
        for _ in 0..3 {
            if status.epoch == 0 {
                break;
            }
            let round = if status.round == Round::Complete || status.awaited.contains(&own) {
                status.round
            } else {
                Round::Idle
            };
            match self.home.follow(relay, exchange.clone(), status.epoch, round, self.home.now())? {
                Reached::Contributed => status = relay.exchange_status(id)?,
                _ => break,
            }
        }
        let signed =
            self.home.state.querier.led(id)?.broadcasts.last().map_or(0, |made| made.epoch);
        if status.epoch < signed {
            let lacks = format!("it acknowledged epoch {signed}, and shows epoch {}", status.epoch);
            return Err(Error::Rollback {
                lacks,
                cure: format!("run `fleetkey exchange finish {id}`"),
            });
        }
        self.home.state.behind = self.home.state.querier.has_unsent_epoch();
        let phase = if made.phase == Phase::AwaitingLeader {
            made.phase
        } else {
            Phase::of(exchange, &status)
        };
        Ok(Progress { epoch: status.epoch, phase, classes: status.members.len(), ..made })
    }

    fn highest_epoch(&self, id: ExchangeId) -> u32 {
        highest_seen(&self.home, id)
    }

    fn latest_is_fit(&self, id: ExchangeId) -> bool {
        self.home.state.memory.latest(&id).is_some_and(|seen| self.home.check_fit(seen).is_ok())
    }
}

fn highest_seen(home: &crate::Home, id: ExchangeId) -> u32 {
    home.state.memory.latest(&id).map_or(0, |seen| seen.name.epoch)
}

impl Default for ExchangeOptions {
    fn default() -> Self {
        Self {
            kind: Kind::Querier,
            mode: Mode::Adaptive,
            leader: Leader::default(),
            valid_for: DAY * 365,
        }
    }
}

impl Phase {
    pub(super) fn of(exchange: &Exchange, status: &ExchangeStatus) -> Self {
        match (status.epoch, status.round) {
            (0, _) if exchange.terms().kind == Kind::Device => Self::AwaitingLeader,
            (0, _) => Self::Collecting,
            (_, Round::Nonce) => Self::Nonces,
            (_, Round::Confirm) => Self::Confirmations,
            _ => Self::Ready,
        }
    }
}

impl Led {
    fn new(id: ExchangeId, announcement: Signed<Announcement>, terms: Announcement) -> Self {
        Self { id, announcement, terms, announced: false, shares: None, broadcasts: Vec::new() }
    }

    fn has_unsent_epoch(&self) -> bool {
        self.broadcasts.iter().any(|made| !made.sent)
    }
}

impl QuerierState {
    pub(crate) fn has_unsent_epoch(&self) -> bool {
        self.exchanges.iter().any(Led::has_unsent_epoch)
    }

    fn led(&self, id: ExchangeId) -> Result<&Led> {
        self.exchanges.iter().find(|led| led.id == id).ok_or_else(|| unknown(id))
    }

    fn led_mut(&mut self, id: ExchangeId) -> Result<&mut Led> {
        self.exchanges.iter_mut().find(|led| led.id == id).ok_or_else(|| unknown(id))
    }
}

fn unknown(id: ExchangeId) -> Error {
    Error::Invalid(format!(
        "there is no exchange {id}; `fleetkey exchange list` shows those started here"
    ))
}
