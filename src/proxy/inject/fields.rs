//! Finds the one field of a body in which a secret goes.
//!
//! The agent writes the body and its type. If a server could read our field as part of another, such
//! as a chat message, the agent would have the secret posted. So a field counts only in a body that
//! every server reads the same way.

use std::ops::Range;

use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use memchr::memmem;

use crate::policy::{InjectAs, same_name};
use crate::refusal::{Code, Refusal, Result};
use crate::text::Repeated;

/// A form's field is looked for this far, and the rest streams.
const FORM_BYTES: usize = 1024 * 1024;
/// A part with more headers than this is not written in the usual way.
const MAX_PART_HEAD_BYTES: usize = 64 * 1024;
const CHARSETS: [&str; 3] = ["utf-8", "us-ascii", "iso-8859-1"];
const PART_HEADERS: [&str; 3] = [
    "content-disposition",
    "content-type",
    "content-transfer-encoding",
];

/// How a body is written, by its headers.
#[derive(Clone, Copy)]
pub enum Syntax<'a> {
    UrlEncoded,
    Multipart { boundary: &'a str },
    Json,
}

/// How much of a body has to be read before it is sent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Extent {
    Start(usize),
    Whole,
}

impl<'a> Syntax<'a> {
    /// The body's syntax, if `form` can be in it.
    pub fn for_form(form: &InjectAs, headers: &'a HeaderMap) -> Option<Self> {
        let syntax = Self::of(headers).filter(|_| form.is_in_body())?;
        (matches!(form, InjectAs::Json(_)) == matches!(syntax, Self::Json)).then_some(syntax)
    }

    pub fn of(headers: &'a HeaderMap) -> Option<Self> {
        let mut stated = headers.get_all(CONTENT_TYPE).iter();
        let text = stated.next()?.to_str().ok()?;
        if stated.next().is_some() || headers.contains_key(CONTENT_ENCODING) || text.contains(',') {
            return None;
        }
        let mut pieces = text.split(';').map(str::trim);
        let kind = pieces.next()?.to_ascii_lowercase();
        let mut boundary = None;
        for parameter in pieces.filter(|piece| !piece.is_empty()) {
            let (name, value) = parameter.split_once('=')?;
            let quoted = value
                .strip_prefix('"')
                .and_then(|rest| rest.strip_suffix('"'));
            let value = quoted.unwrap_or(value);
            match &*name.to_ascii_lowercase() {
                "charset" if CHARSETS.contains(&&*value.to_ascii_lowercase()) => {}
                "boundary" if boundary.is_none() && is_boundary(value, quoted.is_some()) => {
                    boundary = Some(value);
                }
                _ => return None,
            }
        }
        let is_json = |subtype: &str| {
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".+-".contains(&byte);
            let is_listed = ["json", "x-amz-json-1.0", "x-amz-json-1.1"].contains(&subtype);
            // Some servers look only at how a type starts.
            let is_form_like = subtype.contains("form-") || subtype.contains("urlencoded");
            (is_listed || subtype.ends_with("+json"))
                && !is_form_like
                && subtype.bytes().all(is_plain)
        };
        match (&*kind, boundary) {
            ("application/x-www-form-urlencoded", None) => Some(Self::UrlEncoded),
            ("multipart/form-data", Some(boundary)) => Some(Self::Multipart { boundary }),
            (_, None) if kind.strip_prefix("application/").is_some_and(is_json) => Some(Self::Json),
            _ => None,
        }
    }

    pub fn extent(self) -> Extent {
        match self {
            Self::Json => Extent::Whole,
            _ => Extent::Start(FORM_BYTES),
        }
    }

    /// Where the field's value is written. `body` is only the start, unless it `is_whole`.
    pub fn find(
        self,
        form: &InjectAs,
        body: &[u8],
        is_whole: bool,
    ) -> Result<Option<Range<usize>>> {
        let found = match (self, form) {
            (Self::Json, InjectAs::Json(pointer)) if is_whole => return Ok(pointer.find(body)?),
            (Self::UrlEncoded, InjectAs::Form { name }) => in_url_encoded(name, body, is_whole),
            (Self::Multipart { boundary }, InjectAs::Form { name }) => {
                in_multipart(name, body, boundary)
            }
            _ => Vec::new(),
        };
        match &found[..] {
            [_, _, ..] => Err(Repeated.into()),
            _ => Ok(found.into_iter().next()),
        }
    }

    pub fn encode(self, value: &str) -> Vec<u8> {
        match self {
            Self::UrlEncoded => super::percent_encoded(value).into(),
            Self::Multipart { .. } => value.into(),
            Self::Json => serde_json::Value::from(value).to_string().into(),
        }
    }

    pub fn decode(self, written: &[u8]) -> Vec<u8> {
        match self {
            Self::UrlEncoded => percent_encoding::percent_decode(written).collect(),
            Self::Multipart { .. } => written.to_owned(),
            Self::Json => serde_json::from_slice::<Option<String>>(written).map_or_else(
                |_| written.to_owned(),
                |text| text.unwrap_or_default().into(),
            ),
        }
    }
}

impl From<Repeated> for Refusal {
    fn from(_: Repeated) -> Self {
        Code::BadRequest.because("The field for the credential is given twice. Send it once.")
    }
}

/// Whether a server could find the field in this body, although [`Syntax::find`] does not.
pub fn could_hide(form: &InjectAs, headers: &HeaderMap, body: &[u8]) -> bool {
    let states = |word: &[u8]| {
        let mut kinds = headers.get_all(CONTENT_TYPE).iter();
        kinds.any(|kind| memmem::find(&kind.as_bytes().to_ascii_lowercase(), word).is_some())
    };
    match (form, Syntax::for_form(form, headers)) {
        (InjectAs::Json(_), None) => states(b"json"),
        (InjectAs::Form { .. }, None) => states(b"urlencoded") || states(b"form-data"),
        (InjectAs::Form { name }, Some(Syntax::UrlEncoded)) => {
            // Only names are decoded, since text that is not UTF-8 triples in size.
            body.split(|byte| b"&;".contains(byte)).any(|field| {
                let key = &field[..memchr::memchr(b'=', field).unwrap_or(field.len())];
                key.len() > FORM_BYTES
                    || form_urlencoded::parse(key).any(|(key, _)| same_name(&key, name))
            })
        }
        (InjectAs::Form { name }, Some(_)) => [format!("name=\"{name}\""), format!("name={name}")]
            .iter()
            .any(|text| memmem::find(body, text.as_bytes()).is_some()),
        _ => false,
    }
}

fn is_boundary(text: &str, is_quoted: bool) -> bool {
    let marks: &[u8] = if is_quoted { b"'+_-./=" } else { b"'+_-." };
    let fits = |byte: u8| byte.is_ascii_alphanumeric() || marks.contains(&byte);
    !text.is_empty() && text.bytes().all(fits) && !text.to_ascii_lowercase().contains("boundary=")
}

fn in_url_encoded(name: &str, body: &[u8], is_whole: bool) -> Vec<Range<usize>> {
    // A server that ignores the type must not be able to take this for JSON or XML.
    let first_name = body
        .split(|byte| b"=&".contains(byte))
        .next()
        .unwrap_or_default();
    let fits = |byte: &u8| byte.is_ascii_alphanumeric() || b"_.-%[]$".contains(byte);
    if body.starts_with(b"[") || !first_name.iter().all(fits) {
        return Vec::new();
    }
    let mut found = Vec::new();
    let mut start = 0;
    for field in body.split(|&byte| byte == b'&') {
        let end = start + field.len();
        let is_named = form_urlencoded::parse(field)
            .next()
            .is_some_and(|(key, _)| key == name);
        if is_named && (is_whole || end < body.len()) {
            found.extend(memchr::memchr(b'=', field).map(|equals| start + equals + 1..end));
        }
        if found.len() > 1 {
            break;
        }
        start = end + 1;
    }
    found
}

/// Stops at the first part that is not written in the usual way.
fn in_multipart(name: &str, body: &[u8], boundary: &str) -> Vec<Range<usize>> {
    let delimiter = format!("\r\n--{boundary}");
    let mut found = Vec::new();
    // That field sets the charset of the others.
    if !body.starts_with(&delimiter.as_bytes()[2..]) || memmem::find(body, b"_charset_").is_some() {
        return found;
    }
    // A lenient server ends the boundary at its first odd character.
    let stem = delimiter[2..].split(['\'', '+', '.', '/', '=']).next();
    let stem = stem.unwrap_or_default().as_bytes();
    let disposition = format!("content-disposition: form-data; name=\"{name}\"");
    let unquoted = disposition.replace('"', "");
    let mut start = delimiter.len() - 2;
    for end in memmem::find_iter(body, &delimiter) {
        // A lenient server also finds a boundary after a bare line feed.
        let is_one_part = |part: &&[u8]| memmem::find(part, stem).is_none();
        let part = body.get(start..end).filter(is_one_part);
        let Some((headers, length)) = part.and_then(part_headers) else {
            break;
        };
        let mut dispositions = headers
            .iter()
            .filter(|line| line.starts_with(PART_HEADERS[0]));
        match (dispositions.next(), dispositions.next()) {
            (Some(only), None) if *only == disposition || *only == unquoted => {
                if !headers.iter().all(|line| keeps_text(line)) {
                    break;
                }
                found.push(start + length..end);
            }
            (Some(_), None) => {}
            _ => break,
        }
        start = end + delimiter.len();
    }
    found
}

/// Whether a server reads the part's bytes as they are. An echo in another encoding would not be
/// scrubbed.
fn keeps_text(header: &str) -> bool {
    let header = header.to_ascii_lowercase().replace([' ', '"'], "");
    match header.split_once(':') {
        Some(("content-type", "text/plain")) => true,
        Some(("content-type", kind)) => kind
            .strip_prefix("text/plain;charset=")
            .is_some_and(|charset| CHARSETS.contains(&charset)),
        Some(("content-transfer-encoding", coding)) => ["7bit", "8bit", "binary"].contains(&coding),
        _ => true,
    }
}

/// A part's header lines with their names in lower case, and where its content starts.
fn part_headers(part: &[u8]) -> Option<(Vec<String>, usize)> {
    let end = memmem::find(&part[..part.len().min(MAX_PART_HEAD_BYTES)], b"\r\n\r\n")?;
    let block = String::from_utf8_lossy(part[..end].strip_prefix(b"\r\n")?);
    let usual = |line: &str| {
        let (name, value) = line.split_once(':')?;
        let name = name.to_ascii_lowercase();
        let is_usual = PART_HEADERS.contains(&&*name)
            && !value.contains(['\r', '\n'])
            && !value.to_ascii_lowercase().contains(PART_HEADERS[0])
            && !value
                .trim_start()
                .to_ascii_lowercase()
                .starts_with("multipart/");
        is_usual.then(|| format!("{name}: {}", value.trim()))
    };
    let lines = block.split("\r\n").map(usual).collect::<Option<_>>()?;
    Some((lines, end + 4))
}
