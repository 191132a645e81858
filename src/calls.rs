//! Reads the calls in an MCP or a GraphQL request, and the tool lists in a reply. It does no I/O.
//!
//! The agent writes the request, and we do not know the server's parser. So a request is read only
//! if every parser would find the same calls in it, and is refused otherwise.

pub mod graphql;
mod json;
pub mod mcp;
pub mod sse;
pub mod tool_list;

use std::fmt::Display;

use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, Method};

use crate::policy::{parameters, same_name};
use crate::refusal::{Code, Refusal, Result};

/// The official TypeScript server takes no more.
pub const MAX_BODY_BYTES: usize = 4 * 1024 * 1024;
/// In one request: messages, operations or mutations.
const MAX_CALLS: usize = 100;
const MAX_NAME_BYTES: usize = 256;

/// About the most memory that it takes to read the calls in a request of this size, or to show them.
/// The limits on values and tokens bound the trees, and the rest is copies of its text.
pub fn peak_bytes(request_bytes: usize) -> usize {
    let trees = request_bytes.saturating_mul(200).min(16 * 1024 * 1024);
    trees + 4 * request_bytes.min(MAX_BODY_BYTES)
}

/// A request whose body was read whole.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub method: &'a Method,
    pub headers: &'a HeaderMap,
    pub query: &'a str,
    pub body: &'a [u8],
}

impl<'a> Request<'a> {
    /// The body as text, and its media type in lower case. A server could read a call from any of
    /// the form fields that `is_call_field` picks.
    fn text(&self, is_call_field: fn(&str) -> bool) -> Result<(&'a str, String)> {
        if self.body.len() > MAX_BODY_BYTES {
            return Err(too_large("is larger than 4 MiB"));
        }
        let mut codings = self.headers.get_all(CONTENT_ENCODING).iter();
        if codings.any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"identity")) {
            return Err(unreadable("its body is compressed"));
        }
        let text = str::from_utf8(self.body).map_err(|_| unreadable("its body is not UTF-8"))?;
        let kind = self.media_type()?;
        let is_plain = match &*kind {
            // curl's default is often left on JSON, and Rack reads a body with no type as a form.
            "" | "text/plain" | "application/x-www-form-urlencoded" => {
                !parameters(text).any(|(name, _)| is_call_field(&name))
            }
            "application/json" | "application/graphql" => true,
            other => {
                let is_form_like = other.contains("form-") || other.contains("urlencoded");
                other.starts_with("application/") && other.ends_with("+json") && !is_form_like
            }
        };
        is_plain
            .then_some((text, kind))
            .ok_or_else(|| unreadable("its Content-Type is not JSON"))
    }

    fn media_type(&self) -> Result<String> {
        let mut stated = self.headers.get_all(CONTENT_TYPE).iter();
        let text = stated.next().map_or(Ok(""), |value| value.to_str());
        let text = text.unwrap_or(",").to_ascii_lowercase();
        let mut pieces = text.split(';').map(str::trim);
        let kind = pieces.next().unwrap_or_default();
        let is_utf8 = |piece: &str| {
            ["", "charset=utf-8", "charset=\"utf-8\"", "charset=utf8"].contains(&piece)
        };
        if stated.next().is_some() || kind.contains([',', ' ']) || !pieces.all(is_utf8) {
            return Err(unreadable(
                "its Content-Type is given twice, or has more than `charset=utf-8`",
            ));
        }
        Ok(kind.to_owned())
    }
}

fn without_bom(mut bytes: &[u8]) -> &[u8] {
    while let Some(rest) = bytes.strip_prefix("\u{feff}".as_bytes()) {
        bytes = rest;
    }
    bytes
}

fn is_one_of(names: &[&str], name: &str) -> bool {
    names.iter().any(|known| same_name(known, name))
}

pub fn unreadable(cause: impl Display) -> Refusal {
    Code::BadRequest.because(format!(
        "Call policy holds here, and this request cannot be read with certainty: {cause}. Send it \
         in its plain form."
    ))
}

pub fn too_large(cause: &str) -> Refusal {
    Code::TooLarge.because(format!(
        "Call policy holds here, and this request {cause}. Send less at a time."
    ))
}
