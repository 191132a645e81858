//! Connects a credential for a tool, from an API key or from a sign-in in the browser.

use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use super::credentials::{CredentialView, check_conflicts, check_value, put_checked};
use super::tools::{choose_tool, new_install, records_to_change, voucher_for};
use crate::clock::Timestamp;
use crate::control::auth::access::{self, ScopeRef, write_as};
use crate::control::auth::principal::Principal;
use crate::control::oauth::clients::{self, CLIENT_DOCUMENT, GivenClient};
use crate::control::oauth::flow::{self, AuthorizationRequest, Callback};
use crate::control::oauth::mcp::{self, ProtectedResource};
use crate::control::records::{
    CALLBACK, ClientUse, Connecting, CredentialKind, FLOW_LIFE, Flow, FlowStatus, InstalledTool,
    OauthClient, Purpose, RegisteredClient, ScopeRecords, Secrets, StoredCredential, Tool,
    ValueState,
};
use crate::control::state::Control;
use crate::control::store::{Row, Transaction};
use crate::oauth;
use crate::policy::{Destination, InjectAs, Origin, Scope, Sharing};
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
        return begin_sign_in(control, principal, &records, connecting, new).await;
    };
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

async fn begin_sign_in(
    control: &Control,
    principal: &Principal,
    records: &ScopeRecords,
    connecting: Connecting,
    mut new: NewConnection,
) -> Result<ConnectionView> {
    let tool = &connecting.tool;
    let earlier = records
        .own_credential_for(tool, connecting.sharing)
        .map(|row| &row.body.state);
    let pinned = records.pinned_issuer(tool, connecting.sharing);
    let voucher = voucher_for(records, principal, tool, connecting.gave_url);
    let may_be_private = records.may_be_private(tool, &voucher);
    let protection = mcp::probe(
        control,
        &tool.url,
        may_be_private,
        pinned,
        new.accept_new_issuer,
    )
    .await?
    .filter(ProtectedResource::offers_sign_in);
    let protection = protection.ok_or_else(|| {
        Refusal::invalid(
            "api_key",
            format!(
                "{} offers no OAuth sign-in with PKCE, so give a key",
                tool.name
            ),
        )
    })?;
    let server = &protection.server;

    // A step-up keeps the scopes already granted, and adds those that an upstream found missing.
    let asked = new
        .scopes
        .take()
        .unwrap_or_else(|| protection.scopes.clone());
    let kept = earlier
        .filter(|state| state.issuer.as_ref() == Some(&server.issuer))
        .map(|state| state.scopes.iter().chain(&state.wanted_scopes));
    let mut scopes = oauth::scopes(kept.into_iter().flatten().chain(&asked).map(String::as_str));
    if server.has_scope("offline_access")
        && !scopes.is_empty()
        && scopes.iter().all(|scope| scope != "offline_access")
    {
        scopes.push("offline_access".to_owned());
    }

    let (registration, is_new) =
        browser_client(control, principal, records, tool, &protection, new).await?;
    let is_offline = scopes.iter().any(|scope| scope == "offline_access");
    let prompt = if is_offline { "consent" } else { "" };
    let authorization_request = AuthorizationRequest {
        endpoint: &server.endpoint(&server.authorization_endpoint, "authorization_endpoint")?,
        client: OauthClient {
            resource: Some(protection.resource.clone()),
            trusted_origin: protection.trusted_origin.clone(),
            token_endpoint: server.endpoint(&server.token_endpoint, "token_endpoint")?,
            ..registration.body.client.clone()
        },
        client_secret: registration.reveal()?,
        names_issuer: server
            .authorization_response_iss_parameter_supported
            .unwrap_or_default(),
        // OpenID Connect ignores `offline_access` without `prompt=consent`.
        parameters: &[("scope", &scopes.join(" ")), ("prompt", prompt)],
        scopes: scopes.clone(),
        browser: None,
        purpose: Purpose::Connect(Box::new(connecting.clone())),
    };
    let mut db = write_as(control, principal).await?;
    db.require_owner(&records.owner).await?;
    let (id, url) = flow::begin(control, &mut db, &records.owner, authorization_request).await?;
    if is_new {
        db.put_by_handle(registration).await?;
    }
    db.commit_unlogged().await?;
    let expires_at = Some(Timestamp::now() + FLOW_LIFE);
    Ok(ConnectionView {
        id: Some(id),
        authorization_url: Some(url),
        expires_at,
        ..ConnectionView::with_status(FlowStatus::Pending)
    })
}

/// Picks the client for a sign-in: the one in the request, else a stored one, else a client ID
/// metadata document, else a new registration. The flag says whether the caller must store it.
async fn browser_client(
    control: &Control,
    principal: &Principal,
    records: &ScopeRecords,
    tool: &Tool,
    protection: &ProtectedResource,
    new: NewConnection,
) -> Result<(Row<RegisteredClient>, bool)> {
    let owner = &records.owner;
    let used_for = ClientUse::Browser(control.site.url(CALLBACK));
    if let Some(given) = new.client {
        return Ok((given.register(owner, tool, protection, used_for)?, true));
    }
    let known = clients::known(records, tool, protection, &used_for)?;
    let was_given = known
        .as_ref()
        .is_some_and(|known| known.body.given_for.as_ref() == Some(&tool.id));
    let has_known = known.is_some();
    if let Some(known) = known.filter(|_| !new.register_again) {
        return Ok((known, false));
    }
    let ours = Some(control.site.url(CLIENT_DOCUMENT)).filter(|url| url.scheme() == "https");
    let takes_document = protection.server.client_id_metadata_document_supported == Some(true);
    if takes_document && let Some(document) = new.client_metadata_url.or(ours) {
        let public = GivenClient {
            client_id: document.into(),
            client_secret: None,
            private_key: None,
            client_auth: None,
            issuer: None,
        };
        return Ok((public.register(owner, tool, protection, used_for)?, false));
    }
    // Store the first registration at the widest scope that the caller administers. Store a
    // re-registration only at the scope being connected.
    let widest = if principal.can_change(&owner.org()) {
        owner.org()
    } else {
        principal.owner.clone()
    };
    let store_at = if has_known { owner } else { &widest };
    match clients::register(control, store_at, protection, used_for).await? {
        Ok(mut registered) => {
            registered.body.given_for = was_given.then(|| tool.id.clone());
            Ok((registered, true))
        }
        Err(failure) if failure.is_outage => Err(failure.into()),
        Err(failure) => {
            let redirect = control.site.url(CALLBACK);
            Err(Refusal::invalid(
                "client",
                format!(
                    "{failure}; register a client there with the redirect URI {redirect}, and \
                     give its id"
                ),
            ))
        }
    }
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
