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
        let mut depths = glob.bytes().scan(0_usize, |depth, byte| {
            *depth = (*depth + usize::from(byte == b'{')).saturating_sub((byte == b'}').into());
            Some(*depth)
        });
        if glob.len() > MAX_BYTES || depths.any(|depth| depth > MAX_DEPTH) {
            return Err("this pattern is too long or nests too deeply; split it".into());
        }
        let built = syntax(glob).build();
        built.map_err(|error| Invalid(error.kind().to_string()))?;
        Ok(Self::default())
    }

    /// `glob` and `syntax` must be those that were checked.
    pub fn matches(&self, glob: &str, syntax: Syntax, text: &str) -> bool {
        let compile = || Some(Box::new(syntax(glob).build().ok()?.compile_matcher()));
        let matcher = self.0.get_or_init(compile).as_ref();
        matcher.is_some_and(|matcher| matcher.is_match(text))
    }
}
