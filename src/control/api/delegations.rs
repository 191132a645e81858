//! Delegation grants, and what they rest on.

use http::StatusCode;
use utoipa_axum::routes;

use super::extract::{Json, Path, Query, Within};
use super::{Answer, Created, Plane, Routes, created, no_content};
use crate::control::delegation::{
    GrantView, NewGrant, NewIssuer, NewThirdParty, OrgSetting, RequestView, ThirdParty, TrustedIssuer,
};
use crate::control::store::{Page, Paging};
use crate::control::{Actor, At, Outcome};
use crate::policy::Slug;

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
#[utoipa::path(post, path = "/v1/agents/{id}/delegations", responses((status = 201, body = GrantView)))]
async fn create_grant(
    control: Plane,
    actor: Actor,
    Path(id): Path<Slug>,
    Json(new): Json<NewGrant>,
) -> Created<GrantView> {
    created(control.grant(&actor, &id, new).await)
}

/// List an agent's grants
#[utoipa::path(
    get,
    path = "/v1/agents/{id}/delegations",
    params(Paging),
    responses((status = 200, body = Page<GrantView>))
)]
async fn list_grants(
    control: Plane,
    actor: Actor,
    Path(id): Path<Slug>,
    Query(paging): Query<Paging>,
) -> Answer<Page<GrantView>> {
    control.grants(&actor, &At::Agent(id), &paging).await.map(Json)
}

/// List the requests that users have yet to answer
#[utoipa::path(
    get,
    path = "/v1/agents/{id}/delegations/pending",
    responses((status = 200, body = Page<RequestView>))
)]
async fn list_pending(control: Plane, actor: Actor, Path(id): Path<Slug>) -> Answer<Page<RequestView>> {
    Ok(Json(control.pending_requests(&actor, &id).await?.into()))
}

/// Drop the requests that users have yet to answer; their links stop working
#[utoipa::path(delete, path = "/v1/agents/{id}/delegations/pending", responses((status = 204)))]
async fn clear_pending(control: Plane, actor: Actor, Path(id): Path<Slug>) -> Outcome<StatusCode> {
    no_content(control.clear_pending_requests(&actor, &id).await)
}

/// Revoke a grant
#[utoipa::path(delete, path = "/v1/agents/{id}/delegations/{grant_id}", responses((status = 204)))]
async fn revoke_grant(
    control: Plane,
    actor: Actor,
    Path((id, grant_id)): Path<(Slug, Slug)>,
) -> Outcome<StatusCode> {
    no_content(control.revoke_grant(&actor, &id, &grant_id).await)
}

/// Trust an issuer of users' tokens
#[utoipa::path(post, path = "/v1/trusted-issuers", responses((status = 201, body = OrgSetting<TrustedIssuer>)))]
async fn trust_issuer(
    control: Plane,
    actor: Actor,
    Json(new): Json<NewIssuer>,
) -> Created<OrgSetting<TrustedIssuer>> {
    created(control.trust_issuer(&actor, new).await)
}

/// List trusted issuers
#[utoipa::path(
    get,
    path = "/v1/trusted-issuers",
    params(Within),
    responses((status = 200, body = Page<OrgSetting<TrustedIssuer>>))
)]
async fn list_issuers(
    control: Plane,
    actor: Actor,
    Query(within): Query<Within>,
) -> Answer<Page<OrgSetting<TrustedIssuer>>> {
    Ok(Json(control.settings(&actor, &within.into()).await?.into()))
}

/// Stop trusting an issuer
#[utoipa::path(delete, path = "/v1/trusted-issuers/{id}", responses((status = 204)))]
async fn distrust_issuer(control: Plane, actor: Actor, Path(id): Path<Slug>) -> Outcome<StatusCode> {
    no_content(control.distrust_issuer(&actor, &id).await)
}

/// Add a service at which users connect their own accounts
#[utoipa::path(post, path = "/v1/third-parties", responses((status = 201, body = OrgSetting<ThirdParty>)))]
async fn add_third_party(
    control: Plane,
    actor: Actor,
    Json(new): Json<NewThirdParty>,
) -> Created<OrgSetting<ThirdParty>> {
    created(control.add_third_party(&actor, new).await)
}

/// List third parties
#[utoipa::path(
    get,
    path = "/v1/third-parties",
    params(Within),
    responses((status = 200, body = Page<OrgSetting<ThirdParty>>))
)]
async fn list_third_parties(
    control: Plane,
    actor: Actor,
    Query(within): Query<Within>,
) -> Answer<Page<OrgSetting<ThirdParty>>> {
    Ok(Json(control.settings(&actor, &within.into()).await?.into()))
}

/// Remove a third party, with its grants and its users' tokens
#[utoipa::path(delete, path = "/v1/third-parties/{id}", responses((status = 204)))]
async fn remove_third_party(control: Plane, actor: Actor, Path(id): Path<Slug>) -> Outcome<StatusCode> {
    no_content(control.remove_third_party(&actor, &id).await)
}
