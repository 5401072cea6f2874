//! What a visit has to report.

use fleetkey_core::ExchangeId;

use crate::{Error, Result};

/// No more problems, and no more notes, are kept than this.
const MAX_FINDINGS: usize = 256;

/// What went wrong in one part of a visit, without stopping the rest.
#[derive(Debug, Default)]
pub(crate) struct Findings {
    /// Signs of a faulty or hostile relay or peer.
    pub problems: Vec<Error>,
    /// Things that are normal, but that someone may want to act on.
    pub notes: Vec<Error>,
}

impl Findings {
    /// Files the error in `outcome` and goes on, unless nothing further could work.
    pub fn note<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Ok(value) => Ok(Some(value)),
            Err(error) if error.ends_visit() => Err(error),
            Err(error) => {
                self.add(error);
                Ok(None)
            }
        }
    }

    pub fn add(&mut self, error: Error) {
        let normal = matches!(
            error,
            Error::NoSlot { .. }
                | Error::NotAsked { .. }
                | Error::Unconfirmed { .. }
                | Error::Retired { .. }
                | Error::ExpiresSoon { .. }
                | Error::KeyEndsSoon { .. }
                | Error::PastGrace { .. }
                | Error::Uncovered { .. }
                | Error::ClocksDisagree { .. }
                | Error::OldRelay { .. }
        );
        file(if normal { &mut self.notes } else { &mut self.problems }, error);
    }

    /// Says of each rollback that called for `exchange finish` on `id` that this has been done.
    pub fn mended(&mut self, id: ExchangeId) {
        for error in self.problems.iter_mut().chain(&mut self.notes) {
            if let Error::Rollback { cure, .. } = error
                && cure.contains(&id.to_string())
            {
                *cure = "that has now been put right".into();
            }
        }
    }

    /// Takes back each warning of a key's end that is not among those that `hold` still.
    pub fn drop_stale_warnings(&mut self, hold: &[Error]) {
        let holds = |note: &Error| hold.iter().any(|other| other.to_string() == note.to_string());
        self.notes.retain(|note| !matches!(note, Error::KeyEndsSoon { .. }) || holds(note));
    }

    /// Files as normal what would otherwise be a problem.
    pub fn add_note(&mut self, error: Error) {
        file(&mut self.notes, error);
    }
}

fn file(list: &mut Vec<Error>, error: Error) {
    if list.len() < MAX_FINDINGS && !list.iter().any(|known| known.to_string() == error.to_string())
    {
        list.push(error);
    }
}
