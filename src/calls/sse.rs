//! Server-sent events: splits a stream into them, and reads or replaces one's data.
//!
//! An event may be megabytes, or a stream millions of tiny ones. So nothing is kept for each line or
//! event, and bytes are borrowed where they can be.

use std::borrow::Cow;

use bytes::{Bytes, BytesMut};

use super::without_bom;

/// Small events are given out together, up to about this size.
pub const BATCH_BYTES: usize = 32 * 1024;

/// Gives back every byte that it is given, in batches of whole [`pieces`].
#[derive(Default)]
pub struct Splitter {
    buffer: BytesMut,
    /// How much of the buffer is whole pieces.
    ready: usize,
    scanner: Scanner,
}

/// Finds where a piece ends: after an event or a comment, and any blank lines that follow.
#[derive(Default)]
struct Scanner {
    scanned: usize,
    is_mid_line: bool,
    follows_cr: bool,
}

pub struct Event<'a>(&'a [u8]);

impl Splitter {
    pub fn holding(bytes: Bytes) -> Self {
        Self {
            buffer: bytes.into(),
            ..Self::default()
        }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    pub fn held_bytes(&self) -> usize {
        self.buffer.len()
    }

    /// The size of the next batch. Zero if no piece is whole yet.
    pub fn ready_bytes(&mut self) -> usize {
        while self.ready < BATCH_BYTES
            && let Some(length) = self.scanner.piece_length(&self.buffer[self.ready..])
        {
            self.ready += length;
        }
        self.ready
    }

    pub fn take_ready(&mut self) -> Bytes {
        let batch = self.buffer.split_to(std::mem::take(&mut self.ready));
        if self.buffer.is_empty() {
            // A quiet stream should not keep the room that its largest event took.
            self.buffer = BytesMut::new();
        }
        batch.freeze()
    }

    /// What is left when the stream ends. Some clients take it for an event.
    pub fn finish(&mut self) -> Bytes {
        std::mem::take(self).buffer.freeze()
    }
}

impl Scanner {
    /// After None, the next `bytes` must start with these.
    fn piece_length(&mut self, bytes: &[u8]) -> Option<usize> {
        loop {
            let rest = &bytes[self.scanned..];
            let plain = memchr::memchr2(b'\r', b'\n', rest).unwrap_or(rest.len());
            self.scanned += plain;
            self.is_mid_line |= plain > 0;
            self.follows_cr &= plain == 0;

            let &byte = bytes.get(self.scanned)?;
            self.scanned += 1;
            let follows_cr = std::mem::replace(&mut self.follows_cr, byte == b'\r');
            let is_complete = match byte {
                b'\n' if follows_cr => self.scanned == 1,
                _ => !std::mem::take(&mut self.is_mid_line) || bytes[0] == b':',
            };
            if is_complete {
                let rest = bytes[self.scanned..].iter();
                let blank = rest.take_while(|byte| ends_line(byte)).count();
                let length = std::mem::take(&mut self.scanned) + blank;
                self.follows_cr = bytes[length - 1] == b'\r';
                return Some(length);
            }
        }
    }
}

impl<'a> Event<'a> {
    pub fn new(piece: &'a [u8]) -> Self {
        Self(without_bom(piece))
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.values(b"event")
            .any(|value| str::from_utf8(value).is_ok_and(|value| value.trim() == name))
    }

    pub fn data(&self) -> Cow<'a, [u8]> {
        let mut values = self.values(b"data");
        let mut data = Cow::Borrowed(values.next().unwrap_or_default());
        for value in values {
            data.to_mut().push(b'\n');
            data.to_mut().extend_from_slice(value);
        }
        data
    }

    /// Writes the event with other data. Its id, name, retry and comments stay.
    pub fn write_with_data(&self, data: &[u8], to: &mut Vec<u8>) {
        to.reserve(self.0.len().max(data.len()) + 64);
        let mut write = |name: &[u8], line: &[u8]| {
            to.extend_from_slice(name);
            to.extend_from_slice(line);
            to.push(b'\n');
        };
        let kept = self.lines().filter(|line| field(line).0 != b"data");
        kept.for_each(|line| write(b"", line));
        let data = data.split(|byte| *byte == b'\n');
        data.for_each(|line| write(b"data: ", line));
        to.push(b'\n');
    }

    fn lines(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.0.split(ends_line).filter(|line| !line.is_empty())
    }

    fn values(&self, name: &'static [u8]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let named = self.lines().map(field).filter(move |(own, _)| *own == name);
        named.map(|(_, value)| value)
    }
}

fn ends_line(byte: &u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}

fn field(line: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = line.splitn(2, |byte| *byte == b':');
    let name = parts.next().unwrap_or_default();
    let value = parts.next().unwrap_or_default();
    (name, value.strip_prefix(b" ").unwrap_or(value))
}

/// The events and comments of a stream. The last may be unfinished.
pub fn pieces(mut stream: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut scanner = Scanner::default();
    std::iter::from_fn(move || {
        if stream.is_empty() {
            return None;
        }
        let length = scanner.piece_length(stream).unwrap_or(stream.len());
        stream.split_off(..length)
    })
}
