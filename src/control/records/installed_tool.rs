//! A tool that is installed for an agent.

use serde::{Deserialize, Serialize};
use url::Url;

use super::{ClientOptions, ClientUse, RegisteredClient, Tool};
use crate::clock::Timestamp;
use crate::control::store::{End, Kind, Row};
use crate::provider::Parameters;

#[derive(Serialize, Deserialize)]
pub struct InstalledTool {
    pub tool: Tool,
    /// The one authorization server that this install will ever use.
    pub issuer: Option<String>,
    pub own_client: Option<OwnClient>,
    /// Whether it was installed by connecting a credential. If so, nobody chose to send the org's
    /// credential to it.
    #[serde(default)]
    pub is_for_own_key: bool,
    /// The URLs that were installed under this id before. A block on the id covers them too.
    #[serde(default)]
    pub earlier_urls: Vec<Url>,
}

#[derive(Serialize, Deserialize)]
pub struct OwnClient {
    /// Which of the agent's clients at the issuer it is. Format 1 had only one.
    #[serde(default)]
    pub client_id: Option<String>,
    pub scopes: Vec<String>,
    pub resource: String,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dpop: bool,
    #[serde(default, skip_serializing_if = "Parameters::is_empty")]
    pub token_parameters: Parameters,
}

impl OwnClient {
    pub fn options(&self) -> ClientOptions {
        ClientOptions {
            dpop: self.dpop,
            token_parameters: self.token_parameters.clone(),
            ..ClientOptions::default()
        }
    }
}

impl Kind for InstalledTool {
    const KIND: &'static str = "installed_tool";

    fn end(&self, _: Timestamp) -> End {
        End::WithOwner
    }

    fn handle(&self) -> Option<String> {
        Some(self.tool.id.to_string())
    }
}

impl InstalledTool {
    /// The current URL, then the earlier ones.
    pub fn urls(&self) -> impl Iterator<Item = &Url> {
        std::iter::once(&self.tool.url).chain(&self.earlier_urls)
    }

    /// Whether this install uses `registration` as its own client.
    pub fn calls_as(&self, registration: &RegisteredClient) -> bool {
        let Some(own) = &self.own_client else {
            return false;
        };
        registration.used_for == ClientUse::Agent
            && registration.client.is_at(self.issuer.as_deref())
            && own
                .client_id
                .as_ref()
                .is_none_or(|id| *id == registration.client.client_id)
    }
}

impl Row<InstalledTool> {
    /// Whether an org's admin gave its URL, to the install or to the org's catalog.
    pub fn has_orgs_url(&self) -> bool {
        self.is_vouched_for_by_org() || self.body.tool.org_id.is_some()
    }
}
