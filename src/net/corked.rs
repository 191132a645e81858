//! Gathers what an HTTP/2 connection writes in one turn into one TLS record and one system call.
//!
//! h2 flushes after each DATA frame of more than 256 bytes. Nothing is delayed: what has gathered is
//! written before the connection's task sleeps.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Past this, saving a call no longer pays for the copy.
const MAX_GATHERED_BYTES: usize = 16 * 1024;

/// The stream to give to h2. Its connection must be run through the [`Cork`].
pub struct Corked<T>(Arc<Mutex<Shared<T>>>);

pub struct Cork<T>(Arc<Mutex<Shared<T>>>);

struct Shared<T> {
    io: T,
    gathered: BytesMut,
    /// Whether the last flush found no room. h2 then has to wait for it too.
    is_blocked: bool,
    has_failed: bool,
    /// From a write that h2 did not see.
    failure: Option<io::Error>,
}

pub fn cork<T>(io: T) -> (Corked<T>, Cork<T>) {
    let shared = Arc::new(Mutex::new(Shared {
        io,
        gathered: BytesMut::new(),
        is_blocked: false,
        has_failed: false,
        failure: None,
    }));
    (Corked(shared.clone()), Cork(shared))
}

impl<T: AsyncWrite + Unpin> Cork<T> {
    /// Polls the connection, and then writes what it left.
    pub fn poll<F: Future>(
        &self,
        connection: Pin<&mut F>,
        context: &mut Context<'_>,
    ) -> Poll<F::Output> {
        let polled = connection.poll(context);
        let mut shared = self.0.lock();
        if !shared.has_failed
            && let Poll::Ready(Err(error)) = shared.poll_drain(context)
        {
            shared.has_failed = true;
            shared.failure = Some(error);
            // So that h2's next flush learns of it.
            context.waker().wake_by_ref();
        }
        polled
    }
}

impl<T: AsyncWrite + Unpin> Shared<T> {
    fn poll_write_gathered(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.failure.take().map_or(Ok(()), Err)?;
        while !self.gathered.is_empty() {
            match ready!(Pin::new(&mut self.io).poll_write(context, &self.gathered))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.gathered.advance(written),
            }
        }
        // An idle connection keeps no buffer.
        self.gathered = BytesMut::new();
        Poll::Ready(Ok(()))
    }

    fn poll_drain(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.is_blocked = true;
        ready!(self.poll_write_gathered(context))?;
        ready!(Pin::new(&mut self.io).poll_flush(context))?;
        self.is_blocked = false;
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Corked<T> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().io).poll_read(context, buffer)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Corked<T> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut shared = self.0.lock();
        let length: usize = slices.iter().map(|slice| slice.len()).sum();
        if shared.gathered.len() + length > MAX_GATHERED_BYTES {
            ready!(shared.poll_write_gathered(context))?;
        }
        if length > MAX_GATHERED_BYTES {
            return Pin::new(&mut shared.io).poll_write_vectored(context, slices);
        }
        shared.gathered.reserve(length);
        slices
            .iter()
            .for_each(|slice| shared.gathered.extend_from_slice(slice));
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut shared = self.0.lock();
        match shared.is_blocked {
            true => shared.poll_drain(context),
            false => Poll::Ready(Ok(())),
        }
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut shared = self.0.lock();
        ready!(shared.poll_drain(context))?;
        Pin::new(&mut shared.io).poll_shutdown(context)
    }
}
