//! One HTTP connection from the agent, to the proxy itself or inside an intercepted tunnel.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll};
use std::time::Duration;

use http::header::CONNECTION;
use http::{HeaderValue, Method, Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, sleep};

use super::audit::AuditRecord;
use super::reply::{self, Reply};
use super::target::Intercepted;
use super::{ConnectionPermit, Proxy, connect, forward};
use crate::net::Io;
use crate::refusal::Code;

const MAX_HEAD_BYTES: usize = 64 * 1024;
const MAX_HEADERS: usize = 256;
/// Further streams wait in the client, which knows the limit from our settings.
const MAX_STREAMS: u32 = 256;
const STREAM_WINDOW: u32 = 256 * 1024;
const CONNECTION_WINDOW: u32 = 4 * 1024 * 1024;
/// How long a connection beyond the limit is kept, to be told so.
const OVERFLOW_TIMEOUT: Duration = Duration::from_secs(1);

pub enum Entry {
    Proxy,
    Overflow,
    Intercepted(Intercepted),
}

pub struct Downstream {
    pub permit: Arc<ConnectionPermit>,
    pub entry: Entry,
    in_flight: AtomicUsize,
    /// Whether a request began or ended since the watchdog last looked.
    active: AtomicBool,
    /// Whether the next request's head is under way. On a new connection it is due at once.
    head_begun: AtomicBool,
}

/// Marks its connection as in use.
pub struct RequestGuard(Arc<Downstream>);

impl Downstream {
    pub fn new(permit: Arc<ConnectionPermit>, entry: Entry) -> Arc<Self> {
        Arc::new(Self { permit, entry, in_flight: 0.into(), active: false.into(), head_begun: true.into() })
    }

    pub fn proxy(&self) -> &Arc<Proxy> {
        &self.permit.proxy
    }

    pub async fn serve_http1(self: Arc<Self>, io: impl Io + 'static) {
        let io = Watched { io, downstream: self.clone() };
        let connection = http1::Builder::new()
            .preserve_header_case(true)
            .auto_date_header(false)
            .header_read_timeout(None)
            .max_headers(MAX_HEADERS)
            .max_header_size(MAX_HEAD_BYTES)
            .max_buf_size(2 * MAX_HEAD_BYTES)
            .serve_connection(TokioIo::new(io), service_fn(|request| self.clone().answer(request)))
            .with_upgrades();
        self.supervise(connection, |connection| connection.graceful_shutdown()).await;
    }

    pub async fn serve_http2(self: Arc<Self>, io: Box<dyn Io>) {
        self.head_begun.store(false, Relaxed);
        let connection = http2::Builder::new(TokioExecutor::new())
            .auto_date_header(false)
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buf_size(MAX_HEAD_BYTES)
            .serve_connection(TokioIo::new(io), service_fn(|request| self.clone().answer(request)));
        self.supervise(connection, |connection| connection.graceful_shutdown()).await;
    }

    async fn supervise<C: Future<Output = hyper::Result<()>>>(
        &self,
        connection: C,
        wind_down: fn(Pin<&mut C>),
    ) {
        let mut connection = pin!(connection);
        let limits = self.proxy().policy.limits();
        let head_limit =
            if matches!(self.entry, Entry::Overflow) { OVERFLOW_TIMEOUT } else { limits.header_timeout };
        tokio::select! {
            biased;
            _ = &mut connection => return,
            () = self.proxy().draining.cancelled() => {}
            () = self.unused_for(head_limit, limits.idle_timeout) => {}
        }
        wind_down(connection.as_mut());
        tokio::select! {
            _ = connection => {}
            () = self.unused_for(Duration::from_millis(200), Duration::from_secs(2)) => {}
        }
    }

    /// Ends once a head or a silence has lasted too long. hyper has one timer for both, which would
    /// close idle connections as early as slow heads, and none for HTTP/2.
    async fn unused_for(&self, head_limit: Duration, idle_limit: Duration) {
        let (mut idle_since, mut head_since) = (Instant::now(), None);
        loop {
            let now = Instant::now();
            if self.active.swap(false, Relaxed) || self.in_flight.load(Relaxed) > 0 {
                (idle_since, head_since) = (now, None);
            } else if self.head_begun.load(Relaxed) && now - *head_since.get_or_insert(now) >= head_limit
                || now - idle_since >= idle_limit
            {
                return;
            }
            sleep(head_limit.min(idle_limit) / 4).await;
        }
    }

    /// Boxed, so that a connection between requests holds no room for one.
    fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Pin<Box<dyn Future<Output = Result<Response<Reply>, Infallible>> + Send>> {
        self.in_flight.fetch_add(1, Relaxed);
        self.head_begun.store(false, Relaxed);
        let guard = RequestGuard(self.clone());
        Box::pin(async move {
            let mut record = AuditRecord::begin(self.proxy(), request.method());
            let outcome = match &self.entry {
                Entry::Overflow => Err(Code::Overloaded.because(
                    "Too many connections are open. Close some, or have an operator raise `limits.connections`.",
                )),
                Entry::Proxy if request.method() == Method::CONNECT => {
                    return Ok(Box::pin(connect::answer(&self, request, record)).await);
                }
                _ => forward::exchange(&self, request, &mut record).await,
            };
            let mut response = match outcome {
                Ok(exchange) => exchange.relay(record, guard),
                Err(refusal) => reply::refuse(refusal, record),
            };
            if matches!(self.entry, Entry::Overflow) {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            Ok(response)
        })
    }
}

impl RequestGuard {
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
pub struct Watched<T> {
    pub io: T,
    downstream: Arc<Downstream>,
}

impl<T: AsyncRead + Unpin> AsyncRead for Watched<T> {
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

impl<T: AsyncWrite + Unpin> AsyncWrite for Watched<T> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // A slow reader may still be taking the end of a reply that hyper holds whole.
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
