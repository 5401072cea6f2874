//! A querier ends one of its exchanges or queries before its time.

use minicbor::{Decode, Encode};

use crate::crypto::kdf::Label;
use crate::error::{Error, Result, require};
use crate::exchange::Exchange;
use crate::query::Query;
use crate::trust::Member;
use crate::{ExchangeId, Extensions, Message, QueryId, Signed, Time, Verified};

/// The statement that something is over. It cannot be taken back, so a replay changes nothing.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Closure {
    /// What is over.
    #[n(0)]
    pub subject: Subject,
    /// Since when. The grace of an exchange's keys runs from here.
    #[n(1)]
    pub at: Time,
    #[n(2)]
    extensions: Extensions,
}

/// What a [`Closure`] ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(flat)]
#[non_exhaustive]
pub enum Subject {
    /// An exchange: it gets no more epochs, and none of its keys is current.
    #[n(1)]
    Exchange(#[n(0)] ExchangeId),
    /// A query's collection: the answers so far are merged.
    #[n(2)]
    Collection(#[n(0)] QueryId),
    /// A whole query: its answers are thrown away.
    #[n(3)]
    Query(#[n(0)] QueryId),
}

impl Closure {
    /// `subject` is over as of `at`.
    pub fn new(subject: Subject, at: Time) -> Self {
        Self { subject, at, extensions: Extensions::default() }
    }
}

impl Exchange {
    /// Checks that the announcing querier closed this exchange.
    pub fn verify_closure(&self, closure: &Signed<Closure>) -> Result<Verified<Closure>> {
        verify(self.querier(), closure, &[Subject::Exchange(self.id())])
    }
}

impl Query {
    /// Checks that the querier who asked closed this query, or its collection.
    pub fn verify_closure(&self, closure: &Signed<Closure>) -> Result<Verified<Closure>> {
        verify(
            self.querier(),
            closure,
            &[Subject::Collection, Subject::Query].map(|of| of(self.id())),
        )
    }
}

fn verify(owner: &Member, closure: &Signed<Closure>, of: &[Subject]) -> Result<Verified<Closure>> {
    let closure = owner.verify(closure)?;
    closure.extensions.check(&[], Closure::NAME)?;
    require(of.contains(&closure.subject), Error::Replayed { what: Closure::NAME })?;
    Ok(closure)
}

impl Message for Closure {
    const LABEL: Label = Label::Closure;
    const NAME: &'static str = "closure";
}
