//! A request that can be sent again, for as long as what was read of its body can be kept.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, Request};
use http_body::{Body as _, Frame, SizeHint};
use parking_lot::Mutex;

use super::connection::Upload;
use super::inject::Outgoing;
use super::request::RequestBody;
use crate::net::{Body, BoxError};
use crate::refusal::Refusal;

/// Every request can keep this much.
const ALWAYS_KEPT_BYTES: usize = 64 * 1024;
/// A server refuses a request within its flow-control window, which is seldom larger.
const MAX_KEPT_BYTES: usize = 4 * 1024 * 1024;
/// What all requests together can keep beyond their own.
const MAX_BORROWED_BYTES: usize = 16 * 1024 * 1024;
/// A tiny chunk costs more to keep than its length.
const MIN_CHUNK_COST: usize = 32;

const MIN_SHARED_BYTES: usize = 4096;

static BORROWED: AtomicUsize = AtomicUsize::new(0);

pub struct Replay {
    /// For the next attempt.
    head: Parts,
    /// None if the body is empty.
    buffer: Option<SharedBuffer>,
}

type SharedBuffer = Arc<Mutex<ReplayBuffer>>;

struct ReplayBuffer {
    source: RequestBody,
    /// Every chunk read so far, unless `is_whole` is false.
    kept: Vec<Bytes>,
    is_whole: bool,
    cost: usize,
    borrowed: usize,
    trailers: Option<HeaderMap>,
    ended: bool,
    failure: Option<Refusal>,
    attempt: u8,
    /// Whether the present attempt has been given any of the body.
    is_touched: bool,
    reader_waker: Option<Waker>,
}

/// One attempt's body: what was read before the attempt began, and then the source.
struct Playback {
    buffer: SharedBuffer,
    attempt: u8,
    already_read: std::vec::IntoIter<Bytes>,
}

impl Replay {
    pub fn new(head: Parts, source: RequestBody) -> Self {
        let buffer = (!source.is_end_stream()).then(|| ReplayBuffer {
            source,
            kept: Vec::new(),
            is_whole: true,
            cost: 0,
            borrowed: 0,
            trailers: None,
            ended: false,
            failure: None,
            attempt: 0,
            is_touched: false,
            reader_waker: None,
        });
        Self {
            head,
            buffer: buffer.map(|buffer| Arc::new(Mutex::new(buffer))),
        }
    }

    /// The request for a new attempt. The previous attempt is aborted if it is still sending.
    pub fn attempt(&mut self) -> Option<Box<Request<Body>>> {
        let body = self.body()?;
        // Without the extensions: copying the headers' original case would cost every request, and
        // few are sent again.
        let (mut copy, ()) = Request::new(()).into_parts();
        copy.method = self.head.method.clone();
        copy.uri = self.head.uri.clone();
        copy.version = self.head.version;
        copy.headers = self.head.headers.clone();
        let head = std::mem::replace(&mut self.head, copy);
        Some(Box::new(Request::from_parts(head, body)))
    }

    fn body(&self) -> Option<Body> {
        let Some(shared) = &self.buffer else {
            return Some(Body::default());
        };
        let mut buffer = shared.lock();
        if !buffer.is_whole {
            return None;
        }
        buffer.attempt += 1;
        buffer.is_touched = false;
        buffer.reader_waker.take().into_iter().for_each(Waker::wake);
        Some(Body::new(Playback {
            buffer: shared.clone(),
            attempt: buffer.attempt,
            already_read: buffer.kept.clone().into_iter(),
        }))
    }

    pub fn head_mut(&mut self) -> &mut Parts {
        &mut self.head
    }

    /// Edits the request for its next attempt. The body is there only if all of it was read at once.
    pub fn edit(
        &mut self,
        edit: impl FnOnce(Outgoing<'_>) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let mut buffer = self.buffer.as_ref().map(|shared| shared.lock());
        let whole = buffer
            .as_deref_mut()
            .filter(|buffer| buffer.source.is_end_stream());
        let mut none = Bytes::new();
        let body = match whole.map(|buffer| &mut buffer.kept[..]) {
            Some([only]) => only,
            _ => &mut none,
        };
        edit(Outgoing {
            head: &mut self.head,
            body,
            is_whole: true,
        })
    }

    /// Whether the body is small enough to be kept whatever other requests hold.
    pub fn is_small(&self) -> bool {
        self.buffer.as_ref().is_none_or(|buffer| {
            let buffer = buffer.lock();
            let kept: usize = buffer.kept.iter().map(Bytes::len).sum();
            let length = buffer
                .source
                .size_hint()
                .lower()
                .saturating_add(kept as u64);
            buffer.is_whole && length <= ALWAYS_KEPT_BYTES as u64
        })
    }

    /// Whether the request has a body, of which the last attempt sent nothing.
    pub fn is_body_unsent(&self) -> bool {
        self.buffer
            .as_ref()
            .is_some_and(|buffer| !buffer.lock().is_touched)
    }

    /// Why the agent's body failed, if it did.
    pub fn body_failure(&self) -> Option<Refusal> {
        self.buffer.as_ref()?.lock().failure.clone()
    }
}

impl Drop for Replay {
    fn drop(&mut self) {
        let Some(shared) = &self.buffer else { return };
        let mut buffer = shared.lock();
        buffer.forget();
        let connection = buffer.source.connection();
        drop(buffer);
        // The upload goes on without us, and hyper keeps it for as long as the upstream does not read.
        if let Some(connection) = connection {
            connection.adopt(Arc::downgrade(shared) as _);
        }
    }
}

impl Upload for Mutex<ReplayBuffer> {
    fn abandon(&self) {
        // One that is being read finds out by itself.
        if let Some(mut buffer) = self.try_lock() {
            buffer.source.abandon();
        }
    }
}

impl ReplayBuffer {
    /// The next chunk of data. None once only trailers can follow.
    fn poll_source(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Refusal>> {
        if let Some(failure) = &self.failure {
            return Poll::Ready(Err(failure.clone()));
        }
        if self.ended {
            return Poll::Ready(Ok(None));
        }
        let frame = ready!(Pin::new(&mut self.source).poll_frame(context))
            .transpose()
            .inspect_err(|failure| self.failure = Some(failure.clone()))?;
        match frame.map(Frame::into_data) {
            Some(Ok(data)) => {
                self.keep(&data);
                return Poll::Ready(Ok(Some(data)));
            }
            Some(Err(other)) => self.trailers = other.into_trailers().ok(),
            None => {}
        }
        self.ended = true;
        Poll::Ready(Ok(None))
    }

    fn keep(&mut self, data: &Bytes) {
        if !self.is_whole {
            return;
        }
        // A small chunk would keep a whole read buffer alive.
        let is_small = data.len() < MIN_SHARED_BYTES;
        self.kept.push(if is_small {
            Bytes::copy_from_slice(data)
        } else {
            data.clone()
        });
        self.cost += data.len().max(MIN_CHUNK_COST);
        let more = self.cost.saturating_sub(ALWAYS_KEPT_BYTES + self.borrowed);
        if more > 0 {
            self.borrowed += more;
            let by_all = BORROWED.fetch_add(more, Relaxed) + more;
            if self.cost > MAX_KEPT_BYTES || by_all > MAX_BORROWED_BYTES {
                self.forget();
            }
        }
    }

    fn forget(&mut self) {
        self.is_whole = false;
        self.kept = Vec::new();
        BORROWED.fetch_sub(std::mem::take(&mut self.borrowed), Relaxed);
    }
}

impl http_body::Body for Playback {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let mut buffer = this.buffer.lock();
        if buffer.attempt != this.attempt {
            return Poll::Ready(Some(Err("the request is being sent again".into())));
        }
        buffer.is_touched = true;
        if let Some(data) = this.already_read.next() {
            return Poll::Ready(Some(Ok(Frame::data(data))));
        }
        buffer.reader_waker = Some(context.waker().clone());
        let frame = match ready!(buffer.poll_source(context))? {
            Some(data) => Some(Frame::data(data)),
            // hyper polls no further after trailers.
            None => buffer.trailers.clone().map(Frame::trailers),
        };
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        let buffer = self.buffer.lock();
        buffer.attempt == self.attempt
            && self.already_read.len() == 0
            && buffer.failure.is_none()
            && buffer.trailers.is_none()
            && buffer.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let already_read: usize = self.already_read.as_slice().iter().map(Bytes::len).sum();
        let unread = self.buffer.lock().source.size_hint().exact();
        unread
            .map(|unread| SizeHint::with_exact(unread.saturating_add(already_read as u64)))
            .unwrap_or_default()
    }
}
