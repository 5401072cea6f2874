//! A light HTTP/1.1 load generator: one thread, kept-alive connections, one request at a time on
//! each. It talks only to servers that this process has started on loopback.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinSet;
use tokio::time::timeout;

/// How long a server may keep the last reply of a turn waiting.
const PATIENCE: Duration = Duration::from_secs(20);

/// Appends one whole request to a buffer.
pub type Requests = Arc<dyn Fn(&mut Vec<u8>) + Send + Sync>;

pub struct Generator {
    runtime: Runtime,
    address: SocketAddr,
    /// Requests that have succeeded under load.
    pub acknowledged: u64,
}

struct Connection {
    stream: TcpStream,
    reply: Vec<u8>,
}

impl Generator {
    pub fn new(address: SocketAddr) -> Result<Self> {
        ensure!(address.ip().is_loopback(), "load goes to loopback only, and not to {address}");
        let runtime = Builder::new_current_thread().enable_all().build()?;
        Ok(Self { runtime, address, acknowledged: 0 })
    }

    /// Sends one request, and returns the body of the reply.
    pub fn call(&self, method: &str, path: &str, body: &[u8]) -> Result<Vec<u8>> {
        let request = [head(method, path, "", body.len()).as_bytes(), body].concat();
        let call = async {
            let mut connection = Connection::open(self.address).await?;
            Ok(timeout(PATIENCE, connection.send(&request)).await??.to_vec())
        };
        let reply: Result<_> = self.runtime.block_on(call);
        reply.with_context(|| format!("{method} {path} failed"))
    }

    /// Replies a second to `clients` at once, over one `turn`. Any refusal fails the run.
    pub fn rate(&mut self, clients: usize, requests: &Requests, turn: Duration) -> Result<f64> {
        let (replies, elapsed) = self.runtime.block_on(async {
            let mut connections = Vec::new();
            for _ in 0..clients {
                connections.push(Connection::open(self.address).await?);
            }
            let start = Instant::now();
            let repeat = |client: Connection| client.repeat(requests.clone(), start + turn);
            let clients: JoinSet<_> = connections.into_iter().map(repeat).collect();
            let replies = timeout(turn + PATIENCE, clients.join_all()).await?;
            anyhow::Ok((replies.into_iter().sum::<Result<u64>>()?, start.elapsed()))
        })?;
        self.acknowledged += replies;
        Ok(replies as f64 / elapsed.as_secs_f64())
    }
}

/// A request up to its body. Each of `headers` ends its own line.
pub fn head(method: &str, path: &str, headers: &str, length: usize) -> String {
    let length = if length > 0 { format!("content-length: {length}\r\n") } else { String::new() };
    format!("{method} {path} HTTP/1.1\r\nhost: localhost\r\n{headers}{length}\r\n")
}

impl Connection {
    async fn open(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Self { stream, reply: Vec::with_capacity(4096) })
    }

    async fn repeat(mut self, requests: Requests, until: Instant) -> Result<u64> {
        let (mut request, mut replies) = (Vec::new(), 0);
        while Instant::now() < until {
            request.clear();
            requests(&mut request);
            self.send(&request).await?;
            replies += 1;
        }
        Ok(replies)
    }

    /// The body of a successful reply.
    async fn send(&mut self, request: &[u8]) -> Result<&[u8]> {
        self.stream.write_all(request).await?;
        self.reply.clear();
        loop {
            ensure!(self.stream.read_buf(&mut self.reply).await? > 0, "the server hung up");
            if let Some((status, start)) = whole(&self.reply)? {
                let body = &self.reply[start..];
                ensure!(status / 100 == 2, "status {status}: {}", String::from_utf8_lossy(body));
                return Ok(body);
            }
        }
    }
}

/// The status of `reply` and where its body starts, once all of it is in.
fn whole(reply: &[u8]) -> Result<Option<(u16, usize)>> {
    let mut headers = [httparse::EMPTY_HEADER; 16];
    let mut response = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(start) = response.parse(reply)? else { return Ok(None) };
    let length = response.headers.iter().find(|h| h.name.eq_ignore_ascii_case("content-length"));
    let length: usize = length.map_or(Ok("0"), |header| str::from_utf8(header.value))?.parse()?;
    Ok(response.code.filter(|_| reply.len() - start >= length).map(|status| (status, start)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_counts_only_once_its_body_is_in() {
        let reply = b"HTTP/1.1 429 No\r\nContent-Length: 3\r\n\r\nabc";
        for cut in 0..reply.len() {
            assert_eq!(whole(&reply[..cut]).unwrap(), None);
        }
        assert_eq!(whole(reply).unwrap(), Some((429, reply.len() - 3)));
    }
}
