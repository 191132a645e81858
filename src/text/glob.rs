//! Globs on names and values.

use std::fmt;
use std::str::FromStr;

use globset::GlobBuilder;

use super::{Invalid, LazyMatcher, fits_wildcard, serde_as_text};

const MAX_BYTES: usize = 256;

/// `*` stands for any run of characters, slashes included. It also has `?`, `[a-z]` and `{a,b}`.
#[derive(Debug, Clone)]
pub struct Glob {
    text: String,
    /// None if it has only `*`, which needs no regular expression.
    compiled: Option<LazyMatcher>,
}

impl Glob {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn matches(&self, text: &str) -> bool {
        match &self.compiled {
            Some(compiled) => compiled.matches(&self.text, syntax, text),
            None => fits_wildcard(&self.text, text),
        }
    }

    /// `?` and a class stand for one byte. This has `*` for each, and is None if there are none.
    pub fn for_any_script(&self) -> Option<Self> {
        let mut wide = String::new();
        let mut rest = &*self.text;
        while let Some(at) = rest.find(['?', '[']) {
            wide += &rest[..at];
            wide.push('*');
            let class = rest[at..]
                .strip_prefix('[')
                .map(|class| class.trim_start_matches(['!', '^']));
            // A class may start with `]`.
            let after_class = class.and_then(|class| {
                Some(&class[class.match_indices(']').find(|(at, _)| *at > 0)?.0 + 1..])
            });
            rest = after_class.unwrap_or(&rest[at + 1..]);
        }
        (!wide.is_empty()).then(|| (wide + rest).parse().ok())?
    }

    /// The glob that matches [`folded`] text.
    pub fn folded(&self) -> Self {
        folded(&self.text).parse().unwrap_or_else(|_| self.clone())
    }
}

/// Text as a lenient reader compares it: trimmed, in one case, and with no control characters.
///
/// Going through upper case also folds `ſ` to `s`, as Go does.
pub fn folded(text: &str) -> String {
    if text.bytes().all(|byte| (b' '..=b'~').contains(&byte)) {
        return text.trim().to_ascii_lowercase();
    }
    let letters = text.trim().chars().filter(|letter| !letter.is_control());
    letters
        .flat_map(char::to_uppercase)
        .flat_map(char::to_lowercase)
        .collect()
}

impl FromStr for Glob {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text.len() > MAX_BYTES || text.contains(char::is_control) {
            return Err("write a glob of up to 256 bytes, on one line".into());
        }
        let compiled = text
            .contains(['?', '[', '{'])
            .then(|| LazyMatcher::checked(text, syntax));
        Ok(Self {
            text: text.to_owned(),
            compiled: compiled.transpose()?,
        })
    }
}

fn syntax(glob: &str) -> GlobBuilder<'_> {
    let mut builder = GlobBuilder::new(glob);
    builder.backslash_escape(false).empty_alternates(true);
    builder
}

impl fmt::Display for Glob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

serde_as_text!(Glob);
