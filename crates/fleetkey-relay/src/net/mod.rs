//! Accepting connections, and serving HTTP/1.1 on each.

pub mod tls;

mod budget;
mod gate;
mod pace;

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

pub use budget::{Budget, Held, Sender};
pub use gate::{Gate, Ticket};
pub use pace::Pace;

use crate::relay::Relay;
use crate::{Config, Error, Limits, http};

/// Bytes in a request's line and headers.
const HEAD_BYTES: usize = 16 << 10;
/// How long a refused client may go on sending, and how long one over the limit is heard.
const LINGER: Duration = Duration::from_secs(2);
const ADMIN_CONNECTIONS: usize = 64;
/// Descriptors for the store, for the operator, and for telling either that there is no room.
const SPARE_DESCRIPTORS: usize = 64 + ADMIN_CONNECTIONS + 2 * gate::TURNED_AWAY;

/// Whom a listener is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Port {
    Clients,
    /// Plain HTTP, with limits of its own.
    Admin,
}

pub struct Listener {
    socket: TcpListener,
    port: Port,
    url: String,
}

impl Listener {
    pub fn bind(config: &Config, port: Port, address: SocketAddr) -> Result<Self, Error> {
        let scheme = if port == Port::Clients && config.tls.is_some() { "https" } else { "http" };
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(cfg!(unix))?;
            socket.bind(address)?;
            let socket = socket.listen(4096)?;
            io::Result::Ok(Self {
                url: format!("{scheme}://{}", socket.local_addr()?),
                socket,
                port,
            })
        };
        bind().map_err(|cause| Error::Listen { address, cause })
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// Serves until the relay stops, then gives requests in flight `grace` to finish.
    pub async fn serve(self, relay: &Arc<Relay>, grace: Duration) {
        let gate = if self.port == Port::Admin { &relay.admin_gate } else { &relay.gate };
        let (mut connections, mut stopped) = (JoinSet::new(), pin!(relay.stopped()));
        loop {
            tokio::select! {
                () = &mut stopped => break,
                Some(_) = connections.join_next() => {}
                accepted = self.socket.accept() => match accepted {
                    Ok((stream, peer)) => {
                        if let Some(ticket) = gate.admit(peer.ip()) {
                            connections.spawn(connect(relay.clone(), stream, self.port, ticket));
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

pub fn admin_gate() -> Gate {
    Gate::new(&Limits { connections: ADMIN_CONNECTIONS, ..Limits::default() })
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

async fn connect(relay: Arc<Relay>, stream: TcpStream, port: Port, ticket: Ticket) {
    let _ = stream.set_nodelay(true);
    let limits = &relay.config.limits;
    let patience = if ticket.is_admitted() { limits.patience } else { LINGER };
    let stream = pace::Paced::new(stream, limits);
    let respond = |request| http::respond(&relay, &ticket, request);
    // The others are boxed, or every plain connection would carry room for them too.
    match (port, &relay.identity) {
        (Port::Clients, None) => converse(&relay, stream, &ticket, patience, respond).await,
        (Port::Admin, _) => {
            let respond = |request| http::admin::respond(&relay, &ticket, request);
            Box::pin(converse(&relay, stream, &ticket, patience, respond)).await;
        }
        (Port::Clients, Some(identity)) => {
            Box::pin(async {
                if let Ok(Ok(stream)) = timeout(patience, identity.acceptor().accept(stream)).await
                {
                    converse(&relay, stream, &ticket, patience, respond).await;
                }
            })
            .await;
        }
    }
}

async fn converse<F: Future<Output = http::Reply>>(
    relay: &Relay,
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    ticket: &Ticket,
    patience: Duration,
    respond: impl Fn(Request<Incoming>) -> F,
) {
    let service = service_fn(|request| {
        let reply = respond(request);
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
