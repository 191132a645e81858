//! A value that cannot be printed or serialised by accident.

mod echo;
mod placeholder;
mod sent;

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Deserializer, Serializer};

pub use self::echo::Echoes;
pub use self::placeholder::{PLACEHOLDER, Placeholder, holds_placeholder};
pub use self::sent::{base64_after, path_encoded, percent_encoded};
use crate::text::Invalid;

/// Above the largest tokens in use (Google's reach 12 KiB), below what fits in a request head.
const MAX_CREDENTIAL_BYTES: usize = 32 * 1024;

/// A matcher is many times its secret's size, and thousands of users' tokens may be cached.
const MAX_KEPT_MATCHER_BYTES: usize = 8 * 1024 * 1024;
static KEPT_MATCHER_BYTES: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, utoipa::ToSchema)]
#[schema(value_type = String, format = Password)]
pub struct Secret(Arc<(SecretString, OnceLock<KeptMatcher>)>);

struct KeptMatcher {
    matcher: Arc<Echoes>,
    bytes: usize,
}

impl Drop for KeptMatcher {
    fn drop(&mut self) {
        KEPT_MATCHER_BYTES.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(Arc::new((text.into().into(), OnceLock::new())))
    }

    /// A value fit to go in a request, without the white space that editors and shells add.
    pub fn credential(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        if text.is_empty() {
            return Err("the value is empty".into());
        }
        if text.contains(char::is_control) {
            return Err(
                "the value has a line break or control character; it must be one line".into(),
            );
        }
        if text.len() > MAX_CREDENTIAL_BYTES {
            return Err("the value is longer than 32 KiB".into());
        }
        if text.ends_with(PLACEHOLDER) {
            return Err(
                "the value is credlane's own placeholder; use a shell that has the real one".into(),
            );
        }
        Ok(Self::new(text))
    }

    pub fn expose(&self) -> &str {
        self.0.0.expose_secret()
    }

    /// The matcher for this secret's echoes. It is kept with the secret, while there is room.
    pub fn echoes(&self) -> Arc<Echoes> {
        let (_, kept) = &*self.0;
        if let Some(kept) = kept.get() {
            return kept.matcher.clone();
        }
        let matcher = Arc::new(Echoes::of([self.expose()]));
        let bytes = matcher.heap_bytes();
        let candidate = KeptMatcher {
            matcher: matcher.clone(),
            bytes,
        };
        if KEPT_MATCHER_BYTES.fetch_add(bytes, Ordering::Relaxed) < MAX_KEPT_MATCHER_BYTES {
            kept.get_or_init(|| candidate);
        }
        matcher
    }

    /// For `#[serde(serialize_with)]`, on the few types whose job is to carry a secret.
    pub fn reveal<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(self.expose())
    }

    pub fn reveal_some<S: Serializer>(secret: &Option<Self>, to: S) -> Result<S::Ok, S::Error> {
        serde::Serialize::serialize(&secret.as_ref().map(Self::expose), to)
    }
}

/// What follows `scheme` in an `Authorization` header's value. None for another scheme.
pub fn auth_credentials<'a>(value: &'a str, scheme: &str) -> Option<&'a str> {
    let (stated, parameter) = value.split_once(' ')?;
    stated
        .eq_ignore_ascii_case(scheme)
        .then(|| parameter.trim())
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        let ours = self.expose().as_bytes();
        let theirs = other.expose().as_bytes();
        aws_lc_rs::constant_time::verify_slices_are_equal(ours, theirs).is_ok()
    }
}

impl std::hash::Hash for Secret {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.expose().hash(state);
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[secret]")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        // Serde's own message would quote the value.
        String::deserialize(from)
            .map(Self::new)
            .map_err(|_| serde::de::Error::custom("expected a string"))
    }
}
