//! Server-sent events: splits a stream into them, and reads or replaces one's data.

use bytes::{Bytes, BytesMut};

const BOM: char = '\u{feff}';

/// Gives back every byte that it is given, in pieces that each end with an event or a comment.
#[derive(Default)]
pub struct Splitter {
    buffer: BytesMut,
    scanned: usize,
    is_mid_line: bool,
    follows_cr: bool,
}

impl Splitter {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    pub fn held_bytes(&self) -> usize {
        self.buffer.len()
    }

    pub fn next_piece(&mut self) -> Option<Bytes> {
        while let Some(&byte) = self.buffer.get(self.scanned) {
            self.scanned += 1;
            let follows_cr = std::mem::replace(&mut self.follows_cr, byte == b'\r');
            let is_complete = match byte {
                b'\n' if follows_cr => self.scanned == 1,
                b'\r' | b'\n' => !std::mem::take(&mut self.is_mid_line) || self.buffer[0] == b':',
                _ => {
                    self.is_mid_line = true;
                    false
                }
            };
            if is_complete {
                if self.follows_cr && self.buffer.get(self.scanned) == Some(&b'\n') {
                    self.follows_cr = false;
                    self.scanned += 1;
                }
                return Some(
                    self.buffer
                        .split_to(std::mem::take(&mut self.scanned))
                        .freeze(),
                );
            }
        }
        None
    }

    /// What is left when the stream ends. Some clients take it for an event.
    pub fn finish(&mut self) -> Bytes {
        std::mem::take(self).buffer.freeze()
    }
}

pub struct Event {
    text: String,
}

impl Event {
    pub fn new(piece: &[u8]) -> Self {
        let text = String::from_utf8_lossy(piece);
        Self {
            text: text.trim_start_matches(BOM).to_owned(),
        }
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.values("event").any(|value| value.trim() == name)
    }

    pub fn data(&self) -> String {
        Vec::from_iter(self.values("data")).join("\n")
    }

    /// The event with other data. Its id, name, retry and comments stay.
    pub fn with_data(&self, data: &str) -> Bytes {
        let kept = self.lines().filter(|line| field(line).0 != "data");
        let kept = kept.map(|line| format!("{line}\n"));
        let data = data.split('\n').map(|line| format!("data: {line}\n"));
        String::from_iter(kept.chain(data).chain(["\n".to_owned()])).into()
    }

    fn lines(&self) -> impl Iterator<Item = &str> {
        self.text
            .split(['\r', '\n'])
            .filter(|line| !line.is_empty())
    }

    fn values(&self, name: &'static str) -> impl Iterator<Item = &str> {
        let named = self.lines().map(field).filter(move |(own, _)| *own == name);
        named.map(|(_, value)| value)
    }
}

fn field(line: &str) -> (&str, &str) {
    let (name, value) = line.split_once(':').unwrap_or((line, ""));
    (name, value.strip_prefix(' ').unwrap_or(value))
}

/// The events of a whole stream.
pub fn pieces(stream: &[u8]) -> Vec<Bytes> {
    let mut splitter = Splitter::default();
    splitter.push(stream);
    let mut all = Vec::from_iter(std::iter::from_fn(|| splitter.next_piece()));
    all.push(splitter.finish());
    all
}
