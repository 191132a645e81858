//! A request that can be sent a second time, if its body is small.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http::Request;
use http::request::Parts;
use http_body::{Body as _, Frame, SizeHint};

use parking_lot::Mutex;

use super::request::RequestBody;

use crate::net::{Body, BoxError};

const MAX_KEPT_BYTES: usize = 64 * 1024;

/// The request's head and, unless the body is empty, its replay buffer. None if the request cannot
/// be sent again.
pub struct Replay(Option<(Request<()>, Option<SharedBuffer>)>);

type SharedBuffer = Arc<Mutex<ReplayBuffer>>;

/// Streams the body as it arrives, and keeps a copy while it is small.
struct ReplayBuffer {
    source: RequestBody,
    /// None once the body has outgrown the limit.
    kept: Option<Vec<u8>>,
    ended: bool,
    attempt: u8,
    reader_waker: Option<Waker>,
}

struct Playback {
    buffer: SharedBuffer,
    attempt: u8,
    already_read: Bytes,
}

impl Replay {
    pub fn never() -> Self {
        Self(None)
    }

    /// Returns the body for the first attempt, and a `Replay` that can make another if a retry is
    /// possible.
    pub fn split(head: &Parts, source: RequestBody, may_be_rejected: bool) -> (Body, Self) {
        if !(may_be_rejected || head.method.is_idempotent())
            || source.size_hint().lower() > MAX_KEPT_BYTES as u64
        {
            return (Body::new(source), Self::never());
        }
        // Leave out the extensions: copying the headers' original case would cost every request,
        // and few are retried.
        let mut head_copy = Request::new(());
        *head_copy.method_mut() = head.method.clone();
        *head_copy.uri_mut() = head.uri.clone();
        *head_copy.version_mut() = head.version;
        *head_copy.headers_mut() = head.headers.clone();
        if source.is_end_stream() {
            return (Body::default(), Self(Some((head_copy, None))));
        }
        let buffer = Arc::new(Mutex::new(ReplayBuffer {
            source,
            kept: Some(Vec::new()),
            ended: false,
            attempt: 0,
            reader_waker: None,
        }));
        let body = Body::new(Playback {
            buffer: buffer.clone(),
            attempt: 0,
            already_read: Bytes::new(),
        });
        (body, Self(Some((head_copy, Some(buffer)))))
    }

    pub fn is_possible(&self) -> bool {
        self.0.as_ref().is_some_and(|(_, buffer)| {
            buffer
                .as_ref()
                .is_none_or(|buffer| buffer.lock().kept.is_some())
        })
    }

    /// A new copy of the request. The previous attempt is aborted if it is still sending.
    pub fn again(&self) -> Option<Request<Body>> {
        let (head, buffer) = self.0.as_ref()?;
        let Some(shared) = buffer else {
            return Some(head.clone().map(|()| Body::default()));
        };
        let mut buffer = shared.lock();
        let already_read = Bytes::copy_from_slice(buffer.kept.as_ref()?);
        buffer.attempt += 1;
        buffer.reader_waker.take().into_iter().for_each(Waker::wake);
        Some(head.clone().map(|()| {
            Body::new(Playback {
                buffer: shared.clone(),
                attempt: buffer.attempt,
                already_read,
            })
        }))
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
        if !this.already_read.is_empty() {
            let data = std::mem::take(&mut this.already_read);
            return Poll::Ready(Some(Ok(Frame::data(data))));
        }
        if buffer.ended {
            return Poll::Ready(None);
        }
        buffer.reader_waker = Some(context.waker().clone());
        let frame = ready!(Pin::new(&mut buffer.source).poll_frame(context));
        match frame
            .as_ref()
            .map(|frame| frame.as_ref().ok().and_then(Frame::data_ref))
        {
            None => buffer.ended = true,
            Some(data) => match (data, &mut buffer.kept) {
                (Some(data), Some(kept)) if kept.len() + data.len() <= MAX_KEPT_BYTES => {
                    kept.extend_from_slice(data)
                }
                _ => buffer.kept = None,
            },
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        let buffer = self.buffer.lock();
        buffer.attempt == self.attempt
            && self.already_read.is_empty()
            && buffer.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let unread = self.buffer.lock().source.size_hint().exact();
        unread
            .map(|unread| SizeHint::with_exact(unread + self.already_read.len() as u64))
            .unwrap_or_default()
    }
}
