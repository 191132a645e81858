//! The agent's text as an approver gets it: masked, and cut to size before it is copied.

use std::io;
use std::sync::Arc;

use http::HeaderMap;
use http::header::CONTENT_ENCODING;

use crate::credentials::mask_text;
use crate::protocol::MAX_SHOWN_BYTES;
use crate::secret::Echoes;
use crate::text::clip;
use crate::text::json::Json;

/// When the arguments are too long, each string is cut to this, so that every key still shows.
const SHORT_STRING_BYTES: usize = 512;
/// What is shown, and as much again, in which a secret that straddles the cut is found.
const SEARCHED_BYTES: usize = 2 * MAX_SHOWN_BYTES;

pub struct Shown {
    secrets: Vec<Arc<Echoes>>,
    pub is_cut: bool,
}

/// Keeps the start of what is written to it, and counts all of it.
#[derive(Default)]
struct Start {
    kept: Vec<u8>,
    length: usize,
}

impl Shown {
    pub fn masking(secrets: Vec<Arc<Echoes>>) -> Self {
        Self {
            secrets,
            is_cut: false,
        }
    }

    pub fn text(&mut self, text: &str) -> String {
        self.cut(text, text.len(), MAX_SHOWN_BYTES)
    }

    pub fn body(&mut self, body: &[u8], headers: &HeaderMap) -> String {
        let mut codings = headers.get_all(CONTENT_ENCODING).iter();
        self.is_cut |= codings.any(|coding| coding != "identity") || str::from_utf8(body).is_err();
        self.start_of(&body[..body.len().min(SEARCHED_BYTES)], body.len())
    }

    pub fn json(&mut self, mut value: Json) -> String {
        let mut compact = Start::of(&value, false);
        if compact.length > MAX_SHOWN_BYTES {
            value.edit_strings(&mut |text| {
                *text = self.cut(text, text.len(), SHORT_STRING_BYTES).into();
            });
            compact = Start::of(&value, false);
        }
        let fits = |written: &Start| written.length <= MAX_SHOWN_BYTES;
        let indented = fits(&compact).then(|| Start::of(&value, true));
        let written = indented.filter(fits).unwrap_or(compact);
        self.start_of(&written.kept, written.length)
    }

    fn start_of(&mut self, start: &[u8], length: usize) -> String {
        self.cut(&String::from_utf8_lossy(start), length, MAX_SHOWN_BYTES)
    }

    /// `start` begins a text of `length` bytes. It is masked before it is cut, or the start of a
    /// secret could remain.
    fn cut(&mut self, start: &str, length: usize, most: usize) -> String {
        let searched = clip(start, most + MAX_SHOWN_BYTES);
        let mut shown = mask_text(&self.secrets, searched).unwrap_or_else(|| searched.to_owned());
        if shown.len() > most {
            self.is_cut = true;
            shown.truncate(shown.floor_char_boundary(most));
            shown += &format!("… [{} more bytes]", length.saturating_sub(shown.len()));
        }
        shown
    }
}

impl Start {
    fn of(value: &Json, is_indented: bool) -> Self {
        let mut start = Self::default();
        // Writing to it cannot fail.
        let _ = match is_indented {
            true => serde_json::to_writer_pretty(&mut start, value),
            false => serde_json::to_writer(&mut start, value),
        };
        start
    }
}

impl io::Write for Start {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let fitting = bytes.len().min(SEARCHED_BYTES - self.kept.len());
        self.kept.extend_from_slice(&bytes[..fitting]);
        self.length += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
