//! Ranged requests. A secret fetched in pieces would never be seen whole, so the upstream is asked
//! for a margin on each side. The margins are scrubbed with the rest, and then cut off.

use bytes::{Buf, Bytes};
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, RANGE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, request, response};
use hyper::ext::ReasonPhrase;

use super::coding;
use crate::refusal::{Code, Refusal};

/// Two of zstd's blocks, each of which decodes only when it is whole.
const COMPRESSED_MARGIN: u64 = 256 * 1024;

/// Azure's and old Apache's names for `Range`. They take precedence over it.
static RANGE_ALIASES: [HeaderName; 2] = [
    HeaderName::from_static("x-ms-range"),
    HeaderName::from_static("request-range"),
];

/// How a request's range was rewritten.
pub enum Ranged {
    No,
    Widened {
        asked: ByteRange,
        margin: u64,
    },
    /// Passed on as it was, since it is in another unit or belongs to an upload.
    Unchanged,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ByteRange {
    From { first: u64, last: Option<u64> },
    Suffix(u64),
}

/// The part of a reply's body that the agent asked for.
pub struct Window {
    skip: u64,
    pub remaining: u64,
    /// Whether the server may have stopped short of the file's end, in the middle of an echo.
    pub may_end_early: bool,
}

pub fn is_requested(headers: &HeaderMap) -> bool {
    headers.contains_key(RANGE) || RANGE_ALIASES.iter().any(|name| headers.contains_key(name))
}

/// Widens the requested range by `margin`, the length of the longest echo, on each side.
pub fn widen(head: &mut request::Parts, margin: u64) -> Ranged {
    if !is_requested(&head.headers) || head.method == Method::HEAD {
        return Ranged::No;
    }
    let names: Vec<_> = RANGE_ALIASES
        .iter()
        .chain([&RANGE])
        .filter(|name| head.headers.contains_key(*name))
        .cloned()
        .collect();
    let mut lines = head.headers.get_all(&names[0]).iter();
    let text = lines
        .next()
        .and_then(|line| line.to_str().ok())
        .unwrap_or_default()
        .to_ascii_lowercase();
    let is_read = matches!(head.method.as_str(), "GET" | "POST" | "QUERY");
    if !is_read || !text.contains("bytes") {
        return Ranged::Unchanged;
    }
    let asked = ByteRange::parse(&text).filter(|_| lines.next().is_none());
    let widened = asked.and_then(|asked| HeaderValue::try_from(asked.with_margin(margin)).ok());
    for name in names {
        match &widened {
            Some(widened) => head.headers.insert(name, widened.clone()),
            // Drop multiple or malformed ranges. A server may always answer those with the whole
            // body.
            None => head.headers.remove(name),
        };
    }
    asked.map_or(Ranged::No, |asked| Ranged::Widened { asked, margin })
}

impl ByteRange {
    fn parse(text: &str) -> Option<Self> {
        let (first, last) = text.trim().strip_prefix("bytes=")?.trim().split_once('-')?;
        match (first, last) {
            ("", length) => length.parse().ok().map(Self::Suffix),
            (first, "") => Some(Self::From {
                first: first.parse().ok()?,
                last: None,
            }),
            (first, last) => {
                let first = first.parse().ok()?;
                let last = last.parse().ok()?;
                (first <= last).then_some(Self::From {
                    first,
                    last: Some(last),
                })
            }
        }
    }

    fn with_margin(self, margin: u64) -> String {
        // Servers parse these as signed numbers.
        let beyond = |position: u64| position.saturating_add(margin).min(i64::MAX as u64);
        match self {
            Self::From { first, last: None } => format!("bytes={}-", first.saturating_sub(margin)),
            Self::From {
                first,
                last: Some(last),
            } => {
                format!("bytes={}-{}", first.saturating_sub(margin), beyond(last))
            }
            Self::Suffix(length) => format!("bytes=-{}", beyond(length)),
        }
    }
}

/// A reply's `Content-Range`.
struct ContentRange {
    first: u64,
    last: u64,
    total: Option<u64>,
}

impl ContentRange {
    fn of(headers: &HeaderMap) -> Option<Self> {
        let text = headers
            .get(CONTENT_RANGE)?
            .to_str()
            .ok()?
            .to_ascii_lowercase();
        let (range, total) = text
            .strip_prefix("bytes")?
            .trim_start_matches([' ', '='])
            .split_once('/')?;
        let (first, last) = range.split_once('-')?;
        let part = Self {
            first: first.parse().ok()?,
            last: last.parse().ok()?,
            total: total.parse().ok(),
        };
        (part.first <= part.last && part.last < part.total.unwrap_or(u64::MAX)).then_some(part)
    }
}

pub fn is_from_start(headers: &HeaderMap) -> bool {
    ContentRange::of(headers).is_some_and(|part| part.first == 0)
}

impl Ranged {
    /// If `reply` is a piece of a compressed file, which cannot be decoded alone, makes `request` ask
    /// for the file from its start. Returns whether it did.
    pub fn restart_if_compressed<B>(
        &self,
        request: &mut request::Parts,
        reply: &Response<B>,
    ) -> bool {
        let Self::Widened { asked, margin } = *self else {
            return false;
        };
        let headers = reply.headers();
        let is_whole = |part: ContentRange| part.first == 0 && part.total == Some(part.last + 1);
        if request.method != Method::GET
            || reply.status() != StatusCode::PARTIAL_CONTENT
            || coding::of(headers).is_none_or(|codings| codings.is_empty())
            || ContentRange::of(headers).is_none_or(is_whole)
        {
            return false;
        }
        let last = match asked {
            ByteRange::From { last, .. } => last,
            ByteRange::Suffix(_) => None,
        };
        let range = ByteRange::From { first: 0, last }.with_margin(margin + COMPRESSED_MARGIN);
        let Ok(range) = HeaderValue::try_from(range) else {
            return false;
        };
        for name in RANGE_ALIASES.iter().chain([&RANGE]) {
            if let Some(value) = request.headers.get_mut(name) {
                *value = range.clone();
            }
        }
        true
    }
    /// Rewrites `head` to describe the range that the agent asked for. None if the whole body is to
    /// be forwarded.
    pub fn window(&self, head: &mut response::Parts) -> Result<Option<Window>, Refusal> {
        let is_partial = head.status == StatusCode::PARTIAL_CONTENT;
        if matches!(self, Self::No) || !head.status.is_success() {
            return Ok(None);
        }
        let kind = head
            .headers
            .get(CONTENT_TYPE)
            .map_or(&[][..], HeaderValue::as_bytes);
        let has_many_parts = kind.starts_with(b"multipart/byteranges");
        match (self, ContentRange::of(&head.headers)) {
            // A server that ignores the range may still send a `Content-Range` for the whole body.
            (_, Some(part))
                if !is_partial && part.first == 0 && part.total == Some(part.last + 1) =>
            {
                Ok(None)
            }
            (Self::Widened { asked, margin }, Some(part)) => {
                narrow_to_asked(head, *asked, *margin, &part).map(Some)
            }
            (Self::Widened { .. }, None) if is_partial => Err(withheld()),
            (Self::Unchanged, part) if is_partial && (part.is_some() || has_many_parts) => {
                Err(withheld())
            }
            _ => Ok(None),
        }
    }
}

fn narrow_to_asked(
    head: &mut response::Parts,
    asked: ByteRange,
    margin: u64,
    part: &ContentRange,
) -> Result<Window, Refusal> {
    let end = part.total.unwrap_or(part.last + 1);
    let (first, last) = match asked {
        ByteRange::From { first, last } => (first, last.unwrap_or(u64::MAX)),
        ByteRange::Suffix(length) => (end.saturating_sub(length), u64::MAX),
    };
    super::remove_digests(&mut head.headers);
    if first >= end {
        head.status = StatusCode::RANGE_NOT_SATISFIABLE;
        head.extensions.remove::<ReasonPhrase>();
        return set_range_headers(
            head,
            &format!("bytes */{end}"),
            Window {
                skip: 0,
                remaining: 0,
                may_end_early: false,
            },
        );
    }
    // A server may send less than was asked. The margin then comes out of the agent's part.
    let last_checked = if part.last + 1 == end {
        Some(part.last)
    } else {
        part.last.checked_sub(margin)
    };
    let last = last_checked
        .map(|checked| checked.min(last))
        .filter(|last| *last >= first);
    let last = last
        .filter(|_| part.first <= first.saturating_sub(margin))
        .ok_or_else(withheld)?;
    let total = part.total.map_or("*".to_owned(), |total| total.to_string());
    let window = Window {
        skip: first - part.first,
        remaining: last - first + 1,
        may_end_early: part.total.is_none(),
    };
    set_range_headers(head, &format!("bytes {first}-{last}/{total}"), window)
}

fn set_range_headers(
    head: &mut response::Parts,
    range: &str,
    window: Window,
) -> Result<Window, Refusal> {
    head.headers
        .insert(CONTENT_RANGE, range.try_into().map_err(|_| withheld())?);
    head.headers.insert(CONTENT_LENGTH, window.remaining.into());
    Ok(window)
}

fn withheld() -> Refusal {
    Code::UpstreamUnreachable.because(
        "The reply is a range that cannot be checked for the credential, so it was withheld. Ask \
         for one range of bytes with GET, or have an operator set `scrub: false` on the rule.",
    )
}

impl Window {
    /// The part of the body's next `piece` that is inside the window.
    pub fn take(&mut self, mut piece: Bytes) -> Bytes {
        let skipped = self.skip.min(piece.len() as u64);
        piece.advance(skipped as usize);
        self.skip -= skipped;
        piece.truncate(self.remaining.min(piece.len() as u64) as usize);
        self.remaining -= piece.len() as u64;
        piece
    }
}
