//! The routes of the built-in token service, its public metadata and keys, and key rotation.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::token_endpoint::{self, TokenError, TokenForm};
use super::{JsonReply, Routes, no_content};
use crate::control::auth::principal::Principal;
use crate::control::auth::signing;
use crate::control::http::extract::{self, Json};
use crate::control::oauth::clients::client_document;
use crate::control::records::Signed;
use crate::control::state::Control;
use crate::provider::TOKEN_EXCHANGE;
use crate::refusal::Result;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(exchange_token))
        .routes(routes!(server_metadata))
        .routes(routes!(token_keys))
        .routes(routes!(spiffe_bundle))
        .routes(routes!(client_metadata))
        .routes(routes!(rotate_signing_keys))
}

/// The token endpoint (RFC 8693, and client_credentials); the agent's JWT-SVID authenticates it
#[utoipa::path(
    post,
    path = "/v1/token-exchange",
    security(()),
    request_body(content = TokenForm, content_type = "application/x-www-form-urlencoded"),
    responses(
        (status = 200, body = Value),
        (status = 400, body = Value),
        (status = 401, body = Value)
    )
)]
async fn exchange_token(
    State(control): State<Arc<Control>>,
    request: Request,
) -> Result<Json<Value>, TokenError> {
    let form = extract::posted_form(request).await;
    let form = form.map_err(|refusal| TokenError::from(refusal).with_code("invalid_request"))?;
    token_endpoint::exchange(&control, form).await.map(Json)
}

impl IntoResponse for TokenError {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}

/// The token service's metadata (RFC 8414)
#[utoipa::path(
    get,
    path = "/.well-known/oauth-authorization-server",
    security(()),
    responses((status = 200, body = Value))
)]
async fn server_metadata(State(control): State<Arc<Control>>) -> Json<Value> {
    Json(json!({
        "issuer": control.site.issuer(),
        "token_endpoint": control.site.url("/v1/token-exchange"),
        "jwks_uri": control.site.url("/.well-known/jwks.json"),
        "grant_types_supported": [TOKEN_EXCHANGE, "client_credentials"],
        "token_endpoint_auth_methods_supported": ["spiffe_jwt"],
        "response_types_supported": [],
    }))
}

/// The keys that verify the token service's tokens
#[utoipa::path(
    get,
    path = "/.well-known/jwks.json",
    security(()),
    responses((status = 200, body = Value))
)]
async fn token_keys(State(control): State<Arc<Control>>) -> JsonReply<Value> {
    let keys = signing::public_keys(&control, Signed::Token).await?;
    Ok(Json(json!({ "keys": keys })))
}

/// The SPIFFE bundle that verifies the JWT-SVIDs issued here
#[utoipa::path(
    get,
    path = "/v1/spiffe/bundle",
    security(()),
    responses((status = 200, body = Value))
)]
async fn spiffe_bundle(State(control): State<Arc<Control>>) -> JsonReply<Value> {
    let keys = signing::public_keys(&control, Signed::Svid).await?;
    Ok(Json(json!({ "keys": keys, "spiffe_refresh_hint": 60 })))
}

/// credlane's client ID metadata document
#[utoipa::path(
    get,
    path = "/oauth/client.json",
    security(()),
    responses((status = 200, body = Value))
)]
async fn client_metadata(State(control): State<Arc<Control>>) -> Json<Value> {
    Json(client_document(&control.site))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Rotation {
    /// Withdraws the old keys at once, instead of after an hour.
    #[serde(default)]
    revoke: bool,
}

/// Replace the keys that sign SVIDs and tokens
#[utoipa::path(post, path = "/v1/signing-keys/rotate", responses((status = 204)))]
async fn rotate_signing_keys(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Json(rotation): Json<Rotation>,
) -> Result<StatusCode> {
    no_content(signing::rotate_keys(&control, &principal, rotation.revoke).await)
}
