//! What a visit has to report.

use alloc::vec::Vec;

use fleetkey_core::Error as Protocol;

use crate::{Error, Fact, Limits};

/// What went wrong in one part of a visit, without stopping the rest.
#[derive(Debug)]
pub struct Findings<E = Error> {
    /// Signs of a faulty or hostile relay or peer.
    pub problems: Vec<E>,
    /// Things that are normal, but that someone may want to act on.
    pub notes: Vec<E>,
    limit: usize,
}

/// An error that can be filed. A querier has more of them than a device.
pub trait Finding {
    /// Whether the rest of a visit would fail in the same way.
    fn ends_visit(&self) -> bool;
    fn is_normal(&self) -> bool;
    fn is_same(&self, other: &Self) -> bool;
}

impl<E: Finding> Findings<E> {
    pub fn within(limits: &Limits) -> Self {
        Self { problems: Vec::new(), notes: Vec::new(), limit: limits.findings }
    }

    /// Files the error in `outcome` and goes on, unless nothing further could work.
    pub fn note<T>(&mut self, outcome: Result<T, impl Into<E>>) -> Result<Option<T>, E> {
        match outcome {
            Ok(value) => Ok(Some(value)),
            Err(error) => self.survive(error.into()).map(|()| None),
        }
    }

    pub fn add(&mut self, error: E) {
        file(
            if error.is_normal() { &mut self.notes } else { &mut self.problems },
            error,
            self.limit,
        );
    }

    /// Files as normal what would otherwise be a problem.
    pub fn add_note(&mut self, error: E) {
        file(&mut self.notes, error, self.limit);
    }

    /// Takes over what a step has found.
    pub fn absorb(&mut self, other: Findings<impl Into<E>>) {
        other.problems.into_iter().for_each(|one| file(&mut self.problems, one.into(), self.limit));
        other.notes.into_iter().for_each(|one| self.add_note(one.into()));
    }

    fn survive(&mut self, error: E) -> Result<(), E> {
        if error.ends_visit() {
            return Err(error);
        }
        self.add(error);
        Ok(())
    }
}

impl<E: Finding> Default for Findings<E> {
    fn default() -> Self {
        Self::within(&Limits::HOST)
    }
}

fn file<E: Finding>(list: &mut Vec<E>, error: E, limit: usize) {
    if list.len() < limit && !list.iter().any(|known| known.is_same(&error)) {
        list.push(error);
    }
}

impl Finding for Error {
    fn ends_visit(&self) -> bool {
        matches!(
            **self,
            Fact::Unreachable { .. }
                | Fact::Platform(_)
                | Fact::Damaged
                | Fact::Protocol(Protocol::Holder(_))
        )
    }

    fn is_normal(&self) -> bool {
        matches!(
            **self,
            Fact::NoSlot { .. }
                | Fact::NotAsked { .. }
                | Fact::Unconfirmed { .. }
                | Fact::Retired { .. }
                | Fact::ExpiresSoon { .. }
                | Fact::KeyEndsSoon { .. }
                | Fact::PastGrace { .. }
                | Fact::ClocksDisagree { .. }
                | Fact::LeftToOthers
                | Fact::HandoverDue
        )
    }

    fn is_same(&self, other: &Self) -> bool {
        self == other
    }
}
