//! What an agent holds in place of a secret, since most clients send nothing without a key.

use std::fmt;
use std::str::FromStr;

use memchr::memmem;

use crate::text::{Invalid, serde_as_text};

pub const PLACEHOLDER: &str = "credlane-placeholder";
/// For clients that refuse a hyphen in a key.
const AS_ONE_WORD: &str = "credlane_placeholder";
/// What scrubbing leaves of a secret. A client may send that back, as git-lfs does at GitLab.
const MASKED: &str = "******";

/// A placeholder in the shape that a client insists on.
#[derive(Debug, Clone, PartialEq, Eq, utoipa::ToSchema)]
#[schema(value_type = String)]
pub struct Placeholder(String);

impl Placeholder {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// Whether `value` stands for a secret: it has the usual placeholder, the credential's `own`, or a
/// mask.
pub fn holds_placeholder(value: &[u8], own: &str) -> bool {
    [PLACEHOLDER, own, AS_ONE_WORD, MASKED]
        .iter()
        .any(|mark| memmem::find(value, mark.as_bytes()).is_some())
}

impl FromStr for Placeholder {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        // A shorter one would turn up inside real tokens by chance.
        if !(8..=512).contains(&text.len()) || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("a placeholder is 8 to 512 ASCII characters, with no space".into());
        }
        Ok(Self(text.to_owned()))
    }
}

impl fmt::Display for Placeholder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

serde_as_text!(Placeholder);
