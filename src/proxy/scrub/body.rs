//! A reply's body on its way through the scrubber.
//!
//! A compressed body keeps its bytes unless it has an echo. If that is found before any of the body
//! or its length has been sent, the body is compressed again with the echo masked. Later, the reply
//! can only be cut off.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::response::Parts;
use http::{HeaderMap, StatusCode};
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::sleep;

use super::grpc::{self, Messages};
use super::range::{self, Window};
use super::recode::Recoder;
use super::scan::Scan;
use super::{Ranged, Scrubber, coding};
use crate::overload::Limit;
use crate::proxy::ending::Ending;
use crate::refusal::{Code, Refusal};

/// How much of a compressed body is checked before its head is sent.
const LOOKAHEAD_BYTES: usize = 256 * 1024;
/// How long to wait for that, if it is all of the body, and otherwise.
const WHOLE_BODY_WAIT: Duration = Duration::from_secs(1);
const START_WAIT: Duration = Duration::from_millis(50);

pub struct Scrubbed {
    source: Incoming,
    pub scrubber: Scrubber,
    body_format: BodyFormat,
    /// The scrubber's count before the body, while the body can still be compressed again.
    hits_before_recoding: Option<usize>,
    window: Option<Window>,
    /// The window's last bytes. They are held until the trailing margin has been read, so that the
    /// connection can be reused.
    window_end: Bytes,
    /// Bytes received but not yet scrubbed.
    input: Bytes,
    source_ended: bool,
    trailers: Option<HeaderMap>,
    /// What to end with, after the bytes that are already checked.
    failure: Option<Ending>,
    finished: bool,
}

enum BodyFormat {
    Plain,
    Grpc(Messages),
    Scanned(Box<Scan>),
    Recoded(Box<Recoder>),
}

impl Scrubbed {
    /// Refuses a body that cannot be decoded, since it could hide the request's secret.
    pub fn new(
        scrubber: Scrubber,
        ranged: &Ranged,
        head: &mut Parts,
        source: Incoming,
    ) -> Result<Self, Refusal> {
        let has_start =
            head.status != StatusCode::PARTIAL_CONTENT || range::is_from_start(&head.headers);
        let window = ranged.window(head)?;
        let finished = source.is_end_stream();
        let codings = if finished {
            Some(Vec::new())
        } else {
            coding::of(&head.headers)
        };
        let body_format = match codings {
            Some(none) if none.is_empty() && grpc::is_grpc(&head.headers) => {
                BodyFormat::Grpc(Messages::default())
            }
            Some(none) if none.is_empty() => BodyFormat::Plain,
            Some(codings) if has_start => BodyFormat::Scanned(Box::new(Scan::new(codings))),
            // We never offer such a coding, so it belongs to a stored file, and the agent did not
            // choose it to hide an echo.
            _ if !scrubber.has_own_secret() => BodyFormat::Plain,
            _ => return Err(withheld(Ending::ReplyUnreadable)),
        };
        Ok(Self {
            source,
            hits_before_recoding: (head.status != StatusCode::PARTIAL_CONTENT && window.is_none())
                .then_some(scrubber.hits),
            scrubber,
            body_format,
            window,
            window_end: Bytes::new(),
            input: Bytes::new(),
            source_ended: false,
            trailers: None,
            failure: None,
            finished,
        })
    }

    pub fn is_compressed(&self) -> bool {
        matches!(self.body_format, BodyFormat::Scanned(_))
    }

    /// Checks the start of a compressed body, and makes `head` fit what will be sent.
    pub async fn look_ahead(&mut self, head: &mut Parts) -> Result<(), Refusal> {
        let kind = head.headers.get(CONTENT_TYPE);
        let patience = match self.source.size_hint().exact() {
            _ if kind.is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream")) => {
                Duration::ZERO
            }
            Some(length) if length <= LOOKAHEAD_BYTES as u64 => WHOLE_BODY_WAIT,
            _ => START_WAIT,
        };
        let mut deadline = std::pin::pin!(sleep(patience));
        std::future::poll_fn(|context| {
            while self.failure.is_none() {
                ready!(self.poll_scan(context));
                let is_due = matches!(&self.body_format, BodyFormat::Scanned(scan) if scan.held_bytes() < LOOKAHEAD_BYTES);
                if !is_due || self.source_ended || self.failure.is_some() {
                    break;
                }
                if self.poll_source(context).is_pending() {
                    return if patience.is_zero() { Poll::Ready(()) } else { deadline.as_mut().poll(context) };
                }
            }
            Poll::Ready(())
        })
        .await;

        if matches!(self.body_format, BodyFormat::Recoded(_)) {
            super::remove_digests(&mut head.headers);
            head.headers.remove("repr-digest");
            head.headers.remove(CONTENT_LENGTH);
        } else if head.headers.contains_key(CONTENT_LENGTH) {
            self.hits_before_recoding = None;
        }
        match self.failure {
            // A range may end before the trouble starts.
            Some(failure) if failure != Ending::ReplyCutOff && self.window.is_none() => {
                Err(withheld(failure))
            }
            _ => Ok(()),
        }
    }

    fn poll_source(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let Ok(frame) = ready!(Pin::new(&mut self.source).poll_frame(context)).transpose() else {
            self.failure = Some(Ending::ReplyCutOff);
            return Poll::Ready(());
        };
        self.source_ended = self.source.is_end_stream();
        match (frame.map(Frame::into_data), &mut self.body_format) {
            (Some(Ok(data)), BodyFormat::Scanned(scan)) => scan.push(data),
            (Some(Ok(data)), BodyFormat::Recoded(recoder)) => recoder.decoder.push(data),
            (Some(Ok(data)), _) => self.input = data,
            (other, _) => {
                self.trailers = other.and_then(|frame| frame.err()?.into_trailers().ok());
                self.source_ended = true;
            }
        }
        Poll::Ready(())
    }

    /// Checks what has arrived of a compressed body. On an echo, starts again as a recoder if it can.
    fn poll_scan(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let BodyFormat::Scanned(scan) = &mut self.body_format else {
            return Poll::Ready(());
        };
        let Err(failure) = ready!(scan.poll_check(context, &mut self.scrubber, self.source_ended))
        else {
            return Poll::Ready(());
        };
        if let (Ending::EchoCutOff, Some(hits)) = (failure, self.hits_before_recoding)
            && let Some(so_far) = scan.take_from_start()
        {
            let mut recoder = Recoder::new(&scan.codings);
            recoder.decoder.push(so_far);
            self.body_format = BodyFormat::Recoded(Box::new(recoder));
            self.scrubber.rewind(hits);
        } else {
            self.failure = Some(failure);
        }
        Poll::Ready(())
    }

    /// Scrubs a bounded amount of input, or finishes once the source has ended. None means that
    /// more input is needed.
    fn poll_step(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Ending>> {
        if self.failure.is_none() {
            ready!(self.poll_scan(context));
        }
        let is_last = self.source_ended && self.failure.is_none();
        let may_end_early = self
            .window
            .as_ref()
            .is_some_and(|window| window.may_end_early);
        let output = match &mut self.body_format {
            BodyFormat::Scanned(scan) => {
                Some(scan.take_clean()).filter(|clean| is_last || !clean.is_empty())
            }
            BodyFormat::Recoded(recoder) => {
                match ready!(recoder.poll_recode(context, &mut self.scrubber, is_last))? {
                    None if is_last => Some(recoder.finish(&mut self.scrubber)?),
                    None => None,
                    more => return Poll::Ready(Ok(more)),
                }
            }
            BodyFormat::Grpc(messages) if !self.input.is_empty() => {
                let (piece, ends_message) = messages.take(&mut self.input)?;
                return Poll::Ready(Ok(Some(self.scrubber.push(piece, ends_message))));
            }
            _ if self.input.is_empty() && !is_last => None,
            _ if is_last && may_end_early => Some(
                self.scrubber
                    .push_truncated(std::mem::take(&mut self.input)),
            ),
            _ => Some(self.scrubber.push(std::mem::take(&mut self.input), is_last)),
        };
        self.finished = is_last;
        Poll::Ready(match (output, self.failure) {
            (None, Some(_))
                if self
                    .window
                    .as_ref()
                    .is_some_and(|window| window.remaining == 0) =>
            {
                self.finished = true;
                Ok(Some(Bytes::new()))
            }
            (None, Some(failure)) => Err(failure),
            (output, _) => Ok(output),
        })
    }

    /// The part of `output` that is inside the range that the agent asked for.
    fn trim(&mut self, output: Bytes) -> Result<Bytes, Ending> {
        let Some(window) = &mut self.window else {
            return Ok(output);
        };
        let wanted = window.take(output);
        if window.remaining > 0 {
            return if self.finished {
                Err(Ending::ReplyCutOff)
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

fn withheld(cause: Ending) -> Refusal {
    match cause {
        Ending::Refused(_) => Limit::Decoders.refusal(),
        _ => Code::UpstreamUnreachable.because(
            "The reply has a Content-Encoding that cannot be checked for the credential, so it was \
             withheld. Ask for gzip or none, or have an operator set `scrub: false` on the rule.",
        ),
    }
}

impl Body for Scrubbed {
    type Data = Bytes;
    type Error = Ending;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Ending>>> {
        let this = self.get_mut();
        while !this.finished {
            match ready!(this.poll_step(context))?
                .map(|output| this.trim(output))
                .transpose()?
            {
                Some(output) if output.is_empty() => {}
                Some(output) => return Poll::Ready(Some(Ok(Frame::data(output)))),
                None => ready!(this.poll_source(context)),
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
        let buffered = match &self.body_format {
            BodyFormat::Recoded(_) => return SizeHint::default(),
            BodyFormat::Scanned(scan) => scan.held_bytes(),
            BodyFormat::Plain | BodyFormat::Grpc(_) => {
                self.input.len() + self.scrubber.held_bytes()
            }
        };
        let unread = self.source.size_hint().exact();
        unread
            .map(|unread| SizeHint::with_exact(unread.saturating_add(buffered as u64)))
            .unwrap_or_default()
    }
}
