//! The two headers in which a secret is one item among the agent's: cookies, and WebSocket
//! subprotocols.

use http::header::{COOKIE, SEC_WEBSOCKET_PROTOCOL};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::{sensitive, unfit_for};
use crate::policy::{is_token, same_name};
use crate::proxy::headers::words;
use crate::refusal::Result;

pub fn cookies_named<'a>(headers: &'a HeaderMap, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
    cookies(headers).filter_map(|cookie| value_if_named(cookie, name))
}

/// Removes the cookies of that name, and adds one if there is a `value`.
pub fn set_cookie(headers: &mut HeaderMap, name: &str, value: Option<&str>) -> Result<()> {
    if value.is_some_and(|value| value.contains([';', '"']) || !value.is_ascii()) {
        return Err(unfit_for("a cookie"));
    }
    let ours = value.map(|value| format!("{name}={value}"));
    let others = cookies(headers).filter(|cookie| value_if_named(cookie, name).is_none());
    // Ours comes first. An open quote in an earlier cookie would make it part of that one's value.
    let all = Vec::from_iter(ours.iter().map(String::as_bytes).chain(others)).join(&b"; "[..]);
    set(headers, COOKIE, &all)
}

/// What follows `prefix` in each subprotocol that has it.
pub fn subprotocols_with<'a>(
    headers: &'a HeaderMap,
    prefix: &'a str,
) -> impl Iterator<Item = &'a [u8]> {
    words(headers, &SEC_WEBSOCKET_PROTOCOL).filter_map(|word| word.strip_prefix(prefix.as_bytes()))
}

/// Like [`set_cookie`]. It keeps the place of the agent's own, since the order says what is preferred.
pub fn set_subprotocol(headers: &mut HeaderMap, prefix: &str, value: Option<&str>) -> Result<()> {
    if value.is_some_and(|value| !is_token(value)) {
        return Err(unfit_for("a subprotocol"));
    }
    let ours = value.map(|value| format!("{prefix}{value}"));
    let mut unplaced = ours.as_deref().map(str::as_bytes);
    let mut all = Vec::new();
    for word in words(headers, &SEC_WEBSOCKET_PROTOCOL) {
        if word.starts_with(prefix.as_bytes()) {
            all.extend(unplaced.take());
        } else if str::from_utf8(word).is_ok_and(is_token) {
            all.push(word);
        }
    }
    all.extend(unplaced);
    let all = all.join(&b", "[..]);
    set(headers, SEC_WEBSOCKET_PROTOCOL, &all)
}

/// The subprotocol with a secret's prefix that the agent offered, if it offered one.
pub struct Offered<'a> {
    prefix: &'a str,
    own: Option<HeaderValue>,
}

impl<'a> Offered<'a> {
    pub fn of(request: &HeaderMap, prefix: &'a str) -> Self {
        let rest = subprotocols_with(request, prefix).next();
        let own = rest.and_then(|rest| [prefix.as_bytes(), rest].concat().try_into().ok());
        Self { prefix, own }
    }

    /// A client fails if the server picks a subprotocol that it did not offer.
    pub fn restore(&self, reply: &mut HeaderMap) {
        if subprotocols_with(reply, self.prefix).next().is_some() {
            reply.remove(SEC_WEBSOCKET_PROTOCOL);
            reply.extend(self.own.clone().map(|own| (SEC_WEBSOCKET_PROTOCOL, own)));
        }
    }
}

fn cookies(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(COOKIE).into_iter();
    let all = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    all.map(<[u8]>::trim_ascii)
        .filter(|cookie| !cookie.is_empty())
}

fn value_if_named<'a>(cookie: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let equals = memchr::memchr(b'=', cookie)?;
    let stated = percent_encoding::percent_decode(cookie[..equals].trim_ascii());
    same_name(&stated.decode_utf8_lossy(), name).then_some(&cookie[equals + 1..])
}

fn set(headers: &mut HeaderMap, name: HeaderName, value: &[u8]) -> Result<()> {
    headers.remove(&name);
    if value.is_empty() {
        return Ok(());
    }
    super::insert(headers, name, sensitive(value.to_owned())?)
}
