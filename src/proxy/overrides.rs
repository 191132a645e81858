//! Finds method and path overrides in a request's headers, query and body.

use http::Method;
use http::header::CONTENT_TYPE;
use http::request::Parts;

use crate::policy::{self, RequestLine, Snapshot};
use crate::refusal::Refusal;

/// This much of a body is checked before any of it is sent.
pub const BUFFERED_BYTES: usize = 64 * 1024;
/// No name or method that we look for is longer, even with every letter escaped.
const MAX_WORD_BYTES: usize = 256;
const FORM_PADDING: [&str; 7] = [" ", "+", "[", "]", "%20", "%5b", "%5d"];

pub fn check_head(
    snapshot: &Snapshot,
    request: RequestLine<'_>,
    head: &Parts,
) -> Result<(), Refusal> {
    // Every override header starts with `x`, and most requests have few that do.
    let suspects = head
        .headers
        .iter()
        .filter(|(name, _)| name.as_str().starts_with('x'));
    for (name, value) in suspects {
        if policy::overrides_method(name.as_str()) {
            snapshot.check_method(request, value.as_bytes())?;
        } else if policy::overrides_path(name.as_str()) {
            snapshot.check_path(request, value.as_bytes())?;
        }
    }
    head.uri
        .query()
        .map_or(Ok(()), |query| snapshot.check_query(request, query))
}

/// Finds `_method` in a POST's body as it streams. Rails, Laravel and Symfony obey it.
pub struct BodyScanner {
    /// Frameworks disagree on what an odd `Content-Type` means, so there is one reader for each
    /// syntax that it could mean.
    readers: Vec<FieldReader>,
    /// Whether the body is declared as a form. A client sends a form whole without waiting for the
    /// reply, so it is safe to buffer.
    pub is_form: bool,
}

struct FieldReader {
    syntax: Syntax,
    /// The field, line or string being read.
    word: Vec<u8>,
}

enum Syntax {
    Form,
    Multipart(Multipart),
    Json(Json),
}

#[derive(Default)]
struct Multipart {
    in_head: bool,
    is_named: bool,
    /// Whether the current word began after a `;`, and so not at the start of a line.
    is_mid_line: bool,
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
    /// None if no framework would look for an override in this body.
    pub fn for_request(head: &Parts) -> Option<Self> {
        if head.method != Method::POST {
            return None;
        }
        let stated = head.headers.get_all(CONTENT_TYPE).iter();
        let stated: Vec<_> = stated
            .map(|kind| String::from_utf8_lossy(kind.as_bytes()).to_lowercase())
            .collect();
        let says = |words: &str| stated.iter().any(|kind| kind.contains(words));
        // Rack reads a body with no content type as a form.
        let is_untyped = stated
            .first()
            .is_none_or(|kind| kind.is_empty() || kind.starts_with([';', ',']));
        let syntaxes = [
            (is_untyped || says("x-www-form-urlencoded")).then_some(Syntax::Form),
            says("multipart/").then(|| Syntax::Multipart(Multipart::default())),
            says("json").then(|| Syntax::Json(Json::default())),
        ];
        let readers: Vec<_> = syntaxes
            .into_iter()
            .flatten()
            .map(|syntax| FieldReader {
                syntax,
                word: Vec::new(),
            })
            .collect();
        let is_form = says("x-www-form-urlencoded") || says("multipart/form-data");
        (!readers.is_empty()).then_some(Self { readers, is_form })
    }

    /// Calls `check` with each override value that ends in `chunk`.
    pub fn scan(
        &mut self,
        chunk: &[u8],
        is_last: bool,
        check: impl Fn(&[u8]) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        for reader in &mut self.readers {
            let ending: &[u8] = match (&reader.syntax, is_last) {
                (Syntax::Form, true) => b"&",
                (Syntax::Multipart(_), true) => b"\n",
                _ => b"",
            };
            for &byte in chunk.iter().chain(ending) {
                if let Some(method) = reader.take(byte).filter(|method| !method.is_empty()) {
                    check(method.as_bytes())?;
                }
            }
        }
        Ok(())
    }
}

impl FieldReader {
    fn take(&mut self, byte: u8) -> Option<String> {
        let ends_word = match &mut self.syntax {
            Syntax::Form => matches!(byte, b'&' | b';'),
            Syntax::Multipart(_) => matches!(byte, b'\n' | b';'),
            Syntax::Json(json) if !json.in_string => {
                json.take_outside_string(byte);
                return None;
            }
            Syntax::Json(json) => json.ends_string(byte),
        };
        if !ends_word {
            self.push(byte);
            return None;
        }
        let method = match &mut self.syntax {
            Syntax::Form => method_in_field(&self.word),
            Syntax::Multipart(part) => {
                part.take_word(String::from_utf8_lossy(&self.word).trim(), byte == b'\n')
            }
            Syntax::Json(json) => json.take_string(&self.word),
        };
        self.word.clear();
        method
    }

    /// Padding that a server drops is dropped here too, so that it cannot push a name past the
    /// limit.
    fn push(&mut self, byte: u8) {
        if self.word.len() >= MAX_WORD_BYTES {
            return;
        }
        match self.syntax {
            Syntax::Multipart(_) if b" \t\r[]\"'\\".contains(&byte) => {}
            _ => self.word.push(byte),
        }
        let is_padding = |padding: &&str| self.word.eq_ignore_ascii_case(padding.as_bytes());
        if matches!(self.syntax, Syntax::Form)
            && self.word.len() <= 3
            && FORM_PADDING.iter().any(is_padding)
        {
            self.word.clear();
        }
    }
}

fn method_in_field(field: &[u8]) -> Option<String> {
    let (name, value) = form_urlencoded::parse(field).next()?;
    // A truncated value could be any method, so report an invalid one.
    let value = if field.len() < MAX_WORD_BYTES {
        &value
    } else {
        "?"
    };
    policy::overrides_method(&name).then(|| value.to_owned())
}

impl Multipart {
    /// A word ends at a `;` or with its line, so a header may be of any length, and folded.
    fn take_word(&mut self, word: &str, ends_line: bool) -> Option<String> {
        let is_blank_line = word.is_empty() && ends_line && !self.is_mid_line;
        self.is_mid_line = !ends_line;
        if self.is_named && !self.in_head {
            self.is_named = false;
            return Some(word.to_owned());
        }
        let word = word.to_ascii_lowercase();
        self.in_head = !is_blank_line && (self.in_head || word.starts_with("content-"));
        let parameter = word.strip_prefix("content-disposition:").unwrap_or(&word);
        let name = parameter
            .strip_prefix("name=")
            .or(word.strip_prefix("content-id:"));
        self.is_named |= self.in_head && name.is_some_and(policy::overrides_method);
        None
    }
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
