//! Masks an echo in a compressed body: decodes it, scrubs it, and compresses it again.

use std::io;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use compression_codecs::core::Level;
use compression_codecs::core::util::{PartialBuffer, WriteBuffer};
use compression_codecs::{self as codecs, EncodeV2};

use super::Scrubber;
use super::coding::{Coding, Format};
use super::decoder::Decoder;
use crate::proxy::ending::Ending;

/// About what the largest of the encoders takes.
const ENCODER_BYTES: usize = 1536 * 1024;

type Encoder = Box<dyn EncodeV2 + Send>;

pub struct Recoder {
    pub(super) decoder: Decoder,
    /// The innermost first. Created once the body's formats are known.
    encoders: Option<Vec<Encoder>>,
}

impl Recoder {
    pub fn new(codings: &[Coding]) -> Self {
        Self {
            decoder: Decoder::new(codings, ENCODER_BYTES),
            encoders: None,
        }
    }

    /// Recodes some of the input, and flushes so that no streamed event is delayed. None means that
    /// more input is needed.
    pub fn poll_recode(
        &mut self,
        context: &mut Context<'_>,
        scrubber: &mut Scrubber,
        is_last: bool,
    ) -> Poll<Result<Option<Bytes>, Ending>> {
        let plain = ready!(self.decoder.poll_step(context, is_last))?;
        Poll::Ready(
            plain
                .map(|plain| self.encode(scrubber.push(plain, false), false))
                .transpose(),
        )
    }

    pub fn finish(&mut self, scrubber: &mut Scrubber) -> Result<Bytes, Ending> {
        if !self.decoder.is_whole() {
            return Err(Ending::ReplyUnreadable);
        }
        self.encode(scrubber.push(Bytes::new(), true), true)
    }

    fn encode(&mut self, plain: Bytes, is_last: bool) -> Result<Bytes, Ending> {
        if self.encoders.is_none() {
            let formats = self.decoder.formats();
            self.encoders =
                formats.map(|formats| formats.into_iter().rev().filter_map(encoder_for).collect());
        }
        let mut encoders = self.encoders.iter_mut().flatten();
        encoders
            .try_fold(plain, |bytes, encoder| {
                encode(&mut **encoder, &bytes, is_last)
            })
            .or(Err(Ending::ReplyUnreadable))
    }
}

/// The fastest settings, since the next hop is usually loopback.
fn encoder_for(format: Format) -> Option<Encoder> {
    Some(match format {
        Format::Plain => return None,
        Format::Gzip => Box::new(codecs::GzipEncoder::new(Level::Fastest.into())),
        Format::Zlib => Box::new(codecs::ZlibEncoder::new(Level::Fastest.into())),
        Format::RawDeflate => Box::new(codecs::DeflateEncoder::new(Level::Fastest.into())),
        Format::Brotli => {
            let settings = codecs::brotli::params::EncoderParams::default()
                .quality(Level::Precise(2))
                .window_size(16);
            Box::new(codecs::BrotliEncoder::new(settings))
        }
        Format::Zstd => Box::new(codecs::ZstdEncoder::new(1)),
    })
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
