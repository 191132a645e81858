//! How servers read a path, and the paths that cannot safely be compared with a pattern.

mod pattern;

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

pub use self::pattern::PathPattern;
use crate::refusal::{Code, Refusal};

/// A request path that every server reads the same way, percent-decoded.
#[derive(Debug, PartialEq, Eq)]
pub struct PlainPath<'a>(Cow<'a, str>);

impl<'a> PlainPath<'a> {
    /// Refuses what servers normalise in different ways, since the bytes are forwarded unchanged.
    pub fn new(raw: &'a str) -> Result<Self, Refusal> {
        let decoded = percent_decode_str(raw).decode_utf8_lossy();
        // Some servers decode twice.
        let twice = percent_decode_str(&decoded).decode_utf8_lossy();
        let fault = if twice.matches('/').count() != raw.matches('/').count() {
            "an encoded slash"
        } else if twice.contains("//") {
            "a doubled slash"
        } else if twice.contains('\\') {
            "a backslash"
        } else if twice.contains(';') {
            "a semicolon"
        } else if twice
            .contains(|letter: char| letter.is_control() || letter == char::REPLACEMENT_CHARACTER)
        {
            "a control character or bytes that are not UTF-8"
        } else if twice
            .split('/')
            .any(|segment| matches!(segment.trim_end_matches(' '), "." | ".."))
        {
            "a dot segment"
        } else if decoded
            .match_indices('%')
            .any(|(at, _)| is_iis_escape(&decoded.as_bytes()[at..]))
        {
            "a `%u` escape"
        } else {
            return Ok(Self(decoded));
        };
        Err(Code::AmbiguousPath.because(format!(
            "Policy for this host depends on the path, and this path has {fault}, which servers \
             read in different ways. Send the path in its plain form."
        )))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The path up to a decoded `?` or `#`, if it has one. A server behind a proxy that decodes
    /// paths sees only that much.
    pub fn before_delimiter(&self) -> Option<PlainPath<'static>> {
        let twice = percent_decode_str(&self.0).decode_utf8_lossy();
        twice
            .find(['?', '#'])
            .map(|end| PlainPath(twice[..end].to_owned().into()))
    }

    /// Whether this is `prefix` or below it. Case is ignored, as some servers ignore it.
    pub fn is_within(&self, prefix: &str) -> bool {
        let prefix = percent_decode_str(prefix.trim_end_matches('/')).decode_utf8_lossy();
        self.0
            .split_at_checked(prefix.len())
            .is_some_and(|(head, rest)| {
                head.eq_ignore_ascii_case(&prefix) && (rest.is_empty() || rest.starts_with('/'))
            })
    }
}

/// The path as a server reads it that decodes it, merges slashes, and resolves dot segments.
pub fn normalised(raw: &str) -> String {
    let decoded = percent_decode_str(raw).decode_utf8_lossy();
    let mut segments = Vec::new();
    for segment in decoded.split(['/', '\\']) {
        match segment.split(';').next().unwrap_or_default() {
            "" | "." => {}
            ".." => drop(segments.pop()),
            name => segments.push(name),
        }
    }
    if decoded.ends_with('/') {
        segments.push("");
    }
    format!("/{}", segments.join("/"))
}

/// `%u006d`, which IIS reads as `m`.
fn is_iis_escape(text: &[u8]) -> bool {
    match text.get(..6) {
        Some([b'%', b'u' | b'U', digits @ ..]) => digits.iter().all(u8::is_ascii_hexdigit),
        _ => false,
    }
}

/// A path as the most lenient servers read it: decoded twice, in lower case, and without trailing
/// slashes, dots or spaces.
pub struct LoosePath(String);

impl LoosePath {
    pub fn as_str(&self) -> &str {
        &self.0
    }
    pub fn segments(&self) -> impl Iterator<Item = &str> {
        self.0.split('/').filter(|segment| !segment.is_empty())
    }
    pub fn new(path: &PlainPath<'_>) -> Self {
        let twice = percent_decode_str(&path.0)
            .decode_utf8_lossy()
            .to_lowercase();
        let path = twice.split(['?', '#']).next().unwrap_or_default();
        let segments: Vec<_> = path
            .split('/')
            .map(|segment| segment.trim_end_matches(['.', ' ']))
            .collect();
        Self(format!("/{}", segments.join("/").trim_matches('/')))
    }

    /// What servers could take any path for, even one that is not plain.
    pub fn of_any(raw: &str) -> Vec<Self> {
        let read = |path: &str| Self::new(&PlainPath(normalised(path).into()));
        let mut all = vec![read(raw)];
        if raw.contains('%') {
            let decoded = percent_decode_str(raw).decode_utf8_lossy();
            let cut = decoded.split(['?', '#']).next().unwrap_or_default();
            // As in GitLab's `projects/team%2Fapp`, an encoded delimiter may be part of a name.
            let in_names = ["%2f", "%5c", "%3b", "%3f", "%23", "%25"]
                .iter()
                .fold(raw.to_lowercase(), |path, mark| path.replace(mark, "_"));
            all.extend([&*decoded, cut, &in_names].map(read));
        }
        all
    }

    /// This path, and the shorter ones whose handler could serve it: without an ending such as
    /// `.json`, and `with_parents` those above it.
    pub fn readings(&self, with_parents: bool) -> impl Iterator<Item = Self> {
        const MAX_READINGS: usize = 64;
        let last_slash = self.0.rfind('/').unwrap_or_default();
        let ends = self.0.match_indices(['/', '.']).map(|(at, _)| at);
        let ends = ends.filter(move |at| *at > 1 && (with_parents || *at > last_slash));
        let ends = ends.take(MAX_READINGS).chain([self.0.len()]);
        // `/a/**` covers `/a/`, which many servers also serve at `/a`.
        ends.flat_map(|end| ["", "/"].map(|slash| Self(self.0[..end].to_owned() + slash)))
    }

    /// Whether this is `prefix`, below it, or `prefix` with an ending such as `.json`, as in Rails.
    pub fn is_within(&self, prefix: &str) -> bool {
        let prefix = Self::new(&PlainPath(percent_decode_str(prefix).decode_utf8_lossy()));
        self.0
            .strip_prefix(prefix.0.trim_end_matches('/'))
            .is_some_and(|rest| {
                rest.is_empty()
                    || rest.starts_with('/')
                    || (rest.starts_with('.') && !rest.contains('/'))
            })
    }
}
