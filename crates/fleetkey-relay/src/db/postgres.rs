//! The store that replicas share.

use std::collections::HashMap;
use std::error::Error as _;
use std::future::poll_fn;
use std::time::Duration;

use futures_util::future::{join, try_join_all};
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};
use tokio_postgres::config::SslMode;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{AsyncMessage, Client, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{Access, Arg, Row, Sql, Value};
use crate::net::tls;
use crate::problem::{Problem, Result};
use crate::{Config, Error};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(120);

/// A frozen replica must not keep the writers' lock, and an acknowledged write must be on disk.
const SESSION: &str = "
    SET idle_in_transaction_session_timeout = '15s';
    SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off'";

/// The lock's number is "fleetkey" in ASCII.
const BEGIN_WRITE: &str =
    "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock(7380385375907636601)";
const BEGIN_READ: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";

pub struct Cluster {
    settings: tokio_postgres::Config,
    tls: MakeRustlsConnect,
    runtime: Handle,
}

pub struct Session {
    client: Client,
    socket: AbortHandle,
    statements: HashMap<&'static str, Statement>,
    runtime: Handle,
}

impl Cluster {
    pub fn new(config: &Config) -> Result<Self, Error> {
        // The parser's own message could quote part of a password.
        let mut settings: tokio_postgres::Config = config.store.parse().map_err(|_| {
            let form = "postgres://USER:PASSWORD@HOST:PORT/DATABASE, with the password \
                        percent-encoded; for TLS, give --store-ca and leave sslmode out";
            Error::Config(format!("the store's URL is not of the form {form}"))
        })?;
        let mode = match (&config.store_ca, settings.get_ssl_mode()) {
            (Some(_), _) => SslMode::Require,
            (None, SslMode::Disable | SslMode::Prefer) => SslMode::Disable,
            (None, _) => {
                let cure = "TLS to the store needs --store-ca, to check the server's certificate";
                return Err(Error::Config(cure.into()));
            }
        };
        settings
            .ssl_mode(mode)
            .application_name("fleetkey-relay")
            .keepalives_idle(Duration::from_secs(10))
            .tcp_user_timeout(Duration::from_secs(20));
        let tls = MakeRustlsConnect::new(tls::client(config.store_ca.as_deref())?);
        Ok(Self { settings, tls, runtime: Handle::current() })
    }

    pub fn connect(&self) -> Result<Session> {
        let connecting = self.settings.connect(self.tls.clone());
        let (client, socket) = wait(&self.runtime, CONNECT_TIMEOUT, connecting)?;
        let mut session = Session {
            client,
            socket: self.runtime.spawn(socket).abort_handle(),
            statements: HashMap::new(),
            runtime: self.runtime.clone(),
        };
        session.script(SESSION)?;
        Ok(session)
    }

    pub async fn listen(&self, changed: &Notify) {
        loop {
            let connecting = timeout(CONNECT_TIMEOUT, self.settings.connect(self.tls.clone()));
            if let Ok(Ok((client, mut socket))) = connecting.await {
                let hear = async move {
                    while let Some(Ok(message)) = poll_fn(|cx| socket.poll_message(cx)).await {
                        if matches!(message, AsyncMessage::Notification(_)) {
                            changed.notify_one();
                        }
                    }
                };
                let _ = join(client.batch_execute("LISTEN fleetkey"), hear).await;
            }
            sleep(Duration::from_millis(500)).await;
        }
    }
}

impl Session {
    fn prepare(&mut self, sql: &'static str) -> Result<Statement> {
        if let Some(statement) = self.statements.get(sql) {
            return Ok(statement.clone());
        }
        let statement = self.wait(self.client.prepare(&sql.replace('?', "$")))?;
        self.statements.insert(sql, statement.clone());
        Ok(statement)
    }

    fn wait<T>(&self, work: impl Future<Output = Result<T, tokio_postgres::Error>>) -> Result<T> {
        wait(&self.runtime, STATEMENT_TIMEOUT, work)
    }
}

impl Sql for Session {
    fn begin(&mut self, access: Access) -> Result<()> {
        self.script(if access == Access::Write { BEGIN_WRITE } else { BEGIN_READ })
    }

    fn announce(&mut self) -> Result<()> {
        self.script("NOTIFY fleetkey")
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        self.wait(self.client.batch_execute(sql))
    }

    fn query(&mut self, sql: &'static str, args: &[Arg<'_>]) -> Result<Vec<Row>> {
        let statement = self.prepare(sql)?;
        let params: Vec<_> = args.iter().map(param).collect();
        let rows = self.wait(self.client.query(&statement, &params))?;
        rows.into_iter().map(|row| (0..row.len()).map(|i| column(&row, i)).collect()).collect()
    }

    /// The runs are pipelined, so they cost one round trip in all.
    fn execute(&mut self, sql: &'static str, runs: &[Vec<Arg<'_>>]) -> Result<u64> {
        let statement = self.prepare(sql)?;
        let run = |args| self.client.execute_raw(&statement, <[Arg<'_>]>::iter(args).map(param));
        Ok(self.wait(try_join_all(runs.iter().map(Vec::as_slice).map(run)))?.iter().sum())
    }

    fn tables(&mut self) -> Result<Vec<String>> {
        let sql = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema()";
        self.wait(self.client.query(sql, &[]))?.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }

    fn is_closed(&self) -> bool {
        self.client.is_closed()
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // Otherwise the socket would wait for replies that may never come.
        self.socket.abort();
    }
}

fn wait<T>(
    runtime: &Handle,
    limit: Duration,
    work: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> Result<T> {
    let outcome = runtime.block_on(async { timeout(limit, work).await });
    Ok(outcome.map_err(|_| Problem::fault("PostgreSQL did not answer in time"))??)
}

fn param<'a>(arg: &'a Arg<'_>) -> &'a (dyn ToSql + Sync) {
    match arg {
        Arg::Int(int) => int,
        Arg::Bytes(bytes) => bytes,
    }
}

fn column(row: &tokio_postgres::Row, index: usize) -> Result<Value> {
    Ok(match row.columns().get(index).map(|column| column.type_()) {
        Some(&Type::BYTEA) => Value::Bytes(row.try_get(index)?),
        _ => Value::Int(row.try_get(index)?),
    })
}

impl From<tokio_postgres::Error> for Problem {
    fn from(error: tokio_postgres::Error) -> Self {
        match error.source() {
            Some(cause) => Self::fault(format!("{error}: {cause}")),
            None => Self::fault(error),
        }
    }
}
