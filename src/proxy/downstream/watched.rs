//! The stream under an HTTP/1 connection from the agent, which sees what hyper does not report.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use http::StatusCode;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Downstream;

pub struct WatchedIo<T> {
    pub io: T,
    downstream: Arc<Downstream>,
    /// The status of the bare reply that hyper made to a head that it could not read. That reply is
    /// withheld, so that one with the cause can be sent.
    pub(super) withheld: Option<StatusCode>,
}

impl<T> WatchedIo<T> {
    pub(super) fn new(io: T, downstream: Arc<Downstream>) -> Self {
        Self {
            io,
            downstream,
            withheld: None,
        }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for WatchedIo<T> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let before = buffer.filled().len();
        ready!(Pin::new(&mut this.io).poll_read(context, buffer))?;
        let read = &mut buffer.filled_mut()[before..];
        let downstream = &this.downstream;
        // What follows an upgrade is not read by hyper, and is counted by its reader.
        if !downstream.may_be_upgraded.load(Relaxed) {
            downstream.connection.received(read.len());
        }
        if downstream.connection.is_uploading.load(Relaxed) {
            // An upload can go on after its reply.
            downstream.active.store(true, Relaxed);
        } else if !read.is_empty()
            && downstream.connection.requests() == 0
            && !downstream.head_begun.swap(true, Relaxed)
            && !downstream.may_be_upgraded.load(Relaxed)
        {
            downstream.escaped.hide_in_request_line(read);
        }
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for WatchedIo<T> {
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
        if !self.downstream.owes_reply.load(Relaxed)
            && let [reply] = slices
            && let Some(status) = status_of_bare_refusal(reply)
        {
            self.withheld = Some(status);
            return Poll::Ready(Ok(reply.len()));
        }
        // Writing counts as activity: a slow client may still be reading a reply that hyper has
        // fully buffered.
        self.downstream.active.store(true, Relaxed);
        Pin::new(&mut self.io).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.downstream.connection.requests() == 0 {
            self.downstream.owes_reply.store(false, Relaxed);
        }
        Pin::new(&mut self.io).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.withheld {
            Some(_) => Poll::Ready(Ok(())),
            None => Pin::new(&mut self.io).poll_shutdown(context),
        }
    }
}

fn status_of_bare_refusal(reply: &[u8]) -> Option<StatusCode> {
    let rest = reply
        .strip_suffix(b"content-length: 0\r\n\r\n")?
        .strip_prefix(b"HTTP/1.")?;
    StatusCode::from_bytes(rest.get(2..5)?)
        .ok()
        .filter(StatusCode::is_client_error)
}
