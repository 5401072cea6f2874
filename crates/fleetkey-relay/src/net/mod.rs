//! Accepting connections, and serving HTTP/1.1 on each.

pub mod tls;

mod budget;
mod gate;
mod pace;

use std::convert::Infallible;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

pub use budget::{Budget, Held, Sender};
pub use gate::{Gate, Ticket};
pub use pace::Pace;

use crate::relay::Relay;
use crate::{Config, Error, http};

/// Bytes in a request's line and headers.
const HEAD_BYTES: usize = 16 << 10;
/// How long a refused client may go on sending, and how long one over the limit is heard.
const LINGER: Duration = Duration::from_secs(2);
/// Descriptors for the store, and for telling clients that there is no room.
const SPARE_DESCRIPTORS: usize = 64 + gate::TURNED_AWAY;

pub struct Listener {
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
    url: String,
}

impl Listener {
    pub fn bind(config: &Config) -> Result<Self, Error> {
        let tls = config.tls.as_ref().map(tls::acceptor).transpose()?;
        let (address, scheme) = (config.listen, if tls.is_some() { "https" } else { "http" });
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(cfg!(unix))?;
            socket.bind(address)?;
            let socket = socket.listen(4096)?;
            io::Result::Ok(Self {
                url: format!("{scheme}://{}", socket.local_addr()?),
                socket,
                tls,
            })
        };
        bind().map_err(|cause| Error::Listen { address, cause })
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// Serves until the relay stops, then gives requests in flight `grace` to finish.
    pub async fn serve(self, relay: &Arc<Relay>, grace: Duration) {
        let (mut connections, mut stopped) = (JoinSet::new(), pin!(relay.stopped()));
        loop {
            tokio::select! {
                () = &mut stopped => break,
                Some(_) = connections.join_next() => {}
                accepted = self.socket.accept() => match accepted {
                    Ok((stream, peer)) => {
                        if let Some(ticket) = relay.gate.admit(peer.ip()) {
                            connections.spawn(connect(relay.clone(), stream, self.tls.clone(), ticket));
                        }
                    }
                    Err(cause) => {
                        tracing::warn!(%cause, "cannot accept a connection");
                        sleep(Duration::from_millis(100)).await;
                    }
                },
            }
        }
        drop(self);
        let _ = timeout(grace, async { while connections.join_next().await.is_some() {} }).await;
        connections.shutdown().await;
    }
}

/// Raises the limit on open files, and returns how many of `connections` it leaves room for.
pub fn reserve_descriptors(connections: usize) -> usize {
    let wanted = connections.saturating_add(SPARE_DESCRIPTORS) as u64;
    match rlimit::increase_nofile_limit(u64::MAX) {
        Ok(limit) if limit < wanted => {
            let room = (limit as usize).saturating_sub(SPARE_DESCRIPTORS).max(limit as usize / 2);
            tracing::warn!(limit, room, "the limit on open files allows fewer connections");
            room
        }
        _ => connections,
    }
}

async fn connect(relay: Arc<Relay>, stream: TcpStream, tls: Option<TlsAcceptor>, ticket: Ticket) {
    let _ = stream.set_nodelay(true);
    let limits = &relay.config.limits;
    let patience = if ticket.is_admitted() { limits.patience } else { LINGER };
    let stream = pace::Paced::new(stream, limits);
    match tls {
        None => converse(&relay, stream, &ticket, patience).await,
        // Boxed, or every plain connection would carry room for a TLS session too.
        Some(tls) => {
            Box::pin(async {
                if let Ok(Ok(stream)) = timeout(patience, tls.accept(stream)).await {
                    converse(&relay, stream, &ticket, patience).await;
                }
            })
            .await;
        }
    }
}

async fn converse(
    relay: &Relay,
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    ticket: &Ticket,
    patience: Duration,
) {
    let service = service_fn(|request| {
        let reply = http::respond(relay, ticket, request);
        async { Ok::<_, Infallible>(reply.await) }
    });
    {
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(patience)
                .max_buf_size(HEAD_BYTES)
                .keep_alive(ticket.is_admitted())
                .serve_connection(TokioIo::new(&mut stream), service)
        );
        tokio::select! {
            biased;
            _ = &mut connection => {}
            () = relay.stopped() => {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
                return;
            }
        }
    }
    tokio::select! {
        _ = timeout(LINGER, linger(&mut stream)) => {}
        () = relay.stopped() => {}
    }
}

/// Closing a socket with unread bytes resets it, and the client would lose the reason it was
/// refused. So what it is still sending is read and thrown away.
async fn linger(stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) {
    let _ = stream.shutdown().await;
    let mut scrap = vec![0; HEAD_BYTES];
    while stream.read(&mut scrap).await.is_ok_and(|read| read > 0) {
        // A refused client must not get longer turns than one that is being served.
        tokio::task::yield_now().await;
    }
}
