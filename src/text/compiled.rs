//! Globs that need a regular expression.

use std::sync::OnceLock;

use globset::{GlobBuilder, GlobMatcher};

use super::Invalid;

/// Within these, the regular expression always compiles.
const MAX_BYTES: usize = 16 * 1024;
const MAX_DEPTH: usize = 32;

/// A glob's matcher, which takes some 25 KiB and so is built when it is first needed.
#[derive(Debug, Clone, Default)]
pub struct LazyMatcher(OnceLock<Option<Box<GlobMatcher>>>);

/// How a glob's text is read.
pub type Syntax = fn(&str) -> GlobBuilder<'_>;

/// Whether it has more than `*`.
pub fn needs_compiling(glob: &str) -> bool {
    glob.contains(['?', '[', '{', '}'])
}

impl LazyMatcher {
    pub fn checked(glob: &str, syntax: Syntax) -> Result<Self, Invalid> {
        let too_large = || "this pattern is too long or nests too deeply; split it".into();
        if glob.len() > MAX_BYTES {
            return Err(too_large());
        }
        let built = syntax(glob).build();
        let built = built.map_err(|error| Invalid(error.kind().to_string()))?;
        if depth_of(built.regex()) > MAX_DEPTH {
            return Err(too_large());
        }
        Ok(Self::default())
    }

    /// `glob` and `syntax` must be those that were checked.
    pub fn matches(&self, glob: &str, syntax: Syntax, text: &str) -> bool {
        let compile = || Some(Box::new(syntax(glob).build().ok()?.compile_matcher()));
        let matcher = self.0.get_or_init(compile).as_ref();
        matcher.is_some_and(|matcher| matcher.is_match(text))
    }
}

/// Counted in the regular expression, where a literal bracket is always escaped.
fn depth_of(regex: &str) -> usize {
    let (mut depth, mut deepest) = (0_usize, 0);
    let mut bytes = regex.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'(' => depth += 1,
            b')' => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}
