//! When a unit takes a handover: after all that only its old key can do.

use alloc::vec::Vec;

use fleetkey_core::api::Board;

use super::{Errand, Shell};
use crate::{Fact, Result};

impl<H: Shell> Errand<'_, H> {
    /// Takes the handover that `board` offers, if any. Returns the board that is left to work through.
    ///
    /// Queries outlive a routine handover, under device keys that it erases. So a unit answers them
    /// first, and waits while it alone can release one. That gives a relay nothing, since it could
    /// as well withhold the handover.
    #[inline(never)]
    pub(super) fn hand_over(&mut self, mut board: Board) -> Result<Option<Board>> {
        let Some(succession) = board.succession.take() else { return Ok(Some(board)) };
        let open: Vec<_> = board.queries.iter().map(|notice| notice.id).collect();
        let has_standing = self.home.standing().is_ok();
        if has_standing {
            self.work(board)?;
            // These were about the old key.
            self.findings.notes.clear();
        } else {
            drop(board);
        }
        for id in open {
            // A wrong clock makes a query look dead, and must not cost it its result. By a right
            // one, a unit whose old key has no standing could only wait until the query expired.
            if self.home.state.custody.is_owed(id)
                && !self.home.is_revoked()
                && (self.home.clock_fault().is_some() || has_standing && self.is_alive(id)?)
            {
                self.findings.add(Fact::HandoverDue.into());
                return Ok(None);
            }
        }
        self.relay.forget_enclosures();
        self.home.take_handover(&self.relay, &succession)?;
        self.visit.handover = self.home.state.unit.as_ref().map(|own| own.unit.generation());
        self.visit.keys.retain(|key| key.querier().is_some());

        let board = self.board()?;
        self.home.standing().map(|_| Some(board))
    }
}
