//! Leaves the tools that can never be called out of a reply.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG, RANGE};
use http::{HeaderValue, Method, request, response};
use http_body::Frame;
use tokio::sync::mpsc;

use crate::calls::sse::{self, Event, Splitter};
use crate::calls::tool_list::{self, Unreadable};
use crate::memory;
use crate::policy::Origin;
use crate::proxy::allowed::Allowed;
use crate::proxy::connection::{Connection, Waiting};
use crate::proxy::ending::Ending;
use crate::proxy::heavy::{self, Turn};
use crate::proxy::reply::Relayed;
use crate::proxy::scrub::{self, Decoder};
use crate::refusal::{Code, Result};

/// Of one event, or of a reply that is not a stream.
const MAX_MESSAGE_BYTES: usize = 16 * 1024 * 1024;
/// The most that filtering holds at once: an event's data, that as text, without tools, and as an event.
const COPIES: usize = 4;

/// A request whose reply may list tools.
pub struct Listing {
    connection: Arc<Connection>,
    method: Method,
    origin: Origin,
    path: String,
}

pub struct Filtered {
    pub source: Relayed,
    listing: Listing,
    decoder: Option<Decoder>,
    is_stream: bool,
    unfiltered: Splitter,
    /// Counts that as stalled, so that it is the first to go when memory is short.
    _held: Option<Waiting>,
    /// Set after a full batch of events, so that other requests get their turn.
    should_yield: bool,
    /// Follows the events that came before it.
    failure: Option<Ending>,
    /// Refusals for a session whose replies come on this stream.
    refusals: Option<mpsc::Receiver<Bytes>>,
    source_ended: bool,
    pub has_ended: bool,
}

impl Listing {
    /// Asks for a reply that can be read whole, and as it is.
    pub fn ask(
        connection: &Arc<Connection>,
        allowed: &Allowed<'_>,
        head: &mut request::Parts,
    ) -> Self {
        head.headers
            .insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        if head.method != Method::GET {
            head.headers.remove(RANGE);
        }
        Self {
            connection: connection.clone(),
            method: allowed.method.clone(),
            origin: allowed.target.origin.clone(),
            path: allowed.uri.path().to_owned(),
        }
    }

    pub fn filter(self, head: &mut response::Parts, source: Relayed) -> Result<Relayed> {
        let is_stream = head.headers.get_all(CONTENT_TYPE).iter().any(|kind| {
            let kind = kind.as_bytes().to_ascii_lowercase();
            memchr::memmem::find(&kind, b"text/event-stream").is_some()
        });
        if source.is_end_stream() || (self.method == Method::GET && !is_stream) {
            return Ok(source);
        }
        let codings = scrub::codings_of(&head.headers).ok_or_else(|| {
            Code::UpstreamUnreachable
                .because("The list of tools has a Content-Encoding that cannot be read.")
        })?;
        for stale in [CONTENT_ENCODING, CONTENT_LENGTH, ETAG] {
            head.headers.remove(stale);
        }
        scrub::remove_digests(&mut head.headers);
        Ok(Relayed::Filtered(Box::new(Filtered {
            source,
            listing: self,
            decoder: (!codings.is_empty()).then(|| Decoder::new(&codings, 0)),
            is_stream,
            unfiltered: Splitter::default(),
            _held: None,
            should_yield: false,
            failure: None,
            refusals: None,
            source_ended: false,
            has_ended: false,
        })))
    }

    fn learn(&self, endpoint: &[u8]) -> Option<mpsc::Receiver<Bytes>> {
        let snapshot = &self.connection.proxy.policy.latest().snapshot;
        let policies = snapshot
            .call_policies_at(&self.method, &self.origin, &self.path)
            .ok()?;
        let policies = policies
            .iter()
            .map(|policy| format!("{}\n", policy.counter));
        let sessions = &self.connection.proxy.inspector.sessions;
        sessions.learn(&self.origin, (&self.path, policies.collect()), endpoint)
    }

    /// By the policy as it is now, since a stream can be long.
    fn without_hidden(&self, message: &[u8]) -> Result<Option<Vec<u8>>, Unreadable> {
        let snapshot = &self.connection.proxy.policy.latest().snapshot;
        let policies = snapshot.call_policies_at(&self.method, &self.origin, &self.path);
        let policies = policies.or(Err(Unreadable))?;
        tool_list::filter(message, |name| {
            policies.iter().any(|policy| policy.hides(name))
        })
    }
}

impl Filtered {
    pub fn poll_frame(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<Option<Frame<Bytes>>, Ending>> {
        while !self.has_ended {
            let output = if let Some(Poll::Ready(Some(event))) = self
                .refusals
                .as_mut()
                .map(|refusals| refusals.poll_recv(context))
            {
                event
            } else {
                ready!(self.poll_output(context))?
            };
            if !output.is_empty() {
                return Poll::Ready(Ok(Some(Frame::data(output))));
            }
        }
        Poll::Ready(Ok(None))
    }

    /// Takes one step, whose output may be empty.
    fn poll_output(&mut self, context: &mut Context<'_>) -> Poll<Result<Bytes, Ending>> {
        if let Some(ending) = self.failure {
            return Poll::Ready(Err(ending));
        }
        if std::mem::take(&mut self.should_yield) {
            ready!(pin!(tokio::task::yield_now()).poll(context));
        }
        let held = self.unfiltered.held_bytes();
        self._held = Some(self.listing.connection.waiting(held));
        if self.is_stream
            && let bytes @ 1.. = self.unfiltered.ready_bytes()
        {
            let _turn = ready!(poll_turn(context, bytes))?;
            self.should_yield = bytes >= sse::BATCH_BYTES;
            let batch = self.unfiltered.take_ready();
            return Poll::Ready(Ok(self.filter_events(batch)));
        }
        if held > MAX_MESSAGE_BYTES {
            return Poll::Ready(Err(Ending::ReplyUnreadable));
        }
        // A few compressed bytes can fill the buffer with no further read.
        ready!(memory::poll_room(context));
        if let Some(data) = ready!(self.poll_decoded(context))? {
            self.unfiltered.push(&data);
            return Poll::Ready(Ok(Bytes::new()));
        }
        let _turn = ready!(poll_turn(context, held))?;
        Poll::Ready(self.filter_rest())
    }

    /// None at the end. Trailers are dropped, since they may describe the bytes as they were.
    fn poll_decoded(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Ending>> {
        loop {
            if let Some(decoder) = &mut self.decoder
                && let Some(data) = ready!(decoder.poll_step(context, self.source_ended))?
            {
                return Poll::Ready(Ok(Some(data)));
            }
            if self.source_ended {
                return Poll::Ready(Ok(None));
            }
            let frame = ready!(self.source.poll_frame(context))?;
            match (
                frame.and_then(|frame| frame.into_data().ok()),
                &mut self.decoder,
            ) {
                (None, _) => self.source_ended = true,
                (Some(data), Some(decoder)) => decoder.push(data),
                (Some(data), None) => return Poll::Ready(Ok(Some(data))),
            }
        }
    }

    fn filter_events(&mut self, batch: Bytes) -> Bytes {
        let mut output = Vec::new();
        let (mut copied, mut at) = (0, 0);
        for piece in sse::pieces(&batch) {
            let event = Event::new(piece);
            match self.new_data_for(&event) {
                Ok(None) => {}
                Ok(Some(data)) => {
                    output.extend_from_slice(&batch[copied..at]);
                    event.write_with_data(&data, &mut output);
                    copied = at + piece.len();
                }
                Err(Unreadable) => {
                    self.failure = Some(Ending::ReplyUnreadable);
                    break;
                }
            }
            at += piece.len();
        }
        if copied == 0 {
            return batch.slice(..at);
        }
        output.extend_from_slice(&batch[copied..at]);
        output.into()
    }

    fn new_data_for(&mut self, event: &Event<'_>) -> Result<Option<Vec<u8>>, Unreadable> {
        let data = event.data();
        if event.is_named("endpoint") {
            self.refusals = Some(self.listing.learn(&data).ok_or(Unreadable)?);
            return Ok(None);
        }
        if data.is_empty() {
            return Ok(None);
        }
        self.listing.without_hidden(&data)
    }

    /// What is left at the end. A body that is not JSON may be events under another type.
    fn filter_rest(&mut self) -> Result<Bytes, Ending> {
        let rest = self.unfiltered.finish();
        let output = match self.listing.without_hidden(&rest) {
            Ok(Some(filtered)) => filtered.into(),
            _ if self.is_stream => self.filter_events(rest),
            Ok(None) => rest,
            Err(Unreadable) if Event::new(&rest).data().is_empty() => {
                return Err(Ending::ReplyUnreadable);
            }
            Err(Unreadable) => {
                self.is_stream = true;
                self.unfiltered = Splitter::holding(rest);
                return Ok(Bytes::new());
            }
        };
        self.has_ended = self.failure.is_none();
        Ok(output)
    }
}

fn poll_turn(context: &mut Context<'_>, bytes: usize) -> Poll<Result<Turn, Ending>> {
    heavy::poll_turn(context, COPIES * bytes).map_err(|refusal| Ending::Refused(refusal.code))
}
