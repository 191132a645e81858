//! Upstream connections, kept for reuse.
//!
//! hyper-util's pool does not fit. It holds one HTTP/2 connection per origin, so long streams would
//! starve later requests, and it does not say whether a failed request used a reused connection.

mod request;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use parking_lot::Mutex;

use super::{Body, Dialler, Io, describe};
use crate::policy::{Origin, Reach, Scheme};
use crate::refusal::{Code, Refusal};

/// Node and Apache close idle connections after five seconds. Staying under that, reuse seldom
/// races a close.
const HTTP1_IDLE: Duration = Duration::from_secs(4);
const HTTP2_IDLE: Duration = Duration::from_secs(90);
const MAX_IDLE_PER_TARGET: usize = 256;
/// The minimum that RFC 9113 advises servers to allow. A server's lower limit takes precedence.
const STREAMS_PER_CONNECTION: usize = 100;
const STREAM_WINDOW: u32 = 512 * 1024;
const MAX_HEAD_BYTES: usize = 128 * 1024;

/// Requests with equal targets may share a connection.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Target {
    pub origin: Origin,
    pub reach: Reach,
    /// Over TLS, false forces HTTP/1.1, which an upgrade needs. In clear text, true means HTTP/2
    /// with prior knowledge.
    pub http2: bool,
}

pub struct Pool {
    pub dialler: Dialler,
    idle_by_target: Mutex<HashMap<Target, Arc<Mutex<IdleConnections>>>>,
}

#[derive(Default)]
struct IdleConnections {
    http1: Vec<(http1::SendRequest<Body>, Instant)>,
    http2: Vec<(Arc<Multiplexed>, Instant)>,
}

/// An HTTP/2 connection. Each stream holds a clone of its `Arc`, so the strong count measures its
/// load.
struct Multiplexed {
    sender: http2::SendRequest<Body>,
    max_streams: Arc<AtomicUsize>,
}

enum Connection {
    Http1(http1::SendRequest<Body>),
    Http2(Arc<Multiplexed>),
}

/// Hold this until the reply's body has been read. Dropping it returns the connection to the pool.
pub struct ConnectionGuard {
    connection: Option<Connection>,
    idle: Arc<Mutex<IdleConnections>>,
}

pub struct SendError {
    pub refusal: Refusal,
    /// Whether the request was sent on a reused connection, which the server may have been closing.
    pub was_reused: bool,
}

impl Pool {
    pub fn new(dialler: Dialler) -> Arc<Self> {
        let pool = Arc::new(Self {
            dialler,
            idle_by_target: Mutex::default(),
        });
        tokio::spawn(close_idle(Arc::downgrade(&pool)));
        pool
    }

    /// Sends `request`, whose URI is a path and whose `Host` is set. `reuse: false` dials anew.
    pub async fn send(
        &self,
        target: &Target,
        mut request: Request<Body>,
        reuse: bool,
    ) -> Result<(Response<Incoming>, ConnectionGuard), SendError> {
        let idle = self.idle_for(target);
        loop {
            let reused = if reuse { idle.lock().take() } else { None };
            let was_reused = reused.is_some();
            let failure = |refusal| SendError {
                refusal,
                was_reused,
            };
            let mut connection = match reused {
                Some(connection) => connection,
                // Boxed, so that the common path's future stays small.
                None => Box::pin(self.open(target, &idle)).await.map_err(failure)?,
            };
            let is_http2 = matches!(connection, Connection::Http2(_));
            let Origin { scheme, endpoint } = &target.origin;
            request::encode_for(
                &mut request,
                *scheme,
                is_http2,
                self.dialler.parent_for(*scheme, endpoint),
            )
            .map_err(|error| failure(upstream_failure(target, &error)))?;
            match connection.send(request).await {
                Ok(response) => {
                    let guard = ConnectionGuard {
                        connection: Some(connection),
                        idle,
                    };
                    return Ok((response, guard));
                }
                Err(mut error) => match error.take_message() {
                    Some(unsent) if was_reused => request = unsent,
                    _ => return Err(failure(upstream_failure(target, &error.into_error()))),
                },
            }
        }
    }

    fn idle_for(&self, target: &Target) -> Arc<Mutex<IdleConnections>> {
        let mut idle_by_target = self.idle_by_target.lock();
        match idle_by_target.get(target) {
            Some(idle) => idle.clone(),
            None => idle_by_target.entry(target.clone()).or_default().clone(),
        }
    }

    async fn open(
        &self,
        target: &Target,
        idle: &Mutex<IdleConnections>,
    ) -> Result<Connection, Refusal> {
        let Target {
            origin: Origin { scheme, endpoint },
            reach,
            http2,
        } = target;
        let (io, is_http2): (Box<dyn Io>, _) = match (scheme, http2) {
            (Scheme::Https, _) => {
                let stream = self.dialler.connect_tls(endpoint, *reach, *http2).await?;
                let agreed_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
                (Box::new(stream), agreed_http2)
            }
            (Scheme::Http, true) => (
                Box::new(self.dialler.connect(*scheme, endpoint, *reach).await?),
                true,
            ),
            (Scheme::Http, false) => (
                Box::new(self.dialler.first_hop(endpoint, *reach).await?),
                false,
            ),
        };
        let opened = if is_http2 {
            start_http2(io).await
        } else {
            start_http1(io).await
        };
        let connection = opened.map_err(|error| upstream_failure(target, &error))?;
        if let Connection::Http2(shared) = &connection {
            idle.lock().http2.push((shared.clone(), Instant::now()));
        }
        Ok(connection)
    }
}

impl IdleConnections {
    fn take(&mut self) -> Option<Connection> {
        let has_room = |shared: &Arc<Multiplexed>| {
            !shared.sender.is_closed()
                && Arc::strong_count(shared) <= shared.max_streams.load(Ordering::Relaxed)
        };
        if let Some((shared, last_used)) =
            self.http2.iter_mut().find(|(shared, _)| has_room(shared))
        {
            *last_used = Instant::now();
            return Some(Connection::Http2(shared.clone()));
        }
        let ready = self
            .http1
            .iter()
            .rposition(|(sender, _)| sender.is_ready())?;
        Some(Connection::Http1(self.http1.remove(ready).0))
    }
}

impl Connection {
    async fn send(
        &mut self,
        request: Request<Body>,
    ) -> Result<Response<Incoming>, TrySendError<Request<Body>>> {
        match self {
            Self::Http1(sender) => sender.try_send_request(request).await,
            Self::Http2(shared) => shared.sender.clone().try_send_request(request).await,
        }
    }
}

impl Drop for ConnectionGuard {
    fn drop(&mut self) {
        if let Some(Connection::Http1(sender)) = self.connection.take()
            && !sender.is_closed()
        {
            let mut idle = self.idle.lock();
            if idle.http1.len() < MAX_IDLE_PER_TARGET {
                idle.http1.push((sender, Instant::now()));
            }
        }
    }
}

async fn start_http1(io: Box<dyn Io>) -> hyper::Result<Connection> {
    let (sender, connection) = http1::Builder::new()
        .preserve_header_case(true)
        .title_case_headers(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .max_headers(256)
        .max_buf_size(MAX_HEAD_BYTES)
        .handshake(TokioIo::new(io))
        .await?;
    tokio::spawn(connection.with_upgrades());
    Ok(Connection::Http1(sender))
}

async fn start_http2(io: Box<dyn Io>) -> hyper::Result<Connection> {
    let (sender, mut connection) = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .initial_stream_window_size(STREAM_WINDOW)
        // Room for every stream's window, so that a slow reader stalls no one else.
        .initial_connection_window_size(STREAM_WINDOW * STREAMS_PER_CONNECTION as u32)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        // gRPC servers hang up on a client that pings more often than every five minutes.
        .keep_alive_interval(Duration::from_secs(6 * 60))
        .handshake(TokioIo::new(io))
        .await?;
    let max_streams = Arc::new(AtomicUsize::new(STREAMS_PER_CONNECTION));
    let shared = Arc::new(Multiplexed {
        sender,
        max_streams: max_streams.clone(),
    });
    tokio::spawn(std::future::poll_fn(move |context| {
        let peer_limit = connection.current_max_send_streams();
        max_streams.store(peer_limit.min(STREAMS_PER_CONNECTION), Ordering::Relaxed);
        std::pin::Pin::new(&mut connection).poll(context)
    }));
    Ok(Connection::Http2(shared))
}

async fn close_idle(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(Duration::from_millis(500)).await;
        let Some(pool) = pool.upgrade() else { return };
        pool.idle_by_target.lock().retain(|_, shared| {
            let mut idle = shared.lock();
            idle.http1
                .retain(|(sender, since)| !sender.is_closed() && since.elapsed() < HTTP1_IDLE);
            idle.http2.retain(|(shared, since)| {
                !shared.sender.is_closed()
                    && (Arc::strong_count(shared) > 1 || since.elapsed() < HTTP2_IDLE)
            });
            Arc::strong_count(shared) > 1 || !idle.http1.is_empty() || !idle.http2.is_empty()
        });
    }
}

fn upstream_failure(target: &Target, error: &(dyn std::error::Error + 'static)) -> Refusal {
    // The cause may be our own refusal of the request's body while it streamed.
    let mut causes = std::iter::successors(Some(error), |&error| error.source());
    if let Some(refusal) = causes.find_map(|cause| cause.downcast_ref::<Refusal>()) {
        return refusal.clone();
    }
    Code::UpstreamUnreachable.because(format!(
        "{} gave no usable reply: {}. It may have acted on the request; try again if that is safe.",
        target.origin.endpoint,
        describe(error)
    ))
}
