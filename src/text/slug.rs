//! The names that operators pick.

use std::borrow::Borrow;
use std::fmt;
use std::ops::Deref;
use std::str::FromStr;
use std::sync::Arc;

use super::{Invalid, serde_as_text};

/// Safe as it stands in a URL, a SPIFFE ID and a terminal.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, utoipa::ToSchema)]
#[schema(value_type = String, pattern = "^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$")]
pub struct Slug(Arc<str>);

impl Slug {
    /// Equal to no name that can be parsed.
    pub fn nobody() -> Self {
        Self("-".into())
    }

    /// A name derived from this one, which no operator's can collide with.
    pub fn under(&self, prefix: &str) -> Self {
        Self(format!("{prefix}:{self}").into())
    }
}

impl Default for Slug {
    fn default() -> Self {
        Self("default".into())
    }
}

impl FromStr for Slug {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let fits = text.len() <= 63
            && text.starts_with(|first: char| first.is_ascii_alphanumeric())
            && text
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
        if !fits {
            return Err(
                "use 1 to 63 letters, digits, dots, underscores or dashes, starting with a letter \
                 or digit"
                    .into(),
            );
        }
        Ok(Self(text.into()))
    }
}

impl Deref for Slug {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for Slug {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Slug {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

serde_as_text!(Slug);
