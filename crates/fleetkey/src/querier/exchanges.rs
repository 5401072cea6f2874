//! Starting, finishing and rekeying an exchange.

use std::time::Duration;

use fleetkey_core::api::{ExchangeStatus, Round};
use fleetkey_core::exchange::{self, Exchange, Leader, Mode};
use fleetkey_core::keys::Kind;
use fleetkey_core::trust::Name;
use fleetkey_core::{AsOf, Error as Protocol, ExchangeId, KeyId, Time, policy};
use fleetkey_device::internal::{Leads as _, Reached};

use super::Querier;
use crate::error::mended;
use crate::relay::unless;
use crate::state::led::Led;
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
    /// Whether it was closed before its time.
    pub closed: bool,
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
    /// Nothing: it has expired or was closed.
    Ended,
}

impl Querier {
    /// Announces an exchange. Devices send their shares as they visit.
    pub fn start(&mut self, relay: &Relay, options: ExchangeOptions) -> Result<ExchangeId> {
        self.committing(|this| {
            this.home.catch_up(relay, &mut this.findings)?;
            this.start_leaving_out(relay, options, Vec::new())
        })
    }

    /// Does the querier's next step, if there is one, and gives a relay back what it has lost.
    ///
    /// For a querier key that is the first broadcast, or a round of confirmed mode. For a device key
    /// it asks the devices to go ahead without waiting for more classes.
    pub fn finish(&mut self, relay: &Relay, id: ExchangeId) -> Result<Progress> {
        self.committing(|this| {
            let (exchange, status) = this.resume(relay, id)?;
            let led = this.home.book().led(id)?;
            let lacks_epoch = status.epoch < led.signed.max(this.home.inner.seen_epoch(id)).max(1);
            // A device may have led at the very moment of the request, and not have seen it.
            let unheeded = status.members.iter().any(|class| led.without.contains(class));
            let made = match exchange.terms().kind {
                Kind::Querier if lacks_epoch => this.lead(relay, &exchange, led.without.clone())?,
                Kind::Device if lacks_epoch || unheeded => {
                    this.ask_for_epoch(relay, &exchange, &status, led.without.clone())?
                }
                _ => Progress::default(),
            };
            this.settle(relay, &exchange, made).inspect(|_| mended(&mut this.findings, id))
        })
    }

    /// Makes the next epoch, or for a device key asks for it. Newcomers are admitted; revoked and
    /// lapsed classes are dropped, and so are those named in `without`. No member need be online.
    ///
    /// Devices learn of `without` through the relay, so for a device key only a revocation keeps a
    /// class out against the relay's will.
    pub fn rekey(&mut self, relay: &Relay, id: ExchangeId, without: &[Name]) -> Result<Progress> {
        self.committing(|this| {
            let signed = this.home.book().signed_epoch(id);
            let cut_short = signed > this.home.inner.seen_epoch(id);
            let (exchange, status) = this.resume(relay, id)?;
            let without = this.class_ids(relay, id, without)?;
            let made = match exchange.terms().kind {
                Kind::Device => this.ask_for_epoch(relay, &exchange, &status, without)?,
                // `resume` has just completed the last call, so this is its retry.
                Kind::Querier if cut_short && this.has_made(id, signed, &without) => {
                    Progress::default()
                }
                Kind::Querier => this.lead(relay, &exchange, without)?,
            };
            this.settle(relay, &exchange, made).inspect(|_| mended(&mut this.findings, id))
        })
    }

    /// The exchanges started here, oldest first. Past 1,000, the first to expire is forgotten.
    pub fn exchanges(&self) -> Vec<Started> {
        let describe = |Led { id, terms, closure, .. }: &Led| Started {
            id: *id,
            kind: terms.kind,
            mode: terms.mode,
            expires: terms.expires,
            epoch: self.home.inner.seen_epoch(*id),
            closed: closure.is_some(),
        };
        self.home.book().exchanges.iter().map(describe).collect()
    }

    /// Announces the draft of an attempt that was cut short or refused, or else a new one.
    pub(super) fn start_leaving_out(
        &mut self,
        relay: &Relay,
        options: ExchangeOptions,
        without: Vec<KeyId>,
    ) -> Result<ExchangeId> {
        let now = self.home.now();
        let unsent = self.home.book().exchanges.iter().find(|led| {
            let terms = &led.terms;
            !led.announced
                && led.is_open(now)
                && (terms.kind, terms.mode, terms.leader)
                    == (options.kind, options.mode, options.leader)
        });
        let id = match unsent {
            Some(led) => led.id,
            None => self.draft(options, without)?,
        };
        self.announce(relay, id).map(|()| id)
    }

    fn draft(&mut self, options: ExchangeOptions, without: Vec<KeyId>) -> Result<ExchangeId> {
        let (now, home) = (self.home.now(), &mut self.home);
        let mut terms = exchange::announce(
            &home.inner.trust,
            options.kind,
            options.mode,
            now.plus(options.valid_for),
            &mut rand::rng(),
        );
        terms.leader = options.leader;
        let announcement = home.inner.certify(&terms)?;
        let id = Exchange::verify(&home.inner.trust, &announcement, AsOf::Now(now))?.id();
        self.enter(Led {
            without,
            started: Some(now),
            ..Led::new(id, announcement.message, terms)
        })?;
        Ok(id)
    }

    fn announce(&mut self, relay: &Relay, id: ExchangeId) -> Result<()> {
        relay.announce(
            id,
            &self.home.inner.attach(self.home.book().led(id)?.announcement.clone()),
        )?;
        self.home.book_mut().led_mut(id)?.announced = true;
        Ok(())
    }

    /// Brings this home and the relay level on one exchange.
    pub(super) fn resume(
        &mut self,
        relay: &Relay,
        id: ExchangeId,
    ) -> Result<(Exchange, ExchangeStatus)> {
        self.home.catch_up(relay, &mut self.findings)?;
        let exchange = self.own_exchange(relay, id)?;
        let status = match unless(404, relay.client().exchange_status(id))? {
            Some(status) => status,
            None => self.announce(relay, id).map(|()| ExchangeStatus::default())?,
        };
        self.home.book_mut().led_mut(id)?.announced = true;
        let status = if self.refill(relay, id, status.epoch)? {
            self.home.catch_up(relay, &mut self.findings)?;
            relay.client().exchange_status(id)?
        } else {
            status
        };
        Ok((exchange, status))
    }

    /// An exchange in the ledger, if it is still valid.
    pub(super) fn verify_own(&self, id: ExchangeId) -> Result<Exchange> {
        let announcement = self.home.inner.attach(self.home.book().led(id)?.announcement.clone());
        Ok(Exchange::verify(&self.home.inner.trust, &announcement, self.home.inner.as_of_now())?)
    }

    /// One of this querier's exchanges, even if a copy of this home started it.
    pub(super) fn own_exchange(&mut self, relay: &Relay, id: ExchangeId) -> Result<Exchange> {
        let known =
            self.home.book().led(id).map(|led| self.home.inner.attach(led.announcement.clone()));
        let adopting = known.is_err();
        let announcement = known
            .or_else(|unknown| unless(404, relay.client().announcement(id))?.ok_or(unknown))?;
        let exchange =
            Exchange::verify(&self.home.inner.trust, &announcement, self.home.inner.as_of_now())?;
        if exchange.id() != id {
            return Err(Protocol::Replayed { what: "announcement" }.into());
        }
        if exchange.querier().id() != self.home.inner.party.id() {
            return Err(Protocol::NotLeader.into());
        }
        if adopting {
            let led = Led::new(id, announcement.message, exchange.terms().clone());
            self.enter(Led { announced: true, ..led })?;
        }
        Ok(exchange)
    }

    /// Takes the querier's turns in the newest epoch, and reports where that leaves it.
    pub(super) fn settle(
        &mut self,
        relay: &Relay,
        exchange: &Exchange,
        mut made: Progress,
    ) -> Result<Progress> {
        let (id, own) = (exchange.id(), self.home.inner.party.id());
        let mut status = relay.client().exchange_status(id)?;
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
            let now = self.home.inner.as_of_now();
            let followed =
                self.home.inner.follow(&relay.client(), exchange.clone(), status.epoch, round, now);
            match followed.map_err(Error::from) {
                Ok(Reached::Contributed) => status = relay.client().exchange_status(id)?,
                Ok(_) => break,
                // A header whose leader has lapsed or been revoked is the devices' to replace.
                Err(error @ (Error::Protocol(_) | Error::Retired { .. }))
                    if exchange.terms().kind == Kind::Device =>
                {
                    self.findings.note::<()>(Err(error))?;
                    made.phase = Phase::AwaitingLeader;
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        let signed = self.home.book().signed_epoch(id);
        if status.epoch < signed {
            let lacks = format!("it acknowledged epoch {signed}, and shows epoch {}", status.epoch);
            return Err(Error::Rollback {
                lacks,
                cure: format!("run `fleetkey exchange finish {id}`"),
            });
        }
        let phase = if made.phase == Phase::AwaitingLeader {
            made.phase
        } else {
            Phase::of(exchange, &status)
        };
        Ok(Progress { epoch: status.epoch, phase, classes: status.members.len(), ..made })
    }
}

impl Default for ExchangeOptions {
    fn default() -> Self {
        Self {
            kind: Kind::Querier,
            mode: Mode::Adaptive,
            leader: Leader::default(),
            valid_for: policy::LIFE,
        }
    }
}

impl Phase {
    pub(super) fn of(exchange: &Exchange, status: &ExchangeStatus) -> Self {
        match (status.epoch, status.round) {
            _ if status.closure.is_some() => Self::Ended,
            (0, _) if exchange.terms().kind == Kind::Device => Self::AwaitingLeader,
            (0, _) => Self::Collecting,
            (_, Round::Nonce) => Self::Nonces,
            (_, Round::Confirm) => Self::Confirmations,
            _ => Self::Ready,
        }
    }
}
