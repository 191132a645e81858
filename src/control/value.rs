//! A stored value, and what it takes to renew it.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use super::credentials::CredentialKind;
use super::{Owner, Principal};
use crate::clock::Timestamp;
use crate::oauth::RetryBudget;
use crate::policy::Origin;
use crate::provider::ClientAuth;
use crate::refusal::{Refusal, Result};
use crate::secret::Secret;
use crate::text::keywords;

keywords! {
    pub enum AuthStatus {
        Active,
        /// Past its expiry, with no way to refresh it.
        Expired,
        /// The authorization server has ended the grant.
        NeedsReconnect,
        /// An upstream asked for scopes that it lacks.
        InsufficientScope,
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ValueState {
    /// Rises whenever the value changes.
    pub version: u64,
    pub updated_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub scopes: Vec<String>,
    /// Scopes that an upstream asked for, to be added on the next connect.
    pub wanted_scopes: Vec<String>,
    pub refresh: Option<OauthClient>,
    /// The authorization server that a sign-in used, which a later one must use too.
    pub issuer: Option<String>,
    pub is_dead: bool,
    #[serde(rename = "allowance")]
    pub retry_budget: RetryBudget,
}

/// A client at a token endpoint, less its secret.
#[derive(Clone, Serialize, Deserialize)]
pub struct OauthClient {
    pub token_endpoint: Url,
    /// The URL that an org's admin gave, from which the endpoint came. Without one, only public hosts are called.
    #[serde(rename = "anchor")]
    pub trusted_origin: Option<Url>,
    pub issuer: Option<String>,
    pub client_id: String,
    pub client_auth: ClientAuth,
    pub resource: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Secrets {
    #[serde(serialize_with = "Secret::reveal")]
    pub value: Secret,
    #[serde(serialize_with = "Secret::reveal_some")]
    pub refresh_token: Option<Secret>,
    /// The client's secret or private key.
    #[serde(serialize_with = "Secret::reveal_some")]
    pub client_secret: Option<Secret>,
}

/// How an OAuth credential renews itself.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RefreshDetails {
    pub refresh_token: Secret,
    #[schema(value_type = String)]
    pub token_endpoint: Url,
    pub client_id: String,
    pub client_secret: Option<Secret>,
    /// `client_secret_basic` if there is a secret, else `none`.
    pub client_auth: Option<ClientAuth>,
    pub resource: Option<String>,
}

impl ValueState {
    pub fn new(expires_at: Option<Timestamp>, refresh: Option<OauthClient>) -> Self {
        Self {
            version: 1,
            updated_at: Timestamp::now(),
            expires_at,
            scopes: Vec::new(),
            wanted_scopes: Vec::new(),
            refresh,
            issuer: None,
            is_dead: false,
            retry_budget: RetryBudget::default(),
        }
    }

    pub fn check(
        kind: CredentialKind,
        value: &Secret,
        expires_at: Option<Timestamp>,
        expires_in: Option<u64>,
        refresh: Option<RefreshDetails>,
    ) -> Result<(Self, Secrets)> {
        if expires_at.is_some() && expires_in.is_some() {
            return Err(Refusal::invalid("expires_in", "give this or `expires_at`, not both"));
        }
        let expires_at =
            expires_at.or(expires_in.map(|seconds| Timestamp::now() + Duration::from_secs(seconds)));
        let mut secrets =
            Secrets { value: one_line("value", value)?, refresh_token: None, client_secret: None };
        let Some(details) = refresh else { return Ok((Self::new(expires_at, None), secrets)) };

        if kind == CredentialKind::ApiKey {
            return Err(Refusal::invalid(
                "refresh",
                "an `api_key` is not refreshed; set `kind` to `oauth_token`",
            ));
        }
        secrets.refresh_token = Some(one_line("refresh.refresh_token", &details.refresh_token)?);
        secrets.client_secret =
            details.client_secret.map(|secret| one_line("refresh.client_secret", &secret)).transpose()?;
        let refresh = OauthClient {
            trusted_origin: Some(web_url("refresh.token_endpoint", &details.token_endpoint)?),
            token_endpoint: details.token_endpoint,
            issuer: None,
            client_id: details.client_id,
            client_auth: secret_auth(
                "refresh.client_auth",
                details.client_auth,
                secrets.client_secret.is_some(),
            )?,
            resource: details.resource,
        };
        Ok((Self::new(expires_at, Some(refresh)), secrets))
    }

    /// A workspace's admin does not decide where the control plane goes in a private network.
    pub fn given_by(mut self, principal: &Principal, owner: &Owner) -> Self {
        if let Some(refresh) = self.refresh.as_mut().filter(|_| !principal.can_change(&owner.org())) {
            refresh.trusted_origin = None;
        }
        self
    }

    /// Whether so little of its life is left that it should be refreshed. A sidecar asks a little later.
    pub fn is_due(&self) -> bool {
        self.expires_at.is_some_and(|end| end.remaining() <= end.since(self.updated_at) / 5 * 2)
    }

    pub fn is_usable(&self) -> bool {
        !matches!(self.status(), AuthStatus::Expired | AuthStatus::NeedsReconnect)
    }

    pub fn status(&self) -> AuthStatus {
        if self.is_dead {
            AuthStatus::NeedsReconnect
        } else if self.refresh.is_none() && self.expires_at.is_some_and(Timestamp::has_passed) {
            AuthStatus::Expired
        } else if !self.wanted_scopes.is_empty() {
            AuthStatus::InsufficientScope
        } else {
            AuthStatus::Active
        }
    }
}

pub fn one_line(field: &str, value: &Secret) -> Result<Secret> {
    Secret::credential(value.expose()).map_err(|reason| Refusal::invalid(field, reason))
}

pub fn web_url(field: &str, url: &Url) -> Result<Url> {
    Origin::of(url).map_err(|reason| Refusal::invalid(field, reason))?;
    if url.fragment().is_some() || url.as_str().len() > 2048 {
        return Err(Refusal::invalid(field, "give a URL of at most 2,048 characters with no `#` part"));
    }
    Ok(url.clone())
}

/// The method for a client that has a secret, or has none.
pub fn secret_auth(field: &str, asked: Option<ClientAuth>, has_secret: bool) -> Result<ClientAuth> {
    match (asked, has_secret) {
        (None, true) => Ok(ClientAuth::ClientSecretBasic),
        (None | Some(ClientAuth::None), false) => Ok(ClientAuth::None),
        (Some(auth @ (ClientAuth::ClientSecretBasic | ClientAuth::ClientSecretPost)), true) => Ok(auth),
        _ => Err(Refusal::invalid(
            field,
            "use `client_secret_basic` or `client_secret_post` with a secret, or `none` without",
        )),
    }
}
