//! Whether a tool is available, required or blocked below a scope, and what may be called on it.

use serde::{Deserialize, Serialize};
use url::Url;

use crate::clock::Timestamp;
use crate::control::store::{End, Kind, Owner};
use crate::policy::{CallLists, Enforcement, RateLimit};
use crate::text::Slug;

#[derive(Serialize, Deserialize)]
pub struct ToolPolicy {
    pub tool: Slug,
    pub enforcement: Enforcement,
    /// Whether nobody stated `enforcement`. Such a policy only restricts, so it vouches for nothing.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_only_for_calls: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub calls: Option<CallLists>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<RateLimit>,
    /// For a block or call policy, the URLs installed under the id. Kept here so that uninstalling
    /// does not lift it.
    #[serde(default)]
    pub installed_urls: Vec<InstalledUrl>,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub struct InstalledUrl {
    pub url: Url,
    /// Set if a workspace chose the URL, so that it cannot get a host blocked for other workspaces.
    pub workspace_id: Option<Slug>,
}

impl ToolPolicy {
    pub fn limits_calls(&self) -> bool {
        self.calls.is_some() || self.rate_limit.is_some()
    }

    pub fn installed_urls_in(&self, owner: &Owner) -> impl Iterator<Item = &Url> {
        let holds = |installed: &&InstalledUrl| {
            installed.workspace_id.is_none() || installed.workspace_id == owner.workspace_id
        };
        self.installed_urls
            .iter()
            .filter(holds)
            .map(|installed| &installed.url)
    }
}

impl Kind for ToolPolicy {
    const KIND: &'static str = "tool_policy";

    fn end(&self, _: Timestamp) -> End {
        End::WithOwner
    }

    fn handle(&self) -> Option<String> {
        Some(self.tool.to_string())
    }

    fn words(&self) -> String {
        format!("{} {}", self.tool, self.enforcement)
    }
}
