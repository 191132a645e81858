//! Values that are written as text, and the error for text that does not parse.

mod compiled;
mod glob;
pub mod inert;
pub mod json;
mod pointer;
mod slug;
mod visible;

pub use self::compiled::{LazyMatcher, needs_compiling};
pub use self::glob::{Glob, folded};
pub use self::pointer::{Pointer, Repeated};
pub use self::slug::Slug;
pub use self::visible::visible;

/// Why a piece of text is not a valid value, and how to mend it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);

impl From<&str> for Invalid {
    fn from(reason: &str) -> Self {
        Self(reason.to_owned())
    }
}

/// The start of `text`, cut between characters to at most `max_bytes`.
pub fn clip(text: &str, max_bytes: usize) -> &str {
    &text[..text.floor_char_boundary(max_bytes)]
}

/// Whether `text` fits `pattern`, in which `*` stands for any run of characters.
pub fn fits_wildcard(pattern: &str, text: &str) -> bool {
    let Some((first, pattern)) = pattern.split_once('*') else {
        return pattern == text;
    };
    let (middle, last) = pattern.rsplit_once('*').unwrap_or(("", pattern));
    let inner = text
        .strip_prefix(first)
        .and_then(|rest| rest.strip_suffix(last));
    let after = |rest: &'_ str, piece: &str| rest.find(piece).map(|at| at + piece.len());
    inner.is_some_and(|inner| {
        let mut pieces = middle.split('*');
        let end = pieces.try_fold(0, |at, piece| Some(at + after(&inner[at..], piece)?));
        end.is_some()
    })
}

/// Serialises a type as the text that its `Display` and `FromStr` agree on.
macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                to.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                String::deserialize(from)?
                    .parse()
                    .map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serde_as_text;

/// Declares an enum whose variants are snake_case words in YAML, JSON, SQL and logs alike.
macro_rules! keywords {
    ($(#[$meta:meta])* pub enum $name:ident { $($variants:tt)* }) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize, utoipa::ToSchema)]
        #[derive(strum::Display, strum::EnumString, strum::IntoStaticStr, strum::VariantArray)]
        #[serde(rename_all = "snake_case")]
        #[strum(serialize_all = "snake_case")]
        $(#[$meta])*
        pub enum $name { $($variants)* }
    };
}
pub(crate) use keywords;
