//! Puts a secret in a request, in the one place that its form names.

pub mod choice;
mod fields;
mod lists;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_LENGTH, SEC_WEBSOCKET_EXTENSIONS};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};

pub use self::fields::{Extent, Syntax};
pub use self::lists::Offered;
use crate::policy::{InjectAs, Location, PathTemplate, normalised, parameters, same_name};
use crate::refusal::{Code, Refusal};
use crate::secret::{PLACEHOLDER, Secret, path_encoded, percent_encoded};

/// A request that is about to be sent.
pub struct Outgoing<'a> {
    pub head: &'a mut Parts,
    /// As much as was buffered of the body.
    pub body: &'a mut Bytes,
    pub is_whole: bool,
}

impl Outgoing<'_> {
    pub fn put(&mut self, form: &InjectAs, secret: &Secret) -> Result<(), Refusal> {
        if form.is_in_body() {
            return self.set_field(form, secret.expose()).map(drop);
        }
        put_in_head(self.head, form, secret)
    }

    /// Removes the agent's own value. Where there has to be one, it leaves the placeholder.
    pub fn clear(&mut self, form: &InjectAs) -> Result<(), Refusal> {
        let head = &mut *self.head;
        match (form.location(), form) {
            (Location::Header(name), _) => {
                head.headers.remove(name);
                remove_lookalikes(head, name);
                Ok(())
            }
            (Location::Query(name), _) => rewrite_query(head, |key| same_name(key, name), None),
            (_, InjectAs::Path(template)) => {
                let path = head.uri.path();
                if template.find(path).is_none() && template.find(&normalised(path)).is_some() {
                    return Err(Code::AmbiguousPath.because(
                        "A credential is enforced in this path. Send the path in its plain form.",
                    ));
                }
                set_in_path(head, template, PLACEHOLDER)
            }
            (_, InjectAs::Cookie { name }) => lists::set_cookie(&mut head.headers, name, None),
            (_, InjectAs::Subprotocol { prefix }) => {
                lists::set_subprotocol(&mut head.headers, prefix, None)
            }
            // That keeps its messages readable.
            (_, InjectAs::WebsocketJson(_)) => put_in_head(head, form, &Secret::new("")),
            _ => {
                let is_empty = self.is_whole && self.body.is_empty();
                if is_empty
                    || self.set_field(form, PLACEHOLDER)?
                    || !fields::could_hide(form, &self.head.headers, self.body)
                {
                    return Ok(());
                }
                Err(Code::BadRequest.because(
                    "A credential is enforced in a field of the body, and servers could read this \
                     body in different ways. Send it with a plain Content-Type, and uncompressed.",
                ))
            }
        }
    }

    /// Returns whether the body has the field.
    fn set_field(&mut self, form: &InjectAs, value: &str) -> Result<bool, Refusal> {
        let headers = &mut self.head.headers;
        let Some(syntax) = Syntax::for_form(form, headers) else {
            return Ok(false);
        };
        let Some(range) = syntax.find(form, self.body, self.is_whole)? else {
            return Ok(false);
        };
        let value = syntax.encode(value);
        let stated = headers.get(CONTENT_LENGTH);
        if let Some(length) = stated.and_then(|text| text.to_str().ok()?.parse::<usize>().ok()) {
            let length = length
                .saturating_sub(range.len())
                .saturating_add(value.len());
            headers.insert(CONTENT_LENGTH, length.into());
        }
        for digest in ["content-md5", "content-digest", "digest"] {
            headers.remove(digest);
        }
        // In place, since the body may be large.
        let mut body = Vec::from(std::mem::take(self.body));
        body.reserve_exact(value.len());
        body.splice(range, value);
        *self.body = body.into();
        Ok(true)
    }
}

pub fn put_in_head(head: &mut Parts, form: &InjectAs, secret: &Secret) -> Result<(), Refusal> {
    let secret = secret.expose();
    if let Some((name, text)) = form.as_header(secret) {
        remove_lookalikes(head, &name);
        return insert(&mut head.headers, name, sensitive(text.into())?);
    }
    match form {
        InjectAs::Query { name } => {
            let pair = format!("{}={}", percent_encoded(name), percent_encoded(secret));
            rewrite_query(head, |key| key == name, Some(&pair))
        }
        InjectAs::Path(template) => set_in_path(head, template, secret),
        InjectAs::Cookie { name } => lists::set_cookie(&mut head.headers, name, Some(secret)),
        InjectAs::Subprotocol { prefix } => {
            lists::set_subprotocol(&mut head.headers, prefix, Some(secret))
        }
        InjectAs::WebsocketJson(_) => {
            // A compressed message could not be read.
            head.headers.remove(SEC_WEBSOCKET_EXTENSIONS);
            Ok(())
        }
        _ => Ok(()),
    }
}

/// A server that takes its key elsewhere would still reject a placeholder left in `Authorization`.
pub fn drop_placeholder(head: &mut Parts, own: &str) {
    let stated = head.headers.get(AUTHORIZATION);
    if stated.is_some_and(|value| choice::is_placeholder(value, own)) {
        head.headers.remove(AUTHORIZATION);
    }
}

/// Keeps the value out of HTTP/2's compression table and out of `Debug` output.
pub fn sensitive(text: Vec<u8>) -> Result<HeaderValue, Refusal> {
    let mut value = HeaderValue::try_from(text).map_err(|_| unfit_for("a header"))?;
    value.set_sensitive(true);
    Ok(value)
}

pub fn insert(
    headers: &mut HeaderMap,
    name: HeaderName,
    value: HeaderValue,
) -> Result<(), Refusal> {
    let inserted = headers.try_insert(name, value).map(drop);
    inserted.map_err(|_| Code::BadRequest.because("The request has too many headers."))
}

fn unfit_for(place: &str) -> Refusal {
    Code::CredentialUnavailable.because(format!(
        "The credential cannot be sent in {place}. An operator has to replace it."
    ))
}

fn set_in_path(head: &mut Parts, template: &PathTemplate, value: &str) -> Result<(), Refusal> {
    let Some(range) = template.find(head.uri.path()) else {
        return Ok(());
    };
    let target = head
        .uri
        .path_and_query()
        .map_or("", |target| target.as_str());
    let mut target = target.to_owned();
    target.replace_range(range, &path_encoded(value));
    set_target(head, target)
}

fn set_target(head: &mut Parts, target: String) -> Result<(), Refusal> {
    head.uri = target.try_into().map_err(|_| {
        Code::BadRequest.because("The URL has no room for the credential. Shorten it.")
    })?;
    Ok(())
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
pub fn rewrite_query(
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
    set_target(head, format!("{}{separator}{query}", head.uri.path()))
}
