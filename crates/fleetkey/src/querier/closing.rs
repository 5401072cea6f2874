//! Ending an exchange or a query before its time.

use fleetkey_core::{Closure, ExchangeId, QueryId, Signed, Subject, Time};

use super::Querier;
use crate::{Error, Relay, Result};

impl Querier {
    /// Closes an exchange for good. It gets no more epochs, and none of its keys is current.
    /// Sealed files still open, and devices answer the queries under its keys for 35 more days.
    pub fn close_exchange(&mut self, relay: &Relay, id: ExchangeId) -> Result<()> {
        self.committing(|this| {
            let board = this.home.catch_up(relay, &mut this.findings)?;
            if this.home.book().led(id).is_ok_and(|led| this.home.now() >= led.terms.expires) {
                return Ok(());
            }
            this.own_exchange(relay, id)?;
            if !this.end_exchange(relay, id)? && board.relay.is_none() {
                this.findings
                    .add(Error::OldRelay { cannot: "tell devices that an exchange is closed" });
            }
            Ok(())
        })
    }

    /// Ends the collection of a query now. Devices merge the answers so far as they visit.
    pub fn close_query(&mut self, relay: &Relay, id: QueryId) -> Result<()> {
        self.committing(|this| {
            let board = this.home.catch_up(relay, &mut this.findings)?;
            let asked = this.home.book().latest(id)?;
            if asked.is_over(this.home.now())
                || this.send_closure(relay, Subject::Collection, asked.id)?
            {
                return Ok(());
            }
            Err(match board.relay {
                Some(_) => super::results::lost(id),
                None => Error::OldRelay { cannot: "end collection early" },
            })
        })
    }

    /// Ends a query with no result. Its answers are deleted, and it is never submitted again.
    pub fn cancel_query(&mut self, relay: &Relay, id: QueryId) -> Result<()> {
        self.committing(|this| {
            let asked = this.home.book().latest(id)?;
            if asked.result.is_some() {
                return Err(Error::Invalid(format!(
                    "query {id} has its result, so there is nothing to cancel; `fleetkey query result {id}` prints it"
                )));
            }
            let (latest, expires) = (asked.id, asked.expires);
            this.home.book_mut().asked_mut(latest)?.later.cancelled = true;
            this.home.commit()?;
            let board = this.home.catch_up(relay, &mut this.findings)?;
            let is_live = this.home.now() < expires;
            if is_live && !this.send_closure(relay, Subject::Query, latest)? && board.relay.is_none() {
                this.findings.add(Error::OldRelay { cannot: "stop devices from answering a query" });
            }
            Ok(())
        })
    }

    /// Stores the closure of an exchange and sends it. Returns whether the relay took it.
    pub(super) fn end_exchange(&mut self, relay: &Relay, id: ExchangeId) -> Result<bool> {
        let closure = match self.home.book().led(id)?.closure.clone() {
            Some(stored) => stored,
            None => {
                let now = self.home.now();
                let closure =
                    self.home.inner.party.sign(&Closure::new(Subject::Exchange(id), now))?;
                self.enter_closure(id, closure.clone(), now);
                self.home.commit()?;
                closure
            }
        };
        relay.close_exchange(id, &self.home.inner.attach(closure))
    }

    pub(super) fn enter_closure(&mut self, id: ExchangeId, closure: Signed<Closure>, at: Time) {
        self.home.inner.note_closed(id, at);
        if let Ok(led) = self.home.book_mut().led_mut(id) {
            led.closure = Some(closure);
        }
    }

    /// Returns whether the relay took it.
    pub(super) fn send_closure(
        &self,
        relay: &Relay,
        of: fn(QueryId) -> Subject,
        id: QueryId,
    ) -> Result<bool> {
        relay.close_query(id, &self.home.inner.certify(&Closure::new(of(id), self.home.now()))?)
    }
}
