//! A querier ends one of its exchanges or queries before its time.

use crate::cbor::{Cbor, Read, Reader, Write, Writer, for_minicbor};
use crate::crypto::kdf::Label;
use crate::error::{Error, Result, require};
use crate::exchange::Exchange;
use crate::query::Query;
use crate::trust::Member;
use crate::{ExchangeId, Extensions, Message, QueryId, Signed, Time, Verified};

/// The statement that something is over. It cannot be taken back, so a replay changes nothing.
#[derive(Clone, Debug, PartialEq, Eq, Cbor)]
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
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Subject {
    /// An exchange: it gets no more epochs, and none of its keys is current.
    Exchange(ExchangeId),
    /// A query's collection: the answers so far are merged.
    Collection(QueryId),
    /// A whole query: its answers are thrown away.
    Query(QueryId),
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

impl Read for Subject {
    fn read(r: &mut Reader<'_>) -> Self {
        match <(u64, QueryId)>::read(r) {
            (1, QueryId(id)) => Self::Exchange(ExchangeId(id)),
            (2, id) => Self::Collection(id),
            (3, id) => Self::Query(id),
            (_, id) => r.refuse(Self::Query(id)),
        }
    }
}

impl Write for Subject {
    fn write(&self, w: &mut Writer) {
        match self {
            Self::Exchange(id) => w.list(&[&1_u64, id]),
            Self::Collection(id) => w.list(&[&2_u64, id]),
            Self::Query(id) => w.list(&[&3_u64, id]),
        }
    }
}

for_minicbor!(Subject);

impl Message for Closure {
    const LABEL: Label = Label::Closure;
    const NAME: &'static str = "closure";
}
