//! Connects a credential for a tool, from an API key or from a sign-in in the browser.

mod client;
mod sign_in;

use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use super::credentials::{CredentialView, check_conflicts, check_value, put_checked};
use super::tools::{choose_tool, new_install, records_to_change, voucher_for};
use crate::clock::Timestamp;
use crate::control::auth::access::{self, ScopeRef, write_as};
use crate::control::auth::principal::Principal;
use crate::control::oauth::clients::{GivenClient, InitialAccess};
use crate::control::oauth::flow::Callback;
use crate::control::records::{
    Connecting, CredentialKind, FLOW_LIFE, Flow, FlowStatus, InstalledTool, ScopeRecords, Secrets,
    StoredCredential, ValueState,
};
use crate::control::state::Control;
use crate::control::store::{Row, Transaction};
use crate::control::validate::check_registrable;
use crate::policy::{Destination, InjectAs, Origin, Scope, Sharing};
use crate::provider::{ClientAuth, Parameters};
use crate::refusal::{Refusal, Result};
use crate::secret::Secret;
use crate::text::Slug;

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewConnection {
    pub tool: Option<Slug>,
    #[schema(value_type = Option<String>)]
    pub url: Option<Url>,
    /// Give `scope` and `scope_id`, or `agent_id`. For an agent, the tool is installed too.
    pub scope: Option<Scope>,
    pub scope_id: Option<Slug>,
    pub agent_id: Option<Slug>,
    /// `inherit` by default, or what the credential being replaced has.
    pub sharing_mode: Option<Sharing>,
    /// With this there is no sign-in.
    pub api_key: Option<Secret>,
    pub client: Option<GivenClient>,
    /// A client ID metadata document, used where the server takes one.
    #[schema(value_type = Option<String>)]
    pub client_metadata_url: Option<Url>,
    /// In place of those that the server asks for.
    pub scopes: Option<Vec<String>>,
    /// Replaces a key that is already there. An earlier sign-in is replaced without this.
    #[serde(default)]
    pub replace: bool,
    #[serde(default)]
    pub accept_new_issuer: bool,
    /// For a server that has forgotten the stored client.
    #[serde(default)]
    pub register_again: bool,
    /// How the client authenticates: `none`, `client_secret_post` or `client_secret_basic`.
    pub client_auth: Option<ClientAuth>,
    pub initial_access: Option<InitialAccess>,
    /// True vouches that the server checks PKCE, though it does not list it. False leaves PKCE out,
    /// for a client with a secret. This and the fields below are kept from the last sign-in.
    pub pkce: Option<bool>,
    /// Binds the tokens to a DPoP key.
    pub dpop: Option<bool>,
    pub authorization_parameters: Option<Parameters>,
    pub token_parameters: Option<Parameters>,
}

#[derive(Serialize, ToSchema)]
pub struct ConnectionView {
    /// Null for an API key, which is connected at once.
    pub id: Option<String>,
    pub status: FlowStatus,
    /// Where to send the browser; shown once.
    #[schema(value_type = Option<String>)]
    pub authorization_url: Option<Url>,
    pub expires_at: Option<Timestamp>,
    pub credential: Option<CredentialView>,
    pub error: Option<String>,
}

impl ConnectionView {
    fn with_status(status: FlowStatus) -> Self {
        Self {
            id: None,
            status,
            authorization_url: None,
            expires_at: None,
            credential: None,
            error: None,
        }
    }
}

pub async fn connect(
    control: &Control,
    principal: &Principal,
    new: NewConnection,
) -> Result<ConnectionView> {
    let at = match (new.scope, &new.scope_id, &new.agent_id) {
        (None, None, Some(agent)) => ScopeRef::Agent(agent.clone()),
        (Some(scope), Some(id), None) => ScopeRef::Scope(scope, id.clone()),
        _ => {
            return Err(Refusal::invalid(
                "scope",
                "give `scope` and `scope_id`, or `agent_id` alone",
            ));
        }
    };
    let records = records_to_change(control, principal, &at).await?;
    let tool = choose_tool(&records, principal, new.tool.as_ref(), new.url.as_ref())?;
    let shared = records
        .own_credential_for(&tool, Sharing::Inherit)
        .map_or(Sharing::Inherit, |row| row.body.sharing);
    let default_sharing = if new.agent_id.is_some() {
        Sharing::Isolated
    } else {
        shared
    };
    let sharing = new.sharing_mode.unwrap_or(default_sharing);

    let connecting = Connecting {
        tool,
        sharing,
        replace: new.replace,
        token_id: principal.token_id.clone(),
        gave_url: new.url.is_some(),
    };

    let Some(key) = &new.api_key else {
        connecting.check(&records, CredentialKind::OauthFlow)?;
        if new.client.is_none() {
            check_registrable(new.client_auth)?;
        }
        let (id, url) = sign_in::begin(control, principal, &records, connecting, new).await?;
        return Ok(ConnectionView {
            id: Some(id),
            authorization_url: Some(url),
            expires_at: Some(Timestamp::now() + FLOW_LIFE),
            ..ConnectionView::with_status(FlowStatus::Pending)
        });
    };
    if new.dpop == Some(true) {
        return Err(Refusal::invalid(
            "dpop",
            "only a sign-in's token can be bound; remove this, or `api_key`",
        ));
    }
    let value = check_value(CredentialKind::ApiKey, key, None, None, None)
        .map_err(|refusal| Refusal::invalid("api_key", refusal.reason()))?;
    let mut db = write_as(control, principal).await?;
    let owner = records.owner;
    db.require_owner(&owner).await?;
    let records = ScopeRecords::load(&mut db, &owner).await?;
    let credential = connecting
        .store(&mut db, principal, &records, value, None)
        .await?;
    db.commit(
        &principal.name,
        "credential.connected",
        &credential.name,
        &owner,
    )
    .await?;
    Ok(ConnectionView {
        credential: Some(credential),
        ..ConnectionView::with_status(FlowStatus::Connected)
    })
}

pub async fn show(control: &Control, principal: &Principal, id: &str) -> Result<ConnectionView> {
    let mut db = control.store.read().await?;
    let flow: Row<Flow> = db.visible(principal, id).await?;
    let view = ConnectionView {
        id: Some(flow.id.clone()),
        expires_at: Some(flow.expires_at()),
        ..ConnectionView::with_status(flow.body.status)
    };
    Ok(match flow.body.status {
        FlowStatus::Connected => {
            let credential_id = flow.body.result.unwrap_or_default();
            let credential = db.get::<StoredCredential>(&credential_id).await?;
            ConnectionView {
                credential: credential.map(|row| row.view()),
                ..view
            }
        }
        FlowStatus::Failed => ConnectionView {
            error: flow.body.result,
            ..view
        },
        _ if flow.expires_at().has_passed() => ConnectionView {
            status: FlowStatus::Failed,
            error: Some("Nobody signed in within ten minutes.".into()),
            ..view
        },
        _ => ConnectionView {
            status: FlowStatus::Pending,
            ..view
        },
    })
}

/// Stores the tokens from a sign-in, or records in the flow why it failed, for whoever polls it.
pub async fn finish_sign_in(
    control: &Control,
    callback: Callback,
    connecting: &Connecting,
) -> Result<CredentialView> {
    let stored = async {
        let value = callback.value()?;
        let token_id = connecting.token_id.as_deref().unwrap_or_default();
        let principal = access::for_token(control, token_id).await?;
        let mut db = write_as(control, &principal).await?;
        // A flow is deleted with its owner, so this also fails if the scope was deleted meanwhile.
        let mut flow: Row<Flow> = db.changeable(&principal, &callback.flow.id).await?;
        let records = ScopeRecords::load(&mut db, &flow.owner).await?;
        let issuer = flow.body.client.issuer.clone();
        let credential = connecting
            .store(&mut db, &principal, &records, value, issuer)
            .await?;
        flow.body.status = FlowStatus::Connected;
        flow.body.result = credential.id.clone();
        db.put(&flow).await?;
        db.commit(
            &principal.name,
            "credential.connected",
            &credential.name,
            &flow.owner,
        )
        .await?;
        Ok::<_, Refusal>(credential)
    };
    let stored = stored.await;
    if let Err(refusal) = &stored {
        let mut db = control.store.write().await?;
        if let Some(mut flow) = db.get::<Flow>(&callback.flow.id).await? {
            flow.body.status = FlowStatus::Failed;
            flow.body.result = Some(refusal.detail.clone());
            db.put(&flow).await?;
        }
        db.commit_unlogged().await?;
    }
    stored
}

impl Connecting {
    /// Checks that policy allows the credential, and returns the name to store it under.
    fn check(&self, records: &ScopeRecords, kind: CredentialKind) -> Result<Slug> {
        let Self { tool, sharing, .. } = self;
        records.refuse_blocked(tool)?;
        let replaced = records.own_credential_for(tool, *sharing).filter(|row| {
            self.replace
                || (row.body.kind, kind) == (CredentialKind::OauthFlow, CredentialKind::OauthFlow)
        });
        let is_taken = |name: &Slug| {
            records
                .credentials
                .iter()
                .any(|row| row.owner == records.owner && row.body.name == *name)
        };
        let free = [
            tool.service.to_string(),
            format!("{}-{sharing}", tool.service),
        ]
        .into_iter()
        .filter_map(|name| name.parse().ok())
        .find(|name| !is_taken(name));
        let name = replaced
            .map(|row| row.body.name.clone())
            .or(free)
            .unwrap_or_else(|| tool.service.clone());
        check_conflicts(
            records,
            &records.owner,
            replaced.map_or("", |row| &row.id),
            &name,
            &tool.service,
            *sharing,
        )?;
        Ok(name)
    }

    /// Stores the credential and, for an agent, installs the tool.
    ///
    /// `issuer` is set for a token from a sign-in, which is bound to the tool's own host only.
    async fn store(
        &self,
        db: &mut Transaction<'_>,
        principal: &Principal,
        records: &ScopeRecords,
        (state, secrets): (ValueState, Secrets),
        issuer: Option<String>,
    ) -> Result<CredentialView> {
        let kind = if issuer.is_some() {
            CredentialKind::OauthFlow
        } else {
            CredentialKind::ApiKey
        };
        let name = self.check(records, kind)?;
        let replaced = records.own_credential_for(&self.tool, self.sharing);
        let origin =
            Origin::of(&self.tool.url).map_err(|reason| Refusal::invalid("url", reason))?;
        let home = Destination::from(origin);
        let mut destinations = if issuer.is_some() {
            Vec::new()
        } else {
            records.default_destinations(&self.tool.service)
        };
        if destinations.iter().all(|known| !known.overlaps(&home)) {
            destinations.push(home);
        }
        // Keep the pinned issuer even when an API key replaces a sign-in.
        let pinned = issuer.clone().or_else(|| {
            records
                .pinned_issuer(&self.tool, self.sharing)
                .map(str::to_owned)
        });
        let body = StoredCredential {
            name,
            service: self.tool.service.clone(),
            sharing: self.sharing,
            kind,
            destinations,
            inject: if issuer.is_some() {
                InjectAs::bearer().to_vec()
            } else {
                Vec::new()
            },
            state: ValueState {
                version: replaced.map_or(0, |row| row.body.state.version) + 1,
                issuer: pinned.clone(),
                ..state
            },
        };
        let mut row = Row::new(records.owner.clone(), body).with_secret(&secrets)?;
        if let Some(replaced) = replaced {
            row.id = replaced.id.clone();
            row.created_at = replaced.created_at;
        }
        put_checked(db, records, &row).await?;
        if records.owner.agent_id.is_some() {
            let uses_orgs_credential =
                |row: &Row<InstalledTool>| row.is_vouched_for_by_org() && !row.body.is_for_own_key;
            let is_for_own_key = !records
                .install_of(&self.tool)
                .is_some_and(uses_orgs_credential);
            let installed = InstalledTool {
                issuer: pinned,
                is_for_own_key,
                ..new_install(records, &self.tool)
            };
            let mut installed = Row::new(records.owner.clone(), installed);
            installed.voucher = Some(voucher_for(records, principal, &self.tool, self.gave_url));
            db.put_by_handle(installed).await?;
        }
        Ok(row.view())
    }
}
