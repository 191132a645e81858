//! Credentials, and connecting them.

use std::sync::Arc;

use axum::extract::State;
use http::StatusCode;
use utoipa_axum::routes;

use super::query::{AtScope, ForAgent};
use super::{Created, JsonReply, Routes, created, no_content};
use crate::control::auth::principal::Principal;
use crate::control::http::extract::{Json, Path, Query};
use crate::control::ops::connections::{self, ConnectionView, NewConnection};
use crate::control::ops::credentials::{self, CredentialPatch, CredentialView, NewCredential};
use crate::control::ops::effective::{self, EffectiveCredential};
use crate::control::state::Control;
use crate::control::store::{Page, Paging};
use crate::refusal::Result;
use crate::text::Slug;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create_credential, list_credentials))
        .routes(routes!(
            show_credential,
            update_credential,
            revoke_credential
        ))
        .routes(routes!(effective_credentials))
        .routes(routes!(connect))
        .routes(routes!(show_connection))
}

/// Store a credential
#[utoipa::path(
    post,
    path = "/v1/scoped-credentials",
    responses((status = 201, body = CredentialView))
)]
async fn create_credential(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Json(new): Json<NewCredential>,
) -> Created<CredentialView> {
    created(credentials::create(&control, &principal, new).await)
}

/// List a scope's credentials
#[utoipa::path(
    get,
    path = "/v1/scoped-credentials",
    params(AtScope, Paging),
    responses((status = 200, body = Page<CredentialView>))
)]
async fn list_credentials(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Query(at): Query<AtScope>,
    Query(paging): Query<Paging>,
) -> JsonReply<Page<CredentialView>> {
    credentials::list(&control, &principal, &at.into(), &paging)
        .await
        .map(Json)
}

/// Show a credential, without its value
#[utoipa::path(
    get,
    path = "/v1/scoped-credentials/{id}",
    responses((status = 200, body = CredentialView))
)]
async fn show_credential(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> JsonReply<CredentialView> {
    credentials::show(&control, &principal, &id).await.map(Json)
}

/// Rotate a credential, or change how it is shared
#[utoipa::path(
    patch,
    path = "/v1/scoped-credentials/{id}",
    responses((status = 200, body = CredentialView))
)]
async fn update_credential(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
    Json(patch): Json<CredentialPatch>,
) -> JsonReply<CredentialView> {
    credentials::update(&control, &principal, &id, patch)
        .await
        .map(Json)
}

/// Revoke a credential
#[utoipa::path(delete, path = "/v1/scoped-credentials/{id}", responses((status = 204)))]
async fn revoke_credential(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> Result<StatusCode> {
    no_content(credentials::revoke(&control, &principal, &id).await)
}

/// Resolve the cascade: each service's winner, and what it overrode
#[utoipa::path(
    get,
    path = "/v1/scoped-credentials/effective",
    params(ForAgent),
    responses((status = 200, body = Page<EffectiveCredential>))
)]
async fn effective_credentials(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Query(of): Query<ForAgent>,
) -> JsonReply<Page<EffectiveCredential>> {
    let view = effective::for_agent(&control, &principal, &of.agent_id).await?;
    Ok(Json(view.credentials().into()))
}

/// Connect a tool with an API key, or start a sign-in
#[utoipa::path(post, path = "/v1/connections", responses((status = 201, body = ConnectionView)))]
async fn connect(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Json(new): Json<NewConnection>,
) -> Created<ConnectionView> {
    created(connections::connect(&control, &principal, new).await)
}

/// Show the status of a sign-in
#[utoipa::path(
    get,
    path = "/v1/connections/{id}",
    responses((status = 200, body = ConnectionView))
)]
async fn show_connection(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> JsonReply<ConnectionView> {
    connections::show(&control, &principal, &id).await.map(Json)
}
