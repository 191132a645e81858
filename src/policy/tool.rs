//! Tool policy, as it reaches the wire.

use serde::{Deserialize, Serialize};
use url::Url;

use super::{Origin, PlainPath, Refusal, Scope, Slug};

/// A blocked tool's URL.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Block {
    pub tool: Slug,
    pub scope: Scope,
    pub url: Url,
}

impl Block {
    /// The tool's origin, and its twin under the other scheme where the port is the usual one.
    pub(super) fn origins(&self) -> Vec<Origin> {
        ["https", "http"]
            .into_iter()
            .filter_map(|scheme| {
                let mut url = self.url.clone();
                url.set_scheme(scheme).ok()?;
                Origin::of(&url).ok()
            })
            .collect()
    }

    pub(super) fn applies_to(&self, path: &str) -> Result<bool, Refusal> {
        Ok(self.url.path() == "/" || PlainPath::new(path)?.is_within(self.url.path()))
    }
}
