//! A request from the agent: its head, its origin, and a body whose start can be read before
//! anything is sent.

use std::io;
use std::pin::{Pin, pin};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::blocks::Blocks;
use super::connection::{Connection, Waiting};
use super::inject::{Extent, Outgoing};
use super::revocation::{Revoked, poll_revoked};
use super::{heavy, websocket};
use crate::memory::Foreign;
use crate::net::{self, RECEIVE_BUFFER_BYTES};
use crate::policy::{Origin, RequestLine};
use crate::refusal::{Code, Refusal};

/// The most that is held of a body which has to be read whole.
pub const MAX_WHOLE_BYTES: usize = 16 * 1024 * 1024;
/// How long to discard an upload that was answered early, in all and with no data, as nginx does.
pub const LINGER: Duration = Duration::from_secs(30);
pub const LINGER_IDLE: Duration = Duration::from_secs(5);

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

    pub fn line(&self) -> RequestLine<'_> {
        RequestLine {
            method: &self.head.method,
            origin: &self.origin,
            path: self.head.uri.path(),
        }
    }

    pub fn outgoing(&mut self) -> Outgoing<'_> {
        Outgoing {
            head: &mut self.head,
            is_whole: self.body.is_buffered_whole(),
            body: &mut self.body.buffered,
        }
    }
}

/// A check that is called with each chunk of a body before it is sent, and whether that chunk is
/// the last.
pub type Check = Box<dyn FnMut(&[u8], bool) -> Result<(), Refusal> + Send>;

/// The agent chooses how long a wait for its body lasts, so policy has to be asked again after one.
#[derive(PartialEq)]
pub enum Buffered {
    AtOnce,
    AfterWait,
}

pub struct RequestBody {
    buffered: Bytes,
    /// None once it has ended.
    source: Option<Incoming>,
    is_http2: bool,
    states_length: bool,
    is_abandoned: bool,
    /// The connection that the body arrives on, until it has arrived.
    connection: Option<Weak<Connection>>,
    /// Set from when a chunk is passed on until the next is asked for. In HTTP/1 the socket fills
    /// meanwhile.
    unread: Option<(Waiting, Foreign)>,
    trailers: Option<Box<HeaderMap>>,
    check: Option<Check>,
    revoked: Revoked,
}

impl RequestBody {
    pub fn new(source: Incoming, is_http2: bool, connection: &Arc<Connection>) -> Self {
        let has_body = !source.is_end_stream();
        connection.is_uploading.store(has_body, Relaxed);
        Self {
            buffered: Bytes::new(),
            is_abandoned: false,
            states_length: source.size_hint().exact().is_some(),
            source: has_body.then_some(source),
            is_http2,
            connection: has_body.then(|| Arc::downgrade(connection)),
            unread: None,
            trailers: None,
            check: None,
            revoked: None,
        }
    }

    pub fn has_known_length(&self) -> bool {
        self.states_length
    }

    /// Aborts the upload when `revoked` resolves. The body must watch for that itself, because an
    /// upstream may reply at once and go on reading.
    pub fn abort_on(&mut self, revoked: BoxFuture<'static, Refusal>) {
        self.revoked = Some(revoked);
    }

    pub fn buffered(&self) -> &Bytes {
        &self.buffered
    }

    pub fn is_buffered_whole(&self) -> bool {
        self.is_source_done()
    }

    /// Reads that much of the body before any of it is sent.
    pub async fn buffer(&mut self, extent: Extent) -> Result<Buffered, Refusal> {
        let mut reading = pin!(self.buffer_to(extent));
        match reading.as_mut().now_or_never() {
            Some(read) => read.map(|()| Buffered::AtOnce),
            None => reading.await.map(|()| Buffered::AfterWait),
        }
    }

    async fn buffer_to(&mut self, extent: Extent) -> Result<(), Refusal> {
        if let Extent::Start(length) = extent {
            return self.buffer_up_to(length).await;
        }
        if self.size_hint().lower() <= MAX_WHOLE_BYTES as u64 {
            self.buffer_up_to(MAX_WHOLE_BYTES + 1).await?;
        }
        if !self.is_source_done() || self.buffered.len() > MAX_WHOLE_BYTES {
            return Err(Code::TooLarge.because(
                "credlane has to read this body whole, and it is larger than 16 MiB. Send less at \
                 a time.",
            ));
        }
        Ok(())
    }

    async fn buffer_up_to(&mut self, length: usize) -> Result<(), Refusal> {
        let connection = self.connection.clone().unwrap_or_default();
        // Counted as stalled, so that it is the first to go when memory is short.
        let hold = |bytes| Some(connection.upgrade()?.waiting(bytes));
        let mut read = self.buffered.len();
        let mut blocks = Blocks::starting_with(std::mem::take(&mut self.buffered).into());
        while !self.is_source_done() && read < length {
            let _held = hold(read);
            let frame = std::future::poll_fn(|context| self.poll_source(context)).await?;
            match frame.map(Frame::into_data) {
                Some(Ok(data)) => {
                    blocks.push(&data);
                    read += data.len();
                }
                Some(Err(other)) => self.trailers = other.into_trailers().ok().map(Box::new),
                None => {}
            }
        }
        let _held = hold(read);
        self.buffered = heavy::run(read, || blocks.join()).await?.into();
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
        self.source.is_none() && !self.is_abandoned
    }

    /// The connection, if the body has yet to arrive.
    pub fn connection(&self) -> Option<Arc<Connection>> {
        self.connection.as_ref()?.upgrade()
    }

    /// Frees what it holds. Reading it then fails.
    pub fn abandon(&mut self) {
        self.is_abandoned |= self.source.take().is_some();
        self.connection = None;
        self.unread = None;
    }

    fn unread_bytes(&self) -> Option<u64> {
        match &self.source {
            Some(source) => source.size_hint().exact(),
            // A chunked body stays one, since it may have trailers.
            None => (self.states_length && !self.is_abandoned).then_some(0),
        }
    }

    fn poll_source(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<Option<Frame<Bytes>>, Refusal>> {
        self.unread = None;
        let Some(source) = &mut self.source else {
            return Poll::Ready(if self.is_abandoned {
                Err(broke_off())
            } else {
                Ok(None)
            });
        };
        let frame = match ready!(Pin::new(&mut *source).poll_frame(context)).transpose() {
            Ok(frame) => frame,
            Err(error) => {
                // hyper ends the body after an error, which is not its arrival.
                self.abandon();
                return Poll::Ready(Err(failure_of(&error)));
            }
        };
        let has_arrived = source.is_end_stream() || !frame.as_ref().is_some_and(Frame::is_data);
        if let Some(connection) = self.connection() {
            connection.passed_on();
            if has_arrived {
                connection.is_uploading.store(false, Relaxed);
            } else if !self.is_http2 {
                self.unread = Some((
                    connection.waiting(RECEIVE_BUFFER_BYTES),
                    Foreign::new(RECEIVE_BUFFER_BYTES),
                ));
            }
        }
        if has_arrived {
            self.source = None;
            self.connection = None;
        }
        Poll::Ready(Ok(frame))
    }
}

fn failure_of(error: &hyper::Error) -> Refusal {
    match net::cause(error).map(io::Error::kind) {
        Some(io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput) => {
            Code::BadRequest.because("A chunk of the request's body is malformed.")
        }
        _ => broke_off(),
    }
}

/// What a request fails with when the agent hangs up in its body.
pub fn broke_off() -> Refusal {
    Code::BadRequest.because("The request's body broke off.")
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        // Take a small body that is already here, so that its refusal leaves the connection open.
        if self.connection.is_some() {
            let _ = self.poll_source(&mut Context::from_waker(Waker::noop()));
        }
        // Dropping the rest would reset the stream, and curl then loses the reply that it has.
        if let (true, Some(connection), Some(mut source)) =
            (self.is_http2, self.connection.take(), self.source.take())
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(timeout(LINGER, async move {
                while let Ok(Some(Ok(_))) = timeout(LINGER_IDLE, source.frame()).await {
                    connection
                        .upgrade()
                        .inspect(|connection| connection.passed_on());
                }
            }));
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
        if this.is_source_done() {
            return Poll::Ready(
                this.trailers
                    .take()
                    .map(|trailers| Ok(Frame::trailers(*trailers))),
            );
        }
        let frame = ready!(this.poll_source(context))?;
        let is_last = this.is_source_done() || this.unread_bytes() == Some(0);
        if let Some(check) = &mut this.check {
            let data = frame.as_ref().and_then(Frame::data_ref);
            check(data.map_or(&[], |data| data), is_last)?;
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.buffered.is_empty() && self.trailers.is_none() && self.is_source_done()
    }

    fn size_hint(&self) -> SizeHint {
        self.unread_bytes()
            .map(|unread| SizeHint::with_exact(unread + self.buffered.len() as u64))
            .unwrap_or_default()
    }
}
