//! Delegation grants, pending requests, trusted issuers and third parties.

use std::sync::Arc;

use axum::extract::State;
use http::StatusCode;
use utoipa_axum::routes;

use super::query::Within;
use super::{Created, JsonReply, Routes, created, no_content};
use crate::control::auth::access::ScopeRef;
use crate::control::auth::principal::Principal;
use crate::control::http::extract::{Json, Path, Query};
use crate::control::ops::delegation::grants::{self, GrantView, NewGrant};
use crate::control::ops::delegation::pending::{self, RequestView};
use crate::control::ops::delegation::trust::{self, NewIssuer, NewThirdParty, OrgSetting};
use crate::control::records::{ThirdParty, TrustedIssuer};
use crate::control::state::Control;
use crate::control::store::{Page, Paging};
use crate::refusal::Result;
use crate::text::Slug;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create_grant, list_grants))
        .routes(routes!(list_pending, clear_pending))
        .routes(routes!(revoke_grant))
        .routes(routes!(trust_issuer, list_issuers))
        .routes(routes!(distrust_issuer))
        .routes(routes!(add_third_party, list_third_parties))
        .routes(routes!(remove_third_party))
}

/// Let an agent act for a user, on an admin's word
#[utoipa::path(
    post,
    path = "/v1/agents/{id}/delegations",
    responses((status = 201, body = GrantView))
)]
async fn create_grant(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
    Json(new): Json<NewGrant>,
) -> Created<GrantView> {
    created(grants::create(&control, &principal, &id, new).await)
}

/// List an agent's grants
#[utoipa::path(
    get,
    path = "/v1/agents/{id}/delegations",
    params(Paging),
    responses((status = 200, body = Page<GrantView>))
)]
async fn list_grants(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
    Query(paging): Query<Paging>,
) -> JsonReply<Page<GrantView>> {
    grants::list(&control, &principal, &ScopeRef::Agent(id), &paging)
        .await
        .map(Json)
}

/// List the requests that users have yet to answer
#[utoipa::path(
    get,
    path = "/v1/agents/{id}/delegations/pending",
    responses((status = 200, body = Page<RequestView>))
)]
async fn list_pending(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> JsonReply<Page<RequestView>> {
    Ok(Json(pending::list(&control, &principal, &id).await?.into()))
}

/// Drop the requests that users have yet to answer; their links stop working
#[utoipa::path(delete, path = "/v1/agents/{id}/delegations/pending", responses((status = 204)))]
async fn clear_pending(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> Result<StatusCode> {
    no_content(pending::clear(&control, &principal, &id).await)
}

/// Revoke a grant
#[utoipa::path(delete, path = "/v1/agents/{id}/delegations/{grant_id}", responses((status = 204)))]
async fn revoke_grant(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path((id, grant_id)): Path<(Slug, Slug)>,
) -> Result<StatusCode> {
    no_content(grants::revoke(&control, &principal, &id, &grant_id).await)
}

/// Trust an issuer of users' tokens
#[utoipa::path(
    post,
    path = "/v1/trusted-issuers",
    responses((status = 201, body = OrgSetting<TrustedIssuer>))
)]
async fn trust_issuer(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Json(new): Json<NewIssuer>,
) -> Created<OrgSetting<TrustedIssuer>> {
    created(trust::add_issuer(&control, &principal, new).await)
}

/// List trusted issuers
#[utoipa::path(
    get,
    path = "/v1/trusted-issuers",
    params(Within),
    responses((status = 200, body = Page<OrgSetting<TrustedIssuer>>))
)]
async fn list_issuers(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Query(within): Query<Within>,
) -> JsonReply<Page<OrgSetting<TrustedIssuer>>> {
    let issuers = trust::list(&control, &principal, &within.into()).await?;
    Ok(Json(issuers.into()))
}

/// Stop trusting an issuer
#[utoipa::path(delete, path = "/v1/trusted-issuers/{id}", responses((status = 204)))]
async fn distrust_issuer(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> Result<StatusCode> {
    no_content(trust::remove_issuer(&control, &principal, &id).await)
}

/// Add a service at which users connect their own accounts
#[utoipa::path(
    post,
    path = "/v1/third-parties",
    responses((status = 201, body = OrgSetting<ThirdParty>))
)]
async fn add_third_party(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Json(new): Json<NewThirdParty>,
) -> Created<OrgSetting<ThirdParty>> {
    created(trust::add_third_party(&control, &principal, new).await)
}

/// List third parties
#[utoipa::path(
    get,
    path = "/v1/third-parties",
    params(Within),
    responses((status = 200, body = Page<OrgSetting<ThirdParty>>))
)]
async fn list_third_parties(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Query(within): Query<Within>,
) -> JsonReply<Page<OrgSetting<ThirdParty>>> {
    let parties = trust::list(&control, &principal, &within.into()).await?;
    Ok(Json(parties.into()))
}

/// Remove a third party, with its grants and its users' tokens
#[utoipa::path(delete, path = "/v1/third-parties/{id}", responses((status = 204)))]
async fn remove_third_party(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> Result<StatusCode> {
    no_content(trust::remove_third_party(&control, &principal, &id).await)
}
