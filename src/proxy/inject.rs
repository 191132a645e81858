//! Injects a secret into a request, replacing whatever the agent put there.

use base64::prelude::*;
use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::policy::{InjectAs, Location, parameters, same_name};
use crate::refusal::{Code, Refusal};
use crate::secret::{PLACEHOLDER, Secret};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

pub fn put(head: &mut Parts, form: &InjectAs, secret: &Secret) -> Result<(), Refusal> {
    let secret = secret.expose();
    let (name, text) = match form {
        InjectAs::Header { name, prefix } => (name.clone(), [prefix, secret].concat()),
        InjectAs::Basic { username } => {
            let (user, password) = username
                .as_deref()
                .map_or((secret, ""), |user| (user, secret));
            let encoded = BASE64_STANDARD.encode(format!("{user}:{password}"));
            (AUTHORIZATION, format!("Basic {encoded}"))
        }
        InjectAs::Query { name } => {
            let pair = format!(
                "{}={}",
                utf8_percent_encode(name, RESERVED),
                utf8_percent_encode(secret, RESERVED)
            );
            return rewrite_query(head, |key| key == name, Some(&pair));
        }
    };
    let mut value = HeaderValue::try_from(text).map_err(|_| {
        Code::CredentialUnavailable
            .because("The credential cannot be sent in a header. An operator has to replace it.")
    })?;
    // Keep the value out of HTTP/2's compression table and out of `Debug` output.
    value.set_sensitive(true);
    remove_lookalikes(head, &name);
    head.headers
        .try_insert(name, value)
        .map_err(|_| Code::BadRequest.because("The request has too many headers."))?;
    Ok(())
}

pub fn clear(head: &mut Parts, form: &InjectAs) -> Result<(), Refusal> {
    match form.location() {
        Location::Header(name) => {
            head.headers.remove(name);
            remove_lookalikes(head, name);
            Ok(())
        }
        Location::Query(name) => rewrite_query(head, |key| same_name(key, name), None),
    }
}

/// A server that takes its key elsewhere would still reject a placeholder left in `Authorization`.
pub fn drop_placeholder(head: &mut Parts) {
    if head
        .headers
        .get(AUTHORIZATION)
        .is_some_and(|value| value.as_bytes().ends_with(PLACEHOLDER.as_bytes()))
    {
        head.headers.remove(AUTHORIZATION);
    }
}

/// CGI-style servers read `x_api_key` as `x-api-key`.
fn remove_lookalikes(head: &mut Parts, name: &HeaderName) {
    let looks_alike = |other: &&HeaderName| {
        *other != name
            && other.as_str().len() == name.as_str().len()
            && same_name(other.as_str(), name.as_str())
    };
    while let Some(other) = head.headers.keys().find(looks_alike).cloned() {
        head.headers.remove(other);
    }
}

/// Removes the parameters that the predicate selects, appends `pair`, and leaves every other byte
/// as it was.
fn rewrite_query(
    head: &mut Parts,
    should_remove: impl Fn(&str) -> bool,
    pair: Option<&str>,
) -> Result<(), Refusal> {
    let names_it = |piece: &str| parameters(piece).any(|(key, _)| should_remove(&key));
    let pieces = head
        .uri
        .query()
        .filter(|query| !query.is_empty())
        .into_iter()
        .flat_map(|query| query.split('&'));
    let query = pieces
        .filter(|piece| !names_it(piece))
        .chain(pair)
        .collect::<Vec<_>>()
        .join("&");
    let separator = if query.is_empty() { "" } else { "?" };
    head.uri = format!("{}{separator}{query}", head.uri.path())
        .try_into()
        .map_err(|_| {
            Code::BadRequest.because("The URL has no room for the credential. Shorten it.")
        })?;
    Ok(())
}
