//! Group commit: one thread takes every write that is waiting, and makes them durable together.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fleetkey_core::Time;
use tokio::sync::{mpsc, oneshot};

use super::queries::{self, Answer};
use crate::Config;
use crate::db::{Access, Arg, Link, Param, SCHEMA, Sql, args};
use crate::metrics::Metrics;
use crate::problem::{Problem, Result};

/// Writes that may wait for the thread. Past this the relay is overloaded, and says so.
const QUEUE: usize = 8192;

pub struct Writer(mpsc::Sender<Job>);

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
}

enum Job {
    Task(Box<dyn Task>),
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
        let thread = move || {
            let mut jobs = Vec::new();
            while queue.blocking_recv_many(&mut jobs, config.limits.writes_per_commit) > 0 {
                metrics.commits.fetch_add(1, Relaxed);
                metrics.writes.fetch_add(jobs.len() as u64, Relaxed);
                commit(&mut link, &config, jobs.drain(..), &publish);
            }
        };
        (Self(sender), thread)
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

    async fn submit<T>(&self, job: impl FnOnce(oneshot::Sender<Result<T>>) -> Job) -> Result<T> {
        let (client, outcome) = oneshot::channel();
        let busy = |_| Problem::unavailable("too many writes are waiting; try again");
        self.0.try_send(job(client)).map_err(busy)?;
        outcome.await.map_err(|_| Problem::stopping())?
    }
}

fn commit(
    link: &mut Link,
    config: &Config,
    jobs: impl Iterator<Item = Job>,
    publish: impl Fn() -> Result<()>,
) {
    let (mut tasks, mut answers, mut clients) = (Vec::new(), Vec::new(), Vec::new());
    for job in jobs {
        match job {
            Job::Task(task) => tasks.push(task),
            Job::Answer(answer, client) => {
                answers.push(answer);
                clients.push(client);
            }
        }
    }
    let committed = link.transact(Access::Write, |sql| {
        let mut tx = Tx::begin(sql, config)?;
        let verdicts = queries::file_answers(&mut tx, &answers)?;
        tasks.iter_mut().try_for_each(|task| task.run(&mut tx))?;
        tx.finish().map(|()| verdicts)
    });
    // Each client may send its next body as soon as it hears, so the memory goes back first.
    drop(answers);
    let (commit, verdicts) = match committed.and_then(|verdicts| publish().map(|()| verdicts)) {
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
        Ok(changed)
    }

    /// Makes every relay reload all that it holds in memory. For changes that are rare and that
    /// bear on everything.
    pub fn start_era(&mut self) {
        self.era = self.version;
    }

    fn begin(sql: &'a mut dyn Sql, config: &'a Config) -> Result<Self> {
        let (schema, version, era): (u64, u64, u64) =
            sql.one("SELECT schema_version, version, era FROM relay", &[])?;
        if schema != SCHEMA {
            return Err(Problem::fault("a newer relay has migrated the store; upgrade this one"));
        }
        Ok(Self { sql, config, now: config.now(), version: version + 1, era, changes: 0 })
    }

    fn finish(mut self) -> Result<()> {
        if self.changes > 0 {
            let (version, era) = (self.version, self.era);
            self.change("UPDATE relay SET version = ?1, era = ?2", &[&version, &era])?;
            self.sql.announce()?;
        }
        Ok(())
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

    #[test]
    fn a_full_queue_refuses_at_once() {
        let (sender, _queue) = mpsc::channel(1);
        let writer = Writer(sender);
        let write = || writer.write(|_| Ok(())).now_or_never();
        assert!(write().is_none(), "acknowledged before its commit");
        assert!(write().unwrap().unwrap_err().is_transient());
    }
}
