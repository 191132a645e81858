//! The place at the start of a path where a secret goes, as in `/bot{secret}/`.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use crate::text::Invalid;

const MARK: &str = "{secret}";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PathTemplate {
    before: String,
    after: String,
}

impl PathTemplate {
    /// What stands in the secret's place, if `path` starts as the template does. The place never
    /// spans a `/`.
    pub fn find(&self, path: &str) -> Option<Range<usize>> {
        let (segment, later) = split_at_slash(path.strip_prefix(&self.before)?);
        let (ending, next) = split_at_slash(&self.after);
        let value = segment.strip_suffix(ending)?;
        let start = self.before.len();
        later
            .starts_with(next)
            .then_some(start..start + value.len())
    }
}

fn split_at_slash(text: &str) -> (&str, &str) {
    text.split_at(text.find('/').unwrap_or(text.len()))
}

impl FromStr for PathTemplate {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/-._~:@=+,".contains(&byte);
        match text.split_once(MARK) {
            Some((before, after))
                if before.starts_with('/') && before.bytes().chain(after.bytes()).all(is_plain) =>
            {
                Ok(Self {
                    before: before.to_owned(),
                    after: after.to_owned(),
                })
            }
            _ => Err(
                "`path` is the start of a path with one {secret} in it, as in \"/bot{secret}/\""
                    .into(),
            ),
        }
    }
}

impl fmt::Display for PathTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{MARK}{}", self.before, self.after)
    }
}
