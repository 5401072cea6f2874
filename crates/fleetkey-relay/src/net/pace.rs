//! Cutting off clients that send or read too slowly.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep_until};

use crate::Limits;

/// A deadline that each byte puts off a little, though never by more than the relay's patience.
/// So neither a trickle nor a fast start keeps a stalled transfer alive.
#[derive(Clone, Copy)]
pub struct Pace {
    deadline: Instant,
    patience: Duration,
    per_byte: Duration,
}

/// A socket whose peer must keep pace with what is written to it.
pub struct Paced {
    stream: TcpStream,
    pace: Pace,
    /// Runs from when the peer first falls behind until it has taken everything.
    timer: Option<Pin<Box<Sleep>>>,
}

impl Pace {
    pub fn new(limits: &Limits) -> Self {
        let (patience, per_byte) = (limits.patience, Duration::from_secs(1) / limits.min_rate);
        Self { deadline: Instant::now() + patience, patience, per_byte }
    }

    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    pub fn advance(&mut self, bytes: usize) {
        let earned = self.per_byte.saturating_mul(bytes.try_into().unwrap_or(u32::MAX));
        self.deadline =
            (self.deadline + earned.min(self.patience)).min(Instant::now() + self.patience);
    }
}

impl Paced {
    pub fn new(stream: TcpStream, limits: &Limits) -> Self {
        Self { stream, pace: Pace::new(limits), timer: None }
    }

    fn watch(
        &mut self,
        cx: &mut Context<'_>,
        offered: usize,
        written: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        match (&written, &mut self.timer) {
            (Poll::Ready(Ok(bytes)), Some(timer)) if *bytes < offered => {
                self.pace.advance(*bytes);
                timer.as_mut().reset(self.pace.deadline);
            }
            (Poll::Ready(_), timer) => *timer = None,
            (Poll::Pending, timer) => {
                let timer = timer.get_or_insert_with(|| {
                    self.pace.deadline = Instant::now() + self.pace.patience;
                    Box::pin(sleep_until(self.pace.deadline))
                });
                return timer.as_mut().poll(cx).map(|()| Err(io::ErrorKind::TimedOut.into()));
            }
        }
        written
    }
}

impl AsyncRead for Paced {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Paced {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.watch(cx, bytes.len(), written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.watch(cx, slices.iter().map(|slice| slice.len()).sum(), written)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
