//! What only a querier keeps.

use std::collections::BTreeMap;

use fleetkey_core::cbor::{Read, Reader, Write, Writer};
use fleetkey_core::keys::Kind;
use fleetkey_core::trust::Name;
use fleetkey_core::{ExchangeId, KeyId, QueryId, Time, policy};
use fleetkey_device::internal::{Leads, Part};
use minicbor::{Decode, Encode};

use super::asked::Asked;
use super::led::Led;
use crate::{Error, Result};

/// A home remembers this many queries, and forgets the oldest that are over.
const MAX_QUERIES: usize = 10_000;
/// It also keeps no more than this many bytes of their SQL.
const MAX_QUERIES_SQL: usize = 4 << 20;
/// A result's count of answers is compared with those of this many queries before it.
const COMPARED: usize = 8;

/// The part of a home's state that only a querier has.
#[derive(Default, Encode, Decode)]
pub(crate) struct QuerierState {
    #[n(0)]
    pub exchanges: Vec<Led>,
    #[n(1)]
    pub queries: Vec<Asked>,
    /// Whether `sync` has ever run here, and so can be counted on to ask again what is cut off.
    #[cbor(n(2), default)]
    pub is_tended: bool,
    /// Whether `ask` found no keys, and has submitted nothing since.
    #[cbor(n(3), default)]
    pub is_gathering: bool,
    /// The kinds of preshared key that an exchange has taken over from, for good.
    #[cbor(n(4), default)]
    pub outgrown: Vec<Kind>,
    /// The name behind each key that has been left out of an epoch, by which its later keys are known.
    #[cbor(n(5), default)]
    pub left_out: BTreeMap<KeyId, Name>,
}

impl Read for QuerierState {
    fn read(r: &mut Reader<'_>) -> Self {
        r.other()
    }
}

impl Write for QuerierState {
    fn write(&self, w: &mut Writer) {
        w.other(self);
    }
}

impl Part for QuerierState {
    fn needs_version_2(&self) -> bool {
        self.exchanges.iter().any(|led| led.closure.is_some())
            || self
                .queries
                .iter()
                .any(|asked| asked.later.cancelled || asked.later.sequel.is_some())
    }
}

impl Leads for QuerierState {
    fn signed_epoch(&self, id: ExchangeId) -> u32 {
        self.exchanges.iter().find(|led| led.id == id).map_or(0, |led| led.signed)
    }

    fn has_exchange(&self, id: ExchangeId) -> bool {
        self.exchanges.iter().any(|led| led.id == id)
    }

    fn open_exchange(&self, kind: Kind, now: Time) -> Option<ExchangeId> {
        let open = |led: &&Led| led.announced && led.terms.kind == kind && led.is_open(now);
        self.exchanges.iter().rfind(open).map(|led| led.id)
    }
}

impl QuerierState {
    pub fn led(&self, id: ExchangeId) -> Result<&Led> {
        self.exchanges.iter().find(|led| led.id == id).ok_or_else(|| unknown_exchange(id))
    }

    pub fn led_mut(&mut self, id: ExchangeId) -> Result<&mut Led> {
        self.exchanges.iter_mut().find(|led| led.id == id).ok_or_else(|| unknown_exchange(id))
    }

    pub fn asked(&self, id: QueryId) -> Result<&Asked> {
        self.queries.iter().rfind(|asked| asked.id == id).ok_or_else(|| unknown_query(id))
    }

    pub fn asked_mut(&mut self, id: QueryId) -> Result<&mut Asked> {
        self.queries.iter_mut().rfind(|asked| asked.id == id).ok_or_else(|| unknown_query(id))
    }

    /// Query `id`, or the last of those that asked it again.
    pub fn latest(&self, id: QueryId) -> Result<&Asked> {
        let mut asked = self.asked(id)?;
        // A sequel comes later in the list, so one pass finds them all.
        for next in self.queries.iter().skip_while(|earlier| earlier.id != id) {
            if asked.later.sequel == Some(next.id) {
                asked = next;
            }
        }
        Ok(asked)
    }

    /// The most answers among the queries just before `id`.
    pub fn answers_before(&self, id: QueryId) -> Option<u64> {
        let earlier = self.queries.iter().rev().skip_while(|asked| asked.id != id).skip(1);
        earlier.filter_map(|asked| asked.later.answers).take(COMPARED).max()
    }

    /// The last deadline among the queries that run under the keys of `exchange`.
    pub fn last_deadline_under(&self, exchange: ExchangeId) -> Time {
        let running = self.queries.iter().filter(|asked| !asked.is_settled());
        let under = running
            .filter_map(|asked| asked.later.under)
            .filter(|(ids, _)| ids.contains(&exchange));
        under.map(|(_, deadline)| deadline).max().unwrap_or_default()
    }

    /// How long keys must last for every query that is to be asked again.
    pub fn keys_owed_until(&self, now: Time) -> Time {
        let owed = self.queries.iter().filter(|asked| asked.later.is_owed && !asked.is_over(now));
        let span = owed.filter_map(|asked| Some(asked.later.under?.1.since(asked.at))).max();
        span.map_or(Time(0), |span| policy::query_ends(now.plus(span), span).0)
    }

    /// Takes out the queries past the limits. Those still running stay: a relay's quota bounds them.
    pub fn surplus_queries(&mut self, now: Time) -> Vec<Asked> {
        let mut sql = 0;
        let newest = self.queries.iter().rev().take(MAX_QUERIES).take_while(|asked| {
            sql += asked.sql.len();
            sql <= MAX_QUERIES_SQL
        });
        let older = self.queries.len() - newest.count();
        self.queries.extract_if(..older, |asked| !asked.sent || asked.is_over(now)).collect()
    }
}

fn unknown_exchange(id: ExchangeId) -> Error {
    Error::Invalid(format!(
        "there is no exchange {id}; `fleetkey exchange list` shows those started here"
    ))
}

fn unknown_query(id: QueryId) -> Error {
    Error::Invalid(format!(
        "query {id} was not submitted here; `fleetkey query list` shows those that were"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::RecordId;
    use crate::state::asked::Later;

    #[test]
    fn only_queries_that_are_over_are_forgotten() {
        let posting = RecordId::random();
        let asked = |at, bytes, sent, result, expires| {
            let (id, sql) = (QueryId::default(), "x".repeat(bytes));
            let (at, expires, later) = (Time(at), Time(expires), Later::default());
            Asked { id, sql, at, posting, sent, result, expires, later }
        };
        let queries = vec![
            asked(0, 1, true, Some(posting), 99),
            asked(1, 1, true, None, 99),
            asked(2, 1, true, None, 9),
            asked(3, 1, false, None, 99),
            asked(4, MAX_QUERIES_SQL, true, Some(posting), 9),
        ];
        let mut state = QuerierState { queries, ..QuerierState::default() };
        assert_eq!(state.surplus_queries(Time(10)).len(), 3);
        assert_eq!(state.queries.iter().map(|asked| asked.at.0).collect::<Vec<_>>(), [1, 4]);
    }
}
