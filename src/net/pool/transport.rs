//! The stream under a pooled connection, and what it can tell of a server that closes.
//!
//! A server may reply and close while we still write, as with a 413 or a GOAWAY. hyper would give up
//! at the failed write, with that reply unread. So a failed write is reported only after the reads.
//!
//! A server may also close an idle HTTP/1.1 connection just as a request is sent. It has not seen
//! the request if the request was one TLS record, and its orderly close is followed by a reset:
//! TCP's sign that data went unread (RFC 1122, 4.2.2.13).

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Interval, interval};
use tokio_rustls::client::TlsStream;

use crate::net::{Io, Socket};

/// The most that one TLS record carries. A server cannot read part of a record.
pub const RECORD_BYTES: usize = 16 * 1024;
/// A reset follows the close by a round trip at most.
const RESET_WAIT: Duration = Duration::from_millis(500);
const RESET_POLL: Duration = Duration::from_millis(2);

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
    /// The TLS records written so far.
    records: AtomicU64,
    records_before_request: AtomicU64,
    /// Whether a request on a reused connection has had no byte of its reply.
    is_awaiting_reply: AtomicBool,
    was_request_unread: AtomicBool,
}

impl Activity {
    pub fn records(&self) -> u64 {
        self.records.load(Relaxed)
    }

    pub fn begin_request_on_reused(&self) {
        self.records_before_request.store(self.records(), Relaxed);
        self.is_awaiting_reply.store(true, Relaxed);
    }

    pub fn was_request_unread(&self) -> bool {
        self.was_request_unread.load(Relaxed)
    }
}

pub struct Transport {
    io: Box<dyn OverTcp>,
    activity: Arc<Activity>,
    /// Once a write has failed, later ones are discarded.
    write_error: Option<ErrorKind>,
    has_read_all: bool,
    reset_watch: Option<Box<(Instant, Interval)>>,
}

impl Transport {
    pub fn new(io: Box<dyn OverTcp>, activity: Arc<Activity>) -> Self {
        Self {
            io,
            activity,
            write_error: None,
            has_read_all: false,
            reset_watch: None,
        }
    }

    /// Finds out whether the server closed with our request unread.
    fn poll_fate(&mut self, context: &mut Context<'_>, was_orderly: bool) -> Poll<()> {
        let activity = &self.activity;
        if !activity.is_awaiting_reply.load(Relaxed) {
            return Poll::Ready(());
        }
        let is_unread = match activity.records() - activity.records_before_request.load(Relaxed) {
            0 => true,
            1 if was_orderly => loop {
                if self.write_error.is_some() || matches!(self.io.tcp().take_error(), Ok(Some(_))) {
                    break true;
                }
                let (since, ticks) = &mut **self
                    .reset_watch
                    .get_or_insert_with(|| Box::new((Instant::now(), interval(RESET_POLL))));
                if since.elapsed() > RESET_WAIT {
                    break false;
                }
                ready!(ticks.poll_tick(context));
            },
            _ => false,
        };
        activity.was_request_unread.store(is_unread, Relaxed);
        activity.is_awaiting_reply.store(false, Relaxed);
        Poll::Ready(())
    }

    /// Runs a write, unless the server has closed. `discarded` is the result to give then.
    fn write_unless_closed<T>(
        &mut self,
        discarded: T,
        write: impl FnOnce(Pin<&mut Box<dyn OverTcp>>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        // A write after the close would itself draw the reset that we watch for.
        if self.write_error.is_none() && (self.has_read_all || self.reset_watch.is_none()) {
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
        let mut read = match self.reset_watch {
            Some(_) => Ok(()),
            None => ready!(Pin::new(&mut self.io).poll_read(context, buffer)),
        };
        if buffer.filled().len() > before {
            self.activity.is_awaiting_reply.store(false, Relaxed);
            return Poll::Ready(read);
        }
        // The failed write took the socket's error, and a reset must not pass for a reply's end.
        let was_reset = self.write_error == Some(ErrorKind::ConnectionReset);
        let was_orderly = match &read {
            Ok(()) => !was_reset,
            Err(error) => error.kind() == ErrorKind::UnexpectedEof && !was_reset,
        };
        ready!(self.poll_fate(context, was_orderly));
        self.has_read_all = true;
        if was_reset {
            read = read.and(Err(ErrorKind::ConnectionReset.into()));
        }
        Poll::Ready(read)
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
        let offered = slices.iter().map(|slice| slice.len()).sum();
        let mut sent = 0;
        let written = self.write_unless_closed(offered, |io| {
            let written = io.poll_write_vectored(context, slices);
            if let Poll::Ready(Ok(bytes)) = written {
                sent = bytes;
            }
            written
        });
        self.activity
            .records
            .fetch_add(sent.div_ceil(RECORD_BYTES) as u64, Relaxed);
        written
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
