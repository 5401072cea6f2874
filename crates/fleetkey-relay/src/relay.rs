//! One running relay: its parts, and the chores that keep them current.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use fleetkey_core::Time;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, oneshot, watch};
use tokio::time::sleep;

use crate::config::DAY;
use crate::db::{self, Database, Link};
use crate::http::Router;
use crate::metrics::Metrics;
use crate::net::tls::Identity;
use crate::net::{self, Budget, Gate};
use crate::problem::{Problem, Result};
use crate::store::visits::{self, Logbook};
use crate::store::{Readers, Writer, epochs, in_time, off_thread, topics};
use crate::view::{Follower, Mirror};
use crate::{Config, Error};

/// How soon a waiter hears of a deadline, of the end of a lease, or of another replica's commit.
const TICK: Duration = Duration::from_millis(50);
/// How often a relay looks at the store while nobody waits.
const POLL: Duration = Duration::from_secs(1);
/// How long a relay goes without a commit before it tries one.
const PROBE: Duration = Duration::from_secs(5);
/// How soon other replicas hear of a visit, and how many seconds of visits a crash may forget.
const STORE_VISITS: Duration = Duration::from_secs(5);

pub struct Relay {
    pub config: Arc<Config>,
    pub router: Router,
    pub identity: Option<Identity>,
    pub gate: Gate,
    pub admin_gate: Gate,
    pub page_turn: Arc<Semaphore>,
    pub budget: Budget,
    pub metrics: Arc<Metrics>,
    pub mirror: Arc<Mirror>,
    pub logbook: Logbook,
    pub readers: Readers,
    pub writer: Writer,
    pub stopping: watch::Sender<bool>,
    database: Arc<Database>,
    catch_ups: mpsc::UnboundedSender<oneshot::Sender<Result<()>>>,
    cores: Arc<Semaphore>,
    storing_visits: tokio::sync::Mutex<()>,
}

impl Relay {
    /// Opens the store. The threads end when the relay is dropped.
    pub fn open(config: Config) -> Result<(Self, Vec<JoinHandle<()>>), Error> {
        let config = Arc::new(config);
        let identity = config.tls.as_ref().map(Identity::load).transpose()?;
        let database = Arc::new(Database::open(&config)?);
        db::migrate(&database, config.fleet.id())?;

        let mirror = Arc::new(Mirror::new(config.clone()));
        let follower = Arc::new(Mutex::new(Follower::new(Link::open(&database)?, mirror.clone())));
        let catch_up = move || follower.lock().catch_up();
        catch_up()?;

        let (router, shared) = (Router::new()?, database.is_shared());
        let metrics = Arc::new(Metrics::new());
        let (writer, write) =
            Writer::new(Link::open(&database)?, config.clone(), metrics.clone(), {
                // Where the store is shared, each request catches up for itself.
                let catch_up = catch_up.clone();
                move || if shared { Ok(()) } else { catch_up() }
            });
        let (catch_ups, queue) = mpsc::unbounded_channel();
        let threads = vec![
            spawn("relay-writer", write)?,
            spawn("relay-follower", move || serve_catch_ups(queue, catch_up))?,
        ];
        let relay = Self {
            router,
            identity,
            gate: Gate::new(&config.limits),
            admin_gate: net::admin_gate(),
            page_turn: Arc::new(Semaphore::new(1)),
            budget: Budget::new(config.limits.body_memory),
            logbook: Logbook::default(),
            readers: Readers::open(&database)?,
            stopping: watch::Sender::new(false),
            cores: Arc::new(Semaphore::new(thread::available_parallelism().map_or(1, Into::into))),
            storing_visits: Default::default(),
            config,
            metrics,
            mirror,
            writer,
            database,
            catch_ups,
        };
        Ok((relay, threads))
    }

    /// Makes the view hold every write that any replica has acknowledged.
    pub async fn refresh(&self) -> Result<()> {
        let may_be_stale = self.database.is_shared() || self.mirror.clock_went_back();
        if may_be_stale { self.catch_up().await } else { Ok(()) }
    }

    /// Asks the database for news. Requests that ask together share one round trip.
    pub async fn catch_up(&self) -> Result<()> {
        let (client, outcome) = oneshot::channel();
        self.catch_ups.send(client).map_err(|_| Problem::stopping())?;
        in_time(async { outcome.await.map_err(|_| Problem::stopping())? }).await
    }

    /// Runs a long computation where it holds up no other request.
    pub async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        off_thread(&self.cores, work).await
    }

    pub async fn stopped(&self) {
        let _ = self.stopping.subscribe().wait_for(|stopping| *stopping).await;
    }

    /// Never returns.
    pub async fn run_chores(&self) {
        tokio::join!(
            self.follow(),
            self.probe(),
            self.watch_certificate(),
            self.tick(),
            self.keep_storing_visits(),
            self.sweep()
        );
    }

    /// Stores the visits noted so far. They are only a hint, so a failure fails no request.
    pub async fn store_visits(&self) {
        // One at a time, so that whoever returns from here knows that no earlier visit is in flight.
        let _turn = self.storing_visits.lock().await;
        let noted = self.logbook.take();
        if !noted.is_empty()
            && let Err(problem) = self.writer.write(move |tx| visits::store(tx, &noted)).await
        {
            self.report(&problem);
        }
    }

    /// Counts a fault of the database, and logs at most one a second.
    pub fn report(&self, problem: &Problem) {
        let Some(cause) = &problem.fault else { return };
        let count = self.metrics.faults.fetch_add(1, Relaxed) + 1;
        let second = crate::config::since_1970().as_secs();
        if self.metrics.last_fault.swap(second, Relaxed) != second {
            tracing::error!(cause, count, "the store failed");
        }
    }

    /// Asking takes the place of `LISTEN`, which a pooler in transaction mode drops in silence.
    async fn follow(&self) {
        let (mut polled, mut is_well) = (Instant::now(), true);
        loop {
            sleep(TICK).await;
            let is_due = polled.elapsed() >= POLL;
            if is_due || is_well && self.database.is_shared() && self.gate.waiters.used() > 0 {
                is_well = self.catch_up().await.inspect_err(|problem| self.report(problem)).is_ok();
            }
            if is_due {
                polled = Instant::now();
                self.gate.forget_idle();
                self.admin_gate.forget_idle();
            }
        }
    }

    /// So that a store which cannot commit shows before any client needs it.
    async fn probe(&self) {
        loop {
            sleep(if self.writer.pulse.is_writable() { PROBE } else { POLL }).await;
            if let Err(problem) = self.writer.probe(PROBE).await {
                self.report(&problem);
            }
        }
    }

    async fn watch_certificate(&self) {
        loop {
            self.identity.iter().for_each(Identity::warn_of_end);
            sleep(DAY).await;
        }
    }

    async fn tick(&self) {
        loop {
            sleep(TICK).await;
            self.mirror.tick();
        }
    }

    async fn keep_storing_visits(&self) {
        loop {
            sleep(STORE_VISITS).await;
            self.store_visits().await;
        }
    }

    async fn sweep(&self) {
        loop {
            // The earlier of two readings, so that a clock that is briefly wrong deletes nothing.
            let before = self.config.now();
            sleep(self.config.sweep_interval).await;
            let now = before.min(self.config.now());
            let cutoff = Time(now.0.saturating_sub(self.config.retention.as_secs()));
            loop {
                let named = self.mirror.view().device_keys_in_use();
                let part = self.writer.write(move |tx| {
                    Ok(topics::sweep(tx, cutoff)? || epochs::sweep(tx, cutoff, &named)?)
                });
                match part.await {
                    Ok(true) => {}
                    Ok(false) => break,
                    Err(problem) => break self.report(&problem),
                }
            }
        }
    }
}

fn serve_catch_ups(
    mut queue: mpsc::UnboundedReceiver<oneshot::Sender<Result<()>>>,
    catch_up: impl Fn() -> Result<()>,
) {
    let mut clients = Vec::new();
    while queue.blocking_recv_many(&mut clients, usize::MAX) > 0 {
        let outcome = catch_up();
        for client in clients.drain(..) {
            let _ = client.send(outcome.clone());
        }
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, Error> {
    thread::Builder::new().name(name.into()).spawn(work).map_err(Error::System)
}
