//! How a sidecar talks to its control plane, in the same process or over HTTPS.

mod activity;
mod approval;
mod remote;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use serde::{Deserialize, Serialize};
use url::Url;

pub use self::activity::{
    ActivityBatch, Counted, MAX_COUNTS, MAX_DETAILED_COUNTS, MAX_REFUSALS, RefusedRequest,
    SidecarInfo, Traffic,
};
pub use self::approval::{
    Answer, ApprovalKind, ApprovalStatus, Details, Held, MAX_SHOWN_BYTES, Subject,
};
pub use self::remote::{
    ControlClient, MAX_FEED_BYTES, Refused, Remote, SidecarCredential, Unauthorized,
};
use crate::clock::Timestamp;
use crate::dpop::DpopKey;
use crate::policy::{Destination, Feed, FilePolicy, Reference};
use crate::refusal::Refusal;
use crate::secret::Secret;
use crate::text::Slug;

/// How often an idle feed sends a heartbeat.
pub const HEARTBEAT: Duration = Duration::from_secs(2);

/// Version 1 added credential kinds, and the inject forms outside headers and queries.
pub const FEED_VERSION: u32 = CALLS_FEED_VERSION;
/// The first whose sidecars enforce call policy, and read stored routing.
pub const CALLS_FEED_VERSION: u32 = 2;

/// The audience of a JWT-SVID with which a sidecar signs in to its control plane.
pub const CONTROL_AUDIENCE: &str = "credlane-control";

/// The `field` of a 401 for an SVID that has expired or is not yet valid. That revokes nothing.
pub const SVID_TIME_FIELD: &str = "exp";

/// Who a sidecar expects to be, as `org/agent`. A part that it does not know is empty.
pub const EXPECTED_HEADER: &str = "credlane-expected-agent";

/// The current feed, then a new one for each change. `None` is a heartbeat.
pub type Updates = BoxStream<'static, anyhow::Result<Option<Feed>>>;

#[async_trait]
pub trait ControlPlane: Send + Sync {
    async fn follow(&self, subscription: Subscription) -> anyhow::Result<Updates>;

    async fn issue(&self, request: IssueRequest) -> Result<Issued, Refusal>;

    /// Tells the control plane that an upstream wants more scopes than a credential has.
    async fn report(&self, report: InsufficientScope) -> Result<(), Refusal>;

    async fn report_activity(&self, batch: ActivityBatch) -> Result<(), Refusal>;

    /// Asks whether a held request may go. The first time, that puts it before the admins.
    async fn ask_approval(&self, held: Held) -> Result<Answer, Refusal>;

    /// A counter that changes before any write is acknowledged, and is cheap enough to read for
    /// every request. It is always 0 for a remote control plane.
    fn epoch(&self) -> u64 {
        0
    }

    /// Whether it is certain that no write since `epoch` could change this sidecar's feed.
    async fn is_untouched_since(&self, _epoch: u64) -> bool {
        false
    }
}

/// The credentials that the sidecar's own rules use. The feed carries values only for these and for
/// the agent's tools.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default)]
#[schema(as = Wanted)]
pub struct Subscription {
    #[schema(value_type = Vec<Object>)]
    pub references: BTreeSet<Reference>,
    /// The rules' destinations. An enforced credential that is bound to one overrides that rule.
    pub destinations: Vec<Destination>,
    /// The service of each credential that the file declares, by name. A stored rule may name one.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub declared: BTreeMap<Slug, Slug>,
    /// What the sidecar can read of a feed. The first release's sends none, which is 0.
    pub feed_version: u32,
    pub sidecar: SidecarInfo,
}

impl Subscription {
    pub fn by(file_policy: &FilePolicy) -> Self {
        let declared = file_policy.credentials.iter();
        let mut subscription = Self {
            declared: declared
                .map(|one| (one.name.clone(), one.service.clone()))
                .collect(),
            feed_version: FEED_VERSION,
            sidecar: SidecarInfo::own(),
            ..Self::default()
        };
        let rules = &file_policy.rules;
        subscription.add(
            rules.iter().flat_map(|rule| rule.references()),
            rules.iter().map(|rule| &rule.destination),
        );
        subscription
    }

    pub fn add<'a>(
        &mut self,
        references: impl IntoIterator<Item = &'a Reference>,
        destinations: impl IntoIterator<Item = &'a Destination>,
    ) {
        for reference in references {
            // A credential named in the file resolves to the winner for its service, which may be
            // a stored credential.
            if let Reference::Name(name) = reference {
                let service = self.declared.get(name).cloned();
                self.references.extend(service.map(Reference::Service));
            }
            self.references.insert(reference.clone());
        }
        let mut seen = HashSet::new();
        let distinct = destinations.into_iter().filter(|to| seen.insert(*to));
        self.destinations.extend(distinct.cloned());
    }
}

#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = Ask)]
pub enum IssueRequest {
    /// Asks for a stored OAuth credential's next value. `rejected` says that an upstream refused
    /// this version.
    Refresh {
        credential: String,
        version: u64,
        rejected: bool,
    },
    /// Asks for a token made from a stored private key.
    Mint {
        credential: String,
        /// The fingerprint of a token that an upstream refused.
        rejected_token: Option<String>,
    },
    Svid {
        audience: String,
    },
    Token(TokenRequest),
}

/// A token from the built-in token service: for the user, if there is one, else for the agent.
#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
#[schema(as = TokenAsk)]
pub struct TokenRequest {
    #[schema(value_type = String)]
    pub destination: Url,
    pub audience: Option<String>,
    pub scopes: Vec<String>,
    #[serde(serialize_with = "Secret::reveal_some")]
    pub user_token: Option<Secret>,
    pub rejected: bool,
    /// The fingerprint of the token that was rejected. An older sidecar does not send it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rejected_token: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Issued {
    #[serde(serialize_with = "Secret::reveal")]
    pub secret: Secret,
    pub expires_at: Option<Timestamp>,
    #[schema(value_type = Option<String>)]
    pub user: Option<Arc<str>>,
    #[schema(value_type = Option<String>)]
    pub user_issuer: Option<Arc<str>>,
    /// The entries of the feed's `permissions` that this token depends on.
    #[schema(value_type = Option<Vec<String>>)]
    pub permissions: Option<Arc<[String]>>,
    /// The key that the token is bound to, in PEM.
    #[serde(
        default,
        skip_serializing_if = "Option::is_none",
        serialize_with = "DpopKey::reveal_some"
    )]
    #[schema(value_type = Option<String>)]
    pub dpop_key: Option<DpopKey>,
}

impl Issued {
    /// A secret that is not tied to a user.
    pub fn lasting(secret: Secret, expires_at: Option<Timestamp>) -> Self {
        Self {
            secret,
            expires_at,
            user: None,
            user_issuer: None,
            permissions: None,
            dpop_key: None,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, utoipa::ToSchema)]
#[schema(as = Shortfall)]
pub struct InsufficientScope {
    pub credential: String,
    pub scopes: Vec<String>,
}
