//! Content codings, by their names and by their first bytes.

use encoding_rs::Encoding;
use http::HeaderMap;
use http::header::CONTENT_ENCODING;

use crate::proxy::headers;

/// A stored archive that is compressed again in transit has two.
const MAX_LAYERS: usize = 4;
/// What misconfigured servers and stores say of a body that is not compressed, besides its charset.
const NO_CODING: [&str; 14] = [
    "7bit",
    "8bit",
    "application/json",
    "aws-chunked",
    "binary",
    "chunked",
    "identity",
    "json",
    "none",
    "null",
    "plain",
    "raw",
    "text",
    "text/plain",
];

#[derive(Clone, Copy, PartialEq)]
pub enum Coding {
    Gzip,
    Deflate,
    Brotli,
    Zstd,
}

/// What a stream turns out to be, whatever its coding is called.
#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Gzip,
    Zlib,
    RawDeflate,
    Brotli,
    Zstd,
    Plain,
}

/// A body's codings, the outermost first. None if they cannot be decoded.
pub fn of(headers: &HeaderMap) -> Option<Vec<Coding>> {
    let mut codings = Vec::new();
    for word in headers::words(headers, &CONTENT_ENCODING) {
        let name = without_parameters(word);
        let is_ignored = || {
            NO_CODING
                .iter()
                .any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
                || Encoding::for_label(name).is_some()
        };
        match Coding::named(name) {
            Some(coding) => codings.push(coding),
            None if is_ignored() => {}
            None => return None,
        }
    }
    codings.reverse();
    (codings.len() <= MAX_LAYERS).then_some(codings)
}

fn without_parameters(word: &[u8]) -> &[u8] {
    word.split(|&byte| byte == b';')
        .next()
        .unwrap_or_default()
        .trim_ascii()
}

/// Whether a word of `Accept-Encoding` names something that we can read.
pub fn is_readable(word: &[u8]) -> bool {
    let name = without_parameters(word);
    Coding::named(name).is_some() || name.eq_ignore_ascii_case(b"identity")
}

pub fn has_large_window(word: &[u8]) -> bool {
    matches!(
        Coding::named(without_parameters(word)),
        Some(Coding::Brotli | Coding::Zstd)
    )
}

impl Coding {
    pub fn named(name: &[u8]) -> Option<Self> {
        let names = [
            ("gzip", Self::Gzip),
            ("x-gzip", Self::Gzip),
            ("deflate", Self::Deflate),
            ("br", Self::Brotli),
            ("zstd", Self::Zstd),
        ];
        names
            .into_iter()
            .find(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes()))
            .map(|(_, coding)| coding)
    }

    /// The format of a stream that begins with `start`, or of what follows a first stream.
    pub fn format(self, start: [u8; 2], is_first: bool) -> Format {
        let is_zlib = start[0] & 0x8f == 8
            && start[1] & 0x20 == 0
            && u16::from_be_bytes(start).is_multiple_of(31);
        match (self, start) {
            (Self::Brotli, _) if is_first => Format::Brotli,
            (_, [0x1f, 0x8b]) => Format::Gzip,
            // The second is a skippable frame.
            (_, [0x28, 0xb5]) | (Self::Zstd, [0x50..=0x5f, 0x2a]) => Format::Zstd,
            (Self::Gzip | Self::Deflate, _) if is_first && is_zlib => Format::Zlib,
            (Self::Deflate, _) if is_first => Format::RawDeflate,
            _ => Format::Plain,
        }
    }
}
