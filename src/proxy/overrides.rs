//! Where a request can tell a framework to take it for another method or path.

use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderValue, Method};

use crate::policy::{self, Decided, Refusal, Snapshot};

/// No name or method that we look for is longer, even with every letter escaped.
const MAX_WORD_BYTES: usize = 256;

pub fn check_head(snapshot: &Snapshot, request: Decided<'_>, head: &Parts) -> Result<(), Refusal> {
    // Every such header starts so, and most requests have few that do.
    let suspects = head.headers.iter().filter(|(name, _)| name.as_str().starts_with('x'));
    for (name, value) in suspects {
        if policy::overrides_method(name.as_str()) {
            snapshot.check_method(request, value.as_bytes())?;
        } else if policy::overrides_path(name.as_str()) {
            snapshot.check_path(request, value.as_bytes())?;
        }
    }
    head.uri.query().map_or(Ok(()), |query| snapshot.check_query(request, query))
}

/// Finds `_method` in a POST's body as it streams. Rails, Laravel and Symfony obey it.
pub struct BodyScanner {
    syntax: Syntax,
    /// The field, line or string that is under way.
    word: Vec<u8>,
}

enum Syntax {
    Form,
    Multipart(Part),
    Json(Json),
}

#[derive(PartialEq)]
enum Part {
    Other,
    OverrideHead,
    OverrideValue,
}

#[derive(Default)]
struct Json {
    depth: usize,
    in_string: bool,
    is_escaped: bool,
    /// Whether the last string of the outermost object was the name that we look for.
    was_named: bool,
    awaits_value: bool,
}

impl BodyScanner {
    /// None where no framework reads the body so.
    pub fn for_request(head: &Parts) -> Option<Self> {
        if head.method != Method::POST {
            return None;
        }
        let stated = head.headers.get_all(CONTENT_TYPE).iter().map(HeaderValue::as_bytes);
        let kind = String::from_utf8_lossy(&stated.collect::<Vec<_>>().concat()).to_ascii_lowercase();
        // Rack takes a body of no stated type for a form.
        let syntax = if kind.is_empty() || kind.contains("x-www-form-urlencoded") {
            Syntax::Form
        } else if kind.contains("multipart/") {
            Syntax::Multipart(Part::Other)
        } else if kind.contains("json") {
            Syntax::Json(Json::default())
        } else {
            return None;
        };
        Some(Self { syntax, word: Vec::new() })
    }

    /// Calls `check` with each method that `chunk` completes.
    pub fn scan(
        &mut self,
        chunk: &[u8],
        is_last: bool,
        check: impl Fn(&[u8]) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let ending: &[u8] = match (&self.syntax, is_last) {
            (Syntax::Form, true) => b"&",
            (Syntax::Multipart(_), true) => b"\n",
            _ => b"",
        };
        for &byte in chunk.iter().chain(ending) {
            if let Some(method) = self.take(byte).filter(|method| !method.is_empty()) {
                check(method.as_bytes())?;
            }
        }
        Ok(())
    }

    fn take(&mut self, byte: u8) -> Option<String> {
        let ends_word = match &mut self.syntax {
            Syntax::Form => matches!(byte, b'&' | b';'),
            Syntax::Multipart(_) => byte == b'\n',
            Syntax::Json(json) if !json.in_string => {
                json.take_outside_string(byte);
                return None;
            }
            Syntax::Json(json) => json.ends_string(byte),
        };
        if !ends_word {
            let is_padding = byte == b' ' && self.word.last().is_none_or(|last| *last == b' ');
            if self.word.len() < MAX_WORD_BYTES && !is_padding {
                self.word.push(byte);
            }
            return None;
        }
        let method = match &mut self.syntax {
            Syntax::Form => {
                let field = form_urlencoded::parse(&self.word).next();
                field.filter(|(name, _)| policy::overrides_method(name)).map(|(_, value)| value.into_owned())
            }
            Syntax::Multipart(part) => part.take_line(&String::from_utf8_lossy(&self.word)),
            Syntax::Json(json) => json.take_string(&self.word),
        };
        self.word.clear();
        method
    }
}

impl Part {
    fn take_line(&mut self, line: &str) -> Option<String> {
        let line = line.trim();
        match self {
            Self::Other if names_override(line) => *self = Self::OverrideHead,
            Self::OverrideHead if line.is_empty() => *self = Self::OverrideValue,
            Self::OverrideValue => {
                *self = Self::Other;
                return Some(line.to_owned());
            }
            _ => {}
        }
        None
    }
}

/// Whether `line` is a part's `Content-Disposition` with such a `name`.
fn names_override(line: &str) -> bool {
    let Some((header, parameters)) = line.split_once(':') else { return false };
    let mut parameters = parameters.split(';').filter_map(|parameter| parameter.split_once('='));
    header.trim().eq_ignore_ascii_case("content-disposition")
        && parameters.any(|(key, value)| {
            key.trim().eq_ignore_ascii_case("name")
                && policy::overrides_method(&value.trim().replace(['"', '\'', '\\'], ""))
        })
}

impl Json {
    fn take_outside_string(&mut self, byte: u8) {
        match byte {
            b'"' => self.in_string = true,
            b':' => self.awaits_value = self.was_named,
            b',' => self.awaits_value = false,
            b'{' | b'[' => self.depth += 1,
            b'}' | b']' => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
    }

    fn ends_string(&mut self, byte: u8) -> bool {
        self.in_string = byte != b'"' || self.is_escaped;
        self.is_escaped = byte == b'\\' && !self.is_escaped;
        !self.in_string
    }

    fn take_string(&mut self, written: &[u8]) -> Option<String> {
        self.was_named = false;
        if self.depth != 1 {
            return None;
        }
        let text = serde_json::from_slice(&[b"\"", written, b"\""].concat());
        let text: String = text.unwrap_or_else(|_| String::from_utf8_lossy(written).into_owned());
        if std::mem::take(&mut self.awaits_value) {
            return Some(text);
        }
        self.was_named = text == "_method";
        None
    }
}
