//! A stored credential.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Tool, ValueState};
use crate::clock::Timestamp;
use crate::control::store::{End, Kind, Row};
use crate::policy::{
    Credential, Destination, InjectAs, KeyKind, KindSettings, Origin, Sharing, Value,
};
use crate::secret::Placeholder;
use crate::text::{Slug, keywords};

keywords! {
    #[derive(Default)]
    pub enum CredentialKind { #[default] ApiKey, OauthToken, OauthFlow, Aws, GithubApp, GoogleServiceAccount }
}

impl From<KeyKind> for CredentialKind {
    fn from(kind: KeyKind) -> Self {
        match kind {
            KeyKind::Aws => Self::Aws,
            KeyKind::GithubApp => Self::GithubApp,
            KeyKind::GoogleServiceAccount => Self::GoogleServiceAccount,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct StoredCredential {
    pub name: Slug,
    pub service: Slug,
    pub sharing: Sharing,
    pub kind: CredentialKind,
    pub destinations: Vec<Destination>,
    pub inject: Vec<InjectAs>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub placeholder: Option<Placeholder>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub settings: Option<Arc<KindSettings>>,
    /// Whether it is sent to its destinations with no written rule.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_rule: bool,
    /// Whether an org's admin chose where that rule sends it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_rule_vouched: bool,
    /// Whether an org's admin gave its private key, so that the server that takes it may be private.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_vouched: bool,
    pub state: ValueState,
}

impl StoredCredential {
    /// Whether a sign-in made it, and not an admin who gave that kind.
    pub fn is_sign_in(&self) -> bool {
        self.kind == CredentialKind::OauthFlow && self.state.issuer.is_some()
    }

    pub fn goes_to(&self, tool: &Tool) -> bool {
        let home = Origin::of(&tool.url).map(Destination::from);
        self.service == tool.service
            && home.is_ok_and(|home| self.destinations.iter().any(|bound| bound.overlaps(&home)))
    }
}

impl Kind for StoredCredential {
    const KIND: &'static str = "credential";

    fn end(&self, _: Timestamp) -> End {
        End::WithOwner
    }

    fn handle(&self) -> Option<String> {
        Some(self.name.to_string())
    }

    fn words(&self) -> String {
        let hosts = Vec::from_iter(self.destinations.iter().map(Destination::to_string));
        format!("{} {} {}", self.name, self.service, hosts.join(" "))
    }
}

impl Row<StoredCredential> {
    pub fn credential(&self, value: Value) -> Credential {
        let (scope, scope_id) = self.owner.scope();
        Credential {
            id: Some(self.id.clone()),
            name: self.body.name.clone(),
            service: self.body.service.clone(),
            scope,
            scope_id,
            sharing: self.body.sharing,
            agent_id: self.owner.agent_id.clone(),
            destinations: self.body.destinations.iter().cloned().collect(),
            inject: self.body.inject.clone(),
            value,
            dpop: self.body.state.is_bound,
            is_sign_in: self.body.is_sign_in(),
            placeholder: self.body.placeholder.clone(),
            settings: self.body.settings.clone(),
        }
    }
}
