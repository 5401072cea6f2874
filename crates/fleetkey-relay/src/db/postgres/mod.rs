//! The store that replicas share.
//!
//! Nothing here outlives a transaction: no setting, prepared statement, lock or subscription. So a
//! pooler may hand each transaction to another server connection.

mod settings;
mod tls;

use std::error::Error as _;
use std::io;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio::time::timeout;
use tokio_postgres::Client;
use tokio_postgres::config::SslMode;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres_rustls::MakeRustlsConnect;

use settings::{Server, Settings};
pub use settings::{is_keywords, is_url};

use super::{Access, Arg, Position, Row, Sql, Value};
use crate::problem::{Problem, Result};
use crate::{Config, Error};

const STATEMENT_TIMEOUT: Duration = Duration::from_secs(120);
/// A class of SQLSTATE.
const INVALID_AUTHORIZATION: &str = "28";
/// From this many runs on, preparing a statement saves more than its round trip costs.
const WORTH_PREPARING: usize = 8;

/// A frozen replica must not keep the writers' lock, sessions that were given up must not pile up
/// behind it, and an acknowledged write must be on disk. The lock's number is "fleetkey" in ASCII.
const BEGIN_WRITE: &str = "
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL idle_in_transaction_session_timeout = '15s';
    SET LOCAL lock_timeout = '30s';
    SELECT set_config('synchronous_commit', 'on', true)
    WHERE current_setting('synchronous_commit') = 'off';
    SELECT pg_advisory_xact_lock(7380385375907636601)";
const BEGIN_READ: &str = "
    BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
    SET LOCAL idle_in_transaction_session_timeout = '15s'";
/// Behind a pooler, the server can change while the connection stays.
const POSITION: &str = "
    SELECT schema_version, era, version, CASE WHEN pg_is_in_recovery() THEN 0
        ELSE CAST(EXTRACT(EPOCH FROM pg_postmaster_start_time()) * 1000 AS BIGINT) END
    FROM relay";

pub struct Cluster {
    settings: Settings,
    tls: MakeRustlsConnect,
    runtime: Handle,
}

pub struct Session {
    client: Client,
    socket: AbortHandle,
    runtime: Handle,
}

impl Cluster {
    pub fn new(config: &Config) -> Result<Self, Error> {
        let env = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
        let settings = Settings::read(&config.store, config.store_ca.as_deref(), &env)?;
        let tls = MakeRustlsConnect::new(tls::client(&settings)?);
        Ok(Self { settings, tls, runtime: Handle::current() })
    }

    pub fn connect(&self) -> Result<Session> {
        let mut causes = Vec::new();
        let mut servers = self.settings.servers.iter();
        let session = servers.find_map(|server| self.connect_to(server, &mut causes));
        causes.dedup();
        session.ok_or_else(|| Problem::fault(causes.join("; then ")))
    }

    fn connect_to(&self, server: &Server, causes: &mut Vec<String>) -> Option<Session> {
        for (attempt, &mode) in server.attempts.iter().enumerate() {
            let mut driver = server.driver.clone();
            let connecting = driver.ssl_mode(mode).connect(self.tls.clone());
            match self.runtime.block_on(async { timeout(server.patience, connecting).await }) {
                Ok(Ok((client, socket))) => {
                    if attempt > 0 && mode == SslMode::Disable {
                        let cause = causes.last();
                        tracing::warn!(
                            cause,
                            "TLS to the store failed, so the link is in the clear"
                        );
                    }
                    let socket = self.runtime.spawn(socket).abort_handle();
                    return Some(Session { client, socket, runtime: self.runtime.clone() });
                }
                Ok(Err(error)) => {
                    causes.push(describe(&error));
                    // A server that is only restarting must not cost the link its TLS.
                    if !is_turned_down(&error) {
                        break;
                    }
                }
                Err(_) => {
                    causes.push(format!(
                        "PostgreSQL gave no connection in time; behind a pooler in session mode \
                         each relay holds {}, so enlarge the pool or use transaction mode",
                        super::CONNECTIONS
                    ));
                    break;
                }
            }
        }
        None
    }
}

/// Whether the handshake or the login failed.
fn is_turned_down(error: &tokio_postgres::Error) -> bool {
    let inner = error.source().and_then(|cause| cause.downcast_ref::<io::Error>()?.get_ref());
    inner.is_some_and(|inner| inner.is::<rustls::Error>())
        || error.code().is_some_and(|code| code.code().starts_with(INVALID_AUTHORIZATION))
}

impl Session {
    fn wait<T>(&self, work: impl Future<Output = Result<T, tokio_postgres::Error>>) -> Result<T> {
        let outcome = self.runtime.block_on(async { timeout(STATEMENT_TIMEOUT, work).await });
        Ok(outcome.map_err(|_| Problem::fault("PostgreSQL did not answer in time"))??)
    }
}

impl Sql for Session {
    fn begin(&mut self, access: Access) -> Result<()> {
        self.script(if access == Access::Write { BEGIN_WRITE } else { BEGIN_READ })
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        self.wait(self.client.batch_execute(sql))
    }

    fn query(&mut self, sql: &'static str, args: &[Arg<'_>]) -> Result<Vec<Row>> {
        let rows = self.wait(self.client.query_typed(&sql.replace('?', "$"), &typed(args)))?;
        rows.into_iter().map(|row| (0..row.len()).map(|i| column(&row, i)).collect()).collect()
    }

    /// The runs are pipelined, so they cost one round trip in all.
    fn execute(&mut self, sql: &'static str, runs: &[Vec<Arg<'_>>]) -> Result<u64> {
        let (client, sql) = (&self.client, &sql.replace('?', "$"));
        let runs = runs.iter().map(|args| typed(args));
        let changed = if runs.len() < WORTH_PREPARING {
            let run = async |args: Vec<_>| client.execute_typed(sql, &args).await;
            self.wait(try_join_all(runs.map(run)))?
        } else {
            // It is closed when dropped, which is before the transaction ends.
            let statement = self.wait(client.prepare(sql))?;
            let values = runs.map(|args| args.into_iter().map(|(value, _)| value));
            self.wait(try_join_all(values.map(|values| client.execute_raw(&statement, values))))?
        };
        Ok(changed.iter().sum())
    }

    fn position(&mut self) -> Result<Position> {
        let position: Position = (self as &mut dyn Sql).one(POSITION, &[])?;
        if position.server == 0 {
            return Err(Problem::fault("the server is a standby; point the pooler at the primary"));
        }
        Ok(position)
    }

    fn tables(&mut self) -> Result<Vec<String>> {
        let sql = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema()";
        let rows = self.wait(self.client.query_typed(sql, &[]))?;
        rows.iter().map(|row| Ok(row.try_get(0)?)).collect()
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

fn typed<'a>(args: &'a [Arg<'_>]) -> Vec<(&'a (dyn ToSql + Sync), Type)> {
    let one = |arg: &'a Arg<'_>| match arg {
        Arg::Int(int) => (int as &(dyn ToSql + Sync), Type::INT8),
        Arg::Bytes(bytes) => (bytes as _, Type::BYTEA),
    };
    args.iter().map(one).collect()
}

fn column(row: &tokio_postgres::Row, index: usize) -> Result<Value> {
    Ok(match row.columns().get(index).map(|column| column.type_()) {
        Some(&Type::BYTEA) => Value::Bytes(row.try_get(index)?),
        _ => Value::Int(row.try_get(index)?),
    })
}

fn describe(error: &tokio_postgres::Error) -> String {
    error.source().map_or_else(|| error.to_string(), |cause| format!("{error}: {cause}"))
}

impl From<tokio_postgres::Error> for Problem {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::fault(describe(&error))
    }
}
