//! A request from the agent: its head, its origin, and a body whose start can be read before
//! anything is sent.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use super::policy_handle::{Revoked, poll_revoked};
use super::websocket;

use crate::policy::Origin;
use crate::refusal::{Code, Refusal};

const MAX_BUFFERED_BYTES: usize = 64 * 1024;

pub struct AgentRequest {
    pub head: Parts,
    pub body: RequestBody,
    /// Where the agent sent it. Every part of the request that names a host agrees with this.
    pub origin: Origin,
    /// The origin as a `Host` header.
    pub host: HeaderValue,
    /// The agent's half of a WebSocket, if it asks for one.
    pub websocket: Option<OnUpgrade>,
}

impl AgentRequest {
    pub fn new(mut request: Request<Incoming>, origin: Origin, host: HeaderValue) -> Self {
        let websocket = websocket::take_upgrade(&mut request);
        let (head, body) = request.into_parts();
        Self {
            head,
            body: body.into(),
            origin,
            host,
            websocket,
        }
    }
}

/// A check that is called with each chunk of a body before it is sent, and whether that chunk is
/// the last.
pub type Check = Box<dyn FnMut(&[u8], bool) -> Result<(), Refusal> + Send>;

pub struct RequestBody {
    buffered: Bytes,
    source: Incoming,
    source_ended: bool,
    trailers: Option<Box<HeaderMap>>,
    check: Option<Check>,
    revoked: Revoked,
}

impl From<Incoming> for RequestBody {
    fn from(source: Incoming) -> Self {
        Self {
            buffered: Bytes::new(),
            source_ended: false,
            source,
            trailers: None,
            check: None,
            revoked: None,
        }
    }
}

impl RequestBody {
    pub fn has_known_length(&self) -> bool {
        self.source.size_hint().exact().is_some()
    }

    /// Aborts the upload when `revoked` resolves. The body must watch for that itself, because an
    /// upstream may reply at once and go on reading.
    pub fn abort_on(&mut self, revoked: BoxFuture<'static, Refusal>) {
        self.revoked = Some(revoked);
    }

    /// Buffers the start of the body, stopping once it has [`MAX_BUFFERED_BYTES`].
    pub async fn buffer(&mut self) -> Result<(), Refusal> {
        let mut start = Vec::new();
        while !self.is_source_done() && start.len() < MAX_BUFFERED_BYTES {
            let frame = self.source.frame().await.transpose().map_err(broke_off)?;
            match frame.map(Frame::into_data) {
                Some(Ok(data)) => start.extend_from_slice(&data),
                Some(Err(other)) => {
                    self.trailers = other.into_trailers().ok().map(Box::new);
                    self.source_ended = true;
                }
                None => self.source_ended = true,
            }
        }
        self.buffered = start.into();
        Ok(())
    }

    /// Checks the buffered bytes now, and the rest as they stream. A later refusal aborts the
    /// upload.
    pub fn check_with(&mut self, mut check: Check) -> Result<(), Refusal> {
        check(&self.buffered, self.is_source_done())?;
        self.check = Some(check);
        Ok(())
    }

    fn is_source_done(&self) -> bool {
        self.source_ended || self.source.is_end_stream()
    }
}

fn broke_off(_: hyper::Error) -> Refusal {
    Code::BadRequest.because("The request's body broke off or is malformed.")
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = Refusal;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        let this = self.get_mut();
        if let Some(refusal) = poll_revoked(&mut this.revoked, context) {
            return Poll::Ready(Some(Err(refusal)));
        }
        if !this.buffered.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut this.buffered)))));
        }
        if this.source_ended {
            return Poll::Ready(
                this.trailers
                    .take()
                    .map(|trailers| Ok(Frame::trailers(*trailers))),
            );
        }
        let frame = ready!(Pin::new(&mut this.source).poll_frame(context))
            .transpose()
            .map_err(broke_off)?;
        if let Some(check) = &mut this.check {
            let data = frame.as_ref().and_then(Frame::data_ref);
            let is_last = data.is_none()
                || this.source.is_end_stream()
                || this.source.size_hint().exact() == Some(0);
            check(data.map_or(&[], |data| data), is_last)?;
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.buffered.is_empty() && self.trailers.is_none() && self.is_source_done()
    }

    fn size_hint(&self) -> SizeHint {
        let unread = self.source.size_hint().exact();
        unread
            .map(|unread| SizeHint::with_exact(unread + self.buffered.len() as u64))
            .unwrap_or_default()
    }
}
