//! Hop-by-hop headers, which the proxy does not forward.

use http::header::{
    CONNECTION, CONTENT_LENGTH, EXPECT, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, TE,
    TRANSFER_ENCODING, UPGRADE,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, response};

use crate::credentials::USER_TOKEN_HEADER;

pub static ERROR: HeaderName = HeaderName::from_static("credlane-error");

/// The comma-separated words on every line of a header.
pub fn words<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let lines = headers.get_all(name).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
        .filter(|word| !word.is_empty())
}

pub fn has_word(headers: &HeaderMap, name: &HeaderName, word: &str) -> bool {
    words(headers, name).any(|found| found.eq_ignore_ascii_case(word.as_bytes()))
}

/// hyper decodes only `chunked`, so a body with another transfer coding cannot be forwarded.
pub fn has_unsupported_coding(headers: &HeaderMap) -> bool {
    words(headers, &TRANSFER_ENCODING)
        .enumerate()
        .any(|(index, word)| index > 0 || !word.eq_ignore_ascii_case(b"chunked"))
}

/// Runs before injection, so that `Connection` cannot name the injected header and have it dropped.
pub fn strip_request(headers: &mut HeaderMap) {
    let takes_trailers = has_word(headers, &TE, "trailers");
    strip(headers, |name| {
        name == EXPECT || name.as_str() == USER_TOKEN_HEADER
    });
    if takes_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
}

pub fn strip_reply(headers: &mut HeaderMap) {
    strip(headers, |name| *name == ERROR);
}

/// Leaves a length that hyper accepted in the one form that every client accepts.
pub fn settle_length(reply: &mut response::Parts) {
    let headers = &mut reply.headers;
    let mut lengths = words(headers, &CONTENT_LENGTH);
    let Some(first) = lengths.next() else { return };
    let is_repeated = lengths.next().is_some();
    let is_untrue = reply.status == StatusCode::NO_CONTENT && first != b"0";
    drop(lengths);
    if is_untrue {
        headers.remove(CONTENT_LENGTH);
    } else if is_repeated && let Ok(single) = HeaderValue::from_bytes(first) {
        headers.insert(CONTENT_LENGTH, single);
    }
}

fn strip(headers: &mut HeaderMap, also: impl Fn(&HeaderName) -> bool) {
    let mut to_remove: Vec<_> = headers
        .keys()
        .filter(|name| is_hop_by_hop(name) || also(name))
        .cloned()
        .collect();
    if !to_remove.is_empty() {
        let named =
            words(headers, &CONNECTION).filter(|word| !word.eq_ignore_ascii_case(b"keep-alive"));
        to_remove.extend(named.filter_map(|word| HeaderName::from_bytes(word).ok()));
    }
    for name in to_remove {
        headers.remove(name);
    }
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        *name,
        CONNECTION | PROXY_AUTHENTICATE | PROXY_AUTHORIZATION | TE | TRANSFER_ENCODING | UPGRADE
    ) || matches!(name.as_str(), "keep-alive" | "proxy-connection")
}
