//! One upstream connection: starting it, sending on it, and what a failure says of the request.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture};
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::transport::{Activity, OverTcp, Transport};
use crate::net::{Body, cause};

/// The minimum that RFC 9113 advises servers to allow. A server's lower limit takes precedence.
const STREAMS_PER_CONNECTION: usize = 100;
const STREAM_WINDOW: u32 = 512 * 1024;
const MAX_HEAD_BYTES: usize = 128 * 1024;
const MAX_HEADERS: usize = 1024;
/// An upload can outlast its reply, and so its place in the pool. It may then stall this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);

pub enum Connection {
    Http1(Exclusive),
    Http2(Arc<Multiplexed>),
}

pub struct Exclusive {
    pub sender: http1::SendRequest<Body>,
    /// Sending on it closes the connection at once.
    owner: Option<oneshot::Sender<()>>,
    activity: Arc<Activity>,
    is_awaiting_reply: bool,
}

impl Drop for Exclusive {
    fn drop(&mut self) {
        // hyper would first finish a write, which a server can put off for ever.
        if let Some(owner) = self.owner.take().filter(|_| self.is_awaiting_reply) {
            let _ = owner.send(());
        }
    }
}

/// Each stream holds a clone of its `Arc`, so the strong count measures its load.
pub struct Multiplexed {
    pub sender: http2::SendRequest<Body>,
    max_streams: Arc<AtomicUsize>,
    _owner: oneshot::Sender<()>,
}

/// What the server may have made of a request that failed.
#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    /// No connection could be had.
    NotSent,
    /// It certainly did not act on it (RFC 9113, 8.7).
    NotProcessed,
    /// It was still waiting for a stream, so at most its head was sent.
    Queued,
    /// It may have been closing a connection that we reused.
    UnknownOnReused,
    Unknown,
}

impl Connection {
    pub async fn http1(io: Box<dyn OverTcp>) -> hyper::Result<Self> {
        let activity = Arc::<Activity>::default();
        let (sender, connection) = http1::Builder::new()
            .preserve_header_case(true)
            .title_case_headers(true)
            // curl takes all three. The agent gets a head that we wrote, so it cannot read it
            // otherwise than we did.
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .max_headers(MAX_HEADERS)
            .max_buf_size(MAX_HEAD_BYTES)
            .handshake(TokioIo::new(Transport::new(io, activity.clone())))
            .await?;
        Ok(Self::Http1(Exclusive {
            sender,
            owner: Some(drive(connection.with_upgrades(), activity.clone())),
            activity,
            is_awaiting_reply: false,
        }))
    }

    pub async fn http2(io: Box<dyn OverTcp>) -> hyper::Result<Self> {
        let activity = Arc::<Activity>::default();
        let executor = KeepFirst::default();
        let (sender, mut dispatcher) = http2::Builder::new(executor.clone())
            .timer(TokioTimer::new())
            // Until the server states its limit. A request that waits beyond it is not known to be unsent.
            .initial_max_send_streams(1)
            .initial_stream_window_size(STREAM_WINDOW)
            // Room for every stream's window, so that a slow reader stalls no one else.
            .initial_connection_window_size(STREAM_WINDOW * STREAMS_PER_CONNECTION as u32)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            // gRPC servers hang up on a client that pings more often than every five minutes.
            .keep_alive_interval(Duration::from_secs(6 * 60))
            .handshake(TokioIo::new(Transport::new(io, activity.clone())))
            .await?;
        let max_streams = Arc::new(AtomicUsize::new(1));
        let limit = max_streams.clone();
        let dispatching = std::future::poll_fn(move |context| {
            let peer_limit = dispatcher.current_max_send_streams();
            limit.store(peer_limit.min(STREAMS_PER_CONNECTION), Ordering::Relaxed);
            Pin::new(&mut dispatcher).poll(context)
        });
        let framing = OptionFuture::from(executor.take_first());
        Ok(Self::Http2(Arc::new(Multiplexed {
            sender,
            max_streams,
            _owner: drive(futures_util::future::join(framing, dispatching), activity),
        })))
    }

    pub async fn send(
        &mut self,
        request: Request<Body>,
        is_reused: bool,
    ) -> Result<Response<Incoming>, TrySendError<Request<Body>>> {
        match self {
            Self::Http1(exclusive) => {
                // Such a request cannot be sent again once it is written, which is worth a system call.
                let is_at_risk = is_reused && !request.method().is_idempotent();
                exclusive
                    .activity
                    .look_before_writing
                    .store(is_at_risk, Ordering::Relaxed);
                exclusive.is_awaiting_reply = true;
                let reply = exclusive.sender.try_send_request(request).await;
                exclusive.is_awaiting_reply = false;
                reply
            }
            Self::Http2(shared) => shared.sender.clone().try_send_request(request).await,
        }
    }

    pub fn fate(&self, error: &hyper::Error, was_reused: bool) -> Fate {
        // h2 gives a peer's GOAWAY only to the streams beyond its last stream id.
        let is_refusal = |error: &h2::Error| {
            error.is_remote()
                && (error.is_go_away() || error.reason() == Some(h2::Reason::REFUSED_STREAM))
        };
        match self {
            Self::Http1(exclusive)
                if exclusive.activity.was_found_closed.load(Ordering::Relaxed) =>
            {
                Fate::NotProcessed
            }
            Self::Http2(_) if cause(error).is_some_and(is_refusal) => Fate::NotProcessed,
            Self::Http2(_) if error.is_canceled() => Fate::Queued,
            _ if was_reused => Fate::UnknownOnReused,
            _ => Fate::Unknown,
        }
    }
}

impl Multiplexed {
    pub fn has_room(self: &Arc<Self>) -> bool {
        !self.sender.is_closed()
            && Arc::strong_count(self) <= self.max_streams.load(Ordering::Relaxed)
    }
}

/// Runs `connection` until it ends, the returned sender is used, or it stalls once that is dropped.
fn drive(connection: impl Future + Send + 'static, activity: Arc<Activity>) -> oneshot::Sender<()> {
    let (owner, disowned) = oneshot::channel();
    let stalled = async move {
        if disowned.await.is_ok() {
            return;
        }
        let mut seen = None;
        let writes = || activity.writes.load(Ordering::Relaxed);
        while seen.replace(writes()) != Some(writes()) {
            tokio::time::sleep(STALL_TIMEOUT).await;
        }
    };
    tokio::spawn(async {
        tokio::select! {
            biased;
            _ = connection => {}
            () = stalled => {}
        }
    });
    owner
}

/// Keeps hyper's first task, which reads the frames, to run it in one task with the dispatcher.
///
/// On two threads, a GOAWAY can arrive while a request is being queued. hyper then reports that
/// request as refused, though it may be sent and processed.
#[derive(Clone, Default)]
struct KeepFirst(Arc<Mutex<First>>);

#[derive(Default)]
enum First {
    #[default]
    Awaited,
    Kept(BoxFuture<'static, ()>),
    Taken,
}

impl KeepFirst {
    fn take_first(&self) -> Option<BoxFuture<'static, ()>> {
        match std::mem::replace(&mut *self.0.lock(), First::Taken) {
            First::Kept(task) => Some(task),
            First::Awaited | First::Taken => None,
        }
    }
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for KeepFirst {
    fn execute(&self, task: F) {
        match &mut *self.0.lock() {
            first @ First::Awaited => *first = First::Kept(Box::pin(task)),
            First::Kept(_) | First::Taken => drop(tokio::spawn(task)),
        }
    }
}
