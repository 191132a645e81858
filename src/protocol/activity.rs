//! What a sidecar tells its control plane about itself and its agent's requests.

use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::policy::Verdict;
use crate::text::Slug;

/// A batch has at most this many counts that name a host or a user.
pub const MAX_DETAILED_COUNTS: usize = 200;
/// And this many in all.
pub const MAX_COUNTS: usize = 500;
pub const MAX_REFUSALS: usize = 20;

/// What happened since the last batch. It names no agent, since a sidecar has only its own.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct ActivityBatch {
    pub counts: Vec<Counted<Traffic>>,
    pub refusals: Vec<Counted<RefusedRequest>>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Counted<T> {
    #[serde(flatten)]
    pub what: T,
    pub count: u32,
    /// Since the last of them. An age needs no agreement between two clocks.
    #[serde(default)]
    pub age_ms: u32,
}

/// Requests that are counted together.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
pub struct Traffic {
    /// Null for a credential in a sidecar's file.
    pub credential_id: Option<String>,
    pub credential: Option<Slug>,
    #[schema(value_type = Option<String>)]
    pub user: Option<Arc<str>>,
    /// Null for the hosts past the bound, and for a name that held a secret.
    #[schema(value_type = Option<String>)]
    pub host: Option<Arc<str>>,
    pub decision: Verdict,
    /// Present for a request's second credential. The request is also counted under its first.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub is_companion: bool,
}

#[derive(
    Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema,
)]
#[serde(default)]
pub struct RefusedRequest {
    pub code: String,
    pub method: String,
    pub host: String,
    pub path: String,
    /// The cause and the fix, as the agent was told.
    pub detail: String,
}

/// What a sidecar says of itself.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct SidecarInfo {
    /// Its host's name, which in Kubernetes is its pod's. Empty if it is too old to say.
    pub name: String,
    /// Likewise empty if it is too old to say.
    pub version: String,
}

impl Traffic {
    /// What it is counted as once too many hosts and users have been seen.
    pub fn without_details(self) -> Self {
        Self {
            user: None,
            host: None,
            ..self
        }
    }
}

impl SidecarInfo {
    pub fn own() -> Self {
        static OWN: LazyLock<SidecarInfo> = LazyLock::new(|| SidecarInfo {
            name: rustix::system::uname()
                .nodename()
                .to_string_lossy()
                .into_owned(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
        });
        OWN.clone()
    }
}
