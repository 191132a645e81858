//! Globs on paths.

use std::str::FromStr;
use std::sync::OnceLock;

use globset::GlobBuilder;
use percent_encoding::percent_decode_str;

use super::{LoosePath, PlainPath};
use crate::text::{Invalid, LazyMatcher, fits_wildcard, needs_compiling};

/// A glob over whole paths: `*` stays within a segment and `**` spans segments.
#[derive(Debug, Clone)]
pub struct PathPattern {
    text: Box<str>,
    /// None if it has only stars, which need no regular expression.
    compiled: Option<LazyMatcher>,
    /// None inside for the usual pattern, which is its own loose form.
    loose: OnceLock<Option<Box<Self>>>,
}

impl PathPattern {
    pub fn matches(&self, path: &PlainPath<'_>) -> bool {
        self.fits(&path.0)
    }

    pub fn matches_loosely(&self, path: &LoosePath) -> bool {
        let loose = self.loose.get_or_init(|| {
            let glob = Some(self.loose_text()).filter(|glob| glob != self.as_str())?;
            Self::new(&glob).ok().map(Box::new)
        });
        loose.as_deref().unwrap_or(self).fits(&path.0)
    }

    pub fn loose_text(&self) -> String {
        format!("/{}", self.text.to_lowercase().trim_matches('/'))
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// Words in lower case, each with the segment that starts with it in every path that matches.
    pub fn words(&self) -> impl Iterator<Item = (usize, String)> {
        // After these, a segment's place in the path is not known.
        let fixed = self.text.split(['?', '[', '{']).next().unwrap_or_default();
        let segments = fixed
            .split('/')
            .skip(1)
            .take_while(|segment| !["", "**"].contains(segment));
        segments.enumerate().filter_map(|(place, segment)| {
            let word = segment
                .split(|letter: char| letter == '*' || !letter.is_ascii())
                .next()?;
            (!word.is_empty()).then(|| (place, word.to_ascii_lowercase()))
        })
    }

    /// Patterns for a URL's path and everything below it. The root gives no patterns, which means
    /// no limit.
    pub fn subtree(path: &str) -> Result<Vec<Self>, Invalid> {
        let root = percent_decode_str(path.trim_end_matches('/')).decode_utf8_lossy();
        if root.is_empty() {
            return Ok(Vec::new());
        }
        let literal = globset::escape(&root);
        Ok(vec![
            Self::new(&literal)?,
            Self::new(&format!("{literal}/**"))?,
        ])
    }

    fn new(glob: &str) -> Result<Self, Invalid> {
        let compiled = needs_compiling(glob).then(|| LazyMatcher::checked(glob, syntax));
        Ok(Self {
            text: glob.into(),
            compiled: compiled.transpose()?,
            loose: OnceLock::new(),
        })
    }

    fn fits(&self, path: &str) -> bool {
        match &self.compiled {
            None => fits_segments(&self.text, path),
            // Checking the start first leaves most patterns unbuilt.
            Some(compiled) => {
                path.starts_with(literal_start(&self.text))
                    && compiled.matches(&self.text, syntax, path)
            }
        }
    }
}

impl FromStr for PathPattern {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if !text.starts_with('/') {
            return Err("a path pattern starts with `/`, as in /v1/**".into());
        }
        if text.contains('?') {
            return Err("a path pattern cannot look at the query; end it before the `?`".into());
        }
        Self::new(&percent_decode_str(text).decode_utf8_lossy())
    }
}

fn syntax(glob: &str) -> GlobBuilder<'_> {
    let mut builder = GlobBuilder::new(glob);
    builder.literal_separator(true).backslash_escape(false);
    builder
}

/// What every path that the glob matches starts with.
fn literal_start(glob: &str) -> &str {
    glob.split(['*', '?', '[', '{']).next().unwrap_or_default()
}

/// `**` stands for any number of segments, and at the end for one or more.
fn fits_segments(glob: &str, path: &str) -> bool {
    let (mut wanted, mut given) = (glob.split('/'), path.split('/'));
    // Where the last `**` was, which takes one more segment after each mismatch.
    let mut retry = None;
    loop {
        let step = wanted.next();
        if step == Some("**") {
            if wanted.clone().next().is_none() {
                return given.next().is_some();
            }
            retry = Some((wanted.clone(), given.clone()));
            continue;
        }
        match (step, given.next()) {
            (None, None) => return true,
            (Some(step), Some(segment)) if fits_wildcard(step, segment) => continue,
            _ => {}
        }
        let Some((after, from)) = &mut retry else {
            return false;
        };
        if from.next().is_none() {
            return false;
        }
        (wanted, given) = (after.clone(), from.clone());
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::tests::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn it_matches_what_globset_does(
            glob in r"(/(\*\*|\*\*|\*|a|b|a\*|\*b|\*\*\*|a\*\*|\{a,b\}|\[ab\]|)){1,5}",
            paths in prop::collection::vec("(/(a|b|ab|)){1,5}", 50),
        ) {
            let ours: PathPattern = glob.parse()?;
            let theirs = syntax(&glob).build()?.compile_matcher();
            for path in paths {
                prop_assert_eq!(ours.fits(&path), theirs.is_match(&path), "{}", path);
            }
        }
    }

    #[test]
    fn the_largest_patterns_compile_and_larger_ones_are_errors() -> Result<(), Invalid> {
        let nested = |depth| format!("/{}a{}", "{b,c*[})]".repeat(depth), "}".repeat(depth));
        let long = |pairs| format!("/[b]{}", "*[!a]".repeat(pairs));
        assert!(nested(32).parse::<PathPattern>()?.fits("/b"));
        assert!(!long(3276).parse::<PathPattern>()?.fits("/b"));
        assert!(nested(33).parse::<PathPattern>().is_err());
        assert!(long(3277).parse::<PathPattern>().is_err());
        Ok(())
    }
}
