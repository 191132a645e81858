//! The stream under a pooled connection.
//!
//! A server may reply and close while we still write, as with a 413 or a GOAWAY. hyper would give up
//! at the failed write, with that reply unread. So a failed write is reported only after the reads.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use crate::net::{Io, Socket};

pub trait OverTcp: Io {
    fn tcp(&self) -> &TcpStream;
}

impl OverTcp for Socket {
    fn tcp(&self) -> &TcpStream {
        &self.stream
    }
}

impl OverTcp for TlsStream<Socket> {
    fn tcp(&self) -> &TcpStream {
        &self.get_ref().0.stream
    }
}

/// What a transport shares with the pool.
#[derive(Default)]
pub struct Activity {
    pub writes: AtomicU64,
    /// Set this to have the next write first look for a close that hyper has not yet read.
    pub look_before_writing: AtomicBool,
    /// Whether it found one, and so wrote nothing.
    pub was_found_closed: AtomicBool,
}

pub struct Transport {
    io: Box<dyn OverTcp>,
    activity: Arc<Activity>,
    /// Once a write has failed, later ones are discarded.
    write_error: Option<ErrorKind>,
    has_read_all: bool,
}

impl Transport {
    pub fn new(io: Box<dyn OverTcp>, activity: Arc<Activity>) -> Self {
        Self {
            io,
            activity,
            write_error: None,
            has_read_all: false,
        }
    }

    /// Runs a write, unless the server has closed. `discarded` is the result to give then.
    fn write_unless_closed<T>(
        &mut self,
        discarded: T,
        write: impl FnOnce(Pin<&mut Box<dyn OverTcp>>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if self.write_error.is_none() {
            match ready!(write(Pin::new(&mut self.io))) {
                Err(error) if is_closed(error.kind()) => self.write_error = Some(error.kind()),
                result => return Poll::Ready(result),
            }
        }
        Poll::Ready(match self.write_error {
            Some(kind) if self.has_read_all => Err(kind.into()),
            _ => Ok(discarded),
        })
    }
}

fn is_closed(kind: ErrorKind) -> bool {
    matches!(kind, ErrorKind::BrokenPipe | ErrorKind::ConnectionReset)
}

impl AsyncRead for Transport {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let read = ready!(Pin::new(&mut self.io).poll_read(context, buffer));
        if buffer.filled().len() > before {
            return Poll::Ready(read);
        }
        self.has_read_all = true;
        Poll::Ready(match self.write_error {
            // The failed write took the socket's error, and a reset must not pass for a reply's end.
            Some(reset @ ErrorKind::ConnectionReset) => read.and(Err(reset.into())),
            _ => read,
        })
    }
}

impl AsyncWrite for Transport {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let activity = &self.activity;
        if activity.look_before_writing.swap(false, Relaxed) {
            // An idle connection has nothing to read.
            let peeked = recv(
                self.io.tcp(),
                &mut [0],
                RecvFlags::PEEK | RecvFlags::DONTWAIT,
            );
            activity
                .was_found_closed
                .store(peeked != Err(Errno::AGAIN), Relaxed);
        }
        if activity.was_found_closed.load(Relaxed) {
            return Poll::Ready(Err(ErrorKind::BrokenPipe.into()));
        }
        let offered = slices.iter().map(|slice| slice.len()).sum();
        let written =
            ready!(self.write_unless_closed(offered, |io| io.poll_write_vectored(context, slices)));
        self.activity.writes.fetch_add(1, Relaxed);
        Poll::Ready(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.write_unless_closed((), |io| io.poll_flush(context))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.write_unless_closed((), |io| io.poll_shutdown(context))
    }
}
