//! A reply's body with the secret masked: decompressed, scrubbed and compressed again as it
//! streams.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use http::response::Parts;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

use super::coding::Recoder;
use super::grpc::{self, Messages};
use super::range::Window;
use super::{Ranged, Scrubber};
use crate::net::BoxError;
use crate::proxy::headers;
use crate::refusal::{Code, Refusal};

pub struct Scrubbed {
    source: Incoming,
    pub scrubber: Scrubber,
    body_format: BodyFormat,
    window: Option<Window>,
    /// The window's last bytes. They are held until the trailing margin has been read, so that the
    /// connection can be reused.
    window_end: Bytes,
    /// Bytes received but not yet scrubbed.
    input: Bytes,
    source_ended: bool,
    trailers: Option<HeaderMap>,
    finished: bool,
}

enum BodyFormat {
    Plain,
    Grpc(Messages),
    Compressed(Box<Recoder>),
}

impl Scrubbed {
    /// Refuses a body that cannot be decoded, since it could hide the request's secret.
    pub fn new(
        scrubber: Scrubber,
        ranged: &Ranged,
        head: &mut Parts,
        source: Incoming,
    ) -> Result<Self, Refusal> {
        let window = ranged.window(head)?;
        let is_partial = window.is_some() || head.status == http::StatusCode::PARTIAL_CONTENT;
        let finished = source.is_end_stream();
        let mut codings = headers::words(&head.headers, &CONTENT_ENCODING)
            .filter(|word| !word.eq_ignore_ascii_case(b"identity"));
        let body_format = match (codings.next().filter(|_| !finished), codings.next()) {
            (None, _) if grpc::is_grpc(&head.headers) => {
                Some(BodyFormat::Grpc(Messages::default()))
            }
            (None, _) => Some(BodyFormat::Plain),
            (Some(coding), None) if !is_partial => Recoder::new(coding)
                .map(Box::new)
                .map(BodyFormat::Compressed),
            (Some(_), _) => None,
        };
        drop(codings);
        // If the request carried no secret, pass an unknown coding through. We never offer one, so
        // it belongs to a stored file, and the agent did not choose it to hide an echo.
        let body_format = body_format.or((!scrubber.has_own_secret()).then_some(BodyFormat::Plain));
        let body_format = body_format.ok_or_else(|| {
            Code::UpstreamUnreachable.because(
                "The reply has a Content-Encoding that cannot be checked for the credential, so \
                 it was withheld. Ask for gzip or none, or have an operator set `scrub: false` on \
                 the rule.",
            )
        })?;
        if matches!(body_format, BodyFormat::Compressed(_)) {
            super::remove_digests(&mut head.headers);
            head.headers.remove("repr-digest");
            head.headers.remove(CONTENT_LENGTH);
        }
        Ok(Self {
            source,
            scrubber,
            body_format,
            window,
            window_end: Bytes::new(),
            input: Bytes::new(),
            source_ended: false,
            trailers: None,
            finished,
        })
    }

    /// Scrubs a bounded amount of input, or finishes once the source has ended. None means that
    /// more input is needed.
    fn step(&mut self) -> Result<Option<Bytes>, BoxError> {
        let output = match &mut self.body_format {
            BodyFormat::Compressed(recoder) => {
                match recoder.recode(&mut self.input, &mut self.scrubber)? {
                    None if self.source_ended => recoder.finish(&mut self.scrubber)?,
                    more => return Ok(more),
                }
            }
            BodyFormat::Grpc(messages) if !self.input.is_empty() => {
                let (piece, ends_message) = messages.take(&mut self.input)?;
                return Ok(Some(self.scrubber.push(piece, ends_message)));
            }
            _ if self.input.is_empty() && !self.source_ended => return Ok(None),
            _ if self.source_ended
                && self
                    .window
                    .as_ref()
                    .is_some_and(|window| window.may_end_early) =>
            {
                self.scrubber
                    .push_truncated(std::mem::take(&mut self.input))
            }
            _ => self
                .scrubber
                .push(std::mem::take(&mut self.input), self.source_ended),
        };
        self.finished = self.source_ended;
        Ok(Some(output))
    }

    /// The part of `output` that is inside the range that the agent asked for.
    fn trim(&mut self, output: Bytes) -> Result<Bytes, BoxError> {
        let Some(window) = &mut self.window else {
            return Ok(output);
        };
        let wanted = window.take(output);
        if window.remaining > 0 {
            return if self.finished {
                Err("the range is cut off".into())
            } else {
                Ok(wanted)
            };
        }
        if !wanted.is_empty() {
            self.window_end = wanted;
        }
        Ok(if self.finished {
            std::mem::take(&mut self.window_end)
        } else {
            Bytes::new()
        })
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
            match this.step()?.map(|output| this.trim(output)).transpose()? {
                Some(output) if output.is_empty() => continue,
                Some(output) => return Poll::Ready(Some(Ok(Frame::data(output)))),
                None => {}
            }
            let frame = ready!(Pin::new(&mut this.source).poll_frame(context)).transpose()?;
            match frame.map(Frame::into_data) {
                Some(Ok(data)) => {
                    this.input = data;
                    this.source_ended = this.source.is_end_stream();
                }
                Some(Err(other)) => {
                    this.trailers = other.into_trailers().ok();
                    this.source_ended = true;
                }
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
        if let Some(window) = &self.window {
            return SizeHint::with_exact(window.remaining + self.window_end.len() as u64);
        }
        let unread = self
            .source
            .size_hint()
            .exact()
            .filter(|_| !matches!(self.body_format, BodyFormat::Compressed(_)));
        let Some(unread) = unread else {
            return SizeHint::default();
        };
        let buffered = self.input.len() + self.scrubber.held_bytes();
        SizeHint::with_exact(unread + buffered as u64)
    }
}
