//! One HTTP connection from the agent: its limits, its timeouts and its shutdown.
//!
//! The caller's handler answers each request.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{Request, Response};
use hyper::body::{Body, Incoming};
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, sleep};

use super::{ConnectionPermit, Proxy};
use crate::net::{BoxError, Io};

const MAX_HEAD_BYTES: usize = 64 * 1024;
const MAX_HEADERS: usize = 256;
/// Further streams wait in the client, which knows the limit from our settings.
const MAX_STREAMS: u32 = 256;
const STREAM_WINDOW: u32 = 256 * 1024;
const CONNECTION_WINDOW: u32 = 4 * 1024 * 1024;

pub struct Downstream {
    permit: Arc<ConnectionPermit>,
    /// Overrides `limits.headerTimeout`.
    head_timeout: Option<Duration>,
    in_flight: AtomicUsize,
    /// Whether a request ended or bytes were written since the watchdog last looked.
    active: AtomicBool,
    /// Whether the next request's head has started to arrive. True on a new connection, so the
    /// header timeout runs from the start.
    head_begun: AtomicBool,
}

/// Marks its connection as in use while a request is in flight.
pub struct RequestGuard(Arc<Downstream>);

impl Downstream {
    pub fn new(permit: Arc<ConnectionPermit>, head_timeout: Option<Duration>) -> Arc<Self> {
        Arc::new(Self {
            permit,
            head_timeout,
            in_flight: 0.into(),
            active: false.into(),
            head_begun: true.into(),
        })
    }

    pub async fn serve_http1<F, B>(
        self: Arc<Self>,
        io: impl Io + 'static,
        handler: impl Fn(Request<Incoming>, RequestGuard) -> F,
    ) where
        F: Future<Output = Response<B>> + Send + 'static,
        B: Body<Data = Bytes, Error = BoxError> + Send + 'static,
    {
        let service = service_fn(|request| boxed(handler(request, self.begin_request())));
        let io = WatchedIo {
            io,
            downstream: self.clone(),
        };
        let connection = http1::Builder::new()
            .preserve_header_case(true)
            .auto_date_header(false)
            .header_read_timeout(None)
            .max_headers(MAX_HEADERS)
            .max_header_size(MAX_HEAD_BYTES)
            .max_buf_size(2 * MAX_HEAD_BYTES)
            .serve_connection(TokioIo::new(io), service)
            .with_upgrades();
        self.supervise(connection, |connection| connection.graceful_shutdown())
            .await;
    }

    pub async fn serve_http2<F, B>(
        self: Arc<Self>,
        io: Box<dyn Io>,
        handler: impl Fn(Request<Incoming>, RequestGuard) -> F,
    ) where
        F: Future<Output = Response<B>> + Send + 'static,
        B: Body<Data = Bytes, Error = BoxError> + Send + 'static,
    {
        let service = service_fn(|request| boxed(handler(request, self.begin_request())));
        self.head_begun.store(false, Relaxed);
        let connection = http2::Builder::new(TokioExecutor::new())
            .auto_date_header(false)
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buf_size(MAX_HEAD_BYTES)
            .serve_connection(TokioIo::new(io), service);
        self.supervise(connection, |connection| connection.graceful_shutdown())
            .await;
    }

    async fn supervise<C: Future<Output = hyper::Result<()>>>(
        &self,
        connection: C,
        start_shutdown: fn(Pin<&mut C>),
    ) {
        let mut connection = pin!(connection);
        let proxy = &self.permit.proxy;
        let limits = proxy.policy.limits();
        let head_limit = self.head_timeout.unwrap_or(limits.header_timeout);
        tokio::select! {
            biased;
            _ = &mut connection => return,
            () = proxy.draining.cancelled() => {}
            () = self.watchdog(head_limit, limits.idle_timeout) => {}
        }
        start_shutdown(connection.as_mut());
        tokio::select! {
            _ = connection => {}
            () = self.watchdog(Duration::from_millis(200), Duration::from_secs(2)) => {}
        }
    }

    /// The watchdog: returns once a request head or an idle period has lasted too long. hyper has
    /// one timer for both, which would close idle connections as early as slow heads, and none for
    /// HTTP/2.
    async fn watchdog(&self, head_limit: Duration, idle_limit: Duration) {
        let mut idle_since = Instant::now();
        let mut head_since = None;
        loop {
            let now = Instant::now();
            if self.active.swap(false, Relaxed) || self.in_flight.load(Relaxed) > 0 {
                idle_since = now;
                head_since = None;
            } else if self.head_begun.load(Relaxed)
                && now - *head_since.get_or_insert(now) >= head_limit
                || now - idle_since >= idle_limit
            {
                return;
            }
            sleep(head_limit.min(idle_limit) / 4).await;
        }
    }

    fn begin_request(self: &Arc<Self>) -> RequestGuard {
        self.in_flight.fetch_add(1, Relaxed);
        self.head_begun.store(false, Relaxed);
        RequestGuard(self.clone())
    }
}

/// Boxes the response future, so that an idle connection does not reserve memory for one.
fn boxed<T: 'static>(
    response: impl Future<Output = T> + Send + 'static,
) -> BoxFuture<'static, Result<T, Infallible>> {
    Box::pin(response.map(Ok))
}

impl RequestGuard {
    pub fn proxy(&self) -> &Proxy {
        &self.0.permit.proxy
    }

    pub fn permit(&self) -> Arc<ConnectionPermit> {
        self.0.permit.clone()
    }
}

impl Drop for RequestGuard {
    fn drop(&mut self) {
        self.0.active.store(true, Relaxed);
        self.0.in_flight.fetch_sub(1, Relaxed);
    }
}

/// Tells the watchdog when bytes move between requests.
pub struct WatchedIo<T> {
    pub io: T,
    downstream: Arc<Downstream>,
}

impl<T: AsyncRead + Unpin> AsyncRead for WatchedIo<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.io).poll_read(context, buffer);
        if read.is_ready() && self.downstream.in_flight.load(Relaxed) == 0 {
            self.downstream.head_begun.store(true, Relaxed);
        }
        read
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
        // Writing counts as activity: a slow client may still be reading a reply that hyper has
        // fully buffered.
        self.downstream.active.store(true, Relaxed);
        Pin::new(&mut self.io).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(context)
    }
}
