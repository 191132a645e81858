//! What a request gets: destinations, rules, the cascade and the per-agent snapshot.
//!
//! Pure: no I/O and no async, so the proxy, the API and `explain` all ask the same code.

mod audit;
mod authorization;
mod cascade;
mod credential;
mod decision;
mod destination;
mod dialect;
mod echo;
mod egress;
mod explanation;
mod feed;
mod host;
mod inject;
mod limits;
mod path;
mod provider;
mod reading;
mod refusal;
mod rule;
mod secret;
mod service;
mod slug;
mod snapshot;
mod tool;

#[cfg(test)]
pub mod tests;

pub use audit::*;
pub use cascade::*;
pub use credential::*;
pub use decision::*;
pub use destination::*;
pub use dialect::*;
pub use echo::*;
pub use egress::*;
pub use explanation::*;
pub use feed::*;
pub use host::*;
pub use inject::*;
pub use limits::*;
pub use path::*;
pub use provider::*;
pub use reading::*;
pub use refusal::*;
pub use rule::*;
pub use secret::*;
pub use service::*;
pub use slug::*;
pub use snapshot::*;
pub use tool::*;

/// Why a piece of text is not a valid value, and how to mend it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);

impl From<&str> for Invalid {
    fn from(reason: &str) -> Self {
        Self(reason.to_owned())
    }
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
                String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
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
