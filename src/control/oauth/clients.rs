//! The OAuth clients that an admin gives, or that credlane registers and stores.

use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;
use utoipa::ToSchema;

use super::mcp::ProtectedResource;
use crate::control::records::{
    CALLBACK, ClientOptions, ClientUse, InstalledTool, OauthClient, RegisteredClient, ScopeRecords,
    Site, StoredCredential, Tool,
};
use crate::control::state::Control;
use crate::control::store::{Filter, Owner, Reader, Row};
use crate::control::validate::{one_line, secret_auth};
use crate::dpop::DpopKey;
use crate::oauth::{
    self, Client, ClientAuthentication, ClientPurpose, DpopUse, Failure, Registration, jwt,
};
use crate::provider::ClientAuth;
use crate::refusal::{Refusal, Result};
use crate::secret::Secret;

pub const CLIENT_DOCUMENT: &str = "/oauth/client.json";

/// A client that was registered by hand.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct GivenClient {
    pub client_id: String,
    pub client_secret: Option<Secret>,
    /// PKCS#8 PEM, for `private_key_jwt`.
    pub private_key: Option<Secret>,
    /// By default, what the server advertises.
    pub client_auth: Option<ClientAuth>,
    /// If given, the client is shown to no other authorization server.
    pub issuer: Option<String>,
}

/// For a server that registers clients only with an initial access token (RFC 7591).
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct InitialAccess {
    /// The only authorization server that is shown the token, whichever the tool names.
    pub issuer: String,
    /// It is not stored.
    pub token: Secret,
}

impl InitialAccess {
    pub fn at(&self, protection: &ProtectedResource) -> Result<&Secret> {
        check_issuer("initial_access.issuer", &self.issuer, protection)?;
        Ok(&self.token)
    }
}

impl GivenClient {
    /// The client that a client ID metadata document describes.
    pub fn public(document: &Url) -> Self {
        Self {
            client_id: document.to_string(),
            client_secret: None,
            private_key: None,
            client_auth: None,
            issuer: None,
        }
    }

    pub fn register(
        self,
        owner: &Owner,
        tool: &Tool,
        protection: &ProtectedResource,
        used_for: ClientUse,
    ) -> Result<Row<RegisteredClient>> {
        if let Some(issuer) = &self.issuer {
            check_issuer("client.issuer", issuer, protection)?;
        }
        let (auth, secret) = match (self.private_key, self.client_secret) {
            (Some(_), Some(_)) => {
                return Err(Refusal::invalid(
                    "client.private_key",
                    "give this or `client_secret`, not both",
                ));
            }
            (Some(pem), None) => {
                jwt::sign(&json!({}), "JWT", &Default::default(), &pem)
                    .map_err(|reason| Refusal::invalid("client.private_key", reason))?;
                (ClientAuth::PrivateKeyJwt, Some(pem))
            }
            (None, secret) => {
                let needs_post =
                    secret.is_some() && !protection.server.takes_auth("client_secret_basic");
                let asked = self
                    .client_auth
                    .or(needs_post.then_some(ClientAuth::ClientSecretPost));
                let secret = secret
                    .map(|secret| one_line("client.client_secret", &secret))
                    .transpose()?;
                let auth = secret_auth("client.client_auth", asked, secret.is_some())?;
                (auth, secret)
            }
        };
        let given = oauth::Registered {
            client_id: self.client_id,
            auth,
            secret,
            expires_at: None,
        };
        let mut row = record(owner, protection, used_for, given)?;
        row.body.given_for = Some(tool.id.clone());
        Ok(row)
    }
}

/// The clients at the resource's authorization server that the records' owner can see.
pub fn stored(
    records: &ScopeRecords,
    protection: &ProtectedResource,
    used_for: &ClientUse,
) -> anyhow::Result<Vec<Row<RegisteredClient>>> {
    let mut all = records.rows.of::<RegisteredClient>()?;
    all.retain(|Row { body, .. }| {
        body.used_for == *used_for && body.client.is_at(Some(&protection.server.issuer))
    });
    Ok(all)
}

/// A sort key: an agent is nearer than its workspace, and that than its org.
pub fn nearness(owner: &Owner) -> (bool, bool) {
    (owner.workspace_id.is_some(), owner.agent_id.is_some())
}

/// Finds the agent's stored client for client_credentials. That is its identity, and is never
/// shared with another agent.
pub fn of_agent(
    records: &ScopeRecords,
    tool: &Tool,
    protection: &ProtectedResource,
) -> anyhow::Result<Option<Row<RegisteredClient>>> {
    let is_operator_url = protection.trusted_origin.is_some();
    let is_own = |client: &RegisteredClient| {
        records
            .install_of(tool)
            .is_some_and(|row| row.body.calls_as(client))
    };
    let is_for_other_tool =
        |client: &RegisteredClient| client.given_for.as_ref().is_some_and(|id| *id != tool.id);
    // Reuse a client that was given for another tool only if the server has no dynamic
    // registration.
    let may_borrow = protection.server.registration_endpoint.is_none();
    // The MCP server picks the scopes and receives the token, so a client that the org vouches for
    // is used only with URLs that the org gave.
    let is_withheld = |row: &Row<RegisteredClient>| {
        row.is_vouched_for_by_org() && !is_operator_url && !is_own(&row.body)
    };
    let fitting = stored(records, protection, &ClientUse::Agent)?
        .into_iter()
        .filter(|row| !is_withheld(row) && !row.body.has_expired())
        .filter(|Row { body, .. }| may_borrow || is_own(body) || !is_for_other_tool(body));
    Ok(fitting.max_by_key(|Row { body, owner, .. }| {
        (
            is_own(body),
            !is_for_other_tool(body),
            nearness(owner),
            body.given_for.is_some(),
        )
    }))
}

/// Whether an install uses this client, or a credential may need it in order to sign in again.
pub async fn is_in_use(db: &mut Reader, client: &Row<RegisteredClient>) -> anyhow::Result<bool> {
    let within = Filter::Within(&client.owner);
    if client.body.used_for == ClientUse::Agent {
        let installs = db.all::<InstalledTool>(within).await?;
        return Ok(installs
            .iter()
            .any(|install| install.body.calls_as(&client.body)));
    }
    let users = match client.body.dedicated {
        Some(_) => Filter::At(&client.owner),
        None => within,
    };
    let credentials = db.all::<StoredCredential>(users).await?;
    Ok(credentials.iter().any(|credential| {
        client
            .body
            .client
            .is_at(credential.body.state.issuer.as_deref())
    }))
}

/// Registers a client dynamically, without storing it. The inner error comes from the server.
pub async fn register(
    control: &Control,
    owner: &Owner,
    protection: &ProtectedResource,
    registration: Registration<'_>,
) -> Result<Result<Row<RegisteredClient>, Failure>> {
    let used_for = match registration.purpose {
        ClientPurpose::Agent { .. } => ClientUse::Agent,
        ClientPurpose::Browser { redirect_uri, .. } => ClientUse::Browser(redirect_uri.clone()),
    };
    let fetcher = control.fetcher(protection.trusted_origin.as_ref())?;
    match registration.send(&fetcher, &protection.server).await {
        Ok(registered) => record(owner, protection, used_for, registered).map(Ok),
        Err(failure) => Ok(Err(failure)),
    }
}

/// Requests one token to check the client, so that an install never leaves a rule that cannot work.
pub async fn try_client(
    control: &Control,
    row: Row<RegisteredClient>,
    protection: &ProtectedResource,
    options: &ClientOptions,
) -> Result<Result<Row<RegisteredClient>, Failure>> {
    let form = [
        ("grant_type", "client_credentials"),
        ("scope", &protection.scopes.join(" ")),
        ("resource", &protection.resource),
    ];
    let details = OauthClient {
        options: options.clone(),
        ..row.body.client.clone()
    };
    let client = at_token_endpoint(control, &details, row.reveal()?, None)?;
    let tried = client.request(&form).await;
    Ok(tried.map(|_| row))
}

/// The client ID metadata document, whose URL is the client id.
pub fn client_document(site: &Site) -> Value {
    json!({
        "client_id": site.url(CLIENT_DOCUMENT),
        "client_name": "credlane",
        "redirect_uris": [site.url(CALLBACK)],
        "grant_types": ["authorization_code", "refresh_token"],
        "response_types": ["code"],
        "token_endpoint_auth_method": "none",
    })
}

/// `dpop_key` is the key that the grant is already bound to.
pub fn at_token_endpoint(
    control: &Control,
    details: &OauthClient,
    secret: Option<Secret>,
    dpop_key: Option<DpopKey>,
) -> Result<Client> {
    let dpop = match dpop_key {
        _ if details.options.dpop => DpopUse::Required,
        Some(_) => DpopUse::Always,
        None => DpopUse::OnDemand,
    };
    let audience = details
        .issuer
        .as_deref()
        .unwrap_or(details.token_endpoint.as_str());
    Ok(Client {
        fetcher: control.fetcher(details.trusted_origin.as_ref())?,
        token_endpoint: details.token_endpoint.clone(),
        id: Some(details.client_id.clone()),
        authentication: ClientAuthentication::new(details.client_auth, secret, audience)?,
        dpop_key: dpop_key.unwrap_or_else(DpopKey::generate),
        dpop,
        dpop_nonce: None,
        parameters: details.options.token_parameters.clone(),
        known_secrets: Vec::new(),
    })
}

fn check_issuer(field: &str, issuer: &str, protection: &ProtectedResource) -> Result<()> {
    let named = &protection.server.issuer;
    if protection.server.is(issuer) {
        return Ok(());
    }
    let reason = format!(
        "the server names another authorization server, {}",
        named.escape_debug()
    );
    Err(Refusal::invalid(field, reason))
}

fn record(
    owner: &Owner,
    protection: &ProtectedResource,
    used_for: ClientUse,
    registered: oauth::Registered,
) -> Result<Row<RegisteredClient>> {
    let client = OauthClient::at_server(
        &protection.server,
        protection.trusted_origin.clone(),
        registered.client_id,
        registered.auth,
    )?;
    let body = RegisteredClient {
        client,
        used_for,
        expires_at: registered.expires_at,
        given_for: None,
        dedicated: None,
    };
    let secret = registered.secret.as_ref().map(Secret::expose);
    Ok(Row::new(owner.clone(), body).with_secret(&secret)?)
}
