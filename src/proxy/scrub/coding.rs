//! Decompresses a body, scrubs it, and compresses it again in the same coding.

use std::io;

use bytes::{Buf, Bytes};
use compression_codecs::core::Level;
use compression_codecs::core::util::{PartialBuffer, WriteBuffer};
use compression_codecs::{self as codecs, DecodeV2, EncodeV2};

use super::Scrubber;

/// The most that is decompressed at once, so that a bomb costs no more memory than any other body.
const STEP_BYTES: usize = 32 * 1024;
/// 8 MiB, the largest window that RFC 9659 allows zstd in HTTP.
const ZSTD_WINDOW_LOG: u32 = 23;

#[derive(Clone, Copy, PartialEq)]
enum Coding {
    Gzip,
    Deflate,
    Brotli,
    Zstd,
}

pub struct Recoder {
    coding: Coding,
    /// Created at the first byte, which shows whether `deflate` is zlib-wrapped or raw.
    codecs: Option<(Box<dyn DecodeV2 + Send>, Box<dyn EncodeV2 + Send>)>,
    /// Whether the last step filled its buffer, so that the decoder may have more.
    has_more: bool,
    /// Whether the input so far ends where a compressed stream does.
    is_whole: bool,
}

impl Recoder {
    pub fn new(name: &[u8]) -> Option<Self> {
        parse(name).map(|coding| Self {
            coding,
            codecs: None,
            has_more: false,
            is_whole: false,
        })
    }

    /// Recodes some of `input`, and flushes the output so that no streamed event is delayed. None
    /// means that more input is needed.
    pub fn recode(
        &mut self,
        input: &mut Bytes,
        scrubber: &mut Scrubber,
    ) -> io::Result<Option<Bytes>> {
        if input.is_empty() && !self.has_more {
            return Ok(None);
        }
        let (decoder, encoder) = self.codecs.get_or_insert_with(|| {
            codecs_for(self.coding, input.first().copied().unwrap_or_default())
        });
        if self.is_whole {
            // gzip and zstd streams may follow one another.
            decoder.reinit()?;
        }
        let mut plain = vec![0; STEP_BYTES];
        let mut from = PartialBuffer::new(&input[..]);
        let mut to = WriteBuffer::new_initialized(&mut plain);
        self.is_whole = match decoder.decode(&mut from, &mut to) {
            Ok(ended) => ended && decoder.finish(&mut to)?,
            // A decoder with no more output reports an error on empty input. A real fault shows up
            // in `finish`.
            Err(_) if input.is_empty() => false,
            Err(error) => return Err(error),
        };
        let taken = from.written_len();
        let made = to.written_len();
        if taken + made == 0 && !input.is_empty() && !self.is_whole {
            return Err(io::Error::other("the compressed body cannot be read"));
        }
        self.has_more = made == STEP_BYTES && !self.is_whole;
        input.advance(taken);
        plain.truncate(made);
        encode(&mut **encoder, &scrubber.push(plain.into(), false), false).map(Some)
    }

    pub fn finish(&mut self, scrubber: &mut Scrubber) -> io::Result<Bytes> {
        match &mut self.codecs {
            None => Ok(Bytes::new()),
            Some((_, encoder)) if self.is_whole => {
                encode(&mut **encoder, &scrubber.push(Bytes::new(), true), true)
            }
            Some(_) => Err(io::Error::other("the compressed body is cut off")),
        }
    }
}

pub fn is_known(name: &[u8]) -> bool {
    parse(name).is_some() || name.eq_ignore_ascii_case(b"identity")
}

fn parse(name: &[u8]) -> Option<Coding> {
    let names = [
        ("gzip", Coding::Gzip),
        ("x-gzip", Coding::Gzip),
        ("deflate", Coding::Deflate),
        ("br", Coding::Brotli),
        ("zstd", Coding::Zstd),
    ];
    names
        .into_iter()
        .find(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes()))
        .map(|(_, coding)| coding)
}

/// The fastest settings, since the next hop is usually loopback.
fn codecs_for(
    coding: Coding,
    first_byte: u8,
) -> (Box<dyn DecodeV2 + Send>, Box<dyn EncodeV2 + Send>) {
    match coding {
        Coding::Gzip => (
            Box::new(codecs::GzipDecoder::new()),
            Box::new(codecs::GzipEncoder::new(Level::Fastest.into())),
        ),
        Coding::Deflate if first_byte & 0x8f == 8 => (
            Box::new(codecs::ZlibDecoder::new()),
            Box::new(codecs::ZlibEncoder::new(Level::Fastest.into())),
        ),
        Coding::Deflate => (
            Box::new(codecs::DeflateDecoder::new()),
            Box::new(codecs::DeflateEncoder::new(Level::Fastest.into())),
        ),
        Coding::Brotli => {
            let settings = codecs::brotli::params::EncoderParams::default()
                .quality(Level::Precise(2))
                .window_size(16);
            (
                Box::new(codecs::BrotliDecoder::new()),
                Box::new(codecs::BrotliEncoder::new(settings)),
            )
        }
        Coding::Zstd => {
            let limit = codecs::zstd::params::DParameter::window_log_max(ZSTD_WINDOW_LOG);
            (
                Box::new(codecs::ZstdDecoder::new_with_params(&[limit])),
                Box::new(codecs::ZstdEncoder::new(1)),
            )
        }
    }
}

fn encode(encoder: &mut dyn EncodeV2, plain: &[u8], is_last: bool) -> io::Result<Bytes> {
    let mut from = PartialBuffer::new(plain);
    let mut encoded = Vec::new();
    let mut scratch = [0; 8192];
    let mut is_done = plain.is_empty() && !is_last;
    while !is_done {
        let mut to = WriteBuffer::new_initialized(&mut scratch);
        match (from.unwritten().is_empty(), is_last) {
            (false, _) => encoder.encode(&mut from, &mut to)?,
            (true, false) => is_done = encoder.flush(&mut to)?,
            (true, true) => is_done = encoder.finish(&mut to)?,
        }
        encoded.extend_from_slice(to.written());
    }
    Ok(encoded.into())
}
