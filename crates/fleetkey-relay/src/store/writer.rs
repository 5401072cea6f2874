//! Group commit: one thread takes every write that is waiting, and makes them durable together.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use fleetkey_core::Time;
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::time::timeout;

use super::pulse::Pulse;
use super::queries::{self, Answer};
use crate::Config;
use crate::db::{Access, Arg, Link, Param, SCHEMA, Sql, args, outdated};
use crate::metrics::Metrics;
use crate::problem::{Problem, Result};

/// Writes that may wait for the thread. Past this the relay is overloaded, and says so.
const QUEUE: usize = 8192;
/// How long a client waits for a write that keeps moving. Its own time-out is 60 seconds.
const WRITE_WITHIN: Duration = Duration::from_secs(45);
const LOOK_EVERY: Duration = Duration::from_millis(250);
/// A store that has failed a write counts as well again once it has room for this many bytes.
const ROOM: usize = 64 << 10;

pub struct Writer {
    pub pulse: Arc<Pulse>,
    queue: mpsc::Sender<(Instant, Job)>,
    probing: Mutex<()>,
}

/// The transaction that a group of writes shares.
///
/// A write that refuses must do so before it changes a row. One that does not fails its whole
/// group, so a refusal can never leave a trace.
pub struct Tx<'a> {
    sql: &'a mut dyn Sql,
    pub config: &'a Config,
    pub now: Time,
    /// The number of this commit.
    pub version: u64,
    era: u64,
    changes: u64,
    pulse: &'a Pulse,
    events: Vec<Box<dyn FnOnce()>>,
}

enum Job {
    Task(Box<dyn Task>),
    /// A task that is committed apart, and that no metric counts.
    Probe(Box<dyn Task>),
    /// Answers are the bulk of all writes, so a group's answers are filed in one step.
    Answer(Answer, oneshot::Sender<Result<()>>),
}

trait Task: Send {
    fn run(&mut self, tx: &mut Tx<'_>) -> Result<()>;
    fn reply(self: Box<Self>, commit: Result<()>);
}

struct Call<F, T> {
    work: Option<F>,
    outcome: Option<Result<T>>,
    client: oneshot::Sender<Result<T>>,
}

impl Writer {
    /// The writer, and the body of its thread, which ends when the writer is dropped.
    /// `publish` runs between each commit and its acknowledgements.
    pub fn new(
        mut link: Link,
        config: Arc<Config>,
        metrics: Arc<Metrics>,
        publish: impl Fn() -> Result<()> + Send + 'static,
    ) -> (Self, impl FnOnce() + Send + 'static) {
        let (sender, mut queue) = mpsc::channel(QUEUE);
        let writer = Self { pulse: Arc::default(), queue: sender, probing: Mutex::default() };
        let pulse = writer.pulse.clone();
        let thread = move || {
            let mut jobs = Vec::new();
            while queue.blocking_recv_many(&mut jobs, config.limits.writes_per_commit) > 0 {
                let Some(oldest) = jobs.first().map(|(sent, _)| *sent) else { continue };
                // A probe that finds no room must not fail a write that would fit, or would make some.
                let (probes, writes): (Vec<_>, Vec<_>) = jobs
                    .drain(..)
                    .map(|(_, job)| job)
                    .partition(|job| matches!(job, Job::Probe(_)));
                metrics.commits.fetch_add(writes.len().min(1) as u64, Relaxed);
                metrics.writes.fetch_add(writes.len() as u64, Relaxed);
                for group in [writes, probes].into_iter().filter(|group| !group.is_empty()) {
                    pulse.begin(oldest);
                    commit(&mut link, &config, &pulse, group, &publish);
                }
            }
        };
        (writer, thread)
    }

    /// Returns once what `work` did is durable.
    pub async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.submit(|client| Job::Task(Box::new(Call { work: Some(work), outcome: None, client })))
            .await
    }

    pub async fn answer(&self, answer: Answer) -> Result<()> {
        self.submit(|client| Job::Answer(answer, client)).await
    }

    /// Returns once the store has shown, within `recently`, that it commits.
    pub async fn probe(&self, recently: Duration) -> Result<()> {
        let _turn = self.probing.lock().await;
        if self.pulse.is_writable() && self.pulse.has_committed_within(recently) {
            return Ok(());
        }
        let needs_room = self.pulse.is_failing();
        let work =
            Some(move |tx: &mut Tx<'_>| if needs_room { try_room(&mut **tx) } else { Ok(()) });
        self.submit(|client| Job::Probe(Box::new(Call { work, outcome: None, client }))).await?;
        if needs_room {
            self.pulse.recover();
        }
        Ok(())
    }

    /// A write that is given up may still be committed, which is harmless: each can be repeated.
    async fn submit<T>(&self, job: impl FnOnce(oneshot::Sender<Result<T>>) -> Job) -> Result<T> {
        self.pulse.require_movement()?;
        let ((client, mut outcome), sent) = (oneshot::channel(), Instant::now());
        let busy = |_| Problem::unavailable("too many writes are waiting; try again");
        self.queue.try_send((sent, job(client))).map_err(busy)?;
        while sent.elapsed() < WRITE_WITHIN {
            match timeout(LOOK_EVERY, &mut outcome).await {
                Ok(outcome) => return outcome.map_err(|_| Problem::stopping())?,
                Err(_) => self.pulse.require_movement()?,
            }
        }
        Err(Problem::fault(format!("a write took more than {} s", WRITE_WITHIN.as_secs())))
    }
}

/// No query has an empty id.
fn try_room(sql: &mut dyn Sql) -> Result<()> {
    let (empty, body) = (Vec::new(), vec![0; ROOM]);
    sql.execute("INSERT INTO parcels VALUES (?1, ?1, ?2)", &[args(&[&empty, &body])])?;
    sql.execute("DELETE FROM parcels WHERE query = ?1", &[args(&[&empty])]).map(drop)
}

fn commit(
    link: &mut Link,
    config: &Config,
    pulse: &Pulse,
    jobs: Vec<Job>,
    publish: impl Fn() -> Result<()>,
) {
    let (mut tasks, mut answers, mut clients) = (Vec::new(), Vec::new(), Vec::new());
    for job in jobs {
        match job {
            Job::Task(task) | Job::Probe(task) => tasks.push(task),
            Job::Answer(answer, client) => {
                answers.push(answer);
                clients.push(client);
            }
        }
    }
    let committed = link.transact(Access::Write, |sql| {
        let mut tx = Tx::begin(sql, config, pulse)?;
        let verdicts = queries::file_answers(&mut tx, &answers)?;
        tasks.iter_mut().try_for_each(|task| task.run(&mut tx))?;
        tx.finish().map(|events| (verdicts, events))
    });
    // Each client may send its next body as soon as it hears, so the memory goes back first.
    drop(answers);
    let published = committed.and_then(|(verdicts, events)| {
        events.into_iter().for_each(|event| event());
        pulse.step();
        publish().map(|()| verdicts)
    });
    pulse.end(published.is_ok());
    let (commit, verdicts) = match published {
        Ok(verdicts) => (Ok(()), verdicts),
        Err(fault) => (Err(fault.clone()), vec![Err(fault); clients.len()]),
    };
    for (client, verdict) in clients.into_iter().zip(verdicts) {
        let _ = client.send(verdict);
    }
    for task in tasks {
        task.reply(commit.clone());
    }
}

impl<T: Send, F: FnOnce(&mut Tx<'_>) -> Result<T> + Send> Task for Call<F, T> {
    fn run(&mut self, tx: &mut Tx<'_>) -> Result<()> {
        let before = tx.changes;
        self.outcome = self.work.take().map(|work| work(tx));
        match &self.outcome {
            Some(Err(problem)) if problem.fault.is_some() || tx.changes != before => {
                Err(Problem::fault(problem.cause()))
            }
            _ => Ok(()),
        }
    }

    fn reply(self: Box<Self>, commit: Result<()>) {
        let Self { outcome, client, .. } = *self;
        let _ = client.send(commit.and_then(|()| outcome.ok_or_else(Problem::stopping)?));
    }
}

impl<'a> Tx<'a> {
    /// Runs a statement, and counts the rows that it changed.
    pub fn change(&mut self, sql: &'static str, params: &[&dyn Param]) -> Result<u64> {
        self.change_each(sql, &[args(params)])
    }

    pub fn change_each(&mut self, sql: &'static str, runs: &[Vec<Arg<'_>>]) -> Result<u64> {
        let changed = self.sql.execute(sql, runs)?;
        self.changes += changed;
        self.pulse.step();
        Ok(changed)
    }

    /// How many rows the group has changed so far.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    /// Calls `log` if the group commits, even if its client has left by then.
    pub fn on_commit(&mut self, log: impl FnOnce() + 'static) {
        self.events.push(Box::new(log));
    }

    /// Makes every relay reload all that it holds in memory. For changes that are rare and that
    /// bear on everything.
    pub fn start_era(&mut self) {
        self.era = self.version;
    }

    fn begin(sql: &'a mut dyn Sql, config: &'a Config, pulse: &'a Pulse) -> Result<Self> {
        let (schema, version, era): (u64, u64, u64) =
            sql.one("SELECT schema_version, version, era FROM relay", &[])?;
        if schema != SCHEMA {
            return Err(outdated());
        }
        pulse.step();
        let (now, version, events) = (config.now(), version + 1, Vec::new());
        Ok(Self { sql, config, now, version, era, changes: 0, pulse, events })
    }

    /// A group that changed nothing writes too. It may repeat a write that reached no standby, and
    /// only a commit with a change of its own waits for one.
    fn finish(mut self) -> Result<Vec<Box<dyn FnOnce()>>> {
        let (version, era) =
            (self.version - u64::from(self.changes == 0 && self.era < self.version), self.era);
        self.change("UPDATE relay SET version = ?1, era = ?2", &[&version, &era])?;
        Ok(self.events)
    }
}

impl<'a> Deref for Tx<'a> {
    type Target = dyn Sql + 'a;

    fn deref(&self) -> &Self::Target {
        self.sql
    }
}

impl DerefMut for Tx<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.sql
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_full_queue_refuses_at_once() {
        let (queue, _thread) = mpsc::channel(1);
        let writer = Writer { pulse: Arc::default(), queue, probing: Mutex::default() };
        let write = || writer.write(|_| Ok(())).now_or_never();
        assert!(write().is_none(), "acknowledged before its commit");
        assert!(write().unwrap().unwrap_err().is_transient());
    }
}
