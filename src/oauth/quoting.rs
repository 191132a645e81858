//! What may be repeated of a server's error. A hostile or careless server can put a secret there.

use std::sync::Arc;

use memchr::memmem;

use crate::secret::Echoes;

const MAX_CODE_BYTES: usize = 48;
const MAX_DESCRIPTION_BYTES: usize = 200;
/// A server may quote only the start or the end of a secret.
const PIECE_BYTES: usize = 12;
/// A word this long may be a token that we have never seen.
const TOKEN_LIKE_BYTES: usize = 32;

/// Returns `text` if it looks like an error code, and so is safe to log or show.
pub fn error_code(text: &str) -> Option<String> {
    let fits = (1..=MAX_CODE_BYTES).contains(&text.len())
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte));
    fits.then(|| text.to_owned())
}

/// Like [`error_code`], and None also if it holds one of the `sent` secrets, or a piece of one.
pub fn harmless_code(text: &str, sent: &[&str]) -> Option<String> {
    let code = error_code(text)?;
    let is_plain_words = code
        .bytes()
        .all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    let quotes = |secret: &&str| {
        code.contains(secret)
            || (!is_plain_words && pieces_of(secret, code.as_bytes()).next().is_some())
    };
    let echoes = Echoes::of(sent.iter().copied()).find_in_any_case(&code);
    (echoes.is_empty() && !sent.iter().any(quotes)).then_some(code)
}

/// The start of an `error_description`, in printable ASCII, with whatever may be a secret masked.
/// It is for the operator's log, never for an agent.
pub fn description(text: &str, sent: &[&str], known: &[Arc<Echoes>]) -> String {
    // Search past the cut too, so that a secret which straddles it is found.
    let text: String = text.chars().take(4096).collect();
    let mut masked = text.clone().into_bytes();

    let ours = Echoes::of(sent.iter().copied());
    for matcher in known.iter().map(Arc::as_ref).chain([&ours]) {
        for echo in matcher.find_in_any_case(&text) {
            masked[echo].fill(b'*');
        }
    }
    let start = &text.as_bytes()[..text.len().min(MAX_DESCRIPTION_BYTES + PIECE_BYTES)];
    for secret in sent.iter().filter(|secret| !secret.is_empty()) {
        for (at, whole) in text.match_indices(secret) {
            masked[at..at + whole.len()].fill(b'*');
        }
        for at in pieces_of(secret, start) {
            masked[at..at + PIECE_BYTES].fill(b'*');
        }
    }
    let is_token_byte = |byte: &u8| byte.is_ascii_alphanumeric() || b"*-_+=%".contains(byte);
    for word in masked.split_mut(|byte| !is_token_byte(byte)) {
        if word.len() >= TOKEN_LIKE_BYTES || word.contains(&b'*') {
            word.fill(b'*');
        }
    }
    masked.truncate(MAX_DESCRIPTION_BYTES);
    masked.dedup_by(|one, other| *one == b'*' && *other == b'*');
    let printable = |byte: u8| {
        if byte.is_ascii_graphic() {
            byte.into()
        } else {
            ' '
        }
    };
    masked.into_iter().map(printable).collect()
}

/// The offsets in `text` at which a piece of `secret` starts.
fn pieces_of<'a>(secret: &'a str, text: &'a [u8]) -> impl Iterator<Item = usize> + 'a {
    let pieces = text.windows(PIECE_BYTES).enumerate();
    pieces
        .filter(|(_, piece)| memmem::find(secret.as_bytes(), piece).is_some())
        .map(|(at, _)| at)
}
