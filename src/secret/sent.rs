//! How credlane writes a secret in a request. The scrubber looks for each of these spellings.

use base64::prelude::*;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
/// Telegram's tokens have a colon, which it does not decode.
const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b':');

/// For a query or a form.
pub fn percent_encoded(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

pub fn path_encoded(text: &str) -> String {
    utf8_percent_encode(text, RESERVED_IN_PATH).to_string()
}

/// The base64 of `text` where `offset` bytes come before it, without the edge characters that also
/// depend on neighbouring bytes.
pub fn base64_after(offset: usize, text: &str) -> String {
    let shift = offset % 3;
    let encoded = BASE64_STANDARD_NO_PAD.encode([&[0; 2][..shift], text.as_bytes()].concat());
    let own = encoded.get((shift * 4).div_ceil(3)..(shift + text.len()) * 4 / 3);
    own.unwrap_or_default().to_owned()
}

/// The secret as it is, and as a query, a path and a JSON string hold it. Most keys have only one
/// spelling.
pub(super) fn spellings(secret: &str) -> Vec<String> {
    let quoted = serde_json::Value::from(secret).to_string();
    let mut all = vec![
        secret.to_owned(),
        percent_encoded(secret),
        path_encoded(secret),
        quoted[1..quoted.len() - 1].to_owned(),
    ];
    all.sort();
    all.dedup();
    all
}
