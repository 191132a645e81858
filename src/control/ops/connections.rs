//! Connects a credential for a tool, from an API key or from a sign-in in the browser.

mod client;
mod sign_in;
mod store;
mod trial;

use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use self::store::Via;
use super::credentials::CredentialView;
use super::tools::{choose_tool, records_to_change};
use crate::clock::Timestamp;
use crate::control::auth::access::{self, ScopeRef, write_as};
use crate::control::auth::principal::Principal;
use crate::control::oauth::clients::{GivenClient, InitialAccess};
use crate::control::oauth::flow::Callback;
use crate::control::records::{
    Connecting, FLOW_LIFE, Flow, FlowStatus, ScopeRecords, Secrets, StoredCredential, ValueState,
};
use crate::control::state::Control;
use crate::control::store::Row;
use crate::control::validate::{check_registrable, one_line};
use crate::policy::{BasicSpec, FormSpec, InjectAs, Scope, Sharing};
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
    /// Sends the key as this user's password, by HTTP Basic.
    pub username: Option<String>,
    pub client: Option<GivenClient>,
    /// A client ID metadata document, used where the server takes one.
    #[schema(value_type = Option<String>)]
    pub client_metadata_url: Option<Url>,
    /// In place of those that the server asks for. With `replace`, in place of earlier ones too.
    pub scopes: Option<Vec<String>>,
    /// False stores `api_key` without first calling the server with it.
    pub try_key: Option<bool>,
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
    /// What will stop working once the sign-in is done, or why a key was not tried.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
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
            warning: None,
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
        if new.username.is_some() {
            return Err(Refusal::invalid(
                "username",
                "this goes only with `api_key`",
            ));
        }
        let warning = connecting
            .check(&records, &Via::SignIn(String::new()))?
            .loss();
        if new.client.is_none() {
            check_registrable(new.client_auth)?;
        }
        let (id, url) = sign_in::begin(control, principal, &records, connecting, new).await?;
        return Ok(ConnectionView {
            id: Some(id),
            authorization_url: Some(url),
            warning,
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
    let key = one_line("api_key", key)?;
    let basic = new.username.map(|username| FormSpec {
        basic: Some(BasicSpec {
            username: Some(username),
        }),
        ..FormSpec::default()
    });
    let form = basic.map(InjectAs::try_from).transpose();
    let form = form.map_err(|reason| Refusal::invalid("username", reason))?;
    let warning = match new.try_key {
        Some(false) => None,
        _ => {
            connecting
                .try_key(control, principal, &records, &key, &form)
                .await?
        }
    };
    let value = (ValueState::new(None, None), Secrets::plain(key));
    let mut db = write_as(control, principal).await?;
    let owner = records.owner;
    db.require_owner(&owner).await?;
    let records = ScopeRecords::load(&mut db, &owner).await?;
    let credential = connecting
        .store(&mut db, principal, &records, value, Via::Key(form))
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
        warning,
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
        let issuer = flow.body.client.issuer.clone().unwrap_or_default();
        let credential = connecting
            .store(&mut db, &principal, &records, value, Via::SignIn(issuer))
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
