//! Whether writes are getting through.
//!
//! A database that waits for a standby, or for a lock, gives no error. The thread that called it
//! cannot say so, and so it leaves signs here for those who wait for it.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::problem::{Problem, Result};

/// The store has stalled when one statement or commit has taken this long.
const STALL: Duration = Duration::from_secs(8);

#[derive(Default)]
pub struct Pulse(Mutex<State>);

#[derive(Default)]
struct State {
    group: Option<Group>,
    committed: Option<Instant>,
    /// A write has failed, and no probe has passed since.
    failing: bool,
}

/// The writes that the thread is busy with.
struct Group {
    oldest: Instant,
    last_step: Instant,
}

impl Pulse {
    pub(super) fn begin(&self, oldest: Instant) {
        self.0.lock().group = Some(Group { oldest, last_step: Instant::now() });
    }

    pub(super) fn step(&self) {
        self.0.lock().group.iter_mut().for_each(|group| group.last_step = Instant::now());
    }

    pub(super) fn end(&self, committed: bool) {
        let mut state = self.0.lock();
        state.group = None;
        state.committed = committed.then(Instant::now);
        state.failing |= !committed;
    }

    pub(super) fn recover(&self) {
        if std::mem::take(&mut self.0.lock().failing) {
            tracing::info!("the store takes writes again");
        }
    }

    pub(super) fn is_failing(&self) -> bool {
        self.0.lock().failing
    }

    pub(super) fn has_committed_within(&self, span: Duration) -> bool {
        self.0.lock().committed.is_some_and(|at| at.elapsed() < span)
    }

    pub(super) fn require_movement(&self) -> Result<()> {
        match self.0.lock().group.as_ref().map(|group| group.last_step.elapsed()) {
            Some(still) if still >= STALL => Err(Problem::fault(format!(
                "a write has not moved for {} s; look for a synchronous standby that is down, \
                 a full pool, or a session that holds a lock",
                still.as_secs()
            ))),
            _ => Ok(()),
        }
    }

    pub fn is_writable(&self) -> bool {
        !self.is_failing() && self.require_movement().is_ok()
    }

    pub fn oldest_write(&self) -> Duration {
        self.0.lock().group.as_ref().map_or(Duration::ZERO, |group| group.oldest.elapsed())
    }
}
