//! Request targets with bytes that the `http` crate refuses, though curl sends them and servers
//! take them: `"`, `<`, `>` and `` ` ``.
//!
//! Such a target is hidden from hyper's parser behind a stand-in, and then put in the parsed request
//! percent-encoded. Policy and the upstream see only that form.

use std::collections::VecDeque;

use http::Uri;
use http::uri::PathAndQuery;
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

const ESCAPED: &AsciiSet = &CONTROLS.add(b'"').add(b'<').add(b'>').add(b'`');
/// Every stream that can be open, and more than HPACK's table of 4 KiB can refer to again.
const MAX_KEPT: usize = super::MAX_STREAMS as usize + 128;
const MAX_KEPT_BYTES: usize = 256 * 1024;

#[derive(Default)]
pub struct EscapedTargets(Mutex<State>);

#[derive(Default)]
struct State {
    /// The stand-in and the escaped form of HTTP/1's next target.
    next: Option<Box<(Uri, Uri)>>,
    /// HTTP/2's, by the number in their stand-ins.
    numbered: VecDeque<(u64, PathAndQuery)>,
    count: u64,
}

pub fn needs_escaping(target: &[u8]) -> bool {
    target.iter().any(is_suspect) && Uri::try_from(target).is_err()
}

fn is_suspect(byte: &u8) -> bool {
    matches!(byte, b'"' | b'<' | b'>' | b'`' | 0x80..)
}

/// None for a target with a control character, which curl would not send either.
fn escape(target: &[u8]) -> Option<String> {
    (!target.iter().any(u8::is_ascii_control)).then(|| percent_encode(target, ESCAPED).to_string())
}

impl EscapedTargets {
    /// `head` is the start of an HTTP/1 request.
    pub fn hide_in_request_line(&self, head: &mut [u8]) -> Option<()> {
        let line_end = memchr::memchr(b'\n', head)?;
        let mut words = head[..line_end].split_mut(|&byte| byte == b' ');
        let target = words.nth(1).filter(|target| needs_escaping(target))?;
        words
            .next()
            .filter(|version| version.starts_with(b"HTTP/1."))?;
        let escaped = escape(target)?.parse().ok()?;
        let hide = |byte: &u8| if is_suspect(byte) { b'~' } else { *byte };
        let stand_in: Vec<u8> = target.iter().map(hide).collect();
        self.0.lock().next = Some(Box::new((Uri::try_from(&stand_in[..]).ok()?, escaped)));
        target.copy_from_slice(&stand_in);
        Some(())
    }

    /// A stand-in for an HTTP/2 `:path`. It is as long as `path`, so that both ends' HPACK tables
    /// stay in step. It starts with `?`, as no true path does, so it is refused unless restored.
    pub fn stand_in_for(&self, path: &[u8]) -> Vec<u8> {
        let mut state = self.0.lock();
        state.count += 1;
        let number = state.count;
        let mut stand_in = format!("?{number}").into_bytes();
        match escape(path).and_then(|escaped| escaped.parse().ok()) {
            Some(escaped) if stand_in.len() <= path.len() => {
                state.numbered.truncate(MAX_KEPT - 1);
                state.numbered.push_front((number, escaped));
                let mut bytes = 0;
                state.numbered.retain(|(_, path)| {
                    bytes += path.as_str().len();
                    bytes <= MAX_KEPT_BYTES
                });
            }
            _ => stand_in.truncate(1),
        }
        // The parser drops a fragment.
        stand_in.resize(path.len(), b'#');
        stand_in
    }

    pub fn restore(&self, uri: &mut Uri) -> Option<()> {
        let mut state = self.0.lock();
        if let Some(next) = state.next.take() {
            let (stand_in, escaped) = *next;
            return (*uri == stand_in).then(|| *uri = escaped);
        }
        let wanted: u64 = uri
            .path_and_query()?
            .as_str()
            .strip_prefix('?')?
            .parse()
            .ok()?;
        let (_, escaped) = state
            .numbered
            .iter()
            .find(|(number, _)| *number == wanted)?;
        let mut parts = uri.clone().into_parts();
        parts.path_and_query = Some(escaped.clone());
        *uri = Uri::from_parts(parts).ok()?;
        Some(())
    }
}
