//! One HTTP connection from the agent: its limits, its timeouts and its shutdown.
//!
//! The caller's handler answers each request.

mod escape;
mod frames;
mod watched;

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::header::CONNECTION;
use http::{HeaderValue, Method, Request, Response, StatusCode, Version};
use hyper::body::{Body, Incoming};
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep, timeout};

use self::escape::EscapedTargets;
use self::frames::FramedIo;
#[cfg(fuzzing)]
pub use self::frames::{find_raw_path, with_string};
pub use self::watched::WatchedIo;
use super::audit::AuditRecord;
use super::connection::Connection;
use super::ending::Ending;
use super::request::{LINGER, LINGER_IDLE, RequestBody};
use super::{Proxy, websocket};
use crate::net::{self, BoxError, Io};
use crate::policy::Endpoint;
use crate::refusal::Code;

const MAX_HEAD_BYTES: usize = 64 * 1024;
const MAX_HEADERS: usize = 256;
/// Further streams wait in the client, which knows the limit from our settings.
const MAX_STREAMS: u32 = 256;
const STREAM_WINDOW: u32 = 256 * 1024;
const CONNECTION_WINDOW: u32 = 4 * 1024 * 1024;

pub struct Downstream {
    connection: Arc<Connection>,
    /// Where its requests go, if it is an intercepted stream.
    endpoint: Option<Endpoint>,
    /// Overrides `limits.headerTimeout`.
    head_timeout: Option<Duration>,
    has_had_request: AtomicBool,
    /// Whether a request ended or bytes were written since the watchdog last looked.
    active: AtomicBool,
    /// Whether the next request's head has started to arrive.
    head_begun: AtomicBool,
    /// Whether a handler's reply has yet to be written whole.
    owes_reply: AtomicBool,
    /// Whether the last request may have turned the connection over to another protocol.
    may_be_upgraded: AtomicBool,
    escaped: EscapedTargets,
}

/// Marks its connection as in use while a request is in flight.
pub struct RequestGuard(Arc<Downstream>);

impl Downstream {
    pub fn new(
        connection: Arc<Connection>,
        endpoint: Option<Endpoint>,
        head_timeout: Option<Duration>,
    ) -> Arc<Self> {
        Arc::new(Self {
            connection,
            endpoint,
            head_timeout,
            has_had_request: false.into(),
            active: false.into(),
            head_begun: false.into(),
            owes_reply: false.into(),
            may_be_upgraded: false.into(),
            escaped: EscapedTargets::default(),
        })
    }

    pub async fn serve_http1<F, B>(
        self: Arc<Self>,
        io: impl Io + 'static,
        handler: impl Fn(Request<RequestBody>, RequestGuard) -> F,
    ) where
        F: Future<Output = Response<B>> + Send + 'static,
        B: Body<Data = Bytes, Error = BoxError> + Send + 'static,
    {
        let service = service_fn(|request| {
            let (request, guard) = self.begin_request(request);
            let upload = (!request.body().is_end_stream()).then(|| self.connection.clone());
            boxed(handler(request, guard).map(move |response| announce_close(response, upload)))
        });
        let mut http = http1::Builder::new()
            .preserve_header_case(true)
            .auto_date_header(false)
            .header_read_timeout(None)
            .max_headers(MAX_HEADERS)
            .max_header_size(MAX_HEAD_BYTES)
            .max_buf_size(2 * MAX_HEAD_BYTES)
            .serve_connection(TokioIo::new(WatchedIo::new(io, self.clone())), service)
            .with_upgrades();
        let result = self
            .supervise(Pin::new(&mut http), true, Future::poll, |http| {
                http.graceful_shutdown()
            })
            .await;
        let io = http.into_parts().map(|parts| parts.io.into_inner());
        if let (Some(result), Some(WatchedIo { io, withheld, .. })) = (result, io) {
            Box::pin(self.close_http1(io, result.err(), withheld)).await;
        }
    }

    pub async fn serve_http2<F, B>(
        self: Arc<Self>,
        io: Box<dyn Io>,
        handler: impl Fn(Request<RequestBody>, RequestGuard) -> F,
    ) where
        F: Future<Output = Response<B>> + Send + 'static,
        B: Body<Data = Bytes, Error = BoxError> + Send + 'static,
    {
        let service = service_fn(|request| {
            let (request, guard) = self.begin_request(request);
            boxed(handler(request, guard))
        });
        let (io, cork) = net::cork(io);
        let http = http2::Builder::new(TokioExecutor::new())
            .auto_date_header(false)
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buf_size(MAX_HEAD_BYTES)
            .serve_connection(TokioIo::new(FramedIo::new(io, self.clone())), service);
        if self
            .supervise(
                pin!(http),
                false,
                |http, context| cork.poll(http, context),
                |http| http.graceful_shutdown(),
            )
            .await
            .is_some()
        {
            self.audit_if_unused();
        }
    }

    /// Runs the connection. None if we closed it, for a timeout or the drain.
    async fn supervise<C: Future<Output = hyper::Result<()>>>(
        &self,
        mut http: Pin<&mut C>,
        is_http1: bool,
        poll: impl Fn(Pin<&mut C>, &mut Context<'_>) -> Poll<C::Output>,
        start_shutdown: fn(Pin<&mut C>),
    ) -> Option<hyper::Result<()>> {
        let proxy = &self.connection.proxy;
        let limits = proxy.policy.limits();
        let head_limit = self.head_timeout.unwrap_or(limits.header_timeout);
        // The listener has already waited for the first byte of its first head.
        let head_since = self.endpoint.is_none().then_some(self.connection.opened_at);
        tokio::select! {
            biased;
            result = poll_fn(|context| poll(http.as_mut(), context)) => return Some(result),
            () = proxy.draining.cancelled() => {}
            () = self.watchdog(head_since, head_limit, limits.idle_timeout, is_http1) => {
                if self.head_begun.load(Relaxed) {
                    self.record_without_request().end(Some(Ending::AgentTimeout));
                }
            }
        }
        start_shutdown(http.as_mut());
        tokio::select! {
            _ = poll_fn(|context| poll(http.as_mut(), context)) => {}
            () = self.watchdog(None, Duration::from_millis(200), Duration::from_secs(2), is_http1) => {}
        }
        None
    }

    /// The watchdog: returns once a request head or an idle period has lasted too long. hyper has
    /// one timer for both, which would close idle connections as early as slow heads, and none for
    /// HTTP/2.
    async fn watchdog(
        &self,
        mut head_since: Option<Instant>,
        head_limit: Duration,
        idle_limit: Duration,
        is_http1: bool,
    ) {
        let mut idle_since = Instant::now();
        loop {
            let now = Instant::now();
            let is_head_due =
                self.head_begun.load(Relaxed) || (is_http1 && !self.has_had_request.load(Relaxed));
            if self.active.swap(false, Relaxed) || self.connection.requests() > 0 {
                idle_since = now;
                head_since = None;
            } else if is_head_due && now - *head_since.get_or_insert(now) >= head_limit
                || now - idle_since >= idle_limit
            {
                return;
            }
            sleep(head_limit.min(idle_limit) / 4).await;
        }
    }

    fn begin_request(
        self: &Arc<Self>,
        mut request: Request<Incoming>,
    ) -> (Request<RequestBody>, RequestGuard) {
        self.connection.begin_request();
        self.has_had_request.store(true, Relaxed);
        self.head_begun.store(false, Relaxed);
        self.owes_reply.store(true, Relaxed);
        let may_upgrade =
            request.method() == Method::CONNECT || websocket::is_upgrade(request.headers());
        self.may_be_upgraded.store(may_upgrade, Relaxed);
        self.escaped.restore(request.uri_mut());
        let is_http2 = request.version() == Version::HTTP_2;
        let request = request.map(|body| RequestBody::new(body, is_http2, &self.connection));
        (request, RequestGuard(self.clone()))
    }

    async fn close_http1(
        &self,
        mut io: impl Io,
        error: Option<hyper::Error>,
        withheld: Option<StatusCode>,
    ) {
        let mut last_reply = None;
        match error.filter(hyper::Error::is_parse) {
            Some(error) => {
                let refusal = Code::BadRequest.because(if error.is_parse_too_large() {
                    "The request's head is over 64 KiB or 256 fields. Send less.".to_owned()
                } else {
                    format!(
                        "The request's head is not valid HTTP/1.1: {error}. In a URL, \
                         percent-encode spaces, quotes and angle brackets."
                    )
                });
                let mut record = self.record_without_request();
                record.refuse_with(refusal.clone());
                record.line.status = withheld.map(|status| status.as_u16());
                last_reply = withheld.map(|status| refusal.closing_reply(status));
            }
            None if self.connection.is_uploading.load(Relaxed) => {}
            None => return self.audit_if_unused(),
        }

        // Closing with data unread sends a reset, which can destroy a reply that is still unread.
        let linger = async {
            if let Some(reply) = last_reply {
                io.write_all(reply.as_bytes()).await?;
            }
            io.shutdown().await?;
            let mut discarded = vec![0; 16 * 1024];
            while timeout(LINGER_IDLE, io.read(&mut discarded)).await?? > 0 {}
            std::io::Result::Ok(())
        };
        let draining = &self.connection.proxy.draining;
        draining.run_until_cancelled(timeout(LINGER, linger)).await;
    }

    /// Some clients check a certificate only after the handshake, and then just hang up.
    fn audit_if_unused(&self) {
        if self.endpoint.is_some() && !self.has_had_request.load(Relaxed) {
            AuditRecord::of_unused_connect(&self.connection, self.endpoint.as_ref())
                .end(Some(Ending::AgentHungUp));
        }
    }

    fn record_without_request(&self) -> AuditRecord {
        AuditRecord::without_request(&self.connection, self.endpoint.as_ref())
    }
}

/// Marks a reply that comes before the request's body has. hyper may close after such a reply, and
/// a client that was not told would send its next request into the closed connection.
fn announce_close<B>(mut response: Response<B>, upload: Option<Arc<Connection>>) -> Response<B> {
    if upload.is_some_and(|connection| connection.is_uploading.load(Relaxed))
        && response.status() != StatusCode::SWITCHING_PROTOCOLS
    {
        response
            .headers_mut()
            .insert(CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

/// Boxes the response future, so that an idle connection does not reserve memory for one.
fn boxed<T: 'static>(
    response: impl Future<Output = T> + Send + 'static,
) -> BoxFuture<'static, Result<T, Infallible>> {
    Box::pin(response.map(Ok))
}

impl RequestGuard {
    pub fn proxy(&self) -> &Proxy {
        &self.0.connection.proxy
    }

    pub fn connection(&self) -> &Arc<Connection> {
        &self.0.connection
    }
}

impl Drop for RequestGuard {
    fn drop(&mut self) {
        self.0.active.store(true, Relaxed);
        self.0.connection.end_request();
    }
}
