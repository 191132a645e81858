//! The decoder of one compressed stream, and how much memory it needs.

use std::io;

use brotli::enc::StandardAlloc;
use brotli::{BrotliDecompressStream, BrotliResult};
use compression_codecs::core::util::{PartialBuffer, WriteBuffer};
use compression_codecs::{DecodeV2, DeflateDecoder, GzipDecoder, ZlibDecoder};
use zstd::zstd_safe::{DCtx, DParameter, InBuffer, OutBuffer};

use super::budget::MAX_SMALL_BYTES;
use super::coding::Format;

/// Its window of 32 KiB, and its tables.
const DEFLATE_BYTES: usize = 48 * 1024;
/// Up to this much brotli input or zstd output, a stream is charged for less than its whole window.
const SMALL_STREAM_BYTES: usize = 256 * 1024;
const BROTLI_TABLE_BYTES: usize = 64 * 1024;
const ZSTD_CONTEXT_BYTES: usize = 128 * 1024;
/// 8 MiB, the largest window that RFC 9659 allows zstd in HTTP.
const ZSTD_WINDOW_LOG: u32 = 23;

type BrotliState = brotli::BrotliState<StandardAlloc, StandardAlloc, StandardAlloc>;

pub enum Codec {
    Plain,
    Deflate(Box<dyn DecodeV2 + Send>),
    Brotli(Box<Brotli>),
    Zstd(Zstd),
}

pub struct Progress {
    pub taken: usize,
    pub made: usize,
    pub is_whole: bool,
}

/// brotli allocates its window without asking. If there is no room for that, the decoder is dropped,
/// and later brought back to where it was from the input that it has had.
pub struct Brotli {
    state: BrotliState,
    /// The most that its window has taken. For a large stream, the most that it can.
    window_bytes: usize,
    is_large: bool,
    /// All the input so far, until the stream is large and has its room.
    history: Vec<u8>,
    made: usize,
    /// After a rewind: how much history to feed again, and how much output to drop.
    to_replay: usize,
    to_drop: usize,
}

pub struct Zstd {
    context: DCtx<'static>,
    /// What completes the present block. Taking no more lets the caller know where blocks end.
    wanted: usize,
    made: usize,
}

impl Codec {
    pub fn new(format: Format) -> io::Result<Self> {
        Ok(match format {
            Format::Plain => Self::Plain,
            Format::Gzip => Self::Deflate(Box::new(GzipDecoder::new())),
            Format::Zlib => Self::Deflate(Box::new(ZlibDecoder::new())),
            Format::RawDeflate => Self::Deflate(Box::new(DeflateDecoder::new())),
            Format::Brotli => Self::Brotli(Box::new(Brotli {
                state: brotli_state(),
                window_bytes: 0,
                is_large: false,
                history: Vec::new(),
                made: 0,
                to_replay: 0,
                to_drop: 0,
            })),
            Format::Zstd => {
                let mut context = DCtx::try_create().ok_or(io::ErrorKind::OutOfMemory)?;
                context
                    .set_parameter(DParameter::WindowLogMax(ZSTD_WINDOW_LOG))
                    .map_err(unreadable)?;
                Self::Zstd(Zstd {
                    context,
                    wanted: 1,
                    made: 0,
                })
            }
        })
    }

    pub fn needed_bytes(&self) -> usize {
        match self {
            Self::Plain => 0,
            Self::Deflate(_) => DEFLATE_BYTES,
            Self::Brotli(brotli) if brotli.is_large => BROTLI_TABLE_BYTES + brotli.window_bytes,
            Self::Brotli(brotli) => {
                BROTLI_TABLE_BYTES + brotli.window_bytes + brotli.history.len().next_power_of_two()
            }
            Self::Zstd(zstd) if zstd.made > SMALL_STREAM_BYTES => zstd.context.sizeof(),
            // The rest of its window is allocated, but not yet touched.
            Self::Zstd(zstd) => {
                (ZSTD_CONTEXT_BYTES + 2 * zstd.made.next_power_of_two()).min(MAX_SMALL_BYTES)
            }
        }
    }

    /// Whether it holds input of which it has not yet given the output, after `progress`.
    pub fn holds_input(&self, progress: &Progress) -> Option<bool> {
        match self {
            Self::Zstd(_) if progress.made > 0 || progress.is_whole => Some(false),
            Self::Zstd(_) => (progress.taken > 0).then_some(true),
            _ => Some(false),
        }
    }

    /// Frees its memory until it is next used. False if it cannot.
    pub fn shrink(&mut self) -> bool {
        let Self::Brotli(brotli) = self else {
            return false;
        };
        if brotli.history.is_empty() {
            return false;
        }
        brotli.state = brotli_state();
        brotli.to_replay = brotli.history.len();
        brotli.to_drop = brotli.made;
        true
    }

    /// Whether it has work to do even with no new input.
    pub fn is_replaying(&self) -> bool {
        matches!(self, Self::Brotli(brotli) if brotli.to_replay + brotli.to_drop > 0)
    }

    pub fn decode(&mut self, input: &[u8], output: &mut [u8]) -> io::Result<Progress> {
        match self {
            Self::Plain => {
                let taken = input.len().min(output.len());
                output[..taken].copy_from_slice(&input[..taken]);
                Ok(Progress {
                    taken,
                    made: taken,
                    is_whole: false,
                })
            }
            Self::Deflate(decoder) => decode_deflate(&mut **decoder, input, output),
            Self::Brotli(brotli) => brotli.decode(input, output),
            Self::Zstd(zstd) => zstd.decode(input, output),
        }
    }
}

fn decode_deflate(
    decoder: &mut dyn DecodeV2,
    input: &[u8],
    output: &mut [u8],
) -> io::Result<Progress> {
    let mut from = PartialBuffer::new(input);
    let mut to = WriteBuffer::new_initialized(output);
    let is_whole = match decoder.decode(&mut from, &mut to) {
        Ok(ended) => ended,
        // With no more output to give, it reports an error on empty input.
        Err(_) if input.is_empty() => false,
        Err(error) => return Err(error),
    };
    Ok(Progress {
        taken: from.written_len(),
        made: to.written_len(),
        is_whole,
    })
}

impl Brotli {
    fn decode(&mut self, input: &[u8], output: &mut [u8]) -> io::Result<Progress> {
        if self.to_replay + self.to_drop > 0 {
            return self.replay(output);
        }
        if self.is_large {
            self.history = Vec::new();
        }
        let input = &input[..input.len().min(output.len())];
        let progress = run_brotli(&mut self.state, input, output)?;
        if !self.is_large {
            self.history.extend_from_slice(&input[..progress.taken]);
            self.made += progress.made;
            let largest = 1 << self.state.window_bits.min(24);
            self.is_large = self.ring_bytes() >= largest || self.history.len() > SMALL_STREAM_BYTES;
            self.window_bytes = if self.is_large {
                largest
            } else {
                self.ring_bytes()
            };
        }
        Ok(progress)
    }

    fn replay(&mut self, output: &mut [u8]) -> io::Result<Progress> {
        let input = &self.history[self.history.len() - self.to_replay..];
        let mut progress = run_brotli(&mut self.state, input, output)?;
        if progress.taken + progress.made == 0 {
            return Err(io::ErrorKind::InvalidData.into());
        }
        self.to_replay -= std::mem::take(&mut progress.taken);
        let dropped = self.to_drop.min(progress.made);
        output.copy_within(dropped..progress.made, 0);
        self.to_drop -= dropped;
        progress.made -= dropped;
        self.made += progress.made;
        Ok(progress)
    }

    fn ring_bytes(&self) -> usize {
        self.state.ringbuffer_size.unsigned_abs() as usize
    }
}

/// Strict, because the large-window extension can ask for 1 GiB.
fn brotli_state() -> BrotliState {
    BrotliState::new_strict(
        StandardAlloc::default(),
        StandardAlloc::default(),
        StandardAlloc::default(),
    )
}

fn run_brotli(state: &mut BrotliState, input: &[u8], output: &mut [u8]) -> io::Result<Progress> {
    let mut taken = 0;
    let mut made = 0;
    let result = BrotliDecompressStream(
        &mut input.len(),
        &mut taken,
        input,
        &mut output.len(),
        &mut made,
        output,
        &mut 0,
        state,
    );
    match result {
        BrotliResult::ResultFailure => Err(io::ErrorKind::InvalidData.into()),
        result => Ok(Progress {
            taken,
            made,
            is_whole: matches!(result, BrotliResult::ResultSuccess),
        }),
    }
}

impl Zstd {
    fn decode(&mut self, input: &[u8], output: &mut [u8]) -> io::Result<Progress> {
        let mut from = InBuffer::around(&input[..input.len().min(self.wanted)]);
        let mut to = OutBuffer::around(output);
        self.wanted = self
            .context
            .decompress_stream(&mut to, &mut from)
            .map_err(unreadable)?;
        self.made = self.made.saturating_add(to.pos());
        Ok(Progress {
            taken: from.pos(),
            made: to.pos(),
            is_whole: self.wanted == 0,
        })
    }
}

fn unreadable(_zstd_code: usize) -> io::Error {
    io::ErrorKind::InvalidData.into()
}
