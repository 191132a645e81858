//! A reply's body with the secret masked: decompressed, scrubbed and compressed again as it streams.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use http::response::Parts;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

use super::Scrubber;
use super::coding::Recoder;
use super::grpc::{self, Messages};
use crate::net::BoxError;
use crate::policy::{Code, Refusal};
use crate::proxy::headers;

pub struct Scrubbed {
    source: Incoming,
    pub scrubber: Scrubber,
    reading: Reading,
    /// Received, and not yet looked at.
    input: Bytes,
    source_ended: bool,
    trailers: Option<HeaderMap>,
    finished: bool,
}

enum Reading {
    Plain,
    Grpc(Messages),
    Compressed(Box<Recoder>),
}

impl Scrubbed {
    /// Masks `head` too. A body that cannot be read is refused, since it could hide the secret.
    pub fn new(mut scrubber: Scrubber, head: &mut Parts, source: Incoming) -> Result<Self, Refusal> {
        scrubber.mask_head(head);
        let finished = source.is_end_stream();
        let mut codings = headers::words(&head.headers, &CONTENT_ENCODING)
            .filter(|word| !word.eq_ignore_ascii_case(b"identity"));
        let reading = match (codings.next().filter(|_| !finished), codings.next()) {
            (None, _) if grpc::is_grpc(&head.headers) => Some(Reading::Grpc(Messages::default())),
            (None, _) => Some(Reading::Plain),
            (Some(coding), None) if head.status != http::StatusCode::PARTIAL_CONTENT => {
                Recoder::new(coding).map(Box::new).map(Reading::Compressed)
            }
            (Some(_), _) => None,
        };
        drop(codings);
        let reading = reading.ok_or_else(|| {
            Code::UpstreamUnreachable.because(
                "The reply has a Content-Encoding that cannot be checked for the credential, so it was withheld. \
                 Ask for gzip or none, or have an operator set `scrub: false` on the rule.",
            )
        })?;
        if matches!(reading, Reading::Compressed(_)) {
            // These describe the compressed bytes, which are about to change.
            for name in [CONTENT_LENGTH.as_str(), "content-md5", "content-digest", "repr-digest", "digest"] {
                head.headers.remove(name);
            }
        }
        Ok(Self {
            source,
            scrubber,
            reading,
            input: Bytes::new(),
            source_ended: false,
            trailers: None,
            finished,
        })
    }

    /// Works on some of the input, or once that has all come and gone, finishes. Bounded either way.
    fn step(&mut self) -> Result<Option<Bytes>, BoxError> {
        let output = match &mut self.reading {
            Reading::Compressed(recoder) => match recoder.recode(&mut self.input, &mut self.scrubber)? {
                None if self.source_ended => recoder.finish(&mut self.scrubber)?,
                more => return Ok(more),
            },
            Reading::Grpc(messages) if !self.input.is_empty() => {
                let (piece, ends_message) = messages.take(&mut self.input)?;
                return Ok(Some(self.scrubber.push(piece, ends_message)));
            }
            _ if self.input.is_empty() && !self.source_ended => return Ok(None),
            _ => self.scrubber.push(std::mem::take(&mut self.input), self.source_ended),
        };
        self.finished = self.source_ended;
        Ok(Some(output))
    }
}

impl Body for Scrubbed {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        while !this.finished {
            match this.step()? {
                Some(output) if output.is_empty() => continue,
                Some(output) => return Poll::Ready(Some(Ok(Frame::data(output)))),
                None => {}
            }
            match ready!(Pin::new(&mut this.source).poll_frame(context)).transpose()?.map(Frame::into_data) {
                Some(Ok(data)) => (this.input, this.source_ended) = (data, this.source.is_end_stream()),
                Some(Err(other)) => (this.trailers, this.source_ended) = (other.into_trailers().ok(), true),
                None => this.source_ended = true,
            }
        }
        Poll::Ready(this.trailers.take().map(|mut trailers| {
            this.scrubber.mask_fields(&mut trailers);
            Ok(Frame::trailers(trailers))
        }))
    }

    fn is_end_stream(&self) -> bool {
        self.finished && self.trailers.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        let unread =
            self.source.size_hint().exact().filter(|_| !matches!(self.reading, Reading::Compressed(_)));
        unread
            .map(|unread| {
                SizeHint::with_exact(unread + (self.input.len() + self.scrubber.held_bytes()) as u64)
            })
            .unwrap_or_default()
    }
}
