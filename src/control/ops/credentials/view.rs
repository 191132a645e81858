//! A credential as the API and the pages show it.

use serde::Serialize;
use utoipa::ToSchema;

use crate::clock::Timestamp;
use crate::control::records::{AuthStatus, CredentialKind, StoredCredential};
use crate::control::store::Row;
use crate::policy::{
    Aws, Credential, Destination, FormSpec, GithubApp, Google, InjectAs, KindSettings, Scope,
    Sharing, Value,
};
use crate::secret::Placeholder;
use crate::text::Slug;

/// All that is ever shown of a credential.
#[derive(Clone, Serialize, ToSchema)]
pub struct CredentialView {
    /// Null for one declared in a sidecar's file.
    pub id: Option<String>,
    pub name: Slug,
    pub service: Slug,
    pub scope: Scope,
    pub scope_id: Slug,
    pub sharing_mode: Sharing,
    pub agent_id: Option<Slug>,
    pub kind: CredentialKind,
    pub destinations: Vec<Destination>,
    #[schema(value_type = Vec<FormSpec>)]
    pub inject: Vec<InjectAs>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub placeholder: Option<Placeholder>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub aws: Option<Aws>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub github_app: Option<GithubApp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub google: Option<Google>,
    pub auth_status: AuthStatus,
    pub scopes: Vec<String>,
    pub expires_at: Option<Timestamp>,
    pub created_at: Option<Timestamp>,
    pub updated_at: Option<Timestamp>,
    /// When a sidecar last sent it, or null. Only `/v1/scoped-credentials` and `/{id}` give this.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Timestamp>)]
    pub last_used_at: Option<Option<Timestamp>>,
    /// Present if it is sent to its destinations with no written rule.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub with_rule: bool,
    /// Present if the value is bound to a DPoP key.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub dpop: bool,
}

impl Row<StoredCredential> {
    pub fn view(&self) -> CredentialView {
        let state = &self.body.state;
        CredentialView {
            kind: self.body.kind,
            with_rule: self.body.has_rule,
            auth_status: state.status(),
            scopes: state.scopes.clone(),
            expires_at: state.expires_at,
            created_at: Some(self.created_at),
            updated_at: Some(state.updated_at),
            ..CredentialView::from(&self.credential(Value::withheld()))
        }
    }
}

impl From<&Credential> for CredentialView {
    fn from(credential: &Credential) -> Self {
        let Credential {
            id,
            name,
            service,
            scope,
            scope_id,
            sharing,
            agent_id,
            destinations,
            inject,
            placeholder,
            dpop,
            ..
        } = credential.clone();
        let settings = credential.settings.as_deref();
        let mut view = Self {
            aws: None,
            github_app: None,
            google: None,
            id,
            name,
            service,
            scope,
            scope_id,
            sharing_mode: sharing,
            agent_id,
            kind: settings.map_or(CredentialKind::ApiKey, |settings| settings.kind().into()),
            destinations: destinations.destinations().cloned().collect(),
            inject,
            placeholder,
            auth_status: AuthStatus::Active,
            scopes: Vec::new(),
            expires_at: None,
            created_at: None,
            updated_at: None,
            last_used_at: None,
            with_rule: false,
            dpop,
        };
        match settings.cloned() {
            Some(KindSettings::Aws(aws)) => view.aws = Some(aws),
            Some(KindSettings::GithubApp(app)) => view.github_app = Some(app),
            Some(KindSettings::Google(google)) => view.google = Some(google),
            None => {}
        }
        view
    }
}
