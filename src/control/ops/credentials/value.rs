//! Checks the value that a caller gives for a credential.

use serde::Deserialize;
use url::Url;
use utoipa::ToSchema;

use crate::clock::Timestamp;
use crate::control::auth::principal::Principal;
use crate::control::records::{CredentialKind, OauthClient, Renewal, Secrets, ValueState};
use crate::control::store::Owner;
use crate::control::validate::{expiry, one_line, secret_auth, web_url};
use crate::provider::ClientAuth;
use crate::refusal::{Refusal, Result};
use crate::secret::Secret;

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

pub fn check_value(
    kind: CredentialKind,
    value: &Secret,
    expires_at: Option<Timestamp>,
    expires_in: Option<u64>,
    refresh: Option<RefreshDetails>,
) -> Result<(ValueState, Secrets)> {
    let expires_at = expiry(expires_at, expires_in)?;
    let value = one_line("value", value)?;
    let Some(details) = refresh else {
        return Ok((ValueState::new(expires_at, None), Secrets::plain(value)));
    };

    if kind == CredentialKind::ApiKey {
        return Err(Refusal::invalid(
            "refresh",
            "an `api_key` is not refreshed; set `kind` to `oauth_token`",
        ));
    }
    let renewal = Renewal {
        refresh_token: Some(one_line("refresh.refresh_token", &details.refresh_token)?),
        client_secret: details
            .client_secret
            .map(|secret| one_line("refresh.client_secret", &secret))
            .transpose()?,
        dpop_key: None,
    };
    let token_endpoint = web_url("refresh.token_endpoint", &details.token_endpoint)?;
    let client_auth = secret_auth(
        "refresh.client_auth",
        details.client_auth,
        renewal.client_secret.is_some(),
    )?;
    let refresh = OauthClient {
        resource: details.resource,
        ..OauthClient::at_endpoint(token_endpoint, details.client_id, client_auth)
    };
    let secrets = Secrets::new(value, renewal);
    Ok((ValueState::new(expires_at, Some(refresh)), secrets))
}

/// Clears the trusted origin unless the caller administers the org. A workspace admin must not be
/// able to point the control plane at a private address.
pub fn given_by(mut state: ValueState, principal: &Principal, owner: &Owner) -> ValueState {
    if let Some(refresh) = &mut state.refresh
        && !principal.can_change(&owner.org())
    {
        refresh.trusted_origin = None;
    }
    state
}
