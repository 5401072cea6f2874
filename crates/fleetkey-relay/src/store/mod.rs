//! What the relay keeps, in SQL that runs on either database.
//!
//! Writers take turns, across replicas too, so each function here can read, decide and write as if
//! it were alone. Throughput comes from committing many writes at once.

pub mod credentials;
pub mod epochs;
pub mod exchanges;
pub mod handovers;
pub mod leads;
pub mod merge;
pub mod queries;
pub mod rounds;
pub mod topics;
pub mod visits;

mod pulse;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub use writer::{Tx, Writer};

use crate::config::since_1970;
use crate::db::{Access, Database, Link, READERS, Sql};
use crate::problem::{Problem, Result};

/// How long a client waits for a read. Its own time-out is 15 seconds.
const READ_WITHIN: Duration = Duration::from_secs(12);

/// A pool of connections for reading.
pub struct Readers {
    idle: Arc<Mutex<Vec<Link>>>,
    turns: Arc<Semaphore>,
}

impl Readers {
    pub fn open(database: &Arc<Database>) -> Result<Self> {
        let links = (0..READERS).map(|_| Link::open(database)).collect::<Result<_>>()?;
        Ok(Self { idle: Arc::new(Mutex::new(links)), turns: Arc::new(Semaphore::new(READERS)) })
    }

    /// Runs `work` on one snapshot.
    pub async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn Sql) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let idle = self.idle.clone();
        in_time(off_thread(&self.turns, move || {
            let mut link = idle.lock().pop().ok_or_else(Problem::stopping)?;
            let outcome = link.transact(Access::Read, work);
            idle.lock().push(link);
            outcome
        }))
        .await
    }
}

/// Gives up on a read before its client would.
pub async fn in_time<T>(read: impl Future<Output = Result<T>>) -> Result<T> {
    let slow = |_| Problem::fault(format!("a read took more than {} s", READ_WITHIN.as_secs()));
    tokio::time::timeout(READ_WITHIN, read).await.map_err(slow)?
}

/// Runs blocking work in its turn. The turn lasts until the work ends, even if the client has left.
pub async fn off_thread<T: Send + 'static>(
    turns: &Arc<Semaphore>,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let turn = turns.clone().acquire_owned().await.map_err(|_| Problem::stopping())?;
    let task = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        work()
    });
    task.await.map_err(|_| Problem::stopping())?
}

/// The time for leases: milliseconds since 1970.
pub fn now_ms() -> u64 {
    millis(since_1970())
}

pub fn millis(span: Duration) -> u64 {
    span.as_millis().try_into().unwrap_or(u64::MAX)
}

/// Whether a lease of `length` that ends at `end_ms` is running.
///
/// One that ends implausibly late was granted by a wrong clock, and must not block work until then.
pub fn is_running(end_ms: u64, length: Duration, now_ms: u64) -> bool {
    const CLOCK_SKEW: Duration = Duration::from_secs(60);
    now_ms < end_ms && end_ms - now_ms <= millis(length + CLOCK_SKEW)
}
