//! The stream under an HTTP/2 connection from the agent. It passes every byte as it is, except for a
//! `:path` that needs [escaping](super::escape).

use std::borrow::Cow;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use httlib_huffman::DecoderSpeed;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Downstream;
use super::escape::needs_escaping;
use crate::net::{Corked, Io};

const PREFACE_BYTES: usize = 24;
const HEAD_BYTES: usize = 9;
/// The default of `SETTINGS_MAX_FRAME_SIZE`, which we keep.
const MAX_PAYLOAD_BYTES: usize = 16 * 1024;
const DATA: u8 = 0x0;
const HEADERS: u8 = 0x1;
const CONTINUATION: u8 = 0x9;
const PADDED: u8 = 0x8;
const PRIORITY: u8 = 0x20;
/// A request's pseudo-headers come first, after two table size updates at most.
const MAX_FIELDS_TO_PATH: usize = 7;

pub struct FramedIo {
    io: Corked<Box<dyn Io>>,
    downstream: Arc<Downstream>,
    /// How many bytes are left of a frame that needs no look.
    skip: usize,
    /// The start of a frame that cannot be judged yet.
    partial: Vec<u8>,
    ready: Bytes,
}

/// A `:path` to replace: where its string is in the frame, and its decoded bytes.
type RawPath = (Range<usize>, Vec<u8>);

impl FramedIo {
    pub(super) fn new(io: Corked<Box<dyn Io>>, downstream: Arc<Downstream>) -> Self {
        Self {
            io,
            downstream,
            skip: PREFACE_BYTES,
            partial: Vec::new(),
            ready: Bytes::new(),
        }
    }

    /// How many of `bytes` can pass. What stops them is a frame that is incomplete, or has a path.
    fn pass(&mut self, bytes: &[u8]) -> (usize, Option<RawPath>) {
        let mut at = 0;
        loop {
            let skipped = self.skip.min(bytes.len() - at);
            self.skip -= skipped;
            at += skipped;
            let Some(length) = frame_length(&bytes[at..]) else {
                return (at, None);
            };
            if bytes[at + 3] == HEADERS && length <= HEAD_BYTES + MAX_PAYLOAD_BYTES {
                let Some(frame) = bytes.get(at..at + length) else {
                    return (at, None);
                };
                if let Some(path) = find_raw_path(frame) {
                    return (at, Some(path));
                }
            }
            if matches!(bytes[at + 3], DATA | HEADERS | CONTINUATION) {
                self.downstream.connection.received(length);
            }
            self.skip = length;
        }
    }

    fn rewrite_partial(&mut self) {
        let input = std::mem::take(&mut self.partial);
        let mut rest = &input[..];
        let mut output = Vec::with_capacity(rest.len());
        loop {
            let (passed, path) = self.pass(rest);
            output.extend_from_slice(&rest[..passed]);
            rest.advance(passed);
            let (Some((string, path)), Some(length)) = (path, frame_length(rest)) else {
                break;
            };
            let stand_in = self.downstream.escaped.stand_in_for(&path);
            output.extend(with_string(&rest[..length], string, &stand_in));
            rest.advance(length);
        }
        self.partial = rest.to_vec();
        self.ready = output.into();
    }
}

impl AsyncRead for FramedIo {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let before = buffer.filled().len();
        while this.ready.is_empty() {
            ready!(Pin::new(&mut this.io).poll_read(context, buffer))?;
            let read = &buffer.filled()[before..];
            let passed = if this.partial.is_empty() {
                this.pass(read).0
            } else {
                0
            };
            if passed == read.len() {
                return Poll::Ready(Ok(()));
            }
            this.partial.extend_from_slice(&read[passed..]);
            buffer.set_filled(before + passed);
            this.rewrite_partial();
            if passed > 0 {
                return Poll::Ready(Ok(()));
            }
        }
        let fits = this.ready.len().min(buffer.remaining());
        buffer.put_slice(&this.ready.split_to(fits));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for FramedIo {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(context)
    }
}

/// The length, with its head, of the frame that `bytes` starts with. None until the head is whole.
fn frame_length(bytes: &[u8]) -> Option<usize> {
    let mut head = bytes.get(..HEAD_BYTES)?;
    Some(HEAD_BYTES + head.get_uint(3) as usize)
}

/// Reads the first fields of a HEADERS frame (RFC 7541, 6). Anything malformed is left to h2.
pub fn find_raw_path(frame: &[u8]) -> Option<RawPath> {
    let if_flag = |flag: u8, bytes| if frame[4] & flag == 0 { 0 } else { bytes };
    let mut rest = frame.get(HEAD_BYTES + if_flag(PADDED, 1) + if_flag(PRIORITY, 5)..)?;
    for _ in 0..MAX_FIELDS_TO_PATH {
        let (prefix_bits, is_literal) = match rest.first()?.leading_zeros() {
            0 => (7, false),
            1 => (6, true),
            2 => (5, false),
            _ => (4, true),
        };
        let index = take_integer(&mut rest, prefix_bits)?;
        if !is_literal {
            continue;
        }
        let is_path = match index {
            0 => *decode(take_string(&mut rest)?)? == *b":path",
            // Its two entries in the static table.
            index => matches!(index, 4 | 5),
        };
        let start = frame.len() - rest.len();
        let value = take_string(&mut rest)?;
        if is_path {
            let path = decode(value).filter(|path| needs_escaping(path))?;
            let string = start..frame.len() - rest.len();
            // The stand-in is not compressed, and its length takes three bytes at most.
            let fits =
                frame.len() - string.len() + path.len() + 3 <= HEAD_BYTES + MAX_PAYLOAD_BYTES;
            return fits.then(|| (string, path.into_owned()));
        }
    }
    None
}

fn take_integer(rest: &mut &[u8], prefix_bits: u32) -> Option<usize> {
    let prefix_max = (1 << prefix_bits) - 1;
    let mut value = usize::from(rest.try_get_u8().ok()?) & prefix_max;
    if value < prefix_max {
        return Some(value);
    }
    for shift in [0, 7, 14] {
        let byte = rest.try_get_u8().ok()?;
        value += usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

/// A string's bytes, and whether they are in Huffman code.
fn take_string<'a>(rest: &mut &'a [u8]) -> Option<(&'a [u8], bool)> {
    let is_huffman = *rest.first()? >= 0x80;
    let length = take_integer(rest, 7)?;
    Some((rest.split_off(..length)?, is_huffman))
}

fn decode((bytes, is_huffman): (&[u8], bool)) -> Option<Cow<'_, [u8]>> {
    if !is_huffman {
        return Some(bytes.into());
    }
    let mut plain = Vec::with_capacity(2 * bytes.len());
    httlib_huffman::decode(bytes, &mut plain, DecoderSpeed::FiveBits).ok()?;
    Some(plain.into())
}

/// `frame` with `text` in place of the string at `string`.
pub fn with_string(frame: &[u8], string: Range<usize>, text: &[u8]) -> Vec<u8> {
    let length = match text.len().checked_sub(0x7f) {
        None => vec![text.len() as u8],
        Some(more @ ..0x80) => vec![0x7f, more as u8],
        Some(more) => vec![0x7f, more as u8 | 0x80, (more >> 7) as u8],
    };
    let mut frame = [&frame[..string.start], &length, text, &frame[string.end..]].concat();
    let payload = (frame.len() - HEAD_BYTES) as u32;
    frame[..3].copy_from_slice(&payload.to_be_bytes()[1..]);
    frame
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn frame_with(field: &[u8]) -> Vec<u8> {
        [&[0, 0, 0, HEADERS, 0, 0, 0, 0, 1, 0x82], field].concat()
    }

    proptest! {
        #![proptest_config(crate::policy::tests::seeded())]

        #[test]
        fn a_path_is_found_in_either_code_at_any_length(tail in "[!$-~]{0,400}") {
            let path = format!("/?>{tail}").into_bytes();
            let mut coded = Vec::new();
            httlib_huffman::encode(&path, &mut coded).unwrap();
            let empty = frame_with(&[0x44, 0]);
            let string = empty.len() - 1..empty.len();
            let plain = with_string(&empty, string.clone(), &path);
            let mut huffman = with_string(&empty, string.clone(), &coded);
            huffman[string.start] |= 0x80;
            for frame in [plain, huffman] {
                prop_assert_eq!(frame_length(&frame), Some(frame.len()));
                prop_assert_eq!(find_raw_path(&frame), Some((string.start..frame.len(), path.clone())));
            }
        }

        #[test]
        fn whatever_is_found_in_any_bytes_needs_escaping(bytes in prop::collection::vec(any::<u8>(), 0..60)) {
            let as_huffman = [&[0x04, 0x80 | bytes.len() as u8], &bytes[..]].concat();
            for field in [bytes, as_huffman] {
                prop_assert!(find_raw_path(&frame_with(&field)).is_none_or(|(_, path)| needs_escaping(&path)));
            }
        }
    }
}
