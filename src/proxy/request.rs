//! A request from the agent: its head, its origin, and a body whose start can be read before
//! anything is sent.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request};
use http_body::{Body, Frame, SizeHint};

use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use super::connection::Connection;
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

/// An origin, and its `Host` header.
pub struct Address {
    pub origin: Origin,
    pub host: HeaderValue,
}

impl AgentRequest {
    pub fn new(mut request: Request<RequestBody>, Address { origin, host }: Address) -> Self {
        let websocket = websocket::take_upgrade(&mut request);
        let (head, body) = request.into_parts();
        Self {
            head,
            body,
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
    /// The connection that the body arrives on, until it has arrived.
    connection: Option<Arc<Connection>>,
    trailers: Option<Box<HeaderMap>>,
    check: Option<Check>,
    revoked: Revoked,
}

impl RequestBody {
    pub fn new(source: Incoming, connection: &Arc<Connection>) -> Self {
        let has_body = !source.is_end_stream();
        connection.is_uploading.store(has_body, Relaxed);
        Self {
            buffered: Bytes::new(),
            source_ended: false,
            source,
            connection: has_body.then(|| connection.clone()),
            trailers: None,
            check: None,
            revoked: None,
        }
    }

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
            let frame = std::future::poll_fn(|context| self.poll_source(context)).await?;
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

    fn poll_source(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<Option<Frame<Bytes>>, Refusal>> {
        let frame = ready!(Pin::new(&mut self.source).poll_frame(context))
            .transpose()
            .map_err(|_| {
                // hyper ends the body after an error, which is not its arrival.
                self.connection = None;
                Code::BadRequest.because("The request's body broke off or is malformed.")
            })?;
        self.connection
            .iter()
            .for_each(|connection| connection.passed_on());
        let has_arrived =
            self.source.is_end_stream() || !frame.as_ref().is_some_and(Frame::is_data);
        if let Some(connection) = self.connection.take_if(|_| has_arrived) {
            connection.is_uploading.store(false, Relaxed);
        }
        Poll::Ready(Ok(frame))
    }
}

impl Drop for RequestBody {
    /// Takes a small body that is already here, so that its refusal leaves the connection open.
    fn drop(&mut self) {
        if self.connection.is_some() {
            let _ = self.poll_source(&mut Context::from_waker(Waker::noop()));
        }
    }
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
        let frame = ready!(this.poll_source(context))?;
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
