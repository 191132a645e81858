//! The OAuth token endpoint, through which callers other than a sidecar use the token service.

use std::sync::Arc;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::Url;
use utoipa::ToSchema;

use crate::control::auth::foreign_svids::UNKNOWN_KEY_FIELD;
use crate::control::auth::subscriber;
use crate::control::ops::delegation::token_service::{self, TokenTarget};
use crate::control::ops::delegation::user_connections::Rejected;
use crate::control::state::Control;
use crate::control::store::Owner;
use crate::control::validate::checked_scopes;
use crate::policy::{Destination, Origin};
use crate::provider::{ACCESS_TOKEN_TYPE, AssertionType, ID_TOKEN_TYPE, JWT_TYPE, TOKEN_EXCHANGE};
use crate::refusal::{Code, Refusal, Result};
use crate::secret::Secret;

/// A request to the token endpoint.
#[derive(Deserialize, ToSchema)]
pub struct TokenForm {
    grant_type: String,
    subject_token: Option<Secret>,
    subject_token_type: Option<String>,
    actor_token: Option<Secret>,
    actor_token_type: Option<String>,
    client_assertion: Option<Secret>,
    client_assertion_type: Option<String>,
    requested_token_type: Option<String>,
    resource: Option<String>,
    audience: Option<String>,
    scope: Option<String>,
}

/// An error in the form of RFC 6749, section 5.2, which has codes of its own.
#[derive(Serialize)]
pub struct TokenError {
    #[serde(skip)]
    pub status: StatusCode,
    #[serde(skip_serializing_if = "Option::is_none")]
    approval_url: Option<String>,
    error: &'static str,
    error_description: String,
}

pub async fn exchange(control: &Arc<Control>, form: TokenForm) -> Result<Value, TokenError> {
    let error = TokenError::bad_request;
    let is_one_of = |kind: &Option<String>, known: &[&str]| {
        kind.as_deref().is_some_and(|kind| known.contains(&kind))
    };
    let subject_types = [ACCESS_TOKEN_TYPE, JWT_TYPE, ID_TOKEN_TYPE];
    let has_subject =
        form.subject_token.is_some() && is_one_of(&form.subject_token_type, &subject_types);
    let user_token = match &*form.grant_type {
        "client_credentials" => None,
        TOKEN_EXCHANGE if has_subject => form.subject_token.as_ref(),
        TOKEN_EXCHANGE => {
            return Err(error(
                "invalid_request",
                "Send a JWT as subject_token, with its subject_token_type.",
            ));
        }
        _ => {
            return Err(error(
                "unsupported_grant_type",
                "Use token-exchange or client_credentials.",
            ));
        }
    };
    if form.actor_token.is_some() != is_one_of(&form.actor_token_type, &[JWT_TYPE]) {
        return Err(error(
            "invalid_request",
            "Send actor_token together with the actor_token_type for a JWT.",
        ));
    }
    if form.requested_token_type.is_some()
        && !is_one_of(&form.requested_token_type, &[ACCESS_TOKEN_TYPE, JWT_TYPE])
    {
        return Err(error(
            "invalid_request",
            "Only an access token can be requested.",
        ));
    }
    let agent = calling_agent(control, &form).await?;

    let audience = form
        .audience
        .clone()
        .or(form.resource.clone())
        .filter(|audience| (1..=512).contains(&audience.len()));
    let audience = audience.ok_or_else(|| {
        error(
            "invalid_target",
            "Name the destination in resource or audience.",
        )
    })?;
    let destination = form.resource.as_deref().unwrap_or(&audience);
    let origin = Url::parse(destination)
        .ok()
        .and_then(|url| Origin::of(&url).ok())
        .or_else(|| destination.parse::<Destination>().ok()?.origin());
    let scope = form.scope.unwrap_or_default();
    let scopes = scope.split_whitespace().map(str::to_owned).collect();
    let scopes =
        checked_scopes(scopes).map_err(|refusal| error("invalid_scope", &refusal.detail))?;

    let target = TokenTarget {
        origin,
        audience,
        scopes,
        rejected: Rejected::Unknown,
    };
    let issued = token_service::issue(control, &agent, user_token, target).await;
    let (issued, scopes) = issued.map_err(TokenError::not_issued)?;
    if issued.dpop_key.is_some() {
        return Err(error(
            "invalid_target",
            "The user's token there is bound by DPoP, so only a sidecar can use it.",
        ));
    }
    let mut reply = json!({ "access_token": issued.secret.expose(), "token_type": "Bearer" });
    if user_token.is_some() {
        reply["issued_token_type"] = form
            .requested_token_type
            .as_deref()
            .unwrap_or(ACCESS_TOKEN_TYPE)
            .into();
    }
    if let Some(end) = issued.expires_at {
        reply["expires_in"] = end.remaining().as_secs().max(1).into();
    }
    if !scopes.is_empty() {
        reply["scope"] = scopes.join(" ").into();
    }
    Ok(reply)
}

/// Authenticates the agent by its SVID, sent as the client assertion, as the actor token, or as
/// both. If both are sent, they must name the same agent.
async fn calling_agent(control: &Control, form: &TokenForm) -> Result<Owner, TokenError> {
    let as_client = form
        .client_assertion
        .as_ref()
        .filter(|_| form.client_assertion_type.as_deref() == Some(AssertionType::JwtSpiffe.urn()));
    let proofs = [
        (as_client, StatusCode::UNAUTHORIZED, "invalid_client"),
        (
            form.actor_token.as_ref(),
            StatusCode::BAD_REQUEST,
            "invalid_request",
        ),
    ];
    let mut agents = Vec::new();
    for (svid, status, code) in proofs {
        let Some(svid) = svid else { continue };
        match subscriber::verify_svid(control, svid, control.site.issuer()).await {
            Ok(agent) => agents.push(agent.owner),
            // Unlike a sidecar, this caller holds nothing that a refusal would make it drop.
            Err(refusal)
                if refusal.code == Code::Unauthorized
                    || refusal.field.as_deref() == Some(UNKNOWN_KEY_FIELD) =>
            {
                return Err(TokenError::from(refusal)
                    .with_status(status)
                    .with_code(code));
            }
            Err(refusal) if refusal.code == Code::NotReady => {
                return Err(TokenError::not_issued(refusal));
            }
            Err(refusal) => return Err(refusal.into()),
        }
    }
    agents.dedup();
    match <[Owner; 1]>::try_from(agents) {
        Ok([agent]) => Ok(agent),
        Err(_) => {
            let refusal = Code::Unauthorized
                .because("Send one agent's JWT-SVID, as client_assertion or actor_token.");
            Err(TokenError::from(refusal).with_code("invalid_client"))
        }
    }
}

impl TokenError {
    fn bad_request(code: &'static str, detail: &str) -> Self {
        Self::from(Code::BadRequest.because(detail)).with_code(code)
    }

    pub fn with_code(self, error: &'static str) -> Self {
        Self { error, ..self }
    }

    fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    /// Converts a refusal from the token service.
    fn not_issued(refusal: Refusal) -> Self {
        let error = Self::from(refusal);
        if error.status.is_server_error() {
            return error.with_code("temporarily_unavailable");
        }
        error
            .with_status(StatusCode::BAD_REQUEST)
            .with_code("invalid_request")
    }
}

impl From<Refusal> for TokenError {
    fn from(refusal: Refusal) -> Self {
        Self {
            status: refusal.status(),
            error: refusal.code.into(),
            error_description: refusal.detail,
            approval_url: refusal.approval_url,
        }
    }
}
