//! A TCP stream that reads only while there is memory for it. It first replays any bytes that were
//! read to detect its protocol.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use crate::memory::{self, Foreign};

/// Cloud NATs forget a quiet flow after four to six minutes. An SDK's own probes end at the proxy.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(15));

pub const RECEIVE_BUFFER_BYTES: usize = 256 * 1024;

pub struct Socket {
    pub(super) stream: TcpStream,
    unread: Bytes,
    blocked: Option<Foreign>,
    /// Whether its reader stopped before it had read all that there was.
    is_backed_up: bool,
}

/// Sets the options of every socket that we dial or accept.
pub fn tune(stream: &TcpStream) -> io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_tcp_keepalive(&KEEPALIVE)?;
    // Otherwise the kernel queues megabytes for a peer that does not read. Some sandboxes lack it.
    #[cfg(target_os = "linux")]
    let _ = socket.set_tcp_notsent_lowat(128 * 1024);
    stream.set_nodelay(true)
}

/// For an agent, which is near: a larger buffer would only fill while its upload is stalled.
pub fn limit_receive_buffer(stream: &TcpStream) {
    // Linux doubles what it is asked for.
    let _ = SockRef::from(stream).set_recv_buffer_size(RECEIVE_BUFFER_BYTES / 2);
}

impl Socket {
    pub fn new(stream: TcpStream, unread: Bytes) -> Self {
        Self {
            stream,
            unread,
            blocked: None,
            is_backed_up: false,
        }
    }

    pub fn into_stream(self) -> TcpStream {
        self.stream
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            ready!(memory::poll_room(context));
            let read = Pin::new(&mut self.stream).poll_read(context, buffer);
            self.is_backed_up = read.is_ready();
            return read;
        }
        let fits = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(fits));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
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
        let stream = Pin::new(&mut self.stream);
        let written = match slices {
            // Most messages are one TLS record, and `send` is cheaper in the kernel than `writev`.
            [only] => stream.poll_write(context, only),
            _ => stream.poll_write_vectored(context, slices),
        };
        self.blocked = Foreign::if_blocked(&written);
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        // hyper does not read while a body is backed up, but it still flushes, and so learns of a reset.
        if self.is_backed_up && self.stream.ready(Interest::ERROR).now_or_never().is_some() {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        }
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
