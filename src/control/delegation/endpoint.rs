//! The token endpoint, where the token service speaks OAuth to callers other than a sidecar.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;
use utoipa::ToSchema;

use super::checked_scopes;
use super::exchange::TokenTarget;
use crate::control::{Control, Owner, Problem, Result};
use crate::oauth::JWT_SPIFFE;
use crate::policy::{Destination, Origin};
use crate::provider::{ACCESS_TOKEN_TYPE, JWT_TYPE, TOKEN_EXCHANGE};
use crate::secret::Secret;

const ID_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:id_token";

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

impl Control {
    /// A problem's `code` here is an OAuth error code.
    pub async fn exchange(self: &Arc<Self>, form: TokenForm) -> Result<Value> {
        let error = |code, detail: &str| Problem::new(http::StatusCode::BAD_REQUEST, code, detail);
        let is_one_of =
            |kind: &Option<String>, known: &[&str]| kind.as_deref().is_some_and(|kind| known.contains(&kind));
        let user_token = match &*form.grant_type {
            "client_credentials" => None,
            TOKEN_EXCHANGE
                if form.subject_token.is_some()
                    && is_one_of(&form.subject_token_type, &[ACCESS_TOKEN_TYPE, JWT_TYPE, ID_TOKEN_TYPE]) =>
            {
                form.subject_token.as_ref()
            }
            TOKEN_EXCHANGE => {
                return Err(error(
                    "invalid_request",
                    "Send a JWT as subject_token, with its subject_token_type.",
                ));
            }
            _ => return Err(error("unsupported_grant_type", "Use token-exchange or client_credentials.")),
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
            return Err(error("invalid_request", "Only an access token can be requested."));
        }
        let agent = self.calling_agent(&form).await?;

        let audience = form
            .audience
            .clone()
            .or(form.resource.clone())
            .filter(|audience| (1..=512).contains(&audience.len()));
        let audience = audience
            .ok_or_else(|| error("invalid_target", "Name the destination in resource or audience."))?;
        let place = form.resource.as_deref().unwrap_or(&audience);
        let origin = Url::parse(place)
            .ok()
            .and_then(|url| Origin::of(&url).ok())
            .or_else(|| place.parse::<Destination>().ok()?.origin());
        let scopes =
            checked_scopes(form.scope.unwrap_or_default().split_whitespace().map(str::to_owned).collect());
        let scopes = scopes.map_err(|problem| error("invalid_scope", &problem.detail))?;

        let issued = self
            .token_for(&agent, user_token, TokenTarget { origin, audience, scopes, rejected: false })
            .await;
        let (issued, scopes) = issued.map_err(|problem| match problem.status {
            ..500 => Problem { status: 400, code: "invalid_request", ..problem },
            _ => Problem { code: "temporarily_unavailable", ..problem },
        })?;
        let mut reply = json!({ "access_token": issued.secret.expose(), "token_type": "Bearer" });
        if user_token.is_some() {
            reply["issued_token_type"] =
                form.requested_token_type.as_deref().unwrap_or(ACCESS_TOKEN_TYPE).into();
        }
        if let Some(end) = issued.expires_at {
            reply["expires_in"] = end.remaining().as_secs().max(1).into();
        }
        if !scopes.is_empty() {
            reply["scope"] = scopes.join(" ").into();
        }
        Ok(reply)
    }

    /// The agent proves itself as the client, as the actor, or as both, and then they must agree.
    async fn calling_agent(&self, form: &TokenForm) -> Result<Owner> {
        let as_client = form
            .client_assertion
            .as_ref()
            .filter(|_| form.client_assertion_type.as_deref() == Some(JWT_SPIFFE));
        let mut agents = Vec::new();
        for (svid, status, code) in
            [(as_client, 401, "invalid_client"), (form.actor_token.as_ref(), 400, "invalid_request")]
        {
            if let Some(svid) = svid {
                let verified = self.verify_svid(svid, self.site.issuer()).await;
                agents.push(
                    verified
                        .map_err(|problem| {
                            if problem.status == 401 { Problem { status, code, ..problem } } else { problem }
                        })?
                        .owner,
                );
            }
        }
        agents.dedup();
        match <[Owner; 1]>::try_from(agents) {
            Ok([agent]) => Ok(agent),
            Err(_) => Err(Problem {
                code: "invalid_client",
                ..Problem::unauthorized("Send one agent's JWT-SVID, as client_assertion or actor_token.")
            }),
        }
    }
}
