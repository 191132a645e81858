//! Control-plane tokens.

use std::sync::Arc;

use axum::extract::State;
use http::StatusCode;
use utoipa_axum::routes;

use super::{Created, JsonReply, Routes, created, no_content};
use crate::control::auth::principal::Principal;
use crate::control::auth::sessions::{self, SignInLink};
use crate::control::auth::tokens::{self, NewSidecarToken, NewToken, Revoking, TokenView};
use crate::control::http::extract::{Json, Path, Query};
use crate::control::state::Control;
use crate::control::store::{Owner, Page, Paging};
use crate::refusal::Result;
use crate::text::Slug;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create_token, list_tokens))
        .routes(routes!(revoke_token))
        .routes(routes!(create_sidecar_token))
        .routes(routes!(create_sign_in_link))
}

/// Make a token, shown once
#[utoipa::path(post, path = "/v1/tokens", responses((status = 201, body = TokenView)))]
async fn create_token(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Json(new): Json<NewToken>,
) -> Created<TokenView> {
    created(tokens::create(&control, &principal, new).await)
}

/// List tokens, without their values
#[utoipa::path(
    get,
    path = "/v1/tokens",
    params(Paging),
    responses((status = 200, body = Page<TokenView>))
)]
async fn list_tokens(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Query(paging): Query<Paging>,
) -> JsonReply<Page<TokenView>> {
    tokens::list(&control, &principal, Owner::ROOT, &paging)
        .await
        .map(Json)
}

/// Revoke a token, and the tokens that it made
#[utoipa::path(delete, path = "/v1/tokens/{id}", params(Revoking), responses((status = 204)))]
async fn revoke_token(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
    Query(how): Query<Revoking>,
) -> Result<StatusCode> {
    no_content(tokens::revoke(&control, &principal, &id, &how).await)
}

/// Make a token for an agent's sidecar, shown once
#[utoipa::path(post, path = "/v1/agents/{id}/tokens", responses((status = 201, body = TokenView)))]
async fn create_sidecar_token(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
    Json(new): Json<NewSidecarToken>,
) -> Created<TokenView> {
    created(tokens::create_for_sidecar(&control, &principal, &id, new).await)
}

/// Make a one-time link that signs a browser in as this token
#[utoipa::path(post, path = "/v1/sign-in-links", responses((status = 201, body = SignInLink)))]
async fn create_sign_in_link(
    State(control): State<Arc<Control>>,
    principal: Principal,
) -> Created<SignInLink> {
    created(sessions::create_link(&control, &principal).await)
}
