//! Leaves the tools that can never be called out of a reply.

use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG, RANGE};
use http::{HeaderValue, Method, request, response};
use http_body::Frame;
use tokio::sync::mpsc;

use super::sessions::Sessions;
use crate::calls::sse::{self, Event, Splitter};
use crate::calls::tool_list::{self, Unreadable};
use crate::policy::Origin;
use crate::proxy::allowed::Allowed;
use crate::proxy::ending::Ending;
use crate::proxy::reply::Relayed;
use crate::proxy::scrub::{self, Decoder};
use crate::proxy::{PolicyHandle, Proxy};
use crate::refusal::{Code, Result};

/// Of one event, or of a reply that is not a stream.
const MAX_MESSAGE_BYTES: usize = 16 * 1024 * 1024;

/// A request whose reply may list tools.
pub struct Listing {
    policy: Arc<PolicyHandle>,
    sessions: Arc<Sessions>,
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
    /// Refusals for a session whose replies come on this stream.
    refusals: Option<mpsc::Receiver<Bytes>>,
    source_ended: bool,
    pub has_ended: bool,
}

impl Listing {
    /// Asks for a reply that can be read whole, and as it is.
    pub fn ask(proxy: &Proxy, allowed: &Allowed<'_>, head: &mut request::Parts) -> Self {
        head.headers
            .insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        if head.method != Method::GET {
            head.headers.remove(RANGE);
        }
        Self {
            policy: proxy.policy.clone(),
            sessions: proxy.inspector.sessions.clone(),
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
            refusals: None,
            source_ended: false,
            has_ended: false,
        })))
    }

    fn learn(&self, endpoint: &str) -> Option<mpsc::Receiver<Bytes>> {
        let snapshot = &self.policy.latest().snapshot;
        let policies = snapshot
            .call_policies_at(&self.method, &self.origin, &self.path)
            .ok()?;
        let policies = policies
            .iter()
            .map(|policy| format!("{}\n", policy.counter));
        self.sessions
            .learn(&self.origin, (&self.path, policies.collect()), endpoint)
    }

    /// By the policy as it is now, since a stream can be long.
    fn without_hidden(&self, message: &str) -> Result<Option<String>, Unreadable> {
        let snapshot = &self.policy.latest().snapshot;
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
            } else if let Some(piece) = self
                .is_stream
                .then(|| self.unfiltered.next_piece())
                .flatten()
            {
                self.filter_event(piece)?
            } else if self.unfiltered.held_bytes() > MAX_MESSAGE_BYTES {
                return Poll::Ready(Err(Ending::ReplyUnreadable));
            } else if let Some(data) = ready!(self.poll_decoded(context))? {
                self.unfiltered.push(&data);
                continue;
            } else {
                let rest = self.unfiltered.finish();
                let rest = self.filter_whole(rest)?;
                self.has_ended = true;
                rest
            };
            if !output.is_empty() {
                return Poll::Ready(Ok(Some(Frame::data(output))));
            }
        }
        Poll::Ready(Ok(None))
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

    fn filter_event(&mut self, piece: Bytes) -> Result<Bytes, Ending> {
        let event = Event::new(&piece);
        let data = event.data();
        if event.is_named("endpoint") {
            self.refusals = Some(self.listing.learn(&data).ok_or(Ending::ReplyUnreadable)?);
            return Ok(piece);
        }
        let filtered = self
            .listing
            .without_hidden(&data)
            .or(Err(Ending::ReplyUnreadable))?;
        Ok(filtered.map_or(piece, |data| event.with_data(&data)))
    }

    /// A body that is not JSON may be events under another type.
    fn filter_whole(&mut self, body: Bytes) -> Result<Bytes, Ending> {
        match self.listing.without_hidden(&String::from_utf8_lossy(&body)) {
            Ok(Some(filtered)) => Ok(filtered.into()),
            Ok(None) if !self.is_stream => Ok(body),
            _ if !self.is_stream && Event::new(&body).data().is_empty() => {
                Err(Ending::ReplyUnreadable)
            }
            _ => {
                let pieces = sse::pieces(&body)
                    .into_iter()
                    .map(|piece| self.filter_event(piece));
                Ok(pieces.collect::<Result<Vec<_>, _>>()?.concat().into())
            }
        }
    }
}
