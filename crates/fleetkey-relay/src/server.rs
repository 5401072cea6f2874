//! Starting and stopping.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use std::{fmt, io};

use futures_util::future::join_all;
use tokio::runtime::{Builder, Runtime};

use crate::net::{Listener, Port};
use crate::relay::Relay;
use crate::{Config, Error};

/// How long requests in flight have to finish, and then how long the database has.
const GRACE: Duration = Duration::from_secs(5);
/// How long the last visits have to be stored.
const LAST_WRITE: Duration = Duration::from_secs(1);

/// A running relay, with its own threads. Dropping it stops it gracefully.
///
/// It blocks, so start and drop it outside any async task.
pub struct Server {
    url: String,
    admin_url: Option<String>,
    running: Option<Running>,
}

struct Running {
    runtime: Runtime,
    relay: Arc<Relay>,
    serving: tokio::task::JoinHandle<()>,
    threads: Vec<JoinHandle<()>>,
}

impl Server {
    /// Opens the store, migrating it if need be, and starts to serve.
    pub fn start(mut config: Config) -> Result<Self, Error> {
        config.check()?;
        config.limits.connections = crate::net::reserve_descriptors(config.limits.connections);
        let runtime = Builder::new_multi_thread().thread_name("relay").enable_all().build();
        let runtime = runtime.map_err(Error::System)?;
        let context = runtime.enter();

        let listener = Listener::bind(&config, Port::Clients, config.listen)?;
        let admin =
            config.admin_listen.map(|address| Listener::bind(&config, Port::Admin, address));
        let admin = admin.transpose()?;
        let url = listener.url().to_owned();
        let admin_url = admin.as_ref().map(|admin| admin.url().to_owned());
        let (relay, threads) = Relay::open(config)?;
        let relay = Arc::new(relay);
        tracing::info!(url, admin = admin_url, fleet = %relay.config.fleet.id(), version = env!("CARGO_PKG_VERSION"), "listening");
        let serving = runtime.spawn({
            let relay = relay.clone();
            async move {
                let listeners = [Some(listener), admin].into_iter().flatten();
                tokio::select! {
                    _ = join_all(listeners.map(|listener| listener.serve(&relay, GRACE))) => {}
                    () = relay.run_chores() => {}
                }
                let _ = tokio::time::timeout(LAST_WRITE, relay.store_visits()).await;
            }
        });
        drop(context);
        Ok(Self { url, admin_url, running: Some(Running { runtime, relay, serving, threads }) })
    }

    /// Where clients reach it, such as `http://127.0.0.1:7420`.
    pub fn url(&self) -> String {
        self.url.clone()
    }

    /// Where the operator reaches it, if [`Config::admin_listen`] is set.
    pub fn admin_url(&self) -> Option<String> {
        self.admin_url.clone()
    }

    /// Serves until SIGINT or SIGTERM, then stops gracefully. SIGHUP reloads the TLS certificate.
    pub fn run_until_signal(self) -> Result<(), Error> {
        let wait = |running: &Running| running.runtime.block_on(signal(&running.relay));
        self.running.as_ref().map_or(Ok(()), wait).map_err(Error::System)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let Some(Running { runtime, relay, serving, threads }) = self.running.take() else {
            return;
        };
        relay.stopping.send_replace(true);
        drop(relay);
        let _ = runtime.block_on(serving);
        // A thread that waits on an unreachable database is left behind. It has promised nothing.
        let deadline = Instant::now() + GRACE;
        while !threads.iter().all(JoinHandle::is_finished) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
        runtime.shutdown_timeout(deadline.saturating_duration_since(Instant::now()));
        tracing::info!("stopped");
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("url", &self.url).finish_non_exhaustive()
    }
}

#[cfg(unix)]
async fn signal(relay: &Relay) -> io::Result<()> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    loop {
        tokio::select! {
            _ = interrupt.recv() => return Ok(()),
            _ = terminate.recv() => return Ok(()),
            _ = hangup.recv() => {}
        }
        match relay.identity.as_ref().map(|identity| identity.reload().map(|()| identity)) {
            None => tracing::info!("there is no TLS certificate to reload"),
            Some(Err(cause)) => tracing::error!(%cause, "the TLS certificate in use stays"),
            Some(Ok(identity)) => {
                tracing::info!("reloaded the TLS certificate");
                identity.warn_of_end();
            }
        }
    }
}

#[cfg(not(unix))]
async fn signal(_: &Relay) -> io::Result<()> {
    tokio::signal::ctrl_c().await
}
