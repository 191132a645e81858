//! What a control plane tells one agent's sidecar.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Block, Credential, Endpoint, Install, KeyRules, Lineage, StoredRouting, ToolCalls};
use crate::clock::Timestamp;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Feed {
    pub lineage: Lineage,
    /// Distinguishes this agent from an earlier one of the same name.
    pub incarnation: String,
    /// The credentials that the agent can see; of a scope with many, those that can matter to it.
    /// Only those that its rules use carry a value.
    pub credentials: Vec<Credential>,
    pub blocks: Vec<Block>,
    /// The org's come first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub calls: Vec<ToolCalls>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub approved_hosts: Vec<ApprovedHost>,
    /// The org's comes first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub routing: Vec<StoredRouting>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub key_rules: Vec<KeyRules>,
    pub installs: Vec<Install>,
    /// Installed tools that need no credential, and so have no rule.
    pub open_tools: Vec<url::Url>,
    /// Those of `open_tools` that the org vouches for, if its routing closes other hosts.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub vouched_open_tools: Vec<url::Url>,
    /// The built-in token service's issuer.
    pub issuer: String,
    /// Changes whenever the agent's delegation grants or what they depend on do, which invalidates
    /// cached tokens.
    pub delegations: String,
    /// One hash for each granted (user, service) and (user, service, scope). A stream is closed
    /// when a hash that it needs disappears.
    pub permissions: BTreeSet<String>,
    /// The agent was deleted or its sidecar's token revoked, so nothing may be served.
    pub withdrawn: bool,
}

impl Feed {
    pub fn withdrawn(lineage: Lineage) -> Self {
        Self {
            lineage,
            withdrawn: true,
            ..Self::default()
        }
    }
}

/// A host that an admin let the agent reach, under `unmatched: ask`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ApprovedHost {
    pub endpoint: Endpoint,
    pub until: Timestamp,
    pub approval: String,
    pub approver: String,
}
